"""A cutoff that moves with a choice adds its boundary term. Expected choices are closed forms, or SciPy's maxima."""

from pathlib import Path

import numpy as np
import pytest
from helpers import baseline, close, load
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import multivariate_normal, norm

from hfdsl import ModelError, SolveError

PEOPLE = "set person[h] continuum mass 2\nparam a[h] ~ lognormal(0.1, 0.5)\nparam b[h] ~ lognormal(0, 0.3)\nvar x > 0\n"
TARIFF = """
set firm[f] continuum
param sigma = 5; param k = 6; param F = 0.2
param z[f] ~ pareto(k)
var t > -1
let sales[f] = ((1 + t) * sigma / (sigma - 1) / z[f])^(1 - sigma)
maximize welfare = sum(sales[f] * (1 / (sigma - 1) + t / (1 + t)) for f in firm
    if sales[f] / (1 + t) / sigma >= F) over t
"""


def best(gain, lower=0.3, upper=4):
    return minimize_scalar(lambda x: -gain(x), bounds=(lower, upper), options={"xatol": 1e-10}).x


def above(x):
    return norm.sf(np.log(x), 0.1, 0.5)


def integral(function, lower):
    return quad(lambda u: function(np.exp(u)) * norm.pdf(u, 0.1, 0.5), np.log(lower), 8)[0]


def both_above(x):
    """The share with `a >= x` and `a * b >= x^2`."""
    return multivariate_normal([-0.1, -0.1], [[0.25, 0.25], [0.25, 0.34]]).cdf([-np.log(x), -2 * np.log(x)])


def test_the_optimal_tariff_counts_the_exporters_that_it_drives_out():
    close(baseline(TARIFF)["t"], -1 / 13)


@pytest.mark.parametrize("least", [1, 1.5])
def test_a_planner_sets_a_cutoff_where_the_marginal_firm_breaks_even(least):
    text = f"set firm[f] continuum\nparam z[f] ~ pareto(3, {least})\nvar c > 0\n"
    close(baseline(text + "maximize out = sum(z[f] - 2.3 for f in firm if z[f] >= c) over c")["c"], 2.3)


@pytest.mark.parametrize(
    ("objective", "gain"),
    [
        ("sum(x for h in person if a[h] >= x and a[h] < 2 * x)", lambda x: x * (above(x) - above(2 * x))),
        ("sum(x * (a[h] >= x) for h in person)", lambda x: x * above(x)),
        ("sum(x if a[h] >= x else 0.2 for h in person)", lambda x: (x - 0.2) * above(x)),
        ("sum((x if x < a[h] else 0) for h in person if a[h] >= x)", lambda x: x * above(x)),
        ("sum(x for h in person if a[h] * b[h] >= x)", lambda x: x * norm.sf(np.log(x), 0.1, 0.34**0.5)),
        ("sum(x for h in person if a[h] >= x and a[h] * b[h] >= x^2)", lambda x: x * both_above(x)),
        ("mean(a[h] for h in person if a[h] >= x) - x^2 / 3", lambda x: integral(float, x) / above(x) - x**2 / 3),
        ("sum(x * log(1 + a[h]) for h in person if a[h] >= x)", lambda x: x * integral(np.log1p, x)),
        ("sum(min(a[h], x) for h in person) - x / 2", lambda x: 2 * quad(above, 0, x)[0] - x / 2),
    ],
)
def test_a_planners_cutoff_of_any_form(objective, gain):
    close(baseline(f"{PEOPLE}maximize gain = {objective} over x")["x"], best(gain), 1e-6)


def test_a_cutoff_in_a_constraint_gives_its_multiplier_the_marginal_value():
    text = "maximize gain = sum(a[h] for h in person if a[h] >= x) over x {\n"
    result = baseline(PEOPLE + text + "sum(1 for h in person if a[h] >= x) <= 0.5 multiplier rent }")
    close([result["x"], result["rent"]], np.exp(norm.isf(0.25, 0.1, 0.5)))


def test_each_sector_has_its_own_cutoff():
    text = """
        set sector[s] = 1..2; set firm[f] in sector continuum mass s
        param z[f] ~ pareto(2 + s)
        var fee[s] > 0
        maximize revenue = sum(fee[s] - 2 for f in firm if z[f] >= fee[s]) over fee[s]
    """
    close(baseline(text)["fee"], [2 * 3 / 2, 2 * 4 / 3])


def market(people, demand, conduct, side="sells", objective="(p[f] - c[f]) * y[f]"):
    return baseline(f"""
        set firm[f, g] = 1..2; set person[h] continuum; {people}
        param c[f] = 1 + f / 10
        market goods {{ var p[f], y[f] > 0; {side} y[f] at p[f]; conduct {conduct}; {demand} }}
        maximize profit[f] = {objective} over y[f]
    """)


@pytest.mark.parametrize("conduct", ["cournot", "bertrand", "monopolistic"])
def test_a_seller_counts_the_buyers_who_leave(conduct):
    result = market("param v[h] ~ pareto(3)", "y[f] = sum(v[h] / p[f]^2 for h in person if v[h] >= p[f])", conduct)
    close(result["p"], 4 / 3 * result["c"])


