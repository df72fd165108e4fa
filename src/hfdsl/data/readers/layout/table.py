"""Cuts the table out of a file's cells, as the options `header`, `skip` and `footer` say or as its layout shows."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.data.readers.saved_table import CellGrid, SavedTable, UncomputedFormula
from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import IntArray
from .footer import find_footer, find_repeated_headers, find_second_table
from .grid import MAX_LINES_EXAMINED, Body, Grid, Row, quote_row
from .header import HeaderFinder, Heading, describe_body, is_preamble
from .merged_cells import fill_merged_cells
from .titles import choose_heading, complete_heading

UNCOMPUTED_HINT = "Open the workbook in Excel or LibreOffice and save it, so that its formulas are computed."


def extract_table(grid: CellGrid, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table within the `grid` of the file at `path`, with the titles of its header as the column names.

    Empty rows and columns are dropped. Every other row that is not data, such as a title or a footer, is listed in the
    result's `skipped`. Raises `ModelError` if one of the `options` names a row that the file lacks.
    """
    cells = Grid(grid, options)
    if not len(cells.positions):
        return SavedTable(pd.DataFrame())
    return _TableCutter(cells, path.name, options).cut()


class _TableCutter:
    """Takes from the rows of `grid` those that are not data, and records why. `name` is that of the file."""

    def __init__(self, grid: Grid, name: str, options: FileOptions) -> None:
        self.grid, self.name, self.options = grid, name, options
        # The positions of the rows that may yet be data.
        self.remaining = grid.positions
        self.kinds: dict[int, str] = {}
        self.notes: list[str] = []

    def cut(self) -> SavedTable:
        """Returns the table."""
        grid, options = self.grid, self.options
        declared = [self._locate("header", number) for number in options.header if number]
        self._apply_skip_and_footer(declared)
        self._skip_comments(declared)
        heading, titles = self._read_heading(declared)
        if len(self.remaining):
            self._cut_end(heading)
        rows = self.remaining
        is_used = grid.is_filled[_as_slice(rows)].any(axis=0) | np.array([bool(title) for title in titles])
        columns = np.flatnonzero(is_used)
        cells = grid.values[_as_slice(rows)][:, _as_slice(columns)]
        if grid.merged:
            cells = cells.copy()
            fill_merged_cells(cells, grid, rows, columns)
        names = [titles[column] for column in columns]
        keys = tuple(int(columns.searchsorted(column)) for column in heading.key_columns if is_used[column]) or (0,)
        if options.header == (0,):
            names = [f"column{place}" for place in range(1, len(columns) + 1)]
        return SavedTable(
            pd.DataFrame(cells, columns=pd.Index(names, dtype=object), dtype=object, copy=False),
            header_rows=tuple(row.number for row in heading.rows),
            skipped=tuple(grid.skipped(position, kind) for position, kind in sorted(self.kinds.items())),
            key_columns=keys,
            notes=(*heading.notes, *self.notes),
        )

    def _skip(self, positions: IntArray | list[int], kind: str) -> None:
        """Leaves out the rows at these positions, as rows of this `kind`."""
        if len(positions):
            self.kinds.update(dict.fromkeys(map(int, positions), kind))
            self.remaining = self.remaining[~np.isin(self.remaining, positions)]

    def _locate(self, option: str, number: int) -> int:
        """Returns the position of the row that the `option` names. Raises `ModelError` if it is absent or empty."""
        numbers = self.grid.numbers[self.grid.positions]
        index = int(numbers.searchsorted(number))
        if index == len(numbers):
            raise ModelError(f"`{option}` names row {number}, but `{self.name}` ends with row {numbers[-1]}")
        if numbers[index] != number:
            following = self.grid.row(self.grid.positions[index])
            hint = f"Rows count from 1, with the empty ones. Row {following.number} is {quote_row(following)}."
            raise ModelError(f"`{option}` names row {number} of `{self.name}`, which is empty", hint=hint)
        return int(self.grid.positions[index])

    def _apply_skip_and_footer(self, header: list[int]) -> None:
        """Leaves out the rows that the options `skip` and `footer` name. `header` has the positions of its rows."""
        skipped = [self._locate("skip", number) for number in self.options.skip if number]
        if clash := set(skipped).intersection(header):
            raise ModelError(f"`header` and `skip` both name row {self.grid.numbers[min(clash)]} of `{self.name}`")
        if count := self.options.footer:
            if count >= np.count_nonzero(self.remaining >= max(header, default=0)):
                raise ModelError(f"`footer {count}` leaves no table in `{self.name}`", hint="Empty rows do not count.")
            self._skip(self.remaining[-count:], "footer")
        self._skip(skipped, "named by `skip`")
        if not len(self.remaining):
            raise ModelError(f"`skip` leaves no table in `{self.name}`")

    def _skip_comments(self, header: list[int]) -> None:
        """Leaves out the rows that start with `#`, unless they look like data, or like a header just above the data."""
        grid = self.grid
        starts = grid.values[_as_slice(self.remaining), 0].astype("U2")
        is_marked = np.isin(starts, ["#", "# ", "##", "#\t"])
        is_hashed = starts.astype("U1") == "#"
        if not is_hashed.any() or is_hashed.all():
            return
        plain = self.remaining[~is_hashed]
        body = describe_body(grid.rows(plain[:MAX_LINES_EXAMINED]))
        first = grid.row(plain[0])
        if body.values:
            # Keys such as `#1043` may fill a long column, and rows with a number are data anyway.
            digits = grid.values[self.remaining, max(body.values)].astype("U1")
            is_hashed &= ~np.char.isdigit(digits) | (self.remaining < first.position)
        comments = []
        for position, has_blank in zip(self.remaining[is_hashed].tolist(), is_marked[is_hashed], strict=True):
            row = grid.row(position)
            if position in header:
                continue
            if position < first.position:
                is_next_to_data = body.has_values(first) if body.values else not has_blank or row.first_text == "#"
                is_header = is_next_to_data and len(row.filled) >= body.width and row.number == first.number - 1
                is_comment = bool(self.options.header) or not is_header
            else:
                is_data = body.has_values(row) if body.values else len(row.filled) >= body.width > 1
                # `#N/A` and `#1 Auto` are cells.
                is_comment = not is_data and (has_blank or row.first_text[1:2].islower())
            if is_comment:
                comments.append(position)
        self._skip(comments, "comment")

    def _read_heading(self, declared: list[int]) -> tuple[Heading, list[str]]:
        """Leaves out all down to the first row of data. Returns the header, and a title for each column of the grid.

        `declared` has the positions of the rows that the option `header` names.
        """
        grid, options = self.grid, self.options
        start = int(self.remaining.searchsorted(min(declared, default=0)))
        rows = grid.rows(self.remaining[start : start + MAX_LINES_EXAMINED])
        below = [row for row in rows if row.position > max(declared, default=-1)]
        finder = HeaderFinder(grid, rows, describe_body(below) if below else Body.of([]))
        if options.header == (0,):
            first = next((row for row in rows if finder.body.has_values(row) or len(row.filled) > 1), rows[0])
            titles_above = [row.position for row in rows if row.position < first.position and not options.skip]
            self._skip(titles_above if finder.body.width > 1 else [], "title")
            return Heading([]), [""] * grid.values.shape[1]
        heading = Heading(grid.rows(declared)) if declared else choose_heading(finder)
        for row in heading.rows:
            for cell in grid.values[row.position]:
                if isinstance(cell, UncomputedFormula):
                    message = f"the title in cell {cell.address} of `{self.name}` is a formula with no saved value"
                    raise ModelError(message, hint=UNCOMPUTED_HINT)
        if options.skip:
            lowest = max(row.position for row in heading.rows)
            heading.described = [(row, kind) for row, kind in heading.described if row.position < lowest]
        titles = complete_heading(finder, heading, self.name, may_skip=not options.skip)
        for row, kind in heading.described:
            self._skip([row.position], kind)
        self.remaining = self.remaining[~np.isin(self.remaining, [row.position for row in heading.rows])]
        above = self.remaining[: self.remaining.searchsorted(heading.last_position)]
        if not declared:
            self._check_choice(finder, heading.rows[0], grid.rows(above))
        self._skip(above, "title")
        return heading, titles

    def _check_choice(self, finder: HeaderFinder, header: Row, above: list[Row]) -> None:
        """Adds a note if the row that was taken for the `header`, or the rows `above` it, look like data."""
        body = finder.body
        like_data = [x for x in above if x.filled >= set(body.columns) and body.has_values(x) and not is_preamble(x)]
        if len(like_data) > 1:
            self.notes.append(
                f"row {header.number} of `{self.name}` is read as the header, and the rows above it are left out, "
                f"although row {like_data[0].number}, {quote_row(like_data[0])}, looks like data. "
                f"Write `header {header.number}` if that is right, or else name the header's row"
            )
        cells = [header.texts[column] for column in sorted(header.numbers & body.values)]
        if len(cells) == len(body.values) > 0 and not finder.has_numeric_titles(header):
            # Whole numbers may be codes, and rising ones may be quantiles or sizes.
            is_rising = len(cells) > 2 and all((len(a), a) < (len(b), b) for a, b in pairwise(cells))
            if not is_rising and any(set(".,-") & set(cell) for cell in cells):
                self.notes.append(
                    f"row {header.number} of `{self.name}`, {quote_row(header)}, is read as the header, but looks like "
                    f"data. Write `header 0` if the file has no header, or `header {header.number}` if this is it"
                )

    def _cut_end(self, heading: Heading) -> None:
        """Leaves out any repeated header, second table and footer."""
        grid, options = self.grid, self.options
        body = describe_body(grid.rows(self.remaining[:MAX_LINES_EXAMINED]))
        header = [*heading.rows, *(row for row, _ in heading.described)]
        if options.footer is None and (second := find_second_table(grid, self.remaining, body, header)):
            start, row = second
            length = int(np.count_nonzero(grid.positions >= self.remaining[start]))
            self._skip(self.remaining[start:], "another table")
            self.notes.append(
                f"`{self.name}` has another table below the one that is read, with its header in row {row.number}. "
                f"Write `header {row.number}` to read that one, or `footer {length}` to leave it out"
            )
        if options.skip != (0,) and len(repeats := find_repeated_headers(grid, self.remaining, header)):
            self._skip(repeats, "repeated header")
            if not options.skip:
                number = int(grid.numbers[repeats[0]])
                self.notes.append(
                    f"`{self.name}` repeats its header in row {number}, and the rows below are read as part of the "
                    f"same table. Write `{heading.skip_option(number)}` if they are"
                )
        if options.footer is None and len(self.remaining):
            footer = find_footer(grid, self.remaining, body)
            if row_in_doubt := footer.doubtful:
                length = int(np.count_nonzero(grid.positions >= row_in_doubt.position))
                rest = int(np.count_nonzero(grid.positions > self.remaining[-footer.length - 1]))
                self.notes.append(
                    f"row {row_in_doubt.number} of `{self.name}`, {quote_row(row_in_doubt)}, is read as data, but may "
                    f"be a footer. Write `footer {length}` if it is one, or `footer {rest}` if it is data"
                )
            self._skip(self.remaining[len(self.remaining) - footer.length :], "footer")


def _as_slice(positions: IntArray) -> slice | IntArray:
    """Returns sorted `positions` as a slice if they follow each other, so that indexing by them copies nothing."""
    is_run = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if is_run else positions
