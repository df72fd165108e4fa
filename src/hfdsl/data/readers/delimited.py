"""Reads a table from delimited text, such as CSV."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.text_files import decode_text
from .header import MAX_LINES_EXAMINED, extract_table
from .numerals import possible_decimal_marks
from .saved_table import CellGrid, SavedTable, check_shape

_QUOTING_ADVICE = "Put quotes round a cell that holds the separator"
# The first lines are sought in this much text: room for very wide tables, without splitting all of a long file.
_MAX_CHARACTERS_EXAMINED = 4_000_000


def read_delimited(content: bytes, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in delimited text, such as CSV, with every cell as text."""
    text, is_encoding_presumed = decode_text(content, path, options.encoding)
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
    saved = extract_table(CellGrid(cells.set_axis(cells.index + 1)), path, options)
    table = saved.frame
    if table.shape[1] > 1 and not table.columns[-1]:
        # A last column with no name comes from rows that a stray separator has made too long.
        overflow = table.iloc[:, -1]
        if len(long_rows := np.flatnonzero(overflow.notna() & (overflow != ""))):
            message = f"row {long_rows[0] + 1} of `{path.name}` has more cells than the header"
            raise ModelError(message, hint=f"{_QUOTING_ADVICE}, or name the last column.")
    return replace(saved, separator=separator, is_encoding_presumed=is_encoding_presumed)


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
