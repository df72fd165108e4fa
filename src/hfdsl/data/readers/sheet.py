"""Holds a data table, and parses each of its columns when it is first needed."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from hfdsl.data.arrays.joint_keys import join_columns
from hfdsl.data.arrays.values import is_text
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.model.ir.sets import joint_columns
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, IntArray
from hfdsl.support.text_files import is_garbled
from .columns import AmbiguousNumber, TableConventions
from .files import read_table
from .saved_table import SavedTable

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
    def _title_counts(self) -> Counter[str]:
        return Counter(self.frame.columns.tolist())

    def matching_titles(self, column: str) -> list[str]:
        """Returns the sheet's column titles that equal the name `column`.

        If none does, it returns those that differ only in case, spaces or punctuation. A name of one character must
        match exactly. A title such as `joint(market, nest)` matches itself if the sheet has all those columns.
        """
        if count := self._title_counts[column]:
            return [column] * count
        if parts := joint_columns(column):
            return [column] if all(part in self for part in parts) else []
        if len(column) <= 1:
            # `p` and `P` are different things in a model.
            return []
        return [title for title in self.frame.columns if _simplify_title(title) == _simplify_title(column)]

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
            try:
                values = self.conventions.parse(self.frame[self.find_title(column)])
            except AmbiguousNumber as cell:
                hint = 'Say which mark is the decimal one: `data NAME = "FILE" decimal "."`, or `decimal ","`.'
                raise self._cell_error(column, f'"{cell}", which could be thousands or a decimal', hint) from None
            if is_text(values):
                self._check_text(column, set(values) - {None})
            self.converted_columns[column] = values
        return self.converted_columns[column]

    def parts_of(self, column: str) -> list[str]:
        """Returns the columns that a joint key such as `joint(market, nest)` is computed from, or else none."""
        return [] if self._title_counts[column] else joint_columns(column)

    @property
    def columns_read(self) -> Mapping[str, Array]:
        """Returns the columns that have been read so far, by the names that they were asked for with."""
        return self.converted_columns

    def find_title(self, column: str) -> str:
        """Returns the one title that matches the name. Raises `EvaluationError` if none does, or several do."""
        matches = self.matching_titles(column)
        if len(matches) == 1:
            return matches[0]
        as_written = [title if title.isidentifier() else f'"{title}"' for title in self._title_counts if title]
        fallback = f"It has {quote_names(as_written)}. Rename one in the file, or name another here."
        hint = "Rename one." if matches else suggest(column, as_written, fallback)
        if self.conventions.saved.is_encoding_presumed and any(map(is_garbled, self._title_counts)):
            hint += f" {_ENCODING_HINT}"
        message = f"{self.source} has {'more than one' if matches else 'no'} column `{column}`"
        raise EvaluationError(message, f"{self.name}.{column}", hint)

    def _check_text(self, column: str, texts: set[str]) -> None:
        """Raises `EvaluationError` if `texts`, the distinct cells of `column`, may have been misread.

        That is so if the file's encoding was guessed and a text looks garbled. It is also so if a text is `NA` and
        could be either a name or a missing value, because the table's columns of numbers use `NA` too.
        """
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
    `data` statement. Raises `ModelError` if `source` cannot be read.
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
    frame = saved.frame
    named_levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(named_levels) if named_levels else frame).rename(columns=str)
    return Sheet(name, description, frame, np.arange(1, len(frame) + 1), TableConventions(saved, options))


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


# Each search for an absent column goes through all titles, so the cache holds those of a wide table.
@lru_cache(4096)
def _simplify_title(title: str) -> str:
    """Returns the title's letters and digits alone, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title)).casefold()
