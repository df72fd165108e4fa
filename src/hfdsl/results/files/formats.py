"""Encodes a table as CSV, xlsx, Parquet, Stata or LaTeX.

Users' text is escaped, so that it is never run as a spreadsheet formula or as LaTeX commands.
"""

import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype, is_float_dtype, is_integer_dtype, is_numeric_dtype

from hfdsl.errors import ModelError, quote_names
from .arguments import as_path
from .atomic_files import write_file

FIGURE_FORMATS = ("png", "svg", "pdf")
# Excel's limit is 2^20 rows, of which the header takes one.
_MAX_EXCEL_ROWS = 1_048_575
# Excel's limit on the columns of a worksheet.
_MAX_EXCEL_COLUMNS = 16_384
# Excel's limit on the characters in a cell.
_MAX_EXCEL_CHARACTERS = 32_767
# Stata's limit on the characters in a variable's name.
_MAX_STATA_NAME = 32
# Stata's limit on the characters in a variable's label.
_MAX_STATA_LABEL = 80
# Stata keeps the doubles from this one up for its missing values.
_STATA_MISSING = 2.0**1023
# Stata's widest number is a double, which holds every whole number only up to this size.
_MAX_STATA_INTEGER = 2**53
# About a page of rows. A longer `tabular` would run off the page, but a `longtable` needs a package and cannot float.
_MAX_TABULAR_ROWS = 45
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

# A spreadsheet computes a cell that starts like this. Leading apostrophes match too, so that escaping can be undone.
_FORMULA_START = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"'*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

_GREEK_COMMANDS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon varphi chi "
    "psi omega epsilon vartheta varpi varrho varsigma phi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# The LaTeX command for each Greek letter.
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωϵϑϖϱςϕΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_COMMANDS.split(), strict=True))
_MATH_COMMANDS = {**GREEK, "µ": "mu", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "→": "to"}
_TEXT_COMMANDS = {
    "\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "<": "textless", ">": "textgreater",
    "|": "textbar", "`": "textasciigrave", "ł": "l", "Ł": "L", "ı": "i", "œ": "oe", "Œ": "OE", "€": "texteuro",
}  # fmt: skip
_LATEX_SPELLINGS = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"\\{name}{{}}" for mark, name in _TEXT_COMMANDS.items()},
    **{mark: f"\\ensuremath{{\\{name}}}" for mark, name in _MATH_COMMANDS.items()},
    # After the `\\` that ends a row, a bare `[` or `*` would be read as its option.
    **{"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "−": "\\ensuremath{-}"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''", "đ": "d", "Đ": "D"},
}
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_LATEX_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvdc", strict=True))
# The rest of Latin-1 that pdflatex sets in its default font encoding.
_SET_AS_IS = "¡¢£¥§©ª®°±²³¶·¹º¼½¾¿ÆØßæø×÷"


def write_table(table: pd.DataFrame | pd.Series, path: str | Path) -> None:
    """Saves a table, whole or not at all, in the format that the path ends in.

    Args:
        table: A DataFrame or Series, such as `Results.table()` gives. Its index becomes the first columns, unless it
            is unnamed and holds whole numbers.
        path: A file name that ends in .csv, .xlsx, .parquet, .dta or .tex. An existing file is replaced.

    Raises:
        ModelError: If the format is unknown or cannot hold the table, or the file cannot be written.
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise ModelError("`write_table` takes a DataFrame or a Series", hint="Results give one with `.table()`.")
    write_file(as_path(path, "the file"), encode_table(table, format_of(path, TABLE_FORMATS)))


def format_of(path: str | Path, known: Iterable[str]) -> str:
    """Returns the suffix of `path`, in lower case and without its dot. Raises a ModelError unless it is in `known`."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in known:
        raise ModelError(f"the name `{path}` must end in one of {quote_names(f'.{name}' for name in known)}")
    return suffix


def encode_table(table: pd.DataFrame | pd.Series, suffix: str) -> bytes:
    """Returns the content of a file that holds the table, in the format with that suffix, such as "csv"."""
    return TABLE_FORMATS[suffix](flatten_table(table))


