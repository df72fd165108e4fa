"""The example models on real firms, against hand-derived solutions."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load, outside

import hfdsl

ANSWERS = {
    "oligopoly": {
        ("baseline", "aggregate_markup"): 1.14660726,
        ("price_setting", "aggregate_markup"): 1.11557937,
        ("price_setting", "gain"): 0.71386263,
        ("constant_markups", "aggregate_markup"): 1.10526316,
        ("constant_markups", "gain"): 0.79990220,
        ("national_cartels", "aggregate_markup"): 1.23562816,
        ("national_cartels", "gain"): -2.20628120,
    },
    "misallocation": {("efficient", "gain"): 283.168377, ("equal_capital_costs", "gain"): 22.4389304},
}
TABLES = {
    "oligopoly": ("forbes2000/Forbes2000.csv", ["sales"]),
    "misallocation": ("belgium_firms/Labour.csv", ["capital", "output", "wage"]),
}


def check(name, solver="auto", **data):
    results = hfdsl.load(outside(f"../examples/{name}.hfm"), data).solve(solver=solver)
    close([results[scenario][value] for scenario, value in ANSWERS[name]], list(ANSWERS[name].values()), 1e-7)


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
@pytest.mark.parametrize("name", ANSWERS)
def test_answers(name, solver):
    check(name, solver)


@pytest.mark.parametrize("unit", [1e9, 1e-6])
@pytest.mark.parametrize("name", ANSWERS)
def test_row_order_and_units_change_no_ratio(name, unit):
    path, money = TABLES[name]
    firms = pd.read_csv(outside(path)).sample(frac=1, random_state=1)
    firms[money] *= unit
    check(name, firms=firms)


LOGIT = """
set year[t] = cars.market_ids; set nest[n] = cars.region; set car[j, k] in year = rows(cars)
param region[j] = cars.region; param owner[j] = cars.firm_ids
param rho = 0.6; param xi[j] = 0; param c[j] = 1
market autos {
    var p[j], q[j], D[t, n] > 0
    sells q[j] at p[j]
    conduct bertrand by owner[j]
    let u[j] = exp((xi[j] - 0.4 * p[j]) / (1 - rho))
    q[j] = u[j] * D[t, region[j]]^(-rho) / (1 + sum(D[t, n]^(1 - rho) for n in nest))
    D[t, n] = sum(u[k] for k in t if region[k] == n)
}
maximize profit[j] = (p[j] - c[j]) * q[j] over q[j]
calibrate { free xi[j], c[j]; match p[j] = cars.prices; match q[j] = cars.shares }
"""


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_nested_logit_costs_of_cars_equal_the_matrix_formula(solver):
    cars = pd.read_csv(outside("us_autos/blp_products.csv")).query("market_ids == 1971")
    costs = load(LOGIT, cars=cars).solve(solver=solver)["baseline"]["c"]
    q, within = cars.shares.to_numpy(), (cars.shares / cars.groupby("region").shares.transform("sum")).to_numpy()
    nested, joint = (np.equal.outer(*[cars[key].to_numpy(object)] * 2) for key in ("region", "firm_ids"))
    response = -0.4 * (np.diag(q) / 0.4 - np.outer(q, q) - 1.5 * nested * np.outer(q, within))
    close(costs, cars.prices + np.linalg.solve(joint * response.T, q), 1e-8)


ARMINGTON = """
set country[i, j] = trade.exporter
param X0[i, j] = trade.trade by (exporter, importer)
param L[i] = sum(X0[i, j] for j in country)
param D[j] = sum(X0[i, j] - X0[j, i] for i in country)
param b[i, j] = 1 in [0, inf)
var w[i], P[j], X[i, j] > 0
X[i, j] = b[i, j] * (w[i] / P[j])^-4 * (w[j] * L[j] + D[j])
P[j]^-4 = sum(b[i, j] * w[i]^-4 for i in country)
w[i] * L[i] = sum(X[i, j] for j in country) if i != "USA"
w["USA"] = 1
calibrate {
    free b[i, j], L[i]; free D[j] if j != "USA"
    match X[i, j] = X0[i, j]; match P[j] = 1; match w[i] = 1 if i != "USA"
}
"""


def test_trade_weights_calibrate_to_zero_flows():
    result = load(ARMINGTON, trade=outside("trade_2006/flows.csv")).solve()["baseline"]
    assert (result["b"] == 0).sum() == 138
    close(result["b"], result["X0"] / result["X0"].groupby(level=1).transform("sum"), 1e-8)
