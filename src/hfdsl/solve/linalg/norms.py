"""Measures vectors, in the ways that are quickest for very long ones."""

import math
from collections.abc import Sequence

import numpy as np

from hfdsl.support.array_types import FloatArray

# Up to this length, a call of NumPy takes longer than a pass over the values.
_MAX_SHORT_LENGTH = 2000


def max_abs(values: FloatArray) -> float:
    """Returns the largest absolute value, with no long temporary array. It is 0 for no values, and NaN if any is."""
    if 0 < values.size <= _MAX_SHORT_LENGTH:
        sizes = np.abs(values)
        return float(sizes.item(sizes.argmax()))
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def all_finite(values: FloatArray) -> bool:
    """Returns whether no value is infinite or NaN."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def are_all_finite(arrays: Sequence[FloatArray]) -> bool:
    """Returns whether no value in any of the vectors is infinite or NaN. The short ones are tested together."""
    short = [x for x in arrays if len(x) <= _MAX_SHORT_LENGTH]
    long = [x for x in arrays if len(x) > _MAX_SHORT_LENGTH]
    return all(map(all_finite, [np.concatenate(short), *long] if short else long))


def euclidean_norm(values: FloatArray) -> float:
    """Returns a vector's Euclidean norm. `np.linalg.norm` would start BLAS threads, which costs more than the sum."""
    return math.sqrt(np.einsum("i,i", values, values))
