"""Defines what the readers of files return: a grid of cells, and the table that is found in it or read directly."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.support import limits

# Stands in a cell that holds a list, an array or a record, which a model cannot read.
NESTED_VALUE = "(several values)"


@dataclass(frozen=True)
class UncomputedFormula:
    """Stands in a workbook's cell for a formula whose result the file does not hold. `address` is such as "B3"."""

    address: str

    def __str__(self) -> str:
        return f"(the formula in {self.address})"


@dataclass(frozen=True)
class CellGrid:
    """All the cells of a worksheet or a text file, before the table is found among them.

    Attributes:
        cells: The cells, with None or "" for an empty one. The frame's index holds each row's number in the file, from
            1, and may leave out rows that are empty. Its columns are the positions in the file, from 0.
        merged: Each merged range as (first row, first column, last row, last column), ends included and numbered like
            `cells`. Only the range's first cell holds its value.
    """

    cells: pd.DataFrame
    merged: tuple[tuple[int, int, int, int], ...] = ()


@dataclass(frozen=True)
class SkippedRow:
    """A row of a file that is neither the header nor data.

    Attributes:
        number: The row's number in the file, from 1.
        kind: What it was taken for, such as "title", "units" or "footer".
        text: Its cells, joined for display.
    """

    number: int
    kind: str
    text: str


@dataclass(frozen=True)
class SavedTable:
    """A table as its file holds it, before its cells are interpreted.

    Attributes:
        format_name: What the file is, such as "Stata" or "text in gzip".
        member: The names of the file in an archive and of the object in that file, where the file has such parts.
        sheet: The worksheet's title, if the file is a workbook.
        encoding: The encoding of the file's text, or "" if the format leaves no choice.
        is_encoding_presumed: Whether that encoding had to be guessed, so that text may be garbled.
        separator: What stands between the fields of a text file, or "" for any other source.
        header_rows: The numbers of the rows that gave the titles. It is empty if the format names its columns itself.
        skipped: The rows that were left out although they are not empty.
        key_columns: The positions in `frame` of the columns that name the rows, if it is read as a wide table.
        value_labels: For each column that stores codes with labels, by its title, the label of each code.
        stata_dates: For each column that Stata shows as a date, by its title, the display format, such as "%td". The
            column holds Stata's numbers. Any other file gives its dates as `datetime` objects or as text.
        notes: What the user must know about how the file was read, each a sentence that starts in lower case.
    """

    frame: pd.DataFrame
    format_name: str = ""
    member: tuple[str, ...] = ()
    sheet: str = ""
    encoding: str = ""
    is_encoding_presumed: bool = False
    separator: str = ""
    header_rows: tuple[int, ...] = ()
    skipped: tuple[SkippedRow, ...] = ()
    key_columns: tuple[int, ...] = (0,)
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    stata_dates: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def check_shape(row_count: int, column_count: int, path: Path) -> None:
    """Raises `ModelError` if a table of this shape is over the limit on columns or on cells."""
    if column_count > limits.TABLE_COLUMNS:
        raise ModelError(f"`{path.name}` has {column_count:,} columns; the limit is {limits.TABLE_COLUMNS:,}")
    if row_count * column_count > limits.TABLE_CELLS:
        hint = "Save only the columns that the model reads."
        raise ModelError(f"`{path.name}` has over {limits.TABLE_CELLS:,} cells, the limit for a table", hint=hint)
