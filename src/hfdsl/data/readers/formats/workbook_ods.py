"""Scans the sheets of an OpenDocument spreadsheet.

Its cells have no addresses, and one element may stand for many equal rows or cells. The XML is searched as an array of
bytes, eight at a time, and only unusual cells are parsed.
"""

import html
import re
import zipfile
from pathlib import Path

import numpy as np

from hfdsl.data.readers.saved_table import UncomputedFormula
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .workbook_survey import TOP_ROWS, CellRange, SheetSurvey, check_extent, format_address, pack_zip, refuse_encrypted

_ATTRIBUTES = rb'(?=[\s/>])([^<>"]*(?:"[^<"]*"[^<>"]*)*)>'
_TAG = re.compile(rb"<[\w:-]+" + _ATTRIBUTES)
_HIDDEN_STYLE = re.compile(rb"<style:style" + _ATTRIBUTES + rb"""\s*<style:table-properties[^<>]*:display=["']false""")
_ATTRIBUTE = re.compile(rb"""([\w:-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_COUNT = re.compile(rb"""=["'](\d+)""")
_PARAGRAPH = re.compile(rb"<text:p[\s/>]")
_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)|Err:\d+")
# No spreadsheet has more rows or columns, and sums of such counts do not overflow.
_MAX_REPEATS = 1 << 24
_WORD_BYTES = 8
# A piece of this size stays in the processor's cache while all the searches go through it.
_PIECE_BYTES = 1 << 19


class OdsWorkbook:
    """An OpenDocument spreadsheet. See `Workbook` for the methods."""

    format_name = "OpenDocument"

    def __init__(self, content: bytes, archive: zipfile.ZipFile, path: Path) -> None:
        self._content, self._path = content, path
        self._manifest = archive.read("META-INF/manifest.xml")
        if b"encryption-data" in self._manifest:
            refuse_encrypted(path)
        self._document = _Document(xml := archive.read("content.xml"))
        starts = self._document.tables.tolist()
        self._head = xml[: starts[0]] if starts else b""
        hidden = {_parse_attributes(style).get(b"style:name") for style in _HIDDEN_STYLE.findall(self._head)}
        self.sheets: dict[str, bool] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        for start, limit in zip(starts, [*starts, len(xml)][1:], strict=True):
            tag = _match_tag(xml, start)
            attributes, end = _parse_attributes(tag[1]), tag.end()
            if b"table:name" not in attributes:
                continue
            title = html.unescape(attributes[b"table:name"].decode())
            if not tag[1].endswith(b"/"):
                if (closing := xml.rfind(b"</table:table>", end, limit)) < 0:
                    raise ValueError(f"the sheet `{title}` has no end")
                end = closing + len(b"</table:table>")
            self.sheets[title] = attributes.get(b"table:style-name", b"") not in hidden
            self._spans[title] = start, end

    def measure_top(self, title: str) -> int:
        cells = _Cells(self._document, *self._spans[title])
        is_counted = cells.has_value & (cells.top <= TOP_ROWS)
        return int(np.bincount(cells.top[is_counted], (cells.right - cells.left + 1)[is_counted]).max(initial=0))

    def survey(self, title: str) -> SheetSurvey:
        xml, (start, end) = self._document.xml, self._spans[title]
        cells = _Cells(self._document, start, end)
        is_used = cells.has_value | cells.has_formula
        rows = np.append(cells.bottom[is_used], cells.top[is_used])
        # Calamine holds each row from column A on.
        columns = np.append(cells.right[is_used], np.zeros_like(cells.left[is_used]))
        survey = SheetSurvey(
            self._content, len(self._head) + end - start, check_extent(rows, columns, self._path, title)
        )
        if len(self.sheets) > 1:
            # Calamine would read all the sheets.
            alone = self._head + xml[start:end] + b"</office:spreadsheet></office:body></office:document-content>"
            kind = b"application/vnd.oasis.opendocument.spreadsheet"
            survey.content = pack_zip({"mimetype": kind, "META-INF/manifest.xml": self._manifest, "content.xml": alone})
        fields = cells.starts, np.append(cells.starts, end)[1:], cells.top, cells.left, cells.bottom, cells.right
        for first, last, top, left, bottom, right in np.column_stack([x[cells.is_unusual] for x in fields]).tolist():
            _record_cell(survey, (top, left, bottom, right), xml[first:last])
        return survey


