"""The EM algorithm for mixtures of normals, on many samples and from many starts at once.

A point has three rows, the weights, means and variances, and a column for each class. It is in its sample's standard units.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hfdsl.support.array_types import Array

WEIGHT, MEAN, VARIANCE = range(3)
# A search ends when a step gains less than this for each observation.
TOLERANCE = 1e-8
_MOST_ROUNDS = 200
# Densities in one pass: few enough to stay in the processor's cache.
_CHUNK = 1 << 16

# From points, their samples and their classes' sums of 1, x and x^2: the next points, and a penalty on the present ones.
Update = Callable[[Array, Array, Array], tuple[Array, Array]]


class Samples:
    """Weighted values, split by group and standardised. A sample with no spread has a `scale` of 0."""

    def __init__(self, values: Array, weights: Array, groups: Array, count: int) -> None:
        values, weights = values.astype(float), weights.astype(float)
        self.size = np.bincount(groups, weights, count)
        with np.errstate(all="ignore"):
            self.centre = np.bincount(groups, weights * values, count) / self.size
            centred = values - self.centre[groups]
            spread = np.sqrt(np.bincount(groups, weights * centred**2, count) / self.size)
            self.scale = np.where(spread <= 1e-13 * np.abs(self.centre), 0, spread)
            standard = np.where(self.scale[groups] > 0, centred / self.scale[groups], 0)
        rows = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])
        self.values = [standard[own] for own in rows]
        self._powers = [np.stack([np.ones_like(x), x, x * x]) for x in self.values]
        self._weighted = [(x * weights[own]).T.copy() for x, own in zip(self._powers, rows, strict=True)]

    def expectation(self, points: Array, samples: Array) -> tuple[Array, Array]:
        """Each point's log-likelihood, less a constant, and its classes' sums. `samples` is in ascending order."""
        weight, mean, variance = points.transpose(1, 2, 0)
        constant = np.log(weight) - (np.log(variance) + mean**2 / variance) / 2
        quadratics = np.stack([constant, mean / variance, -0.5 / variance], axis=-1)
        likelihood, sums = np.empty(len(points)), np.empty_like(quadratics)
        present, firsts, counts = (x.tolist() for x in np.unique(samples, return_index=True, return_counts=True))
        for sample, first, count in zip(present, firsts, counts, strict=True):
            powers, weighted = self._powers[sample], self._weighted[sample]
            stride = max(1, _CHUNK // (len(weight) * len(weighted)))
            for start in range(first, first + count, stride):
                own = slice(start, min(start + stride, first + count))
                shares = quadratics[:, own] @ powers
                largest = shares.max(axis=0)
                shares -= largest
                # Exponentials that underflow are slow, and make no difference.
                np.exp(np.maximum(shares, -200, out=shares), out=shares)
                total = shares.sum(axis=0)
                shares /= total
                sums[:, own] = shares @ weighted
                likelihood[own] = (np.log(total) + largest) @ weighted[:, 0]
        return likelihood, sums.transpose(1, 2, 0)

    def climb(self, starts: Array, samples: Array, update: Update) -> tuple[Array, Array]:
        """Where EM ends from each start, and the penalised log-likelihood there.

        Every two steps are extrapolated, as in Varadhan and Roland's SQUAREM, and the leap is kept only if it gains.
        """

        def step(points: Array, own: Array) -> tuple[Array, Array]:
            likelihood, sums = self.expectation(points, own)
            following, penalty = update(points, own, sums)
            return following, likelihood + penalty

        ends, heights = np.empty_like(starts), np.empty(len(starts))
        active, points, reach = np.arange(len(starts)), starts, np.ones(len(starts))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                first, before = step(points, samples[active])
                second, after = step(first, samples[active])
                ends[active], heights[active] = first, after
                # A start that is outside the bounds may lose on its first step.
                going = np.abs(after - before) >= TOLERANCE * self.size[samples[active]]
                active, points, first, second, after = (x[going] for x in (active, points, first, second, after))
                if not len(active):
                    break
                leap, length = _extrapolated(points, first, second, reach[active])
                landed, height = step(leap, samples[active])
                gains = height >= after
                points = np.where(gains[:, None, None], landed, second)
                reach[active] *= np.where(gains, np.where(length == reach[active], 4, 1), 1 / 4)
                reach = np.maximum(reach, 1)
        return ends, np.where(np.isnan(heights), -np.inf, heights)


def _extrapolated(start: Array, first: Array, second: Array, reach: Array) -> tuple[Array, Array]:
    """Weights and variances move in logs, and so stay positive."""
    logged = np.array([True, False, True])[:, None]
    start, first, second = (np.where(logged, np.log(x), x) for x in (start, first, second))
    move, bend = first - start, second - 2 * first + start
    length = np.clip(np.sqrt((move**2).sum(axis=(1, 2)) / (bend**2).sum(axis=(1, 2))), 1, reach)
    leap = start + 2 * length[:, None, None] * move + length[:, None, None] ** 2 * bend
    leap = np.where(logged, np.exp(leap), leap)
    leap[:, WEIGHT] /= leap[:, WEIGHT].sum(axis=1, keepdims=True)
    return leap, length


def squares_about(mean: Array, sums: Array) -> Array:
    """Each class's sum of squared distances from `mean`."""
    return sums[:, 2] - 2 * mean * sums[:, 1] + mean**2 * sums[:, 0]
