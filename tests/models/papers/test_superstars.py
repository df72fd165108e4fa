"""The model `superstars`, against known shocks and the formulas of Choi, Levchenko, Ruzic and Shim (2024)."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside
from scipy.optimize import brentq

import hfdsl

GENERATOR = runpy.run_path(str(ROOT / "scripts" / "generate_panel.py"))
SIGMA, RHO, ETA, THETA, PSI, BETA, REBATE = 5, 2, 4, 1.89, 0.5, 0.97, 0.6
EXACT = {"trim": 0, "trim_a": 0, "window": 0}
SHOCKS = {"a": "productivity", "D": "exports", "wedgeL": "labor_wedge", "wedgeK": "capital_wedge"}
KEYS, CELL = ["firm", "year"], ["sector", "year"]


@pytest.fixture(scope="module")
def simulated():
    return GENERATOR["simulate"](years=6, firm_years=250, seed=1, rebate=REBATE)


@pytest.fixture(scope="module")
def tables(simulated):
    """Firms count workers in other units, and the price indices are wrong by a factor that real GDP reveals."""
    firms, sectors = simulated[0]["firms"], simulated[0]["sectors"]
    sectors = sectors.assign(ppi=sectors.ppi * 1.1 ** (sectors.year - sectors.year.min()))
    return {**simulated[0], "firms": firms.assign(employment=1000 * firms.employment), "sectors": sectors}


@pytest.fixture(scope="module")
def model(tables):
    return hfdsl.load("superstars", tables)


@pytest.fixture(scope="module")
def results(model):
    return model.solve(set={**EXACT, "rebate": REBATE})


def panel(result, tables):
    """A row for each firm and year, the fringe included."""
    names = [*SHOCKS, "p", "y", "px", "x", "w", "l", "k", "m"]
    rows = pd.DataFrame({name: result[name] for name in names}).dropna(subset="a").reset_index()
    sector = rows.firm.map(tables["firms"].groupby("firm").sector.first())
    rows = rows.assign(listed=sector.notna(), sector=sector.fillna(rows.firm.str.removeprefix("fringe ")))
    rows = rows.assign(home=rows.p * rows.y, abroad=(rows.px * rows.x).fillna(0), pay=rows.w * rows.l)
    rows = rows.join(tables["technology"].set_index("sector").add_prefix("to_"), on="sector")
    return rows.assign(
        r=rows.home + rows.abroad,
        q=rows.y + rows.x.fillna(0),
        gamma=rows.to_labor + rows.to_capital + rows.to_materials,
    )


def total(rows, values):
    return values.groupby([rows.sector, rows.year]).transform("sum")


def share(rows, values):
    return values / total(rows, values)


def of_sector(rows, values):
    return rows.join(values.rename("value"), on=CELL).value


def margins(rows, result, oligopoly=True, oligopsony=True):
    """The markup and the markdown of (2.7) to (2.9)."""
    own, pay = oligopoly * rows.listed * share(rows, rows.home), oligopsony * rows.listed * share(rows, rows.pay)
    home = total(rows, rows.home) / of_sector(rows, result["E"])
    markup = 1 / (1 - 1 / SIGMA - (1 / RHO - 1 / SIGMA) * own - (1 - 1 / RHO) * home * own)
    return markup, 1 + 1 / ETA + (1 / THETA - 1 / ETA) * pay


def test_every_shock_comes_back(results, simulated):
    for name in [*SHOCKS, "PF", "disutility", "alpha", "deficit"]:
        close(results["baseline"][name], simulated[1][name], 1e-6)


def test_solving_again_returns_the_data(results, simulated):
    result, data = results["baseline"], simulated[0]
    firms, sectors = data["firms"].set_index(KEYS), data["sectors"].set_index(CELL)
    for column, name in {"sales": "sales", "exports": "exports", "employment": "l", "capital": "k"}.items():
        close(result[name][firms.index], firms[column], 1e-8)
    for column, name in {"sales": "R", "exports": "export_sales", "ppi": "PPI"}.items():
        close(result[name], sectors[column], 1e-8)
    close((result["PF"] * result["YF"] / result["E"]).fillna(0), sectors.import_share, 1e-8)
    close(result["L"], data["nation"].hours, 1e-8)
    close(100 * result["real_GDP"] / result["real_GDP"].iloc[0], data["nation"].real_gdp, 1e-8)


def test_trade_balances_though_no_equation_says_so(results, simulated, tables):
    for result in results.values():
        rows = panel(result, tables)
        taxes = (rows.wedgeL - 1) * rows.pay + (rows.wedgeK - 1) * rows.year.map(result["rent"]) * rows.k
        imports = (result["PF"] * result["YF"]).groupby("year").sum()
        expected = (1 - REBATE) * taxes.groupby(rows.year).sum() - simulated[1]["deficit"]
        close(rows.groupby("year").abroad.sum() - imports, expected, 1e-8)
        close(result["net_exports"], expected, 1e-8)


@pytest.mark.parametrize(
    ("scenario", "power"),
    [
        ("baseline", (True, True)),
        ("typical_firms", (True, True)),
        ("no_oligopoly", (False, True)),
        ("no_oligopsony", (True, False)),
        ("neither", (False, False)),
    ],
)
def test_proposition_1(results, tables, scenario, power):
    rows = panel(results[scenario], tables)
    markup, markdown = margins(rows, results[scenario], *power)
    export_markup, home, pay = SIGMA / (SIGMA - 1), share(rows, rows.home), share(rows, rows.pay)
    at_home = rows.home / markup / (rows.home / markup + rows.abroad / export_markup)
    labor = (markdown * rows.wedgeL * pay ** (1 / (ETA + 1))) ** rows.to_labor
    cost = markup**rows.gamma * labor * rows.wedgeK**rows.to_capital * at_home ** (rows.gamma - 1) / rows.a
    close(home, share(rows, cost ** (-1 / (SIGMA / (SIGMA - 1) - rows.gamma))), 1e-8)
    close(pay, share(rows, home / at_home / (markup * rows.wedgeL * markdown)), 1e-8)
    close(share(rows, rows.k), share(rows, home / at_home / (markup * rows.wedgeK)), 1e-8)
    close(
        share(rows, rows.abroad), share(rows, home * (export_markup / markup) ** (1 - SIGMA) * rows.D.fillna(0)), 1e-8
    )


def test_proposition_2_and_the_national_accounts(results, tables):
    result = results["typical_firms"]
    rows = panel(result, tables)
    markup, markdown = margins(rows, result)
    average = (markup * rows.y + SIGMA / (SIGMA - 1) * rows.x.fillna(0)) / rows.q
    s, count = share(rows, rows.r), total(rows, rows.r * 0 + 1)
    close(of_sector(rows, result["sector_markup"]), 1 / total(rows, s / average), 1e-8)
    both = total(rows, s / average / markdown)
    close(of_sector(rows, result["sector_markdown"]), total(rows, s / average) / both, 1e-8)
    # Marginal products up to a sector's constants, and their harmonic means of (A.9) to (A.11).
    mrpl, mrpk, power = average * markdown * rows.wedgeL * rows.w, average * rows.wedgeK, 1 + 1 / ETA
    labor = (count ** (1 / ETA) * total(rows, (s / mrpl) ** power)) ** (-1 / power) / mrpl
    capital, materials = (1 / total(rows, s / mrp) / mrp for mrp in (mrpk, average))
    ratio = s ** (rows.gamma - 1) * labor**rows.to_labor * capital**rows.to_capital * materials**rows.to_materials
    expected = (total(rows, (rows.a * ratio) ** (SIGMA - 1)) / count) ** (1 / (SIGMA - 1))
    close(of_sector(rows, result["A"]), expected, 1e-8)

    sales, markups, markdowns, tfp = (result[x].unstack(0) for x in ("R", "sector_markup", "sector_markdown", "A"))
    weights = sales.div(sales.sum(axis=1), axis=0).shift()
    close(result["aggregate_markup"], 1 / (weights / markups).sum(axis=1, skipna=False), 1e-8)
    both = (weights / markups / markdowns).sum(axis=1, skipna=False)
    close(result["aggregate_markdown"] * result["aggregate_markup"], 1 / both, 1e-8)
    primary = tables["technology"].set_index("sector").eval("labor + capital")
    domar = sales.div((sales * primary).sum(axis=1), axis=0).shift()
    close(result["productivity"], (domar * tfp).sum(axis=1, skipna=False), 1e-8)


@pytest.mark.parametrize("scenario", ["baseline", "typical_firms"])
def test_proposition_3(results, tables, scenario):
    result = results[scenario]
    rows = panel(result, tables)
    top = rows.assign(s=share(rows, rows.r))[rows.listed].sort_values("r").groupby(CELL).tail(3)
    change = np.log(top.groupby(CELL).s.sum()).groupby("sector").diff().dropna()
    parts = pd.DataFrame({name: result[f"by_{name}"][change.index] for name in ("productivity", "exports", "turnover")})
    assert (parts.abs().max() > 1e-3).all()
    close(parts.sum(axis=1, skipna=False), change, 0, 1e-8)
    covered = rows[rows.sector.isin(top.sector)]
    close(result["CR"], 100 * top.groupby("year").r.sum() / covered.groupby("year").r.sum(), 1e-8)
    # (2.24) is an approximation, of first order in the yearly changes.
    table = sum(result[f"CR_{name}"] for name in (*parts, "reallocation"))
    close(table, result["CR_change"], 0, (change**2).groupby("year").mean().sum() * result["CR"].max())


def replayed(rows, name, chosen):
    """The recursion of (4.2), one firm and year at a time."""
    factual = rows.set_index(KEYS)[name].dropna().to_dict()
    before = pd.Series(
        [factual.get((firm, year - 1)) for firm, year in zip(rows.firm, rows.year, strict=True)], rows.index, float
    )
    growth = 2 * (rows[name] - before) / (rows[name] + before)
    typical = growth.groupby([rows.sector, rows.year, np.minimum((rows.year - rows.founded) // 10, 3)]).transform(
        "mean"
    )
    path = {}
    for (firm, year), rate in zip(
        rows[KEYS].to_numpy(), typical.where(chosen, growth).where(growth.notna()), strict=True
    ):
        path[firm, year] = (
            factual.get((firm, year)) if np.isnan(rate) else path[firm, year - 1] * (2 + rate) / (2 - rate)
        )
    return pd.Series(path, dtype=float)


def with_shocks(tables, result):
    return tables["firms"].join(pd.DataFrame({name: result[name] for name in SHOCKS}), on=KEYS)


def test_the_top_firms_grow_like_their_peers(results, tables):
    rows = with_shocks(tables, results["baseline"])
    top = rows.groupby(CELL).sales.rank(ascending=False) <= 3
    for name, scenario in SHOCKS.items():
        path = replayed(rows, name, top)
        assert np.nanmax(np.abs(path.to_numpy() / rows[name] - 1)) > 0.01
        close(results["typical_firms"][name][path.index], path)
        for other in SHOCKS:
            close(results[f"typical_{scenario}"][other][path.index], path if other == name else rows[other])


def test_one_named_firm_and_a_counterfactual_that_changes_nothing(model, tables):
    """The firm never exports, so replaying its foreign demand changes nothing."""
    firms = tables["firms"]
    name = firms.groupby("firm").filter(lambda rows: rows.exports.max() == 0).groupby("firm").sales.sum().idxmax()
    results = model.solve(set={"named_firm": name}, scenarios=["typical_productivity", "typical_exports"])
    path = replayed(with_shocks(tables, results["baseline"]), "a", firms.firm == name)
    close(results["typical_productivity"]["a"][path.index], path)
    assert abs(results["typical_productivity"]["welfare"]) > 1e-6
    for value in ("p", "x", "l", "k", "C", "real_GDP"):
        close(results["typical_exports"][value], results["baseline"][value], 1e-10)
    close(results["typical_exports"]["welfare"], 0, atol=1e-8)


def test_welfare_is_a_consumption_equivalent(results):
    def utility(result, percent=0):
        toil = result["disutility"] * result["L"] ** (1 + 1 / PSI) / (1 + 1 / PSI)
        return (BETA ** np.arange(len(toil)) * np.log((1 + percent / 100) * result["C"] - toil)).sum()

    for result in results.values():
        root = brentq(lambda x, other: utility(results["baseline"], x) - utility(other), -20, 20, (result,))
        close(result["welfare"], root, 0, 1e-8)


def test_the_wedges_are_hsieh_and_klenows_in_their_economy(tables):
    """Jobs are perfect substitutes, so a sector has one wage, and employment stands for the wage bill."""
    firms = tables["firms"].assign(exports=0)
    model = hfdsl.load(
        "superstars/inversion", {**tables, "firms": firms, "sectors": tables["sectors"].assign(exports=0)}
    )
    conduct = {"home": "monopolistic", "labor": "competitive"}
    result = model.solve(set={**EXACT, "eta": 1e12}, conduct=conduct)["baseline"]
    rows = firms[KEYS].merge(panel(result, tables)).assign(sales=firms.sales)
    close(share(rows, rows.pay), share(rows, firms.employment), 1e-8)
    close(share(rows, rows.k), share(rows, firms.capital), 1e-8)
    # Their (17) and (18): a wedge on capital relative to labor, and one on output.
    one_plus_tau_k = rows.to_capital / rows.to_labor * rows.pay / (rows.year.map(result["rent"]) * rows.k)
    one_less_tau_y = SIGMA / (SIGMA - 1) * rows.pay / (rows.to_labor * rows.sales)
    close(rows.wedgeK / rows.wedgeL, one_plus_tau_k, 1e-8)
    close(1 / rows.wedgeL, one_less_tau_y, 1e-8)


def spain():
    """Sales, employment and capital are real. All else stands in for what the file lacks."""
    real = pd.read_csv(outside("spain_firms/Snmesp.csv"))
    firms = real[KEYS].assign(sales=np.exp(real.y), employment=np.exp(real.n), capital=np.exp(real.k))
    firms = firms.assign(firm=real.firm.map("{:.0f}".format), year=real.year.astype(int))
    # Three sectors by the firm's number; every fourth firm exports 20% of its sales.
    firms["sector"] = np.array(["electronics", "metals", "textiles"])[real.firm.astype(int) % 3]
    firms["exports"] = 0.2 * firms.sales * (real.firm % 4 == 0)
    # The firms hold half of each sector. Services are as large as all of them, and have a fringe only.
    sales = 2 * firms.groupby(CELL).sales.sum()
    sales = pd.concat([sales, pd.concat({"retail": sales.groupby("year").sum()}, names=["sector"])])
    sectors = sales.reset_index().assign(exports=0.2 * sales.to_numpy(), import_share=0.2, ppi=1)
    nation = firms.assign(real_gdp=firms.sales - np.exp(real.i), hours=firms.employment).groupby("year")
    technology = GENERATOR["draw_technology"](5).drop("construction").reset_index()
    io = pd.DataFrame(1, technology.sector, list(technology.sector)).reset_index()
    nation = nation[["real_gdp", "hours", "capital"]].sum().reset_index()
    return {"firms": firms, "sectors": sectors, "nation": nation, "technology": technology, "io": io}


def test_spanish_firms():
    tables = spain()
    model, firms = hfdsl.load("superstars/inversion", tables), tables["firms"]
    exact, smooth = (model.solve(set=settings)["baseline"] for settings in (EXACT, {}))
    rows = firms.join(pd.DataFrame({name: exact[name] for name in ("l", "k", "own_wedgeK")}), on=KEYS)
    close(exact["sales"][pd.MultiIndex.from_frame(firms[KEYS])], firms.sales, 1e-8)
    close(share(rows, rows.l), share(rows, rows.employment), 1e-8)
    close(share(rows, rows.k), share(rows, rows.capital), 1e-8)

    wide = rows.pivot(index="year", columns="firm", values="own_wedgeK")
    trimmed = wide.clip(wide.quantile(0.01, axis=1), wide.quantile(0.99, axis=1), axis=0)
    expected = trimmed.rolling(5, center=True, min_periods=1).mean().unstack()
    rows = rows.join(expected.rename("expected"), on=KEYS).join(smooth["wedgeK"], on=KEYS)
    close(rows.wedgeK / of_sector(rows, smooth["fringe_wedgeK"]), rows.expected, 1e-8)
    close(smooth["R"][pd.MultiIndex.from_frame(tables["sectors"][CELL])], tables["sectors"].sales, 1e-8)
    close(smooth["real_growth"], tables["nation"].real_gdp.pct_change() + 1, 1e-8)


@pytest.mark.parametrize("column", ["sales", "exports"])
def test_firms_that_together_exceed_their_sectors_total(tables, column):
    sectors = tables["sectors"].set_index(CELL)
    sectors.loc[("metals", 1974), column] = 0.99 * tables["firms"].groupby(CELL)[column].sum()["metals", 1974]
    with pytest.raises(hfdsl.ModelError, match=f'(?s)firms. {column}.*exceed.*1 case.*sector "metals" and year 1974'):
        hfdsl.load("superstars/inversion", {**tables, "sectors": sectors.reset_index()}).solve()


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """Solves the inversion on the bundled panel, with one cell of its second row changed."""
    path = tmp_path_factory.mktemp("panel") / "firms.csv"
    model = hfdsl.load("superstars/inversion", {"firms": path})

    def solve(column, value):
        firms = pd.read_csv(ROOT / "models/data/superstars/firms.csv", dtype=str)
        firms.loc[1, column] = value
        firms.to_csv(path, index=False)
        model.solve()

    return solve


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("sales", "1000", "sales exceed its sector's total"),
        ("sales", "", "sales are zero, negative or missing"),
        ("exports", "1000", "exports are above its sales"),
        ("exports", "", "exports are negative or missing"),
        ("capital", "0", "capital is zero, negative or missing"),
        ("capital", "", "capital is zero, negative or missing"),
        ("employment", "-1", "employment is zero, negative or missing"),
    ],
)
def test_a_bad_row_is_named(reader, column, value, message):
    with pytest.raises(hfdsl.ModelError, match=f'(?s){message}.*1 case.*firm "firm 1" and year 1973'):
        reader(column, value)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("year", "", "row 2"),
        ("firm", "", "row 2"),
        ("year", "1972", "rows 1 and 2"),
        ("year", "1990", "1990"),
        ("sector", "shipping", "shipping"),
    ],
)
def test_no_row_is_dropped_in_silence(reader, column, value, message):
    with pytest.raises(hfdsl.ModelError, match=message):
        reader(column, value)


def test_a_long_panel_is_factored_year_by_year_and_not_iterated(caplog):
    tables = GENERATOR["simulate"](sectors=19, years=16, firm_years=3000)[0]
    caplog.set_level("DEBUG", "hfdsl")
    hfdsl.load("superstars/inversion", tables).solve(scenarios=[], verify="none")
    # The small block that finds the spending shares is a dense sum, and has a solver of its own.
    assert "sparse LU" in caplog.text and "unknowns: GMRES" not in caplog.text and "border" not in caplog.text
