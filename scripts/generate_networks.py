"""Writes the tables in models/data/caliendo_parro and models/data/network. They stand for no real economy."""

from pathlib import Path

import numpy as np
import pandas as pd

SEED = 1
COUNTRIES, AGREEMENT = ["A", "B", "C", "D", "E"], ["A", "B", "C"]
THETA = {"farming": 8.0, "mining": 15.0, "machines": 4.0, "services": np.nan}
INDUSTRIES = ["farming", "mining", "energy", "manufacturing", "trade", "finance", "housing", "care"]


def long_table(keys: dict[str, list[str]], **columns: np.ndarray) -> pd.DataFrame:
    """A row for each cell of the arrays, whose axes are the keys."""
    index = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def world(random: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Tables whose accounts balance. Services are not traded, E has no mines, and some routes carry nothing."""
    sectors = list(THETA)
    n, s = len(COUNTRIES), len(sectors)
    abroad = ~np.eye(n, dtype=bool)[:, :, None]
    size = np.exp(random.normal(6, 0.6, n))
    access = np.where(abroad, random.uniform(0.03, 0.3, (n, n, s)) * (random.random((n, n, s)) > 0.1), 1)
    access[:, :, sectors.index("services")] = np.eye(n)
    access[COUNTRIES.index("E"), :, sectors.index("mining")] = 0
    shares = access * size[:, None, None] / np.einsum("inj,i->nj", access, size)
    tariff = abroad * random.uniform(0.02, 0.2, (n, n, s)).round(3)
    inputs = (random.dirichlet(np.full(s, 2), (n, s)) * random.uniform(0.3, 0.65, (n, s, 1))).round(4)
    final = size[:, None] * random.dirichlet([4, 1, 8, 20], n)
    net = shares / (1 + tariff)
    needs = np.einsum("ijk,inj->iknj", inputs, net).reshape(n * s, n * s)
    spending = np.linalg.solve(np.eye(n * s) - needs, final.ravel()).reshape(n, s)
    member = np.isin(COUNTRIES, AGREEMENT)
    routes = {"exporter": COUNTRIES, "importer": COUNTRIES, "sector": sectors}
    flows = long_table(routes, value=net * spending)
    tariffs = long_table(routes, tariff=tariff, new_tariff=tariff * ~np.outer(member, member)[:, :, None])
    return {
        "flows": flows[flows.value > 0],
        "tariffs": tariffs[(flows.value > 0) & (tariffs.tariff > 0)],
        "inputs": long_table({"country": COUNTRIES, "sector": sectors, "input": sectors}, share=inputs),
        "sectors": long_table({"sector": sectors}, theta=np.array(list(THETA.values()))),
    }


def input_output(random: np.random.Generator) -> pd.DataFrame:
    """A table whose rows and columns balance. Housing pays no wages, care buys no inputs and no one consumes mining."""
    n = len(INDUSTRIES)
    bought = random.uniform(0.3, 0.6, n) * (np.array(INDUSTRIES) != "care")
    shares = random.dirichlet(np.ones(n), n).T * bought
    primary = random.dirichlet([10, 7, 3], n).T
    primary[0, INDUSTRIES.index("housing")] = 0
    final = random.uniform(20, 100, n) * (np.array(INDUSTRIES) != "mining")
    output = np.linalg.solve(np.eye(n) - shares, final)
    rows = ["Compensation of employees", "Gross Operating Surplus", "Imported goods and services", "Total output"]
    cells = np.vstack([shares, primary / primary.sum(axis=0) * (1 - bought), np.ones(n)]) * output
    return pd.DataFrame(cells, INDUSTRIES + rows, INDUSTRIES).rename_axis("code")


def main() -> None:
    random, folder = np.random.default_rng(SEED), Path(__file__).parents[1] / "models" / "data"
    for name, table in world(random).items():
        table.to_csv(folder / "caliendo_parro" / f"{name}.csv", float_format="%.10g")
    input_output(random).to_csv(folder / "network" / "io.csv", float_format="%.10g")


if __name__ == "__main__":
    main()
