"""Solves a model over a grid or a list of points, and collects the single values in one table.

A *point* gives values to some parameters, conducts or the seed. A *single value* is a result that has no index.
Replications are a sweep over seeds, whose values are averaged.
"""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from pandas.api.types import is_list_like

from hfdsl.errors import ModelError, SolveError
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.parallel import TaskResult
from hfdsl.results.core.job import Job, LoadedModel
from hfdsl.results.core.provenance import Provenance, to_json_value
from hfdsl.results.core.run import finite_or_none, select_scenarios, summarize_failure
from hfdsl.results.files.atomic_files import JsonObject, NamedFile, check_folder, commit_files
from hfdsl.results.folders import check_output_options, sweep_figure_files, table_files, table_layout
from .points import SEED, SweepPoint, job_at_point, solve_points

# What to vary: a grid that maps each name to its values, a list of points, or a table with a row for each point.
Vary: TypeAlias = Mapping[str, Any] | Iterable[SweepPoint] | pd.DataFrame

# The name of a sweep's table in a result folder, without a suffix.
SWEEP_STEM = "sweep"
# Every point and its results are held in memory, so a mistyped grid must be refused before it is expanded.
_MAX_POINTS = 1_000_000


def expand_points(*factors: Vary) -> list[SweepPoint]:
    """Returns every point that combines one point from each of `factors`. In a grid, the last name changes fastest.

    For example, the grid `{"a": [1, 2]}` and the list `[{"b": 3}]` give `[{"a": 1, "b": 3}, {"a": 2, "b": 3}]`. Raises
    a ModelError if there are no points or too many, or if a name is varied twice.
    """
    axes = [axis for factor in factors for axis in _axes_of(factor)]
    if not all(isinstance(point, Mapping) for axis in axes for point in axis):
        raise ModelError("a sweep takes a list of values for each name, or a list of points that map names to values")
    names = [name for axis in axes for name in _varied_names(axis)]
    if not names or not all(axes):
        raise ModelError("there is nothing to vary", hint="Name a parameter and its values, as in `--vary gamma=4,8`.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"`{repeated[0]}` is varied twice")
    if (count := math.prod(map(len, axes))) > _MAX_POINTS:
        raise ModelError(f"the sweep has {count:,} points, and the most is {_MAX_POINTS:,}")
    return [{name: value for point in points for name, value in point.items()} for points in itertools.product(*axes)]


def _axes_of(factor: Vary) -> list[list[SweepPoint]]:
    """Splits `factor` into axes, which are the lists of points whose Cartesian product is the sweep.

    A grid gives an axis for each name: `{"a": [1, 2]}` gives `[[{"a": 1}, {"a": 2}]]`. A list of points, or a DataFrame
    with a row for each point, is a single axis. An empty cell of a DataFrame leaves its name out of that point.
    """
    if isinstance(factor, Mapping):
        return [[{name: value} for value in _grid_values(name, values)] for name, values in factor.items()]
    if isinstance(factor, pd.DataFrame):
        rows: list[dict[Any, object]] = factor.to_dict("records")
        # Only NaN differs from itself.
        return [[{name: cell for name, cell in row.items() if cell == cell and cell is not None} for row in rows]]
    return [list(factor) if isinstance(factor, Iterable) else [factor]]


def _grid_values(name: str, values: Any) -> list[object]:
    """Returns `values`, the entry of a grid for `name`, as a list. Raises a ModelError if the list is empty.

    A number or a text counts as one value. So does a mapping, which sets an indexed parameter by key.
    """
    listed = list(values) if is_list_like(values) and not isinstance(values, Mapping) else [values]
    if not listed:
        raise ModelError(f"`{name}` is given no values to take")
    return listed


def _varied_names(points: Iterable[SweepPoint]) -> list[str]:
    """Returns the names that any of the points sets, in order of first mention."""
    return list(dict.fromkeys(name for point in points for name in point))


def run_sweep(
    loaded: LoadedModel,
    job: Job,
    points: Sequence[SweepPoint],
    out: Path | None,
    cold: bool = False,
    restart: bool = False,
    formats: Sequence[str] = (),
) -> pd.DataFrame:
    """Solves the job at each point, and returns a table with a row for each point and scenario.

    Args:
        out: A folder for the table and for each finished point, from which a second run resumes.
        cold: Whether to solve every point from scratch. Otherwise a point may start from another's solution.
        restart: Whether to discard the points that `out` holds.
        formats: The formats of tables and figures to write to `out`, besides CSV.
    """
    jobs = [job_at_point(loaded, job, point) for point in points]
    if out:
        check_output_options(out, formats)
    warm_start = not cold and _allows_warm_start(loaded.model)
    with loaded.task_context(job, out, strict=True, restart=restart) as progress:
        outcomes = solve_points(loaded, jobs, "Points", progress, warm_start=warm_start)
    table = _build_sweep_table(loaded, job, points, outcomes)
    if out:
        files = [*table_files({SWEEP_STEM: table}, formats), *sweep_figure_files(table, loaded.model, formats)]
        _save_sweep(table, files, out, loaded.provenance(job))
    return table


def _allows_warm_start(model: CheckedModel) -> bool:
    """Tells whether one point of a sweep of `model` may start from the solution of another point.

    It may not if the starting values could change the answer. With an `estimate` block, the fit could reach another
    optimum. With entry, other firms could end up in the market. With a `start` statement, that statement may be what
    selects the equilibrium.
    """
    has_estimate = any(isinstance(block, Estimation) for block in model.calibrations)
    return not (has_estimate or any(market.entry for market in model.markets) or model.starts)


def _save_sweep(table: pd.DataFrame, files: Sequence[NamedFile], folder: Path, provenance: Provenance) -> None:
    """Writes a sweep's `files` to a result folder, with a manifest. The first of them holds the `table` as CSV."""
    layout = {"file": files[0][0], **table_layout(table)}
    record = {"kind": "sweep", **provenance.record, "sweep": table.attrs, "table": layout}
    commit_files(folder, files, record, provenance.files)


def _build_sweep_table(
    loaded: LoadedModel, job: Job, points: Sequence[SweepPoint], outcomes: Sequence[TaskResult]
) -> pd.DataFrame:
    """Returns a table with a row for each point and scenario, given each point's outcome.

    Its columns are the varied names, `scenario`, `converged`, `residual`, the single values, `deviation`, `failure`
    and `notes`. `attrs["varied"]` lists the varied names, and `attrs["status"]` the four columns that say how a row
    was solved.
    """
    scenarios, varied = select_scenarios(loaded.scenarios, job.scenarios), _varied_names(points)
    input_rows, value_rows, status_rows = [], [], []
    for point, outcome in zip(points, outcomes, strict=True):
        summary = outcome.value
        if not summary:
            summary = {"scenarios": dict.fromkeys(scenarios, summarize_failure(str(outcome.error))), "notes": []}
        notes = " ".join(summary["notes"]) or None
        for scenario, result in summary["scenarios"].items():
            input_rows.append({**{name: _as_cell(point.get(name)) for name in varied}, "scenario": scenario})
            value_rows.append(result["values"])
            failure = result["error"].partition("\n")[0] if "error" in result else None
            status_rows.append((result["converged"], result["residual"], result.get("deviation"), failure, notes))
    inputs, values = pd.DataFrame(input_rows), pd.DataFrame(value_rows, index=range(len(value_rows)))
    status = pd.DataFrame(status_rows, columns=["converged", "residual", "deviation", "failure", "notes"])
    status = status.astype({"residual": float, "deviation": float})
    if SEED in varied and SEED not in loaded.model.quantities:
        inputs[SEED] = inputs[SEED].fillna(job.seed).astype(int)
    for name in varied:
        if name in values:
            inputs[name] = _fill_from_baseline(inputs[name], values[name], inputs["scenario"])
            values = _without_repeated_column(values, name, inputs[name], status["converged"])
    # Where the model uses a status column's name, that column gives way.
    status.columns = [f"{name}_" if name in loaded.model.quantities else name for name in status.columns]
    table = pd.concat([inputs, status.iloc[:, :2], values, status.iloc[:, 2:]], axis=1)
    # Programs unpack `status` into four names, so `deviation` is not among them.
    table.attrs = {"varied": varied, "status": list(status.columns.delete(2))}
    return table


def _as_cell(value: object) -> object:
    """Returns a point's value as one cell of a table. A list or a mapping becomes JSON text."""
    return json.dumps(to_json_value(value), ensure_ascii=False) if is_list_like(value) else value


def _fill_from_baseline(given: pd.Series, solved: pd.Series, scenarios: pd.Series) -> pd.Series:
    """Fills in the column of a varied parameter for the points that do not set it.

    `given` holds the value that each row's point sets, or a missing value. `solved` holds the parameter's value in each
    row's results, and `scenarios` each row's scenario. A gap in `given` is filled with the value that `solved` has in
    the baseline row of the same point. The rows of each point must begin with its baseline.
    """
    is_baseline = scenarios == BASELINE
    baseline_values = solved.where(is_baseline).groupby(is_baseline.cumsum()).transform("first")
    return given.where(given.notna(), baseline_values).infer_objects()


def _without_repeated_column(values: pd.DataFrame, name: str, given: pd.Series, converged: pd.Series) -> pd.DataFrame:
    """Returns the results `values` without a column called `name`, since the sweep's inputs already have one.

    `name` is a varied parameter, and `given` holds the values that the points set it to. The column is dropped if it
    equals `given` in every row that is `converged`. If a scenario or a fit has changed the parameter, the column is
    kept and renamed to `NAME.solved`.
    """
    is_comparable = converged & values[name].notna()
    is_repeated = (values[name] == given)[is_comparable].all()
    return values.drop(columns=name) if is_repeated else values.rename(columns={name: f"{name}.solved"})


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

    def is_noise(self, scenario: object, name: str) -> bool:
        """Tells whether a single value is 0 under every seed, or cannot be told from 0."""
        runs = self.summaries.values()
        return all(name in x["noise"][scenario] or x["scenarios"][scenario]["values"].get(name) == 0 for x in runs)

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


def run_replications(loaded: LoadedModel, job: Job, count: int, out: Path | None, restart: bool) -> Replications:
    """Solves `job` under `count` consecutive seeds, starting with `job.seed`, and averages the single values.

    If any seed is not solved, its error is raised, since leaving the seed out would bias the mean. The folder `out`,
    unless it is None, gets every seed's rows even then. A second run resumes from that folder unless `restart` is true.
    """
    if not isinstance(count, Integral) or count < 2:
        raise ModelError("it takes at least 2 replications to measure their error")
    if count > _MAX_POINTS:
        raise ModelError(f"there can be at most {_MAX_POINTS:,} replications")
    seeds = range(job.seed, job.seed + count)
    if out:
        check_folder(out)
    with loaded.task_context(job, out, strict=True, restart=restart) as progress:
        jobs = [replace(job, seed=seed) for seed in seeds]
        outcomes = solve_points(loaded, jobs, "Replications", progress, warm_start=False, find_noise=True)
    if out:
        column = f"{SEED}_" if SEED in loaded.model.quantities else SEED
        table = _build_sweep_table(loaded, job, [{column: seed} for seed in seeds], outcomes)
        _save_sweep(table, list(table_files({"replications": table}, ())), out, loaded.provenance(job))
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
    """Averages the single values in `summaries`, which holds the summary of each of `count` runs.

    The table has a row for each scenario and name, with the `mean` and its standard `error`. Both are NaN if any run
    lacks the value. Text values are left out.
    """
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
