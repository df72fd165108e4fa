"""Saves results to a folder, and loads them back.

A result folder holds tables for each scenario and set, estimates, figures, and a manifest. The *manifest* is a JSON
file that describes the run, and lists each file with its hash. A table's *layout* is its entry in the manifest, which
gives the names and types of its columns.

Only the folder's JSON and CSV files are read, so loading it runs no code.
"""

import io
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from hfdsl.errors import ModelError, check_names, quote_names
from hfdsl.model.ir.model import CheckedModel
from hfdsl.support.text_files import read_bytes
from .core.figure_points import keep_missing_points
from .core.folder_scenario import FolderScenario
from .core.model_files import ModelFile
from .core.provenance import RECORD_KEYS
from .core.records import EconomyScenario, QuantityInfo, ResultsRecord, ScenarioRecord, build_estimates_table, with_fits
from .core.run import Run
from .core.stored import StoredModel
from .files import atomic_files
from .files.arguments import as_path
from .files.atomic_files import MANIFEST, OTHER_KIND, JsonObject, NamedFile, committed_path, read_manifest
from .files.formats import FIGURE_FORMATS, TABLE_FORMATS, encode_table, unescape_formula
from .render.tables import latex_estimates

# Raise this when a program that reads estimates.json would have to change.
ESTIMATES_VERSION = 1
# The version of the manifest's optional entry `plotting`. An entry of another version is ignored.
_PLOTTING_VERSION = 1

# Reads the table that a layout in the manifest describes.
_TableReader: TypeAlias = Callable[[JsonObject], pd.DataFrame]
_LOADER_NAMES = {"results": "load_results", "sweep": "load_sweep"}


def check_output_options(folder: Path, formats: Sequence[str]) -> None:
    """Raises a ModelError if one of `formats` is unknown, or if results cannot be written to `folder`.

    Commands call this before they solve, so that a mistyped option does not waste a long run.
    """
    check_names(formats, [*TABLE_FORMATS, *FIGURE_FORMATS], "format")
    atomic_files.check_folder(folder)


def write_result_folder(run: Run, folder: Path, formats: Sequence[str]) -> list[str]:
    """Writes a run's results to a folder, as CSV and in any other `formats`. Returns notes for the user."""
    check_output_options(folder, formats)
    results, summary = run.results, run.summary()
    if not results.scenarios and _has_solved_scenarios(folder):
        return [f"no scenario is solved, so the earlier results in `{folder}` are kept, and nothing is written."]
    tables = {"scenarios": results.table()} if results.scenarios else {}
    subfolders, stored = atomic_files.portable_file_names(results.scenarios), StoredModel.of_run(run.provenance)
    for name, scenario in results.scenarios.items():
        by_sets = {sets: scenario.table(sets) for sets in (*scenario.table_sets, *_nested_sets(scenario))}
        scenario_tables, manifest_entry = _tabulate_scenario(scenario, by_sets, subfolders[name])
        tables |= scenario_tables
        summary["scenarios"][name] |= manifest_entry
        head = name, scenario.quantities, scenario.residual, scenario.deviation
        stored.scenario_records[name] = FolderScenario(*head, scenario.single_values(), by_sets, stored)
    keep_missing_points(results.scenarios, stored.scenario_records)
    points, plotting = _tabulate_points(stored)
    quantities = {x.name: {"role": x.role, "description": x.description} for x in results.all_quantities()}
    record = {"kind": "results", **run.provenance.record, **summary, "quantities": quantities, "plotting": plotting}
    notes: list[str] = []
    files = chain(
        table_files(tables, formats), table_files(points, ()), _estimate_and_figure_files(run, formats, notes)
    )
    if earlier := atomic_files.commit_files(folder, files, record, run.provenance.files):
        notes.append(f"`{folder}` also holds files from an earlier run: {quote_names(earlier, 4)}.")
    return notes


def _nested_sets(scenario: ScenarioRecord) -> list[tuple[str, ...]]:
    """Returns each nested set that indexes a value. It needs a table for its parents, even if no value is in that."""
    names = dict.fromkeys(name for sets in scenario.table_sets for name in sets)
    return [(name,) for name in names if isinstance(scenario, EconomyScenario) and scenario.parent_set(name)]


def _has_solved_scenarios(folder: Path) -> bool:
    """Tells whether an earlier run wrote any table to the folder other than its estimates."""
    path = committed_path(folder, MANIFEST)
    names = read_manifest(path)["files"] if path.exists() else ()
    return any(name.endswith(".csv") and name != "estimates.csv" for name in names)


