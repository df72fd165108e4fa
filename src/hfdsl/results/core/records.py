"""Solved values, by scenario and name."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hfdsl.data.arrays.cells import is_text
from hfdsl.data.arrays.tables import DENSE_BELOW, Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, listing, suggest
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.model import Domain, Quantity
from hfdsl.results.files.arguments import as_names, as_path
from hfdsl.support.array_types import Array
from .provenance import Provenance

if TYPE_CHECKING:
    import matplotlib.figure

    from .run import Run

_ORDER = ("param", "var", "report")


def shown(economy: Economy) -> list[Quantity]:
    """The parameters, variables and reports that the model itself declares."""
    return [x for role in _ORDER for x in economy.model.quantities_with_role(role) if not x.internal]  # type: ignore[arg-type]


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


def _set_table(economy: Economy, quantities: list[Quantity]) -> pd.DataFrame:
    tables = [economy.table(quantity.name) for quantity in quantities]
    cells = all_cells(economy, quantities[0].domain)
    if cells is None:
        used = np.unique(np.concatenate([np.stack(table.cells.positions) for table in tables], axis=1), axis=1)
        cells = Cells(tables[0].cells.sets, tuple(used), used.shape[1])
    columns = {}
    if len(cells.sets) == 1:
        elements, positions = cells.sets[0], cells.positions[0]
        while parent := economy.model.sets[elements.name].parent:
            elements, positions = economy.elements(parent), elements.parents_of(positions)
            columns[elements.name] = elements.labels[positions]
    columns |= {quantity.name: table.on(cells).values for quantity, table in zip(quantities, tables, strict=True)}
    return pd.DataFrame(columns, key_index(cells))


@dataclass(frozen=True)
class Entry:
    """What a result says about one of its names."""

    name: str
    role: str
    sets: tuple[str, ...]
    description: str


class ScenarioResult(Mapping[str, Any]):
    """One scenario's values: a float for a single one, a pandas Series with the set's keys for an indexed one.

    Where something does not exist its value is NaN. `residual` is the largest relative error in any equation.
    `deviation` is the largest relative gain that a decision maker could make by choosing otherwise, or None if nobody
    was checked.
    """

    def __init__(self, economy: Economy, residual: float, deviation: float | None = None) -> None:
        self._economy, self.residual, self.deviation = economy, residual, deviation
        self._entries = {x.name: Entry(x.name, x.role, x.domain.sets, x.description) for x in shown(economy)}

    def __getitem__(self, name: str) -> Any:
        quantities = self._economy.model.quantities
        if name not in quantities:
            raise self._unknown(name)
        table, domain = self._economy.table(name), quantities[name].domain
        if not domain.letters:
            value = table.values[0] if table.cells.size else math.nan
            return value if is_text(table.values) else float(value)
        table = table.on(all_cells(self._economy, domain) or table.cells)
        return pd.Series(table.values.copy(), key_index(table.cells), name=name)

    def table(self, *sets: str) -> pd.DataFrame:
        """Every parameter, variable and report over a set, or over several: `table("firm", "year")`."""
        if sets not in self._products():
            known = listing(", ".join(own) for own in self._products())
            raise KeyError(f"nothing is indexed by `{', '.join(map(str, sets))}`. There are tables for {known}.")
        return self._table(sets)

    def _products(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys(entry.sets for entry in self._entries.values() if entry.sets))

    def _table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        return _set_table(self._economy, [x for x in shown(self._economy) if x.domain.sets == sets])

    def _cells(self, name: str) -> Array:
        """The values of an indexed name, without their keys."""
        return self._economy.table(name).values

    def _unknown(self, name: str) -> KeyError:
        return KeyError(f"there is no `{name}`. {suggest(str(name), self, f'There are {listing(self)}.')}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<hfdsl.ScenarioResult: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        from hfdsl.results.render.html import results_fragment

        return results_fragment(Results({"value": self}, {}, (), pd.DataFrame()))


class Results(Mapping[str, ScenarioResult]):
    """The solved scenarios by name, the baseline first.

    `seconds` says how long reading, compiling, solving and verifying took. `notes` lists what holds only approximately.
    `estimates` has a row for each estimated value. `failures` says why each other scenario was not solved.
    """

    def __init__(
        self,
        scenarios: Mapping[str, ScenarioResult],
        seconds: Mapping[str, float],
        notes: Iterable[str],
        estimates: pd.DataFrame,
        failures: Mapping[str, str] = {},
    ) -> None:
        self.estimates, self.failures = estimates, dict(failures)
        self._provenance: Provenance | None = None
        self._scenarios, self.seconds, self.notes = dict(scenarios), dict(seconds), list(dict.fromkeys(notes))

    def __getitem__(self, name: str) -> ScenarioResult:
        if name in self.failures:
            raise KeyError(f"`{name}` is not solved: {self.failures[name].splitlines()[0]}")
        if name not in self._scenarios:
            raise KeyError(f"no scenario `{name}` was solved. These were: {listing(self)}.")
        return self._scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    @property
    def provenance(self) -> dict[str, Any]:
        """What these results came from: the model's files, the data's hashes, parameters, seed and versions."""
        return copy.deepcopy(self._origin().record)

    def table(self, *names: str) -> pd.DataFrame:
        """A column for each scenario. The rows are the single values named, or all numbers; or one indexed name's keys."""
        single = {x.name: x for result in self.values() for x in result._entries.values() if not x.sets}
        rows = {}
        # One row of text would make every column text.
        text = {name for name in single for result in self.values() if isinstance(result.get(name), str)}
        every = [x.name for role in _ORDER[::-1] for x in single.values() if x.role == role and x.name not in text]
        for name in names or every:
            found = {key: value for key, result in self.items() if (value := result.get(name)) is not None}
            indexed = {key: value for key, value in found.items() if isinstance(value, pd.Series)}
            if not found:
                raise self[BASELINE]._unknown(name)
            if indexed and name not in single:
                if len(names) > 1:
                    raise ModelError(f"`{name}` is indexed, so it takes a table of its own")
                keys = next(iter(indexed.values())).index.names
                return pd.concat({key: x for key, x in indexed.items() if x.index.names == keys}, axis=1)
            rows[name] = [math.nan if key in indexed else found.get(key, math.nan) for key in self]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="name"), list(self))

    def plot(
        self, what: str | None = None, *, scenarios: str | Iterable[str] | None = None, out: str | Path | None = None
    ) -> matplotlib.figure.Figure:
        """Draws a declared figure, a named value, or the lines of a figure such as `"scatter y[f] by x[f]"`.

        Without `what`, it draws the report's first figure. `out` is a file that ends in .png, .svg or .pdf.
        """
        from hfdsl.results.render.plot import plot_results

        return plot_results(self, what, scenarios, out)

    def save(self, folder: str | Path, formats: str | Iterable[str] = ()) -> None:
        """Writes what `hfdsl solve --out` does, for `hfdsl.load_results`. `formats` are those of `--format`."""
        from hfdsl.results.folders.saving import write_folder

        warn_of(write_folder(self._run(), as_path(folder, "the folder"), as_names(formats)))

    def report(self, out: str | Path) -> None:
        """Writes the page that `hfdsl report` does."""
        from hfdsl.results.render.html import write_report

        warn_of(write_report(self._run(), as_path(out, "`out`")))

    def _origin(self) -> Provenance:
        if self._provenance is None:
            raise ModelError("saved results hold tables, but not the solved model", hint="Solve the model for this.")
        return self._provenance

    def _run(self) -> Run:
        from .run import Run

        self._origin()
        failures = {name: HfdslError(text) for name, text in self.failures.items()}
        return Run([*self, *failures], self, {name: result._economy for name, result in self.items()}, failures)

    def __repr__(self) -> str:
        return f"<hfdsl.Results: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        from hfdsl.results.render.html import results_fragment

        return results_fragment(self)


def warn_of(notes: Iterable[str]) -> None:
    """Each warning points at the line that called a public method."""
    for note in notes:
        warnings.warn(note, stacklevel=3)
