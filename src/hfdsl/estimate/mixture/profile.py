"""Maximises a likelihood whose kinks all lie in one freed value, the *threshold*, by profiling over that value.

The kinks cut the threshold's range into *pieces*. The likelihood is smooth on each piece, so Newton's method finds its
best point there. The `endpoints` of a problem (an independent part of the likelihood) list the first and the last value
of each piece in turn. A *trial* is a search that starts from one endpoint and stays within its piece. A *schedule* is a
generator that chooses one problem's trials.
"""

import heapq
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from hfdsl.model.ir.nodes import Expr
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .likelihood import FAR_BOUND, GlobalMaxima, SeparableLikelihood
from .split_normal import split_normal_profile

# The endpoints that are tried before any is chosen adaptively. A coarser grid saves passes over the data, but starts
# each trial further from its neighbour's result.
_GRID_SIZE = 64
# Bounds the time spent on a profile that is nearly flat, where no gap between trials can be ruled out.
_MAX_TRIALS = 1000
# How many of the best endpoints of a closed-form profile are refined. A piece's maximum may lie inside it, so the best
# endpoint alone need not be in the best piece.
_REFINED_ENDPOINTS = 3
# Jumps add up like a random walk. So the log-likelihood is assumed to rise between two trials by at most this times the
# root of the number of jumps. It is a heuristic: more tries more pieces, and less risks missing the best.
_MAX_RISE_PER_ROOT_JUMP = 2.0
# The same for each kink of a likelihood that is continuous, whose profile is far smoother.
_MAX_RISE_PER_BEND = 0.01

# One problem's choice of trials. It yields the index of an endpoint, with a start for the other values or None. It is
# then sent the log-likelihood and the point that the trial reached. So all problems' trials can run in one batch.
_TrialSchedule: TypeAlias = Generator[tuple[int, FloatArray | None], tuple[float, FloatArray], None]


@dataclass(frozen=True)
class LikelihoodKinks:
    """The values of the threshold at which each comparison in the log density flips, for each observation.

    Attributes:
        column: The threshold's column in a point.
        before: The last float before the change, or NaN if there is no change. Shape (comparisons, observations).
        after: The next float, in the same layout.
    """

    column: int
    before: FloatArray
    after: FloatArray


def find_likelihood_kinks(likelihood: SeparableLikelihood, comparisons: Sequence[Expr]) -> LikelihoodKinks | None:
    """Finds the value of the threshold at which each of the `comparisons` flips, for each observation.

    Only comparisons whose data vary between observations count. Returns None unless these, taken together, read exactly
    one freed value. Also returns None if none of them flips within that value's bounds.
    """
    density, with_data = likelihood.density, list(filter(likelihood.varies_by_row, comparisons))
    thresholds = {ref for comparison in with_data for ref in density.refs_in(comparison)}
    if len(thresholds) != 1:
        return None
    column = density.refs.index(thresholds.pop())
    before, after = np.stack([_bisect_comparison(likelihood, comparison, column) for comparison in with_data], axis=1)
    return LikelihoodKinks(column, before, after) if np.isfinite(before).any() else None


def _bisect_comparison(likelihood: SeparableLikelihood, comparison: Expr, column: int) -> FloatArray:
    """Returns, for each observation, the two adjacent values of the threshold between which `comparison` flips.

    `column` is the threshold's column in a point. The result has the shape (2, observations), and is NaN where the
    comparison is the same at both bounds. The bisection runs on the floats' ranks rather than their values, so it ends
    at adjacent floats in 64 steps whatever their size.
    """
    problems, points = likelihood.problems, likelihood.point_by_row(likelihood.start)
    evaluate = likelihood.density.compile([comparison], 0, np.arange(len(problems)))

    def compare_at(ranks: IntArray) -> FloatArray:
        points[:, column] = _rank_to_float(ranks)
        return evaluate(points)[0]

    bounds = likelihood.lower[problems, column], likelihood.upper[problems, column]
    low, high = (_float_to_rank(np.clip(bound, -FAR_BOUND, FAR_BOUND)) for bound in bounds)
    result_below = compare_at(low)
    changes = result_below != compare_at(high)
    for _ in range(64):
        # This is (low + high) // 2, without the overflow.
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_below = compare_at(middle) == result_below
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.where(changes, [_rank_to_float(low), _rank_to_float(high)], np.nan)


