"""Scans the sheets of an OpenDocument spreadsheet.

Its cells have no addresses, and one element may stand for many equal rows or cells. Each row is measured as a whole,
and only the rows with unusual cells are parsed.
"""

import html
import re
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from itertools import chain, pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hfdsl.data.readers.saved_table import UncomputedFormula
from .workbook_survey import TOP_ROWS, SheetSurvey, check_extent, format_address, pack_zip, refuse_encrypted

_ATTRIBUTES = rb'(?=[\s/>])([^<>"]*(?:"[^<"]*"[^<>"]*)*)>'
_TABLE = re.compile(rb"<table:table" + _ATTRIBUTES)
_ROW = re.compile(rb"<table:table-row" + _ATTRIBUTES)
_CELL = re.compile(rb"<table:(?:covered-)?table-cell" + _ATTRIBUTES)
_HIDDEN_STYLE = re.compile(rb"<style:style" + _ATTRIBUTES + rb"""\s*<style:table-properties[^<>]*:display=["']false""")
_ATTRIBUTE = re.compile(rb"""([\w:-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_REPEATED_ROWS = re.compile(rb"""rows-repeated=["'](\d+)""")
_REPEATED_COLUMNS = re.compile(rb"""columns-repeated=["'](\d+)""")
# A formula is beyond doubt if the text of a result follows it, and that does not start as an error does.
_DOUBTFUL_FORMULA = re.compile(rb':formula=(?!"[^<"]*"[^<>]*>\s*<text:p>[^#E<])')
_SPAN = re.compile(rb"s-spanned=")
_ERROR_TYPE = re.compile(rb'"error"')
# Scripts often write a cell's text and no type. Spreadsheet programs show the text, but calamine drops it.
_UNTYPED_TEXT = re.compile(rb'<table:table-cell(?: table:[\w-]+="[^<"]*")*>\s*<text:p[ >]')
_PARAGRAPH = re.compile(rb"<text:p[\s/>]")
_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)|Err:\d+")
# No spreadsheet has more rows or columns, and NumPy's integers must not overflow.
_MAX_REPEATS = 1 << 31


class _Row(NamedTuple):
    """An element that stands for `repeats` equal rows from row `number` on, and its offsets in the XML."""

    number: int
    repeats: int
    start: int
    end: int


class _Cell(NamedTuple):
    """An element that stands for `repeats` equal cells from `column` on. `text` is None if it has no paragraph."""

    column: int
    repeats: int
    attributes: dict[bytes, bytes]
    text: str | None


