"""Loading and solving a model from Python."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import ModelError, SolveError, check_names, counted
from .results.core.job import Job, Loaded
from .results.core.records import Results, warn_of
from .results.files.arguments import as_path
from .results.sweeps.replications import replicate
from .results.sweeps.sweep import Vary, points_of, sweep
from .study.study import Study


def load(model: str | Path, data: Mapping[str, Any] | None = None) -> Model:
    """Reads and checks a model file, or the bundled model of that name.

    `data` replaces tables that the model declares, each by a pandas DataFrame or the path of a file.
    """
    if isinstance(model, str) and "\n" in model:
        raise ModelError(
            "`load` takes a model's path, not its text", hint="Save it as a .hfm file, or use a `%%hfm` cell."
        )
    return Model(Loaded(model, data))


class Model:
    """A checked model. Make one with `hfdsl.load`."""

    def __init__(self, loaded: Loaded) -> None:
        self._loaded = loaded

    def solve(
        self,
        *,
        set: Mapping[str, Any] | None = None,
        conduct: Mapping[str, str] | None = None,
        scenarios: str | Iterable[str] | None = None,
        seed: int = 0,
        solver: str = "auto",
        time_limit: float | None = None,
        other_equilibria: int = 0,
        workers: int | None = None,
        cluster: str | None = None,
        verify: str = "sample",
        strict: bool = False,
    ) -> Results:
        """Runs the fitting blocks, and solves the baseline and every scenario, or only those named.

        `set` gives parameters new values and `conduct` gives markets new conducts, both before fitting.
        `time_limit` is in seconds. `other_equilibria` is a number of scattered starts to look for another from.
        Tasks, such as a bootstrap's draws, run in `workers` processes or on the Dask scheduler at the address `cluster`.
        `verify` says which decision makers are checked for a gainful deviation: "all", a "sample" or "none".
        Raises ModelError for a fault in the model or its data, and SolveError if no solution is found or, with `strict`,
        if there is any note. The error's `results` holds the scenarios that were solved.
        """
        job = Job(set, conduct, scenarios, seed, solver, time_limit, other_equilibria, workers, cluster, verify, strict)
        outcome = self._loaded.solved(job)
        for failure in outcome.failures.values():
            failure.results = outcome.results
            raise failure
        _check_strict(job, outcome.results.notes, outcome.results)
        warn_of(outcome.results.notes)
        return outcome.results

    def replicate(
        self, replications: int, *, out: str | Path | None = None, restart: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Solves once for each seed from `seed` on. The options are those of `solve`; `out` is as in `sweep`.

        Gives a row for each scenario and single value, with its `mean` and the Monte Carlo `error` of that mean.
        """
        job = _job(options)
        found = replicate(self._loaded, job, replications, _folder(out), restart)
        _check_strict(job, found.notes, found.table)
        warn_of(found.notes)
        return found.table

    def sweep(
        self, vary: Vary, *, out: str | Path | None = None, cold: bool = False, restart: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Solves at every point, and gives a row for each point and scenario. The options are those of `solve`.

        `vary` is a grid, `{"gamma": [4, 8], "goods.conduct": ["cournot", "bertrand"], "seed": range(5)}`, or points,
        as a list of dicts or a DataFrame. A point that fails has `converged` false. With a folder `out`, each point is
        saved when it is solved, and a second call resumes, unless `restart`. If `cold`, no point starts from another.
        """
        job = _job(options)
        table = sweep(self._loaded, job, points_of(vary), _folder(out), cold, restart)
        converged, _, failure, notes = (table[name] for name in table.attrs["status"])
        pointers = [
            f"see the column `{column.name}` for {counted(count, 'row')} of the sweep"
            for column, count in ((failure, (~converged).sum()), (notes, notes.notna().sum()))
            if count
        ]
        _check_strict(job, pointers, table)
        warn_of(pointers)
        return table

    def __repr__(self) -> str:
        return f"<hfdsl.Model {self._loaded.model.title!r}>"

    def _repr_html_(self) -> str:
        from .results.render.html import model_fragment

        return model_fragment(self._loaded.model.title, self._loaded.nodes)

    def _repr_latex_(self) -> str:
        from .results.typeset.document import aligned

        return aligned(self._loaded.nodes)


def _job(options: Mapping[str, Any]) -> Job:
    check_names(options, (field.name for field in fields(Job)), "option")
    return Job(**options)


def _check_strict(job: Job, notes: Sequence[str], results: Results | pd.DataFrame) -> None:
    if job.strict and notes:
        error = SolveError("\n".join(["with `strict`, a note is a failure:", *notes]))
        error.results = results
        raise error


def _folder(out: str | Path | None) -> Path | None:
    return None if out is None else as_path(out, "`out`")


def prepare(
    model: Model, settings: Mapping[str, Any] | None, conduct: Mapping[str, str] | None, seed: int, solver: str
) -> Study:
    """The unsolved study, for tests and benchmarks of one stage. It is not public."""
    return model._loaded.study(Job(settings, conduct, seed=seed, solver=solver))
