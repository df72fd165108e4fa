"""The example models on real firms, against hand-derived solutions."""

import pandas as pd
import pytest
from support import close, outside

import hfdsl

ANSWERS = {
    "oligopoly": {
        ("baseline", "aggregate_markup"): 1.14660726,
        ("price_setting", "aggregate_markup"): 1.11557937,
        ("price_setting", "gain"): 0.71386263,
        ("constant_markups", "aggregate_markup"): 1.10526316,
        ("constant_markups", "gain"): 0.79990220,
        ("national_cartels", "aggregate_markup"): 1.23562816,
        ("national_cartels", "gain"): -2.20628120,
    },
    "misallocation": {("efficient", "gain"): 283.168377, ("equal_capital_costs", "gain"): 22.4389304},
}
TABLES = {
    "oligopoly": ("forbes2000/Forbes2000.csv", ["sales"]),
    "misallocation": ("belgium_firms/Labour.csv", ["capital", "output", "wage"]),
}


def check(name, solver="auto", **data):
    results = hfdsl.load(outside(f"../examples/{name}.hfm"), data).solve(solver=solver)
    close([results[scenario][value] for scenario, value in ANSWERS[name]], list(ANSWERS[name].values()), 1e-7)


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
@pytest.mark.parametrize("name", ANSWERS)
def test_answers(name, solver):
    check(name, solver)


@pytest.mark.parametrize("unit", [1e9, 1e-6])
@pytest.mark.parametrize("name", ANSWERS)
def test_row_order_and_units_change_no_ratio(name, unit):
    path, money = TABLES[name]
    firms = pd.read_csv(outside(path)).sample(frac=1, random_state=1)
    firms[money] *= unit
    check(name, firms=firms)
