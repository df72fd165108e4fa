"""The EM test of one normal class against two, of Chen and Li (2009, Annals of Statistics 37:5A), for unequal variances."""

from __future__ import annotations

from functools import partial

import numpy as np

from hfdsl.support.array_types import Array
from .normal_em import VARIANCE, WEIGHT, Samples, squares_about

# The test's tuning: the weights that it starts from, the size of the penalty on variances, and its EM steps.
_WEIGHTS, _PENALTY, _STEPS = (0.1, 0.3, 0.5), 0.25, 2
# The first class starts at each of these quantiles, with each of these variances.
_LEVELS, _VARIANCES = (0.02, 0.25, 0.5, 0.75, 0.98), (0.1, 2.0)


def em_test(values: Array, masses: Array, groups: Array, size: int) -> Array:
    """Each group's p-value. A sample with no spread is one class."""
    samples = Samples(values, masses, groups, size)
    result, tested = np.where(samples.scale == 0, 1, np.nan), np.flatnonzero(samples.scale > 0)
    if len(tested):
        # The statistic is chi-squared with two degrees of freedom.
        result[tested] = np.exp(-np.maximum(_statistics(samples, tested), 0) / 2)
    return result


def _statistics(samples: Samples, tested: Array) -> Array:
    quantiles = np.array([np.quantile(samples.values[sample], _LEVELS) for sample in tested])
    weight, mean, variance = np.broadcast_arrays(
        np.array(_WEIGHTS)[:, None, None], quantiles[:, None, :, None], np.array(_VARIANCES)
    )
    classes = [weight, mean, variance], [1 - weight, np.zeros_like(mean), np.ones_like(mean)]
    starts = np.stack([np.stack(x, axis=-1) for x in classes], axis=-1).reshape(-1, 3, 2)
    tries = len(_LEVELS) * len(_VARIANCES)
    ends, heights = samples.climb(starts, np.repeat(tested, len(_WEIGHTS) * tries), partial(_update, False))
    points = ends[heights.reshape(-1, tries).argmax(axis=1) + np.arange(0, len(ends), tries)]
    own = np.repeat(tested, len(_WEIGHTS))
    for _ in range(_STEPS + 1):
        likelihood, sums = samples.expectation(points, own)
        points, penalty = _update(True, points, own, sums)
    return 2 * (likelihood + penalty).reshape(len(tested), -1).max(axis=1) + samples.size[tested]


def _update(weights_move: bool, points: Array, samples: Array, sums: Array) -> tuple[Array, Array]:
    """The penalty is zero at one class: two equal halves, each with the sample's variance."""
    counts, weight, variance = sums[:, 0], points[:, WEIGHT], points[:, VARIANCE]
    penalty = np.log(2 * weight.min(axis=1)) - _PENALTY * (1 / variance + np.log(variance) - 1).sum(axis=1)
    mean = sums[:, 1] / counts
    if weights_move:
        total = counts.sum(axis=1) + 1
        first = np.clip(0.5, counts[:, 0] / total, (counts[:, 0] + 1) / total)
        weight = np.column_stack([first, 1 - first])
    variance = (squares_about(mean, sums) + 2 * _PENALTY) / (counts + 2 * _PENALTY)
    return np.stack([weight, mean, variance], axis=1), penalty
