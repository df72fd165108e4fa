"""Means over seeds, with their Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import ModelError, SolveError
from .run import Run, finite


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
            scenarios[name] = {
                "converged": True,
                "residual": max(run["scenarios"][name]["residual"] for run in runs),
                "values": {key: finite(value) for key, value in rows["mean"].items()},
                "errors": {key: finite(value) for key, value in rows["error"].items()},
            }
        seconds = {activity: sum(run["seconds"][activity] for run in runs) for activity in runs[0]["seconds"]}
        return {"scenarios": scenarios, "seconds": seconds, "notes": self.notes, "replications": len(runs)}


def replicate(run_with: Callable[[int], Run], seeds: Iterable[int]) -> Replications:
    """A seed with no solution fails the whole, since leaving it out would bias the mean."""
    summaries = {}
    for seed in seeds:
        run = run_with(seed)
        for failure in run.failures.values():
            raise SolveError(f"with seed {seed}, {failure.message}", failure.span, failure.hint)
        summaries[seed] = run.summary()
    if len(summaries) < 2:
        raise ModelError("it takes at least 2 replications to measure their error")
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
