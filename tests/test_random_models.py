"""A few of the random models that benchmarks/composition.py runs in full, and the oracle that judges them."""

import ast
from functools import partial
from itertools import islice

import numpy as np
import pytest
from helpers import ROOT, close, load
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_models.economy import Bounds, Economy, Market, Relation
from random_models.extending import WAYS
from random_models.formulas import Continuum
from random_models.generate import STAGES, random_model
from random_models.laws import lognormal, pareto, uniform
from random_models.model import RandomModel, Standard
from random_models.oracle import faults
from random_models.planners import Plan
from random_models.selection import Industry
from random_models.tally import tally
from random_models.verdict import (
    CRASHED,
    FAILED,
    FALSE_ALARM,
    FLAGGED,
    REFUSED,
    SOLVED,
    WRONG,
    Verdict,
    judge,
    verdict_on,
)
from random_models.workers import verdicts
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_no_random_model_is_wrong_in_silence():
    outcomes = []

    # A smaller seed is no simpler a model, so a failure is not shrunk.
    @settings(max_examples=12, phases=[Phase.generate])
    @given(st.integers(0, 10**6))
    def check(seed):
        verdict = verdict_on(random_model(seed))
        assert verdict.outcome not in (WRONG, CRASHED), f"benchmarks/composition.py --show {seed}: {verdict.reasons}"
        outcomes.append(verdict.outcome)

    check()
    assert outcomes.count(SOLVED) > len(outcomes) / 2


def test_every_ingredient_is_drawn_and_a_seed_always_gives_the_same_model():
    models = [random_model(seed) for seed in range(1500)]
    assert {x.name for stage in STAGES for x in stage.ingredients} <= {x for model in models for x in model.ingredients}
    assert {x.__name__ for x in WAYS} <= {x for model in models for x in model.ingredients}
    assert [random_model(seed).text for seed in range(50)] == [model.text for model in models[:50]]
    seed = next(seed for seed, model in enumerate(models) if "notch" in model.ingredients)
    assert set(random_model(seed, ["notch"]).ingredients) == set(models[seed].ingredients) - {"notch"}


@pytest.mark.parametrize("ingredient", ["joint_sectors", "columns_by_pattern", "wide_table", "two_variants", "twins"])
def test_a_model_from_tables_or_from_several_files_is_solved(ingredient):
    alone = partial(random_model, without={way.__name__ for way in WAYS} - {ingredient})
    models = (model for model in map(alone, range(1500)) if ingredient in model.ingredients)
    simplest = min(islice(models, 5), key=lambda model: len(model.ingredients))
    assert verdict_on(simplest).outcome == SOLVED


def test_the_oracle_finds_a_wrong_second_response():
    models = (model for model in map(random_model, range(500)) if "second_response" in model.ingredients)
    model = min((x for x in models if not x.files), key=lambda x: len(x.ingredients))
    solution = dict(load(model.text).solve()["baseline"])
    assert list(model.oracles["baseline"](solution, Standard())) == []
    (fault,) = model.oracles["baseline"](solution | {"second_response": solution["second_response"] + 0.1}, Standard())
    assert "the slope of the response" in fault


