"""`production_network` against the economy in quantities, and against the formulas of Baqaee and Farhi."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside
from scipy import optimize

import hfdsl
from hfdsl import ModelError

IO = pd.read_csv(ROOT / "models" / "data" / "network" / "io.csv", index_col="code")
FACTORS = ["Compensation of employees", "Gross Operating Surplus", "Imported goods and services"]
N, LARGEST = len(IO.columns), IO.loc["Total output"].argmax()
pytestmark = pytest.mark.filterwarnings("error")


def solved(io=IO, folder=None, statements="", **settings):
    model = "production_network"
    if statements:
        model = folder / "model.hfm"
        model.write_text('model "More" extends "production_network"\n' + statements)
    return hfdsl.load(model, data={"io": io.copy().reset_index()}).solve(set=settings)


def accounts(io, profit_share):
    """Each sector's purchases of goods and of factors, with a row for each buyer, its sales, and its final sales."""
    sectors = [name for name in io.columns if name in io.index]
    goods, factors = io.loc[sectors, sectors].to_numpy(float).T, io.loc[FACTORS, sectors].to_numpy(float).T
    sales = io.loc["Total output", sectors].to_numpy(float)
    return goods, factors * [1, 1 - profit_share, 1], sales, sales - goods.sum(0)


def aggregate(elasticity, values, ratios):
    """The CES index of quantities, which are given as ratios to those that had these values."""
    total = values.sum(-1, keepdims=True)
    weights, rho = np.where(total > 0, values, 1) / np.where(total > 0, total, values.shape[-1]), 1 - 1 / elasticity
    return (ratios**weights).prod(-1) if rho == 0 else (weights * ratios**rho).sum(-1) ** (1 / rho)


def in_quantities(productivity, markup, sigma, theta, epsilon, eta):
    """Solves production functions, first-order conditions and resource constraints, with no cost function."""
    goods, factors, sales, final = accounts(IO, 0.3)
    nests = np.column_stack([goods.sum(1), factors.sum(1)])
    wedge = np.ones(N) if markup is None else markup * nests.sum(1) / sales

    def economy(z):
        x, hired, eaten, p, w = np.split(np.exp(z), np.cumsum([N * N, 3 * N, N, N]))
        x, hired = x.reshape(N, N), hired.reshape(N, 3)
        bundles = np.column_stack([aggregate(epsilon, goods, x), aggregate(eta, factors, hired)])
        inputs, gdp = aggregate(theta, nests, bundles), aggregate(sigma, np.maximum(final, 0), eaten)
        values = (p * productivity / wedge)[:, None] * (inputs[:, None] / bundles) ** (1 / theta)
        ratios = [
            values[:, :1] * (bundles[:, :1] / x) ** (1 / epsilon) / p,
            values[:, 1:] * (bundles[:, 1:] / hired) ** (1 / eta) / w,
            (gdp / eaten) ** (1 / sigma) / p,
            (final * eaten + (goods * x).sum(0)) / (sales * productivity * inputs),
            (factors * hired).sum(0) / factors.sum(0),
        ]
        domar = p * sales * productivity * inputs / gdp / final.sum()
        return np.log(np.concatenate([np.ravel(ratio) for ratio in ratios])), gdp, domar

    errors, gdp, domar = economy(optimize.root(lambda z: economy(z)[0], np.zeros(N * N + 5 * N + 3), tol=1e-12).x)
    assert np.abs(errors).max() < 1e-9
    return SimpleNamespace(gdp=gdp, domar=domar)


@pytest.mark.parametrize("elasticities", [(0.9, 0.5, 0.2, 1), (1, 1, 1, 1), (3, 1.5, 1, 0.6)])
def test_scenarios_equal_those_of_the_economy_in_quantities(elasticities):
    results = solved(**dict(zip(("sigma", "theta", "epsilon", "eta"), elasticities, strict=True)))
    goods, factors, sales, _ = accounts(IO, 0.3)
    shock, markup = np.exp(0.1 * np.eye(N)[LARGEST]), sales / (goods.sum(1) + factors.sum(1))
    scenarios = {
        "baseline": (1, None),
        "productive": (shock, None),
        "marked_up": (1, shock * markup),
        "efficient": (1, 1),
    }
    for name, changes in scenarios.items():
        peer = in_quantities(*changes, *elasticities)
        close(results[name]["output"], 100 * np.log(peer.gdp), 1e-6, 1e-7)
        close(results[name]["domar"], peer.domar, 1e-7)
    close(results["baseline"]["distance"], 100 * np.log(peer.gdp), 1e-6)


def standard_form(io, profit_share, sigma, theta, epsilon, eta):
    """The network with one CES nest for each node: the consumer, sectors, their two bundles, and then the factors."""
    goods, factors, sales, final = accounts(io, profit_share)
    n = len(sales)
    own, materials, value_added = (1 + block * n + np.arange(n) for block in range(3))
    flows = np.zeros((1 + 3 * n + 3,) * 2)
    flows[0, own], flows[np.ix_(materials, own)], flows[value_added, -3:] = final, goods, factors
    flows[own, materials], flows[own, value_added] = goods.sum(1), factors.sum(1)
    markup = np.ones(len(flows))
    markup[own] = sales / flows[own].sum(1)
    cost = flows / np.maximum(flows.sum(1, keepdims=True), 1e-300)
    psi_cost, psi = (np.linalg.inv(np.eye(len(flows)) - x) for x in (cost, cost / markup[:, None]))
    elasticity = np.repeat([sigma, theta, epsilon, eta, 1], [1, n, n, n, 3])

    def substitution(left, right):
        """The sum over nodes of (elasticity - 1) times costs times the covariance of two columns under its shares."""
        weights = (elasticity - 1) * psi[0] / markup
        return left.T @ ((weights @ cost)[:, None] * right) - (cost @ left).T @ (weights[:, None] * (cost @ right))

    return SimpleNamespace(own=own, psi=psi, psi_cost=psi_cost, substitution=substitution)


