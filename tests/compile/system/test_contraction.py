"""Dense sums as matrix products, against the same sums computed term by term and against finite differences."""

import numpy as np
import pytest
from helpers import close, compiled, reduced_jacobian, slopes
from scipy.sparse import coo_matrix, csgraph
from scipy.special import logsumexp

from hfdsl.compile.system import contraction
from hfdsl.compile.system.matrix_layout import label_components
from hfdsl.compile.system.system import System

HEAD = """
set country[i, n] count 7
set sector[j, k] count 5
set town[m] count 4
set good[g, h] in town count 3 + 2 * m
param a[i, n, j] ~ uniform(0.1, 1)
param s[i, n] ~ normal(0, 1)
param z[i, n, j] = a[i, n, j] if a[i, n, j] > 0.2 and j > 1 or i == n else 0
param link[g, h] ~ uniform(0, 1)
param theta[j] ~ uniform(2, 5)
param e[i] ~ uniform(2, 5)
var w[n], P[n, j], X[n, j], q[g], Y > 0; var v[n]
w[n]^2 + w[n] = 2; P[n, j]^2 + P[n, j] = 2; X[n, j]^2 + X[n, j] = 2; q[g]^2 + q[g] = 2; Y^2 + Y = 2; v[n]^3 + v[n] = 2
"""
# Each case is the index of a sum, the sum, and the number of matrix products that it takes.
SUMS = [
    ("n, j", "sum(a[i, n, j] * (P[i, j] / P[n, j])^-theta[j] * X[n, j] for i in country)", 1),
    ("n, j", "sum(a[i, n, j] * (w[i] * a[n, i, j])^-theta[j] for i in country)", 1),
    ("n, j", "prod(P[i, j]^a[i, n, j] for i in country)", 1),
    ("n, j", "sum(a[i, n, j] * P[i, j] * Y for i in country if i != n)", 1),
    ("n, j", "sum(a[i, n, j] * X[i, j] for i in country if z[i, n, j] > 0)", 1),
    ("n, j", "sum(z[i, n, j] * X[i, j] for i in country)", 1),
    ("n, j", "sum(s[i, n] * X[i, j] * P[n, j] for i in country)", 2),
    ("n, j", "sum(a[i, n, j] * (X[i, j] + z[i, n, j] * P[i, j] * w[n]) for i in country)", 2),
    ("n, j", "sum(a[i, n, j] * (X[i, j] + P[i, j]) / (1 + w[n]) for i in country)", 1),
    ("n, j", "sum(s[i, n] * a[i, n, j] * (v[i] - v[n]) for i in country)", 1),
    ("n, j", "sum(a[i, n, j] * v[i] * (X[i, j] / P[n, j])^theta[j] for i in country)", 1),
    ("n, j", "sum(a[i, n, j] * max(v[i], 0) / v[n] for i in country)", 1),
    ("n, j", "sum(a[i, n, j] * sqrt(v[i]) for i in country if v[i] > 0)", 2),
    ("n, j", "sum(a[i, n, j] * log(v[i]) for i in country if v[i] > 0)", 1),
    ("n, j", "sum(a[i, n, j] * X[i, j] / sum(a[n, i, j] * P[n, j] for n in country) for i in country)", 2),
    ("n", "sum(a[i, n, j] * (P[i, j] / P[n, j])^-theta[j] * X[n, j] for i in country for j in sector)", 1),
    ("n", "sum(a[i, n, j] * w[i] for i in country for j in sector)", 1),
    ("n", "sum(s[i, n] * a[i, n, j] * v[i] * w[i]^2 for i in country for j in sector)", 1),
    ("n", "sum(a[i, n, j] * w[i] * P[1, j] for i in country for j in sector)", 1),
    ("g", "sum(link[g, h] * q[h] / q[g] for h in good if town[h] == town[g])", 1),
    ("n, j", "sum(a[i, n, j] * P[i, j]^e[n] for i in country)", 0),
    ("n, j", "sum(a[i, n, j] / (P[i, j] + X[n, j]) for i in country)", 0),
]


def both_ways(text, monkeypatch):
    """The system with its sums computed term by term, and with matrix products."""
    listed = compiled(text, presolve=False)
    monkeypatch.setattr(contraction, "_MIN_TERMS", 20)
    return listed, System(listed.graph)


@pytest.mark.parametrize(("index", "formula", "products"), SUMS)
def test_a_contraction_has_the_value_and_derivatives_of_its_terms(index, formula, products, monkeypatch):
    listed, dense = both_ways(f"{HEAD}var y[{index}] > 0\ny[{index}] = {formula}", monkeypatch)
    random = np.random.default_rng(0)
    assert (len(listed.structure.products), len(dense.structure.products)) == (0, products)
    # Far from the start, the right factors are absorbed into the matrices, and then taken out again.
    for x in random.normal(0, [[0.5], [60], [0.5]], (3, dense.size)):
        expected, actual = listed.evaluate(x), dense.evaluate(x)
        close(actual.lifted, expected.lifted, 1e-10, 1e-12)
        close(actual.residuals, expected.residuals, 1e-10, 1e-12)
        assert not np.any(actual.scales < expected.scales * (1 - 1e-10))
    close(reduced_jacobian(actual), reduced_jacobian(expected), 1e-9, 1e-11)
    close(reduced_jacobian(actual), slopes(lambda x: dense.evaluate(x).residuals, x), 1e-5, 1e-6)


def test_logs_far_beyond_the_range_of_a_double_do_not_overflow(monkeypatch):
    text = """
    set state[s, t] count 8
    var y[s], p[s] > 0
    y[s] = sum(exp(-300 * abs(s - t)) * p[t] for t in state)
    p[s]^2 + p[s] = 2
    """
    _, dense = both_ways(text, monkeypatch)
    states = np.arange(8)
    for logs in np.random.default_rng(0).normal(0, [[1], [2000], [1], [500]], (4, 8)):
        point = dense.evaluate(np.append(np.zeros(8), logs))
        close(point.lifted[16:], logsumexp(logs - 300 * abs(states - states[:, None]), axis=1), 1e-12)
    assert point.structure.products


@pytest.mark.parametrize("formula", ["sqrt(v[t])", "exp(sqrt(v[t])) * y[s]^0.5"])
def test_a_value_that_is_missing_reaches_only_the_sums_that_read_it(formula, monkeypatch):
    text = f"""
    set state[s, t] count 8
    var v[s]; var y[s] > 0
    y[s] = sum((s + t) * {formula} for t in state if t <= s + 2)
    v[s]^3 + v[s] = 2
    """
    _, dense = both_ways(text, monkeypatch)
    point = dense.evaluate(np.append([1, 1, 1, 1, 1, 1, -1, 1], np.zeros(8)))
    assert point.structure.products
    assert np.isnan(point.residuals[:8]).tolist() == [False] * 4 + [True] * 4


@pytest.mark.parametrize("edges", [0, 30, 150, 600])
def test_components_are_those_that_scipy_finds(edges):
    tails, heads = np.random.default_rng(edges).integers(0, 200, (2, edges))
    count, expected = csgraph.connected_components(coo_matrix((np.ones(edges), (tails, heads)), (200, 200)))
    labels = label_components(tails, heads, 200)
    assert labels.max() + 1 == count == len(set(zip(labels, expected, strict=True)))
