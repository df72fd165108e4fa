"""Defines the two kinds of values and converts between them.

Numbers are arrays of floats, with NaN for a missing one. Text is an array of Python objects, with None for a missing
one. A condition is a number: 1, 0, or NaN if it cannot be decided.
"""

from contextlib import suppress
from enum import Enum
from string import ascii_lowercase

import numpy as np
import pandas as pd

from hfdsl.support.array_types import Array, BoolArray, FloatArray

# What data files write where a number is missing. `..` is the World Bank's, and `.a` to `.z` are Stata's.
MISSING_NUMBERS = (
    *("", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "n/a", "n.a.", "N.A.", "<NA>", "#NULL!", ".."),
    *(f".{letter}" for letter in ascii_lowercase),
)


class Need(Enum):
    """Says which values an evaluation insists on.

    A value can be absent in two ways. It is *missing* if its cell exists but is empty, like a blank in a data file. It
    *does not exist* if there is no such cell, like `x[t - 1]` in the first year.

    Attributes:
        ALL: Both are errors. Equations are evaluated so.
        SOME: A missing value gives a missing result, and one that does not exist is an error. The formulas of
            parameters are evaluated so, since a blank does no harm until something reads it.
        NONE: Both give a missing result. Regressions, which leave such rows out, and `exists` are evaluated so.
    """

    ALL = "an error"
    SOME = "a missing cell gives a missing result; what does not exist is an error"
    NONE = "a missing result"


def is_text(values: Array) -> bool:
    """Returns whether the array holds text, as opposed to numbers."""
    return values.dtype.kind == "O"


def is_missing(values: Array) -> BoolArray:
    """Returns a mask of the values that are NaN or None."""
    return np.asarray(np.isnan(values) if values.dtype.kind == "f" else pd.isna(values))


def is_number_or_missing(text: str | None) -> bool:
    """Returns whether `parse_numbers` accepts the text: it is a number, None, or one of `MISSING_NUMBERS`."""
    if text is None or text in MISSING_NUMBERS:
        return True
    try:
        float(text)
    except ValueError:
        return False
    return True


def format_value(value: str | float | np.number | Array) -> str:
    """Returns one value as a model would write it: text in quotes, and a number with up to 15 digits."""
    return f'"{value}"' if isinstance(value, str) else f"{float(value):.15g}"


def as_text(values: Array) -> Array:
    """Returns the values as text, in the same shape. The number 1.0 becomes "1", and NaN becomes None."""
    if is_text(values):
        return values
    distinct, codes = np.unique(values, return_inverse=True)
    texts = np.array([None if np.isnan(value) else format_value(value) for value in distinct], object)
    return texts[codes.ravel()].reshape(values.shape)


def parse_numbers(text: Array) -> FloatArray:
    """Returns the text as numbers, with NaN for None and `MISSING_NUMBERS`. Raises `ValueError` for any other word."""
    with suppress(ValueError, TypeError):
        return text.astype(float)
    is_marked = pd.Series(text.ravel(), dtype=object).isin(MISSING_NUMBERS).to_numpy().reshape(text.shape)
    return np.where(is_missing(text) | is_marked, "nan", text).astype(float)


def as_same_kind(first: Array, second: Array) -> tuple[Array, Array]:
    """Returns both arrays as text if either is text, so that the key `1` matches the key `"1"`."""
    return (first, second) if is_text(first) == is_text(second) else (as_text(first), as_text(second))
