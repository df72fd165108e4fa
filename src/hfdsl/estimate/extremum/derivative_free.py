"""Finds an optimum from values of the objective alone, by Newton steps on wide differences and then Nelder-Mead.

Differences span about one standard error, in each of a set of uncorrelated directions. At that scale an objective made
of many small steps or kinks is close to a quadratic. A *basis* holds these steps as the columns of an (n, steps) matrix
of coordinates. The tolerances on the objective are in units in which a move of one standard error costs 0.5.
"""

from itertools import combinations

import numpy as np

from hfdsl.errors import ModelError, SolveError
from hfdsl.estimate.common.covariance import invert_symmetric, sum_outer_products
from hfdsl.solve.equilibrium.calibrate_nonsmooth import MAX_FREED_VALUES
from hfdsl.support.array_types import BoolArray, FloatArray
from .finite_differences import FiniteDifferenceProblem, left_inverse
from .formulations import Objective
from .problem import OutputLinearization
from .refine import NO_OPTIMUM, Optimum

# A search starts again when its check finds a clearly better point. If that keeps happening, there is no optimum near.
_MAX_SEARCHES = 3
# A Newton step on a likelihood costs about n^2 trials, each of which may solve the model. This bounds that cost.
_MAX_NEWTON_STEPS = 40
# The descent ends after this many steps without progress, which leaves an ill-fitting basis time to adapt.
_MAX_STALLED_STEPS = 6
# A basis that has not settled after this many adaptations is cycling between the objective's jumps.
_MAX_BASIS_ADAPTATIONS = 12
# The line search shrinks a step to about 1/2000 before it gives up, in thirds so as to need few trials.
_STEP_LENGTHS = 3.0 ** -np.arange(8)
# One adaptation changes a step by a factor in this range, since curvature says little about distant scales.
_RESCALING_RANGE = 0.01, 10
# An unbounded coordinate may move by this many times its size, which allows for a start in the wrong units.
_MAX_RELATIVE_MOVE = 1e3
# A Newton step divides by no smaller curvature than this, so that it stays finite along a flat direction.
_MIN_CURVATURE = 1e-6
# A direction with less curvature than this, after the basis has grown as far as it may, is not identified.
_FLAT_CURVATURE = 1e-3
# A basis with at least this curvature in every direction has steps of half a standard error or more, which will serve.
_USABLE_CURVATURE = 0.25
# A change below this is the cost of a seventh of a standard error, and is within the noise of a stepped objective.
_SMALL_CHANGE = 1e-2
# Nelder-Mead stops when its simplex agrees to this, a tenth of what counts as a small change.
_SIMPLEX_TOLERANCE = 1e-3
# A quadratic form below this is at its least value, zero, for any purpose of inference.
_ZERO_TOLERANCE = 1e-4
# A point that is better by this much lies 0.7 standard errors away, which is more than small jumps explain.
_CLEARLY_BETTER = 0.25
# A curvature further below zero than this is more than small jumps explain, so the point is no minimum.
_NEGATIVE_CURVATURE = 0.25
# A move of this many units in a log takes a value 3,000 times nearer its bound, which is as good as onto it.
_MOVE_TO_BOUND = 8
# A move of this many units takes it 20 times further from its bound, which must cost something if it presses on it.
_MOVE_FROM_BOUND = 3


def find_derivative_free_optimum(objective: Objective[FiniteDifferenceProblem], start: FloatArray) -> Optimum:
    """Minimizes `objective` without derivatives, from the freed coordinates `start`.

    Raises ModelError for a block with constraints, tests or too many freed values, and SolveError on failure.
    """
    problem, block = objective.problem, objective.problem.estimation
    if block.constraints or block.tests or problem.space.size > MAX_FREED_VALUES:
        limits = f"it takes at most {MAX_FREED_VALUES} freed values, and no constraint or `test`"
        hint = "Use bounds, and put equalities in a `calibrate` block that `subject_to` names.\n"
        hint += "Or smooth a step: write `cdf(normal(0, h), a - b)` for `a > b`."
        raise ModelError(f"{problem.nonsmooth_reason}, so {limits}", block.origin.span, hint)
    with np.errstate(all="ignore"):
        search = DerivativeFreeSearch(objective, start)
        for _ in range(_MAX_SEARCHES):
            basis, predicted_gain = search.descend()
            # Where each trial solves the model, the last fraction of a standard error is not worth its cost.
            if not (problem.needs_equilibrium and predicted_gain < problem.resolution):
                search.run_nelder_mead(basis)
            if optimum := search.confirm_optimum():
                return optimum
    raise SolveError(NO_OPTIMUM)


