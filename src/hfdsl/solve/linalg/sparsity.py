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
    for source in range(len(unsent)):
        while unsent[source]:
            if not (path := _shortest_path(is_allowed, flows, unmet, source)):
                return None
            # Each row on the path sends more to its column, and all but the source send less to the column before.
            rows, columns = np.transpose(path)
            diverted = rows[1:], columns[:-1]
            sent = min(unsent[source], unmet[columns[-1]], *flows[diverted])
            flows[rows, columns] += sent
            flows[diverted] -= sent
            unsent[source] -= sent
            unmet[columns[-1]] -= sent
    return None if unmet.any() else flows


def _shortest_path(is_allowed: BoolArray, flows: IntArray, unmet: IntArray, source: int) -> list[tuple[int, int]]:
    """Returns pairs (row, column) that lead from the row `source` to a column with unmet demand, or [] if none do.

    Each row after the first has a flow to the column before it. With the shortest paths, as Edmonds and Karp showed,
    the number of paths that are needed does not depend on the amounts.
    """
    paths, is_seen = {source: list[tuple[int, int]]()}, np.zeros(len(unmet), bool)
    for row in (queue := [source]):
        for column in np.flatnonzero(is_allowed[row] & ~is_seen).tolist():
            path, is_seen[column] = [*paths[row], (row, column)], True
            if unmet[column]:
                return path
            for rival in np.flatnonzero(flows[:, column]).tolist():
                if rival not in paths:
                    paths[rival] = path
                    queue.append(rival)
    return []
