"""Stores the elements of sets, the combinations of them that exist, and values for those combinations."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array, IntArray
from .indexing import grid_positions, identity_index, is_all_found, is_broadcast, is_identity_index, take, zero_index
from .values import as_same_kind, as_text, format_value, is_missing, is_number_or_missing, is_text, parse_numbers

# An array with an entry for every possible combination is quicker than hashing or sorting. At this size it takes 32 MB.
MAX_DENSE_ENTRIES = 1 << 22
# A larger one is used too if it has at most this many entries for each row, since its memory is then like the data's.
_MAX_DENSE_ENTRIES_PER_ROW = 4
# Combined codes must fit a signed 64-bit integer, with a bit to spare.
_MAX_COMBINATIONS = 1 << 62

# What a file shows for each number that it stores, or for each joint key that has such a number as a part.
ValueLabels = Mapping[float, str] | Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Elements:
    """The elements of one set. Other arrays refer to an element by its position in `keys`.

    Attributes:
        name: The set's name.
        keys: Each element's key, in input order. They are all numbers or all text.
        parents: For a nested set, such as firms in sectors, each element's position in the parent set.
        counted_in: The parent set, if this one was declared as a count in each parent. Its keys are then mere running
            numbers and its `parents` ascend. From one scenario to another an element is known as the n-th of its
            parent, so that a change in one sector's count does not rename the firms of the next.
        added: How many elements at the end were added with `plus`, and so have no row in the set's table.
        value_labels: If the keys are numbers that a file stores for labels or dates, what it shows for each number.
    """

    name: str
    keys: Array
    parents: IntArray | None = None
    counted_in: Elements | None = None
    added: int = 0
    value_labels: ValueLabels = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def labels(self) -> pd.Index:
        """Returns the keys as results show them: as integers if they are all whole numbers."""
        are_whole = not is_text(self.keys) and bool(np.all(self.keys == np.round(self.keys)))
        return pd.Index(self.keys.astype(np.int64) if are_whole else self.keys, name=self.name)

    def as_labelled(self) -> Elements:
        """Returns the elements with their value labels as keys. One with no label of its own keeps its code."""
        if not self.value_labels:
            return self
        shown = pd.Series([self.value_labels.get(key) for key in self.keys.tolist()], dtype=object)
        codes = as_text(self.keys)
        keys = np.where(shown.isna() | shown.duplicated(keep=False), codes, shown.to_numpy(object))
        return Elements(self.name, keys if pd.Index(keys).is_unique else self.keys)

    @cached_property
    def _key_index(self) -> pd.Index:
        return pd.Index(self.keys, dtype=self.keys.dtype)

    def locate(self, keys: Array) -> IntArray:
        """Returns the position of each key, or -1 if it is missing or no element has it. `1` matches `"1"`."""
        if is_text(self.keys):
            if len(keys) == 1 and isinstance(keys[0], str) and keys[0] in self._key_index:
                return np.array([self._key_index.get_loc(keys[0])])
            keys = as_text(keys)
        elif is_text(keys):
            keys = parse_numbers(np.array([key if is_number_or_missing(key) else None for key in keys], object))
        positions = self._key_index.get_indexer(pd.Index(keys.astype(self.keys.dtype), dtype=self.keys.dtype))
        return np.where(is_missing(keys), -1, positions)

    @cached_property
    def positions_in_parent(self) -> IntArray:
        """Returns, for a set that is `counted_in` a parent, each element's position among its siblings, from 0."""
        assert self.parents is not None
        return np.arange(len(self)) - np.searchsorted(self.parents, self.parents)

    def positions_of(self, other: Elements) -> IntArray:
        """Returns the position in this set of each element of `other`, or -1 for an element that this set lacks.

        `other` is the same set in another scenario. Elements are matched by key. In a set that is `counted_in` a
        parent, they are matched by their parent and their place within it.
        """
        if self.counted_in is None or other.counted_in is None or self.parents is None:
            return self.locate(other.keys)
        parents = self.counted_in.positions_of(other.counted_in)[other.parents]
        positions = np.searchsorted(self.parents, parents) + other.positions_in_parent
        return np.where(positions < np.searchsorted(self.parents, parents, side="right"), positions, -1)

    def parents_of(self, positions: IntArray) -> IntArray:
        """Returns the position in the parent set of each of these elements of a nested set. -1 stays -1."""
        assert self.parents is not None
        return take(self.parents, positions) if is_all_found(positions) else np.append(self.parents, -1)[positions]

    def describe(self, position: int | np.integer) -> str:
        """Returns the element's name for a message, such as `firm 3`."""
        return f"{self.name} {format_value(self.keys[position])}"


def describe_elements(sets: Sequence[Elements], positions: Sequence[int]) -> str:
    """Returns a phrase such as ` for firm 3 and year 1990`, given a position in each set, or "" if there is no set."""
    names = [elements.describe(position) for elements, position in zip(sets, positions, strict=True)]
    return f" for {' and '.join(names)}" if names else ""


def encode_combinations(positions: Sequence[IntArray], sizes: Sequence[int], count: int) -> IntArray:
    """Returns one integer code for each row's combination of positions, as `np.ravel_multi_index` does.

    Args:
        positions: For each set, an array with each row's position in it. A row with a -1 gets the code -1.
        sizes: The size of each set.
        count: The number of rows. If there is no set, they all get the code 0.
    """
    if len(positions) <= 1:
        return positions[0] if positions else zero_index(count)
    if math.prod(sizes) >= _MAX_COMBINATIONS:
        raise ModelError("a product of sets is too large to index")
    codes = positions[0].astype(int, copy=False)
    for column, size in zip(positions[1:], sizes[1:], strict=True):
        codes = codes * size
        codes += column
    not_found = [column < 0 for column in positions if not is_all_found(column)]
    return np.where(np.any(not_found, axis=0), -1, codes) if not_found else codes


