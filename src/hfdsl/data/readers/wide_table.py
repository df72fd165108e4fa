"""Reads a data table as a matrix, such as an input-output table."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import as_text, format_value, is_missing, is_number_or_missing, is_text, parse_numbers
from hfdsl.data.keys.matching import PART_SEPARATOR, distinct_keys, match_keys
from hfdsl.errors import ModelError, quote_keys, suggest
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray
from .coded_columns import find_value_labels
from .columns import parse_column
from .hints import text_cell_hint
from .numerals import possible_decimal_marks
from .sheet import Sheet

# Published tables start with a few columns of names and codes. Parsing more would cost time on a very wide table.
_MAX_LABEL_COLUMNS = 6
# Another column takes the first one's place only if it has so many times more of the keys, which is no accident.
_MIN_ADVANTAGE = 2


@dataclass(frozen=True, eq=False)
class Axis:
    """The keys of a wide table's rows, or of its columns.

    Attributes:
        keys: The distinct keys. Their `name` is "row" or "column".
        key_of_line: For each row or column of the table, the position of its key in `keys`, or -1 if it has none.
    """

    keys: Elements
    key_of_line: IntArray

    def locate(self, keys: Elements) -> IntArray:
        """Returns the row or column that each of the `keys` names, or -1. Of several with one key, it is the last."""
        line_of_key = np.full(len(self.keys) + 1, -1)
        named = np.flatnonzero(self.key_of_line >= 0)
        line_of_key[self.key_of_line[named]] = named
        return line_of_key[match_keys(self.keys, keys)]

    @property
    def is_unique(self) -> bool:
        """Returns whether every row or column has a key of its own."""
        return len(self.keys) == len(self.key_of_line)


@dataclass(frozen=True)
class WideTable:
    """A sheet that is read as a matrix of numbers. Its key columns name the rows, and its titles the other columns."""

    sheet: Sheet

    @cached_property
    def titles(self) -> list[str]:
        """Returns the titles of the columns that hold values, which are all but the key columns."""
        key_columns = self.sheet.conventions.saved.key_columns
        return [title for position, title in enumerate(self.sheet.frame.columns) if position not in key_columns]

    @cached_property
    def columns(self) -> Axis:
        """Returns the keys of the columns. Raises `EvaluationError` if too many have none."""
        axis = Axis(*distinct_keys("column", _parse_keys(np.array(self.titles, object))))
        # Totals may have no code. But if most titles are blank, they continue the one on their left.
        if np.sum(axis.key_of_line < 0) >= max(len(axis.keys), 2):
            raise self._repeated_key_error(axis, -1)
        return axis

    @cached_property
    def _declared_rows(self) -> Axis:
        """Returns the keys of the rows as the key columns give them. Those of several columns are joined."""
        first, *rest = self.sheet.conventions.saved.key_columns
        if not rest:
            return self._rows_named_by(first)
        parts = [as_text(self.sheet.column(self.sheet.frame.columns[position])) for position in (first, *rest)]
        keys = [PART_SEPARATOR.join(filter(None, row)) or None for row in zip(*parts, strict=True)]
        return Axis(*distinct_keys("row", np.array(keys, object)))

    def _rows_named_by(self, position: int) -> Axis:
        title = self.sheet.frame.columns[position]
        return Axis(*distinct_keys("row", self.sheet.column(title), find_value_labels(self.sheet, title)))

    def _other_label_columns(self) -> Iterator[Axis]:
        """Yields the rows' keys by each leading column of text that could name them, as codes stand beside names."""
        if self.sheet.conventions.options.keys:
            return
        for position in range(min(self.sheet.frame.shape[1], _MAX_LABEL_COLUMNS)):
            with suppress(ModelError):
                axis = self._rows_named_by(position)
                if (
                    is_text(axis.keys.keys)
                    and axis.is_unique
                    and not all(map(is_number_or_missing, axis.keys.keys[:2]))
                ):
                    yield axis

    def rows_for(self, keys: Elements) -> Axis:
        """Returns the keys of the rows, from the column in which `keys` are to be looked up.

        That is the key column, unless it lacks most of them and another leading column has them. Raises
        `EvaluationError` if two rows have one of the `keys`, or if blanks may continue the key above them.
        """
        rows = self._declared_rows
        if (found := np.sum(rows.locate(keys) >= 0)) < len(keys):
            counts = {axis: np.sum(axis.locate(keys) >= 0) for axis in self._other_label_columns()}
            if counts and max(counts.values()) > _MIN_ADVANTAGE * found:
                return max(counts, key=counts.__getitem__)
        # Published tables give their rows of totals no code. Those have a name beside it, or stand at the end.
        is_blank = rows.key_of_line < 0
        are_last = is_blank[is_blank.argmax() :].all() and len(rows.keys) > 1 if is_blank.any() else True
        if is_blank.sum() > 1 and not are_last and not any(self._other_label_columns()):
            raise self._repeated_key_error(rows, -1)
        self._check_distinct(rows, rows.locate(keys))
        return rows

    def _check_distinct(self, axis: Axis, lines: IntArray) -> None:
        """Raises `EvaluationError` if one of these `lines` of `axis` shares its key with another line. -1 is no line.

        A key that nothing reads may repeat, as "Subtotal" does.
        """
        if not axis.is_unique:
            is_shared = pd.Index(axis.key_of_line).duplicated(keep=False)
            if (is_read := np.append(is_shared, False)[lines]).any():
                raise self._repeated_key_error(axis, axis.key_of_line[lines[is_read.argmax()]])

    def _repeated_key_error(self, axis: Axis, key: int) -> EvaluationError:
        """Returns the error that two lines of `axis` have the key at this position, or for -1 that they have none."""
        shown = "with no name" if key < 0 else format_value(axis.keys.keys[key])
        hint = (
            "The first column must name the rows, and the header the columns. If the keys stand elsewhere, or take "
            "several columns or rows, say so after the file's name, as in `keys 1, 2` or `header 1, 2`."
        )
        position = self.sheet.conventions.saved.key_columns[0]
        title = self.sheet.frame.columns[position] or f"column{position + 1}"
        for first, second in self.sheet.merged_spellings(title)[:1] if axis.keys.name == "row" else ():
            hint = f'To keep {first} and {second} apart, write `text "{title}"` after the file\'s name.'
        message = f"duplicate key: {self.sheet.source} has two {axis.keys.name}s {shown}"
        return EvaluationError(message, self.sheet.name, hint)

    def find_square_keys(self) -> Array:
        """Returns the keys that name both a row and a column, in the order of the rows and as the rows spell them.

        Raises `EvaluationError` if there is none.
        """
        rows = self.rows_for(self.columns.keys).keys
        is_column = self.columns.locate(rows) >= 0
        self._check_distinct(self.columns, self.columns.locate(rows))
        if not is_column.any():
            hint = (
                f"Its rows are {quote_keys(rows.keys)}, and its columns {quote_keys(self.columns.keys.keys)}. If the "
                "keys stand in another row or column, name it after the file's name, as in `header 2` or `keys 2`."
            )
            raise EvaluationError(f"no key of {self.sheet.source} names both a row and a column", self.sheet.name, hint)
        # A file that stores its rows as codes has their labels in its header.
        by_code = np.any(match_keys(self.columns.keys, Elements("row", rows.keys)) >= 0)
        return _parse_keys((rows if by_code else rows.as_labelled()).keys[is_column])

    def locate(self, axis: Axis, keys: Elements, codes: IntArray, is_required: bool) -> IntArray:
        """Returns the line of `axis` that each key `keys[codes[i]]` names, or -1 if it names none.

        If `is_required` is true, such a key raises `EvaluationError` instead. One that names two lines always does.
        """
        lines = np.append(axis.locate(keys), -1)[codes]
        self._check_distinct(axis, lines)
        if is_required and (lines < 0).any():
            key = np.append(keys.keys, np.nan)[codes[lines.argmin()]]
            hint = suggest(str(key), map(str, axis.keys.labels), f"It has {quote_keys(axis.keys.keys)}.")
            message = f"{self.sheet.source} has no {axis.keys.name} {format_value(key)}"
            raise EvaluationError(message, self.sheet.name, hint)
        return lines

    def read(self, rows: IntArray, columns: IntArray, is_required: bool) -> FloatArray:
        """Returns the number in the row `rows[i]` and the column `columns[i]`, for each i.

        A position of -1, or a cell that holds no number, gives NaN. If `is_required` is true, such a cell raises
        `EvaluationError` instead.
        """
        values, is_found = np.full(len(rows), np.nan), (rows >= 0) & (columns >= 0)
        used_columns, place_among_used = np.unique(columns[is_found], return_inverse=True)
        if len(used_columns):
            matrix = np.array([self._read_numbers(self.titles[column]) for column in used_columns])
            values[is_found] = matrix[place_among_used, rows[is_found]]
        if is_required and (is_blank := np.isnan(values)).any():
            row, title = rows[is_blank.argmax()], self.titles[columns[is_blank.argmax()]]
            content = as_text(self.sheet.column(title))[row]
            defect = "empty" if content is None else f"not a number ({format_value(content)})"
            hint = text_cell_hint(content) if content else ""
            raise EvaluationError(f"`{title}` is {defect} in {self.sheet.describe_row(row)}", self.sheet.name, hint)
        return values

    def _read_numbers(self, title: str) -> FloatArray:
        """Returns the numbers in a column, with NaN for each word among them."""
        cells = self.sheet.column(title)
        if is_text(cells):
            is_number, cells = ~_find_words(cells) & ~is_missing(cells), np.full(len(cells), np.nan)
            if is_number.any():
                numbers = self.sheet.only(np.flatnonzero(is_number)).column(title)
                # Codes such as `01` stay text in a column of their own.
                with suppress(ValueError):
                    cells[is_number] = parse_numbers(numbers) if is_text(numbers) else numbers
        return cells

    def find_text_cell(self, rows: IntArray, columns: IntArray) -> tuple[int, str] | None:
        """Returns the row and the column's title of a cell of text that stands among numbers, or None if none does.

        Only the cells in these `rows` and `columns` are looked at.
        """
        for title in (self.titles[column] for column in columns):
            if title in self.sheet.columns_read and is_text(cells := self.sheet.column(title)[rows]):
                is_word = _find_words(cells)
                if is_word.any() and (~is_word & ~is_missing(cells)).any():
                    return int(rows[is_word.argmax()]), title
        return None


def _parse_keys(cells: Array) -> Array:
    """Returns keys as numbers if they all are, unless that would make one key of two, as of "10.1" and "10.10"."""
    keys = parse_column(pd.Series(cells))
    if is_text(keys) or not is_text(cells) or pd.Series(keys).nunique() == len(set(cells[~is_missing(keys)])):
        return keys
    return np.where(is_missing(keys), np.array(None), cells)


def _find_words(cells: Array) -> BoolArray:
    """Returns a mask of the `cells` of a column of text that are neither numbers, however written, nor missing."""
    return np.array([not (is_number_or_missing(cell) or possible_decimal_marks([cell])) for cell in cells], bool)
