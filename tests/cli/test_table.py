"""What the printed table shows, and how."""

import json
import re
from pathlib import Path

import pytest

import hfdsl
from hfdsl.results.render.tables import format_row

MODEL = """
param a = 1 "productivity"
param fixed = 3
param given = 1
param fitted = 1
var Y > 0
Y = a * fixed * given * fitted
calibrate { free fitted; match Y = 7 }
scenario boom { a = 1.1 }
report gain = 100 * (Y / baseline.Y - 1) "gain in output, in percent"
"""


@pytest.fixture
def table(command):
    """Solves a model, and gives the words of each printed line by its label."""

    def run(text, *options):
        Path("m.hfm").write_text(text, "utf-8")
        finished = command("solve", "m.hfm", *options)
        assert finished.status == 0, finished.err
        rows = (re.split(r"\s{2,}", line.strip()) for line in finished.out.splitlines())
        return {label: cells for label, *cells in rows}

    return run


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([6.0, 6.6, 0.0, -0.0], ["6.0", "6.6", "0", "0"]),
        ([8845.8512, 10044.81], ["8845.9", "10044.8"]),
        ([120.0, 0.00123456], ["120.00000", "0.00123"]),
        ([0.5, 1.25e-15], ["5.00e-01", "1.25e-15"]),
        ([2e12, 3e9], ["2e+12", "3e+09"]),
        ([0.99999999, 1.0], ["1", "1"]),
        ([float("nan"), None, "text", float("inf"), 1.5], ["", "", "text", "inf", "1.5"]),
    ],
)
def test_a_row_has_one_format(values, texts):
    assert format_row(values) == texts


def test_parameters_are_shown_if_changed_set_or_fitted(table, command):
    rows = table(MODEL, "--set", "given=2")
    assert rows["gain"] == ["0", "10", "gain in output, in percent"] and rows["a"] == ["1.0", "1.1", "productivity"]
    assert {"given", "fitted"} <= rows.keys() and "fixed" not in rows
    assert table(MODEL, "--all")["fixed"] == ["3", "3"]
    assert json.loads(command("solve", "m.hfm", "--json").out)["scenarios"]["boom"]["values"]["fixed"] == 3


def test_a_model_with_no_report_shows_what_it_computes(table):
    assert table("set firm[f] = 1..3; param k = 2; var y[f]; y[f] = k * f")["y, max"] == ["6"]
    assert table("param k = 2; param twice = 2 * k")["twice"] == ["4"]


NOISE = """
set firm[f] = 1..7
param tenth = 0.1
param tiny = 1e-15
param near = 1.000000000001
param big = 1e15
var price > 0
var free_price
var total
var balance
var twice
price = 3 * tiny
free_price = 2 * tiny
total = 1 + free_price
balance = tenth + 0.2 - 3 * sqrt(tenth^2) * exp(1e-16 * total) + sin(3.141592653589793 * exp(tiny^2))
twice = 2 * balance
report rounded = sum(tenth for f in firm if f <= 3) - 0.3
report in_large_units = big * (tenth + 0.2) - 3e14
report spread = std(sqrt(f * tenth)^2 / f for f in firm)
report cells[f] = sqrt(f * tenth)^2 / f - tenth
report inverse = 1 / rounded
report small_gap = price - free_price
report small_change = near - 1
report one = (big + 1) - 1e15
report tail = exp(-400 * tenth)
"""


def test_noise_is_0_and_tiny_values_are_not(table, command):
    rows = table(NOISE, "--all")
    exact = json.loads(command("solve", "m.hfm", "--json").out)["scenarios"]["baseline"]["values"]
    for name in "rounded", "in_large_units", "spread", "balance", "twice":
        assert rows[name] == ["0"] and exact[name] != 0, name
    assert rows["cells, min"] == rows["cells, max"] == ["0"]
    tiny = {"tiny": 1e-15, "price": 3e-15, "free_price": 2e-15, "small_gap": 1e-15, "small_change": 1e-12}
    for name, value in {**tiny, "one": 1, "tail": 4.248e-18, "inverse": exact["inverse"]}.items():
        assert float(rows[name][0]) == pytest.approx(value, rel=1e-3, abs=0), name
    results = hfdsl.load("m.hfm").solve()
    results.save("saved")
    for shown in results, hfdsl.load_results("saved"):
        assert re.search(r"rounded\s*</th>\s*<td>0</td>", shown._repr_html_())


def test_many_scenarios_and_long_descriptions_fit_80_columns(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    scenarios = "\n".join(f"scenario reform_{n} {{ a = {n} / 7 }}" for n in range(1, 15))
    description = "a description that goes on " * 5
    Path("m.hfm").write_text(f'{MODEL}\n{scenarios}\nreport 産出 = Y "{description}"', "utf-8")
    out = command("solve", "m.hfm").out
    assert all(len(line) <= 80 and line == line.rstrip() for line in out.splitlines())
    assert len(re.findall(r"reform_\d+", out)) == 14 and " ".join(out.split()).count(description) == 1


def test_replications_follow_the_same_rules(table):
    rows = table(MODEL + "report rounded = 0.1 * fixed - 0.3", "--replications", 2, "--workers", 1)
    assert rows["gain"] == ["0", "10", "gain in output, in percent"] and rows["rounded"] == ["0", "0"]
    assert "fixed" not in rows and "a" in rows