class OdsWorkbook:
    """An OpenDocument spreadsheet. See `Workbook` for the methods."""

    format_name = "OpenDocument"

    def __init__(self, content: bytes, archive: zipfile.ZipFile, path: Path) -> None:
        self._content, self._path = content, path
        self._manifest = archive.read("META-INF/manifest.xml")
        if b"encryption-data" in self._manifest:
            refuse_encrypted(path)
        self._xml = archive.read("content.xml")
        tables = list(_TABLE.finditer(self._xml))
        self._head = self._xml[: tables[0].start()] if tables else b""
        hidden = {_parse_attributes(style).get(b"style:name") for style in _HIDDEN_STYLE.findall(self._head)}
        self.sheets: dict[str, bool] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        for table, limit in zip(tables, [*(table.start() for table in tables), len(self._xml)][1:], strict=True):
            attributes = _parse_attributes(table[1])
            if b"table:name" not in attributes:
                continue
            title = html.unescape(attributes[b"table:name"].decode())
            end = table.end()
            if not table[1].endswith(b"/"):
                if (closing := self._xml.rfind(b"</table:table>", end, limit)) < 0:
                    raise ValueError(f"the sheet `{title}` has no end")
                end = closing + len(b"</table:table>")
            self.sheets[title] = attributes.get(b"table:style-name", b"") not in hidden
            self._spans[title] = table.start(), end

    def _find_rows(self, title: str) -> Iterator[_Row]:
        start, end = self._spans[title]
        number = 1
        for tag, following in pairwise(chain(_ROW.finditer(self._xml, start, end), [None])):
            assert tag is not None
            repeats = _parse_count(repeated[1]) if (repeated := _REPEATED_ROWS.search(tag[1])) else 1
            yield _Row(number, repeats, tag.end(), following.start() if following else end)
            number += repeats

    def _parse_cells(self, row: _Row) -> Iterator[_Cell]:
        pieces, column = _CELL.split(self._xml[row.start : row.end]), 0
        for tag, body in zip(pieces[1::2], pieces[2::2], strict=True):
            attributes = _parse_attributes(tag)
            repeats = _parse_count(attributes.get(b"table:number-columns-repeated", b"1"))
            yield _Cell(column, repeats, attributes, _extract_text(body))
            column += repeats

    def measure_top(self, title: str) -> int:
        rows = map(self._parse_cells, takewhile(lambda row: row.number <= TOP_ROWS, self._find_rows(title)))
        return max((sum(x.repeats for x in cells if _has_value(x)) for cells in rows), default=0)

    def survey(self, title: str) -> SheetSurvey:
        rows, (start, end) = list(self._find_rows(title)), self._spans[title]
        survey = SheetSurvey(self._content, len(self._head) + end - start, self._check_extent(rows, title))
        if len(self.sheets) > 1:
            # Calamine would read all the sheets.
            xml = self._head + self._xml[start:end] + b"</office:spreadsheet></office:body></office:document-content>"
            kind = b"application/vnd.oasis.opendocument.spreadsheet"
            survey.content = pack_zip({"mimetype": kind, "META-INF/manifest.xml": self._manifest, "content.xml": xml})
        row_starts = [row.start for row in rows]
        patterns = _DOUBTFUL_FORMULA, _SPAN, _ERROR_TYPE, _UNTYPED_TEXT
        finds = chain.from_iterable(pattern.finditer(self._xml, start, end) for pattern in patterns)
        for index in sorted({bisect_right(row_starts, find.start()) - 1 for find in finds} - {-1}):
            for cell in self._parse_cells(rows[index]):
                _record_cell(survey, rows[index], cell)
        return survey

    def _check_extent(self, rows: list[_Row], title: str) -> int:
        """Returns the number of cells from column A to the outermost values, or raises `ModelError` if too many."""
        xml, corners, value_count = self._xml, [], 0
        for number, repeats, start, end in rows:
            last = -1
            for sign in (b"<text:p", b"value", b":formula="):
                last = max(last, xml.rfind(sign, max(last, start), end))
            if last >= 0:
                end = max(last, xml.find(b"<", last, end))
                runs = [_parse_count(run) for run in _REPEATED_COLUMNS.findall(xml, start, end)]
                element_count = xml.count(b"<table:", start, end)
                corners.append((number + repeats - 1, element_count + sum(runs) - len(runs) - 1))
                if len(corners) == 1:
                    corners.append((number, 0))
                value_count += element_count
        numbers, columns = np.array(corners, int).reshape(-1, 2).T
        return check_extent(numbers, columns, self._path, title, value_count)


def _record_cell(survey: SheetSurvey, row: _Row, cell: _Cell) -> None:
    """Adds the cell to the survey if it starts a merged range, or if calamine would misread it."""
    attributes, position = cell.attributes, (row.number, cell.column)
    height, width = (_parse_count(attributes.get(b"table:number-%s-spanned" % x, b"1")) for x in (b"rows", b"columns"))
    if height * width > 1:
        survey.merged.append((*position, row.number + height - 1, cell.column + width - 1))
    has_formula = b"table:formula" in attributes
    is_error = b"error" in (attributes.get(b"calcext:value-type"), attributes.get(b"office:value-type"))
    cells = (*position, row.number + row.repeats - 1, cell.column + cell.repeats - 1)
    if is_error or (has_formula and _ERROR.fullmatch(cell.text or "")):
        # LibreOffice saves the text in the user's language, in which `#N/A` may be `#NV`.
        survey.override_range(cells, cell.text or "#VALUE!")
    elif has_formula and cell.text is None:
        # An application saves the text that it shows, even if that is empty.
        results = (
            value for name, value in attributes.items() if name.startswith(b"office:") and name.endswith(b"value")
        )
        if all(value in (b"", b"0", b"0.0") for value in results):
            survey.override_range(cells, UncomputedFormula(format_address(*position)))
    elif cell.text and b"office:value-type" not in attributes:
        survey.override_range(cells, cell.text)


def _has_value(cell: _Cell) -> bool:
    return bool(cell.text) or b"office:value-type" in cell.attributes


def _extract_text(body: bytes) -> str | None:
    """Returns the text in the XML that follows a cell's opening tag, less any comment. None means no paragraph."""
    body = body.rpartition(b"</office:annotation>")[2].partition(b"<draw:")[0]
    if not _PARAGRAPH.search(body):
        return None
    spaced = re.sub(rb"<text:s[\s/]", b" <", body.replace(b"</text:p>", b"\n"))
    return html.unescape(re.sub(rb"<[^<>]*>", b"", spaced).decode()).strip()


def _parse_attributes(tag: bytes) -> dict[bytes, bytes]:
    return {name: double_quoted or single_quoted for name, double_quoted, single_quoted in _ATTRIBUTE.findall(tag)}


def _parse_count(text: bytes) -> int:
    """Returns a number of repeated or spanned rows or columns, which is at least 1."""
    return min(max(int(text), 1), _MAX_REPEATS)