def share_changes(network, price_shocks, lost_shares=0):
    """The changes in the log of each factor's share of income, for each column of direct effects on prices."""
    to_factors, shares = network.psi[:, -3:], network.psi[0, -3:]
    matrix = np.diag(shares) + network.substitution(to_factors, network.psi_cost[:, -3:])
    return np.linalg.solve(matrix, -network.substitution(to_factors, price_shocks) - lost_shares)


def test_first_order_terms_with_markups_are_those_of_the_2020_paper():
    found, network = solved()["baseline"], standard_form(IO, 0.3, 0.9, 0.5, 0.2, 1)
    own, exposure = network.own, network.psi_cost[:, network.own]
    weights, factor_weights = network.psi_cost[0, own], network.psi_cost[0, -3:]
    lost = (network.psi[0, own, None] * network.psi[own, -3:]).T
    close(found["cost_domar"], weights, 1e-8)
    close(found["cost_share"], factor_weights, 1e-8)
    close(found["income_share"], network.psi[0, -3:], 1e-8)
    close(found["to_productivity"], weights - factor_weights @ share_changes(network, -exposure), 1e-7)
    close(found["to_markup"], -weights - factor_weights @ share_changes(network, exposure, lost), 1e-6)


def check_efficient_economy(io, folder):
    """Hulten's theorem gives the first derivatives, and so the second are the responses of the Domar weights."""
    hessian = "let both[i, j] = A[j] * derivative(elasticity(Y, A[i]), A[j])\nreport H[i, j] = baseline.both[i, j]"
    found = solved(io, folder, hessian, profit_share=0, eta=0.7)["baseline"]
    network = standard_form(io, 0, 0.9, 0.5, 0.2, 0.7)
    exposure = network.psi[:, network.own]
    prices = network.psi[:, -3:] @ share_changes(network, -exposure) - exposure
    expected = -network.substitution(exposure, prices)
    close(found["to_productivity"], network.psi[0, network.own], 1e-7)
    close(np.ravel(found["H"]), expected.ravel(), 1e-7, 1e-10)
    close(found["second_order"], np.diag(expected), 1e-7, 1e-10)


def test_second_order_terms_without_markups_are_those_of_the_2019_paper(tmp_path):
    check_efficient_economy(IO, tmp_path)


def test_the_whole_hessian_of_the_uk(tmp_path):
    io = pd.read_csv(outside("uk_io_2010/domestic_use.csv"), index_col="code", dtype={"code": str}).iloc[:, 1:]
    sectors = [name for name in io.columns if name in io.index]
    # The formulas need accounts with no wedge, so taxes go to the surplus, and negative final sales are raised to 0.
    io = io.loc[[*sectors, *FACTORS, "Total output"], sectors]
    io.loc["Total output"] = np.maximum(io.loc["Total output"], io.loc[sectors].sum(axis=1))
    io.loc[FACTORS[1]] = (io.loc[FACTORS[1]] + io.loc["Total output"] - io[:-1].sum()).clip(lower=0)
    io.loc[FACTORS[0]] += io.loc["Total output"] - io[:-1].sum()
    check_efficient_economy(io, tmp_path)


def test_a_cobb_douglas_economy_does_not_reallocate_after_a_change_in_productivity():
    results = solved(sigma=1, theta=1, epsilon=1, eta=1)
    close(results["productive"]["technology"], 10 * standard_form(IO, 0.3, 1, 1, 1, 1).psi_cost[0, 1 + LARGEST], 1e-8)
    close([results["productive"]["allocation"], *results["baseline"]["second_order"]], 0, atol=1e-8)


def test_a_leontief_economy_with_one_factor_cannot_misallocate():
    io = IO.copy()
    io.loc[FACTORS[0]] = io.loc[FACTORS[0]] + 1
    results = solved(io, factor_rows=FACTORS[0], surplus_row="", sigma=0, theta=0, epsilon=0)
    close([results["baseline"]["distance"], results["marked_up"]["output"]], 0, atol=1e-7)


def test_the_harberger_triangle_is_the_distance_for_small_markups():
    found = solved(distortion=0.01)["baseline"]
    assert found["distance"] > 1e-5
    close(found["harberger"], found["distance"], 2e-3)


def test_a_surplus_that_is_all_profit_leaves_a_factor_unpaid():
    found, (goods, factors, sales, final) = solved(profit_share=1)["baseline"], accounts(IO, 1)
    close(found["income_share"], factors.sum(0) / final.sum(), 1e-8)
    close(found["markup"], sales / (goods.sum(1) + factors.sum(1)))


def with_cell(row, column, value):
    io = IO.copy()
    io.loc[row, column] = value
    return io


@pytest.mark.parametrize(
    ("io", "settings", "message"),
    [
        (with_cell("mining", "trade", -1), {}, "purchases cannot be negative"),
        (with_cell(FACTORS[0], "trade", -1), {}, "a payment to a factor cannot be negative"),
        (with_cell("Total output", "care", 0), {}, "needs positive output and costs"),
        (with_cell("mining", "trade", 500), {}, "a row must supply a column"),
        (IO.drop(FACTORS[2]), {}, "Imported goods and services"),
        (IO, {"surplus_row": "Profits"}, "must be one of `factor_rows`"),
        (IO, {"shocked": "oil"}, "`shocked` must be a sector"),
    ],
)
def test_bad_tables_are_refused(io, settings, message):
    with pytest.raises(ModelError, match=message):
        solved(io, **settings)
