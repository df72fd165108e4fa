"""Rows and keys that a table holds as its writer saved it, but that are seldom meant as data."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator

import numpy as np

from hfdsl.data.arrays.cells import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.model import FromTable
from hfdsl.model.ir.nodes import Ref
from hfdsl.support.array_types import Array

# With fewer rows, or among small whole numbers such as codes, the last may well equal the others by chance.
_FEWEST_FOR_A_TOTAL, _LARGEST_CODE = 6, 100
_MOST_KEYS_COMPARED = 20_000


def doubts_on_tables(economy: Economy) -> Iterator[str]:
    model = economy.model
    from_tables = {name: x for name, x in model.members.items() if isinstance(x, FromTable)}
    for table in dict.fromkeys(x.table for x in from_tables.values()):
        yield from _total(economy, table)
    for name in (name for name, x in from_tables.items() if x.column is not None):
        yield from _near_keys(name, economy.elements(name).keys)
    for owner in (conduct.owner for market in model.markets for conduct in market.conduct):
        if isinstance(owner, Ref) and not owner.version:
            yield from _near_keys(owner.target, economy.table(owner.target).values)


def _total(economy: Economy, table: str) -> Iterator[str]:
    sheet = economy.sheet(table)
    for column, values in sheet.columns_read.items() if len(sheet.rows) >= _FEWEST_FOR_A_TOTAL else ():
        for row, side, own in () if is_text(values) else ((-1, "above", values), (0, "below", values[::-1])):
            if _ends_in_its_total(own):
                yield f"in {sheet.row(row)}, `{column}` is the sum of the rows {side}. If that is a row of totals, delete it."
                return


def _ends_in_its_total(values: Array) -> bool:
    last = values[-1]
    if not last > abs(values[: _FEWEST_FOR_A_TOTAL - 1]).sum() * 0.999 > 0 or (last < _LARGEST_CODE and last % 1 == 0):
        return False
    return bool(abs(np.nansum(values[:-1]) / last - 1) < 1e-4)


def _near_keys(name: str, keys: Array) -> Iterator[str]:
    seen: dict[str, str] = {}
    for key in keys if is_text(keys) and len(keys) <= _MOST_KEYS_COMPARED else ():
        plain = key and " ".join(unicodedata.normalize("NFKC", key).casefold().split()).rstrip(".")
        if plain and len(plain) > 1 and seen.setdefault(plain, key) != key:
            yield f'`{name}` has both "{seen[plain]}" and "{key}", and keeps them apart. If they are one, spell them alike.'
            return
