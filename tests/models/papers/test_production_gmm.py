"""Panel GMM in models/production, and returns to scale by sector, size and year."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROOT, close, outside

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore:the e")

BUNDLED = ROOT / "models" / "data" / "production"
US = {"firm_column": "id", "output": "y", "inputs": "n, k"}
INPUTS = ["labor", "capital", "materials"]


def solve(model, panel, **settings):
    return hfdsl.load(f"production/{model}", data={"panel": panel}).solve(set=settings, workers=1)


@pytest.mark.parametrize(
    ("model", "estimates", "errors", "instruments", "hansen"),
    [
        ("difference_gmm", [0.5128697, 0.1318291, 0.0726061, -0.2066298, 0.3264209],
         [0.0892432, 0.1179029, 0.0521606], 69, 98.39),
        ("system_gmm", [0.6239711, 0.3666974, -0.0925121, -0.3304688, 0.4650298],
         [0.1078013, 0.130163, 0.0520106], 88, 142.10),
    ],
)  # fmt: skip
def test_us_firms_give_the_results_of_xtabond2(model, estimates, errors, instruments, hansen):
    found = solve(model, outside("us_rd_firms/RDPerfComp.csv"), **US).estimates
    close(found.estimate[:5], estimates, 0, 1e-6)
    close(found.error[[0, 1, 4]], errors, 0, 1e-6)
    statistics = found.attrs["fits"][0]["statistics"]
    assert statistics["instruments"] == instruments
    close(statistics["hansen_j"], hansen, 0, 0.005)


# From pydynpd 0.2.2 with two steps: the coefficient of lagged output, its corrected error, Hansen's J and the AR tests.
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"system": 0, "year_effects": 1}, [0.33472772, 0.06671948, 195.2076499, -4.03998608, -0.58234169]),
        ({}, [0.8282795, 0.03573276, 245.3436387, -5.77997427, -0.54151985]),
        ({"collapsed": 1, "last_lag": 4}, [0.7436257, 0.07443391, 27.55894452, -3.71249016, -0.36580201]),
    ],
)
def test_colombian_plants_with_their_gaps_give_the_results_of_pydynpd(settings, expected):
    settings = {"output": "RGO", "inputs": "L, K", "steps": 2, "first_step": "joint", "year_effects": 0, **settings}
    found = solve("system_gmm", outside("colombia_plants/colombian.csv"), firm_column="id", **settings).estimates
    record = found.attrs["fits"][0]
    close(
        [found.estimate[4], found.error[4], *map(record["statistics"].get, ("hansen_j", "ar1", "ar2"))], expected, 1e-6
    )
    assert record["observations"] + sum(record["left_out"].values()) == 6187


def test_the_common_factor_is_generalised_least_squares_on_the_ratios(tmp_path):
    path = tmp_path / "model.hfm"
    path.write_text("""model "ratios" extends "production/difference_gmm"
        set ratio[i, j] = 0..4
        let part[i] = (past_output["all"] if i == 4 else current["all", "n" if i == 0 else "k"] if i < 2 else
            -past["all", "n" if i == 2 else "k"] / past_output["all"])
        report value[i] = part[i]
        report spread[i, j] = se(part[i] + part[j])""")
    results = hfdsl.load(path, data={"panel": outside("us_rd_firms/RDPerfComp.csv")}).solve(set=US)
    sums = results["baseline"]["spread"].unstack().to_numpy() ** 2
    covariance = (sums - np.add.outer(np.diag(sums), np.diag(sums)) / 4) / 2
    peer = sm.GLS(results["baseline"]["value"].to_numpy(), np.eye(3)[[0, 1, 0, 1, 2]], covariance).fit()
    close(results.estimates.estimate[5:], peer.params, 1e-4)
    close(results.estimates.error[5:], peer.bse / np.sqrt(peer.scale), 1e-4)
    close(results.estimates.attrs["fits"][1]["statistics"]["distance"], peer.ssr, 1e-4)


@pytest.fixture(scope="module")
def panel():
    """With gaps, and with a tariff that differs between firms, so that two-way errors have clusters enough."""
    table = pd.read_csv(BUNDLED / "dynamic.csv").query("year <= 2006").sample(frac=0.97, random_state=0)
    return table.assign(tariff=np.random.default_rng(0).normal(size=len(table))).sort_values(["firm", "year"])


@pytest.fixture(scope="module")
def projections(panel):
    return solve("projections", panel, reach=2, latest=1)


@pytest.fixture(scope="module")
def rows(panel, projections):
    """The panel with its results."""
    found, table = projections["baseline"], panel.set_index(["firm", "year"])
    table = table.assign(**{name: found[name] for name in ("size_of", "eta", "multilateral", "chained")})
    return table.assign(**{f"beta_{x}": found["beta"].loc[x] for x in INPUTS}).reset_index()


def test_size_groups_rank_the_moving_average(rows):
    sales = rows.pivot(index="year", columns="firm", values="sales")
    smooth = sales.rolling(5, center=True, min_periods=1).mean().where(sales.notna()).unstack()
    ranked = rows.join(smooth.rename("smooth"), on=["firm", "year"]).groupby(["sector", "year"]).smooth
    assert (rows.size_of == np.where(ranked.rank(ascending=False) <= ranked.transform("size") / 2, 2, 1)).all()


def test_a_cell_is_system_gmm_on_its_own_firms_and_years(panel, rows, projections):
    members = rows.query("sector == 'metals' and size_of == 2 and year == 2003").firm
    alone = solve("system_gmm", panel[panel.firm.isin(members) & (panel.year <= 2005)]).estimates
    cell = projections.estimates.query("group == 'metals, 2, 2003'")
    close(cell.estimate, alone.estimate, 1e-6)
    close(cell.error, alone.error, 1e-6)


def test_returns_to_scale_are_those_that_generated_the_data():
    """In a cell as small as the bundled ones, the many instruments pull the estimates towards least squares."""
    generate = runpy.run_path(str(ROOT / "scripts" / "generate_production.py"))["dynamic_panel"]
    eta = solve("scale", generate(np.random.default_rng(0), 10_000, 6), sector_column="", size_groups=2)["baseline"][
        "eta"
    ]
    close(eta.groupby(eta.index.get_level_values(0) % 2).mean(), [0.9, 0.75], 0, 0.02)


@pytest.mark.parametrize("other", ["", ' + 0.1 * current["food", v]'])
def test_the_direct_minimum_distance_equals_the_general_one(panel, tmp_path, other):
    """A bound, or a match that reads another group, sends a block to the general engine."""
    block = f"""estimate common_factor for s in sector {{
        free b[s, v], rho[s]
        match past_output[s] = rho[s]; match current[s, v]{other} = b[s, v]
        match -past[s, v] / past_output[s] = b[s, v] }}"""
    found = []
    for number, domain in enumerate(("", "in (-5, 5)")):
        path = tmp_path / f"{number}.hfm"
        path.write_text(f'model "m" extends "production/system_gmm"\nparam rho[s] = 0.5 {domain}\n{block}')
        found.append(
            hfdsl.load(path, data={"panel": panel}).solve(set={"sector_column": "sector"}, workers=1).estimates
        )
    close(*(x[["estimate", "error", "observations", "spare_moments"]] for x in found), 1e-6)
    close(*(x.attrs["fits"][-1]["statistics"]["distance"] for x in found), 1e-6)


def test_a_cell_that_fails_is_left_blank(panel):
    small = panel[panel.firm <= 4].assign(firm=lambda x: -x.firm, sector="tiny")
    results = solve("scale", pd.concat([panel, small]), size_groups=1)
    assert set(results.estimates.query("status == 'failed'").group.str[:4]) == {"tiny"}
    assert results["baseline"]["eta"].dropna().index.get_level_values(0).min() == 1
    assert list(results["baseline"]["scale"].dropna().index) == ["food", "metals"]


def test_tornqvist_indices(rows):
    betas, cells = rows[[f"beta_{x}" for x in INPUTS]].to_numpy(), rows.groupby(["sector", "year"])
    means = {name: cells[name].transform("mean") for name in ("sales", *INPUTS, *(f"beta_{x}" for x in INPUTS))}
    used = sum((rows[f"beta_{x}"] + means[f"beta_{x}"]) / 2 * (rows[x] - means[x]) for x in INPUTS)
    close(rows.multilateral, rows.sales - means["sales"] - used, atol=1e-10)
    firms = rows.groupby("firm")
    growth = firms.sales.diff() - ((betas + np.roll(betas, 1, axis=0)) / 2 * firms[INPUTS].diff()).sum(axis=1)
    after_gap = (firms.year.diff() > 1).groupby(rows.firm).cummax()
    assert after_gap.any()
    close(rows.chained, growth.fillna(0).groupby(rows.firm).cumsum().mask(after_gap), atol=1e-10)


def test_tail_index(rows, projections):
    top = rows.query("sector == 'food' and year == 2004").sales.nlargest(50)
    close(projections["baseline"]["tail"]["food", 2004], -np.polyfit(top, np.log(np.arange(50) + 0.5), 1)[0])


@pytest.mark.parametrize(
    ("parameter", "outcome", "regressor", "effects"),
    [
        ("across_sales", "eta", "sales", ["cell"]),
        ("across_productivity", "eta", "multilateral", ["cell"]),
        ("within_sales", "eta", "sales", ["firm", "cell"]),
        ("within_productivity", "eta", "chained", ["firm", "cell"]),
        ("response[1]", "change", "tariff", ["firm", "year"]),
    ],
)
def test_regressions_with_two_way_errors(rows, projections, parameter, outcome, regressor, effects):
    eta = rows.pivot(index="year", columns="firm", values="eta")
    table = rows.join((eta.shift(-1) - eta.shift(1)).unstack().rename("change"), on=["firm", "year"])
    table = table.assign(cell=table.groupby(["sector", "year"]).ngroup()).dropna(subset=[outcome, regressor])
    dummies = pd.get_dummies(table[effects].astype(str)).to_numpy(float)
    both = table[[outcome, regressor]].to_numpy()
    within = both - dummies @ np.linalg.lstsq(dummies, both)[0]
    clusters = {"groups": table[["firm", "cell"]].to_numpy(), "use_correction": False}
    peer = sm.OLS(within[:, 0], within[:, 1]).fit(cov_type="cluster", cov_kwds=clusters)
    found = projections.estimates.set_index("parameter").loc[parameter]
    close([found.estimate, found.error], [*peer.params, *peer.bse], 1e-6)


@pytest.mark.parametrize(("model", "settings"), [("levinsohn_petrin", {}), ("acf", {"acf": 1})])
def test_a_cell_of_scale_proxy_is_that_estimator_on_its_own_rows(model, settings):
    table = pd.read_csv(BUNDLED / "firms.csv").query("year <= 2003")
    cell = solve("scale_proxy", table, sector_column="", size_groups=1, reach=1, **settings).estimates
    alone = solve(model, table[table.year >= 2002]).estimates
    close(cell.query("group == 'all, 1, 2003'").estimate, alone.estimate, 1e-6)


def test_scale_feeds_the_equilibrium(command, panel):
    panel.to_csv("panel.csv", index=False)
    assert (
        command("estimate", "production/scale", "--data", "panel=panel.csv", "--workers", 1, "--out", "out").status == 0
    )
    firms, moments = (
        pd.read_csv("out/baseline/firm-year.csv").dropna(subset="eta").merge(panel[["firm", "year", "sector"]]),
        pd.read_csv("out/baseline/sector.csv"),
    )
    cells = firms.assign(weight=np.exp(firms.y), weighted=np.exp(firms.y) * firms.capped).groupby(["sector", "year"])
    close(moments.scale, (cells.weighted.sum() / cells.weight.sum()).groupby("sector").mean())
    close(moments.iqr_scale, (cells.capped.quantile(0.75) - cells.capped.quantile(0.25)).groupby("sector").mean())
    tables = "--data", "moments=out/baseline/sector.csv", "--data", f"io={BUNDLED / 'io.csv'}"
    finished = command("solve", "scale/calibrated", *tables, "--scenario", "fixed", "--out", "fitted", "--json")
    close(pd.read_csv("fitted/baseline/sector.csv").eta_hat, moments.scale, 1e-7)
    assert json.loads(finished.out)["scenarios"]["fixed"]["values"]["gain"] < 0


def test_the_spanish_moments_calibrate_the_equilibrium():
    found = solve("scale", outside("spain_firms/Snmesp.csv"), sector_column="", output="y", inputs="n, k, i")[
        "baseline"
    ]
    names = "scale", "iqr_scale", "iqr_log_profit", "tax_rate", "tax_covariance"
    moments = pd.DataFrame({"sector": ["food", "metals"], **{name: found[name]["all"] for name in names}})
    model = hfdsl.load("scale/calibrated", data={"moments": moments, "io": BUNDLED / "io.csv"})
    close(model.solve(scenarios=["baseline"])["baseline"]["eta_hat"], moments.scale, 1e-7)
