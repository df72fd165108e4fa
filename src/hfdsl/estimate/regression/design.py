"""Turns the templates of a regression into columns of numbers, as functions of the freed values.

A *template* is a symbolic expression with index letters. Its *leaves* are the parts that its arithmetic combines, such
as references, sums and `if`s.

A column that is linear in the freed values is evaluated once, for all groups. The freed values of all groups make up
one vector, in which each has a *position*. A *point* holds the freed values of one group, and a value's index in the
point is its *slot*.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import TypeAlias

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import find_dependent_formulas, find_freed_with_dependent_formulas
from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import identity_index, take
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import expand_frame
from hfdsl.derive.symbolic.calculus import Differential
from hfdsl.errors import ModelError
from hfdsl.estimate.common.estimates import FreedCells
from hfdsl.estimate.common.parameters import ParameterSpace, positions_read, with_freed_values
from hfdsl.model.ir.ces import CES_SWITCHES
from hfdsl.model.ir.estimation import ColumnTemplate
from hfdsl.model.ir.existence import summand_conditions
from hfdsl.model.ir.inlining import CircularFormulaError, FormulaInliner
from hfdsl.model.ir.nodes import (
    ONE,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Ref,
    Text,
    assigned_condition,
    conjuncts,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import (
    all_leaves,
    build_reduction,
    letters_in,
    lookup_keys,
    map_leaves,
    names_in,
    open_reduction,
    outer_leaves,
)
from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.support.array_types import FloatArray, IntArray

# Maps one group's point to a value for each of some rows, and to their Jacobian, of shape (rows, slots).
ColumnFunction: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
# A template's derivative in each reference to a freed value. A key holds the reference, and then the letters and the
# conditions of the sums that it stands in.
_Gradient: TypeAlias = dict[tuple[Ref, tuple[IndexLetter, ...], tuple[Expr, ...]], Expr]


class RegressionUnknowns:
    """The freed values of all groups, and the symbolic analysis of templates in terms of them.

    Args:
        groups: The group of each freed value.
        observation_sets: The sets over which the observations of a group run, as opposed to its regressors.

    Attributes:
        economy: The economy with the freed values at their `start`.
        slots: The place of each freed value in its group's point.
        prepare: A function that readies a template for use. It inlines the formulas that depend on freed values, and
            makes a sum over regressors have no value in a row that lacks one of them.
    """

    def __init__(
        self, economy: Economy, freed: FreedCells, groups: IntArray, observation_sets: Collection[str]
    ) -> None:
        self.freed, self.groups, self._observation_sets = freed, groups, observation_sets
        starts = [cells.to_values(cells.starting_coordinates(economy.table(name))) for name, cells in freed.items()]
        self.start = np.concatenate(starts)
        space = ParameterSpace(freed)
        self.lower, self.upper = space.lower, space.upper
        self.economy = with_freed_values(economy, freed, self.start)
        # The cells of these parameters that are not freed follow their formulas.
        partly_freed = find_freed_with_dependent_formulas(self.economy, freed)
        formulas = find_dependent_formulas(economy, set(freed))
        formulas = formulas | {x.name: x.value for x in partly_freed if x.value is not None}
        is_cell_freed = {x.name: assigned_condition(x.ref) for x in partly_freed}
        self._inliner = FormulaInliner(economy.model, formulas, is_cell_freed)
        self._dependent_names = {*freed, *formulas}
        order = np.argsort(groups, kind="stable")
        self.slots = np.empty(len(groups), int)
        self.slots[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        self._differential = Differential(self._leaf_gradient, lambda expression: False)
        self.prepare = cache(lambda template: self._require_all_regressors(self._inline_formulas(template)))

    def are_read_by(self, template: Expr) -> bool:
        """Returns whether the template names a freed parameter, or one whose formula depends on a freed one."""
        return not names_in(template).isdisjoint(self._dependent_names)

    def _inline_formulas(self, template: Expr) -> Expr:
        """Returns `template` with each parameter that depends on freed values replaced by its formula.

        Raises `ModelError` if such a formula is recursive, or if a freed value stands inside an index, as in `z[t +
        b]`.
        """
        try:
            inlined = self._inliner.expand(template)
        except CircularFormulaError as error:
            name, span = error.quantity.name, error.quantity.origin.span
            message = f"`{name}` reads its own lags or leads, so a regression cannot free what it depends on"
            hint = "Make it a `var` with an equation, and estimate by `likelihood` or `moments`."
            raise ModelError(message, span, hint) from None
        for key in (key for leaf in all_leaves(inlined) for key in lookup_keys(leaf)):
            if name := min(self._freed_names_read(key), default=""):
                hint = f"An index picks one element, so it has no slope. Compare fits with `{name}` set to each value."
                raise ModelError(f"`{name}` stands inside an index, so a regression cannot free it", hint=hint)
        return inlined

    def freed_names_in(self, template: Expr) -> set[str]:
        """Returns the freed parameters whose values the template reads, directly or through formulas."""
        return self._freed_names_read(self._inline_formulas(template))

    @once_per_traversal
    def _freed_names_read(self, template: Expr) -> set[str]:
        """Returns the freed parameters that the template refers to, other than to ask whether a cell exists."""
        names: set[str] = set()
        for leaf in outer_leaves(template):
            if isinstance(leaf, Ref) and leaf.target in self.freed and not leaf.version:
                names.add(leaf.target)
            elif not is_op(leaf, "exists"):
                operands = (*leaf.body.conditions, *leaf.body.operands) if isinstance(leaf, Reduce) else leaf.operands
                names.update(*map(self._freed_names_read, operands))
        return names

    @once_per_traversal
    def _require_all_regressors(self, template: Expr) -> Expr:
        """Rewrites sums over regressors, as in `sum(b[v] * x[v, f] for v in input)`, so that they skip no term.

        Ordinarily a sum skips the terms that do not exist. Here a row that lacks a regressor must get no value instead,
        so that the row is left out of the sample.
        """

        def is_by_observation(letters: Collection[IndexLetter]) -> bool:
            return any(letter.set in self._observation_sets for letter in letters)

        def rewrite(leaf: Leaf) -> Expr:
            if not self.are_read_by(leaf):
                return leaf
            if isinstance(leaf, Op):
                return leaf.map_operands(self._require_all_regressors)
            if not is_sum(leaf) or is_by_observation(leaf.body.bound_letters):
                return leaf
            letters, conditions, body = open_reduction(leaf)
            existence = summand_conditions(letters, body, self.economy.model.domain_of)
            remaining = [x for x in conditions if x not in existence or not is_by_observation(letters_in(x))]
            return build_reduction(leaf.body.kind, letters, remaining, self._require_all_regressors(body))

        return map_leaves(template, rewrite)

    def _leaf_gradient(self, leaf: Leaf) -> _Gradient:
        """Returns the gradient of a reference or a sum, from which the chain rule starts."""
        if not self.are_read_by(leaf):
            return {}
        if not isinstance(leaf, Reduce):
            return {(leaf, (), ()): ONE} if isinstance(leaf, Ref) and leaf.target in self.freed else {}
        letters, conditions, body = open_reduction(leaf)
        return {
            (ref, letters + inner_letters, conjuncts(*conditions, *inner_conditions)): derivative
            for (ref, inner_letters, inner_conditions), derivative in self.gradient(body).items()
        }

    def gradient(self, template: Expr) -> _Gradient:
        """Returns a prepared template's derivative in each freed reference. Raises `ModelError` if it has none."""
        try:
            return self._differential.of(template)
        except ModelError:
            raise ModelError("a freed value stands inside a function that has no derivative") from None


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """A prepared template on the rows of an evaluator: a residual, a control, an instrument or a restriction.

    `groups` has the group of each row.
    """

    unknowns: RegressionUnknowns
    template: Expr
    evaluator: Evaluator[Economy]
    groups: IntArray

    @staticmethod
    def from_series(
        unknowns: RegressionUnknowns, series: ColumnTemplate, frame: Frame, groups: IntArray
    ) -> list[DesignColumn]:
        """Returns a column on the rows of `frame` for each expression that `series` stands for.

        A series with index letters of its own, such as one over all inputs, gives a column for each value of those
        letters. `groups` has the group of each row.
        """
        labels, columns = unknowns.economy.frame(series.columns), []
        for number in range(labels.size):
            label = {letter: np.broadcast_to(values[number], frame.size) for letter, values in labels.columns.items()}
            evaluator = Evaluator(unknowns.economy, Frame.of({**frame.columns, **label}, frame.size), Need.NONE)
            columns.append(DesignColumn(unknowns, unknowns.prepare(series.value), evaluator, groups))
        return columns

    @property
    def depends_on_unknowns(self) -> bool:
        """Whether the column changes with the freed values."""
        return self.unknowns.are_read_by(self.template)

    @cached_property
    def is_linear(self) -> bool:
        """Whether no derivative of the column depends on the freed values."""
        # A CES switch shows in no derivative, yet its value changes with the freed values that it reads.
        switches = (leaf for leaf in all_leaves(self.template) if is_op(leaf, *CES_SWITCHES))
        return not any(map(self.unknowns.are_read_by, (*self.unknowns.gradient(self.template).values(), *switches)))

    @cached_property
    def values(self) -> FloatArray:
        """The value in each row, at the starting values. It is NaN where the row lacks something."""
        return self.evaluator.numbers(self.template)

    def data_values(self, role: str) -> FloatArray:
        """Returns the values of a column that must be pure data. Raises `ModelError` if it reads a freed value.

        `role` names the column in the message, as in "an instrument".
        """
        if self.depends_on_unknowns:
            raise ModelError(f"{role} cannot depend on a freed value", hint="A control may, and is its own instrument.")
        return self.values

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivative of each row in the freed values of that row's group, at the starting values.

        The shape is (rows, slots of the largest group). Raises `ModelError` if a row reads another group's freed value.
        """
        unknowns, evaluator, row_count = self.unknowns, self.evaluator, self.evaluator.frame.size
        slot_count = unknowns.slots.max(initial=-1) + 1
        entries = np.zeros(row_count * slot_count)
        gradient = unknowns.gradient(self.template) if slot_count else {}
        for (ref, letters, conditions), derivative in gradient.items():
            # A reference inside a sum contributes once for each of the sum's terms.
            terms = evaluator.on(expand_frame(evaluator, letters, conditions)) if letters else evaluator
            rows = terms.frame.origins if letters else identity_index(row_count)
            positions = positions_read(unknowns.freed, ref, terms)
            is_freed = positions >= 0
            if (is_freed & (unknowns.groups[positions] != take(self.groups, rows))).any():
                raise ModelError(f"a row of one group reads the freed `{ref.target}` of another")
            contributions = np.where(is_freed, terms.numbers(derivative), 0)
            entries += np.bincount(unknowns.slots[positions] * row_count + rows, contributions, len(entries))
        return entries.reshape(slot_count, row_count).T

    def as_function(self, rows: IntArray, positions: IntArray) -> ColumnFunction:
        """Returns a function from one group's point to the column's values and Jacobian on `rows`.

        `rows` must all belong to that group. `positions` are those of the group's values among all freed values.
        """
        unknowns = self.unknowns
        if self.is_linear:
            jacobian = np.asfortranarray(self.jacobian[rows, : len(positions)])
            intercept = self.values[rows] - jacobian @ unknowns.start[positions]
            return lambda point: (intercept + jacobian @ point, jacobian)
        lower, upper = np.nextafter(unknowns.lower, np.inf), np.nextafter(unknowns.upper, -np.inf)
        if not isinstance(self.template, Leaf):
            return self._compose_leaves(rows, positions, lower[positions], upper[positions])
        frame = Frame.of(self.evaluator.frame.take(rows).columns, len(rows))

        def evaluate(point: FloatArray) -> tuple[FloatArray, FloatArray]:
            values = unknowns.start.copy()
            values[positions] = point
            economy = with_freed_values(unknowns.economy, unknowns.freed, np.clip(values, lower, upper))
            column = DesignColumn(unknowns, self.template, Evaluator(economy, frame, Need.NONE), self.groups[rows])
            return column.values, column.jacobian[:, : len(positions)]

        return evaluate

    @cached_property
    def _outer_function(self) -> tuple[list[DesignColumn], Callable[..., list[FloatArray]]]:
        """The template split into a column for each leaf, and a compiled function for the arithmetic between them.

        The function takes the leaves' values. It returns a list of the template's value, and then its derivative in
        each leaf that depends on the freed values.
        """
        # Plain leaves stand in for the real ones, so that the differential does not look inside those.
        stand_ins = {leaf: Text(str(number)) for number, leaf in enumerate(outer_leaves(self.template))}
        formula = self.template.xreplace(stand_ins)
        varying = [stand_in for leaf, stand_in in stand_ins.items() if self.unknowns.are_read_by(leaf)]
        gradient = Differential(lambda leaf: {leaf: ONE} if leaf in varying else {}, lambda _: False).of(formula)
        symbols = {stand_in: sympy.Dummy() for stand_in in stand_ins.values()}
        outputs = [output.xreplace(symbols) for output in (formula, *(gradient.get(leaf, ZERO) for leaf in varying))]
        # A search calls this thousands of times, and straight-line code is faster than an `Evaluator` for each call.
        arithmetic = sympy.lambdify(list(symbols.values()), outputs, "numpy", cse=True)
        return [replace(self, template=leaf) for leaf in stand_ins], arithmetic

    def _compose_leaves(
        self, rows: IntArray, positions: IntArray, lower: FloatArray, upper: FloatArray
    ) -> ColumnFunction:
        """Returns a function from a group's point to the column's values and Jacobian on `rows`, by the chain rule.

        Each leaf gets a function of its own, so a leaf that is linear or constant is evaluated only once. `positions`
        are those of the group's freed values. The function clips its point to the bounds `lower` and `upper`.
        """
        leaves, arithmetic = self._outer_function
        varying = {n: leaf.as_function(rows, positions) for n, leaf in enumerate(leaves) if leaf.depends_on_unknowns}
        start_values = [leaf.values[rows] for leaf in leaves]

        def evaluate(point: FloatArray) -> tuple[FloatArray, FloatArray]:
            point, leaf_values, leaf_jacobians = np.clip(point, lower, upper), start_values.copy(), []
            for number, function in varying.items():
                leaf_values[number], leaf_jacobian = function(point)
                leaf_jacobians.append(leaf_jacobian)
            with np.errstate(all="ignore"):
                values, *derivatives = arithmetic(*leaf_values)
                terms = (np.reshape(x, (-1, 1)) * y for x, y in zip(derivatives, leaf_jacobians, strict=True))
                return values, reduce(np.add, terms)

        return evaluate
