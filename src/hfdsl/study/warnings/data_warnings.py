"""Finds rows and keys that a table holds as its writer saved it, but that are seldom meant as data."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator

import numpy as np

from hfdsl.data.arrays.values import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.readers.sheet import Sheet
from hfdsl.model.ir.nodes import Ref
from hfdsl.model.ir.sets import FromTable
from hfdsl.support.array_types import Array, FloatArray

# With fewer rows than this, the last may well equal the sum of the others by chance.
_MIN_ROWS_FOR_TOTAL = 6
# So may a whole number below this, which is likely to be a code or a small count.
_MIN_WHOLE_TOTAL = 100
# A total may differ from the sum by this share, since a saved table often has its numbers rounded.
_TOTAL_TOLERANCE = 1e-4
# Keys are compared in a Python loop, which would slow down a run with more of them than this.
_MAX_KEYS_COMPARED = 20_000


def data_notes(economy: Economy) -> Iterator[str]:
    """Yields notes on rows of totals in the tables that define sets, and on keys or owners spelled two ways."""
    model = economy.model
    from_tables = {name: members for name, members in model.members.items() if isinstance(members, FromTable)}
    for table in dict.fromkeys(members.table for members in from_tables.values()):
        yield from _total_row_notes(economy.sheet(table))
    for name, members in from_tables.items():
        if members.column is not None:
            yield from _similar_key_notes(name, economy.elements(name).keys)
    for owner in (conduct.owner for market in model.markets for conduct in market.conduct):
        if isinstance(owner, Ref) and not owner.version:
            yield from _similar_key_notes(owner.target, economy.table(owner.target).values)


def _total_row_notes(sheet: Sheet) -> Iterator[str]:
    """Yields one note if the last or the first row is the sum of the others, in any column that the model reads."""
    if len(sheet.row_numbers) < _MIN_ROWS_FOR_TOTAL:
        return
    for column, values in sheet.columns_read.items():
        for row, side, ordered in ((-1, "above", values), (0, "below", values[::-1])):
            if not is_text(values) and _ends_in_total(ordered):
                advice = "If that is a row of totals, delete it."
                yield f"in {sheet.describe_row(row)}, `{column}` is the sum of the rows {side}. {advice}"
                return


def _ends_in_total(values: FloatArray) -> bool:
    """Returns whether the last value is positive, and is the sum of the others in a way that chance hardly explains."""
    last = values[-1]
    # The first few rows rule out most columns, without a sum over all.
    exceeds_first_rows = last > abs(values[: _MIN_ROWS_FOR_TOTAL - 1]).sum() * 0.999 > 0
    if not exceeds_first_rows or (last < _MIN_WHOLE_TOTAL and last % 1 == 0):
        return False
    return bool(abs(np.nansum(values[:-1]) / last - 1) < _TOTAL_TOLERANCE)


def _similar_key_notes(name: str, keys: Array) -> Iterator[str]:
    """Yields one note if two keys differ only in case, spacing, Unicode form or a closing full stop."""
    if not is_text(keys) or len(keys) > _MAX_KEYS_COMPARED:
        return
    spellings: dict[str, str] = {}
    for key in filter(None, keys):
        normalized = " ".join(unicodedata.normalize("NFKC", key).casefold().split()).rstrip(".")
        if len(normalized) > 1 and (first := spellings.setdefault(normalized, key)) != key:
            yield f'`{name}` has both "{first}" and "{key}", and keeps them apart. If they are one, spell them alike.'
            return
