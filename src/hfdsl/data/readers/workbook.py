"""Reads the sheet of an Excel workbook that holds the table."""

from __future__ import annotations

import io
import warnings
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.errors import ModelError, listing, suggest
from .header import LINES_EXAMINED, below_header, check_shape


def read_workbook(file: io.BytesIO, path: Path, wanted: str | None) -> pd.DataFrame:
    import openpyxl  # type: ignore[import-untyped]

    # The reader warns of styles and extensions, which change no value.
    with (
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            # The size that a sheet declares is often wrong.
            sheet.reset_dimensions()
        rows, width = [], 0
        for row in sheets[_chosen(sheets, wanted, path)].iter_rows(values_only=True):
            rows.append(row if any(cell is not None for cell in row) else ())
            check_shape(len(rows), width := max(width, len(rows[-1])), path)
    return below_header(pd.DataFrame([(*row, *[None] * (width - len(row))) for row in rows], dtype=object))


def _chosen(sheets: dict[str, Any], wanted: str | None, path: Path) -> str:
    """The sheet that is named, or else the only one that could be a table. Notes have one column."""
    if wanted is not None:
        if wanted not in sheets:
            raise ModelError(
                f"`{path.name}` has no sheet `{wanted}`", hint=suggest(wanted, sheets, f"It has {listing(sheets)}.")
            )
        return wanted
    widths = {title: _width(sheet) for title, sheet in sheets.items() if sheet.sheet_state == "visible"}
    tables = [title for title in widths if widths[title] > 1] or [title for title in widths if widths[title]]
    if not tables:
        raise ModelError(f"`{path.name}` is empty")
    if len(tables) > 1:
        hint = f'Say which one: `data NAME = "FILE" sheet "{tables[0]}"`.'
        raise ModelError(f"`{path.name}` has more than one sheet with a table: {listing(tables)}", hint=hint)
    return tables[0]


def _width(sheet: Any) -> int:
    top = islice(sheet.iter_rows(values_only=True), LINES_EXAMINED)
    return max((sum(cell is not None for cell in row) for row in top), default=0)
