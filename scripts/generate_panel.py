"""Simulates the model `superstars` from known shocks, and writes the tables that its inversion reads.

The firms are made up: they stand for no real economy. With no options this writes models/data/superstars/.
For the paper's size: --sectors 19 --years 40 --firm-years 320000 --out FOLDER.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hfdsl

# Elasticities of output to labor, capital and materials: Choi, Levchenko, Ruzic and Shim (2024), Table B3.
MANUFACTURING = {
    "electronics": (0.19, 0.18, 0.60),
    "metals": (0.08, 0.08, 0.65),
    "textiles": (0.30, 0.23, 0.53),
    "machinery": (0.24, 0.09, 0.59),
    "food": (0.09, 0.10, 0.65),
    "chemicals": (0.21, 0.09, 0.64),
    "petrochemicals": (0.21, 0.09, 0.64),
    "wood": (0.22, 0.15, 0.57),
    "pharmaceuticals": (0.35, 0.25, 0.41),
    "minerals": (0.35, 0.27, 0.56),
    "other manufacturing": (0.16, 0.30, 0.45),
}
AVERAGE = 0.22, 0.17, 0.57
FRINGE_ONLY = "retail", "construction", "farming", "mining", "utilities", "transport", "business", "other services"
UNTRADED, FIRST_YEAR = "construction", 1972

SIMULATION = """
model "Known shocks" extends "superstars/equilibrium"

param a[f, t] = sectors.a * (1 if added(f) else firms.a) if active[f, t]
param D[f, t] = sectors.D * (1 if added(f) else firms.D) if exporter[f, t]
param wedgeL[f, t] = levelL[j, t] * (1 if added(f) else firms.wedgeL) if active[f, t]
param wedgeK[f, t] = levelK[j, t] * (1 if added(f) else firms.wedgeK) if active[f, t]
param PF[j, t] = sectors.PF if imported[j, t]
param alpha[j, t] = sectors.alpha
param disutility[t] = nation.disutility
param deficit[t] = nation.deficit

