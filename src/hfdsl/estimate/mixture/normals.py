"""Finds the best classes of a normal mixture by EM, and the freed values that give them."""

from __future__ import annotations

import numpy as np

from hfdsl.data.statistics.normal_em import MEAN, VARIANCE, WEIGHT, Samples, squares_about
from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array
from .batched_newton import ascend
from .form import Normals
from .likelihood import Separable

# The least share of its sample's variance that EM can tell from none.
NARROWEST = 1e-12


def random_starts(samples: Samples, classes: int, count: int, seed: int) -> Array:
    """By sample and start. Means are at random quantiles, so neither the order of rows nor other samples matter."""
    draws = np.random.default_rng(seed).random((count, 3, classes))
    starts = np.empty((len(samples.values), count, 3, classes))
    starts[:, :, WEIGHT] = (draws[:, WEIGHT] + 0.1) / (draws[:, WEIGHT] + 0.1).sum(axis=1, keepdims=True)
    starts[:, :, MEAN] = [np.quantile(values, draws[:, MEAN]) for values in samples.values]
    starts[:, :, VARIANCE] = 0.04 ** draws[:, VARIANCE]
    return starts


class NormalClasses:
    """Classes are in the layout and units of `data/em.py`. `is_free` says whether the freed values reach all such classes."""

    def __init__(self, likelihood: Separable, form: Normals) -> None:
        self._likelihood, self._count = likelihood, len(form.rows[WEIGHT])
        values = likelihood.rows.numbers(form.value)
        self.samples = Samples(values, likelihood.weights, likelihood.problems, len(likelihood.firsts))
        self._formulas = likelihood.compiled([x for row in form.rows for x in row], 1, likelihood.firsts)
        # Classes that share a mean or a variance pool their sums.
        self._ties = [np.array([[one == other for one in row] for other in row], float) for row in form.rows]
        self._declared, slopes, leak = self._at(likelihood.start)
        moved = np.any(np.abs(slopes) > 1e-9 * np.abs(slopes).max(axis=(1, 2), keepdims=True), axis=0)
        leaks = np.any(np.abs(leak) > 1e-9 * (1 / (np.abs(likelihood.start) + 1e-3)), axis=0)
        if np.any(leaks & ~moved[MEAN:].any(axis=(0, 1))):
            hint = "Write the last weight as 1 less the others."
            raise ModelError("the weights of the classes do not add up to 1 whatever the freed values", hint=hint)
        distinct = [{x for x in row if likelihood.moves(x)} for row in form.rows[MEAN:]]
        free = max(int(moved[WEIGHT].any(axis=1).sum()) - 1, 0) + sum(map(len, distinct))
        self.is_free = free == len(likelihood.refs) and not leaks.any()
        # Where each class's mean, or else its variance, stands among the freed values.
        places = np.where(moved[MEAN:], likelihood.places[0], np.inf).min(axis=-1)
        self._written = np.argsort(np.lexsort(places[::-1]))
        self._lower, self._upper = self._bounds(moved, slopes)

    def _at(self, point: Array) -> tuple[Array, Array, Array]:
        """The classes, their slopes in the freed values, and the slopes of the log of the weights' sum."""
        found, (problems, refs) = self._formulas(point).T, point.shape
        classes = found[:, : 3 * self._count].reshape(problems, 3, -1)
        slopes = found[:, 3 * self._count :].reshape(problems, 3, -1, refs)
        total, scale = classes[:, WEIGHT].sum(axis=1), np.where(self.samples.scale > 0, self.samples.scale, 1)
        leak = slopes[:, WEIGHT].sum(axis=1) / total[:, None]
        classes[:, MEAN] -= self.samples.centre[:, None]
        units = np.column_stack([total, scale, scale**2])[:, :, None]
        return classes / units, slopes / units[..., None], leak

    def _bounds(self, moved: Array, slopes: Array) -> tuple[Array, Array]:
        """What no freed value moves stays as declared. What one alone moves has that one's bounds."""
        likelihood, movers = self._likelihood, moved.sum(axis=-1)
        lower, upper = (np.where(movers == 0, self._declared, far) for far in (-np.inf, np.inf))
        for at in range(len(likelihood.refs)):
            for sign, bound in ((-1, likelihood.lower), (1, likelihood.upper)):
                point = likelihood.start.copy()
                point[:, at] = np.clip(bound[:, at], -1e100, 1e100)
                end = self._at(point)[0]
                alone = moved[..., at] & (movers == 1)
                lower = np.where(alone & (sign * slopes[..., at] < 0) & (end <= self._declared), end, lower)
                upper = np.where(alone & (sign * slopes[..., at] > 0) & (end >= self._declared), end, upper)
        lower[:, VARIANCE] = np.maximum(lower[:, VARIANCE], NARROWEST)
        return lower, upper

    def _update(self, points: Array, problems: Array, sums: Array) -> tuple[Array, Array]:
        lower, upper, counts, ties = self._lower[problems], self._upper[problems], sums[:, 0], self._ties
        precision = 1 / points[:, VARIANCE]
        mean = (sums[:, 1] * precision) @ ties[MEAN] / ((counts * precision) @ ties[MEAN])
        mean = np.clip(mean, lower[:, MEAN], upper[:, MEAN])
        variance = squares_about(mean, sums) @ ties[VARIANCE] / (counts @ ties[VARIANCE])
        following = np.stack([_shares(counts, lower[:, WEIGHT], upper[:, WEIGHT]), mean, variance], axis=1)
        # A point beyond the bounds must not look better than those within them.
        outside = np.any((points < lower - 1e-9 * np.abs(lower)) | (points > upper + 1e-9 * np.abs(upper)), axis=(1, 2))
        return np.clip(following, lower, upper), np.where(outside, -np.inf, 0)

    def search(self, count: int) -> tuple[Array, Array]:
        """By problem and start: the classes reached, and their height. The first start is as declared."""
        drawn = random_starts(self.samples, self._count, count, self._likelihood.economy.seed)
        starts = np.concatenate([self._declared[:, None], drawn[:, :-1]], axis=1)
        problems = np.repeat(np.arange(len(starts)), count)
        ends, heights = self.samples.climb(starts.reshape(-1, 3, self._count), problems, self._update)
        return ends.reshape(starts.shape), heights.reshape(-1, count)

    def best_point(self, ends: Array, heights: Array) -> Array:
        """The freed values of each problem's highest end."""
        return self._inverse(self._in_declared_order(ends[np.arange(len(ends)), heights.argmax(axis=1)]))

    def height(self, point: Array) -> Array:
        return self.samples.expectation(self._at(point)[0], np.arange(len(point)))[0]

    def _in_declared_order(self, classes: Array) -> Array:
        """Classes that can trade places take the order of their declared means; or if those are equal, of their variances."""
        declared = self._declared
        by = np.where(
            (np.ptp(declared[:, MEAN], axis=1) == 0) & (np.ptp(declared[:, VARIANCE], axis=1) > 0), VARIANCE, MEAN
        )
        problems, written = np.arange(len(classes)), self._written
        ranks = np.argsort(np.lexsort((np.broadcast_to(written, declared[:, MEAN].shape), declared[problems, by])))
        order = np.take_along_axis(np.argsort(classes[problems, by], kind="stable"), ranks, axis=1)
        moved = np.take_along_axis(classes, order[:, None], axis=2)
        allowed = np.isclose(np.clip(moved, self._lower, self._upper), moved, rtol=1e-9, atol=0).all(axis=(1, 2))
        for row in (MEAN, VARIANCE):
            allowed &= np.isclose(moved[:, row], moved[:, row, self._ties[row].argmax(axis=1)]).all(axis=1)
        return np.where(allowed[:, None, None], moved, classes)

    def _inverse(self, classes: Array) -> Array:
        """By least squares, with means in standard deviations and variances in logs."""
        likelihood, variance = self._likelihood, classes[:, VARIANCE]

        def fit(point: Array) -> tuple[Array, Array, Array]:
            found, slopes, _ = self._at(point)
            units = np.stack([np.ones_like(variance), np.sqrt(variance), found[:, VARIANCE]], axis=1)
            gaps, slopes = (found - classes) / units, slopes / units[..., None]
            gaps[:, VARIANCE] = np.log(found[:, VARIANCE] / variance)
            value = np.where(np.isfinite(gaps).all(axis=(1, 2)), -(gaps**2).sum(axis=(1, 2)) / 2, -np.inf)
            return value, -np.einsum("prk,prki->pi", gaps, slopes), -np.einsum("prki,prkj->pij", slopes, slopes)

        return ascend(fit, likelihood.start, likelihood.lower, likelihood.upper, np.ones(len(classes))).point


def _shares(counts: Array, lower: Array, upper: Array) -> Array:
    """The most likely weights within bounds: in proportion to the counts, where no bound binds."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    bound = np.flatnonzero(np.any((shares < lower) | (shares > upper), axis=1))
    if len(bound):
        own, lower, upper, log_factor = shares[bound], lower[bound], upper[bound], np.zeros((len(bound), 1))
        for halvings in range(56):
            excess = np.clip(own * np.exp(log_factor), lower, upper).sum(axis=1, keepdims=True) - 1
            log_factor -= np.sign(excess) * 2.0 ** (7 - halvings)
        shares[bound] = np.clip(own * np.exp(log_factor), lower, upper)
    return shares
