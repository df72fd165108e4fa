"""Checks a candidate solution against the equations as written, with no use of the kernels that found it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.residual_floors import RESIDUAL_FLOOR, common_data_factor, has_unbounded_unknown
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.planned import bound_errors
from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.nodes import CACHE_SIZE, ONE, ZERO, Expr, Op, if_else
from hfdsl.model.ir.statements import Domain, Equation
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
        row: The row of `equation` in which the error occurs. It is 0 if the error is negligible.
        runners_up: Other equations whose errors are almost as large.
    """

    error: float
    equation: Equation | None = None
    row: int = 0
    runners_up: tuple[Equation, ...] = ()


def find_max_residual(problem: Problem, economy: Economy) -> MaxResidual:
    """Returns the largest relative error among the problem's equations, at the economy's values."""
    worst, bounds = MaxResidual(0.0), _bound_errors(problem, economy)
    for equation, bound in zip(problem.equations, bounds, strict=True):
        if bound <= _QUICK_TOLERANCE:
            worst = MaxResidual(bound, equation) if bound > worst.error else worst
            continue
        with equation.origin.error_location():
            errors = _relative_errors(equation, problem, economy.evaluator(equation.domain))
            if np.isinf(errors).any() and (nudged := nudge_off_zero(problem, economy)):
                errors_in_limit = _relative_errors(equation, problem, nudged.evaluator(equation.domain))
                errors = np.where(np.isinf(errors), errors_in_limit, errors)
        if errors.max(initial=0) > worst.error:
            worst = MaxResidual(float(errors.max()), equation, int(errors.argmax()))
    return worst


def _bound_errors(problem: Problem, economy: Economy) -> list[float]:
    """Returns a bound on the relative error of each equation, found quickly. It is NaN or infinite if none is found.

    The equations on one domain are evaluated together, so that they share their common parts.
    """
    equations, bounds = problem.equations, [np.inf] * len(problem.equations)
    by_domain: dict[Domain, list[int]] = {}
    for number, equation in enumerate(equations):
        by_domain.setdefault(equation.domain, []).append(number)
    for domain, numbers in by_domain.items():
        try:
            evaluator = economy.evaluator(domain)
            errors = bound_errors(evaluator, domain, tuple([(equations[n].left, equations[n].right) for n in numbers]))
            if errors is None:
                continue
            for number, error in zip(numbers, errors.tolist(), strict=True):
                bounds[number] = error
            # The ratio of the sides says nothing where both are near zero.
            if doubtful := [number for number in numbers if not bounds[number] <= _QUICK_TOLERANCE]:
                templates = tuple([(_error_template(equations[n], problem, skip_zero=False),) for n in doubtful])
                if (errors := bound_errors(evaluator, domain, templates)) is not None:
                    for number, error in zip(doubtful, errors.tolist(), strict=True):
                        bounds[number] = error
        except ModelError:
            # The caller meets the error again, in the order of the equations and with its place.
            break
    return bounds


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
    return np.nan_to_num(evaluator.numbers(_error_template(equation, problem)), nan=np.inf, posinf=np.inf)


def _error_template(equation: Equation, problem: Problem, skip_zero: bool = True) -> Expr:
    """Returns the template of the equation's relative error. Unless `skip_zero`, it is NaN where all terms are zero."""
    residual = _residual(equation.left, equation.right)
    factor = common_data_factor(residual, problem) if has_unbounded_unknown(residual, problem) else None
    return _error_of_sides(equation.left, equation.right, factor, skip_zero)


@lru_cache(CACHE_SIZE)
def _residual(left: Expr, right: Expr) -> Expr:
    return left - right


@lru_cache(CACHE_SIZE)
def _error_of_sides(left: Expr, right: Expr, data_factor: Expr | None, skip_zero: bool) -> Expr:
    difference, size = Op("abs", _residual(left, right)), magnitude(left) + magnitude(right)
    if data_factor is not None:
        # An unbounded unknown can make every term vanish, so the size gets a floor, which shrinks with small data.
        factor = Op("abs", data_factor)
        size += RESIDUAL_FLOOR * if_else(Op("<", factor, 1), factor, ONE)
    return if_else(Op("==", size, 0), difference, difference / size) if skip_zero else difference / size
