"""Turns templates into tapes, given which cells of the variables move. What cannot move is evaluated once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from hfdsl.data.arrays.cells import segment_max
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.autodiff import Read, Tape
from hfdsl.deviation.numerics.scaling import Scaled, common_scale, is_extreme, power, product, rescaled, total
from hfdsl.deviation.numerics.system import Equations, Role, Slots, Sums, Unchecked
from hfdsl.model.analysis.kinks import Kink
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import UseError
from hfdsl.model.ir.nodes import (
    EQUALITIES,
    OPAQUE,
    ZERO,
    Expr,
    Op,
    Reduce,
    ReductionBody,
    Ref,
    all_of,
    choice,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import logarithm, names_in, outer_leaves
from hfdsl.support.array_types import Array
from .rival_sample import scaled_up
from .rows import MAKER, Rows

_OPERATORS = {sympy.Pow: "power", sympy.exp: "exp", sympy.log: "log"}
# Two sides count as equal within this share of their size. It is a fifth of how far beside a kink the search goes.
_EQUAL = 1e-9


@dataclass(frozen=True, eq=False)
class Given:
    """What a template takes as given although it moves elsewhere: some variables throughout, and more inside some sums."""

    everywhere: frozenset[str] = frozenset()
    in_sums: Mapping[ReductionBody, frozenset[str]] = field(default_factory=dict)

    def inside(self, leaf: Reduce) -> Given:
        return replace(self, everywhere=self.everywhere | self.in_sums.get(leaf.rule, frozenset()))


@dataclass(frozen=True)
class Variable:
    """The moving cells of one variable: their sorted keys, their slots, and their places in the variable's table."""

    keys: Array
    slots: Array
    places: Array


