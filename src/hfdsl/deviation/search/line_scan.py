"""Looks for other peaks of the objectives, on a coarse grid along lines through the equilibrium."""

from __future__ import annotations

import numpy as np

from hfdsl.deviation.numerics.reduced_objective import SolvedTrials
from hfdsl.deviation.numerics.variables import ProblemVariables, VariableRole
from hfdsl.support.array_types import BoolArray, FloatArray
from .projected_newton import ProjectedNewton, SearchPoint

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


def scan_lines(
    ascent: ProjectedNewton, start: SearchPoint, best: SearchPoint, active: BoolArray, objective_sizes: FloatArray
) -> SearchPoint:
    """Tries points along lines through the start, and ascends from the best of those where the objective rises.

    Args:
        ascent: The optimizer, which also decides the free variables and their bounds.
        best: The best point so far.
        active: Which decision makers to search for.
        objective_sizes: The size of each objective. One that is all but zero is raised in place.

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

    least_changes = np.abs(objectives[0] - start.objectives).min(axis=0)
    np.fmax(objective_sizes, _MIN_SIZE_SHARE * least_changes, out=objective_sizes, where=np.isfinite(least_changes))

    along_lines = ascent.objective.gradients(trials.points) * np.tile(directions, (len(distances), 1))
    derivatives = system.sum_by_decision_maker(along_lines).reshape(objectives.shape)
    previous = np.concatenate([np.broadcast_to(start.objectives, objectives[:1].shape), objectives[:-1]])
    noise = _RISE_TOLERANCE * (objective_sizes + np.abs(objectives))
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
    affordable = _SCAN_WORK / (system.work / system.decision_maker_count)
    width = 1 if system.is_expensive else int(np.clip(affordable, _MIN_COORDINATE_LINES, _MAX_COORDINATE_LINES))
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
        steepest = np.zeros(system.decision_maker_count)
        np.maximum.at(steepest, variables.decision_maker, np.abs(gradient))
        normalized = np.nan_to_num(gradient / steepest[variables.decision_maker])
        directions += [length * normalized for length in _GRADIENT_LENGTHS]
    return np.array(directions)


def _build_steps(variables: ProblemVariables, directions: FloatArray, distances: FloatArray) -> FloatArray:
    """Returns the steps that go each distance, in logs, in each direction, with shape (distances, lines, variables).

    A variable in levels goes to a tenth and ten times its scale, or as far down as up if it can be negative. At the
    longest distance, a variable that heads for a closed bound goes all the way to it.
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
