"""Solved values, by scenario and name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from ..data.cells import is_text
from ..data.economy import Economy
from ..data.table import DENSE_BELOW, Cells
from ..errors import listing, suggest
from ..model.checked import Domain, Quantity

_ORDER = ("param", "var", "report")


def shown(economy: Economy) -> list[Quantity]:
    """The parameters, variables and reports that the model itself declares."""
    return [x for role in _ORDER for x in economy.model.having(role) if not x.internal]  # type: ignore[arg-type]


def all_cells(economy: Economy, domain: Domain) -> Cells | None:
    """Every combination of the domain's sets, unless there are too many to list the empty ones."""
    size = math.prod(len(economy.elements(name)) for name in domain.sets)
    return economy.cells(Domain(domain.letters)) if len(domain.sets) == 1 or size <= DENSE_BELOW else None


def key_index(cells: Cells) -> pd.Index:
    labels = [elements.labels[positions] for elements, positions in zip(cells.sets, cells.positions, strict=True)]
    if len(labels) == 1:
        return labels[0]
    names = [elements.name for elements in cells.sets]
    unique = [
        f"{name}_{names[:at].count(name) + 1}" if names.count(name) > 1 else name for at, name in enumerate(names)
    ]
    return pd.MultiIndex.from_arrays(labels, names=unique)


class ScenarioResult(Mapping[str, Any]):
    """One scenario's values: a float for a single one, a pandas Series with the set's keys for an indexed one.

    Where something does not exist its value is NaN. `residual` is the largest relative error in any equation.
    """

    def __init__(self, economy: Economy, residual: float) -> None:
        self._economy, self.residual = economy, residual

    def __getitem__(self, name: str) -> Any:
        quantities = self._economy.model.quantities
        if name not in quantities:
            raise KeyError(f"there is no `{name}`. {suggest(str(name), self, f'There are {listing(self)}.')}")
        table, domain = self._economy.table(name), quantities[name].domain
        if not domain.letters:
            value = table.values[0] if table.cells.size else math.nan
            return value if is_text(table.values) else float(value)
        table = table.on(all_cells(self._economy, domain) or table.cells)
        return pd.Series(table.values.copy(), key_index(table.cells), name=name)

    def __iter__(self) -> Iterator[str]:
        return (quantity.name for quantity in shown(self._economy))

    def __len__(self) -> int:
        return len(shown(self._economy))

    def __repr__(self) -> str:
        return f"<hfdsl.ScenarioResult: {', '.join(self)}>"


class Results(Mapping[str, ScenarioResult]):
    """The solved scenarios by name, the baseline first.

    `seconds` says how long reading, compiling and solving took. `notes` lists what holds only approximately.
    `estimates` has a row for each estimated value.
    """

    def __init__(
        self,
        scenarios: Mapping[str, ScenarioResult],
        seconds: Mapping[str, float],
        notes: Iterable[str],
        estimates: pd.DataFrame,
    ) -> None:
        self.estimates = estimates
        self._scenarios, self.seconds, self.notes = dict(scenarios), dict(seconds), list(dict.fromkeys(notes))

    def __getitem__(self, name: str) -> ScenarioResult:
        if name not in self._scenarios:
            raise KeyError(f"no scenario `{name}` was solved. These were: {listing(self)}.")
        return self._scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    def __repr__(self) -> str:
        return f"<hfdsl.Results: {', '.join(self)}>"
