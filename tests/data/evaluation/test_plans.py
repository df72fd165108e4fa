"""Plans give what the evaluator's rules give, follow changes of the data, and leave every irregularity to the rules."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load

from hfdsl import ModelError
from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy import economy as economies
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation import evaluator, plan, planned, planner
from hfdsl.solve.nonlinear import verify

SETS = """
set region[r] = 1..2
set sector[s, u] in region count 2
set firm[f, g] in sector count 1 + s
set year[t, v] = 1..3
set good[i, j, k] = 1..4
param a[f] = 2 + sin(f)
param b[s] = 2 + cos(s)
param c[r] = 1 + r
param z[f, t] = 2 + sin(f * t)
param m[i, j] = 2 + sin(i + 3 * j)
param cube[i, t, j] = 2 + cos(i + 2 * t + 5 * j)
param part[f, t] = f + t / 7 if f + t > 3
param e = 1.5
"""
FORMULAS = [
    "[f] = a[f]^b[s] * c[r] / (b[s] + e)",
    "[t, f] = z[f, t] * b[s]^t + c[r]",
    "[f, t] = b[s] * t",
    "[f, g] = 2 * a[f] / a[g]",
    "[i, j] = m[j, i] - m[i, j] * m[i, i]",
    "[j, i, t] = cube[i, t, j] / sum(cube[k, t, j] for k in good)",
    "[i, j] = 2 * sum(m[i, k] * m[k, j] * m[i, j] for k in good)",
    "[i] = 1 + sum(m[i, j] * m[j, k] * m[k, i] * cube[k, t, j] for j in good for k in good for t in year)",
    "[i] = 1 + sum(m[i, i] * m[j, j] for j in good for t in year)",
    "[i, t] = 1 + sum(b[s] * z[f, t] * m[i, 1] for f in firm)",
    "[i] = 2 * prod(m[i, j]^m[j, i] for j in good) + max(m[i, j] for j in good) / min(m[j, i] for j in good)",
    "[f] = a[f]^e / sum(a[g]^e * b[s] for g in s)",
    "[f, t] = z[f, t] / mean(z[g, t] * c[r] for g in s)",
    "[i] = 1 + sum(m[i, j] * m[j, j] for j in good if i != j)",
    "[f, t] = part[f, t] * b[s]^c[r] + t * a[f] if f + t > 3",
    "[f, t] = z[f, t] / z[f, t - 1] + 2 * sum(z[g, t - 1] for g in s) if t > 1",
    "[f] = 2 * (a[f] if e > 1 else -a[f]) + (b[s] if a[f] > 2 else 0) + abs(tanh(a[f] - 2))",
    "[t] = 1 + sum(part[f, t] for f in firm)",
    " = e + sum(a[f] * median(a[g] for g in s) for f in firm)",
    "[f, t] = 2 * (z[f, t - 1]^e if t > 1 else a[f] / sum(a[g] for g in s))",
    "[f, t] = 1 + (part[f, t] * c[r] if f + t > 3 else b[s] if t > 1 else e)",
    "[f, t] = t * (log(a[f] - e) + 9 if a[f] > e else c[r] + b[s])",
    "[f, t] = b[s] + (z[f, t - 1] if t > 1 else 3) if f + t > 3",
    "[i] = 1 + sum(m[i, j]^e if i > j else m[j, i] for j in good)",
    "[f] = a[f] / sum(a[g]^e for g in firm if (a[g] > e) == (a[f] > e))",
]


def economy_of(text, **tables):
    """An economy with nothing solved. The model must have no market."""
    solved = []
    original = Economy.__init__

    def record(self, *arguments):
        original(self, *arguments)
        solved.append(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Economy, "__init__", record)
        load(text, **tables).solve()
    return Economy(solved[-1].model, tables, None, 0)


def by_rules(economy, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(economies, "evaluate_formula", lambda *_: None)
        patch.setattr(evaluator, "find_totals", lambda *_: None)
        return Economy(economy.model, {}, None, 0).with_changes(economy.given).table(name).values


def by_plan(economy, name):
    quantity = economy.model.quantities[name]
    return planned.evaluate_formula(economy.evaluator(quantity.domain), quantity.domain, quantity.value)


@pytest.fixture(scope="module")
def formulas():
    return economy_of(SETS + "".join(f"param x{n}{formula}\n" for n, formula in enumerate(FORMULAS))).model


@pytest.mark.parametrize("chunk_size", [3, 16_000])
@pytest.mark.parametrize("number", range(len(FORMULAS)))
def test_plans_agree_with_the_rules(formulas, number, chunk_size, monkeypatch):
    monkeypatch.setattr(plan, "CHUNK_SIZE", chunk_size)
    monkeypatch.setattr(planner, "MIN_SIZE_FOR_LOGS", 1)
    economy, name = Economy(formulas, {}, None, 0), f"x{number}"
    quantity = formulas.quantities[name]
    for changed in economy, economy.with_changes({"e": np.array(0.5)}), economy.with_changes({"c": np.array(7.0)}):
        expected = by_rules(changed, name)
        close(by_plan(changed, name), expected, rtol=1e-13)
        # The quick kind of plan finds the one row that is off, by the right amount.
        wrong = expected * np.where(np.arange(len(expected)) == len(expected) - 1, 1.001, 1)
        off = changed.with_changes({name: Table(changed.cells(quantity.domain), wrong)})
        sides = ((quantity.ref, quantity.value),)
        close(planned.bound_errors(off.evaluator(quantity.domain), quantity.domain, sides), [0.001])


def test_a_matrix_product_equals_numpys(formulas):
    m = 2 + np.sin(np.arange(1, 5)[:, None] + 3 * np.arange(1, 5))
    close(by_plan(Economy(formulas, {}, None, 0), "x6"), (2 * (m @ m) * m).ravel())


def test_each_branch_is_planned_on_its_own_rows(monkeypatch):
    economy = economy_of(
        "param cut = 2\nparam e = 2\nset good[i] = 1..4\nparam x[i] = 2 * ((i - cut)^e if i > cut else e / i)"
    )
    powers, original = [], evaluator.evaluate_power
    monkeypatch.setattr(evaluator, "evaluate_power", lambda *arguments: powers.append(1) or original(*arguments))
    close(by_plan(economy, "x"), [4, 2, 2, 8])
    close(by_plan(economy.with_changes({"e": np.array(0.5)}), "x"), [1, 0.5, 2, 2 * 2**0.5])
    assert not powers
    close(by_plan(economy.with_changes({"cut": np.array(1.0)}), "x"), [4, 2, 8, 18])


def test_the_terms_of_a_sum_by_owner_follow_a_change_of_owners():
    economy = economy_of(
        "set firm[f, g] = 1..4\nparam cut = 2\nparam e = 1\nparam owner[f] = 1 if f <= cut else 2\n"
        "param x[f] = sum(g^e for g in firm if owner[g] == owner[f])"
    )
    for name, value, expected in ("e", 2, [5, 5, 25, 25]), ("cut", 3, [6, 6, 6, 4]), ("e", 1, [3, 3, 7, 7]):
        close(economy.with_changes({name: np.array(float(value))}).table("x").values, expected)


def test_a_plan_serves_siblings_until_its_rows_change(monkeypatch):
    economy = economy_of(
        "param n = 4\nparam cut = 1\nparam e = 2\nset good[i] = 1..n\nparam x = 1 + sum(i^e for i in good if i > cut)"
    )
    built, finish = [], plan.Plan.finish
    monkeypatch.setattr(plan.Plan, "finish", lambda self, outputs: built.append(finish(self, outputs)))
    assert economy.table("x").values[0] == 30
    count = len(built)
    assert economy.with_changes({"e": np.array(1.0)}).table("x").values[0] == 10
    assert len(built) == count > 0
    for name, value, expected in ("cut", 2, 26), ("cut", 3, 17), ("n", 2, 5), ("e", 3, 100):
        assert economy.with_changes({name: np.array(float(value))}).table("x").values[0] == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum(tiny[i] * small[j, i] for j in good) / tiny[i] / small[i, i]", 3),
        ("sum(small[i, j] * tiny[j] for j in good) / tiny[i] / small[i, i]", 3),
        ("sum(huge[i, j] * huge[j, i] for j in good) * tiny[i] * small[i, i]", 3),
        ("prod(huge[i, j] for j in good) * tiny[i]^3", 1),
        ("huge[i, i]^2 * tiny[i]^2", 1),
    ],
)
def test_numbers_beyond_doubles_are_left_to_the_rules(formula, expected):
    economy = economy_of(
        "set good[i, j] = 1..3\nparam tiny[i] = 1e-200\nparam small[i, j] = 1e-200\nparam huge[i, j] = 1e200\n"
        f"param x[i] = {formula}"
    )
    close(economy.table("x").values, [expected] * 3)


def test_a_blank_matters_only_in_the_groups_that_are_read():
    firms = pd.DataFrame({"firm": [1, 2, 3, 4], "sector": [1, 1, 2, 2], "size": [1, 2, 3, np.nan]})
    text = (
        "set sector[s] = firms.sector\nset firm[f] in sector = firms.firm\nparam size[f] = firms.size\n"
        "report x[s] = 2 * sum(size[f] if f > 1 else 0 for f in s) if s < {} else 0"
    )
    close(load(text.format(2), firms=firms).solve()["baseline"]["x"], [4, 0])
    economy = economy_of(text.format("n").replace("report", "param n = 2\nparam"), firms=firms)
    with pytest.raises(ModelError, match="`size` is empty"):
        economy.with_changes({"n": np.array(3.0)}).table("x")


def test_an_error_at_the_end_of_a_long_chain_is_found_in_linear_time(monkeypatch):
    chain = "".join(f"param x{n + 1} = 2 * x{n}\n" for n in range(12))
    economy = economy_of("param x0 = 1 in (0, inf)\n" + chain).with_changes({"x0": np.array(-1.0)})
    calls, tabulate = [], Economy._tabulate
    monkeypatch.setattr(Economy, "_tabulate", lambda self, x: (calls.append(x), tabulate(self, x))[1])
    with pytest.raises(ModelError, match="`x0` is -1, outside its domain"):
        economy.table("x12")
    assert len(calls) == 13


@pytest.mark.parametrize("wrong", [1 + 1e-6, np.nan, np.inf, 0, -1])
def test_verification_finds_one_wrong_row(wrong, monkeypatch):
    monkeypatch.setattr(plan, "CHUNK_SIZE", 4)
    monkeypatch.setattr(planner, "MIN_SIZE_FOR_LOGS", 1)
    checked: list[tuple[Problem, Economy]] = []
    bound = verify._bound_errors
    monkeypatch.setattr(verify, "_bound_errors", lambda *both: (checked.append(both), bound(*both))[1])
    load(SETS + "var y[f] > 0\n(y[f] / b[s])^e = a[f]").solve()
    problem, economy = checked[-1]
    assert max(bound(problem, economy)) < 1e-9
    table = economy.table("y")
    values = table.values * np.where(np.arange(table.cells.size) == 9, wrong, 1)
    economy = economy.with_changes({"y": Table(table.cells, values)})
    if np.isnan(wrong):
        with pytest.raises(ModelError, match="`y` has no value for firm 10"):
            verify.find_max_residual(problem, economy)
    else:
        worst = verify.find_max_residual(problem, economy)
        assert worst.row == 9
        assert worst.error > verify.VERIFICATION_TOLERANCE
