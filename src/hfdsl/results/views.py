"""Defines `Results` and `ScenarioResult`, the public views of the records that a run or a result folder gives."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hfdsl.errors import HfdslError, ModelError, quote_names
from .core.provenance import Provenance
from .core.records import ResultsRecord, ScenarioRecord
from .core.run import Run
from .files.arguments import as_names, as_path
from .files.atomic_files import JsonObject
from .folders import read_results, write_result_folder

# matplotlib and Jinja are slow to import, so the methods that draw or render import them.
if TYPE_CHECKING:
    import matplotlib.figure


class ScenarioResult(Mapping[str, Any]):
    """A read-only mapping from the names of one scenario's parameters, variables and reports to their values.

    A single value is a float or a text, and an indexed one is a pandas Series with its sets' keys. Where something
    does not exist its value is NaN. A `let` can be read by name too, unless the results were loaded from a folder.
    Get one from `Results`, as `results["baseline"]`.

    Attributes:
        residual: The largest relative error in any equation.
        deviation: The largest relative gain that a decision maker could make by choosing otherwise, or None if nobody
            was checked.
    """

    def __init__(self, record: ScenarioRecord) -> None:
        """Wraps one scenario's values. Users get one by indexing `Results`, and do not call this."""
        self._record, self.residual, self.deviation = record, record.residual, record.deviation

    def __getitem__(self, name: str) -> Any:
        """Returns the value of that name. An unknown name raises KeyError."""
        return self._record.value(name)

    def table(self, *sets: str) -> pd.DataFrame:
        """Returns a table of every parameter, variable and report that is indexed by exactly these sets.

        Write `table("firm")`, or `table("firm", "year")`. Raises KeyError if nothing has these indices.
        """
        if sets not in self._record.table_sets:
            known = quote_names(", ".join(table_sets) for table_sets in self._record.table_sets)
            raise KeyError(f"nothing is indexed by `{', '.join(map(str, sets))}`. There are tables for {known}.")
        return self._record.table(sets)

    def __iter__(self) -> Iterator[str]:
        return iter(self._record.quantities)

    def __len__(self) -> int:
        return len(self._record.quantities)

    def __repr__(self) -> str:
        return f"<hfdsl.ScenarioResult: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return Results({"value": self}, {}, (), pd.DataFrame())._repr_html_()


