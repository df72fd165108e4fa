"""Edmond, Midrigan and Xu (2015). Expected figures are printed in their appendix, or come from separate
NumPy solvers.
"""

import numpy as np
import pandas as pd
import pytest
import trade_peer
from helpers import ROOT, close
from scipy.stats import binom, kendalltau

import hfdsl

GAMMA, THETA, TAU, FD, FX, SLOTS = 10.4971041171121, 1.2350575834932283, 1.1285, 0.0044022548579538, 0.2025, 279
PRODUCERS = pd.read_csv(ROOT / "models/data/emx_sample/producers.csv")


def solve(name, **settings):
    return hfdsl.load(f"trade/{name}").solve(set=settings)


def cournot(share, gamma=GAMMA, theta=THETA):
    return 1 / (1 - (1 - share) / gamma - share / theta)


def markups(costs, market, mass=1.0):
    """Cournot markups and each market's sum of p^(1 - gamma), by damped iteration on shares."""
    markup = np.full(len(costs), cournot(0))
    for _ in range(2000):
        weight = (markup * costs) ** (1 - GAMMA)
        total = np.bincount(market, mass * weight)[market]
        step = np.log(cournot(np.minimum(weight / total, 1)) / markup)
        if np.abs(step).max() < 1e-10:
            return markup, total
        markup = markup * np.exp(step / (1 + 8 * markup * weight / total))
    raise AssertionError("the check did not converge")


def rows(result):
    """A row for each producer and destination, in the order of the producers."""
    table = pd.DataFrame({name: result[name] for name in ("p", "y")})
    firm, origin, destination = (table.index.get_level_values(at) for at in range(3))
    sector = np.repeat(result["n"].index, result["n"].astype(int)) if "n" in result else PRODUCERS.sector
    table = table.assign(sector=np.asarray(sector)[pd.factorize(firm)[0]], abroad=origin != destination)
    table["a"] = result["a"].reindex(table.index.droplevel(2)).to_numpy()
    table["cost"] = np.where(table.abroad, result["tau"], 1) / table.a
    table["market"] = 2 * table.sector + (destination == "home")
    return table.assign(share=table.p * table.y / (table.p * table.y).groupby(table.market).transform("sum"))


@pytest.fixture(scope="module")
def benchmark():
    """`trade/transition` is `trade_oligopoly` with one more scenario."""
    return solve("transition")


def test_with_no_fixed_costs_there_is_one_answer():
    results = hfdsl.load("trade_oligopoly").solve(set={"fd": 0, "fx": 0})
    trade = results["baseline"]
    close([results["autarky"]["tfp"], trade["tfp"], trade["import_share"]], [23.2036915, 26.2797365, 0.38494846], 2e-8)


def test_benchmark(benchmark):
    trade = benchmark["baseline"]
    close([trade["gains"], benchmark["autarky"]["tfp_loss"], trade["tfp_loss"]], [12.43, 8.95, 6.98], atol=0.03)
    close(trade["import_share"], 0.376, atol=0.003)
    close(trade["exporter_share"], 0.25, atol=0.01)
    close(trade["aggregate_markup"], 1.314, atol=0.002)
    close(trade["trade_elasticity"], 3.92, atol=0.08)


def test_moments_of_tables_a6_and_a7(benchmark):
    printed = {
        "inverse_hh_mean": 4.30, "inverse_hh_p90": 7.66, "top_share_p50": 0.41, "share_p99": 0.59, "share_sd": 0.12,
        "producers_p90": 47, "sector_sales_top1": 0.21, "sector_wages_top5": 0.33, "producer_sales_top5": 0.61,
        "producer_wages_top1": 0.31, "imports_on_sales": 0.55, "import_dispersion": 0.26, "intraindustry_trade": 0.45,
        "penetration_on_hh": 0.14, "labor_share_ratio": 1.16, "markup_p95_p50": 1.18, "sector_markup_p99_p50": 1.71,
    }  # fmt: skip
    assert {name: round(benchmark["baseline"][name], 2) for name in printed} == printed


def test_no_seller_loses_and_no_outsider_would_gain(benchmark):
    result = benchmark["baseline"]
    table = rows(result).assign(fixed=lambda x: np.where(x.abroad, FX, FD))
    sellers, outsiders = table.dropna(), table[table.y.isna()]

    def surplus(some, market):
        markup, total = markups(some.cost.to_numpy(), market)
        price, index = markup * some.cost, (total / SLOTS) ** (1 / (1 - GAMMA))
        quantity = (price / index) ** -GAMMA * (index / result["P"]) ** -THETA * result["Y"]
        return (price - some.cost) * quantity - some.fixed, price

    kept, price = surplus(sellers, sellers.market.to_numpy())
    close(sellers.p, price, 1e-7)
    assert kept.min() >= 0
    # Of the outsiders that face one fixed cost in one market, the cheapest gains most. Each enters a copy of its
    # market.
    best = outsiders.sort_values("cost").drop_duplicates(["market", "abroad"])
    best = best.assign(trial=range(len(best)))
    trials = pd.concat([best, sellers.merge(best[["market", "trial"]])], ignore_index=True)
    assert len(best) > 1000
    assert surplus(trials, trials.trial.to_numpy())[0][: len(best)].max() <= 0


