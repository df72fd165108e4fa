"""Estimates by maximum likelihood, GMM or minimum distance, and finds the standard errors and test statistics.

A block has either *terms*, which are log densities or moments summed over observations, or *matches*, which are the
targets of minimum distance. A *point* holds the coordinates of the freed values and of any variables solved with them.
A *spare* moment is an overidentifying one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError, pluralize
from hfdsl.estimate.common.covariance import chi_squared_p_value, invert_symmetric, sparse_outer_products
from hfdsl.estimate.common.estimates import Estimates, GroupFit, select_statuses
from hfdsl.estimate.common.nonsmooth import has_kinks
from hfdsl.estimate.common.parameters import with_freed_values
from hfdsl.estimate.common.sample import start_count
from hfdsl.model.ir.estimation import Criterion, Estimation
from hfdsl.model.ir.nodes import ONE
from hfdsl.model.ir.rewrite import names_in
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray, FloatArray
from .finite_differences import ExtremumProblem, FiniteDifferenceProblem, build_extremum_problem
from .formulations import Objective
from .moment_covariance import CovarianceComponents, MomentCovariance, simulation_covariance
from .optimize import find_best_optimum
from .problem import EstimationProblem
from .refine import Optimum

# Iterated GMM that converges does so geometrically. After this many steps it is taken to be cycling.
_MAX_GMM_STEPS = 50
# Iterated GMM has converged when the estimates agree to this share, which is more digits than any table shows.
_GMM_TOLERANCE = 1e-9
# The first step is repeated if its weights prove too small by this factor, which is 100 in the moments' own size.
_RESCALING_THRESHOLD = 1e4
# Each repeat gains at least that factor, so this many cover the whole range of `_MAX_WEIGHT_GROWTH`.
_MAX_RESCALINGS = 6
# A weight that would grow by more belongs to a moment that has shrunk by 1e12, and so holds exactly but for rounding.
_MAX_WEIGHT_GROWTH = 1e24
# The influences are dropped if they have more entries than this, which take 160 MB.
_MAX_INFLUENCE_ENTRIES = 20_000_000
# A restricted fit may beat the unrestricted one by this much through the searches' own imprecision.
_RESTRICTED_FIT_TOLERANCE = 1e-6


def estimate_extremum(economy: Economy, estimation: Criterion) -> Estimates:
    """Estimates a block, or one group of it. If a problem with kinks fails, it is tried again without derivatives."""
    with np.errstate(all="ignore"):
        problem = build_extremum_problem(economy, estimation)
        try:
            return _ExtremumEstimator(problem).run()
        except SolveError as error:
            if isinstance(problem, EstimationProblem) and has_kinks(problem.posed):
                with suppress(HfdslError):
                    return _ExtremumEstimator(FiniteDifferenceProblem(economy, estimation, "it has kinks")).run()
            if error.span or estimation.groups.letters:
                raise
            hint = "The search starts from the declared values: try others, or add a line such as `starts 20`."
            message = f"no solution found for {estimation.origin.label}: {error.message}"
            raise SolveError(message, estimation.origin.span, hint) from None


@dataclass(frozen=True)
class _Uncertainty:
    """The uncertainty of n estimates.

    Attributes:
        covariance: Their covariance, of shape (n, n).
        unidentified: Which of them the data do not determine.
        influence: Each observation's term in their first-order error, of shape (observations, n), if it is kept.
        nonsampling_covariance: The part of the covariance that comes from stated errors and simulation draws, if any.
    """

    covariance: FloatArray
    unidentified: BoolArray
    influence: FloatArray | None = None
    nonsampling_covariance: FloatArray | None = None


@dataclass(frozen=True)
class _GmmStep:
    """One step of GMM: its `number` from 1, its weighting matrix, its optimum, and the moments' covariance there."""

    number: int
    weights: FloatArray
    optimum: Optimum
    covariance: CovarianceComponents


