"""Searches for a better choice: near the equilibrium, along lines through it, and on each side of kinks and bounds.

Every gain is that of a point where the equations were solved and the objective evaluated. So the search may miss a
gain, but does not invent one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.indexing import segment_max
from hfdsl.deviation.numerics.reduced_objective import ReducedObjective, SolvedTrials
from hfdsl.deviation.numerics.system import TINY, DeviationSystem, ProblemVariables, VariableRole
from hfdsl.support.array_types import BoolArray, FloatArray
from .boundaries import ON_BOUNDARY_TOLERANCE, ROLE_PRIORITIES, BoundarySearch, priorities_by_role
from .projected_newton import ProjectedNewton, SearchPoint

# These leave the price free if the quantity stands after `over`, and the other way round.
_SWAPPED_PRIORITIES = {VariableRole.NAMED_CHOICE: 1, VariableRole.CHOICE: 2, VariableRole.IMPLIED_CHOICE: 3}
# The grid along each line, in logs, up to ten times the choice. A finer one would miss fewer narrow peaks, at the cost
# of a trial for each point on each line.
_DISTANCES = np.log([1.3, 1.8, 2.6, 4, 6.3, 10])
# Where trials are expensive, only the middle and the end of that grid are tried.
_EXPENSIVE_DISTANCES = _DISTANCES[2::3]
# As many free variables get a line of their own as this much work allows. Each takes a dozen trials.
_SCAN_WORK = 2_000
# At least this many do, which covers the choices of most firms.
_MIN_COORDINATE_LINES = 4
# At most this many do. An owner's further choices move along the joint lines and the gradient.
_MAX_COORDINATE_LINES = 20
# The gradient is scanned at these lengths. The short one shows a gain that the first point of the long one overshoots.
_GRADIENT_LENGTHS = (1, 0.03)
# A choice this many times above or below 1 may sit at a stationary point next to nothing, from which no tenfold move
# shows any gain.
_EXTREME_VALUE = 1e8
# An objective whose terms are all zero has no size. It gets this share of the least change that the scan makes in it,
# which is small enough to leave an ordinary objective's size alone.
_MIN_SIZE_SHARE = 1e-3
# A rise below this share of the objective's size may be the error of the solved equations.
_RISE_TOLERANCE = 1e-7
# An ascent takes many trials, so only this many of each decision maker's best lines get one.
_MAX_ASCENTS = 3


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
    variables, boundaries = system.variables, BoundarySearch(system)
    objective = boundaries.build_objective(variables.values)
    lower, upper = boundaries.smooth_bounds(variables.values)
    start = _solve_at_equilibrium(objective, lower, upper)
    is_solvable = np.isfinite(start.objectives) & objective.is_regular

    ascent = ProjectedNewton(objective, lower, upper)
    best = _scan_lines(ascent, start, start, is_solvable)
    best = best.with_improvements(ascent.maximize(start, is_solvable, start.objectives), variables.decision_maker)
    for alternative in _build_alternative_objectives(objective, boundaries.is_on_boundary(variables.values)):
        ascent = ProjectedNewton(alternative, variables.lower, variables.upper)
        best = _scan_lines(ascent, start, best, is_solvable)
    best = boundaries.improve(best, objective.is_free)

    gains = np.where(is_solvable, np.maximum(best.objectives - _equilibrium_objectives(system, start), 0), np.nan)
    relative_gains = gains / np.maximum(np.fmax(system.objective_sizes, system.measure_objectives(best.point)), TINY)
    is_rising, is_on_kink = is_solvable & best.is_still_rising, boundaries.find_active_kinks(best.point)
    return BestResponses(system.with_exact_gaps(best.point), gains, relative_gains, is_rising, is_on_kink)


def _solve_at_equilibrium(objective: ReducedObjective, lower: FloatArray, upper: FloatArray) -> SearchPoint:
    """Solves the equations again at the equilibrium's choices, so that the start is as precise as every later trial.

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
    """Yields up to two versions of `objective` with other free variables. It yields none if trials are expensive.

    The first applies if `is_on_boundary` marks any variable. It frees the choices themselves, since a scan in a
    constraint's slack stays on one part of the feasible set. The second frees the price in place of the quantity, or
    the other way round, since a peak that is narrow in the one may be wide in the other.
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

    As a rule that is the objective at `solved_again`, the equilibrium after its equations were solved once more. But at
    a jump, rounding in that solve may be enough to cross to the lower side. So if the solve barely moved a decision
    maker's variables, the higher of its objectives before and after the solve is taken.
    """
    variables = system.variables
    has_shifted = np.abs(solved_again.point - variables.values) > ON_BOUNDARY_TOLERANCE * variables.scales
    shift_counts = system.count_by_decision_maker(has_shifted & (variables.roles != VariableRole.SUM))
    as_it_stood = np.where(shift_counts > 0, -np.inf, system.objectives(variables.values[None])[0])
    return np.fmax(solved_again.objectives, as_it_stood)


