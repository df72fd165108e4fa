"""Scans the worksheets of an .xlsx or .xlsm file.

A sheet may have millions of cells. So its XML is searched as an array of bytes, and only unusual cells are parsed.
"""

import datetime
import re
from collections.abc import Iterator, Set
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hfdsl.data.readers.saved_table import UncomputedFormula
from hfdsl.support.array_types import Array, IntArray
from .workbook_package import Package, to_utf8
from .workbook_survey import (
    TOP_ROWS,
    CellRange,
    Position,
    SheetSurvey,
    check_extent,
    count_widest_row,
    find_positions,
    format_address,
)

_SHEET_DATA = re.compile(rb"<(\w+:|)sheetData\b[^<>]*>")
_ROW_OR_CELL = re.compile(rb"<(row|c)(?=[\s/>])([^<>]*)>")
_ADDRESS_ATTRIBUTE = re.compile(rb'\sr\s*=\s*"([^"]*)"')
_ADDRESS = re.compile(rb"\$?([A-Z]{1,3})\$?(\d{1,7})")
_CELL = re.compile(
    rb'<c r="(?P<address>\w+)"(?P<attributes>[^<>]*)>\s*'
    rb"(?:<f(?P<formula>[^<>]*)>(?:(?:[^<]*|<!\[CDATA\[[^\0]*?\]\]>)</f>)?\s*)?"
    rb"(?:<v[^<>]*>(?P<value>[^<]*)|(?P<inline><is))?"
)
_ARRAY_RANGE = re.compile(rb"""(?=.*\bt=["'](?:array|dataTable)).*\bref=["']([^"']*)""", re.DOTALL)
_MERGED_RANGE = re.compile(rb"""<mergeCell\s[^<>]*?\bref=["']([^"']*)""")
_OTHER_TYPE = re.compile(rb'\st="(?!n")')
# Calamine gives up on a whole sheet for each of these, which are valid or which Excel tolerates.
_SIMPLIFICATIONS = (
    # An error of recent years, such as `#SPILL!`.
    (rb"""\st=["']e["']""", b' t="str"'),
    # A number far too large to be a date, in a cell that may be formatted as one.
    (rb'\ss="\d+"(?=[^<>]*>(?:<f[^<]*(?:</f>)?)?<v>-?(?:\d{8}|[\d.]+[eE]\+?\d))', b""),
    # An extension within a cell or a row, and a row's number with a decimal point.
    (rb"(?s)<extLst>.*?(?:</extLst>|\Z)", b""),
    (rb'(<row[^<>]*\sr="\d+)\.0"', rb'\1"'),
)
# The length of `XFD1048576"`, the longest address with its closing quote.
_ADDRESS_BYTES = 11
# So much of a sheet nearly always holds its top rows. If it does not, more is unpacked.
_TOP_BYTES = 1 << 16


class XlsxWorkbook:
    """A workbook in Excel's XML format, transitional or strict. See `Workbook` for the methods."""

    format_name = "Excel"

    def __init__(self, content: bytes, package: Package, path: Path) -> None:
        self._content, self._package, self._path = content, package, path
        root = ElementTree.fromstring(package.read(package.workbook_part))
        self.sheets: dict[str, bool] = {}
        self._parts: dict[str, str] = {}
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            if link in package.worksheet_parts:
                title = sheet.get("name", "")
                self.sheets[title] = sheet.get("state", "visible") == "visible"
                self._parts[title] = package.worksheet_parts[link]
        self._is_1904 = any(x.get("date1904") in ("1", "true") for x in root.iterfind("{*}workbookPr"))
        # A library that cannot compute formulas saves 0 for each, and asks Excel to compute them on opening.
        self._zero_is_placeholder = any(x.get("fullCalcOnLoad") in ("1", "true") for x in root.iterfind("{*}calcPr"))

    def measure_top(self, title: str) -> int:
        byte_count = _TOP_BYTES
        while True:
            xml = self._package.read(self._parts[title], byte_count)
            is_whole = len(xml) < byte_count
            cells = _SheetXml(xml if is_whole else xml[: xml.rfind(b"<")])
            if is_whole or cells.rows.max(initial=0) > TOP_ROWS:
                top = cells.parse(np.flatnonzero(cells.rows <= TOP_ROWS))
                return count_widest_row(row for (row, _), cell in top if cell["value"] or cell["inline"])
            byte_count *= 8

    def survey(self, title: str) -> SheetSurvey:
        xml = self._package.read(self._parts[title])
        cells = _SheetXml(xml)
        area = check_extent(cells.rows, cells.columns, self._path, title)
        size = len(xml) + sum(map(len, self._package.read_shared_parts().values()))
        survey = SheetSurvey(self._content, size, area, read_numbers=cells.read_numbers, is_1904=self._is_1904)
        survey.repair = lambda: self._package.repack(self._parts[title], _simplify(cells.xml))
        if not self._package.has_usual_names:
            survey.content = survey.repair()
        survey.merged = [_parse_range(text) for text in _MERGED_RANGE.findall(cells.xml, cells.end)]
        for position, cell in cells.parse(cells.find_errors_and_dates()):
            text = (cell["value"] or b"").decode()
            if b't="e"' in cell["attributes"]:
                survey.overrides[position] = text
            elif b't="d"' in cell["attributes"] and text.endswith("Z"):
                # Calamine leaves a date with a time zone as text.
                with suppress(ValueError):
                    survey.overrides[position] = datetime.datetime.fromisoformat(text[:-1])
        for position, cell in cells.parse(cells.find_doubtful_formulas(self._zero_is_placeholder)):
            if cell["formula"] is not None and not self._has_result(cell):
                survey.overrides[position] = formula = UncomputedFormula(cell["address"].decode())
                if cell["formula"] and (array := _ARRAY_RANGE.match(cell["formula"])):
                    survey.override_range(_parse_range(array[1]), formula)
        return survey

    def _has_result(self, cell: re.Match[bytes]) -> bool:
        """Returns whether a cell with a formula, as `_CELL` matched it, holds what the formula gave."""
        if cell["value"] is None:
            return bool(cell["inline"])
        if not cell["value"].strip():
            return b't="str"' in cell["attributes"]
        return not (
            self._zero_is_placeholder and cell["value"] in (b"0", b"0.0") and b't="b"' not in cell["attributes"]
        )


