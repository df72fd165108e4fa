"""Searches for a better choice: near the equilibrium, along lines through it, and on each side of kinks and bounds.

Every gain is that of a point where the equations were solved and the objective evaluated. So the search may miss a
gain, but does not invent one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.reduced_objective import ReducedObjective
from hfdsl.deviation.numerics.system import TINY, DeviationSystem
from hfdsl.deviation.numerics.variables import VariableRole
from hfdsl.support.array_types import BoolArray, FloatArray
from .boundaries import ON_BOUNDARY_TOLERANCE, ROLE_PRIORITIES, BoundarySearch, priorities_by_role
from .line_scan import scan_lines
from .projected_newton import ProjectedNewton, SearchPoint

# These leave the price free if the quantity stands after `over`, and the other way round.
_SWAPPED_PRIORITIES = {VariableRole.NAMED_CHOICE: 1, VariableRole.CHOICE: 2, VariableRole.IMPLIED_CHOICE: 3}


@dataclass(frozen=True)
class BestResponses:
    """The best choices that the search found.

    Attributes:
        point: The best point, with shape (variables,).
        gains: Each decision maker's gain over the equilibrium. It is NaN if the problem could not be solved even there.
        relative_gains: Each gain divided by the size of the objective's terms.
        is_still_rising: Whether each objective goes on rising beyond the point, which is then no peak.
        is_on_kink: Whether each variable is the gap of a kink that the point is on.
    """

    point: FloatArray
    gains: FloatArray
    relative_gains: FloatArray
    is_still_rising: BoolArray
    is_on_kink: BoolArray


def find_best_responses(system: DeviationSystem) -> BestResponses:
    """Searches each decision maker's problem by line scans, by a local ascent, and at its kinks and bounds."""
    variables, sizes = system.variables, system.objective_sizes(system.variables.values)
    boundaries = BoundarySearch(system, sizes)
    objective = boundaries.build_objective(variables.values)
    lower, upper = boundaries.smooth_bounds(variables.values)
    start = _solve_at_equilibrium(objective, lower, upper)
    is_solvable = np.isfinite(start.objectives) & objective.is_regular

    ascent = ProjectedNewton(objective, lower, upper, sizes)
    best = scan_lines(ascent, start, start, is_solvable, sizes)
    best = best.with_improvements(ascent.maximize(start, is_solvable, start.objectives), variables.decision_maker)
    for alternative in _build_alternative_objectives(objective, boundaries.is_on_boundary(variables.values)):
        ascent = ProjectedNewton(alternative, variables.lower, variables.upper, sizes)
        best = scan_lines(ascent, start, best, is_solvable, sizes)
    best = boundaries.improve(best, objective.is_free)

    gains = np.where(is_solvable, np.maximum(best.objectives - _equilibrium_objectives(system, start), 0), np.nan)
    relative_gains = gains / np.maximum(np.fmax(sizes, system.objective_sizes(best.point)), TINY)
    is_rising, is_on_kink = is_solvable & best.is_still_rising, boundaries.find_active_kinks(best.point)
    return BestResponses(system.with_exact_gaps(best.point), gains, relative_gains, is_rising, is_on_kink)


def _solve_at_equilibrium(objective: ReducedObjective, lower: FloatArray, upper: FloatArray) -> SearchPoint:
    """Solves the equations again with the equilibrium's choices, so that trials are compared at one precision.

    Newton's method can cycle at a jump in an equation. A decision maker for which it fails gets a second try with its
    free variables clipped to `lower` and `upper`, which lie a little off the kinks.
    """
    variables = objective.system.variables
    trials = objective.solve(variables.values[None], np.ones((1, objective.system.decision_maker_count), bool))
    start, has_failed = SearchPoint(trials.points[0], trials.objectives[0]), np.isinf(trials.objectives)
    if not has_failed.any():
        return start
    beside_kinks = np.where(objective.is_free, np.clip(variables.values, lower, upper), variables.values)
    trials = objective.solve(beside_kinks[None], has_failed)
    return start.with_improvements(SearchPoint(trials.points[0], trials.objectives[0]), variables.decision_maker)


def _build_alternative_objectives(objective: ReducedObjective, is_on_boundary: BoolArray) -> Iterator[ReducedObjective]:
    """Yields the same objective in other free variables, unless trials are expensive.

    If any variable is on a boundary, the choices themselves are freed, since a scan in a constraint's slack stays on
    one part of the feasible set. Then price and quantity are swapped, since a peak that is narrow in the one may be
    wide in the other.
    """
    system, tried = objective.system, [objective.is_free]
    has_implied_choice = (system.variables.roles == VariableRole.IMPLIED_CHOICE).any()
    for priorities, applies in ((ROLE_PRIORITIES, is_on_boundary.any()), (_SWAPPED_PRIORITIES, has_implied_choice)):
        if applies and not system.is_expensive:
            alternative = ReducedObjective(system, priorities_by_role(system, priorities))
            if not any(np.array_equal(alternative.is_free, is_free) for is_free in tried):
                tried.append(alternative.is_free)
                yield alternative


def _equilibrium_objectives(system: DeviationSystem, solved_again: SearchPoint) -> FloatArray:
    """Returns the objective that each decision maker's gain is measured from.

    At a jump, rounding alone may cross it as the equations are solved again. So wherever that solve barely moved the
    variables, the objective as it stood in the equilibrium counts too, and the higher of the two is taken.
    """
    variables = system.variables
    has_shifted = np.abs(solved_again.point - variables.values) > ON_BOUNDARY_TOLERANCE * variables.scales
    shift_counts = system.count_by_decision_maker(has_shifted & (variables.roles != VariableRole.SUM))
    as_it_stood = np.where(shift_counts > 0, -np.inf, system.objectives(variables.values[None])[0])
    return np.fmax(solved_again.objectives, as_it_stood)
