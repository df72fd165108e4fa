import pandas as pd
import pytest
from helpers import load

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DUOPOLY = """
set firm[f, g] = rows(firms); param cost[f] = firms.cost; param fixed[f] = firms.fixed
market goods {
    var p[f], y[f] > 0
    sells y[f] at p[f] if profit[f] >= fixed[f]
    conduct cournot
    p[f] = 10 - sum(y[g] for g in firm)
}
maximize profit[f] = (p[f] - cost[f]) * y[f] over y[f]
"""


def note(model):
    (found,) = model.solve(scenarios="baseline", other_equilibria=8).notes
    return found


def test_both_roots_are_found():
    """They are (3 +- sqrt(5)) / 2."""
    found = note(load("var x > 0\nx + 1 / x = 3"))
    assert "at least 1 other equilibrium" in found and "0.381966" in found and "2.61803" in found


def test_a_minimum_is_no_other_equilibrium():
    # The cubic has no global maximum, which has a note of its own.
    with pytest.warns(UserWarning):
        unbounded, others = load("var x\nmaximize u = 12 * x - x^3 over x").solve(other_equilibria=8).notes
    assert "a deviation pays" in unbounded and others.startswith("no other equilibrium")


def test_a_market_with_room_for_either_firm_but_not_both():
    """Alone they earn 20.25 and 16, and together 11.1 and 5.4. The first sells 4.5 alone, and the second 4."""
    assert "at least 1 other" in note(load(DUOPOLY, firms=pd.DataFrame({"cost": [1, 2], "fixed": [12, 8]})))


def test_a_unique_equilibrium_is_reached_from_every_start():
    assert note(hfdsl.load("oligopoly")).endswith("from 8 starts, of which 8 led to a solution.")
