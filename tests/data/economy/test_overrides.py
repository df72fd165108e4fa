"""Which cells an assignment reaches, and which still follow their formula afterwards."""

import pandas as pd
import pytest
from helpers import close, load

CHAIN = """
set firm[f] = 1..3
param w = 1
param cost[f] = w / f
param price[f] = 2 * cost[f]
var p[f] > 0
p[f] = price[f]
"""


def test_the_other_cells_follow_their_formula_in_a_scenario_and_its_children():
    results = load(f"""{CHAIN}
        scenario both {{ cost[1] = 0.9; w = 6 }}
        scenario one {{ cost[1] = 0.9 }}
        scenario two from one {{ price[2] = 7 }}
        scenario wage from two {{ w = 6 }}
    """).solve(strict=True)
    close([results[name]["p"] for name in ("both", "wage")], [[1.8, 6, 4], [1.8, 7, 4]])


def test_the_other_cells_follow_after_set_in_a_sweep_and_in_a_response():
    model = load(f"""{CHAIN}
        let total = sum(p[f] for f in firm)
        report doubled = after(total, w = 2 * w); report slope = derivative(total, w)
    """)
    table = model.sweep({"w": [3, 6, 9, 12]}, set={"cost": {1: 10}}, workers=1)
    close(table.doubled, [20 + 10 / 3 * w for w in table.w])
    close(table.slope, 5 / 3)


@pytest.mark.parametrize(
    "fit",
    [
        "calibrate { free w; match p[3] = 4 }\ncalibrate { free cost[f] if f == 1; match p[1] = 5 }",
        "calibrate { free cost[f] if f == 1; match p[1] = 5 }\ncalibrate { free w; match p[3] = 4 }",
        "calibrate { free w; free cost[f] if f == 1; match p[1] = 5; match p[3] = 4 }",
    ],
)
def test_cells_that_are_not_calibrated_keep_following(fit):
    results = load(CHAIN + fit + "\nscenario wage { w = 12 }").solve()
    close([results["baseline"]["p"], results["wage"]["p"]], [[5, 6, 4], [5, 12, 8]])


@pytest.mark.parametrize(
    "criterion",
    ["regress seen[f] = cost[f] for f in firm", "likelihood logpdf(normal(cost[f], 1), seen[f]) for f in firm"],
)
def test_cells_that_are_not_estimated_follow_during_and_after_the_fit(criterion):
    results = load(f"""
        set firm[f] = 1..6; param w = 1; param cost[f] = w * f
        param seen[f] = 3 * f + (1 if f == 2 else -1 if f == 4 else 0)
        estimate {{ free w; free cost[f] if f == 1; {criterion} }}
        scenario wage {{ w = 10 }}
    """).solve()
    slope = 3 + (2 - 4) / (4 + 9 + 16 + 25 + 36)
    close(results["baseline"]["cost"], [3, *(slope * f for f in range(2, 7))], 1e-6)
    close(results["wage"]["cost"], [3, 20, 30, 40, 50, 60], 1e-6)


def test_a_path_goes_on_from_the_period_that_is_set():
    text = "set time[t] = 0..3; param g = 2; param x[t] = 1 if t == 0 else g * x[t - 1]\nscenario s { x[1] = 5; g = 3 }"
    close(load(text).solve()["s"]["x"], [1, 5, 15, 45])


def test_cells_that_a_scenario_adds_take_the_formula_or_the_value_set_for_all():
    model = load("""
        param T = 2; set time[t] = 1..T; param g[t] = t; report total = sum(g[t] for t in time)
        scenario one { g[1] = 9 }; scenario long from one { T = 4 }; scenario both { g[1] = 9; T = 4 }
    """)
    for settings, expected in (({}, [9, 2, 3, 4]), ({"g": 5}, [9, 5, 5, 5])):
        results = model.solve(set=settings)
        close([results["long"]["g"], results["both"]["g"]], [expected] * 2)


MERGERS = """
set firm[f, g] = 1..4
param owner[f] = {}
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct {}
    p[f] = 10 - sum(y[g] for g in firm) - y[f]
}}
maximize profit[f] = (p[f] - 1) * y[f] over y[f]
report owned = sum(1 for f in firm if exists(owner[f]))
"""


