import numpy as np
import pytest
from helpers import baseline, close, load
from scipy.optimize import minimize

ENTRY = """
set sector[s] = 1..4
param cost[s] = s * unit; param unit = 1
var J[s] {bound}
let value[s] = 3 * unit / (1 + J[s])
entry: J[s] >= 0 perp cost[s] >= value[s]
scenario cheap {{ cost[s] = cost[s] / 2 }}
scenario dear from cheap {{ cost[s] = 5 * cost[s] }}
"""


@pytest.mark.parametrize("unit", [1, 1e9, 1e-6])
@pytest.mark.parametrize("bound", ["", "> 0", ">= 0"])
def test_free_entry_with_corners(bound, unit):
    results = load(ENTRY.format(bound=bound)).solve(set={"unit": unit})
    for name, scale in (("baseline", 1), ("cheap", 0.5), ("dear", 2.5)):
        close(results[name]["J"], np.maximum(3 / (scale * np.arange(1, 5)) - 1, 0), atol=1e-9)


def test_a_cournot_firm_with_high_costs_produces_nothing():
    text = """
        set firm[f] count 3; param c[f] = 10 * f^2
        market oil {
            var p[f]; var y[f] >= 0; sells y[f] at p[f]; conduct cournot
            p[f] = 100 - sum(y[f] for f in firm)
        }
        maximize profit[f] = (p[f] - c[f]) * y[f] over y[f]
    """
    close(baseline(text)["y"], [40, 10, 0], atol=1e-12)


@pytest.mark.parametrize(("constraint", "sign"), [("y[f] <= 2 * f", 1), ("2 * f >= y[f]", -1)])
def test_a_capacity_has_a_shadow_price_only_where_it_binds(constraint, sign):
    text = "set firm[f] count 3; var y[f] > 0\n"
    text += f"maximize profit[f] = 10 * y[f] - y[f]^2 over y[f] {{ {constraint} multiplier m[f] }}"
    result = baseline(text)
    close([result["y"], sign * result["m"]], [[2, 4, 5], [6, 2, 0]], atol=1e-12)


def test_closed_bounds_hold_a_choice_at_either_end():
    text = "set firm[f] count 5; var x[f] in [1.5, 3.5]\nmaximize u[f] = -(x[f] - f)^2 over x[f]"
    close(baseline(text)["x"], [1.5, 2, 3, 3.5, 3.5])


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_a_planner_equals_a_general_optimizer(solver):
    text = """
        set firm[f] count 5
        var l[f] >= 0
        maximize welfare = sum(f * log(1 + l[f]) for f in firm) over l[f] {
            sum(l[f] for f in firm) <= 4 multiplier wage
            l[5] <= 1.2
        }
    """
    weights = np.arange(1, 6)
    peer = minimize(
        lambda x: -weights @ np.log1p(x), np.full(5, 0.5), method="SLSQP", tol=1e-14,
        bounds=[(0, None)] * 4 + [(0, 1.2)], constraints={"type": "ineq", "fun": lambda x: 4 - x.sum()},
    )  # fmt: skip
    close(load(text).solve(solver=solver)["baseline"]["l"], peer.x, atol=1e-5)


def test_calibration_under_a_complementarity():
    text = (
        ENTRY.format(bound=">= 0")
        .replace("param unit = 1", "param unit = 1; param k = 3")
        .replace("3 * unit", "k * unit")
    )
    close(baseline(text + "calibrate { free k; match sum(J[s] for s in sector) = 1.75 }")["k"], 2.5)
