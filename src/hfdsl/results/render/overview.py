"""Results side by side, as rows for the terminal, a notebook and the report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hfdsl.data.arrays.cells import is_text
from hfdsl.results.core.records import Entry, Results, ScenarioResult

STATISTICS = ("min", "median", "max")


@dataclass(frozen=True)
class Row:
    """For each scenario: a single value, the `STATISTICS` of an indexed one, or None."""

    entry: Entry
    values: list[Any]

    @property
    def varies(self) -> bool:
        """Whether it holds numbers that differ by more than rounding."""
        numbers = np.ravel([x for x in self.values if isinstance(x, float | tuple)])
        numbers = numbers[np.isfinite(numbers)]
        return bool(len(numbers)) and np.ptp(numbers) > 1e-7 * np.abs(numbers).max()


def overview(results: Results, role: str, indexed: bool) -> list[Row]:
    """A name that has other indices in another scenario takes another row."""
    entries = {(x.name, x.sets): x for result in results.values() for x in result._entries.values()}
    chosen = [x for x in entries.values() if (x.role, bool(x.sets)) == (role, indexed)]
    rows = [Row(entry, [_value(result, entry) for result in results.values()]) for entry in chosen]
    return [row for row in rows if not indexed or any(row.values)]


def differs(results: Results, row: Row) -> bool:
    """Whether any cell changes between scenarios, which the statistics alone need not show."""
    if len({str(value) for value in row.values}) > 1:
        return True
    first, *others = (x._cells(row.entry.name) if row.entry.sets else np.zeros(0) for x in results.values())
    return not all(np.array_equal(first, other, equal_nan=True) for other in others)


def _value(result: ScenarioResult, entry: Entry) -> Any:
    if entry.name not in result._entries or result._entries[entry.name].sets != entry.sets:
        return None
    if not entry.sets:
        return result[entry.name]
    cells = result._cells(entry.name)
    if is_text(cells) or not len(cells := cells[~np.isnan(cells)]):
        return None
    with np.errstate(invalid="ignore"):
        return float(cells.min()), float(np.median(cells)), float(cells.max())
