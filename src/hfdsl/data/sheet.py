"""A data table, with its columns turned into numbers or text as they are needed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import ModelError, listing, suggest
from ..model.checked import UseError
from .cells import MISSING_NUMBERS, Array, is_missing, parse_numbers
from .files import read_table
from .numerals import plain, possible_marks

# `01` and very long integers are codes, which as numbers would lose digits.
_CODE = re.compile(r"^(?:0\d+|\d{16,})$", re.MULTILINE)
_TRUTHS = {"", "True", "False", "TRUE", "FALSE", "true", "false"}
_ROWS_EXAMINED = 5000


@dataclass(frozen=True, eq=False)
class Sheet:
    """`rows` numbers the rows from 1, as they stood before any `where`. `decimal` gives the file's decimal mark, if known."""

    name: str
    source: str
    frame: pd.DataFrame
    rows: Array
    decimal: Callable[[], str | None]
    _converted: dict[str, Array] = field(default_factory=dict)

    def _titles(self, column: str) -> list[str]:
        """The columns of that name; failing that, those that differ from it only in case, spacing or punctuation."""
        titles = list(self.frame.columns)
        alike = [title for title in titles if len(column) > 1 and _simplified(title) == _simplified(column)]
        return [title for title in titles if title == column] or alike

    def __contains__(self, column: str) -> bool:
        return bool(self._titles(column))

    def filtered(self, keep: Array) -> Sheet:
        return replace(self, frame=self.frame[keep], rows=self.rows[keep], _converted={})

    def row(self, position: int) -> str:
        return f"row {self.rows[position]} of {self.source}"

    def column(self, column: str) -> Array:
        if column not in self._converted:
            titles, found = list(self.frame.columns), self._titles(column)
            if len(found) != 1:
                hint = "Rename one." if found else suggest(column, titles, f"It has {listing(titles)}.")
                raise UseError(
                    f"{self.source} has {'more than one' if found else 'no'} column `{column}`",
                    f"{self.name}.{column}",
                    hint,
                )
            try:
                self._converted[column] = to_cells(self.frame[found[0]], self.decimal)
            except _Ambiguous as cell:
                hint = 'Say which mark is the decimal one: `data NAME = "FILE" decimal "."`, or `decimal ","`.'
                message = f"`{column}` in {self.source} has {cell}, which could be thousands or a decimal"
                raise UseError(message, f"{self.name}.{column}", hint) from None
        return self._converted[column]


class _Ambiguous(Exception):
    pass


def _simplified(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title)).casefold()


def _words(column: pd.Series) -> list[str]:
    raw = column.to_numpy(object)
    return ["" if blank else str(cell).strip() for cell, blank in zip(raw, is_missing(raw), strict=True)]


def to_cells(column: pd.Series, decimal: Callable[[], str | None] = lambda: ".") -> Array:
    if pd.api.types.is_numeric_dtype(column) and not (
        pd.api.types.is_integer_dtype(column) and column.abs().max() > 2**53
    ):
        return column.to_numpy(float, na_value=np.nan)
    words = _words(column)
    distinct = set(words) - {""}
    if distinct and distinct <= _TRUTHS:
        return np.array([word[0] in "Tt" if word else np.nan for word in words], float)
    # A column of nothing but `NA` may be Namibia.
    is_code = (distinct and distinct.issubset(MISSING_NUMBERS)) or _CODE.search("\n".join(words))
    if not is_code and not possible_marks(distinct, ","):
        with suppress(ValueError):
            return parse_numbers(np.array(words, object))
    marks = set() if is_code else possible_marks(distinct)
    if len(marks) == 2 and (unsure := sorted(x for x in distinct.difference(MISSING_NUMBERS) if "." in x or "," in x)):
        if (mark := decimal()) is None or (mark == "?" and "," in unsure[0]):
            raise _Ambiguous(f'"{unsure[0]}"')
        marks = {"." if mark == "?" else mark}
    if marks:
        return parse_numbers(np.array(plain(words, min(marks)), object))
    return np.array([unicodedata.normalize("NFC", word) or None for word in words], object)


def _decimal_mark(frame: pd.DataFrame, separator: str) -> str | None:
    """The mark that the table's other numbers use. With no sign of either, "?" takes a point as decimal, and None does not."""
    columns = (frame.iloc[:_ROWS_EXAMINED, at] for at in range(frame.shape[1]))
    found = {min(marks) for column in columns if len(marks := possible_marks(_words(column))) == 1}
    return found.pop() if len(found) == 1 else None if found or separator == ";" else "?"


def load_sheet(name: str, source: str | Path | pd.DataFrame, decimal: str | None) -> Sheet:
    if isinstance(source, pd.DataFrame):
        frame, separator, shown = source, "", f"the table `{name}`"
    elif not isinstance(source, str | Path):
        raise ModelError(f"the table `{name}` must be a DataFrame or a path, not a {type(source).__name__}")
    elif not Path(source).exists():
        raise ModelError(f"there is no data file `{Path(source)}`", hint=f"Name the file with `--data {name}=FILE`.")
    else:
        (frame, separator), shown = read_table(Path(source)), f"`{Path(source).name}`"
    named_index = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(named_index) if named_index else frame).rename(columns=str)
    return Sheet(
        name, shown, frame, np.arange(1, len(frame) + 1), cache(lambda: decimal or _decimal_mark(frame, separator))
    )
