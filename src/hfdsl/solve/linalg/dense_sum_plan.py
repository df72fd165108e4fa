"""Plans how to solve with a Jacobian that has dense sums. The plan depends on the form of the system alone."""

from functools import cached_property, reduce

import numpy as np

from hfdsl.compile.system.dense_stripes import DenseStripes
from hfdsl.compile.system.jacobian import Band, JacobianStructure, ProductBand, Stripe
from hfdsl.compile.system.system import SystemPoint
from hfdsl.support.array_types import FloatArray, IntArray
from .capacitance import CapacitancePattern, ProductCells
from .norms import all_finite
from .planned_elimination import BlockElimination, Triplets

# With less of the Jacobian's entries in matrix products, the solvers that are made for sparse blocks are quicker.
_MIN_DENSE_SHARE = 1 / 3


class DenseSumPlan:
    """What the solver works out from the form of a Jacobian.

    The sparse matrix is extended by a column for each result of a product, and a row for each of its inputs.

    Attributes:
        rows: The row of each entry of the extended matrix.
        columns: The column of each entry.
        size: A bound on the numbers of its rows and columns.
        lifted: The number of rows and columns before the extension.
        products: Where each product's results and inputs stand, counted from `lifted`.
        results: The columns of all the results.
        reads_sum: The entries by which a row reads a total or a result.
        depth: A bound on the number of totals and products that lie one within another.
        elimination: The plan for the small blocks.
        remainder: The form of what they leave.
        border_rows: The rows of the lifted Jacobian that are not eliminated.
        border_columns: Its columns that are not eliminated.
    """

    def __init__(self, dense: DenseStripes, unknown_count: int, is_transposed: bool = False) -> None:
        self._dense, self.unknown_count, self._is_transposed = dense, unknown_count, is_transposed
        self._structure = structure = dense.structure.transposed() if is_transposed else dense.structure
        first_rows, first_columns = structure.first_rows, structure.first_columns
        row_ranks, column_ranks = structure.ranks()
        self.lifted = lifted = len(row_ranks)
        rows = [first_rows[band.group] + band.rows for band in structure.sparse_bands for _ in band.stripes]
        columns = [first_columns[x.group] + x.columns for band in structure.sparse_bands for x in band.stripes]
        self.products: list[ProductCells] = []
        results = inputs = slice(0, 0)
        for product in structure.products:
            results = slice(results.stop, results.stop + len(product.layout.left_rows))
            inputs = slice(inputs.stop, inputs.stop + len(product.layout.right_rows))
            self.products.append(ProductCells(product.layout, results, inputs))
            rows += [first_rows[product.group] + product.rows]
            rows += [lifted + np.arange(inputs.start, inputs.stop)] * len(product.stripes)
            columns += [lifted + np.arange(results.start, results.stop)]
            columns += [first_columns[x.group] + x.columns for x in product.stripes]
        self._ends = np.cumsum([0, *map(len, rows)]).tolist()
        self.rows, self.columns = np.concatenate(rows, dtype=int), np.concatenate(columns, dtype=int)
        self.size, self.results = lifted + max(results.stop, inputs.stop), slice(lifted, lifted + results.stop)
        self.reads_sum = np.flatnonzero(
            (self.columns >= unknown_count) & ((self.rows != self.columns) | (self.rows >= lifted))
        )

        def extended(values: FloatArray) -> FloatArray:
            return np.append(values, np.full(self.size - lifted, -1))

        depths = _nesting_depths(structure, is_transposed)
        self.depth = 2 * int(depths.max())
        self.elimination = elimination = BlockElimination(self.rows, self.columns, self.size)
        # A total's own equation is always a safe pivot, and totals of one depth do not read each other.
        for depth in range(1, int(depths.max()) + 1):
            elimination.eliminate_blocks(extended(depths) == depth, extended(depths) == depth)
        for rank in np.union1d(row_ranks, column_ranks[:unknown_count])[::-1]:
            elimination.eliminate_blocks(extended(row_ranks) >= rank, extended(column_ranks) >= rank)
        self.border_rows = np.flatnonzero(elimination.row_remains[:lifted])
        self.border_columns = np.flatnonzero(elimination.column_remains[:lifted])
        self.remainder = CapacitancePattern(
            (np.cumsum(elimination.row_remains) - 1)[elimination.rows],
            (np.cumsum(elimination.column_remains) - 1)[elimination.columns],
            (row_ranks[self.border_rows], column_ranks[self.border_columns]),
            self.products,
        )

    @cached_property
    def aggregate_pivots(self) -> IntArray:
        """The entries of the eliminated matrix by which an indexed aggregate, such as income, is in its own equation.

        An equation is an unknown's own if both are in the border, and each row reads one cell of as many. An unknown
        that a coarser equation reads has none, since a numeraire does that to the prices that clear the markets.
        """
        structure, rows, columns = self._structure, self.elimination.rows, self.elimination.columns
        corner = self.remainder.in_corner[np.maximum(rows, columns)[self.remainder.in_corner] < self.unknown_count]
        row_ranks = structure.ranks()[0]
        is_free_row, pivots = np.ones(self.lifted, bool), [np.zeros(0, int)]
        for unknown, first in structure.first_columns.items():
            entries = corner[(columns[corner] >= first) & (columns[corner] < first + unknown.size)]
            if unknown.size == 1 or row_ranks[rows[entries]].min(initial=np.inf) < unknown.rank:
                continue
            for equation, top in structure.first_rows.items():
                own = entries[(rows[entries] >= top) & (rows[entries] < top + equation.size)]
                is_paired = len(own) == unknown.size == equation.size == len({*rows[own]}) == len({*columns[own]})
                if is_paired and is_free_row[top]:
                    is_free_row[top] = False
                    pivots.append(own)
                    break
        return np.concatenate(pivots)

    @cached_property
    def transposed(self) -> "DenseSumPlan":
        """The plan for the transpose of the lifted Jacobian."""
        return DenseSumPlan(self._dense, self.unknown_count, is_transposed=True)

    def scales(self, point: SystemPoint) -> FloatArray:
        """Returns the number by which each row that is not a total's is divided at `point`."""
        return np.ones(self.unknown_count) if self._is_transposed else point.scales

    def evaluate(self, point: SystemPoint) -> tuple[Triplets, list[FloatArray]]:
        """Returns the extended matrix at `point`, with each equation divided by its scale, and the dense matrices.

        Raises LinAlgError if an entry is not finite.
        """
        structure, partials = self._structure, self._dense.extend(point.partials)
        stripes = [stripe for band in structure.sparse_bands for stripe in band.stripes]
        for product in structure.products:
            stripes += [Stripe(product.group, product.rows, product.weights), *product.stripes]
        values = np.empty(len(self.rows))
        for stripe, first, end in zip(stripes, self._ends, self._ends[1:], strict=False):
            values[first:end] = stripe.entries(partials)
        if not point.in_logs and not self._is_transposed:
            values /= np.append(point.scales, np.ones(self.size - len(point.scales)))[self.rows]
        if not all_finite(values):
            raise np.linalg.LinAlgError
        matrices = [x.layout.view(partials[x.matrices]) for x in structure.products]
        return Triplets(self.rows, self.columns, values), matrices


