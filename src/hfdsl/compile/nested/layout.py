"""Orders the cells of a tree of levels so that each sector's firms stand together, and cuts them into tiles."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hfdsl.compile.kernels.native_backend import Tiles
from hfdsl.data.arrays.indexing import identity_index, is_identity_index, take
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .levels import ROOT, LevelTree, Member, path_to_root

# A tile has about this many rows, so that twenty arrays of them fit in the second-level cache of any core.
_TILE_ROWS = 2048
# Random numbers repeat after this many, which saves drawing millions. A prime matches no level's size.
_RANDOM_PERIOD = 10_007


def _stable_order(keys: IntArray, key_count: int) -> IntArray:
    """Returns the stable order of `keys` from 0 to `key_count - 1`. NumPy sorts 16 bits at a time in linear time."""
    return np.lexsort([(keys >> shift).astype(np.uint16) for shift in range(0, max(key_count, 1).bit_length(), 16)])


class Layout:
    """The cells of `tree` that are in, each level in the order of its parent's cells. Such a cell is called a row.

    `masks` says for some levels which cells are in. A cell that lies within one that is out is out too. If the layout
    `whole` of all the cells is given, nothing has to be sorted again.

    Attributes:
        cells: For each level, the cell of each row.
    """

    def __init__(self, tree: LevelTree, masks: Mapping[int, BoolArray], whole: Layout | None = None) -> None:
        self._tree = tree
        self.cells = [identity_index(1)]
        self._ancestor_rows: dict[tuple[int, int], IntArray] = {}
        self._first_rows: dict[tuple[int, int], IntArray] = {}
        self._random = np.zeros(0)
        for level, parent in list(enumerate(tree.parents))[1:]:
            cells = whole.cells[level] if whole else identity_index(len(tree.parent_cells[level]))
            parent_rows, parent_cells = take(tree.parent_cells[level], cells), self.cells[parent]
            mask = take(masks[level], cells) if level in masks else None
            if not is_identity_index(parent_cells) or len(parent_cells) < len(tree.parent_cells[parent]):
                row_of_cell = np.full(len(tree.parent_cells[parent]), -1)
                row_of_cell[parent_cells] = identity_index(len(parent_cells))
                parent_rows = row_of_cell.take(parent_rows)
                mask = parent_rows >= 0 if mask is None else mask & (parent_rows >= 0)
            if mask is not None and not mask.all():
                kept = np.flatnonzero(mask)
                cells, parent_rows = take(cells, kept), take(parent_rows, kept)
            if parent != ROOT and np.any(parent_rows[1:] < parent_rows[:-1]):
                order = _stable_order(parent_rows, len(parent_cells))
                cells, parent_rows = take(cells, order), parent_rows.take(order)
            self.cells.append(cells)
            if parent != ROOT:
                self._ancestor_rows[level, parent] = np.ascontiguousarray(parent_rows, np.int64)

    def positions(self, member: Member) -> IntArray:
        """Returns, for each row of a group's or a block's level, the member's own position."""
        return take(member.positions, self.cells[member.level])

    def ancestor_rows(self, level: int, ancestor: int) -> IntArray:
        """Returns the row of `ancestor`, which is not the root, in which each row of `level` lies. They ascend."""
        if (level, ancestor) not in self._ancestor_rows:
            parent = self._tree.parents[level]
            rows = self.ancestor_rows(parent, ancestor).take(self._ancestor_rows[level, parent])
            self._ancestor_rows[level, ancestor] = rows
        return self._ancestor_rows[level, ancestor]

    def first_rows(self, level: int, ancestor: int) -> IntArray:
        """Returns the first row of `level` that lies within each row of `ancestor`, and lastly the number of rows."""
        if ancestor == ROOT:
            return np.array([0, len(self.cells[level])])
        if (level, ancestor) not in self._first_rows:
            rows = np.arange(len(self.cells[ancestor]) + 1)
            found = rows if level == ancestor else np.searchsorted(self.ancestor_rows(level, ancestor), rows)
            self._first_rows[level, ancestor] = found
        return self._first_rows[level, ancestor]

    def random_numbers(self, level: int, series: int) -> FloatArray:
        """Returns a fixed number between 0.5 and 1 for each row of `level`. Each `series` has other ones."""
        first = series % _RANDOM_PERIOD
        if len(self._random) < (end := first + len(self.cells[level])):
            draws = np.random.default_rng(0).uniform(0.5, 1, _RANDOM_PERIOD)
            self._random = np.tile(draws, end // _RANDOM_PERIOD + 2)
        return self._random[first:end]

    @cached_property
    def tiles(self) -> Tiles:
        """The tiles of all the rows but the root's."""
        tops = [level for level, parent in enumerate(self._tree.parents) if parent == ROOT != level]
        return Tiles(np.concatenate([self._cut(top, np.ones(len(self.cells[top]), bool)) for top in tops]))

    @cached_property
    def root_tile(self) -> Tiles:
        """The tile of the root's one row."""
        return Tiles(np.array([[[0, 1]]]))

    def tiles_of(self, top: int, rows: IntArray) -> Tiles:
        """Returns tiles, each within one of `tiles`, of these `rows` of `top` and of all that lie within them."""
        is_wanted = np.zeros(len(self.cells[top]), bool)
        is_wanted[rows] = True
        return Tiles(self._cut(top, is_wanted))

    def _cut(self, top: int, is_wanted: BoolArray) -> IntArray:
        """Returns the ranges of rows in each tile of the wanted rows of `top`, which is a child of the root."""
        parents = self._tree.parents
        firsts = {x: self.first_rows(x, top) for x in range(len(parents)) if top in path_to_root(parents, x)}
        numbers = np.where(is_wanted, sum(first[:-1] for first in firsts.values()) // _TILE_ROWS, -1)
        bounds = np.flatnonzero(np.diff(numbers, prepend=-2, append=-2))
        is_kept = is_wanted[bounds[:-1]]
        bounds = np.column_stack([bounds[:-1][is_kept], bounds[1:][is_kept]])
        ranges = np.zeros((len(bounds), len(parents), 2), np.int64)
        for level, first in firsts.items():
            ranges[:, level] = first[bounds]
        return ranges
