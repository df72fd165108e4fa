"""Computes weighted quantiles group by group. No group's weights affect the rounding in another group."""

import math
from bisect import bisect_right
from fractions import Fraction
from itertools import accumulate

import numpy as np

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.indexing import segment_cumsum
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .extended_groups import group_min, scale_groups, sort_keys

# Weights add up with rounding error. Without this margin, a position on the edge of two values could get the lower one.
_POSITION_TOLERANCE = 1e-9
# The margin grows with the position by this share, which is a few roundings.
_RELATIVE_POSITION_TOLERANCE = 1e-15
# Up to this position the margin is far below one, so that doubles tell each repeat of a value from the next.
_MAX_ACCURATE_POSITION = 1e12
# A weight counts as at least this share of its group's heaviest, so that their ratio and the total stay doubles.
_MIN_WEIGHT_SHARE = 2.0**-900


def group_quantile(
    values: Array, level: Array, weights: Array, is_relative: Array, groups: IntArray, size: int
) -> Array:
    """Returns each group's quantile at `level`, interpolated linearly as if each value were repeated by its weight.

    If `is_relative` is true, or some of a group's `weights` are below one, the weights are first scaled so that the
    lightest value counts once. A group gives NaN if its level is outside [0, 1], or if it has a missing value, a
    negative or infinite weight, or no weight. `is_relative` is one flag, repeated for each value.
    """
    levels, level, weight_signs = np.full(size, np.nan), extended.narrow(level), extended.unscaled(weights)
    levels[groups] = np.where((level >= 0) & (level <= 1), level, np.nan)
    levels[groups[np.isnan(extended.unscaled(values)) | ~np.isfinite(weight_signs) | (weight_signs < 0)]] = np.nan
    order = np.lexsort((*sort_keys(values), groups))
    order = order[((weight_signs > 0) & ~np.isnan(levels)[groups])[order]]
    if not len(order):
        return np.full(size, np.nan)
    groups = groups[order]
    repeats = _count_repeats(weights[order], groups, size, bool(is_relative.any()))
    lower_terms, upper_terms, fractions = _locate_levels(repeats, np.nan_to_num(levels), groups)
    lower, upper = values[order[lower_terms]], values[order[upper_terms]]
    step = extended.multiply(fractions, extended.add(upper, extended.negative(lower)))
    quantiles = extended.where(np.equal(*extended.comparable(lower, upper)), lower, extended.add(lower, step))
    return extended.where(np.bincount(groups, minlength=size) == 0, np.array(np.nan), quantiles)


def _count_repeats(weights: Array, groups: IntArray, size: int, is_relative: bool) -> FloatArray:
    """Returns how often each value counts, which is at least once, given its positive weight."""
    scaled, exponents = scale_groups(weights, groups, size)
    unit = group_min(scaled, groups, size)
    if not is_relative:
        unit = np.minimum(unit, np.ldexp(1.0, -exponents))
    return np.maximum(scaled / np.maximum(unit, _MIN_WEIGHT_SHARE)[groups], 1)


def _locate_levels(repeats: FloatArray, levels: FloatArray, groups: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Returns, for each group, the two terms between which its quantile lies, and the share of the way to the second.

    The terms are sorted by group and then by value, and each counts `repeats` times. An empty group gets any term.
    """
    counts, running = np.bincount(groups, minlength=len(levels)), segment_cumsum(repeats, groups)
    last_terms = np.cumsum(counts) - 1
    first_terms = last_terms + 1 - counts

    def term_at(position: FloatArray) -> IntArray:
        """Returns the term at each group's position, from 0, in its list of repeated values."""
        reach = position * (1 + _RELATIVE_POSITION_TOLERANCE) + _POSITION_TOLERANCE
        passed = np.bincount(groups[running <= reach[groups]], minlength=len(levels))
        return np.minimum(first_terms + passed, last_terms)

    position = levels * (running[last_terms] - 1)
    lower, upper, fractions = term_at(np.floor(position)), term_at(np.ceil(position)), position % 1
    if (is_far := (position > _MAX_ACCURATE_POSITION) & (levels < 1) & (counts > 0)).any():
        # So far out, rounding could decide between two values, as with the weights 1e17, 1 and 1e17.
        margin = position / _MAX_ACCURATE_POSITION
        for group in np.flatnonzero(is_far & (term_at(position - margin) != term_at(position + margin))):
            first, last = first_terms[group], last_terms[group]
            below, above, fractions[group] = _locate_level_exactly(repeats[first : last + 1], levels[group])
            lower[group], upper[group] = first + below, min(first + above, last)
    return lower, upper, fractions


def _locate_level_exactly(repeats: FloatArray, level: float) -> tuple[int, int, float]:
    """Returns what `_locate_levels` does, for a single group and in rational arithmetic."""
    running = list(accumulate(map(Fraction, repeats)))
    position = Fraction(level) * (running[-1] - 1)
    return bisect_right(running, math.floor(position)), bisect_right(running, math.ceil(position)), float(position % 1)
