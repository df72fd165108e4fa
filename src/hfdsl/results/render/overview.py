"""Sets the scenarios side by side, as rows for the terminal, a notebook and the report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.values import is_text
from hfdsl.results.core.records import QuantityInfo, ResultsRecord, ResultValue, ScenarioRecord

# Values that differ by a smaller share than this may owe it to the solver's tolerance, and are not worth a figure.
_VARIATION_TOLERANCE = 1e-7


class CellStatistics(NamedTuple):
    """Summarises the cells of an indexed quantity that exist."""

    min: float
    median: float
    max: float


@dataclass(frozen=True)
class OverviewRow:
    """Holds one quantity in each scenario: its single value, the statistics of its cells, or None if it has neither."""

    quantity: QuantityInfo
    values: list[ResultValue | CellStatistics]

    @property
    def has_variation(self) -> bool:
        """Tells whether its finite numbers differ by more than rounding, between scenarios or between cells."""
        numbers = np.ravel([value for value in self.values if isinstance(value, float | CellStatistics)])
        numbers = numbers[np.isfinite(numbers)]
        return bool(len(numbers)) and np.ptp(numbers) > _VARIATION_TOLERANCE * np.abs(numbers).max()


def overview_rows(results: ResultsRecord, role: str, *, indexed: bool) -> list[OverviewRow]:
    """Returns a row for each quantity with this role: for the indexed ones that hold numbers, or for the single ones.

    A name that has other indices in another scenario takes another row.
    """
    quantities = {(quantity.name, quantity.sets): quantity for quantity in results.all_quantities()}
    rows = [
        OverviewRow(quantity, [_summarize_quantity(scenario, quantity) for scenario in results.scenarios.values()])
        for quantity in quantities.values()
        if quantity.role == role and bool(quantity.sets) == indexed
    ]
    return [row for row in rows if not indexed or any(row.values)]


def differs_between_scenarios(results: ResultsRecord, row: OverviewRow) -> bool:
    """Tells whether any cell of the row's quantity changes between scenarios, which its statistics need not show."""
    # Comparing texts makes one NaN equal to another.
    if len({str(value) for value in row.values}) > 1:
        return True
    if not row.quantity.sets:
        return False
    first, *rest = (scenario.cell_values(row.quantity.name) for scenario in results.scenarios.values())
    return not all(np.array_equal(first, cells, equal_nan=True) for cells in rest)


def _summarize_quantity(scenario: ScenarioRecord, quantity: QuantityInfo) -> ResultValue | CellStatistics:
    """Returns a single value, or the statistics of an indexed one.

    It returns None if the scenario lacks the quantity, indexes it otherwise, or has no number in its cells.
    """
    if quantity.name not in scenario.quantities or scenario.quantities[quantity.name].sets != quantity.sets:
        return None
    if not quantity.sets:
        return scenario.value(quantity.name)
    cells = scenario.cell_values(quantity.name)
    if is_text(cells):
        return None
    numbers = cells[~np.isnan(cells)]
    if not len(numbers):
        return None
    with np.errstate(invalid="ignore"):
        return CellStatistics(float(numbers.min()), float(np.median(numbers)), float(numbers.max()))
