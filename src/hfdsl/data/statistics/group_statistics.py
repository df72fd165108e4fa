"""Reduces flat arrays group by group: sums, extremes, ranks, quantiles and measures of concentration.

Throughout, `groups` has each term's group, from 0 to `size - 1`, and the other arrays have one entry for each term. A
term with the mass m counts as m identical terms.
"""

from collections.abc import Callable

import numpy as np

from hfdsl.data.arrays.indexing import segment_max, segment_sum
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .normal_em import em_test

# Weights add up with rounding error. Without this margin, a position on the edge of two values could get the lower one.
_POSITION_TOLERANCE = 1e-9


def reduce_groups(kind: str, operands: list[Array], groups: IntArray, size: int) -> Array:
    """Returns the reduction `kind`, such as "sum" or "quantile", for each of `size` groups.

    `operands` holds the terms' values, followed by any further arguments of the reduction, such as a quantile's level.
    """
    return _REDUCTIONS[kind](*operands, groups, size)


def rank_in_groups(values: Array, groups: IntArray) -> FloatArray:
    """Returns each value's rank in its group, with 1 for the largest and NaN for NaN. Ties go in input order."""
    order, counts = np.lexsort((-values, groups)), np.bincount(groups)
    result = np.empty(len(values))
    result[order] = np.arange(1, len(values) + 1) - (np.cumsum(counts) - counts)[groups[order]]
    return np.where(np.isnan(values), np.nan, result)


def _product(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the product of the values in each group."""
    products = np.ones(size, values.dtype)
    np.multiply.at(products, groups, values)
    return products


def _minimum(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the smallest value in each group, or infinity for an empty one."""
    return -segment_max(-values, groups, size)


def _mass_above(scores: Array, masses: Array, groups: IntArray, size: int) -> Array:
    """Returns, for each term, the total mass of the terms in its group that rank above it by `scores`.

    Among equal scores, the earlier term ranks higher. A term whose score is NaN gets NaN.
    """
    order, totals = np.lexsort((-scores, groups)), segment_sum(masses, groups, size)
    above = np.empty(len(scores), masses.dtype)
    above[order] = np.cumsum(masses[order]) - masses[order] - (np.cumsum(totals) - totals)[groups[order]]
    return np.where(np.isnan(scores), np.nan, above)


def _top_share(values: Array, fraction: Array, masses: Array, scores: Array, groups: IntArray, size: int) -> Array:
    """Returns the share of each group's total of `masses * values` that belongs to its top terms by `scores`.

    The top terms are those that make up `fraction` of the group's mass, such as 0.1 for the top tenth. The term on the
    boundary counts in part. A fraction outside [0, 1] gives NaN.
    """
    mass_left = fraction * segment_sum(masses, groups, size)[groups] - _mass_above(scores, masses, groups, size)
    mass_counted = np.where((fraction >= 0) & (fraction <= 1), np.clip(mass_left, 0, masses), np.nan)
    return segment_sum(mass_counted * values, groups, size) / segment_sum(masses * values, groups, size)


def _tail_index(values: Array, masses: Array, groups: IntArray, size: int) -> Array:
    """Returns each group's Pareto index: minus the slope of log(rank - 1/2) on log(value).

    The half corrects the bias in small samples, as in Gabaix and Ibragimov (2011).
    """

    def weighted_mean(x: Array) -> Array:
        return segment_sum(np.where(masses > 0, masses * x, 0), groups, size) / segment_sum(masses, groups, size)

    centred_logs = np.log(values) - weighted_mean(np.log(values))[groups]
    log_ranks = np.log(_mass_above(values, masses, groups, size) + masses / 2)
    return -weighted_mean(centred_logs * log_ranks) / weighted_mean(centred_logs**2)


def _quantile(values: Array, level: Array, weights: Array, is_relative: Array, groups: IntArray, size: int) -> Array:
    """Returns each group's quantile at `level`, interpolated linearly as if each value were repeated by its weight.

    If `is_relative` is true, or some of a group's `weights` are below one, the weights are first scaled so that the
    lightest value counts once. A group gives NaN if its level is outside [0, 1], or if it has a missing value, a
    negative weight or no weight. `is_relative` is one flag, repeated for each value.
    """
    levels = np.full(size, np.nan)
    levels[groups] = np.where((level >= 0) & (level <= 1), level, np.nan)
    levels[groups[np.isnan(values) | ~(weights >= 0)]] = np.nan
    order = np.lexsort((values, groups))
    order = order[weights[order] > 0]
    if not len(order):
        return np.full(size, np.nan)
    # One running sum passes through all groups, so it needs the extra digits.
    values, weights, groups = values[order], weights[order].astype(np.longdouble), groups[order]
    lightest = _minimum(weights, groups, size)[groups]
    weights = weights / (lightest if is_relative.any() else np.minimum(lightest, 1))
    totals, counts = segment_sum(weights, groups, size), np.bincount(groups, minlength=size)
    running_weight, first_terms = np.cumsum(weights), np.cumsum(counts) - counts
    weight_before = np.append(0, running_weight)[first_terms]

    def value_at(position: Array) -> Array:
        """Returns the value at each group's position, from 0, in its sorted list of repeated values."""
        terms = np.searchsorted(running_weight, weight_before + position + _POSITION_TOLERANCE, side="right")
        return values[np.clip(terms, first_terms, first_terms + counts - 1)]

    position = np.nan_to_num(levels) * (totals - 1)
    lower, upper = value_at(np.floor(position)), value_at(np.ceil(position))
    quantiles = np.where(lower == upper, lower, lower + (position % 1).astype(values.dtype) * (upper - lower))
    return np.where(np.isnan(levels) | (counts == 0), np.nan, quantiles)


# Each takes the reduction's operands, and then `groups` and `size`.
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    "sum": segment_sum,
    "count": segment_sum,
    "prod": _product,
    "min": _minimum,
    "max": segment_max,
    "quantile": _quantile,
    "top_share": _top_share,
    "tail_index": _tail_index,
    "em_test": em_test,
}
