"""Reads a table from a file as it was saved, which may be compressed. `BINARY_FORMATS` is the table of readers."""

import csv
import gzip
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.support import limits
from hfdsl.support.text_files import decode_text, read_bytes
from .header import MAX_LINES_EXAMINED, check_shape, extract_table
from .numerals import possible_decimal_marks

_ZIP_SIGNATURE = b"PK\x03\x04"
# How much of a gzip file is unpacked at a time to measure it: few calls, and little memory if it proves to be huge.
_GZIP_CHUNK_BYTES = 16 << 20
_QUOTING_ADVICE = "Put quotes round a cell that holds the separator"
# The first lines are sought in this much text: room for very wide tables, without splitting all of a long file.
_MAX_CHARACTERS_EXAMINED = 4_000_000


@dataclass(frozen=True)
class SavedTable:
    """A table as its file holds it, before its cells are interpreted.

    Attributes:
        separator: What stands between the fields of a text file, or "" for any other source.
        is_encoding_presumed: Whether it is text whose code page had to be guessed, and so may be garbled.
    """

    frame: pd.DataFrame
    separator: str = ""
    is_encoding_presumed: bool = False


@dataclass(frozen=True)
class FileFormat:
    """One kind of binary file that a table can be read from.

    Attributes:
        name: What messages call it.
        recognises: Says, from a file's bytes and its path, whether the file is of this kind.
        read: Returns the table, given the file's content, its path, and the options of the `data` statement. It should
            call `check_shape` before it loads a large table. Any error that it raises is reported as a damaged file.
    """

    name: str
    recognises: Callable[[bytes, Path], bool]
    read: Callable[[io.BytesIO, Path, Mapping[str, str]], pd.DataFrame]


def _refuse_old_workbook(file: io.BytesIO, path: Path, options: Mapping[str, str]) -> NoReturn:
    """Raises `ModelError` for the container that both .xls files and encrypted .xlsx files use."""
    hint = "Save it as .xlsx with no password, or as CSV."
    raise ModelError(f"`{path.name}` is an old or password-protected Excel workbook", hint=hint)


def _read_workbook(file: io.BytesIO, path: Path, options: Mapping[str, str]) -> pd.DataFrame:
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
        for row in worksheets[_choose_worksheet(worksheets, options.get("sheet"), path)].iter_rows(values_only=True):
            rows.append(row if any(cell is not None for cell in row) else ())
            width = max(width, len(rows[-1]))
            check_shape(len(rows), width, path)
    return extract_table(pd.DataFrame([(*row, *[None] * (width - len(row))) for row in rows], dtype=object))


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


def _read_parquet(file: io.BytesIO, path: Path, options: Mapping[str, str]) -> pd.DataFrame:
    from pyarrow import parquet  # type: ignore[import-untyped]

    metadata = parquet.read_metadata(file)
    check_shape(metadata.num_rows, metadata.num_columns, path)
    return _widen_single_precision(pd.read_parquet(file))


def _is_stata(content: bytes, path: Path) -> bool:
    """Returns whether the file at `path`, with the bytes `content`, is a Stata file.

    Old versions have no signature, so they are recognised by `.dta` in the name and a zero byte near the start.
    """
    return content.startswith(b"<stata_dta>") or (".dta" in path.name.lower() and b"\0" in content[:200])


def _read_stata(file: io.BytesIO, path: Path, options: Mapping[str, str]) -> pd.DataFrame:
    # A year that is formatted as a date must stay a number.
    return _widen_single_precision(pd.read_stata(file, convert_categoricals=False, convert_dates=False))


# A new format is one entry here. They are tried in order, and a file that none recognises is read as delimited text.
BINARY_FORMATS = (
    FileFormat("Excel", lambda content, path: content.startswith(b"\xd0\xcf\x11\xe0"), _refuse_old_workbook),
    FileFormat("Excel", lambda content, path: content.startswith(_ZIP_SIGNATURE), _read_workbook),
    FileFormat("Parquet", lambda content, path: content.startswith(b"PAR1") and b"\0" in content, _read_parquet),
    FileFormat("Stata", _is_stata, _read_stata),
)


def read_table(path: Path, options: Mapping[str, str]) -> SavedTable:
    """Reads a file in the format that its content shows. `options` are those of the `data` statement."""
    content = _decompress(read_bytes(path), path)
    for file_format in BINARY_FORMATS:
        if file_format.recognises(content, path):
            with _report_damage(file_format.name, path):
                return SavedTable(file_format.read(io.BytesIO(content), path, options))
    text, is_encoding_presumed = decode_text(content, path, options.get("encoding"))
    return SavedTable(*_read_delimited(text, path), is_encoding_presumed)


