"""The proxy estimators of models/production, and the markups and gains that follow from them."""

import json
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside
from scipy.optimize import fsolve

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore:the e")

BUNDLED = ROOT / "models" / "data"
CHILE = {"firm_column": "id", "output": "log_y", "inputs": "log_lab1, log_lab2, log_k", "state_inputs": "log_k"}
COLOMBIA = {"firm_column": "id", "output": "RGO", "inputs": "L, K, RI", "state_inputs": "K", "proxy": "RI"}
ACF_ROOT = [0.645674, 0.644030, 0.250808]


def solve(model, panel=None, seed=0, **settings):
    data = {} if panel is None else {"panel": panel}
    return hfdsl.load(f"production/{model}", data=data).solve(set=settings, seed=seed, workers=1)


def powers(table, degree):
    centred = (table - table.mean()).to_numpy().T
    products = (x for power in range(degree + 1) for x in combinations_with_replacement(centred, power))
    return np.column_stack([np.prod([centred[0] ** 0, *x], axis=0) for x in products])


def residuals(outcome, regressors):
    return outcome - regressors @ np.linalg.lstsq(regressors, outcome)[0]


def with_lags(table, firm="firm"):
    return table.merge(table.assign(year=table.year + 1), on=[firm, "year"], suffixes=("", "_lag"))


@pytest.fixture(scope="module")
def chile():
    return pd.read_csv(outside("chile_plants/prodest.csv"))


@pytest.mark.parametrize(
    ("model", "proxy", "published"),
    [
        ("olley_pakes", "log_investment", [0.314346, 0.255582, 0.167542]),
        ("levinsohn_petrin", "log_materials", [0.198524, 0.169371, 0.116542]),
        ("acf", "log_materials", ACF_ROOT),
    ],
)
def test_chile_gives_the_results_of_prodest(model, proxy, published, command):
    settings = [part for name, value in {**CHILE, "proxy": proxy}.items() for part in ("--set", f"{name}={value}")]
    data = f"panel={outside('chile_plants/prodest.csv')}"
    finished = command("estimate", f"production/{model}", "--data", data, *settings, "--out", "out")
    close(pd.read_csv("out/estimates.csv").estimate, published, 0, 1e-6)
    printed = " ".join(finished.out.split())
    assert "1,944 observations" in printed and "left out: 600 have no row in `panel` at t - 1" in printed


@pytest.mark.parametrize(("seed", "start"), [(1, 1 / 3), (2, 0.15), (3, 0), (4, 2)])
def test_acf_finds_the_root_from_anywhere(chile, seed, start):
    """A descent from 0.15 ends in a local minimum."""
    found = solve("acf", chile, seed, **CHILE, proxy="log_materials", b=start)
    close(found.estimates.estimate, ACF_ROOT, 0, 1e-6)


def test_levels_names_and_order_do_not_matter(chile):
    levels = np.exp(chile.filter(like="log_")).rename(columns=lambda name: name.replace("log_", "Real "))
    table = levels.assign(Plant="p" + chile.id.astype(str), Yr=chile.year).sample(frac=1, random_state=0)
    names = {"firm_column": "Plant", "year_column": "Yr", "output": "Real y", "proxy": "Real materials"}
    names |= {"inputs": "Real lab1, Real lab2, Real k", "state_inputs": "Real k"}
    close(solve("acf", table, **names, logged=0).estimates.estimate, ACF_ROOT, 0, 1e-6)
    with pytest.raises(hfdsl.ModelError, match="set `logged` to 0"):
        solve("acf", table, **names)


@pytest.mark.parametrize(("translog", "shares"), [(1, 0), (0, 1)])
def test_acf_variants_are_roots_of_their_moments(chile, translog, shares):
    found = solve("acf", chile, **CHILE, proxy="log_materials", translog=translog, share_controls=shares, starts=8)
    inputs = ["log_lab1", "log_lab2", "log_k"]
    share = np.exp(chile.log_y) / np.exp(chile.log_y).groupby(chile.year).transform("sum")
    controls = chile[[*inputs, "log_materials"]].assign(**{"share": share} if shares else {})
    omega = chile.log_y - residuals(chile.log_y, powers(controls, 2 + translog))
    omega -= powers(chile[inputs], 1 + translog)[:, 1:] @ found.estimates.estimate
    rows = with_lags(chile.assign(omega=omega), "id")
    innovation = residuals(rows.omega, powers(rows[["omega_lag"]], 3))
    instruments = powers(rows[["log_lab1_lag", "log_lab2_lag", "log_k"]], 1 + translog)
    close(innovation @ instruments / len(rows), 0, atol=1e-8)


