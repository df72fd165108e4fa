"""The trade models against Chaney's and Yang's formulas, and against firms on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, load, outside
from scipy import stats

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


def census(result, country, sd, mu, sd_wedge=0.0):
    """A country's firms on a grid: their weights, their sales in each market, and the share of sales that they keep.

    Entry depends on one index of the two normal draws. Each stretch between its cutoffs has Gauss-Legendre nodes, and
    the direction across it has Gauss-Hermite nodes.
    """
    sales, cutoffs = (x[country] for x in unit_sales(result))
    slopes = np.array([(ETA - 1) * sd, -ETA * sd_wedge])
    along = slopes / np.linalg.norm(slopes)
    limits = (ETA - 1) * (cutoffs - mu) / np.linalg.norm(slopes)
    edges, (nodes, weights) = np.append(np.sort(limits), 14)[:, None], np.polynomial.legendre.leggauss(60)
    widths = np.diff(edges, axis=0) / 2
    index = (edges[:-1] + widths * (1 + nodes)).reshape(-1, 1)
    across, others = np.polynomial.hermite_e.hermegauss(60)
    weights = (widths * weights).reshape(-1, 1) * stats.norm.pdf(index) * others / others.sum()
    productivity = np.exp(mu + sd * (along[0] * index - along[1] * across))
    kept = np.exp(-sd_wedge * (along[1] * index + along[0] * across))
    sold = ((productivity * kept) ** (ETA - 1))[..., None] * sales * (index > limits)[:, None]
    return weights.ravel(), sold.reshape(-1, len(sales)), kept.ravel()


def spread(values, weights):
    return np.sqrt(np.cov(np.log(values[weights > 0]), aweights=weights[weights > 0], ddof=0))


def check_equilibrium(result, sd, mu, sd_wedge=0.0):
    """Goods and labor markets clear and payments balance, with one potential firm a country. Returns
    each one's census.
    """
    firms = [census(result, at, *own, sd_wedge) for at, own in enumerate(zip(sd, mu, strict=True))]
    wage = result["W"].to_numpy()
    flows = np.array([weights @ sold for weights, sold, _ in firms])
    overhead = wage * square(result["F"]) * [weights @ (sold > 0) for weights, sold, _ in firms]
    wages = (1 - 1 / ETA) * np.array([(weights * kept) @ sold.sum(1) for weights, sold, kept in firms])
    close(flows.sum(0), result["E"], 1e-7)
    close(wages + overhead.sum(0), wage * result["L"], 1e-7)
    close((flows - overhead).sum(0), (flows - overhead).sum(1), 1e-7)
    close(square(result["trade"]), flows, 1e-7)
    return firms


@pytest.mark.parametrize(
    ("model", "labor", "sd", "mu"),
    [
        ("melitz/dispersions", 1, np.linspace(1, 2.05, 10), np.zeros(10)),
        ("melitz/dispersions", 100, np.linspace(1, 2.05, 10), np.zeros(10)),
        ("melitz/means", 1, np.full(10, 1.2), np.linspace(-0.22, 1.405, 10)),
    ],
)
def test_size_dispersion_against_openness(model, labor, sd, mu):
    result = hfdsl.load(model).solve(set={"L": labor}, scenarios=[])["baseline"]
    firms = check_equilibrium(result, sd, mu)
    weights, sold, _ = firms[-1]
    close(np.average(sold[weights > 0, 0] > 0, weights=weights[weights > 0]), 0.2, 1e-7)
    dispersions = np.array([spread(sold.sum(1), weights) for weights, sold, _ in firms])
    shares = np.diag(square(result["trade"])) / result["E"]
    close(result["dispersion_slope"], np.polyfit(shares, dispersions / dispersions.mean(), 1)[0], 1e-6)
    # The printed signs.
    assert (result["dispersion_slope"] > 0) == (model == "melitz/dispersions")


def test_measured_productivity_with_wedges_and_trade():
    results = hfdsl.load("melitz/wedges").solve(scenarios=["cheaper_trade"])
    for result in (results["baseline"], results["cheaper_trade"]):
        weights, sold, kept = check_equilibrium(result, np.full(10, 1.2), np.linspace(0.01, 1, 10), 1)[4]
        sales = sold.sum(1)
        workers = (1 - 1 / ETA) * kept * sales / result["W"][5] + (sold > 0) @ square(result["F"])[4]
        with np.errstate(invalid="ignore"):
            measures = sales / workers, sales ** (ETA / (ETA - 1)) / workers
        close([result["TFPR_dispersion"], result["TFPQ_dispersion"]], [spread(x, weights) for x in measures], 1e-6)