def test_the_hand_written_solver_picks_the_same_sellers(benchmark):
    columns = (PRODUCERS[name].to_numpy() for name in ("sector", "home", "foreign"))
    output, selling = trade_peer.solve(*columns, GAMMA, THETA, TAU, FD, FX, SLOTS)
    close(benchmark["baseline"]["Y"], output)
    assert np.array_equal(benchmark["baseline"]["y"].notna(), selling.ravel())


@pytest.mark.filterwarnings("ignore:.*met within its tolerance")
def test_calibration_recovers_the_trade_costs():
    """On a tenth of the sample; scripts/trade_tables.py fits all of it."""
    data = {"producers": PRODUCERS[PRODUCERS.sector <= 100]}
    true = hfdsl.load("trade_oligopoly", data).solve(scenarios=[])["baseline"]
    targets = {"import_target": true["import_share"], "exporter_target": true["exporter_share"]}
    fitted = hfdsl.load("trade/calibrated", data).solve(set=targets, scenarios=[])["baseline"]
    close([fitted["import_share"], fitted["exporter_share"]], list(targets.values()), atol=0.002)
    close([fitted["tau"] - 1, fitted["fx"]], [TAU - 1, FX], 0.03)


@pytest.mark.parametrize(
    ("count", "autarky", "trade", "elasticity"),
    [(1, 5.25, 1.83, 1.32), (2, 1.83, 1.38, 2.85), (10, 1.20, 1.15, 6.83), (20, 1.15, 1.13, 7.97)],
)
def test_table_a8_with_equal_countries(count, autarky, trade, elasticity):
    results = solve("competitors", S=5, N=count)
    found = results["baseline"]
    for name in ("aggregate_markup", "domestic_markup"):
        close([results["autarky"][name], found[name]], [autarky, trade], atol=0.005)
    close([found["import_markup"], found["trade_elasticity"]], [trade, elasticity], atol=0.005)
    exact = {"tfp_loss": 0, "import_share": 0.5, "exporter_share": 1, "markup_dispersion": 0}
    close([found[name] for name in exact], list(exact.values()), atol=1e-7)


def test_long_run_rows_of_table_a9(benchmark):
    printed = {
        "tfp_change": [10.4, 12.4, 12.4, 12.4, 12.4, 12.4, 12.4],
        "markup_change": [0, 0, -2.9, -2.9, -2.9, -2.9, -2.9],
        "consumption_change": [15.7, 18.6, 19.5, 20.7, 21.3, 21.8, 23.0],
        "capital_change": [15.7, 18.6, 23.0, 24.2, 24.8, 25.4, 26.6],
        "output_change": [15.7, 18.6, 20.1, 21.3, 21.9, 22.5, 23.7],
        "labor_change": [0, 0, 0, 1.2, 1.8, 2.4, 3.6],
    }
    close([benchmark["opening"][name] for name in printed], list(printed.values()), atol=0.15)


def test_welfare_along_the_path_with_full_depreciation():
    """Saving is then a constant share, so log consumption gains (1 - alpha^(t + 1)) / (1 - alpha) times
    what TFP does.
    """
    model = hfdsl.load("trade/transition", {"producers": PRODUCERS[PRODUCERS.sector <= 10]})
    found = model.solve(set={"delta": 1, "T": 40})["opening"]
    close(found["welfare"].iloc[:2], found["tfp_change"].iloc[:2] / (1 - 0.96 / 3), 1e-7)


def taxed_labor(table, result):
    return cournot(table.share) * (1 + table.a / (1000 + table.a))


def taxed_sales(table, result):
    close(result["tariff"].mean(), 2.3 / 37.3, 0.05)
    return cournot(table.share) / (1 - result["tariff"][table.sector].to_numpy())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("labor_wedges", taxed_labor),
        ("tariffs", taxed_sales),
        ("bertrand", lambda x, _: 1 + 1 / (x.share * THETA + (1 - x.share) * GAMMA - 1)),
        ("low_gamma", lambda x, _: cournot(x.share, 5, 1.2)),
        ("high_gamma", lambda x, _: cournot(x.share, 20, 1.25)),
    ],
)
def test_prices_follow_the_printed_formulas(name, expected):
    result = solve(name, S=20)["baseline"]
    table = rows(result).dropna()
    close(table.p / table.cost, expected(table, result), 1e-7)


def test_with_no_fixed_costs_everyone_sells_everywhere():
    assert solve("no_fixed_costs", S=20)["baseline"]["y"].notna().all()


