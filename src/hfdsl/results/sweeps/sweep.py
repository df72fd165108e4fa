"""A table of results over a grid or a list of points."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.parallel import Outcome
from hfdsl.results.core.job import Job, Loaded
from hfdsl.results.core.provenance import Provenance, plain
from hfdsl.results.core.run import chosen
from hfdsl.results.files.atomic_folder import store
from hfdsl.results.folders.saving import check_request, layout, sweep_figures, table_files
from .points import SEED, Point, job_at, solve_points

FILE, MOST_POINTS = "sweep.csv", 1_000_000
Vary: TypeAlias = Mapping[str, Any] | Iterable[Point] | pd.DataFrame


def points_of(*factors: Vary) -> list[Point]:
    """Every combination of a point from each factor. A mapping is a grid, whose last name changes fastest."""
    axes: list[list[Point]] = []
    for factor in factors:
        if isinstance(factor, Mapping):
            axes += [[{name: value} for value in _values(name, values)] for name, values in factor.items()]
        elif isinstance(factor, pd.DataFrame):
            axes.append(
                [{name: x for name, x in row.items() if x == x and x is not None} for row in factor.to_dict("records")]
            )
        else:
            axes.append(list(factor) if isinstance(factor, Iterable) else [factor])  # type: ignore[arg-type]
    if not all(isinstance(point, Mapping) for axis in axes for point in axis):
        raise ModelError("a sweep takes a list of values for each name, or a list of points that map names to values")
    names = [name for axis in axes for name in dict.fromkeys(name for point in axis for name in point)]
    if not names or not all(axes):
        raise ModelError("there is nothing to vary", hint="Name a parameter and its values, as in `--vary gamma=4,8`.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"`{twice[0]}` is varied twice")
    if (count := math.prod(map(len, axes))) > MOST_POINTS:
        raise ModelError(f"the sweep has {count:,} points, and the most is {MOST_POINTS:,}")
    return [{name: x for part in parts for name, x in part.items()} for parts in itertools.product(*axes)]


def _values(name: str, values: Any) -> list[Any]:
    listed = list(values) if pd.api.types.is_list_like(values) and not isinstance(values, Mapping) else [values]
    if not listed:
        raise ModelError(f"`{name}` is given no values to take")
    return listed


def sweep(
    loaded: Loaded,
    job: Job,
    points: Sequence[Point],
    out: Path | None,
    cold: bool = False,
    restart: bool = False,
    formats: Sequence[str] = (),
) -> pd.DataFrame:
    jobs = [job_at(loaded, job, point) for point in points]
    # Another start could lead an estimate to another optimum, and would cost a whole estimate to make.
    cold = cold or any(isinstance(block, Estimation) for block in loaded.model.calibrations)
    cold = cold or any(market.entry for market in loaded.model.markets)
    # A `start` may be what picks the equilibrium at each point.
    cold = cold or bool(loaded.model.starts)
    if out:
        check_request(out, formats)
    with loaded.running(job, out, strict=True, restart=restart) as bars:
        outcomes = solve_points(loaded, jobs, "Points", not cold, bars)
    table = table_of(loaded, job, points, outcomes)
    if out:
        save(table, FILE, out, loaded.provenance(job), formats, sweep_figures(table, loaded.model, formats))
    return table


def save(
    table: pd.DataFrame,
    name: str,
    folder: Path,
    provenance: Provenance,
    formats: Sequence[str] = (),
    figures: Iterable[tuple[str, bytes]] = (),
) -> None:
    files = [*table_files({Path(name).stem: table}, formats), *figures]
    record = {"kind": "sweep", **provenance.record, "sweep": table.attrs, "table": {"file": name, **layout(table)}}
    store(folder, files, record, provenance.files)


def table_of(loaded: Loaded, job: Job, points: Sequence[Point], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """A row for each point and scenario. `attrs` lists the `varied` names, and the columns that give a row's `status`."""
    names = chosen(loaded.scenarios, job.scenarios)
    varied = list(dict.fromkeys(name for point in points for name in point))
    places, values, statuses = [], [], []
    for point, outcome in zip(points, outcomes, strict=True):
        failed: dict[str, Any] = {"converged": False, "residual": None, "values": {}, "error": str(outcome.error)}
        summary = outcome.value or {"scenarios": dict.fromkeys(names, failed), "notes": []}
        for name, found in summary["scenarios"].items():
            places.append({**{x: _cell(point.get(x)) for x in varied}, "scenario": name})
            values.append(found["values"])
            notes = " ".join(summary["notes"]) or None
            failure = found["error"].partition("\n")[0] if "error" in found else None
            statuses.append((found["converged"], found["residual"], found.get("deviation"), failure, notes))
    where, results = pd.DataFrame(places), pd.DataFrame(values, index=range(len(values)))
    status = pd.DataFrame(statuses, columns=["converged", "residual", "deviation", "failure", "notes"])
    status = status.astype({"residual": float, "deviation": float})
    if SEED in varied and SEED not in loaded.model.quantities:
        where[SEED] = where[SEED].fillna(job.seed).astype(int)
    for name in (name for name in varied if name in results):
        results = _without_repeat(results, where, name, status.converged)
    # The model's own names come first.
    status.columns = [f"{name}_" if name in loaded.model.quantities else name for name in status]
    table = pd.concat([where, status.iloc[:, :2], results, status.iloc[:, 2:]], axis=1)
    # Programs unpack `status` into four names, so `deviation` is not among them.
    table.attrs = {"varied": varied, "status": list(status.columns.delete(2))}
    return table


def _cell(value: Any) -> Any:
    return json.dumps(plain(value), ensure_ascii=False) if pd.api.types.is_list_like(value) else value


def _without_repeat(results: pd.DataFrame, where: pd.DataFrame, name: str, solved: pd.Series) -> pd.DataFrame:
    """A varied parameter has a second column only if a scenario or a fit gives it another value."""
    baseline = results[name].where(where.scenario == BASELINE).groupby((where.scenario == BASELINE).cumsum())
    where[name] = where[name].where(where[name].notna(), baseline.transform("first")).infer_objects()
    finite = solved & results[name].notna()
    same = (results[name] == where[name])[finite].all()
    return results.drop(columns=name) if same else results.rename(columns={name: f"{name}.solved"})
