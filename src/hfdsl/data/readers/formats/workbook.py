"""Reads a table from a workbook: an .xlsx, .xlsm, .xlsb, .xls or .ods file."""

import datetime
import io
import struct
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.data.readers.header import extract_table
from hfdsl.data.readers.saved_table import CellGrid, SavedTable, check_shape
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array
from .workbook_binary import XlsbWorkbook, XlsWorkbook
from .workbook_ods import OdsWorkbook
from .workbook_package import Package
from .workbook_process import SheetValues, read_values
from .workbook_survey import BYTES_PER_CELL, SheetSurvey, Workbook
from .workbook_xlsx import XlsxWorkbook

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# Spreadsheets keep 15 digits, so a larger number is whole only because it was rounded.
_MAX_WHOLE_NUMBER = 1e15
# Calamine is stopped if it takes many times what a sound file of the same size needs, even on a slow, busy computer.
_BASE_SECONDS, _BYTES_PER_SECOND = 30, 1 << 20
_BASE_MEMORY, _MEMORY_PER_BYTE, _MEMORY_PER_CELL = 1 << 30, 100, 4 * BYTES_PER_CELL


def read_workbook(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table on the worksheet that the option `sheet` names, or on the only one that has a table."""
    grid, format_name, title = read_grid(file.getvalue(), path, options.sheet)
    return replace(extract_table(grid, path, options), format_name=format_name, sheet=title)


def read_grid(content: bytes, path: Path, requested: str | None) -> tuple[CellGrid, str, str]:
    """Returns the cells of one worksheet, the name of the workbook's format, and the worksheet's title.

    `content` is that of the file at `path`, and `requested` is the option `sheet`. An error cell holds its text, such
    as "#DIV/0!", except that #N/A is empty. Raises `ModelError` if the file is damaged or too large.
    """
    format_name = "Excel"
    try:
        book = _open_workbook(content, path)
        format_name, title = book.format_name, _choose_worksheet(book, requested, path)
        survey = book.survey(title)
        memory = _BASE_MEMORY + _MEMORY_PER_BYTE * survey.unpacked_bytes + _MEMORY_PER_CELL * survey.area
        seconds = _BASE_SECONDS + (survey.unpacked_bytes + survey.area) / _BYTES_PER_SECOND
        return _build_grid(read_values(survey.content, title, memory, seconds), survey, path), format_name, title
    except ModelError:
        raise
    except Exception as error:  # The archive, the container and the XML each have errors of their own.
        cause = "it is damaged" if isinstance(error, LookupError | struct.error) or not str(error) else error
        hint = "Open it in a spreadsheet program and save it again, or fetch a fresh copy."
        raise ModelError(f"`{path.name}` cannot be read as {format_name}: {cause}", hint=hint) from None


def _open_workbook(content: bytes, path: Path) -> Workbook:
    if content.startswith(_OLE_SIGNATURE):
        return XlsWorkbook(content, path)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "META-INF/manifest.xml" in archive.namelist():
        return OdsWorkbook(content, archive, path)
    package = Package(archive)
    return (XlsbWorkbook if package.workbook_part.endswith(".bin") else XlsxWorkbook)(content, package, path)


def _choose_worksheet(book: Workbook, requested: str | None, path: Path) -> str:
    """Returns the title of the worksheet to read in `book`, the workbook at `path`.

    That is `requested`, or if `requested` is None the only visible worksheet that holds a table. A worksheet with one
    column is taken for notes, unless none is wider. Raises `ModelError` if there is no such worksheet, or several.
    """
    if not book.sheets:
        raise ModelError(f"`{path.name}` has no worksheet")
    if requested is not None:
        if requested not in book.sheets:
            hint = suggest(requested, book.sheets, f"It has {quote_names(book.sheets)}.")
            raise ModelError(f"`{path.name}` has no sheet `{requested}`", hint=hint)
        return requested
    visible = [title for title, is_visible in book.sheets.items() if is_visible]
    if len(visible) == 1:
        return visible[0]
    widths = {title: book.measure_top(title) for title in visible}
    candidates = [title for title in widths if widths[title] > 1] or [title for title in widths if widths[title]]
    if len(candidates) == 1:
        return candidates[0]
    hint = f'Say which one: `data NAME = "FILE" sheet "{(candidates or list(book.sheets))[0]}"`.'
    if not candidates:
        raise ModelError(f"`{path.name}` is empty, or has no table at the top of a visible sheet", hint=hint)
    raise ModelError(f"`{path.name}` has more than one sheet with a table: {quote_names(candidates)}", hint=hint)


def _build_grid(values: SheetValues, survey: SheetSurvey, path: Path) -> CellGrid:
    """Returns the grid of the values that calamine read from the file at `path`, corrected by the survey."""
    row_numbers, first_column, flat = values
    if not flat and not survey.overrides:
        raise ModelError(f"`{path.name}` is empty")
    block, has_long_numbers = _restore_types(flat)
    block = block.reshape(len(row_numbers), -1 if flat else 0)
    overrides = {**(survey.find_long_integers() if has_long_numbers else {}), **survey.overrides}
    rows, columns = np.array(list(overrides), int).reshape(-1, 2).T
    read_rows = np.array(row_numbers, int)
    index = np.union1d(read_rows, rows) if overrides else read_rows
    width = max(first_column + block.shape[1], int(columns.max(initial=0)) + 1)
    check_shape(len(index), width, path)
    cells = block
    if block.shape != (len(index), width):
        cells = np.full((len(index), width), "", object)
        cells[np.searchsorted(index, read_rows), first_column : first_column + block.shape[1]] = block
    corrected = (None if value == "#N/A" else value for value in overrides.values())
    cells[np.searchsorted(index, rows), columns] = np.fromiter(corrected, object, len(overrides))
    last_row = int(index[-1])
    merged = tuple(
        (top, left, min(bottom, last_row), min(right, width - 1))
        for top, left, bottom, right in survey.merged
        if top <= min(bottom, last_row) and left <= min(right, width - 1)
    )
    return CellGrid(pd.DataFrame(cells, index=index, dtype=object, copy=False), merged)


def _restore_types(values: list[object]) -> tuple[Array, bool]:
    """Returns the values as an array, with whole numbers as integers and with each date as a `datetime`.

    A year that is a title or a key must read as 2019, not as 2019.0. The second result says whether some number is so
    large that a float may have lost digits of it.
    """
    cells = np.fromiter(values, object, len(values))
    types = np.fromiter(map(type, values), object, len(values))
    floats = np.flatnonzero(np.equal(types, np.array(float, object)))
    numbers = cells[floats].astype(float)
    is_short = np.abs(numbers) < _MAX_WHOLE_NUMBER
    is_whole = is_short & (numbers == np.floor(numbers))
    cells[floats[is_whole]] = numbers[is_whole].astype(np.int64)
    dates = np.flatnonzero(np.equal(types, np.array(datetime.date, object)))
    cells[dates] = [datetime.datetime(day.year, day.month, day.day) for day in cells[dates]]
    return cells, not is_short.all()