def _float_to_rank(values: FloatArray) -> IntArray:
    """Numbers the floats in ascending order, with 0 at 0, so that adjacent floats get adjacent integers."""
    return np.abs(values).view(np.int64) * np.sign(values).astype(np.int64)


def _rank_to_float(ranks: IntArray) -> FloatArray:
    """Returns the floats that have these ranks. It is the inverse of `_float_to_rank`."""
    return np.copysign(np.abs(ranks).view(float), ranks)


def fit_profile(likelihood: SeparableLikelihood, kinks: LikelihoodKinks) -> GlobalMaxima:
    """Maximises the likelihood on the promising pieces between `kinks`, and returns each problem's best maximum.

    In each round, every problem's schedule chooses one piece, and all problems are maximised in one batch.
    """
    column, endpoints = kinks.column, _find_endpoints(likelihood, kinks)
    schedules = _build_schedules(likelihood, kinks, endpoints)
    trials = {problem: next(schedule) for problem, schedule in enumerate(schedules)}
    start, lower, upper = likelihood.start.copy(), likelihood.lower.copy(), likelihood.upper.copy()
    best, highest = None, np.full(len(endpoints), -np.inf)
    while trials or best is None:
        for problem, (index, warm_start) in trials.items():
            start[problem] = likelihood.start[problem] if warm_start is None else warm_start
            lower[problem, column], upper[problem, column] = endpoints[problem].reshape(-1, 2)[index // 2]
            if np.isfinite(endpoints[problem][index]):
                start[problem, column] = endpoints[problem][index]
        maxima = likelihood.maximize(start, (lower, upper))
        reached, start = likelihood.log_likelihoods(maxima), maxima.point.copy()
        best, highest = (best or maxima).with_replaced(reached > highest, maxima), np.maximum(reached, highest)
        for problem in list(trials):
            try:
                trials[problem] = schedules[problem].send((reached[problem], maxima.point[problem]))
            except StopIteration:
                del trials[problem]
    # Unless the likelihood and its derivative are continuous, the information says nothing of the threshold's error.
    at_kink = np.zeros(best.point.shape, bool)
    at_kink[:, column] = _find_discontinuities(likelihood, kinks, best.point).any(axis=0)
    return GlobalMaxima(best, np.isfinite(highest), "it has no peak between any two of its kinks", {}, at_kink)


def _find_endpoints(likelihood: SeparableLikelihood, kinks: LikelihoodKinks) -> list[FloatArray]:
    """Returns, for each problem, the first and the last value of the threshold in each piece, in ascending order.

    With one kink, these are the lower bound, the floats just before and just after the kink, and the upper bound.
    """
    endpoints = []
    for problem, rows in enumerate(likelihood.problem_rows):
        used_rows = rows[likelihood.weights[rows] > 0]
        sides = kinks.before[:, used_rows], kinks.after[:, used_rows]
        inner = np.column_stack([np.unique(side[~np.isnan(side)]) for side in sides]).ravel()
        lower, upper = likelihood.lower[problem, kinks.column], likelihood.upper[problem, kinks.column]
        endpoints.append(np.concatenate([[lower], inner, [upper]]))
    return endpoints


def _build_schedules(
    likelihood: SeparableLikelihood, kinks: LikelihoodKinks, endpoints: list[FloatArray]
) -> list[_TrialSchedule]:
    """Returns a schedule of trials for each problem.

    If the profile likelihood has a closed form, the schedule tries the endpoints where that is highest. Otherwise it
    chooses each endpoint from the results so far.
    """
    if profiles := split_normal_profile(likelihood, kinks.column, endpoints):
        return [_schedule_from_profile(*profile) for profile in profiles]
    # Whether the likelihood jumps is tested at its maximum with the threshold fixed at the middle endpoint.
    lower, upper = likelihood.lower.copy(), likelihood.upper.copy()
    lower[:, kinks.column] = upper[:, kinks.column] = [values[len(values) // 2] for values in endpoints]
    has_jumps, _ = _find_discontinuities(likelihood, kinks, likelihood.maximize(likelihood.start, (lower, upper)).point)
    mean_weights = likelihood.sample_sizes / np.bincount(likelihood.problems)
    return list(map(_schedule_best_first, map(len, endpoints), has_jumps, mean_weights))


def _schedule_from_profile(log_likelihoods: FloatArray, points: FloatArray) -> _TrialSchedule:
    """Yields trials at the few endpoints where a closed-form profile likelihood is highest.

    `log_likelihoods` has the profile at each endpoint. `points` has the values that attain it, which start the trials.
    """
    for index in np.argsort(-log_likelihoods, kind="stable")[:_REFINED_ENDPOINTS]:
        yield index, points[index]


def _schedule_best_first(endpoint_count: int, has_jumps: bool, mean_weight: float) -> _TrialSchedule:
    """Yields trials on a grid of endpoints, and then keeps bisecting the most promising gap between two trials.

    This is branch and bound, which ends when no gap can hide a better point, or after `_MAX_TRIALS`. The bound on a gap
    is heuristic. It is looser if the likelihood `has_jumps` rather than mere bends, and its margin is in proportion to
    `mean_weight`, the mean weight of an observation.
    """
    log_likelihoods: dict[int, float] = {}
    points: dict[int, FloatArray] = {}
    # A heap of the gaps, each as minus its bound and the endpoints on either side.
    gaps: list[tuple[float, int, int]] = []

    def add_gap(left: int, right: int) -> None:
        """Queues the untried endpoints between two tried ones, with a bound on the log-likelihood among them."""
        if right - left > 1:
            kink_count = (right - left) / 2
            rise = _MAX_RISE_PER_ROOT_JUMP * kink_count**0.5 if has_jumps else _MAX_RISE_PER_BEND * kink_count
            bound = max(log_likelihoods[left], log_likelihoods[right]) + mean_weight * rise
            heapq.heappush(gaps, (-bound, left, right))

    def try_endpoint(index: int, neighbours: list[int]) -> _TrialSchedule:
        """Runs one trial, from the point of the best neighbour that has a maximum, and records its result."""
        solved = [neighbour for neighbour in neighbours if log_likelihoods[neighbour] > -np.inf]
        warm_start = points[max(solved, key=log_likelihoods.__getitem__)] if solved else None
        log_likelihoods[index], points[index] = yield index, warm_start

    grid = np.unique(np.linspace(0, endpoint_count - 1, _GRID_SIZE).round().astype(int)).tolist()
    # From the middle outwards, each from its inner neighbour's result: at the edges there may be no maximum.
    middle = len(grid) // 2
    for position in sorted(range(len(grid)), key=lambda position: abs(position - middle)):
        inner = position + 1 if position < middle else position - 1
        yield from try_endpoint(grid[position], [] if position == middle else [grid[inner]])
    for left, right in pairwise(grid):
        add_gap(left, right)
    while gaps and len(points) < _MAX_TRIALS and -gaps[0][0] > max(log_likelihoods.values()):
        _, left, right = heapq.heappop(gaps)
        index = (left + right) // 2
        yield from try_endpoint(index, [left, right])
        add_gap(left, index)
        add_gap(index, right)


def _find_discontinuities(likelihood: SeparableLikelihood, kinks: LikelihoodKinks, point: FloatArray) -> BoolArray:
    """Returns whether each problem's likelihood jumps at some kink, and whether its derivative in the threshold does.

    The result has the shape (2, problems), with a row for each of the two questions. The freed values other than the
    threshold are held at `point`.
    """
    row_points, is_discontinuous = likelihood.point_by_row(point), np.zeros((2, len(point)), bool)
    for before, after in zip(kinks.before, kinks.after, strict=True):
        sides = []
        for threshold in (before, after):
            row_points[:, kinks.column] = threshold
            sides.append(likelihood.evaluate_rows(row_points)[[0, 1 + kinks.column]])
        differs = ~np.isclose(sides[0], sides[1], rtol=1e-6, atol=1e-8) & ~np.isnan(before)
        is_discontinuous |= np.array([likelihood.sum_by_problem(mask) > 0 for mask in differs])
    return is_discontinuous
