"""Solves the small system that is left of a Jacobian with dense sums, once its sparse blocks have been eliminated.

The system's unknowns are a border `x`, such as wages, and the results `t` of the matrix products:

    top (x, t) = a
    t - weights * K inputs (x, t) = b

Here `top` and `inputs` are sparse, and `K` is block diagonal with dense blocks. With no border, this is the capacitance
matrix of the Woodbury identity. It is often block triangular, as when prices do not depend on sales.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hfdsl.compile.system.matrix_layout import MatrixLayout, label_components, multiply_batch, number_within_groups
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .lu import Solve
from .planned_elimination import Triplets, add_up
from .schur import SchurSolver
from .triangular import order_components

# The times of elementary steps in nanoseconds, on one core. Only their ratios matter, and only roughly.
_SPARSE_ENTRY_TIME = 3.0
_DENSE_ENTRY_TIME = 0.25
_MULTIPLY_ADD_TIME = 0.05
_CALL_TIME = 3000.0
# Dense matrices with more elements than this would take over 256 MB.
_MAX_DENSE_ELEMENTS = 1 << 25
# An inverse takes three times as long as one solve by LU, so it is computed once this many solves have been asked for.
_SOLVES_BEFORE_INVERTING = 3


class ProductCells(NamedTuple):
    """Where one matrix product's results, and its inputs, stand among those of all the products."""

    layout: MatrixLayout
    results: slice
    inputs: slice


class _Batch(NamedTuple):
    """A batch of square matrices of some `width`, and the place in it of each row and each column."""

    matrix_count: int
    width: int
    rows: IntArray
    columns: IntArray


class _Stage(NamedTuple):
    """A diagonal block of the system: its form, and the numbers that its unknowns, entries and products have there."""

    pattern: CapacitancePattern
    unknowns: IntArray
    entries: IntArray
    products: list[int]


class CapacitancePattern:
    """The form that the system has at every point.

    Args:
        rows: The row of each sparse entry. The rows of `top` come first, and then those of `inputs`.
        columns: The column of each sparse entry. Those of the border come first.
        border_ranks: The elimination ranks of the border's rows, and those of its columns.
        products: The matrix products, in order.

    Attributes:
        border: The number of unknowns in the border.
        size: The number of all unknowns.
        height: The number of rows of `top` and `inputs` together.
        in_corner: The entries of `top` that are in the border's columns.
        in_top: All the entries of `top`.
        in_inputs: For each product, the entries of its rows of `inputs`.
    """

    def __init__(
        self,
        rows: IntArray,
        columns: IntArray,
        border_ranks: tuple[FloatArray, FloatArray],
        products: Sequence[ProductCells],
    ) -> None:
        self.rows, self.columns, self.border_ranks, self.products = rows, columns, border_ranks, products
        self.border = len(border_ranks[0])
        self.size, self.height = self.border + products[-1].results.stop, self.border + products[-1].inputs.stop
        self.in_corner = np.flatnonzero((rows < self.border) & (columns < self.border))
        self.in_top, below = np.flatnonzero(rows < self.border), rows - self.border
        self.in_inputs = [np.flatnonzero((below >= x.inputs.start) & (below < x.inputs.stop)) for x in products]

    def _components(self) -> tuple[IntArray, IntArray]:
        """Returns the independent part, such as a market or a year, of each row and of each column."""
        border, counts = self.border, [x.layout.shape[0] for x in self.products]
        # The nodes are the border's rows, its columns, and the matrices. A matrix stands for its results and inputs.
        matrices = 2 * border + np.arange(sum(counts))
        by_result, by_input = (
            matrices.repeat(np.repeat([x.layout.shape[k] for x in self.products], counts)) for k in (1, 2)
        )
        own = np.arange(border)
        row_nodes, column_nodes = np.append(own, by_input), np.append(border + own, by_result)
        labels = label_components(row_nodes[self.rows], column_nodes[self.columns], 2 * border + len(matrices))
        return labels[np.append(own, by_result)], labels[column_nodes]

    @cached_property
    def batch(self) -> _Batch:
        """The places in a batch of dense matrices, with one for each independent part if that is smaller than one."""
        row_parts, column_parts = self._components()
        (rows, width), (columns, _) = number_within_groups(row_parts), number_within_groups(column_parts)
        count, are_square = int(row_parts.max()) + 1, np.array_equal(np.bincount(row_parts), np.bincount(column_parts))
        if count * width**2 >= self.size**2 or not are_square:
            return _Batch(1, self.size, np.arange(self.size), np.arange(self.size))
        return _Batch(count, width, row_parts * width + rows, column_parts * width + columns)

    @cached_property
    def stages(self) -> list[_Stage]:
        """The diagonal blocks in an order in which none reads a later one, or no blocks if there would be just one.

        The border and each product stay whole.
        """
        # Part 0 is the border, and part k is product k - 1.
        parts = np.arange(len(self.products) + 1)
        row_parts = parts.repeat([self.border, *(x.inputs.stop - x.inputs.start for x in self.products)])
        column_parts = parts.repeat([self.border, *(x.results.stop - x.results.start for x in self.products)])
        reads = np.eye(len(parts), dtype=bool)
        reads[row_parts[self.rows], column_parts[self.columns]] = True
        tails, heads = np.nonzero(reads)
        labels, depths = order_components(tails, heads, len(parts))
        groups = [parts[labels == label].tolist() for label in dict.fromkeys(labels[np.argsort(depths, kind="stable")])]
        if [0] in groups:
            # A system needs a product, so a lone border joins a neighbour.
            place = groups.index([0])
            del groups[place]
            groups[max(place - 1, 0)].insert(0, 0)
        return [self._stage(group, row_parts, column_parts) for group in groups] if len(groups) > 1 else []

    def _stage(self, parts: list[int], row_parts: IntArray, column_parts: IntArray) -> _Stage:
        """Returns the diagonal block of these `parts`, in ascending order, given the part of each row and column."""
        has_row, has_column = np.isin(row_parts, parts), np.isin(column_parts, parts)
        entries = np.flatnonzero(has_row[self.rows] & has_column[self.columns])
        numbers, products = [part - 1 for part in parts if part], []
        results = inputs = slice(0, 0)
        for layout in (self.products[number].layout for number in numbers):
            results = slice(results.stop, results.stop + len(layout.left_rows))
            inputs = slice(inputs.stop, inputs.stop + len(layout.right_rows))
            products.append(ProductCells(layout, results, inputs))
        rows, columns = (np.cumsum(has_row) - 1)[self.rows[entries]], (np.cumsum(has_column) - 1)[self.columns[entries]]
        ranks = self.border_ranks if 0 in parts else (np.zeros(0), np.zeros(0))
        return _Stage(CapacitancePattern(rows, columns, ranks, products), np.flatnonzero(has_column), entries, numbers)

    @cached_property
    def direct_cost(self) -> float:
        """How many iterations of GMRES take as long as a dense LU does. It is infinite if that would not fit."""
        count, width, *_ = self.batch
        entries, elements = sum(x.layout.size for x in self.products), (count * width + self.height) * width
        if elements > _MAX_DENSE_ELEMENTS:
            return np.inf
        direct = _MULTIPLY_ADD_TIME * (count * width**3 / 3 + entries * width) + _SPARSE_ENTRY_TIME * elements
        # Orthogonalisation reads some ten vectors four times.
        iteration = _DENSE_ENTRY_TIME * (entries + 40 * self.size) + _SPARSE_ENTRY_TIME * len(self.rows)
        return direct / (iteration + _CALL_TIME * (10 + 3 * len(self.products)))

    def border_solver(self) -> SchurSolver:
        """Returns a solver for the entries of `top` that are in the border's own columns."""
        return SchurSolver.for_pattern(self.rows[self.in_corner], self.columns[self.in_corner], *self.border_ranks)


