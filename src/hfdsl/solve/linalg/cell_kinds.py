"""Sorts the cells of a Jacobian's finest level into kinds whose blocks are alike, so that a kernel can take each.

In an unbalanced panel, exporters have an unknown that other firms lack, and some equations hold only for firms in the
data. Two cells are of one kind if the same bands touch them. Each fine group and each band is cut into a part for each
kind, which only permutes the matrix. `block_diagonal` explains the terms.
"""

from typing import NamedTuple

import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.system.jacobian import Band, Factor, JacobianStructure, Stripe
from hfdsl.data.arrays.frame import factorize
from hfdsl.data.arrays.indexing import as_identity_if_equal, identity_index, invert_permutation, is_same_index, take
from hfdsl.support.array_types import IntArray
from .block_diagonal import NotBlockDiagonal, incidences

# Each kind takes a kernel of its own to be built, so only this many of the commonest are set apart.
_MAX_KINDS = 8


class SortedStructure(NamedTuple):
    """A permuted `structure`, and the original row and column of each of its own."""

    structure: JacobianStructure
    row_order: IntArray
    column_order: IntArray


def _find_owners(structure: JacobianStructure) -> tuple[dict[CellGroup, IntArray], dict[int, IntArray]]:
    """Returns the cell that owns each position of each finest group, and each row of each band that touches one.

    The cells are the positions of the largest group of columns. Raises NotBlockDiagonal if they do not reach all.
    """
    largest = max(structure.column_groups, key=lambda group: group.size)
    fine = {group for group in (*structure.row_groups, *structure.column_groups) if group.rank >= largest.rank}
    touched = {i: [x for x in incidences(band) if x[0] in fine] for i, band in enumerate(structure.bands)}
    owners, incomplete = {largest: identity_index(largest.size)}, {x: np.full(x.size, -1) for x in fine - {largest}}
    band_cells: dict[int, IntArray] = {}
    while reached := [i for i, pairs in touched.items() if i not in band_cells and any(x in owners for x, _ in pairs)]:
        for index in reached:
            cells = band_cells[index] = next(take(owners[x], y) for x, y in touched[index] if x in owners)
            for group, positions in touched[index]:
                if group not in owners:
                    incomplete[group][positions] = cells
                    if incomplete[group].min() >= 0:
                        owners[group] = incomplete.pop(group)
                elif not is_same_index(take(owners[group], positions), cells):
                    raise NotBlockDiagonal
    if incomplete:
        raise NotBlockDiagonal
    return owners, band_cells


def _find_kinds(band_cells: dict[int, IntArray], cell_count: int) -> IntArray:
    """Returns each cell's kind, from 0 for the commonest. All the rare kinds share the number `_MAX_KINDS`."""
    signatures = np.zeros(cell_count, np.uint64)
    weights = np.random.default_rng(0).integers(2**63, size=len(band_cells), dtype=np.uint64)
    for cells, weight in zip(band_cells.values(), weights, strict=True):
        signatures[cells] += weight
    codes, _ = factorize(signatures)
    numbers = invert_permutation(np.argsort(-np.bincount(codes), kind="stable"))
    return np.minimum(numbers, _MAX_KINDS).astype(np.int8)[codes]


def sort_by_kind(structure: JacobianStructure) -> SortedStructure:
    """Cuts the finest groups by kind. Raises NotBlockDiagonal if the cells are linked, or are all of one kind."""
    owners, band_cells = _find_owners(structure)
    kinds = _find_kinds(band_cells, max(group.size for group in structure.column_groups))
    if not kinds.any():
        raise NotBlockDiagonal
    # For each fine group: its parts by kind, the old positions of each part, and each old position's place in its part.
    parts: dict[CellGroup, dict[int, tuple[CellGroup, IntArray]]] = {}
    places = {group: np.empty(group.size, int) for group in owners}
    for group, cells in owners.items():
        parts[group] = {}
        for kind, positions in _split(take(kinds, cells)):
            parts[group][kind] = CellGroup(len(positions), group.rank, group.in_levels), positions
            places[group][positions] = identity_index(len(positions))

    def cut_band(band: Band, kind: int, rows: IntArray) -> Band:
        taken: dict[int, IntArray] = {}

        def cut(positions: IntArray) -> IntArray:
            # Stripes that shared an index array go on sharing one.
            if id(positions) not in taken:
                taken[id(positions)] = take(positions, rows)
            return taken[id(positions)]

        def locate(group: CellGroup, positions: IntArray) -> tuple[CellGroup, IntArray]:
            if group not in parts:
                return group, cut(positions)
            return parts[group][kind][0], as_identity_if_equal(take(places[group], cut(positions)))

        stripes = (
            Stripe(*locate(x.group, x.columns), tuple(Factor(array, cut(at)) for array, at in x.factors))
            for x in band.stripes
        )
        return Band(*locate(band.group, band.rows), tuple(stripes))

    def cut_groups(firsts: dict[CellGroup, int]) -> tuple[tuple[CellGroup, ...], IntArray]:
        pieces = [
            (part, first + positions)
            for group, first in firsts.items()
            for part, positions in (parts[group].values() if group in parts else [(group, np.arange(group.size))])
        ]
        return tuple(part for part, _ in pieces), np.concatenate([positions for _, positions in pieces])

    bands = [band for index, band in enumerate(structure.bands) if index not in band_cells]
    for index, cells in band_cells.items():
        bands += [cut_band(structure.bands[index], kind, rows) for kind, rows in _split(take(kinds, cells))]
    (rows, row_order), (columns, column_order) = cut_groups(structure.first_rows), cut_groups(structure.first_columns)
    return SortedStructure(JacobianStructure(rows, columns, tuple(bands)), row_order, column_order)


def _split(kinds: IntArray) -> list[tuple[int, IntArray]]:
    """Returns each kind that occurs, with the positions at which it does."""
    positions = (as_identity_if_equal(np.flatnonzero(kinds == kind)) for kind in range(int(kinds.max()) + 1))
    return [(kind, at) for kind, at in enumerate(positions) if len(at)]
