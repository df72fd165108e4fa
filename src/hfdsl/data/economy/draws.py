"""Makes uniform draws by hashing keys, so that a firm keeps its draw when others come, go or change places."""

import numpy as np
from numpy.typing import NDArray
from pandas.util import hash_array

from hfdsl.data.arrays.tables import Cells, Elements, Table
from hfdsl.model.ir.nodes import Uniform


def draw_uniforms(seed: int, leaf: Uniform, cells: Cells) -> Table:
    """Returns a uniform draw in (0, 1) for each of the `cells`.

    A draw depends only on `seed`, on `leaf.stream` and on the keys of its cell. If `leaf.stratified` is true, (0, 1) is
    cut into as many equal slices as there are cells, and one draw falls in each. The draws then also depend on which
    other cells there are.
    """
    hashes = np.repeat(hash_array(np.array([f"{seed} {leaf.stream}"], object)), cells.size)
    for elements, positions in zip(cells.sets, cells.positions, strict=True):
        hashes = _combine_hashes(hashes, _hash_elements(elements)[positions])
    # The top 52 bits, plus a half, are exact in a double and give neither 0 nor 1.
    values = ((hash_array(hashes) >> np.uint64(12)) + 0.5) / 2.0**52
    if leaf.stratified:
        slices = np.argsort(np.argsort(hashes))
        values = (slices + values) / cells.size
    return Table(cells, values)


def _hash_elements(elements: Elements) -> NDArray[np.uint64]:
    """Returns a hash for each of the `elements`, which stays the same when other elements come or go.

    The key is hashed. In a set declared as a count in each parent, the parent and the place within it are hashed.
    """
    if elements.counted_in is None:
        return hash_array(elements.keys)
    parent_hashes = _hash_elements(elements.counted_in)[elements.parents]
    return _combine_hashes(parent_hashes, hash_array(elements.positions_in_parent + 1))


def _combine_hashes(first: NDArray[np.uint64], second: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Returns a hash of each pair. The odd multiplier, 2^64 over the golden ratio, makes (i, j) and (j, i) differ."""
    return hash_array(first * np.uint64(0x9E3779B97F4A7C15) + second)
