"""Turns a column, as it was read, into numbers or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import MISSING_NUMBERS, is_missing, parse_numbers
from hfdsl.support.array_types import Array
from .numerals import plain, possible_marks, unformatted, word_of

# `01` and very long integers are codes, which as numbers would lose digits. So is `1_2`, which Python reads as 12.
_CODE = re.compile(r"^(?:0\d+|\d{16,}|\d+_[\d_]+)$", re.MULTILINE)
_TRUTHS = {"True", "False", "TRUE", "FALSE", "true", "false"}
_ROWS_EXAMINED = 5000
NO_SIGN = "?"


class AmbiguousNumber(Exception):
    """A cell such as `1,200`, in a table that does not show which mark is the decimal one."""


def words_of(column: pd.Series) -> list[str]:
    raw = column.to_numpy(object)
    return [
        cell.strip() if type(cell) is str else "" if blank else word_of(cell)
        for cell, blank in zip(raw, is_missing(raw), strict=True)
    ]


def without_marker(column: pd.Series, marker: str, decimal: Callable[[], str | None]) -> pd.Series:
    """Empties the cells that hold the marker. A whole number is found with decimals too: -99 as -99.0 or -99,00."""
    whole = re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", marker)
    if whole and pd.api.types.is_float_dtype(column):
        return column.mask(column == int(whole[1]))
    words = words_of(column)
    marked = {word for word in set(words) if word == marker or (whole and _is_padded(word, whole[1], decimal))}
    return column.astype(object).mask(np.array([word in marked for word in words], bool))


def _is_padded(word: str, whole: str, decimal: Callable[[], str | None]) -> bool:
    """Three zeros are decimals only after the table's decimal mark."""
    found = re.fullmatch(r"(?:([.,])(0*))?", word.removeprefix(whole)) if word.startswith(whole) else None
    return bool(found and (found[2] != "000" or found[1] == ("." if decimal() == NO_SIGN else decimal())))


def to_cells(column: pd.Series, decimal: Callable[[], str | None] = lambda: ".") -> Array:
    if pd.api.types.is_numeric_dtype(column) and not (
        pd.api.types.is_integer_dtype(column) and column.abs().max() > 2**53
    ):
        return column.to_numpy(float, na_value=np.nan)
    if len(column) > _ROWS_EXAMINED and (quick := _plain_numbers(column)) is not None:
        return quick
    words = words_of(column)
    distinct = set(words) - {""}
    if distinct & _TRUTHS and distinct <= {*_TRUTHS, *MISSING_NUMBERS}:
        return np.array([word[0] in "Tt" if word in _TRUTHS else np.nan for word in words], float)
    # A column of nothing but `NA` may be Namibia.
    if distinct != {"NA"} and not _CODE.search("\n".join(distinct)):
        # A workbook's number is one already, whichever mark its text cells use.
        exact = _held_as_fractions(column)
        typed = [word if not known else "" for word, known in zip(words, exact, strict=True)] if exact.any() else words
        if (numbers := _numbers(typed, decimal)) is not None:
            numbers[exact] = column.to_numpy(object)[exact]
            return numbers
    text = {word: unicodedata.normalize("NFC", word) for word in distinct - {"."}}
    return np.array([text.get(word) for word in words], object)


def _plain_numbers(column: pd.Series) -> Array | None:
    """A long column that has nothing but numbers as a program writes them, with no loop in Python."""
    if pd.api.types.infer_dtype(column) != "string":
        return None
    cells = column.astype("string[pyarrow]").replace("", None)
    if not cells.str.fullmatch(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?").all():
        return None
    pointed = cells[cells.str.contains(".", regex=False, na=False)][:20].tolist()
    if pointed and possible_marks(pointed, ","):
        return None
    return cells.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)


def _held_as_fractions(column: pd.Series) -> Array:
    if pd.api.types.infer_dtype(column) == "string":
        return np.zeros(len(column), bool)
    return np.array([isinstance(cell, float) for cell in column], bool)


def _numbers(words: list[str], decimal: Callable[[], str | None]) -> Array | None:
    distinct = set(words).difference(MISSING_NUMBERS)
    joined = "".join(distinct)
    if "." not in joined or not possible_marks(distinct, ","):
        with suppress(ValueError):
            return parse_numbers(np.array(words, object))
    if not (marks := possible_marks(distinct)):
        if (bare := unformatted(distinct)) is None or not (marks := possible_marks(bare.values())):
            return None
        words, distinct = [bare.get(word, word) for word in words], set(bare.values())
    if len(marks) == 2 and (unsure := sorted(x for x in distinct if "." in x or "," in x)):
        if (mark := decimal()) is None or (mark == NO_SIGN and ("," in unsure[0] or _points_may_group(distinct))):
            raise AmbiguousNumber(unsure[0])
        marks = {"." if mark == NO_SIGN else mark}
    return parse_numbers(np.array(plain(words, min(marks)), object))


def _points_may_group(words: set[str]) -> bool:
    """Whoever pads a decimal to 1.200 does not also write 950."""
    padded = any("." in word and word.endswith("0") for word in words)
    return padded and any(re.fullmatch(r"-?[1-9]\d*", word) for word in words)


def decimal_mark(frame: pd.DataFrame, separator: str) -> str | None:
    """The mark that the table's other numbers use. With no sign of either, NO_SIGN takes a point as decimal, and None does not."""
    columns = (frame.iloc[:_ROWS_EXAMINED, at] for at in range(frame.shape[1]))
    typed = ([cell.strip() for cell in column if isinstance(cell, str)] for column in columns)
    found = {min(marks) for words in typed if len(marks := possible_marks(words)) == 1}
    return found.pop() if len(found) == 1 else None if found or separator == ";" else NO_SIGN


def marks_missing_numbers(frame: pd.DataFrame, word: str) -> bool:
    """Whether the table writes this word where a number is missing."""
    columns = (set(words_of(frame.iloc[:, at])) for at in range(frame.shape[1]))
    marked = (words.difference(MISSING_NUMBERS) for words in columns if word in words)
    return any(others and possible_marks(others) and not _CODE.search("\n".join(others)) for others in marked)
