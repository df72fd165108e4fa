"""The derivation is broken on purpose, and the check must object with the gain and the choice of a closed form.

It is broken by deriving the conditions of a slightly different model than the one that was written.
"""

import re

import pytest
from helpers import load

from hfdsl.derive import pipeline as conditions
from hfdsl.model.check.scenarios import BASELINE

pytestmark = pytest.mark.filterwarnings("ignore")

LINEAR = """
set firm[f, g] = 1..2
market goods {
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct cournot
    p[f] = 10 - y[f] / 2 - sum(y[g] for g in firm) / 2
}
maximize profit[f] = (p[f] - 1) * y[f] over y[f]
"""
ISOELASTIC = """
set firm[f] = 1..1
market goods {
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct monopolistic
    y[f] = p[f]^-2
}
maximize profit[f] = (p[f] - 1) * y[f] over p[f]
"""
TWINS = LINEAR.replace("= 1..2", "count 1 mass 3").replace(
    "y[f] / 2 - sum(y[g] for g in firm) / 2", "sum(y[g] for g in firm)"
)
BUYERS = """
set firm[f, g] = 1..2
market labor {
    var w[f], l[f] > 0
    buys l[f] at w[f]
    conduct cournot
    w[f] = 1 + l[f] / 2 + sum(l[g] for g in firm) / 2
}
maximize profit[f] = (7 - w[f]) * l[f] over l[f]
"""
INPUTS = """
set firm[f] = 1..1
var y[f], k[f], l[f] > 0
maximize profit[f] = 4 * y[f] - k[f] - l[f] over y[f], k[f], l[f] { y[f] = (k[f] * l[f])^0.25 }
"""
CAPACITY = "var x > 0\nmaximize value = 4 * x - x^2 over x { x <= 1.5 }"
CONTINUUM = """
set firm[f] continuum
param z[f] ~ uniform(1, 2)
var l[f] > 0
maximize profit[f] = 2 * z[f] * l[f]^0.5 - l[f] over l[f]
"""
# The mass of buyers who stay is 1 - p / 10, so the best price is 5.
CUTOFF = """
set buyer[h] continuum
param v[h] ~ uniform(0, 10)
var p > 0
maximize revenue = p * sum(1 for h in buyer if v[h] >= p) over p
"""
SOLD = "sum(1 for h in buyer if v[h] >= p)"


@pytest.fixture
def misread(monkeypatch):
    """Solves a model with the conditions of the text in which `new` stands for `old`."""
    derive = conditions.derive

    def solve(text, old, new, **options):
        assert old in text
        wrong = load(text.replace(old, new))._loaded.scenarios[BASELINE].model
        monkeypatch.setattr(conditions, "derive", lambda model, baseline: derive(wrong, baseline))
        return load(text).solve(**options)

    return solve


def gain_and_choice(results):
    (note,) = [note for note in results.notes if "a deviation pays" in note]
    return tuple(map(float, re.search(r"rises by ([\d.e+-]+).*? at `\w+` = ([\d.e+-]+)", note).groups()))


FAULTS = {
    # At y = 6 each, the best reply is (9 - 3) / 2 = 3, which earns 9.
    "no market power": (LINEAR, "cournot", "competitive", 9, 3),
    # Bertrand firms sell 4 at 4. With the rival's quantity held, the best is 3.5, for 12.25 in place of 12.
    "the wrong conduct": (LINEAR, "cournot", "bertrand", 0.25, 3.5),
    # Cournot firms sell 3.6 at 4.6. With the rival's price held, p = 7.3 - 0.75 y, and the best is 4.2, for 13.23.
    "the other wrong conduct": (LINEAR.replace("cournot", "bertrand"), "bertrand", "cournot", 13.23 - 3.6**2, 4.2),
    # Together they earn 27 at y = 3, and apart 2 x 3.6^2.
    "an owner forgotten": (LINEAR.replace("cournot", "cournot by 1"), " by 1", "", 27 - 2 * 3.6**2, 3),
    "a bound that is not there": (ISOELASTIC, "over p[f]", "over p[f] { p[f] <= 1.25 }", 0.25 - 0.16, 2),
    # Three twins that act as one sell 1.5 each. One alone would sell 3, for 9 in place of 6.75.
    "twins that collude": (TWINS, "cournot", "cournot by 1", 2.25, 3),
    # Wage takers hire 4 each at 7. With the rival's held, the wage is 3 + l, so that hiring 2 earns 4.
    "a buyer with no power": (BUYERS, "cournot", "competitive", 4, 2),
    # The fixed cost leaves nothing at the wrong price, as free entry would.
    "a profit of zero": (
        ISOELASTIC.replace(" over", " - 0.16 over"),
        "(p[f] - 1) * y[f] - 0.16",
        "(p[f] - 0.625) * y[f]",
        0.09,
        2,
    ),
    # The best is k = l = 1, which earns 2. At a rent of 16 it takes k = 1 / 64 and l = 1 / 4, so that y = 1 / 4.
    "a wrong mix of inputs": (INPUTS, "- k[f]", "- 16 * k[f]", 2 - (1 - 1 / 64 - 1 / 4), 1),
    "a constraint that is too tight": (CAPACITY, "1.5", "1", 3.75 - 3, 1.5),
    # Hiring a quarter of the best number loses z^2 / 4, and the largest firm that is checked has z = 2 but for 3e-5.
    "a firm of a continuum": (CONTINUUM, "- l[f] over", "- 2 * l[f] over", 1, 4),
    "a cutoff that moves": (CUTOFF, SOLD, "(1 - p / 8)", 0.1, 5),
}


