"""Holds solved values by scenario and name, and the estimates, in records that the renderers and writers read.

A *single value* is a quantity with no index. The public `Results` and `ScenarioResult` are views of these records.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import MAX_DENSE_ENTRIES, Cells
from hfdsl.data.arrays.values import format_value, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.estimate.common.estimates import Estimates, GroupFit
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.statements import Domain, Role
from hfdsl.support.array_types import Array

# A single value, which is None for a text that is missing, or an indexed one.
ResultValue: TypeAlias = float | str | pd.Series | None
_LISTED_ROLES: tuple[Role, ...] = ("param", "var", "report")

# The statistics that have a column, each with its value for a fit that lacks it.
_STATISTIC_DEFAULTS = {"log_likelihood": math.nan, "hansen_j": math.nan, "spare_moments": 0}
_COLUMNS = ["block", "parameter", "estimate", "error", "status", "observations", *_STATISTIC_DEFAULTS, "group"]


@dataclass(frozen=True)
class QuantityInfo:
    """Describes a parameter, variable or report. `sets` names the set of each index, so a single value has none."""

    name: str
    role: str
    sets: tuple[str, ...]
    description: str


@dataclass(eq=False)
class ScenarioRecord(ABC):
    """Holds one scenario's values, whether they have just been solved or were read from a folder.

    Attributes:
        quantities: The parameters, variables and reports that the model declares, by name.
        residual: The largest relative error in any equation.
        deviation: The largest relative gain from a deviation, or None if no decision maker was checked.
    """

    quantities: dict[str, QuantityInfo]
    residual: float
    deviation: float | None

    @abstractmethod
    def value(self, name: str) -> ResultValue:
        """Returns a single value, or a new Series for an indexed name. An unknown name raises KeyError."""

    @abstractmethod
    def table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        """Returns a new table with a column for each quantity that is indexed by exactly `sets`.

        `sets` must be one of `table_sets`.
        """

    @abstractmethod
    def cell_values(self, name: str) -> Array:
        """Returns the values of an indexed name as a flat array, without their keys."""

    @property
    def table_sets(self) -> list[tuple[str, ...]]:
        """Returns each distinct tuple of sets that some quantity is indexed by."""
        return list(dict.fromkeys(quantity.sets for quantity in self.quantities.values() if quantity.sets))

    def single_values(self) -> dict[str, ResultValue]:
        """Returns the value of each quantity that has no index."""
        return {name: self.value(name) for name, quantity in self.quantities.items() if not quantity.sets}

    def unknown_name_error(self, name: str) -> KeyError:
        """Returns the error for a name that the scenario lacks, which suggests a similar one."""
        hint = suggest(str(name), self.quantities, f"There are {quote_names(self.quantities)}.")
        return KeyError(f"there is no `{name}`. {hint}")


class SolvedScenario(ScenarioRecord):
    """Reads a scenario's values from its solved economy, as they are asked for. It can evaluate a `let` too."""

    def __init__(self, economy: Economy, residual: float, deviation: float | None) -> None:
        quantities = {
            quantity.name: QuantityInfo(quantity.name, role, quantity.domain.sets, quantity.description)
            for role in _LISTED_ROLES
            for quantity in economy.model.quantities_with_role(role)
            if not quantity.is_internal
        }
        super().__init__(quantities, residual, deviation)
        self.economy = economy

    def value(self, name: str) -> ResultValue:
        """Evaluates the quantity `name`, and returns a single value or a Series. An unknown name raises KeyError.

        A number is NaN at any key for which the quantity does not exist.
        """
        if name not in self.economy.model.quantities:
            raise self.unknown_name_error(name)
        table, domain = self.economy.table(name), self.economy.model.domain_of(name)
        if not domain.letters:
            value = table.values[0] if table.cells.size else math.nan
            return value if is_text(table.values) else float(value)
        table = table.on(self._all_cells(domain) or table.cells)
        return pd.Series(table.values.copy(), _key_index(table.cells), name=name)

    def table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        """Returns a table with a column for each quantity that is indexed by exactly `sets`.

        If `sets` is one set that is nested in others, as firms are in sectors, then the first columns give the sector,
        and so on, that each row belongs to.
        """
        economy = self.economy
        names = [name for name, quantity in self.quantities.items() if quantity.sets == sets]
        tables = [economy.table(name) for name in names]
        cells = self._all_cells(economy.model.domain_of(names[0]))
        if cells is None:
            # There is a row only where some quantity exists. Each column of `used` is one combination of positions.
            used = np.unique(np.concatenate([np.stack(table.cells.positions) for table in tables], axis=1), axis=1)
            cells = Cells(tables[0].cells.sets, tuple(used), used.shape[1])
        columns: dict[str, pd.Index | Array] = {}
        if len(cells.sets) == 1:
            elements, positions = cells.sets[0], cells.positions[0]
            while parent := economy.model.sets[elements.name].parent:
                elements, positions = economy.elements(parent), elements.parents_of(positions)
                columns[elements.name] = elements.labels[positions]
        columns |= {name: table.on(cells).values for name, table in zip(names, tables, strict=True)}
        return pd.DataFrame(columns, _key_index(cells))

    def cell_values(self, name: str) -> Array:
        """Returns the economy's own array for the name, which holds only the cells that exist."""
        return self.economy.table(name).values

    def _all_cells(self, domain: Domain) -> Cells | None:
        """Returns a cell for every combination of the elements of the sets of `domain`, ignoring its conditions.

        Returns None if there are several sets, and they have more than `MAX_DENSE_ENTRIES` combinations.
        """
        size = math.prod(len(self.economy.elements(name)) for name in domain.sets)
        is_small = len(domain.sets) == 1 or size <= MAX_DENSE_ENTRIES
        return self.economy.cells(Domain(domain.letters)) if is_small else None


