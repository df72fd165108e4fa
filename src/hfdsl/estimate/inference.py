"""Standard errors that are given only where they mean something."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.cells import Array
from ..data.frame import as_codes

# An eigenvalue of the Hessian, scaled to a unit diagonal, counts as zero below this.
_FLAT = 1e-10


@dataclass(frozen=True)
class Curvature:
    """The inverse of a Hessian on the directions in which it is curved. `loose` values move along a flat one."""

    inverse: Array
    loose: Array
    is_minimum: bool


def invert(hessian: Array, held: Array) -> Curvature:
    """`held` values are taken as known."""
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    scales = np.where(held | (sizes == 0), 0, 1 / np.where(sizes == 0, 1, sizes))
    values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
    curved = np.abs(values) > _FLAT
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T * np.outer(scales, scales)
    return Curvature(inverse, ~held & (np.linalg.norm(vectors[:, ~curved], axis=1) > 1e-4), bool(values.min() > -1e-6))


def outer_products(rows: Array, clusters: Array | None) -> Array:
    """The sum of each observation's outer product, or each cluster's, with no small-sample correction."""
    if clusters is not None:
        codes, count = as_codes(clusters)
        rows = np.column_stack([np.bincount(codes, column, count) for column in rows.T])
    return rows.T @ rows
