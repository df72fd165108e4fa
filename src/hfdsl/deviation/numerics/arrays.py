"""Joins, sums and ranks by group, on flat arrays. A group is a number from 0."""

from collections.abc import Sequence

import numpy as np

from hfdsl.support.array_types import BoolArray, FloatArray, IntArray


def find_matching_pairs(few: IntArray, many: IntArray) -> tuple[IntArray, IntArray]:
    """Returns all positions `i` and `j` with `few[i] == many[j]`, as two arrays sorted by `i`: an inner join."""
    candidates = np.flatnonzero(np.isin(many, few))
    order = candidates[np.argsort(many[candidates], kind="stable")]
    starts = np.searchsorted(many[order], few, "left")
    counts = np.searchsorted(many[order], few, "right") - starts
    in_few = np.repeat(np.arange(len(few)), counts)
    offsets = starts - np.cumsum(counts) + counts
    return in_few, order[np.arange(len(in_few)) + offsets[in_few]]


def factorize_rows(columns: Sequence[IntArray], row_count: int) -> tuple[IntArray, IntArray]:
    """Gives equal rows of a table the same code, counting from 0. The `columns` hold integers of -1 or more.

    Returns:
        The position of the first row with each code, and the code of each row. For the single column [7, 3, 7] these
        are [1, 0] and [1, 0, 1]. With no columns, all `row_count` rows are equal.
    """
    first_rows, codes = np.zeros(min(row_count, 1), int), np.zeros(row_count, int)
    for column in columns:
        combined = codes * (int(column.max(initial=0)) + 2) + column + 1
        _, first_rows, codes = np.unique(combined, return_index=True, return_inverse=True)
    return first_rows, codes


def sum_by_group(values: FloatArray | BoolArray, groups: IntArray, group_count: int) -> FloatArray:
    """Sums values of shape (trials, rows) over the rows of each group, which gives the shape (trials, groups)."""
    if group_count == 1:
        return values.sum(axis=1, dtype=float, keepdims=True)
    trial_count = len(values)
    bins = groups + group_count * np.arange(trial_count)[:, None]
    totals = np.bincount(bins.ravel(), values.ravel(), trial_count * group_count)
    return totals.astype(float, copy=False).reshape(trial_count, group_count)


def rank_in_group(groups: IntArray, sort_keys: FloatArray | None = None) -> IntArray:
    """Returns each row's rank within its group, from 0. For the `groups` [0, 1, 0] that is [0, 0, 1].

    Rows are ranked by ascending `sort_keys`, or in their given order if that is None.
    """
    order = np.argsort(groups, kind="stable") if sort_keys is None else np.lexsort((sort_keys, groups))
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def tabulate_by_group(
    items: IntArray, groups: IntArray, group_count: int, sort_keys: FloatArray | None = None
) -> IntArray:
    """Returns a table with one row for each group, which lists that group's `items` and is padded with -1.

    `groups` has the group of each item. Items are listed by ascending `sort_keys`, or in their given order if that is
    None.
    """
    ranks = rank_in_group(groups, sort_keys)
    table = np.full((group_count, ranks.max(initial=-1) + 1), -1)
    table[groups, ranks] = items
    return table
