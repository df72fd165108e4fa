import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy.optimize import fsolve

from hfdsl.solve.diagnosis.concavity import MAX_FULLY_CHECKED

GAMMA, THETA = 5, 1.5
FIRMS = pd.DataFrame({"sector": [1, 1, 1, 1, 2], "a": [1, 1.3, 1.6, 0.8, 1], "owner": ["x", "x", None, "z", None]})
OLIGOPOLY = f"""
set sector[s] = firms.sector; set firm[f, g] in sector = rows(firms)
param a[f] = firms.a; param owner[f] = firms.owner
market goods {{
    var p[f], y[f], Ps[s] > 0
    sells y[f] at p[f]
    conduct cournot
    y[f] = (p[f] / Ps[s])^-{GAMMA} * Ps[s]^-{THETA}
    Ps[s]^(1 - {GAMMA}) = sum(p[g]^(1 - {GAMMA}) for g in s)
}}
maximize profit[f] = p[f] * y[f] - y[f]^1.2 / a[f] over y[f]
"""
SMALL_FIRMS = """
set firm[f] = rows(firms); param scale[f] = firms.scale
var k[f], l[f] > 0
market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct monopolistic; y[f] = p[f]^-4 }
maximize profit[f] = p[f] * y[f] - k[f] - l[f] over y[f], k[f], l[f] { y[f] = (k[f] * l[f])^(scale[f] / 2) }
"""


def demand(prices):
    index = np.bincount(FIRMS.sector, prices ** (1.0 - GAMMA))[FIRMS.sector] ** (1 / (1 - GAMMA))
    return (prices / index) ** -GAMMA * index**-THETA


def owners_profit(firm, step, prices, conduct):
    """After the firm raises its quantity by that share, with rivals holding what the conduct says."""
    own = (FIRMS.index == firm) | ((FIRMS.owner == FIRMS.owner[firm]).to_numpy() & ("by" in conduct))
    quantities, holds_quantity = demand(prices) * (1 + step * (FIRMS.index == firm)), own | ("cournot" in conduct)
    found = fsolve(lambda p: np.where(holds_quantity, demand(p) / quantities, p / prices) - 1, prices, xtol=1e-12)
    return (found * quantities - quantities**1.2 / FIRMS.a)[own].sum()


@pytest.mark.parametrize("conduct", ["cournot", "bertrand", "cournot by owner[f]", "bertrand by owner[f]"])
def test_the_curvature_is_that_of_profit_under_the_conduct(conduct):
    result = load(OLIGOPOLY, firms=FIRMS).solve(conduct={"goods": conduct})["baseline"]
    economy, prices, step = result._record.economy, result["p"].to_numpy(), 1e-3
    (curvature,) = economy.model.curvatures
    differences = [np.diff([owners_profit(f, x, prices, conduct) for x in (-step, 0, step)], 2)[0] for f in FIRMS.index]
    close(
        economy.evaluator(curvature.domain).numbers(curvature.hessian[0][0]),
        differences / (step * result["y"]) ** 2,
        1e-4,
    )


@pytest.mark.parametrize("count", [5, MAX_FULLY_CHECKED + 1])
def test_returns_beyond_the_markup_are_warned_of(count):
    """Revenue is concave in inputs if scale * (1 - 1/4) is below 1."""
    firms = pd.DataFrame({"scale": np.resize([1, 1.32], count)})
    assert not load(SMALL_FIRMS, firms=firms).solve().notes
    firms.loc[2, "scale"] = 1.35
    with pytest.warns(UserWarning, match="second-order condition of `profit` fails for firm 3:"):
        load(SMALL_FIRMS, firms=firms).solve()


@pytest.mark.parametrize(
    ("text", "fails"),
    [
        ("var x\nmaximize u = (x - 2)^2 over x", True),
        ("var x, y\nmaximize u = 3 * x * y - x^2 - y^2 + x over x, y", True),
        ("var x, y\nmaximize u = x * y over x, y { x + y = 2 }", False),
        ("var x, y > 0\nmaximize u = x * y over x, y { x + y <= 2 }", False),
        ("var x, y\nmaximize u = x^2 + y^2 over x, y { x + y = 2 }", True),
        ("var x in [0, 1]\nmaximize u = x^2 + x over x", False),
        ("var k, l, w > 0\nmaximize u = k^0.3 * l^0.7 - k - w * l over k, l\nl = 1", False),
        (
            "set good[j] = 1..2\nvar y[j], l > 0\n"
            "maximize u = sum(y[j]^0.9 for j in good) - l over y[j], l { sum(y[j] for j in good) = l^2 }",
            True,
        ),
    ],
)
def test_only_feasible_moves_count(text, fails, recwarn):
    assert ["second-order" in note for note in load(text).solve().notes] == [True] * fails
