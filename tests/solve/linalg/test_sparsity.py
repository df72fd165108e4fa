import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from hfdsl.solve.linalg.sparsity import connected_components, solve_transport


def same_parts(one, other):
    return len(set(one)) == len(set(other)) == len(set(zip(one, other, strict=True)))


@pytest.mark.parametrize("density", [0, 0.1, 0.25, 0.5])
def test_small_graphs_against_scipy(density):
    for links in np.random.default_rng(0).random((50, 9, 9)) < density:
        matrix = sparse.csr_matrix(links)
        count, labels = connected_components(*links.nonzero(), 9)
        assert same_parts(labels, csgraph.connected_components(matrix, directed=False)[1]) and count == labels.max() + 1
        # With each row and column repeated as often as its amount says, an assignment is a matching.
        amounts = 1 + np.arange(9) % 3
        flows = solve_transport(links, amounts, amounts[::-1])
        repeated = sparse.csr_matrix(links.repeat(amounts, axis=0).repeat(amounts[::-1], axis=1))
        assert (flows is None) == (csgraph.structural_rank(repeated) < amounts.sum())
        if flows is not None:
            assert flows.min() >= 0 and not flows[~links].any()
            assert (flows.sum(axis=1) == amounts).all() and (flows.sum(axis=0) == amounts[::-1]).all()
