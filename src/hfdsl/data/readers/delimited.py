"""Reads delimited text, and finds its separator."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from hfdsl.errors import ModelError
from .header import LINES_EXAMINED, below_header, check_shape
from .numerals import possible_marks

_QUOTING = "Put quotes round a cell that holds the separator"


def read_delimited(text: str, path: Path) -> tuple[pd.DataFrame, str]:
    """The table as text, and the separator between its fields."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    # Some Windows programs end a file with Ctrl-Z.
    text = (text[declared.end() :] if declared else text).removesuffix("\x1a")
    lines = [line for line in text[:4_000_000].split("\n")[:LINES_EXAMINED] if line.strip()]
    if not lines:
        raise ModelError(f"`{path.name}` is empty")
    try:
        separator = declared[1] if declared else _separator(lines)
        text = separator + text.lstrip() if _has_row_numbers(lines, separator) else text
        width = max(_widths(lines, separator))
        check_shape(text.count("\n"), width, path)
        cells = pd.read_csv(
            io.StringIO(text), sep=separator, names=range(width), dtype=object, keep_default_na=False,
            skipinitialspace=True, skip_blank_lines=False,
        )  # fmt: skip
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).split("error: ")[-1].strip()
        hint = "A quote is opened and never closed." if "EOF" in cause or "limit" in cause else f"{_QUOTING}."
        raise ModelError(f"`{path.name}` is not a table: {cause}", hint=hint) from None
    table = below_header(cells)
    unnamed = table.iloc[:, -1] if table.shape[1] > 1 and not table.columns[-1] else pd.Series()
    spilled = unnamed[unnamed.notna() & (unnamed != "")]
    if len(spilled):
        message = f"row {table.index.get_loc(spilled.index[0]) + 1} of `{path.name}` has more cells than the header"
        raise ModelError(message, hint=f"{_QUOTING}, or name the last column.")
    return table, separator


def _has_row_numbers(lines: list[str], separator: str) -> bool:
    """R's `write.table` starts each row with its number in quotes, and leaves that column out of the header."""
    header, *rows = _widths(lines, separator)
    numbered = all(re.match(rf'"\d+"{re.escape(separator)}', line) for line in lines[1:])
    return numbered and lines[0].startswith('"') and set(rows) == {header + 1}


def _widths(lines: list[str], separator: str) -> list[int]:
    return [len(row) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def _separator(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of fields, counting the first lines as the others."""

    def merit(separator: str) -> tuple[int, int]:
        width, count = max(Counter(_widths(lines, separator)).items(), key=lambda item: item[::-1])
        # With decimal commas every line but the header may split evenly at commas too.
        return (count if width > 1 else 0), separator != ","

    best = max(",;\t|", key=merit)
    if best == "," and "," not in lines[0] and possible_marks(line.strip() for line in lines[1:]):
        # One column, whose commas are inside its numbers.
        return "\t"
    return best if merit(best)[0] else ","
