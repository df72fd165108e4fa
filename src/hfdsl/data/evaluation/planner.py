"""Turns templates into the steps of a plan.

Arithmetic, functions of numbers, quantities and most sums become steps and inputs. Any other part is an input too,
which the evaluator's own rules compute.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import sympy

from hfdsl.data.arrays.extended_range import is_extended
from hfdsl.data.arrays.indexing import is_all_found, spread, take
from hfdsl.data.arrays.tables import encode_combinations
from hfdsl.data.arrays.values import Need, is_text
from hfdsl.model.ir.nodes import COMPARISONS, OPAQUE, Expr, Index, Leaf, Op, Reduce, Ref, children
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.operators.table import OPERATORS
from hfdsl.support.array_types import Array
from .axes import Axes, Space, Value
from .base import BaseEvaluator, evaluate_constant
from .operations import has_own_rule
from .plan import IrregularError, OutdatedError, Run

# From this many entries on, a logarithm and an exponential are quicker than one power, despite the two further calls.
MIN_SIZE_FOR_LOGS = 1000
# A condition with at most this many entries costs little to test twice, once for the plan and once in each run.
_MAX_TESTED_ENTRIES = 1 << 14

# Finds a reduction's value for every combination of its outer letters, given the rows that want it and whether to be
# exact. It returns None if that cannot be done, or does not pay.
FindTotals: TypeAlias = Callable[[BaseEvaluator, Reduce, int, bool], Array | None]


class Planner:
    """Adds the steps for templates to the plan of a space.

    If `is_exact`, the steps round just as the evaluator's rules do. Otherwise they may reorder operands, and take
    powers through logarithms. That can cost three digits, and gives NaN for a negative base.
    """

    def __init__(self, space: Space, is_exact: bool, find_totals: FindTotals) -> None:
        self.space, self._plan, self._is_exact, self._find_totals = space, space.plan, is_exact, find_totals
        self._values: dict[Expr, Value] = {}
        # Conditions share parts, which are computed once while planning too.
        self._trial = Run(space.evaluator)

    def value(self, expression: Expr) -> Value:
        """Returns the register that holds the expression's numbers."""
        if (value := self._values.get(expression)) is None:
            if isinstance(expression, Ref):
                value = self._quantity(expression)
            elif isinstance(expression, Op):
                value = self._operation(expression)
            elif isinstance(expression, Reduce):
                value = self._reduction(expression)
            elif not isinstance(expression, Leaf):
                value = self._arithmetic(expression)
            value = self._values[expression] = value or self._by_rules(expression)
        return value

    def apply(self, function: Callable[..., Any], *operands: Value) -> Value:
        """Returns the result of a function that works entry by entry."""
        axes = reduce(self.space.union, [operand.axes for operand in operands])
        return Value(self._plan.step(function, *[self.space.align(operand, axes) for operand in operands]), axes)

    def fold(self, function: Callable[..., Any], operands: Iterable[Value]) -> Value:
        """Returns the sum or the product of the operands. Unless that is to be exact, the smallest go first."""
        ordered = operands if self._is_exact else sorted(operands, key=self.size)
        return reduce(lambda first, second: self.apply(function, first, second), ordered)

    def size(self, value: Value) -> int:
        """Returns the number of entries of the value."""
        return math.prod(self.space.shape(value.axes))

    def _arithmetic(self, expression: Expr) -> Value:
        operands = children(expression)
        if not operands:
            return Value(self._plan.constant(_plain(evaluate_constant(expression))[()]))
        if expression.is_Pow:
            return self._power(*operands)
        if expression.is_Mul and not self._is_exact:
            return self._quotient(operands)
        values = list(map(self.value, operands))
        if expression.is_Add or expression.is_Mul:
            return self.fold(operator.add if expression.is_Add else operator.mul, values)
        return self.apply({sympy.exp: np.exp, sympy.log: np.log}[expression.func], *values)

    def _quotient(self, factors: tuple[Expr, ...]) -> Value:
        """Returns the product, smallest factors first, and divides by a factor such as `x^-1` in a single step."""
        parts = [(self.value(x := _without_reciprocal(factor)), x is not factor) for factor in factors]
        (result, is_divisor), *rest = sorted(parts, key=lambda part: (self.size(part[0]), part[1]))
        result = self.apply(_reciprocal, result) if is_divisor else result
        for value, is_divisor in rest:
            result = self.apply(operator.truediv if is_divisor else operator.mul, result, value)
        return result

    def _power(self, base: Expr, exponent: Expr) -> Value:
        if exponent is sympy.S.NegativeOne:
            return self.apply(_reciprocal, self.value(base))
        if exponent.is_Number:
            if self._is_exact or exponent.is_Integer or exponent is sympy.S.Half or not exponent.is_finite:
                return self.apply(np.power, self.value(base), self.value(exponent))
        elif self._is_exact:
            return self.apply(np.power, self.value(base), self.apply(_require_finite, self.value(exponent)))
        power = self.apply(_require_finite, self.value(exponent))
        if self.space.size >= MIN_SIZE_FOR_LOGS and letters_in(base):
            return self.apply(np.exp, self.apply(operator.mul, power, self._log(base)))
        return self.apply(np.power, self.value(base), power)

    def _log(self, expression: Expr) -> Value:
        """Returns the logarithm. That of `p[f] / P[s]` is split, so that other powers of `p[f]` can share a part."""
        if expression.is_Pow and children(expression)[1] is sympy.S.NegativeOne:
            return self.apply(operator.neg, self._log(children(expression)[0]))
        factors = children(expression)
        if expression.is_Mul and not (factors[0].is_Number and factors[0].is_negative):
            sizes = sorted(self.size(self.value(_without_reciprocal(factor))) for factor in factors)
            if sizes[-2] < sizes[-1]:
                return self.fold(operator.add, map(self._log, factors))
        return self.apply(np.log, self.value(expression))

    def _operation(self, op: Op) -> Value | None:
        if op.operator == OPAQUE:
            return self.value(op.operands[0])
        if op.operator == "if":
            return self._branch(*op.operands) or self._both_branches(op)
        function = OPERATORS[op.operator].numpy
        if function is None or op.operator in COMPARISONS or has_own_rule(op.operator):
            return None
        if not self._is_exact and (OPERATORS[op.operator].is_step or op.operator == "isfinite"):
            # A jump would magnify the rounding, or hide the NaN of a negative base.
            return None
        return self.apply(_on_arrays(function), *map(self.value, op.operands))

    def _branch(self, condition: Expr, value: Expr, otherwise: Expr) -> Value | None:
        """Plans just one branch if all rows take it, with an input that checks that they still do."""
        rows = self.space.listing(letters_in(condition))[0]
        if rows.frame.size > _MAX_TESTED_ENTRIES:
            return None
        frame, need = rows.frame, rows.need
        with rows.economy.untracked():
            outcome = _common_outcome(self._trial.on(frame, need), condition)
        if outcome is None:
            return None

        def check(run: Run) -> None:
            if _common_outcome(run.on(frame, need), condition) is not outcome:
                raise OutdatedError

        self._plan.input(check)
        return self.value(value if outcome else otherwise)

    def _both_branches(self, op: Op) -> Value | None:
        """Plans each branch of an `if` on just the rows that take it. Should those change, the rules evaluate it."""
        condition, *branches = op.operands
        rows, axes = self.space.listing(letters_in(op))
        frame, need, shape = rows.frame, rows.need, self.space.shape(axes)
        if frame.size > _MAX_TESTED_ENTRIES:
            return None
        with rows.economy.untracked():
            truth = _truth_by_row(self._trial.on(frame, need), condition)
        if np.isnan(truth).any():
            return None
        is_true, parts = truth != 0, []
        for branch, is_taken in zip(branches, (is_true, ~is_true), strict=True):
            if len(own_rows := np.flatnonzero(is_taken)):
                letters = [letter for letter in self.space.letters if letter in frame.columns]
                space = Space(rows, letters, frame.take(own_rows), need)
                value = Planner(space, self._is_exact, self._find_totals).value(branch)
                space.plan.finish([space.align(value, space.axes)])
                self._plan.held_rows += space.plan.held_rows + len(own_rows) * len(letters)
                parts.append((own_rows, space.plan))

        def read(run: Run) -> Array:
            evaluator = run.on(frame, need)
            if not np.array_equal(_truth_by_row(evaluator, condition), truth):
                with np.errstate(all="ignore"):
                    return spread(_plain(evaluator.extended_values(op)), frame.size).reshape(shape)[()]
            values = np.empty(frame.size)
            for own_rows, plan in parts:
                (values[own_rows],) = plan.run(run.evaluator)
            return values.reshape(shape)[()]

        return Value(self._plan.input(read, self.space.is_long(axes)), axes)

    def _by_rules(self, expression: Expr) -> Value:
        rows, axes = self.space.listing(letters_in(expression))
        frame, need, shape = rows.frame, rows.need, self.space.shape(axes)

        @np.errstate(all="ignore")
        def read(run: Run) -> Array:
            values = _plain(run.on(frame, need).extended_values(expression))
            return values.reshape(shape)[()] if values.size == frame.size else np.broadcast_to(values, shape)

        return Value(self._plan.input(read, self.space.is_long(axes)), axes)

    def _quantity(self, ref: Ref) -> Value | None:
        space, name, version = self.space, ref.target, ref.version
        economy, needs_all = space.evaluator.economy, space.need is Need.ALL
        with economy.untracked():
            table = economy.version(version).table(name)
        cells, axes, rows = table.cells, space.axes_of(ref.indices), None
        is_aligned = cells.sets == tuple([economy.elements(index.set) for index in ref.indices]) and cells.is_grid
        if axes is not None and is_aligned and not table.has_missing:
            arrange = _arranger(space, ref.indices, axes)
        else:
            listing, axes = space.listing(letters_in(ref))
            rows, arrange = space.hold(listing.find_cell_rows(name, cells, ref.indices)), _arranger(space, axes, axes)
            if not is_all_found(rows):
                return None

        def read(run: Run) -> Array:
            table = (run.economy.version(version) if version else run.economy).table(name)
            if table.cells is not cells:
                raise OutdatedError
            values = table.values if rows is None else take(table.values, rows)
            if values.dtype != float:
                values = _plain(values).astype(float)
            if needs_all and table.has_missing and np.isnan(values).any():
                raise IrregularError
            return arrange(values)

        return Value(self._plan.input(read, space.is_long(axes)), axes)

    def _reduction(self, leaf: Reduce) -> Value | None:
        space, find_totals, is_exact = self.space, self._find_totals, self._is_exact
        row_count, axes = space.size, space.axes_of(leaf.indices)
        with space.evaluator.economy.untracked():
            if find_totals(space.evaluator, leaf, row_count, is_exact) is None:
                return None
        if axes is not None:
            arrange = _arranger(space, leaf.indices, axes)
        else:
            listing, axes = space.listing(letters_in(leaf))
            positions = list(map(listing.positions, leaf.indices))
            if not all(map(is_all_found, positions)):
                return None
            rows = space.hold(encode_combinations(positions, space.shape(leaf.indices), listing.frame.size))
            with_axes = _arranger(space, axes, axes)

            def arrange(totals: Array, /) -> Array:
                return with_axes(take(totals, rows))

        def read(run: Run) -> Array:
            if (totals := find_totals(run.evaluator, leaf, row_count, is_exact)) is None:
                raise OutdatedError
            return arrange(totals)

        return Value(self._plan.input(read, space.is_long(axes)), axes)


