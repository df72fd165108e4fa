"""Writes the tables in models/data/production. They are made up: they stand for no real firm."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DATA = Path(__file__).parents[1] / "models" / "data"
SEED, BURN_IN = 1, 30

LABOR, CAPITAL = 0.6, 0.35
GAMMA, THETA = 10, 2
SIGMA, RHO = 5, 2
DYNAMIC_SHARES, PERSISTENCE = np.array([0.3, 0.2, 0.5]), 0.5


def persistent(random, shape, persistence, spread):
    """A stationary AR(1) along the last axis."""
    path = spread * random.normal(size=shape)
    for year in range(1, shape[-1]):
        path[..., year] = persistence * path[..., year - 1] + np.sqrt(1 - persistence**2) * path[..., year]
    return path


def table(first_year, **columns):
    """Arrays with a row for each firm and a column for each year, as a long table."""
    firms, years = np.broadcast(*columns.values()).shape
    keys = {"firm": np.arange(1, firms + 1)[:, None], "year": first_year + np.arange(years)}
    return pd.DataFrame({name: np.broadcast_to(x, (firms, years)).ravel() for name, x in (keys | columns).items()})


def proxy_panel(random, firms=300, years=8):
    """Value added, in logs. Investment and materials rise with productivity, and markups with market shares."""
    shape = firms, BURN_IN + years
    omega, capital = persistent(random, shape, 0.5, 0.3), np.zeros(shape)
    for year in range(1, shape[1]):
        capital[:, year] = 0.8 * capital[:, year - 1] + 0.4 * omega[:, year - 1] + 0.4 * random.normal(size=firms)
    omega, capital = omega[:, BURN_IN:], 3 + capital[:, BURN_IN:]
    # Wages must be more persistent than productivity, or lagged labor could not tell the two apart.
    labor = 0.5 * capital + omega + persistent(random, omega.shape, 0.95, 0.8)
    planned = LABOR * labor + CAPITAL * capital + omega
    output, market = planned + 0.1 * random.normal(size=omega.shape), random.integers(1, firms // 5, firms)
    share = np.exp(output) / pd.DataFrame(np.exp(output)).groupby(market).transform("sum").to_numpy()
    return table(
        2001,
        sector=np.where(market % 2, "food", "metals")[:, None],
        product=market[:, None],
        value_added=output,
        labor=labor,
        capital=capital,
        materials=0.7 * capital + 1.5 * omega,
        investment=0.9 * capital + 2 * omega - 2,
        wage_bill=planned + np.log(LABOR * (1 - 1 / GAMMA - (1 / THETA - 1 / GAMMA) * share)),
    )


def accounts(panel):
    """A proxy panel under the names of the tutorial's data."""
    gross = np.logaddexp(panel.value_added, panel.materials)
    return panel[["firm", "year"]].assign(n=panel.labor + 1, w=-1, y=gross, i=panel.materials, k=panel.capital)


def dynamic_panel(random, firms=480, years=8, scales=(0.75, 0.9)):
    """Gross output, in logs, with firm and year effects. Half the firms are small and half large, with these returns to
    scale.
    """
    shape, large = (firms, years), np.arange(firms)[:, None] % 2
    omega, own = persistent(random, shape, PERSISTENCE, 0.1), 0.05 * random.normal(size=(firms, 1))
    # Input prices follow an AR(2). Under an AR(1), older lags would not tell an input from its own lag.
    cycles = lfilter([1], [1, -1.2, 0.6], 0.25 * random.normal(size=(3, firms, BURN_IN + years)))[..., BURN_IN:]
    inputs = 1 + 4 * large + own + omega + cycles
    sales = np.take(scales, large) * np.tensordot(DYNAMIC_SHARES, inputs, 1) + own + 0.02 * np.arange(years) + omega
    second = np.arange(firms)[:, None] >= firms // 2
    return table(
        2001,
        sector=np.where(second, "metals", "food"),
        sales=sales,
        **dict(zip(("labor", "capital", "materials"), inputs, strict=True)),
        tariff=persistent(random, (2, years), 0.5, 0.02)[1 * second[:, 0]],
    )


def input_output():
    """A table for the two sectors of the dynamic panel, in the form that returns_to_scale reads."""
    buyers = ["Households", "Non-profit instns serving households", "Central government", "Local government"]
    uses = pd.DataFrame([[20, 10, 60, 2, 5, 3], [25, 35, 30, 0, 6, 4]], ["food", "metals"], ["food", "metals", *buyers])
    incomes = {"Compensation of employees": [40, 40], "Gross Operating Surplus": [15, 15], "Total output": [100, 100]}
    return pd.concat([uses, pd.DataFrame(incomes, uses.index).T]).rename_axis("code")


def revenue_panel(random, firms=150):
    """Small firms of the economy in models/data/superstars, at current prices. One in ten exports."""
    totals, technology, io = (
        pd.read_csv(DATA / "superstars" / f"{name}.csv", index_col=0) for name in ("sectors", "technology", "io")
    )
    prices = np.log(totals.pivot(columns="year", values="ppi"))
    parts = []
    for number, sector in enumerate(technology.index[:3]):
        own, shape = totals.loc[sector], (firms, prices.shape[1])
        labor_weight, capital_weight, materials_weight = technology.loc[sector] * (SIGMA - 1) / SIGMA
        price, input_price = prices.loc[sector].to_numpy(), (io[sector] / io[sector].sum()) @ prices.loc[io.index]
        omega = persistent(random, shape, 0.7, 0.1)
        labor, capital = persistent(random, (2, *shape), 0.85, 0.8) + omega
        rest = labor_weight * labor + capital_weight * capital + omega + (np.log(own.sales.to_numpy()) - price) / SIGMA
        # Firms this small charge the constant markup, so materials cost a fixed share of their sales.
        spent = np.log(materials_weight) + price - input_price.to_numpy()
        sales = price + (rest + materials_weight * spent) / (1 - materials_weight)
        sales += np.log(own.sales.min() / 1e5) - sales.mean()
        recorded = np.exp(sales + 0.02 * random.normal(size=shape))
        exports = 0.3 * recorded * (np.arange(firms)[:, None] % 10 == 0)
        columns = {"sales": recorded + exports, "exports": exports, "materials": materials_weight * np.exp(sales)}
        part = table(own.year.min(), sector=sector, **columns, employment=np.exp(labor), capital=np.exp(capital))
        parts.append(part.assign(firm=part.firm + number * firms))
    return pd.concat(parts)


def main():
    random, folder = np.random.default_rng(SEED), DATA / "production"
    proxy_panel(random).to_csv(folder / "firms.csv", index=False, float_format="%.4f")
    dynamic_panel(random).to_csv(folder / "dynamic.csv", index=False, float_format="%.3f")
    revenue_panel(random).to_csv(folder / "revenue.csv", index=False, float_format="%.4g")
    input_output().to_csv(folder / "io.csv", float_format="%g")
    accounts(proxy_panel(random, 100, 5)).to_csv(folder / "accounts.csv", index=False, float_format="%.4f")


if __name__ == "__main__":
    main()
