"""A compiled problem that is bound to new values: its guards, and who reuses it."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import close, load

from hfdsl.api import prepare_study
from hfdsl.compile import build
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.graph import binding
from hfdsl.compile.graph.binding import FORMS, Form
from hfdsl.compile.kernels.program import Program
from hfdsl.errors import ModelError
from hfdsl.solve.equilibrium.search import EquationSearch
from hfdsl.solve.nonlinear.newton import Newton

FIRMS = "set firm[f, g] count 3\n"
F = np.arange(1.0, 4)
# Each has a model, the value of `k` that it is compiled for, another value, and the solution `x` for that value.
GUARDED = {
    "sign of data": ("var x > 0\nstart x = 3\nx^2 = 3 * x + k", 4, -2, 2),
    "sign of a coefficient": ("var x > 0\n2 * x^2 + k * x = 6", 4, -1, 2),
    "implied sign": ("var x\nk * x = 6", 3, -3, -2),
    "sign at the start": ("var x > 0\nstart x = 2\nx^2 * (x - k) = 9 * (3 - k)", 0.5, 2.5, 3),
    "zero term": ("var x > 0\nstart x = 3\nx^2 + k = 3 * x", 0, 2, 2),
    "zero factor": ("var x\nx + k * x^3 = 18", 0, 2, 2),
    "folded one": ("var x\nx + k * x^3 = 18", 1, 2, 2),
    "folded exponent": ("var x\nx + (x - 1)^k = 11", 2, 3, 3),
    "whole exponent": ("var x\nstart x = -1.5\nx^k = 64", 6.5, 6, -2),
    "equal in all rows": (FIRMS + "param a[f] = 2 * f^k\nvar x[f] > 0\nx[f]^2 = a[f]", 0, 2, 2**0.5 * F),
    "merged slots": (
        FIRMS + "param a[f] = f + 2\nparam b[f] = f + k\nvar x[f] > 0\na[f] * x[f] = b[f]",
        2,
        3,
        (F + 3) / (F + 2),
    ),
    "small factor": ("var x\nk * x + k * x^3 = k * 10", 2, 1e-30, 2),
    "pivot": ("var x, y > 0\nx^k * y = 2\nx + 2 * x^2 + y^2 = 14", 0.5, 1e-14, 2),
    "case": (FIRMS + "var x[f] > 0\nx[f] = (2 * x[f]^0.5 if f > k else 3)", 1.5, 2.5, [3, 3, 4]),
    "size": ("set firm[f] count k\nvar x[f] > 0\nx[f] = f", 2, 3, F),
    "rows of a sum": (FIRMS + "var x, y[f] > 0\ny[f] = f\nx = sum(y[f] for f in firm if f != k)", 1, 2, 4),
    "cells read": (FIRMS + "var x, y[f] > 0\ny[f] = f\nx = 5 * y[k]", 2, 3, 15),
}


@pytest.fixture
def compiled(monkeypatch):
    """Lists the forms that are compiled."""
    forms = []
    monkeypatch.setattr(build, "Form", lambda *arguments: forms.append(Form(*arguments)) or forms[-1])
    return forms


def system_at(model, **settings):
    economy = prepare_study(model, settings, {}, 0, "auto").declared
    return build_system(ground_problem(pose_problem(economy), economy))


def root(system):
    outcome = Newton(system).solve(system.start)
    return system.tables(outcome.x)["x"].values if outcome.converged else np.nan


@pytest.mark.parametrize("name", GUARDED)
def test_a_guard_keeps_a_form_from_values_for_which_it_is_wrong(name, compiled, monkeypatch):
    text, before, after, expected = GUARDED[name]
    model = load(f"param k = {before}\n{text}")
    system_at(model)
    with monkeypatch.context() as patch:
        patch.setattr(Form, "fits", lambda form, grounding: True)
        unguarded = np.nan
        # With other sizes, the arrays do not even fit together.
        with suppress(ValueError):
            unguarded = root(system_at(model, k=after))
    assert len(compiled) == 1
    assert np.size(unguarded) != np.size(expected) or not np.allclose(unguarded, expected, rtol=1e-8, atol=0)
    close(root(system_at(model, k=after)), expected)
    assert len(compiled) == 2
    system_at(model)
    assert len(compiled) == 2


def test_bounds_starts_and_floors_are_refilled(compiled):
    model = load("param k = 0.2\nvar x in (k, 4 * k)\nvar y > 0\nstart y = 3 * k\nx^2 = 4 * k^2\nsin(y) = k")
    system_at(model)
    system = system_at(model, k=0.1)
    starts = system.tables(system.start)
    close([starts["x"].values, starts["y"].values], [[0.25], [0.3]])
    close(system.graph.residuals[-1].floor, 1e-10)
    close(root(system), 0.2)
    assert len(compiled) == 1


def test_a_fault_in_the_new_values_is_reported_as_in_a_first_solve():
    model = load(FIRMS + "param k = 5\nvar x[f] > 0\nx[f]^(1 / (f - k)) + x[f] = 3")
    with pytest.raises(ModelError) as first:
        model.solve(set={"k": 2})
    FORMS.clear()
    system_at(model, k=2.5)
    with pytest.raises(ModelError) as later:
        model.solve(set={"k": 2})
    assert str(later.value) == str(first.value) and "firm 2" in str(later.value)


ECONOMY = """
set sector[s] count 2
set firm[f, g] in sector count n
param n = 3; param gamma = 8.5; param theta = 2.5; param tax = 0.1; param a[f] = 1 + f / 7
var p[f], y[f], Ps[s], Y > 0
p[f] * a[f] = gamma / (gamma - 1) + tax * (p[f] / Ps[s])^(1 - gamma)
Ps[s]^(1 - gamma) = sum(p[g]^(1 - gamma) for g in s)
y[f] = (p[f] / Ps[s])^-gamma * Ps[s]^-theta * Y
sum(y[f] / a[f] for f in firm) = 2
"""


@pytest.mark.parametrize("n", [3, 30, 1500])
def test_a_result_does_not_depend_on_what_was_solved_before(n, compiled):
    model, values = load(ECONOMY), [{"tax": x, "gamma": y} for x in (0.2, 0, 1, -0.05, 0.3) for y in (2, 6.5, 7)]

    def solve(settings):
        return model.solve(set={"n": n, **settings})["baseline"]["y"].to_numpy().tobytes()

    in_turn = list(map(solve, values))
    assert len(compiled) < len(values)
    for settings, result in list(zip(values, in_turn, strict=True))[2::3]:
        FORMS.clear()
        assert solve(settings) == result


def test_scenarios_sweeps_responses_and_later_solves_share_a_form(compiled):
    text = f"""{ECONOMY}
        scenario taxed {{ tax = 0.3 }}
        scenario better {{ a[f] = a[f]^2 }}
        report other = after(Y, gamma = 5.5)"""
    first = load(text).solve()
    assert first["taxed"]["Y"] != first["baseline"]["Y"] != first["baseline"]["other"]
    close(load(text).solve(set={"gamma": 5.5})["baseline"]["Y"], first["baseline"]["other"])
    assert load(text).sweep({"theta": [1.5, 2.5, 3.5, 4.5]}, workers=1)["converged"].all()
    assert len(compiled) == 1


def test_an_elasticity_is_compiled_once_for_all_scenarios(compiled):
    model = load(ECONOMY + "report slope = elasticity(Y, tax)\nscenario a { tax = 0.3 }\nscenario b { tax = 0.4 }")
    model.solve(scenarios=[])
    count = len(compiled)
    model.solve()
    assert len(compiled) == count


def test_steps_of_continuation_share_a_form(compiled):
    study = prepare_study(load(ECONOMY), {}, {}, 0, "auto")
    parent = study.economy("baseline")
    far = parent.with_changes({"tax": np.array(0.9), "gamma": np.array(20.5)})
    near = EquationSearch(far, study.solver_context)._continue_from(parent)
    assert len(compiled) == 1
    close(near.table("Y").values, load(ECONOMY).solve(set={"tax": 0.9, "gamma": 20.5})["baseline"]["Y"], 1e-6)


def test_trials_of_a_fit_share_a_form(compiled):
    target = load(ECONOMY).solve(set={"tax": 0.25})["baseline"]["p"].max()
    fitted = load(ECONOMY + f"calibrate {{\nfree tax\nmatch max(p[f] for f in firm) = {target:.15f}\n}}").solve()
    close(fitted["baseline"]["tax"], 0.25, 1e-6)
    assert len(compiled) == 1


TABLE = pd.DataFrame({"id": range(200), "z": np.arange(1, 201) / 100})
SAMPLE = "set firm[f] = firms.id\nparam z[f] = firms.z\nparam m = 0.3\nvar v[f] > 0\nv[f]^3 + v[f] = exp(m * z[f])\n"


@pytest.mark.filterwarnings("ignore:.*without derivatives")
def test_trials_of_an_estimate_share_a_form(compiled):
    results = load(SAMPLE + "estimate { free m; match max(v[f] for f in firm) = 2 within 0.01 }", firms=TABLE).solve()
    close(results["baseline"]["m"], np.log(10) / 2, 1e-3)
    assert len(compiled) == 1


def test_more_draws_of_a_bootstrap_build_no_more_programs(monkeypatch):
    built, from_casadi, counts = [], Program.from_casadi, []
    monkeypatch.setattr(Program, "from_casadi", lambda *given: built.append(1) or from_casadi(*given))
    for draws in (2, 6):
        FORMS.clear()
        block = f"estimate {{ free m; moments v[f] - 1 - z[f] / 9 for f in firm; bootstrap {draws} by firm }}"
        assert load(SAMPLE + block, firms=TABLE).solve(workers=1).estimates["error"].iloc[0] > 0
        counts.append(len(built))
        built.clear()
    assert counts[0] == counts[1] > 0


def test_other_rows_reuse_the_programs(compiled, monkeypatch):
    model = load(ECONOMY)
    first = system_at(model, n=50)
    first.evaluate(first.start)
    second = system_at(model, n=60)
    monkeypatch.setattr(Program, "from_casadi", None)
    assert np.isfinite(second.evaluate(second.start).residuals).all() and len(compiled) == 2


def test_a_plan_outlives_a_binding_and_an_earlier_system_keeps_its_values():
    model = load(ECONOMY)
    first = system_at(model)
    plan, residuals = first.graph.plan("order", object), first.evaluate(first.start).residuals
    second = system_at(model, tax=0.7)
    assert second.graph.plan("order", object) is plan and second.graph.unknowns == first.graph.unknowns
    assert not np.allclose(second.evaluate(first.start).residuals, residuals)
    assert np.array_equal(first.evaluate(first.start).residuals, residuals)


def test_only_the_slots_whose_inputs_changed_are_computed_again():
    economy = prepare_study(load(ECONOMY), {}, {}, 0, "auto").declared

    def columns(economy):
        graph = build_system(ground_problem(pose_problem(economy), economy)).graph
        return {id(x.data): x.data for block in graph.blocks for x in block.slots if not x.source and x.data.strides[0]}

    first = columns(economy)
    assert first and columns(economy.with_changes({"tax": np.array(0.2)})).keys() == first.keys()
    assert columns(economy.with_changes({"a": economy.table("a")})).keys().isdisjoint(first)


def test_a_form_keeps_no_economy_alive():
    study = prepare_study(load(ECONOMY), {"n": 50}, {}, 0, "auto")
    economy = study.economy("baseline")
    held = weakref.ref(economy), weakref.ref(study.declared), weakref.ref(economy.table("a"))
    del study, economy
    gc.collect()
    assert not any(reference() for reference in held)


def test_the_least_recently_used_forms_are_dropped(compiled, monkeypatch):
    first, second = load(ECONOMY), load(ECONOMY.replace("= 2\n", "= 3\n"))
    system_at(first)
    monkeypatch.setattr(binding, "MAX_KEPT_ROWS", compiled[0].row_count)
    for model in (first, second, second, first):
        system_at(model)
    assert len(compiled) == 3


def test_threads_and_pickles_get_the_same_results(compiled):
    model = load(ECONOMY)
    expected = model.solve()["baseline"]["y"]
    with ThreadPoolExecutor(1) as pool:
        pd.testing.assert_series_equal(pool.submit(model.solve).result()["baseline"]["y"], expected, check_exact=True)
    assert len(compiled) == 2
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(copy.solve()))["baseline"]["y"], expected, check_exact=True
    )
    assert len(compiled) == 2
