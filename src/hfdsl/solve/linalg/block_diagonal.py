"""Finds, from a Jacobian's structure alone, a level whose cells can each be eliminated on their own: firms, say.

A group is the rows of one indexed equation, or the columns of one indexed unknown, such as `price[f]`. A level is a
set of groups that all have the same size, such as everything indexed by firm. Each cell of the level (each firm) owns
one position in each of those groups. The level is block diagonal if no entry links two different cells.

The Jacobian is stored in bands. A band covers some rows of one group, and has a stripe for each entry of such a row.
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


def incidences(band: Band) -> list[tuple[CellGroup, IntArray]]:
    """Returns a pair (group, positions) for the band's rows, and one for the columns of each of its stripes.

    `positions[i]` is the position within the group that row i of the band touches.
    """
    return [(band.group, band.rows), *((stripe.group, stripe.columns) for stripe in band.stripes)]


def find_finest_level(structure: JacobianStructure) -> tuple[dict[CellGroup, IntArray], dict[int, IntArray]]:
    """Finds the level that contains the largest group of columns, and the cell that owns each of its positions.

    The search starts at that group, and follows the bands to other groups of the same size.

    Returns:
        Two dicts. The first maps each group of the level to the owning cell of each of the group's positions. The
        second maps the index of each band that touches the level to the owning cell of each of the band's rows.

    Raises:
        NotBlockDiagonal: The cells are linked to each other, or do not have as many rows as columns.
    """
    largest = max(structure.column_groups, key=lambda group: group.size)
    size, group_cells = largest.size, {largest: identity_index(largest.size)}
    band_cells: dict[int, IntArray] = {}
    # The owning cells of groups that have been reached in some positions only. The other positions hold -1.
    incomplete: dict[CellGroup, IntArray] = {}
    touched_by = list(map(incidences, structure.bands))
    while reached := [
        index
        for index, touched in enumerate(touched_by)
        if index not in band_cells and any(group in group_cells for group, _ in touched)
    ]:
        for index in reached:
            touched = touched_by[index]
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
        for group, positions in touched_by[index]:
            if group in group_cells and not is_same_index(take(group_cells[group], positions), cells):
                raise NotBlockDiagonal
    return group_cells, band_cells


def position_by_cell(positions: IntArray, cells: IntArray, size: int) -> IntArray:
    """Converts a position for each row to a position for each of `size` cells.

    Row i belongs to the cell `cells[i]` and touches `positions[i]`. For example, positions [7, 7, 4] and cells [0, 0,
    1] give [7, 4]. A cell with no row gets `positions[0]`. Raises NotBlockDiagonal if two rows of one cell touch
    different positions.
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
