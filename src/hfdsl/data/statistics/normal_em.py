"""Runs the EM algorithm and the EM test for mixtures of normals, on many samples and from many starts at once.

A *point* is one mixture, in its sample's standard units. An array of points has the shape (points, 3, classes), where
`WEIGHT`, `MEAN` and `VARIANCE` index the middle axis. Their *sums* are the sufficient statistics, in the same shape:
for each class, the sums of 1, x and x^2, with each observation weighted by its probability of being in the class.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from hfdsl.support.array_types import Array, FloatArray, IntArray

WEIGHT, MEAN, VARIANCE = range(3)
# A search ends when a step changes the log-likelihood by less than this for each observation. EM converges linearly, so
# a tighter limit costs many steps, while a looser one stops on the plateaus that mixtures have.
EM_TOLERANCE = 1e-8
# A round is three EM steps. The limit keeps a few starts that crawl along a ridge from holding up the whole batch.
_MAX_ROUNDS = 200
# So many densities are computed in one pass. At 512 kB they stay in the processor's cache.
_DENSITIES_PER_CHUNK = 1 << 16
# A standard deviation below this share of the mean is what rounding leaves of equal values.
_MIN_RELATIVE_SPREAD = 1e-13
# Exponentials that underflow are slow. This floor is far from underflow, and exp(-200) changes no sum.
_MIN_LOG_DENSITY_RATIO = -200
# The longest extrapolation allowed grows by this factor when it gains, and shrinks by it after a loss. A smaller one is
# slow to reach the long steps that flat likelihoods need, and a larger one wastes rounds by overshooting.
_STEP_LIMIT_FACTOR = 4

# Takes points, the sample of each, and their sums. Returns the next points, and a penalty on each given one.
MaximizationStep: TypeAlias = Callable[[FloatArray, IntArray, FloatArray], tuple[FloatArray, FloatArray]]

# The rest tune the EM test.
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


class StandardizedSamples:
    """Weighted observations, split by group into samples, each standardised to a mean of 0 and a variance of 1.

    Attributes:
        size: Each sample's total weight.
        centre: Each sample's mean, in the original units.
        scale: Each sample's standard deviation in those units, or exactly 0 if its values are all equal.
        values: Each sample's standardised values.
    """

    def __init__(self, values: Array, weights: Array, groups: IntArray, count: int) -> None:
        """Splits `values` into `count` samples. `values[i]` is in sample `groups[i]`, and counts `weights[i]` times."""
        values, weights = values.astype(float), weights.astype(float)
        self.size: Array = np.bincount(groups, weights, count)
        with np.errstate(all="ignore"):
            self.centre = np.bincount(groups, weights * values, count) / self.size
            centred = values - self.centre[groups]
            deviation = np.sqrt(np.bincount(groups, weights * centred**2, count) / self.size)
            self.scale = np.where(deviation <= _MIN_RELATIVE_SPREAD * np.abs(self.centre), 0, deviation)
            standardised = np.where(self.scale[groups] > 0, centred / self.scale[groups], 0)
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])
        self.values = [standardised[rows] for rows in members]
        # For each sample, 1, x and x^2 in the shape (3, observations); and their transpose, times the weights.
        self._powers = [np.stack([np.ones_like(x), x, x * x]) for x in self.values]
        self._weighted_powers = [(x * weights[rows]).T.copy() for x, rows in zip(self._powers, members, strict=True)]

    def expectation_step(self, points: FloatArray, sample_of_point: IntArray) -> tuple[FloatArray, FloatArray]:
        """Takes the E-step, and returns the log-likelihood and the sufficient statistics of each mixture in `points`.

        `sample_of_point` gives the sample that each mixture is fitted to, and must be in ascending order. The
        log-likelihoods leave out the terms in log(2 pi).
        """
        weight, mean, variance = points.transpose(1, 2, 0)
        # The log of a class's weight times its density is a quadratic in x. The shape is (classes, points, 3).
        constant = np.log(weight) - (np.log(variance) + mean**2 / variance) / 2
        quadratics = np.stack([constant, mean / variance, -0.5 / variance], axis=-1)
        log_likelihood, sums = np.empty(len(points)), np.empty_like(quadratics)
        runs = (x.tolist() for x in np.unique(sample_of_point, return_index=True, return_counts=True))
        for sample, first, count in zip(*runs, strict=True):
            powers, weighted_powers = self._powers[sample], self._weighted_powers[sample]
            points_per_chunk = max(1, _DENSITIES_PER_CHUNK // (len(weight) * len(weighted_powers)))
            for start in range(first, first + count, points_per_chunk):
                chunk = slice(start, min(start + points_per_chunk, first + count))
                # A softmax over the classes turns the log densities, in place, into posterior probabilities.
                posterior = quadratics[:, chunk] @ powers
                largest = posterior.max(axis=0)
                posterior -= largest
                np.exp(np.maximum(posterior, _MIN_LOG_DENSITY_RATIO, out=posterior), out=posterior)
                total = posterior.sum(axis=0)
                posterior /= total
                sums[:, chunk] = posterior @ weighted_powers
                log_likelihood[chunk] = (np.log(total) + largest) @ weighted_powers[:, 0]
        return log_likelihood, sums.transpose(1, 2, 0)

    def run_em(
        self, starts: FloatArray, sample_of_start: IntArray, maximize: MaximizationStep
    ) -> tuple[FloatArray, FloatArray]:
        """Runs EM from each mixture in `starts`, and returns the mixtures reached and their penalised log-likelihoods.

        `sample_of_start` gives the sample of each start, and must be in ascending order. `maximize` takes the M-step
        and supplies the penalty. A log-likelihood that is NaN is returned as -inf.

        Every two steps are extrapolated, as in Varadhan and Roland's SQUAREM. The leap is kept only if it does not
        lower the penalised log-likelihood.
        """

        def em_step(points: FloatArray, sample_of_point: IntArray) -> tuple[FloatArray, FloatArray]:
            """Returns the next points, and the penalised log-likelihood at the given ones."""
            log_likelihood, sums = self.expectation_step(points, sample_of_point)
            next_points, penalty = maximize(points, sample_of_point, sums)
            return next_points, log_likelihood + penalty

        maxima, objectives = np.empty_like(starts), np.empty(len(starts))
        active: IntArray = np.arange(len(starts))
        points, step_limits = starts, np.ones(len(starts))
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ROUNDS):
                first, before = em_step(points, sample_of_start[active])
                second, after = em_step(first, sample_of_start[active])
                maxima[active], objectives[active] = first, after
                # A start that is outside the bounds may lose on its first step.
                is_moving = np.abs(after - before) >= EM_TOLERANCE * self.size[sample_of_start[active]]
                active = active[is_moving]
                points, first, second, after = (x[is_moving] for x in (points, first, second, after))
                if not len(active):
                    break
                leap, step_length = _extrapolate(points, first, second, step_limits[active])
                after_leap, objective_at_leap = em_step(leap, sample_of_start[active])
                has_gained = objective_at_leap >= after
                points = np.where(has_gained[:, None, None], after_leap, second)
                growth = np.where(step_length == step_limits[active], _STEP_LIMIT_FACTOR, 1)
                step_limits[active] *= np.where(has_gained, growth, 1 / _STEP_LIMIT_FACTOR)
                step_limits = np.maximum(step_limits, 1)
        return maxima, np.where(np.isnan(objectives), -np.inf, objectives)


def _extrapolate(
    start: FloatArray, first: FloatArray, second: FloatArray, step_limits: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns SQUAREM's extrapolation from the successive EM iterates `start`, `first` and `second`.

    It also returns each point's step length, which lies between 1 and that point's entry in `step_limits`. Weights and
    variances are extrapolated in logs, and so stay positive.
    """
    is_in_logs = np.array([True, False, True])[:, None]
    start, first, second = (np.where(is_in_logs, np.log(x), x) for x in (start, first, second))
    difference, second_difference = first - start, second - 2 * first + start
    ratio = (difference**2).sum(axis=(1, 2)) / (second_difference**2).sum(axis=(1, 2))
    step_length = np.clip(np.sqrt(ratio), 1, step_limits)
    leap = start + 2 * step_length[:, None, None] * difference + step_length[:, None, None] ** 2 * second_difference
    leap = np.where(is_in_logs, np.exp(leap), leap)
    leap[:, WEIGHT] /= leap[:, WEIGHT].sum(axis=1, keepdims=True)
    return leap, step_length