def test_a_buyer_counts_the_sellers_who_join():
    supply = "y[f] = sum(1 for h in person if r[h] <= p[f])"
    result = market("param r[h] ~ uniform(0.2, 3)", supply, "cournot", "buys", "(c[f] - p[f]) * y[f]")
    close(result["p"], (result["c"] + 0.2) / 2)


def test_cournot_firms_count_the_fringe_that_enters():
    # Residual demand is 10 - 1.5 P, so that each firm's margin is its quantity over 1.5.
    demand = "var P > 0; p[f] = P; sum(y[g] for g in firm) = 10 - P - 5 * sum(1 for h in person if k[h] <= P)"
    result = market("param k[h] ~ uniform(0, 10)", demand, "cournot")
    close(result["p"], (10 / 1.5 + 2.3) / 3)


def test_hotelling_rivals_share_one_cutoff():
    demand = "y[f] = sum(1 for h in person if p[f] + (x[h] if f == 1 else -x[h]) <= p[3 - f])"
    result = market("param x[h] ~ normal(0, 0.5)", demand, "bertrand")

    def margins(gap):
        return np.array([norm.cdf(gap, 0, 0.5), norm.sf(gap, 0, 0.5)]) / norm.pdf(gap, 0, 0.5)

    gap = brentq(lambda gap: 0.1 + np.diff(margins(gap))[0] - gap, -1, 1, xtol=1e-14)
    close(result["p"], result["c"] + margins(gap))


def test_a_cutoff_in_each_elements_own_variable_is_refused():
    text = "set person[h] continuum\nparam a[h] ~ pareto(3)\nvar e[h] > 0\n"
    text += "maximize gain = sum(a[h] * log(e[h]) - e[h] for h in person if e[h] >= 2) over e[h]"
    with pytest.raises(ModelError, match="reads `e`, which moves separately"):
        baseline(text)


def test_the_boundary_term_is_shown(command):
    Path("fee.hfm").write_text(f"{PEOPLE}maximize gain = sum(x for h in person if a[h] >= x) over x")
    assert "boundary(2 * x if a[h] >= x else 0, x)" in command("compile", "fee.hfm").out
    assert command("report", "fee.hfm", "--out", "fee.html").status == 0
    assert "boundary" in Path("fee.html").read_text(encoding="utf-8")


def test_decimal_exponents_that_differ_by_rounding_hide_no_cutoff():
    text = """
        set firm[f] continuum; param sigma = 2.745; param z[f] ~ pareto(5.709)
        var l[f] > 0 if exists(y[f])
        market goods {
            var p[f], y[f] > 0; sells y[f] at p[f] if profit[f] >= 0.2; conduct monopolistic; y[f] = p[f]^-sigma
        }
        maximize profit[f] = 0.96 * z[f]^-0.197 * p[f] * y[f] - l[f] over y[f], l[f] { y[f] = z[f] * l[f] }
        report survival = sum(exists(y[f]) for f in firm)
    """
    lowest = 0.96**2.745 * (2.745 / 1.745) ** -1.745 / 2.745
    cutoff = (0.2 / lowest) ** (1 / (1.745 - 0.197 * 2.745))
    close(baseline(text)["survival"], cutoff**-5.709)


def test_vertical_differentiation_solves_from_a_start_at_which_one_firm_sells_nothing():
    text = """
        set firm[f] = 1..2; set buyer[h] continuum; param v[h] ~ uniform(0, 1); param top = 2
        market goods {
            var p[f], y[f] > 0; sells y[f] at p[f]; conduct bertrand
            y[1] = sum(1 for h in buyer if v[h] >= p[1] and v[h] - p[1] >= top * v[h] - p[2])
            y[2] = sum(1 for h in buyer if top * v[h] - p[2] > v[h] - p[1])
        }
        maximize profit[f] = p[f] * y[f] over p[f]
    """
    close(baseline(text)["p"], [1 / 7, 4 / 7], rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "best"),
    [
        ("param v[h] ~ uniform(5, 6); var p BOUND\nmaximize profit = sum(p - 1 for h in buyer if v[h] >= p) over p", 5),
        (
            """param v[h] ~ pareto(3); set firm[f] count 1
            market goods {
                var p[f] BOUND; var y[f] > 0; sells y[f] at p[f]; conduct bertrand
                y[f] = sum(1 for h in buyer if v[h] >= p[f])
            }
            maximize profit[f] = (p[f] - 0.3) * y[f] over p[f]""",
            1,
        ),
    ],
)
def test_the_advice_for_a_best_choice_at_the_end_of_a_draws_range_can_be_followed(text, best):
    text = "set buyer[h] continuum\n" + text
    with pytest.raises(SolveError, match="in `p`, a cutoff may have reached an end") as error:
        baseline(text.replace("BOUND", "> 0"))
    assert "closed bound" in error.value.hint
    close(load(text.replace("BOUND", f">= {best}")).solve()["baseline"]["p"], best)