def _tabulate_scenario(
    scenario: ScenarioRecord, by_sets: Mapping[tuple[str, ...], pd.DataFrame], subfolder: str
) -> tuple[dict[str, pd.DataFrame], JsonObject]:
    """Returns the tables of one scenario, which are given `by_sets`, and the scenario's entry for the manifest.

    The tables are keyed by their paths without a suffix, such as "baseline/firm" if `subfolder` is "baseline". The
    entry holds each table's layout. It also holds, as text, any infinite value that has no index, since JSON has no
    infinity.
    """
    infinite = {name: str(x) for name, x in scenario.single_values().items() if x in (math.inf, -math.inf)}
    stems = atomic_files.portable_file_names("-".join(sets) for sets in by_sets).values()
    tables, layouts = {}, []
    for sets, stem in zip(by_sets, stems, strict=True):
        tables[f"{subfolder}/{stem}"] = table = by_sets[sets]
        layouts.append({"file": f"{subfolder}/{stem}.csv", "sets": sets, **table_layout(table)})
    return tables, {"infinite": infinite, "tables": layouts, "noise": scenario.all_noise()}


def _tabulate_points(stored: StoredModel) -> tuple[dict[str, pd.DataFrame], JsonObject]:
    """Returns the stored points of figures, by their paths without a suffix, and the manifest's entry `plotting`."""
    layers = {
        f"{figure}-{position + 1}-{name}": ({"scenario": name, "figure": figure, "layer": position}, points)
        for name, scenario in stored.scenario_records.items()
        for (figure, position), points in scenario.stored_points.items()
    }
    tables, layouts = {}, []
    for label, stem in atomic_files.portable_file_names(layers).items():
        place, tables[f"figures/{stem}"] = layers[label]
        layouts.append({**place, "file": f"figures/{stem}.csv", **table_layout(tables[f"figures/{stem}"])})
    return tables, {
        "version": _PLOTTING_VERSION,
        "model": stored.files.to_record(with_folders=False),
        "points": layouts,
    }


def _estimate_and_figure_files(run: Run, formats: Sequence[str], notes: list[str]) -> Iterator[NamedFile]:
    """Yields the files of the estimates, and then of the figures. A figure that fails adds a note to `notes`."""
    if len(estimates := run.results.estimates):
        yield from table_files({"estimates": estimates}, [suffix for suffix in formats if suffix != "tex"])
        yield "estimates.tex", latex_estimates(estimates).encode()
        record = {"hfdsl_estimates": ESTIMATES_VERSION, **run.summarize_estimates()}
        yield "estimates.json", json.dumps(record, indent=1).encode()
    if suffixes := [suffix for suffix in FIGURE_FORMATS if suffix in formats]:
        from .render.plot import build_model_charts, chart_files  # Imports matplotlib, which is slow.

        yield from chart_files(build_model_charts(run, notes), suffixes)


def table_files(tables: Mapping[str, pd.DataFrame], formats: Sequence[str]) -> Iterator[NamedFile]:
    """Yields the path and content of a CSV file for each table, and of a file in each table format in `formats`.

    The keys of `tables` are the files' paths without a suffix. Figure formats in `formats` are ignored.
    """
    for suffix in TABLE_FORMATS:
        if suffix == "csv" or suffix in formats:
            yield from ((f"{stem}.{suffix}", encode_table(table, suffix)) for stem, table in tables.items())


def sweep_figure_files(table: pd.DataFrame, model: CheckedModel, formats: Sequence[str]) -> Iterator[NamedFile]:
    """Yields the path and content of each figure of a sweep, in every figure format that is in `formats`.

    There is a figure for each of the model's reports that is a numeric column of `table`, drawn against what was
    varied. If there is no such report, the model's variables are drawn instead.
    """
    if suffixes := [suffix for suffix in FIGURE_FORMATS if suffix in formats]:
        from .render.plot import build_sweep_chart, chart_files  # Imports matplotlib, which is slow.

        varied = table.attrs["varied"]
        drawable = [name for name in table.select_dtypes("number") if name not in varied]
        reports = [report.name for report in model.quantities_with_role("report") if report.name in drawable]
        variables = [variable.name for variable in model.quantities_with_role("var") if variable.name in drawable]
        charts = {name: build_sweep_chart(table, name, varied) for name in reports or variables}
        yield from chart_files(charts, suffixes)


