"""The trade models against Chaney's and Yang's formulas, and against firms on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, close, load, outside

import hfdsl

FLOWS = pd.read_csv(ROOT / "models" / "data" / "melitz" / "flows.csv")
ETA = 3


def square(values):
    """Exporters in rows, importers in columns."""
    return values.unstack().to_numpy(float)


def table(flows):
    return square(flows.set_index(["exporter", "importer"])["trade"])


def unit_sales(result):
    """What a firm of productivity 1 would sell in each market, and the log productivity that breaks even there."""
    wage, level, spending = (result[name].to_numpy() for name in "WPE")
    duty = 1 + square(result["tariff"])
    sales = spending / duty * (ETA / (ETA - 1) * wage[:, None] * square(result["d"]) * duty / level) ** (1 - ETA)
    return sales, np.log(ETA * wage * square(result["F"]) / sales) / (ETA - 1)


def check_lognormal(result, sd):
    """(3.21), (3.22), and expenditure that adds up. Returns the flows."""
    sales, cutoff = unit_sales(result)
    edge = (ETA - 1) * sd - cutoff / sd
    close(square(result["trade_elasticity"]), ETA - 1 + stats.norm.pdf(edge) / stats.norm.cdf(edge) / sd, 1e-8)
    mass = result["J"].to_numpy()[:, None]
    flows = np.nan_to_num(mass * sales * np.exp(((ETA - 1) * sd) ** 2 / 2) * stats.norm.cdf(edge))
    close((flows * (1 + square(result["tariff"]))).sum(0), result["E"], 1e-7)
    return flows


@pytest.fixture(scope="module")
def lognormal():
    return hfdsl.load("melitz/sizes").solve(set={"sd": list(np.linspace(0.8, 1.5, 8))})


def test_lognormal_flows_elasticities_and_budgets(lognormal):
    sd = np.linspace(0.8, 1.5, 8)[:, None]
    assert (FLOWS["trade"] == 0).any()
    close(check_lognormal(lognormal["baseline"], sd), table(FLOWS), 1e-7)
    balances = []
    for name in ("baseline", "cheaper_trade", "tariffs"):
        result = lognormal[name]
        overhead = result["W"].to_numpy() * square(result["F"]) * result["J"].to_numpy()[:, None]
        paid = np.nan_to_num(overhead * stats.norm.sf(unit_sales(result)[1] / sd))
        flows = check_lognormal(result, sd)
        close((1 - 1 / ETA) * flows.sum(1) + paid.sum(0), result["W"] * result["L"], 1e-7)
        balances.append((flows - paid).sum(1) - (flows - paid).sum(0))
    close(balances[1:], [balances[0]] * 2, atol=1e-6)


def test_size_dispersion_is_that_of_firms_on_a_grid(lognormal):
    result, shocks = lognormal["tariffs"], np.linspace(-8, 10, 200001)
    for sales, cutoffs, sd, found in zip(*unit_sales(result), result["sd"], result["size_dispersion"], strict=True):
        totals = np.exp((ETA - 1) * sd * shocks) * ((sd * shocks[:, None] >= cutoffs) @ np.nan_to_num(sales))
        weights = stats.norm.pdf(shocks[totals > 0])
        close(found, np.sqrt(np.cov(np.log(totals[totals > 0]), aweights=weights, ddof=0)), 1e-3)


@pytest.mark.parametrize("model", ["melitz/pareto", "melitz/free_entry"])
def test_pareto_has_the_elasticity_and_gains_of_acr(model):
    balanced = FLOWS.assign(trade=np.minimum(table(FLOWS), table(FLOWS).T).ravel())
    text = f'model "Pareto" extends "{model}"\nparam a[f] ~ pareto(4.5)'
    results = load(text, flows=balanced).solve(scenarios=["cheaper_trade"], set={"F": 0.3})
    before, after = results["baseline"], results["cheaper_trade"]
    close(after["trade_elasticity"].dropna(), 4.5)
    close(after["gain"], -100 * np.log(after["internal_share"] / before["internal_share"]) / 4.5, 1e-7)
    assert (after["gain"] > 1).all()


def test_the_flows_of_69_countries_fit_and_a_tariff_solves():
    flows = pd.read_csv(next(outside("trade_2006").glob("*.csv")))
    results = hfdsl.load("melitz_trade", data={"flows": flows}).solve(scenarios=["tariffs"])
    close(check_lognormal(results["baseline"], 1.2), table(flows), 1e-7)
    assert (check_lognormal(results["tariffs"], 1.2) == 0).sum() == 138
    assert (results["tariffs"]["internal_share"] > results["baseline"]["internal_share"]).all()
