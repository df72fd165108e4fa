"""Defines `load` and `Model`, with which Python code reads and solves a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import ModelError, SolveError, check_names, pluralize
from .results.core.job import Job, LoadedModel
from .results.core.model_files import ModelFile
from .results.core.pickles import check_pickle_version, pack_model
from .results.files.arguments import as_path
from .results.files.atomic_files import JsonObject
from .results.sweeps.sweep import Vary, expand_points, run_replications, run_sweep
from .results.views import Results, build_results_view, warn_of_notes
from .study.study import Study
from .support.deadline import record_interrupts


def load(model: str | Path, data: Mapping[str, object] | None = None) -> Model:
    """Reads and checks a model. Its data files are not read until it is solved, and then anew each time.

    Args:
        model: The path of a .hfm file, or the name of a bundled model, such as "oligopoly".
        data: Replacements for tables that the model declares, by name. Each is a pandas DataFrame or a file's path.

    Raises:
        ModelError: If the model cannot be found or has a fault, or it declares no table of a name in `data`.
    """
    if isinstance(model, str) and "\n" in model:
        hint = "Save it as a .hfm file, or use a `%%hfm` cell."
        raise ModelError("`load` takes a model's path, not its text", hint=hint)
    return Model(LoadedModel(model, data))


class Model:
    """A checked model, which can be solved any number of times. Make one with `hfdsl.load` or a `%%hfm` cell.

    `solve` solves it once, `sweep` over a grid of parameters, conducts or seeds, and `replicate` averages over seeds.
    None of them changes the model. In a notebook, it shows as mathematics. It can be pickled.
    """

    def __init__(self, loaded: LoadedModel) -> None:
        """Wraps a model that has been read and checked. Users call `hfdsl.load`, and not this."""
        self._loaded = loaded
        # A pickle may be opened in another working folder.
        self._absolute_data = {name: x.absolute() if isinstance(x, Path) else x for name, x in loaded.data.items()}

    def solve(
        self,
        *,
        set: Mapping[str, object] | None = None,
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
        """Runs the `calibrate` and `estimate` blocks, and solves the baseline and the scenarios.

        Args:
            set: New values for parameters, given before fitting, as `{"gamma": 8}`. An indexed parameter takes one
                value, a list in input order, or a dict or Series by key. One with two indices also takes a DataFrame.
            conduct: New conducts for markets, given before fitting, as `{"goods": "bertrand"}`.
            scenarios: The scenario or scenarios to solve, by default all. The baseline is always solved.
            seed: The seed of the model's draws.
            solver: "auto", "newton" or "ipopt".
            time_limit: The number of seconds after which to give up.
            other_equilibria: The number of scattered starting points from which to look for another equilibrium.
            workers: How many processes run independent tasks, such as a bootstrap's draws. By default, workers start
                when they would save time.
            cluster: The address of a Dask scheduler, which then runs the independent tasks in place of `workers`.
            verify: Which decision makers are checked for a gainful deviation: "all", a "sample" or "none".
            strict: Whether to raise an error if there is a note, which says that a result holds only approximately.
                Otherwise each note is given as a warning.

        Returns:
            The values of each scenario, with any estimates and notes.

        Raises:
            ModelError: For a fault in the model, its data or the arguments.
            SolveError: If a scenario has no solution that could be found, or there is a note and `strict` is true.
                All scenarios are tried first, and the error's `results` holds those that were solved.
        """
        job = Job(set, conduct, scenarios, seed, solver, time_limit, other_equilibria, workers, cluster, verify, strict)
        with record_interrupts():
            run = self._loaded.solve(job)
        results = build_results_view(run.results, run.provenance)
        if run.failures:
            first_failure = next(iter(run.failures.values()))
            first_failure.results = results
            raise first_failure
        _check_strict(job, results.notes, results)
        warn_of_notes(results.notes)
        return results

    def replicate(
        self, replications: int, *, out: str | Path | None = None, restart: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Solves once for each of several seeds, and averages the single values, which are those with no index.

        Args:
            replications: How many consecutive seeds to use, from the option `seed` on. It must be at least 2.
            out: A folder in which each seed is saved when it is solved. A second call resumes from there, and
                `hfdsl.load_sweep` reads every seed's rows.
            restart: Whether to discard what `out` holds, and not resume.
            **options: The keywords of `solve`.

        Returns:
            A row for each scenario and single value, with its `mean` and the Monte Carlo `error` of that mean.

        Raises:
            ModelError: For a fault in the model, its data or the arguments.
            SolveError: If any seed is not solved, or there is a note and `strict` is true.
        """
        job = _build_job(options)
        with record_interrupts():
            result = run_replications(self._loaded, job, replications, _as_out_folder(out), restart)
        _check_strict(job, result.notes, result.table)
        warn_of_notes(result.notes)
        return result.table

    def sweep(
        self, vary: Vary, *, out: str | Path | None = None, cold: bool = False, restart: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Solves the model at every point of a grid or a list. A point sets parameters, conducts or the seed.

        Args:
            vary: A grid, as `{"gamma": [4, 8], "goods.conduct": ["cournot", "bertrand"], "seed": range(5)}`, or the
                points themselves, as a list of dicts or a DataFrame.
            out: A folder in which each point is saved when it is solved. A second call resumes from there, and
                `hfdsl.load_sweep` reads the table.
            cold: Whether to solve every point from scratch. Otherwise a point may start from another's solution.
            restart: Whether to discard what `out` holds, and not resume.
            **options: The keywords of `solve`.

        Returns:
            A row for each point and scenario, with the varied names and every single value. A row that failed has
            `converged` false, and the reason under `failure`.

        Raises:
            ModelError: For a fault in the arguments, or one in the model or its data that every point meets.
            SolveError: If `strict` is true, and a row failed or has a note. The error's `results` holds the table.
        """
        job = _build_job(options)
        with record_interrupts():
            table = run_sweep(self._loaded, job, expand_points(vary), _as_out_folder(out), cold, restart)
        converged, _, failure, notes = (table[name] for name in table.attrs["status"])
        row_counts = {failure.name: (~converged).sum(), notes.name: notes.notna().sum()}
        messages = [
            f"see the column `{column}` for {pluralize(count, 'row')} of the sweep"
            for column, count in row_counts.items()
            if count
        ]
        _check_strict(job, messages, table)
        warn_of_notes(messages)
        return table

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle_model, (pack_model(self._loaded.file, self._absolute_data),)

    def __repr__(self) -> str:
        return f"<hfdsl.Model {self._loaded.model.title!r}>"

    def _repr_html_(self) -> str:
        from .results.render.html import render_model_fragment  # Imports Jinja, which solving does not need.

        return render_model_fragment(self._loaded.model.title, self._loaded.nodes)

    def _repr_latex_(self) -> str:
        from .results.typeset.document import latex_for_notebook  # Imports the derivation, which the cache can spare.

        return latex_for_notebook(self._loaded.nodes)


# Stored pickles name this function and this module, so it may not be renamed or moved.
def _unpickle_model(record: JsonObject) -> Model:
    check_pickle_version(record)
    return Model(LoadedModel(ModelFile.from_record(record["model"]), record["data"]))


def _build_job(options: Mapping[str, Any]) -> Job:
    """Builds a `Job` from `options`, which holds keyword arguments of `Model.solve`.

    An unknown keyword raises a ModelError that suggests a similar one.
    """
    check_names(options, (field.name for field in fields(Job)), "option")
    return Job(**options)


def _check_strict(job: Job, notes: Sequence[str], results: Results | pd.DataFrame) -> None:
    """Raises a SolveError that carries the `results`, if the job is strict and there are any notes."""
    if job.strict and notes:
        error = SolveError("\n".join(["with `strict`, a note is a failure:", *notes]))
        error.results = results
        raise error


def _as_out_folder(out: str | Path | None) -> Path | None:
    """Returns the optional argument `out` as a path."""
    return None if out is None else as_path(out, "`out`")


def prepare_study(
    model: Model, settings: Mapping[str, object] | None, conduct: Mapping[str, str] | None, seed: int, solver: str
) -> Study:
    """Returns the unsolved `Study` of `model`, so that a test or benchmark can run one stage of it. It is not public.

    `settings` holds new values for parameters, like the keyword `set` of `Model.solve`. The arguments `conduct`, `seed`
    and `solver` are the keywords of the same names there.
    """
    return model._loaded.build_study(Job(settings, conduct, seed=seed, solver=solver))