class Grounding:
    """Collects the slots, sums and equations of a `System`."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.variables: dict[str, Variable] = {}
        self.slots: list[Slots] = []
        self.sums: list[Sums] = []
        self.equations: list[Equations] = []
        self._count = 0

    def add_slots(self, slots: Slots) -> Array:
        self.slots.append(slots)
        self._count += len(slots.makers)
        return np.arange(self._count - len(slots.makers), self._count)

    def keys(self, ref: Ref, rows: Evaluator) -> Array:
        """A number for the copy of the cell that each row reads, or -1 where there is no such cell."""
        cells = self.rows.economy.table(ref.target).cells
        places = rows.places(ref.target, cells, ref.indices)
        return np.where(places < 0, -1, self.rows.copies(rows, ref.indices) * cells.size + places)

    def add_equations(
        self, left: Expr, right: Expr, rows: Evaluator, given: Given, gap: Role | None = None, kink: Kink | None = None
    ) -> tuple[Array, Array]:
        """Adds `left = right` on the rows where something in it moves. With `gap`, adds `left = right + gap` for new slots.

        Returns those rows, and the new slots.
        """
        kept = np.flatnonzero(self._may_move(left, rows, given) | self._may_move(right, rows, given))
        if gap is not None:
            kept = kept[np.isfinite(rows.only(kept).numbers(left - right))]
        rows, slots = rows.only(kept), np.zeros(0, int)
        if len(kept):
            recorder, makers = _Recorder(self, rows, given), rows.frame.columns[MAKER]
            values = [recorder.scaled(left), recorder.scaled(right)]
            logs, zero = common_scale(values) if gap is None else None, recorder.tape.add(np.zeros(()))
            # Each side has a step of its own, also where the two are the same expression.
            sides = [recorder.tape.apply("add", rescaled(recorder.tape, x, logs), zero) for x in values]
            if gap is not None:
                slots = self.add_slots(self._gaps(left, right, rows, gap, kink))
                sides[1] = recorder.tape.apply("add", sides[1], recorder.tape.add(Read(np.arange(len(kept)), slots)))
            sizes = fixed_values(magnitude(left) + magnitude(right), rows) if logs is None else np.zeros(len(kept))
            self.equations.append(Equations(recorder.tape, sides[0], sides[1], makers, sizes))
        return kept, slots

    def _gaps(self, left: Expr, right: Expr, rows: Evaluator, role: Role, kink: Kink | None) -> Slots:
        values, scales = rows.numbers(left - right), rows.numbers(magnitude(left) + magnitude(right)) / 2
        # What seems to be left of a constraint that binds is error, which is far larger in an integral on a grid.
        binds = np.abs(values) <= (1e-4 if self.rows.model.continua else 1e-8) * scales
        lower = np.where(binds, values, 0) if role is Role.SLACK else -np.inf
        makers, scales = rows.frame.columns[MAKER], np.where(scales > 1e-12, scales, np.nan)
        slots = Slots(makers, values, role, scales, False, lower, np.inf, True, False)
        return replace(slots, is_equality=kink.is_equality, is_step=kink.is_step) if kink else slots

    def scale_of_sums(self, term: Expr, terms: Evaluator, count: int, given: Given) -> tuple[Array, Array | None]:
        """The terms' values, each over the scale of its sum; and the logs of those scales, or None if no sum needs one."""
        values, groups = fixed_values(term, terms), terms.frame.origins
        if not len(values) or not is_extreme(np.bincount(groups, np.abs(values))[np.unique(groups)]):
            return values, None
        recorder = _Recorder(self, terms, given)
        place, logs = recorder.scaled(term)
        if logs is None:
            return values, None
        point = np.concatenate([x.values for x in self.slots])[None]
        values = np.broadcast_to(recorder.tape.values(point)[place], (1, terms.frame.size))[0]
        largest = segment_max(np.nan_to_num(logs + np.log(np.abs(values)), nan=-np.inf, neginf=-np.inf), groups, count)
        largest = np.where(np.isfinite(largest), largest, 0)
        return np.where(values == 0, 0, values * np.exp(logs - largest[groups])), largest

    def add_sums(
        self,
        term: Expr,
        terms: Evaluator,
        weights: Array,
        makers: Array,
        given: Given,
        parts: Array | None = None,
        scale: tuple[Array, Array | None] | None = None,
    ) -> Array:
        """Adds a slot for each of the `makers`, with the weighted sum of the terms that have it for their origin.

        `parts` says which terms stand in for which others, and `scale` is what `scale_of_sums` gives.
        """
        values, logs = scale or (fixed_values(term, terms), None)
        groups, values = terms.frame.origins, weights * values
        totals, sizes = (np.bincount(groups, x, len(makers)) for x in (values, np.abs(values)))
        if parts is not None:
            factors, left_out = scaled_up(values, parts, groups, len(makers))
            own = np.flatnonzero(~left_out)
            terms, groups, weights, values = (
                terms.only(own),
                groups[own],
                (weights * factors)[own],
                (values * factors)[own],
            )
        moves = self._may_move(term, terms, given)
        fixed, kept = np.bincount(groups, np.where(moves, 0, values), len(makers)), np.flatnonzero(moves)
        recorder = _Recorder(self, terms.only(kept), given)
        value = recorder.scaled(term) if len(kept) else Scaled(recorder.tape.add(np.zeros(0)))
        place = rescaled(recorder.tape, value, None if logs is None else logs[groups[kept]])
        if (weights != 1).any():
            place = recorder.tape.apply("multiply", place, recorder.tape.add(weights[kept]))
        one_sign, scales = np.abs(totals) > 0.99 * sizes, np.where(sizes > 0, sizes, 1)
        first = self._count
        slots = self.add_slots(Slots(makers, totals, Role.SUM, scales, one_sign, -np.inf, np.inf, False, False))
        self.sums.append(Sums(recorder.tape, place, groups[kept], fixed, slice(first, self._count)))
        return slots

    def reads_moving(self, e: Expr, given: Given) -> bool:
        return not (names_in(e) - given.everywhere).isdisjoint(self.variables)

    def moving_cells(self, ref: Ref, rows: Evaluator) -> tuple[Array, Array]:
        """The rows in which the reference reads a cell that moves, and the slots of those cells."""
        variable, keys = self.variables[ref.target], self.keys(ref, rows)
        places = np.minimum(np.searchsorted(variable.keys, keys), len(variable.keys) - 1)
        found = np.flatnonzero(variable.keys[places] == keys)
        return found, variable.slots[places[found]]

    def _may_move(self, e: Expr, rows: Evaluator, given: Given) -> Array:
        moves = np.zeros(rows.frame.size, bool)
        for leaf in (x for x in outer_leaves(e) if self.reads_moving(x, given)):
            if isinstance(leaf, Ref) and leaf.target in self.variables:
                moves[self.moving_cells(leaf, rows)[0]] = True
            elif isinstance(leaf, Reduce):
                moves |= self.reads_moving(leaf, given.inside(leaf))
            for operand in leaf.operands:
                moves |= self._may_move(operand, rows, given)
        return moves


def fixed_values(e: Expr, rows: Evaluator) -> Array:
    """The template's values at the equilibrium. A branch that must never be taken has none."""
    try:
        return rows.numbers(e).astype(float, copy=False)
    except UseError:
        return np.full(rows.frame.size, np.nan)