def flatten_table(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Returns `table` as a plain DataFrame, with rows numbered from 0 and a distinct text as each column's name.

    The index becomes the first columns. It is dropped instead if it is unnamed and holds whole numbers, since it then
    only counts the rows.
    """
    frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    has_keys = any(frame.index.names) or infer_dtype(frame.index) not in ("integer", "empty")
    frame = frame.reset_index(drop=not has_keys, allow_duplicates=True)
    names = (" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns)
    return frame.set_axis(_make_distinct(names), axis=1).infer_objects()


def format_cell(value: Any, digits: int = 6) -> str:
    """Returns a cell's value for people to read: a float to `digits` significant digits, and a missing one blank."""
    if pd.isna(value):
        return ""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value) + 0.0  # Adding zero turns -0 into 0.
    # Below a million, the whole number is no longer than its exponent form.
    return f"{number:.0f}" if 10 ** (digits - 1) <= abs(number) < 1e6 else f"{number:.{digits}g}"


def format_latex_cell(value: object, digits: int = 4) -> str:
    """Returns LaTeX for a cell: a number as mathematics, to `digits` significant digits, and anything else as text."""
    text = format_cell(value, digits)
    if not text or isinstance(value, bool) or not isinstance(value, Real):
        return escape_latex(text)
    # The pattern turns an exponent such as `e-05` into a power of ten.
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty") + "$"


