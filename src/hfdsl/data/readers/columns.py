"""Turns a column, as it was read, into numbers or text."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import MISSING_NUMBERS, format_value, is_missing, is_number_or_missing, parse_numbers
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array, BoolArray, FloatArray
from .eurostat import is_from_eurostat
from .footnotes import AmbiguousMark, Marks
from .numerals import cell_to_text, possible_decimal_marks, strip_accounting_format, to_python_numerals
from .saved_table import SavedTable

# `01` and very long integers are codes, which as numbers would lose digits. So is `1_2`, which Python reads as 12.
_CODE = re.compile(r"^(?:0\d+|\d{16,}|\d+_[\d_]+)$", re.MULTILINE)
_TRUTH_WORDS = {"True", "False", "TRUE", "FALSE", "true", "false"}
# A loop in Python over so many cells is still quick. The decimal mark is judged from no more rows than this, and a
# longer column is worth the start-up cost of Arrow.
_MAX_ROWS_EXAMINED = 5000
# One decimal that cannot be a group of thousands settles a column's mark. If a few show none, the full rules decide.
_DECIMALS_SAMPLED = 20
# Stands for the decimal mark of a table whose numbers give no sign of either. A point is then presumed where plausible.
_NO_EVIDENCE = "?"
# The skipped rows that may explain a footnote's mark.
_KINDS_OF_NOTES = ("title", "comment", "footer")


class AmbiguousNumber(Exception):
    """A cell such as `1,200`, in a table that does not show which mark is the decimal one. Its argument is the cell."""


@dataclass(frozen=True, eq=False)
class TableConventions:
    """The decimal mark, the marks of missing cells and the flags that a whole table uses.

    The `options` of the table's `data` statement may declare them. Otherwise they are inferred from the cells in
    `saved`.
    """

    saved: SavedTable
    options: FileOptions

    @cached_property
    def marks(self) -> Marks:
        """Returns the flags and the marks of footnotes that may stand beside the table's numbers, titles and keys."""
        notes = (row.text for row in self.saved.skipped if row.kind in _KINDS_OF_NOTES)
        return Marks.find(notes, self.options.flags, ":" in self.options.missing or is_from_eurostat(self.saved))

    @cached_property
    def decimal_mark(self) -> str | None:
        """Returns the table's decimal mark, "." or ",", or else None or `_NO_EVIDENCE`.

        A mark that the option `decimal` declares comes first. Otherwise the columns whose numbers allow only one mark
        decide, and the result is None if they disagree. If there is no such column, the result is `_NO_EVIDENCE`, which
        allows a point to be presumed. In a file separated by semicolons it is then None, since those often have commas.
        """
        if declared := self.options.decimal:
            return declared
        frame, marks = self.saved.frame, set[str]()
        for position in range(frame.shape[1]):
            cells = frame.iloc[:_MAX_ROWS_EXAMINED, position].tolist()
            texts = {cell.strip() for cell in cells if isinstance(cell, str)}.difference(self.options.missing)
            with suppress(AmbiguousMark):
                bare = self.marks.strip_cells(texts) if self.marks else {}
                texts = {bare.get(text, text) for text in texts}
            column_marks = possible_decimal_marks(texts)
            if len(column_marks) == 1:
                marks |= column_marks
        if len(marks) == 1:
            return marks.pop()
        if not marks and self.saved.separator == "\t" and is_from_eurostat(self.saved):
            return "."
        return None if marks or self.saved.separator == ";" else _NO_EVIDENCE

    @cached_property
    def may_mark_missing_with_na(self) -> bool:
        """Returns whether some column of numbers has `NA` in it, while no option says what marks a missing cell."""
        if self.options.missing:
            return False
        frame = self.saved.frame
        columns = (set(_to_texts(frame.iloc[:, position])) for position in range(frame.shape[1]))
        beside_na = (texts.difference(MISSING_NUMBERS) for texts in columns if "NA" in texts)
        return any(texts and possible_decimal_marks(texts) and not _has_code(texts) for texts in beside_na)

    def parse(self, column: pd.Series, as_written: bool = False) -> Array:
        """Returns one of the table's columns as numbers or text, or always as text if `as_written`.

        May raise `AmbiguousNumber` or `AmbiguousMark`.
        """
        if markers := [marker for marker in self.options.missing if marker]:
            column = self._blank_out(column, markers)
        if as_written:
            return _keep_as_text(column)
        if self.marks and not pd.api.types.is_numeric_dtype(column):
            column = self._strip_marks(column)
        return parse_column(column, lambda: self.decimal_mark)

    def _strip_marks(self, column: pd.Series) -> pd.Series:
        """Returns the column with its cells freed of flags and the marks of footnotes."""
        texts = _to_texts(column)
        if not (bare := self.marks.strip_cells(set(texts))):
            return column
        if markers := [marker for marker in self.options.missing if marker]:
            bare = {text: "" if cell in markers else cell for text, cell in bare.items()}
        return pd.Series(
            [bare.get(text, cell) for text, cell in zip(texts, column.tolist(), strict=True)], dtype=object
        )

    def _blank_out(self, column: pd.Series, markers: list[str]) -> pd.Series:
        """Returns the column with its cells emptied where they hold a marker. -99 also matches -99.0 and -99,00."""
        integers = [whole[1] for marker in markers if (whole := re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", marker))]
        if pd.api.types.is_float_dtype(column):
            numbers = [marker for marker in (*integers, *markers) if is_number_or_missing(marker)]
            return column.mask(column.isin(parse_numbers(np.array(numbers, object))))
        texts = _to_texts(column)
        candidates = {text for text in set(texts) if text.startswith(tuple(integers))} if integers else set()
        marked = {*markers, *(text for text in candidates if any(self._spells_integer(text, x) for x in integers))}
        return column.astype(object).mask(np.array([text in marked for text in texts], bool))

    def _spells_integer(self, text: str, integer: str) -> bool:
        """Returns whether `text` is `integer`, perhaps with a decimal mark and zeros after it, as "-99.0" is "-99"."""
        match = re.fullmatch(re.escape(integer) + r"(?:([.,])(0*))?", text)
        if match is None or match[2] != "000":
            return match is not None
        # Three zeros may be thousands, so they are decimals only after the table's decimal mark.
        return match[1] == ("." if self.decimal_mark == _NO_EVIDENCE else self.decimal_mark)


def parse_column(column: pd.Series, find_decimal_mark: Callable[[], str | None] = lambda: ".") -> Array:
    """Returns `column` as numbers if all its cells are numbers, truth values or missing, and otherwise as text.

    Codes such as `01` stay text. `find_decimal_mark` is called only if the cells could be read with either decimal
    mark, as `1,200` can. It returns "." or ",", None if the mark cannot be told, or `_NO_EVIDENCE` if a point may be
    presumed where that is plausible. If the mark stays in doubt, `AmbiguousNumber` is raised.
    """
    would_lose_digits = pd.api.types.is_integer_dtype(column) and column.abs().max() > 2**53
    if pd.api.types.is_numeric_dtype(column) and not would_lose_digits:
        return column.to_numpy(float, na_value=np.nan)
    if len(column) > _MAX_ROWS_EXAMINED and (numbers := _parse_plain_numbers(column)) is not None:
        return numbers
    texts = _to_texts(column)
    distinct = set(texts) - {""}
    if distinct & _TRUTH_WORDS and distinct <= {*_TRUTH_WORDS, *MISSING_NUMBERS}:
        return np.array([text[0] in "Tt" if text in _TRUTH_WORDS else np.nan for text in texts], float)
    # A column of nothing but `NA` may be Namibia.
    if distinct != {"NA"} and not _is_word(next(iter(distinct), "")) and not _has_code(distinct):
        # A workbook's float is a number already, whichever mark its text cells use.
        is_float = _find_floats(column)
        typed = ["" if skip else text for text, skip in zip(texts, is_float, strict=True)] if is_float.any() else texts
        if (numbers := _parse_written_numbers(typed, find_decimal_mark)) is not None:
            numbers[is_float] = column.to_numpy(object)[is_float]
            return numbers
    return _as_names(texts, distinct)


def _keep_as_text(column: pd.Series) -> Array:
    """Returns the cells as text. Among cells that all look like numbers, `NA` and the like still mark missing ones."""
    cells = zip(_to_texts(column), _find_floats(column), strict=True)
    texts = [format_value(float(text)) if is_float and text else text for text, is_float in cells]
    written = set(texts).difference(MISSING_NUMBERS)
    return _as_names(texts, written if written and possible_decimal_marks(written) else set(texts) - {""})


def _as_names(texts: list[str], distinct: set[str]) -> Array:
    """Returns `texts` in Unicode's composed form, with None for Stata's `.` and for any not among `distinct`."""
    names = distinct - {"."}
    if "".join(names).isascii() and names.issuperset(texts):
        return np.array(texts, object)
    normalized = {text: unicodedata.normalize("NFC", text) for text in names}
    return np.array([normalized.get(text) for text in texts], object)


def _to_texts(column: pd.Series) -> list[str]:
    """Returns each cell as text without outer blanks, and "" for a missing one."""
    cells = column.to_numpy(object)
    # Nearly all cells are `str`, and this loop is long, so those skip the call.
    return [
        cell.strip() if type(cell) is str else ("" if is_blank else cell_to_text(cell))
        for cell, is_blank in zip(cells, is_missing(cells), strict=True)
    ]


def _is_word(text: str) -> bool:
    """Returns whether `text` starts with a letter and is no number. One such cell makes its whole column text."""
    return text[:1].isalpha() and not is_number_or_missing(text)


def _has_code(texts: set[str]) -> bool:
    """Returns whether any text looks like a number but must stay text, such as `01`."""
    return bool(_CODE.search("\n".join(texts)))


def _find_floats(column: pd.Series) -> BoolArray:
    """Returns a mask of the cells that hold a Python float, as opposed to text or an integer."""
    if pd.api.types.infer_dtype(column) == "string":
        return np.zeros(len(column), bool)
    return np.array([isinstance(cell, float) for cell in column], bool)


def _parse_plain_numbers(column: pd.Series) -> Array | None:
    """Parses a `column` of text quickly, if every cell is empty or a plain number such as `-1.5e3`.

    Returns None otherwise, and also if the points might separate thousands, as in `1.200`.
    """
    if pd.api.types.infer_dtype(column) != "string" or (isinstance(first := column.iloc[0], str) and _is_word(first)):
        return None
    cells = column.astype("string[pyarrow]").replace("", None)
    if not cells.str.fullmatch(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?").all():
        return None
    with_points = cells[cells.str.contains(".", regex=False, na=False)][:_DECIMALS_SAMPLED].tolist()
    if with_points and possible_decimal_marks(with_points, ","):
        return None
    return cells.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)


def _parse_written_numbers(texts: list[str], find_decimal_mark: Callable[[], str | None]) -> FloatArray | None:
    """Parses `texts` as numbers that may have either decimal mark, grouped thousands or currency signs.

    Returns None if some text is not a number. If all could be read with either mark, as `1,200` can,
    `find_decimal_mark` is asked for the table's mark. If that does not settle it, `AmbiguousNumber` is raised.
    """
    distinct = set(texts).difference(MISSING_NUMBERS)
    if "." not in "".join(distinct) or not possible_decimal_marks(distinct, ","):
        # No point can be a separator of thousands, so whatever Python reads, it reads rightly.
        with suppress(ValueError):
            return parse_numbers(np.array(texts, object))
    if not (marks := possible_decimal_marks(distinct)):
        bare = strip_accounting_format(distinct)
        if bare is None or not (marks := possible_decimal_marks(bare.values())):
            return None
        texts, distinct = [bare.get(text, text) for text in texts], set(bare.values())
    if len(marks) == 2 and (example := min((text for text in distinct if "." in text or "," in text), default="")):
        mark = find_decimal_mark()
        if mark is None or (mark == _NO_EVIDENCE and ("," in example or _may_group_with_points(distinct))):
            raise AmbiguousNumber(example)
        marks = {"." if mark == _NO_EVIDENCE else mark}
    return parse_numbers(np.array(to_python_numerals(texts, min(marks)), object))


def _may_group_with_points(texts: set[str]) -> bool:
    """Returns whether the points in `texts` may well separate thousands, and not decimals.

    That is so if a number with a point ends in zero and another has no point, as with `1.200` and `950`. A writer who
    pads decimals with zeros would have written `950.000`.
    """
    has_trailing_zero = any("." in text and text.endswith("0") for text in texts)
    return has_trailing_zero and any(re.fullmatch(r"-?[1-9]\d*", text) for text in texts)
