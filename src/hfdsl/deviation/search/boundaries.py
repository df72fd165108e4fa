"""Searches at the boundaries, where an objective is not smooth: its kinks, closed bounds and inequalities.

Each boundary is a value of one variable: the gap of a comparison, the slack of an inequality, or a bounded choice. To
reach it, the search makes that variable free, sets it to that value, and lets the other choices ascend from there.
"""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from hfdsl.deviation.numerics.arrays import tabulate_by_group
from hfdsl.deviation.numerics.reduced_objective import ReducedObjective
from hfdsl.deviation.numerics.system import DeviationSystem, VariableRole
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .projected_newton import ProjectedNewton, SearchPoint

# The priorities with which variables are left free. Only their order matters, and roles that are not listed have 0.
ROLE_PRIORITIES = {VariableRole.IMPLIED_CHOICE: 1, VariableRole.CHOICE: 2, VariableRole.NAMED_CHOICE: 3}
# A variable on its boundary comes before those, so that a step can keep to the boundary.
_ON_BOUNDARY_PRIORITY = 4
# One that is to be moved to its boundary comes before all.
_FORCED_PRIORITY = 5
# The sides of a kink are tried this far from it, relative to the gap's scale. That is well above the equations' error.
_KINK_OFFSET = 1e-8
# A variable this close to a boundary, relative to its scale, is on it. This must exceed the offset above.
ON_BOUNDARY_TOLERANCE = 1e-7
# Each boundary takes a new basis and several ascents, so only this many of a decision maker's nearest bounds are tried.
_MAX_BOUNDS = 8
# As many of the nearest kinks are tried as this much work allows, so that a small problem can afford a long schedule.
_KINK_WORK = 200_000
# At least this many are, which covers the brackets of an ordinary tax.
_MIN_KINKS = 8
# At most this many are, since each has an overhead however small the problem is.
_MAX_KINKS = 200
# This many of the nearest kinks are also crossed in pairs, and with bounds: a subsidy may need two thresholds to be
# met, and one plant may be worth opening only if another closes. The pairs grow as the square of this.
_MAX_PAIRED = 4
# An ascent from a boundary moves only this many choices, since there are many such ascents. The next round of the check
# finishes what that leaves.
_BOUNDARY_WORKING_SET = 6


def priorities_by_role(system: DeviationSystem, role_priorities: Mapping[VariableRole, int]) -> IntArray:
    """Returns each variable's priority to be left free, which is that of its role or else 0."""
    return np.array([role_priorities.get(role, 0) for role in VariableRole])[system.variables.roles]