# The level of a sector's wedges is one that the inversion does not identify, but assumes.
param levelL[j, t] = 1 in (0, inf)
param levelK[j, t] = 1 in (0, inf)
calibrate {
    free levelL[j, t], levelK[j, t]
    match wage_bill[j, t] = gammaL[j] * R[j, t]
    match rent[t] * Kj[j, t] = gammaK[j] * R[j, t]
}
"""


def draw_technology(sectors):
    with_firms = round(sectors * 11 / 19)
    rows = dict(list(MANUFACTURING.items())[:with_firms]) | dict.fromkeys(FRINGE_ONLY[: sectors - with_firms], AVERAGE)
    return pd.DataFrame(rows, ["labor", "capital", "materials"]).T.rename_axis("sector")


def draw_lives(random, sectors, years, firm_years):
    """Firms enter, exit and skip years. Three in each sector are there throughout."""
    count, kept = max(firm_years // 2, 3 * len(sectors)), 3 * len(sectors)
    entry = random.integers(-years // 4, years, count)
    end = entry + 1 + random.geometric(min(1, 1.8 / years), count)
    entry[:kept], end[:kept] = -random.integers(0, 15, kept), years
    period = np.arange(years)
    alive = (period >= entry[:, None]) & (period < end[:, None]) & (random.random((count, years)) > 0.02)
    alive[:kept] = True
    firm, period = np.nonzero(alive[: max(kept, np.searchsorted(alive.sum(1).cumsum(), firm_years) + 1)])
    sector = np.asarray(sectors)[firm % len(sectors)]
    return pd.DataFrame(
        {"firm": firm, "sector": sector, "year": FIRST_YEAR + period, "founded": FIRST_YEAR + entry[firm]}
    )


def draw_firms(random, technology, years, firm_years):
    """Shocks relative to the fringe. The three oldest firms of a sector pull ahead."""
    sectors = [name for name in technology.index if name in MANUFACTURING]
    firms = draw_lives(random, sectors, years, firm_years)
    firm, cell = firms.firm.to_numpy(), [firms.sector, firms.year]
    star, elapsed = firm < 3 * len(sectors), (firms.year - FIRST_YEAR) / years

    def persistent(lasting, passing):
        return random.normal(0, lasting, firm.max() + 1)[firm] + random.normal(0, passing, len(firm))

    # Sales go with productivity to the power 1 / curvature, so sizes are drawn and productivity follows.
    curvature = 5 / 4 - firms.sector.map(technology.sum(axis=1))
    count = firms.groupby(cell).firm.transform("size")
    size = np.where(star, np.log(0.1) + elapsed + persistent(0.3, 0.1), persistent(1, 0.15) - np.log(2 * count))
    firms["a"] = np.exp(curvature * size) * np.exp(size * firms.sector.map(technology.labor) / 5)
    firms["exports"] = (star | (persistent(1, 0.3) > 0.5)).astype(float)
    firms["D"] = np.exp(persistent(0.5, 0.1) + 0.5 * star * elapsed)
    for name, spread in ("wedgeL", 0.4), ("wedgeK", 0.6):
        wedge = persistent(spread, spread / 4) * curvature / 0.3
        firms[name] = np.exp(wedge - wedge.groupby(cell).transform("mean"))
    return firms.assign(firm=[f"firm {number + 1}" for number in firm])


def draw_shocks(sectors, years, firm_years, seed):
    random, technology = np.random.default_rng(seed), draw_technology(sectors)
    firms = draw_firms(random, technology, years, firm_years)
    names, calendar = technology.index, pd.Index(FIRST_YEAR + np.arange(years), name="year")
    table = pd.MultiIndex.from_product([names, calendar]).to_frame(index=False)

    def path(drift):
        return np.exp(random.normal(0, 0.2, (sectors, 1)) + random.normal(drift, 0.01, (sectors, years)).cumsum(1))

    # Home demand is spread over a sector's firms, and its price index is an average: both are offset here.
    count = 1 + firms.groupby(["sector", "year"]).size().reindex(table.set_index(["sector", "year"]).index).fillna(0)
    traded, taste = (table.sector != UNTRADED).astype(float), path(0)
    table = table.assign(exports=traded, import_share=traded, alpha=(taste / taste.sum(0)).ravel())
    table["a"] = 3 * path(0.01).ravel() * count.to_numpy() ** 0.25
    table["D"] = 0.3 * path(0.03).ravel() / count.to_numpy()
    table["PF"] = 3 * path(0).ravel()
    nation = calendar.to_frame(index=False).assign(
        capital=sectors * 1.03 ** np.arange(years),
        disutility=np.exp(random.normal(0, 0.02, years)) / sectors**2,
        deficit=random.normal(0, 0.01 * sectors, years),
    )
    io = pd.DataFrame(random.gamma(1, 1, (sectors, sectors)) + sectors / 3 * np.eye(sectors), names, list(names))
    io = (io / io.sum()).round(4).reset_index()
    return {"firms": firms, "sectors": table, "nation": nation, "technology": technology.reset_index(), "io": io}


def simulate(sectors=5, years=8, firm_years=400, seed=0, **settings):
    """The tables that a statistical office would publish, and the solution that they come from."""
    shocks = draw_shocks(sectors, years, firm_years, seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulation.hfm"
        path.write_text(SIMULATION, encoding="utf-8")
        truth = hfdsl.load(path, data=shocks).solve(set=settings)["baseline"]
    firms = shocks["firms"][["firm", "sector", "year", "founded"]]
    for column, name in {"sales": "sales", "exports": "exports", "employment": "l", "capital": "k"}.items():
        firms = firms.join(truth[name].rename(column), on=["firm", "year"])
    totals = {"sales": truth["R"], "exports": truth["export_sales"], "ppi": truth["PPI"]}
    totals["import_share"] = (truth["PF"] * truth["YF"] / truth["E"]).fillna(0)
    nation = {"real_gdp": 100 * truth["real_growth"].fillna(1).cumprod(), "hours": truth["L"], "capital": truth["K"]}
    observed = {"sectors": pd.DataFrame(totals).reset_index(), "nation": pd.DataFrame(nation).reset_index()}
    return {**shocks, **observed, "firms": firms}, truth


def write(tables, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sectors", type=int, default=5, choices=range(2, 20), metavar="2..19")
    parser.add_argument("--years", type=int, default=8)
    parser.add_argument("--firm-years", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "models" / "data" / "superstars")
    options = parser.parse_args()
    write(simulate(options.sectors, options.years, options.firm_years, options.seed)[0], options.out)


if __name__ == "__main__":
    main()
