"""The revenue estimator, and what it hands to `superstars`."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore:the e")

DATA = ROOT / "models" / "data"
INPUTS = ["labor", "capital", "materials"]


def test_it_recovers_the_technology_and_feeds_superstars(command, tmp_path):
    own = {"firm": "id", "sales": "Turnover", "employment": "Staff"}
    pd.read_csv(DATA / "production" / "revenue.csv").rename(columns=own).to_csv("mine.csv", index=False)
    names = "--set", "firm_column=id", "--set", "sales_column=Turnover", "--set", "labor_column=Staff"
    assert command("estimate", "production/revenue", "--data", "panel=mine.csv", *names, "--out", "out").status == 0
    found, truth = (
        pd.read_csv(x, index_col=0)[INPUTS] for x in ("out/baseline/sector.csv", DATA / "superstars/technology.csv")
    )
    errors = pd.read_csv("out/estimates.csv").query("block == 'timing'").error.to_numpy().reshape(3, 2) * 5 / 4
    assert (abs(found - truth.loc[found.index]).to_numpy()[:3, :2] < 3 * errors).all() and errors.max() < 0.04
    close(found.materials[:3], truth.materials[:3], 0.005)
    close(found.loc["retail"], found[:3].mean())

    model = hfdsl.load("superstars/accounts", data={"technology": "out/baseline/sector.csv"})
    fed = model.solve(set={"trim": 0, "trim_a": 0, "window": 0})["baseline"]
    close(np.transpose([fed[name][found.index] for name in ("gammaL", "gammaK", "gammaM")]), found)

    # In that equilibrium, large firms' spending on materials gives back their elasticity only at the right markups.
    firms = pd.read_csv(DATA / "superstars" / "firms.csv").set_index(["firm", "year"])
    sales, prices = (
        fed["sales"].loc[firms.index],
        fed["PM"].loc[list(zip(firms.sector, firms.index.get_level_values(1), strict=True))],
    )
    firms["materials"] = fed["m"].loc[firms.index] * prices.to_numpy() / sales * firms.sales
    first_step = tmp_path / "first_step.hfm"
    first_step.write_text("""model "first step" extends "production/revenue"
        estimate control_function for j in sector if 0 {
            regress l[f, t] for f in j for t in year; residual error[f, t]
        }
        estimate timing for j in sector if 0 {
            regress l[f, t] for f in j for t in year; residual error[f, t]
        }""")
    again = hfdsl.load(first_step, data={"panel": firms.reset_index()}).solve()["baseline"]
    close(again["materials"][:3], found.materials[:3], 1e-5)


def test_the_profit_constraint_binds_in_preference_to_a_far_root():
    table = pd.read_csv(DATA / "production" / "revenue.csv").query("sector != 'electronics'")
    # This makes the elasticity of labor two and a half times as large, which textiles cannot afford.
    results = hfdsl.load("production/revenue", data={"panel": table.eval("employment = employment ** 0.4")}).solve()
    found = results["baseline"]
    costs = 4 / 5 * (4 / 5 * found["labor"] + found["capital"] + found["materials"])
    assert costs["metals"] < 0.8 and costs["textiles"] == pytest.approx(1, abs=1e-7)
    assert [fit["statistics"]["binding"] for fit in results.estimates.attrs["fits"][-2:]] == [0, 1]
    assert found["capital"]["textiles"] > 0
