"""The note on what a `maximize` takes as given although its own choice moves it."""

import pytest
from helpers import load

import hfdsl
from hfdsl.study.warnings.input_warnings import taken_as_given_notes
from hfdsl.support.resources import bundled_models

FIRMS = "set firm[f, g] = 1..3; param z[f] = f\n"
SELLERS = (
    FIRMS
    + "market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot; p[f] = 20 - sum(y[g] for g in firm) }\n"
)
TARIFF = "var t, p, m > 0; m = p^2; m = {0}^-2; maximize welfare = 2 / {0} - p * {0}^-2 over t"
HOUSEHOLD = "var c, n, l, w, T > 0; param tax = 0.2; maximize profit = l^0.5 - w * l over l; l = n\n"

SLIPS = {
    "a cost": ("var l, cost > 0; cost = l^2 / 2; maximize profit = 4 * l^0.5 - l - cost over l", "cost"),
    "a cost at a market wage": (
        FIRMS + "var l[f], cost[f], w > 0; cost[f] = w * l[f]^2; sum(l[f] for f in firm) = 1\n"
        "maximize profit[f] = 0.8 * (z[f] * l[f]^0.5 - w * l[f] - cost[f]) over l[f]",
        "cost",
    ),
    "a chain": (
        "var y, fumes, harm > 0; fumes = 2 * y; harm / 3 = fumes^2; maximize welfare = log(y) - y - harm over y",
        "harm",
    ),
    "a technology": (
        SELLERS + "var l[f] > 0; y[f] = z[f] * l[f]; maximize profit[f] = p[f] * y[f] - l[f] over y[f]",
        "l",
    ),
    "a loss in a constraint": (
        FIRMS + "var y[f], l[f], waste[f] > 0; waste[f] = l[f]^2 / 9\n"
        "maximize profit[f] = 2 * y[f]^0.5 - l[f] over y[f], l[f] { y[f] = l[f] - waste[f] }",
        "waste",
    ),
    "a sum within the firm": (
        FIRMS + "set good[j] = 1..2; var x[f, j], cost[f] > 0; cost[f] = sum(x[f, j] for j in good)^2\n"
        "maximize profit[f] = sum(log(x[f, j]) - x[f, j] for j in good) - cost[f] over x[f, j]",
        "cost",
    ),
    "a cost in each period": (
        "set time[t] = 0..3; var l[t], cost[t] > 0; cost[t] = l[t]^2\n"
        "maximize value = sum(0.9^t * (log(l[t]) - l[t] - cost[t]) for t in time) over l[t]",
        "cost",
    ),
    "a stock": (
        "set time[t] = 0..3; var I[t], K[t] > 0; K[0] = 1; K[t + 1] = 0.9 * K[t] + I[t] if t < 3\n"
        "maximize value = sum(K[t]^0.3 + log(I[t]) - I[t] for t in time) over I[t]",
        "K",
    ),
    "a demand curve of its own": (
        FIRMS + "var p[f], y[f] > 0; p[f] = 10 * z[f] - y[f]; maximize profit[f] = (p[f] - 1) * y[f] over y[f]",
        "p",
    ),
    "a tariff": (TARIFF.format("(p * (1 + t))"), "p"),
    "a specific tariff": (TARIFF.format("(p + t)"), "p"),
    "a gross tariff": (TARIFF.format("(p * t)"), "p"),
    "a tax on firms": (
        FIRMS + "var t, y[f] > 0; maximize profit[f] = (z[f] - t) * y[f] - y[f]^2 over y[f]\n"
        "maximize revenue = t * sum(y[f] for f in firm) - 9 * t^2 over t",
        "y",
    ),
}
SOUND = {
    "price takers": FIRMS
    + "var l[f], w, p > 0; sum(l[f] for f in firm) = 1; p = 9 / sum(z[f] * l[f]^0.5 for f in firm)\n"
    "maximize profit[f] = p * z[f] * l[f]^0.5 - w * l[f] over l[f]",
    "industries": FIRMS
    + "var y[f], p[f] > 0; y[f] = z[f] / p[f]^2; maximize profit[f] = p[f] * y[f] - y[f]^2 over y[f]",
    "a representative firm": "var l, w, p > 0; w = l^0.5; p = 10 - l; maximize profit = p * l^0.5 - w * l over l",
    "a household with rebates": HOUSEHOLD + "T = tax * w * n\n"
    "maximize u = log(c) - n^2 over c, n { c = (1 - tax) * w * n + T + profit }",
    "a lump-sum tax": "var n, T > 0; T = 0.1 * n; maximize u = log(1.1 * n - T) - n over n",
    "a quasi-linear household": "var n, T > 0; T = 0.1 * n; maximize u = 0.9 * n + T - n^2 over n",
    "leisure": "var x in (0, 1); var w, T > 0; w = 0.5 * (1 - x)^-0.5; T = 0.1 * w * (1 - x)\n"
    "maximize u = log(0.9 * w * (1 - x) + T) + log(x) over x",
    "factor prices by formula": "set time[t] = 0..3; var c[t], k[t], r[t], w[t] > 0; "
    "r[t] = 0.3 * k[t]^-0.7; w[t] = 0.7 * k[t]^0.3\n"
    "maximize u = sum(log(c[t]) for t in time) over c[t], k[t] "
    "{ c[t] + (k[t + 1] if t < 3 else 0) = w[t] + r[t] * k[t]; k[0] = 1 }",
    "an externality on purpose": FIRMS + "var k[f], K[f], A[f] > 0; K[f] = k[f]; A[f] = K[f]^0.1\n"
    "maximize profit[f] = A[f] * k[f]^0.3 - k[f] over k[f]",
    "harm from all": FIRMS + "var y[f], harm[f] > 0; harm[f] = sum(y[g] for g in firm) / z[f]\n"
    "maximize profit[f] = log(y[f]) - y[f] - harm[f] over y[f]",
    "abatement": "var a in (0, 1); var l, p, E > 0; E = (1 - a) * l; p = 2 / l\n"
    "maximize profit = p * l - l^2 - a^2 - 0.1 * (1 - a) * l over l, a",
    "a planner who knows": "var t, p, m > 0; "
    "maximize welfare = 2 * m^0.5 - p * m over t, p, m { m = p^2; m = (p * (1 + t))^-2 }",
    "a cost in the braces": "var l, cost > 0; maximize profit = 4 * l^0.5 - cost over l, cost { cost = l^2 }",
    "a variable for the record": SELLERS
    + "var l[f] > 0; l[f] = y[f] / z[f]; maximize profit[f] = (p[f] - 1 / z[f]) * y[f] over y[f]",
}


def notes(model):
    return [note for scenario in model._loaded.scenarios.values() for note in taken_as_given_notes(scenario.model)]


@pytest.mark.parametrize("name", SLIPS)
def test_the_note_names_what_the_choice_moves(name):
    text, variable = SLIPS[name]
    (note,) = notes(load(text))
    assert f"takes `{variable}` as given" in note


@pytest.mark.parametrize("name", SOUND)
def test_ordinary_price_takers_get_no_note(name):
    assert notes(load(SOUND[name])) == []


def test_no_bundled_model_gets_one():
    with_problems = (name for name, path in bundled_models().items() if "maximize" in path.read_text("utf-8"))
    assert [note for name in with_problems for note in notes(hfdsl.load(name))] == []


def test_a_solve_gives_it_once_with_the_remedy_and_the_same_numbers():
    with pytest.warns(UserWarning, match="by the equation on line 1 its own choice of `l` moves it.*`let cost`"):
        results = load(SLIPS["a cost"][0] + "; param a = 1; report b = a; scenario s { a = 2 }").solve()
    assert len(results.notes) == 1 and results["baseline"]["l"] == pytest.approx(4)
