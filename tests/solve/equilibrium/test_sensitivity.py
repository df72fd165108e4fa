import numpy as np
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError, SolveError

CES = """
set firm[f, g] count 4
param sigma = 4 in (1, inf); param L = 2
param a[f] = f in (0, inf)
param cost[f] = 1 / a[f]
wedge tax = 0 in [0, 1)
var Y > 0
market goods {
    var p[f], y[f], P > 0
    sells y[f] at p[f]
    conduct monopolistic
    y[f] = (p[f] / P)^(-sigma) * Y
    P^(1 - sigma) = sum(p[g]^(1 - sigma) for g in firm)
}
maximize profit[f] = ((1 - tax) * p[f] - cost[f]) * y[f] over y[f]
sum(cost[f] * y[f] for f in firm) = L
"""
SHARES = np.arange(1, 5) ** 3 / 100


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        ("v[f] = elasticity(Y, a[f])", SHARES),
        ("v = elasticity(Y, a)", 1),
        ("v[f] = elasticity(y[f] / Y, a[2])", 4 * (np.eye(4)[1] - SHARES[1])),
        ("v = derivative(Y, L)", 100 ** (1 / 3)),
        ("v = derivative(log(P), tax)", 1),
        ("v = derivative(Y, tax)", 0),
        ("v[f] = derivative(goods.markup[f], sigma)", -1 / 9),
        ("v = derivative(log(Y), sigma)", SHARES @ np.log(np.arange(1, 5)) / 3 - np.log(100) / 9),
        ("v = after(Y, L = 3 * L, sigma = 2) / Y", 30 / 100 ** (1 / 3)),
        ("v[f] = after(p[f], tax = 0.5) / p[f]", 2),
    ],
)
def test_responses_equal_closed_forms(report, expected):
    close(baseline(CES + "report " + report)["v"], expected, atol=1e-12)


def test_derivatives_under_oligopoly_equal_finite_changes():
    text = CES.replace("monopolistic", "bertrand").replace("* Y\n", "* Y * P^-2\n")
    text += "report exact[f] = derivative(p[f], sigma)\n"
    text += "report finite[f] = (after(p[f], sigma = 4.0001) - after(p[f], sigma = 3.9999)) / 0.0002"
    result = baseline(text)
    close(result["exact"], result["finite"], 1e-6)


def test_a_result_with_no_derivative_is_refused():
    with pytest.raises(ModelError, match="no derivative"):
        baseline(CES + "report v = derivative(median(y[f] for f in firm), L)")


@pytest.mark.parametrize(
    ("block", "name", "expected"),
    [
        ("free L; match max(y[f] for f in firm) = 5", "L", 5 / (0.64 * 4)),
        ("free sigma; match after(P, tax = 0.5) * Y / L = 3", "sigma", 3),
        ("free sigma; match elasticity(y[1] / y[2], a[1]) = 6", "sigma", 6),
    ],
)
def test_calibration_to_moments_with_no_derivative(block, name, expected):
    close(baseline(CES + f"calibrate {{ {block} }}")[name], expected, 1e-7)


STEPS = "param k = 30 in (0, inf)\nset firm[f] count floor(k)\nvar x\nx = sum(1 for f in firm)\n"


def test_a_moment_that_jumps_past_its_target_needs_a_tolerance():
    with pytest.raises(SolveError, match="at best, the match on line 5 has 5[01] against 50.4"):
        baseline(STEPS + "calibrate { free k; match x = 50.4 }")
    with pytest.warns(UserWarning, match="within its tolerance"):
        assert load(STEPS + "calibrate { free k; match x = 50.4 within 0.5 }").solve()["baseline"][
            "x"
        ] == pytest.approx(50)