class _SheetXml:
    """An index of the cells that have a value or a formula, in a worksheet's XML or in the start of it.

    Attributes:
        xml: The XML, with no prefix on its tags, and with the address as each cell's first attribute.
        end: The offset in `xml` at which the cells end.
        rows: Each cell's row.
        columns: Each cell's column.
    """

    def __init__(self, xml: bytes) -> None:
        xml = to_utf8(xml)
        opening = _SHEET_DATA.search(xml)
        if opening and opening[1]:
            xml = xml.replace(b"<" + opening[1], b"<").replace(b"</" + opening[1], b"</")
        if not self._index(xml) and not self._index(_spell_out_addresses(xml)):
            raise ValueError("a cell has no valid address")

    def _index(self, xml: bytes) -> bool:
        """Finds the tags and cells of `xml`. Returns False if some cell does not start with its address."""
        self.xml, self._bytes = xml, np.frombuffer(xml, np.uint8)
        opening = _SHEET_DATA.search(xml)
        start = opening.end() if opening else len(xml)
        closing = xml.rfind(b"sheetData", start)
        self.end = closing if closing >= 0 else len(xml)
        self._tags = np.flatnonzero(self._bytes[: self.end] == ord("<"))
        self._tags = self._tags[np.searchsorted(self._tags, start) :]
        self._initials = self._peek(self._tags, 1)
        following = self._initials[1:]
        has_content = (following == ord("v")) | (following == ord("f")) | (following == ord("i"))
        starts = self._tags[:-1][(self._initials[:-1] == ord("c")) & has_content]
        # `<color>` and `<charset>` occur in rich text.
        self._starts = starts[self._peek(starts, 2) < ord("a")]
        self.rows = self.columns = np.zeros(0, int)
        if not len(self._starts):
            return True
        prefix = np.frombuffer(b'<c r="', np.uint8)
        windows = np.lib.stride_tricks.sliding_window_view(self._bytes, len(prefix) + _ADDRESS_BYTES)
        if self._starts[-1] >= len(windows):
            return self._index(xml + b" " * windows.shape[1])
        heads = np.ascontiguousarray(windows[self._starts].T)
        addresses = _parse_addresses(heads[len(prefix) :]) if (heads[: len(prefix)] == prefix[:, None]).all() else None
        if addresses is not None:
            self.rows, self.columns = addresses
        return addresses is not None

    def _peek(self, offsets: IntArray, distance: int) -> Array:
        """Returns the byte at this distance after each of the offsets."""
        return self._bytes[distance:].take(offsets, mode="clip") if len(offsets) else self._bytes[:0]

    def _find_cells(self, offsets: IntArray) -> IntArray:
        """Returns, for each offset in the XML, the index of the last cell that starts before it, if there is one."""
        cells = np.searchsorted(self._starts, offsets) - 1
        return cells[cells >= 0]

    def parse(self, cells: IntArray) -> Iterator[tuple[Position, re.Match[bytes]]]:
        """Yields the position of each of the cells with these indices, and its match of `_CELL`."""
        positions = zip(self.rows[cells].tolist(), self.columns[cells].tolist(), strict=True)
        for position, start in zip(positions, self._starts[cells].tolist(), strict=True):
            if cell := _CELL.match(self.xml, start):
                yield position, cell

    def find_errors_and_dates(self) -> IntArray:
        """Returns the indices of the cells that may have the attribute `t="e"` or `t="d"`."""
        # The two letters differ only in their last bit.
        letters = np.flatnonzero(self._bytes[: self.end] | 1 == ord("e"))
        letters = letters[self._peek(letters, 1) == ord('"')]
        return self._find_cells(letters[self._bytes[letters - 1] == ord('"')])

    def find_doubtful_formulas(self, zero_is_placeholder: bool) -> IntArray:
        """Returns the indices of the cells with a formula, but for those in which a result plainly follows it."""
        formulas = np.flatnonzero(self._initials == ord("f"))
        has_closing_tag = self._peek(self._tags.take(formulas + 1, mode="clip"), 2) == ord("f")
        after = self._tags.take(formulas + 1 + has_closing_tag, mode="clip")
        first, second, third = (self._peek(after, distance) for distance in (3, 4, 5))
        is_plain = (self._peek(after, 1) == ord("v")) & (self._peek(after, 2) == ord(">"))
        is_plain &= (first != ord("<")) & (first > ord(" "))
        if zero_is_placeholder:
            is_plain &= (first != ord("0")) | ((second == ord(".")) & (third != ord("0")))
        return self._find_cells(self._tags[formulas[~is_plain]])

    def read_numbers(self, positions: Set[Position]) -> dict[Position, float]:
        """Returns the numbers at these positions. One that is written as an integer keeps all its digits."""
        return {
            position: int(cell["value"]) if cell["value"].lstrip(b"-").isdigit() else float(cell["value"])
            for position, cell in self.parse(find_positions(self.rows, self.columns, positions))
            if cell["value"] and not _OTHER_TYPE.search(cell["attributes"])
        }


