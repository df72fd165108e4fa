"""Orders the cells of a tree of levels so that each sector's firms stand together, and cuts them into tiles."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hfdsl.compile.kernels.native_backend import Tiles
from hfdsl.data.arrays.indexing import identity_index, invert_permutation, is_all_found, take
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
    """The cells of `tree`, each level in the order of its parent's cells. Such a cell is called a row.

    Attributes:
        cells: For each level, the cell of each row.
    """

    def __init__(self, tree: LevelTree) -> None:
        self._tree = tree
        self.cells = [identity_index(1)]
        self._ancestor_rows: dict[tuple[int, int], IntArray] = {}
        self._first_rows: dict[tuple[int, int], IntArray] = {}
        self._random = np.zeros(0)
        self._find_rows()

    def _find_rows(self) -> None:
        """Fills in the cells of each level below the root, and the parent's row of each."""
        for level, parent in list(enumerate(self._tree.parents))[1:]:
            cells = identity_index(len(self._tree.parent_cells[level]))
            if parent != ROOT:
                parent_rows = take(invert_permutation(self.cells[parent]), self._tree.parent_cells[level])
                if np.any(parent_rows[1:] < parent_rows[:-1]):
                    cells = _stable_order(parent_rows, len(self.cells[parent]))
                    parent_rows = parent_rows.take(cells)
                self._ancestor_rows[level, parent] = np.ascontiguousarray(parent_rows, np.int64)
            self.cells.append(cells)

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
        numbers = np.where(is_wanted, self.tile_numbers(top), -1)
        bounds = np.flatnonzero(np.diff(numbers, prepend=-2, append=-2))
        is_kept = is_wanted[bounds[:-1]]
        bounds = np.column_stack([bounds[:-1][is_kept], bounds[1:][is_kept]])
        ranges = np.zeros((len(bounds), len(self.cells), 2), np.int64)
        for level in self._levels_within(top):
            ranges[:, level] = self.first_rows(level, top)[bounds]
        return ranges

    def tile_numbers(self, top: int) -> IntArray:
        """Returns, for each row of `top`, a number that it shares with the other rows of its tile."""
        return np.asarray(sum(self.first_rows(level, top)[:-1] for level in self._levels_within(top))) // _TILE_ROWS

    def _levels_within(self, top: int) -> list[int]:
        return [level for level in range(len(self.cells)) if top in path_to_root(self._tree.parents, level)]


class MaskedLayout(Layout):
    """The rows of the layout `whole` that are in. They keep their order and their tiles, so nothing is sorted again.

    `masks` says for some levels which cells are in. A cell that lies within one that is out is out too.
    """

    def __init__(self, tree: LevelTree, whole: Layout, masks: Mapping[int, BoolArray]) -> None:
        self._whole, self._masks = whole, masks
        # For each level, the whole's row of each row.
        self._kept = [identity_index(1)]
        super().__init__(tree)

    def _find_rows(self) -> None:
        whole = self._whole
        for level, parent in list(enumerate(self._tree.parents))[1:]:
            mask = take(self._masks[level], whole.cells[level]) if level in self._masks else None
            kept = identity_index(len(whole.cells[level])) if mask is None or mask.all() else np.flatnonzero(mask)
            if parent != ROOT:
                parent_rows = take(whole.ancestor_rows(level, parent), kept)
                if len(self.cells[parent]) < len(whole.cells[parent]):
                    new_rows = np.full(len(whole.cells[parent]), -1)
                    new_rows[self._kept[parent]] = identity_index(len(self.cells[parent]))
                    parent_rows = new_rows.take(parent_rows)
                    if not is_all_found(parent_rows):
                        kept, parent_rows = kept[parent_rows >= 0], parent_rows[parent_rows >= 0]
                self._ancestor_rows[level, parent] = np.ascontiguousarray(parent_rows, np.int64)
            self._kept.append(kept)
            self.cells.append(take(whole.cells[level], kept))

    @cached_property
    def tiles(self) -> Tiles:
        """What is left of the whole's tiles."""
        whole = self._whole.tiles.ranges
        ranges = np.stack([np.searchsorted(kept, whole[:, level]) for level, kept in enumerate(self._kept)], axis=1)
        return Tiles(ranges[np.any(ranges[:, :, 1] > ranges[:, :, 0], axis=1)])

    def tile_numbers(self, top: int) -> IntArray:
        """Returns, for each row of `top`, the number of its tile in the whole."""
        return take(self._whole.tile_numbers(top), self._kept[top])
