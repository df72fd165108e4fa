"""Matchings and ordered components, against SciPy and against a transitive closure."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from hfdsl.solve.linalg import triangular
from hfdsl.solve.linalg.triangular import find_perfect_matching, order_components


@pytest.mark.parametrize("limit", [0, 1000], ids=["SciPy", "CasADi"])
@pytest.mark.parametrize("density", [0, 0.1, 0.25, 0.5])
def test_random_patterns(monkeypatch, density, limit):
    monkeypatch.setattr(triangular, "_MAX_CASADI_GRAPH", limit)
    for links in np.random.default_rng(0).random((30, 9, 9)) < density:
        rows, columns = np.tile(links.nonzero(), 2)
        matching = find_perfect_matching(rows, columns, 9)
        assert (matching is None) == (csgraph.structural_rank(sparse.csr_matrix(links)) < 9)
        assert matching is None or (sorted(matching) == list(range(9)) and links[range(9), matching].all())

        labels, depths = order_components(rows, columns, 9)
        reaches = np.linalg.matrix_power(links | np.eye(9, dtype=bool), 9)
        assert np.array_equal(np.equal.outer(labels, labels), reaches & reaches.T)
        assert np.array_equal(depths, np.where(reaches & ~reaches.T, depths + 1, 0).max(axis=1))
