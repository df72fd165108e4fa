"""Index arrays. Most say "every row in order" or "one place for all rows", and those two cost nothing to use."""

from __future__ import annotations

from weakref import WeakValueDictionary

import numpy as np

from .cells import Array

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


def is_constant(values: Array) -> bool:
    return len(values) == 1 or (len(values) > 1 and values.strides == (0,))


def take(values: Array, places: Array) -> Array:
    if is_in_order(places) and len(places) == len(values):
        return values
    if is_constant(values) or is_constant(places):
        return np.broadcast_to(values[places[:1]], len(places))
    return places if is_in_order(values) else values[places]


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