def _key_index(cells: Cells) -> pd.Index:
    """Returns a pandas index of the cells' keys. A set that occurs twice gives levels such as `firm_1` and `firm_2`."""
    levels = [elements.labels[positions] for elements, positions in zip(cells.sets, cells.positions, strict=True)]
    if len(levels) == 1:
        return levels[0]
    sets = [elements.name for elements in cells.sets]
    names = [f"{name}_{sets[:i].count(name) + 1}" if sets.count(name) > 1 else name for i, name in enumerate(sets)]
    return pd.MultiIndex.from_arrays(levels, names=names)


@dataclass(frozen=True, eq=False)
class ResultsRecord:
    """Holds the results of all scenarios.

    Attributes:
        scenarios: The solved scenarios by name, the baseline first.
        seconds: How long reading, compiling, solving and verifying took.
        notes: Warnings about what holds only approximately.
        estimates: A table with a row for each estimated value.
        failures: The error message of each scenario that was not solved.
    """

    scenarios: Mapping[str, ScenarioRecord]
    seconds: dict[str, float]
    notes: list[str]
    estimates: pd.DataFrame
    failures: dict[str, str]

    def check_solved(self, name: str) -> None:
        """Raises a KeyError that says why, unless the scenario of that name was solved."""
        if name in self.failures:
            raise KeyError(f"`{name}` is not solved: {self.failures[name].splitlines()[0]}")
        if name not in self.scenarios:
            raise KeyError(f"no scenario `{name}` was solved. These were: {quote_names(self.scenarios)}.")

    def all_quantities(self) -> list[QuantityInfo]:
        """Returns the quantities of every scenario in turn, so a name occurs once for each scenario that has it."""
        return [quantity for scenario in self.scenarios.values() for quantity in scenario.quantities.values()]

    def table(self, *names: str) -> pd.DataFrame:
        """Returns a table with a column for each scenario. Its rows depend on `names`.

        With no names, there is a row for every single value that is a number, reports first. With names of single
        values, there is a row for each name. With one indexed name, there is a row for each of its keys.

        Raises KeyError for a name that no scenario has, and a ModelError if an indexed name is given with others.
        """
        singles = {quantity.name: quantity for quantity in self.all_quantities() if not quantity.sets}
        # One row of text would make every column text.
        numbers = [quantity for name, quantity in singles.items() if not self._holds_text(name)]
        rows = {}
        for name in names or [x.name for role in reversed(_LISTED_ROLES) for x in numbers if x.role == role]:
            values = self._values_by_scenario(name)
            indexed = {scenario: value for scenario, value in values.items() if isinstance(value, pd.Series)}
            if not values:
                self.check_solved(BASELINE)
                raise self.scenarios[BASELINE].unknown_name_error(name)
            if indexed and name not in singles:
                if len(names) > 1:
                    raise ModelError(f"`{name}` is indexed, so it takes a table of its own")
                return _join_series(indexed)
            rows[name] = [math.nan if x in indexed else values.get(x, math.nan) for x in self.scenarios]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="name"), list(self.scenarios))

    def _holds_text(self, name: str) -> bool:
        """Tells whether the name's value is a text in any scenario."""
        return any(isinstance(value, str) for value in self._values_by_scenario(name).values())

    def _values_by_scenario(self, name: str) -> dict[str, ResultValue]:
        """Returns the name's value in each scenario that has it."""
        values = {}
        for scenario, record in self.scenarios.items():
            with suppress(KeyError):
                values[scenario] = record.value(name)
        return {scenario: value for scenario, value in values.items() if value is not None}


