"""Finds the table among a sheet's cells: its header, and the titles above and notes below that are no part of it."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import MISSING_NUMBERS
from hfdsl.errors import ModelError
from hfdsl.support import limits
from hfdsl.support.array_types import Array
from .numerals import possible_marks, word_of

LINES_EXAMINED = 60
_NOTE = re.compile(r"(?:(?:data )?sources?|notes?|data from database|last updated)\s*:|```|[#*©] ", re.IGNORECASE)


def check_shape(rows: int, columns: int, path: Path) -> None:
    if columns > limits.TABLE_COLUMNS:
        raise ModelError(f"`{path.name}` has {columns:,} columns; the limit is {limits.TABLE_COLUMNS:,}")
    if rows * columns > limits.TABLE_CELLS:
        hint = "Save only the columns that the model reads."
        raise ModelError(f"`{path.name}` has over {limits.TABLE_CELLS:,} cells, the limit for a table", hint=hint)


def below_header(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows of data under their column names, without what is empty."""
    values = cells.to_numpy(object)
    filled = pd.notna(values) & (values != "")
    rows = np.flatnonzero(filled.any(axis=1))
    if not len(rows):
        return pd.DataFrame()
    while len(rows) > 1 and filled[rows[-1]].sum() == 1 < filled[rows[-2:-LINES_EXAMINED:-1]].sum(axis=1).max():
        if not _NOTE.match(str(values[rows[-1]][filled[rows[-1]]][0])):
            break
        rows = rows[:-1]
    top = rows[:LINES_EXAMINED]
    rows = rows[_header(values[top], filled[top], top) :]
    columns = np.flatnonzero(filled[rows[0] : rows[-1] + 1].any(axis=0))
    titles = [word_of(title) if pd.notna(title) else "" for title in values[rows[0], columns]]
    return pd.DataFrame(values[np.ix_(rows[1:], columns)], columns=pd.Index(titles, object), dtype=object)


def _header(values: Array, filled: Array, lines: Array) -> int:
    """The first row that is as full as most are, unless it is a title that happens to be: then a later row has the names."""
    used = filled[len(filled) // 2 :].any(axis=0)
    counts = filled.sum(axis=1)
    # The first column may have no name, as when pandas or R writes its row labels.
    unlabelled = ~filled[:, used.argmax()]
    first = int((counts + unlabelled >= np.quantile(counts, 0.5, method="higher")).argmax())
    apart = np.append(False, (np.diff(lines) > 1) | (np.diff(counts) != 0))
    later = [row for row in range(first + 1, len(filled) // 2) if apart[row] and filled[row, used].all()]
    if not later:
        return first
    words = np.where(filled, np.vectorize(word_of, [object])(values), "")
    numeric = [at for at in np.flatnonzero(used) if _are_numbers(words[len(words) // 2 :, at])]
    for row in reversed(later if numeric else []):
        could_be_data = any(name in MISSING_NUMBERS or _are_numbers([name]) for name in words[row, numeric])
        data_above = (_are_numbers(words[at, numeric]) and filled[at, numeric].all() for at in range(first + 1, row))
        if not could_be_data and len(set(words[row, used])) == used.sum() and not any(data_above):
            return row
    return first


def _are_numbers(words: Array) -> bool:
    return not set(words).issubset(MISSING_NUMBERS) and bool(possible_marks(words))
