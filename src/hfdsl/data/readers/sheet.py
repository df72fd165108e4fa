"""A data table, with its columns turned into numbers or text as they are needed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import is_text
from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.ir.model import UseError
from hfdsl.support.array_types import Array
from hfdsl.support.text_files import is_garbled
from .columns import AmbiguousNumber, decimal_mark, marks_missing_numbers, to_cells, without_marker
from .files import SavedTable, read_table

_NAME_THE_ENCODING = 'Save the file as UTF-8, or name its code page: `data NAME = "FILE" encoding "cp1251"`.'


@dataclass(frozen=True, eq=False)
class Habits:
    """How a whole table writes its cells: as the model's options say, or else as its other cells show."""

    saved: SavedTable
    options: Mapping[str, str]

    @cached_property
    def decimal(self) -> str | None:
        return self.options.get("decimal") or decimal_mark(self.saved.frame, self.saved.separator)

    @cached_property
    def na_in_doubt(self) -> bool:
        return "missing" not in self.options and marks_missing_numbers(self.saved.frame, "NA")


@dataclass(frozen=True, eq=False)
class Sheet:
    """`rows` numbers the rows from 1, as they stood before any `where`."""

    name: str
    source: str
    frame: pd.DataFrame
    rows: Array
    habits: Habits
    _converted: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for at, title in enumerate(self.frame.columns.tolist()):
            places.setdefault(title, []).append(at)
        return places

    def _titles(self, column: str) -> list[str]:
        """The columns of that name; failing that, those that differ from it only in case, spacing or punctuation."""
        if found := self._places.get(column):
            return [column] * len(found)
        return [title for title in self.frame.columns if len(column) > 1 and _simplified(title) == _simplified(column)]

    def __contains__(self, column: str) -> bool:
        return bool(self._titles(column))

    def filtered(self, keep: Array) -> Sheet:
        return replace(self, frame=self.frame[keep], rows=self.rows[keep], _converted={})

    def row(self, position: int) -> str:
        return f"row {self.rows[position]} of {self.source}"

    def column(self, column: str) -> Array:
        if column not in self._converted:
            cells = self.frame[self._title(column)]
            if missing := self.habits.options.get("missing"):
                cells = without_marker(cells, missing, lambda: self.habits.decimal)
            try:
                values = to_cells(cells, lambda: self.habits.decimal)
            except AmbiguousNumber as cell:
                hint = 'Say which mark is the decimal one: `data NAME = "FILE" decimal "."`, or `decimal ","`.'
                raise self._doubt(column, f'"{cell}", which could be thousands or a decimal', hint) from None
            if is_text(values):
                self._check_text(column, set(values) - {None})
            self._converted[column] = values
        return self._converted[column]

    @property
    def columns_read(self) -> Mapping[str, Array]:
        return self._converted

    def _title(self, column: str) -> str:
        found = self._titles(column)
        if len(found) == 1:
            return found[0]
        titles = list(self._places)
        spelled = [title if title.isidentifier() else f'"{title}"' for title in titles if title]
        otherwise = f"It has {listing(spelled)}. Rename one in the file, or name another here."
        hint = "Rename one." if found else suggest(column, spelled, otherwise)
        if self.habits.saved.presumed_encoding and any(map(is_garbled, titles)):
            hint += f" {_NAME_THE_ENCODING}"
        message = f"{self.source} has {'more than one' if found else 'no'} column `{column}`"
        raise UseError(message, f"{self.name}.{column}", hint)

    def _check_text(self, column: str, words: set[str]) -> None:
        if self.habits.saved.presumed_encoding and (garbled := min(filter(is_garbled, words), default=None)):
            raise self._doubt(
                column, f'"{garbled}", which is not UTF-8 and may not be Windows-1252', _NAME_THE_ENCODING
            )
        # Among other codes of two capitals, it is Namibia or North America.
        if "NA" in words and not all(re.fullmatch("[A-Z]{2}", word) for word in words) and self.habits.na_in_doubt:
            hint = 'Write `data NAME = "FILE" missing "NA"` if it marks an empty cell, or `missing ""` if it is a name.'
            raise self._doubt(column, '"NA", which could be a name or, as among its numbers, an empty cell', hint)

    def _doubt(self, column: str, found: str, hint: str) -> UseError:
        return UseError(f"`{column}` in {self.source} has {found}", f"{self.name}.{column}", hint)


@lru_cache(4096)
def _simplified(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title)).casefold()


def empty_cell_hint(column: str) -> str:
    name = re.sub(r"\W+|^(?=\d)", "_", column)
    return f"Fill it in, or leave such rows out: `where exists({name})`."


def _other_file(name: str, path: Path) -> str:
    """Windows hides extensions, so a name is often right but for that."""
    with suppress(OSError, ValueError):
        if alike := [x.name for x in path.parent.iterdir() if x.stem.lower() in (path.stem.lower(), path.name.lower())]:
            return f"Its folder has {listing(sorted(alike))}."
    return f"Correct the path, or name another file with `--data {name}=FILE`."


def load_sheet(name: str, source: str | Path | pd.DataFrame | Sheet, options: Any) -> Sheet:
    if isinstance(source, Sheet):
        return source
    if isinstance(source, pd.DataFrame):
        saved, shown = SavedTable(source), f"the table `{name}`"
    elif not isinstance(source, str | Path):
        raise ModelError(f"the table `{name}` must be a DataFrame or a path, not a {type(source).__name__}")
    elif not Path(source).exists():
        raise ModelError(f"there is no data file `{Path(source)}`", hint=_other_file(name, Path(source)))
    else:
        saved, shown = read_table(Path(source), options), f"`{Path(source).name}`"
    frame = saved.frame
    named_index = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(named_index) if named_index else frame).rename(columns=str)
    return Sheet(name, shown, frame, np.arange(1, len(frame) + 1), Habits(saved, options))