class _Recorder:
    """Writes templates onto one tape, each part once."""

    def __init__(self, grounding: Grounding, rows: Evaluator, given: Given) -> None:
        self._grounding, self._rows, self._given = grounding, rows, given
        self.tape = Tape(rows.frame.size)
        self._recorded: dict[Expr, Scaled] = {}

    def place(self, e: Expr) -> int:
        """The step that gives the template's value."""
        return rescaled(self.tape, self.scaled(e))

    def scaled(self, e: Expr) -> Scaled:
        if e not in self._recorded:
            is_arithmetic = e.is_Add or e.is_Mul or e.is_Pow or is_sum(e) or is_op(e, OPAQUE)
            is_opened = self._grounding.reads_moving(e, self._given) or (
                is_arithmetic and is_extreme(fixed_values(e, self._rows))
            )
            self._recorded[e] = self._record(e) if is_opened else Scaled(self._constant(e))
        return self._recorded[e]

    def _fixed(self, e: Expr) -> Array:
        values = fixed_values(e, self._rows)
        return np.asarray(values[0]) if values.strides == (0,) else values

    def _constant(self, e: Expr) -> int:
        return self.tape.add(self._fixed(e))

    def _record(self, e: Expr) -> Scaled:
        if isinstance(e, Reduce):
            return self._reduction(e)
        if is_op(e, OPAQUE):
            return self.scaled(e.operands[0])
        if e.is_Add or e.is_Mul:
            return (total if e.is_Add else product)(self.tape, [*map(self.scaled, e.args)])
        if e.is_Pow and not self._grounding.reads_moving(e.exp, self._given):
            return power(self.tape, self.scaled(e.base), self._fixed(e.base), self._fixed(e.exp))
        return Scaled(self._unscaled(e))

    def _unscaled(self, e: Expr) -> int:
        if isinstance(e, Ref):
            return self._read(e)
        if is_op(e, "exists", "member"):
            return self._constant(e)
        if is_op(e, *EQUALITIES):
            return self._equality(e)
        if isinstance(e, Op):
            return self.tape.apply(e.operator, *map(self.place, e.operands))
        return self.tape.apply(_OPERATORS[e.func], *map(self.place, e.args))

    def _equality(self, test: Op) -> int:
        """Sides that the equations make equal are so only to within rounding."""
        left, right = test.operands
        tolerance = _EQUAL * np.nan_to_num(fixed_values(magnitude(left) + magnitude(right), self._rows)) + 1e-12
        distance = self.tape.apply("abs", self.place(left - right))
        return self.tape.apply("<=" if test.operator == "==" else ">", distance, self.tape.add(tolerance))

    def _read(self, ref: Ref) -> int:
        if ref.target not in self._grounding.variables:
            raise Unchecked(f"an index of `{ref.target}` depends on a choice")
        rows, slots = self._grounding.moving_cells(ref, self._rows)
        if not len(rows):
            return self._constant(ref)
        return self.tape.add(Read(rows, slots, None if len(rows) == self.tape.size else fixed_values(ref, self._rows)))

    def _reduction(self, leaf: Reduce) -> Scaled:
        grounding, rule, given = self._grounding, leaf.rule, self._given.inside(leaf)
        if not grounding.reads_moving(leaf, given) and not (is_sum(leaf) and is_extreme(self._fixed(leaf))):
            return Scaled(self._constant(leaf))
        if rule.kind == "prod":
            in_logs = replace(rule, kind="sum", operands=(logarithm(rule.operands[0]),))
            return Scaled(self.tape.apply("exp", self.place(Reduce(in_logs, leaf.indices))))
        if not is_sum(leaf):
            raise Unchecked(f"`{rule.kind}` holds what the decision maker moves")
        moving = [x for x in rule.conditions if grounding.reads_moving(x, given)]
        first, groups, terms, shares = grounding.rows.terms(
            self._rows, leaf, [x for x in rule.conditions if x not in moving]
        )
        term = choice(all_of(*moving), rule.operands[0], ZERO)
        makers, parts = self._rows.frame.columns[MAKER][first], grounding.rows.parts(terms, rule.bound)
        values, logs = grounding.scale_of_sums(term, terms, len(first), given)
        slots = grounding.add_sums(term, terms, shares, makers, given, parts, (values, logs))
        return Scaled(
            self.tape.add(Read(np.arange(self.tape.size), slots[groups])), None if logs is None else logs[groups]
        )
