"""Finds, from a Jacobian's shape alone, the level whose cells can each be eliminated on their own: firms, say."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.compile.graph.graph import Group
from hfdsl.compile.system.jacobian import Band, Jacobian
from hfdsl.data.arrays.frame import distinct_rows
from hfdsl.data.arrays.indexing import equal, in_order, is_constant, is_in_order, is_permutation, one_place, take
from hfdsl.support.array_types import Array


class Tangled(Exception):
    """The level's cells are linked to each other, or not matched one to one with its equations."""


def _ends(band: Band) -> list[tuple[Group, Array]]:
    return [(band.group, band.rows), *((slope.group, slope.columns) for slope in band.slopes)]


def finest_level(jacobian: Jacobian) -> tuple[dict[Group, Array], dict[int, Array]]:
    """The cell of each place in the level's groups, and that of each row in the bands (by position) that touch them."""
    first = max(jacobian.column_groups, key=lambda group: group.size)
    size, cells, band_cells = first.size, {first: in_order(first.size)}, {}
    partly: dict[Group, Array] = {}
    while waiting := [
        (at, band)
        for at, band in enumerate(jacobian.bands)
        if at not in band_cells and any(group in cells for group, _ in _ends(band))
    ]:
        for at, band in waiting:
            own = band_cells[at] = next(take(cells[group], places) for group, places in _ends(band) if group in cells)
            for group, places in _ends(band):
                if group.size != size:
                    continue
                if group not in cells and is_in_order(places) and len(places) == size:
                    cells[group] = own
                elif group not in cells:
                    found = partly.setdefault(group, np.full(size, -1))
                    found[places] = own
                    cells.update({group: found} if found.min() >= 0 else {})
    rows, columns = ([x for x in groups if x in cells] for groups in (jacobian.row_groups, jacobian.column_groups))
    agreeing = (
        equal(take(cells[group], places), own)
        for at, own in band_cells.items()
        for group, places in _ends(jacobian.bands[at])
        if group in cells
    )
    if len(rows) != len(columns) or not all(is_permutation(x, size) for x in cells.values()) or not all(agreeing):
        raise Tangled
    return cells, band_cells


def by_cell(places: Array, cells: Array, size: int) -> Array | None:
    """The one place that the rows of each cell have, or None if they differ."""
    if is_constant(places):
        return np.broadcast_to(places[0], size)
    if is_in_order(cells) and len(cells) == size:
        return places
    if places is cells:
        return in_order(size)
    found = np.full(size, places[0])
    found[cells] = places
    return found if np.array_equal(found[cells], places) else None


def common_groups(ports: Sequence[tuple[Group, Array]], size: int) -> tuple[Array, int, list[Array]]:
    """The fewest groups of cells that agree in every port: each cell's, their count, and each port's place by group."""
    varying = [(group, places) for group, places in ports if not is_constant(places)]
    widest, groups = max(varying, key=lambda port: port[0].size, default=(None, one_place(size)))
    count = widest.size if widest else 1
    for group, places in varying:
        if by_cell(places, groups, count) is None:
            examples, groups = distinct_rows([groups, places], [count, group.size], size)
            count = len(examples)
    return groups, count, [by_cell(places, groups, count) for _, places in ports]