def outputs(merged):
    """With `merged` firms under one owner: 9 = Q + 2y + the output of whoever maximizes."""
    own, alone = 1 / (2 + merged), 1 / 3
    gap = 9 / (1 + merged * own + (4 - merged) * alone)
    return [gap * alone] * (4 - merged) + [gap * own] * merged


@pytest.mark.parametrize("declared", ['"m" if f >= 3', "owners.name"])
def test_an_assignment_reaches_firms_that_had_no_owner(declared):
    owners = pd.DataFrame({"firm": [1, 2, 3, 4], "name": [None, None, "m", "m"]})
    text = """
        scenario three { owner[f] = "m" if f >= 2 }
        scenario cartel { owner[f] = "m" }
        scenario renamed { owner[f] = "n" if owner[f] == "m" or f == 2 }
        scenario rest { owner[f] = "m" if not exists(owner[f]) }
        scenario others { owner[f] = "m" if owner[f] != "m" and f > 1 }
    """
    results = load(MERGERS.format(declared, "cournot by owner[f]") + text, owners=owners).solve(strict=True)
    for name, merged in {"baseline": 2, "three": 3, "cartel": 4, "renamed": 3, "rest": 4, "others": 3}.items():
        close([*results[name]["y"], results[name]["owned"]], [*outputs(merged), merged])


def test_owners_are_reached_by_set_and_before_a_scenario_makes_them_count():
    model = load(MERGERS.format("1 if f >= 3", "cournot by owner[f]"))
    close(model.solve(set={"owner": 1})["baseline"]["y"], outputs(4))
    close(model.solve(set={"owner": {2: 1}})["baseline"]["y"], outputs(3))
    text = """let key[f] = owner[f]
        scenario bought { owner[2] = 1 }; scenario joint from bought { goods.conduct = cournot by key[f] }"""
    close(load(MERGERS.format("1 if f >= 3", "cournot") + text).solve()["joint"]["y"], outputs(3))


TAXES = """
set firm[f, g] = 1..5
param tax[f] = 0.1 if f >= 4
param cost[f, g] = 2 if f != g
var y[f] if f >= 2
y[f] = (tax[f] if f >= 4 else 0) + sum(cost[f, g] for g in firm) if f >= 2
"""


def test_a_note_counts_the_cells_that_an_assignment_skips():
    with pytest.warns(UserWarning, match="skips 2 cells in which `tax` does not exist, such as that for firm 2"):
        results = load(TAXES + "scenario all { tax[f] = 0.5 }").solve()
    close(results["all"]["y"].dropna(), [8, 8, 8.5, 8.5])


@pytest.mark.parametrize(
    "change", ["tax[f] = 2 * tax[f]", "tax[f] = 0.5 if f >= 4", "tax[f] = 0.5 if exists(tax[f])", "cost[f, g] = 1"]
)
def test_no_note_where_absent_cells_cannot_be_meant(change):
    assert load(f"{TAXES}scenario s {{ {change} }}").solve().notes == []


def test_a_bootstrap_moves_a_set_cell_with_its_element():
    """Firm 1's value is set to what the formula gives it, so the draws must be those without the setting."""
    model = load("""
        set firm[f] count 12; param u[f] ~ uniform(1, 2); param x[f] = 2 * u[f]
        param e[f] ~ normal(0, 0.1); param b = 1
        estimate { free b; regress 3 * u[f] + e[f] = b * x[f] for f in firm; bootstrap 8 by firm }
    """)
    plain = model.solve(workers=1)
    with_cell = model.solve(set={"x": {1: plain["baseline"]["x"][1]}}, workers=1)
    close(with_cell.estimates.error, plain.estimates.error)


def test_cells_keep_following_after_a_calibration_that_is_solved_year_by_year(monkeypatch):
    monkeypatch.setattr(
        "hfdsl.solve.equilibrium.separable.SeparableProblem.batches",
        lambda self: [range(at, at + 1) for at in range(len(self.sizes))],
    )
    results = load("""
        set year[t] = 1..3; set firm[f] = 1..2; param w = 1; param cost[f, t] = w * f
        var p[f, t] > 0; p[f, t] = cost[f, t]
        calibrate { free cost[f, t] if f == 1; match p[1, t] = t }
        scenario wage { w = 5 }
    """).solve()
    close(results["wage"]["p"].unstack(), [[1, 2, 3], [10, 10, 10]])
