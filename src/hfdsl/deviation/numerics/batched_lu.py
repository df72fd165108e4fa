"""Sparse Gaussian elimination for many matrices that share one pattern of entries.

The pivots are planned once, at the equilibrium, and every trial point is then factored by the same few array operations.
SciPy's sparse solvers take one matrix at a time, and importing them takes longer than the whole check.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import segment_max
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .arrays import matching_pairs, place_in_group, side_by_side, sum_by
from .system import Unchecked

# Systems with at most this many rows left are solved as dense matrices, which is quicker than another round.
_DENSE = 10
# How many rows may take their pivot in a column that has more entries than that.
_KEPT_ROWS = 3
# A dense elimination of more operations than this would take many seconds.
_MOST_DENSE_WORK = 2e10
# A round should remove this share of the rows. A few may not, as when an objective's long row stands in the way of all
# others. After more than that, the matrix is dense in effect.
_WORTHWHILE, _POOR_ROUNDS = 0.05, 4
# An entry this small, relative to its row, is taken for rounding error.
_NEGLIGIBLE = 1e-10
# Threshold pivoting: a pivot is at least this share of the largest entry that its row could have used.
_THRESHOLD = 0.01


@dataclass(frozen=True)
class Matrix:
    """A sparse matrix by its entries. Rows of different `systems` share no column."""

    rows: Array
    columns: Array
    values: Array
    systems: Array
    width: int


@dataclass(frozen=True)
class _Line:
    """Some entries that share a row or a column with a pivot: their places, their pivots, and their other index."""

    entries: Array
    pivots: Array
    others: Array


class _Round:
    """Eliminates, all at once, pivots of which none stands in the row or column of another."""

    def __init__(self, matrix: Matrix, entries: Array) -> None:
        self.entries, self.rows, self.columns = entries, matrix.rows[entries], matrix.columns[entries]
        by_row = _numbered(self.rows, len(matrix.systems))[matrix.rows]
        by_column = _numbered(self.columns, matrix.width)[matrix.columns]
        lower, upper = np.flatnonzero((by_column >= 0) & (by_row < 0)), np.flatnonzero((by_row >= 0) & (by_column < 0))
        self.lower = _Line(lower, by_column[lower], matrix.rows[lower])
        self.upper = _Line(upper, by_row[upper], matrix.columns[upper])
        self._kept = np.flatnonzero((by_row < 0) & (by_column < 0))
        self._left, self._right = matching_pairs(self.lower.pivots, self.upper.pivots)
        rows = np.append(matrix.rows[self._kept], self.lower.others[self._left])
        columns = np.append(matrix.columns[self._kept], self.upper.others[self._right])
        codes, self._targets = np.unique(rows * matrix.width + columns, return_inverse=True)
        self._size = len(codes)
        values = self.factored(matrix.values[None])[-1][0]
        self.rest = Matrix(codes // matrix.width, codes % matrix.width, values, matrix.systems, matrix.width)

    def factored(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The pivots, the multipliers in their columns, the entries in their rows, and the Schur complement."""
        pivots = values.take(self.entries, axis=1)
        lower = values.take(self.lower.entries, axis=1) / pivots.take(self.lower.pivots, axis=1)
        upper = values.take(self.upper.entries, axis=1)
        parts = values.take(self._kept, axis=1), -lower.take(self._left, axis=1) * upper.take(self._right, axis=1)
        return pivots, lower, upper, sum_by(np.concatenate(parts, axis=1), self._targets, self._size)


class Elimination:
    """The plan for a square matrix, whose `rows` and `columns` are some of those that it is indexed by."""

    def __init__(self, matrix: Matrix) -> None:
        self._shape = len(matrix.systems), matrix.width
        self._rounds, rest = _rounds(matrix, np.zeros(matrix.width, int))
        self._dense = _Dense(rest)

    def solve(self, values: Array, right: Array, transposed: bool = False) -> Array:
        """Solves each trial's system, given its entries and its right side. A singular system gives NaN."""
        right, factors = right.copy(), []
        solution = np.zeros((len(right), self._shape[0 if transposed else 1]))
        for step in self._rounds:
            pivots, lower, upper, values = step.factored(values)
            if transposed:
                upper = upper / pivots.take(step.upper.pivots, axis=1)
                lower = lower * pivots.take(step.lower.pivots, axis=1)
            forward, backward = ((upper, step.upper), (lower, step.lower))[:: 1 if transposed else -1]
            sources, targets = (step.columns, step.rows) if transposed else (step.rows, step.columns)
            known = right.take(sources, axis=1)
            right -= sum_by(forward[0] * known.take(forward[1].pivots, axis=1), forward[1].others, right.shape[1])
            factors.append((known, pivots, *backward, targets))
        self._dense.solve(values, right, solution, transposed)
        for known, pivots, entries, line, targets in reversed(factors):
            later = sum_by(entries * solution.take(line.others, axis=1), line.pivots, len(targets))
            solution[:, targets] = (known - later) / pivots
        return solution


