import io
import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import close, load

import hfdsl
from hfdsl.cli.arguments import parse_value_list
from hfdsl.compile.system.expanded import ExpandedSystem
from hfdsl.results.sweeps import points

# Equal firms, so the markups have closed forms.
MARKET = """
param n = 2; param gamma = 4 in (1, inf); param theta = 2; param k = 2; param weight[f] = 1
set firm[f, g] = 1..n
param u ~ uniform(0, 1)
market goods {
    var p[f], y[f], P > 0
    sells y[f] at p[f]
    conduct cournot
    y[f] = (p[f] / P)^(-gamma) * P^(-theta)
    P^(1 - gamma) = sum(p[g]^(1 - gamma) for g in firm)
}
p[f] = goods.markup[f]
var Y > 0
Y^2 = k - 1
report markup = mean(p[f] for f in firm)
report total = sum(weight[f] for f in firm)
scenario less { k = k - 2 }
"""


@pytest.fixture
def sweep(command):
    Path("m.hfm").write_text(MARKET)
    return lambda *options: command("sweep", "m.hfm", *options)


@pytest.fixture
def solved(monkeypatch):
    """The value of `k` at each point that is solved."""
    calls, solve = [], points._PointSolver.__call__
    monkeypatch.setattr(points._PointSolver, "__call__", lambda *x: calls.append(x[1][0].set["k"]) or solve(*x))
    return calls


def rows(finished):
    return pd.read_csv(io.StringIO(finished.out))


def test_a_grid_gives_the_closed_forms(sweep):
    grid = "--vary", "n=2..3", "--vary", "gamma=3,9/2", "--vary", "goods.conduct=cournot,bertrand"
    assert sweep(*grid, "--set", "k=5", "--out", "out").status == 0
    table = pd.read_csv("out/sweep.csv")
    assert list(table)[:6] == ["n", "gamma", "goods.conduct", "scenario", "converged", "residual"]
    assert table.scenario.tolist() == ["baseline", "less"] * 8 and table.n.tolist() == [2] * 8 + [3] * 8
    share = 1 / table.n
    cournot = (1 - share) / table.gamma + share / 2
    bertrand = 1 / (table.gamma * (1 - share) + 2 * share)
    close(table.markup, 1 / (1 - cournot.where(table["goods.conduct"] == "cournot", bertrand)))
    close(table.Y**2, [4, 2] * 8)


def test_a_failed_point_is_a_marked_row(sweep):
    Path("p.yaml").write_text("- {gamma: 0.5}\n- {k: 2}\n- {k: 4, weight: {1: 7}}\n")
    finished = sweep("--points", "p.yaml")
    table = rows(finished)
    assert finished.status == 3 and table.converged.tolist() == [False, False, True, False, True, True]
    assert (
        "outside its domain" in table.failure[0] and "`less`" in table.failure[3] and "At gamma = 0.5" in finished.err
    )
    assert table.markup.isna().tolist() == table.failure.notna().tolist() == (~table.converged).tolist()
    assert table.gamma.tolist() == [0.5, 0.5, 4, 4, 4, 4] and table.total[4] == 8
    assert table[["k", "k.solved"]][4:].to_numpy().tolist() == [[4, 4], [4, 2]]


def test_a_yaml_grid_crosses_with_vary_and_a_seed_is_that_of_solve(sweep):
    Path("p.yaml").write_text("seed: 3..4\ngoods: [monopolistic]\n")
    found = json.loads(sweep("--points", "p.yaml", "--vary", "k=4,5", "--scenario", "baseline", "--json").out)["rows"]
    model = hfdsl.load("m.hfm")
    draws = [model.solve(seed=seed, scenarios=[])["baseline"]["u"] for seed in (3, 3, 4, 4)]
    assert [row["u"] for row in found] == draws and draws[0] != draws[2] and found[0]["failure"] is None
    close([row["markup"] for row in found], 4 / 3)


def test_a_second_run_solves_only_what_is_new(sweep, solved):
    sweep("--vary", "k=4,5", "--out", "out")
    assert sweep("--vary", "k=4..6", "--out", "out").status == 0 and solved == [4, 5, 6]
    close(pd.read_csv("out/sweep.csv").Y ** 2, [3, 1, 4, 2, 5, 3])


def test_a_point_that_ran_out_of_time_is_tried_again(sweep):
    assert "time limit" in rows(sweep("--vary", "k=4", "--time-limit", "1e-9")).failure[0]
    assert sweep("--vary", "k=4", "--time-limit", "1e-9", "--out", "out").status == 3
    assert sweep("--vary", "k=4", "--out", "out").status == 0