class CapacitanceMatrix:
    """The system at one point.

    Args:
        pattern: Its form.
        values: The sparse entries, in the order of the pattern.
        matrices: The batch of matrices of each product.
        weights: The weight of each result.
    """

    def __init__(
        self, pattern: CapacitancePattern, values: FloatArray, matrices: Sequence[FloatArray], weights: FloatArray
    ) -> None:
        self.pattern, self.matrices, self.weights = pattern, matrices, weights
        self.sparse = Triplets(pattern.rows, pattern.columns, values)

    def weighted_products(self, inputs: FloatArray) -> FloatArray:
        """Returns `weights * K inputs`. The argument is a vector, or has a column for each of several."""
        pairs = zip(self.pattern.products, self.matrices, strict=True)
        results = np.concatenate([multiply_batch(matrices, inputs[x.inputs]) for x, matrices in pairs])
        results *= self.weights if inputs.ndim == 1 else self.weights[:, None]
        return results

    def times(self, vector: FloatArray) -> FloatArray:
        """Returns the product of the whole matrix with `vector`."""
        border, sparse = self.pattern.border, self.sparse.times(vector, self.pattern.height)
        return np.concatenate([sparse[:border], vector[border:] - self.weighted_products(sparse[border:])])

    def factor(self) -> Solve:
        """Returns a solver by dense LU, which takes the stages one after another."""
        if not (stages := self.pattern.stages):
            return self._factor_whole()
        border, solvers = self.pattern.border, []
        for pattern, unknowns, entries, products in stages:
            matrices, weights = [self.matrices[x] for x in products], self.weights[unknowns[pattern.border :] - border]
            solvers.append(CapacitanceMatrix(pattern, self.sparse.values[entries], matrices, weights)._factor_whole())

        def solve(rhs: FloatArray) -> FloatArray:
            solution = np.zeros(len(rhs))
            for stage, solve_stage in zip(stages, solvers, strict=True):
                remaining = rhs if stage is stages[0] else rhs - self.times(solution)
                solution[stage.unknowns] = solve_stage(remaining[stage.unknowns])
            return solution

        return solve

    def _factor_whole(self) -> Solve:
        """Returns a solver by dense LU, with a matrix for each independent part."""
        pattern, (rows, columns, values) = self.pattern, self.sparse
        (count, width, row_places, column_places), border = pattern.batch, pattern.border
        numbers = column_places % width
        sparse = add_up(rows * width + numbers[columns], values, pattern.height * width).reshape(-1, width)
        batch = np.zeros((count * width, width))
        batch[row_places[:border]] = sparse[:border]
        batch[row_places[border:]] = -self.weighted_products(sparse[border:])
        batch[row_places[border:], numbers[border:]] += 1
        # The smaller parts are padded with the identity.
        padding = np.flatnonzero(np.bincount(row_places, minlength=len(batch)) == 0)
        batch[padding, padding % width] = 1
        solve = _factor_batch(batch.reshape(count, width, width))
        return lambda rhs: solve(add_up(row_places, rhs, len(batch)))[column_places]


def _factor_batch(matrices: Array) -> Solve:
    """Returns a solver for a block diagonal matrix, given as a batch of blocks. It does not import SciPy."""
    solves, inverses = 0, None

    def solve(rhs: FloatArray) -> FloatArray:
        nonlocal solves, inverses
        solves += 1
        if solves <= _SOLVES_BEFORE_INVERTING:
            return np.linalg.solve(matrices, rhs.reshape(len(matrices), -1, 1)).ravel()
        inverses = np.linalg.inv(matrices) if inverses is None else inverses
        return multiply_batch(inverses, rhs)

    return solve
