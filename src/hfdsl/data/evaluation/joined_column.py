"""Holds a column of a data table once its rows have been matched to the elements of sets."""

from __future__ import annotations

from dataclasses import dataclass

from hfdsl.data.arrays.indexing import take
from hfdsl.data.arrays.tables import Table
from hfdsl.data.readers.sheet import Sheet
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Column, Index
from hfdsl.model.ir.sets import ancestry


@dataclass(frozen=True)
class JoinedColumn:
    """A column of a data table, with the row that belongs to each combination of keys.

    Attributes:
        column: The column's name.
        sheet_rows: For each combination of elements that the table has, its row in the sheet.
        key_depths: For each index that the model reads the column with, how many parents up the table's key is: 0 for
            a table by firm, 1 for a table by sector that is read for a firm, and None if the table has no key for it.
    """

    sheet: Sheet
    column: str
    sheet_rows: Table
    key_depths: tuple[int | None, ...]

    def key_indices(self, leaf: Column, model: CheckedModel) -> list[Index]:
        """Returns the indices that pick the table's row: those of the leaf, or their parents, that it has keys for."""
        depths = zip(leaf.indices, self.key_depths, strict=True)
        return [ancestry(index, model.sets)[depth] for index, depth in depths if depth is not None]

    def table(self) -> Table:
        """Returns the column's value for each combination of keys."""
        return Table(self.sheet_rows.cells, take(self.sheet.column(self.column), self.sheet_rows.values))