class BoundarySearch:
    """Locates the boundaries of a system, and searches at them. Points and masks have shape (variables,).

    A *side* is 1 for a lower bound or just above a kink, -1 for an upper bound or just below a kink, and 0 for the kink
    itself.
    """

    def __init__(self, system: DeviationSystem) -> None:
        self._system, self._variables = system, system.variables
        self._is_gap = system.variables.roles == VariableRole.KINK_GAP

    def _nearest_kinks(self, point: FloatArray) -> FloatArray:
        """Returns each gap's value at its nearest kink: a whole number for `floor` and `ceil`, and otherwise 0."""
        return np.where(self._variables.is_step, np.round(point), 0)

    def _distances(self, point: FloatArray) -> FloatArray:
        """Returns each variable's distance from its nearest boundary, relative to its scale.

        It is inf for a variable with no boundary, and for sums and responses, which the search does not move itself.
        """
        variables = self._variables
        lower = np.where(variables.lower_closed, variables.lower, -np.inf)
        lower = np.where(self._is_gap, self._nearest_kinks(point), lower)
        upper = np.where(variables.upper_closed, variables.upper, np.inf)
        distances = np.minimum(np.abs(point - lower), np.abs(upper - point)) / variables.scales
        return np.where(variables.roles > VariableRole.RESPONSE, distances, np.inf)

    def is_on_boundary(self, point: FloatArray) -> BoolArray:
        """Returns which variables are on a kink or a closed bound."""
        return self._distances(point) <= ON_BOUNDARY_TOLERANCE

    def build_objective(self, point: FloatArray, forced: IntArray | None = None) -> ReducedObjective:
        """Returns a reduced objective whose free variables suit a search from `point`.

        As far as the equations allow, it frees first the variables at the positions `forced`, if any are given. Next
        come the variables that are on a boundary at `point`, and then the choices.
        """
        by_role = priorities_by_role(self._system, ROLE_PRIORITIES)
        priorities = np.where(self.is_on_boundary(point), _ON_BOUNDARY_PRIORITY, by_role)
        if forced is not None:
            priorities[forced] = _FORCED_PRIORITY
        return ReducedObjective(self._system, priorities)

    def smooth_bounds(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns lower and upper bounds that keep an ascent from crossing any kink that `point` is on.

        They are the variables' own bounds, with two exceptions. A gap that is on a kink is confined to its present
        side. A gap that is on the kink of an `==` or `!=` is fixed at its present value.
        """
        variables, is_on_kink = self._variables, self._is_gap & self.is_on_boundary(point)
        kinks, is_pinned = self._nearest_kinks(point), is_on_kink & variables.is_equality
        lower = np.where(is_on_kink & (point >= kinks), kinks + _KINK_OFFSET * variables.scales, variables.lower)
        upper = np.where(is_on_kink & (point < kinks), kinks - _KINK_OFFSET * variables.scales, variables.upper)
        return np.where(is_pinned, point, lower), np.where(is_pinned, point, upper)

    def find_active_kinks(self, point: FloatArray) -> BoolArray:
        """Returns a mask of the gaps that are on their kinks at `point`.

        Where several kinks coincide, only one is marked. The kink of an `==` or `!=` is preferred.
        """
        is_on_kink = self._is_gap & self.is_on_boundary(point)
        if self._system.count_by_decision_maker(is_on_kink).max() <= 1:
            return is_on_kink
        # Gaps that depend on each other cannot all be free.
        priorities = np.where(is_on_kink, _FORCED_PRIORITY + self._variables.is_equality, 0)
        return is_on_kink & ReducedObjective(self._system, priorities).is_free

    def improve(self, best: SearchPoint, is_scanned: BoolArray) -> SearchPoint:
        """Searches at the boundaries nearest to `best`, singly and then in pairs, and returns the best point found.

        Each search starts from the best point so far. `is_scanned` marks the free variables of the line scan, which has
        already tried each of them at its bounds.
        """
        system, distances = self._system, self._distances(best.point)
        has_several_choices = system.count_by_decision_maker(is_scanned) > 1
        kinks = self._list_nearest(self._is_gap, distances, system.affordable_count(_KINK_WORK, _MIN_KINKS, _MAX_KINKS))
        # The scan did not let the other choices adjust to a bound.
        needs_adjusting = has_several_choices[self._variables.decision_maker] & (distances > ON_BOUNDARY_TOLERANCE)
        is_untried_bound = np.isfinite(distances) & ~self._is_gap & (~is_scanned | needs_adjusting)
        bounds = self._list_nearest(is_untried_bound, distances, _MAX_BOUNDS)
        for boundary in (*kinks, *bounds):
            best = self._try_all_sides(boundary[boundary >= 0], best, has_several_kinks=len(kinks) > 1)
        kinks, bounds = kinks[:_MAX_PAIRED], bounds[:_MAX_PAIRED]
        for first, second in (*combinations(kinks, 2), *product(kinks, bounds)):
            has_pair = has_several_choices & (first >= 0) & (second >= 0)
            if has_pair.any():
                pairs = np.array([first[has_pair], second[has_pair]])
                objective = self.build_objective(best.point, pairs.ravel())
                forced = pairs[:, objective.is_free[pairs].all(axis=0)].ravel()
                best = self._try_side(objective, best.point, forced, self._far_sides(best.point)[forced], best)
        return best

    def _list_nearest(self, is_eligible: BoolArray, distances: FloatArray, max_count: int) -> IntArray:
        """Returns, for each decision maker, up to `max_count` of its eligible variables, by ascending `distances`.

        The result has shape (count, decision makers) and is padded with -1. Row 0 has everyone's nearest variable.
        """
        eligible = np.flatnonzero(is_eligible)
        groups = self._variables.decision_maker[eligible]
        return tabulate_by_group(eligible, groups, self._system.decision_maker_count, distances[eligible]).T[:max_count]

    def _far_sides(self, point: FloatArray) -> IntArray:
        """Returns, for each variable, the side of its boundary to try from `point`, as 1, -1 or 0.

        A gap crosses to the other side of its kink. The gap of an equality that does not hold goes onto the kink. Any
        other variable goes to its lower bound if that is closed, and else to its upper bound.
        """
        is_off_equality = self._variables.is_equality & (self._distances(point) > ON_BOUNDARY_TOLERANCE)
        across = np.where(is_off_equality, 0, np.where(point <= self._nearest_kinks(point), 1, -1))
        return np.where(self._is_gap, across, np.where(self._variables.lower_closed, 1, -1))

    def _try_all_sides(self, forced: IntArray, best: SearchPoint, has_several_kinks: bool) -> SearchPoint:
        """Tries every side of one boundary for each decision maker, and returns `best` with any improvements.

        `forced` lists the variables to move to their boundaries, at most one for each decision maker. The exact kink of
        an inequality is tried only if `has_several_kinks`, since it takes two kinks to form a narrow band.
        """
        variables, start = self._variables, best.point
        objective = self.build_objective(start, forced)
        forced = forced[objective.is_free[forced]]
        for side, moved in ((1, forced), (-1, forced), (0, forced[variables.is_equality[forced]])):
            best = self._try_side(objective, start, moved, side, best)
        step_gaps = forced[variables.is_step[forced]]
        for whole_steps, side in product((-1, 1), repeat=2):
            best = self._try_side(objective, start, step_gaps, side, best, whole_steps)
        ordering_gaps = forced[self._is_gap[forced] & ~variables.is_equality[forced]]
        if has_several_kinks and len(ordering_gaps):
            best = self._try_exact_kinks(objective, start, ordering_gaps, best)
        return best

    def _try_exact_kinks(
        self, objective: ReducedObjective, start: FloatArray, gaps: IntArray, best: SearchPoint
    ) -> SearchPoint:
        """Moves the variables `gaps` from `start` exactly onto their kinks, and returns `best` with any improvements.

        A narrow band such as `abs(x) < 1e-9` can make the objective on a kink differ from that on both sides. Only a
        clear gain counts. Otherwise the kink is just one of its sides, and rounding would decide which.
        """
        hurdle = SearchPoint(best.point, best.objectives + 10 * ON_BOUNDARY_TOLERANCE * self._system.objective_sizes)
        tried = self._try_side(objective, start, gaps, 0, hurdle)
        objectives = np.where(tried.objectives > hurdle.objectives, tried.objectives, -np.inf)
        challenger = SearchPoint(tried.point, objectives, tried.is_still_rising)
        return best.with_improvements(challenger, self._variables.decision_maker)

    def _try_side(
        self,
        objective: ReducedObjective,
        start: FloatArray,
        forced: IntArray,
        sides: IntArray | int,
        best: SearchPoint,
        whole_steps: int = 0,
    ) -> SearchPoint:
        """Moves some variables from the start to their boundaries, ascends, and returns `best` with any improvements.

        Args:
            forced: The variables to move, which must be free. One with no boundary on its side is skipped.
            sides: The side for each of them, or one for all.
            whole_steps: For `floor` and `ceil`, how many steps the kink lies beyond the nearest one.
        """
        if not len(forced):
            return best
        variables, is_gap, sides = self._variables, self._is_gap[forced], np.broadcast_to(sides, len(forced))
        closed_lower = np.where(variables.lower_closed, variables.lower, np.nan)[forced]
        closed_upper = np.where(variables.upper_closed, variables.upper, np.nan)[forced]
        kinks = self._nearest_kinks(start)[forced] + whole_steps
        beside_kinks = kinks + sides * _KINK_OFFSET * variables.scales[forced]
        targets = np.where(is_gap, beside_kinks, np.where(sides > 0, closed_lower, closed_upper))
        # The way back to the start has been scanned, so only a kink's far side leaves room to ascend away from it.
        may_leave = is_gap & ((sides * (start[forced] - kinks) < 0) | self.is_on_boundary(start)[forced])
        forced, sides, targets, may_leave = (x[np.isfinite(targets)] for x in (forced, sides, targets, may_leave))
        if not len(forced):
            return best
        lower, upper = self.smooth_bounds(start)
        lower[forced] = np.where(may_leave & (sides < 0), -np.inf, targets)
        upper[forced] = np.where(may_leave & (sides > 0), np.inf, targets)
        ascent = ProjectedNewton(objective, lower, upper, _BOUNDARY_WORKING_SET)
        moved, active = start[None].copy(), np.zeros((1, self._system.decision_maker_count), bool)
        moved[0, forced], active[0, variables.decision_maker[forced]] = targets, True
        trials = ascent.solve_feasible(moved, active)
        at_boundary = SearchPoint(trials.points[0], trials.objectives[0])
        peak = ascent.maximize(at_boundary, np.isfinite(at_boundary.objectives), best.objectives)
        return best.with_improvements(peak, variables.decision_maker)
