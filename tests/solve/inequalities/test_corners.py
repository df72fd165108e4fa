"""Equilibria at corners, and what is said where none is found."""

import itertools
import logging

import numpy as np
import pytest
from helpers import baseline, close, load
from scipy.optimize import brentq

from hfdsl import ModelError, SolveError

OIL = """
set firm[f, g] count 5
param c[f] = 12 * f
market oil {{
    var p[f] > 0; var y[f] {bound} 0; sells y[f] at p[f] {entry}; conduct cournot
    p[f] = 100 - sum(y[g] for g in firm)
}}
maximize profit[f] = (p[f] - c[f]) * y[f] over y[f] {constraint}
"""


def cournot(costs, capacity=np.inf):
    """Quantities and profits under the demand of `OIL`."""
    price = brentq(lambda p: 100 - p - np.clip(p - costs, 0, capacity).sum(), 0, 100, xtol=1e-14)
    quantities = np.clip(price - costs, 0, capacity)
    return quantities, (price - costs) * quantities


@pytest.mark.parametrize(("capacity", "fixed_cost"), [(15, 150), (22, 30), (8, 100)])
def test_capacities_combine_with_entry(capacity, fixed_cost):
    text = OIL.format(bound=">", entry=f"if profit[f] >= {fixed_cost}", constraint=f"{{ y[f] <= {capacity} }}")
    found, costs = baseline(text)["y"].dropna(), 12.0 * np.arange(1, 6)

    def profits(sellers):
        return dict(zip(sellers, cournot(costs[[*sellers]], capacity)[1], strict=True))

    stable = [
        sellers
        for count in range(1, 6)
        for sellers in itertools.combinations(range(5), count)
        if min(profits(sellers).values()) >= fixed_cost
        and all(profits((*sellers, x))[x] < fixed_cost for x in range(5) if x not in sellers)
    ]
    assert tuple(found.index - 1) in stable and len(found) < 5
    close(found, cournot(costs[found.index - 1], capacity)[0])
    close(found.max(), capacity)


def test_a_variable_that_vanishes_with_the_quantity_follows_it_to_zero_and_back():
    text = OIL.format(bound=">=", entry="", constraint="") + "var cost[f] >= 0\ncost[f] = c[f] * y[f] + y[f]^2\n"
    results = load(text + "scenario cheap { c[f] = f }").solve()
    for name, costs in (("baseline", 12.0 * np.arange(1, 6)), ("cheap", np.arange(1.0, 6))):
        y = cournot(costs)[0]
        close([results[name]["y"], results[name]["cost"]], [y, costs * y + y**2])


@pytest.mark.parametrize(("bound", "entry"), [(">", "if profit[f] >= 0"), (">=", "")])
def test_a_choke_price_where_demand_has_no_value_below_zero(bound, entry):
    result = baseline(f"""
        set firm[f] count 8
        market goods {{
            var p[f] > 0; var y[f] {bound} 0; sells y[f] at p[f] {entry}; conduct monopolistic
            p[f] = 5.5 * exp(-y[f]^0.3)
        }}
        maximize profit[f] = (p[f] - f) * y[f] over y[f]
    """)
    expected = [brentq(lambda x, f=f: 5.5 * np.exp(-x) * (1 - 0.3 * x) - f, 0, 4) ** (1 / 0.3) for f in range(1, 6)]
    close(result["y"][result["y"] > 0], expected, rtol=1e-8)


@pytest.mark.parametrize(
    "condition",
    [
        "cost >= sum(profit[f, j] for f in i for j in country) / N[i]",
        "cost >= mean(sum(profit[f, j] for j in country) for f in i)",
        "cost * N[i] >= sum(profit[f, j] for f in i for j in country)",
    ],
)
def test_a_country_may_have_no_firms(condition):
    """With all firms at home, each of its entrants earns 1 / 5 of both countries' spending over their mass."""
    result = baseline(f"""
        set country[i, j] = 1..2
        set firm[f] in country continuum mass N[i]
        param z[f] ~ pareto(6); param cost = 0.01; param L[j] = 10 / j^3; param tau[i, j] = 1 if i == j else 1.02
        var N[i] >= 0; var P[j] > 0
        let reach[f, j] = (tau[i, j] / z[f])^-4
        let profit[f, j] = reach[f, j] * P[j]^4 * L[j] / 5
        P[j]^-4 = sum(reach[f, j] for f in firm)
        entry: N[i] >= 0 perp {condition}
    """)
    close(result["N"], [(10 + 10 / 8) / 5 / 0.01, 0])


def test_a_planner_sets_firms_of_tiny_mass_as_exactly_as_the_rest():
    result = baseline("""
        set firm[f] count 12 mass m[f]
        param m[f] = 1000^(1 - f)
        var y[f] > 0
        maximize welfare = sum((10 + f) * y[f] - y[f] * log(y[f]) for f in firm) over y[f] {
            sum(y[f] for f in firm) = 1
        }
    """)
    f = np.arange(1, 13)
    close(result["y"], np.exp(f) / (1000.0 ** (1 - f) @ np.exp(f)))


def test_an_equation_of_tiny_terms_is_judged_by_its_relative_error():
    close(baseline("var x > 0\n1e-20 * x * log(x) = 2e-20 * exp(2)")["x"], np.exp(2))
    close(baseline("param a = 1e-20; param b = 2e-20 * exp(2)\nvar x > 0\na * x * log(x) = b")["x"], np.exp(2))


ECONOMY = """set sector[s] count {sectors}
set firm[f, g] in sector count 10
param a[f] ~ lognormal(0, 0.3)
var P, Y > 0
market goods extends "blocks/{block}" {{ conduct cournot; P = P; Y = Y }}
maximize profit[f] = p[f] * y[f] - y[f] / a[f] over y[f]
spending: P * Y = mean(p[f] * y[f] for f in firm)
labor: mean(y[f] / a[f] for f in firm) {rest}
"""


def failure(text):
    with pytest.raises(SolveError) as raised:
        load(text).solve()
    return raised.value


def test_a_model_with_no_solution_names_its_equations_and_what_was_tried(caplog):
    caplog.set_level(logging.INFO, "hfdsl")
    error = failure(ECONOMY.format(sectors=400, block="nested_ces", rest="+ Y^-2 = 0.9"))
    assert "no solution found" in error.message and "`labor`" in error.message and "within the bounds" not in str(error)
    assert "Tried: Newton's method; steps in the aggregates alone" in error.hint
    assert "gave way: it made no progress for too long" in caplog.text


def test_a_firm_above_the_choke_price_is_named_before_any_patient_search(caplog):
    caplog.set_level(logging.INFO, "hfdsl")
    error = failure(ECONOMY.format(sectors=30, block="translog", rest="= 1"))
    assert (error.span.source.name, error.span.line) == ("model.hfm", 5)
    assert "the best `y` is 0 for firm" in error.message and "`sells ... if`" in error.hint
    assert "homotopy" not in caplog.text


def test_a_failure_in_a_borrowed_block_is_placed_where_it_is_borrowed():
    error = failure("""set sector[s] count 2\nset firm[f, g] in sector count 3
        market goods extends "blocks/nested_ces" { conduct cournot; theta = 1 }
        p[f] * y[f] = 1""")
    assert (error.span.source.name, error.span.line) == ("model.hfm", 3)


@pytest.mark.parametrize("text", ["", "# nothing yet\n", 'model "Nothing yet"'])
def test_a_file_with_no_model_is_an_error(text):
    with pytest.raises(ModelError, match="model.hfm:1:1: the file holds no model"):
        load(text)