class _ExtremumEstimator:
    """Runs one estimation, and collects its statistics and notes along the way."""

    def __init__(self, problem: ExtremumProblem) -> None:
        self._problem, self._block, self._outputs = problem, problem.estimation, problem.outputs
        self._start_count = start_count(problem.economy, self._block)
        self._statistics: dict[str, float] = {}
        self._notes: list[str] = []
        # Only a standard error that spans several blocks or groups needs the influences.
        block_count = sum(isinstance(block, Estimation) for block in problem.economy.model.calibrations)
        has_peers = block_count > 1 or bool(self._block.groups.letters)
        influence_entries = problem.outputs.observation_count * problem.space.size
        self._keeps_influence = has_peers and influence_entries <= _MAX_INFLUENCE_ENTRIES

    def run(self) -> Estimates:
        """Finds the optimum, verifies it, and returns the estimates with their statuses and covariance."""
        problem, block, outputs = self._problem, self._block, self._outputs
        start = self._starting_point()
        optimum, uncertainty = self._fit_likelihood() if block.is_likelihood else self._fit_moments(start)
        if isinstance(problem, EstimationProblem):
            economy = _verified_economy(problem, optimum)
        else:
            economy = with_freed_values(problem.economy, problem.space.freed, optimum.values)
            reason = problem.nonsmooth_reason
            self._notes.append(f"was searched without derivatives, since {reason}; its errors are rough")
        binding_count = int((optimum.binding & ~outputs.is_equality).sum())
        if not outputs.is_equality.all():
            self._statistics["binding"] = binding_count
        if binding_count:
            inequalities = pluralize(binding_count, "binding inequality", "binding inequalities")
            self._notes.append(f"has {inequalities}, which its errors take as exact")
        unweighted = problem.economy.frame(block.observations).size - outputs.observation_count
        fit = GroupFit(
            np.arange(problem.space.size),
            uncertainty.covariance,
            outputs.observation_count if block.terms else outputs.criterion_size,
            self._statistics,
            {"have a weight of 0": unweighted} if unweighted else {},
            influence=None if uncertainty.influence is None else outputs.pad_to_all_observations(uncertainty.influence),
            nonsampling_covariance=uncertainty.nonsampling_covariance,
            notes=self._notes,
            is_nonsmooth=bool(problem.nonsmooth_reason),
        )
        statuses = _find_statuses(optimum, uncertainty.unidentified, outputs.is_equality)
        return Estimates(block, economy, problem.space.freed, optimum.values, statuses, [fit])

    def _starting_point(self) -> FloatArray:
        """Returns the point at the declared values, with the model's equations solved there if a solution is found.

        Raises SolveError if the criterion is not finite at that point and the block has only one start.
        """
        problem, point = self._problem, self._problem.start
        if isinstance(problem, EstimationProblem):
            solution = problem.solve_at(problem.start)
            point = problem.unsolved_point(problem.start) if solution is None else solution
        if self._start_count == 1 and not np.isfinite(problem.outputs_at(point)).all():
            raise SolveError(f"it has no finite value{self._describe_nonfinite(point)}")
        return point

    def _describe_nonfinite(self, point: FloatArray) -> str:
        """Returns the words that follow "it has no finite value" in the error for the starting `point`.

        They name the first observation whose terms are not finite, if there is one.
        """
        if self._block.terms:
            terms = self._outputs.by_observation(self._problem.economy_at(point), self._block.terms)
            if (nonfinite := ~np.isfinite(np.ravel(terms.sum(axis=1)))).any():
                place = self._problem.economy.cells(self._outputs.sample).describe(int(nonfinite.argmax()))
                return f"{place}, one of {pluralize(int(nonfinite.sum()), 'such observation')}"
        return " at the declared values"

    def _minimize(
        self, weights: FloatArray | None, previous: Optimum | None = None, multistart: bool = True
    ) -> Optimum:
        """Minimizes the objective with the weighting matrix `weights`, which is None for a likelihood.

        The search starts from the optimum `previous`, or from the declared values if that is None. With `multistart`,
        the block's random starts are searched too, and the number that reached the best value is recorded.
        """
        start, near = self._problem.start, None
        if previous:
            start, near = previous.linearization.coordinates, previous.linearization.point
        count = self._start_count if multistart else 1
        optimum, starts_at_best = find_best_optimum(Objective(self._problem, weights), start, count, near)
        if multistart and self._block.starts is not None:
            self._statistics |= {"starts": self._start_count, "starts_at_best": starts_at_best}
        return optimum

    def _fit_likelihood(self) -> tuple[Optimum, _Uncertainty]:
        """Maximizes the likelihood. The covariance is the inverse Hessian, or a sandwich if the errors are robust."""
        problem, block, is_robust = self._problem, self._block, self._block.error_kind == "robust"
        optimum = self._minimize(None)
        self._statistics = {"log_likelihood": -optimum.objective_value, **self._statistics}
        self._test_restrictions(None, optimum)
        inverse, linearization = optimum.inverse_hessian.inverse, optimum.linearization
        covariance, influence, nonsampling = inverse, None, None
        if is_robust or self._keeps_influence:
            scores = problem.scores(linearization.point)
            # This maps a score in the point's variables to its effect on the estimates.
            sensitivity = linearization.tangents / problem.space.derivatives(linearization.coordinates) @ inverse
            if is_robust:
                covariance = sensitivity.T @ (sparse_outer_products(scores, self._outputs.clusters) @ sensitivity)
            # A weight that counts observations is no part of any one observation's influence.
            has_frequency_weights = block.weight != ONE and not is_robust
            if self._keeps_influence and not has_frequency_weights:
                influence = scores @ sensitivity
        if block.simulated_sets:
            nonsampling = inverse @ simulation_covariance(problem, linearization.point) @ inverse
            covariance = covariance + nonsampling
        return optimum, _Uncertainty(covariance, optimum.inverse_hessian.unidentified, influence, nonsampling)

    def _fit_moments(self, start: FloatArray) -> tuple[Optimum, _Uncertainty]:
        """Estimates by GMM or minimum distance, with a sandwich covariance and a test of the spare moments.

        The first step's weights are computed at the point `start`. Raises ModelError if there are too few moments or
        matches for the freed values.
        """
        problem, block, equality_count = self._problem, self._block, self._outputs.is_equality.sum()
        covariance, noun = MomentCovariance(problem), "moment" if block.terms else "match"
        weights, independent = covariance.first_step_weights(start)
        if self._outputs.criterion_size + equality_count < problem.space.size:
            available = pluralize(self._outputs.criterion_size, noun, "" if block.terms else "matches")
            message = f"it has {available} for {pluralize(problem.space.size, 'freed value')}"
            raise ModelError(message, hint="Add some, or free fewer values.")
        steps = block.steps if independent + equality_count > problem.space.size else 1
        result = self._take_later_steps(covariance, self._take_first_step(covariance, weights), steps, independent)
        optimum, weights, components = result.optimum, result.weights, result.covariance

        jacobian = optimum.jacobian
        bread = invert_symmetric(jacobian.T @ weights @ jacobian, optimum.at_bound, optimum.binding_jacobian)
        spare_moments, residuals = independent - bread.rank, optimum.linearization.outputs[: len(weights)]
        # Moments that jump cannot hold exactly. But if none is spare, they must hold to within one standard error.
        must_nearly_hold = problem.nonsmooth_reason and not spare_moments
        if must_nearly_hold and residuals @ invert_symmetric(components.total).inverse @ residuals > 1:
            raise SolveError(f"no values were found at which every {noun} is met")
        self._statistics = {"spare_moments": spare_moments, **self._statistics}
        if not components.total.any() and not block.terms:
            self._statistics["sum_of_squares"] = float(residuals @ residuals)
            if not block.bootstrap:
                self._notes.append("gives its matches no errors, so its estimates have none")
            return optimum, _Uncertainty(np.full(bread.inverse.shape, np.nan), bread.unidentified)
        if spare_moments and (result.number > 1 or not block.terms):
            name, p_name = ("hansen_j", "hansen_p") if block.terms else ("distance", "distance_p")
            statistic = 2 * optimum.objective_value
            self._statistics |= {name: statistic, p_name: chi_squared_p_value(statistic, spare_moments)}
        if block.tests:
            efficient = weights if result.number > 1 else covariance.efficient_weights(components.total, independent)
            self._test_restrictions(efficient, self._minimize(efficient, optimum, multistart=False))

        # This maps an error in the moments to its effect on the estimates.
        sensitivity = -weights @ jacobian @ bread.inverse
        influence, nonsampling = None, None
        if self._keeps_influence and components.moments is not None:
            influence = components.moments @ sensitivity
        if block.simulated_sets or not block.terms:
            nonsampling = sensitivity.T @ components.nonsampling @ sensitivity
        sandwich = sensitivity.T @ components.total @ sensitivity
        return optimum, _Uncertainty(sandwich, bread.unidentified, influence, nonsampling)

    def _take_first_step(self, covariance: MomentCovariance, weights: FloatArray) -> _GmmStep:
        """Takes the first step of GMM or minimum distance, with the weighting matrix `weights`.

        Weights that were scaled at a distant start can be so small that the search stops short. So for smooth GMM they
        are computed again at the optimum. As long as they come out far larger, the step is repeated with the weights
        scaled up.
        """
        optimum, initial = self._minimize(weights), np.diag(weights)
        is_smooth_gmm = bool(self._block.terms) and not self._problem.nonsmooth_reason
        for _ in range(_MAX_RESCALINGS if is_smooth_gmm else 0):
            fresh = np.diag(covariance.first_step_weights(optimum.linearization.point)[0])
            growth = np.where((initial > 0) & (fresh < _MAX_WEIGHT_GROWTH * initial), fresh / np.diag(weights), 1)
            if growth.max() < _RESCALING_THRESHOLD:
                break
            # Rescaling each moment separately would change the estimates, unless no moment is spare.
            is_square_diagonal = np.count_nonzero(weights) == len(weights) == self._problem.space.size
            weights = weights * (growth if is_square_diagonal else growth.max())
            optimum = self._minimize(weights, optimum, multistart=False)
        return _GmmStep(1, weights, optimum, covariance.evaluate(optimum.linearization.point))

    def _take_later_steps(
        self, covariance: MomentCovariance, step: _GmmStep, step_count: float, independent: int
    ) -> _GmmStep:
        """Continues GMM after `step`, each time with the efficient weights from the step before. Returns the last step.

        It stops at step number `step_count`, which is inf for iterated GMM, or when the estimates no longer change.
        `independent` is the rank that the moments' covariance must have. Raises SolveError if the steps never settle.
        """
        while step.number < step_count and step.covariance.total.any():
            if step.number == _MAX_GMM_STEPS:
                raise SolveError(f"the weights did not settle in {_MAX_GMM_STEPS} steps")
            previous, weights = step.optimum, covariance.efficient_weights(step.covariance.total, independent)
            optimum = self._minimize(weights, previous, multistart=step.number == 1)
            step = _GmmStep(step.number + 1, weights, optimum, covariance.evaluate(optimum.linearization.point))
            # Equal weights can lose a moment whose units are small, and a step from such a point does not count.
            before, after = previous.inverse_hessian, optimum.inverse_hessian
            if after.rank > before.rank and before.unidentified.any():
                step_count += 1
            gain = Objective(self._problem, weights).value(previous.linearization.outputs) - optimum.objective_value
            is_within_noise = self._problem.nonsmooth_reason and gain < self._problem.resolution
            if is_within_noise or np.allclose(previous.values, optimum.values, _GMM_TOLERANCE, atol=1e-12):
                break
        return step

    def _test_restrictions(self, weights: FloatArray | None, unrestricted: Optimum) -> None:
        """Records the statistic and the p-value of each `test` line: a likelihood ratio test, or GMM's distance test.

        The statistic is twice the rise in the objective from the optimum `unrestricted` when the restrictions are
        imposed. Both fits use the weighting matrix `weights`, which is None for a likelihood. If the restricted search
        fails, the test gets NaN and a note.
        """
        block, start = self._block, unrestricted.linearization.coordinates
        for name, restrictions in block.tests.items():
            restricted_block = replace(block, matches=(*block.matches, *restrictions))
            problem = build_extremum_problem(self._problem.economy, restricted_block)
            for restriction in restrictions:
                if names_in(restriction.left - restriction.right).isdisjoint(problem.outputs.dependent_names):
                    raise ModelError("this restricts nothing that is estimated here", restriction.origin.span)
            statistic, degrees_of_freedom = np.nan, 0
            try:
                restricted, _ = find_best_optimum(Objective(problem, weights), start, self._start_count)
                if restricted.objective_value < unrestricted.objective_value - _RESTRICTED_FIT_TOLERANCE:
                    raise SolveError("the restricted fit is the better one, so the estimates are not the best")
                degrees_of_freedom = _count_free_directions(unrestricted) - _count_free_directions(restricted)
                statistic = max(2 * (restricted.objective_value - unrestricted.objective_value), 0)
            except SolveError as error:
                self._notes.append(f"has no result for the test `{name}`: {error.message}")
            self._statistics |= {name: statistic, f"{name}_p": chi_squared_p_value(statistic, degrees_of_freedom)}


