"""Solves a model under many seeds, and reports the means with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path

import pandas as pd

from hfdsl.errors import ModelError, SolveError
from hfdsl.parallel import TaskResult
from hfdsl.results.core.job import Job, LoadedModel
from hfdsl.results.core.run import finite_or_none
from hfdsl.results.files.atomic_folder import JsonObject, check_folder
from .points import SEED, solve_points
from .sweep import MAX_POINTS, build_sweep_table, save_sweep

_REPLICATIONS_FILE = "replications.csv"


@dataclass(frozen=True)
class Replications:
    """Holds the results of solving under several seeds.

    Attributes:
        table: A row for each scenario and single value, with its `mean` and the standard `error` of that mean.
        summaries: The summary of each seed's run, by seed.
    """

    table: pd.DataFrame
    summaries: dict[int, JsonObject]

    @property
    def notes(self) -> list[str]:
        """Returns the notes of all runs, each with its seed."""
        return [f"with seed {seed}, {note}" for seed, summary in self.summaries.items() for note in summary["notes"]]

    def summary(self) -> JsonObject:
        """Returns what `--json` prints: means and their errors, the worst residual and deviation, and total times."""
        runs, scenarios = list(self.summaries.values()), {}
        for name in runs[0]["scenarios"]:
            rows = self.table[self.table.index.get_level_values("scenario") == name].droplevel("scenario")
            deviations = [run["scenarios"][name]["deviation"] for run in runs]
            scenarios[name] = {
                "converged": True,
                "residual": max(run["scenarios"][name]["residual"] for run in runs),
                "deviation": max((gain for gain in deviations if gain is not None), default=None),
                "values": {quantity: finite_or_none(mean) for quantity, mean in rows["mean"].items()},
                "errors": {quantity: finite_or_none(error) for quantity, error in rows["error"].items()},
            }
        seconds = {activity: sum(run["seconds"][activity] for run in runs) for activity in runs[0]["seconds"]}
        return {"scenarios": scenarios, "seconds": seconds, "notes": self.notes, "replications": len(runs)}


def run_replications(
    loaded: LoadedModel, job: Job, count: int, out: Path | None = None, restart: bool = False
) -> Replications:
    """Solves the job under `count` consecutive seeds, from its own on, and averages the single values.

    A seed with no solution fails the whole, since leaving it out would bias the mean. The folder `out` gets every
    seed's rows even then, and a second run resumes from it unless `restart` is true.
    """
    if not isinstance(count, Integral) or count < 2:
        raise ModelError("it takes at least 2 replications to measure their error")
    if count > MAX_POINTS:
        raise ModelError(f"there can be at most {MAX_POINTS:,} replications")
    seeds = range(job.seed, job.seed + count)
    if out:
        check_folder(out)
    with loaded.task_context(job, out, strict=True, restart=restart) as bars:
        jobs = [replace(job, seed=seed) for seed in seeds]
        outcomes = solve_points(loaded, jobs, "Replications", bars, warm_start=False)
    if out:
        column = f"{SEED}_" if SEED in loaded.model.quantities else SEED
        table = build_sweep_table(loaded, job, [{column: seed} for seed in seeds], outcomes)
        save_sweep(table, _REPLICATIONS_FILE, out, loaded.provenance(job))
    summaries = {seed: _summary_or_raise(seed, outcome) for seed, outcome in zip(seeds, outcomes, strict=True)}
    return Replications(_tabulate_means(summaries.values(), count), summaries)


def _summary_or_raise(seed: int, outcome: TaskResult) -> JsonObject:
    """Returns the summary of one seed's run. If any scenario failed, raises its error with the seed named."""
    if error := outcome.error:
        raise type(error)(f"with seed {seed}, {error.message}", error.span, error.hint)
    for scenario in outcome.value["scenarios"].values():
        if not scenario["converged"]:
            error_type = ModelError if outcome.value["has_fault"] else SolveError
            raise error_type(f"with seed {seed}, {scenario['error']}")
    return outcome.value


def _tabulate_means(summaries: Iterable[JsonObject], count: int) -> pd.DataFrame:
    """Returns each single number's mean over `count` runs, and its standard error. Both are NaN if any run lacks it."""
    rows = [
        (scenario, name, value)
        for summary in summaries
        for scenario, scenario_summary in summary["scenarios"].items()
        for name, value in scenario_summary["values"].items()
        if not isinstance(value, str)
    ]
    values = pd.DataFrame(rows, columns=["scenario", "name", "value"]).astype({"value": float})
    grouped = values.groupby(["scenario", "name"], sort=False)["value"]
    table = pd.DataFrame({"mean": grouped.mean(), "error": grouped.sem()})
    return table.where(grouped.count() == count, axis=0)
