"""The linear algebra of standard errors: inverses that detect what is not identified, and clustered outer products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# An eigenvalue of a matrix with a unit diagonal counts as zero below this. That is well above rounding, and a direction
# this flat would have a standard error 100,000 times that of a well-determined one.
_FLAT_EIGENVALUE = 1e-10
# A minimum may have an eigenvalue this far below zero, since a flat direction is measured only near the optimum.
_NEGATIVE_TOLERANCE = 1e-6
# A value is unidentified if the flat eigenvectors load on it by more than this, which is above their own error.
_LOADING_TOLERANCE = 1e-4
# Constraints of unit length count as dependent, and a direction as absent, below this margin over rounding.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SymmetricInverse:
    """The generalized inverse of a symmetric matrix, such as a Hessian in n values.

    Attributes:
        inverse: The inverse on the allowed directions in which the matrix is not flat, of shape (n, n).
        unidentified: Which values change along a flat direction.
        is_minimum: Whether the matrix is positive semidefinite on the allowed directions.
        rank: The number of allowed directions that are not flat.
        fixed: Which values the constraints leave no direction to move in.
    """

    inverse: FloatArray
    unidentified: BoolArray
    is_minimum: bool
    rank: int
    fixed: BoolArray


def unit_diagonal_scales(matrix: FloatArray) -> FloatArray:
    """Returns the vector s for which `diag(s) @ matrix @ diag(s)` has only 1 or -1 on its diagonal.

    Where the diagonal of `matrix` is zero, s is 1.
    """
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    return 1 / np.where(sizes == 0, 1, sizes)


def invert_symmetric(
    matrix: FloatArray, known: BoolArray | None = None, constraints: FloatArray | None = None
) -> SymmetricInverse:
    """Inverts a symmetric matrix by eigendecomposition, after a scaling that makes its rank independent of units.

    Args:
        matrix: A Hessian or a covariance, of shape (n, n).
        known: Which values are held fixed. Their rows and columns of the inverse are zero.
        constraints: The Jacobian of binding constraints, of shape (m, n). The inverse is taken on its null space.
    """
    known = np.zeros(len(matrix), bool) if known is None else known
    scales, directions = unit_diagonal_scales(matrix), np.eye(len(matrix))[:, ~known]
    if constraints is not None and len(constraints) and not known.all():
        from scipy.linalg import null_space

        rows = constraints * scales @ directions
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        directions = directions @ null_space(rows / lengths[:, None], _RANK_TOLERANCE)
    eigenvalues, vectors = np.linalg.eigh(directions.T @ (matrix * scales * scales[:, None]) @ directions)
    vectors, curved = directions @ vectors, np.abs(eigenvalues) > _FLAT_EIGENVALUE
    return SymmetricInverse(
        inverse=(vectors[:, curved] / eigenvalues[curved]) @ vectors[:, curved].T * scales * scales[:, None],
        unidentified=np.linalg.norm(vectors[:, ~curved], axis=1) > _LOADING_TOLERANCE,
        is_minimum=bool(eigenvalues.min(initial=0) > -_NEGATIVE_TOLERANCE),
        rank=int(curved.sum()),
        fixed=~known & (np.linalg.norm(directions, axis=1) < _RANK_TOLERANCE),
    )


def sum_outer_products(scores: FloatArray | csr_matrix, clusters: Sequence[IntArray] = ()) -> FloatArray:
    """Returns the meat of a sandwich covariance: the sum of the outer products of the rows, or of each cluster's sum.

    There is no small-sample correction.

    Args:
        scores: A row for each observation, of shape (observations, k). The result has the shape (k, k).
        clusters: Each observation's cluster as a number from 0, for each of at most two ways of clustering.
    """
    product = sparse_outer_products(scores, clusters)
    return product if isinstance(product, np.ndarray) else product.toarray()


def sparse_outer_products(scores: FloatArray | csr_matrix, clusters: Sequence[IntArray]) -> FloatArray | csr_matrix:
    """Sums the outer products of the rows of `scores`, or of each cluster's sum of rows. Sparse input stays sparse.

    `clusters` has an array of cluster numbers for each of at most two ways of clustering. With two ways, the result is
    the sum for the first plus the sum for the second, minus the sum for their intersection (Cameron, Gelbach and
    Miller).
    """
    from scipy import sparse

    # SciPy's stubs lose the format of a sparse product, hence the Any.
    def products_by(codes: IntArray | None) -> Any:
        """Sums the outer products of the clusters' totals. If `codes` is None, each row is its own cluster."""
        if codes is None:
            return scores.T @ scores
        sums = sparse.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ scores
        return sums.T @ sums

    if len(clusters) < 2:
        return products_by(clusters[0] if clusters else None)
    first, second = clusters
    intersection = factorize(first * (second.max() + 1) + second)[0]
    return products_by(first) + products_by(second) - products_by(intersection)


def chi_squared_p_value(statistic: float, degrees_of_freedom: int) -> float:
    """Returns the upper tail probability of the chi-squared distribution, or NaN with no degrees of freedom."""
    from scipy.special import chdtrc

    return float(chdtrc(degrees_of_freedom, max(statistic, 0))) if degrees_of_freedom > 0 else np.nan
