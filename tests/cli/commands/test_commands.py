import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, close

TRADE = """
set country[i, j] = {"NO", "SE"}
param size[i] = 1; param k = 2; param name = "x"
var X[i, j] > 0 if i != j
var Y > 0
X[i, j] = k * size[i] if i != j
Y^2 = k - 1
report total = sum(X[i, j] for i in country for j in country)
scenario more { k = 5 }
"""


@pytest.fixture
def trade(command):
    Path("trade.hfm").write_text(TRADE)
    return lambda *options: command("solve", "trade.hfm", *options)


def values(finished, scenario="baseline"):
    return json.loads(finished.out)["scenarios"][scenario]["values"]


def test_json_is_one_object_with_every_scalar(trade):
    finished = trade("--json", "--solver", "ipopt")
    printed = json.loads(finished.out)
    assert (finished.status, finished.err, set(printed["seconds"])) == (0, "", {"read", "compile", "solve", "verify"})
    assert printed["scenarios"]["more"]["converged"] and printed["scenarios"]["more"]["residual"] < 1e-10
    assert values(finished, "more") == pytest.approx({"k": 5, "name": "x", "Y": 2, "total": 10})


def test_set_overrides_params_and_yaml_keeps_its_keys(trade):
    Path("p.yaml").write_text("k: 9\nsize:\n  NO: 1e-3\n")
    close(values(trade("--json", "--params", "p.yaml"))["total"], 9.009)
    close(values(trade("--json", "--params", "p.yaml", "--set", "k=7/2"))["total"], 3.5035)


def test_out_writes_a_table_for_each_set_and_can_write_again(trade):
    assert trade("--out", "out").status == trade("--out", "out", "--set", "k=3").status == 0
    pairs = pd.read_csv("out/baseline/country-country.csv")
    assert list(pairs.columns) == ["country_1", "country_2", "X"]
    close(pairs.X.fillna(0), [0, 3, 3, 0])
    assert pd.read_csv("out/more/country.csv").to_dict("list") == {"country": ["NO", "SE"], "size": [1, 1]}
    assert json.loads(Path("out/manifest.json").read_text())["hfdsl_format"] == 1


def test_out_leaves_other_files_alone(trade):
    Path("out/more").mkdir(parents=True)
    Path("out/more/country.csv").write_text("mine")
    finished = trade("--out", "out")
    assert finished.status == 2 and "was not written by hfdsl" in finished.err
    assert [path.read_text() for path in Path("out").rglob("*.*")] == ["mine"]


def test_a_failed_scenario_shows_no_values_and_keeps_the_others(command):
    Path("m.hfm").write_text(TRADE + "scenario none { k = 0.5 }")
    finished = command("solve", "m.hfm", "--json", "--out", "out")
    scenarios = json.loads(finished.out)["scenarios"]
    assert finished.status == 3 and "the scenario `none`" in finished.err
    assert [scenario["converged"] for scenario in scenarios.values()] == [True, True, False]
    assert scenarios["none"]["values"] == {} and not Path("out/none").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "kk=1"], "Did you mean `k`?"),
        (["--set", "k"], "NAME=VALUE"),
        (["--set", "Y=1"], "`Y` is not a parameter"),
        (["--set", "k=two"], 'the text "two"'),
        (["--set", "k=nan"], "must be set to a number"),
        (["--scenario", "mor"], "Did you mean `more`?"),
        (["--data", "firms=f.csv"], "no data table `firms`"),
        (["--conduct", "goods=cournot"], "no market `goods`"),
        (["--solver", "fast"], "no solver `fast`"),
        (["--params", "none.yaml"], "cannot read"),
        (["--out", "trade.hfm"], "is a file"),
        (["--unknown"], "--unknown"),
    ],
)
def test_bad_arguments(trade, options, message):
    finished = trade(*options)
    assert (finished.status, finished.out) == (2, "") and message in finished.err


def test_conduct_acts_before_fitting(command):
    finished = command("solve", "oligopoly", "--conduct", "goods=monopolistic", "--scenario", "monopolistic", "--json")
    close([values(finished)["aggregate_markup"], values(finished, "monopolistic")["gain"]], [10.5 / 9.5, 0], atol=1e-9)


def test_check_counts_and_models_lists(command):
    Path("trade.hfm").write_text(TRADE)
    assert "3 equations, 3 unknowns" in command("check", "trade.hfm").out
    assert all(name in command("models").out for name in ("oligopoly", "misallocation", "oligopsony"))


def test_the_printed_markup_is_the_derived_one(command):
    lines = command("compile", "oligopoly").out.splitlines()
    assert "p[f] / goods.markup[f] = profit.technology[f]" in lines
    printed = [line for line in lines if line.startswith(("let share_1", "goods.markup"))]
    check = "report error = max(abs(printed[f] - markup[f]) for f in firm)"
    text = "\n".join(['model "Check" extends "oligopoly"', *printed, check])
    Path("check.hfm").write_text(text.replace("goods.markup", "let printed"))
    assert values(command("solve", "check.hfm", "--json"))["error"] < 1e-12


STANDALONE = """
import sys, casadi
f = casadi.Function.load("m.casadi")
x = f(x=0)["start"]
z = casadi.MX.sym("z", x.numel())
at = f(x=z)
derivative = casadi.Function("jac_g", [z, casadi.MX.sym("p", 0)], [at["residual"], at["jacobian"]])
ipopt = {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes", "tol": 1e-11}
options = {"jac_g": derivative, "print_time": False, "ipopt": ipopt}
point = f(x=casadi.nlpsol("s", "ipopt", {"x": z, "g": at["residual"]}, options)(x0=x, lbg=0, ubg=0)["x"])
assert "hfdsl" not in sys.modules
print(point["format_version"], float(casadi.dot(point["var_p"], point["var_y"])))
"""


def test_the_casadi_file_solves_with_casadi_alone(command):
    assert command("compile", "oligopoly", "--out", "m.casadi").status == 0
    printed = subprocess.run([sys.executable, "-c", STANDALONE], capture_output=True, text=True, check=True).stdout
    close(printed.split(), [1, pd.read_csv(ROOT / "models/data/generated_firms.csv").sales.sum()])