@pytest.mark.parametrize("changed", ["model", "data", "options"])
def test_a_changed_run_is_refused_until_it_restarts(sweep, changed):
    tables = 'data d = "d.csv"; set row[r] = rows(d); param v[r] = d.x; report x = sum(v[r] for r in row)'
    Path("m.hfm").write_text(MARKET + tables)
    Path("d.csv").write_text("x\n1\n")
    options = ["--vary", "k=4", "--out", "out"]
    assert sweep(*options).status == 0
    before = Path("out/sweep.csv").read_text()
    if changed == "model":
        Path("m.hfm").write_text(Path("m.hfm").read_text().replace("sum(v[r]", "sum(3 * v[r]"))
    elif changed == "data":
        Path("d.csv").write_text("x\n3\n")
    else:
        options += ["--set", "v=3"]
    refused = sweep(*options)
    assert refused.status == 2 and f"the {changed} changed" in refused.err
    assert Path("out/sweep.csv").read_text() == before
    assert sweep(*options, "--restart").status == 0 and pd.read_csv("out/sweep.csv").x[0] == 3


def test_a_warm_start_takes_fewer_steps_to_the_same_answers(monkeypatch):
    steps, evaluate = [], ExpandedSystem.evaluate
    monkeypatch.setattr(ExpandedSystem, "evaluate", lambda *x, **named: steps.append(1) or evaluate(*x, **named))
    model = load(MARKET.replace("= goods.markup[f]\n", "= goods.markup[f] * f\n"))
    grid = {"gamma": [10 + x / 10 for x in range(8)]}
    cold, cold_steps = model.sweep(grid, scenarios=[], workers=1, cold=True), len(steps)
    warm = model.sweep(grid, scenarios=[], workers=1)
    assert len(steps) - cold_steps < 0.8 * cold_steps
    close(warm[["P", "markup"]], cold[["P", "markup"]], rtol=1e-8)


def test_a_warm_start_moves_no_value_that_a_fit_leaves_alone():
    model = load("""
        param k = 1; param b = 1; param c = 2; set item[i] = 1..2; param a[i] = k * c * i; var x
        x = a[1] + a[2] + b * c
        calibrate { free b; match b = c * k }
        calibrate { free c; free a[i] if i == 2; match x = 10 * k; match c = 3 }
        report first = a[1]
    """)
    table = model.sweep({"k": range(1, 6)})
    close(table[["first", "b", "x"]], [[3 * k, 2 * k, 10 * k] for k in range(1, 6)])


def test_the_models_names_come_before_the_tables_own():
    model = load("param seed = 1; var x; x = 2 * seed\nreport residual = 3 * x")
    table = model.sweep(pd.DataFrame({"seed": [1.5, 2]}))
    assert table.residual.tolist() == pytest.approx([9, 12]) and (table.residual_ < 1e-10).all()


def test_python_warns_of_failed_rows():
    with pytest.warns(UserWarning, match="`failure` for 1 row"):
        assert load(MARKET).sweep({"k": [2, 4]}).converged.tolist() == [True, False, True, True]


def test_replications_resume_and_keep_each_seeds_row(command, solved):
    Path("m.hfm").write_text(MARKET)
    options = "solve", "m.hfm", "--set", "k=4", "--out", "out", "--json", "--replications"
    command(*options, 2)
    mean = json.loads(command(*options, 3).out)["scenarios"]["baseline"]["values"]["u"]
    table = pd.read_csv("out/replications.csv")
    assert len(solved) == 3 and table.seed.tolist() == [0, 0, 1, 1, 2, 2] and mean == pytest.approx(table.u.mean())
    failed = command("solve", "m.hfm", "--replications", 2)
    assert (failed.status, failed.out) == (3, "") and "with seed 0" in failed.err


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1,0.2,...,0.5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("3, 2, ..., -1, 1/4", [3, 2, 1, 0, -1, 0.25]),
        ("-1..1,1e-3", [-1, 0, 1, 0.001]),
        ('cournot by owner[f, j],"a,b",01', ["cournot by owner[f, j]", "a,b", "01"]),
    ],
)
def test_lists_of_values(text, values):
    assert parse_value_list(text) == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "nothing to vary"),
        (["--vary", "gama=2,3"], "Did you mean `gamma`?"),
        (["--vary", "Y=2,3"], "`Y` is not a parameter"),
        (["--vary", "k=2,,3"], "a value is missing"),
        (["--vary", "k=2", "--vary", "k=3"], "varied twice"),
        (["--vary", "k=1,3,...,6"], "is not a range"),
        (["--vary", "k=1,...,6"], "is not a range"),
        (["--vary", "k=0.5..2"], "is not a range"),
        (["--vary", "k=1..2000", "--vary", "n=1..2000"], "4,000,000 points"),
        (["--vary", "seed=1,1.5"], "whole number"),
        (["--vary", "goods=cournot,cornot"], "cornot"),
        (["--vary", "k=4,5", "--set", "kk=1"], "Did you mean `k`?"),
        (["--vary", "k=4", "--workers", "0"], "from 1 up"),
        (["--vary", "k=4", "--cluster", ""], "address of its scheduler"),
        (["--vary", "k=4", "--time-limit", "-1"], "time limit"),
        (["--vary", "k=4", "--out", "m.hfm"], "is a file"),
        (["--points", "m.hfm"], "`m.hfm`"),
    ],
)
def test_bad_arguments(sweep, options, message):
    finished = sweep(*options)
    assert (finished.status, finished.out) == (2, "") and message in finished.err
