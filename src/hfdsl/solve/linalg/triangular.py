"""Permutes a sparse pattern to block triangular form: a perfect matching, and then strong components in order.

Small graphs go to CasADi, since SciPy's routines take longer to import than a small model takes to solve.
"""

from typing import NamedTuple

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import invert_permutation
from hfdsl.support.array_types import IntArray

# With more nodes and edges than this, passing Python lists to CasADi is slow enough for SciPy to be worth importing.
_MAX_CASADI_GRAPH = 50_000


class Components(NamedTuple):
    """The strongly connected components of a directed graph.

    Attributes:
        labels: The component of each node.
        depths: For each node, the length of the longest chain of other components that its own depends on.
    """

    labels: IntArray
    depths: IntArray


def find_perfect_matching(rows: IntArray, columns: IntArray, size: int) -> IntArray | None:
    """Returns a different column for each row of a square pattern, among the row's entries, or None if there is none.

    The pattern has entries at `(rows[k], columns[k])`.
    """
    if len(rows) + size <= _MAX_CASADI_GRAPH:
        pattern = casadi.Sparsity.triplet(size, size, rows.tolist(), columns.tolist())
        if casadi.sprank(pattern) < size:
            return None
        _, row_order, column_order, *_ = pattern.btf()
        return np.array(column_order)[invert_permutation(np.array(row_order))]
    from scipy.sparse import csgraph, csr_array

    # The matching is found as a flow, since Dinic's method has a good bound on its time whatever the pattern.
    nodes, source, sink = np.arange(size), 2 * size, 2 * size + 1
    tails = np.concatenate([rows, np.full(size, source), nodes + size])
    heads = np.concatenate([columns + size, nodes, np.full(size, sink)])
    # Older versions of SciPy take only 32-bit indices here.
    links = tails.astype(np.int32), heads.astype(np.int32)
    network = csr_array((np.ones(len(tails), np.int32), links), shape=(sink + 1, sink + 1))
    result = csgraph.maximum_flow(network, source, sink, method="dinic")
    if result.flow_value < size:
        return None
    flow = result.flow[:size]
    return flow.indices[flow.data > 0].astype(int) - size


def _label_components(tails: IntArray, heads: IntArray, size: int) -> tuple[int, IntArray]:
    """Returns the number of strongly connected components of a directed graph, and each node's component."""
    if len(tails) + size > _MAX_CASADI_GRAPH:
        from scipy.sparse import csgraph, csr_array

        edges = csr_array((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))
        # SciPy 1.13.0 keeps repeated edges, on which its search never ends.
        edges.sum_duplicates()
        return csgraph.connected_components(edges, connection="strong")
    count, nodes, starts = casadi.Sparsity.triplet(size, size, tails.tolist(), heads.tolist()).scc()
    return count, np.repeat(np.arange(count), np.diff(starts))[invert_permutation(np.array(nodes))]


def order_components(tails: IntArray, heads: IntArray, size: int) -> Components:
    """Finds the components of a graph on `size` nodes, in which node `tails[k]` depends on node `heads[k]`."""
    count, labels = _label_components(tails, heads, size)
    tails, heads = labels[tails], labels[heads]
    is_between = tails != heads
    tails, heads = tails[is_between], heads[is_between]
    dependents, dependent_counts = tails[np.argsort(heads, kind="stable")], np.bincount(heads, minlength=count)
    ends, waiting = np.cumsum(dependent_counts), np.bincount(tails, minlength=count)
    depths, depth, ready = np.zeros(count, int), 0, np.flatnonzero(waiting == 0)
    while len(ready):
        depths[ready], depth, counts = depth, depth + 1, dependent_counts[ready]
        edges = np.arange(counts.sum()) + np.repeat(ends[ready] - np.cumsum(counts), counts)
        reached, times = np.unique(dependents[edges], return_counts=True)
        waiting[reached] -= times
        ready = reached[waiting[reached] == 0]
    return Components(labels, depths[labels])
