"""Finds the covariance of an estimate's moments or matches, and the weighting matrices that follow from it.

The covariance has up to four sources: sampling, the errors of earlier estimates, errors stated with `within`, and
simulation draws. The criterion's *outputs* are the sums of the moments, or the residuals of the matches.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np
import sympy
from scipy import sparse

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from hfdsl.estimate.common.covariance import invert_symmetric, sum_outer_products, unit_diagonal_scales
from hfdsl.estimate.common.dependencies import find_input_names
from hfdsl.estimate.common.estimates import Estimates, earlier_estimates
from hfdsl.estimate.common.groups import select_in_current_group
from hfdsl.estimate.common.parameters import freed_values, with_freed_values
from hfdsl.estimate.inference.joint_covariance import joint_covariance
from hfdsl.estimate.inference.resampling import with_fresh_draws
from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Selection
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import FloatArray
from .finite_differences import ExtremumProblem, FiniteDifferenceProblem, build_extremum_problem
from .moments import EstimationOutputs
from .problem import EstimationProblem
from .refine import NO_EQUILIBRIUM

# This many sets of fresh draws give a standard deviation to about 7%. Each may cost a solution of the model.
_REDRAWS = 100
# Matches with no errors are weighted as if each had one of 1% of their typical size, to suit the search's tolerances.
_DEFAULT_PRECISION = 1e4
# This relative change in other groups' estimates shows in any output that reads them, and is unlikely to cross a bound.
_PROBE_STEP = 1e-6


@dataclass(frozen=True)
class CovarianceComponents:
    """The covariance of the criterion's k outputs at one point.

    Attributes:
        total: The whole covariance, of shape (k, k).
        nonsampling: The part of it that comes from stated errors and simulation draws.
        moments: What each observation adds to each output, of shape (observations, k), or None for matches.
    """

    total: FloatArray
    nonsampling: FloatArray
    moments: sparse.csr_matrix | None = None


class MomentCovariance:
    """Computes the covariance of one problem's moments or matches at any point, and weighting matrices from it.

    To find how errors of earlier estimates carry over, it needs derivatives in those estimates. It gets them from an
    *extended* problem, which frees the earlier estimates that the block reads along with the block's own values.
    """

    def __init__(self, problem: ExtremumProblem) -> None:
        self._problem, self._block, self._outputs = problem, problem.estimation, problem.outputs
        self._reusable_extension: EstimationProblem | None = None

    def first_step_weights(self, point: FloatArray) -> tuple[FloatArray, int]:
        """Returns the first step's weighting matrix, and how many of the outputs are linearly independent.

        Matches get the inverse of their covariance, or equal weights if they have no errors. Moments that are all one
        residual times an instrument get the weights of two-stage least squares. Other moments get diagonal weights. The
        weights of moments are scaled so that, at `point`, the criterion has the size of a chi-squared statistic.
        """
        economy, terms, count = self._problem.economy_at(point), self._block.terms, self._outputs.criterion_size
        if not terms:
            if (total := self.evaluate(point).total).any():
                return self.efficient_weights(total, count), count
            matches = self._outputs.equations[: len(self._block.targets)]
            sides = [economy.evaluator(x.domain).numbers(side) for x in matches for side in (x.left, x.right)]
            return np.eye(count) * _DEFAULT_PRECISION / (np.mean(np.concatenate(sides) ** 2) or 1), count
        covariance = np.nan_to_num(sum_outer_products(self._outputs.by_observation(economy, terms)), posinf=0, neginf=0)
        residual, *other_residuals = {self._residual_factor(term) for term in terms}
        weights: FloatArray = np.eye(count)
        independent = count
        if not other_residuals:
            instruments = self._outputs.by_observation(economy, [term / residual for term in terms], weight_power=0.5)
            inverse = invert_symmetric(sum_outer_products(instruments))
            weights, independent = inverse.inverse, inverse.rank
        elif count + self._outputs.is_equality.sum() == self._problem.space.size:
            # With no moment to spare the weights change no estimate, so they can make up for the moments' units.
            weights = np.diag(unit_diagonal_scales(covariance) ** 2)
        return weights * count / (np.trace(weights @ covariance) or count), independent

    def _residual_factor(self, moment: Expr) -> Expr:
        """Returns the product of the moment's factors that change with the freed values. The rest is its instrument."""
        return sympy.Mul(*(x for x in sympy.Mul.make_args(moment) if names_in(x) & self._outputs.dependent_names))

    def efficient_weights(self, covariance: FloatArray, required_rank: int) -> FloatArray:
        """Returns the efficient weighting matrix, which is the generalized inverse of `covariance`.

        Raises ModelError if `covariance` is indefinite, or if its rank is below `required_rank`.
        """
        inverse = invert_symmetric(covariance)
        if inverse.rank >= required_rank and inverse.is_minimum:
            return inverse.inverse
        if not self._block.terms:  # The block has only matches.
            hint = "Give each match an error with `within`, or write those that must hold exactly after `subject_to`."
            raise ModelError("some of the matches have no error of their own", hint=hint)
        on_clusters = " There may be too few clusters." if self._block.clusters else ""
        hint = f"Remove those, or write `steps 1`.{on_clusters}"
        raise ModelError("some of the moments follow from the others, or hold exactly", hint=hint)

    def evaluate(self, point: FloatArray) -> CovarianceComponents:
        """Returns the covariance at a point. Only matches inherit the errors of earlier estimates."""
        count = self._outputs.criterion_size
        nonsampling: FloatArray = np.zeros((count, count))
        if self._block.simulated_sets:
            nonsampling = simulation_covariance(self._problem, point)
        if not self._block.terms:
            nonsampling += np.diag(self._stated_errors() ** 2)
            return CovarianceComponents(nonsampling + self._inherited_covariance(point), nonsampling)
        moments = self._outputs.by_observation(self._problem.economy_at(point), self._block.terms)
        sampling = sum_outer_products(moments, self._outputs.clusters)
        return CovarianceComponents(sampling + nonsampling, nonsampling, moments)

    def _stated_errors(self) -> FloatArray:
        """Returns the standard error that `within` gives each row of the matches, or 0 where there is none."""
        stated, economy = np.zeros(self._outputs.criterion_size), self._problem.economy
        for match, statement in zip(self._block.targets, self._outputs.statements, strict=False):
            if match in self._block.tolerances:
                with match.origin.error_location():
                    errors = economy.evaluator(statement.equation.domain).numbers(self._block.tolerances[match])
                    if not np.all((errors > 0) & np.isfinite(errors)):
                        raise ModelError("a standard error after `within` must be a positive number")
                stated[statement.outputs] = errors
        return stated

    @cached_property
    def _input_names(self) -> set[str]:
        """The quantities that the block reads but does not free."""
        return find_input_names(self._problem.economy.model, self._block) - self._problem.space.freed.keys()

    @cached_property
    def _source_blocks(self) -> list[Estimates]:
        """The earlier blocks whose estimates this block reads."""
        return [block for block in earlier_estimates(self._problem.economy) if self._input_names & block.freed.keys()]

    def _extend(self, economy: Economy, also_free: Iterable[Selection]) -> ExtremumProblem:
        """Builds the block's problem in `economy`, with the cells in `also_free` freed along with the block's own."""
        return build_extremum_problem(economy, replace(self._block, free=(*self._block.free, *also_free)))

    def _extend_within_group(self, economy: Economy, inputs: Iterable[Selection]) -> ExtremumProblem | None:
        """Builds a smaller extended problem, which frees the earlier estimates `inputs` only in the current group.

        Returns None if that is not enough, because the outputs read other groups' estimates too. This is tested by
        perturbing those estimates.
        """
        extended = self._extend(economy, (select_in_current_group(economy, self._block.groups, x) for x in inputs))
        perturbed, random = economy, np.random.default_rng(0)
        for block in self._source_blocks:
            values, is_outside = freed_values(economy, block.freed), extended.space.positions_of(block.freed) < 0
            shares = _PROBE_STEP * is_outside * random.uniform(size=len(values))
            perturbed = with_freed_values(perturbed, block.freed, values + shares * np.where(values == 0, 1, values))
        with suppress(ModelError):
            if np.array_equal(self._outputs.evaluate(perturbed), self._outputs.evaluate(economy)):
                return extended
        return None

    def _extend_at(self, point: FloatArray) -> tuple[ExtremumProblem, FloatArray]:
        """Returns the extended problem, and its freed coordinates at a point of the block's own problem."""
        problem, reusable = self._problem, self._reusable_extension
        if reusable and _is_explicit(problem):
            coordinates = reusable.start.copy()
            coordinates[reusable.space.positions_of(problem.space.freed)] = point[problem.freed_columns]
            return reusable, coordinates
        inputs = [x for block in self._source_blocks for x in block.estimation.free if x.name in self._input_names]
        economy, extended = problem.economy_at(point), None
        if self._block.groups.letters and _is_explicit(problem):
            extended = self._extend_within_group(economy, inputs)
        if extended is None or not _is_explicit(extended):
            extended = self._extend(economy, inputs)
        # With no equilibrium to solve, one problem serves at every point.
        if _is_explicit(extended) and _is_explicit(problem):
            self._reusable_extension = extended
        return extended, extended.start

    def _inherited_covariance(self, point: FloatArray) -> FloatArray:
        """Returns the covariance that the matches inherit from earlier estimates, by the delta method."""
        count = self._outputs.criterion_size
        if not self._source_blocks:
            return np.zeros((count, count))
        extended, coordinates = self._extend_at(point)
        jacobian = _jacobian_in_values(extended, coordinates)
        # A cell that several blocks estimate has the value, and so the error, that the last of them gave it.
        gradients, is_claimed = [], np.zeros(extended.space.size, bool)
        for block in reversed(self._source_blocks):
            positions = extended.space.positions_of(block.freed)
            is_source = (positions >= 0) & ~is_claimed[positions]
            is_claimed[positions[is_source]] = True
            block_jacobian = np.where(is_source, jacobian[:, positions], 0)
            if block_jacobian[:, np.isnan(block.standard_errors)].any():
                raise SolveError(f"it reads a value that has no standard error in {block.estimation.origin.label}")
            gradients.append((block, block_jacobian.T))
        return joint_covariance(gradients, full=True)


