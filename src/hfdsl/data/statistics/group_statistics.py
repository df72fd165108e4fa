"""Reductions of flat arrays, group by group."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hfdsl.data.arrays.indexing import segment_max, segment_sum
from hfdsl.support.array_types import Array
from .em_test import em_test


def reduce_groups(kind: str, operands: list[Array], groups: Array, size: int) -> Array:
    values = operands[0]
    if kind in ("sum", "count"):
        return segment_sum(values, groups, size)
    if kind == "prod":
        products = np.ones(size, values.dtype)
        np.multiply.at(products, groups, values)
        return products
    if kind in ("min", "max"):
        sign = 1 if kind == "max" else -1
        return sign * segment_max(sign * values, groups, size)
    if kind == "em_test":
        return em_test(values, operands[1], groups, size)
    ordered: dict[str, Callable] = {"quantile": _quantile, "top_share": _top_share, "tail_index": _tail_index}
    return ordered[kind](*operands, groups=groups, size=size)


def _mass_above(keys: Array, masses: Array, groups: Array, size: int) -> Array:
    """For each element, the mass of those in its group that rank before it."""
    order, totals = np.lexsort((-keys, groups)), segment_sum(masses, groups, size)
    above = np.empty(len(keys), masses.dtype)
    above[order] = np.cumsum(masses[order]) - masses[order] - (np.cumsum(totals) - totals)[groups[order]]
    return np.where(np.isnan(keys), np.nan, above)


def _top_share(values: Array, fraction: Array, masses: Array, keys: Array, *, groups: Array, size: int) -> Array:
    """The element on the boundary counts in part."""
    room = fraction * segment_sum(masses, groups, size)[groups] - _mass_above(keys, masses, groups, size)
    counted = np.where((fraction >= 0) & (fraction <= 1), np.clip(room, 0, masses), np.nan)
    return segment_sum(counted * values, groups, size) / segment_sum(masses * values, groups, size)


def _tail_index(values: Array, masses: Array, *, groups: Array, size: int) -> Array:
    """Minus the slope of log(rank - 1/2) on log(value), as in Gabaix and Ibragimov (2011)."""

    def mean(x: Array) -> Array:
        return segment_sum(np.where(masses > 0, masses * x, 0), groups, size) / segment_sum(masses, groups, size)

    logs = np.log(values) - mean(np.log(values))[groups]
    return -mean(logs * np.log(_mass_above(values, masses, groups, size) + masses / 2)) / mean(logs**2)


def ranks(values: Array, groups: Array) -> Array:
    """1 for each group's largest value; ties go in input order."""
    order = np.lexsort((-values, groups))
    counts = np.bincount(groups)
    result = np.empty(len(values))
    result[order] = np.arange(1, len(values) + 1) - (np.cumsum(counts) - counts)[groups[order]]
    return np.where(np.isnan(values), np.nan, result)


def _quantile(values: Array, level: Array, weights: Array, relative: Array, *, groups: Array, size: int) -> Array:
    """Linear interpolation, with each value repeated as often as its weight says.

    Relative weights, and masses below one, are first scaled so that the lightest value counts once.
    """
    levels = np.full(size, np.nan)
    levels[groups] = np.where((level >= 0) & (level <= 1), level, np.nan)
    levels[groups[np.isnan(values) | ~(weights >= 0)]] = np.nan
    order = np.lexsort((values, groups))
    order = order[weights[order] > 0]
    if not len(order):
        return np.full(size, np.nan)
    values, weights, groups = values[order], weights[order].astype(np.longdouble), groups[order]
    lightest = -segment_max(-weights, groups, size)[groups]
    weights = weights / (lightest if relative.any() else np.minimum(lightest, 1))
    totals, counts = segment_sum(weights, groups, size), np.bincount(groups, minlength=size)
    place = np.nan_to_num(levels) * (totals - 1)
    ends, first = np.cumsum(weights), np.cumsum(counts) - counts
    start = np.append(0, ends)[first]

    def value_at(repeat: Array) -> Array:
        return values[np.clip(np.searchsorted(ends, start + repeat + 1e-9, side="right"), first, first + counts - 1)]

    lower, upper, part = value_at(np.floor(place)), value_at(np.ceil(place)), (place % 1).astype(values.dtype)
    return np.where(
        np.isnan(levels) | (counts == 0), np.nan, np.where(lower == upper, lower, lower + part * (upper - lower))
    )