def _join_series(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Joins the Series in `columns` into one table. A Series is left out if its sets differ from the first one's."""
    sets = next(iter(columns.values())).index.names
    return pd.concat({name: column for name, column in columns.items() if column.index.names == sets}, axis=1)


class _FitFailure(TypedDict, total=False):
    """Holds the message of a fit that failed. The record of one that converged lacks the key."""

    error: str


class FitRecord(_FitFailure):
    """Says how one `estimate` block, or one group of it, was fitted. `left_out` counts unused rows by reason."""

    block: str
    group: str
    converged: bool
    observations: int
    statistics: dict[str, float | None]
    left_out: dict[str, int]


class _UncopiedFits(list[FitRecord]):
    """A list of fits that `copy.deepcopy` returns as it is, without copying.

    The list is kept in a DataFrame's `attrs`, which pandas deep-copies at every operation. That would be slow with
    thousands of fits.
    """

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def _key_texts(cells: Cells) -> list[str]:
    """Returns each cell's keys as a model would write them between brackets, such as `"steel", 1990`."""
    columns = list(zip(cells.sets, cells.positions, strict=True))
    return [
        ", ".join(format_value(elements.keys[positions[row]]) for elements, positions in columns)
        for row in range(cells.size)
    ]


def build_estimates_table(blocks: Sequence[Estimates]) -> pd.DataFrame:
    """Returns a table with a row for each estimated value. Its `attrs["fits"]` has a `FitRecord` for each fit."""
    rows, fits = [], _UncopiedFits()
    for block in blocks:
        labels = [
            f"{name}[{keys}]" if keys else name
            for name, freed in block.freed.items()
            for keys in _key_texts(freed.cells)
        ]
        errors = block.standard_errors
        # A block with no groups has one fit, whose group has an empty name.
        groups = [keys.replace('"', "") for keys in _key_texts(block.economy.cells(block.estimation.groups))]
        for group, fit in zip(groups, block.fits, strict=True):
            fits.append(_fit_record(block.estimation.name, group, fit))
            statistics = [fit.statistics.get(name, default) for name, default in _STATISTIC_DEFAULTS.items()]
            for row in fit.positions:
                estimate = labels[row], block.values[row], errors[row], block.statuses[row]
                rows.append((block.estimation.name, *estimate, fit.observations, *statistics, group))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["fits"] = fits
    return table


def _fit_record(block: str, group: str, fit: GroupFit) -> FitRecord:
    """Returns a fit's record in JSON's types. A statistic that is not finite is None."""
    failure: _FitFailure = {"error": fit.failure} if fit.failure else {}
    return {
        "block": block,
        "group": group,
        "converged": not fit.failure,
        **failure,
        "observations": int(fit.observations),
        "statistics": {name: float(x) if math.isfinite(x) else None for name, x in fit.statistics.items()},
        "left_out": {reason: int(count) for reason, count in fit.left_out.items() if count},
    }