class _Document:
    """An index of a spreadsheet's XML. Its arrays hold offsets in `xml`, in rising order.

    Attributes:
        tables: Where each sheet starts.
        rows: Where each row starts.
        cells: Where each cell starts.
        after_cells: For each cell, where the next tag starts.
        tags: Where each tag starts.
        repeats: The equals sign of each attribute that repeats a row or a cell.
        spans: That of each attribute that merges cells.
        formulas: That of each formula.
        types: That of each attribute that gives a value's type.
    """

    def __init__(self, xml: bytes) -> None:
        self.xml, self._bytes = xml, np.frombuffer(xml, np.uint8)
        if len(xml) < _WORD_BYTES:
            raise ValueError("it has no content")
        self._words: Array = np.ndarray(len(xml) - _WORD_BYTES + 1, "<u8", xml, strides=(1,))
        pieces = [self._index_piece(start) for start in range(0, len(xml), _PIECE_BYTES)]
        self.tags, is_cell, others, self.repeats, self.spans, self.formulas, self.types = (
            np.concatenate(parts) for parts in zip(*pieces, strict=True)
        )
        of_cells = np.flatnonzero(is_cell)
        self.cells, self.after_cells = self.tags[of_cells], self.tags.take(of_cells + 1, mode="clip")
        self.rows = others[self.has(others + 10, b"le-row") & ~self.is_among(others + 16, b"-s")]
        self.tables = others[self.has(others + 7, b"table") & self.is_among(others + 12, b" \t\r\n")]

    def _index_piece(self, start: int) -> tuple[Array, ...]:
        """Searches the piece of the XML that begins at `start`.

        Returns its tags, a mask of those that are cells, its other tags with the prefix `table:`, and its part of
        `repeats`, `spans`, `formulas` and `types`.
        """
        piece = self._bytes[start : start + _PIECE_BYTES]
        tags, signs = (np.flatnonzero(piece == ord(character)) + start for character in "<=")
        is_of_table = self.has(tags, b"<table:")
        offsets, is_cell = tags[is_of_table], np.zeros(len(tags), bool)
        is_cell[is_of_table] = self.has(offsets + 10, b"le-cell") | self.has(offsets + 7, b"covered-")
        names, endings = self._read_words(signs - _WORD_BYTES), (b"repeated", b"-spanned", b":formula", b"lue-type")
        attributes = (signs[names == int.from_bytes(ending, "little")] for ending in endings)
        return tags, is_cell, tags[is_of_table & ~is_cell], *attributes

    def _read_words(self, offsets: IntArray) -> Array:
        return self._words[offsets.clip(0, len(self._words) - 1)]

    def has(self, offsets: IntArray, text: bytes) -> BoolArray:
        """Returns whether the text, of up to eight bytes, stands at each of the offsets."""
        is_equal: BoolArray = self._read_words(offsets) & (256 ** len(text) - 1) == int.from_bytes(text, "little")
        return is_equal

    def is_among(self, offsets: IntArray, characters: bytes) -> BoolArray:
        """Returns whether one of the characters stands at each of the offsets."""
        return np.isin(self._bytes.take(offsets, mode="clip"), list(characters))

    def find_owners(self, elements: IntArray, signs: IntArray) -> tuple[IntArray, IntArray]:
        """Returns which `elements` have an attribute with one of the equals `signs`, by index, and those signs."""
        if not len(elements):
            return elements, elements
        limit = self.xml.find(b"<", elements[-1] + 1)
        signs = signs[slice(*signs.searchsorted([elements[0], limit]))]
        owners = elements.searchsorted(signs) - 1
        is_own = self.tags[self.tags.searchsorted(signs) - 1] == elements[owners]
        return owners[is_own], signs[is_own]

    def count_repeats(self, elements: IntArray) -> IntArray:
        """Returns for how many rows or cells each of the `elements` stands."""
        counts, (owners, signs) = np.ones(len(elements), int), self.find_owners(elements, self.repeats)
        matches = (_COUNT.match(self.xml, sign) for sign in signs.tolist())
        counts[owners] = [_parse_count(match[1]) if match else 1 for match in matches]
        return counts


