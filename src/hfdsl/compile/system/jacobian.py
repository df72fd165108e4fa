"""Describes a Jacobian's structure as the equations' indices give it, without assembling a matrix.

The numbers are kept apart, in the list of arrays that the kernels return, which are called the partials. Each entry of
the Jacobian is a product of elements of those arrays.

The matrix is a sum of bands. A band holds the derivatives of one block, which is one expression on many rows. It has a
stripe for each unknown or total that the expression reads, and a stripe has one entry for each row.

The band of a dense sum is kept as a product of matrices. Its entries are listed only for a method that asks for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import casadi
import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.data.arrays.indexing import take, take_or_scalar
from hfdsl.support.array_types import FloatArray, IntArray
from .matrix_layout import MatrixLayout


class Factor(NamedTuple):
    """One factor of a stripe's entries. In row i of the band, the factor is `partials[array][positions[i]]`."""

    array: int
    positions: IntArray


class Stripe(NamedTuple):
    """The derivatives of a block with respect to one input, with one entry for each row of the band.

    The entry of row i lies in column `columns[i]` of `group`. Its value is the product of the `factors`.
    """

    group: CellGroup
    columns: IntArray
    factors: tuple[Factor, ...]

    def entries(self, partials: Sequence[FloatArray]) -> FloatArray:
        """Returns the entry of each row of the band, or a single number if all rows share it."""
        return reduce(np.multiply, (take_or_scalar(partials[array], positions) for array, positions in self.factors))


class Band(NamedTuple):
    """The derivatives of one block. Its row i adds to row `rows[i]` of `group`, with an entry from each stripe."""

    group: CellGroup
    rows: IntArray
    stripes: tuple[Stripe, ...]


class ProductBand(NamedTuple):
    """The derivatives of a dense sum, as a diagonal matrix times a batch of dense matrices times a sparse matrix.

    Attributes:
        group: The total whose rows these are.
        rows: The row of `group` to which each left cell of the `layout` adds.
        stripes: The sparse matrix. Each stripe has an entry for each right cell.
        weights: The factors of the diagonal matrix, with a position for each left cell.
        matrices: The position among the partials of the flattened batch.
    """

    group: CellGroup
    rows: IntArray
    stripes: tuple[Stripe, ...]
    weights: tuple[Factor, ...]
    matrices: int
    layout: MatrixLayout

    def listed(self) -> Band:
        """Returns the same derivatives as a band with a row for each entry of the matrices."""
        assert not self.layout.is_transposed
        entries, left, right = self.layout.filled_entries()

        def spread(factors: tuple[Factor, ...], cells: IntArray) -> tuple[Factor, ...]:
            return tuple(Factor(array, take(positions, cells)) for array, positions in factors)

        common = Factor(self.matrices, entries), *spread(self.weights, left)
        stripes = (Stripe(x.group, take(x.columns, right), (*common, *spread(x.factors, right))) for x in self.stripes)
        return Band(self.group, take(self.rows, left), tuple(stripes))


