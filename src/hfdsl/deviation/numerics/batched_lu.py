"""Batched sparse LU factorization, for many matrices that share one sparsity pattern.

The pivots are planned once, at the equilibrium, in rounds of pivots that do not interfere. The matrices of all trial
points are then factored together, by a few array operations for each round and a dense solve for what is left.
SciPy's sparse solvers take one matrix at a time, and importing them takes longer than the whole check.
"""

from dataclasses import dataclass, replace

import numpy as np

from hfdsl.data.arrays.indexing import segment_max
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .arrays import find_matching_pairs, rank_in_group, sum_by_group, tabulate_by_group
from .system import CannotCheck

# Blocks with at most this many rows left are solved as dense matrices, which is quicker than another round.
_DENSE_SIZE = 10
# A longer column than that, such as a price index's, can be the pivot of one row only. Just its largest few entries are
# candidates, so that the other rows propose pivots that they can get.
_CANDIDATES_IN_LONG_COLUMN = 3
# A dense elimination of more operations than this would take many seconds.
_MAX_DENSE_WORK = 2e10
# A round that removes a smaller share of the rows than this is poor: at that rate the rounds would be too many.
_MIN_ROUND_SHARE = 0.05
# A few rounds may be poor, as when an objective's long row blocks all others. After more, the matrix is as if dense.
_MAX_POOR_ROUNDS = 4
# An entry this small, in a row that is scaled to 1, is within the error of a central difference, and counts as zero.
_ZERO_TOLERANCE = 1e-10
# Threshold pivoting: a pivot is at least this share of its row's largest candidate. A larger share would be more
# stable, but leave less freedom to avoid fill-in.
_PIVOT_THRESHOLD = 0.01
# This exceeds any difference between the logs of two usable entries, so that priority counts before size.
_PRIORITY_WEIGHT = 1000
# Multiples of the golden ratio, modulo 1, scatter evenly. Ties that are broken by them let a chain of equations lose a
# third of its links in a round, where ties broken in order would remove one.
_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class BlockCooMatrix:
    """A sparse matrix in coordinate format, whose `rows`, `columns` and `values` have shape (entries,).

    `row_blocks` has the block of each row, and rows of different blocks share no column. A row or a column with no
    entries is no part of the matrix, so a submatrix keeps the numbering of the whole.
    """

    rows: IntArray
    columns: IntArray
    values: FloatArray
    row_blocks: IntArray
    column_count: int


@dataclass(frozen=True)
class _FactorPattern:
    """The entries that one round contributes to L, in its pivots' columns, or to U, in their rows.

    Attributes:
        entries: Their positions among the matrix's entries.
        pivots: The pivot of each, by its position in the round.
        other_indices: The row of each entry of L, or the column of each entry of U.
    """

    entries: IntArray
    pivots: IntArray
    other_indices: IntArray


