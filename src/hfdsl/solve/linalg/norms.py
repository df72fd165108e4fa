"""Measures vectors, in the ways that are quickest for very long ones."""

import numpy as np

from hfdsl.support.array_types import FloatArray


def max_abs(values: FloatArray) -> float:
    """Returns the largest absolute value, without a temporary array. It is 0 for no values, and NaN if any is."""
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def all_finite(values: FloatArray) -> bool:
    """Returns whether no value is infinite or NaN."""
    return bool(np.isfinite(values).all())


def euclidean_norm(values: FloatArray) -> float:
    """Returns a vector's Euclidean norm. `np.linalg.norm` would start BLAS threads, which costs more than the sum."""
    return float(np.sqrt(np.einsum("i,i", values, values)))
