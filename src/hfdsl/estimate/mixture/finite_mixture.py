"""Searches a mixture's likelihood from many starts."""

from __future__ import annotations

import numpy as np

from hfdsl.data.statistics.normal_em import TOLERANCE, VARIANCE
from hfdsl.estimate.common.sample import start_count
from hfdsl.model.ir.nodes import Expr
from hfdsl.support.array_types import Array
from .batched_newton import Peaks
from .fits import Outcome
from .form import as_normals
from .likelihood import Separable
from .normals import NARROWEST, NormalClasses

_STARTS = 20
_NO_PEAK = (
    "no start reached a peak; try more, and if a class can shrink onto one value, give its spread a floor above 0"
)


def fit_mixture(likelihood: Separable, parts: list[Expr]) -> Outcome:
    count, centre = start_count(likelihood.economy, likelihood.estimation, _STARTS), likelihood.start
    # EM stops short of its peak, by many times its last step.
    slack = 1e-4 + 100 * TOLERANCE * likelihood.size
    form = as_normals(likelihood, parts)
    if form and (classes := NormalClasses(likelihood, form)).is_free:
        peaks, heights, barred = _by_em(likelihood, classes, count, slack)
        if not barred:
            return _outcome(likelihood, peaks, heights, slack)
        centre = peaks.point
    return _outcome(likelihood, *_scattered(likelihood, centre, count), slack)


def _by_em(likelihood: Separable, classes: NormalClasses, count: int, slack: Array) -> tuple[Peaks, Array, bool]:
    """The peaks, each start's height, and whether a bound that EM does not know, on several classes, bars its best point."""
    ends, heights = classes.search(count)
    peaks = likelihood.ascend(classes.best_point(ends, heights))
    # Newton's method tells a class that is only narrow from one that shrinks without end.
    narrow = np.any(ends[:, :, VARIANCE] <= NARROWEST, axis=-1)
    endless = narrow & np.isinf(likelihood.heights(peaks))[:, None]
    if endless.any():
        heights = np.where(endless, -np.inf, heights)
        peaks = likelihood.ascend(classes.best_point(ends, heights))
    lost = classes.height(peaks.point) < heights.max(axis=1) - slack
    return peaks, heights, bool(np.any(lost & ~narrow[np.arange(len(lost)), heights.argmax(axis=1)]))


def _outcome(likelihood: Separable, peaks: Peaks, heights: Array, slack: Array) -> Outcome:
    best = heights.max(axis=1)
    reached = (heights >= (best - slack)[:, None]).sum(axis=1)
    statistics = {"starts": np.full(len(best), heights.shape[1]), "starts_at_best": reached}
    return Outcome(peaks, np.isfinite(best + likelihood.heights(peaks)), _NO_PEAK, statistics)


def _scattered(likelihood: Separable, centre: Array, count: int) -> tuple[Peaks, Array]:
    """Newton's method from points about the best so far, each as far off as one observation leaves it in doubt."""
    draws = np.random.default_rng(likelihood.economy.seed).normal(size=(count - 1, len(likelihood.refs)))
    best = likelihood.ascend(centre)
    heights = [likelihood.heights(best)]
    for at, draw in enumerate(draws[:, np.argsort(np.argsort(likelihood.places[0]))]):
        doubt = np.sqrt(likelihood.size[:, None] / np.abs(np.einsum("pii->pi", best.hessian)))
        # Every third start is about the declared values, in case the best so far has lost a class.
        around = best.point if at % 3 < 2 else likelihood.start
        move = draw * np.fmin(doubt, 1 + np.abs(around)) if at % 3 < 2 else draw * (1 + np.abs(around))
        room = np.where(move > 0, likelihood.upper - around, around - likelihood.lower)
        peaks = likelihood.ascend(around + move / (1 + np.abs(move) / room))
        heights.append(likelihood.heights(peaks))
        best = best.replaced(heights[-1] > np.max(heights[:-1], axis=0), peaks)
    return best, np.column_stack(heights)
