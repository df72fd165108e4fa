"""Finds components and matchings of graphs.

Small graphs go to CasADi, since SciPy's routines take longer to import than a small model takes to solve.
"""

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import invert_permutation
from hfdsl.support.array_types import BoolArray, IntArray

# With more nodes and edges than this, passing Python lists to CasADi is slow enough for SciPy to be worth importing.
_MAX_CASADI_GRAPH = 50_000


def _label_strong_components(adjacency: casadi.Sparsity) -> tuple[int, IntArray]:
    """Returns the number of strongly connected components of a square pattern, and each node's component."""
    count, nodes, starts = adjacency.scc()
    return count, np.repeat(np.arange(count), np.diff(starts))[invert_permutation(np.array(nodes))]


def connected_components(tails: IntArray, heads: IntArray, size: int) -> tuple[int, IntArray]:
    """Returns the number of components of an undirected graph on `size` nodes, and each node's component.

    Edge k joins the nodes `tails[k]` and `heads[k]`.
    """
    if len(tails) + size > _MAX_CASADI_GRAPH:
        from scipy.sparse import coo_matrix, csgraph

        edges = coo_matrix((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))
        return csgraph.connected_components(edges, directed=False)
    adjacency = casadi.Sparsity.triplet(size, size, tails.tolist(), heads.tolist())
    return _label_strong_components(adjacency + adjacency.T)


def solve_transport(is_allowed: BoolArray, supplies: IntArray, demands: IntArray) -> IntArray | None:
    """Finds integer flows from rows to columns that use up all supplies and meet all demands, by augmenting paths.

    Args:
        is_allowed: Whether each row may send to each column, of shape (m, n).
        supplies: What each row has, of shape (m,).
        demands: What each column needs, of shape (n,).

    Returns:
        The flows, of shape (m, n), or None if the supplies and demands cannot all be matched.
    """
    flows, unsent, unmet = np.zeros(is_allowed.shape, int), np.array(supplies), np.array(demands)

    def augment(row: int, limit: int, visited: set[int]) -> int:
        """Sends up to `limit` from the row along one path, diverting other rows' flows. Returns the amount sent."""
        visited.add(row)
        for column in np.flatnonzero(is_allowed[row]):
            if sent := min(limit, unmet[column]):
                unmet[column] -= sent
            for rival in np.flatnonzero(flows[:, column]):
                if not sent and rival not in visited:
                    sent = augment(int(rival), min(limit, flows[rival, column]), visited)
                    flows[rival, column] -= sent
            if sent:
                flows[row, column] += sent
                return int(sent)
        return 0

    for row in range(len(unsent)):
        while unsent[row] and (sent := augment(row, unsent[row], set())):
            unsent[row] -= sent
    return None if unsent.any() or unmet.any() else flows
