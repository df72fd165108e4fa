"""Solves the linear systems of large networks by GMRES, and predicts when that is needed.

A network's LU factors would be dense, while a shock dies out along its links in a few steps, so GMRES converges fast.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .lu import Solve
from .norms import euclidean_norm
from .sparsity import connected_components

if TYPE_CHECKING:
    from scipy import sparse

_log = logging.getLogger(__name__)
# The most arithmetic operations, about a second's worth, that an LU may take before GMRES is preferred to it.
_MAX_LU_WORK = 5e9
# GMRES stores this many vectors before it restarts. Fewer would save memory, but restarts can make it stall.
_RESTART_LENGTH = 200
# If it has not converged after this many restarts, shocks do not die out, and the LU is the quicker way after all.
_MAX_CYCLES = 3
# At this relative residual a step is as good as an exact one, for Newton's own tolerance is no tighter.
_GMRES_TOLERANCE = 1e-10
# One pass of Gram-Schmidt loses orthogonality with the square of the residual's fall, which is harmless down to this.
_ROUGH_TOLERANCE = 1e-5
# Dividing a row by a diagonal entry below this share of its largest would blow the row up rather than balance it.
_MIN_DIAGONAL_SHARE = 1e-3


def has_small_components(rows: IntArray, columns: IntArray, size: int) -> bool:
    """Returns whether a matrix splits into independent blocks so small that even dense LUs of all would be quick.

    The matrix has `size` rows and columns, and its entries are at `(rows[k], columns[k])`. The blocks may be the years
    of a panel, for example.
    """
    _, labels = connected_components(rows, columns + size, 2 * size)
    widths = np.bincount(labels[size:]).astype(float)
    return bool((widths**3).sum() / 3 <= _MAX_LU_WORK)


def would_fill(matrix: sparse.csr_matrix) -> bool:
    """Returns whether the LU factors of a matrix with this pattern would fill in so much as to take too long."""
    from scipy import sparse

    pattern = sparse.csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    if _estimate_factor_work(pattern + pattern.T) <= _MAX_LU_WORK:
        return False
    # That estimate treats row i and column i as one node, which links separate blocks if the equations are in another
    # order than the unknowns. So it is repeated with rows and columns as separate nodes. This doubles the nodes and the
    # widths, and so overstates the work eightfold.
    bipartite: list[list[sparse.csr_matrix | None]] = [[None, pattern], [pattern.T.tocsr(), None]]
    return _estimate_factor_work(sparse.bmat(bipartite).tocsr()) / 8 > _MAX_LU_WORK


def _estimate_factor_work(pattern: sparse.csr_matrix) -> float:
    """Estimates the operations to factor a symmetric pattern, from its envelope in reverse Cuthill-McKee order.

    Aggregates that link nearly everything are left out, since a good ordering puts them last, where they add little.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = pattern.shape[0]
    pattern = pattern + sparse.eye(size, dtype=bool, format="csr")
    degrees = np.diff(pattern.indptr)
    # The first limit is the one by which the AMD ordering calls a row dense.
    is_sparse = degrees <= max(10 * np.sqrt(size), 2 * np.median(degrees))
    pattern = pattern[is_sparse][:, is_sparse]
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


def jacobi_preconditioner(matrix: sparse.csr_matrix) -> FloatArray:
    """Returns the number by which to divide each row of `matrix`, which is normally the row's diagonal entry.

    If the diagonal entry is tiny next to the row's largest absolute entry, that largest one is used. A divisor that
    would be zero or not finite is 1.
    """
    diagonal, row_maxima = matrix.diagonal(), abs(matrix).max(axis=1).toarray().ravel()
    divisors = np.where(np.abs(diagonal) > _MIN_DIAGONAL_SHARE * row_maxima, diagonal, row_maxima)
    return np.where(np.isfinite(divisors) & (divisors != 0), divisors, 1.0)