def _scan_lines(ascent: ProjectedNewton, start: SearchPoint, best: SearchPoint, active: BoolArray) -> SearchPoint:
    """Evaluates the objectives along lines through `start`, and climbs from the best points at which they rise.

    It raises, in place, any of the system's `objective_sizes` that is all but zero.

    Args:
        ascent: The optimizer, which also decides the free variables and their bounds.
        best: The best point so far.
        active: Which decision makers to search for.

    Returns:
        `best`, with any improvements.
    """
    system, variables = ascent.objective.system, ascent.objective.system.variables
    directions = _choose_directions(ascent, start.point)
    if not len(directions):
        return best
    directions = np.concatenate([directions, -directions])
    distances = _EXPENSIVE_DISTANCES if system.is_expensive else _DISTANCES
    steps = _build_steps(variables, directions, distances).reshape(-1, len(variables))
    is_tried = np.tile((system.sum_by_decision_maker(np.abs(directions)) > 0) & active, (len(distances), 1))
    trials = _solve_by_continuation(ascent, ascent.take_projected_steps(start.point, steps), is_tried, len(directions))
    objectives = trials.objectives.reshape(len(distances), len(directions), system.decision_maker_count)

    sizes, least_changes = system.objective_sizes, np.abs(objectives[0] - start.objectives).min(axis=0)
    np.fmax(sizes, _MIN_SIZE_SHARE * least_changes, out=sizes, where=np.isfinite(least_changes))

    along_lines = ascent.objective.gradients(trials.points) * np.tile(directions, (len(distances), 1))
    derivatives = system.sum_by_decision_maker(along_lines).reshape(objectives.shape)
    previous = np.concatenate([np.broadcast_to(start.objectives, objectives[:1].shape), objectives[:-1]])
    noise = _RISE_TOLERANCE * (sizes + np.abs(objectives))
    has_risen = ((objectives > previous + noise) & np.isfinite(previous)) | (objectives > start.objectives + noise)
    scores = np.where(has_risen | (derivatives > noise), objectives, -np.inf)

    everyone = np.arange(system.decision_maker_count)
    for _ in range(_MAX_ASCENTS):
        best_trials = scores.reshape(-1, len(everyone)).argmax(axis=0)
        best_distances, best_lines = np.divmod(best_trials, len(directions))
        heights = scores[best_distances, best_lines, everyone]
        if not np.isfinite(heights).any():
            break
        point = trials.points[best_trials[variables.decision_maker], np.arange(len(variables))]
        peak = ascent.maximize(SearchPoint(point, heights), np.isfinite(heights), best.objectives)
        best = best.with_improvements(peak, variables.decision_maker)
        scores[:, best_lines, everyone] = -np.inf
    return best


