"""The elements of sets, and values keyed by them."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array
from .cells import as_text, comparable, is_missing, is_number, is_text, parse_numbers, show
from .indexing import in_order, is_constant, is_in_order, take

DENSE_BELOW = 1 << 22


@dataclass(frozen=True, eq=False)
class Elements:
    """A set's keys in input order, and for a nested set each element's position in its parent.

    Elements that are `counted_in` a parent have running numbers for keys, but are known as the n-th of their parent.
    The last `added` elements have no row in the set's table.
    """

    name: str
    keys: Array
    parents: Array | None = None
    counted_in: Elements | None = None
    added: int = 0

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def labels(self) -> pd.Index:
        whole = not is_text(self.keys) and bool(np.all(self.keys == np.round(self.keys)))
        return pd.Index(self.keys.astype(np.int64) if whole else self.keys, name=self.name)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.keys, dtype=self.keys.dtype)

    def locate(self, keys: Array) -> Array:
        """Each key's position, or -1."""
        if is_text(self.keys):
            keys = as_text(keys)
        elif is_text(keys):
            keys = parse_numbers(np.array([key if is_number(key) else None for key in keys], object))
        return np.where(
            is_missing(keys), -1, self._index.get_indexer(pd.Index(keys.astype(self.keys.dtype), dtype=self.keys.dtype))
        )

    @cached_property
    def places_in_parent(self) -> Array:
        assert self.parents is not None
        return np.arange(len(self)) - np.searchsorted(self.parents, self.parents)

    def positions_of(self, other: Elements) -> Array:
        """Where each element of the same set in another scenario stands here, or -1."""
        if self.counted_in is None or other.counted_in is None or self.parents is None:
            return self.locate(other.keys)
        parents = self.counted_in.positions_of(other.counted_in)[other.parents]
        found = np.searchsorted(self.parents, parents) + other.places_in_parent
        return np.where(found < np.searchsorted(self.parents, parents, side="right"), found, -1)

    def parents_of(self, positions: Array) -> Array:
        assert self.parents is not None
        return take(self.parents, positions) if all_found(positions) else np.append(self.parents, -1)[positions]

    def describe(self, position: int) -> str:
        return f"{self.name} {show(self.keys[position])}"


def encode(positions: Sequence[Array], sizes: Sequence[int], count: int) -> Array:
    """One integer for each combination of positions; -1 if any is -1."""
    if len(positions) <= 1:
        return positions[0] if positions else np.broadcast_to(0, count)
    if math.prod(sizes) >= 1 << 62:
        raise ModelError("a product of sets is too large to index")
    codes = positions[0]
    for column, size in zip(positions[1:], sizes[1:], strict=True):
        codes = codes * size + column
    lost = [column < 0 for column in positions if not all_found(column)]
    return np.where(np.any(lost, axis=0), -1, codes) if lost else codes


@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of some sets' elements that exist."""

    sets: tuple[Elements, ...]
    positions: tuple[Array, ...]
    size: int

    @cached_property
    def _sizes(self) -> list[int]:
        return [len(elements) for elements in self.sets]

    @cached_property
    def _finder(self) -> Array | pd.Index:
        codes, span = encode(self.positions, self._sizes, self.size), math.prod(self._sizes)
        if span > max(DENSE_BELOW, 4 * self.size):
            return pd.Index(codes)
        # The extra last place answers for the code -1.
        places = np.full(span + 1, -1)
        places[codes] = np.arange(self.size)
        return places

    def find(self, positions: Sequence[Array], count: int) -> Array:
        """Where each combination is stored, or -1."""
        if self.sets and all(map(operator.is_, positions, self.positions)):
            return in_order(count)
        codes = encode(positions, self._sizes, count)
        if self.size == math.prod(self._sizes) and len(self.sets) <= 1 and all(map(is_in_order, self.positions)):
            return codes
        return self._finder.get_indexer(codes) if isinstance(self._finder, pd.Index) else self._finder.take(codes)

    def match(self, other: Cells) -> Array:
        """Where each of the other's cells is stored here, going by keys."""
        positions = [
            column if own is theirs else np.append(own.positions_of(theirs), -1)[column]
            for own, theirs, column in zip(self.sets, other.sets, other.positions, strict=True)
        ]
        return self.find(positions, other.size)

    def only(self, rows: Array) -> Cells:
        return Cells(self.sets, tuple(column[rows] for column in self.positions), len(rows))

    def describe(self, row: int) -> str:
        return describe(self.sets, [column[row] for column in self.positions])


def all_found(places: Array) -> bool:
    return is_in_order(places) or bool((places[:1] if is_constant(places) else places).min(initial=0) >= 0)


def describe(sets: Sequence[Elements], positions: Sequence[int]) -> str:
    """` for firm 3 and year 1990`, or nothing for a scalar."""
    parts = [elements.describe(position) for elements, position in zip(sets, positions, strict=True)]
    return f" for {' and '.join(parts)}" if parts else ""


@dataclass(frozen=True, eq=False)
class Table:
    cells: Cells
    values: Array

    def take(self, places: Array) -> Array:
        """The values stored at the places; missing at -1."""
        if all_found(places):
            return take(self.values, places)
        return np.append(self.values, None if is_text(self.values) else np.nan)[places]  # type: ignore[arg-type]

    def on(self, cells: Cells) -> Table:
        return self if cells is self.cells else Table(cells, self.take(self.cells.match(cells)))

    def only(self, rows: Array) -> Table:
        return (
            self
            if len(rows) == self.cells.size and is_in_order(rows)
            else Table(self.cells.only(rows), self.values[rows])
        )


@dataclass(frozen=True, eq=False)
class Patched(Table):
    """Some cells of a parameter, and the single value that all its other cells have been set to."""

    rest: Array


def overwritten(table: Table, rows: Array, values: Array) -> Table:
    if len(rows) == table.cells.size:
        table = Table(table.cells, np.zeros(len(rows), object if is_text(values) else float))
    old, new = comparable(table.values, values)
    old = old.copy()
    old[rows] = new
    return Table(table.cells, old)