@contextmanager
def _report_damage(format_name: str, path: Path) -> Iterator[None]:
    """Turns whatever a library raises inside into a `ModelError` that names the file and its format."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ModelError(f"`{path.name}` cannot be read as {format_name}: {error}") from None


def _decompress(content: bytes, path: Path) -> bytes:
    """Returns `content` unpacked, if it is a gzip file or a zip archive that holds a single file.

    Anything else is returned unchanged, such as an Excel workbook, which is a zip archive of several files. Raises
    `ModelError`, naming `path`, if the archive is damaged or unpacks to more than the limit.
    """
    if content.startswith(b"\x1f\x8b"):
        with _report_damage("gzip", path):
            # Only unpacking tells the size, so a first pass counts and keeps nothing.
            stream, size = gzip.GzipFile(fileobj=io.BytesIO(content)), 0
            while chunk := stream.read(_GZIP_CHUNK_BYTES):
                size += len(chunk)
                _check_unpacked_size(size, path)
            content = gzip.decompress(content)
    if content.startswith(_ZIP_SIGNATURE):
        with _report_damage("Excel or zip", path), zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [x for x in archive.infolist() if not x.is_dir() and not x.filename.startswith("__MACOSX")]
            _check_unpacked_size(sum(member.file_size for member in members), path)
            if len(members) == 1:
                return archive.read(members[0])
    return content


def _check_unpacked_size(byte_count: int, path: Path) -> None:
    if byte_count > limits.DATA_BYTES:
        limit = limits.format_bytes(limits.DATA_BYTES)
        raise ModelError(f"`{path.name}` unpacks to more than {limit}, the limit for a table")


def _widen_single_precision(frame: pd.DataFrame) -> pd.DataFrame:
    """Converts each float32 column of `frame` to float64, in place, by way of decimal text. Returns `frame`.

    Stata keeps 94.71 in single precision, where it is 94.70999908. Going through the shortest decimal text recovers the
    94.71 that was typed.
    """
    for position, dtype in enumerate(frame.dtypes):
        if str(dtype).lower() == "float32":
            singles = frame.iloc[:, position].to_numpy("float32", na_value=float("nan"))
            frame.isetitem(position, singles.astype(str).astype(float))
    return frame


def _read_delimited(text: str, path: Path) -> tuple[pd.DataFrame, str]:
    """Returns the table in delimited text, such as CSV, with every cell as text, and the separator of its fields."""
    # Excel lets a first line such as `sep=;` declare the separator.
    declared = re.match(r'"?sep=(.)"?\n', text)
    # Some Windows programs end a file with Ctrl-Z.
    text = (text[declared.end() :] if declared else text).removesuffix("\x1a")
    lines = [line for line in text[:_MAX_CHARACTERS_EXAMINED].split("\n")[:MAX_LINES_EXAMINED] if line.strip()]
    if not lines:
        raise ModelError(f"`{path.name}` is empty")
    try:
        separator = declared[1] if declared else _detect_separator(lines)
        if _has_unnamed_row_numbers(lines, separator):
            text = separator + text.lstrip()
        width = max(_count_fields(lines, separator))
        check_shape(text.count("\n"), width, path)
        cells = pd.read_csv(
            io.StringIO(text), sep=separator, names=range(width), dtype=object, keep_default_na=False,
            skipinitialspace=True, skip_blank_lines=False,
        )  # fmt: skip
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).split("error: ")[-1].strip()
        hint = "A quote is opened and never closed." if "EOF" in cause or "limit" in cause else f"{_QUOTING_ADVICE}."
        raise ModelError(f"`{path.name}` is not a table: {cause}", hint=hint) from None
    table = extract_table(cells)
    if table.shape[1] > 1 and not table.columns[-1]:
        # A last column with no name comes from rows that a stray separator has made too long.
        overflow = table.iloc[:, -1]
        if len(long_rows := np.flatnonzero(overflow.notna() & (overflow != ""))):
            message = f"row {long_rows[0] + 1} of `{path.name}` has more cells than the header"
            raise ModelError(message, hint=f"{_QUOTING_ADVICE}, or name the last column.")
    return table, separator


def _has_unnamed_row_numbers(lines: list[str], separator: str) -> bool:
    """Returns whether each row starts with a quoted number that the header lacks, as from R's `write.table`."""
    header_width, *row_widths = _count_fields(lines, separator)
    are_numbered = all(re.match(rf'"\d+"{re.escape(separator)}', line) for line in lines[1:])
    return are_numbered and lines[0].startswith('"') and set(row_widths) == {header_width + 1}


def _count_fields(lines: list[str], separator: str) -> list[int]:
    """Returns the number of fields in each record of the lines. A separator inside quotes does not count."""
    return [len(record) for record in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def _detect_separator(lines: list[str]) -> str:
    """Returns the comma, semicolon, tab or bar that cuts the most lines into the same number of fields."""

    def count_regular_lines(separator: str) -> int:
        """Returns how many lines `separator` cuts into the commonest number of fields, or 0 if that number is 1."""
        frequencies = Counter(_count_fields(lines, separator))
        usual_width = max(frequencies, key=lambda width: (frequencies[width], width))
        return frequencies[usual_width] if usual_width > 1 else 0

    # A comma loses a tie: with decimal commas, every line but the header may split evenly at commas too.
    best = max(",;\t|", key=lambda separator: (count_regular_lines(separator), separator != ","))
    if best == "," and "," not in lines[0] and possible_decimal_marks(line.strip() for line in lines[1:]):
        # There is one column, whose commas are inside its numbers.
        return "\t"
    return best if count_regular_lines(best) else ","
