"""Eliminates one level of an assembled sparse matrix, by inverting its diagonal blocks in batches, with pivoting.

The blocks are found in the matrix's pattern, so they may differ in size and shape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.indexing import invert_permutation
from hfdsl.support.array_types import FloatArray, IntArray
from .block_diagonal import NotBlockDiagonal
from .gmres import gmres_solver, jacobi_preconditioner
from .lu import Solve, factor_dense
from .sparsity import connected_components

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A matrix with this share of its entries set is treated as dense, since its factors would fill in anyway.
_MIN_DENSITY = 0.05
# But not if it has more elements than this, which take 128 MiB.
_MAX_DENSE_ELEMENTS = 1 << 24
# A block's inverse is dense and takes cubic time, so larger blocks are better left to a sparse LU.
_MAX_BLOCK_SIZE = 100
# A Schur complement up to this size is cheap in any form, so its blocks are kept sparse even if they are nearly full.
_MAX_NARROW_REMAINDER = 25


@dataclass(frozen=True, eq=False)
class SparsePattern:
    """A square matrix as a list of entries. It has the methods of a `JacobianStructure` that assemble a matrix.

    Attributes:
        pattern: The row and the column of each entry. Entries at one position add up.
        row_ranks: The elimination rank of each row. Higher ranks are finer, and are eliminated first.
        column_ranks: The elimination rank of each column.
    """

    pattern: tuple[IntArray, IntArray]
    row_ranks: FloatArray
    column_ranks: FloatArray

    def ranks(self) -> tuple[FloatArray, FloatArray]:
        """Returns the elimination rank of each row, and that of each column."""
        return self.row_ranks, self.column_ranks

    def entries(self, partials: Sequence[FloatArray]) -> FloatArray:
        """Returns the value of each entry, which is the one array in `partials`."""
        return partials[0]


def scipy_sparse() -> ModuleType:
    """Imports and returns `scipy.sparse`. The import is put off, since it takes longer than solving a small model."""
    from scipy import sparse

    return sparse


def is_dense(entry_count: int, shape: tuple[int, int]) -> bool:
    """Returns whether a matrix of this `shape` with `entry_count` entries is best stored as a dense array."""
    return shape[0] * shape[1] <= min(entry_count / _MIN_DENSITY, _MAX_DENSE_ELEMENTS)


def to_dense(values: FloatArray, flat_positions: IntArray, shape: tuple[int, int]) -> FloatArray:
    """Returns a dense matrix with `values[k]` at the row-major position `flat_positions[k]`. Duplicates add up."""
    return np.bincount(flat_positions, values, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)


class _DenseSubmatrix:
    """A precomputed plan for extracting one dense submatrix from any matrix that has a given sparsity pattern.

    Entry number `entries[k]` of the full matrix goes to `(rows[k], columns[k])` of the submatrix.
    """

    def __init__(self, entries: IntArray, rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> None:
        self._entries, self._flat_positions, self._shape = entries, columns * shape[0] + rows, shape

    def extract(self, values: FloatArray) -> FloatArray:
        """Returns the submatrix in column-major order. `values` has the value of every entry of the full matrix."""
        return to_dense(values[self._entries], self._flat_positions, self._shape[::-1]).T


class _SparseSubmatrix:
    """A precomputed plan for extracting one CSR submatrix from any matrix that has a given sparsity pattern.

    Entry number `entries[k]` of the full matrix goes to `(rows[k], columns[k])` of the submatrix.
    """

    def __init__(self, entries: IntArray, rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> None:
        order = np.argsort(rows, kind="stable")
        self._entries, self._columns, self._shape = entries[order], columns[order].astype(np.int32), shape
        self._row_starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0]))).astype(np.int32)

    def extract(self, values: FloatArray) -> csr_matrix:
        """Returns the submatrix. `values` has the value of every entry of the full matrix."""
        return scipy_sparse().csr_matrix((values[self._entries], self._columns, self._row_starts), shape=self._shape)


class _BlockDiagonalSubmatrix:
    """A precomputed plan for inverting a block diagonal submatrix of any matrix that has a given sparsity pattern.

    Entry number `entries[k]` of the full matrix goes to `(rows[k], columns[k])` of the submatrix. `batches` lists pairs
    (block size, number of blocks), in order along the diagonal. The blocks are stored one after another, each row by
    row, which is also the CSR layout of their inverse.
    """

    def __init__(self, entries: IntArray, rows: IntArray, columns: IntArray, batches: list[tuple[int, int]]) -> None:
        self._entries, self._batches = entries, batches
        block_sizes = np.repeat([size for size, _ in batches], [count for _, count in batches])
        # For each row: the size of its block, and the block's first column.
        widths = np.repeat(block_sizes, block_sizes)
        first_columns = np.repeat(np.cumsum(block_sizes) - block_sizes, block_sizes)
        self._row_starts = starts = np.append(0, np.cumsum(widths))
        self._flat_positions = starts[rows] + columns - first_columns[rows]
        self._columns = (np.arange(starts[-1]) + np.repeat(first_columns - starts[:-1], widths)).astype(np.int32)

    def invert(self, values: FloatArray) -> csr_matrix:
        """Returns the inverse of the submatrix. `values` has the value of every entry of the full matrix.

        Raises LinAlgError if a block is singular, or its inverse is not finite.
        """
        data, first = np.bincount(self._flat_positions, values[self._entries], self._row_starts[-1]), 0
        for size, count in self._batches:
            blocks = data[first : first + count * size * size].reshape(count, size, size)
            blocks[:] = 1 / blocks if size == 1 else np.linalg.inv(blocks)
            first += blocks.size
        if not np.isfinite(data).all():
            raise np.linalg.LinAlgError
        height = len(self._row_starts) - 1
        return scipy_sparse().csr_matrix((data, self._columns, self._row_starts), shape=(height, height))


class BatchLevel:
    """Eliminates the blocks of a matrix that can be permuted to [[blocks, right], [below, corner]].

    The blocks are sought among the rows and columns whose elimination rank is at least `min_rank`. Each connected
    component of those that is square and small becomes a block, and all other rows and columns form the border. The
    constructor raises NotBlockDiagonal if there is no such block.

    Attributes:
        size: The number of unknowns that are eliminated.
    """

    def __init__(self, matrix: SparsePattern, min_rank: float) -> None:
        (rows, columns), (row_ranks, column_ranks) = matrix.pattern, matrix.ranks()
        size, too_large = len(row_ranks), _MAX_BLOCK_SIZE + 1
        is_fine = (row_ranks >= min_rank)[rows] & (column_ranks >= min_rank)[columns]
        # In this bipartite graph, the first `size` nodes are the rows and the others are the columns.
        count, labels = connected_components(rows[is_fine], columns[is_fine] + size, 2 * size)
        heights, widths = np.bincount(labels[:size], minlength=count), np.bincount(labels[size:], minlength=count)
        block_sizes = np.where((heights == widths) & (widths < too_large), widths, too_large)
        batches = [(side, n) for side, n in enumerate(np.bincount(block_sizes)[:too_large].tolist()) if n]
        inner = sum(side * n for side, n in batches)
        if not inner:
            raise NotBlockDiagonal

        # Blocks are sorted by size. The rest keep their order, which has each total's own entry on the diagonal.
        keys = block_sizes[labels] * count + np.where(block_sizes[labels] < too_large, labels, 0)
        row_order, column_order = np.argsort(keys[:size], kind="stable"), np.argsort(keys[size:], kind="stable")
        rows, columns, outer = (
            invert_permutation(row_order)[rows],
            invert_permutation(column_order)[columns],
            size - inner,
        )
        quadrants = (rows >= inner).astype(np.int8) * 2 + (columns >= inner)
        blocks, right, below, corner = (np.flatnonzero(quadrants == quadrant) for quadrant in range(4))
        is_full = is_dense(len(below), (outer, size)) and outer > _MAX_NARROW_REMAINDER
        submatrix = _DenseSubmatrix if is_full else _SparseSubmatrix
        # What could not be eliminated at this level joins the next one.
        next_rank = column_ranks[column_ranks < min_rank].max()
        outer_row_ranks, outer_column_ranks = row_ranks[row_order[inner:]], column_ranks[column_order[inner:]]
        self._remainder_ranks = np.minimum(outer_row_ranks, next_rank), np.minimum(outer_column_ranks, next_rank)
        self.size, self._row_order, self._column_order = inner, row_order, column_order
        self._blocks = _BlockDiagonalSubmatrix(blocks, rows[blocks], columns[blocks], batches)
        self._right = _SparseSubmatrix(right, rows[right], columns[right] - inner, (inner, outer))
        self._below = submatrix(below, rows[below] - inner, columns[below], (outer, inner))
        self._corner = submatrix(corner, rows[corner] - inner, columns[corner] - inner, (outer, outer))
        self._remainder: SparsePattern | None = None

    def _pattern_of(self, rows: IntArray, columns: IntArray) -> SparsePattern:
        """Returns the pattern of a Schur complement, as the same object as last time if it has not changed.

        It leaves out the entries that come to zero, since those would seem to link blocks that are separate.
        """
        if not (self._remainder and all(map(np.array_equal, self._remainder.pattern, (rows, columns)))):
            self._remainder = SparsePattern((rows, columns), *self._remainder_ranks)
        return self._remainder

    def factor(
        self,
        values: FloatArray,
        factor_remainder: Callable[[SparsePattern, list[FloatArray]], Solve],
        gmres_failures: set[int] | None,
    ) -> Solve:
        """Inverts the blocks, given the `values` of the matrix's entries, and returns a solver for the matrix.

        A sparse Schur complement is passed to `factor_remainder`. But if its factors are known to fill in, then
        `gmres_failures` has the sizes of the systems on which GMRES has failed, and GMRES is tried on it first.
        """
        block_inverse, right = self._blocks.invert(values), self._right.extract(values)
        below, corner = self._below.extract(values), self._corner.extract(values)

        def factor_schur() -> Solve:
            schur = corner - below @ (block_inverse @ right)
            if isinstance(schur, np.ndarray):
                return factor_dense(schur)
            entries = schur.tocoo()
            return factor_remainder(self._pattern_of(entries.row, entries.col), [entries.data])

        def multiply_by_schur(vector: FloatArray) -> FloatArray:
            return corner @ vector - below @ (block_inverse @ (right @ vector))

        if gmres_failures is not None and not isinstance(corner, np.ndarray):
            # What the blocks add to a network is far denser than they are, so it is applied and not formed.
            solve_schur = gmres_solver(multiply_by_schur, jacobi_preconditioner(corner), factor_schur, gmres_failures)
        else:
            solve_schur = factor_schur()

        def solve(rhs: FloatArray) -> FloatArray:
            rhs = rhs[self._row_order]
            inner = block_inverse @ rhs[: self.size]
            outer = solve_schur(rhs[self.size :] - below @ inner)
            solution = np.empty(len(rhs))
            solution[self._column_order] = np.concatenate([inner - block_inverse @ (right @ outer), outer])
            return solution

        return solve