@dataclass(frozen=True, eq=False)
class JacobianStructure:
    """A square sparse matrix as a sum of bands.

    The groups of rows, and those of columns, follow each other in the order listed. A total is in both lists.
    """

    row_groups: tuple[CellGroup, ...]
    column_groups: tuple[CellGroup, ...]
    sparse_bands: tuple[Band, ...]
    products: tuple[ProductBand, ...] = ()

    @staticmethod
    def of(
        row_groups: tuple[CellGroup, ...], column_groups: tuple[CellGroup, ...], bands: Sequence[Band | ProductBand]
    ) -> "JacobianStructure":
        """Returns the structure that has these bands, of both kinds."""
        sparse, products = (x for x in bands if isinstance(x, Band)), (x for x in bands if isinstance(x, ProductBand))
        return JacobianStructure(row_groups, column_groups, tuple(sparse), tuple(products))

    def transposed(self) -> "JacobianStructure":
        """Returns the structure of the transpose, with the same partials."""
        bands: list[Band | ProductBand] = [
            Band(x.group, x.columns, (Stripe(band.group, band.rows, x.factors),))
            for band in self.sparse_bands
            for x in band.stripes
        ]
        for group, rows, stripes, weights, matrices, layout in self.products:
            inputs, flipped = (Stripe(group, rows, weights),), layout.transposed()
            bands += [ProductBand(x.group, x.columns, inputs, x.factors, matrices, flipped) for x in stripes]
        return JacobianStructure.of(self.column_groups, self.row_groups, bands)

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """All the bands, with the entries of the `products` listed one by one."""
        return *self.sparse_bands, *(product.listed() for product in self.products)

    @cached_property
    def _sparse_part(self) -> "JacobianStructure":
        return JacobianStructure(self.row_groups, self.column_groups, self.sparse_bands)

    def sparse_entries(self, partials: Sequence[FloatArray]) -> tuple[IntArray, IntArray, FloatArray]:
        """Returns the row, column and value of each entry outside the `products`, which lie in the totals' rows."""
        part = self._sparse_part if self.products else self
        return *part.pattern, part.entries(partials)

    def column_counts(self) -> FloatArray:
        """Returns the number of entries in each column. The matrices of the `products` are taken to be full."""
        part = self._sparse_part if self.products else self
        counts = np.bincount(part.pattern[1], minlength=sum(x.size for x in self.column_groups)).astype(float)
        for product in self.products:
            for stripe in product.stripes:
                np.add.at(counts, self.first_columns[stripe.group] + stripe.columns, product.layout.shape[1])
        return counts

    @cached_property
    def first_rows(self) -> dict[CellGroup, int]:
        """The row at which each group of rows begins."""
        return group_offsets(self.row_groups)

    @cached_property
    def first_columns(self) -> dict[CellGroup, int]:
        """The column at which each group of columns begins."""
        return group_offsets(self.column_groups)

    @cached_property
    def _stripes(self) -> list[tuple[Band, Stripe, slice]]:
        """Each stripe, with its band and the range that it takes in the list of all entries."""
        pairs = [(band, stripe) for band in self.bands for stripe in band.stripes]
        ends = np.cumsum([len(band.rows) for band, _ in pairs], dtype=int).tolist()
        return [(band, x, slice(end - len(band.rows), end)) for (band, x), end in zip(pairs, ends, strict=True)]

    @property
    def _entry_count(self) -> int:
        return sum(len(band.rows) * len(band.stripes) for band in self.bands)

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each entry, as in a COO matrix. Entries at one position add up."""
        rows, columns = np.empty((2, self._entry_count), np.int32)
        for band, stripe, span in self._stripes:
            rows[span] = self.first_rows[band.group] + band.rows
            columns[span] = self.first_columns[stripe.group] + stripe.columns
        return rows, columns

    def entries(self, partials: Sequence[FloatArray]) -> FloatArray:
        """Returns the value of each entry, in the order of `pattern`."""
        entries = np.empty(self._entry_count)
        with np.errstate(all="ignore"):
            for _, stripe, span in self._stripes:
                entries[span] = stripe.entries(partials)
        return entries

    def ranks(self) -> tuple[FloatArray, FloatArray]:
        """Returns the elimination rank of each row, and that of each column."""

        def rank_by_cell(groups: Sequence[CellGroup]) -> FloatArray:
            return np.repeat([group.rank for group in groups], [group.size for group in groups])

        return rank_by_cell(self.row_groups), rank_by_cell(self.column_groups)


def group_offsets(groups: Sequence[CellGroup]) -> dict[CellGroup, int]:
    """Returns the position at which each group begins, when they are laid end to end."""
    return dict(zip(groups, np.cumsum([0, *(group.size for group in groups)]).tolist(), strict=False))


def casadi_sparsity(rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> casadi.Sparsity:
    """Returns CasADi's form of a pattern whose positions are distinct and in column-major order."""
    return casadi.Sparsity(*shape, np.searchsorted(columns, np.arange(shape[1] + 1)).tolist(), rows.tolist())
