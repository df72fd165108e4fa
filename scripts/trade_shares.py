"""Generates models/trade/generated_shares.csv: what a survey of the home country of `trade/drawn` would record."""

from pathlib import Path

import numpy as np
import pandas as pd

import hfdsl

TABLE = Path(__file__).parents[1] / "models" / "trade" / "generated_shares.csv"


def survey(sectors):
    """Each domestic seller's sector and sales, and its sector's imports."""
    result = hfdsl.load("trade/drawn").solve(set={"S": sectors}, scenarios=[])["baseline"]
    sector = np.repeat(result["n"].index, result["n"].astype(int))
    sales = result["sales"].xs("home", level=2).unstack().reindex(result["a"].unstack().index)
    imports = sales["foreign"].groupby(sector).transform("sum")
    return pd.DataFrame({"sector": sector, "sales": sales["home"], "imports": imports}).dropna()


if __name__ == "__main__":
    survey(100).to_csv(TABLE, index=False, float_format="%.8g")
