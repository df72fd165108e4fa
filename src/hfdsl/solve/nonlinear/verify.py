"""Checks a candidate solution against the equations as written, with no use of the kernels that found it."""

from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.residual_floors import RESIDUAL_FLOOR, common_data_factor, has_unbounded_unknown
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.nodes import ONE, ZERO, Op, if_else
from hfdsl.model.ir.statements import Equation
from hfdsl.support.array_types import FloatArray

# The largest relative error that a solution may have. It is looser than the solvers' tolerances, because the equations
# as written round differently, and can magnify an error in logs by a large exponent.
VERIFICATION_TOLERANCE = 1e-8
# Sides that agree this closely pass with a margin, so the size of their terms need not be computed.
_QUICK_TOLERANCE = VERIFICATION_TOLERANCE / 10
# A zero is moved to this share of its variable's largest value. Its small powers are negligible, and its square and
# the square's reciprocal are still within the range of a double.
_NEAR_ZERO = 1e-120


@dataclass(frozen=True)
class MaxResidual:
    """The largest relative error of a candidate solution, and where it is.

    Attributes:
        error: The largest relative error.
        equation: The equation with that error, or None if all equations hold exactly.
        row: The row of `equation` in which the error occurs.
        runners_up: Other equations whose errors are almost as large.
    """

    error: float
    equation: Equation | None = None
    row: int = 0
    runners_up: tuple[Equation, ...] = ()


def find_max_residual(problem: Problem, economy: Economy) -> MaxResidual:
    """Returns the largest relative error among the problem's equations, at the economy's values."""
    worst = MaxResidual(0.0)
    for equation in problem.equations:
        with equation.origin.error_location():
            errors = _relative_errors(equation, problem, economy.evaluator(equation.domain))
            if np.isinf(errors).any() and (nudged := nudge_off_zero(problem, economy)):
                errors_in_limit = _relative_errors(equation, problem, nudged.evaluator(equation.domain))
                errors = np.where(np.isinf(errors), errors_in_limit, errors)
        if errors.max(initial=0) > worst.error:
            worst = MaxResidual(float(errors.max()), equation, int(errors.argmax()))
    return worst


def nudge_off_zero(problem: Problem, economy: Economy) -> Economy | None:
    """Returns the economy with each unknown that is at a closed lower bound of zero moved to a tiny positive value.

    A formula such as `y * y^-0.5` has no value at `y = 0`, but close to zero it gives its limit. Returns None if no
    unknown is at such a bound.
    """
    nudged = {}
    for name, unknown in problem.unknowns.items():
        if unknown.bounds.closed[0] and unknown.bounds.lower == ZERO:
            table = economy.table(name)
            if (is_zero := table.values == 0).any():
                small = _NEAR_ZERO * (table.values.max() or 1)
                nudged[name] = Table(table.cells, np.where(is_zero, small, table.values))
    return economy.with_changes(nudged) if nudged else None


def _relative_errors(equation: Equation, problem: Problem, evaluator: Evaluator[Economy]) -> FloatArray:
    """Returns, for each row of `equation`, the absolute difference of its sides divided by the size of their terms.

    A row whose error is undefined gets infinity. As a shortcut, if `|left / right - 1|` is tiny in every row, that is
    returned instead. It is an upper bound on the error, and cheaper to compute.
    """
    left, right = evaluator.numbers(equation.left), evaluator.numbers(equation.right)
    with np.errstate(all="ignore"):
        errors = left / right
        errors -= 1
        if np.abs(errors, out=errors).max(initial=0) <= _QUICK_TOLERANCE:
            return errors
    residual = equation.left - equation.right
    difference, size = Op("abs", residual), magnitude(equation.left) + magnitude(equation.right)
    if has_unbounded_unknown(difference, problem):
        # An unbounded unknown can make every term vanish, so the size gets a floor, which shrinks with small data.
        factor = Op("abs", common_data_factor(residual, problem))
        size += RESIDUAL_FLOOR * if_else(Op("<", factor, 1), factor, ONE)
    error = if_else(Op("==", size, 0), difference, difference / size)
    return np.nan_to_num(evaluator.numbers(error), nan=np.inf, posinf=np.inf)
