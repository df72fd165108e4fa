"""Templates as functions of the freed values. One that is linear in them is evaluated once, for all groups."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import following, tied_to_freed
from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import in_order, take
from hfdsl.data.arrays.tables import Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import expanded
from hfdsl.derive.symbolic.calculus import Differential, Form
from hfdsl.errors import ModelError
from hfdsl.estimate.common.estimates import Freed, with_freed
from hfdsl.estimate.common.parameters import Space
from hfdsl.model.check.regress_terms import Series
from hfdsl.model.ir.ces import SWITCHES
from hfdsl.model.ir.existence import presence_over
from hfdsl.model.ir.nodes import ONE, Expr, Leaf, Op, Reduce, Ref, choice, conjuncts, is_assigned, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, fold, inline, letters_in, map_leaves, names_in, outer_leaves, unfold
from hfdsl.support.array_types import Array

# From one group's freed values to a value for each of its rows, and their slopes.
Function = Callable[[Array], tuple[Array, Array]]


class Unknowns:
    """The freed values, at their starts. `groups` has the group of each, and `slots` its place within that group."""

    def __init__(self, economy: Economy, freed: Freed, groups: Array, observed: Collection[str]) -> None:
        self.freed, self.groups, self._observed = freed, groups, observed
        self.starts = np.concatenate([own.value(own.start(economy.table(name))) for name, own in freed.items()])
        space = Space(freed)
        self.lower, self.upper = space.lower, space.upper
        self._formulas = following(economy, set(freed))
        self.economy = with_freed(economy, freed, self.starts)
        self._formulas |= {x.name: x.value for x in tied_to_freed(self.economy, freed)}
        order = np.argsort(groups, kind="stable")
        self.slots = np.empty(len(groups), int)
        self.slots[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        self._differential = Differential(self._seed, lambda e: False)
        self.prepared = cache(lambda e: self._strict(self._opened(e)))

    def moves(self, e: Expr) -> bool:
        return not names_in(e).isdisjoint([*self.freed, *self._formulas])

    def _opened(self, e: Expr, inside: frozenset[str] = frozenset()) -> Expr:
        def formula(x: Ref) -> Expr:
            quantity = self.economy.model.quantities[x.target]
            if x.target in inside:
                message = f"`{x.target}` reads its own lags or leads, so a regression cannot free what it depends on"
                hint = "Make it a `var` with an equation, and estimate by `likelihood` or `moments`."
                raise ModelError(message, quantity.origin.span, hint)
            value = quantity.domain.at(self._opened(self._formulas[x.target], inside | {x.target}), x.indices)
            return choice(is_assigned(x), x, value) if x.target in self.freed else value

        return inline(e, self._formulas, formula)

    def read_by(self, e: Expr) -> set[str]:
        """The freed names whose values it reads. Whether something exists does not depend on those."""
        return self._read_directly(self._opened(e))

    def _read_directly(self, e: Expr) -> set[str]:
        found: set[str] = set()
        for leaf in (x for x in outer_leaves(e) if not is_op(x, "exists")):
            found |= {leaf.target} & self.freed.keys() if isinstance(leaf, Ref) and not leaf.version else set()
            parts = (*leaf.rule.conditions, *leaf.rule.operands) if isinstance(leaf, Reduce) else leaf.operands
            found = found.union(*map(self._read_directly, parts))
        return found

    def _strict(self, e: Expr) -> Expr:
        """A sum over regressors does not skip one that a row lacks: the row then has no value, and is left out."""

        def change(leaf: Leaf) -> Expr:
            if not self.moves(leaf) or isinstance(leaf, Ref):
                return leaf
            if isinstance(leaf, Op):
                return leaf.map_operands(self._strict)
            assert isinstance(leaf, Reduce)
            if not is_sum(leaf) or any(letter.set in self._observed for letter in leaf.rule.bound):
                return leaf
            bound, conditions, body = unfold(leaf)
            skipping = presence_over(bound, body, self.economy.model.domain_of)
            kept = [
                x for x in conditions if x not in skipping or all(y.set not in self._observed for y in letters_in(x))
            ]
            return fold(leaf.rule.kind, bound, kept, self._strict(body))

        return map_leaves(e, change)

    def _seed(self, leaf: Leaf) -> Form:
        if not self.moves(leaf):
            return {}
        if not isinstance(leaf, Reduce):
            return {(leaf, (), ()): ONE}
        bound, conditions, body = unfold(leaf)
        return {
            (ref, bound + inner, conjuncts(*conditions, *tests)): slope
            for (ref, inner, tests), slope in self.gradient(body).items()
        }

    def gradient(self, e: Expr) -> dict:
        """The slope in each freed reference, keyed by that and by the letters and conditions of the sums around it."""
        try:
            return self._differential.of(e)
        except ModelError:
            raise ModelError("a freed value stands inside a function that has no derivative") from None

    def places(self, ref: Ref, rows: Evaluator) -> Array:
        """Each row's cell among the freed values, or -1."""
        own, before = self.freed[ref.target].cells, list(self.freed)[: list(self.freed).index(ref.target)]
        found = own.match(Cells(own.sets, tuple(map(rows.positions, ref.indices)), rows.frame.size))
        return np.where(found < 0, -1, found + sum(self.freed[name].cells.size for name in before))


