"""Finds, from a Jacobian's structure alone, a level whose cells can each be eliminated on their own: firms, say.

A level is a set of groups of rows and of columns that all have one size. Each of its cells owns one row or column from
each of those groups. The level is block diagonal if no entry links two different cells.
"""

from collections.abc import Sequence

import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.system.jacobian import Band, JacobianStructure
from hfdsl.data.arrays.frame import find_distinct_rows
from hfdsl.data.arrays.indexing import (
    identity_index,
    is_broadcast,
    is_identity_index,
    is_permutation,
    is_same_index,
    take,
    zero_index,
)
from hfdsl.support.array_types import IntArray


class NotBlockDiagonal(Exception):
    """Signals that a level does not fall into one small, square and structurally regular block for each cell."""


def _incidences(band: Band) -> list[tuple[CellGroup, IntArray]]:
    """Returns each group of rows or columns that a band touches, with the position that each row touches."""
    return [(band.group, band.rows), *((stripe.group, stripe.columns) for stripe in band.stripes)]


def find_finest_level(structure: JacobianStructure) -> tuple[dict[CellGroup, IntArray], dict[int, IntArray]]:
    """Finds the level of the largest group of columns, by following the bands from it to other groups of its size.

    Returns:
        For each of the level's groups, the cell that owns each position. And for each band that touches them, keyed by
        its index, the cell that owns each row.

    Raises:
        NotBlockDiagonal: The cells are linked to each other, or do not have as many rows as columns.
    """
    largest = max(structure.column_groups, key=lambda group: group.size)
    size, group_cells = largest.size, {largest: identity_index(largest.size)}
    band_cells: dict[int, IntArray] = {}
    # These groups have been reached in some positions only. The others hold -1.
    incomplete: dict[CellGroup, IntArray] = {}
    incidences = list(map(_incidences, structure.bands))
    while reached := [
        index
        for index, touched in enumerate(incidences)
        if index not in band_cells and any(group in group_cells for group, _ in touched)
    ]:
        for index in reached:
            touched = incidences[index]
            known_group, known_positions = next(pair for pair in touched if pair[0] in group_cells)
            cells = band_cells[index] = take(group_cells[known_group], known_positions)
            for group, positions in touched:
                if group.size != size or group in group_cells:
                    continue
                if is_identity_index(positions) and len(positions) == size:
                    group_cells[group] = cells
                else:
                    owners = incomplete.setdefault(group, np.full(size, -1))
                    owners[positions] = cells
                    if owners.min() >= 0:
                        group_cells[group] = owners
    row_count = sum(group in group_cells for group in structure.row_groups)
    column_count = sum(group in group_cells for group in structure.column_groups)
    if row_count != column_count or not all(is_permutation(cells, size) for cells in group_cells.values()):
        raise NotBlockDiagonal
    for index, cells in band_cells.items():
        for group, positions in incidences[index]:
            if group in group_cells and not is_same_index(take(group_cells[group], positions), cells):
                raise NotBlockDiagonal
    return group_cells, band_cells


def position_by_cell(positions: IntArray, cells: IntArray, size: int) -> IntArray:
    """Returns, for each of `size` cells, the position that its rows share. Row i has `positions[i]` and `cells[i]`.

    A cell with no row gets the first row's position. Raises NotBlockDiagonal if the rows of some cell differ.
    """
    if is_broadcast(positions):
        return np.broadcast_to(positions[0], size)
    if is_identity_index(cells) and len(cells) == size:
        return positions
    if positions is cells:
        return identity_index(size)
    by_cell = np.full(size, positions[0])
    by_cell[cells] = positions
    if not np.array_equal(by_cell[cells], positions):
        raise NotBlockDiagonal
    return by_cell


def segment_cells(couplings: Sequence[tuple[CellGroup, IntArray]], size: int) -> tuple[IntArray, int, list[IntArray]]:
    """Partitions `size` cells into segments, such as sectors, whose cells touch the same coarser rows and columns.

    Each coupling is a coarser group, and the position in it that each cell touches.

    Returns:
        Each cell's segment, the number of segments, and for each coupling the position that each segment touches.
    """
    varying = [(group, positions) for group, positions in couplings if not is_broadcast(positions)]
    widest, segments = max(varying, key=lambda coupling: coupling[0].size, default=(None, zero_index(size)))
    count = widest.size if widest else 1
    for group, positions in varying:
        try:
            position_by_cell(positions, segments, count)
        except NotBlockDiagonal:
            # This coupling cuts across the segments, as towns do across sectors, so they are split by it.
            representatives, segments = find_distinct_rows([segments, positions], [count, group.size], size)
            count = len(representatives)
    return segments, count, [position_by_cell(positions, segments, count) for _, positions in couplings]
