"""Defines what is learnt from a workbook's file before calamine, the library that reads its values, is given it.

Calamine returns an error cell and a formula without a result as empty cells, and it takes memory for the whole
rectangle around a sheet's cells. So each format has a quick scan that finds those cells and that rectangle.
"""

import io
import itertools
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn, Protocol, TypeAlias

import numpy as np

from hfdsl.data.readers.saved_table import check_shape
from hfdsl.errors import ModelError
from hfdsl.support import limits
from hfdsl.support.array_types import IntArray

# Rows count from 1 and columns from 0, as in `CellGrid`.
Position: TypeAlias = tuple[int, int]
CellRange: TypeAlias = tuple[int, int, int, int]

# A sheet holds a table if one of so many rows at its top has several cells. Preambles are shorter than this.
TOP_ROWS = 60
# What calamine takes for each cell of the rectangle, whether it is filled or not.
BYTES_PER_CELL = 32
# A table has at least one filled cell in so many. A rectangle that is emptier comes from a stray cell.
_MAX_CELLS_PER_VALUE = 20
# A few bytes can spread an error or a formula over any range. A whole column of a worksheet is the most that is meant.
_MAX_SPREAD_CELLS = 1 << 20


@dataclass
class SheetSurvey:
    """What a scan found on one worksheet.

    Attributes:
        content: A workbook with this sheet, for calamine to read.
        unpacked_bytes: The size of all that calamine will parse.
        area: The number of cells that calamine will take memory for.
        overrides: The true content of the cells that calamine misreads: an error's text, or an `UncomputedFormula`.
        merged: The merged ranges.
        read_numbers: Returns the numbers that the file stores at some positions, with all their digits and no format.
        is_1904: Whether dates count from 1904, as in old versions of Excel for the Mac.
        repair: Returns another `content` to try if calamine refuses the first, without what it is known to stumble on.
    """

    content: bytes
    unpacked_bytes: int
    area: int
    overrides: dict[Position, object] = field(default_factory=dict)
    merged: list[CellRange] = field(default_factory=list)
    read_numbers: Callable[[Set[Position]], Mapping[Position, float]] = lambda positions: {}
    is_1904: bool = False
    repair: Callable[[], bytes] | None = None

    def override_range(self, cells: CellRange, value: object) -> None:
        """Gives every cell of the range this value. Raises `ValueError` if the range is implausibly large."""
        rows, columns = range(cells[0], cells[2] + 1), range(cells[1], cells[3] + 1)
        count = len(rows) * len(columns)
        if count > 1 and len(self.overrides) + count > _MAX_SPREAD_CELLS:
            raise ValueError(f"over {_MAX_SPREAD_CELLS:,} cells hold errors or formulas with no result")
        if count:
            self.overrides.update(dict.fromkeys(itertools.product(rows, columns), value))


class Workbook(Protocol):
    """A workbook of some format. It raises `ModelError` at a limit, and any other error if the file is damaged."""

    @property
    def format_name(self) -> str:
        """Returns what messages call the format."""

    @property
    def sheets(self) -> Mapping[str, bool]:
        """Returns whether each worksheet is visible, by its title. Sheets of charts and macros are left out."""

    def measure_top(self, title: str) -> int:
        """Returns the largest number of values in any of the sheet's first `TOP_ROWS` rows."""

    def survey(self, title: str) -> SheetSurvey:
        """Scans the sheet, and checks its size."""


def format_address(row: int, column: int) -> str:
    """Returns a cell's address as a spreadsheet shows it, such as "B3" for row 3 and column 1."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row}"


def find_positions(rows: IntArray, columns: IntArray, positions: Set[Position]) -> IntArray:
    """Returns the indices of the cells, given by their `rows` and `columns`, that are at one of the `positions`."""
    wanted = [row << 32 | column for row, column in positions]
    return np.flatnonzero(np.isin(rows.astype(np.int64) << 32 | columns, wanted))


def count_widest_row(rows: Iterable[int]) -> int:
    """Returns the largest number of cells in one of the first `TOP_ROWS` rows, given the row of each cell."""
    return max(Counter(row for row in rows if row <= TOP_ROWS).values(), default=0)


def check_extent(rows: IntArray, columns: IntArray, path: Path, title: str) -> int:
    """Returns the number of cells in the rectangle around these cells, or raises `ModelError` if it is too large.

    The cells are on the sheet `title` of the file at `path`.
    """
    if not len(rows):
        return 0
    height, width = int(rows.max()) - int(rows.min()) + 1, int(columns.max()) - int(columns.min()) + 1
    is_sparse = height * width > _MAX_CELLS_PER_VALUE * len(rows)
    if is_sparse and height * width > min(limits.DATA_BYTES // BYTES_PER_CELL, limits.TABLE_CELLS):
        outermost = dict.fromkeys(
            format_address(int(rows[x]), int(columns[x])) for x in (rows.argmax(), columns.argmax())
        )
        raise ModelError(
            f"the sheet `{title}` of `{path.name}` has cells as far out as {' and '.join(outermost)}, "
            f"so it spans {height * width:,} cells, which is too many to read",
            hint="Delete the cells that lie far from the table, or copy the table to a workbook of its own.",
        )
    check_shape(height, width, path)
    return height * width


def pack_zip(members: Mapping[str, bytes]) -> bytes:
    """Returns an uncompressed zip archive of these files, given by name."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def refuse_encrypted(path: Path) -> NoReturn:
    """Raises the `ModelError` for a workbook that has a password."""
    hint = "Open it, and save a copy with no password."
    raise ModelError(f"`{path.name}` is a password-protected workbook", hint=hint)
