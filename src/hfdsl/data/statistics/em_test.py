"""Tests one normal class against two with unequal variances, by the EM test.

The test is that of Chen and Li (2009, Annals of Statistics 37:5A). For each of a few fixed weights it maximises a
penalised likelihood, takes a few EM steps that free the weight, and compares the best result with a single class.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hfdsl.support.array_types import Array, FloatArray, IntArray
from .normal_em import VARIANCE, WEIGHT, StandardizedSamples, sum_of_squares_about

# The first class's weights. They must include 1/2, and by symmetry none need exceed it. More would add time, but little
# power, since the EM steps move them.
_INITIAL_WEIGHTS = (0.1, 0.3, 0.5)
# The size of the penalty that keeps a variance from collapsing on one point. A smaller one rejects too often in small
# samples, and a larger one loses power against unequal variances.
_VARIANCE_PENALTY = 0.25
# The limiting distribution holds for any fixed number of steps. Further ones change the statistic little.
_EM_STEPS = 2
# The likelihood has many local maxima, so the first class starts in either tail and in the bulk of the sample.
_START_QUANTILES = (0.02, 0.25, 0.5, 0.75, 0.98)
# It starts both narrower and wider than the sample, whose variance is 1, to find a spike as well as heavy tails.
_START_VARIANCES = (0.1, 2.0)


def em_test(values: Array, masses: Array, groups: IntArray, size: int) -> FloatArray:
    """Returns, for each of `size` groups, the p-value of the hypothesis that its values come from one normal class.

    `masses` are frequency weights. A group with no spread gives 1, and one that is empty or has a NaN gives NaN.
    """
    samples = StandardizedSamples(values, masses, groups, size)
    p_values, tested = np.where(samples.scale == 0, 1, np.nan), np.flatnonzero(samples.scale > 0)
    if len(tested):
        # The statistic is chi-squared with two degrees of freedom.
        p_values[tested] = np.exp(-np.maximum(_test_statistics(samples, tested), 0) / 2)
    return p_values


def _test_statistics(samples: StandardizedSamples, tested: IntArray) -> FloatArray:
    """Returns the penalised likelihood-ratio statistic for each of the `tested` samples."""
    quantiles = np.array([np.quantile(samples.values[sample], _START_QUANTILES) for sample in tested])
    # The axes are the sample, the weight, the starting mean and the starting variance.
    weight, mean, variance = np.broadcast_arrays(
        np.array(_INITIAL_WEIGHTS)[:, None, None], quantiles[:, None, :, None], np.array(_START_VARIANCES)
    )
    first_class = np.stack([weight, mean, variance], axis=-1)
    second_class = np.stack([1 - weight, np.zeros_like(mean), np.ones_like(mean)], axis=-1)
    starts = np.stack([first_class, second_class], axis=-1).reshape(-1, 3, 2)
    starts_per_weight = len(_START_QUANTILES) * len(_START_VARIANCES)
    sample_of_point = np.repeat(tested, len(_INITIAL_WEIGHTS))
    maxima, log_likelihoods = samples.run_em(
        starts, np.repeat(sample_of_point, starts_per_weight), partial(_maximization_step, updates_weights=False)
    )
    best_starts = log_likelihoods.reshape(-1, starts_per_weight).argmax(axis=1)
    points = maxima[best_starts + np.arange(0, len(maxima), starts_per_weight)]
    # The last pass only measures the point that the steps have reached.
    for _ in range(_EM_STEPS + 1):
        log_likelihood, sums = samples.expectation_step(points, sample_of_point)
        points, penalty = _maximization_step(points, sample_of_point, sums, updates_weights=True)
    # In standard units, one class has the log-likelihood -size / 2.
    return 2 * (log_likelihood + penalty).reshape(len(tested), -1).max(axis=1) + samples.size[tested]


def _maximization_step(
    points: FloatArray, sample_of_point: IntArray, sums: FloatArray, updates_weights: bool
) -> tuple[FloatArray, FloatArray]:
    """Returns the points after the test's penalised M-step, and the penalty at the given points.

    The penalty is zero at one class, which is two equal halves that each have the sample's variance, and else negative.
    """
    counts, weight, variance = sums[:, 0], points[:, WEIGHT], points[:, VARIANCE]
    penalty = np.log(2 * weight.min(axis=1)) - _VARIANCE_PENALTY * (1 / variance + np.log(variance) - 1).sum(axis=1)
    mean = sums[:, 1] / counts
    if updates_weights:
        # The penalty acts as one more observation in the smaller class, but does not carry its weight past 1/2.
        total = counts.sum(axis=1) + 1
        first_weight = np.clip(0.5, counts[:, 0] / total, (counts[:, 0] + 1) / total)
        weight = np.column_stack([first_weight, 1 - first_weight])
    variance = (sum_of_squares_about(mean, sums) + 2 * _VARIANCE_PENALTY) / (counts + 2 * _VARIANCE_PENALTY)
    return np.stack([weight, mean, variance], axis=1), penalty
