"""Finds the table among a file's cells: its header, and the titles above and notes below that are no part of it."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import MISSING_NUMBERS
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .numerals import cell_to_text, possible_decimal_marks
from .saved_table import CellGrid, SavedTable

# A file's layout is judged from so many lines. The header must lie in their first half, so fewer would miss one below a
# long preamble; more would cost time on wide tables.
MAX_LINES_EXAMINED = 60
_FOOTNOTE = re.compile(r"(?:(?:data )?sources?|notes?|data from database|last updated)\s*:|```|[#*©] ", re.IGNORECASE)


def extract_table(grid: CellGrid, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table within the `grid` of the file at `path`, with its header row as the column names.

    Titles above the header, footnotes below the data, and empty rows and columns are dropped.
    """
    values = grid.cells.to_numpy(object)
    is_filled = pd.notna(values) & (values != "")
    rows = np.flatnonzero(is_filled.any(axis=1))
    if not len(rows):
        return SavedTable(pd.DataFrame())
    while _ends_in_footnote(values, is_filled, rows):
        rows = rows[:-1]
    top_rows = rows[:MAX_LINES_EXAMINED]
    rows = rows[_find_header(values[top_rows], is_filled[top_rows], top_rows) :]
    columns = np.flatnonzero(is_filled[rows[0] : rows[-1] + 1].any(axis=0))
    titles = [cell_to_text(title) if pd.notna(title) else "" for title in values[rows[0], columns]]
    frame = pd.DataFrame(values[np.ix_(rows[1:], columns)], columns=pd.Index(titles, dtype=object), dtype=object)
    return SavedTable(frame)


def _ends_in_footnote(values: Array, is_filled: BoolArray, rows: IntArray) -> bool:
    """Returns whether the last of `rows` is a footnote: a lone cell such as "Source: ..." below wider rows.

    `values` is the file's grid of cells, `is_filled` marks those that are not empty, and `rows` are positions in it.
    """
    if len(rows) <= 1 or is_filled[rows[-1]].sum() != 1:
        return False
    widest_above = is_filled[rows[-2:-MAX_LINES_EXAMINED:-1]].sum(axis=1).max()
    return bool(widest_above > 1 and _FOOTNOTE.match(str(values[rows[-1]][is_filled[rows[-1]]][0])))


def _find_header(values: Array, is_filled: BoolArray, line_numbers: IntArray) -> int:
    """Returns the position of the header among a file's first non-empty rows.

    The lower half of the rows is taken to be data. The header is normally the first row with as many filled cells as
    the median row. That row may be a title, however, so a later row is preferred if it meets all these conditions:

    - It follows an empty line, or a row with another number of filled cells.
    - It has a distinct name for every column that has data.
    - It has no number in the columns where the data are numbers.
    - No row of data stands above it.

    Args:
        values: The cells of those rows, in the shape (rows, columns).
        is_filled: A mask of the cells that are not empty.
        line_numbers: Each row's number in the file, which shows where there were empty lines.
    """
    middle = len(values) // 2
    has_data, fill_counts = is_filled[middle:].any(axis=0), is_filled.sum(axis=1)
    # The first column may have no name, as when pandas or R writes its row labels.
    lacks_first_cell = ~is_filled[:, has_data.argmax()]
    first_full = int((fill_counts + lacks_first_cell >= np.quantile(fill_counts, 0.5, method="higher")).argmax())
    follows_break = np.append(False, (np.diff(line_numbers) > 1) | (np.diff(fill_counts) != 0))
    candidates = [row for row in range(first_full + 1, middle) if follows_break[row] and is_filled[row, has_data].all()]
    if not candidates:
        return first_full
    texts = np.where(is_filled, np.vectorize(cell_to_text, [object])(values), "")
    numeric = [column for column in np.flatnonzero(has_data) if _are_numbers(texts[middle:, column])]
    for row in reversed(candidates if numeric else []):
        could_be_data = any(name in MISSING_NUMBERS or _are_numbers([name]) for name in texts[row, numeric])
        has_distinct_names = len(set(texts[row, has_data])) == has_data.sum()
        rows_above = range(first_full + 1, row)
        has_data_above = any(_are_numbers(texts[x, numeric]) and is_filled[x, numeric].all() for x in rows_above)
        if has_distinct_names and not could_be_data and not has_data_above:
            return row
    return first_full


def _are_numbers(texts: Collection[str]) -> bool:
    """Returns whether at least one of `texts` is a number, and all the others are numbers or markers such as `NA`."""
    return not set(texts).issubset(MISSING_NUMBERS) and bool(possible_decimal_marks(texts))
