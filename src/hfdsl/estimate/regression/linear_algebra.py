"""Linear algebra that tolerates collinear columns, whatever their units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# A singular value or a norm counts as zero below this share of its reference. That is well above the rounding errors
# of a chain of projections, and below the variation that real data leave in a regressor.
RANK_TOLERANCE = 1e-9
# The same for an eigenvalue of a cross product. It cannot be the square of the above, which rounding would swamp.
_EIGENVALUE_TOLERANCE = 1e-13
# A column takes part in a dependency if it has this weight in the null space. A null vector is only accurate to about
# the machine precision over `RANK_TOLERANCE`.
_NULL_SPACE_TOLERANCE = 1e-6


def column_norms(matrix: FloatArray) -> FloatArray:
    """Returns the Euclidean norm of each column, without a temporary of the matrix's size."""
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def _reciprocal_or_zero(sizes: FloatArray) -> FloatArray:
    return (sizes > 0) / np.where(sizes > 0, sizes, 1)


def zero_negligible_columns(projected: FloatArray, original: FloatArray) -> FloatArray:
    """Returns `projected`, with exact zeros in each column that is negligible next to the same column of `original`.

    `projected` is what a projection leaves of `original`. Such a column holds nothing but rounding errors.
    """
    return projected * (column_norms(projected) > RANK_TOLERANCE * column_norms(original))


@dataclass(frozen=True)
class ColumnSpace:
    """The span of a matrix's columns, from the singular value decomposition with the columns scaled to unit length.

    Attributes:
        to_basis: The matrix times this is an orthonormal basis of the span. Its shape is (columns, rank).
        collinear: A mask of the columns that are combinations of the others. Their coefficients are not identified.
    """

    to_basis: FloatArray
    collinear: BoolArray

    @staticmethod
    def of(matrix: FloatArray) -> ColumnSpace:
        """Factors the matrix. A QR decomposition comes first, which makes the SVD small."""
        if not matrix.size:
            return ColumnSpace(np.zeros((matrix.shape[1], 0)), np.ones(matrix.shape[1], bool))
        triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
        scales = _reciprocal_or_zero(column_norms(triangle))
        _, singular_values, vectors = np.linalg.svd(triangle * scales)
        rank = int((singular_values > RANK_TOLERANCE * singular_values[0]).sum())
        to_basis = scales[:, None] * vectors[:rank].T / singular_values[:rank]
        return ColumnSpace(to_basis, column_norms(vectors[rank:]) > _NULL_SPACE_TOLERANCE)

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return int(self.to_basis.shape[1])

    @property
    def gram_inverse(self) -> FloatArray:
        """A generalised inverse of X'X, where X is the matrix."""
        return self.to_basis @ self.to_basis.T


def whitening_matrix(covariance: FloatArray) -> FloatArray:
    """Returns a matrix W such that W'W is a generalised inverse of `covariance`.

    W has as many rows as `covariance` has positive eigenvalues. It turns errors with that covariance into uncorrelated
    errors of variance 1.
    """
    scales = _reciprocal_or_zero(np.sqrt(np.abs(np.diag(covariance))))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    is_positive = eigenvalues > _EIGENVALUE_TOLERANCE * eigenvalues.max(initial=0)
    return (eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])).T * scales


def indicator_matrix(codes: IntArray, values: FloatArray | None = None) -> sparse.csc_array[np.float64]:
    """Returns a sparse matrix whose product with an array sums the array's rows by their `codes`.

    Column `i` has a single entry, in row `codes[i]`. The entry is `values[i]`, or 1 if `values` is None.
    """
    values = np.ones(len(codes)) if values is None else values
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), (int(codes.max()) + 1, len(codes)))
