"""Joins and sums on index arrays. Values have the shape (trials, rows) throughout the deviation check."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.support.array_types import Array


def matching_pairs(few: Array, many: Array) -> tuple[Array, Array]:
    """Every pair of places at which two arrays of integers hold the same value, in the order of the first."""
    candidates = np.flatnonzero(np.isin(many, few))
    order = candidates[np.argsort(many[candidates], kind="stable")]
    starts, ends = (np.searchsorted(many[order], few, side) for side in ("left", "right"))
    counts = ends - starts
    first = np.repeat(np.arange(len(few)), counts)
    return first, order[np.arange(len(first)) + (starts - np.cumsum(counts) + counts)[first]]


def combinations(columns: Sequence[Array], count: int) -> tuple[Array, Array]:
    """The first row with each distinct combination of integers (-1 or more), and which combination each row has."""
    first, codes = np.zeros(min(count, 1), int), np.zeros(count, int)
    for column in columns:
        joint = codes * (int(column.max(initial=0)) + 2) + column + 1
        _, first, codes = np.unique(joint, return_index=True, return_inverse=True)
    return first, codes


def sum_by(values: Array, groups: Array, size: int) -> Array:
    """Adds up each trial's values by group, which gives the shape (trials, size)."""
    if size == 1:
        return values.sum(axis=1, dtype=float, keepdims=True)
    trials = len(values)
    places = groups + size * np.arange(trials)[:, None]
    return np.bincount(places.ravel(), values.ravel(), trials * size).astype(float, copy=False).reshape(trials, size)


def place_in_group(groups: Array, keys: Array | None = None) -> Array:
    """Numbers each group's rows from 0, in the order of the keys if there are any."""
    order = np.argsort(groups, kind="stable") if keys is None else np.lexsort((keys, groups))
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


def side_by_side(items: Array, groups: Array, size: int, keys: Array | None = None) -> Array:
    """A line for each group that lists its items in the order of the keys, filled up with -1."""
    places = place_in_group(groups, keys)
    table = np.full((size, places.max(initial=-1) + 1), -1)
    table[groups, places] = items
    return table
