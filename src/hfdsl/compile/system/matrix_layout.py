"""Arranges the terms of a sum as the entries of a batch of dense matrices.

The arrangement is read off the index arrays, and not off the model's sets. So it is found as well where a condition or
a zero in the data has left terms out, and where markets differ in size.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.arrays.indexing import as_identity_if_equal, identity_index, is_broadcast, is_identity_index, take
from hfdsl.support.array_types import Array, FloatArray, IntArray

# BLAS takes about a fifteenth of the time for an entry that a gather and a sum by group take for a term.
_MIN_DENSITY = 1 / 12
# An array that varies within classes nearly always shows it in this many rows, which saves reading the others.
_SAMPLE_SIZE = 256


class RowClasses:
    """A partition of the rows of a block, such as that of the terms of a sum by the price that each reads.

    `labels` gives each row a number below `limit`, and rows with the same number are in one class.

    Attributes:
        codes: Each row's class, numbered with no gaps.
        examples: One row of each class.
    """

    def __init__(self, labels: IntArray, limit: int) -> None:
        examples = np.full(limit, -1)
        examples[labels] = identity_index(len(labels))
        is_used = examples >= 0
        self.codes = labels if is_used.all() else take(np.cumsum(is_used) - 1, labels)
        self.examples = examples[is_used]

    def __len__(self) -> int:
        return len(self.examples)

    def determines(self, values: Array) -> bool:
        """Returns whether `values`, which has an element for each row, is constant within each class."""
        if values is self.codes or is_broadcast(values):
            return True
        by_class, sample = values[self.examples], slice(None, None, len(values) // _SAMPLE_SIZE | 1)
        return all(np.array_equal(by_class.take(self.codes[rows]), values[rows]) for rows in (sample, slice(None)))

    def refined(self, labels: IntArray, limit: int) -> RowClasses:
        """Returns the partition in which rows of a class also have the same `labels`, which are below `limit`."""
        pairs = self.codes.astype(np.int64, copy=False) * limit + labels
        return RowClasses(pairs, len(self) * limit) if len(self) * limit <= len(pairs) else classify(pairs)


def classify(values: Array) -> RowClasses:
    """Returns the partition of rows by their `values`."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return RowClasses(codes, len(distinct))


def label_components(tails: IntArray, heads: IntArray, size: int) -> IntArray:
    """Returns the component of each of the `size` nodes of an undirected graph, numbered with no gaps.

    Edge k joins `tails[k]` and `heads[k]`. Each round hooks the root of every tree to the lowest root next to it. On
    the nearly complete graphs of dense sums that takes two rounds, and less time than converting the edges for SciPy.
    """
    roots = np.arange(size)
    while len(tails):
        np.minimum.at(roots, np.maximum(tails, heads), np.minimum(tails, heads))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
        tails, heads = roots[tails], roots[heads]
        apart = np.flatnonzero(tails != heads)
        tails, heads = tails[apart], heads[apart]
    return (np.cumsum(roots == np.arange(size)) - 1)[roots]


def number_within_groups(groups: IntArray) -> tuple[IntArray, int]:
    """Numbers the members of each group from 0, in their order. Returns the numbers and the largest group's size."""
    sizes, numbers = np.bincount(groups), np.empty(len(groups), int)
    numbers[np.argsort(groups, kind="stable")] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return numbers, int(sizes.max(initial=0))


