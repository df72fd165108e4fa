"""Writes results to a folder: one CSV file for each scenario and set, and a manifest."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from ..data.economy import Economy
from ..data.table import Cells
from ..errors import ModelError
from ..model.checked import Quantity
from .run import Run
from .values import all_cells, key_index, shown

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


def set_tables(economy: Economy) -> dict[str, pd.DataFrame]:
    """A table for each set or product of sets: keys, then every parameter, variable and report over it."""
    by_sets: dict[tuple[str, ...], list[Quantity]] = {}
    for quantity in shown(economy):
        if quantity.domain.letters:
            by_sets.setdefault(quantity.domain.sets, []).append(quantity)
    return {"-".join(sets): _table(economy, quantities) for sets, quantities in by_sets.items()}


def _table(economy: Economy, quantities: list[Quantity]) -> pd.DataFrame:
    tables = [economy.table(quantity.name) for quantity in quantities]
    cells = all_cells(economy, quantities[0].domain)
    if cells is None:
        used = np.unique(np.concatenate([np.stack(table.cells.positions) for table in tables], axis=1), axis=1)
        cells = Cells(tables[0].cells.sets, tuple(used), used.shape[1])
    frame = key_index(cells).to_frame(index=False)
    if len(cells.sets) == 1:
        elements, positions = cells.sets[0], cells.positions[0]
        while parent := economy.model.sets[elements.name].parent:
            elements, positions = economy.elements(parent), elements.parents_of(positions)
            frame[elements.name] = elements.labels[positions]
    values = {quantity.name: table.on(cells).values for quantity, table in zip(quantities, tables, strict=True)}
    return pd.concat([frame, pd.DataFrame(values)], axis=1)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A folder beside the target to write in first, so that a failure leaves what was there whole."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hfdsl-", dir=target.parent) as folder:
            yield Path(folder)
    except OSError as error:
        raise ModelError(f"cannot write in `{target.parent}`: {error.strerror}") from None


def _own_files(folder: Path) -> set[str]:
    """The files that an earlier run wrote here."""
    if not (folder / MANIFEST).exists():
        return set()
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, files = manifest["hfdsl_format"], {str(name) for name in manifest["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        raise ModelError(
            f"`{folder / MANIFEST}` was not written by hfdsl", hint="Choose another folder for `--out`."
        ) from None
    if version != FORMAT_VERSION:
        raise ModelError(f"`{folder}` holds results in format {version}, which this version cannot update")
    return files


def write_folder(run: Run, folder: Path, inputs: list[Path]) -> None:
    tables = {
        f"{name}/{sets}.csv": table
        for name, economy in run.economies.items()
        for sets, table in set_tables(economy).items()
    }
    tables |= {"estimates.csv": run.results.estimates} if len(run.results.estimates) else {}
    own, read = _own_files(folder), {path.resolve() for path in inputs}
    for name in tables:
        if (folder / name).resolve() in read or (name not in own and (folder / name).exists()):
            why = "is an input of this run" if (folder / name).resolve() in read else "was not written by hfdsl"
            raise ModelError(
                f"`{folder / name}` {why}, so it is not overwritten", hint="Choose another folder for `--out`."
            )
    manifest = {
        "hfdsl_format": FORMAT_VERSION,
        **run.summary(),
        "tables": list(tables),
        "files": sorted({*own, *tables}),
    }
    with staged(folder / MANIFEST) as stage:
        for at, table in enumerate(tables.values()):
            table.to_csv(stage / str(at), index=False)
        (stage / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        for at, name in enumerate(tables):
            (folder / name).parent.mkdir(exist_ok=True)
            os.replace(stage / str(at), folder / name)
        os.replace(stage / MANIFEST, folder / MANIFEST)
