"""Tells which results cannot be told from zero, by running error analysis.

A value is *noise* if it is no larger than a bound on its own error. The bound starts from the precision of a double and
from the solution's residual, and is carried through the value's formula. It is relative at every step, so it exceeds a
value only where larger terms cancel: `Y / baseline.Y - 1` can be noise, and a price of 1e-15 cannot.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import sympy

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.base import BaseEvaluator
from hfdsl.data.evaluation.excluding_reductions import find_costly_exclusion
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.data.statistics.group_statistics import reduce_groups
from hfdsl.errors import HfdslError
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.nodes import OPAQUE, RESPONSE_OPERATORS, ZERO, Expr, Op, Reduce, Ref, is_op, is_sum, operands_of
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Equation
from hfdsl.model.operators.table import OPERATORS
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE
from hfdsl.support.array_types import Array, BoolArray, FloatArray

_EPSILON = float(np.finfo(float).eps)
# An unknown's relative error is taken to be this many residuals, since the equations can magnify one a little.
_ERROR_PER_RESIDUAL = 10
# Even at a residual of 0, the last few bits of an unknown depend on the path that the solver took.
_MIN_SOLVER_ERROR = 16 * _EPSILON
# Only small values are examined. That spares the work for nearly all results, and keeps a pessimistic bound from hiding
# an ordinary number. This share of 1, or of the largest cell, is far above what the solver leaves in a ratio.
_MAX_NOISE_SHARE = 1e-5


class NoiseFinder:
    """Bounds the errors of one solved scenario's values."""

    def __init__(self, economy: Economy, residual: float, finders: Mapping[str, NoiseFinder]) -> None:
        """`finders` holds the finder of each solved scenario, for formulas that read other scenarios."""
        self._economy, self._finders = economy, finders
        self._solver_error = max(_ERROR_PER_RESIDUAL * min(residual, VERIFICATION_TOLERANCE), _MIN_SOLVER_ERROR)
        self._bounds: dict[str, FloatArray] = {}
        # Reports often share their sums, each of which is bounded once for each list of groups.
        self._reduction_bounds: dict[object, FloatArray] = {}

    def is_noise(self, name: str) -> BoolArray:
        """Returns, for each cell of the quantity, whether its value is not 0 and yet cannot be told from 0."""
        values = self._economy.table(name).values
        if is_text(values) or self._economy.model.quantities[name].is_owner:
            return np.zeros(len(values), bool)
        size = np.abs(values).max(initial=1, where=np.isfinite(values))
        limit = max(_MAX_NOISE_SHARE * size, self._solver_error * self._largest_term(name))
        is_suspect = (values != 0) & (np.abs(values) < limit)
        if is_suspect.any():
            with suppress(HfdslError, RecursionError), np.errstate(all="ignore"):
                bounds = self._bound_quantity(name)
                return is_suspect & (np.abs(values) <= bounds) & np.isfinite(bounds)
        return np.zeros(len(values), bool)

    def _largest_term(self, name: str) -> float:
        """Returns the size of the largest term that could cancel in a quantity, which matters if units are large."""
        quantity = self._economy.model.quantities[name]
        if quantity.value is None or name in self._economy.given:
            return self._scale
        formula = quantity.value
        is_difference = any(x.is_Add or is_sum(x) or is_op(x, "if") for x in sympy.Mul.make_args(formula))
        if not is_difference or self._solver_error * self._scale < _MAX_NOISE_SHARE:
            return 0
        with suppress(HfdslError):
            sizes = self._economy.evaluator(quantity.domain, Need.NONE).numbers(magnitude(formula))
            return sizes.max(initial=0, where=np.isfinite(sizes))
        return 0

    def _is_small(self, values: FloatArray) -> BoolArray:
        """Returns which values of an unknown are small enough for the solver to have left them in place of 0."""
        return (values != 0) & (np.abs(values) < VERIFICATION_TOLERANCE * self._scale)

    @functools.cached_property
    def _scale(self) -> float:
        """Returns the largest size of any solved value, or of any result that has been evaluated, and at least 1."""
        economy, scale = self._economy, 1.0
        for name in economy.model.quantities:
            if name in economy.given or ("value", name) in economy.memoized:
                with suppress(HfdslError):
                    if not is_text(values := economy.table(name).values):
                        scale = np.abs(values).max(initial=scale, where=np.isfinite(values))
        return scale

    @functools.cached_property
    def _calibrated(self) -> set[str]:
        blocks = (block for block in self._economy.model.calibrations if not isinstance(block, Estimation))
        return {freed.name for block in blocks for freed in block.free}

    def _bound_quantity(self, name: str) -> FloatArray:
        """Returns a bound on the absolute error of each cell of the quantity."""
        if name in self._bounds:
            return self._bounds[name]
        economy = self._economy
        quantity, table = economy.model.quantities[name], economy.table(name)
        sizes = np.abs(table.values)
        is_unknown = quantity.role == "var" or name in self._calibrated
        # This entry also answers a formula that reads itself, and equations that are checked below.
        bounds = self._bounds[name] = self._solver_error * sizes if is_unknown else _rounding_of(table.values)
        if quantity.value is not None and name not in economy.given and not is_op(quantity.value, *RESPONSE_OPERATORS):
            # Under the need that a single value was first computed with, its statistics are already memoized.
            evaluator = economy.evaluator(quantity.domain, Need.NONE if quantity.domain.letters else Need.ALL)
            by_formula = Table(economy.cells(quantity.domain), self._bound(quantity.value, evaluator, {}))
            bounds = bounds + by_formula.on(table.cells).values
        elif is_unknown and (is_small := self._is_small(table.values)).any() and self._is_vanishing(name):
            bounds = np.where(is_small, 2 * sizes, bounds)
        self._bounds[name] = bounds
        return bounds

    def _is_vanishing(self, name: str) -> bool:
        """Tells whether the small cells of an unknown might as well be 0."""
        baseline = self._finders.get(BASELINE)
        if name in self._calibrated and baseline and baseline is not self:
            is_kept = self._economy.given.get(name) is baseline._economy.given.get(name)
            return is_kept and name in baseline._vanishing_unknowns
        return name in self._vanishing_unknowns

    @functools.cached_property
    def _vanishing_unknowns(self) -> set[str]:
        """Returns the unknowns whose small cells can all be set to 0 with no harm to any equation.

        All candidates are tried together, since one may be a multiple of another. Those in an equation that then fails
        are dropped, and the rest are tried again.
        """
        economy, model = self._economy, self._economy.model
        equations, names = list(model.equations), [x.name for x in model.quantities_with_role("var")]
        if self._finders.get(BASELINE) is self:
            equations += [x for block in model.calibrations if not isinstance(block, Estimation) for x in block.matches]
            names += self._calibrated
        bounds = {name: model.quantities[name].bounds for name in names if name in economy.given}
        may_be_zero = [name for name, x in bounds.items() if x.closed[0] or x.lower != ZERO]
        candidates = {name for name in may_be_zero if self._is_small(economy.table(name).values).any()}
        while candidates:
            # Going half of the way too tells a tiny root from a second root at 0.
            trials = [self._with_small_cells_scaled(candidates, factor) for factor in (0.5, 0)]
            failed = [equation for equation in equations if not self._holds_as_well(equation, trials)]
            if not failed:
                break
            blamed = candidates & {name for x in failed for name in names_in(x.left) | names_in(x.right)}
            candidates -= blamed or candidates
        return candidates

    def _with_small_cells_scaled(self, names: set[str], factor: float) -> Economy:
        """Returns the economy with the small cells of these quantities multiplied by `factor`."""
        tables = {name: self._economy.table(name) for name in names}
        scaled = {name: np.where(self._is_small(x.values), factor * x.values, x.values) for name, x in tables.items()}
        return self._economy.with_changes({name: Table(tables[name].cells, x) for name, x in scaled.items()})

    def _holds_as_well(self, equation: Equation, trials: Sequence[Economy]) -> bool:
        """Tells whether the equation holds in each of the `trials` as well as in the solution, but for rounding."""
        residual = equation.left - equation.right
        try:
            solved = self._economy.evaluator(equation.domain, Need.NONE)
            before = np.abs(solved.numbers(residual))
            after = [np.abs(trial.evaluator(equation.domain, Need.NONE).numbers(residual)) for trial in trials]
        except HfdslError:
            return False
        if any(len(errors) != len(before) for errors in after):
            return False
        worst = np.where(np.isnan(before), 0, np.max(after, axis=0) - before)
        if (worst <= 0).all():
            return True
        # This finder takes every unknown at its face value, and so does not ask this question again.
        plain = NoiseFinder(self._economy, 0, {})
        plain._solver_error, plain._vanishing_unknowns = self._solver_error, set()
        return bool(((worst <= 0) | (worst <= plain._bound(residual, solved, {}))).all())

    def _bound(self, expression: Expr, evaluator: BaseEvaluator, known: dict[Expr, FloatArray]) -> FloatArray:
        """Returns a bound on the expression's absolute error in each row, or NaN where there is none.

        `known` holds the bounds that have been found so far in these rows.
        """
        if expression not in known:
            values = evaluator.values(expression)
            is_exact = is_text(values) or not len(values)
            known[expression] = np.zeros(len(values)) if is_exact else self._propagate(expression, evaluator, known)
        return known[expression]

    def _propagate(self, expression: Expr, evaluator: BaseEvaluator, known: dict[Expr, FloatArray]) -> FloatArray:
        """Bounds the error of the expression's top node, from the bounds of its operands."""
        values = evaluator.numbers(expression)
        if isinstance(expression, Ref):
            return self._bound_reference(expression, evaluator)
        if isinstance(expression, Reduce):
            return self._bound_reduction(expression, evaluator)
        if is_op(expression, "if"):
            truth, bounds = evaluator.numbers(expression.operands[0]), np.zeros(len(values))
            for branch, is_taken in zip(expression.operands[1:], (np.abs(truth) > 0, truth == 0), strict=True):
                if is_taken.all():
                    return self._bound(branch, evaluator, known)
                bounds[is_taken] = self._bound(branch, evaluator.only(np.flatnonzero(is_taken)), {})
            return bounds
        if is_op(expression, OPAQUE, "checked", "slack"):
            return self._bound(expression.operands[0], evaluator, known)
        if is_op(expression, "after", "derivative", "elasticity"):
            return self._solver_error * np.abs(values)
        function = _continuous_function(expression)
        if function is None and not expression.is_Add:
            return _rounding_of(values)
        operands = [evaluator.numbers(operand) for operand in operands_of(expression)]
        errors = [self._bound(operand, evaluator, known) for operand in operands_of(expression)]
        if function is None:
            return np.sum(errors, axis=0) + np.sum([_rounding_of(term) for term in operands], axis=0)
        bounds = _rounding_of(values) + _largest_change(function, operands, errors)
        if isinstance(expression, sympy.Pow):
            # To divide by noise gives any number at all, which must not pass for 0.
            return np.where((operands[1] < 0) & (errors[0] >= np.abs(operands[0])), np.nan, bounds)
        return bounds

    def _bound_reference(self, leaf: Ref, evaluator: BaseEvaluator) -> FloatArray:
        """Returns the bound of the cell that the reference reads in each row."""
        economy = evaluator.economy.version(leaf.version)
        finder = next((x for x in (self, *self._finders.values()) if x._economy is economy), None)
        if finder is None:
            return self._solver_error * np.abs(evaluator.numbers(leaf))
        cells = economy.table(leaf.target).cells
        rows = evaluator.find_cell_rows(leaf.target, cells, leaf.indices)
        return Table(cells, finder._bound_quantity(leaf.target)).take(rows)

    def _bound_reduction(self, leaf: Reduce, evaluator: BaseEvaluator) -> FloatArray:
        """Bounds a sum or another statistic by how far it moves if all its terms move by their own bounds."""
        kind = leaf.body.kind
        if not is_sum(leaf) and kind not in ("min", "max", "prod", "quantile"):
            return _rounding_of(evaluator.numbers(leaf))
        if find_costly_exclusion(leaf, evaluator):
            return _rounding_of(evaluator.numbers(magnitude(leaf)))
        groups, group_of_row, key = find_reduction_groups(evaluator, leaf)
        if (leaf.body, key) not in self._reduction_bounds:
            terms = find_reduction_terms(evaluator, leaf, groups, key, leaf.body.conditions)
            self._reduction_bounds[leaf.body, key] = self._bound_groups(leaf, evaluator.on(terms), groups.size)
        return self._reduction_bounds[leaf.body, key][group_of_row]

    def _bound_groups(self, leaf: Reduce, terms: BaseEvaluator, group_count: int) -> FloatArray:
        """Returns the bound of a reduction in each of its groups. `terms` evaluates on the rows that it runs over."""
        values, *others = map(terms.numbers, leaf.body.operands)
        errors, group_of_term = self._bound(leaf.body.operands[0], terms, {}), terms.frame.origins

        def reduce(first: FloatArray) -> Array:
            return reduce_groups(leaf.body.kind, [first, *others], group_of_term, group_count)

        if not is_sum(leaf):
            return _largest_change(reduce, [values], [errors])
        # The roundings of a long sum have random signs, so they grow with the square root of its length.
        growth = np.sqrt(np.bincount(group_of_term, minlength=group_count))
        return reduce(errors) + growth * reduce(_rounding_of(values))


