"""Solves a model over a grid or a list of points, and collects the single values in one table."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from pandas.api.types import is_list_like

from hfdsl.errors import ModelError
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.parallel import TaskResult
from hfdsl.results.core.job import Job, LoadedModel
from hfdsl.results.core.provenance import Provenance, to_json_value
from hfdsl.results.core.run import select_scenarios, summarize_failure
from hfdsl.results.files.atomic_folder import NamedFile, commit_files
from hfdsl.results.folders.saving import check_output_options, sweep_figure_files, table_files, table_layout
from .points import SEED, SweepPoint, job_at_point, solve_points

# What to vary: a grid that maps each name to its values, a list of points, or a table with a row for each point.
Vary: TypeAlias = Mapping[str, Any] | Iterable[SweepPoint] | pd.DataFrame

SWEEP_FILE = "sweep.csv"
# Every point and its results are held in memory, so a mistyped grid must be refused before it is expanded.
MAX_POINTS = 1_000_000


def expand_points(*factors: Vary) -> list[SweepPoint]:
    """Returns the Cartesian product of the factors' points. In a grid, the last name changes fastest.

    Raises a ModelError if there are no points or too many, or a name is varied twice.
    """
    axes = [axis for factor in factors for axis in _axes_of(factor)]
    if not all(isinstance(point, Mapping) for axis in axes for point in axis):
        raise ModelError("a sweep takes a list of values for each name, or a list of points that map names to values")
    names = [name for axis in axes for name in _varied_names(axis)]
    if not names or not all(axes):
        raise ModelError("there is nothing to vary", hint="Name a parameter and its values, as in `--vary gamma=4,8`.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"`{repeated[0]}` is varied twice")
    if (count := math.prod(map(len, axes))) > MAX_POINTS:
        raise ModelError(f"the sweep has {count:,} points, and the most is {MAX_POINTS:,}")
    return [
        {name: value for point in combination for name, value in point.items()}
        for combination in itertools.product(*axes)
    ]


def _axes_of(factor: Vary) -> list[list[SweepPoint]]:
    """Returns the lists of points that a factor adds to the product: one for each name of a grid, or else just one.

    An empty cell of a DataFrame leaves its name out of that point.
    """
    if isinstance(factor, Mapping):
        return [[{name: value} for value in _grid_values(name, values)] for name, values in factor.items()]
    if isinstance(factor, pd.DataFrame):
        rows: list[dict[Any, object]] = factor.to_dict("records")
        # Only NaN differs from itself.
        return [[{name: cell for name, cell in row.items() if cell == cell and cell is not None} for row in rows]]
    return [list(factor) if isinstance(factor, Iterable) else [factor]]


def _grid_values(name: str, values: Any) -> list[object]:
    """Returns the values that a grid gives a name. A number, a text or a mapping by key is one value."""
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
        cold: Whether to start no point from another's solution.
        restart: Whether to discard the points that `out` holds.
        formats: The formats of tables and figures to write to `out`, besides CSV.
    """
    jobs = [job_at_point(loaded, job, point) for point in points]
    if out:
        check_output_options(out, formats)
    warm_start = not cold and _allows_warm_start(loaded.model)
    with loaded.task_context(job, out, strict=True, restart=restart) as bars:
        outcomes = solve_points(loaded, jobs, "Points", bars, warm_start=warm_start)
    table = build_sweep_table(loaded, job, points, outcomes)
    if out:
        save_sweep(
            table, SWEEP_FILE, out, loaded.provenance(job), formats, sweep_figure_files(table, loaded.model, formats)
        )
    return table


def _allows_warm_start(model: CheckedModel) -> bool:
    """Tells whether a point may start from another's solution, which it may not if the start could decide the answer.

    An estimate could reach another optimum, entry could end with other firms, and a `start` statement may be what
    picks the equilibrium.
    """
    has_estimate = any(isinstance(block, Estimation) for block in model.calibrations)
    return not (has_estimate or any(market.entry for market in model.markets) or model.starts)


def save_sweep(
    table: pd.DataFrame,
    file_name: str,
    folder: Path,
    provenance: Provenance,
    formats: Sequence[str] = (),
    figures: Iterable[NamedFile] = (),
) -> None:
    """Writes a sweep's table to a result folder as the CSV `file_name` and in other `formats`, with any figures."""
    files = [*table_files({Path(file_name).stem: table}, formats), *figures]
    layout = {"file": file_name, **table_layout(table)}
    record = {"kind": "sweep", **provenance.record, "sweep": table.attrs, "table": layout}
    commit_files(folder, files, record, provenance.files)


def build_sweep_table(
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
    """Returns a parameter's `given` values. Where a point gives none, it has the value `solved` in its baseline.

    All three Series have a row for each point and scenario, and each point's rows begin with its baseline.
    """
    is_baseline = scenarios == BASELINE
    baseline_values = solved.where(is_baseline).groupby(is_baseline.cumsum()).transform("first")
    return given.where(given.notna(), baseline_values).infer_objects()


def _without_repeated_column(values: pd.DataFrame, name: str, given: pd.Series, converged: pd.Series) -> pd.DataFrame:
    """Drops the column of a varied parameter's solved values, if each converged row only repeats the `given` value.

    Where a scenario or a fit has changed the value, the column is renamed to `NAME.solved` instead.
    """
    is_comparable = converged & values[name].notna()
    is_repeated = (values[name] == given)[is_comparable].all()
    return values.drop(columns=name) if is_repeated else values.rename(columns={name: f"{name}.solved"})