@dataclass(frozen=True, eq=False)
class MatrixLayout:
    """The place of each row of a block in a batch of matrices.

    The rows of all the matrices are called the left cells, and their columns the right cells. Smaller matrices are
    padded with cells that have no entries.

    Attributes:
        shape: The number of matrices, their height and their width.
        left_rows: For each left cell, a row of the block that belongs to it. For padding, one of the same matrix.
        right_rows: The same for each right cell.
        positions: For each row of the block, its position in the flattened batch.
        is_transposed: Whether the flattened batch holds the transposes of the matrices.
    """

    shape: tuple[int, int, int]
    left_rows: IntArray
    right_rows: IntArray
    positions: IntArray
    is_transposed: bool = False

    @staticmethod
    def of(left: RowClasses, right: RowClasses) -> MatrixLayout | None:
        """Returns the layout with a left and a right cell for each of these classes, or None if it is too sparse."""
        size, cell_count = len(left.codes), len(left) + len(right)
        if len(left) * len(right) < 1.5 * size:
            matrices = np.zeros(cell_count, int)
        else:
            matrices = _pack_small_matrices(_label_matrices(left, right), len(left))
        count = int(matrices.max()) + 1

        def place(classes: RowClasses, matrix: IntArray) -> tuple[IntArray, IntArray]:
            """Returns each class's number within its matrix, and a row for each cell, of shape (count, cells)."""
            numbers, length = number_within_groups(matrix)
            return numbers, np.broadcast_to(classes.examples[RowClasses(matrix, count).examples, None], (count, length))

        left_matrices, right_matrices = matrices[: len(left)], matrices[len(left) :]
        (rows, left_rows), (columns, right_rows) = place(left, left_matrices), place(right, right_matrices)
        height, width = left_rows.shape[1], right_rows.shape[1]
        if size < _MIN_DENSITY * count * height * width:
            return None
        left_rows, right_rows = left_rows.copy(), right_rows.copy()
        left_rows[left_matrices, rows], right_rows[right_matrices, columns] = left.examples, right.examples
        positions = ((left_matrices * height + rows) * width).take(left.codes)
        positions += columns.take(right.codes)
        return MatrixLayout(
            (count, height, width), left_rows.ravel(), right_rows.ravel(), as_identity_if_equal(positions)
        )

    def transposed(self) -> MatrixLayout:
        """Returns the layout that reads the same flattened batch with its left and right cells swapped."""
        count, height, width = self.shape
        return MatrixLayout(
            (count, width, height), self.right_rows, self.left_rows, self.positions, not self.is_transposed
        )

    def view(self, flat: FloatArray) -> FloatArray:
        """Returns the flattened batch as an array of this layout's shape, without copying it."""
        count, height, width = self.shape
        return flat.reshape(count, width, height).transpose(0, 2, 1) if self.is_transposed else flat.reshape(self.shape)

    @property
    def size(self) -> int:
        """The number of entries of all the matrices, including those that no row fills."""
        return len(self.left_rows) * self.shape[2]

    @cached_property
    def _is_filled(self) -> Array:
        mask = np.zeros(self.size, bool)
        mask[self.positions] = True
        return mask

    @cached_property
    def has_shared_entries(self) -> bool:
        """Whether several rows of the block add to one entry."""
        return bool(np.count_nonzero(self._is_filled) < len(self.positions))

    def filled_entries(self) -> tuple[IntArray, IntArray, IntArray]:
        """Returns the flat position, the left cell and the right cell of each entry that some row fills."""
        positions, (_, height, width) = np.flatnonzero(self._is_filled), self.shape
        left, columns = np.divmod(positions, width)
        return positions, left, left // height * width + columns

    def scatter(self, values: FloatArray, elsewhere: float) -> FloatArray:
        """Returns the batch that has each row's value at its position. No entry may be shared by different values."""
        batch = np.empty(self.size) if self._is_filled.all() else np.full(self.size, elsewhere)
        batch[slice(len(self.positions)) if is_identity_index(self.positions) else self.positions] = values
        return batch.reshape(self.shape)


def _label_matrices(left: RowClasses, right: RowClasses) -> IntArray:
    """Returns the matrix of each left class and then of each right class. Classes that share a row share a matrix."""
    # In full matrices, linking each class through its one example row is enough, and checking that is quick.
    left_nodes = np.append(np.arange(len(left)), left.codes[right.examples])
    right_nodes = len(left) + np.append(right.codes[left.examples], np.arange(len(right)))
    labels = label_components(left_nodes, right_nodes, len(left) + len(right))
    tails, heads = labels.take(left.codes), labels[len(left) :].take(right.codes)
    apart = np.flatnonzero(tails != heads)
    return label_components(tails[apart], heads[apart], int(labels.max()) + 1)[labels]


def _pack_small_matrices(matrices: IntArray, left_count: int) -> IntArray:
    """Merges small matrices into block diagonal ones that fit within the largest, so that there is little padding.

    `matrices` has the matrix of each of `left_count` left classes and then of each right class, and so has the result.
    A sector that is not traded, for example, has a matrix of one entry for each country.
    """
    heights, widths = np.bincount(matrices[:left_count]), np.bincount(matrices[left_count:])
    capacities = np.minimum(heights.max() // heights, widths.max() // widths)
    packs = capacities * len(heights) + number_within_groups(capacities)[0] // capacities
    return np.unique(packs, return_inverse=True)[1][matrices]


def multiply_batch(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Multiplies a batch of matrices by `vectors`, which has a row for each right cell and any number of columns."""
    count, height, width = matrices.shape
    return np.matmul(matrices, vectors.reshape(count, width, -1)).reshape(count * height, *vectors.shape[1:])
