"""Standard errors that are given only where they mean something."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.frame import as_codes
from hfdsl.support.array_types import Array

# An eigenvalue of the Hessian, scaled to a unit diagonal, counts as zero below this.
_FLAT = 1e-10


@dataclass(frozen=True)
class Curvature:
    """The inverse of a Hessian on the `rank` directions in which it is curved.

    `loose` values move along a flat one, and `fixed` ones are left no direction by the constraints.
    """

    inverse: Array
    loose: Array
    is_minimum: bool
    rank: int
    fixed: Array


def unit_scales(hessian: Array) -> Array:
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    return 1 / np.where(sizes == 0, 1, sizes)


def invert(hessian: Array, held: Array | None = None, constraints: Array | None = None) -> Curvature:
    """`held` values are taken as known. No direction may move along a row of `constraints`."""
    held = np.zeros(len(hessian), bool) if held is None else held
    scales, directions = unit_scales(hessian), np.eye(len(hessian))[:, ~held]
    if constraints is not None and len(constraints) and not held.all():
        from scipy.linalg import null_space

        rows = constraints * scales @ directions
        directions = directions @ null_space(rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None], 1e-9)
    values, vectors = np.linalg.eigh(directions.T @ (hessian * scales * scales[:, None]) @ directions)
    vectors, curved = directions @ vectors, np.abs(values) > _FLAT
    return Curvature(
        (vectors[:, curved] / values[curved]) @ vectors[:, curved].T * scales * scales[:, None],
        np.linalg.norm(vectors[:, ~curved], axis=1) > 1e-4,
        bool(values.min(initial=0) > -1e-6),
        int(curved.sum()),
        ~held & (np.linalg.norm(directions, axis=1) < 1e-9),
    )


def outer_products(rows: Array, clusters: Array = (), dense: bool = True) -> Array:
    """The sum of each observation's outer product, or each cluster's, with no small-sample correction.

    Two ways of clustering add up, less what they share (Cameron, Gelbach and Miller).
    """
    from scipy import sparse

    clusters = [] if clusters is None else [clusters] if isinstance(clusters, np.ndarray) else clusters
    if len(clusters) == 2:
        both = as_codes(clusters[0] * (clusters[1].max() + 1) + clusters[1])[0]
        return sum(
            sign * outer_products(rows, [x], dense) for sign, x in zip((1, 1, -1), (*clusters, both), strict=True)
        )
    for codes in clusters:
        rows = sparse.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ rows
    product = rows.T @ rows
    return product.toarray() if dense and sparse.issparse(product) else product


def chi_squared_p(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0))) if freedom > 0 else np.nan