class _Dense:
    """What the rounds leave of each system, as one padded dense matrix for each."""

    def __init__(self, matrix: Matrix) -> None:
        rows, first = np.unique(matrix.rows, return_index=True)
        columns, example = np.unique(matrix.columns, return_index=True)
        used, of_row = np.unique(matrix.systems[rows], return_inverse=True)
        of_column = np.searchsorted(used, matrix.systems[matrix.rows[example]])
        self.rows, self.columns = side_by_side(rows, of_row, len(used)), side_by_side(columns, of_column, len(used))
        if self.rows.size * self.rows.shape[1] * self.columns.shape[1] > _MOST_DENSE_WORK:
            raise Unchecked("its equations are too many and too closely linked")
        row, column = np.searchsorted(rows, matrix.rows), np.searchsorted(columns, matrix.columns)
        self._places = of_row[row], place_in_group(of_row)[row], place_in_group(of_column)[column]

    def blocks(self, values: Array) -> Array:
        """The matrices, with the shape (trials, systems, rows, columns)."""
        blocks = np.zeros((len(values), *self.rows.shape, self.columns.shape[1]))
        blocks[:, *self._places] = values
        return blocks

    def solve(self, values: Array, right: Array, solution: Array, transposed: bool) -> None:
        """Writes its part of the solution in place."""
        if not self.rows.size:
            return
        blocks, identity = self.blocks(values), np.eye(self.rows.shape[1])
        blocks += identity * (self.rows < 0)[:, None]
        sources, targets = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        blocks, known = blocks.swapaxes(2, 3) if transposed else blocks, (right[:, sources] * (sources >= 0))[..., None]
        try:
            found = np.linalg.solve(blocks, known)
        except np.linalg.LinAlgError:
            singular = ~(np.abs(np.linalg.slogdet(blocks)[0]) > 0)[..., None, None]
            found = np.where(singular, np.nan, np.linalg.solve(np.where(singular, identity, blocks), known))
        solution[:, targets[targets >= 0]] = found[..., 0][:, targets >= 0]


def basis(matrix: Matrix, ranks: Array) -> tuple[Array, Array]:
    """The rows and columns of a largest regular submatrix, which takes columns of low rank wherever it can."""
    rounds, rest = _rounds(matrix, ranks)
    rows, columns = [x.rows for x in rounds], [x.columns for x in rounds]
    dense = _Dense(rest)
    blocks, systems = dense.blocks(rest.values[None])[0], np.arange(len(dense.rows))
    # Rows come in scaled to 1, so that what is left of a redundant row is seen to be negligible.
    for at in range(blocks.shape[1]):
        check_time()
        sizes = np.abs(blocks[:, at])
        scores = np.where(sizes > _NEGLIGIBLE, np.log(sizes) - 1000 * ranks[dense.columns], -np.inf)
        best = scores.argmax(axis=1)
        found = np.isfinite(scores[systems, best])
        rows.append(dense.rows[found, at])
        columns.append(dense.columns[systems, best][found])
        pivot_rows = np.where(found[:, None], blocks[:, at] / blocks[systems, at, best][:, None], 0)
        blocks[:, at + 1 :] -= blocks[systems, at + 1 :, best][:, :, None] * pivot_rows[:, None]
    return np.concatenate([np.zeros(0, int), *rows]), np.concatenate([np.zeros(0, int), *columns])


def _rounds(matrix: Matrix, ranks: Array) -> tuple[list[_Round], Matrix]:
    rounds: list[_Round] = []
    poor = 0
    while len(matrix.rows) and (left := np.bincount(matrix.systems[np.unique(matrix.rows)])).max() > _DENSE:
        pivots = _independent_pivots(matrix, ranks)
        poor += len(pivots) < _WORTHWHILE * left.sum()
        if not len(pivots) or poor > _POOR_ROUNDS:
            break
        rounds.append(_Round(matrix, pivots))
        matrix = rounds[-1].rest
    return rounds, matrix


def _independent_pivots(matrix: Matrix, ranks: Array) -> Array:
    """Each row names the entry with the least Markowitz cost. Of two that would interfere, the cheaper is kept."""
    rows, columns, sizes, height = matrix.rows, matrix.columns, np.abs(matrix.values), len(matrix.systems)
    usable = sizes > _NEGLIGIBLE
    # A price index stands in every firm's equation, but can be the pivot of one. A few rows are kept for it.
    is_crowded = np.bincount(columns)[columns] > _DENSE
    usable &= ~is_crowded | (place_in_group(columns, -sizes) < _KEPT_ROWS)
    usable &= -ranks[columns] == segment_max(np.where(usable, -ranks[columns], -np.inf), rows, height)[rows]
    usable &= sizes >= _THRESHOLD * segment_max(sizes * usable, rows, height)[rows]
    # The fraction breaks ties in a scattered order, so that a chain of equations loses a third of its links in a round.
    costs = (np.bincount(rows)[rows] - 1.0) * (np.bincount(columns)[columns] - 1) + (0.618034 * rows) % 1
    entries = np.flatnonzero(usable)
    entries = entries[np.argsort(costs[entries], kind="stable")]
    for indices in (rows, columns):
        entries = entries[np.sort(np.unique(indices[entries], return_index=True)[1])]
    by_row, by_column = _numbered(rows[entries], height)[rows], _numbered(columns[entries], matrix.width)[columns]
    clash = (by_row >= 0) & (by_column >= 0) & (by_row != by_column)
    return np.delete(entries, np.maximum(by_row[clash], by_column[clash]))


def _numbered(indices: Array, size: int) -> Array:
    """For each index below the size, its place among the given ones, or -1."""
    places = np.full(size, -1)
    places[indices] = np.arange(len(indices))
    return places
