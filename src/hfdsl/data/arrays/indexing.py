"""Gathers and sums through index arrays, with shortcuts for the two commonest ones.

An index array says, for each row, which position of another array that row reads. Two kinds are recognised in constant
time, without looking at their entries, so that reading through them copies nothing:

- The *identity index* 0, 1, ..., n - 1, as when each firm reads its own cost. There is one shared, read-only array for
  each length, and it is recognised by being that very object.
- A *broadcast* array, whose stride is 0, so that one stored entry stands for all rows, as when each firm reads the one
  wage. Arrays of values can be broadcast too.

Both are ordinary NumPy arrays. A copy of either is still correct, but it is no longer recognised, and so is slower.
"""

import math
from functools import cached_property
from typing import TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from hfdsl.support.array_types import Array, IntArray

# An array of values, and an index array that says which of them each row reads.
IndexedValues: TypeAlias = tuple[Array, IntArray]
_ZERO_BYTES = bytes(np.dtype(int).itemsize)
_IDENTITY_INDICES: WeakValueDictionary[int, IntArray] = WeakValueDictionary()
_GRID_POSITIONS: WeakValueDictionary[tuple[int, int, int], IntArray] = WeakValueDictionary()
# `np.add.reduceat` has a cost for each group, so it beats `np.bincount` only where groups are long on average.
_MIN_MEAN_RUN_LENGTH = 8


def identity_index(size: int) -> IntArray:
    """Returns the identity index 0, 1, ..., size - 1. It is read-only, since all callers share it."""
    index = _IDENTITY_INDICES.get(size)
    if index is None:
        index = _IDENTITY_INDICES[size] = np.arange(size)
        index.flags.writeable = False
    return index


def is_identity_index(index: Array) -> bool:
    """Returns whether this is the shared identity index of its length. An equal copy does not count."""
    return _IDENTITY_INDICES.get(len(index)) is index


def as_identity_if_equal(index: Array) -> Array:
    """Returns the shared identity index if `index` equals 0, 1, ..., n - 1, and otherwise `index` itself.

    Later reads through the shared index are recognised, and copy nothing.
    """
    size = len(index)
    if is_identity_index(index) or index.dtype != int or (size and index[-1] != size - 1):
        return index
    return identity_index(size) if np.array_equal(index, identity_index(size)) else index


def grid_positions(shape: tuple[int, ...]) -> tuple[IntArray, ...]:
    """Returns, for each axis of an array of this shape, the position on it of each entry, with the last axis fastest.

    The arrays are read-only and shared, like the identity index, so a full product of sets is recognised by them.
    """
    columns = []
    for axis, size in enumerate(shape):
        key = before, _, after = math.prod(shape[:axis]), size, math.prod(shape[axis + 1 :])
        column = identity_index(size) if before == after == 1 else _GRID_POSITIONS.get(key)
        if column is None:
            column = _GRID_POSITIONS[key] = np.tile(np.repeat(np.arange(size), after), before)
            column.flags.writeable = False
        columns.append(column)
    return tuple(columns)


def spread(values: Array, size: int) -> Array:
    """Returns `np.broadcast_to(values, size)`, a read-only view, in a fraction of the time."""
    if values.shape == (size,):
        view = values.view()
    elif values.size == 1 and values.dtype.kind in "fi":
        return np.ndarray((size,), values.dtype, values.tobytes(), 0, (0,))
    else:
        return np.broadcast_to(values, size)
    view.setflags(write=False)
    return view


def zero_index(size: int) -> IntArray:
    """Returns a broadcast index of `size` zeros, by which every row reads the first value."""
    return np.ndarray((size,), int, _ZERO_BYTES, strides=(0,))


def repeat_value(value: Array, size: int) -> Array:
    """Returns a broadcast array in which each of `size` rows has the number `value`. It is quicker than NumPy's."""
    return np.ndarray((size,), value.dtype, value.tobytes(), strides=(0,))


def is_broadcast(values: Array) -> bool:
    """Returns whether one stored entry stands for all rows. Entries that merely happen to be equal do not count."""
    return len(values) == 1 or (len(values) > 1 and values.strides == (0,))


