"""Eliminates small blocks from a sparse matrix that may be rectangular, by a plan that depends only on its pattern.

The plan lists which entries to multiply and where each product adds, so that a factorization is a few gathers and sums.
Rows and columns keep their numbers throughout.
"""

from typing import NamedTuple

import numpy as np

from hfdsl.compile.system.matrix_layout import label_components
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# Inverting a block takes cubic time, and links all that read it to all that it reads.
_MAX_BLOCK_SIZE = 24
# A block is eliminated only if that multiplies the entries next to it by no more than this.
_MAX_FILL = 6
# In the inverse of a block with random entries near 1, anything smaller is the rounding error of an exact zero.
_NEGLIGIBLE = 1e-11


class Triplets(NamedTuple):
    """A sparse matrix with `values[k]` at `(rows[k], columns[k])`. Entries at one position add up."""

    rows: IntArray
    columns: IntArray
    values: FloatArray

    def times(self, vector: FloatArray, height: int) -> FloatArray:
        """Returns the product with `vector`, of shape (height,)."""
        return add_up(self.rows, self.values * vector.take(self.columns), height)


def add_up(positions: IntArray, values: FloatArray, size: int) -> FloatArray:
    """Returns an array of `size` numbers, to which each of the `values` has been added at its position."""
    return np.bincount(positions, values, size).astype(float, copy=False)