@pytest.mark.parametrize("model", ["olley_pakes", "levinsohn_petrin", "acf"])
def test_translog_finds_the_generated_technology(model):
    found = solve(model, translog=1, starts=6).estimates.set_index("parameter")
    truth = pd.Series(0.0, found.index)
    truth[['b["all", "labor"]', 'b["all", "capital"]']] = 0.6, 0.35
    assert len(found) == 5 and (abs(found.estimate - truth) < 3 * found.error).all() and found.error.max() < 0.05


def test_a_first_stage_that_leaves_no_productivity_is_refused():
    settings = {"inputs": "labor, capital, materials", "translog": 1, "degree": 2}
    with pytest.raises(hfdsl.ModelError, match="`degree` must be 3 or more"):
        solve("acf", **settings)


def test_one_input_is_enough(chile):
    found = solve("levinsohn_petrin", chile, **CHILE | {"inputs": "log_k"}, proxy="log_materials", starts=2).estimates
    assert list(found.block) == ["second_stage"] and found.error[0] > 0


def test_each_sector_is_estimated_alone_and_a_small_one_fails_alone(chile):
    table, settings = chile.assign(kind=np.where(chile.id == 10007, 2, chile.id % 2)), {**CHILE, "starts": 2}
    found = solve("olley_pakes", table, **settings, proxy="log_investment", sector_column="kind").estimates
    alone = solve("olley_pakes", table[table.kind == 1], **settings, proxy="log_investment").estimates
    close(found[found.group == "1"].estimate, alone.estimate, 1e-7)
    assert set(found[found.group == "2"].status) == {"failed"}


def test_bootstrap_errors_agree_with_clustered_ones_where_those_are_right(chile):
    settings = {**CHILE, "proxy": "log_materials", "starts": 1}
    plain, drawn = (solve("levinsohn_petrin", chile, **settings, draws=draws).estimates for draws in (0, 50))
    close(drawn.estimate, plain.estimate)
    # The first stage depends on no other. An error from 50 draws is itself uncertain by a tenth.
    close(drawn.error[:2], plain.error[:2], 0.3)
    assert (drawn.error != plain.error).all()


def test_lags_respect_the_colombian_gaps():
    table = pd.read_csv(outside("colombia_plants/colombian.csv"))
    found = solve("acf", table, **COLOMBIA, starts=4).estimates
    rows = with_lags(table.assign(fit=table.RGO - residuals(table.RGO, powers(table[["L", "K", "RI"]], 2))), "id")
    assert len(rows) < len(table) - table.id.nunique()

    def moments(b):
        now, before = (rows["fit" + x] - rows[["L" + x, "K" + x, "RI" + x]] @ b for x in ("", "_lag"))
        return residuals(now, powers(before.to_frame(), 3)) @ rows[["L_lag", "K", "RI_lag"]]

    close(found.estimate, fsolve(moments, found.estimate.round(2)), 1e-6)
    first, second = found.attrs["fits"]
    assert (first["observations"], first["left_out"]) == (len(table), {})
    assert second["observations"] == len(rows)
    assert second["left_out"] == {"have no row in `panel` at t - 1": len(table) - len(rows)}


def test_each_stage_says_why_it_leaves_rows_out():
    table = pd.read_csv(BUNDLED / "production" / "firms.csv")
    columns = ["value_added", "labor", "capital", "investment"]
    table[columns] = np.exp(table[columns])
    # In the fourth year of three firms: no investment, no figure for capital, and no row.
    table.loc[3, "investment"], table.loc[11, "capital"] = 0, np.nan
    first, second = solve("olley_pakes", table.drop(19), logged=0, starts=1).estimates.attrs["fits"]
    assert (first["observations"], first["left_out"]) == (
        2397,
        {"have no `capital`": 1, "have no usable `investment`": 1},
    )
    assert second["observations"] == 2094
    assert second["left_out"] == {
        "have no `capital`": 1,
        "have no `shock`": 1,
        "have no row in `panel` at t - 1": 301,
        "have no `capital` at t - 1": 1,
        "have no `shock` at t - 1": 1,
    }


@pytest.mark.parametrize("model", ["acf", "system_gmm", "tutorial", "revenue"])
@pytest.mark.parametrize("change", [{}, {"remark": "again"}])
def test_a_repeated_firm_and_year_is_refused_by_name(model, change):
    name = {"acf": "firms", "system_gmm": "dynamic", "tutorial": "accounts"}.get(model, model)
    table = pd.read_csv(BUNDLED / "production" / f"{name}.csv").assign(remark="")
    with pytest.raises(hfdsl.ModelError, match=f"rows 3 and {len(table) + 1} .* for firm 1 and year {table.year[2]}"):
        solve(model, pd.concat([table, table.iloc[[2]].assign(**change)]))