def _nesting_depths(structure: JacobianStructure, is_transposed: bool) -> FloatArray:
    """Returns, for each column, 0 if it is an unknown, and for a total 1 more than the most of what it reads."""
    depths = dict.fromkeys(structure.column_groups, 0)
    bands: list[Band | ProductBand] = [*structure.sparse_bands, *structure.products]
    # A total reads earlier ones, and so in the transpose it reads later ones.
    for group in reversed(depths) if is_transposed else depths:
        reads = (stripe.group for band in bands if band.group == group for stripe in band.stripes)
        depths[group] = reduce(max, (depths[x] + 1 if x != group else 1 for x in reads), 0)
    return np.repeat(np.array([*depths.values()], float), [group.size for group in depths])


def plan_dense_sums(point: SystemPoint) -> DenseSumPlan | None:
    """Returns the plan for the Jacobian at any point, or None if matrix products are only a small part of it."""
    dense = DenseStripes(point.structure, len(point.partials))
    listed = sum(len(product.layout.positions) * len(product.stripes) for product in dense.structure.products)
    sparse = sum(len(band.rows) * len(band.stripes) for band in dense.structure.sparse_bands)
    return DenseSumPlan(dense, len(point.x)) if listed > _MIN_DENSE_SHARE * (listed + sparse) else None