def _matching_pairs(first: IntArray, second: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Returns all the pairs (i, j) for which `first[i] == second[j]`. The elements are below `size`."""
    counts = np.bincount(second, minlength=size)
    repeats, starts = counts[first], (np.cumsum(counts) - counts)[first]
    offsets = np.repeat(starts - (np.cumsum(repeats) - repeats), repeats)
    return np.repeat(np.arange(len(first)), repeats), np.argsort(second, kind="stable")[
        offsets + np.arange(len(offsets))
    ]


def _merge(rows: IntArray, columns: IntArray, size: int) -> tuple[IntArray, IntArray, IntArray]:
    """Returns the distinct positions as rows and columns, and for each given position the number of its own."""
    distinct, numbers = np.unique(rows * size + columns, return_inverse=True)
    return *np.divmod(distinct, size), numbers


class _RoundFactors(NamedTuple):
    """With the matrix as [[D, right], [below, corner]], these are the inverse of D, `below`, and D^-1 right."""

    inverse: Triplets
    below: Triplets
    solved_right: Triplets


class _Round:
    """The plan for eliminating one block diagonal submatrix.

    Args:
        rows: The row of each entry of the matrix.
        columns: The column of each entry.
        size: A bound on the numbers of rows and columns.
        batches: For each size of block, the blocks' rows and their columns, both of shape (blocks, size of block).

    Attributes:
        rows: The row of each entry of the Schur complement.
        columns: The column of each entry of the Schur complement.

    Raises:
        LinAlgError: Some block is singular whatever its values.
    """

    def __init__(self, rows: IntArray, columns: IntArray, size: int, batches: list[tuple[IntArray, IntArray]]) -> None:
        row_starts, column_numbers = np.full((2, size), -1)
        self._shapes, self._length = [x.shape for x, _ in batches], 0
        for block_rows, block_columns in batches:
            side = block_rows.shape[1]
            row_starts[block_rows.ravel()] = self._length + side * np.arange(block_rows.size)
            column_numbers[block_columns] = np.arange(side)
            self._length += side * block_rows.size
        quadrants = 2 * (row_starts[rows] < 0) + (column_numbers[columns] < 0)
        self._inside, right, self._below, self._corner = (np.flatnonzero(quadrants == x) for x in range(4))
        self._in_blocks = row_starts[rows[self._inside]] + column_numbers[columns[self._inside]]

        # Most entries of a block's inverse are zero whatever its values, and a random block shows which.
        sample = self._invert(np.random.default_rng(0).uniform(1, 2, len(self._inside)))
        self._nonzero = np.flatnonzero(np.abs(sample) > _NEGLIGIBLE)
        inverse_rows = np.concatenate([x.repeat(x.shape[1]) for _, x in batches])[self._nonzero]
        inverse_columns = np.concatenate([np.tile(x, x.shape[1]).ravel() for x, _ in batches])[self._nonzero]
        self._inverse_pattern = inverse_rows, inverse_columns

        in_inverse, in_right = _matching_pairs(inverse_columns, rows[right], size)
        solved_rows, solved_columns, targets = _merge(inverse_rows[in_inverse], columns[right[in_right]], size)
        self._solved_pattern, self._solving = (solved_rows, solved_columns), (in_inverse, right[in_right], targets)

        self._below_pattern = below_rows, below_columns = rows[self._below], columns[self._below]
        self._updating = in_below, in_solved = _matching_pairs(below_columns, solved_rows, size)
        self.rows, self.columns, self._targets = _merge(
            np.append(rows[self._corner], below_rows[in_below]),
            np.append(columns[self._corner], solved_columns[in_solved]),
            size,
        )

    def _invert(self, values: FloatArray) -> FloatArray:
        """Returns the inverses of the blocks, flattened, given the values of the entries that lie inside them."""
        data, first = add_up(self._in_blocks, values, self._length), 0
        for count, side in self._shapes:
            blocks = data[first : first + count * side * side].reshape(count, side, side)
            blocks[:] = 1 / blocks if side == 1 else np.linalg.inv(blocks)
            first += blocks.size
        if not np.isfinite(data).all():
            raise np.linalg.LinAlgError
        return data

    def factor(self, values: FloatArray) -> tuple[_RoundFactors, FloatArray]:
        """Returns the factors and the entries of the Schur complement, given the entries of the matrix."""
        inverse, below = self._invert(values[self._inside])[self._nonzero], values[self._below]
        (in_inverse, in_right, targets), (in_below, in_solved) = self._solving, self._updating
        solved = add_up(targets, inverse[in_inverse] * values[in_right], len(self._solved_pattern[0]))
        updates = np.concatenate([values[self._corner], -below[in_below] * solved[in_solved]])
        factors = _RoundFactors(
            Triplets(*self._inverse_pattern, inverse),
            Triplets(*self._below_pattern, below),
            Triplets(*self._solved_pattern, solved),
        )
        return factors, add_up(self._targets, updates, len(self.rows))


class EliminationFactors(NamedTuple):
    """A matrix after its blocks have been eliminated.

    Attributes:
        remainder: The entries of the Schur complement, in the order of the plan's `rows` and `columns`.
    """

    rounds: list[_RoundFactors]
    remainder: FloatArray

    def reduce(self, rhs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the Schur complement's right-hand side, and the blocks' solution if all else were zero."""
        solution = np.zeros(len(rhs))
        for inverse, below, _ in self.rounds:
            own = inverse.times(rhs, len(rhs))
            rhs, solution = rhs - below.times(own, len(rhs)), solution + own
        return rhs, solution

    def complete(self, solution: FloatArray) -> None:
        """Finishes in place the `solution` from `reduce`, once the remaining columns have been filled in."""
        for factors in reversed(self.rounds):
            solution -= factors.solved_right.times(solution, len(solution))


class BlockElimination:
    """Rounds of block elimination for the matrices with entries at `(rows[k], columns[k])`, all below `size`.

    Attributes:
        rows: The row of each entry of what is left.
        columns: The column of each entry of what is left.
        row_remains: Whether each row has not been eliminated.
        column_remains: Whether each column has not been eliminated.
    """

    def __init__(self, rows: IntArray, columns: IntArray, size: int) -> None:
        self.rows, self.columns, self._size = rows, columns, size
        self.row_remains, self.column_remains = np.ones((2, size), bool)
        self._rounds: list[_Round] = []

    def eliminate_blocks(self, may_take_row: BoolArray, may_take_column: BoolArray) -> None:
        """Adds a round that eliminates the small square components of a submatrix, unless they would cause fill."""
        size, rows, columns = self._size, self.rows, self.columns
        own_rows = np.flatnonzero(may_take_row & self.row_remains)
        own_columns = np.flatnonzero(may_take_column & self.column_remains)
        row_nodes, column_nodes = np.full((2, size), -1)
        row_nodes[own_rows] = np.arange(len(own_rows))
        column_nodes[own_columns] = len(own_rows) + np.arange(len(own_columns))
        tails, heads = row_nodes[rows], column_nodes[columns]
        inside = (tails >= 0) & (heads >= 0)
        labels = label_components(tails[inside], heads[inside], len(own_rows) + len(own_columns))
        row_labels, column_labels = labels[: len(own_rows)], labels[len(own_rows) :]
        members = (
            row_labels,
            column_labels,
            labels[tails[(tails >= 0) & ~inside]],
            labels[heads[(heads >= 0) & ~inside]],
        )
        heights, widths, right, below = (np.bincount(x, minlength=len(labels)) for x in members)
        is_cheap = (widths <= _MAX_BLOCK_SIZE) & (right * below <= _MAX_FILL * widths * (right + below))
        sides = np.where((heights == widths) & is_cheap, widths, 0)

        def by_block(cells: IntArray, own_labels: IntArray, side: int) -> IntArray:
            chosen = sides[own_labels] == side
            return cells[chosen][np.argsort(own_labels[chosen], kind="stable")].reshape(-1, side)

        batches = [
            (by_block(own_rows, row_labels, side), by_block(own_columns, column_labels, side))
            for side in np.flatnonzero(np.bincount(sides)).tolist()
            if side
        ]
        try:
            step = _Round(rows, columns, size, batches) if batches else None
        except np.linalg.LinAlgError:
            return
        if step:
            self._rounds.append(step)
            self.rows, self.columns = step.rows, step.columns
            for block_rows, block_columns in batches:
                self.row_remains[block_rows] = self.column_remains[block_columns] = False

    def factor(self, values: FloatArray) -> EliminationFactors:
        """Eliminates the blocks of the matrix with these entries. Raises LinAlgError if a block is singular."""
        rounds = []
        for step in self._rounds:
            factors, values = step.factor(values)
            rounds.append(factors)
        return EliminationFactors(rounds, values)
