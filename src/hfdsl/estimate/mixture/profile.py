"""Profile search. Between two kinks the likelihood is smooth, so Newton's method finds the best point of each such piece."""

from __future__ import annotations

import heapq
from collections.abc import Generator

import numpy as np

from hfdsl.support.array_types import Array
from .fits import Outcome
from .kinks import Kinks
from .likelihood import Separable
from .split_normal import split_normal_profile

_GRID, _MOST_TRIALS, _RANKED = 64, 1000, 3
# How far a likelihood may rise between two trials: for each root of the number of jumps between them, and for each bend.
_JUMP, _BEND = 2.0, 0.01

# Yields the number of the next piece's end to try, with a start for the other values if it has one; is sent what came of it.
_Search = Generator[tuple[int, Array | None], tuple[float, Array], None]


def fit_profile(likelihood: Separable, kinks: Kinks) -> Outcome:
    column, ends = kinks.column, _ends_of_pieces(likelihood, kinks)
    if closed_form := split_normal_profile(likelihood, column, ends):
        searches = [_best_ranked(*own) for own in closed_form]
    else:
        jumps = _breaks(likelihood, kinks, _central_peaks(likelihood, column, ends))[0]
        units = likelihood.size / np.bincount(likelihood.problems)
        searches = [_best_first(len(own), *rough) for own, *rough in zip(ends, jumps, units, strict=True)]
    trials = {problem: next(search) for problem, search in enumerate(searches)}
    start, lower, upper = likelihood.start.copy(), likelihood.lower.copy(), likelihood.upper.copy()
    best, record = None, np.full(len(ends), -np.inf)
    while trials:
        for problem, (end, near) in trials.items():
            start[problem] = likelihood.start[problem] if near is None else near
            lower[problem, column], upper[problem, column] = ends[problem][end - end % 2 :][:2]
            if np.isfinite(ends[problem][end]):
                start[problem, column] = ends[problem][end]
        peaks = likelihood.ascend(start, lower, upper)
        heights, start = likelihood.heights(peaks), peaks.point.copy()
        best, record = (best or peaks).replaced(heights > record, peaks), np.maximum(heights, record)
        for problem in list(trials):
            try:
                trials[problem] = searches[problem].send((heights[problem], peaks.point[problem]))
            except StopIteration:
                del trials[problem]
    assert best is not None
    # Unless the likelihood and its slope are continuous, the information says nothing of the value's error.
    kinked = np.zeros(best.point.shape, bool)
    kinked[:, column] = _breaks(likelihood, kinks, best.point).any(axis=0)
    return Outcome(best, np.isfinite(record), "it has no peak between any two of its kinks", {}, kinked)


def _ends_of_pieces(likelihood: Separable, kinks: Kinks) -> list[Array]:
    """For each problem, the first and the last value of each piece in turn."""
    found = []
    for problem, rows in enumerate(likelihood.members):
        before, after = (x[:, rows[likelihood.weights[rows] > 0]].ravel() for x in (kinks.before, kinks.after))
        inner = np.column_stack([np.unique(x[~np.isnan(x)]) for x in (before, after)]).ravel()
        at = problem, kinks.column
        found.append(np.concatenate([[likelihood.lower[at]], inner, [likelihood.upper[at]]]))
    return found


def _central_peaks(likelihood: Separable, column: int, ends: list[Array]) -> Array:
    lower, upper = likelihood.lower.copy(), likelihood.upper.copy()
    lower[:, column] = upper[:, column] = [own[len(own) // 2] for own in ends]
    return likelihood.ascend(likelihood.start, lower, upper).point


def _best_ranked(heights: Array, points: Array) -> _Search:
    for end in np.argsort(-heights, kind="stable")[:_RANKED]:
        yield end, points[end]


def _best_first(count: int, jumps: bool, unit: float) -> _Search:
    """Tries a grid, and then halves whichever gap may hide the most, until none may hide a better point."""
    tried: dict[int, tuple[float, Array]] = {}
    gaps: list[tuple[float, int, int]] = []

    def add_gap(left: int, right: int) -> None:
        if right - left > 1:
            between = (right - left) / 2
            promise = max(tried[left][0], tried[right][0]) + unit * (_JUMP * between**0.5 if jumps else _BEND * between)
            heapq.heappush(gaps, (-promise, left, right))

    def near(*ends: int) -> Array | None:
        height, point = max((tried[end] for end in ends), key=lambda x: x[0], default=(-np.inf, None))
        return point if height > -np.inf else None

    grid = np.unique(np.linspace(0, count - 1, _GRID).round().astype(int)).tolist()
    # From the middle outwards, each from its neighbour's result: at the edges there may be no peak.
    middle = len(grid) // 2
    for at in sorted(range(len(grid)), key=lambda at: abs(at - middle)):
        neighbours = [grid[at + (1 if at < middle else -1)]] if at != middle else []
        tried[grid[at]] = yield grid[at], near(*neighbours)
    for left, right in zip(grid, grid[1:], strict=False):
        add_gap(left, right)
    while gaps and len(tried) < _MOST_TRIALS and -gaps[0][0] > max(height for height, _ in tried.values()):
        _, left, right = heapq.heappop(gaps)
        end = (left + right) // 2
        tried[end] = yield end, near(left, right)
        add_gap(left, end)
        add_gap(end, right)


def _breaks(likelihood: Separable, kinks: Kinks, point: Array) -> Array:
    """Whether each problem's likelihood jumps at some kink; and whether its slope does."""
    rows, broken = point[likelihood.problems], np.zeros((2, len(point)), bool)
    for before, after in zip(kinks.before, kinks.after, strict=True):
        sides = []
        for side in (before, after):
            rows[:, kinks.column] = side
            sides.append(likelihood.by_row(rows)[[0, 1 + kinks.column]])
        differs = ~np.isclose(sides[0], sides[1], rtol=1e-6, atol=1e-8) & ~np.isnan(before)
        broken |= [likelihood.totals(own) > 0 for own in differs]
    return broken