def _choose_directions(ascent: ProjectedNewton, point: FloatArray) -> FloatArray:
    """Returns the directions to scan from a point, with shape (lines, variables).

    They move each free variable alone, all choices together, and all prices or quantities together. If there are too
    many variables for a line each, the steepest get one, and the gradient is a direction too.
    """
    system, variables, is_free = ascent.objective.system, ascent.objective.system.variables, ascent.objective.is_free
    affordable = system.affordable_count(_SCAN_WORK, _MIN_COORDINATE_LINES, _MAX_COORDINATE_LINES)
    width = 1 if system.is_expensive else affordable
    has_too_many = system.count_by_decision_maker(is_free).max() > width
    gradient, is_movable = ascent.gradient_and_movable(point) if has_too_many else (np.zeros(len(point)), is_free)
    gradient = gradient * is_movable
    working_set = ascent.choose_working_set(is_free, gradient, width)
    directions = list(ascent.scatter_steps(np.eye(working_set.shape[1])[:, None] * (working_set >= 0), working_set))
    for least_role in (VariableRole.CHOICE, VariableRole.NAMED_CHOICE):
        together = is_free & (variables.roles >= least_role)
        together &= (system.count_by_decision_maker(together) > 1)[variables.decision_maker]
        if together.any() and not np.array_equal(together, directions[-1]):
            directions.append(1.0 * together)
    is_extreme = is_free & variables.in_logs & (np.abs(np.log(point)) > np.log(_EXTREME_VALUE))
    if is_extreme.any():
        # At the tenfold distance, this line has brought them back to 1.
        directions.append(np.where(is_extreme, -np.log10(point), 0))
    if has_too_many:
        steepest = segment_max(np.abs(gradient), variables.decision_maker, system.decision_maker_count)
        normalized = np.nan_to_num(gradient / steepest[variables.decision_maker])
        directions += [length * normalized for length in _GRADIENT_LENGTHS]
    return np.array(directions)


def _build_steps(variables: ProblemVariables, directions: FloatArray, distances: FloatArray) -> FloatArray:
    """Returns the steps that go each of `distances` along each of `directions`, as (distances, lines, variables).

    The distances are logs of factors. For a factor of 10, a variable in logs is multiplied or divided by 10. A variable
    in levels rises by 9 times its scale. It falls by 0.9 times its scale, or by 9 times if it can be negative. At the
    longest distance, a variable that heads for a closed bound gets an infinite step, which takes it to the bound.
    """
    log_steps = distances[:, None, None] * directions
    level_steps = np.where(variables.lower < 0, np.sign(log_steps) * np.expm1(np.abs(log_steps)), np.expm1(log_steps))
    steps = np.where(variables.in_logs, log_steps, level_steps)
    steps[-1, variables.lower_closed & np.isfinite(variables.lower) & (directions <= -1)] = -np.inf
    steps[-1, variables.upper_closed & np.isfinite(variables.upper) & (directions >= 1)] = np.inf
    return steps


def _solve_by_continuation(
    ascent: ProjectedNewton, targets: FloatArray, active: BoolArray, line_count: int
) -> SolvedTrials:
    """Solves at the targets, and retries each failure from the solution at the next shorter distance on its line.

    `targets` has shape (trials, variables) and `active` (trials, decision makers). The trials are ordered by distance
    and then by line, so that a trial's predecessor is `line_count` before it.
    """
    decision_maker = ascent.objective.system.variables.decision_maker
    trials = ascent.solve_feasible(targets, active)
    is_newly_solved = np.isfinite(trials.objectives)
    while True:
        has_new_start = np.zeros_like(active)
        has_new_start[line_count:] = is_newly_solved[:-line_count]
        is_retried = active & np.isinf(trials.objectives) & has_new_start
        if not is_retried.any():
            return trials
        starts = np.where(ascent.objective.is_free, targets, np.roll(trials.points, line_count, axis=0))
        retries = ascent.solve_feasible(starts, is_retried)
        is_newly_solved = np.isfinite(retries.objectives)
        points = np.where(is_newly_solved[:, decision_maker], retries.points, trials.points)
        trials = SolvedTrials(points, np.maximum(retries.objectives, trials.objectives))