def is_too_sparse(code_count: int, row_count: int) -> bool:
    """Returns whether an array with an entry for each of `code_count` possible codes is too large for so few rows."""
    return code_count > max(MAX_DENSE_ENTRIES, _MAX_DENSE_ENTRIES_PER_ROW * row_count)


@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of elements for which a quantity exists, listed like the coordinates of a sparse array.

    Attributes:
        sets: The set of each index of the quantity. A scalar has no set and one cell.
        positions: For each of those sets, an array of shape (size,) with each cell's position in the set.
        size: The number of cells. A cell's number in this list is its row.
    """

    sets: tuple[Elements, ...]
    positions: tuple[IntArray, ...]
    size: int

    @cached_property
    def _set_sizes(self) -> list[int]:
        return [len(elements) for elements in self.sets]

    @cached_property
    def is_grid(self) -> bool:
        """Whether the cells are the full product of the sets, in the order of an array with an axis for each."""
        if self.size != math.prod(self._set_sizes):
            return False
        pairs = zip(self.positions, grid_positions(tuple(self._set_sizes)), strict=True)
        return all(column is expected or np.array_equal(column, expected) for column, expected in pairs)

    @cached_property
    def _row_of_code(self) -> IntArray | pd.Index:
        """Returns the map from a combination's code to its row: an array if that is small enough, else a hash table."""
        codes, code_count = encode_combinations(self.positions, self._set_sizes, self.size), math.prod(self._set_sizes)
        if is_too_sparse(code_count, self.size):
            return pd.Index(codes)
        # The extra last entry answers for the code -1.
        rows = np.full(code_count + 1, -1)
        rows[codes] = np.arange(self.size)
        return rows

    def find(self, positions: Sequence[IntArray], count: int) -> IntArray:
        """Looks up `count` combinations of elements, and returns the row of each, or -1 if there is no such cell.

        `positions` has an array for each of `self.sets`, with each combination's position in that set.
        """
        if self.sets and all(map(operator.is_, positions, self.positions)):
            return identity_index(count)
        codes = encode_combinations(positions, self._set_sizes, count)
        if self.is_grid:
            return codes
        if isinstance(self._row_of_code, pd.Index):
            return self._row_of_code.get_indexer(pd.Index(codes, copy=False))
        return self._row_of_code.take(codes)

    def match(self, other: Cells) -> IntArray:
        """Returns the row among these cells of each cell of `other`, or -1 for a cell that is not among them.

        Cells are matched by the identity of their elements, not by position, so `other` may come from another scenario.
        """
        positions = [
            column if elements is other_elements else np.append(elements.positions_of(other_elements), -1)[column]
            for elements, other_elements, column in zip(self.sets, other.sets, other.positions, strict=True)
        ]
        return self.find(positions, other.size)

    def only(self, rows: IntArray) -> Cells:
        """Returns the cells in these rows, in that order."""
        return Cells(self.sets, tuple(column[rows] for column in self.positions), len(rows))

    def describe(self, row: int | np.integer) -> str:
        """Returns a phrase such as ` for firm 3 and year 1990`, or "" for a scalar."""
        return describe_elements(self.sets, [column[row] for column in self.positions])


@dataclass(frozen=True, eq=False)
class Table:
    """A value for each of some cells. `values` has the shape (cells.size,), may be broadcast, and is never changed."""

    cells: Cells
    values: Array

    @cached_property
    def has_missing(self) -> bool:
        """Whether any value is missing."""
        values = self.values[:1] if is_broadcast(self.values) else self.values
        if values.dtype.kind == "f" and len(values):
            return math.isnan(np.maximum.reduce(values))
        return bool(is_missing(values).any())

    def take(self, rows: IntArray) -> Array:
        """Returns the values in these rows, with a missing value for the row -1."""
        if is_all_found(rows):
            return take(self.values, rows)
        blank = np.array(None if is_text(self.values) else np.nan)
        return np.append(self.values, blank)[rows]

    def on(self, cells: Cells) -> Table:
        """Returns the table for other cells of the same sets, with a missing value for each cell that it lacks."""
        return self if cells is self.cells else Table(cells, self.take(self.cells.match(cells)))

    def only(self, rows: IntArray) -> Table:
        """Returns the table of the cells in these rows, in that order."""
        if len(rows) == self.cells.size and is_identity_index(rows):
            return self
        return Table(self.cells.only(rows), self.values[rows])


@dataclass(frozen=True, eq=False)
class Patched(Table):
    """The values of a parameter that was first set to one value as a whole, and then changed in some cells.

    If a scenario enlarges a set, the cells that a plain `Table` lacks follow the parameter's formula. Here the formula
    has been replaced, so they take `default`, the single value (an array of shape ()).
    """

    default: Array


def with_rows_replaced(table: Table, rows: IntArray, values: Array) -> Table:
    """Returns a copy of `table` with `values[i]` in row `rows[i]`. The `rows` must be distinct.

    If the result would mix numbers and text, the numbers are converted to text.
    """
    if len(rows) == table.cells.size:
        # No old value is left, so the old kind must not turn new numbers into text.
        table = Table(table.cells, np.zeros(len(rows), object if is_text(values) else float))
    merged, values = as_same_kind(table.values, values)
    merged = merged.copy()
    merged[rows] = values
    return Table(table.cells, merged)
