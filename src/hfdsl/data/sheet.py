"""A data table, read from a file or taken from a DataFrame."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import ModelError, listing, suggest
from ..model.checked import UseError
from ..textfiles import read_text
from .cells import Array, is_missing, parse_numbers

# `01` and very long integers are codes, which as numbers would lose digits.
_CODE = re.compile(r"^(?:0\d+|\d{16,})$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Sheet:
    """`rows` numbers the rows from 1, as they stood before any `where`."""

    name: str
    source: str
    frame: pd.DataFrame
    rows: Array
    _converted: dict[str, Array] = field(default_factory=dict)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def filtered(self, keep: Array) -> Sheet:
        return Sheet(self.name, self.source, self.frame[keep], self.rows[keep])

    def row(self, position: int) -> str:
        return f"row {self.rows[position]} of {self.source}"

    def column(self, column: str) -> Array:
        if column not in self._converted:
            columns = list(self.frame.columns)
            if columns.count(column) != 1:
                how_many = "more than one column" if column in columns else "no column"
                hint = "Rename one." if column in columns else suggest(column, columns, f"It has {listing(columns)}.")
                raise UseError(f"{self.source} has {how_many} `{column}`", f"{self.name}.{column}", hint)
            self._converted[column] = to_cells(self.frame[column])
        return self._converted[column]


def to_cells(column: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(column) and not (
        pd.api.types.is_integer_dtype(column) and column.abs().max() > 2**53
    ):
        return column.to_numpy(float, na_value=np.nan)
    raw = column.to_numpy(object)
    words = ["" if blank else str(cell).strip() for cell, blank in zip(raw, is_missing(raw), strict=True)]
    text = np.array(words, object)
    if {*words} - {""} and {*words} <= {"", "True", "False", "TRUE", "FALSE", "true", "false"}:
        return np.array([word[0] in "Tt" if word else np.nan for word in words], float)
    try:
        if not _CODE.search("\n".join(words)):
            return parse_numbers(text)
    except ValueError:
        pass
    text[text == ""] = None
    return text


def load_sheet(name: str, source: str | Path | pd.DataFrame) -> Sheet:
    if isinstance(source, pd.DataFrame):
        named_index = [level for level in source.index.names if level is not None and level not in source.columns]
        frame = (source.reset_index(named_index) if named_index else source).rename(columns=str)
        return Sheet(name, f"the table `{name}`", frame, np.arange(1, len(frame) + 1))
    if not isinstance(source, str | Path):
        raise ModelError(f"the table `{name}` must be a DataFrame or a path, not a {type(source).__name__}")
    path = Path(source)
    if not path.exists():
        raise ModelError(f"there is no data file `{path}`", hint=f"Name the file with `--data {name}=FILE`.")
    frame = _read_delimited(path)
    return Sheet(name, f"`{path.name}`", frame, np.arange(1, len(frame) + 1))


def _read_delimited(path: Path) -> pd.DataFrame:
    text = read_text(path).lstrip("\n")
    header = text.partition("\n")[0]
    try:
        separator = max(",;\t", key=lambda mark: len(next(csv.reader([header], delimiter=mark), [])))
        cells = pd.read_csv(io.StringIO(text), sep=separator, header=None, dtype=object, keep_default_na=False)
    except pd.errors.EmptyDataError:
        raise ModelError(f"`{path.name}` is empty") from None
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).split("error: ")[-1].strip()
        raise ModelError(
            f"`{path.name}` is not a table: {cause}", hint="The first line must name the columns."
        ) from None
    body = cells.iloc[1:].set_axis([str(title).strip() for title in cells.iloc[0]], axis=1)
    return body[(body.notna() & (body != "")).any(axis=1)]