def sum_of_squares_about(mean: FloatArray, sums: FloatArray) -> FloatArray:
    """Returns each class's weighted sum of squared distances from `mean`, given the sufficient statistics `sums`.

    `mean` and the result have the shape (points, classes).
    """
    return sums[:, 2] - 2 * mean * sums[:, 1] + mean**2 * sums[:, 0]


def em_test(values: Array, masses: Array, groups: IntArray, size: int) -> FloatArray:
    """Returns, for each of `size` groups, the p-value of the hypothesis that its values come from one normal class.

    This is the EM test of Chen and Li (2009, Annals of Statistics 37:5A), against two classes with unequal variances.
    For each of a few fixed weights it maximises a penalised likelihood, takes a few EM steps that free the weight, and
    compares the best result with a single class.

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
    with_fixed_weights = partial(_maximization_step, updates_weights=False)
    maxima, log_likelihoods = samples.run_em(starts, np.repeat(sample_of_point, starts_per_weight), with_fixed_weights)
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
    """Takes the EM test's penalised M-step from the sufficient statistics `sums`.

    Returns the new mixtures, and the penalty at the old ones, `points`. The classes' weights stay fixed unless
    `updates_weights` is true. `sample_of_point` is unused, and is there to fit `MaximizationStep`.

    The penalty is zero if both classes have the weight 1/2 and the sample's variance, and is otherwise negative.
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
