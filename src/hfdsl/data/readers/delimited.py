"""Reads a table from delimited text, such as CSV."""

import io
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.text_files import decode_text, name_encoding
from .eurostat import drop_flag_columns
from .layout.fields import BLANKS, cut_aligned, detect_separator, quote_cells, split_records
from .layout.grid import MAX_LINES_EXAMINED
from .layout.table import extract_table
from .layout.text_habits import join_leading_prose, join_trailing_prose, name_row_labels, quotes_all_text
from .saved_table import CellGrid, SavedTable, SkippedRow, check_shape

_QUOTING_ADVICE = "Put quotes round a cell that holds the separator"
# The first lines are sought in this much text: ten lines of a very wide table show its shape as well as more would.
_MAX_CHARACTERS_EXAMINED = 200_000
_MIN_LINES_EXAMINED = 10


class _RaggedRow(ModelError):
    """A row of data has more cells than the header, or between blanks fewer."""


def read_delimited(content: bytes, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in delimited text, such as CSV, with every cell as text."""
    text, is_encoding_presumed = decode_text(content, path, options.encoding)
    # Excel lets a first line such as `sep=;` declare the separator. Its line end stays, so rows keep their numbers.
    declared = re.match(r'"?sep=([^"\n])"?(?=\n)', text)
    # Some Windows programs end a file with Ctrl-Z.
    text = (text[declared.end() :] if declared else text).removesuffix("\x1a")
    if not text or text.isspace():
        raise ModelError(f"`{path.name}` is empty")
    separator = options.separator or (declared[1] if declared and declared[1].isascii() else "")
    if separator == '"':
        raise ModelError(f"a quote cannot separate the fields of `{path.name}`")
    header_line = min(options.header) - 1 if any(options.header) else None
    if not separator:
        lines = _first_lines(text, header_line or 0)
        sample = [line for line in lines[header_line:] if line.strip()] or [line for line in lines if line.strip()]
        separator = detect_separator(sample, path.suffix)
    try:
        saved = _read_separated(text, separator, header_line, path, options)
    except _RaggedRow as error:
        if separator != BLANKS or (rows := cut_aligned(text.split("\n"))) is None:
            raise ModelError(error.message, hint=error.hint) from None
        saved = _read_aligned(rows, path, options)
    return replace(
        saved,
        separator=separator,
        encoding=name_encoding(content, options.encoding, is_encoding_presumed),
        is_encoding_presumed=is_encoding_presumed,
        skipped=(*([SkippedRow(1, "separator", declared[0])] if declared else []), *saved.skipped),
    )


def _first_lines(text: str, start: int) -> list[str]:
    """Returns the first `start` lines of the text, and after them enough to show its layout, apart from comments."""
    lines: list[str] = []
    count = size = 0
    for match in re.finditer(r"^.*", text, re.MULTILINE):
        lines.append(line := match[0])
        if len(lines) > start and line.strip() and not line.startswith("# "):
            count, size = count + 1, size + len(line)
            if count == MAX_LINES_EXAMINED or (count >= _MIN_LINES_EXAMINED and size > _MAX_CHARACTERS_EXAMINED):
                break
    return lines


def _read_separated(text: str, separator: str, header_line: int | None, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in `text`. `header_line` is the position of the header's first line, if it is declared."""
    original = _first_lines(text, header_line or 0)
    lines = original.copy()
    has_guessed_labels = options.header != (0,) and name_row_labels(lines, separator, header_line)
    has_bare_na = "" not in options.missing and "NA" in text and quotes_all_text(lines[header_line:], separator)
    if not options.header:
        join_leading_prose(lines, separator)
    if lines != original:
        text = "\n".join(lines) + text[len("\n".join(original)) :]
    if separator == BLANKS and options.footer is None:
        parts = text.rsplit("\n", MAX_LINES_EXAMINED)
        start = int(len(parts) > MAX_LINES_EXAMINED)
        join_trailing_prose(last_lines := parts[start:])
        text = "\n".join(parts[:start] + last_lines)
    if has_bare_na:
        # A blank inside the quotes tells a quoted NA from a bare one, and is stripped when the cell is read.
        edge = re.escape(separator)
        text = re.sub(rf'"NA"(?<![^{edge}\n ]"NA")(?![^{edge}\n])', '"NA "', text)
    if separator == BLANKS:
        # Likewise a quoted empty cell must not look like one that a short row lacks.
        text = re.sub(r'""(?<=[ \t]"")(?=[ \t]*$)', '" "', text, flags=re.MULTILINE)
    cells, stray_rows = _split_cells(text, lines, separator, path)
    saved = extract_table(CellGrid(cells), path, options)
    left_out = {row.number for row in saved.skipped}
    if stray := [number for number in stray_rows if number not in left_out]:
        message = f"`{path.name}` is not a table: row {stray[0]} opens a quote that is never closed"
        raise ModelError(
            message, hint=f"Close the quote or delete it. If the row is not data, write `skip {stray[0]}`."
        )
    _check_row_lengths(saved, cells, separator, path, options)
    if has_bare_na:
        values = saved.frame.to_numpy(object)
        frame = pd.DataFrame(np.where(values == "NA", "", values), columns=saved.frame.columns, dtype=object)
        saved = replace(saved, frame=frame)
    if has_guessed_labels:
        note = (
            f"the header of `{path.name}` has one title fewer than its rows have cells, so the first column is read as "
            "the names of the rows, as R writes them. Give that column a title to confirm it"
        )
        saved = replace(saved, notes=(*saved.notes, note))
    return saved


def _split_cells(text: str, first_lines: list[str], separator: str, path: Path) -> tuple[pd.DataFrame, list[int]]:
    """Returns the cells of `text` by row number, and the numbers of the rows that open a quote and never close it."""
    line_count = text.count("\n") + (not text.endswith("\n"))
    records = list(split_records(first_lines, separator))
    width = max(1, *(len(record.cells) for record in records))
    if not any(record.has_stray_quote for record in records):
        try:
            cells = _parse(text, separator, line_count, width, path)
            if len(cells) >= line_count or not _may_have_swallowed_rows(cells, separator):
                return cells, []
        except pd.errors.ParserError:
            pass
    # A row further down is longer than the first ones, or has a stray quote. Only this slower pass can tell.
    lines, stray_rows = text.split("\n"), []
    for number, record in enumerate(split_records(lines, separator), 1):
        width = max(width, len(record.cells))
        if record.has_stray_quote:
            lines[record.line] = quote_cells(record.cells, separator)
            stray_rows.append(number)
    try:
        return _parse("\n".join(lines), separator, line_count, width, path), stray_rows
    except pd.errors.ParserError as error:
        cause = str(error).split("error: ")[-1].strip()
        hint = "A quote is opened and never closed." if "EOF" in cause else f"{_QUOTING_ADVICE}."
        raise ModelError(f"`{path.name}` is not a table: {cause}", hint=hint) from None


def _parse(text: str, separator: str, line_count: int, width: int, path: Path) -> pd.DataFrame:
    """Returns the cells of `text` in `width` columns, indexed by row number. May raise pandas' `ParserError`."""
    check_shape(line_count, width, path)
    # A first row of the full width keeps pandas from taking extra cells for an index, and makes the rows count from 1.
    ruler = quote_cells([""] * width, separator)
    cells = pd.read_csv(
        io.BytesIO(f"{ruler}\n{text}".encode("utf-8", "replace")), sep=r"\s+" if separator == BLANKS else separator,
        names=range(width), dtype=object, na_filter=False, skipinitialspace=separator != BLANKS, skip_blank_lines=False,
    )  # fmt: skip
    return cells.iloc[1:]


def _may_have_swallowed_rows(cells: pd.DataFrame, separator: str) -> bool:
    """Returns whether some cell has a line end in it, and as many separators as a row of the table has."""
    for _, column in cells.items():
        if "\n" in "".join(texts := column.tolist()):
            least = max(1, cells.shape[1] - 1)
            if any("\n" in text and (text.count(separator) >= least or text.endswith('"')) for text in texts):
                return True
    return False


def _read_aligned(rows: list[list[str]], path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in `rows`, which are the lines of a file as `cut_aligned` cuts them."""
    check_shape(len(rows), width := max(map(len, rows)), path)
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in rows], index=pd.RangeIndex(1, len(rows) + 1), dtype=object
    )
    saved = extract_table(CellGrid(cells), path, options)
    left_out = {row.number for row in saved.skipped}
    if uncut := [number for number, row in enumerate(rows, 1) if len(row) == 1 and number not in left_out]:
        hint = f"Align it, or if it is not data write `skip {uncut[0]}`."
        raise ModelError(f"line {uncut[0]} of `{path.name}` does not keep to the columns of the others", hint=hint)
    return saved


def _check_row_lengths(
    saved: SavedTable, cells: pd.DataFrame, separator: str, path: Path, options: FileOptions
) -> None:
    """Raises `_RaggedRow` if a row of the table in `saved`, which was found among `cells`, has the wrong length."""
    table = saved.frame
    if table.shape[1] < 2 or table.empty or (table.columns[-1] and separator != BLANKS):
        return
    is_last_filled = table.iloc[:, -1].to_numpy(object) != ""
    # A last column with no name comes from rows that a stray separator has made too long.
    is_long = not table.columns[-1]
    is_ragged = is_last_filled if is_long else ~is_last_filled
    if not is_ragged.any() or (is_long and drop_flag_columns(saved, options).frame.shape[1] < table.shape[1]):
        return
    left_out = {*saved.header_rows, *(row.number for row in saved.skipped)}
    numbers = (number for number in cells.index[(cells != "").any(axis=1)] if number not in left_out)
    row = int(is_ragged.argmax())
    number = next(islice(numbers, row, None))
    is_last = row + 1 == len(table)
    footer = sum(skipped.number > number for skipped in saved.skipped) + 1
    option = f"`footer {footer}`" if is_last else f"`skip {number}`"
    advice = f"{_QUOTING_ADVICE}, or name the last column." if is_long else "Write NA in each empty cell."
    message = f"row {row + 1} of `{path.name}` has {'more' if is_long else 'fewer'} cells than the header"
    raise _RaggedRow(message, hint=f"{advice} It is line {number} of the file; if it is not data, write {option}.")