@pytest.mark.parametrize(
    ("name", "rho", "shape", "zeta"),
    [("drawn", 0.935, 4.58, 0.043), ("gaussian_copula", 0.99, 4.58, 0.043), ("five_digit", 0.91, 5.7, 0.02)],
)
def test_samples_follow_table_a5(name, rho, shape, zeta):
    """The tolerances are a few standard errors for 60 sectors."""
    result = solve(name, S=60, fd=0, fx=0)["baseline"]
    close(1 - kendalltau(result["z_home"], result["z_foreign"]).statistic, 1 - rho, 0.6, 0.005)
    close(1 / np.log(result["x"]).mean(), shape, 0.01)
    close(result["n"].mean(), 1 / zeta - 1, 0.08)


def test_correlated_producers_make_trade_more_elastic():
    weak, strong = (solve("correlated_firms", S=20, fd=0, fx=0, rho_x=rho)["baseline"] for rho in (0.05, 0.9))
    close(kendalltau(strong["x_home"], strong["x_foreign"]).statistic, 0.9, atol=0.03)
    assert strong["trade_elasticity"] > weak["trade_elasticity"]


def test_each_country_has_its_own_number_of_producers():
    result = solve("independent_counts", S=20, fd=0, fx=0)["baseline"]
    at_home = rows(result).dropna().query("not abroad")
    counts = at_home.groupby(["sector", at_home.index.get_level_values(1)]).size()
    assert counts.to_dict() == result["producers_in"][lambda x: x > 0].to_dict()
    assert (result["producers_in"].unstack().nunique(axis=1) == 2).sum() > 10


def test_productivity_is_recovered_from_sales(benchmark):
    table = rows(benchmark["baseline"]).xs("home", level=2).dropna().assign(sales=lambda x: x.p * x.y)
    table["imports"] = (table.sales * table.abroad).groupby(table.sector).transform("sum")
    firms = table[~table.abroad].reset_index(drop=True)
    found = hfdsl.load("trade/recovered", {"firms": firms[["sector", "sales", "imports"]]}).solve()["baseline"]
    ratio = found["a"].to_numpy() / firms.a
    close(ratio, ratio[0], 1e-6)
    # The sample was drawn with these shapes, and selection trims it.
    close([found["xi_x"], found["xi_z"]], [4.58, 0.506], 0.1)


def test_equal_countries_are_the_symmetric_model():
    two, one = solve("asymmetric", S=20, foreign_labor=1, tau=TAU)["baseline"], solve("drawn", S=20)["baseline"]
    for name in ("gains", "tfp_loss", "import_share", "exporter_share", "aggregate_markup", "trade_elasticity"):
        close(two[name], one[name], 1e-6)


def test_the_smaller_country_gains_more_and_spends_its_income():
    result = solve("asymmetric", S=20)["baseline"]
    earned = result["sales"].groupby(level=2).sum() / (2 * 20 * SLOTS)
    close(earned[["home", "foreign"]], result["P"] * result["Y"], 1e-7)
    assert result["gains"]["home"] > 1.5 * result["gains"]["foreign"] > 0


def test_free_entry_in_autarky_agrees_with_exact_sums():
    """With one kind of sector and no gaps, all sectors of up to 60 producers can be listed with their chances."""
    results = solve("free_entry", experiment="one_type", S=1500, sigma_u=0)
    entrants, cost = results["autarky"]["entrants"], 0.097 * results["baseline"]["fe"]
    count, high = (x[1:] for x in np.tril_indices(61))
    chance = np.tile(binom.pmf(count, round(entrants), 0.097) * binom.pmf(high, count, 0.173), 2)
    mass, costs = np.concatenate([count - high, high]), np.repeat([1, 1 / 1.915], len(count))
    chance, costs, market, mass = (x[mass > 0] for x in (chance, costs, np.tile(np.arange(len(count)), 2), mass))
    markup, total = markups(costs, market, mass)
    sales = chance * mass * (markup * costs) ** (1 - GAMMA) * total ** ((THETA - GAMMA) / (GAMMA - 1))
    aggregate = sales.sum() / (sales / markup).sum()
    close(results["autarky"]["aggregate_markup"], aggregate, 0.01)
    # Entrants foresee what the average producer earns, so profits pay for entry: that is 1 - 1 / markup of all labor.
    close(entrants * cost, 1 - 1 / aggregate, 0.03)


def test_a_cartel_prices_on_its_joint_share():
    result = solve("collusion", S=200)["baseline"]
    table = pd.DataFrame({name: result[name].xs("home", level=1) for name in ("p", "y", "a")}).assign(m=result["m"])
    table["colludes"] = result["is_high"].to_numpy() * np.repeat(result["cartel_draw"].to_numpy() < 0.25, 12) > 0
    joint = table.m * table.p * table.y
    joint /= joint.groupby(np.arange(len(table)) // 4).transform("sum")
    close((table.p * table.a).dropna(), cournot(joint.where(table.colludes, joint / table.m)).dropna(), 1e-7)
    assert (table.colludes & (table.m > 1)).sum() > 50
