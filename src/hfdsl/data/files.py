"""Reads a table from a file, as it was saved: delimited text, gzip, an Excel workbook, Stata or Parquet."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import ModelError, listing
from ..textfiles import decode, read_bytes

_LINES_EXAMINED = 60
_LARGEST_UNPACKED = 4 << 30


def read_table(path: Path) -> tuple[pd.DataFrame, str]:
    """The table, and the separator between its fields if it is text. The content says which kind it is."""
    raw = read_bytes(path)
    if raw.startswith(b"\x1f\x8b"):
        raw = _unpacked(raw, path)
    kind = "Excel" if raw.startswith(b"PK\x03\x04") else "Parquet" if raw.startswith(b"PAR1") else ""
    if not kind and (raw.startswith(b"<stata_dta>") or ".dta" in path.suffixes):
        kind = "Stata"
    if not kind:
        return _delimited(decode(raw, path), path)
    readers = {
        "Excel": _workbook,
        "Parquet": pd.read_parquet,
        "Stata": lambda file: pd.read_stata(file, convert_categoricals=False),
    }
    try:
        return readers[kind](io.BytesIO(raw)), ""
    except ModelError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ModelError(f"`{path.name}` cannot be read as {kind}: {error}") from None


def _unpacked(raw: bytes, path: Path) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(_LARGEST_UNPACKED)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"`{path.name}` is a damaged gzip file: {error}") from None
    if len(unpacked) == _LARGEST_UNPACKED:
        raise ModelError(f"`{path.name}` unpacks to more than {_LARGEST_UNPACKED >> 30} GB")
    return unpacked


def _workbook(file: io.BytesIO) -> pd.DataFrame:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, keep_default_na=False, engine="openpyxl")
    filled = {name: cells for name, cells in sheets.items() if not cells.empty}
    if len(filled) != 1:
        raise ModelError(
            f"a workbook must have one sheet with data, but this has {listing(filled)}", hint="Save that sheet alone."
        )
    return _below_header(next(iter(filled.values())))


def _widths(lines: list[str], separator: str) -> list[int]:
    return [len(row) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def _separator(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of fields, counting the first lines as the others."""

    def merit(separator: str) -> tuple[int, int]:
        width, count = max(Counter(_widths(lines, separator)).items(), key=lambda item: item[::-1])
        # With decimal commas every line but the header may split evenly at commas too.
        return (count if width > 1 else 0), separator != ","

    best = max(",;\t|", key=merit)
    return best if merit(best)[0] else ","


def _delimited(text: str, path: Path) -> tuple[pd.DataFrame, str]:
    declared = re.match(r"sep=(.)\n", text)
    start = declared.end() if declared else 0
    lines = [line for line in text[start : start + 1_000_000].split("\n")[:_LINES_EXAMINED] if line.strip()]
    if not lines:
        raise ModelError(f"`{path.name}` is empty")
    try:
        separator = declared[1] if declared else _separator(lines)
        cells = pd.read_csv(
            io.StringIO(text), sep=separator, names=range(max(_widths(lines, separator))), skiprows=bool(declared) * 1,
            dtype=object, keep_default_na=False, skipinitialspace=True,
        )  # fmt: skip
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).split("error: ")[-1].strip()
        raise ModelError(
            f"`{path.name}` is not a table: {cause}", hint="Put quotes round a cell that holds the separator."
        ) from None
    table = _below_header(cells)
    unnamed = table.iloc[:, -1] if table.shape[1] > 1 and not table.columns[-1] else pd.Series()
    if len(spilled := unnamed[unnamed.notna() & (unnamed != "")]):
        message = f"row {table.index.get_loc(spilled.index[0]) + 1} of `{path.name}` has more cells than the header"
        raise ModelError(message, hint="Put quotes round a cell that holds the separator, or name the last column.")
    return table, separator


def _below_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Takes the header from the first row that is as full as most are, and drops the titles above it and all that is empty."""
    filled = cells.notna() & (cells != "")
    cells, filled = (part.loc[filled.any(axis=1), filled.any(axis=0)] for part in (cells, filled))
    if cells.empty:
        return cells
    top = filled.iloc[:_LINES_EXAMINED]
    counts = top.sum(axis=1).to_numpy()
    # The first column may have no name, as when pandas or R writes its row labels.
    header = int((counts + ~top.iloc[:, 0].to_numpy() >= np.quantile(counts, 0.5, method="higher")).argmax())
    titles = ["" if pd.isna(title) else str(title).strip() for title in cells.iloc[header]]
    return cells.iloc[header + 1 :].set_axis(titles, axis=1)
