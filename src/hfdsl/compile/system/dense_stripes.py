"""Gathers the derivatives of a dense sum into dense matrices, where the sum is no contraction.

In `sum(weight[i, j] * price[j]^(1 - elasticity[i]) for j in sector)` the term is no product of a factor in `i` and one
in `j`, so a kernel computes every term. Its derivatives still form a full matrix, which a linear solver can give to
BLAS. They are copied into that matrix at each point.
"""

from collections.abc import Sequence

import numpy as np

from hfdsl.data.arrays.indexing import identity_index, zero_index
from hfdsl.support.array_types import FloatArray, IntArray
from .contraction import is_dense_sum
from .jacobian import Band, Factor, JacobianStructure, ProductBand, Stripe
from .matrix_layout import MatrixLayout, RowClasses


def is_dense_band(band: Band) -> bool:
    """Returns whether a band has many rows for each cell that it reads or adds to. This takes no time."""
    return is_dense_sum(len(band.rows), [band.group.size, *(stripe.group.size for stripe in band.stripes)])


class DenseStripes:
    """Rewrites the dense bands of a Jacobian as matrix products.

    Args:
        structure: The Jacobian's structure.
        partial_count: The number of arrays of partials to which it refers.

    Attributes:
        structure: The structure of the same matrix, which refers to the arrays that `extend` returns.
    """

    def __init__(self, structure: JacobianStructure, partial_count: int) -> None:
        self._ones = partial_count
        # Each stripe that is added up into an array of its own, with the position of each entry and the array's size.
        self._gathered: list[tuple[Stripe, IntArray, int]] = []
        bands = [x for band in structure.sparse_bands for x in (self._split(band) if is_dense_band(band) else [band])]
        self.structure = JacobianStructure.of(
            structure.row_groups, structure.column_groups, [*bands, *structure.products]
        )

    def _gather(self, stripe: Stripe, positions: IntArray, size: int) -> int:
        """Plans an array in which the stripe's entries add up at these `positions`, and returns its number."""
        self._gathered.append((stripe, positions, size))
        return self._ones + len(self._gathered)

    def _split(self, band: Band) -> list[Band | ProductBand]:
        """Returns a band for each stripe: a short one if its entries share few positions, or else a matrix product."""
        rows = RowClasses(band.rows, band.group.size)
        bands: list[Band | ProductBand] = []
        for stripe in band.stripes:
            columns = rows if rows.determines(stripe.columns) else RowClasses(stripe.columns, stripe.group.size)
            if columns is rows or columns.determines(band.rows):
                sums = Factor(self._gather(stripe, columns.codes, len(columns)), identity_index(len(columns)))
                merged = Stripe(stripe.group, stripe.columns[columns.examples], (sums,))
                bands.append(Band(band.group, band.rows[columns.examples], (merged,)))
            elif layout := MatrixLayout.of(rows, columns):
                left, right = layout.left_rows, layout.right_rows
                inputs = Stripe(stripe.group, stripe.columns[right], (Factor(self._ones, zero_index(len(right))),))
                weights = Factor(self._ones, zero_index(len(left)))
                matrices = self._gather(stripe, layout.positions, layout.size)
                bands.append(ProductBand(band.group, band.rows[left], (inputs,), (weights,), matrices, layout))
            else:
                bands.append(band._replace(stripes=(stripe,)))
        return bands

    def extend(self, partials: Sequence[FloatArray]) -> list[FloatArray]:
        """Returns the arrays of `partials` at some point, followed by those that the new structure needs."""
        gathered = (
            np.bincount(positions, np.broadcast_to(stripe.entries(partials), len(positions)), size).astype(
                float, copy=False
            )
            for stripe, positions, size in self._gathered
        )
        return [*partials, np.ones(1), *gathered]
