"""Gives each row of data the value of a cell that is merged down over it."""

from dataclasses import dataclass

import numpy as np

from hfdsl.data.readers.numerals import cell_to_text, looks_like_number
from hfdsl.data.readers.saved_table import UncomputedFormula
from hfdsl.support.array_types import Array, IntArray
from .grid import Grid


@dataclass(frozen=True)
class MergedNumber:
    """Stands in each cell of a merged range that holds a number, which may belong to each row or be their total.

    Attributes:
        value: The number, as the file has it.
        first_row: The number of the range's first row in the file.
        last_row: The number of its last row.
    """

    value: object
    first_row: int
    last_row: int

    def __str__(self) -> str:
        return cell_to_text(self.value)


def fill_merged_cells(cells: Array, grid: Grid, rows: IntArray, columns: IntArray) -> None:
    """Fills, in place, the `cells` that are merged with one above them.

    `cells` are those of the `grid` in the `rows` and `columns`, which are positions in it. Text is copied, and a number
    is replaced by a `MergedNumber`.
    """
    numbers = grid.numbers[rows]
    for top, left, bottom, _ in grid.merged:
        start, end, column = (
            numbers.searchsorted(top),
            numbers.searchsorted(bottom, "right"),
            columns.searchsorted(left),
        )
        # The value may be all that its own row holds, but a range that starts in the header is no part of the data.
        if end - start > 1 and numbers[start] == top and column < len(columns) and columns[column] == left:
            value = cells[start, column]
            is_number = not isinstance(value, UncomputedFormula) and looks_like_number(cell_to_text(value))
            is_code = isinstance(value, str) and value.startswith("0") and value.isdigit()
            merged = MergedNumber(value, top, bottom) if is_number and not is_code else value
            cells[start:end, column] = np.full(end - start, merged, object)
