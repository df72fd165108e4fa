"""Holds solved values by scenario and name, and the estimates, in records that the renderers and writers read.

A *single value* is a quantity with no index. The public `Results` and `ScenarioResult` are views of these records.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from hfdsl.data.arrays.indexing import identity_index
from hfdsl.data.arrays.tables import MAX_DENSE_ENTRIES, Cells, Elements, Table
from hfdsl.data.arrays.values import Need, format_value, is_text
from hfdsl.data.economy.accounts import RowCounts, count_table_rows
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, quote_names, suggest
from hfdsl.estimate.common.estimates import Estimates, GroupFit
from hfdsl.model.check.scenarios import BASELINE, Scenario
from hfdsl.model.ir.statements import Role
from hfdsl.support.array_types import Array
from .noise import NoiseFinder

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


class CellStatistics(NamedTuple):
    """Summarises the cells of an indexed quantity that exist."""

    min: float
    median: float
    max: float

    @classmethod
    def of(cls, cells: Array) -> Self | None:
        """Returns the statistics of the numbers among the cells, or None if there is no number."""
        numbers = cells[:0] if is_text(cells) else cells[~np.isnan(cells)]
        with np.errstate(invalid="ignore"):
            return cls(float(numbers.min()), float(np.median(numbers)), float(numbers.max())) if len(numbers) else None


class MatchFit(NamedTuple):
    """Says how well a `match` of a `calibrate` block is met, in the one of its `row_count` rows with the largest gap.

    `file` and `start` give the statement's place. `gap` is the absolute difference of the sides divided by the larger
    magnitude, or undivided if a side is 0.
    """

    file: str
    start: int
    row_count: int
    left: float
    right: float
    gap: float


@dataclass(eq=False)
class ScenarioRecord(ABC):
    """Holds one scenario's values, whether they have just been solved or were stored.

    Attributes:
        quantities: The parameters, variables and reports that the model declares, by name.
        residual: The largest relative error in any equation.
        deviation: The largest relative gain from a deviation, or None if no decision maker was checked.
        stored_points: The points of some layers of declared figures, by the figure's name and the layer's position.
        stored_noise: What `noise` returns for each name, where that is not empty.
    """

    quantities: dict[str, QuantityInfo]
    residual: float
    deviation: float | None
    stored_points: dict[tuple[str, int], pd.DataFrame] = field(default_factory=dict)
    stored_noise: dict[str, list[str]] = field(default_factory=dict)

    @property
    @abstractmethod
    def economy(self) -> Economy:
        """Returns an economy in which figures can be evaluated."""

    @property
    def match_fits(self) -> list[MatchFit]:
        """Returns how well each `match` is met, as far as that is known."""
        return []

    @property
    def row_counts(self) -> list[RowCounts]:
        """Returns what became of the rows of each data table, as far as that is known."""
        return []

    def noise(self, name: str) -> list[str]:
        """Returns which summaries of a quantity cannot be told from 0: its "value", or some of its `CellStatistics`."""
        return self.stored_noise.get(name, [])

    def all_noise(self) -> dict[str, list[str]]:
        """Returns `noise(name)` for each quantity that has any."""
        return {name: noise for name in self.quantities if (noise := self.noise(name))}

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


class EconomyScenario(ScenarioRecord):
    """Builds a scenario's Series and tables, as they are asked for, from the flat arrays that an economy holds."""

    @abstractmethod
    def quantity_table(self, name: str) -> Table:
        """Returns a quantity's value in each cell that exists."""

    @abstractmethod
    def elements(self, name: str) -> Elements:
        """Returns the elements of a set."""

    @abstractmethod
    def parent_set(self, name: str) -> str | None:
        """Returns the name of the set that this one is nested in, if any."""

    def _as_value(self, name: str) -> ResultValue:
        """Returns a quantity as a single value, or as a Series with NaN at any key for which it does not exist."""
        table = self.quantity_table(name)
        if not table.cells.sets:
            value = table.values[0] if table.cells.size else math.nan
            return value if is_text(table.values) else float(value)
        table = table.on(_all_cells(table.cells.sets) or table.cells)
        return pd.Series(table.values.copy(), _key_index(table.cells), name=name)

    def table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        """Returns a table with a column for each quantity that is indexed by exactly `sets`.

        If `sets` is one set that is nested in others, as firms are in sectors, then the first columns give the sector,
        and so on, that each row belongs to.
        """
        names = [name for name, quantity in self.quantities.items() if quantity.sets == sets]
        tables = list(map(self.quantity_table, names))
        cells = _all_cells(tuple(map(self.elements, sets)))
        if cells is None:
            # There is a row only where some quantity exists. Each column of `used` is one combination of positions.
            used = np.unique(np.concatenate([np.stack(table.cells.positions) for table in tables], axis=1), axis=1)
            cells = Cells(tables[0].cells.sets, tuple(used), used.shape[1])
        columns: dict[str, pd.Index | Array] = {}
        if len(cells.sets) == 1:
            elements, positions = cells.sets[0], cells.positions[0]
            while parent := self.parent_set(elements.name):
                elements, positions = self.elements(parent), elements.parents_of(positions)
                columns[elements.name] = elements.labels[positions]
        columns |= {name: table.on(cells).values for name, table in zip(names, tables, strict=True)}
        return pd.DataFrame(columns, _key_index(cells))

    def cell_values(self, name: str) -> Array:
        """Returns the economy's own array for the name, which holds only the cells that exist."""
        return self.quantity_table(name).values


