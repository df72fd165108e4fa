"""Records what a result was computed from: the model's text, the data, the options and the versions."""

import math
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from hfdsl.data.arrays.values import is_number_or_missing
from hfdsl.data.readers.columns import parse_column
from hfdsl.errors import Source
from hfdsl.results.files.atomic_files import JsonObject, sha256_of
from hfdsl.support.resources import GENERATED_DATA_SUFFIX, version_of
from hfdsl.support.text_files import read_bytes
from hfdsl.syntax import ast
from .model_files import CONDUCT_SOURCE, ModelFile

DataSource: TypeAlias = Path | pd.DataFrame
# A file's time of last change, in nanoseconds, and its size.
_FileStamp: TypeAlias = tuple[int, int]

# The keys of `Provenance.record` that every manifest has. Early ones lack `verify`.
RECORD_KEYS = ("model", "data", "parameters", "conduct", "seed", "solver", "versions")
_PACKAGES = ("hfdsl", "casadi", "numpy", "pandas", "scipy", "sympy")


class StoredRun(NamedTuple):
    """The `record` of an earlier run's provenance, and the `nodes` under which figures read its stored values."""

    record: JsonObject
    nodes: ast.Nodes


@dataclass(frozen=True, eq=False)
class Provenance:
    """Holds the inputs and options of a run.

    Attributes:
        nodes: The model's declarations, with the changes of `conduct` made.
        data: The tables that were given in place of the model's own.
        settings: The parameter values that were given in place of the model's own.
        other_files: Further files that the run read, such as a YAML file of parameters.
        model_file: The texts that `nodes` were read from.
        stored: What was kept of the run, if it is an earlier one whose results were stored.
    """

    nodes: tuple[ast.Node, ...] = ()
    data: Mapping[str, DataSource] = field(default_factory=dict)
    settings: Mapping[str, object] = field(default_factory=dict)
    conduct: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    solver: str = "auto"
    other_files: tuple[Path, ...] = ()
    verify: str = "sample"
    model_file: ModelFile | None = None
    stored: StoredRun | None = None

    def __post_init__(self) -> None:
        # The data files are hashed only when `record` is read. Noting their times and sizes now lets `record` tell
        # whether they have changed since the run began.
        self._file_stamps  # noqa: B018

    @property
    def title(self) -> str:
        """Returns the model's title, without its remark on generated data if the user has replaced every table."""
        title = next((node.text for node in self.nodes if isinstance(node, ast.Title)), "")
        is_all_replaced = self.data and self.data.keys() >= self._declared_files.keys()
        return title.removesuffix(GENERATED_DATA_SUFFIX) if is_all_replaced else title

    @property
    def _declared_files(self) -> dict[str, Path]:
        """Returns the file that the model names for each of its tables."""
        return {node.head.name: node.file for node in self.nodes if isinstance(node, ast.Data)}

    @cached_property
    def sources(self) -> list[Source]:
        """Returns the model files that any statement comes from."""
        sources = dict.fromkeys(node.span.source for node in _walk_statements(self.nodes))
        return [source for source in sources if source.name != CONDUCT_SOURCE]

    @cached_property
    def tables(self) -> dict[str, DataSource]:
        """Returns what each table is read from: its replacement if it has one, and otherwise the declared file."""
        return {
            name: table.copy(deep=False) if isinstance(table, pd.DataFrame) else Path(table)
            for name, table in {**self._declared_files, **self.data}.items()
        }

    @cached_property
    def _file_stamps(self) -> dict[str, _FileStamp | None]:
        """Returns each table's time and size as they were when the run began."""
        return {name: _file_stamp(table) for name, table in self.tables.items()}

    @property
    def files(self) -> list[Path]:
        """Returns every file that the run read, so that no output overwrites one."""
        data_files = [table for table in self.tables.values() if isinstance(table, Path)]
        return [*(source.folder / source.name for source in self.sources), *data_files, *self.other_files]

    @cached_property
    def record(self) -> JsonObject:
        """Returns the provenance as a manifest stores it.

        It names files without their folders, which would say more than a user means to share.
        """
        if self.stored is not None:
            return self.stored.record
        files = [{"file": x.name, "sha256": sha256_of(x.text.encode()), "text": x.text} for x in self.sources]
        return {
            "model": {"title": self.title, "files": files},
            "data": {name: _table_record(table, self._file_stamps[name]) for name, table in self.tables.items()},
            "parameters": to_json_value({name: _parse_if_number(value) for name, value in self.settings.items()}),
            "conduct": dict(self.conduct),
            "seed": int(self.seed),
            "solver": self.solver,
            "verify": self.verify,
            "versions": {"python": platform.python_version(), **{name: version_of(name) for name in _PACKAGES}},
        }


def _walk_statements(nodes: Iterable[ast.Node]) -> Iterator[ast.Node]:
    """Yields each declaration in `nodes`, followed by the lines of its block if it has one.

    The lines matter because they can come from another file than their block: a model that extends another may replace
    a single line.
    """
    for node in nodes:
        yield node
        for value in (getattr(node, attribute.name) for attribute in fields(node)):
            if isinstance(value, tuple):
                yield from (item for item in value if isinstance(item, ast.Node))


def _parse_if_number(value: object) -> object:
    """Converts `value` to an int or float if it is a text that spells a number, and otherwise returns it unchanged.

    The command line gives parameter values as text, and the manifest should record them as numbers.
    """
    if not isinstance(value, str) or not is_number_or_missing(value):
        return value
    cell = parse_column(pd.Series([value])).tolist()[0]
    # From 2^53 on, floats skip whole numbers.
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell


def _file_stamp(table: DataSource) -> _FileStamp | None:
    """Returns a plain file's time of last change and its size.

    It returns None for a DataFrame, for a pipe, which cannot be read twice, and for an unused file that does not exist.
    """
    if isinstance(table, Path) and os.path.isfile(table):
        status = os.stat(table)
        return status.st_mtime_ns, status.st_size
    return None


def _table_record(table: DataSource, first_stamp: _FileStamp | None) -> dict[str, str | None]:
    """Returns the manifest's entry for a data table: its file's name, which is None for a DataFrame, and its hash.

    `first_stamp` is the file's time of last change and its size when the run began. The hash is None if the file has
    changed since, or if `first_stamp` is None, as it is for a pipe or a missing file.
    """
    if isinstance(table, pd.DataFrame):
        return {"file": None, "sha256": sha256_of(table.to_csv(lineterminator="\n").encode())}
    is_unchanged = first_stamp is not None and first_stamp == _file_stamp(table)
    return {"file": table.name, "sha256": sha256_of(read_bytes(table)) if is_unchanged else None}


def to_json_value(value: object) -> object:
    """Converts a parameter's value to JSON's types. A number that is not finite becomes its name, such as "inf"."""
    if isinstance(value, Mapping | pd.Series):
        return dict(json_items(value))
    if isinstance(value, Real) and math.isfinite(value):
        return int(value) if isinstance(value, Integral) else float(value)
    if hasattr(value, "tolist"):
        return to_json_value(value.tolist())
    return [to_json_value(item) for item in value] if isinstance(value, list | tuple | range) else str(value)


def json_items(mapping: Mapping[str, object] | pd.Series) -> Iterator[tuple[str, object]]:
    """Yields the (key, value) pairs of `mapping` in JSON's types. The key `("steel", 1990)` becomes "steel, 1990"."""
    for key, value in mapping.items():
        yield ", ".join(map(str, key)) if isinstance(key, tuple) else str(key), to_json_value(value)
