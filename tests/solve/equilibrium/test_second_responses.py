"""Nested `derivative` and `elasticity`, against SymPy on closed forms and against models that are solved again."""

import numpy as np
import pytest
import sympy
from helpers import baseline, close, load

from hfdsl import ModelError

# In equilibrium y[f] = (a[f] * Y^0.3 / (1 + tax))^k, with Y their sum.
SPILLOVER = """
set firm[f, g, h] = 1..3
param a[f] = 0.5 * f in (0, inf)
param k = 1.5
param tax = 0 in [0, 1)
param cost[f] = (1 + tax) / a[f]
var y[f], Y > 0
y[f]^(1 / k) * cost[f] = Y^0.3
Y = sum(y[f] for f in firm)
"""
A, (K, TAX, T), SHIFTS = sympy.symbols("a1:4"), sympy.symbols("k tax t"), sympy.symbols("s1:4")
COSTS = [(1 + TAX) / a + s for a, s in zip(A, SHIFTS, strict=True)]
TOTAL = sum(cost**-K for cost in COSTS) ** (1 / (1 - 0.3 * K))
EACH = [(TOTAL**0.3 / cost) ** K for cost in COSTS]
POINT = {**dict(zip(A, (0.5, 1, 1.5), strict=True)), K: 1.5, TAX: 0, **dict.fromkeys(SHIFTS, 0)}
d = sympy.diff


def e(value, parameter):
    return d(value, parameter) * parameter / value


def e_all(value):
    return sum(e(value, a) for a in A)


CLOSED_FORMS = {
    "v = derivative(derivative(Y, k), k)": lambda: d(TOTAL, K, K),
    "v = derivative(derivative(log(Y), tax), tax)": lambda: d(sympy.log(TOTAL), TAX, TAX),
    "v = derivative(derivative(-Y, k), tax)": lambda: d(-TOTAL, K, TAX),
    "v = elasticity(derivative(Y, k), k)": lambda: e(d(TOTAL, K), K),
    "v = derivative(elasticity(Y, k), k)": lambda: d(e(TOTAL, K), K),
    "v = elasticity(elasticity(y[1], a), k)": lambda: e(e_all(EACH[0]), K),
    "v = elasticity(derivative(Y, a), a)": lambda: e_all(sum(d(TOTAL, a) for a in A)),
    "v[f, g] = elasticity(elasticity(Y, a[f]), a[g])": lambda: [e(e(TOTAL, a), b) for a in A for b in A],
    "v[f] = derivative(derivative(y[f], a[f]), a[f])": lambda: [d(y, a, a) for y, a in zip(EACH, A, strict=True)],
    "v[f] = derivative(derivative(y[f], k), a[2])": lambda: [d(y, K, A[1]) for y in EACH],
    "v[f, g, h] = derivative(derivative(y[f], a[g]), a[h])": lambda: [
        d(d(y, a), b) for y in EACH for a in A for b in A
    ],
    "v[f] = derivative(derivative(y[f + 1], a[f]), k) if f < 3": lambda: [
        *(d(EACH[f + 1], A[f], K) for f in (0, 1)),
        sympy.nan,
    ],
    "v[f] = derivative(derivative(Y, a[f - 1]), k) if f > 1": lambda: [sympy.nan, *(d(TOTAL, a, K) for a in A[:2])],
    "v = sum(derivative(derivative(Y, a[f]), a[f]) for f in firm)": lambda: sum(d(TOTAL, a, a) for a in A),
    "v[g] = derivative(sum(elasticity(Y, a[f])^2 for f in firm if f > 1), a[g])": lambda: [
        d(sum(e(TOTAL, a) ** 2 for a in A[1:]), b) for b in A
    ],
    "v = derivative(w * Y / derivative(Y, tax), k); let w = exp(elasticity(y[1], a[2]))": lambda: d(
        sympy.exp(e(EACH[0], A[1])) * TOTAL / d(TOTAL, TAX), K
    ),
    "v[f] = derivative(w[f] if f > 1 else Y, k); report w[f] = derivative(Y, a[f])": lambda: [
        d(x, K) for x in (TOTAL, d(TOTAL, A[1]), d(TOTAL, A[2]))
    ],
    "v = derivative(derivative(k^3 * tax, k), tax)": lambda: 3 * K**2,
    # The formula of `cost` goes on following `a`, whichever of the two is moved first.
    "v[f] = derivative(derivative(Y, cost[f]), a[1])": lambda: [d(TOTAL, s, A[0]) for s in SHIFTS],
    "v[f] = derivative(derivative(Y, a[1]), cost[f])": lambda: [d(TOTAL, s, A[0]) for s in SHIFTS],
    "v = derivative(elasticity(Y, cost[1]), a[1])": lambda: d(d(TOTAL, SHIFTS[0]) * COSTS[0] / TOTAL, A[0]),
}


@pytest.mark.parametrize("report", CLOSED_FORMS)
def test_second_responses_equal_closed_forms(report):
    expected = [x.xreplace(POINT) for x in np.atleast_1d(CLOSED_FORMS[report]())]
    close(np.ravel(baseline(SPILLOVER + "report " + report)["v"]), expected, 1e-9, 1e-12)


def test_a_cell_that_a_scenario_sets_no_longer_follows_its_formula():
    reports = "report v[f] = derivative(derivative(Y, cost[2]), a[f])\nscenario dear { cost[1] = 3; k = 2 }"
    own_cost = TOTAL.subs(COSTS[0], 3)
    expected = [d(own_cost, SHIFTS[1], a).subs(POINT | {K: 2}) for a in A]
    assert expected[0] == 0
    close(load(SPILLOVER + reports).solve()["dear"]["v"], expected, 1e-9, 1e-12)


