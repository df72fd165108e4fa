"""Writes models/data/generated_firms.csv. The firms are made up: they stand for no real economy."""

from pathlib import Path

import numpy as np
import pandas as pd

SECTORS, SEED = 30, 1


def generate() -> pd.DataFrame:
    random = np.random.default_rng(SEED)
    sector = np.repeat(np.arange(1, SECTORS + 1), 2 + random.geometric(0.07, SECTORS))
    sales = np.exp(random.normal(2, 1.4, len(sector)) + random.normal(0, 0.5, SECTORS)[sector - 1])
    value_added = sales * random.uniform(0.3, 0.6, len(sector))
    wage_bill = value_added * 0.45 * np.exp(random.normal(0, 0.25, len(sector)))
    return pd.DataFrame(
        {
            "sector": sector,
            "sales": sales,
            "value_added": value_added,
            "capital": value_added * 2.2 * np.exp(random.normal(0, 0.6, len(sector))),
            "wage_bill": wage_bill,
            "employment": 20 * wage_bill**0.92 * np.exp(random.normal(0, 0.1, len(sector))),
        }
    )


if __name__ == "__main__":
    target = Path(__file__).parents[1] / "models" / "data" / "generated_firms.csv"
    generate().to_csv(target, index=False, float_format="%.5g")