def _count_free_directions(optimum: Optimum) -> int:
    """Counts the identified directions in which the constraints let the estimates move, for degrees of freedom.

    A value that lies at its bound still counts as one free direction.
    """
    return optimum.inverse_hessian.rank + int(optimum.at_bound.sum())


def _find_statuses(optimum: Optimum, unidentified: BoolArray, is_equality: BoolArray) -> list[str]:
    """Returns why each value has no standard error, or "". A value that an inequality fixes counts as at its bound.

    `is_equality` says which of the estimate's own constraints are equalities.
    """
    in_binding_inequality = np.any(optimum.binding_jacobian[~is_equality[optimum.binding]] != 0, axis=0)
    fixed, unidentified = optimum.inverse_hessian.fixed, unidentified | optimum.inverse_hessian.unidentified
    at_bound = (optimum.at_bound & ~unidentified) | (fixed & in_binding_inequality)
    return select_statuses(at_bound, fixed, unidentified).tolist()


def _verified_economy(problem: EstimationProblem, optimum: Optimum) -> Economy:
    """Returns the economy at the optimum, after evaluating its equations and outputs as written, with no kernel.

    Raises SolveError if an equation does not hold, or an output is not finite.
    """
    economy = problem.economy_at(optimum.linearization.point)
    if (worst := find_max_residual(problem.equilibrium, economy)).error > VERIFICATION_TOLERANCE and worst.equation:
        cause = f"{worst.equation.origin.label} does not hold"
    elif not np.isfinite(problem.outputs.evaluate(economy)).all():
        cause = "it has no finite value"
    else:
        return economy
    reached = problem.space.describe_furthest(optimum.linearization.coordinates, problem.start)
    raise SolveError(f"{cause} at the values reached ({reached})")
