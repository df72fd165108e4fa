"""What the tests of the readers share."""

import io

import openpyxl
import pandas as pd

from hfdsl.data.readers.sheet import load_sheet
from hfdsl.model.ir.file_options import FileOptions

_LISTS = ("header", "skip", "keys", "missing", "flags", "text")


def read(tmp_path, content, name="f", **options):
    """The sheet of a file with this text or these bytes, or of a DataFrame. One value may stand for a list of one."""
    options = {key: (x,) if key in _LISTS and not isinstance(x, tuple) else x for key, x in options.items()}
    if not isinstance(content, pd.DataFrame):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        content = tmp_path / name
    return load_sheet("t", content, FileOptions(**options))


def cells(sheet, column):
    return [None if pd.isna(cell) else cell for cell in sheet.column(column)]


def table(sheet):
    """The sheet's columns by title."""
    return {title: cells(sheet, title) for title in sheet.frame.columns}


def saved(sheet):
    return sheet.conventions.saved


def skipped(sheet):
    return {row.number: row.kind for row in saved(sheet).skipped}


def key_titles(sheet):
    return [sheet.frame.columns[position] for position in saved(sheet).key_columns]


def workbook(rows, merged=()):
    """The bytes of a workbook with these rows and merged ranges."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell_range in merged:
        book.active.merge_cells(cell_range)
    book.save(file := io.BytesIO())
    return file.getvalue()
