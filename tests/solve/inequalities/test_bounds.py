"""Variables lie exactly on the closed bounds that bind, and keep off open ones."""

import numpy as np
import pytest
from helpers import baseline, close

from hfdsl import SolveError

FIRMS = "set firm[f] = 1..20\nparam cap[f] = 1.01\nlet half[f] = cap[f] / 2\n"
PROBLEM = "\nmaximize u[f] = f/10*x[f] - x[f]^2/2 over x[f] "


@pytest.mark.parametrize(
    ("declared", "constraint"),
    [
        ("in [0, 1.01]", ""),
        ("> 0", "{ x[f] <= cap[f] }"),
        ("> 0", "{ x[f] - cap[f] <= 0 }"),
        ("> 0", "{ 2 * half[f] >= x[f] }"),
        ("> 0\nvar K > 0\nK^2 = 1.01^2", "{ x[f] <= K }"),
    ],
)
def test_a_binding_limit_is_met_exactly(declared, constraint):
    found = baseline(f"{FIRMS}var x[f] {declared}{PROBLEM}{constraint}")
    assert (found["x"].to_numpy()[10:] == (found["K"] if "K" in declared else 1.01)).all()
    close(found["x"].to_numpy()[:10], np.arange(1, 11) / 10)


def test_a_bound_that_only_just_binds_is_met_exactly():
    assert baseline(f"{FIRMS}var x[f] in [0, 1]{PROBLEM}\nreport n = sum(x[f] == 1 for f in firm)")["n"] == 11


def test_firms_at_the_minimum_wage_can_be_counted():
    found = baseline("""
        set firm[f] = 1..20
        market labor { var w[f] >= 7.25; var l[f] > 0; buys l[f] at w[f]; conduct monopolistic; l[f] = w[f]^2 }
        maximize profit[f] = (f + 0.5 - w[f]) * l[f] over w[f]
        report n = sum(w[f] <= 7.25 for f in firm)
    """)
    assert found["n"] == (2 / 3 * (np.arange(1, 21) + 0.5) <= 7.25).sum()


def test_a_multiplier_that_is_off_is_zero():
    found = baseline(
        FIRMS + "var x[f], m[f]\nx[f] + m[f] = f / 10\nm[f] >= 0 perp x[f] <= 1.01",
    )
    assert (found["m"].to_numpy()[:10] == 0).all()
    assert (found["x"].to_numpy()[10:] == 1.01).all()


@pytest.mark.parametrize(("price", "income"), [(1, 50_000), (2, 30)])
def test_a_stationary_point_on_open_bounds_gives_way(price, income):
    found = baseline(f"var x, y > 0\nmaximize u = x * y over x, y {{ {price} * x + y <= {income} }}")
    close([found["x"], found["y"]], [income / price / 2, income / 2])


@pytest.mark.parametrize(("power", "edge"), [(1, 0), (-2, np.inf)])
def test_data_can_force_a_variable_onto_an_open_bound(power, edge):
    found = baseline(f"{FIRMS}var x[f], r[f] > 0{PROBLEM}{{ x[f] <= cap[f] }}\nr[f]^({power}) = (f - 1) * x[f]")
    assert found["r"].iloc[0] == edge
    close(found["r"].iloc[1], 0.2 ** (1 / power))


def test_an_infinite_choice_is_no_result():
    with pytest.raises(SolveError):
        baseline("var c > 0\nmaximize u = log(c) over c { c >= 2 }")
