"""Prints how a data file is read: its format, its layout and its columns."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import format_value, is_missing, is_number_or_missing, is_text
from hfdsl.data.keys.periods import read_period
from hfdsl.data.readers.coded_columns import find_value_labels, stata_date_unit
from hfdsl.data.readers.hints import text_cell_hint
from hfdsl.data.readers.numerals import possible_decimal_marks
from hfdsl.data.readers.saved_table import SavedTable
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError, pluralize, quote_names
from hfdsl.study.warnings.table_warnings import sheet_notes
from hfdsl.support.array_types import Array

# A survey has some hundreds of columns, which are worth listing. More are a matrix, whose columns are all alike.
_MAX_COLUMNS_SHOWN = 300
# These keep the preview of an ordinary file on one screen, and each of its lines within a terminal's width.
_MAX_SKIPPED_SHOWN, _MAX_NOTES_SHOWN, _VALUES_SHOWN, _MAX_VALUE_LENGTH, _MAX_ROW_LENGTH = 12, 12, 3, 22, 60
# A column is judged from so many distinct texts, which takes no time whatever its length.
_TEXTS_EXAMINED = 2000
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces", "|": "vertical bars"}


def print_preview(sheet: Sheet, statement: str) -> None:
    """Prints how `sheet` was read, and then the `data` statement that reads it so."""
    saved, titles = sheet.conventions.saved, sheet.frame.columns.tolist()
    print(f"{sheet.source.strip('`')}: {pluralize(len(sheet.frame), 'row')}, {pluralize(len(titles), 'column')}")
    for label, fact in _describe_layout(saved):
        print(f"  {label:9} {fact}")
    notes = list(saved.notes)
    lines = [("column", "type", "missing", "first values")]
    for position, title in enumerate(titles[:_MAX_COLUMNS_SHOWN]):
        name = title if title and titles.count(title) == 1 else f"column{position + 1}"
        shown = name if name.isidentifier() else f'"{name}"'
        try:
            values = sheet.column(name)
        except ModelError as error:
            lines.append((shown, "unreadable", "", _show_cells(sheet.frame.iloc[:, position].dropna().to_numpy())))
            notes.append(f"{error.message}. {error.hint}")
            continue
        lines.append((shown, _describe_type(sheet, name), f"{is_missing(values).sum():,}", _show_column(sheet, name)))
        notes += _stray_text_notes(sheet, name)
    widths = [max(len(line[place]) for line in lines) for place in range(3)]
    print()
    for shown, kind, missing, first in lines:
        print(f"  {shown:{widths[0]}}  {kind:{widths[1]}}  {missing:>{widths[2]}}  {first}".rstrip())
    if len(titles) > _MAX_COLUMNS_SHOWN:
        print(f"  and {pluralize(len(titles) - _MAX_COLUMNS_SHOWN, 'more column')}, up to `{titles[-1]}`")
    notes = list(dict.fromkeys([*notes, *sheet_notes(sheet)]))
    print("", *(f"Note: {note}" for note in notes[:_MAX_NOTES_SHOWN]), sep="\n", end="\n\n" if notes else "\n")
    if len(notes) > _MAX_NOTES_SHOWN:
        print(f"There are {pluralize(len(notes) - _MAX_NOTES_SHOWN, 'more note')}.\n")
    print(statement)


def _describe_layout(saved: SavedTable) -> Iterator[tuple[str, str]]:
    """Yields a label and a fact for each thing that was found out about the file."""
    separator = _SEPARATOR_NAMES.get(saved.separator, f"`{saved.separator}`")
    yield "format", saved.format_name + (f", separated by {separator}" if saved.separator else "")
    if saved.member:
        yield "member", ", ".join(saved.member)
    if saved.sheet:
        yield "sheet", saved.sheet
    yield "encoding", saved.encoding + (" (presumed)" if saved.is_encoding_presumed else "") or "set by the format"
    rows = " and ".join(map(str, saved.header_rows))
    yield (
        "header",
        f"{'rows' if len(saved.header_rows) > 1 else 'row'} {rows}"
        if rows
        else "none; the columns are named by the format or by their number",
    )
    if saved.key_columns != (0,):
        yield "keys", quote_names(saved.frame.columns[place] or f"column{place + 1}" for place in saved.key_columns)
    for row in saved.skipped[:_MAX_SKIPPED_SHOWN]:
        yield "skipped", f"row {row.number} ({row.kind}): {_shorten(row.text, _MAX_ROW_LENGTH)}"
    if rest := saved.skipped[_MAX_SKIPPED_SHOWN:]:
        yield "skipped", f"{pluralize(len(rest), 'more row')}, up to row {rest[-1].number}"
    elif not saved.skipped:
        yield "skipped", "nothing"


def _distinct_texts(values: Array) -> list[str]:
    """Returns the first distinct texts of a column of text."""
    return [text for text in pd.unique(values)[:_TEXTS_EXAMINED] if isinstance(text, str)]


def _describe_type(sheet: Sheet, column: str) -> str:
    """Returns what the column is read as, such as "number" or "text"."""
    values = sheet.column(column)
    if is_missing(values).all():
        return "empty"
    if is_text(values):
        return "date" if all(map(read_period, _distinct_texts(values))) else "text"
    if stata_date_unit(sheet, column):
        return "Stata date"
    return "labelled code" if find_value_labels(sheet, column) else "number"


def _show_column(sheet: Sheet, column: str) -> str:
    """Returns the first values of the column, each with its label or date if it has one."""
    labels, shown = find_value_labels(sheet, column), list[str]()
    for value in sheet.column(column)[:_VALUES_SHOWN]:
        label = f" ({_shorten(labels[value])})" if value in labels else ""
        cell: str = "empty" if pd.isna(value) else format_value(_shorten(value) if isinstance(value, str) else value)
        shown.append(cell + label)
    return ", ".join(shown)


def _show_cells(cells: Array) -> str:
    """Returns the first of these cells as their file has them."""
    return ", ".join(f'"{_shorten(str(cell))}"' for cell in cells[:_VALUES_SHOWN])


def _shorten(text: str, length: int = _MAX_VALUE_LENGTH) -> str:
    """Returns `text` on one line, and cut to `length` characters."""
    text = re.sub(r"[\s\x00-\x1f]+", " ", text)
    return text if len(text) <= length else f"{text[: length - 3]}..."


def _stray_text_notes(sheet: Sheet, column: str) -> list[str]:
    """Returns a note if the column is text only because of a few words among its numbers."""
    values = sheet.column(column)
    texts = _distinct_texts(values) if is_text(values) else []
    words = [text for text in texts if not is_number_or_missing(text) and not possible_decimal_marks([text])]
    if not words or 2 * len(words) > len(texts) or any(re.fullmatch(r"0\d+", text) for text in texts):
        return []
    place = sheet.describe_row(np.argmax(values == words[0]))
    return [f'`{column}` is text, since it has "{words[0]}" in {place}. {text_cell_hint(words[0])}']
