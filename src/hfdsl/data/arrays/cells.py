"""Arrays of values. Numbers are floats, with NaN for a missing one; text is objects, with None."""

from __future__ import annotations

from contextlib import suppress
from enum import Enum
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.support.array_types import Array

# `..` is the World Bank's, and `.a` to `.z` are Stata's.
MISSING_NUMBERS = (
    "",
    ".",
    "NA",
    "N/A",
    "#N/A",
    "NaN",
    "nan",
    "NULL",
    "null",
    "n/a",
    "n.a.",
    "N.A.",
    "<NA>",
    "#NULL!",
    "..",
    *(f".{x}" for x in ascii_lowercase),
)


class Need(Enum):
    """What happens when a value is not there."""

    ALL = "an error"
    SOME = "a missing cell gives a missing result; what does not exist is an error"
    NONE = "a missing result"


def is_text(values: Array) -> bool:
    return bool(values.dtype == object)


def is_missing(values: Array) -> Array:
    return np.asarray(pd.isna(values))


def show(value: Any) -> str:
    """A value as a model would write it."""
    return f'"{value}"' if isinstance(value, str) else f"{float(value):.15g}"


def as_text(values: Array) -> Array:
    if is_text(values):
        return values
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([None if np.isnan(value) else show(value) for value in distinct], object)[places.ravel()].reshape(
        values.shape
    )


def parse_numbers(text: Array) -> Array:
    """Raises ValueError if some cell is not a number."""
    with suppress(ValueError, TypeError):
        return text.astype(float)
    blank = is_missing(text) | pd.Series(text.ravel(), dtype=object).isin(MISSING_NUMBERS).to_numpy().reshape(
        text.shape
    )
    return np.where(blank, "nan", text).astype(float)


def is_number(text: str | None) -> bool:
    try:
        return text is None or text in MISSING_NUMBERS or float(text) is not None
    except ValueError:
        return False


def comparable(one: Array, other: Array) -> tuple[Array, Array]:
    """Two arrays of one type, so that the key `1` matches the key `"1"`."""
    return (one, other) if is_text(one) == is_text(other) else (as_text(one), as_text(other))


def segment_sum(values: Array, groups: Array, size: int) -> Array:
    if values.dtype == float:
        return np.bincount(groups, values, size).astype(float, copy=False) if size > 1 else np.full(size, values.sum())
    totals = np.zeros(size, values.dtype)
    np.add.at(totals, groups, values)
    return totals


def segment_max(values: Array, groups: Array, size: int) -> Array:
    if size == 1:
        return np.full(1, values.max(initial=-np.inf))
    largest = np.full(size, -np.inf, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest
