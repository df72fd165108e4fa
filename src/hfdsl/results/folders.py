"""Writes a result folder: tables for each scenario and set, estimates, figures, and a manifest."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from hfdsl.errors import check_names, quote_names
from hfdsl.model.ir.model import CheckedModel
from hfdsl.results.core.records import ScenarioRecord
from hfdsl.results.core.run import Run
from hfdsl.results.files.atomic_folder import (
    MANIFEST,
    JsonObject,
    NamedFile,
    check_folder,
    commit_files,
    committed_path,
    portable_file_names,
    read_manifest,
)
from hfdsl.results.files.formats import FIGURE_FORMATS, TABLE_FORMATS, encode_table
from hfdsl.results.render.fits import latex_estimates

# Raise this when a program that reads estimates.json would have to change.
ESTIMATES_VERSION = 1


def check_output_options(folder: Path, formats: Sequence[str]) -> None:
    """Raises a ModelError for an unknown format or an unusable folder, which can be known before solving."""
    check_names(formats, [*TABLE_FORMATS, *FIGURE_FORMATS], "format")
    check_folder(folder)


def write_result_folder(run: Run, folder: Path, formats: Sequence[str] = ()) -> list[str]:
    """Writes a run's results to a folder, as CSV and in any other `formats`. Returns notes for the user."""
    check_output_options(folder, formats)
    results, summary = run.results, run.summary()
    if not results.scenarios and _has_solved_scenarios(folder):
        return [f"no scenario is solved, so the earlier results in `{folder}` are kept, and nothing is written."]
    tables = {"scenarios": results.table()} if results.scenarios else {}
    for name, subfolder in portable_file_names(results.scenarios).items():
        scenario_tables, manifest_entry = _tabulate_scenario(results.scenarios[name], subfolder)
        tables |= scenario_tables
        summary["scenarios"][name] |= manifest_entry
    quantities = {x.name: {"role": x.role, "description": x.description} for x in results.all_quantities()}
    record = {"kind": "results", **run.provenance.record, **summary, "quantities": quantities}
    notes: list[str] = []
    if earlier := commit_files(folder, _result_files(run, tables, formats, notes), record, run.provenance.files):
        notes.append(f"`{folder}` also holds files from an earlier run: {quote_names(earlier, 4)}.")
    return notes


def _has_solved_scenarios(folder: Path) -> bool:
    """Tells whether an earlier run wrote any table to the folder other than its estimates."""
    path = committed_path(folder, MANIFEST)
    names = read_manifest(path)["files"] if path.exists() else ()
    return any(name.endswith(".csv") and name != "estimates.csv" for name in names)


def _tabulate_scenario(scenario: ScenarioRecord, subfolder: str) -> tuple[dict[str, pd.DataFrame], JsonObject]:
    """Returns a scenario's tables by their paths without a suffix, and what the manifest needs to read it back.

    That is each table's layout, and the single values that are infinite, which JSON cannot hold as numbers.
    """
    infinite = {name: str(x) for name, x in scenario.single_values().items() if x in (math.inf, -math.inf)}
    stems = portable_file_names("-".join(sets) for sets in scenario.table_sets).values()
    tables, layouts = {}, []
    for sets, stem in zip(scenario.table_sets, stems, strict=True):
        tables[f"{subfolder}/{stem}"] = table = scenario.table(sets)
        layouts.append({"file": f"{subfolder}/{stem}.csv", "sets": sets, **table_layout(table)})
    return tables, {"infinite": infinite, "tables": layouts}


def _result_files(
    run: Run, tables: Mapping[str, pd.DataFrame], formats: Sequence[str], notes: list[str]
) -> Iterator[NamedFile]:
    """Yields the files of the tables, estimates and figures in turn. A figure that fails adds a note to `notes`."""
    yield from table_files(tables, formats)
    if len(estimates := run.results.estimates):
        yield from table_files({"estimates": estimates}, [suffix for suffix in formats if suffix != "tex"])
        yield "estimates.tex", latex_estimates(estimates).encode()
        record = {"hfdsl_estimates": ESTIMATES_VERSION, **run.summarize_estimates()}
        yield "estimates.json", json.dumps(record, indent=1).encode()
    if suffixes := [suffix for suffix in FIGURE_FORMATS if suffix in formats]:
        from hfdsl.results.render.plot import build_model_charts, chart_files  # Imports matplotlib, which is slow.

        yield from chart_files(build_model_charts(run, notes), suffixes)


def table_files(tables: Mapping[str, pd.DataFrame], formats: Sequence[str]) -> Iterator[NamedFile]:
    """Yields each table as CSV and in each table format among `formats`. Its key is its path without a suffix."""
    for suffix in TABLE_FORMATS:
        if suffix == "csv" or suffix in formats:
            yield from ((f"{stem}.{suffix}", encode_table(table, suffix)) for stem, table in tables.items())


def sweep_figure_files(table: pd.DataFrame, model: CheckedModel, formats: Sequence[str]) -> Iterator[NamedFile]:
    """Yields a figure of each numeric report in a sweep's table, or of each variable if there is no such report.

    Each comes in every figure format among `formats`.
    """
    if suffixes := [suffix for suffix in FIGURE_FORMATS if suffix in formats]:
        from hfdsl.results.render.plot import build_sweep_chart, chart_files  # Imports matplotlib, which is slow.

        varied = table.attrs["varied"]
        drawable = [name for name in table.select_dtypes("number") if name not in varied]
        reports = [report.name for report in model.quantities_with_role("report") if report.name in drawable]
        variables = [variable.name for variable in model.quantities_with_role("var") if variable.name in drawable]
        charts = {name: build_sweep_chart(table, name, varied) for name in reports or variables}
        yield from chart_files(charts, suffixes)


def table_layout(table: pd.DataFrame) -> JsonObject:
    """Returns what a CSV file does not say about a table, so that it can be read back with the same types.

    `keys` and `columns` are names. `text`, `whole` and `logical` are positions among the file's columns, keys first.
    """
    keys = [name for name in table.index.names if name is not None]
    columns: list[pd.Index | pd.Series] = [table.index.get_level_values(level) for level in range(len(keys))]
    columns += [column for _, column in table.items()]
    return {
        "keys": keys,
        "columns": list(table.columns),
        "text": [position for position, column in enumerate(columns) if not is_numeric_dtype(column)],
        "whole": [position for position, column in enumerate(columns) if is_integer_dtype(column)],
        "logical": [position for position, column in enumerate(columns) if is_bool_dtype(column)],
    }
