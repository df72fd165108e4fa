import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load, slopes

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.solve.nonlinear.decomposition import solve_nested
from hfdsl.solve.nonlinear.levenberg_marquardt import _ScaledJacobian, solve_levenberg_marquardt

# Many countries, each with sectors that buy from each other.
NETWORK = """
set country[n, i] count 8
set sector[j, k] count 3
param theta[j] ~ uniform(2, 15)
param technology[i, j] ~ lognormal(0, 2)
param distance[n, i, j] ~ uniform(1.3, 3)
param L[n] ~ lognormal(0, 1.5)
var w[n], c[n], P[n, j], X[n] > 0
let offer[n, i, j] = technology[i, j] * ((1 if n == i else distance[n, i, j]) * c[i])^(-theta[j])
let sales[i] = sum(X[n] / 3 * offer[n, i, j] * P[n, j]^theta[j] for n in country for j in sector)
c[n] = w[n]^0.4 * prod(P[n, k]^0.2 for k in sector)
P[n, j]^(-theta[j]) = sum(offer[n, i, j] for i in country)
X[n] = 0.6 * sales[n] + w[n] * L[n]
w[n] * L[n] = 0.4 * sales[n] if n > 1
sum(w[n] * L[n] for n in country) = 1
"""


def network(seed):
    economy = prepare_study(load(NETWORK), {}, {}, seed, "auto").declared
    return economy, build_system(ground_problem(pose_problem(economy), economy))


def test_the_response_and_its_transpose_equal_finite_differences():
    system = network(0)[1]
    response, unit = _ScaledJacobian(system, system.evaluate(system.start)), np.eye(system.size)
    expected = slopes(lambda x: system.evaluate(x).residuals, system.start)
    close([response.matvec(x) for x in unit], expected.T, atol=1e-6)
    close([response.rmatvec(x) for x in unit], expected, atol=1e-6)


@pytest.mark.parametrize("method", [solve_levenberg_marquardt, solve_nested])
@pytest.mark.parametrize("seed", range(4))
def test_a_trade_network_solves_from_all_ones_and_the_market_left_out_clears(seed, method):
    economy, system = network(seed)
    outcome = method(system)
    assert outcome.converged
    tables = system.tables(outcome.x)
    close(0.4 * tables["X"].values, tables["w"].values * economy.table("L").values, rtol=1e-7)


def test_a_network_of_firms_too_large_to_factor():
    random, firms = np.random.default_rng(0), 6000
    links = pd.DataFrame({"buyer": np.arange(firms).repeat(4) + 1, "seller": random.integers(1, firms + 1, 4 * firms)})
    text = f"""
    set firm[f] count {firms}
    set link[e] = rows(links)
    param buyer[e] = links.buyer; param seller[e] = links.seller
    var p[f] > 0
    p[f]^-2 = f / {firms} + 0.2 * sum(p[seller[e]]^-2 for e in link if buyer[e] == f)
    report price[f] = p[f]
    """
    expected = np.ones(firms)
    for _ in range(200):
        expected = np.arange(1, firms + 1) / firms + 0.2 * np.bincount(links.buyer - 1, expected[links.seller - 1])
    close(baseline(text, links=links)["price"], expected**-0.5)
