"""Wide tables, such as an input-output matrix: the first column holds the rows' keys, and the header the columns'."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import as_text, is_missing, is_number, is_text, parse_numbers, show
from hfdsl.errors import suggest
from hfdsl.model.ir.model import UseError
from hfdsl.support.array_types import Array
from .columns import to_cells
from .sheet import Sheet


@dataclass(frozen=True)
class Grid:
    sheet: Sheet
    rows: Elements
    columns: Elements

    @staticmethod
    def of(sheet: Sheet) -> Grid:
        keys, titles = sheet.column(sheet.frame.columns[0]), to_cells(pd.Series(sheet.frame.columns[1:], dtype=object))
        for kind, own in (("row", keys), ("column", titles)):
            if (repeated := pd.Index(own).duplicated()).any():
                key = own[repeated][0]
                message = (
                    f"duplicate key: {sheet.source} has two {kind}s {'with no name' if is_missing(key) else show(key)}"
                )
                raise UseError(message, sheet.name, "The first column must name the rows, and the header the columns.")
        return Grid(sheet, Elements("row", keys), Elements("column", titles))

    @property
    def square_keys(self) -> Array:
        """The keys that name both a row and a column."""
        return to_cells(pd.Series(self.rows.keys[self.columns.locate(self.rows.keys) >= 0]))

    def read(self, row_keys: Array, column_keys: Array, needed: bool) -> Array:
        rows, columns = self.rows.locate(row_keys), self.columns.locate(column_keys)
        for own, keys, found in ((self.rows, row_keys, rows), (self.columns, column_keys, columns)):
            if needed and (found < 0).any():
                key = keys[found.argmin()]
                hint = suggest(str(key), map(str, own.labels))
                raise UseError(f"{self.sheet.source} has no {own.name} {show(key)}", self.sheet.name, hint)
        values, found = np.full(len(rows), np.nan), (rows >= 0) & (columns >= 0)
        titles, (used, places) = self.sheet.frame.columns[1:].tolist(), np.unique(columns[found], return_inverse=True)
        if len(used):
            values[found] = np.array([_numbers(self.sheet.column(titles[at])) for at in used])[places, rows[found]]
        if needed and (blank := np.isnan(values)).any():
            row, title = rows[blank.argmax()], titles[columns[blank.argmax()]]
            content = as_text(self.sheet.column(title))[row]
            state = "empty" if content is None else f"not a number ({show(content)})"
            raise UseError(f"`{title}` is {state} in {self.sheet.row(row)}", self.sheet.name)
        return values


def _numbers(cells: Array) -> Array:
    """NaN where a cell is not one."""
    return parse_numbers(np.where([*map(is_number, cells)], cells, "")) if is_text(cells) else cells