def table_layout(table: pd.DataFrame) -> JsonObject:
    """Returns the names and types of a table's columns, so that its CSV file can be read back exactly.

    In the result, `keys` lists the names of the index levels, and `columns` the names of the other columns. `text`,
    `whole` and `logical` list the positions of the text, integer and Boolean columns. Positions count the columns of
    the file, in which the keys come first.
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


def read_results(folder: Path) -> tuple[ResultsRecord, StoredModel]:
    """Returns the results that were last saved in a folder, and their model."""
    with _open_folder(folder, "results") as (manifest, read_table):
        provenance = {key: manifest[key] for key in RECORD_KEYS} | {"verify": manifest.get("verify", "none")}
        plotting = manifest.get("plotting", {})
        plotting = plotting if plotting.get("version") == _PLOTTING_VERSION else {}
        stored = StoredModel(provenance, ModelFile.from_record(plotting["model"]) if plotting else None)
        scenarios, failures = stored.scenario_records, {}
        for name, summary in manifest["scenarios"].items():
            if summary["converged"]:
                scenarios[name] = _read_scenario(name, summary, manifest["quantities"], read_table, stored)
            else:
                failures[name] = str(summary["error"])
        for layout in plotting.get("points", []):
            scenarios[layout["scenario"]].stored_points[layout["figure"], layout["layer"]] = read_table(layout)
        rows = [_with_nan_for_null(row) for row in manifest.get("estimates", [])]
        estimates = with_fits(pd.DataFrame(rows) if rows else build_estimates_table([]), manifest.get("fits", []))
        seconds, notes = dict(manifest["seconds"]), list(dict.fromkeys(manifest["notes"]))
        return ResultsRecord(scenarios, seconds, notes, estimates, failures), stored


def load_sweep(folder: str | Path) -> pd.DataFrame:
    """Returns the table that a sweep or replications last wrote to a folder, with a row for each point and scenario.

    Raises:
        ModelError: If the folder holds no sweep, or its table has been edited or removed.
    """
    with _open_folder(as_path(folder, "the folder"), "sweep") as (manifest, read_table):
        table = read_table(manifest["table"])
        table.attrs = dict(manifest["sweep"])
        return table


@contextmanager
def _open_folder(folder: Path, kind: str) -> Iterator[tuple[JsonObject, _TableReader]]:
    """Yields what the manifest of `folder` says about the last run of one `kind`, and a function that reads tables.

    `kind` is "results" or "sweep". The function takes a table's layout and returns the DataFrame.

    Raises a ModelError if the folder holds no run of that kind. A KeyError, TypeError or the like from the `with` block
    also becomes a ModelError, which says that the manifest is damaged.
    """
    path = committed_path(folder, MANIFEST)
    if not path.is_file():
        raise ModelError(f"`{folder}` holds no results", hint=f"A folder that `--out` wrote has a `{MANIFEST}`.")
    manifest = read_manifest(path)

    def read_table(layout: JsonObject) -> pd.DataFrame:
        """Reads the file that the layout names, and raises a ModelError unless it has the hash in the manifest."""
        name = layout["file"]
        expected_hash, file = manifest["files"][name], committed_path(folder, name)
        content = read_bytes(file) if file.is_file() else None
        if content is None or not atomic_files.has_sha256(content, expected_hash):
            raise ModelError(f"`{folder / name}` has been edited or removed since it was written", hint="Solve again.")
        return _parse_table(content, layout)

    try:
        if manifest["kind"] != kind and OTHER_KIND not in manifest:
            held = "a sweep" if kind == "results" else "no sweep"
            loader = _LOADER_NAMES[manifest["kind"]]
            raise ModelError(f"`{folder}` holds {held}", hint=f"Read it with `hfdsl.{loader}`.")
        yield manifest if manifest["kind"] == kind else manifest[OTHER_KIND], read_table
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise ModelError(f"`{path}` is damaged", hint="Solve again.") from None


def _read_scenario(
    name: str, summary: JsonObject, descriptions: JsonObject, read_table: _TableReader, stored: StoredModel
) -> FolderScenario:
    """Reads all of one scenario's tables.

    Args:
        summary: The scenario's entry in the manifest.
        descriptions: The role and description of each quantity, by name. It may include those of other scenarios.
        read_table: Reads the table that a layout describes.
    """
    single_values = _with_nan_for_null(summary["values"]) | {x: float(text) for x, text in summary["infinite"].items()}
    tables = {tuple(layout["sets"]): read_table(layout) for layout in summary["tables"]}
    sets_by_name = {column: sets for sets, table in tables.items() for column in table.columns}
    sets_by_name |= dict.fromkeys(single_values, ())
    quantities = {
        quantity: QuantityInfo(quantity, str(entry["role"]), sets_by_name[quantity], str(entry["description"]))
        for quantity, entry in descriptions.items()
        if quantity in sets_by_name
    }
    residual, deviation = summary["residual"], summary.get("deviation")
    scenario = FolderScenario(name, quantities, residual, deviation, single_values, tables, stored)
    scenario.stored_noise = dict(summary.get("noise", {}))
    return scenario


def _with_nan_for_null(values: JsonObject) -> JsonObject:
    """Returns a copy with NaN for each None, which stands in JSON for a number that is not finite."""
    return {name: math.nan if value is None else value for name, value in values.items()}


def _parse_table(content: bytes, layout: JsonObject) -> pd.DataFrame:
    """Parses a CSV file into a table with the keys, column names and types that its `layout` in the manifest gives."""
    key_count = len(layout["keys"])
    positions = range(key_count + len(layout["columns"]))
    table = pd.read_csv(io.BytesIO(content), header=0, names=positions, dtype=object, na_filter=False)
    for position in positions:
        cells = table[position].to_numpy(object)
        if position in layout["text"]:
            # An empty cell is a missing value, but a key may be the empty text.
            table[position] = [unescape_formula(cell) if cell or position < key_count else None for cell in cells]
        elif position in layout.get("logical", ()):
            table[position] = cells == "True"
        else:
            # Python reads a number back to the last bit, which pandas' default parser does not.
            table[position] = np.where(cells == "", "nan", cells).astype(int if position in layout["whole"] else float)
    if key_count:
        table = table.set_index(list(range(key_count))).rename_axis(layout["keys"])
    return table.set_axis(layout["columns"], axis=1)