def _is_explicit(problem: ExtremumProblem) -> TypeGuard[EstimationProblem]:
    """Returns whether the problem's outputs are smooth formulas in the freed values, with no equation to solve."""
    return isinstance(problem, EstimationProblem) and problem.system.size == problem.space.size


def _solve_or_raise(problem: ExtremumProblem, coordinates: FloatArray) -> FloatArray:
    """Returns the point at which the problem's equations hold for these freed coordinates, or raises SolveError."""
    if (point := problem.solve_at(coordinates)) is None:
        raise SolveError(NO_EQUILIBRIUM)
    return point


def _jacobian_in_values(problem: ExtremumProblem, coordinates: FloatArray) -> FloatArray:
    """Returns the Jacobian of the criterion's outputs in the freed values, at the freed `coordinates`.

    Raises SolveError if the model's equations have no unique solution there.
    """
    try:
        linearization = problem.linearize(_solve_or_raise(problem, coordinates))
    except np.linalg.LinAlgError:
        raise SolveError(NO_EQUILIBRIUM) from None
    jacobian = linearization.jacobian[: problem.outputs.criterion_size]
    return jacobian / problem.space.derivatives(linearization.coordinates)


def simulation_covariance(problem: ExtremumProblem, point: FloatArray) -> FloatArray:
    """Returns the covariance of the criterion's outputs over fresh simulation draws, at the point's freed values.

    For a likelihood, it is the covariance of the log-likelihood's gradient in the freed values. Raises ModelError if
    fresh draws change nothing.
    """
    # The task is pickled with all that it reads, so it must not read the compiled problem.
    economy, block, count = problem.economy_at(point), problem.estimation, problem.outputs.criterion_size
    nonsmooth_reason, needs_equilibrium = problem.nonsmooth_reason, problem.needs_equilibrium
    basis = problem.basis if isinstance(problem, FiniteDifferenceProblem) else None

    def simulate(replication: int) -> FloatArray:
        """Returns the criterion's outputs, or a likelihood's gradient, under the draws numbered `replication`."""
        redrawn = with_fresh_draws(economy, block.simulated_sets, replication)
        if not needs_equilibrium and not block.is_likelihood:
            return EstimationOutputs(redrawn, block).evaluate(redrawn)[:count]
        replica = build_extremum_problem(redrawn, block, nonsmooth_reason)
        if not block.is_likelihood:
            return replica.outputs_at(_solve_or_raise(replica, replica.start))[:count]
        if isinstance(replica, FiniteDifferenceProblem) and basis is not None:
            replica.basis = basis
        return _jacobian_in_values(replica, replica.start)[0]

    if np.array_equal(simulate(1), simulate(2)) and np.array_equal(simulate(3), simulate(4)):
        message = f"nothing that it reads is drawn over `{block.simulated_sets[0]}`"
        raise ModelError(message, hint="Remove the `simulation` line.")
    replications = {number: number for number in range(1, _REDRAWS + 1)}
    outcomes = map_tasks(simulate, replications, f"fresh draws for {block.origin.label}").values()
    for outcome in outcomes:
        if outcome.error:
            raise outcome.error
    return np.atleast_2d(np.cov(np.array([outcome.value for outcome in outcomes]).T))
