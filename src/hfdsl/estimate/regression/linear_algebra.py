"""Linear algebra that tolerates collinear columns, in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hfdsl.estimate.common.covariance import chi_squared_p
from hfdsl.support.array_types import Array

# A singular value counts as zero below this share of the largest, and an eigenvalue of a cross product below the other.
NEGLIGIBLE, _NEGLIGIBLE_SQUARE = 1e-9, 1e-13


def norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def _reciprocal(sizes: Array) -> Array:
    return (sizes > 0) / np.where(sizes > 0, sizes, 1)


def surviving(after: Array, before: Array) -> Array:
    """The columns after a projection, with zeros where only rounding errors are left."""
    return after * (norms(after) > NEGLIGIBLE * norms(before))


@dataclass(frozen=True)
class Span:
    """The matrix times `rotation` is an orthonormal basis of its columns. `loose` columns follow from the others."""

    rotation: Array
    loose: Array

    @staticmethod
    def of(matrix: Array) -> Span:
        if not matrix.size:
            return Span(np.zeros((matrix.shape[1], 0)), np.ones(matrix.shape[1], bool))
        triangle = np.linalg.qr(matrix, mode="r")
        scales = _reciprocal(norms(triangle))
        _, values, vectors = np.linalg.svd(triangle * scales)
        rank = int((values > NEGLIGIBLE * values[0]).sum())
        return Span(scales[:, None] * vectors[:rank].T / values[:rank], norms(vectors[rank:]) > 1e-6)

    @property
    def rank(self) -> int:
        return int(self.rotation.shape[1])

    @property
    def inverse(self) -> Array:
        """A generalised inverse of the matrix's cross product."""
        return self.rotation @ self.rotation.T


def orthonormal(matrix: Array) -> Array:
    return matrix @ Span.of(matrix).rotation


def whitener(covariance: Array) -> Array:
    """A matrix with a row for each independent direction, whose cross product inverts the covariance."""
    scales = _reciprocal(np.sqrt(np.abs(np.diag(covariance))))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = values > _NEGLIGIBLE_SQUARE * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scales


def indicators(codes: Array, values: Array | None = None) -> Array:
    """A sparse matrix with a row for each code, which sums the rows that have it."""
    values = np.ones(len(codes)) if values is None else values
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), (codes.max() + 1, len(codes)))


def hansen(statistic: float, spare: int) -> dict[str, float]:
    found = {"hansen_j": statistic, "hansen_p": chi_squared_p(statistic, spare)} if spare > 0 else {}
    return {**found, "spare_moments": max(spare, 0)}
