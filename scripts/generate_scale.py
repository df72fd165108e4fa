"""Writes the tables in models/data/scale. They are made up: they stand for no real economy."""

from pathlib import Path

import numpy as np
import pandas as pd

SECTORS = ["farming", "mining", "manufacturing", "energy", "trade", "finance", "housing", "care"]
FIRMS, SEED = 200_000, 1


def input_output(random: np.random.Generator) -> pd.DataFrame:
    """A table whose rows and columns balance. Housing pays no wages, care buys no inputs and no one consumes mining."""
    n = len(SECTORS)
    scale, bought = random.uniform(0.7, 0.92, n), random.uniform(0.3, 0.7, n)
    bought[SECTORS.index("housing")], bought[SECTORS.index("care")] = 1, 0
    shares = random.dirichlet(np.ones(n), n).T * scale * bought
    final = random.uniform(20, 100, (n, 1)) * random.dirichlet([30, 1, 6, 3], n)
    final[SECTORS.index("mining")] = 0
    output = np.linalg.solve(np.eye(n) - shares, final.sum(axis=1))
    buyers = ["Households", "Non-profit instns serving households", "Central government", "Local government"]
    uses = pd.DataFrame(np.hstack([shares * output, final]), SECTORS, SECTORS + buyers)
    incomes = {
        "Compensation of employees": scale * (1 - bought) * output,
        "Gross Operating Surplus": (1 - scale) * output,
        "Total output": output,
    }
    return pd.concat([uses, pd.DataFrame(incomes, SECTORS).T]).rename_axis("code")


def moments(random: np.random.Generator, scale: float) -> dict[str, float]:
    """Those of one sector's simulated firms, which pay a sales tax that rises with their productivity."""
    phi, gamma = random.uniform(0.15, 0.3), random.uniform(8, 14) * (1 - scale) ** 2
    b, tax = random.uniform(0.05, 0.2), random.uniform(0.02, 0.1)
    shock = random.normal(0, np.sqrt(2 * gamma * phi), FIRMS)
    leverage = (1 - phi) / (1 - scale) + shock / (2 * gamma)
    eta, log_profit, log_kept = 1 - 1 / leverage, gamma * leverage**2, np.log(1 - tax) - b / (1 - b) * shock
    revenue = leverage * np.exp(log_profit)
    return {
        "scale": np.average(eta, weights=revenue),
        "iqr_scale": np.ptp(np.quantile(eta, [0.25, 0.75])),
        "iqr_log_profit": np.ptp(np.quantile(log_profit, [0.25, 0.75])),
        "tax_rate": 1 - revenue.sum() / (revenue / np.exp(log_kept)).sum(),
        "tax_covariance": np.cov(log_profit - log_kept, log_kept)[0, 1],
    }


def main() -> None:
    random, folder = np.random.default_rng(SEED), Path(__file__).parents[1] / "models" / "data" / "scale"
    table = input_output(random)
    scales = 1 - table.loc["Gross Operating Surplus", SECTORS] / table.loc["Total output", SECTORS]
    by_sector = pd.DataFrame([moments(random, scale) for scale in scales], SECTORS).rename_axis("sector")
    table.to_csv(folder / "generated_io.csv", float_format="%.6g")
    by_sector.to_csv(folder / "generated_moments.csv", float_format="%.5g")


if __name__ == "__main__":
    main()