MARKET = """
set firm[f, g] count 3
param sigma = 4 in (1, inf); param w = 1 in (0, inf); param capacity = 100
var rent[f] >= 0
market goods {
    var p[f], y[f], P > 0
    sells y[f] at p[f]
    conduct CONDUCT
    y[f] = (p[f] / P)^-sigma * P^-2
    P^(1 - sigma) = sum(p[g]^(1 - sigma) for g in firm)
}
maximize profit[f] = (p[f] - w^(1 / f) / f - rent[f]) * y[f] over y[f]
rent[f] >= 0 perp y[f] <= capacity
report first[f] = elasticity(y[f] * p[f], sigma)
report own[f] = derivative(first[f], sigma)
report cross[f] = derivative(first[f], w)
"""


@pytest.mark.parametrize(("conduct", "capacity"), [("cournot", 100), ("bertrand", 100), ("cournot", 1)])
def test_second_responses_under_oligopoly_equal_differences_of_solved_models(conduct, capacity):
    model, step = load(MARKET.replace("CONDUCT", conduct)), 1e-2
    result = model.solve(set={"capacity": capacity})["baseline"]
    assert (result["rent"] > 0).tolist() == [False, False, capacity == 1]
    plain = load(MARKET.replace("CONDUCT", conduct).partition("report")[0])

    def log_sales(sigma, w):
        solved = plain.solve(set={"capacity": capacity, "sigma": sigma, "w": w}, verify="none")["baseline"]
        return np.log(solved["y"] * solved["p"]).to_numpy()

    def slope(function, x):
        return (
            (8 * (function(x + step) - function(x - step)) - function(x + 2 * step) + function(x - 2 * step))
            / 12
            / step
        )

    def first(sigma, w):
        return sigma * slope(lambda x: log_sales(x, w), sigma)

    close(result["own"], slope(lambda x: first(x, 1), 4), 1e-5, 1e-6)
    close(result["cross"], slope(lambda x: first(4, x), 1), 1e-5, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    text = f"param L = {2 * unit} in (0, inf); var Y > 0; Y = L + L^2 / {unit}\n"
    result = baseline(text + "report v = elasticity(elasticity(Y, L), L); report w = derivative(derivative(Y, L), L)")
    close([result["v"], result["w"]], [4 / 5 - 2 / 3, 2 / unit])


def test_a_kink_nearby_is_not_crossed():
    text = "param a = 1.0000000001; var x; x = max(a, 1)^3\nreport v = derivative(derivative(x, a), a)"
    close(baseline(text)["v"], 6)


def test_second_responses_on_a_continuum_count_the_moving_cutoff():
    # The sum is 3 / (2 c^2).
    text = "set firm[f] continuum; param z[f] ~ pareto(3); param c = 2; var Y > 0\n"
    text += "Y = sum(z[f] for f in firm if z[f] >= c)\nreport v = derivative(derivative(Y, c), c)"
    close(baseline(text)["v"], 9 / 2**4)


def test_a_cell_with_no_finite_result_is_blank_and_spares_the_others():
    text = "set firm[f] = 1..3; param a = 2; var y[f]; y[f] = (f - 2) * a\n"
    result = baseline(text + "report v[f] = derivative(derivative(log(y[f]), a), a)")
    close(result["v"], [np.nan, np.nan, -1 / 4])


def test_a_second_response_can_be_a_target():
    text = "param a = 2; param b = 1; var x > 0; x = b * a^3\n"
    close(baseline(text + "calibrate { free b; match derivative(derivative(x, a), a) = 30 }")["b"], 2.5, 1e-7)


@pytest.mark.parametrize(
    ("reports", "message"),
    [
        ("v = derivative(elasticity(derivative(Y, k), k), k)", "this `derivative` would be a third derivative"),
        ("v = elasticity(sum(w[f] for f in firm), k); let w[f] = derivative(derivative(Y, a[f]), k)", "third"),
        ("v = elasticity(after(Y, k = 2), tax)", "`after` has no derivative, so it cannot stand inside `elasticity`"),
        ("v = derivative(max(derivative(Y, a[f]) for f in firm), k)", "`max` of a variable has no derivative"),
        ("v = derivative(derivative(k - 3 + z^1.5, k), k); var z; z = k - 1.5", "no second derivative in `k` here"),
        ("v = derivative(log(-Y), k)", "no derivative in `k` here"),
    ],
)
def test_what_has_no_second_derivative_is_refused(reports, message):
    with pytest.raises(ModelError, match=message):
        baseline(SPILLOVER + "report " + reports)


def test_an_infinite_curvature_does_no_harm_where_nothing_moves_along_it():
    text = "param a = 2; var x, idle; idle = 0 * a; x = a^3 + idle^1.5\nreport v = derivative(derivative(x, a), a)"
    close(baseline(text)["v"], 12)


def test_one_result_responds_to_many_cells_through_one_transposed_system():
    text = "set firm[f] count 2000; param a[f] = f in (0, inf); var y[f], Y > 0\n"
    text += "y[f] = a[f]^2 * Y^0.5; Y = sum(y[f] for f in firm)\nreport v[f] = elasticity(Y, a[f])"
    squares = np.arange(1, 2001) ** 2
    close(baseline(text)["v"], 4 * squares / squares.sum())
