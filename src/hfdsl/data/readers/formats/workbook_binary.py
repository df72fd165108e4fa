"""Scans the worksheets of Excel's binary formats, .xls and .xlsb. Both are sequences of records.

The records' names are those of Microsoft's specifications, [MS-XLS] and [MS-XLSB].
"""

import io
import struct
from array import array
from collections.abc import Iterator, Set
from functools import partial
from pathlib import Path

import numpy as np

from hfdsl.data.readers.saved_table import UncomputedFormula, check_shape
from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .workbook_package import Package
from .workbook_survey import (
    TOP_ROWS,
    Position,
    SheetSurvey,
    check_extent,
    count_widest_row,
    find_positions,
    format_address,
    refuse_encrypted,
)

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}

_FORMULA, _EOF, _FILE_PASS, _CODE_PAGE, _BOUND_SHEET, _MUL_RK, _MERGE_CELLS = 0x06, 0x0A, 0x2F, 0x42, 0x85, 0xBD, 0xE5
_DATE_1904, _NUMBER, _BOOL_ERR, _RK, _BOF = 0x22, 0x203, 0x205, 0x27E, 0x809
# The others are RString, LabelSst and Label.
_XLS_CELLS = (_FORMULA, _MUL_RK, _NUMBER, _BOOL_ERR, _RK, 0xD6, 0xFD, 0x204)
_XLS_COLUMNS = 256
_BIFF8 = 0x600
# The kinds of a formula's result that is not a number.
_ERROR_RESULT, _BLANK_RESULT = 2, 3
# Where the container's header says how many sectors its three tables of sectors take.
_SECTOR_COUNTS, _MIN_SECTOR_BYTES = "<44xI16xI4xI", 512

_BRT_ROW_HDR, _BRT_CELL_RK, _BRT_CELL_ERROR, _BRT_CELL_REAL, _BRT_FMLA_NUM, _BRT_FMLA_ERROR = 0, 2, 3, 5, 9, 11
_BRT_WB_PROP, _BRT_BUNDLE_SH, _BRT_MERGE_CELL = 153, 156, 176
# From BrtCellRk to BrtFmlaError, and BrtCellRString.
_XLSB_CELLS = (*range(2, 12), 62)
# The top rows of a sheet fit in so many bytes unless they have thousands of cells, and then they show a table anyway.
_TOP_BYTES = 1 << 18


