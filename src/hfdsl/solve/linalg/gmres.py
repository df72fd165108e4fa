"""Solves large networks by GMRES. Their LU factors would be dense, while a shock dies out along their links in a few steps."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .lu import Solve
from .sparsity import connected_parts

if TYPE_CHECKING:
    from scipy import sparse

_log = logging.getLogger(__name__)
# Arithmetic operations: about a second's worth.
_MOST_WORK = 5e9
_RESTART, _CYCLES, _TOLERANCE = 200, 3, 1e-10


def has_small_parts(rows: Array, columns: Array, size: int) -> bool:
    """Whether the entries fall into separate parts, such as years, that would be quick to factor even if each filled."""
    widths = np.bincount(connected_parts(rows, columns + size, 2 * size)[1][size:]).astype(float)
    return bool((widths**3).sum() / 3 <= _MOST_WORK)


def would_fill(matrix: sparse.csr_matrix) -> bool:
    """Whether the LU factors of a matrix with this pattern would take too long."""
    from scipy import sparse

    links = sparse.csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    if _envelope_work(links + links.T) <= _MOST_WORK:
        return False
    # That took row i and column i for one node, which links separate parts if the equations are in another order than
    # the unknowns. Kept apart, they make twice the nodes and twice the widths, and so eight times the work.
    return _envelope_work(sparse.bmat([[None, links], [links.T, None]], "csr")) / 8 > _MOST_WORK


def _envelope_work(links: sparse.csr_matrix) -> float:
    """The work of factoring a symmetric pattern in a good order, without the aggregates that link nearly everything."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = links.shape[0]
    links = links + sparse.eye(size, dtype=bool, format="csr")
    degrees = np.diff(links.indptr)
    ordinary = degrees <= max(10 * np.sqrt(size), 2 * np.median(degrees))
    links = links[ordinary][:, ordinary]
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    links = links[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(links.indices, links.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


def pivots_of(matrix: sparse.csr_matrix) -> Array:
    """What to divide each row by: its diagonal entry, or its largest where that is slight."""
    diagonal, largest = matrix.diagonal(), abs(matrix).max(axis=1).toarray().ravel()
    pivots = np.where(np.abs(diagonal) > 1e-3 * largest, diagonal, largest)
    return np.where(np.isfinite(pivots) & (pivots != 0), pivots, 1.0)


def iterated(
    product: Callable[[Array], Array], pivots: Array, factored: Callable[[], Solve], failed: set[int]
) -> Solve:
    """Solves by GMRES, or by the factors if it does not converge.

    `failed` holds the sizes of the systems on which GMRES has failed. They are factored at once, and this one may join them.
    """
    size = len(pivots)
    if size in failed:
        return factored()
    from scipy.sparse.linalg import LinearOperator, gmres

    def scaled(vector: Array) -> Array:
        check_time()
        return product(vector) / pivots

    operator, direct = LinearOperator((size, size), scaled, dtype=float), cache(factored)

    def solve(target: Array) -> Array:
        if not direct.cache_info().currsize:
            answer, status = gmres(operator, target / pivots, rtol=_TOLERANCE, restart=_RESTART, maxiter=_CYCLES)
            if not status:
                return answer
            _log.info(
                "GMRES does not converge on %d unknowns in %d steps, and gives way to LU", size, _RESTART * _CYCLES
            )
            # A point where something is undefined says nothing about the next one.
            failed.update([size] if np.isfinite(answer).all() else [])
        return direct()(target)

    return solve