@np.errstate(all="ignore")
def confirm_or_search(objective: Objective[FiniteDifferenceProblem], point: FloatArray) -> Optimum:
    """Returns the optimum at `point` if a check confirms it, and otherwise the result of a new search from `point`."""
    return DerivativeFreeSearch(objective, point).confirm_optimum() or find_derivative_free_optimum(objective, point)


class DerivativeFreeSearch:
    """One search from the coordinates `start`, which keeps track of the best point so far.

    Every point at which the objective is evaluated can become the best one, even if it was only tried for a finite
    difference. The constructor raises SolveError if the objective is not finite at `start`.
    """

    def __init__(self, objective: Objective[FiniteDifferenceProblem], start: FloatArray) -> None:
        self._objective, self._problem, self._space = objective, objective.problem, objective.problem.space
        self._best_point, self._best_value = start, np.inf
        if not np.isfinite(self._try_point(start)):
            raise SolveError("it has no finite value at the start")

    def _try_point(self, point: FloatArray) -> float:
        """Returns the objective at the point, or inf if it is not finite, and records a new best point."""
        value = self._objective.value_at(point)
        if -np.inf < value < self._best_value:
            self._best_point, self._best_value = point, value
        return value if np.isfinite(value) else np.inf

    def _chi_squared_scale(self, point: FloatArray) -> float:
        """Returns a factor for the objective, such that a move of one standard error from `point` costs about 0.5.

        Only GMM needs one, since its first-step weights may have any size. For a likelihood or matches the factor is 1.
        """
        weights, terms = self._objective.weights, self._problem.estimation.terms
        if weights is None or not terms:
            return 1.0
        moments = self._problem.outputs.by_observation(self._problem.economy_at(point), terms)
        return len(weights) / (np.trace(weights @ sum_outer_products(moments)) or len(weights))

    def _fit_quadratic(self, point: FloatArray, basis: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the objective's gradient and Hessian by central differences, in units of the basis's steps.

        For moments or matches the Hessian is that of Gauss-Newton, which needs first differences alone.
        """
        weights, centre = self._objective.weights, self._try_point(point)
        ahead_and_behind = [[self._try_point(point + step), self._try_point(point - step)] for step in basis.T]
        sides = np.reshape(ahead_and_behind, (-1, 2))
        if weights is not None:
            jacobian = self._problem.differences(point, basis)
            return jacobian.T @ weights @ self._problem.outputs_at(point), jacobian.T @ weights @ jacobian
        hessian = np.diag(sides.sum(axis=1) - 2 * centre)
        for i, j in combinations(range(len(sides)), 2):
            step = basis[:, i] + basis[:, j]
            second_difference = self._try_point(point + step) + self._try_point(point - step) - 2 * centre
            hessian[i, j] = hessian[j, i] = (second_difference - hessian[i, i] - hessian[j, j]) / 2
        return (sides[:, 0] - sides[:, 1]) / 2, hessian

    def _max_multiples(self, point: FloatArray, steps: FloatArray) -> FloatArray:
        """Returns the largest multiple of a step that stays in the trust region around `point`.

        `steps` is one step, or a matrix with a step in each column, which gives a multiple for each. The region allows
        a log or a logit coordinate to move by 1, and any other coordinate by many times its size.
        """
        radii = np.where(self._space.bound_counts, 1, _MAX_RELATIVE_MOVE * np.maximum(np.abs(point), 1))
        return 1 / np.abs(steps.T / radii).max(axis=-1, initial=1e-300)

    def _adapt_basis(self, point: FloatArray, basis: FloatArray, hessian: FloatArray) -> tuple[FloatArray, bool]:
        """Returns a new basis whose steps are closer to one standard error each, and whether `basis` already fitted.

        `hessian` is in units of the steps of `basis`, and the new steps run along its eigenvectors. The old basis
        fitted if no step has to grow or shrink by a factor of sqrt(2). If `hessian` is not finite, all steps are
        shortened.
        """
        if not np.isfinite(hessian).all():
            return basis / 4, False
        curvatures, vectors = np.linalg.eigh(hessian)
        steps = basis @ vectors
        factors = np.minimum(np.clip(np.abs(curvatures) ** -0.5, *_RESCALING_RANGE), self._max_multiples(point, steps))
        return steps * factors, bool(np.all(np.abs(np.log2(factors)) < 0.5))

    def _newton_step(
        self, point: FloatArray, basis: FloatArray, gradient: FloatArray, hessian: FloatArray
    ) -> tuple[FloatArray, float]:
        """Returns a Newton step in coordinates, and the fall in the objective that it predicts.

        `gradient` and `hessian` are in units of the steps of `basis`. The Hessian's eigenvalues are replaced by their
        absolute values, so that the step leads downhill. The move along each eigenvector is limited.
        """
        curvatures, vectors = np.linalg.eigh(hessian)
        directions, slopes = basis @ vectors, vectors.T @ gradient
        limits = 2 * self._max_multiples(point, directions)
        multiples = np.clip(-slopes / np.maximum(np.abs(curvatures), _MIN_CURVATURE), -limits, limits)
        return directions @ multiples, -slopes @ multiples / 2

    def descend(self) -> tuple[FloatArray, float]:
        """Takes Newton steps until they gain little. Returns the last basis, and the last step's predicted gain."""
        basis, stalled_steps, predicted_gain = self._problem.initial_basis(self._best_point), 0, np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            point, value, scale = self._best_point, self._best_value, self._chi_squared_scale(self._best_point)
            gradient, hessian = (scale * derivative for derivative in self._fit_quadratic(point, basis))
            if np.isfinite(hessian).all():
                step, predicted_gain = self._newton_step(point, basis, gradient, hessian)
                for step_length in _STEP_LENGTHS:
                    if self._try_point(point + step_length * step) < value:
                        break
            basis, basis_fits = self._adapt_basis(point, basis, hessian)
            stalled_steps = stalled_steps + 1 if scale * (value - self._best_value) < _SMALL_CHANGE else 0
            if stalled_steps >= (1 if basis_fits else _MAX_STALLED_STEPS):
                break
        return basis, predicted_gain

    def run_nelder_mead(self, basis: FloatArray) -> None:
        """Improves the best point by Nelder-Mead, which can find the bottom of a kink.

        The first simplex reaches half a step along each column of `basis`. Nothing is done if the objective is a
        quadratic form that is already as good as zero.
        """
        from scipy.optimize import minimize

        point, size, scale = self._best_point, len(basis), self._chi_squared_scale(self._best_point)

        def scaled_objective(multiples: FloatArray) -> float:
            return scale * self._try_point(point + basis @ multiples)

        if self._objective.weights is None or scale * self._best_value > _ZERO_TOLERANCE:
            simplex: FloatArray = np.eye(size + 1, size, -1) / 2
            options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": _SIMPLEX_TOLERANCE, "maxfev": 100 * size}
            # SciPy's stubs want a dictionary of a type that they keep private.
            minimize(scaled_objective, simplex[0], method="Nelder-Mead", options=options)  # type: ignore[call-overload]

    def _find_values_at_bounds(self, point: FloatArray, scale: float) -> BoolArray:
        """Returns a mask of the values that press on a bound at `point`.

        A value does so if moving it almost onto its nearer bound costs next to nothing, while moving it away has a
        cost. The cost is the rise in the objective, multiplied by `scale`.
        """
        at_bound, centre = np.zeros(len(point), bool), self._try_point(point)
        for position in np.flatnonzero(self._space.bound_counts):
            is_near_upper = self._space.bound_counts[position] == 2 and point[position] > 0
            to_bound = np.eye(len(point))[position] * (1 if is_near_upper else -1)
            if scale * (self._try_point(point + _MOVE_TO_BOUND * to_bound) - centre) < _SMALL_CHANGE:
                retreat = max(_MOVE_FROM_BOUND, (point - self._problem.start) @ to_bound)
                at_bound[position] = scale * (self._try_point(point - retreat * to_bound) - centre) > _SMALL_CHANGE
        return at_bound

    def _has_no_effect(self, point: FloatArray, step: FloatArray) -> bool:
        """Returns whether moving from `point` along `step` leaves the outputs unchanged.

        Four moves are tried: one step, and the longest move that the trust region allows, each in both directions.
        """
        outputs_at, longest = self._problem.outputs_at, self._max_multiples(point, step)
        multiples = 1, -1, longest, -longest
        return all(np.allclose(outputs_at(point + x * step), outputs_at(point), rtol=1e-12, atol=0) for x in multiples)

    def _measure_hessian(
        self, point: FloatArray, basis: FloatArray, scale: float
    ) -> tuple[FloatArray, FloatArray] | None:
        """Adapts `basis` until its steps are about one standard error, and returns it with the Hessian in its units.

        The Hessian is that of the objective times `scale`. If the basis never settles, the last one with enough
        curvature in every direction is returned. Returns None if there was no such basis either.
        """
        usable = None
        for _ in range(_MAX_BASIS_ADAPTATIONS):
            hessian = scale * self._fit_quadratic(point, basis)[1]
            next_basis, basis_fits = self._adapt_basis(point, basis, hessian)
            if basis_fits:
                return basis, hessian
            # Between coarse jumps a short step finds nothing, and then a longer one must serve.
            if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > _USABLE_CURVATURE:
                usable = basis, hessian
            basis = next_basis
        return usable

    def confirm_optimum(self) -> Optimum | None:
        """Measures the curvature at the best point, and returns that point as an `Optimum` if it passes for a minimum.

        Returns None if the measuring finds a clearly better point, or a direction that curves downwards. Raises
        SolveError if the curvature cannot be measured. The steps of the measurement become the problem's `basis`.
        """
        problem, point, value = self._problem, self._best_point, self._best_value
        scale = self._chi_squared_scale(point)
        at_bound, steps = self._find_values_at_bounds(point, scale), problem.initial_basis(point)
        is_varied = [not (fixed or self._has_no_effect(point, x)) for fixed, x in zip(at_bound, steps, strict=True)]
        measured = self._measure_hessian(point, steps[:, is_varied], scale)
        if scale * (value - self._best_value) > _CLEARLY_BETTER:
            return None
        if measured is None:
            raise SolveError("its criterion is not close to a quadratic around the values reached")
        problem.basis, hessian = measured
        curvatures, vectors = np.linalg.eigh(hessian)
        if curvatures.min(initial=0) < -_NEGATIVE_CURVATURE:
            return None

        is_curved, derivatives = curvatures > _FLAT_CURVATURE, self._space.derivatives(point)
        directions = vectors[:, is_curved]
        # This maps a change in the values to multiples of the directions that are not flat.
        to_directions = directions.T @ left_inverse(problem.basis) / derivatives
        jacobian = problem.differences(point, problem.basis) @ directions @ to_directions
        inverse_hessian = invert_symmetric(to_directions.T * (curvatures[is_curved] / scale) @ to_directions, at_bound)
        outputs, size = problem.outputs_at(point), len(point)
        linearization = OutputLinearization(point, point, outputs, jacobian * derivatives, np.eye(size), np.zeros(0))
        values = self._space.to_values(point)
        # This search takes no constraints, so none binds.
        binding, binding_jacobian = np.zeros(0, bool), np.zeros((0, size))
        return Optimum(linearization, values, value, jacobian, inverse_hessian, at_bound, binding, binding_jacobian)
