"""Reads a data table as a matrix, such as an input-output table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import as_text, format_value, is_missing, is_number_or_missing, is_text, parse_numbers
from hfdsl.errors import suggest
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, FloatArray
from .columns import parse_column
from .sheet import Sheet


@dataclass(frozen=True)
class WideTable:
    """A sheet read as a matrix of numbers. `rows` has the keys in its first column, and `columns` the titles."""

    sheet: Sheet
    rows: Elements
    columns: Elements

    @staticmethod
    def from_sheet(sheet: Sheet) -> WideTable:
        """Returns the sheet as a matrix. Raises `EvaluationError` if two rows or two columns have the same key."""
        rows = Elements("row", sheet.column(sheet.frame.columns[0]))
        columns = Elements("column", parse_column(pd.Series(sheet.frame.columns[1:], dtype=object)))
        for axis in rows, columns:
            if (is_repeat := pd.Index(axis.keys).duplicated()).any():
                key = axis.keys[is_repeat][0]
                shown = "with no name" if is_missing(key) else format_value(key)
                hint = "The first column must name the rows, and the header the columns."
                raise EvaluationError(f"duplicate key: {sheet.source} has two {axis.name}s {shown}", sheet.name, hint)
        return WideTable(sheet, rows, columns)

    @property
    def square_keys(self) -> Array:
        """Returns the keys that name both a row and a column, in the order of the rows."""
        return parse_column(pd.Series(self.rows.keys[self.columns.locate(self.rows.keys) >= 0]))

    def read(self, row_keys: Array, column_keys: Array, is_required: bool) -> FloatArray:
        """Returns the number in the row `row_keys[i]` and the column `column_keys[i]`, for each i.

        A key that the table lacks, or a cell that holds no number, gives NaN. If `is_required` is true, it raises
        `EvaluationError` instead.
        """
        rows, columns = self.rows.locate(row_keys), self.columns.locate(column_keys)
        for axis, keys, positions in (self.rows, row_keys, rows), (self.columns, column_keys, columns):
            if is_required and (positions < 0).any():
                key = keys[positions.argmin()]
                message = f"{self.sheet.source} has no {axis.name} {format_value(key)}"
                raise EvaluationError(message, self.sheet.name, suggest(str(key), map(str, axis.labels)))
        values, is_found = np.full(len(rows), np.nan), (rows >= 0) & (columns >= 0)
        titles = self.sheet.frame.columns[1:].tolist()
        used_columns, place_among_used = np.unique(columns[is_found], return_inverse=True)
        if len(used_columns):
            matrix = np.array([_numbers_or_nan(self.sheet.column(titles[column])) for column in used_columns])
            values[is_found] = matrix[place_among_used, rows[is_found]]
        if is_required and (is_blank := np.isnan(values)).any():
            row, title = rows[is_blank.argmax()], titles[columns[is_blank.argmax()]]
            content = as_text(self.sheet.column(title))[row]
            defect = "empty" if content is None else f"not a number ({format_value(content)})"
            raise EvaluationError(f"`{title}` is {defect} in {self.sheet.describe_row(row)}", self.sheet.name)
        return values


def _numbers_or_nan(cells: Array) -> FloatArray:
    """Returns `cells` as numbers, with NaN for any text that is not a number."""
    return parse_numbers(np.where([*map(is_number_or_missing, cells)], cells, "")) if is_text(cells) else cells