class Results(Mapping[str, ScenarioResult]):
    """A read-only mapping from the names of the solved scenarios, the baseline first, to their values.

    Get one from `Model.solve` or `hfdsl.load_results`. Keep it with `save`, since solved results cannot be pickled.

    Attributes:
        estimates: A DataFrame with a row for each estimated value. Its `attrs["fits"]` has each fit's convergence,
            statistics and rows left out.
        failures: For each scenario that was not solved, the reason.
        notes: Messages about results that hold only approximately. `Model.solve` also gives each as a warning.
        seconds: The time taken to `read`, `compile`, `solve` and `verify`.
    """

    def __init__(
        self,
        scenarios: Mapping[str, ScenarioResult],
        seconds: Mapping[str, float],
        notes: Iterable[str],
        estimates: pd.DataFrame,
        failures: Mapping[str, str] = {},
    ) -> None:
        """Collects solved scenarios. Users get results from `Model.solve`, and do not call this."""
        self.estimates, self.failures = estimates, dict(failures)
        self._scenarios, self.seconds, self.notes = dict(scenarios), dict(seconds), list(dict.fromkeys(notes))
        # Results that were loaded from a folder have only the record that its manifest holds.
        self._provenance: Provenance | JsonObject | None = None

    def __getitem__(self, name: str) -> ScenarioResult:
        """Returns the scenario of that name. One that failed, or was not asked for, raises KeyError."""
        self._as_record().check_solved(name)
        return self._scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    @property
    def provenance(self) -> dict[str, Any]:
        """Returns what these results came from: the model's text, the data's hashes, the options and the versions."""
        record = self._provenance if isinstance(self._provenance, dict) else self._as_run().provenance.record
        return copy.deepcopy(record)

    def table(self, *names: str) -> pd.DataFrame:
        """Returns a DataFrame with a column for each scenario.

        `table()` has a row for every single number, `table("gain", "Y")` has those rows, and `table("markup")` has a
        row for each key of that indexed name.

        Raises:
            KeyError: If no scenario has one of the names.
            ModelError: If an indexed name is given together with others.
        """
        return self._as_record().table(*names)

    def plot(
        self, what: str | None = None, *, scenarios: str | Iterable[str] | None = None, out: str | Path | None = None
    ) -> matplotlib.figure.Figure:
        """Draws a figure, and returns it as a matplotlib Figure.

        Args:
            what: The name of a figure that the model declares, the name of a value, or the lines of a figure, such as
                `"scatter y[f] by x[f]"`. By default it is the first figure of the HTML report.
            scenarios: The scenario or scenarios to show. By default they are those that the figure names, or else all
                for single values and the baseline for indexed ones.
            out: A file to save the figure in, which ends in .png, .svg or .pdf.

        Raises:
            ModelError: If that cannot be drawn, or these results were loaded from a folder.
        """
        from .render.plot import plot_run

        return plot_run(self._as_run(), what, scenarios, out)

    def save(self, folder: str | Path, formats: str | Iterable[str] = ()) -> None:
        """Writes a result folder, as `hfdsl solve --out` does. `hfdsl.load_results` reads it back.

        Args:
            folder: Where to write. It is created if need be.
            formats: What to write besides CSV: "xlsx", "parquet", "dta" or "tex" for tables, and "png", "svg" or "pdf"
                for figures.

        Raises:
            ModelError: If that would overwrite an input or an edited file, or these results were loaded from a folder.
        """
        warn_of_notes(write_result_folder(self._as_run(), as_path(folder, "the folder"), as_names(formats)))

    def report(self, out: str | Path) -> None:
        """Writes an HTML report to the file `out`, whose name ends in .html. It is the same page as `hfdsl report`'s.

        Raises:
            ModelError: If that would overwrite an input or an edited file, or these results were loaded from a folder.
        """
        from .render.html import write_report

        warn_of_notes(write_report(self._as_run(), as_path(out, "`out`")))

    def _as_record(self) -> ResultsRecord:
        """Returns the plain record of these results, with any changes that a user has made to their attributes."""
        scenarios = {name: result._record for name, result in self._scenarios.items()}
        return ResultsRecord(scenarios, self.seconds, self.notes, self.estimates, self.failures)

    def _as_run(self) -> Run:
        """Returns these results as a `Run`, which figures, reports and result folders are made from.

        Raises a ModelError if the results were loaded from a folder, since a folder does not hold the solved model.
        """
        if not isinstance(self._provenance, Provenance):
            raise ModelError("saved results hold tables, but not the solved model", hint="Solve the model for this.")
        failures = {name: HfdslError(message) for name, message in self.failures.items()}
        return Run([*self, *failures], self._as_record(), failures, self._provenance)

    def __repr__(self) -> str:
        return f"<hfdsl.Results: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        from .render.html import render_results_fragment

        return render_results_fragment(self._as_record())


def build_results_view(record: ResultsRecord, provenance: Provenance | JsonObject) -> Results:
    """Wraps `record` as the public `Results`.

    `provenance` says what the results were computed from. It is a `Provenance` for a run that has just been solved, and
    a dict from the manifest for results that were loaded from a folder.
    """
    scenarios = {name: ScenarioResult(scenario) for name, scenario in record.scenarios.items()}
    results = Results(scenarios, record.seconds, record.notes, record.estimates, record.failures)
    results._provenance = provenance
    return results


def load_results(folder: str | Path) -> Results:
    """Returns the results that `hfdsl solve --out` or `Results.save` last wrote to a folder.

    They hold the tables but not the solved model, so they have no `let`s and cannot `plot`, `report` or `save`.

    Raises:
        ModelError: If the folder holds no results, or one of their files has been edited or removed.
    """
    return build_results_view(*read_results(as_path(folder, "the folder")))


def warn_of_notes(notes: Iterable[str]) -> None:
    """Issues each of `notes` as a Python warning.

    Call this directly from a public method. The warning is attributed to that method's caller, which is the user's
    code.
    """
    for note in notes:
        warnings.warn(note, stacklevel=3)
