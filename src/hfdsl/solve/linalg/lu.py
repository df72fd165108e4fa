"""Factors a matrix that is dense, sparse, or sparse with a dense border.

Each `factor_` function returns a function that solves `A x = b`, and raises LinAlgError if the matrix is singular.

Each row and column has an elimination rank, which is higher for a finer index: firms rank above sectors, and sectors
above scalars. It has nothing to do with the rank of a matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.deadline import check_time

if TYPE_CHECKING:
    from scipy import sparse

# Maps a right-hand side to the solution.
Solve = Callable[[FloatArray], FloatArray]
# Up to this size, NumPy inverts a matrix in less time than exploiting its structure, or importing SciPy, would take.
MAX_SMALL_SIZE = 150
# A narrower border does a plain sparse LU no harm.
_MIN_BORDER_WIDTH = 20
# A wider one is too large to treat as dense: at this width its Schur complement takes 200 MB.
_MAX_BORDER_WIDTH = 5000
# With less of the matrix inside the border than this, little is left for sparsity to save.
_MIN_INTERIOR_SHARE = 0.8
# The border's columns are made dense in batches. Wider ones take more memory, and narrower ones more calls.
_COLUMNS_PER_BATCH = 16


def factor_dense(matrix: FloatArray) -> Solve:
    """Returns a solver for a dense `matrix`: by its inverse if it is small, else by an LU that may overwrite it."""
    if len(matrix) <= MAX_SMALL_SIZE:
        return np.linalg.inv(matrix).dot
    from scipy.linalg import lapack

    # The transpose of a row-major matrix is in LAPACK's order, so it needs no copy.
    factors, pivots, is_singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if is_singular:
        raise np.linalg.LinAlgError
    return lambda rhs: lapack.dgetrs(factors, pivots, rhs, trans=1)[0]


def factor_sparse(matrix: sparse.csc_matrix) -> Solve:
    """Factors a matrix with SuperLU."""
    from scipy.sparse.linalg import splu

    try:
        # A low threshold keeps the dense rows from being chosen as pivots, which would fill the factors.
        return splu(matrix, diag_pivot_thresh=0.01).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def splitting_ranks(row_ranks: FloatArray, column_ranks: FloatArray) -> FloatArray:
    """Returns the elimination ranks at which a matrix might be split into a fine and a coarse part, highest first.

    A rank qualifies if some column has a lower one, so that the coarse part is not empty. The ranks of rows are
    candidates too, since the initial conditions of a time path have a rank that no unknown has.
    """
    ranks = np.union1d(row_ranks, column_ranks)[::-1]
    return ranks[ranks > column_ranks.min(initial=np.inf)]


def find_border(row_ranks: FloatArray, column_ranks: FloatArray) -> tuple[BoolArray, BoolArray] | None:
    """Chooses rows and columns of low elimination rank to treat as the dense border of a sparse matrix.

    For example, the prices of all years form a border around the time paths of the firms. Returns a mask of the
    border's rows and a mask of its columns, or None if no rank gives a square border of a worthwhile width.
    """
    max_width = min(_MAX_BORDER_WIDTH, (1 - _MIN_INTERIOR_SHARE) * len(row_ranks))
    for rank in splitting_ranks(row_ranks, column_ranks):
        rows, columns = row_ranks < rank, column_ranks < rank
        if _MIN_BORDER_WIDTH <= rows.sum() == columns.sum() <= max_width:
            return rows, columns
    return None


def factor_bordered(matrix: sparse.coo_matrix, border_rows: BoolArray, border_columns: BoolArray) -> Solve:
    """Factors a sparse matrix that has a dense border, marked by the masks `border_rows` and `border_columns`.

    The interior gets a sparse LU, and its Schur complement a dense one. There is no pivoting between the two, so a
    nearly singular interior makes the answer inaccurate.
    """
    upper, lower = (matrix.tocsr()[rows].tocsc() for rows in (~border_rows, border_rows))
    right, below = upper[:, border_columns], lower[:, ~border_columns].tocsr()
    schur = lower[:, border_columns].toarray()
    solve_interior = factor_sparse(upper[:, ~border_columns])
    nonzero_columns = np.flatnonzero(np.diff(right.indptr))
    for first in range(0, len(nonzero_columns), _COLUMNS_PER_BATCH):
        check_time()
        batch = nonzero_columns[first : first + _COLUMNS_PER_BATCH]
        schur[:, batch] -= below @ solve_interior(right[:, batch].toarray())
    solve_border = factor_dense(schur)

    def solve(rhs: FloatArray) -> FloatArray:
        solution = np.empty(len(rhs))
        solution[border_columns] = solve_border(rhs[border_rows] - below @ solve_interior(rhs[~border_rows]))
        solution[~border_columns] = solve_interior(rhs[~border_rows] - right @ solution[border_columns])
        return solution

    return solve