def _simplify(xml: bytes) -> bytes:
    """Returns a worksheet's XML without what calamine cannot read."""
    for pattern, replacement in _SIMPLIFICATIONS:
        xml = re.sub(pattern, replacement, xml)
    return xml


def _parse_addresses(characters: Array) -> tuple[IntArray, IntArray] | None:
    """Returns the rows and columns of many addresses such as `B3"`, or None if one is not valid.

    `characters` has the shape (`_ADDRESS_BYTES`, addresses). Whatever follows an address's closing quote is ignored.
    """
    rows, columns = np.zeros((2, characters.shape[1]), np.int32)
    is_open = np.ones(characters.shape[1], bool)
    for place, character in enumerate(characters):
        is_open &= character != ord('"')
        if not is_open.any():
            return (rows, columns - 1) if rows.all() and columns.all() else None
        # Bytes wrap around, so one comparison tests both ends of a range.
        digit, letter = character - ord("0"), character - ord("A")
        is_valid = is_digit = is_open & (digit < 10)
        if place < len("XFD"):
            is_letter = is_open & (letter < 26) & (rows == 0)
            columns += (columns * 25 + letter + 1) * is_letter
            is_valid = is_digit | is_letter
        if (is_valid != is_open).any():
            break
        rows += (rows * 9 + digit) * is_digit
    return None


def _spell_out_addresses(xml: bytes) -> bytes:
    """Returns the XML with the address as each cell's first attribute. A row or cell that has none follows the last."""
    row, column = 0, -1

    def rewrite(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        attributes = tag[2].replace(b"'", b'"')
        given = _ADDRESS_ATTRIBUTE.search(attributes)
        if tag[1] == b"row":
            row, column = int(given[1]) if given else row + 1, -1
            return tag[0]
        own_row, column = _parse_address(given[1]) if given else (row, column + 1)
        return b'<c r="%s"%s>' % (format_address(own_row, column).encode(), attributes)

    return _ROW_OR_CELL.sub(rewrite, xml)


def _parse_address(text: bytes) -> Position:
    if not (address := _ADDRESS.fullmatch(text.upper())):
        raise ValueError(f"`{text[:20].decode(errors='replace')}` is not the address of a cell")
    column = 0
    for letter in address[1]:
        column = column * 26 + letter - ord("A") + 1
    return int(address[2]), column - 1


def _parse_range(text: bytes) -> CellRange:
    """Returns the range that is written as `A1:B3`, or as one address. Whole rows or columns give an empty range."""
    first, _, last = text.partition(b":")
    if not _ADDRESS.fullmatch(first.upper()):
        return 1, 0, 0, 0
    return *_parse_address(first), *_parse_address(last or first)