class SolvedScenario(EconomyScenario):
    """Reads a scenario's values from its solved economy. It can evaluate a `let` too."""

    def __init__(
        self,
        economy: Economy,
        residual: float,
        deviation: float | None,
        noise_finder: NoiseFinder,
        written: Mapping[str, Scenario],
    ) -> None:
        """`written` holds all the scenarios of the model, before derivation."""
        quantities = {
            quantity.name: QuantityInfo(quantity.name, role, quantity.domain.sets, quantity.description)
            for role in _LISTED_ROLES
            for quantity in economy.model.quantities_with_role(role)
            if not quantity.is_internal
        }
        super().__init__(quantities, residual, deviation)
        self._economy, self._noise_finder, self._written = economy, noise_finder, written

    @property
    def economy(self) -> Economy:
        """Returns the solved economy."""
        return self._economy

    def value(self, name: str) -> ResultValue:
        """Evaluates the quantity `name`, and returns a single value or a Series. An unknown name raises KeyError."""
        if name not in self.economy.model.quantities:
            raise self.unknown_name_error(name)
        return self._as_value(name)

    def quantity_table(self, name: str) -> Table:
        """Evaluates a quantity in each cell that exists."""
        return self.economy.table(name)

    def elements(self, name: str) -> Elements:
        """Returns the elements of a set."""
        return self.economy.elements(name)

    def parent_set(self, name: str) -> str | None:
        """Returns the name of the set that this one is nested in, if any."""
        return self.economy.model.sets[name].parent

    def noise(self, name: str) -> list[str]:
        """Returns which summaries of a quantity cannot be told from 0: its "value", or some of its `CellStatistics`."""
        is_noise = self._noise_finder.is_noise(name)
        if not is_noise.any():
            return []
        if not self.quantities[name].sets:
            return ["value"]
        statistics = CellStatistics.of(np.where(is_noise, 0, self.cell_values(name))) or ()
        return [label for label, value in zip(CellStatistics._fields, statistics, strict=True) if value == 0]

    @property
    def row_counts(self) -> list[RowCounts]:
        """Counts the rows of each data table that were read, filtered out, matched and unmatched."""
        return count_table_rows(self.economy, self._written)

    @property
    def match_fits(self) -> list[MatchFit]:
        """Evaluates both sides of each `match`. One that cannot be evaluated in this scenario is skipped."""
        fits = []
        for match in (match for calibration in self.economy.model.calibrations for match in calibration.matches):
            try:
                evaluator = self.economy.evaluator(match.domain, Need.NONE)
                left, right = evaluator.numbers(match.left), evaluator.numbers(match.right)
            except HfdslError:
                # A later block can take away what an earlier one matched.
                continue
            if len(left):
                gaps = np.abs(left - right) / np.where(left * right == 0, 1, np.maximum(np.abs(left), np.abs(right)))
                worst, span = gaps.argmax(), match.origin.span
                sides = float(left[worst]), float(right[worst]), float(gaps[worst])
                fits.append(MatchFit(span.source.name, span.start, len(left), *sides))
        return fits


def _all_cells(sets: tuple[Elements, ...]) -> Cells | None:
    """Returns a cell for every combination of the sets' elements.

    Returns None if there are several sets, and they have more than `MAX_DENSE_ENTRIES` combinations.
    """
    sizes = [len(elements) for elements in sets]
    if len(sets) == 1:
        return Cells(sets, (identity_index(sizes[0]),), sizes[0])
    size = math.prod(sizes)
    return Cells(sets, tuple(np.indices(sizes).reshape(len(sets), size)), size) if size <= MAX_DENSE_ENTRIES else None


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

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles a plain list, so that a pickled table of estimates opens without hfdsl."""
        return list, (list(self),)


def with_fits(estimates: pd.DataFrame, fits: Iterable[FitRecord]) -> pd.DataFrame:
    """Puts the `fits` in the `attrs` of a table of estimates, and returns that table."""
    estimates.attrs["fits"] = _UncopiedFits(fits)
    return estimates


def _key_texts(cells: Cells) -> list[str]:
    """Returns each cell's keys as a model would write them between brackets, such as `"steel", 1990`."""
    columns = list(zip(cells.sets, cells.positions, strict=True))
    return [
        ", ".join(format_value(elements.keys[positions[row]]) for elements, positions in columns)
        for row in range(cells.size)
    ]


def build_estimates_table(blocks: Sequence[Estimates]) -> pd.DataFrame:
    """Returns a table with a row for each estimated value. Its `attrs["fits"]` has a `FitRecord` for each fit."""
    rows, fits = [], []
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
    return with_fits(pd.DataFrame(rows, columns=_COLUMNS) if rows else _no_estimates().copy(), fits)


@functools.cache
def _no_estimates() -> pd.DataFrame:
    """Returns the empty table of estimates. Building one takes as long as solving a small model, unlike copying it."""
    return pd.DataFrame([], columns=_COLUMNS).copy()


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
