"""Adds, multiplies and orders numbers group by group, also where they or the results are out of a double's range.

Each function takes doubles or an extended array, as `hfdsl.data.arrays.extended_range` describes. `groups` has each
value's group, from 0 to `size - 1`.
"""

import numpy as np

from hfdsl.data.arrays.extended_range import MAX_EXPONENT, combine, in_doubles_if_possible, is_extended, negative, split
from hfdsl.data.arrays.indexing import segment_max, segment_sum
from hfdsl.support.array_types import Array, FloatArray, IntArray

# A mantissa is at least 1/2, so the product of this many does not underflow.
_MANTISSAS_PER_PRODUCT = 1000
# Added to an exponent, this makes it positive.
_EXPONENT_OFFSET = MAX_EXPONENT + 1


def scale_groups(values: Array, groups: IntArray, size: int) -> tuple[FloatArray, IntArray]:
    """Divides each group by the power of 2 that brings its largest size into [0.5, 1).

    Returns the scaled values, of which the negligible ones may be zero, and each group's exponent.
    """
    mantissas, exponents = split(values)
    largest = np.full(size, -MAX_EXPONENT, np.int32)
    np.maximum.at(largest, groups, np.where(mantissas == 0, -MAX_EXPONENT, exponents))
    return np.ldexp(mantissas, exponents - largest[groups]), largest


def group_sum(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the sum of the values in each group."""
    if not is_extended(values):
        # NumPy reports no overflow in these sums. It shows as infinity, or as a NaN that no missing value explains.
        totals = segment_sum(values, groups, size)
        if np.isfinite(totals).all() or (not np.isinf(totals).any() and np.isnan(values).any()):
            return totals
    scaled, exponents = scale_groups(values, groups, size)
    return combine(segment_sum(scaled, groups, size), exponents)


def group_product(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the product of the values in each group."""
    return _multiply_groups(values, groups, size=size)


def _multiply_doubles(values: FloatArray, groups: IntArray, size: int) -> FloatArray:
    products = np.ones(size)
    np.multiply.at(products, groups, values)
    return products


@in_doubles_if_possible(_multiply_doubles)
def _multiply_groups(values: Array, groups: IntArray, size: int) -> Array:
    """Multiplies runs of mantissas, and then runs of those products, until each group has one. Exponents are added."""
    order = np.argsort(groups, kind="stable")
    (mantissas, exponents), groups = split(values[order]), groups[order]
    totals = np.bincount(groups, exponents, size)
    while not (is_first := np.diff(groups, prepend=-1) != 0).all():
        is_first[::_MANTISSAS_PER_PRODUCT] = True
        starts = np.flatnonzero(is_first)
        if len(starts) == len(groups):
            # The only runs left are pairs that the limit on their length has cut in two.
            break
        (mantissas, exponents), groups = split(np.multiply.reduceat(mantissas, starts)), groups[starts]
        totals += np.bincount(groups, exponents, size)
    return combine(_multiply_doubles(mantissas, groups, size), totals)


def sort_keys(values: Array) -> tuple[FloatArray, ...]:
    """Returns the keys by which `np.lexsort` puts the values in ascending order, with NaN last."""
    if not is_extended(values):
        return (values,)
    mantissas, exponents = split(values)
    return mantissas, np.where(np.isinf(mantissas), mantissas, np.sign(mantissas) * (exponents + _EXPONENT_OFFSET))


def group_max(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the largest value in each group, or -inf for an empty one."""
    if not is_extended(values):
        return segment_max(values, groups, size)
    mantissas, signed_exponents = sort_keys(values)
    top = segment_max(signed_exponents, groups, size)
    largest = segment_max(np.where(signed_exponents < top[groups], -np.inf, mantissas), groups, size)
    return combine(largest, np.where(np.isfinite(top), np.abs(top) - _EXPONENT_OFFSET, 0))


def group_min(values: Array, groups: IntArray, size: int) -> Array:
    """Returns the smallest value in each group, or infinity for an empty one."""
    return negative(group_max(negative(values), groups, size))
