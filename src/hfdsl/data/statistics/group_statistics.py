"""Reduces flat arrays group by group: sums, extremes, ranks, quantiles and measures of concentration.

Throughout, `groups` has each term's group, from 0 to `size - 1`, and the other arrays have one entry for each term. A
term with the mass m counts as m identical terms. Values and results may be extended arrays, which
`hfdsl.data.arrays.extended_range` describes.
"""

from collections.abc import Callable

import numpy as np

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.indexing import segment_cumsum, segment_sum
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .extended_groups import group_max, group_min, group_product, group_sum, scale_groups, sort_keys
from .normal_em import em_test
from .quantiles import group_quantile

# With fewer terms, a sort is too quick for a first try that fails on ties to be worthwhile.
_MIN_TERMS_FOR_QUICKSORT = 1000


def reduce_groups(kind: str, operands: list[Array], groups: IntArray, size: int) -> Array:
    """Returns the reduction `kind`, such as "sum" or "quantile", for each of `size` groups.

    `operands` holds the terms' values, followed by any further arguments of the reduction, such as a quantile's level.
    """
    return _REDUCTIONS[kind](*operands, groups, size)


def rank_in_groups(values: Array, groups: IntArray) -> FloatArray:
    """Returns each value's rank in its group, with 1 for the largest and NaN for NaN. Ties go in input order."""
    order, counts = _descending_order(values, groups), np.bincount(groups)
    result = np.empty(len(values))
    result[order] = np.arange(1, len(values) + 1) - (np.cumsum(counts) - counts)[groups[order]]
    return np.where(np.isnan(extended.unscaled(values)), np.nan, result)


def _descending_order(values: Array, groups: IntArray) -> IntArray:
    """Returns the terms in order of their group, and within it from the largest value down, with NaN last."""
    keys = sort_keys(extended.negative(values))
    if len(keys) == 1 and len(values) >= _MIN_TERMS_FOR_QUICKSORT:
        # The unstable sort is several times quicker, and so is the stable one on a narrow type.
        order = np.argsort(keys[0])
        order = order[np.argsort(groups.astype(np.min_scalar_type(groups.max()))[order], kind="stable")]
        in_order = keys[0][order]
        if np.all((in_order[1:] > in_order[:-1]) | (np.diff(groups[order]) != 0)):
            return order
    return np.lexsort((*keys, groups))


def _mass_above(scores: Array, masses: Array, groups: IntArray) -> Array:
    """Returns, for each term, the total mass of the terms in its group that rank above it by `scores`.

    Among equal scores, the earlier term ranks higher. A term whose score is NaN gets NaN.
    """
    order, above = _descending_order(scores, groups), np.empty(len(scores))
    is_top = np.diff(groups[order], prepend=-1) != 0
    above[order] = np.where(is_top, 0, np.roll(segment_cumsum(masses[order], groups[order]), 1))
    return np.where(np.isnan(extended.unscaled(scores)), np.nan, above)


def _top_share(values: Array, fraction: Array, masses: Array, scores: Array, groups: IntArray, size: int) -> Array:
    """Returns the share of each group's total of `masses * values` that belongs to its top terms by `scores`.

    The top terms are those that make up `fraction` of the group's mass, such as 0.1 for the top tenth. The term on the
    boundary counts in part. A fraction outside [0, 1] gives NaN.
    """
    fraction, masses = extended.narrow(fraction), extended.narrow(masses)
    mass_left = fraction * segment_sum(masses, groups, size)[groups] - _mass_above(scores, masses, groups)
    mass_counted = np.where((fraction >= 0) & (fraction <= 1), np.clip(mass_left, 0, masses), np.nan)
    top, total = (group_sum(extended.multiply(mass, values), groups, size) for mass in (mass_counted, masses))
    return extended.divide(top, total)


def _tail_index(values: Array, masses: Array, groups: IntArray, size: int) -> Array:
    """Returns each group's Pareto index: minus the slope of log(rank - 1/2) on log(value).

    The half corrects the bias in small samples, as in Gabaix and Ibragimov (2011).
    """
    logs, masses = extended.log(values), extended.narrow(masses)

    def weighted_mean(x: Array) -> Array:
        return segment_sum(np.where(masses > 0, masses * x, 0), groups, size) / segment_sum(masses, groups, size)

    centred_logs = logs - weighted_mean(logs)[groups]
    log_ranks = np.log(_mass_above(values, masses, groups) + masses / 2)
    return -weighted_mean(centred_logs * log_ranks) / weighted_mean(centred_logs**2)


def _em_test(values: Array, masses: Array, groups: IntArray, size: int) -> Array:
    """Returns each group's p-value in the EM test, which does not depend on the scale of the values."""
    return em_test(scale_groups(values, groups, size)[0], extended.narrow(masses), groups, size)


# Each takes the reduction's operands, and then `groups` and `size`.
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    "sum": group_sum,
    "count": group_sum,
    "prod": group_product,
    "min": group_min,
    "max": group_max,
    "quantile": group_quantile,
    "top_share": _top_share,
    "tail_index": _tail_index,
    "em_test": _em_test,
}
