"""Uniform draws that belong to elements, not to positions: a firm keeps its draw when others come, go or move."""

from __future__ import annotations

import numpy as np
from pandas.util import hash_array

from hfdsl.data.arrays.tables import Cells, Elements, Table
from hfdsl.model.ir.nodes import Uniform
from hfdsl.support.array_types import Array


def _mixed(state: Array, identities: Array) -> Array:
    # The odd multiplier makes the order of mixing matter, so that (i, j) and (j, i) differ.
    return hash_array(state * np.uint64(0x9E3779B97F4A7C15) + identities)


def _identities(elements: Elements) -> Array:
    if elements.counted_in is None:
        return hash_array(elements.keys)
    return _mixed(_identities(elements.counted_in)[elements.parents], hash_array(elements.places_in_parent + 1))


def draw_uniforms(seed: int, leaf: Uniform, cells: Cells) -> Table:
    state = np.repeat(hash_array(np.array([f"{seed} {leaf.stream}"], object)), cells.size)
    for elements, positions in zip(cells.sets, cells.positions, strict=True):
        state = _mixed(state, _identities(elements)[positions])
    values = ((hash_array(state) >> np.uint64(12)) + 0.5) / 2.0**52
    if leaf.stratified:
        # One draw falls in each of as many equal slices as there are cells.
        values = (np.argsort(np.argsort(state)) + values) / cells.size
    return Table(cells, values)
