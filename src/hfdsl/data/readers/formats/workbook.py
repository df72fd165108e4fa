"""Reads a table from a workbook: an .xlsx, .xlsm, .xlsb, .xls or .ods file."""

import datetime
import io
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.data.readers.layout.table import extract_table
from hfdsl.data.readers.saved_table import CellGrid, SavedTable, check_shape
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array, IntArray
from .workbook_binary import XlsbWorkbook, XlsWorkbook
from .workbook_ods import OdsWorkbook
from .workbook_package import Package
from .workbook_process import SheetValues, read_values
from .workbook_survey import BYTES_PER_CELL, Position, SheetSurvey, Workbook
from .workbook_xlsx import XlsxWorkbook

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# Spreadsheets keep 15 digits, so a larger number is whole only because it was rounded.
_MAX_WHOLE_NUMBER = 1e15
_DAY_MILLISECONDS = 86_400_000
# Calamine is stopped if it takes many times what a sound file of the same size needs, even on a slow, busy computer.
_BASE_SECONDS, _BYTES_PER_SECOND = 30, 1 << 20
_BASE_MEMORY, _MEMORY_PER_BYTE, _MEMORY_PER_CELL = 1 << 30, 100, 4 * BYTES_PER_CELL


def read_workbook(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table on the worksheet that the option `sheet` names, or on the only one that has a table."""
    grid, format_name, title = read_grid(file.getvalue(), path, options.sheet)
    table = extract_table(grid, path, options)
    return replace(table, frame=_type_columns(table), format_name=format_name, sheet=title)


def read_grid(content: bytes, path: Path, requested: str | None) -> tuple[CellGrid, str, str]:
    """Returns the cells of one worksheet, the name of the workbook's format, and the worksheet's title.

    `content` is that of the file at `path`, and `requested` is the option `sheet`. An error cell holds its text, such
    as "#DIV/0!", except that #N/A is empty. Raises `ModelError` if the file is damaged or too large.
    """
    format_name = "Excel" if content.startswith(_OLE_SIGNATURE) else "Excel or OpenDocument"
    try:
        book = _open_workbook(content, path)
        format_name, title = book.format_name, _choose_worksheet(book, requested, path)
        survey = book.survey(title)
        return _build_grid(_read_values(survey, title), survey, path), format_name, title
    except ModelError:
        raise
    except Exception as error:  # The archive, the container and the XML each have errors of their own.
        # The scans raise these two with a sentence for the user.
        cause = error if type(error) in (ValueError, TimeoutError) else f"it is damaged ({error})"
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


def _read_values(survey: SheetSurvey, title: str) -> SheetValues:
    """Returns what calamine reads on the sheet `title`, within limits that suit its size."""
    memory = _BASE_MEMORY + _MEMORY_PER_BYTE * survey.unpacked_bytes + _MEMORY_PER_CELL * survey.area
    seconds = _BASE_SECONDS + (survey.unpacked_bytes + survey.area) / _BYTES_PER_SECOND
    try:
        return read_values(survey.content, title, memory, seconds)
    except ValueError:
        if survey.repair is None:
            raise
        return read_values(survey.repair(), title, memory, seconds)


def _build_grid(values: SheetValues, survey: SheetSurvey, path: Path) -> CellGrid:
    """Returns the grid of the values that calamine read from the file at `path`, corrected by the survey."""
    row_numbers, first_column, flat = values
    if not flat and not survey.overrides:
        raise ModelError(f"`{path.name}` is empty")
    block, doubtful = _restore_types(flat)
    block = block.reshape(len(row_numbers), -1 if flat else 0)
    places = (divmod(index, block.shape[1]) for index in doubtful.tolist())
    overrides = _reread({(row_numbers[i], first_column + j): block[i, j] for i, j in places}, survey) | survey.overrides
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


def _restore_types(values: list[object]) -> tuple[Array, IntArray]:
    """Returns the values as an array, with whole numbers as integers and with each date as a `datetime`.

    A year that is a title or a key must read as 2019, not as 2019.0. The second result has the indices of the values
    that `_reread` must check.
    """
    cells = np.fromiter(values, object, len(values))
    types = np.fromiter(map(type, values), object, len(values))
    is_float = types == np.array(float, object)
    floats, others = np.flatnonzero(is_float), np.flatnonzero(~is_float)
    numbers = cells[floats].astype(float)
    is_short = np.abs(numbers) < _MAX_WHOLE_NUMBER
    is_whole = numbers == np.floor(np.where(is_short, numbers, 0))
    cells[floats[is_whole]] = numbers[is_whole].astype(np.int64)
    others = others[types[others] != np.array(str, object)]
    dates, times = (others[types[others] == np.array(kind, object)] for kind in (datetime.date, datetime.time))
    cells[dates] = [datetime.datetime(day.year, day.month, day.day) for day in cells[dates]]
    return cells, np.append(floats[~is_short], times)


def _reread(values: Mapping[Position, object], survey: SheetSurvey) -> dict[Position, object]:
    """Returns corrections to these large numbers and times of day, from the numbers that the file stores for them.

    A long identifier loses digits as a float. A date before 1900 is a negative number, which calamine takes for a time.
    """
    corrections: dict[Position, object] = {}
    for position, number in (survey.read_numbers(values.keys()) if values else {}).items():
        if not isinstance(values[position], datetime.time):
            corrections[position] = number
        elif number < 0:
            epoch = datetime.datetime(1904, 1, 1) if survey.is_1904 else datetime.datetime(1899, 12, 30)
            try:
                corrections[position] = epoch + datetime.timedelta(milliseconds=round(number * _DAY_MILLISECONDS))
            except OverflowError:
                corrections[position] = number
    return corrections


def _type_columns(table: SavedTable) -> pd.DataFrame:
    """Returns the table's frame with a numeric type for each column of numbers, which then needs no parsing."""
    cells, columns = table.frame.to_numpy(object), {}
    for position in range(cells.shape[1]):
        column = cells[:, position].copy()
        numbers = None if position in table.key_columns else _to_numbers(column)
        columns[position] = pd.Series(column, dtype=object, copy=False) if numbers is None else numbers
    return pd.DataFrame(columns).set_axis(table.frame.columns, axis=1).set_axis(table.frame.index)


def _to_numbers(cells: Array) -> Array | None:
    """Returns the cells as integers or floats, with NaN for an empty one, or None if they are not all numbers."""
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("mixed", "mixed-integer"):
        cells = np.where(cells == "", np.array(None), cells)
        kind = pd.api.types.infer_dtype(cells)
    if kind not in ("integer", "floating", "mixed-integer-float"):
        return None
    numbers = cells.astype(float)
    if any(isinstance(cell, int) for cell in cells[np.abs(numbers) >= _MAX_WHOLE_NUMBER]):
        return None
    return numbers.astype(np.int64) if kind == "integer" and not np.isnan(numbers).any() else numbers
