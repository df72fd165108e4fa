"""What a result was computed from."""

from __future__ import annotations

import math
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.data.arrays.cells import is_number
from hfdsl.data.readers.sheet import to_cells
from hfdsl.errors import Source
from hfdsl.results.files.atomic_files import digest
from hfdsl.support.resources import GENERATED, version_of
from hfdsl.support.text_files import read_bytes
from hfdsl.syntax import ast as t

# Stands for the name of a file, for a conduct that was given as an option.
CONDUCT = "conduct"
RECORD = ("model", "data", "parameters", "conduct", "seed", "solver", "versions")
_PACKAGES = ("hfdsl", "casadi", "numpy", "pandas", "scipy", "sympy")


@dataclass(frozen=True, eq=False)
class Provenance:
    """`nodes` are the model's declarations. `data` holds the tables given in place of its own: paths or DataFrames."""

    nodes: tuple[t.Node, ...]
    data: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    conduct: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    solver: str = "auto"
    other_files: tuple[Path, ...] = ()
    verify: str = "sample"

    def __post_init__(self) -> None:
        # Hashing waits until it is asked for. Until then, it is enough to know whether a table has changed.
        self._stamps  # noqa: B018

    @property
    def title(self) -> str:
        title = next((node.text for node in self.nodes if isinstance(node, t.Title)), "")
        return title.removesuffix(GENERATED) if self.data and self.data.keys() >= self._declared.keys() else title

    @property
    def _declared(self) -> dict[str, Path]:
        return {x.head.name: x.file for x in self.nodes if isinstance(x, t.Data)}

    @cached_property
    def sources(self) -> list[Source]:
        every = dict.fromkeys(node.span.source for node in _statements(self.nodes))
        return [source for source in every if source.name != CONDUCT]

    @cached_property
    def tables(self) -> dict[str, Any]:
        return {
            name: x.copy(deep=False) if isinstance(x, pd.DataFrame) else Path(x)
            for name, x in {**self._declared, **self.data}.items()
        }

    @cached_property
    def _stamps(self) -> dict[str, tuple[int, int] | None]:
        return {name: _stamp(table) for name, table in self.tables.items()}

    @property
    def files(self) -> list[Path]:
        """What must not be overwritten."""
        tables = [table for table in self.tables.values() if isinstance(table, Path)]
        return [*(source.folder / source.name for source in self.sources), *tables, *self.other_files]

    @cached_property
    def record(self) -> dict[str, Any]:
        """For a manifest. It names files without their folders, which would say more than a user means to share."""
        files = [{"file": x.name, "sha256": digest(x.text.encode()), "text": x.text} for x in self.sources]
        return {
            "model": {"title": self.title, "files": files},
            "data": {name: _fingerprint(table, self._stamps[name]) for name, table in self.tables.items()},
            "parameters": plain({name: _as_read(value) for name, value in self.settings.items()}),
            "conduct": dict(self.conduct),
            "seed": int(self.seed),
            "solver": self.solver,
            "verify": self.verify,
            "versions": {"python": platform.python_version(), **{name: version_of(name) for name in _PACKAGES}},
        }


def _statements(nodes: Iterable[Any]) -> Iterator[t.Node]:
    """The declarations and what their blocks hold, since a file may replace one line of another's block."""
    for node in (node for node in nodes if isinstance(node, t.Node)):
        yield node
        for part in (getattr(node, own.name) for own in fields(node)):
            yield from (x for x in (part if isinstance(part, tuple) else ()) if isinstance(x, t.Node))


def _as_read(value: Any) -> Any:
    """The command line gives a number as text."""
    if not isinstance(value, str) or not is_number(value):
        return value
    cell = to_cells(pd.Series([value])).tolist()[0]
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell


def _stamp(table: Any) -> tuple[int, int] | None:
    """None for a pipe, which cannot be read twice, and for a table that nothing uses, which need not exist."""
    if isinstance(table, Path) and os.path.isfile(table):
        status = os.stat(table)
        return status.st_mtime_ns, status.st_size
    return None


def _fingerprint(table: Any, stamp: tuple[int, int] | None) -> dict[str, str | None]:
    if isinstance(table, pd.DataFrame):
        return {"file": None, "sha256": digest(table.to_csv(lineterminator="\n").encode())}
    is_unchanged = stamp is not None and stamp == _stamp(table)
    return {"file": table.name, "sha256": digest(read_bytes(table)) if is_unchanged else None}


def plain(value: Any) -> Any:
    """The value in JSON's types. A number that is not finite becomes its name."""
    if isinstance(value, Mapping | pd.Series):
        return {", ".join(map(str, key)) if isinstance(key, tuple) else str(key): plain(x) for key, x in value.items()}
    if isinstance(value, Real) and math.isfinite(value):
        return int(value) if isinstance(value, Integral) else float(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return [plain(x) for x in value] if isinstance(value, list | tuple | range) else str(value)