def _arranger(space: Space, indices: tuple[Index, ...], axes: Axes) -> Callable[[Array], Array]:
    """Returns the function that gives `axes` to a flat array over the full product of `indices`, without a copy."""
    if len(axes) < 2:
        return np.asarray if axes else operator.itemgetter(0)
    shape, order = space.shape(indices), [indices.index(axis) for axis in axes]
    return lambda values: values.reshape(shape).transpose(order)


def _on_arrays(function: Callable[..., Array]) -> Callable[..., Array]:
    """Returns an operator's function in a form that takes NumPy's scalars too."""
    return function if isinstance(function, np.ufunc) else lambda *values: function(*map(np.asarray, values))


def _without_reciprocal(factor: Expr) -> Expr:
    return children(factor)[0] if factor.is_Pow and children(factor)[1] is sympy.S.NegativeOne else factor


def _common_outcome(rows: BaseEvaluator, condition: Expr) -> bool | None:
    """Returns whether the condition is true, or None if that differs between rows or is not known."""
    with np.errstate(all="ignore"):
        truth = _plain(rows.extended_numbers(condition))
    count = np.count_nonzero(truth)
    return False if not count else True if count == truth.size and not np.isnan(truth).any() else None


def _truth_by_row(rows: BaseEvaluator, condition: Expr) -> Array:
    """Returns for each row 1 if the condition is true, 0 if it is false, and NaN if that is not known."""
    with np.errstate(all="ignore"):
        return spread(np.abs(np.sign(_plain(rows.extended_numbers(condition)))), rows.frame.size)


def _plain(values: Array) -> Array:
    if is_text(values) or is_extended(values):
        raise IrregularError
    return values


def _reciprocal(values: Array) -> Array:
    return 1.0 / values


def _require_finite(exponents: Array) -> Array:
    """Returns the exponents, which must be finite, since a power could hide that they are not."""
    if not (np.isfinite(exponents).all() if exponents.shape else math.isfinite(exponents)):
        raise IrregularError
    return exponents
