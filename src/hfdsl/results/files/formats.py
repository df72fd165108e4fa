"""A table as CSV, xlsx, Parquet, Stata or LaTeX. Text stays text in each."""

from __future__ import annotations

import io
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from hfdsl.errors import ModelError, listing
from .arguments import as_path
from .atomic_files import write_file
from .escaping import GREEK, inert, latex_text

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_575, 16_384, 32_767
_STATA_NAME, _STATA_LABEL = 32, 80
_ROWS_ON_A_PAGE = 45
FIGURE_FORMATS = ("png", "svg", "pdf")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_table(table: pd.DataFrame | pd.Series, path: str | Path) -> None:
    """Saves a table, whole or not at all, in the format that the path ends in: .csv, .xlsx, .parquet, .dta or .tex."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise ModelError("`write_table` takes a DataFrame or a Series", hint="Results give one with `.table()`.")
    write_file(as_path(path, "the file"), encoded(table, format_of(path, TABLE_FORMATS)))


def format_of(path: str | Path, known: Iterable[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in known:
        raise ModelError(f"the name `{path}` must end in one of {listing(f'.{x}' for x in known)}")
    return suffix


def encoded(table: pd.DataFrame | pd.Series, suffix: str) -> bytes:
    """The file's content. An index that is named, or is not whole numbers, becomes the first columns."""
    return TABLE_FORMATS[suffix](flattened(table))


def flattened(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    keyed = any(frame.index.names) or infer_dtype(frame.index) not in ("integer", "empty")
    frame = frame.reset_index(drop=not keyed, allow_duplicates=True)
    names = (" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns)
    return frame.set_axis(_distinct(names), axis=1).infer_objects()


def number_text(value: Any, digits: int = 6) -> str:
    """A cell for people to read; blank if it is missing."""
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value) + 0.0
    return f"{number:.0f}" if 10 ** (digits - 1) <= abs(number) < 1e6 else f"{number:.{digits}g}"


def latex_cell(value: Any, digits: int = 4) -> str:
    text = number_text(value, digits)
    if not text or isinstance(value, bool) or not isinstance(value, Real):
        return latex_text(text)
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty") + "$"


def _distinct(names: Iterable[str], longest: int | None = None) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        option, count = name[:longest], 1
        while option in found:
            count += 1
            option = f"{name[: longest and longest - len(str(count)) - 1]}_{count}"
        found[option] = None
    return list(found)


def _with_text(frame: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    """The table with a change to each cell of the columns that are not all numbers."""
    frame = frame.copy(deep=False)
    for name in (name for name in frame if not is_numeric_dtype(frame[name])):
        frame[name] = frame[name].astype(object).map(change, na_action="ignore")
    return frame


def _csv(frame: pd.DataFrame) -> bytes:
    frame = _with_text(frame, lambda cell: inert(cell) if isinstance(cell, str) else cell).rename(columns=inert)
    text = frame.to_csv(index=False, lineterminator="\n")
    # A bare carriage return is quoted only where it is part of the line end.
    return (frame.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text).encode()


def _xlsx(frame: pd.DataFrame) -> bytes:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    longest = max(
        (len(x) for name in frame.select_dtypes(exclude="number") for x in frame[name] if isinstance(x, str)), default=0
    )
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS or longest > _EXCEL_CHARACTERS:
        limits = f"{_EXCEL_ROWS:,} rows, {_EXCEL_COLUMNS:,} columns and {_EXCEL_CHARACTERS:,} characters in a cell"
        raise ModelError(f"a worksheet holds at most {limits}", hint="Write this table as Parquet or CSV.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, Real) and math.isfinite(value):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", inert(text.value) != text.value
        return text

    for row in (frame.columns, *frame.itertuples(index=False, name=None)):
        sheet.append([cell(value) for value in row])
    book.save(file := io.BytesIO())
    return file.getvalue()


def _parquet(frame: pd.DataFrame) -> bytes:
    return _with_text(frame, str).to_parquet(index=False)


def _stata_name(name: str) -> str:
    name = "".join(GREEK.get(letter, letter) for letter in unicodedata.normalize("NFKD", name))
    name = re.sub(r"[^A-Za-z0-9_]", "_", re.sub(r"[\u0300-\u036f]", "", name))
    return name if re.match(r"[A-Za-z]", name) else f"v{name}"


def _stata(frame: pd.DataFrame) -> bytes:
    """Stata has no infinity, and short names: a column's own name is kept as its label."""
    frame = _with_text(frame, str).replace([math.inf, -math.inf], math.nan)
    frame = frame.assign(**{name: frame[name].fillna("") for name in frame if not is_numeric_dtype(frame[name])})
    names = _distinct(map(_stata_name, frame.columns), _STATA_NAME)
    labels = {new: old[:_STATA_LABEL] for new, old in zip(names, frame.columns, strict=True)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        frame.set_axis(names, axis=1).to_stata(
            file := io.BytesIO(), write_index=False, version=118, variable_labels=labels
        )
    return file.getvalue()


def latex_table(header: list[str], rows: list[list[str]], alignment: str) -> str:
    """A booktabs table of cells that are LaTeX already."""
    long = len(rows) > _ROWS_ON_A_PAGE
    kind = "longtable" if long else "tabular"
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    lines = [rf"\begin{{{kind}}}{{{alignment}}}", r"\toprule", head, r"\midrule", *([r"\endhead"] if long else [])]
    return "\n".join([*lines, *body, r"\bottomrule", rf"\end{{{kind}}}", ""])


def _latex(frame: pd.DataFrame) -> bytes:
    rows = [[latex_cell(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    alignment = "".join("r" if is_numeric_dtype(frame[name]) else "l" for name in frame)
    return latex_table([*map(latex_text, frame.columns)], rows, alignment).encode()


TABLE_FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    "csv": _csv,
    "xlsx": _xlsx,
    "parquet": _parquet,
    "dta": _stata,
    "tex": _latex,
}