@dataclass(frozen=True, eq=False)
class Surface:
    """A template on some rows, of which `groups` has the groups."""

    unknowns: Unknowns
    template: Expr
    rows: Evaluator
    groups: Array

    @staticmethod
    def each(unknowns: Unknowns, series: Series, frame: Frame, groups: Array) -> list[Surface]:
        """One for each column of the series."""
        columns, found = unknowns.economy.frame(series.columns), []
        for at in range(columns.size):
            picked = {letter: np.broadcast_to(own[at], frame.size) for letter, own in columns.columns.items()}
            rows = Evaluator(unknowns.economy, Frame.of({**frame.columns, **picked}, frame.size), Need.NONE)
            found.append(Surface(unknowns, unknowns.prepared(series.value), rows, groups))
        return found

    @property
    def moves(self) -> bool:
        return self.unknowns.moves(self.template)

    @cached_property
    def is_linear(self) -> bool:
        # A switch has no slope, but it does not keep its value either.
        switches = (x for x in all_leaves(self.template) if is_op(x, *SWITCHES))
        return not any(map(self.unknowns.moves, (*self.unknowns.gradient(self.template).values(), *switches)))

    @cached_property
    def values(self) -> Array:
        return self.rows.numbers(self.template)

    @cached_property
    def slopes(self) -> Array:
        unknowns, size = self.unknowns, self.rows.frame.size
        width = unknowns.slots.max(initial=-1) + 1
        slopes = np.zeros(size * width)
        for (ref, bound, conditions), slope in unknowns.gradient(self.template).items() if width else ():
            terms = self.rows.on(expanded(self.rows, bound, conditions)) if bound else self.rows
            places, origins = unknowns.places(ref, terms), terms.frame.origins if bound else in_order(size)
            freed = places >= 0
            if (freed & (unknowns.groups[places] != take(self.groups, origins))).any():
                raise ModelError(f"a row of one group reads the freed `{ref.target}` of another")
            slopes += np.bincount(
                unknowns.slots[places] * size + origins, np.where(freed, terms.numbers(slope), 0), len(slopes)
            )
        return slopes.reshape(width, size).T

    def function(self, rows: Array, places: Array) -> Function:
        """On some rows of the group whose freed values are at these places."""
        unknowns, starts = self.unknowns, self.unknowns.starts
        if self.is_linear:
            slopes = np.asfortranarray(self.slopes[rows, : len(places)])
            intercept = self.values[rows] - slopes @ starts[places]
            return lambda point: (intercept + slopes @ point, slopes)
        inside = np.nextafter(unknowns.lower, np.inf), np.nextafter(unknowns.upper, -np.inf)
        if not isinstance(self.template, Leaf):
            return self._composed(rows, places, [bound[places] for bound in inside])
        frame = Frame.of(self.rows.frame.take(rows).columns, len(rows))

        def at(point: Array) -> tuple[Array, Array]:
            values = starts.copy()
            values[places] = point
            economy = with_freed(unknowns.economy, unknowns.freed, np.clip(values, *inside))
            moved = Surface(unknowns, self.template, Evaluator(economy, frame, Need.NONE), self.groups[rows])
            return moved.values, moved.slopes[:, : len(places)]

        return at

    @cached_property
    def _arithmetic(self) -> tuple[list[Surface], Callable[..., list[Array]]]:
        """The template's leaves, and a function from their values to its value and its slope in each that moves."""
        symbols = {leaf: sympy.Dummy() for leaf in outer_leaves(self.template)}
        formula, parts = self.template.xreplace(symbols), [replace(self, template=leaf) for leaf in symbols]
        slopes = [formula.diff(symbols[part.template]) for part in parts if part.moves]
        return parts, sympy.lambdify(list(symbols.values()), [formula, *slopes], "numpy", cse=True)

    def _composed(self, rows: Array, places: Array, bounds: list[Array]) -> Function:
        """By the chain rule, so that a leaf that is linear or fixed is still evaluated only once."""
        parts, arithmetic = self._arithmetic
        moving = {at: part.function(rows, places) for at, part in enumerate(parts) if part.moves}
        values = [part.values[rows] for part in parts]

        def at(point: Array) -> tuple[Array, Array]:
            found = {place: function(np.clip(point, *bounds)) for place, function in moving.items()}
            with np.errstate(all="ignore"):
                total, *slopes = arithmetic(*(found[n][0] if n in found else x for n, x in enumerate(values)))
                pairs = zip(slopes, found.values(), strict=True)
                return total, sum(np.reshape(slope, (-1, 1)) * moves for slope, (_, moves) in pairs)

        return at