def test_only_the_verdict_imports_hfdsl():
    def imports(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (getattr(node, "module", None) or x.name for x in node.names)

    files = (ROOT / "benchmarks" / "random_models").glob("*.py")
    assert [path.name for path in files if any(x.startswith("hfdsl") for x in imports(path))] == ["verdict.py"]


def duopoly(conduct="cournot", cost="y[f]", bounds=None, constraint=None, passive=None, **parameters):
    """Each firm's price is 10, less half its own quantity and half the total."""
    total = {"Q": "sum(y[g] for g in firm)"}
    return Economy(
        firms=2,
        parameters={name: np.array(value, float) for name, value in parameters.items()},
        markets=[Market("goods", "y", "p", "10 - y[f] / 2 - Q / 2", total, True, linear=True, conducts=(conduct,))],
        variables={"p": Bounds(), "y": Bounds(), **(bounds or {})},
        terms=["p[f] * y[f]", f"-({cost})"],
        chosen="y",
        constraints=[constraint] if constraint else [],
        passive=passive,
        perceived=None,
    )


def selling(economy, quantities):
    y = np.broadcast_to(quantities, 2)
    return {"y": y, "p": 10 - y / 2 - economy.masses @ y / 2}


def found(economy, solution):
    return list(faults(economy, solution, Standard()))


ONE_OWNER = {"owner": [1, 1]}
TOTAL = "sum(y[g] for g in firm)"
# The right quantities solve the first-order conditions by hand. The wrong ones are what a likely mistake gives.
CLOSED_FORMS = {
    "cournot": (duopoly(), 3.6, 3.62),
    "bertrand": (duopoly("bertrand"), 4, 3.6),
    "monopolistic": (duopoly("monopolistic"), 4.5, 3.6),
    "competitive": (duopoly("competitive", "y[f]^2 / 2"), 4, 3),
    "owner": (duopoly(**ONE_OWNER), 3, 3.6),
    "scope": (duopoly(cost="y[f] - y[f] * (Q - y[f]) / 4", **ONE_OWNER), 3.6, 9 / 2.75),
    "twins are rivals": (duopoly(mass=[2, 2]), 9 / 3.5, 2.25),
    "twins have one owner": (duopoly(mass=[2, 2], owner=[1, 2]), 2.25, 9 / 3.5),
    "price floor": (duopoly(bounds={"p": Bounds("5.5", closed=("lower",))}), 3, 2.9),
    "slack price floor": (duopoly(bounds={"p": Bounds("4", closed=("lower",))}), 3.6, 4),
    "shared capacity": (duopoly(constraint=Relation(TOTAL, "<=", "4", "f == 1"), **ONE_OWNER), 2, [1.9, 2.1]),
    "shared quota": (duopoly(constraint=Relation(TOTAL, "=", "8", "f == 1", "y"), **ONE_OWNER), 4, [3.9, 4.1]),
    "passive row": (duopoly(passive=1, **ONE_OWNER), [4, 1], [4.25, 1]),
    "idle rival": (
        duopoly("bertrand", "c[f] * y[f]", {"y": Bounds(closed=("lower",))}, c=[1, 900]),
        [4.5, 0],
        [9 / 1.75, 0],
    ),
    "kink": (duopoly(cost="y[f] + 2 * max(y[f] - 3, 0)"), 3, 2.8),
    "notch": (duopoly(cost="y[f] + (1 if y[f] > 3.3 else 0)"), 3.3, 3.6),
    "saddle": (
        duopoly(cost="y[f] + y[f] * (Q - y[f])", bounds={"y": Bounds(closed=("lower",))}, **ONE_OWNER),
        [4.5, 0],
        1.8,
    ),
}


@pytest.mark.parametrize(("economy", "right", "wrong"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_the_oracle_accepts_the_equilibrium_and_finds_a_gain_elsewhere(economy, right, wrong):
    assert found(economy, selling(economy, right)) == []
    assert "gains" in found(economy, selling(economy, wrong))[0]


def test_the_oracle_checks_equations_constraints_and_markups():
    economy = duopoly()
    economy.perceived, solution = "0", selling(economy, 3.6)
    assert found(economy, solution | {"goods_markup": [4.6, 4.6]}) == []
    assert found(economy, solution | {"goods_markup": [4.6, 4.5]}) == ["the markup of firm 2 is 4.6, not 4.5"]
    assert "fails: 4.7 against 4.6 in row 2" in found(economy, solution | {"p": [4.6, 4.7]})[0]
    assert "`y[f] <= 3` fails" in found(duopoly(constraint=Relation("y[f]", "<=", "3")), solution)[0]


def test_the_oracle_counts_the_buyers_who_drop_out():
    # Demand is 1.5 / p^4, so the price is 4/3 of cost. With the cutoff held, it would be twice the cost.
    market = Market("goods", "y", "p", "sum(v[h] / p[f]^2 for h in buyers if v[h] >= p[f])", {}, conducts=("bertrand",))
    economy = Economy(1, markets=[market], variables={"p": Bounds(), "y": Bounds()}, terms=["p[f] * y[f]", "-y[f]"])
    economy.continua["buyers"] = Continuum("v", pareto(3), 1)
    right, wrong = ({"p": [p], "y": [1.5 / p**4], "goods_markup": [p]} for p in (4 / 3, 2))
    assert found(economy, right) == []
    assert "moving p[1] from 2 to 1.333" in found(economy, wrong)[0]


def test_the_oracle_judges_a_planner():
    plan, firms = Plan(("c",), ("sum(z[h] - 2 for h in firm if z[h] >= c)",)), Continuum("z", pareto(3), 1)
    right, wrong = (list(plan.faults(firms, {"c": c, "achieved": 1.5 / c**2 - 2 / c**3}, Standard())) for c in (2, 1.9))
    assert right == [] and "the planner gains" in wrong[0]


def test_the_oracle_judges_selection():
    # With a Pareto shape of 4 and sigma of 3, a seller's mean profit is twice the fixed cost, and its labor five times.
    industry = Industry(pareto(4), 3, 0.2, returns=1, kept=1, tilt=0, capacity=None, entry_cost=0.01)
    survival, sellers = 0.01 / 0.2, 1 / 1.2
    index = 1.5 / survival**-0.25 / (2 * sellers) ** 0.5
    right = {"J": sellers / survival, "P": index, "Y": 1 / index, "survival": survival}
    assert list(industry.faults(right, Standard())) == []
    assert len(list(industry.faults(right | {"Y": 1.001 / index}, Standard()))) == 4


@pytest.mark.parametrize(
    ("law", "peer"),
    [(pareto(4.5), stats.pareto(4.5)), (lognormal(0, 0.4), stats.lognorm(0.4)), (uniform(1, 3), stats.uniform(1, 2))],
)
def test_the_oracles_integrals_equal_scipys(law, peer):
    close(law.integral(lambda x: x**3, 1.2), peer.expect(lambda x: x**3, lb=1.2), rtol=1e-7)
    close(law.integral(np.log, upper=1.7), peer.expect(np.log, ub=1.7), rtol=1e-7)


ALARM = "in the baseline, a deviation pays"


@pytest.mark.parametrize(
    ("baseline", "merger", "notes", "outcome"),
    [
        (3.6, 3, [], SOLVED),
        (3.6, 3.6, [], WRONG),
        (3, 3, [ALARM], FLAGGED),
        (3, 3.6, [ALARM], WRONG),
        (3.6, 3, [ALARM], FALSE_ALARM),
    ],
)
def test_a_verdict_compares_each_scenarios_notes_with_its_faults(baseline, merger, notes, outcome):
    model = RandomModel(
        "", (), {"baseline": partial(faults, duopoly()), "merger": partial(faults, duopoly(**ONE_OWNER))}
    )
    results = {"baseline": selling(duopoly(), baseline), "merger": selling(duopoly(), merger)}
    assert judge(model, results, notes)[0] == outcome


@pytest.mark.parametrize(("text", "outcome"), [("var x; x = y", REFUSED), ("var x > 0; x = -1", FAILED)])
def test_an_error_is_a_refusal_or_a_failure(text, outcome):
    assert verdict_on(RandomModel(text, (), {})).outcome == outcome


def test_a_worker_keeps_to_the_time_limit():
    (verdict,) = verdicts([0], (), time_limit=1e-9, jobs=1)
    assert verdict.outcome == FAILED and "time limit" in verdict.reasons[0]


def test_the_tally_groups_like_reasons_and_names_what_they_share():
    wrong = {seed: Verdict(WRONG, (f"in baseline, the firm {seed} gains 0.{seed} by moving y",)) for seed in range(5)}
    everyone = wrong | dict.fromkeys(range(5, 50), Verdict(SOLVED))
    lines = list(tally(everyone, {seed: ("ces", "notch") if seed in wrong else ("ces",) for seed in everyone}))
    assert lines[1:3] == [
        "     5  the firm # gains #\n        seeds 0 1 2 3 4",
        "        They share: notch (5 of its 5)",
    ]
