"""Derived markups and markdowns against the formulas that the papers print."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, baseline, close

import hfdsl


@pytest.mark.parametrize("scenario", ["baseline", "bertrand"])
def test_edmond_midrigan_xu_equations_3_and_b4(scenario):
    result = hfdsl.load("oligopoly").solve(scenarios=scenario)[scenario]
    share, gamma, theta = result["share"], 10.5, 1.24
    if scenario == "baseline":
        expected = 1 / ((gamma - 1) / gamma - (1 / theta - 1 / gamma) * share)
    else:
        expected = 1 / (1 - 1 / (share * theta + (1 - share) * gamma))
    close(result["markup"], expected, 1e-10)
    close(result["p"] * result["a"], expected, 1e-10)


CHOI = """
set sector[j] = firms.sector
set firm[f, g] in sector = rows(firms)
param sigma = 5; param rho = 2; param eta = 4; param theta = 1.89
param a[f] = firms.a
param fringe[f] = firms.fringe
param exporter[f] = firms.exporter
param F[j] = sum(1 for g in j)
var YF[j], PF[j] > 0
PF[j] = 1.2
imports: PF[j] * YF[j] = (YF[j] / Y[j])^((rho - 1) / rho) * 3 * j

market home {
    var p[f], y[f], YH[j], Y[j] > 0
    sells y[f] at p[f]
    conduct monopolistic if fringe[f] else cournot
    p[f] = (F[j] * y[f] / YH[j])^(-1 / sigma) * (YH[j] / Y[j])^(-1 / rho) * 3 * j / Y[j]
    YH[j] = (F[j]^(-1 / sigma) * sum(y[g]^((sigma - 1) / sigma) for g in j))^(sigma / (sigma - 1))
    Y[j] = (YH[j]^((rho - 1) / rho) + YF[j]^((rho - 1) / rho))^(rho / (rho - 1))
}
market abroad {
    var px[f], x[f] > 0 if exporter[f]
    sells x[f] at px[f]
    conduct monopolistic
    x[f] = px[f]^(-sigma) / 2
}
market labor {
    var w[f], l[f], W[j] > 0
    buys l[f] at w[f]
    conduct monopolistic if fringe[f] else cournot
    l[f] = w[f]^eta * W[j]^(theta - eta) / F[j]
    W[j]^(1 + eta) = sum(w[g]^(1 + eta) for g in j) / F[j]
}
let exports[f] = x[f] if exporter[f] else 0
maximize profit[f] = p[f] * y[f] + (px[f] * x[f] if exporter[f] else 0) - w[f] * l[f] over y[f], x[f], l[f] {
    y[f] + exports[f] = a[f] * l[f]^0.9 multiplier mc[f]
}
report domestic[f] = home.markup[f]
report foreign[f] = abroad.markup[f]
report markdown[f] = labor.markdown[f]
"""


def test_choi_levchenko_ruzic_shim_equations_2_7_to_2_9():
    random = np.random.default_rng(0)
    firms = pd.DataFrame({"sector": np.repeat([1, 2, 3], 6), "a": random.lognormal(0, 0.7, 18)})
    firms = firms.assign(fringe=np.arange(18) % 6 == 0, exporter=np.arange(18) % 4 == 1)
    result = {name: np.asarray(value) for name, value in baseline(CHOI, firms=firms).items()}
    sales, pay = pd.Series(result["p"] * result["y"]), pd.Series(result["w"] * result["l"])
    share, pay_share = (~firms.fringe * x / x.groupby(firms.sector).transform("sum") for x in (sales, pay))
    home = sales.groupby(firms.sector).transform("sum") / (3 * firms.sector)
    domestic = 1 / (1 - (1 / 5 + (1 / 2 - 1 / 5) * share + (1 - 1 / 2) * home * share))
    markdown = 1 + 1 / 4 + (1 / 1.89 - 1 / 4) * pay_share
    close(result["domestic"], domestic, 1e-10)
    close(result["markdown"], markdown, 1e-10)
    close(result["foreign"], np.where(firms.exporter, 5 / 4, np.nan), 1e-10)
    cost = markdown * result["w"] / (0.9 * firms.a * result["l"] ** -0.1)
    close(result["p"], domestic * cost, 1e-10)
    close(result["px"], np.where(firms.exporter, 1.25 * cost, np.nan), 1e-10)


def test_oligopsony_prices_carry_both_margins():
    result = hfdsl.load("oligopsony").solve(scenarios=[])["baseline"]
    sector = pd.read_csv(ROOT / "models/data/generated_firms.csv").sector.to_numpy()
    sales, pay = result["p"] * result["y"], result["w"] * result["l"]
    share, pay_share = (x / x.groupby(sector).transform("sum") for x in (sales, pay))
    close(0.9 * sales / pay, (1 + (1 - pay_share) / 4 + pay_share / 1.9) / (1 - (1 - share) / 5 - share / 1.5), 1e-10)


def test_hsieh_klenow_wedges_and_gain():
    results = hfdsl.load("misallocation").solve(scenarios="efficient")
    result = results["baseline"]
    sector = pd.read_csv(ROOT / "models/data/generated_firms.csv").sector.to_numpy()
    sales, capital, labor = result["value_added"], result["capital"], result["wage_bill"]
    close(1 + result["tauK"], 0.5 * labor / (0.1 * capital))
    close(1 - result["tauY"], 1.5 * labor / (2 / 3 * sales))
    totals = sales.groupby(sector).sum()
    tfpq = sales**1.5 / sales.groupby(sector).transform("sum") ** 0.5 / (capital ** (1 / 3) * labor ** (2 / 3))
    theta, best = totals / totals.sum(), (tfpq**2).groupby(sector).sum() ** 0.5
    close(results["efficient"]["Y"], (best**theta).prod() * capital.sum() ** (1 / 3) * labor.sum() ** (2 / 3))
