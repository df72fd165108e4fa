"""Shows the rows of a file by the kinds of their cells: numbers, marks of a missing number, and words."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.readers.numerals import cell_to_text, is_mark, looks_like_number
from hfdsl.data.readers.saved_table import CellGrid, SkippedRow, UncomputedFormula
from hfdsl.model.ir.file_options import FileOptions

# A file's layout is judged from so many rows. Fewer would miss a header below a long preamble.
MAX_LINES_EXAMINED = 150
# So many columns show what kind of row it is. More would cost time on wide tables.
MAX_COLUMNS_EXAMINED = 40
# A skipped row is kept up to this length, which has room for a paragraph of footnotes.
_MAX_SKIPPED_LENGTH = 2000
# `31-33`, `20A`, `2020-01-31` and `D` stand among numbers in columns of codes, so they are no sign of a label.
_CODE = re.compile(r"(?=\S*\d)\S+( [\d:.+]+)?|\w")


@dataclass(frozen=True)
class Row:
    """The first cells of a row that is not empty. Columns are given by their positions in the grid.

    Attributes:
        position: The row's position in the grid.
        number: The row's number in the file, from 1.
        texts: The text of each filled cell, by column, from left to right.
        numbers: The columns that hold a number, which may have a flag or a currency sign.
        marks: The columns that hold a mark of a missing number, such as `NA` or `(D)`.
    """

    position: int
    number: int
    texts: dict[int, str]
    numbers: frozenset[int]
    marks: frozenset[int]

    @cached_property
    def filled(self) -> frozenset[int]:
        """Returns the columns that are not empty."""
        return frozenset(self.texts)

    @cached_property
    def words(self) -> frozenset[int]:
        """Returns the columns that hold neither a number nor a mark."""
        return self.filled - self.numbers - self.marks

    @cached_property
    def labels(self) -> frozenset[int]:
        """Returns the columns that hold words which do not look like a code."""
        return frozenset(column for column in self.words if not _CODE.fullmatch(self.texts[column]))

    @property
    def first_text(self) -> str:
        """Returns the text of the first filled cell."""
        return next(iter(self.texts.values()), "")

    @property
    def text(self) -> str:
        """Returns the filled cells as one line."""
        return ", ".join(self.texts.values())


@dataclass(frozen=True)
class Body:
    """What a table's rows of data look like, judged from some of them.

    Attributes:
        rows: The rows that were examined.
        columns: The columns that are filled in any of them, from left to right.
        numeric: The columns that hold more numbers than words.
    """

    rows: Sequence[Row]
    columns: tuple[int, ...]
    numeric: frozenset[int]

    @staticmethod
    def of(rows: Sequence[Row]) -> Body:
        """Returns the description of these rows of data."""
        balance = Counter(column for row in rows for column in row.numbers)
        balance.subtract(column for row in rows for column in row.words)
        columns = tuple(sorted({column for row in rows for column in row.filled}))
        return Body(rows, columns, frozenset(+balance))

    @property
    def first(self) -> int:
        """Returns the first column, which usually names the rows."""
        return self.columns[0] if self.columns else 0

    @cached_property
    def values(self) -> frozenset[int]:
        """Returns the numeric columns, without the first column of the table unless no other is numeric."""
        return self.numeric - {self.first} or self.numeric

    @cached_property
    def width(self) -> int:
        """Returns the median number of filled cells in a row."""
        return sorted(len(row.filled) for row in self.rows)[(len(self.rows) - 1) // 2] if self.rows else 0

    def has_values(self, row: Row) -> bool:
        """Returns whether the row has a number among the values, or else only marks of missing numbers there."""
        return bool(row.numbers & self.values or (row.marks & self.values and not row.words & self.values))

    def is_titled_by(self, row: Row) -> bool:
        """Returns whether the row has a cell above every column of values. Up to two leading ones may be keys."""
        blank, filled = self.values - row.filled, self.values & row.filled
        return bool(filled) and len(blank) <= min(2, len(filled) - 1) and max(blank, default=-1) < min(filled)


class Grid:
    """The cells of a file, with each row classified when it is first asked for.

    Attributes:
        values: The cells, in the shape (rows, columns).
        is_filled: A mask of the cells that are not empty.
        numbers: Each row's number in the file, from 1.
        positions: The positions of the rows that are not empty.
        merged: The merged ranges, as `CellGrid` has them.
    """

    def __init__(self, grid: CellGrid, options: FileOptions) -> None:
        self.values = grid.cells.to_numpy(object)
        self.is_filled = pd.notna(self.values) & (self.values != "")
        self.numbers = grid.cells.index.to_numpy(int)
        self.positions = np.flatnonzero(self.is_filled.any(axis=1))
        # A range is numbered like the frame's columns, which need not start at 0 or follow each other.
        labels = grid.cells.columns.to_numpy(int)
        self.merged = [
            (top, int(labels.searchsorted(left)), bottom, int(labels.searchsorted(right, "right")) - 1)
            for top, left, bottom, right in grid.merged
        ]
        self._options = options
        self._examined = np.flatnonzero(self.is_filled.any(axis=0))[:MAX_COLUMNS_EXAMINED]
        self._rows: dict[int, Row] = {}

    def row(self, position: int | np.integer) -> Row:
        """Returns the row at this position."""
        if (index := int(position)) not in self._rows:
            texts, numbers, marks = {}, set(), set()
            for column in self._examined[self.is_filled[index, self._examined]].tolist():
                cell = self.values[index, column]
                if text := cell_to_text(cell):
                    texts[column] = text
                    if isinstance(cell, UncomputedFormula) or looks_like_number(text, self._options.flags):
                        numbers.add(column)
                    elif is_mark(text) or text in self._options.missing or text in self._options.flags:
                        marks.add(column)
            self._rows[index] = Row(index, int(self.numbers[index]), texts, frozenset(numbers), frozenset(marks))
        return self._rows[index]

    def rows(self, positions: Iterable[int | np.integer]) -> list[Row]:
        """Returns the rows at these positions."""
        return [self.row(position) for position in positions]

    def texts(self, position: int | np.integer) -> list[str]:
        """Returns the text of every cell in the row at this position, with "" for an empty one."""
        cells = zip(self.values[position], self.is_filled[position], strict=True)
        return [cell_to_text(cell) if is_filled else "" for cell, is_filled in cells]

    def skipped(self, position: int | np.integer, kind: str) -> SkippedRow:
        """Returns the record that the row at this position was left out as a row of this `kind`."""
        text = ", ".join(filter(None, self.texts(position)))
        return SkippedRow(int(self.numbers[position]), kind, text[:_MAX_SKIPPED_LENGTH])


def quote_row(row: Row) -> str:
    """Returns the start of a row in quotes, for a message."""
    text = " ".join(row.text.split())
    return f'"{text}"' if len(text) <= 50 else f'"{text[:47]}..."'