@pytest.mark.parametrize("text, old, new, gain, choice", FAULTS.values(), ids=FAULTS)
def test_the_check_objects(misread, text, old, new, gain, choice):
    results = misread(text, old, new)
    assert results["baseline"].residual < 1e-8 and results["baseline"].deviation > 1e-3
    assert gain_and_choice(results) == pytest.approx((gain, choice), rel=1e-3)


@pytest.mark.parametrize("text", dict.fromkeys(fault[0] for fault in FAULTS.values()), ids=lambda text: "")
def test_the_same_models_pass_when_derived_as_written(text):
    results = load(text).solve()
    assert results["baseline"].deviation < 1e-10 and not results.notes


def test_the_figure_is_the_gain_over_the_terms(misread):
    # At the better point the terms of (p - 1) y are 3 x 0.25, and at the worse one 2.25 x 0.64.
    results = misread(ISOELASTIC, "over p[f]", "over p[f] { p[f] <= 1.25 }")
    assert results["baseline"].deviation == pytest.approx(0.09 / (2.25 * 0.64))


@pytest.mark.parametrize("cost, objects", [("1.01", True), ("1.0001", False)])
def test_a_gain_counts_from_a_millionth_of_the_terms(misread, cost, objects):
    results = misread(ISOELASTIC, "(p[f] - 1)", f"(p[f] - {cost})")
    price = 2 * float(cost)
    assert results["baseline"].deviation == pytest.approx((0.25 - (price - 1) / price**2) / 0.75, rel=0.01)
    assert bool(results.notes) == objects


def test_a_constraint_that_the_derivation_loosens_is_noted(misread):
    (note,) = misread(CAPACITY, "1.5", "1.8").notes
    assert "`value`: the result is outside its constraints" in note


def test_with_no_check_the_wrong_answer_goes_unseen(misread):
    results = misread(LINEAR, "cournot", "bertrand", verify="none")
    assert results["baseline"].deviation is None and not results.notes


MANY = """
set sector[s] count {sectors}
set firm[f, g] in sector count {firms}
param cost[f] = 0.2 if f == 77 else 9 if f == 31 else 1 + f / 10000
market goods {{
    var p[f], y[f], P[s] > 0
    sells y[f] at p[f]
    conduct {conduct}
    y[f] = (p[f] / P[s])^-4 * P[s]^-2
    P[s]^-3 = sum(p[g]^-3 for g in s)
}}
maximize profit[f] = (p[f] - cost[f]) * y[f] over y[f] {constraint}
"""


def many(sectors=100, firms=4, conduct="cournot", constraint=""):
    return MANY.format(sectors=sectors, firms=firms, conduct=conduct, constraint=constraint)


@pytest.mark.parametrize(
    "text, firm",
    [(many(), 77), (many(), 31), (many(conduct="monopolistic if f == 200 else cournot"), 200), (many(1, 3000), 77)],
    ids=["largest", "smallest", "alone in its conduct", "among stand-ins"],
)
def test_a_sample_holds_the_telling_firms(misread, text, firm):
    (note,) = misread(text, "- cost[f])", f"- cost[f] * (1 + 0.2 * (f == {firm})))").notes
    assert f"for firm {firm} at" in note and "can gain too" not in note


def test_a_sample_holds_a_firm_with_an_extreme_parameter(misread):
    text = many().replace("- cost[f])", "- cost[f] * tax[f])") + "param tax[f] = 1.01 if f == 200 else 1"
    assert "for firm 200 at" in misread(text, "* tax[f])", "* tax[f]^20)").notes[0]


def test_a_sample_holds_a_firm_at_a_bound(misread):
    # Its cost is misread as lower, so that the floor binds though the firm would rather charge more.
    text = many(constraint="{ p[f] >= 1.2 if f == 200 }")
    (note,) = misread(text, "- cost[f])", "- cost[f] * (1 - 0.5 * (f == 200)))").notes
    assert "for firm 200 at" in note


def test_a_cartel_of_many_firms(misread):
    (note,) = misread(many(1, 2000, "cournot by s"), "cournot by s", "monopolistic").notes
    assert "for the owner of firm 1 (with 1,999 other rows)" in note


@pytest.mark.parametrize("conduct", ["cournot", "bertrand"])
def test_powers_beyond_the_range_of_a_double(misread, conduct):
    # Prices are about 1e90, and their powers 1e-4410. In any unit, the gain is the same share of the objective.
    def text(unit):
        elastic = many(2, 3, conduct).replace("^-4", "^-50").replace("^-3", "^-49")
        return elastic.replace("- cost[f])", f"- cost[f] * {unit})")

    small, large = (misread(text(unit), conduct, "monopolistic")["baseline"].deviation for unit in (1, 1e90))
    assert small > 1e-4 and large == pytest.approx(small, rel=1e-6)


def test_all_finds_what_a_sample_misses(misread):
    fault = many(), "- cost[f])", "- cost[f] * (1 + 0.2 * (f == 123)))"
    assert not misread(*fault).notes
    assert "for firm 123 at" in misread(*fault, verify="all").notes[0]


def test_once_a_sample_objects_everyone_is_counted(misread):
    (note,) = misread(many(), "cournot", "bertrand").notes
    assert 300 < int(re.search(r"(\d+) others can gain too", note)[1]) < 400