def _rounding_of(values: FloatArray) -> FloatArray:
    """Returns the error of storing each value as a double. There is none for a whole number below 2^53."""
    sizes = np.abs(values)
    return np.where((sizes == np.floor(sizes)) & (sizes < 2.0**53), 0, _EPSILON * sizes)


def _continuous_function(expression: Expr) -> Callable[..., Array] | None:
    """Returns what computes a product, a power or a continuous function from its operands, and otherwise None."""
    if isinstance(expression, Op):
        operator = OPERATORS.get(expression.operator)
        return operator.numpy if operator and operator.partials and not operator.is_step else None
    if expression.is_Mul:
        return lambda *factors: functools.reduce(np.multiply, factors)
    functions: dict[object, Callable[..., Array]] = {sympy.Pow: np.power, sympy.exp: np.exp, sympy.log: np.log}
    return functions.get(expression.func)


def _largest_change(
    function: Callable[..., Array], operands: Sequence[FloatArray], errors: Sequence[FloatArray]
) -> FloatArray:
    """Returns how far the function moves if one operand moves up or down by its error, summed over the operands."""
    value = function(*operands)
    total = np.zeros(len(value))
    for position, (operand, error) in enumerate(zip(operands, errors, strict=True)):
        if error.any():
            before, after = operands[:position], operands[position + 1 :]
            up, down = (np.abs(function(*before, operand + step, *after) - value) for step in (error, -error))
            # One of the two steps may leave the function's domain.
            total += np.fmax(up, down)
    return total
