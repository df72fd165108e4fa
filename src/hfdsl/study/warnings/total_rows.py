"""Finds the totals in a data table, which would be counted twice if a set took them for elements."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import is_text
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array, BoolArray, FloatArray

# With fewer rows than this, the last may well equal the sum of the others by chance.
_MIN_ROWS_FOR_TOTAL = 6
# So may a whole number below this, which is likely to be a code or a small count.
_MIN_WHOLE_TOTAL = 100
# A total may differ from the sum by this share, since a saved table often has its numbers rounded.
_TOTAL_TOLERANCE = 1e-4
# A row that is also named a total may differ by more, as when a small table is rounded to whole numbers.
_NAMED_TOTAL_TOLERANCE = 0.02
# In a longer table, names are looked for only in the columns that the model reads, and in the first and last rows.
_MAX_ROWS_SEARCHED = 20_000
# So many of the first columns can hold a row's name, and so many rows with such a name are tested.
_MAX_NAME_COLUMNS, _MAX_NAMED_ROWS = 4, 20
_TOTAL_NAME = re.compile(
    r"(?:(?:grand|sub)[- ]?)?(?:totals?|totale|totaal|totalt|gesamt|insgesamt|summe|sum|ensemble"
    r"|итого|всего|合计|合計|总计)"
    r"(?! (?:s\.?[ae]|inc|corp|ltd|limited|plc|llc|gmbh|ag|nv|bv|spa)\.?$)"  # A legal form shows that it is a firm.
    r"(?:[ ,:(].*)?|.* total|world|all(?: (?:firms|sectors|industries|countries|products|regions|items|activities))?",
    re.IGNORECASE,
)


def total_row_notes(sheet: Sheet) -> Iterator[str]:
    """Yields one note if a row is named a total and looks like one, or if the first or last is the sum of the rest."""
    numbers = {column: values for column, values in sheet.columns_read.items() if not is_text(values)}
    advice = "If that is a row of totals, delete it"
    for title, names, row in _find_named_totals(sheet):
        if _is_total(sheet, numbers.values(), names, row):
            column = re.sub(r"\W+|^(?=\d)", "_", title)
            fix = f', or leave it out with `where {column} != "{names[row]}"`' if title else ""
            yield f'{sheet.describe_row(row)} is named "{names[row]}", and is read like any other. {advice}{fix}.'
            return
    for column, values in numbers.items() if len(sheet.row_numbers) >= _MIN_ROWS_FOR_TOTAL else ():
        for row, side, ordered in ((-1, "above", values), (0, "below", values[::-1])):
            if _ends_in_total(ordered):
                yield f"in {sheet.describe_row(row)}, `{column}` is the sum of the rows {side}. {advice}."
                return


def total_key_notes(elements: Elements) -> Iterator[str]:
    """Yields one note if a set that is made of a wide table's titles has an element that is named a total."""
    for key in [key for key in elements.keys if isinstance(key, str) and _TOTAL_NAME.fullmatch(key)][:1]:
        if key.casefold() != "world" or len(elements) >= _MIN_ROWS_FOR_TOTAL:
            yield f'`{elements.name}` has the element "{key}". If that is a total, delete it from the table.'


def _find_named_totals(sheet: Sheet) -> Iterator[tuple[str, Array, int]]:
    """Yields each row that has a name such as "Total", after the title and the cells of the column that holds it."""
    frame = sheet.frame
    read_titles = {title for column in sheet.columns_read for title in sheet.matching_titles(column)}
    for position, title in enumerate(frame.columns):
        if position >= _MAX_NAME_COLUMNS and title not in read_titles:
            continue
        ends = frame.iloc[[0, -1], position].tolist()
        is_at_end = any(isinstance(cell, str) and _TOTAL_NAME.fullmatch(cell.strip()) for cell in ends)
        if is_at_end or title in read_titles or len(frame) <= _MAX_ROWS_SEARCHED:
            with suppress(ModelError):
                name = next((column for column in sheet.columns_read if title in sheet.matching_titles(column)), None)
                cells = sheet.columns_read[name] if name else frame.iloc[:, position].to_numpy()
                if is_text(cells):
                    for row in _find_total_names(cells)[:_MAX_NAMED_ROWS]:
                        yield title, cells, row


def _find_total_names(cells: Array) -> list[int]:
    """Returns the positions of the `cells` that name a total. Among very many names, only the ends are looked at."""
    distinct = pd.unique(cells)
    candidates = distinct if len(distinct) <= _MAX_ROWS_SEARCHED else cells[[0, -1]]
    names = [cell for cell in candidates if isinstance(cell, str) and _TOTAL_NAME.fullmatch(cell.strip())]
    return np.flatnonzero(pd.Series(cells, dtype=object).isin(names)).tolist() if names else []


def _is_total(sheet: Sheet, numbers: Iterable[FloatArray], names: Array, row: int) -> bool:
    """Returns whether `row`, whose entry of `names` says that it is a total, is one and not a firm of that name.

    It is if one of the columns of `numbers` adds up to it, in the whole table or in the row's part of it. At either end
    of the table it is enough that no other row is larger, since some may have been withheld.
    """
    columns, count = list(numbers), len(names)
    is_other = np.ones(count, bool)
    is_other[_find_total_names(names)] = False
    # A small model may well call the other countries "World". Among many, it is their total if it is the largest.
    may_be_a_part = names[row].strip().casefold() == "world"
    if (count >= _MIN_ROWS_FOR_TOTAL and bool(columns) if may_be_a_part else row in (0, count - 1)) and is_other.any():
        is_largest = (not (values[is_other] > values[row]).any() for values in columns)
        if not columns or any(is_largest):
            return True
    parts = list(_parts_around(sheet, is_other, row))
    sums = ((np.nansum(values[part]), values[row]) for values in columns for part in parts if part.sum() > 1)
    return any(abs(total - value) < _NAMED_TOTAL_TOLERANCE * abs(value) for total, value in sums)


def _parts_around(sheet: Sheet, is_other: BoolArray, row: int) -> Iterator[BoolArray]:
    """Yields masks of the rows that `row` could be the total of, among those that `is_other` marks.

    These are all of them, the unbroken runs above and below it, and those that agree with it in a column, as in a year.
    """
    run = np.cumsum(~is_other)
    yield from (is_other, is_other & (run == run[row] - 1), is_other & (run == run[row]))
    for values in sheet.columns_read.values():
        yield is_other & (values == values[row])


def _ends_in_total(values: FloatArray) -> bool:
    """Returns whether the last value is positive, and is the sum of the others in a way that chance hardly explains."""
    last = values[-1]
    # The first few rows rule out most columns, without a sum over all.
    exceeds_first_rows = last > abs(values[: _MIN_ROWS_FOR_TOTAL - 1]).sum() * 0.999 > 0
    if not exceeds_first_rows or (last < _MIN_WHOLE_TOTAL and last % 1 == 0):
        return False
    return bool(abs(np.nansum(values[:-1]) / last - 1) < _TOTAL_TOLERANCE)