class _Cells:
    """The elements for cells between the offsets `start` and `end` of a document. Each array has an entry for each.

    Attributes:
        starts: The element's offset.
        top: The first of the rows that it stands for. `bottom` is the last.
        left: The first of the columns that it stands for. `right` is the last.
        has_value: Whether it has a typed value or some text.
        has_formula: Whether it has a formula.
        is_unusual: Whether it may be merged, or be misread by calamine.
    """

    def __init__(self, document: _Document, start: int, end: int) -> None:
        rows = document.rows[slice(*document.rows.searchsorted([start, end]))]
        within = slice(*document.cells.searchsorted([rows[0] if len(rows) else end, end]))
        self.starts, after = document.cells[within], document.after_cells[within]
        heights, widths = document.count_repeats(rows), document.count_repeats(self.starts)
        row_starts = self.starts.searchsorted(rows)
        lengths, widths_before = np.diff(row_starts, append=len(self.starts)), np.append(0, widths.cumsum())
        self.bottom = heights.cumsum().repeat(lengths)
        self.top = self.bottom - heights.repeat(lengths) + 1
        self.left = widths_before[:-1] - widths_before[row_starts].repeat(lengths)
        self.right = self.left + widths - 1

        def have(signs: IntArray) -> BoolArray:
            mask = np.zeros(len(self.starts), bool)
            mask[document.find_owners(self.starts, signs)[0]] = True
            return mask

        self.has_formula, has_type = have(document.formulas), have(document.types)
        has_text = document.has(after, b"<text:p") & ~document.is_among(after + 7, b"/")
        self.has_value = has_type | has_text
        # A formula is beyond doubt if the text of a result follows it, and that does not start as an error does.
        has_result = document.is_among(after + 7, b">") & has_text & ~document.is_among(after + 8, b"#E<")
        errors = document.types[document.has(document.types + 2, b"error")]
        self.is_unusual = (
            have(document.spans) | have(errors) | (self.has_formula & ~has_result) | (has_text & ~has_type)
        )


def _record_cell(survey: SheetSurvey, cells: CellRange, xml: bytes) -> None:
    """Adds an element to the survey if it starts a merged range, or if calamine would misread it.

    The element starts `xml`, and stands for the range `cells`.
    """
    tag, (row, column, _, _) = _match_tag(xml, 0), cells
    attributes, text = _parse_attributes(tag[1]), _extract_text(xml[tag.end() :])
    height, width = (_parse_count(attributes.get(b"table:number-%s-spanned" % x, b"1")) for x in (b"rows", b"columns"))
    if height * width > 1:
        survey.merged.append((row, column, row + height - 1, column + width - 1))
    has_formula = b"table:formula" in attributes
    is_error = b"error" in (attributes.get(b"calcext:value-type"), attributes.get(b"office:value-type"))
    if is_error or (has_formula and _ERROR.fullmatch(text or "")):
        survey.override_range(cells, text or "#VALUE!")
    elif has_formula and text is None:
        # An application saves the text that it shows, even if that is empty.
        results = (x for name, x in attributes.items() if name.startswith(b"office:") and name.endswith(b"value"))
        if all(result in (b"", b"0", b"0.0") for result in results):
            survey.override_range(cells, UncomputedFormula(format_address(row, column)))
    elif text and b"office:value-type" not in attributes:
        # Scripts often write a cell's text and no type. Spreadsheet programs show the text, but calamine drops it.
        survey.override_range(cells, text)


def _match_tag(xml: bytes, start: int) -> re.Match[bytes]:
    """Returns the tag at this offset, with its attributes as the first group."""
    if tag := _TAG.match(xml, start):
        return tag
    raise ValueError("its XML is damaged")


def _extract_text(body: bytes) -> str | None:
    """Returns the text in the XML that follows a cell's opening tag, less any comment. None means no paragraph."""
    body = body.rpartition(b"</office:annotation>")[2].partition(b"<draw:")[0]
    if not _PARAGRAPH.search(body):
        return None
    spaced = re.sub(rb"<text:s(?=[\s/])", b" <", body.replace(b"</text:p>", b"\n"))
    return html.unescape(re.sub(rb"<[^<>]*>", b"", spaced).decode()).strip()


def _parse_attributes(tag: bytes) -> dict[bytes, bytes]:
    return {name: double_quoted or single_quoted for name, double_quoted, single_quoted in _ATTRIBUTE.findall(tag)}


def _parse_count(text: bytes) -> int:
    """Returns a number of repeated or spanned rows or columns, which is at least 1."""
    if (count := int(text)) > _MAX_REPEATS:
        raise ValueError(f"it repeats a row or a cell {count:,} times")
    return max(count, 1)
