"""Picks the best rows of each submarket by their scores."""

import numpy as np

from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# Scores are compared without these last bits of a double's mantissa. What is left is single precision, which keeps
# rounding errors from breaking ties between equal firms, with the whole range of a double.
_DROPPED_BITS = 29
# A rounded score then takes this many bits with its sign, and the group goes in those above.
_SCORE_BITS = 64 - _DROPPED_BITS


def mark_best(scores: FloatArray, groups: IntArray, better_half: bool = False) -> BoolArray:
    """Marks the row with the highest score in each group. `groups` has each row's group, in any order.

    With `better_half`, it marks the better half of each group instead, rounded down. Of two rows with equal scores the
    earlier ranks higher, and NaN ranks lowest.
    """
    keys, counts = _sort_keys(scores, groups), np.bincount(groups)
    wanted = counts // 2 if better_half else np.minimum(counts, 1)
    # Sorting values is many times quicker than finding their order, so each group's last wanted key is looked up.
    last_wanted = np.cumsum(counts) - counts + np.maximum(wanted - 1, 0)
    thresholds = np.sort(keys)[last_wanted][groups]
    is_best = keys < thresholds
    tied = np.flatnonzero(keys == thresholds)
    tied = tied[np.argsort(groups[tied], kind="stable")]
    places = np.arange(len(tied)) - np.searchsorted(groups[tied], groups[tied])
    places_left = wanted - np.bincount(groups, is_best, len(counts))
    is_best[tied] = places < places_left[groups[tied]]
    return is_best


def _sort_keys(scores: FloatArray, groups: IntArray) -> IntArray:
    """Returns integers whose ascending order is by group, and within a group from the highest rounded score down."""
    # The bits of positive doubles, read as integers, are in the order of the doubles.
    sizes = (np.abs(scores).view(np.int64) + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS
    # The bits of NaN are above those of infinity, so it comes last if it counts as negative.
    return (groups.astype(np.int64) << _SCORE_BITS) + np.where(scores > 0, -sizes, sizes)
