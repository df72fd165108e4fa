"""Records a solved scenario's sets and values as plain arrays for a pickle, and reads them back."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from hfdsl.data.arrays.indexing import identity_index, is_broadcast
from hfdsl.data.arrays.tables import Cells, Elements, Table
from hfdsl.data.economy.accounts import RowCounts
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.base import JoinedColumn
from hfdsl.data.evaluation.key_comparisons import value_labels_of
from hfdsl.data.readers.sheet import Sheet, load_sheet
from hfdsl.errors import HfdslError, ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Column, Expr, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.results.files.atomic_files import JsonObject
from hfdsl.support.array_types import Array
from .figure_points import layer_templates
from .records import EconomyScenario, MatchFit, QuantityInfo, ResultValue, ScenarioRecord
from .stored import StoredEconomy, StoredModel, not_stored

# The operators that need more than stored values: a solver, a whole data table, or which cells were set.
_UNSTORED_OPERATORS = (*RESPONSE_OPERATORS, "cell", "column", "assigned")

_ColumnKey = tuple[str, str, tuple[str, ...], tuple[str, ...]]


class ArrayPacker:
    """Makes arrays small for a pickle. Equal arrays become one object, which a pickle holds only once."""

    def __init__(self) -> None:
        self._packed: dict[object, Array] = {}

    def pack(self, values: Array) -> Array:
        """Returns the values in the narrowest integer type if they are integers, and as one value if all are alike."""
        if len(values) > 1 and (is_broadcast(values) or (values == values[:1]).all()):
            values = values[:1]
        if values.dtype.kind in "iu" and len(values):
            values = values.astype(np.min_scalar_type(-int(np.abs(values).max()) - 1))
        values = np.ascontiguousarray(values)
        content = tuple(values) if values.dtype == object else hashlib.blake2b(values.data).digest()
        return self._packed.setdefault((values.dtype, content), values)

    def pack_frame(self, frame: pd.DataFrame) -> JsonObject:
        """Returns a DataFrame's named index levels and its columns, as arrays."""
        keys = [name for name in frame.index.names if name is not None]
        columns = [*map(frame.index.get_level_values, range(len(keys))), *(column for _, column in frame.items())]
        arrays = [self.pack(column.to_numpy()) for column in columns]
        return {"keys": keys, "columns": list(frame.columns), "size": len(frame), "arrays": arrays}


def _unpack(values: Array, size: int) -> Array:
    """Returns the array of `size` entries that `ArrayPacker.pack` was given."""
    return np.broadcast_to(values.astype(np.int64) if values.dtype.kind == "i" else values, size)


def unpack_frame(record: JsonObject) -> pd.DataFrame:
    """Returns the DataFrame that `ArrayPacker.pack_frame` was given."""
    frame = pd.DataFrame({n: _unpack(values, record["size"]) for n, values in enumerate(record["arrays"])})
    if keys := record["keys"]:
        frame = frame.set_index(list(range(len(keys)))).rename_axis(keys)
    return frame.set_axis(record["columns"], axis=1)


def pack_values(scenario: ScenarioRecord, written: CheckedModel, packer: ArrayPacker) -> JsonObject:
    """Returns the record of a solved scenario's sets and values. `written` is its model before derivation.

    Besides the listed quantities, it holds what the model's `let`s and figures read. A `let` itself is left out if its
    written formula can be evaluated later, since it may be far larger than all that it reads.
    """
    economy = scenario.economy
    leaves = {leaf for template in _templates(written) for leaf in all_leaves(template)}
    lets = {x.name for x in economy.model.quantities_with_role("let") if not x.is_internal}
    hidden = lets | {market.margin_name for market in written.markets}
    hidden |= {leaf.target for leaf in leaves if isinstance(leaf, Ref)} & economy.model.quantities.keys()
    hidden = {x for x in hidden if not _can_be_evaluated_later(x, economy, written)}
    record: JsonObject = {"sets": {}, "tables": {}, "errors": {}, "columns": {}}

    def pack_table(table: Table) -> JsonObject:
        sets, positions = [x.name for x in table.cells.sets], list(map(packer.pack, table.cells.positions))
        return {"sets": sets, "size": table.cells.size, "positions": positions, "values": packer.pack(table.values)}

    for name, declared in economy.model.sets.items():
        if name not in written.continua:
            with suppress(HfdslError):
                record["sets"][name] = _pack_elements(economy.elements(name), declared.parent, packer)
    for name in dict.fromkeys([*scenario.quantities, *sorted(hidden)]):
        try:
            record["tables"][name] = pack_table(economy.table(name))
        except HfdslError as error:
            record["errors"][name] = str(error)
    for leaf in sorted((x for x in leaves if isinstance(x, Column)), key=lambda x: x.name):
        with suppress(HfdslError):
            joined = economy.joined_column(leaf)
            record["columns"][_column_key(leaf)] = {**pack_table(joined.table()), "depths": joined.key_depths}
    record["rows"] = [tuple(counts) for counts in scenario.row_counts]
    return {**record, "matches": [tuple(fit) for fit in scenario.match_fits]}


