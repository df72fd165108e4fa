"""Means over seeds, with their Monte Carlo error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.errors import ModelError, SolveError
from hfdsl.results.core.job import Job, Loaded
from hfdsl.results.core.run import finite
from hfdsl.results.files.atomic_folder import check_folder
from .points import SEED, solve_points
from .sweep import MOST_POINTS, save, table_of

FILE = "replications.csv"


@dataclass(frozen=True)
class Replications:
    """`table` has a row for each scenario and single value, with its `mean` and the standard `error` of that mean."""

    table: pd.DataFrame
    summaries: dict[int, dict[str, Any]]

    @property
    def notes(self) -> list[str]:
        return [f"with seed {seed}, {note}" for seed, summary in self.summaries.items() for note in summary["notes"]]

    def summary(self) -> dict[str, Any]:
        runs, scenarios = list(self.summaries.values()), {}
        for name in runs[0]["scenarios"]:
            rows = self.table[self.table.index.get_level_values("scenario") == name].droplevel("scenario")
            deviations = [run["scenarios"][name]["deviation"] for run in runs]
            scenarios[name] = {
                "converged": True,
                "residual": max(run["scenarios"][name]["residual"] for run in runs),
                "deviation": max((x for x in deviations if x is not None), default=None),
                "values": {key: finite(value) for key, value in rows["mean"].items()},
                "errors": {key: finite(value) for key, value in rows["error"].items()},
            }
        seconds = {activity: sum(run["seconds"][activity] for run in runs) for activity in runs[0]["seconds"]}
        return {"scenarios": scenarios, "seconds": seconds, "notes": self.notes, "replications": len(runs)}


def replicate(loaded: Loaded, job: Job, count: int, out: Path | None = None, restart: bool = False) -> Replications:
    """A seed with no solution fails the whole, since leaving it out would bias the mean. `out` gets every seed's row."""
    if not isinstance(count, Integral) or count < 2:
        raise ModelError("it takes at least 2 replications to measure their error")
    if count > MOST_POINTS:
        raise ModelError(f"there can be at most {MOST_POINTS:,} replications")
    seeds = range(job.seed, job.seed + count)
    if out:
        check_folder(out)
    with loaded.running(job, out, strict=True, restart=restart) as bars:
        outcomes = solve_points(loaded, [replace(job, seed=seed) for seed in seeds], "Replications", False, bars)
    if out:
        name = f"{SEED}_" if SEED in loaded.model.quantities else SEED
        save(table_of(loaded, job, [{name: seed} for seed in seeds], outcomes), FILE, out, loaded.provenance(job))
    for seed, outcome in zip(seeds, outcomes, strict=True):
        if error := outcome.error:
            raise type(error)(f"with seed {seed}, {error.message}", error.span, error.hint)
        for scenario in (x for x in outcome.value["scenarios"].values() if not x["converged"]):
            raise (ModelError if outcome.value["has_fault"] else SolveError)(f"with seed {seed}, {scenario['error']}")
    summaries = {seed: outcome.value for seed, outcome in zip(seeds, outcomes, strict=True)}
    cells = [
        (scenario, name, value)
        for summary in summaries.values()
        for scenario, outcome in summary["scenarios"].items()
        for name, value in outcome["values"].items()
        if not isinstance(value, str)
    ]
    values = pd.DataFrame(cells, columns=["scenario", "name", "value"]).astype({"value": float})
    grouped = values.groupby(["scenario", "name"], sort=False)["value"]
    table = pd.DataFrame({"mean": grouped.mean(), "error": grouped.sem()})
    return Replications(table.where(grouped.count() == len(summaries), axis=0), summaries)