def _make_distinct(names: Iterable[str], max_length: int | None = None) -> list[str]:
    """Returns the names cut to `max_length`, with `_2`, `_3` and so on at the end of any that would repeat."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, count = name[:max_length], 1
        while candidate in taken:
            count += 1
            stem = name if max_length is None else name[: max_length - len(f"_{count}")]
            candidate = f"{stem}_{count}"
        taken[candidate] = None
    return list(taken)


def _text_columns(frame: pd.DataFrame) -> list[str]:
    """Returns the names of the columns that are not all numbers."""
    return [name for name in frame.columns if not is_numeric_dtype(frame[name])]


def _map_text_columns(frame: pd.DataFrame, change: Callable[[object], object]) -> pd.DataFrame:
    """Returns a copy with `change` applied to each cell that has a value, in the columns that are not all numbers."""
    frame = frame.copy(deep=False)
    for name in _text_columns(frame):
        frame[name] = frame[name].astype(object).map(change, na_action="ignore")
    return frame


def _encode_csv(frame: pd.DataFrame) -> bytes:
    """Returns a CSV file in which a spreadsheet would compute no cell or header."""
    frame = _map_text_columns(frame, lambda cell: escape_formula(cell) if isinstance(cell, str) else cell)
    frame = frame.rename(columns=escape_formula)
    text = frame.to_csv(index=False, lineterminator="\n")
    # pandas quotes a cell that holds a carriage return only if the line terminator has one too.
    return (frame.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text).encode()


def _encode_xlsx(frame: pd.DataFrame) -> bytes:
    """Returns a workbook of one sheet, or raises a ModelError if the table is too large for Excel."""
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    texts = (cell for name in _text_columns(frame) for cell in frame[name] if isinstance(cell, str))
    longest_text = max(map(len, texts), default=0)
    if len(frame) > _MAX_EXCEL_ROWS or frame.shape[1] > _MAX_EXCEL_COLUMNS or longest_text > _MAX_EXCEL_CHARACTERS:
        limits = f"{_MAX_EXCEL_ROWS:,} rows, {_MAX_EXCEL_COLUMNS:,} columns and {_MAX_EXCEL_CHARACTERS:,} characters"
        raise ModelError(f"a worksheet holds at most {limits} in a cell", hint="Write this table as Parquet or CSV.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def to_cell(value: Any) -> object:
        """Returns a finite number as it is, None for a missing value, and for anything else a cell typed as text."""
        if pd.isna(value):
            return None
        if isinstance(value, Real) and math.isfinite(value):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", str(value)))
        # The type "s" is text. `quotePrefix` keeps Excel from taking the text for a formula when the cell is edited.
        cell.data_type, cell.quotePrefix = "s", escape_formula(cell.value) != cell.value
        return cell

    for row in (tuple(frame.columns), *frame.itertuples(index=False, name=None)):
        sheet.append([to_cell(value) for value in row])
    book.save(file := io.BytesIO())
    return file.getvalue()


def _encode_parquet(frame: pd.DataFrame) -> bytes:
    """Returns a Parquet file. A column there has one type, so one that mixes numbers and text becomes text."""
    return _map_text_columns(frame, str).to_parquet(index=False)


def _stata_name(name: str) -> str:
    """Returns a name that Stata accepts: Greek letters are spelled out, accents dropped, and other marks become `_`.

    A reserved word, such as `export` or `str2`, gets a `_` in front.
    """
    from pandas.io.stata import StataParser

    name = "".join(GREEK.get(letter, letter) for letter in unicodedata.normalize("NFKD", name))
    name = re.sub(r"[^A-Za-z0-9_]", "_", re.sub(r"[\u0300-\u036f]", "", name))
    name = name if re.match(r"[A-Za-z]", name) else f"v{name}"
    reserved = StataParser().RESERVED_WORDS  # type: ignore[attr-defined]
    return f"_{name}" if name in reserved or re.fullmatch(r"str\d+", name) else name


def _stata_column(column: pd.Series) -> pd.Series:
    """Returns a column in a type that Stata has.

    Infinity, and a number too near it for Stata, become missing. Whole numbers that a double would round, such as long
    ids, become text.
    """
    if is_float_dtype(column):
        numbers = column.astype(float)
        return numbers.where((numbers > -math.inf) & (numbers < _STATA_MISSING))
    is_rounded = is_integer_dtype(column) and not column.dropna().between(-_MAX_STATA_INTEGER, _MAX_STATA_INTEGER).all()
    if is_numeric_dtype(column) and not is_rounded:
        return column
    return pd.Series(["" if pd.isna(cell) else str(cell) for cell in column.astype(object)], dtype=object)


def _encode_stata(frame: pd.DataFrame) -> bytes:
    """Returns a .dta file, in which each column has its full name as its label."""
    names = dict(zip(_make_distinct(map(_stata_name, frame.columns), _MAX_STATA_NAME), frame.columns, strict=True))
    table = pd.DataFrame({name: _stata_column(frame[full_name]) for name, full_name in names.items()})
    labels = {name: full_name[:_MAX_STATA_LABEL] for name, full_name in names.items()}
    # With no version, pandas writes the format of Stata 14, or that of Stata 15 if there are too many columns for it.
    table.to_stata(file := io.BytesIO(), write_index=False, version=None, variable_labels=labels)
    return file.getvalue()


def latex_table(header: list[str], rows: list[list[str]], alignment: str) -> str:
    """Returns the LaTeX of a booktabs table. A table of more than about a page becomes a `longtable`.

    The cells of `header` and `rows` must be LaTeX already. `alignment` has a letter for each column, as in "lrr".
    """
    is_long = len(rows) > _MAX_TABULAR_ROWS
    kind = "longtable" if is_long else "tabular"
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    lines = [rf"\begin{{{kind}}}{{{alignment}}}", r"\toprule", head, r"\midrule", *([r"\endhead"] if is_long else [])]
    return "\n".join([*lines, *body, r"\bottomrule", rf"\end{{{kind}}}", ""])


def _encode_latex(frame: pd.DataFrame) -> bytes:
    """Returns a booktabs table, with numbers aligned right and text left."""
    rows = [[format_latex_cell(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    alignment = "".join("r" if is_numeric_dtype(frame[name]) else "l" for name in frame)
    return latex_table([*map(escape_latex, frame.columns)], rows, alignment).encode()


def escape_formula(text: str) -> str:
    """Returns the text as a CSV cell: with an apostrophe in front, if a spreadsheet would otherwise compute it."""
    return f"'{text}" if _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape_formula(cell: str) -> str:
    """Returns the text of a CSV cell, without any apostrophe that `escape_formula` put in front."""
    return cell[1:] if cell.startswith("'") and escape_formula(cell[1:]) == cell else cell


def escape_latex(text: str) -> str:
    """Returns LaTeX that prints the text under pdflatex with no packages. Runs of white space become one space."""
    return "".join(map(_escape_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _escape_latex_character(character: str) -> str:
    """Returns LaTeX for one character. One that pdflatex's fonts lack is shown by its code, as `[U+4E09]`."""
    if character in _LATEX_SPELLINGS:
        return _LATEX_SPELLINGS[character]
    if " " <= character <= "~" or character in _SET_AS_IS:
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (marks and letter.isascii() and letter.isalpha()):
        return f"{{[}}U+{ord(character):04X}{{]}}"
    for mark in marks:
        if mark in _LATEX_ACCENTS:
            letter = f"\\{_LATEX_ACCENTS[mark]}{{{letter}}}"
    return letter


# The encoder for each suffix, which takes a flattened table. A new table format needs one line here.
TABLE_FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    "csv": _encode_csv,
    "xlsx": _encode_xlsx,
    "parquet": _encode_parquet,
    "dta": _encode_stata,
    "tex": _encode_latex,
}