def _pack_elements(elements: Elements, parent: str | None, packer: ArrayPacker) -> JsonObject:
    return {
        "size": len(elements),
        "keys": packer.pack(elements.keys),
        "parent": parent,
        "parents": None if elements.parents is None else packer.pack(elements.parents),
        "is_counted": elements.counted_in is not None,
        "added": elements.added,
        "labels": {float(code): label for code, label in elements.value_labels.items()},
    }


def _templates(model: CheckedModel) -> Iterator[Expr]:
    """Yields the templates that a `let` or a figure may evaluate: formulas, conditions of existence, and masses."""
    yield from model.masses.values()
    for quantity in model.quantities.values():
        yield from quantity.domain.conditions
        if quantity.role == "let" and quantity.value is not None:
            yield quantity.value
    for figure in model.figures:
        for layer in figure.layers:
            yield from layer_templates(layer)


def scenarios_read(model: CheckedModel) -> set[str]:
    """Returns the names of the scenarios whose values the model's `let`s and figures read."""
    return {leaf.version for x in _templates(model) for leaf in all_leaves(x) if isinstance(leaf, Ref) and leaf.version}


def _can_be_evaluated_later(name: str, economy: Economy, written: CheckedModel) -> bool:
    """Tells whether a quantity of the solved economy is a `let` whose written formula needs only stored values."""
    derived, original = economy.model.quantities.get(name), written.quantities.get(name)
    if not (derived and original and original.role == "let") or original.value is None:
        return False
    leaves = [leaf for template in (original.value, *original.domain.conditions) for leaf in all_leaves(template)]
    if original.value != derived.value or any(is_op(leaf, *_UNSTORED_OPERATORS) for leaf in leaves):
        return False
    try:
        # A comparison may match a column's codes by their labels, which are not recorded.
        has_labels = any(value_labels_of(economy, leaf) for leaf in leaves if isinstance(leaf, Ref | Column))
    except HfdslError:
        return False
    return not has_labels and all(leaf.target in written.quantities for leaf in leaves if isinstance(leaf, Ref))


def _column_key(leaf: Column) -> _ColumnKey:
    return leaf.table, leaf.column, leaf.by, tuple(index.set for index in leaf.indices)


