"""What a result folder holds: tables for each scenario and set, figures, and a manifest."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from hfdsl.errors import check_names, listing
from hfdsl.model.ir.model import Model
from hfdsl.results.core.run import Run
from hfdsl.results.files.atomic_folder import MANIFEST, check_folder, committed, portable, read_manifest, store
from hfdsl.results.files.formats import FIGURE_FORMATS, TABLE_FORMATS, encoded

ESTIMATES_VERSION = 1


def check_request(folder: Path, formats: Sequence[str]) -> None:
    """Raises what can be known before solving."""
    check_names(formats, [*TABLE_FORMATS, *FIGURE_FORMATS], "format")
    check_folder(folder)


def write_folder(run: Run, folder: Path, formats: Sequence[str] = ()) -> list[str]:
    """Writes CSV and the other formats. Returns what a user must be told."""
    check_request(folder, formats)
    results, summary, notes = run.results, run.summary(), list[str]()
    if not results and _holds_solutions(folder):
        return [f"no scenario is solved, so the earlier results in `{folder}` are kept, and nothing is written."]
    tables = {"scenarios": results.table()} if results else {}
    for name, place in portable(results).items():
        result, outcome = results[name], summary["scenarios"][name]
        stems = portable("-".join(sets) for sets in result._products())
        outcome["infinite"] = {key: str(x) for key, x in run.scalars(name).items() if x in (math.inf, -math.inf)}
        outcome["tables"] = []
        for sets, stem in zip(result._products(), stems.values(), strict=True):
            tables[f"{place}/{stem}"] = table = result.table(*sets)
            outcome["tables"].append({"file": f"{place}/{stem}.csv", "sets": sets, **layout(table)})
    entries = {x.name: x for result in results.values() for x in result._entries.values()}
    quantities = {name: {"role": x.role, "description": x.description} for name, x in entries.items()}
    record = {"kind": "results", **results.provenance, **summary, "quantities": quantities}

    def files() -> Iterator[tuple[str, bytes]]:
        yield from table_files(tables, formats)
        yield from _estimate_files(run, formats) if len(results.estimates) else ()
        if suffixes := [x for x in FIGURE_FORMATS if x in formats]:
            from hfdsl.results.render.plot import chart_files, model_charts

            yield from chart_files(model_charts(results, notes), suffixes)

    earlier = store(folder, files(), record, results._origin().files)
    return notes + ([f"`{folder}` also holds files from an earlier run: {listing(earlier, 4)}."] if earlier else [])


def _holds_solutions(folder: Path) -> bool:
    path = committed(folder, MANIFEST)
    return path.exists() and any(
        name.endswith(".csv") and name != "estimates.csv" for name in read_manifest(path)["files"]
    )


def _estimate_files(run: Run, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    from hfdsl.results.render.fits import latex_estimates

    yield from table_files({"estimates": run.results.estimates}, [x for x in formats if x != "tex"])
    yield "estimates.tex", latex_estimates(run.results.estimates).encode()
    yield "estimates.json", json.dumps({"hfdsl_estimates": ESTIMATES_VERSION, **run.estimated()}, indent=1).encode()


def table_files(tables: Mapping[str, pd.DataFrame], formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    for suffix in (x for x in TABLE_FORMATS if x in ("csv", *formats)):
        yield from ((f"{stem}.{suffix}", encoded(table, suffix)) for stem, table in tables.items())


def sweep_figures(table: pd.DataFrame, model: Model, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """A figure for each report with a single value, or if there is none, for each such variable."""
    if suffixes := [x for x in FIGURE_FORMATS if x in formats]:
        from hfdsl.results.render.plot import chart_files, sweep_chart

        numbers = [name for name in table.select_dtypes("number") if name not in table.attrs["varied"]]
        reports, variables = (
            [x.name for x in model.quantities_with_role(role) if x.name in numbers] for role in ("report", "var")
        )
        charts = {name: sweep_chart(table, name, table.attrs["varied"]) for name in reports or variables}
        yield from chart_files(charts, suffixes)


def layout(table: pd.DataFrame) -> dict[str, Any]:
    """What a CSV file does not say: which columns are keys, and which hold text, whole numbers or truth values."""
    keys = [name for name in table.index.names if name is not None]
    columns = [*map(table.index.get_level_values, range(len(keys))), *(column for _, column in table.items())]
    return {
        "keys": keys,
        "columns": list(table.columns),
        "text": [at for at, column in enumerate(columns) if not is_numeric_dtype(column)],
        "whole": [at for at, column in enumerate(columns) if is_integer_dtype(column)],
        "logical": [at for at, column in enumerate(columns) if is_bool_dtype(column)],
    }
