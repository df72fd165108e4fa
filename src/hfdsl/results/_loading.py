"""Reads a result folder back. Only its JSON and CSV are read, so reading it runs no code."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.results.core.estimates import build_estimates_table
from hfdsl.results.core.provenance import RECORD_KEYS
from hfdsl.results.core.records import QuantityInfo, ResultsRecord, ResultValue, ScenarioRecord
from hfdsl.results.files.arguments import as_path
from hfdsl.results.files.atomic_files import has_sha256
from hfdsl.results.files.atomic_folder import MANIFEST, OTHER_KIND, JsonObject, committed_path, read_manifest
from hfdsl.results.files.escaping import unescape_formula
from hfdsl.support.array_types import Array
from hfdsl.support.text_files import read_bytes

# Reads the table that a layout in the manifest describes.
_TableReader: TypeAlias = Callable[[JsonObject], pd.DataFrame]
_LOADER_NAMES = {"results": "load_results", "sweep": "load_sweep"}


def read_results(folder: Path) -> tuple[ResultsRecord, JsonObject]:
    """Returns the results that were last saved in a folder, and the record of their provenance."""
    with _open_folder(folder, "results") as (manifest, read_table):
        scenarios, failures = {}, {}
        for name, summary in manifest["scenarios"].items():
            if summary["converged"]:
                scenarios[name] = _StoredScenario(summary, manifest["quantities"], read_table)
            else:
                failures[name] = str(summary["error"])
        rows = [_with_nan_for_null(row) for row in manifest.get("estimates", [])]
        estimates = pd.DataFrame(rows) if rows else build_estimates_table([])
        estimates.attrs["fits"] = manifest.get("fits", [])
        seconds, notes = dict(manifest["seconds"]), list(dict.fromkeys(manifest["notes"]))
        provenance = {key: manifest[key] for key in RECORD_KEYS} | {"verify": manifest.get("verify", "none")}
        return ResultsRecord(scenarios, seconds, notes, estimates, failures), provenance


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
    """Yields the manifest's record of the last run of this `kind`, "results" or "sweep", and a reader of its tables.

    A missing key or a wrong type that is met inside the `with` block is reported as a damaged manifest.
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
        if content is None or not has_sha256(content, expected_hash):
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


class _StoredScenario(ScenarioRecord):
    """Holds one scenario's values as they were read from a result folder."""

    def __init__(self, summary: JsonObject, descriptions: JsonObject, read_table: _TableReader) -> None:
        """Takes the scenario's entry in the manifest, and the role and description of every scenario's quantities."""
        self._single_values = _with_nan_for_null(summary["values"])
        self._single_values |= {name: float(text) for name, text in summary["infinite"].items()}
        self._tables = {tuple(layout["sets"]): read_table(layout) for layout in summary["tables"]}
        sets_by_name = {name: sets for sets, table in self._tables.items() for name in table.columns}
        sets_by_name |= dict.fromkeys(self._single_values, ())
        quantities = {
            name: QuantityInfo(name, str(entry["role"]), sets_by_name[name], str(entry["description"]))
            for name, entry in descriptions.items()
            if name in sets_by_name
        }
        super().__init__(quantities, summary["residual"], summary.get("deviation"))

    def value(self, name: str) -> ResultValue:
        """Returns the stored single value, or a copy of the name's column. An unknown name raises KeyError."""
        if name not in self.quantities:
            raise self.unknown_name_error(name)
        sets = self.quantities[name].sets
        return self._tables[sets][name].copy() if sets else self._single_values[name]

    def table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        """Returns a copy of the stored table over these sets."""
        return self._tables[sets].copy()

    def cell_values(self, name: str) -> Array:
        """Returns the name's column, which has NaN for the cells that do not exist."""
        return self._tables[self.quantities[name].sets][name].to_numpy()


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
