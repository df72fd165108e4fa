"""Eliminates one level of a Jacobian from its structure, with each cell's block inverted in a kernel.

A cell, such as a firm, has a few unknowns and as many equations. It also reads a few coarser unknowns, and adds to a
few coarser equations; those are its couplings. Its part of the Schur complement is summed by sector, which gives a
smaller Jacobian of the same form. No matrix is assembled until the levels run out. A level is all the cells of one
kind, such as all firms. A kernel is a short compiled program that runs once for each cell.

A block is inverted symbolically, with no pivoting, anew for each right-hand side.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce
from typing import NamedTuple, TypeAlias, TypeVar

import casadi
import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.program import Program
from hfdsl.compile.system.jacobian import Band, Factor, JacobianStructure, Stripe
from hfdsl.data.arrays.indexing import (
    IndexedValues,
    Segments,
    identity_index,
    invert_permutation,
    is_permutation,
    is_same_index,
    segment_sum,
    take,
)
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.stopwatch import timing
from .block_diagonal import NotBlockDiagonal, find_finest_level, position_by_cell, segment_cells
from .cell_kinds import sort_by_kind
from .lu import MAX_SMALL_SIZE, Solve

# With fewer cells, a level is about as quick to leave to the final dense solve as to eliminate.
_MIN_CELLS = 100
# Sorting fewer cells by kind, and building a kernel for each kind, takes longer than eliminating them in batches.
_MIN_CELLS_TO_SORT = 10_000
# A symbolic inverse grows quickly with the size of the block, and does not pivot.
_MAX_BLOCK_SIZE = 6
# It grows more slowly if the block is sparse, with at most this many entries in a row on average.
_MAX_SPARSE_BLOCK_SIZE, _SPARSE_ROW_LENGTH = 8, 3
# The kernel has an output for each pair of a coarser row and a coarser column, so more would make it too long.
_MAX_COUPLING_PAIRS = 24**2
# If a result is this much smaller than its terms, ten of its sixteen digits are left, which is still ample.
_MAX_CANCELLATION = 1e6

_ByGroup: TypeAlias = dict[CellGroup, FloatArray]
# A coarser group, and the position in it that each cell touches.
_Coupling: TypeAlias = tuple[CellGroup, IntArray]
_FactorRemainder: TypeAlias = Callable[[JacobianStructure, list[FloatArray]], Solve]
# Maps a right-hand side to the solution, and to whether that is known to be accurate without a look at its residual.
LevelSolve: TypeAlias = Callable[[FloatArray], tuple[FloatArray, bool]]
_Key = TypeVar("_Key")


class _CellEntry(NamedTuple):
    """An entry of one cell's matrix, which is the product of the kernel's inputs numbered in `factors`."""

    row: int
    column: int
    factors: tuple[int, ...]


@lru_cache(256)
def _build_programs(
    block_size: int, outer_rows: int, outer_columns: int, entries: tuple[_CellEntry, ...]
) -> tuple[list[tuple[int, int]], Program, Program]:
    """Builds the programs that eliminate one cell, whose matrix [[A, B], [C, D]] is the sum of the `entries`.

    A is the cell's own block, with `block_size` rows and columns. D belongs to the coarser equations and unknowns that
    the cell touches, and has shape (outer_rows, outer_columns). Both programs take as inputs the factors of the
    entries, then the cell's right-hand side r, and then the coarser unknowns y.

    Returns:
        A tuple of three items:
        - the positions (row, column) of the nonzero entries of S = D - C A^-1 B;
        - the forward program, which computes -C A^-1 r and then those entries of S;
        - the backward program, which computes the cell's own unknowns, A^-1 (r - B y).

    Raises:
        NotBlockDiagonal: A is structurally singular, or too large for its density.
    """
    factors = casadi.SX.sym("f", 1 + max(index for entry in entries for index in entry.factors))
    rhs, outer_solution = casadi.SX.sym("r", block_size), casadi.SX.sym("c", outer_columns)
    matrix = casadi.SX(block_size + outer_rows, block_size + outer_columns)
    for entry in entries:
        matrix[entry.row, entry.column] += reduce(casadi.times, (factors[index] for index in entry.factors))
    block = matrix[:block_size, :block_size]
    is_sparse = block.nnz() <= _SPARSE_ROW_LENGTH * block_size
    if casadi.sprank(block) < block_size or (block_size > _MAX_BLOCK_SIZE and not is_sparse):
        raise NotBlockDiagonal
    right, below = matrix[:block_size, block_size:], matrix[block_size:, :block_size]
    # Most minors of a sparse block vanish, which leaves far fewer operations than a QR factorization has.
    block_inverse = casadi.inv_minor(block) if is_sparse else casadi.inv(block)
    multipliers = below @ block_inverse
    schur = matrix[block_size:, block_size:] - multipliers @ right
    nonzeros = [x for x in zip(*schur.sparsity().get_triplet(), strict=True) if not schur[x].is_zero()]
    symbols = casadi.vertsplit(casadi.vertcat(factors, rhs, outer_solution))
    forward = Program.from_casadi(symbols, [casadi.densify(-multipliers @ rhs), *(schur[x] for x in nonzeros)])
    backward = Program.from_casadi(symbols, [casadi.densify(block_inverse @ (rhs - right @ outer_solution))])
    return nonzeros, forward, backward


def _find_or_append(pairs: list[tuple[_Key, IntArray]], key: _Key, positions: IntArray) -> int:
    """Returns the index of `(key, positions)` in the list `pairs`, after appending it if it is not there yet."""
    for index, (known_key, known_positions) in enumerate(pairs):
        if known_key == key and is_same_index(known_positions, positions):
            return index
    pairs.append((key, positions))
    return len(pairs) - 1


def _sum_by_cell(stripe: Stripe, cells: IntArray, count: int, partials: list[FloatArray]) -> FloatArray:
    return segment_sum(np.broadcast_to(stripe.entries(partials), len(cells)), cells, count)


class KernelLevel:
    """Eliminates the finest level of a Jacobian, such as all firms, and leaves a smaller Jacobian.

    The Jacobian's `structure` refers by number to `array_count` arrays of partial derivatives, which are passed to
    `factor`. The constructor raises NotBlockDiagonal if the cells are linked to each other, or if a cell's block is
    structurally singular or too large for a kernel.

    Attributes:
        cell_count: The number of cells.
        block_size: The number of unknowns in each cell.
        remainder: The structure of the Schur complement.
    """

    def __init__(self, structure: JacobianStructure, array_count: int) -> None:
        self._structure = structure
        self._group_cells, band_cells = find_finest_level(structure)
        self._row_groups = [group for group in structure.row_groups if group in self._group_cells]
        self._column_groups = [group for group in structure.column_groups if group in self._group_cells]
        self.cell_count, self.block_size = self._row_groups[0].size, len(self._row_groups)
        self._array_count = array_count
        # `_cell_entries` fills these lists. A factor is an array of partials and the position that each cell reads.
        self._factors: list[tuple[int, IntArray]] = []
        self._added_arrays: list[Callable[[list[FloatArray]], FloatArray]] = []
        self._outer_rows: list[_Coupling] = []
        self._outer_columns: list[_Coupling] = []
        longest_first = sorted(band_cells, key=lambda index: -len(band_cells[index]))
        entries = [x for index in longest_first for x in self._cell_entries(structure.bands[index], band_cells[index])]
        row_count, column_count = len(self._outer_rows), len(self._outer_columns)
        if self.block_size > _MAX_SPARSE_BLOCK_SIZE or row_count * column_count > _MAX_COUPLING_PAIRS:
            raise NotBlockDiagonal
        with timing("compile"):
            nonzeros, forward, backward = _build_programs(self.block_size, row_count, column_count, tuple(entries))

        cell_segments, segment_count, positions = segment_cells(self._outer_rows + self._outer_columns, self.cell_count)
        self._segment_rows, segment_columns = positions[:row_count], positions[row_count:]
        self._segment_columns, self._nonzeros = segment_columns, nonzeros
        no_data = [None] * (len(self._factors) + self.block_size + column_count)
        segments, all_outputs = Segments(cell_segments, segment_count), range(len(forward.outputs))
        self._forward = RowKernel(forward, no_data, self.cell_count, (), all_outputs, segments, repeated=True)
        self._forward_again = RowKernel(
            forward, no_data, self.cell_count, (), range(row_count), segments, repeated=True
        )
        self._backward = RowKernel(backward, no_data, self.cell_count, range(self.block_size), repeated=True)
        self._row_of_cell = [invert_permutation(self._group_cells[group]) for group in self._row_groups]

        # The Schur complement has the bands that do not touch this level, and a new one for each outer row.
        bands = [band for index, band in enumerate(structure.bands) if index not in band_cells]
        first_array = array_count + len(self._added_arrays)
        for outer_row, (group, _) in enumerate(self._outer_rows):
            stripes = tuple(
                Stripe(self._outer_columns[j][0], segment_columns[j], (Factor(array, identity_index(segment_count)),))
                for array, (i, j) in enumerate(nonzeros, first_array)
                if i == outer_row
            )
            bands.append(Band(group, self._segment_rows[outer_row], stripes))
        self._remainder_array_count = first_array + len(nonzeros)
        self.remainder = JacobianStructure(
            tuple(group for group in structure.row_groups if group not in self._group_cells),
            tuple(group for group in structure.column_groups if group not in self._group_cells),
            tuple(bands),
        )

    def next_level(self) -> "KernelLevel | None":
        """Returns the finest level of the Schur complement, or None if no kernel can eliminate it."""
        return find_kernel_level(self.remainder, self._remainder_array_count)

    def _cell_entries(self, band: Band, cells: IntArray) -> list[_CellEntry]:
        """Returns the entries that `band` contributes to a cell's matrix, one for each of the band's stripes.

        Row i of the band belongs to the cell `cells[i]`. As a side effect, this records the arrays that the kernels
        must read for these entries, and any new coarser rows and columns that the entries touch.
        """
        row = self._local_index(band.group, band.rows, cells, self._row_groups, self._outer_rows)
        count, mask = self.cell_count, []
        row_of_cell = invert_permutation(cells) if is_permutation(cells, count) else None
        if row_of_cell is None and (is_present := np.bincount(cells, minlength=count)).max() == 1:
            # A cell that has no row in the band reads the first row, and multiplies that by zero.
            row_of_cell, weights = np.zeros(count, int), is_present.astype(float)
            row_of_cell[cells] = identity_index(len(cells))
            mask = [self._add_array(lambda _: weights)]
        entries = []
        for stripe in band.stripes:
            if row_of_cell is None:
                # A band with several rows for one cell is summed by cell before the kernels run.
                factors = [self._add_array(partial(_sum_by_cell, stripe, cells, count))]
            else:
                factors = mask + [(array, take(positions, row_of_cell)) for array, positions in stripe.factors]
            column = self._local_index(stripe.group, stripe.columns, cells, self._column_groups, self._outer_columns)
            entries.append(_CellEntry(row, column, tuple(_find_or_append(self._factors, *x) for x in factors)))
        return entries

    def _add_array(self, compute: Callable[[list[FloatArray]], FloatArray]) -> tuple[int, IntArray]:
        """Adds an array that is computed from the partials and has a value for each cell. Returns it as a factor."""
        self._added_arrays.append(compute)
        return self._array_count + len(self._added_arrays) - 1, identity_index(self.cell_count)

    def _local_index(
        self, group: CellGroup, positions: IntArray, cells: IntArray, inner: list[CellGroup], outer: list[_Coupling]
    ) -> int:
        """Returns the number of the row, or of the column, that stands for `group` in a cell's small matrix.

        Args:
            group: The group of rows or columns that a band touches.
            positions: For each row of the band, the position in `group` that it touches.
            cells: For each row of the band, the cell that it belongs to.
            inner: The level's own groups of rows, or of columns. They are numbered first.
            outer: The couplings to coarser groups found so far, which are numbered next. A new one is appended.
        """
        if group in self._group_cells:
            return inner.index(group)
        if len(cells) < self.cell_count:
            # The band gives no position for some cells. Arbitrary ones could split a segment, so they are taken from a
            # known coupling that agrees with the band in all the cells that the band does have.
            for known_group, by_cell in self._outer_rows + self._outer_columns:
                if known_group.size == group.size and is_same_index(take(by_cell, cells), positions):
                    return len(inner) + _find_or_append(outer, group, by_cell)
        return len(inner) + _find_or_append(outer, group, position_by_cell(positions, cells, self.cell_count))

    def extend_coarsest_cells(self, coarser: dict[CellGroup, IntArray]) -> dict[CellGroup, IntArray]:
        """Returns `coarser` extended by this level's groups, or an empty dict if the levels do not nest.

        `coarser` maps each group of the coarser levels to an array with the coarsest cell of each position. With firms
        in sectors in countries, say, it has each sector's country, and this adds each firm's country. An empty
        `coarser` means that this level is the coarsest.
        """
        couplings = self._outer_rows + self._outer_columns
        by_coupling = (take(coarser[group], positions) for group, positions in couplings if group in coarser)
        coarsest = next(by_coupling, None if coarser else identity_index(self.cell_count))
        if coarsest is None or not all(is_same_index(coarsest, alternative) for alternative in by_coupling):
            return {}
        return coarser | {group: take(coarsest, cells) for group, cells in self._group_cells.items()}

    def factor(self, partials: list[FloatArray], factor_remainder: _FactorRemainder) -> LevelSolve:
        """Returns a function that eliminates this level, solves the Schur complement, and substitutes back.

        `partials` are the arrays of derivatives that the Jacobian's structure refers to. `factor_remainder` is called
        once, with the Schur complement's structure and partials. The function returns the solution, and whether it was
        found without the cancellation that a nearly singular block would cause.
        """
        partials = partials + [compute(partials) for compute in self._added_arrays]
        factors: list[IndexedValues] = [(partials[array], positions) for array, positions in self._factors]
        structure, remainder, row_count = self._structure, self.remainder, len(self._outer_rows)
        solve_remainder, schur_entries = None, list[FloatArray]()

        def solve(flat_rhs: FloatArray) -> tuple[FloatArray, bool]:
            nonlocal solve_remainder
            rhs = _split_by_group(flat_rhs, structure.first_rows)
            inputs = factors + [(rhs[x], rows) for x, rows in zip(self._row_groups, self._row_of_cell, strict=True)]
            sums = (self._forward_again if solve_remainder else self._forward).run(inputs)
            rhs_updates = sums[:row_count]
            if solve_remainder is None:
                schur_entries[:] = sums[row_count:]
                solve_remainder = factor_remainder(remainder, partials + schur_entries)
            for (group, _), rows, update in zip(self._outer_rows, self._segment_rows, rhs_updates, strict=True):
                rhs[group] = rhs[group] + segment_sum(update, rows, group.size)
            outer = solve_remainder(_concatenate_groups(rhs, remainder.row_groups))
            solution = _split_by_group(outer, remainder.first_columns)
            inputs += [(solution[group], positions) for group, positions in self._outer_columns]
            for group, by_cell in zip(self._column_groups, self._backward.run(inputs), strict=True):
                solution[group] = take(np.broadcast_to(by_cell, self.cell_count), self._group_cells[group])
            is_stable = self._is_stable(rhs_updates, schur_entries, solution)
            return _concatenate_groups(solution, structure.column_groups), is_stable

        return solve

    def _is_stable(self, rhs_updates: list[FloatArray], schur_entries: list[FloatArray], solution: _ByGroup) -> bool:
        """Returns whether what the cells add to each coarser equation is not far smaller than the terms it is made of.

        A nearly singular block adds huge terms to both sides of the Schur complement, which cancel at the solution.
        """
        if not rhs_updates:
            return True
        outer = [take(solution[x], y) for (x, _), y in zip(self._outer_columns, self._segment_columns, strict=True)]
        net, gross = np.array(rhs_updates), np.abs(rhs_updates)
        for (row, column), entries in zip(self._nonzeros, schur_entries, strict=True):
            term = entries * outer[column]
            net[row] -= term
            gross[row] += np.abs(term)
        return bool(np.all(gross.max(axis=1) <= _MAX_CANCELLATION * np.abs(net).max(axis=1)))


class _SortedKernelLevel(KernelLevel):
    """Eliminates the commonest kind of cell from a level whose cells differ. The other kinds are the next levels."""

    def __init__(self, structure: JacobianStructure, array_count: int) -> None:
        by_kind, self._row_order, column_order = sort_by_kind(structure)
        self._new_columns = invert_permutation(column_order)
        super().__init__(by_kind, array_count)

    def extend_coarsest_cells(self, coarser: dict[CellGroup, IntArray]) -> dict[CellGroup, IntArray]:
        return {}

    def factor(self, partials: list[FloatArray], factor_remainder: _FactorRemainder) -> LevelSolve:
        solve_sorted = super().factor(partials, factor_remainder)

        def solve(rhs: FloatArray) -> tuple[FloatArray, bool]:
            solution, is_stable = solve_sorted(rhs.take(self._row_order))
            return solution.take(self._new_columns), is_stable

        return solve


def find_kernel_level(structure: JacobianStructure, array_count: int) -> KernelLevel | None:
    """Returns the finest level of a Jacobian, or None if no kernel can eliminate it. `KernelLevel` has the details."""
    if not _is_worth_eliminating(structure):
        return None
    largest = max(structure.column_groups, key=lambda group: group.size)
    is_uneven = any(group.rank >= largest.rank and group.size != largest.size for group in structure.column_groups)
    if is_uneven and largest.size >= _MIN_CELLS_TO_SORT:
        with suppress(NotBlockDiagonal):
            return _SortedKernelLevel(structure, array_count)
    with suppress(NotBlockDiagonal):
        return KernelLevel(structure, array_count)
    return None


def _is_worth_eliminating(structure: JacobianStructure) -> bool:
    """Returns whether to eliminate the finest level in kernels, and not leave it to the assembled solver.

    That pays if the level has many cells. It also pays with more than one cell if the matrix is too large to invert.
    """
    sizes = [group.size for group in structure.column_groups]
    return max(sizes, default=0) >= _MIN_CELLS or (sum(sizes) > MAX_SMALL_SIZE and max(sizes) > 1)


def _split_by_group(vector: FloatArray, offsets: dict[CellGroup, int]) -> _ByGroup:
    """Splits `vector` into one slice for each group in `offsets`."""
    return {group: vector[first : first + group.size] for group, first in offsets.items()}


def _concatenate_groups(values: _ByGroup, groups: Sequence[CellGroup]) -> FloatArray:
    return np.concatenate([np.zeros(0), *(values[group] for group in groups)])
