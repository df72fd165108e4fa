"""Reads a table from a workbook."""

import io
import warnings
from collections.abc import Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.data.readers.header import MAX_LINES_EXAMINED, extract_table
from hfdsl.data.readers.saved_table import CellGrid, SavedTable, check_shape
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions


def read_workbook(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table on the worksheet that the option `sheet` names, or on the only one that has a table."""
    import openpyxl  # type: ignore[import-untyped]

    # The reader warns of styles and extensions, which change no value.
    with (
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        for worksheet in worksheets.values():
            # The size that a worksheet declares is often wrong.
            worksheet.reset_dimensions()
        rows, width = [], 0
        for row in worksheets[_choose_worksheet(worksheets, options.sheet, path)].iter_rows(values_only=True):
            rows.append(row if any(cell is not None for cell in row) else ())
            width = max(width, len(rows[-1]))
            check_shape(len(rows), width, path)
    cells = pd.DataFrame([(*row, *[None] * (width - len(row))) for row in rows], dtype=object)
    return extract_table(CellGrid(cells.set_axis(cells.index + 1)), path, options)


def _choose_worksheet(worksheets: Mapping[str, Any], requested: str | None, path: Path) -> str:
    """Returns the title of the worksheet to read, among openpyxl's `worksheets` of the workbook at `path`.

    That is `requested`, or if `requested` is None the only visible worksheet that holds a table. A worksheet with one
    column is taken for notes, unless none is wider. Raises `ModelError` if there is no such worksheet, or several.
    """
    if requested is not None:
        if requested not in worksheets:
            hint = suggest(requested, worksheets, f"It has {quote_names(worksheets)}.")
            raise ModelError(f"`{path.name}` has no sheet `{requested}`", hint=hint)
        return requested
    widths = {}
    for title, worksheet in worksheets.items():
        if worksheet.sheet_state == "visible":
            top_rows = islice(worksheet.iter_rows(values_only=True), MAX_LINES_EXAMINED)
            widths[title] = max((sum(cell is not None for cell in row) for row in top_rows), default=0)
    candidates = [title for title in widths if widths[title] > 1] or [title for title in widths if widths[title]]
    if not candidates:
        raise ModelError(f"`{path.name}` is empty")
    if len(candidates) > 1:
        hint = f'Say which one: `data NAME = "FILE" sheet "{candidates[0]}"`.'
        raise ModelError(f"`{path.name}` has more than one sheet with a table: {quote_names(candidates)}", hint=hint)
    return candidates[0]
