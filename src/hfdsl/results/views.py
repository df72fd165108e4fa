"""Defines `Results` and `ScenarioResult`, the public views of the records that a run or a result folder gives."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from hfdsl.errors import HfdslError, ModelError, quote_names
from hfdsl.support.deadline import record_interrupts
from .core.pickles import pack_one_scenario, pack_results, unpack_results
from .core.provenance import Provenance
from .core.records import ResultsRecord, ScenarioRecord, with_fits
from .core.run import Run
from .core.stored import StoredModel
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
        # The results that it is one of, what they came from, and its name among them.
        self._place: tuple[ResultsRecord, Provenance | StoredModel, str]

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

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle_scenario, (pack_one_scenario(*self._place), self._place[2])

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Returns a copy that shares the solved values, which nothing can change."""
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<hfdsl.ScenarioResult: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return Results({"value": self}, {}, (), pd.DataFrame())._repr_html_()


class Results(Mapping[str, ScenarioResult]):
    """A read-only mapping from the names of the solved scenarios, the baseline first, to their values.

    Get one from `Model.solve` or `hfdsl.load_results`. Keep it with `save` or with `pickle`.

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
        # What the results came from: a run in this process, or the model that a folder or a pickle held.
        self._origin: Provenance | StoredModel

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
        return copy.deepcopy(self._origin.record)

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
            ModelError: If that cannot be drawn, as when it reads data that loaded results do not hold.
        """
        from .render.plot import plot_run

        with record_interrupts():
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
        with record_interrupts():
            notes = write_result_folder(self._as_whole_run(), as_path(folder, "the folder"), as_names(formats))
        warn_of_notes(notes)

    def report(self, out: str | Path) -> None:
        """Writes an HTML report to the file `out`, whose name ends in .html. It is the same page as `hfdsl report`'s.

        Raises:
            ModelError: If that would overwrite an input or an edited file, or these results were loaded from a folder.
        """
        from .render.html import write_report

        with record_interrupts():
            notes = write_report(self._as_whole_run(), as_path(out, "`out`"))
        warn_of_notes(notes)

    def _as_record(self) -> ResultsRecord:
        """Returns the plain record of these results, with any changes that a user has made to their attributes."""
        scenarios = {name: result._record for name, result in self._scenarios.items()}
        return ResultsRecord(scenarios, self.seconds, self.notes, self.estimates, self.failures)

    def _as_run(self) -> Run:
        """Returns these results as a `Run`, which figures, reports and result folders are made from."""
        provenance = self._origin if isinstance(self._origin, Provenance) else self._origin.provenance
        failures = {name: HfdslError(message) for name, message in self.failures.items()}
        return Run([*self, *failures], self._as_record(), failures, provenance)

    def _as_whole_run(self) -> Run:
        """Returns these results as a `Run`, or raises a ModelError if they have only what a folder holds."""
        if isinstance(self._origin, StoredModel) and self._origin.inputs is None:
            raise ModelError("saved results hold tables, but not the solved model", hint="Solve the model for this.")
        return self._as_run()

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle_results, (pack_results(self._as_record(), self._origin),)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Returns a copy that shares only the solved values, which nothing can change."""
        copied = object.__new__(type(self))
        vars(copied).update(copy.deepcopy(vars(self), {**memo, id(self._origin): self._origin}))
        with_fits(copied.estimates, copy.deepcopy(list(self.estimates.attrs.get("fits", []))))
        return copied

    def __repr__(self) -> str:
        return f"<hfdsl.Results: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        from .render.html import render_results_fragment

        return render_results_fragment(self._as_record())


def build_results_view(record: ResultsRecord, origin: Provenance | StoredModel) -> Results:
    """Wraps `record` as the public `Results`.

    `origin` says what the results were computed from. It is a `Provenance` for a run that has just been solved, and a
    `StoredModel` for results from a folder or a pickle.
    """
    scenarios = {name: ScenarioResult(scenario) for name, scenario in record.scenarios.items()}
    for name, scenario in scenarios.items():
        scenario._place = record, origin, name
    results = Results(scenarios, record.seconds, record.notes, record.estimates, record.failures)
    results._origin = origin
    return results


# Stored pickles name the next two functions and this module, so neither may be renamed or moved.
def _unpickle_results(record: JsonObject) -> Results:
    return build_results_view(*unpack_results(record))


def _unpickle_scenario(record: JsonObject, name: str) -> ScenarioResult:
    return _unpickle_results(record)[name]


def load_results(folder: str | Path) -> Results:
    """Returns the results that `hfdsl solve --out` or `Results.save` last wrote to a folder.

    They hold the tables but not the solved model, so they can `plot`, but have no `let`s and cannot `report` or `save`.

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