def is_permutation(index: IntArray, size: int) -> bool:
    """Returns whether the index holds each of 0, 1, ..., size - 1 exactly once."""
    return len(index) == size and (is_identity_index(index) or bool(np.bincount(index, minlength=size).min() == 1))


def is_all_found(index: IntArray) -> bool:
    """Returns whether no entry is -1, which stands for "not found"."""
    return is_identity_index(index) or bool((index[:1] if is_broadcast(index) else index).min(initial=0) >= 0)


def is_same_index(first: IntArray, second: IntArray) -> bool:
    """Returns whether two index arrays of the same length, which is not 0, have the same entries."""
    if first is second:
        return True
    if first[-1] != second[-1]:
        return False
    return (is_broadcast(first) and is_broadcast(second)) or np.array_equal(first, second)


def invert_permutation(permutation: IntArray) -> IntArray:
    """Returns the index that undoes the permutation: `result[permutation[i]] == i`."""
    if is_identity_index(permutation):
        return permutation
    index = np.empty(len(permutation), int)
    index[permutation] = identity_index(len(permutation))
    return index


def take(values: Array, index: IntArray) -> Array:
    """Returns `values[index]`. The result may be broadcast or be one of the arguments, so it must not be written to."""
    if is_identity_index(index) and len(index) == len(values):
        return values
    if is_broadcast(values) or is_broadcast(index):
        return spread(values[index[:1]], len(index))
    return index if is_identity_index(values) else values.take(index)


def take_or_scalar(values: Array, index: IntArray) -> Array:
    """Returns `values[index]`, possibly as a view, or just the one scalar if the index is broadcast."""
    if is_broadcast(index):
        return values[index[0]]
    return values[: len(index)] if is_identity_index(index) else values.take(index)


def with_row_index(values: Array, size: int) -> IndexedValues:
    """Returns `values`, and the index array through which `size` rows read them.

    The index is all zeros if `values` is broadcast, and otherwise the identity index.
    """
    return values, zero_index(size) if is_broadcast(values) else identity_index(size)


def segment_sum(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the sum of the values in each of `size` groups. `groups` has each value's group, in any order."""
    totals = np.bincount(groups, values, size) if size > 1 else np.full(size, values.sum())
    return totals.astype(float, copy=False)


def segment_cumsum(values: Array, groups: IntArray) -> Array:
    """Returns, for each value, the sum of the values of its group up to and including it, leaving out any NaN.

    Each group has a compensated sum of its own, so that large values in one do not swamp those of the next.
    """
    return pd.Series(values, dtype=float).groupby(groups, sort=False).cumsum().to_numpy()


def segment_max(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the largest value in each of `size` groups, or -inf for an empty one. `groups` has each value's group."""
    if size == 1:
        return np.full(1, values.max(initial=-np.inf))
    largest = np.full(size, -np.inf, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest


class Segments:
    """Sums over the same grouping of rows many times, by the quickest way that the grouping allows.

    Attributes:
        groups: Each row's group, from 0 to `size - 1`.
        size: The number of groups.
    """

    def __init__(self, groups: IntArray, size: int) -> None:
        self.groups, self.size = groups, size

    @cached_property
    def _run_starts(self) -> IntArray | None:
        """Returns each group's first row if the groups are long runs of rows in ascending order, and otherwise None."""
        groups = self.groups
        if self.size == 1 or len(groups) < _MIN_MEAN_RUN_LENGTH * self.size:
            return None
        starts = np.append(0, np.flatnonzero(groups[1:] != groups[:-1]) + 1)
        return starts if np.array_equal(groups[starts], identity_index(self.size)) else None

    def sum(self, values: Array) -> Array:
        """Returns the sum of `values` in each group, given a value for each row. The result may be `values` itself."""
        if is_identity_index(self.groups) and len(values) == self.size:
            return values
        if self._run_starts is None:
            return segment_sum(values, self.groups, self.size)
        return np.add.reduceat(values, self._run_starts)
