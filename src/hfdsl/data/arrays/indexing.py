"""Index arrays. Most say "every row in order" or "one place for all rows", and those two cost nothing to use."""

from __future__ import annotations

from functools import cached_property
from typing import TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from hfdsl.support.array_types import Array
from .cells import segment_sum

# Values, and the place that each row reads.
Read: TypeAlias = tuple[Array, Array]
_ZERO = bytes(np.dtype(int).itemsize)
_IN_ORDER: WeakValueDictionary[int, Array] = WeakValueDictionary()


def in_order(size: int) -> Array:
    """0, 1, ..., size - 1. There is one such array for each size, so that it can be known without being read."""
    places = _IN_ORDER.get(size)
    if places is None:
        places = _IN_ORDER[size] = np.arange(size)
        places.flags.writeable = False
    return places


def is_in_order(places: Array) -> bool:
    return _IN_ORDER.get(len(places)) is places


def in_order_if_so(places: Array) -> Array:
    size = len(places)
    if is_in_order(places) or places.dtype != int or (size and places[-1] != size - 1):
        return places
    return in_order(size) if np.array_equal(places, in_order(size)) else places


def is_permutation(places: Array, size: int) -> bool:
    return len(places) == size and (is_in_order(places) or bool(np.bincount(places, minlength=size).min() == 1))


def is_constant(values: Array) -> bool:
    return len(values) == 1 or (len(values) > 1 and values.strides == (0,))


def take(values: Array, places: Array) -> Array:
    if is_in_order(places) and len(places) == len(values):
        return values
    if is_constant(values) or is_constant(places):
        return np.broadcast_to(values[places[:1]], len(places))
    return places if is_in_order(values) else values.take(places)


def equal(one: Array, other: Array) -> bool:
    if one is other or one[-1] != other[-1]:
        return one is other
    return (is_constant(one) and is_constant(other)) or np.array_equal(one, other)


def inverse(permutation: Array) -> Array:
    if is_in_order(permutation):
        return permutation
    places = np.empty(len(permutation), int)
    places[permutation] = in_order(len(permutation))
    return places


def one_place(size: int) -> Array:
    return np.ndarray((size,), int, _ZERO, strides=(0,))


def each_row(values: Array, size: int) -> Read:
    """Reads a value for each row, or one that all rows share."""
    return values, one_place(size) if is_constant(values) else in_order(size)


def gather(values: Array, places: Array) -> Array:
    """The values at the places, or the single one if there is one place."""
    if is_constant(places):
        return values[places[0]]
    return values[: len(places)] if is_in_order(places) else values.take(places)


class Segments:
    """Which of `size` groups each row is in, for sums that are taken many times."""

    def __init__(self, groups: Array, size: int) -> None:
        self.groups, self.size = groups, size

    @cached_property
    def _starts(self) -> Array | None:
        """Where each group begins, if they follow each other and are long enough for that to be the quicker way."""
        groups = self.groups
        if self.size == 1 or len(groups) < 8 * self.size:
            return None
        starts = np.append(0, np.flatnonzero(groups[1:] != groups[:-1]) + 1)
        return starts if np.array_equal(groups[starts], in_order(self.size)) else None

    def sum(self, values: Array) -> Array:
        if is_in_order(self.groups) and len(values) == self.size:
            return values
        if self._starts is None:
            return segment_sum(values, self.groups, self.size)
        return np.add.reduceat(values, self._starts)
