"""Holds a data table, and parses each of its columns when it is first needed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from hfdsl.data.arrays.joint_keys import join_columns
from hfdsl.data.arrays.values import format_value, is_missing, is_text
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.model.ir.sets import joint_columns
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, IntArray
from hfdsl.support.text_files import is_garbled
from .columns import AmbiguousNumber, TableConventions
from .files import read_table
from .footnotes import AmbiguousMark
from .layout.merged_cells import MergedNumber
from .layout.table import UNCOMPUTED_HINT
from .numerals import cell_to_text, looks_like_number
from .saved_table import NESTED_VALUE, SavedTable, UncomputedFormula
from .shaping import Titles, shape_table

_ENCODING_HINT = 'Save the file as UTF-8, or name its code page: `data NAME = "FILE" encoding "cp1251"`.'


@dataclass(frozen=True, eq=False)
class Sheet:
    """A data table. A column is parsed when it is first read, so an error in one that no model reads does no harm.

    Attributes:
        name: The table's name in the model.
        source: What messages call it: the file's name in backticks, or "the table `name`".
        frame: The cells as they were read, under their column titles.
        row_numbers: Each row's number, from 1, as the rows stood before any `where`.
        conventions: How the whole table writes its numbers and its missing cells.
        converted_columns: The columns that have been parsed so far, by the names that they were asked for with.
    """

    name: str
    source: str
    frame: pd.DataFrame
    row_numbers: IntArray
    conventions: TableConventions
    converted_columns: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def _titles(self) -> Titles:
        return Titles(self.frame.columns.tolist(), self.conventions.marks)

    def matching_titles(self, column: str) -> list[str]:
        """Returns the sheet's column titles that the name `column` stands for, by the rules of `Titles.find`.

        A title such as `joint(market, nest)` matches itself if the sheet has all those columns.
        """
        if parts := self.parts_of(column):
            return [column] if all(part in self for part in parts) else []
        return [self._titles.texts[position] for position in self._titles.find(column)]

    def __contains__(self, column: str) -> bool:
        return bool(self.matching_titles(column))

    def only(self, positions: IntArray) -> Sheet:
        """Returns the sheet of the rows at these positions, which keep their numbers."""
        frame = self.frame.iloc[positions]
        return replace(self, frame=frame, row_numbers=self.row_numbers[positions], converted_columns={})

    def describe_row(self, position: int | np.integer) -> str:
        """Returns a phrase such as "row 3 of `firms.csv`" for the row at this position."""
        return f"row {self.row_numbers[position]} of {self.source}"

    def column(self, column: str) -> Array:
        """Returns the named column as numbers or text. Raises `EvaluationError` if it is absent or ambiguous."""
        if column not in self.converted_columns and (parts := self.parts_of(column)):
            self.converted_columns[column] = join_columns([self.column(part) for part in parts])
        if column not in self.converted_columns:
            position = self._find_position(column)
            is_kept_as_text = position in self._text_positions
            cells = self._check_cells(column, position, is_kept_as_text)
            try:
                values = self.conventions.parse(cells, is_kept_as_text)
            except AmbiguousMark as cell:
                hint = f'After the file\'s name, write `missing "{cell}"` if it is a footnote, or else `flags ""`.'
                defect = f'"{cell}", which could be a negative number or the mark of one of the file\'s footnotes'
                raise self._cell_error(column, defect, hint) from None
            except AmbiguousNumber as cell:
                hint = 'Say which mark is the decimal one: `data NAME = "FILE" decimal "."`, or `decimal ","`.'
                raise self._cell_error(column, f'"{cell}", which could be thousands or a decimal', hint) from None
            if is_text(values):
                self._check_text(column, set(values) - {None})
            self.converted_columns[column] = values
        return self.converted_columns[column]

    def parts_of(self, column: str) -> list[str]:
        """Returns the columns that a joint key such as `joint(market, nest)` is computed from, or else none."""
        return [] if column in self._titles.positions else joint_columns(column)

    @cached_property
    def _text_positions(self) -> set[int]:
        """Returns the positions of the columns that the option `text` names."""
        return {position for name in self.conventions.options.text for position in self._titles.find(name)}

    def _check_cells(self, column: str, position: int, is_kept_as_text: bool) -> pd.Series:
        """Returns the cells of the `column` at this `position`. Raises `EvaluationError` for one with no sure value.

        That is a formula that was never computed, or a number that is merged over several rows and is no key.
        """
        cells = self.frame.iloc[:, position]
        if cells.dtype != object or not pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown")):
            return cells
        for cell in cells.tolist():
            if isinstance(cell, UncomputedFormula):
                raise self._cell_error(
                    column, f"a formula with no saved value, in cell {cell.address}", UNCOMPUTED_HINT
                )
            if isinstance(cell, MergedNumber) and not is_kept_as_text:
                title = self._titles.texts[position]
                hint = (
                    f'If it holds for each of them, as a year or a code does, write `keys "{title}"` after the file\'s '
                    "name. Otherwise unmerge the cells, and give each row its own number."
                )
                defect = f"the number {cell} in a cell that is merged over rows {cell.first_row} to {cell.last_row}"
                raise self._cell_error(column, defect, hint)
        return cells

    def merged_spellings(self, column: str) -> list[tuple[str, str]]:
        """Returns pairs of different spellings in `column` that were read as one value, such as ("10.1", "10.10").

        Each pair has the value's first spelling, and then a later one.
        """
        if parts := self.parts_of(column):
            return [pair for part in parts for pair in self.merged_spellings(part)]
        cells = self.frame.iloc[:, self._find_position(column)]
        if pd.api.types.is_numeric_dtype(cells):
            return []
        values = self.column(column)
        rows = np.flatnonzero(~cells.duplicated().to_numpy() & ~is_missing(values))
        rows = rows[pd.Index(values[rows]).duplicated(keep=False)]
        spellings: dict[object, dict[str, None]] = {}
        for value, cell in zip(values[rows].tolist(), cells.iloc[rows].tolist(), strict=True):
            # A workbook's number has no spelling of its own.
            text = format_value(cell) if isinstance(cell, float) else cell_to_text(cell)
            spellings.setdefault(value, {})[unicodedata.normalize("NFC", text)] = None
        return [(first, other) for first, *others in spellings.values() for other in others]

    @property
    def columns_read(self) -> Mapping[str, Array]:
        """Returns the columns that have been read so far, by the names that they were asked for with."""
        return self.converted_columns

    def find_title(self, column: str) -> str:
        """Returns the one title that matches the name. Raises `EvaluationError` if none does, or several do."""
        if (parts := self.parts_of(column)) and all(map(self.find_title, parts)):
            return column
        return self._titles.texts[self._find_position(column)]

    def _find_position(self, column: str) -> int:
        """Returns the position of the one column that has the name. Raises `EvaluationError` if there is not one."""
        matches, titles = self._titles.find(column), self._titles.texts
        saved, options = self.conventions.saved, self.conventions.options
        if len(matches) == 1 and (titles[matches[0]] == column or not re.fullmatch(r"column\d+", column)):
            return matches[0]
        header_advice = ""
        if len(saved.header_rows) == 1 and not options.header and any(map(looks_like_number, titles)):
            row = saved.header_rows[0]
            header_advice = (
                f"Write `header 0` after the file's name if row {row} is data, or `header {row}` if it is not."
            )
        if len(matches) == 1:
            # Whoever counts columns may well have a file with no header, and would lose its first row.
            if header_advice and looks_like_number(titles[matches[0]]):
                message = f"`{column}` of {self.source} has the title {titles[matches[0]]}, which may be a value"
                raise EvaluationError(message, f"{self.name}.{column}", header_advice)
            return matches[0]
        hint = self._absent_column_hint(column) if not matches else f"Rename one, or write `column{matches[0] + 1}`."
        if header_advice and not matches and 2 * sum(map(looks_like_number, titles)) >= len(titles):
            hint += f" {header_advice}"
        message = f"{self.source} has {'more than one' if matches else 'no'} column `{column}`"
        raise EvaluationError(message, f"{self.name}.{column}", hint)

    def _absent_column_hint(self, column: str) -> str:
        """Returns the advice for a name that no column has. It names the option that would find it, if one would."""
        saved, titles = self.conventions.saved, self._titles.texts
        as_written = [title if title.isidentifier() else f'"{title}"' for title in dict.fromkeys(titles) if title]
        hint = suggest(
            column, as_written, f"It has {quote_names(as_written)}. Rename one in the file, or name another here."
        )
        if saved.is_encoding_presumed and any(map(is_garbled, titles)):
            return f"{hint} {_ENCODING_HINT}"
        name = re.compile(rf"(?<!\w){re.escape(column)}(?!\w)", re.IGNORECASE)
        if (
            len(titles) == 1
            and saved.separator
            and name.search(titles[0])
            and (mark := re.search(r"[^\w.]", titles[0]))
        ):
            separator = "space" if mark[0].isspace() else mark[0]
            return f'{hint} If its columns have run together, write `separator "{separator}"` after the file\'s name.'
        for row in saved.skipped:
            if row.kind != "footer" and ", " in row.text and any(map(name.fullmatch, row.text.split(", "))):
                return f"{hint} Row {row.number} has that name: if it is the header, write `header {row.number}`."
        return hint

    def _check_text(self, column: str, texts: set[str]) -> None:
        """Raises `EvaluationError` if `texts`, the distinct cells of `column`, may have been misread.

        That is so if the file's encoding was guessed and a text looks garbled. It is also so if a text is `NA` and
        could be either a name or a missing value, because the table's columns of numbers use `NA` too. A cell that
        holds a list is refused as well.
        """
        if NESTED_VALUE in texts:
            raise self._cell_error(column, "a cell with several values", "Save it with one value in each cell.")
        if self.conventions.saved.is_encoding_presumed and (garbled := min(filter(is_garbled, texts), default=None)):
            defect = f'"{garbled}", which is not UTF-8 and may not be Windows-1252'
            raise self._cell_error(column, defect, _ENCODING_HINT)
        # Among other codes of two capitals, it is Namibia or North America.
        has_odd_na = "NA" in texts and not all(re.fullmatch("[A-Z]{2}", text) for text in texts)
        if has_odd_na and self.conventions.may_mark_missing_with_na:
            hint = 'Write `data NAME = "FILE" missing "NA"` if it marks an empty cell, or `missing ""` if it is a name.'
            raise self._cell_error(column, '"NA", which could be a name or, as among its numbers, an empty cell', hint)

    def _cell_error(self, column: str, defect: str, hint: str) -> EvaluationError:
        """Returns the error "`column` in FILE has {defect}"."""
        return EvaluationError(f"`{column}` in {self.source} has {defect}", f"{self.name}.{column}", hint)


TableSource: TypeAlias = str | Path | pd.DataFrame | Sheet


def load_sheet(name: str, source: TableSource, options: FileOptions) -> Sheet:
    """Loads the model's data table `name` from `source`, which is a path, a DataFrame or a `Sheet`.

    A `Sheet` is returned unchanged. The named index levels of a DataFrame become columns. `options` are those of the
    `data` statement. Raises `ModelError` if `source` cannot be read, or lacks what an option names.
    """
    if isinstance(source, Sheet):
        return source
    if isinstance(source, pd.DataFrame):
        saved, description = SavedTable(source), f"the table `{name}`"
    elif not isinstance(source, str | Path):
        raise ModelError(f"the table `{name}` must be a DataFrame or a path, not a {type(source).__name__}")
    elif not Path(source).exists():
        raise ModelError(f"there is no data file `{Path(source)}`", hint=_absent_file_hint(name, Path(source)))
    else:
        saved, description = read_table(Path(source), options), f"`{Path(source).name}`"
    saved = shape_table(saved, options, description)
    return Sheet(name, description, saved.frame, np.arange(1, len(saved.frame) + 1), TableConventions(saved, options))


def empty_cell_hint(column: str) -> str:
    """Returns the advice for an empty cell, with the column's name spelled as a model can write it."""
    identifier = re.sub(r"\W+|^(?=\d)", "_", column)
    return f"Fill it in, or leave such rows out: `where exists({identifier})`."


def _absent_file_hint(table_name: str, path: Path) -> str:
    """Returns the hint for the error that `path`, the file of the table `table_name`, does not exist.

    The hint lists any files in the same folder that differ only in extension or case, since Windows hides extensions.
    """
    stems = path.stem.lower(), path.name.lower()
    with suppress(OSError, ValueError):
        if similar := [file.name for file in path.parent.iterdir() if file.stem.lower() in stems]:
            return f"Its folder has {quote_names(sorted(similar))}."
    return f"Correct the path, or name another file with `--data {table_name}=FILE`."