def run_gmres(
    iterate: Solve, constant: FloatArray, limit: float, max_iterations: float = np.inf
) -> tuple[FloatArray | None, int]:
    """Solves `x = iterate(x) + constant` by restarted GMRES, until the norm of the two sides' gap is at most `limit`.

    `iterate` must be linear, and return a new array. SciPy's GMRES orthogonalises against one vector at a time, which
    takes several times as long as the rest of an iteration. This one uses classical Gram-Schmidt, which is two matrix
    products, and repeats it where there is cancellation.

    Returns:
        The solution, or None if it was not reached; and the number of iterations, which is 0 if a value is not finite.
    """
    solution, residual, iterations = np.zeros(len(constant)), constant, 0
    for _ in range(_MAX_CYCLES):
        if not np.isfinite(norm := euclidean_norm(residual)):
            return None, 0
        length = int(min(_RESTART_LENGTH, max_iterations - iterations))
        if norm <= limit or not length:
            return solution if norm <= limit else None, iterations
        basis, hessenberg = np.empty((length + 1, len(constant))), np.zeros((length + 1, length))
        # The least residual is `norm` over the length of this vector, which is orthogonal to the Hessenberg's columns.
        normal, basis[0] = np.ones(length + 1), residual / norm
        for count in range(1, length + 1):
            check_time()
            vector, earlier, column = iterate(basis[count - 1]), basis[:count], hessenberg[:count, count - 1]
            for _ in range(2):
                overlaps = earlier @ vector
                vector -= overlaps @ earlier
                column -= overlaps
                height = euclidean_norm(vector)
                if limit > _ROUGH_TOLERANCE * norm or height**2 > overlaps @ overlaps:
                    break
            if not np.isfinite(height):
                return None, 0
            column[-1] += 1
            hessenberg[count, count - 1] = -height
            normal[count] = column @ normal[:count] / height if height else np.inf
            if has_converged := norm <= limit * euclidean_norm(normal[: count + 1]):
                break
            np.divide(vector, height, out=basis[count])
        iterations += count
        orthogonal, triangular = np.linalg.qr(hessenberg[: count + 1, :count])
        solution += np.linalg.solve(triangular, norm * orthogonal[0]) @ basis[:count]
        if has_converged:
            return solution, iterations
        residual = constant + iterate(solution) - solution
    return None, iterations


def gmres_solver(
    multiply: Callable[[FloatArray], FloatArray],
    row_divisors: FloatArray,
    factor: Callable[[], Solve],
    failed_sizes: set[int],
) -> Solve:
    """Returns a function that solves `A x = b` by restarted GMRES, and switches to an LU if GMRES fails.

    Args:
        multiply: Returns the product `A x` for a vector `x`.
        row_divisors: The diagonal of the left preconditioner.
        factor: Factors `A` and returns a direct solver. It is called only if GMRES fails or is skipped.
        failed_sizes: The sizes of the systems on which GMRES has failed before. If this system has such a size, it is
            factored at once. If GMRES fails here, this system's size is added to the set.
    """
    size = len(row_divisors)
    if size in failed_sizes:
        return factor()
    solve_directly: Solve | None = None

    def iterate(vector: FloatArray) -> FloatArray:
        return vector - multiply(vector) / row_divisors

    def solve(rhs: FloatArray) -> FloatArray:
        nonlocal solve_directly
        if solve_directly is None:
            constant, steps = rhs / row_divisors, 0
            with suppress(np.linalg.LinAlgError):
                solution, steps = run_gmres(iterate, constant, _GMRES_TOLERANCE * euclidean_norm(constant))
                if solution is not None:
                    return solution
            _log.info("GMRES does not converge on %d unknowns in %d steps, and gives way to LU", size, steps)
            # A point where something is undefined says nothing about the next one.
            if steps:
                failed_sizes.add(size)
            solve_directly = factor()
        return solve_directly(rhs)

    return solve
