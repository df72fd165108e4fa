"""Solves an assembled sparse system, by Schur complements where it is a nested arrowhead.

An arrowhead matrix is block diagonal except for a border of rows and columns. It is nested if the Schur complement of
its blocks is an arrowhead again. So all firms' blocks are inverted in one batch, then all sectors', and the rest goes
to a dense LU, a sparse LU or GMRES.

There are two Schur solvers. This one finds blocks of up to 100 unknowns in any matrix's pattern, inverts them with
pivoting, keeps its factors, and checks each answer. It serves small or unpresolved systems, estimation and diagnosis.
`KernelSchurSolver` assembles no matrix and is faster, but needs tiny blocks of one shape. Newton's method tries that
first on a large presolved system, and this one then takes what is left, or all of the system if that one fails.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.indexing import invert_permutation
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .gmres import gmres_solver, has_small_components, jacobi_preconditioner, would_fill
from .lu import MAX_SMALL_SIZE, Solve, factor_bordered, factor_dense, factor_sparse, find_border, splitting_ranks
from .sparsity import connected_components

if TYPE_CHECKING:
    from scipy.sparse import coo_matrix, csr_matrix

_log = logging.getLogger(__name__)
# A matrix with this share of its entries set is treated as dense, since its factors would fill in anyway.
_MIN_DENSITY = 0.05
# But not if it has more elements than this, which take 128 MiB.
_MAX_DENSE_ELEMENTS = 1 << 24
# A block's inverse is dense and takes cubic time, so larger blocks are better left to a sparse LU.
_MAX_BLOCK_SIZE = 100
# A Schur complement up to this size is cheap in any form, so its blocks are kept sparse even if they are nearly full.
_MAX_NARROW_REMAINDER = 25
# Below this size even a dense LU takes no more than the work from which GMRES is preferred.
_MIN_GMRES_SIZE = 2500
# An answer is accurate if its residual is below this share of the right-hand side, which is ample for a Newton step.
_RESIDUAL_TOLERANCE = 1e-7
# It is also accurate if its backward error is below this, since with an ill-conditioned matrix no method does better.
_BACKWARD_TOLERANCE = 1e-9


def _sparse() -> ModuleType:
    """Imports and returns `scipy.sparse`. The import is put off, since it takes longer than solving a small model."""
    from scipy import sparse

    return sparse


def _is_dense(entry_count: int, shape: tuple[int, int]) -> bool:
    """Returns whether a matrix of this `shape` with `entry_count` entries is best stored as a dense array."""
    return shape[0] * shape[1] <= min(entry_count / _MIN_DENSITY, _MAX_DENSE_ELEMENTS)


def _to_dense(values: FloatArray, flat_positions: IntArray, shape: tuple[int, int]) -> FloatArray:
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
        return _to_dense(values[self._entries], self._flat_positions, self._shape[::-1]).T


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
        return _sparse().csr_matrix((values[self._entries], self._columns, self._row_starts), shape=self._shape)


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
        return _sparse().csr_matrix((data, self._columns, self._row_starts), shape=(height, height))


@dataclass(frozen=True)
class _ArrowheadPartition:
    """A permutation of a matrix to the form [[blocks, right], [below, corner]], where `blocks` is block diagonal.

    Attributes:
        size: The number of rows in `blocks`.
        row_order: The original row of each permuted one.
        column_order: The original column of each permuted one.
        remainder_ranks: The elimination ranks of the Schur complement's rows, and those of its columns.
    """

    size: int
    row_order: IntArray
    column_order: IntArray
    blocks: _BlockDiagonalSubmatrix
    right: _SparseSubmatrix
    below: _SparseSubmatrix | _DenseSubmatrix
    corner: _SparseSubmatrix | _DenseSubmatrix
    remainder_ranks: tuple[FloatArray, FloatArray]


def _find_partition(
    rows: IntArray, columns: IntArray, row_ranks: FloatArray, column_ranks: FloatArray, min_rank: float
) -> _ArrowheadPartition | None:
    """Permutes a sparsity pattern to arrowhead form, or returns None if it has no small square blocks.

    The pattern has entries at `(rows[k], columns[k])`. The blocks are sought among the rows and columns whose
    elimination rank is at least `min_rank`. Each connected component of those that is square and small becomes a block,
    and all other rows and columns form the border.
    """
    size, too_large = len(row_ranks), _MAX_BLOCK_SIZE + 1
    is_fine = (row_ranks >= min_rank)[rows] & (column_ranks >= min_rank)[columns]
    # In this bipartite graph, the first `size` nodes are the rows and the others are the columns.
    count, labels = connected_components(rows[is_fine], columns[is_fine] + size, 2 * size)
    heights, widths = np.bincount(labels[:size], minlength=count), np.bincount(labels[size:], minlength=count)
    block_sizes = np.where((heights == widths) & (widths < too_large), widths, too_large)
    batches = [(side, n) for side, n in enumerate(np.bincount(block_sizes)[:too_large].tolist()) if n]
    inner = sum(side * n for side, n in batches)
    if not inner:
        return None

    # Blocks are sorted by size. The rest keep their order, which has each total's own entry on the diagonal.
    keys = block_sizes[labels] * count + np.where(block_sizes[labels] < too_large, labels, 0)
    row_order, column_order = np.argsort(keys[:size], kind="stable"), np.argsort(keys[size:], kind="stable")
    rows, columns, outer = invert_permutation(row_order)[rows], invert_permutation(column_order)[columns], size - inner
    quadrants = (rows >= inner).astype(np.int8) * 2 + (columns >= inner)
    blocks, right, below, corner = (np.flatnonzero(quadrants == quadrant) for quadrant in range(4))
    is_dense = _is_dense(len(below), (outer, size)) and outer > _MAX_NARROW_REMAINDER
    submatrix = _DenseSubmatrix if is_dense else _SparseSubmatrix
    # What could not be eliminated at this level joins the next one.
    next_rank = column_ranks[column_ranks < min_rank].max()
    outer_row_ranks, outer_column_ranks = row_ranks[row_order[inner:]], column_ranks[column_order[inner:]]
    return _ArrowheadPartition(
        inner,
        row_order,
        column_order,
        _BlockDiagonalSubmatrix(blocks, rows[blocks], columns[blocks], batches),
        _SparseSubmatrix(right, rows[right], columns[right] - inner, (inner, outer)),
        submatrix(below, rows[below] - inner, columns[below], (outer, inner)),
        submatrix(corner, rows[corner] - inner, columns[corner] - inner, (outer, outer)),
        (np.minimum(outer_row_ranks, next_rank), np.minimum(outer_column_ranks, next_rank)),
    )


@dataclass
class _SolverHistory:
    """The state that a `SchurSolver` shares with the solvers of its Schur complements.

    Those solvers are made anew for each factorization, and would otherwise forget what happened before.

    Attributes:
        gmres_failures: The sizes of the systems on which GMRES has failed.
        logged: The methods that have been logged, each with the size of its system.
    """

    gmres_failures: set[int] = field(default_factory=set)
    logged: set[tuple[str, int]] = field(default_factory=set)

    def log_once(self, method: str, size: int) -> None:
        """Logs that a system of this size is solved by this method, unless that has been said before."""
        if (method, size) not in self.logged:
            self.logged.add((method, size))
            _log.debug("linear solver for %d unknowns: %s", size, method)


class SchurSolver:
    """Factors square matrices that share one sparsity pattern, by a method that it chooses for that pattern.

    Args:
        rows: The row of each entry. Entries at one position add up.
        columns: The column of each entry.
        row_ranks: The elimination rank of each row. Higher ranks are finer, and are eliminated first.
        column_ranks: The elimination rank of each column.
        history: The history of the parent solver if this one solves a Schur complement, and otherwise None.
    """

    def __init__(
        self,
        rows: IntArray,
        columns: IntArray,
        row_ranks: FloatArray,
        column_ranks: FloatArray,
        history: _SolverHistory | None = None,
    ) -> None:
        self._rows, self._columns, self._size = rows, columns, len(row_ranks)
        self._shape, self._history = (self._size, self._size), history or _SolverHistory()
        ranks = splitting_ranks(row_ranks, column_ranks) if self._size > MAX_SMALL_SIZE else ()
        partitions = (_find_partition(rows, columns, row_ranks, column_ranks, rank) for rank in ranks)
        self._partition = next(filter(None, partitions), None)
        self._border = None if self._partition else find_border(row_ranks, column_ranks)
        # These are learned from the values of the matrices that are factored.
        self._has_been_nonzero: BoolArray = np.zeros(len(rows), bool)
        self._has_small_components = self._would_fill = self._remainder_would_fill = False

    @cached_property
    def _empty_matrix(self) -> coo_matrix:
        """The pattern with zeros for values. Copying it is quicker than having SciPy check the indices again."""
        return _sparse().coo_matrix((np.zeros(len(self._rows)), (self._rows, self._columns)), shape=self._shape)

    def _update_fill_estimate(self, values: FloatArray) -> None:
        """Predicts anew whether LU factors would fill in, if some entry in `values` is nonzero for the first time.

        The prediction uses only the entries that have ever been nonzero. Entries that are always zero are mere padding,
        and would seem to link blocks that are separate. Once fill-in has been predicted, the prediction stands.
        """
        if self._would_fill or self._size < _MIN_GMRES_SIZE or not values[~self._has_been_nonzero].any():
            return
        self._has_been_nonzero |= values != 0
        rows, columns = self._rows[self._has_been_nonzero], self._columns[self._has_been_nonzero]
        self._has_small_components = has_small_components(rows, columns, self._size)
        if not self._has_small_components:
            pattern = _sparse().csr_matrix((np.ones(len(rows)), (rows, columns)), shape=self._shape)
            self._would_fill = would_fill(pattern)

    def factor(self, values: FloatArray) -> Solve:
        """Returns a function that solves `A x = b`, given the value of each of A's entries.

        If A is singular, a LinAlgError is raised either here or when the returned function is called.
        """
        if partition := self._partition:
            self._history.log_once(f"{partition.size} of them eliminated in small blocks", self._size)
            return self._factor_with_fallback(values, lambda matrix: self._factor_arrowhead(partition, values))
        self._update_fill_estimate(values)
        border = self._border
        if border is None or self._would_fill or self._has_small_components or _is_dense(len(values), self._shape):
            return self._factor_whole(values)
        self._history.log_once("sparse LU inside a dense border", self._size)
        return self._factor_with_fallback(values, lambda matrix: factor_bordered(matrix, *border))

    def _factor_with_fallback(self, values: FloatArray, factor_in_blocks: Callable[[coo_matrix], Solve]) -> Solve:
        """Returns a solver that uses `factor_in_blocks` on the matrix with these `values`, and checks every answer.

        Blocks are eliminated without pivoting between them, so a nearly singular block can spoil the answer. If a block
        is singular or an answer is inaccurate, the solver switches to factoring the matrix as a whole.
        """
        matrix = copy.copy(self._empty_matrix)
        matrix.data = values
        try:
            solve_in_blocks = factor_in_blocks(matrix)
        except np.linalg.LinAlgError:
            _log.info("elimination meets a singular block, so all %d unknowns are solved together", self._size)
            return self._factor_whole(values)
        solve_whole: Solve | None = None

        def solve(rhs: FloatArray) -> FloatArray:
            nonlocal solve_whole
            if solve_whole is None:
                solution = solve_in_blocks(rhs)
                if _is_accurate(matrix, solution, rhs):
                    return solution
                _log.info("elimination is inaccurate, so all %d unknowns are solved together", self._size)
                solve_whole = self._factor_whole(values)
            return solve_whole(rhs)

        return solve

    def _factor_arrowhead(self, partition: _ArrowheadPartition, values: FloatArray) -> Solve:
        """Inverts the partition's diagonal blocks, and factors their Schur complement or applies GMRES to it."""
        block_inverse = partition.blocks.invert(values)
        right = partition.right.extract(values)
        below, corner = partition.below.extract(values), partition.corner.extract(values)

        def factor_schur() -> Solve:
            schur = corner - below @ (block_inverse @ right)
            if isinstance(schur, np.ndarray):
                self._history.log_once("dense LU", len(schur))
                return factor_dense(schur)
            entries = schur.tocoo()
            solver = SchurSolver(entries.row, entries.col, *partition.remainder_ranks, self._history)
            solve = solver.factor(entries.data)
            self._remainder_would_fill = not solver._partition and solver._would_fill
            return solve

        def multiply_by_schur(vector: FloatArray) -> FloatArray:
            return corner @ vector - below @ (block_inverse @ (right @ vector))

        if self._remainder_would_fill and not isinstance(corner, np.ndarray):
            # What the blocks add to a network is far denser than they are, so it is applied and not formed.
            divisors = jacobi_preconditioner(corner)
            solve_schur = gmres_solver(multiply_by_schur, divisors, factor_schur, self._history.gmres_failures)
        else:
            solve_schur = factor_schur()

        def solve(rhs: FloatArray) -> FloatArray:
            rhs = rhs[partition.row_order]
            inner = block_inverse @ rhs[: partition.size]
            outer = solve_schur(rhs[partition.size :] - below @ inner)
            solution = np.empty(self._size)
            solution[partition.column_order] = np.concatenate([inner - block_inverse @ (right @ outer), outer])
            return solution

        return solve

    def _factor_whole(self, values: FloatArray) -> Solve:
        """Returns a solver that eliminates no blocks. It uses GMRES if LU factors would fill in, and else an LU."""
        self._update_fill_estimate(values)
        if not self._would_fill:
            return self._factor_lu(values)
        self._history.log_once("GMRES, since LU factors would fill", self._size)
        matrix = _sparse().csr_matrix((values, (self._rows, self._columns)), shape=self._shape)
        factor = partial(self._factor_lu, values)
        return gmres_solver(matrix.dot, jacobi_preconditioner(matrix), factor, self._history.gmres_failures)

    def _factor_lu(self, values: FloatArray) -> Solve:
        """Factors the whole matrix, as a dense one if it is small or nearly full."""
        size = self._size
        if size <= MAX_SMALL_SIZE or _is_dense(len(values), self._shape):
            self._history.log_once("dense LU", size)
            return factor_dense(_to_dense(values, self._rows.astype(int) * size + self._columns, self._shape))
        self._history.log_once("sparse LU", size)
        matrix = _sparse().csc_matrix((values, (self._rows, self._columns)), shape=self._shape)
        matrix.eliminate_zeros()
        return factor_sparse(matrix)


def _is_accurate(matrix: coo_matrix, solution: FloatArray, rhs: FloatArray) -> bool:
    """Returns whether `solution` solves `matrix @ x = rhs` well enough.

    It does if the residual is small relative to `rhs`, or if the backward error of every row is small.
    """
    residuals = np.abs(matrix @ solution - rhs)
    if residuals.max() <= _RESIDUAL_TOLERANCE * np.abs(rhs).max():
        return True
    row_sizes = np.bincount(matrix.row, np.abs(matrix.data), len(rhs)) * np.abs(solution).max()
    return bool(np.all(residuals <= _BACKWARD_TOLERANCE * row_sizes))
