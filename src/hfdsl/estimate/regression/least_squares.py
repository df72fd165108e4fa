"""Minimises a sum of squares subject to bounds and constraints, and examines the point where the search ends.

Where the minimum should be a root of a regression's moments, `find_moment_root` can look for that first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, optimize

from hfdsl.support.array_types import BoolArray, FloatArray
from .design import ColumnFunction
from .linear_algebra import ColumnSpace, column_norms
from .projection import ConcentratedRegression

# A point is a root if its sum of squares is below this, in units of a chi-squared statistic. It is then within 1e-5
# standard errors of the exact root, which rounding allows even in a large sample.
_ROOT_TOLERANCE = 1e-10
# A point is a minimum if one more Gauss-Newton step would gain less than this, in the same units: if it would move by
# less than a thousandth of a standard error.
_GAIN_TOLERANCE = 1e-6
# A constraint binds within this many standard errors. SLSQP ends closer than that to one that is active.
_BINDING_TOLERANCE = 1e-6
# Sets the budget of a search. Gauss-Newton needs far fewer near a minimum, so this mainly cuts off the starts that
# wander, which would take most of the time of a multistart.
_EVALUATIONS_PER_UNKNOWN = 25
# Stands in for a residual that is not finite, so that SciPy rejects the step and goes on. Its square is still finite.
_UNDEFINED_RESIDUAL = 1e100

# Maps a point to the residuals that are squared, their Jacobian, and the variance of one residual.
_SquaresObjective: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray, float]]
# Newton's method converges in a few steps once it is near a root. A start that has not got there by now is probably
# cycling, and the time is better spent on another.
_MAX_ROOT_ITERATIONS = 30


@dataclass(frozen=True)
class SearchResult:
    """The point where a search ended, and what kind of point it is.

    Attributes:
        variance: The variance of one residual. The sum of squares divided by it is a chi-squared statistic.
        is_converged: Whether no step along the `free_directions` would gain anything.
        free_directions: A basis of the moves that the binding constraints allow, of shape (unknowns, directions).
        at_bound: A mask of the unknowns that are at a bound.
        root: A point at which all residuals are 0, if the search met one. It is `point` unless it breaks a constraint.
    """

    point: FloatArray
    sum_of_squares: float
    variance: float
    is_converged: bool
    free_directions: FloatArray
    at_bound: BoolArray
    root: FloatArray | None
    equality_count: int

    @property
    def binding_count(self) -> int:
        """The number of independent bounds and inequalities that bind."""
        return max(len(self.point) - self.free_directions.shape[1] - self.equality_count, 0)

    @property
    def root_or_point(self) -> FloatArray:
        """The root if the search met one, even if a constraint rules it out, and otherwise `point`.

        Results from different starts are compared by this.
        """
        return self.point if self.root is None else self.root


@dataclass(frozen=True)
class LeastSquaresSearch:
    """A least-squares problem between the bounds `lower` and `upper`.

    `objective` maps a point to the residuals, their Jacobian and the variance of one residual. `is_linear` says whether
    the residuals are linear in the point. The `inequalities` must be 0 or more, and the `equalities` must be 0. Each of
    those maps a point to one value and its gradient.
    """

    objective: _SquaresObjective
    is_linear: bool
    lower: FloatArray
    upper: FloatArray
    inequalities: Sequence[ColumnFunction]
    equalities: Sequence[ColumnFunction]

    @np.errstate(all="ignore")
    def minimize(self, start: FloatArray) -> SearchResult | None:
        """Returns the result from this start, or None if the objective is undefined or no feasible point is found.

        The constraints are ignored at first, and imposed only if that minimum breaks one, or if there are equalities.
        """
        try:
            point = self._minimize_unconstrained(start)
            residuals, _, variance = self._evaluate(point)
            root = point if residuals @ residuals < _ROOT_TOLERANCE * variance and not self.equalities else None
            if self.equalities or (self._slacks(point)[0] < 0).any():
                point = self._minimize_constrained(point)
            return self._examine(point, root)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None

    def _evaluate(self, point: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Calls the objective. Raises `FloatingPointError` if a residual or a derivative is not finite."""
        residuals, jacobian, variance = self.objective(point)
        if not (np.isfinite(residuals).all() and np.isfinite(jacobian).all()):
            raise FloatingPointError
        return residuals, jacobian, variance

    def _slacks(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the slacks of the lower bounds, upper bounds, inequalities and equalities, and their Jacobian."""
        constraints = [constraint(point) for constraint in (*self.inequalities, *self.equalities)]
        slacks = np.concatenate([point - self.lower, self.upper - point, *(value for value, _ in constraints)])
        identity = np.eye(len(point))
        return slacks, np.vstack([identity, -identity, *(gradient for _, gradient in constraints)])

    def _equality_mask(self, slacks: FloatArray) -> BoolArray:
        """Returns a mask of the entries of `slacks` that belong to equalities, which come last."""
        return np.arange(len(slacks)) >= len(slacks) - len(self.equalities)

    def _minimize_unconstrained(self, start: FloatArray) -> FloatArray:
        """Returns a local minimum that ignores the constraints.

        A linear problem takes one Gauss-Newton step, and ignores the bounds too. A nonlinear one takes SciPy's
        Levenberg-Marquardt method, or its trust-region reflective method if there are bounds or too few residuals.
        """
        residuals, jacobian, _ = self._evaluate(start)
        if self.is_linear:
            to_basis = ColumnSpace.of(jacobian).to_basis
            return start - to_basis @ ((jacobian @ to_basis).T @ residuals)
        # SciPy asks for the residuals and the Jacobian in separate calls, so the last point's are stored.
        latest = {start.tobytes(): (residuals, jacobian)}

        def evaluate_once(point: FloatArray) -> tuple[FloatArray, FloatArray]:
            if (key := point.tobytes()) not in latest:
                latest.clear()
                residuals, jacobian, _ = self.objective(point)
                latest[key] = np.where(np.isfinite(residuals), residuals, _UNDEFINED_RESIDUAL), np.nan_to_num(jacobian)
            return latest[key]

        def residuals_at(point: FloatArray) -> FloatArray:
            return evaluate_once(point)[0]

        def jacobian_at(point: FloatArray) -> FloatArray:
            return evaluate_once(point)[1]

        needs_trust_region = np.isfinite([self.lower, self.upper]).any() or len(residuals) < len(start)
        return optimize.least_squares(
            residuals_at,
            start,
            jacobian_at,
            (self.lower, self.upper),
            "trf" if needs_trust_region else "lm",
            ftol=1e-15,
            xtol=1e-14,
            gtol=None if needs_trust_region else 1e-15,
            x_scale="jac",
            max_nfev=_EVALUATIONS_PER_UNKNOWN * (len(start) + 3),
        ).x

    def _minimize_constrained(self, start: FloatArray) -> FloatArray:
        """Minimises under all bounds and constraints by SLSQP from `start`, and returns the point where that ends.

        The unknowns and the constraints are rescaled to units of a standard error, so that the tolerances fit any data.
        """
        _, jacobian, variance = self._evaluate(np.clip(start, self.lower, self.upper))
        units = _conditional_errors(jacobian, variance)
        slacks, slack_jacobian = self._slacks(start)
        slack_units = np.maximum(column_norms((slack_jacobian * units).T), 1e-300)

        def value_and_gradient(step: FloatArray) -> tuple[float, FloatArray]:
            residuals, jacobian, _ = self._evaluate(start + units * step)
            return float(residuals @ residuals) / (2 * variance), units * (residuals @ jacobian) / variance

        def build_constraint(kind: str, mask: BoolArray) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda step: self._slacks(start + units * step)[0][mask] / slack_units[mask],
                "jac": lambda step: self._slacks(start + units * step)[1][mask] * units / slack_units[mask, None],
            }

        is_equality = self._equality_mask(slacks)
        masks = {"eq": is_equality, "ineq": np.isfinite(slacks) & ~is_equality}
        constraints = [build_constraint(kind, mask) for kind, mask in masks.items() if mask.any()]
        options = {"ftol": 1e-14, "maxiter": 200}
        # SciPy's stubs want dictionaries of types that they keep private.
        result = optimize.minimize(  # type: ignore[call-overload]
            value_and_gradient, 0 * start, jac=True, method="SLSQP", constraints=constraints, options=options
        )
        return start + units * result.x

    def _examine(self, point: FloatArray, root: FloatArray | None) -> SearchResult | None:
        """Finds which constraints bind at `point`, and whether it is a minimum. Returns None if it is not feasible.

        `root` is a point with zero residuals that the search met before it imposed the constraints, or None.
        """
        residuals, jacobian, variance = self._evaluate(point)
        (slacks, slack_jacobian), units = self._slacks(point), _conditional_errors(jacobian, variance)
        margins = _BINDING_TOLERANCE * column_norms((slack_jacobian * units).T)
        if not np.all(np.where(self._equality_mask(slacks), -np.abs(slacks), slacks) >= -margins):
            return None
        binds, size = slacks <= margins, len(point)
        directions = units[:, None] * linalg.null_space(slack_jacobian[binds] * units) if binds.any() else np.eye(size)
        reduced_jacobian = jacobian @ directions
        gain = np.sum((residuals @ reduced_jacobian @ ColumnSpace.of(reduced_jacobian).to_basis) ** 2) / variance
        inside = np.clip(point, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))
        at_bound, squares = binds[:size] | binds[size : 2 * size], float(residuals @ residuals)
        if root is None and squares < _ROOT_TOLERANCE * variance:
            root = inside
        is_converged = bool(gain < _GAIN_TOLERANCE)
        return SearchResult(inside, squares, variance, is_converged, directions, at_bound, root, len(self.equalities))


def _conditional_errors(jacobian: FloatArray, variance: float) -> FloatArray:
    """Returns the standard error that each unknown would have if the others were known, as its natural unit."""
    norms = column_norms(jacobian)
    return np.sqrt(variance) / np.where(norms > 0, norms, 1)


def find_moment_root(
    regression: ConcentratedRegression, start: FloatArray, lower: FloatArray, upper: FloatArray, max_variance: float
) -> FloatArray | None:
    """Looks for a point at which the residuals are orthogonal to the instruments, by Newton's method from `start`.

    The point stays between `lower` and `upper`. Returns None if no root is found. There is no line search, so the steps
    can pass the local minima in which a descent on the moments would end.

    The tolerance on the moments is relative to the residuals' variance. `max_variance` caps that variance, so that huge
    residuals cannot make any point pass for a root.
    """
    point, instruments = start, regression.instruments
    assert instruments is not None
    for _ in range(_MAX_ROOT_ITERATIONS):
        with np.errstate(all="ignore"):
            residuals = regression.evaluate(point)
        if not (np.isfinite(residuals.values).all() and np.isfinite(residuals.jacobian).all()):
            return None
        moments, residual_norm = residuals.values @ instruments, np.linalg.norm(residuals.values)
        if moments @ moments <= _ROOT_TOLERANCE * min(residual_norm**2 / regression.row_count, max_variance):
            return point
        jacobian = instruments.T @ residuals.jacobian
        to_basis = ColumnSpace.of(jacobian).to_basis
        step = -to_basis @ (moments @ jacobian @ to_basis)
        # A step changes the residuals by their own norm at most, and goes at most half way to a bound.
        step *= residual_norm / max(np.linalg.norm(residuals.jacobian @ step), residual_norm)
        point = np.clip(point + step, (point + lower) / 2, (point + upper) / 2)
    return None