class UnpickledScenario(EconomyScenario):
    """Holds a scenario's values as `pack_values` recorded them. The listed quantities need no model to be read."""

    def __init__(
        self,
        name: str,
        quantities: dict[str, QuantityInfo],
        residual: float,
        deviation: float | None,
        packed: JsonObject,
        stored: StoredModel,
    ) -> None:
        super().__init__(quantities, residual, deviation)
        self.name, self.packed, self.stored = name, packed, stored
        self._sets: dict[str, Elements] = {}
        self._tables: dict[str, Table] = {}

    @cached_property
    def economy(self) -> Economy:
        """Returns an economy that evaluates `let`s and figures on the recorded values."""
        return _UnpickledEconomy(self)

    @property
    def match_fits(self) -> list[MatchFit]:
        """Returns how well each `match` was met."""
        return [MatchFit(*fields) for fields in self.packed["matches"]]

    @property
    def row_counts(self) -> list[RowCounts]:
        """Returns what became of the rows of each data table."""
        return [RowCounts(*fields) for fields in self.packed.get("rows", [])]

    def value(self, name: str) -> ResultValue:
        """Returns a single value or a Series. An unknown name raises KeyError."""
        if name not in self.packed["tables"] and name not in self.packed["errors"]:
            quantity = self.economy.model.quantities.get(name)
            if not quantity or quantity.role != "let" or self.economy.model.continua & set(quantity.domain.sets):
                raise self.unknown_name_error(name)
        return self._as_value(name)

    def quantity_table(self, name: str) -> Table:
        """Returns the recorded values of a quantity, or evaluates a `let`."""
        if name in self.packed["errors"]:
            raise ModelError(self.packed["errors"][name])
        if name not in self.packed["tables"]:
            return self.economy.table(name)
        if name not in self._tables:
            self._tables[name] = self.unpack_table(self.packed["tables"][name])
        return self._tables[name]

    def parent_set(self, name: str) -> str | None:
        """Returns the name of the set that this one is nested in, if any."""
        return self.packed["sets"][name]["parent"]

    def elements(self, name: str) -> Elements:
        """Returns the recorded elements of a set."""
        if name not in self._sets:
            record = self.packed["sets"][name]
            keys = _unpack(record["keys"], record["size"])
            parents = None if record["parents"] is None else _unpack(record["parents"], record["size"])
            counted_in = self.elements(record["parent"]) if record["is_counted"] else None
            self._sets[name] = Elements(name, keys, parents, counted_in, record["added"], record["labels"])
        return self._sets[name]

    def unpack_table(self, record: JsonObject) -> Table:
        """Returns the table of one quantity's or one data column's record."""
        size, sets = record["size"], tuple(map(self.elements, record["sets"]))
        positions = tuple(_unpack(column, size) for column in record["positions"])
        return Table(Cells(sets, positions, size), _unpack(record["values"], size))


class _UnpickledEconomy(StoredEconomy):
    """An economy whose sets, values and data columns are those of an unpickled scenario."""

    def __init__(self, scenario: UnpickledScenario) -> None:
        super().__init__(scenario.stored, scenario.name)
        self._scenario, self._packed = scenario, scenario.packed

    def elements(self, name: str) -> Elements:
        """Returns the recorded elements of a set."""
        return self._scenario.elements(name) if name in self._packed["sets"] else super().elements(name)

    def table(self, name: str) -> Table:
        """Returns the recorded values of a quantity, or evaluates a `let`."""
        is_recorded = name in self._packed["tables"] or name in self._packed["errors"]
        return self._scenario.quantity_table(name) if is_recorded else super().table(name)

    def joined_column(self, leaf: Column) -> JoinedColumn:
        """Returns a data column that one of the model's `let`s or figures reads."""
        if not (record := self._packed["columns"].get(_column_key(leaf))):
            raise not_stored(f"the data column `{leaf.table}.{leaf.column}`")

        def build() -> JoinedColumn:
            table = self._scenario.unpack_table(record)
            sheet = _sheet_of_columns(leaf.table, {leaf.column: table.values})
            rows = Table(table.cells, identity_index(record["size"]))
            return JoinedColumn(sheet, leaf.column, rows, record["depths"], tuple(record["sets"]))

        return self.memoize(("column", *_column_key(leaf)), build)

    def whole_sheet(self, name: str) -> Sheet:
        """Returns a sheet that tells comparisons which values each recorded column has. Its rows mean nothing."""
        columns = {key[1]: record["values"] for key, record in self._packed["columns"].items() if key[0] == name}
        if not columns:
            return super().whole_sheet(name)
        size = max(map(len, columns.values()))
        padded = {column: np.resize(values, size) for column, values in columns.items()}
        return self.memoize(("file", name), lambda: _sheet_of_columns(name, padded))

    def sheet(self, name: str) -> Sheet:
        """Returns the `whole_sheet`, whose rows have all met the table's `where`."""
        return self.whole_sheet(name)

    def wide_table(self, name: str) -> NoReturn:
        """Raises a ModelError, since only single columns are recorded."""
        raise not_stored(f"the data table `{name}`")


def _sheet_of_columns(name: str, columns: Mapping[str, Array]) -> Sheet:
    """Returns a sheet of columns that have been parsed. To parse them again could turn the text "01" into a number."""
    sheet = load_sheet(name, pd.DataFrame(columns), FileOptions())
    sheet.converted_columns.update(columns)
    return sheet
