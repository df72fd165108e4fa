"""LU factors of a matrix that is dense, sparse, or sparse with a dense border. Each raises LinAlgError if it is singular."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time

if TYPE_CHECKING:
    from scipy import sparse

Solve = Callable[[Array], Array]
DENSE_UP_TO = 150
# A narrower border does a plain sparse LU no harm, and a wider one is too large to treat as dense.
_NARROWEST, _WIDEST, _LEAST_INSIDE = 20, 5000, 0.8
_COLUMNS_AT_ONCE = 16


def factor_dense(matrix: Array) -> Solve:
    if len(matrix) <= DENSE_UP_TO:
        return np.linalg.inv(matrix).dot
    from scipy.linalg import lapack

    factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError
    return lambda target: lapack.dgetrs(factors, pivots, target, trans=1)[0]


def factor_sparse(matrix: sparse.csc_matrix) -> Solve:
    from scipy.sparse.linalg import splu

    try:
        # A low threshold keeps the dense rows from being chosen as pivots, which would fill the factors.
        return splu(matrix, diag_pivot_thresh=0.01).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def thresholds(row_ranks: Array, column_ranks: Array) -> Array:
    """The ranks at which a fine level may end, finest first. A path's initial conditions have one that no unknown has."""
    ranks = np.union1d(row_ranks, column_ranks)[::-1]
    return ranks[ranks > column_ranks.min(initial=np.inf)]


def border_of(row_ranks: Array, column_ranks: Array) -> tuple[Array, Array] | None:
    """Which rows and columns are the few coarse ones, as each year's prices are around the firms' paths."""
    for rank in thresholds(row_ranks, column_ranks):
        rows, columns = row_ranks < rank, column_ranks < rank
        if _NARROWEST <= rows.sum() == columns.sum() <= min(_WIDEST, (1 - _LEAST_INSIDE) * len(rows)):
            return rows, columns
    return None


def factor_bordered(matrix: sparse.coo_matrix, rows: Array, columns: Array) -> Solve:
    """Eliminates the sparse inside first, with no pivoting between it and the border."""
    upper, lower = (matrix.tocsr()[own].tocsc() for own in (~rows, rows))
    right, below, schur = upper[:, columns], lower[:, ~columns].tocsr(), lower[:, columns].toarray()
    inside, read = factor_sparse(upper[:, ~columns]), np.flatnonzero(np.diff(right.indptr))
    for first in range(0, len(read), _COLUMNS_AT_ONCE):
        check_time()
        own = read[first : first + _COLUMNS_AT_ONCE]
        schur[:, own] -= below @ inside(right[:, own].toarray())
    border = factor_dense(schur)

    def solve(target: Array) -> Array:
        answer = np.empty(len(target))
        answer[columns] = border(target[rows] - below @ inside(target[~rows]))
        answer[~columns] = inside(target[~rows] - right @ answer[columns])
        return answer

    return solve