def test_markups_and_the_elasticities_that_they_imply():
    results, table = solve("markups", starts=6), pd.read_csv(BUNDLED / "production" / "firms.csv")
    found, b = results["baseline"], results.estimates.estimate
    labor, capital = (table[x] - table[x].mean() for x in ("labor", "capital"))
    planned = table.value_added - residuals(table.value_added, powers(table[["labor", "capital", "materials"]], 3))
    markup = (b[0] + 2 * b[2] * labor + b[3] * capital) * np.exp(planned - table.wage_bill)
    close(found["markup"].loc[list(zip(table.firm, table.year, strict=True))], markup, 1e-7)
    sales = np.exp(table.value_added)
    slope, _ = np.polyfit(sales / sales.groupby([table["product"], table.year]).transform("sum"), 1 / markup, 1)
    close(found["share_slope"], slope, 1e-7)
    # The data is generated with a theta of 2.
    assert found["theta"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("share_column", ["", "part"])
def test_the_bootstrap_keeps_market_shares(tmp_path, share_column):
    """Shares computed from a draw of firms would be noisy, and put the whole interval above the estimate."""
    table = pd.read_csv(BUNDLED / "production" / "firms.csv")
    sales = np.exp(table.value_added)
    table["part"] = sales / sales.groupby([table["product"], table.year]).transform("sum")
    path = tmp_path / "model.hfm"
    path.write_text(
        'model "m" extends "production/markups"\nreport low = ci_lower(theta); report high = ci_upper(theta)'
    )
    settings = {"translog": 0, "starts": 2, "draws": 10, "share_column": share_column}
    found = hfdsl.load(path, data={"panel": table}).solve(set=settings, workers=1)["baseline"]
    assert found["low"] < found["theta"] < found["high"] < found["low"] + 0.5


def efficient_gain(sales, labor, capital, alphas, sigma=3):
    """With no wedges, a firm's share of each input is a power of its productivity."""
    power = (sigma - 1) / sigma
    a = sales ** (1 / power) / (labor ** alphas[0] * capital ** alphas[1])
    share = a ** (power / (1 - power * sum(alphas)))
    share /= share.sum()
    output = a * (share * labor.sum()) ** alphas[0] * (share * capital.sum()) ** alphas[1]
    return 100 * (((output**power).sum() / sales.sum()) ** (1 / power) - 1)


def test_the_tutorial_on_spanish_firms():
    table = pd.read_csv(outside("spain_firms/Snmesp.csv"))
    results = solve("tutorial", table)
    found, alphas = results["baseline"], results.estimates.estimate
    table = table[table.y > table.i].eval("value = log(exp(y) - exp(i))").eval("labor = n + w")
    regressors = np.column_stack([table.labor, powers(table[["k", "i"]], 2)])
    close(alphas[0], np.linalg.lstsq(regressors, table.value)[0][0])
    last = np.exp(table[["labor", "k"]].assign(sales=table.value - residuals(table.value, regressors)))[
        table.year == 1990
    ]
    close(found["gain"], efficient_gain(last.sales, last.labor, last.k, alphas), 1e-7)
    close(found["median_markup"], np.median(alphas[0] * last.sales / last.labor))
    page = (ROOT / "docs" / "tutorials" / "misallocation.md").read_text("utf-8")
    for figure in (f"{alphas[0]:.3f}", f"{alphas[1]:.3f}", f"{found['median_markup']:.2f}", f"{found['gain']:.1f}"):
        assert f"| {figure} |" in page


def test_an_empty_cell_costs_only_its_row():
    table = pd.read_csv(BUNDLED / "production" / "accounts.csv")
    blank, dropped = solve("tutorial", table.assign(k=table.k.drop(4))), solve("tutorial", table.drop(4))
    close(blank["baseline"]["gain"], dropped["baseline"]["gain"], 1e-6)
    table = pd.read_csv(BUNDLED / "production" / "firms.csv")
    record = solve("markups", table.assign(wage_bill=table.wage_bill.drop(4)), starts=1).estimates.attrs["fits"][-1]
    assert record["left_out"] == {"have no `wage_bill`": 1}


def test_the_tutorial_has_an_interval(command):
    values = json.loads(command("estimate", "production/tutorial", "--set", "draws=12", "--json").out)["scenarios"]
    values = values["baseline"]["values"]
    assert 0 < values["gain_lower"] < values["gain"] < values["gain_upper"]


def test_the_log_of_zero_is_missing_and_an_input_in_levels_is_refused():
    panel = pd.read_csv(BUNDLED / "production" / "firms.csv")
    broken = panel.copy()
    for row, column in enumerate(["value_added", "capital", "materials"]):
        broken.loc[row * 50, column] = -np.inf
    found, expected = (solve("levinsohn_petrin", x).estimates for x in (broken, panel.drop([0, 50, 100])))
    close(found.estimate, expected.estimate, 1e-6)
    with pytest.raises(hfdsl.ModelError, match="an input is too large to be a log"):
        solve("difference_gmm", panel.assign(sales=panel.value_added, capital=1e4 * np.exp(panel.capital)))
