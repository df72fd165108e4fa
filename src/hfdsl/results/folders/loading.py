"""Reads a result folder back. It holds only JSON and CSV, so reading it runs nothing."""

from __future__ import annotations

import copy
import io
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.results.core.estimates import estimates_table
from hfdsl.results.core.provenance import RECORD
from hfdsl.results.core.records import Entry, Results, ScenarioResult
from hfdsl.results.files.arguments import as_path
from hfdsl.results.files.atomic_files import has_digest
from hfdsl.results.files.atomic_folder import MANIFEST, OTHER, committed, read_manifest
from hfdsl.results.files.escaping import restored
from hfdsl.support.array_types import Array
from hfdsl.support.text_files import read_bytes

_READERS = {"results": "load_results", "sweep": "load_sweep"}


def load_results(folder: str | Path) -> Results:
    """The results that `hfdsl solve --out` or `Results.save` last wrote to a folder."""
    with _opened(as_path(folder, "the folder"), "results") as (manifest, read):
        return StoredResults(manifest, read)


def load_sweep(folder: str | Path) -> pd.DataFrame:
    """The table that a sweep or replications last wrote to a folder, with a row for each point and scenario."""
    with _opened(as_path(folder, "the folder"), "sweep") as (manifest, read):
        table = _table(read(manifest["table"]["file"]), manifest["table"])
        table.attrs = dict(manifest["sweep"])
        return table


@contextmanager
def _opened(folder: Path, kind: str) -> Iterator[tuple[dict[str, Any], Callable[[str], bytes]]]:
    """The manifest, and a function that reads one of its files."""
    path = committed(folder, MANIFEST)
    if not path.is_file():
        raise ModelError(f"`{folder}` holds no results", hint=f"A folder that `--out` wrote has a `{MANIFEST}`.")
    manifest = read_manifest(path)

    def read(name: str) -> bytes:
        known, file = manifest["files"][name], committed(folder, name)
        content = read_bytes(file) if file.is_file() else None
        if content is None or not has_digest(content, known):
            raise ModelError(f"`{folder / name}` has been edited or removed since it was written", hint="Solve again.")
        return content

    try:
        if manifest["kind"] != kind and OTHER not in manifest:
            held = "a sweep" if kind == "results" else "no sweep"
            raise ModelError(f"`{folder}` holds {held}", hint=f"Read it with `hfdsl.{_READERS[manifest['kind']]}`.")
        yield manifest if manifest["kind"] == kind else manifest[OTHER], read
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise ModelError(f"`{path}` is damaged", hint="Solve again.") from None


class StoredResults(Results):
    def __init__(self, manifest: Mapping[str, Any], read: Callable[[str], bytes]) -> None:
        outcomes = manifest["scenarios"].items()
        scenarios = {name: _Scenario(x, manifest["quantities"], read) for name, x in outcomes if x["converged"]}
        failures = {name: str(x["error"]) for name, x in outcomes if not x["converged"]}
        rows = [{key: _value(x) for key, x in row.items()} for row in manifest.get("estimates", [])]
        estimates = pd.DataFrame(rows) if rows else estimates_table([])
        estimates.attrs["fits"] = manifest.get("fits", [])
        super().__init__(scenarios, manifest["seconds"], manifest["notes"], estimates, failures)
        self._record = {key: manifest[key] for key in RECORD} | {"verify": manifest.get("verify", "none")}

    @property
    def provenance(self) -> dict[str, Any]:
        return copy.deepcopy(self._record)


class _Scenario(ScenarioResult):
    def __init__(self, outcome: Mapping[str, Any], quantities: Mapping[str, Any], read: Callable[[str], bytes]) -> None:
        self.residual, self.deviation = outcome["residual"], outcome.get("deviation")
        self._single = {name: _value(value) for name, value in outcome["values"].items()}
        self._single |= {name: float(text) for name, text in outcome["infinite"].items()}
        self._tables = {tuple(layout["sets"]): _table(read(layout["file"]), layout) for layout in outcome["tables"]}
        sets = {name: own for own, table in self._tables.items() for name in table} | dict.fromkeys(self._single, ())
        self._entries = {
            name: Entry(name, str(x["role"]), sets[name], str(x["description"]))
            for name, x in quantities.items()
            if name in sets
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self._entries:
            raise self._unknown(name)
        return self._single[name] if name in self._single else self._tables[self._entries[name].sets][name].copy()

    def _table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        return self._tables[sets].copy()

    def _cells(self, name: str) -> Array:
        return self[name].to_numpy()


def _value(value: Any) -> Any:
    return math.nan if value is None else value


def _table(content: bytes, layout: Mapping[str, Any]) -> pd.DataFrame:
    keys, width = len(layout["keys"]), len(layout["keys"]) + len(layout["columns"])
    table = pd.read_csv(io.BytesIO(content), header=0, names=range(width), dtype=object, na_filter=False)
    for at in range(width):
        cells = table[at].to_numpy(object)
        if at in layout["text"]:
            table[at] = [restored(cell) if cell or at < keys else None for cell in cells]
        elif at in layout.get("logical", ()):
            table[at] = cells == "True"
        else:
            # Python reads a number back to the last bit.
            table[at] = np.where(cells == "", "nan", cells).astype(int if at in layout["whole"] else float)
    table = table.set_index(list(range(keys))).rename_axis(layout["keys"]) if keys else table
    return table.set_axis(layout["columns"], axis=1)