class _PivotRound:
    """One step of Gaussian elimination that removes several independent pivots at once.

    `pivot_entries` are positions among the entries of `matrix`, and must form a diagonal submatrix. `lower` and `upper`
    are the patterns of the round's parts of L and U. `schur_complement` is the matrix that remains.
    """

    def __init__(self, matrix: BlockCooMatrix, pivot_entries: IntArray) -> None:
        self._pivot_entries = pivot_entries
        self.rows, self.columns = matrix.rows[pivot_entries], matrix.columns[pivot_entries]
        row_pivot, column_pivot = _find_pivots_of_entries(matrix, pivot_entries)
        in_lower = np.flatnonzero((column_pivot >= 0) & (row_pivot < 0))
        in_upper = np.flatnonzero((row_pivot >= 0) & (column_pivot < 0))
        self.lower = _FactorPattern(in_lower, column_pivot[in_lower], matrix.rows[in_lower])
        self.upper = _FactorPattern(in_upper, row_pivot[in_upper], matrix.columns[in_upper])
        self._remaining = np.flatnonzero((row_pivot < 0) & (column_pivot < 0))
        # Each pair of an entry of L and one of U with the same pivot updates one entry of the Schur complement.
        self._paired_lower, self._paired_upper = find_matching_pairs(self.lower.pivots, self.upper.pivots)
        rows = np.append(matrix.rows[self._remaining], self.lower.other_indices[self._paired_lower])
        columns = np.append(matrix.columns[self._remaining], self.upper.other_indices[self._paired_upper])
        codes, self._schur_entries = np.unique(rows * matrix.column_count + columns, return_inverse=True)
        self._schur_size = len(codes)
        rows, columns = np.divmod(codes, matrix.column_count)
        *_, schur_values = self.factor(matrix.values[None])
        self.schur_complement = replace(matrix, rows=rows, columns=columns, values=schur_values[0])

    def factor(self, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Eliminates the pivots from matrices whose values have shape (trials, entries).

        Returns the values of the pivots, of L, of U and of the Schur complement, each with a row for each trial.
        """
        pivots = values.take(self._pivot_entries, axis=1)
        lower = values.take(self.lower.entries, axis=1) / pivots.take(self.lower.pivots, axis=1)
        upper = values.take(self.upper.entries, axis=1)
        updates = -lower.take(self._paired_lower, axis=1) * upper.take(self._paired_upper, axis=1)
        terms = np.concatenate([values.take(self._remaining, axis=1), updates], axis=1)
        return pivots, lower, upper, sum_by_group(terms, self._schur_entries, self._schur_size)


class BatchedLU:
    """Solves many linear systems that share the sparsity pattern of the nonsingular `matrix`.

    The pivots are chosen once, for the values of `matrix`, and are reused for every system.
    """

    def __init__(self, matrix: BlockCooMatrix) -> None:
        self._row_count, self._column_count = len(matrix.row_blocks), matrix.column_count
        self._rounds, remainder = _plan_rounds(matrix, np.zeros(matrix.column_count, int))
        self._remainder = _DenseRemainder(remainder)

    def solve(self, values: FloatArray, right_side: FloatArray, transposed: bool = False) -> FloatArray:
        """Factors and solves one system for each trial. A singular block gives NaN, and spoils no other.

        Args:
            values: The matrices, with shape (trials, entries).
            right_side: The right sides, with shape (trials, rows).
            transposed: Whether to solve with the transposed matrices. `right_side` then has an entry for each column,
                and the solution one for each row.

        Returns:
            The solutions, with shape (trials, columns). They are 0 in columns that have no entries.
        """
        right_side, back_substitutions = right_side.copy(), []
        solution = np.zeros((len(right_side), self._row_count if transposed else self._column_count))
        for pivot_round in self._rounds:
            pivots, lower, upper, values = pivot_round.factor(values)
            lower_pattern, upper_pattern = pivot_round.lower, pivot_round.upper
            equations, unknowns = pivot_round.rows, pivot_round.columns
            if transposed:
                # The factors swap roles, and the pivots are moved from the one to the other.
                lower_pattern, upper_pattern, equations, unknowns = upper_pattern, lower_pattern, unknowns, equations
                new_lower = upper / pivots.take(lower_pattern.pivots, axis=1)
                lower, upper = new_lower, lower * pivots.take(upper_pattern.pivots, axis=1)
            pivot_sides = right_side.take(equations, axis=1)
            eliminated = lower * pivot_sides.take(lower_pattern.pivots, axis=1)
            right_side -= sum_by_group(eliminated, lower_pattern.other_indices, right_side.shape[1])
            back_substitutions.append((unknowns, pivot_sides, pivots, upper, upper_pattern))
        self._remainder.solve_into(solution, values, right_side, transposed)
        for unknowns, pivot_sides, pivots, upper, pattern in reversed(back_substitutions):
            known = sum_by_group(upper * solution.take(pattern.other_indices, axis=1), pattern.pivots, len(unknowns))
            solution[:, unknowns] = (pivot_sides - known) / pivots
        return solution


class _DenseRemainder:
    """What the sparse rounds leave of a matrix, laid out as one padded dense matrix for each block.

    `rows` has shape (blocks, height) and `columns` (blocks, width). They give the numbers in the whole matrix, and -1
    for padding. Building it raises `CannotCheck` if the blocks are too large to factor.
    """

    def __init__(self, matrix: BlockCooMatrix) -> None:
        rows, entry_row = np.unique(matrix.rows, return_inverse=True)
        columns, first_entries, entry_column = np.unique(matrix.columns, return_index=True, return_inverse=True)
        blocks, row_block = np.unique(matrix.row_blocks[rows], return_inverse=True)
        column_block = row_block[entry_row[first_entries]]
        self.rows = tabulate_by_group(rows, row_block, len(blocks))
        self.columns = tabulate_by_group(columns, column_block, len(blocks))
        if self.rows.size * self.rows.shape[1] * self.columns.shape[1] > _MAX_DENSE_WORK:
            raise CannotCheck("its equations are too many and too closely linked")
        dense_rows, dense_columns = rank_in_group(row_block)[entry_row], rank_in_group(column_block)[entry_column]
        self._entry_positions = row_block[entry_row], dense_rows, dense_columns

    def to_dense(self, values: FloatArray) -> FloatArray:
        """Turns values of shape (trials, entries) into matrices of shape (trials, blocks, height, width)."""
        matrices = np.zeros((len(values), *self.rows.shape, self.columns.shape[1]))
        matrices[:, *self._entry_positions] = values
        return matrices

    def solve_into(self, solution: FloatArray, values: FloatArray, right_side: FloatArray, transposed: bool) -> None:
        """Solves the dense blocks, and writes their unknowns into `solution`. A singular block gets NaN.

        `values` has shape (trials, entries). `right_side` and `solution` have a row for each trial, and use the
        numbering of the whole matrix. With `transposed`, the transposed blocks are solved.
        """
        if not self.rows.size:
            return
        matrices, identity = self.to_dense(values), np.eye(self.rows.shape[1])
        # The padding becomes the equations `x = 0`.
        matrices += identity * (self.rows < 0)[:, None]
        equations, unknowns = self.rows, self.columns
        if transposed:
            matrices, equations, unknowns = matrices.swapaxes(2, 3), unknowns, equations
        sides = (right_side[:, equations] * (equations >= 0))[..., None]
        try:
            solved = np.linalg.solve(matrices, sides)
        except np.linalg.LinAlgError:
            is_singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[..., None, None]
            solved = np.where(is_singular, np.nan, np.linalg.solve(np.where(is_singular, identity, matrices), sides))
        solution[:, unknowns[unknowns >= 0]] = solved[..., 0][:, unknowns >= 0]


def find_basis(matrix: BlockCooMatrix, free_priorities: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the rows and the columns of a largest nonsingular submatrix, by Gaussian elimination.

    Args:
        matrix: A matrix whose rows are scaled to about 1, so that what is left of a redundant row is negligible.
        free_priorities: A number for each column. Each row takes its pivot among its columns of lowest priority, so
            those of high priority stay out of the basis wherever they can.
    """
    rounds, remainder = _plan_rounds(matrix, free_priorities)
    rows, columns = [x.rows for x in rounds], [x.columns for x in rounds]
    dense = _DenseRemainder(remainder)
    matrices, blocks = dense.to_dense(remainder.values[None])[0], np.arange(len(dense.rows))
    for row in range(matrices.shape[1]):
        check_time()
        sizes, penalties = np.abs(matrices[:, row]), _PRIORITY_WEIGHT * free_priorities[dense.columns]
        scores = np.where(sizes > _ZERO_TOLERANCE, np.log(sizes) - penalties, -np.inf)
        pivots = scores.argmax(axis=1)
        has_pivot = np.isfinite(scores[blocks, pivots])
        rows.append(dense.rows[has_pivot, row])
        columns.append(dense.columns[blocks, pivots][has_pivot])
        pivot_rows = np.where(has_pivot[:, None], matrices[:, row] / matrices[blocks, row, pivots][:, None], 0)
        matrices[:, row + 1 :] -= matrices[blocks, row + 1 :, pivots][:, :, None] * pivot_rows[:, None]
    return np.concatenate([np.zeros(0, int), *rows]), np.concatenate([np.zeros(0, int), *columns])


def _plan_rounds(matrix: BlockCooMatrix, free_priorities: IntArray) -> tuple[list[_PivotRound], BlockCooMatrix]:
    """Eliminates rounds of pivots until every block of `matrix` is small or dense.

    Returns the rounds and the matrix that remains. `free_priorities` has a number for each column, and pivots are taken
    from the columns with lower numbers first.
    """
    rounds: list[_PivotRound] = []
    poor_rounds = 0
    while len(matrix.rows):
        block_sizes = np.bincount(matrix.row_blocks[np.unique(matrix.rows)])
        if block_sizes.max() <= _DENSE_SIZE:
            break
        pivot_entries = _choose_independent_pivots(matrix, free_priorities)
        poor_rounds += len(pivot_entries) < _MIN_ROUND_SHARE * block_sizes.sum()
        if not len(pivot_entries) or poor_rounds > _MAX_POOR_ROUNDS:
            break
        rounds.append(_PivotRound(matrix, pivot_entries))
        matrix = rounds[-1].schur_complement
    return rounds, matrix


def _choose_independent_pivots(matrix: BlockCooMatrix, free_priorities: IntArray) -> IntArray:
    """Returns the positions of entries of `matrix` that can all serve as pivots in one round.

    They form a diagonal submatrix, and are chosen by Markowitz's rule with threshold pivoting. Each row proposes its
    entry of least Markowitz cost among its columns of lowest `free_priorities`. Of two proposals that would interfere,
    the cheaper is kept.
    """
    rows, columns, sizes, row_count = matrix.rows, matrix.columns, np.abs(matrix.values), len(matrix.row_blocks)
    row_lengths, column_lengths = np.bincount(rows)[rows], np.bincount(columns)[columns]
    is_candidate, preferences = sizes > _ZERO_TOLERANCE, -free_priorities[columns]
    is_candidate &= (column_lengths <= _DENSE_SIZE) | (rank_in_group(columns, -sizes) < _CANDIDATES_IN_LONG_COLUMN)
    is_candidate &= preferences == segment_max(np.where(is_candidate, preferences, -np.inf), rows, row_count)[rows]
    is_candidate &= sizes >= _PIVOT_THRESHOLD * segment_max(sizes * is_candidate, rows, row_count)[rows]
    costs = (row_lengths - 1.0) * (column_lengths - 1) + (_GOLDEN_RATIO * rows) % 1
    entries = np.flatnonzero(is_candidate)
    entries = entries[np.argsort(costs[entries], kind="stable")]
    for indices in (rows, columns):
        cheapest = np.unique(indices[entries], return_index=True)[1]
        entries = entries[np.sort(cheapest)]
    row_pivot, column_pivot = _find_pivots_of_entries(matrix, entries)
    links_two_pivots = (row_pivot >= 0) & (column_pivot >= 0) & (row_pivot != column_pivot)
    return np.delete(entries, np.maximum(row_pivot[links_two_pivots], column_pivot[links_two_pivots]))


def _find_pivots_of_entries(matrix: BlockCooMatrix, pivot_entries: IntArray) -> tuple[IntArray, IntArray]:
    """Returns two arrays that give, for each entry of `matrix`, the pivot in its row and the pivot in its column.

    A pivot is given by its position in `pivot_entries`. A row or a column with no pivot gets -1.
    """
    of_row, of_column = np.full(len(matrix.row_blocks), -1), np.full(matrix.column_count, -1)
    of_row[matrix.rows[pivot_entries]] = of_column[matrix.columns[pivot_entries]] = np.arange(len(pivot_entries))
    return of_row[matrix.rows], of_column[matrix.columns]
