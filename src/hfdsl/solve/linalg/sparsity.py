"""Parts and matchings of graphs. Small ones go to CasADi, since SciPy's take longer to import than a small model to solve."""

from __future__ import annotations

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import inverse
from hfdsl.support.array_types import Array

_SMALL = 50_000


def _pattern(rows: Array, columns: Array, size: int) -> casadi.Sparsity:
    return casadi.Sparsity.triplet(size, size, rows.tolist(), columns.tolist())


def _pattern_of(links: Array) -> casadi.Sparsity:
    rows, columns = links.nonzero()
    return _pattern(rows, columns, len(links))


def _labelled(pattern: casadi.Sparsity) -> tuple[int, Array]:
    count, nodes, starts = pattern.scc()
    return count, np.repeat(np.arange(count), np.diff(starts))[inverse(np.array(nodes))]


def connected_parts(one: Array, other: Array, size: int) -> tuple[int, Array]:
    """How many parts these links join the nodes into, and each node's."""
    if len(one) + size > _SMALL:
        from scipy.sparse import coo_matrix, csgraph

        links = coo_matrix((np.ones(len(one), bool), (one, other)), shape=(size, size))
        return csgraph.connected_components(links, directed=False)
    pattern = _pattern(one, other, size)
    return _labelled(pattern + pattern.T)


def strong_parts(links: Array) -> Array:
    """A label for each node of a square matrix of links. Nodes that reach each other share one."""
    return _labelled(_pattern_of(links))[1]


def assignment(links: Array, supplies: Array, demands: Array) -> Array | None:
    """How much of each row's supply goes to each column that it is linked to, so that all demands are met, if they can be."""
    flows, supplies, demands = np.zeros(links.shape, int), np.array(supplies), np.array(demands)

    def pushed(row: int, most: int, seen: set[int]) -> int:
        """Sends up to `most` from the row, moving other rows' flows out of its way."""
        seen.add(row)
        for column in np.flatnonzero(links[row]):
            if sent := min(most, demands[column]):
                demands[column] -= sent
            for other in np.flatnonzero(flows[:, column]):
                if not sent and other not in seen:
                    sent = pushed(int(other), min(most, flows[other, column]), seen)
                    flows[other, column] -= sent
            if sent:
                flows[row, column] += sent
                return int(sent)
        return 0

    for row in range(len(supplies)):
        while supplies[row] and (sent := pushed(row, supplies[row], set())):
            supplies[row] -= sent
    return None if supplies.any() or demands.any() else flows
