"""Holds a scenario as the tables of a result folder, and rebuilds its sets from them so that figures can be drawn."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hfdsl.data.arrays.tables import Cells, Elements, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.sets import FromCount, FromTable
from hfdsl.support.array_types import Array, IntArray
from .records import QuantityInfo, ResultValue, ScenarioRecord
from .stored import NotStoredError, StoredEconomy, StoredModel, marker_of, not_stored


class FolderScenario(ScenarioRecord):
    """Holds one scenario's values as a result folder has them: single values, and a table for each tuple of sets."""

    def __init__(
        self,
        name: str,
        quantities: dict[str, QuantityInfo],
        residual: float,
        deviation: float | None,
        single_values: dict[str, ResultValue],
        tables: dict[tuple[str, ...], pd.DataFrame],
        stored: StoredModel,
    ) -> None:
        super().__init__(quantities, residual, deviation)
        self._name, self._single_values, self.tables, self._stored = name, single_values, tables, stored

    @cached_property
    def economy(self) -> Economy:
        """Returns an economy that evaluates figures on the tables."""
        return _FolderEconomy(self._stored, self._name, self)

    def value(self, name: str) -> ResultValue:
        """Returns the stored single value, or a copy of the name's column. An unknown name raises KeyError."""
        if name not in self.quantities:
            raise self.unknown_name_error(name)
        sets = self.quantities[name].sets
        return self.tables[sets][name].copy() if sets else self._single_values[name]

    def table(self, sets: tuple[str, ...]) -> pd.DataFrame:
        """Returns a copy of the stored table over these sets."""
        return self.tables[sets].copy()

    def cell_values(self, name: str) -> Array:
        """Returns the name's column, which has NaN for the cells that do not exist."""
        return self.tables[self.quantities[name].sets][name].to_numpy()


class _ElementsWithoutParents(Elements):
    """The elements of a nested set that has no table of its own, which is where the parents are written."""

    def parents_of(self, positions: IntArray) -> NoReturn:
        """Raises a ModelError."""
        raise not_stored(f"what each element of `{self.name}` belongs to")


class _FolderEconomy(StoredEconomy):
    """An economy whose values are the tables of one scenario. A cell that does not exist holds NaN."""

    def __init__(self, stored: StoredModel, scenario: str, record: FolderScenario) -> None:
        super().__init__(stored, scenario)
        self._record = record

    def table(self, name: str) -> Table:
        """Returns a stored quantity's values, or evaluates a `let`."""
        if name in self._record.quantities:
            return self.memoize(("value", name), lambda: self._stored_table(name))
        for market in self.model.markets:
            if market.entry and market.entry.active == name:
                # A firm has a quantity exactly where it is active.
                return marker_of(self.table(market.quantity.target))
        return super().table(name)

    def _stored_table(self, name: str) -> Table:
        value, sets = self._record.value(name), self._record.quantities[name].sets
        if not isinstance(value, pd.Series):
            return Table(Cells((), (), 1), _as_array(pd.Series([value])))

        def find_cells() -> Cells:
            elements = tuple(map(self.elements, sets))
            keys = (_as_array(value.index.get_level_values(level)) for level in range(len(sets)))
            return Cells(elements, tuple(map(Elements.locate, elements, keys)), len(value))

        return Table(self.memoize(("stored cells", sets), find_cells), _as_array(value))

    def elements(self, name: str) -> Elements:
        """Returns the elements of a set: from its own table, its declaration, or another table that lists them all."""
        if (name,) in self._record.tables:
            return self.memoize(("stored set", name), lambda: self._elements_from_own_table(name))
        if ("stored set", name) not in self.memoized:
            with suppress(NotStoredError):
                return super().elements(name)
        return self.memoize(("stored set", name), lambda: self._elements_from_other_tables(name))

    def _elements_from_own_table(self, name: str) -> Elements:
        table = self._record.tables[name,]
        parent = self.model.sets[name].parent
        return self._build_elements(name, table.index, table[parent] if parent else None)

    def _elements_from_other_tables(self, name: str) -> Elements:
        """Finds a set's keys in a table with several indices, or among the parents in the table of a nested set."""
        parent = self.model.sets[name].parent
        for sets, table in self._record.tables.items():
            levels = [table.index.get_level_values(level).unique() for level in range(len(sets))]
            # A very large table has rows only where a value exists, and so may omit an element.
            if name in sets and math.prod(map(len, levels)) == len(table):
                return self._build_elements(name, levels[sets.index(name)], None)
            if len(sets) == 1 and name in table.columns and name not in self._record.quantities:
                firsts = table.drop_duplicates(name)
                return self._build_elements(name, pd.Index(firsts[name]), firsts[parent] if parent else None)
        raise not_stored(f"the elements of `{name}`")

    def _build_elements(self, name: str, keys: pd.Index, parent_keys: pd.Series | None) -> Elements:
        """Returns a set's elements. `parent_keys` has each one's parent, and is None if that is not known."""
        members, parent_name = self.model.members[name], self.model.sets[name].parent
        parent = self.elements(parent_name) if parent_name else None
        added = (len(parent) if parent else 1) if isinstance(members, FromTable) and members.added else 0
        elements = Elements(name, _as_array(keys), added=added)
        if parent is None:
            return elements
        if parent_keys is None:
            return _ElementsWithoutParents(name, elements.keys, added=added)
        counted_in = parent if isinstance(members, FromCount) else None
        return replace(elements, parents=parent.locate(_as_array(parent_keys)), counted_in=counted_in)


def _as_array(column: pd.Series | pd.Index) -> Array:
    """Returns a column as floats, or as texts with None for a missing one."""
    if is_numeric_dtype(column):
        return column.to_numpy(float)
    return np.array([text if isinstance(text, str) else None for text in column], object)
