"""Maximizes the reduced objectives locally, within bounds on the free variables, by a projected Newton method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.arrays import tabulate_by_group
from hfdsl.deviation.numerics.reduced_objective import ReducedObjective, SolvedTrials
from hfdsl.deviation.numerics.system import TINY, VariableRole
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# The Hessian takes one trial for each variable of the working set. The set is as large as this much work allows.
_HESSIAN_WORK = 50_000
# It has room for at least this many, which covers the choices of an ordinary firm.
_MIN_WORKING_SET = 6
# It has at most this many, since the Hessian is dense and every iteration finds its eigenvectors.
_MAX_WORKING_SET = 60
# Where trials are expensive it has this many, the fewest that can show a saddle point.
_EXPENSIVE_WORKING_SET = 2
# Newton's method needs far fewer near a maximum, so an objective that still rises after these is reported as rising.
_MAX_ITERATIONS = 30
# Multiplying a choice by this, or dividing its distance from an open bound by it, suggests that there is no maximum.
# A smaller factor would mistake a distant peak for that, and a larger one would spend longer on a hopeless ascent.
_DIVERGENCE_FACTOR = 300
# That distance counts as at least this share of the equilibrium's, in case the ascent starts all but on the bound.
_MIN_START_DISTANCE = 1e-6
# The step of the forward differences of the gradient. A shorter one would magnify the error of the solved equations.
_DIFFERENCE_STEP = 1e-5
# Each iteration tries all these trust radii at once, in units of step. They span three orders of magnitude, so that no
# radius has to be adapted between iterations.
_TRUST_RADII = np.array([2, 0.4, 0.05, 3e-3])
# A gain below this share of the objective's size is close to rounding error, and not worth a step.
_GAIN_TOLERANCE = 1e-13
# An iteration must close this share of what remains to the target, or the ascent is too slow to get there.
_MIN_PROGRESS = 0.01
# An eigenvalue of the Hessian below this share of the objective's size may be the error of the differences.
_CURVATURE_TOLERANCE = 1e-6
# A variable may be outside a bound by this share of its scale, since the equations are solved no more exactly.
_BOUND_TOLERANCE = 1e-10
# A step goes at most this share of the way to an open bound, where the objective may have no value.
_FRACTION_TO_BOUNDARY = 0.99


@dataclass(frozen=True)
class SearchPoint:
    """A solved point, with shape (variables,), and each decision maker's objective there.

    `is_still_rising` says whose objective had not reached a maximum when the ascent to this point stopped.
    """

    point: FloatArray
    objectives: FloatArray
    is_still_rising: BoolArray | bool = False

    def with_improvements(self, challenger: SearchPoint, decision_maker: IntArray) -> SearchPoint:
        """Returns a point in which each decision maker has the better of this point and `challenger`.

        `decision_maker` has the decision maker of each variable.
        """
        is_better = challenger.objectives > self.objectives
        return SearchPoint(
            np.where(is_better[decision_maker], challenger.point, self.point),
            np.where(is_better, challenger.objectives, self.objectives),
            np.where(is_better, challenger.is_still_rising, self.is_still_rising),
        )


class ProjectedNewton:
    """Moves the free variables of a reduced objective within bounds, for all decision makers at once.

    Steps are in the variables' units. A *working set* lists the variables that each decision maker moves, in an array
    of shape (decision makers, width) that is padded with -1.

    Args:
        lower, upper: The bounds that steps keep to, with shape (variables,). They may be tighter than those declared.
        max_working_set: The most variables that a decision maker moves in one iteration.
    """

    def __init__(
        self, objective: ReducedObjective, lower: FloatArray, upper: FloatArray, max_working_set: int = _MAX_WORKING_SET
    ) -> None:
        self.objective, self._system, self._variables = objective, objective.system, objective.system.variables
        self._lower, self._upper, self._objective_sizes = lower, upper, self._system.objective_sizes
        width = self._system.affordable_count(_HESSIAN_WORK, _MIN_WORKING_SET, max_working_set)
        self._working_set_width = _EXPENSIVE_WORKING_SET if self._system.is_expensive else width

    def take_projected_steps(self, point: FloatArray, steps: FloatArray) -> FloatArray:
        """Returns the point after each of the steps, with shape (trials, variables), cut short at the bounds."""
        variables, is_gap = self._variables, self._variables.roles == VariableRole.KINK_GAP
        lower, upper = (
            np.where(is_closed | is_gap | np.isinf(bound), bound, point + _FRACTION_TO_BOUNDARY * (bound - point))
            for bound, is_closed in ((self._lower, variables.lower_closed), (self._upper, variables.upper_closed))
        )
        return np.where(steps != 0, np.clip(variables.apply_steps(point, steps), lower, upper), point)

    def solve_feasible(self, starts: FloatArray, active: BoolArray) -> SolvedTrials:
        """Solves the equations from `starts`, with the free variables held, and evaluates the objectives.

        `active`, of shape (trials, decision makers), marks the problems to solve. An objective is -inf if its problem
        is inactive, has no solution, or has a variable outside its declared bounds. A bound that the equilibrium itself
        breaks is widened to include the equilibrium.
        """
        trials, variables = self.objective.solve(starts, active), self._variables
        tolerance = _BOUND_TOLERANCE * variables.scales
        is_below = trials.points < np.minimum(variables.lower, variables.values) - tolerance
        is_above = trials.points > np.maximum(variables.upper, variables.values) + tolerance
        is_infeasible = self._system.sum_by_decision_maker(is_below | is_above) > 0
        return SolvedTrials(trials.points, np.where(is_infeasible, -np.inf, trials.objectives))

    def gradient_and_movable(self, point: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Returns the reduced gradient at a point, and which free variables can follow it without crossing a bound."""
        gradient, tolerance = self.objective.gradients(point[None])[0], _BOUND_TOLERANCE * self._variables.scales
        at_lower, at_upper = point <= self._lower + tolerance, point >= self._upper - tolerance
        is_blocked = (at_lower & (gradient < 0)) | (at_upper & (gradient > 0))
        return gradient, self.objective.is_free & ~is_blocked & (self._lower < self._upper)

    def choose_working_set(self, is_eligible: BoolArray, gradient: FloatArray, max_width: int) -> IntArray:
        """Returns a working set of each decision maker's eligible variables: up to `max_width`, steepest first."""
        eligible = np.flatnonzero(is_eligible)
        groups, count = self._variables.decision_maker[eligible], self._system.decision_maker_count
        return tabulate_by_group(eligible, groups, count, -np.abs(gradient[eligible]))[:, :max_width]

    def scatter_steps(self, steps: FloatArray, working_set: IntArray) -> FloatArray:
        """Turns steps in a working set, with shape (trials, decision makers, width), into (trials, variables)."""
        scattered = np.zeros((len(steps), len(self._variables)))
        scattered[:, working_set[working_set >= 0]] = steps[:, working_set >= 0]
        return scattered

    def maximize(self, start: SearchPoint, active: BoolArray, targets: FloatArray) -> SearchPoint:
        """Ascends from the start to a local maximum of each active decision maker's objective.

        `active` and `targets` have shape (decision makers,). A decision maker gives up once it seems unable to exceed
        its target, which is the best objective that is known from elsewhere.
        """
        current, decision_maker = start, self._variables.decision_maker
        for iteration in range(_MAX_ITERATIONS):
            if not active.any():
                break
            steps, active = self._propose_steps(current.point, active, targets - current.objectives, iteration == 0)
            if not active.any():
                break
            trial_starts = self.take_projected_steps(current.point, steps)
            trials = self.solve_feasible(trial_starts, np.tile(active, (len(steps), 1)))
            best_point = trials.points[trials.objectives.argmax(axis=0)[decision_maker], np.arange(len(decision_maker))]
            best = SearchPoint(best_point, trials.objectives.max(axis=0))
            min_gains = np.maximum(_GAIN_TOLERANCE * self._objective_sizes, _MIN_PROGRESS * (targets - best.objectives))
            active = active & (best.objectives - current.objectives > min_gains)
            current = current.with_improvements(best, decision_maker)
            active &= ~self._is_diverging(start.point, current.point)
        return SearchPoint(current.point, current.objectives, active | self._is_diverging(start.point, current.point))

    def _is_diverging(self, start: FloatArray, point: FloatArray) -> BoolArray:
        """Returns, for each decision maker, whether its objective seems to have no maximum.

        The sign is that a variable has gone very far, from `start` to `point`, towards infinity or an open bound.
        """
        variables = self._variables
        start_sizes = np.maximum(np.abs(start), variables.scales)
        is_far = self.objective.is_free & (np.abs(point) > _DIVERGENCE_FACTOR * start_sizes)
        for bound, is_closed in ((variables.lower, variables.lower_closed), (variables.upper, variables.upper_closed)):
            start_distances = np.maximum(np.abs(start - bound), _MIN_START_DISTANCE * np.abs(variables.values - bound))
            is_far |= ~is_closed & (_DIVERGENCE_FACTOR * np.abs(point - bound) < start_distances)
        return self._system.count_by_decision_maker(is_far & (variables.roles != VariableRole.SUM)) > 0

    def _propose_steps(
        self, point: FloatArray, active: BoolArray, shortfalls: FloatArray, is_first_iteration: bool
    ) -> tuple[FloatArray, BoolArray]:
        """Proposes a damped saddle-free Newton step for each trust radius, and steps along any upward curvature.

        Args:
            shortfalls: How far each decision maker's objective is below the best that is known from elsewhere.
            is_first_iteration: Whether this is the ascent's first iteration, which also tries steepest ascent.

        Returns:
            The steps, with shape (trials, variables), and which of the active decision makers may yet exceed their
            targets.
        """
        full_gradient, is_movable = self.gradient_and_movable(point)
        is_eligible = is_movable & active[self._variables.decision_maker]
        working_set = self.choose_working_set(is_eligible, full_gradient, self._working_set_width)
        if not working_set.size:
            return np.zeros((0, len(point))), np.zeros_like(active)
        gradients = full_gradient[working_set] * (working_set >= 0)
        eigenvalues, eigenvectors = np.linalg.eigh(self._estimate_hessians(point, working_set, gradients))
        # In the basis of the eigenvectors. The damping keeps each component of a step within the radius.
        eigen_gradients = np.einsum("mij,mi->mj", eigenvectors, gradients)
        damping = np.abs(eigen_gradients) / _TRUST_RADII[:, None, None]
        eigen_steps = eigen_gradients / (np.abs(eigenvalues) + damping + TINY)
        steps = np.einsum("mij,rmj->rmi", eigenvectors, eigen_steps)
        curvature_scales = np.maximum(self._objective_sizes, np.abs(eigenvalues[:, 0]))
        curves_upward = eigenvalues[:, -1] > _CURVATURE_TOLERANCE * curvature_scales
        if curves_upward.any():
            lengths = np.append(_TRUST_RADII[:-1], -_TRUST_RADII[:-1])
            steps = np.concatenate([steps, lengths[:, None, None] * eigenvectors[:, :, -1]])
        # This is about four times what the longest step gains if the objective is quadratic.
        optimistic_gains = 2 * (eigen_steps[0] * eigen_gradients).sum(axis=1)
        if is_first_iteration:
            # A square root at zero curves too sharply for Newton's method to leave it, so steepest ascent gets one try.
            steepest = np.abs(gradients).max(axis=1, keepdims=True) + TINY
            steps = np.concatenate([steps, [gradients / steepest]])
            linear_gains = np.abs(gradients).sum(axis=1)
            optimistic_gains = np.where(shortfalls > 0, np.maximum(optimistic_gains, linear_gains), optimistic_gains)
        is_promising = optimistic_gains > np.maximum(_GAIN_TOLERANCE * self._objective_sizes, shortfalls)
        return self.scatter_steps(steps, working_set), active & (curves_upward | is_promising)

    def _estimate_hessians(self, point: FloatArray, working_set: IntArray, gradients: FloatArray) -> FloatArray:
        """Returns the reduced Hessians, with shape (decision makers, width, width), by differences of the gradient.

        `gradients` is the gradient at the point, in the shape of the working set. A variable at its upper bound is
        stepped down. One whose step has no solution gets a row and a column of zeros.
        """
        near_upper = self._variables.apply_steps(point, np.full(len(point), 2 * _DIFFERENCE_STEP)) > self._upper
        lengths = np.where(near_upper[working_set], -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        steps = self.scatter_steps(np.eye(working_set.shape[1])[:, None] * lengths, working_set)
        trials = self.objective.solve(self._variables.apply_steps(point, steps), (working_set >= 0).T)
        changes = self.objective.gradients(trials.points)[:, working_set] - gradients
        is_solved = np.isfinite(trials.objectives).T
        hessians = np.where(is_solved[:, :, None] & is_solved[:, None], changes.swapaxes(0, 1) / lengths[:, :, None], 0)
        return (hessians + hessians.swapaxes(1, 2)) / 2