class XlsWorkbook:
    """A workbook of Excel 5 to Excel 2003. See `Workbook` for the methods."""

    format_name = "Excel 97-2003"

    def __init__(self, content: bytes, path: Path) -> None:
        self._content, self._path = content, path
        self._stream, self._is_from_application = _open_container(content, path)
        self._bytes = np.frombuffer(self._stream, np.uint8)
        self.sheets: dict[str, bool] = {}
        # For each sheet, the offset of each record's body and its type.
        self._records: dict[str, tuple[IntArray, IntArray]] = {}
        bodies, types = self._find_records(0)
        if _FILE_PASS in types:
            refuse_encrypted(path)
        self._is_1904 = bool(self._bytes[bodies[types == _DATE_1904]].any())
        for body in bodies[types == _BOUND_SHEET].tolist():
            start, state, kind = struct.unpack_from("<IBB", self._stream, body)
            if kind == 0:
                title = self._read_title(body + 6, bodies[types == _CODE_PAGE])
                self.sheets[title], self._records[title] = state & 3 == 0, self._find_records(start)

    def _find_records(self, start: int) -> tuple[IntArray, IntArray]:
        """Returns the offsets of the bodies and the types of the records from a BOF at `start` to the next EOF."""
        stream, offsets, offset = self._stream, array("q"), start
        if stream[start : start + 2] != _BOF.to_bytes(2, "little"):
            raise ValueError("a sheet does not start where it should")
        try:
            while stream[offset] != _EOF or stream[offset + 1]:
                offsets.append(offset)
                offset += 4 + stream[offset + 2] + 256 * stream[offset + 3]
        except IndexError:
            raise ValueError("it ends in the middle of a sheet") from None
        starts = np.array(offsets)
        return starts + 4, _read_integers(self._bytes, starts, 2)

    def _read_title(self, offset: int, code_pages: IntArray) -> str:
        """Returns the sheet's title at this offset. `code_pages` are the offsets of the file's CodePage records."""
        length = self._stream[offset]
        if struct.unpack_from("<H", self._stream, 4)[0] != _BIFF8:
            code_page = next(iter(_read_integers(self._bytes, code_pages, 2)), 1252)
            encoding = "mac_roman" if code_page in (10000, 32768) else f"cp{code_page}"
            return self._stream[offset + 1 : offset + 1 + length].decode(encoding, "replace")
        width, encoding = (2, "utf-16-le") if self._stream[offset + 1] & 1 else (1, "latin-1")
        return self._stream[offset + 2 : offset + 2 + width * length].decode(encoding, "replace")

    def _find_cells(self, title: str) -> tuple[IntArray, IntArray, IntArray]:
        """Returns the row, the first column and the last column of each of the sheet's records that holds values."""
        bodies, types = self._records[title]
        is_cell = np.isin(types, _XLS_CELLS)
        cells, is_run = bodies[is_cell], types[is_cell] == _MUL_RK
        first = _read_integers(self._bytes, cells + 2, 2)
        last = first.copy()
        last[is_run] += _read_integers(self._bytes, cells[is_run] - 2, 2) // 6 - 2
        if last.max(initial=0) >= _XLS_COLUMNS:
            raise ValueError(f"the sheet `{title}` has a cell beyond the last column")
        return _read_integers(self._bytes, cells, 2) + 1, first, last

    def measure_top(self, title: str) -> int:
        rows, first, last = self._find_cells(title)
        is_top = rows <= TOP_ROWS
        return count_widest_row(np.repeat(rows[is_top], (last - first + 1)[is_top]).tolist())

    def survey(self, title: str) -> SheetSurvey:
        # Calamine reads all sheets of this format at once.
        area = 0
        for other in self.sheets:
            rows, first, last = self._find_cells(other)
            area += check_extent(np.tile(rows, 2), np.append(first, last), self._path, other)
        check_shape(area, 1, self._path)
        survey = SheetSurvey(self._content, len(self._content), area, is_1904=self._is_1904)
        survey.read_numbers = partial(self._read_numbers, title)
        bodies, types = self._records[title]
        for body in bodies[types == _MERGE_CELLS].tolist():
            (count,) = struct.unpack_from("<H", self._stream, body)
            ranges = struct.iter_unpack("<4H", self._stream[body + 2 : body + 2 + 8 * count])
            survey.merged += [(top + 1, left, bottom + 1, right) for top, bottom, left, right in ranges]
        constants, formulas = bodies[types == _BOOL_ERR], bodies[types == _FORMULA]
        is_number, kinds = _read_integers(self._bytes, formulas + 12, 2) != 0xFFFF, self._bytes[formulas + 6]
        failed = formulas[~is_number & (kinds == _ERROR_RESULT)]
        for cells, distance in ((constants[self._bytes[constants + 7] == 1], 6), (failed, 8)):
            for position, code in zip(self._locate(cells), self._bytes[cells + distance].tolist(), strict=True):
                survey.overrides[position] = _ERRORS.get(code, "#VALUE!")
        if not self._is_from_application:
            is_placeholder = (~is_number & (kinds == _BLANK_RESULT)) | (
                _read_integers(self._bytes, formulas + 6, 8) == 0
            )
            for position in self._locate(formulas[is_placeholder]):
                survey.overrides[position] = UncomputedFormula(format_address(*position))
        return survey

    def _read_numbers(self, title: str, positions: Set[Position]) -> dict[Position, float]:
        """Returns the numbers at these positions of the sheet."""
        bodies, types = self._records[title]
        is_number = np.isin(types, (_NUMBER, _FORMULA, _RK, _MUL_RK))
        bodies, types, numbers = bodies[is_number], types[is_number], {}
        is_near = np.isin(_read_integers(self._bytes, bodies, 2) + 1, [row for row, _ in positions])
        for body, kind in zip(bodies[is_near].tolist(), types[is_near].tolist(), strict=True):
            size, row, first = struct.unpack_from("<3H", self._stream, body - 2)
            for index in range(size // 6 - 1 if kind == _MUL_RK else 1):
                if (position := (row + 1, first + index)) in positions:
                    numbers[position] = _read_number(self._stream, body + 6 + 6 * index, kind in (_RK, _MUL_RK))
        return numbers

    def _locate(self, cells: IntArray) -> Iterator[Position]:
        """Returns the positions of the cells whose records have their bodies at these offsets."""
        rows, columns = _read_integers(self._bytes, cells, 2) + 1, _read_integers(self._bytes, cells + 2, 2)
        return zip(rows.tolist(), columns.tolist(), strict=True)


def _open_container(content: bytes, path: Path) -> tuple[bytes, bool]:
    """Returns the workbook's records from an OLE container, and whether a spreadsheet application saved them.

    Excel and LibreOffice add the document's properties. Libraries such as xlwt do not, and they compute no formula.
    Raises `ModelError` if the container is encrypted or holds something else.
    """
    import olefile  # type: ignore[import-untyped]

    # The library follows a chain of sectors for as long as these counts say, even around a loop.
    sector_count = len(content) // _MIN_SECTOR_BYTES
    if not sector_count or max(struct.unpack_from(_SECTOR_COUNTS, content)) > sector_count:
        raise ValueError("it is shorter than it says")
    with olefile.OleFileIO(io.BytesIO(content)) as container:
        if container.exists("EncryptedPackage"):
            refuse_encrypted(path)
        for name in filter(container.exists, ("Workbook", "Book")):
            if max(container.get_size(name), container.root.size) > len(content):
                raise ValueError("it is shorter than it says")
            return container.openstream(name).read(), container.exists("\x05SummaryInformation")
        message = f"`{path.name}` is an OLE compound file, and holds no workbook"
        raise ModelError(message, hint="Save the table as .xlsx or as CSV.")


class XlsbWorkbook:
    """A binary workbook of Excel 2007 or later. See `Workbook` for the methods."""

    format_name = "Excel binary"

    def __init__(self, content: bytes, package: Package, path: Path) -> None:
        self._content, self._package, self._path = content, package, path
        self.sheets: dict[str, bool] = {}
        self._parts: dict[str, str] = {}
        stream = package.read(package.workbook_part)
        bodies, types = _find_xlsb_records(stream)
        self._is_1904 = any(stream[body] & 1 for body in bodies[types == _BRT_WB_PROP])
        for body in bodies[types == _BRT_BUNDLE_SH].tolist():
            link, offset = _read_wide_string(stream, body + 8)
            if link in package.worksheet_parts:
                title = _read_wide_string(stream, offset)[0]
                self.sheets[title], self._parts[title] = stream[body] == 0, package.worksheet_parts[link]

    def measure_top(self, title: str) -> int:
        stream = self._package.read(self._parts[title], _TOP_BYTES)
        return count_widest_row(_find_xlsb_cells(stream, *_find_xlsb_records(stream))[1].tolist())

    def survey(self, title: str) -> SheetSurvey:
        stream = self._package.read(self._parts[title])
        bodies, types = _find_xlsb_records(stream)
        is_cell, rows, columns = _find_xlsb_cells(stream, bodies, types)
        size = len(stream) + sum(map(len, self._package.read_shared_parts().values()))

        def read_numbers(positions: Set[Position]) -> dict[Position, float]:
            cells = np.column_stack([rows, columns, bodies[is_cell], types[is_cell]])
            return {
                (row, column): _read_number(stream, body + 8, kind == _BRT_CELL_RK)
                for row, column, body, kind in cells[find_positions(rows, columns, positions)].tolist()
                if kind in (_BRT_CELL_RK, _BRT_CELL_REAL, _BRT_FMLA_NUM)
            }

        area = check_extent(rows, columns, self._path, title)
        survey = SheetSurvey(self._content, size, area, read_numbers=read_numbers, is_1904=self._is_1904)
        is_error = np.isin(types[is_cell], (_BRT_CELL_ERROR, _BRT_FMLA_ERROR))
        for row, column, body in np.column_stack([rows, columns, bodies[is_cell]])[is_error].tolist():
            survey.overrides[row, column] = _ERRORS.get(stream[body + 8], "#VALUE!")
        for body in bodies[types == _BRT_MERGE_CELL].tolist():
            top, bottom, left, right = struct.unpack_from("<4I", stream, body)
            survey.merged.append((top + 1, left, bottom + 1, right))
        return survey


def _find_xlsb_records(stream: bytes) -> tuple[IntArray, IntArray]:
    """Returns the offset of the body and the type of each whole record. Types and sizes have 7 bits in each byte."""
    bodies, types, offset = array("q"), array("q"), 0
    try:
        while True:
            kind, size = stream[offset], stream[offset + 1]
            offset += 2
            if kind > 127:
                kind, size = kind - 128 + 128 * (size & 127), stream[offset]
                offset += 1
            if size > 127:
                size -= 128
                for shift in (7, 14, 21):
                    size += (stream[offset] & 127) << shift
                    offset += 1
                    if stream[offset - 1] < 128:
                        break
            bodies.append(offset)
            types.append(kind)
            offset += size
    except IndexError:
        count = len(bodies) - (offset > len(stream))
    return np.array(bodies)[:count], np.array(types)[:count]


def _find_xlsb_cells(stream: bytes, bodies: IntArray, types: IntArray) -> tuple[BoolArray, IntArray, IntArray]:
    """Returns a mask of the records that are cells with a value, and the rows and columns of those cells."""
    data, is_row, is_cell = np.frombuffer(stream, np.uint8), types == _BRT_ROW_HDR, np.isin(types, _XLSB_CELLS)
    row_numbers = np.append(1, _read_integers(data, bodies[is_row], 4) + 1)
    return is_cell, row_numbers[np.cumsum(is_row)[is_cell]], _read_integers(data, bodies[is_cell], 4)


def _read_wide_string(stream: bytes, offset: int) -> tuple[str, int]:
    """Returns the text that follows its length at this offset, and the offset after it."""
    end = offset + 4 + 2 * struct.unpack_from("<I", stream, offset)[0]
    return stream[offset + 4 : end].decode("utf-16-le", "replace"), end


def _read_number(stream: bytes, offset: int, is_rk: bool) -> float:
    """Returns the double at this offset, or the RK number: 30 bits of an integer or a double, perhaps in hundredths."""
    if not is_rk:
        return float(struct.unpack_from("<d", stream, offset)[0])
    (bits,) = struct.unpack_from("<i", stream, offset)
    number: float = bits >> 2 if bits & 2 else struct.unpack("<d", struct.pack("<ii", 0, bits & ~3))[0]
    return number / (100 if bits & 1 else 1)


def _read_integers(data: Array, offsets: IntArray, width: int) -> IntArray:
    """Returns the little-endian integers of `width` bytes that start at these offsets in `data`."""
    if len(offsets) and offsets.max() + width > len(data):
        raise ValueError("it ends in the middle of a record")
    at_every_byte = np.ndarray(max(len(data) - width + 1, 0), f"<u{width}", data, strides=(1,))
    return at_every_byte[offsets].astype(np.int64)
