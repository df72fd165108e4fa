"""Past a limit comes a refusal that names it, before memory is taken. Within it, the answer."""

import gzip
import tracemalloc
from pathlib import Path

import pytest
from helpers import baseline, load

from hfdsl import ModelError, SolveError
from hfdsl.support import limits


def series(count):
    return "param q = 0.5\nreport r = " + " + ".join(f"q^{power}" for power in range(count))


def lines(template, count):
    return "".join(template.format(this=at + 1, last=at) + "\n" for at in range(count))


REFUSED = {
    "larger than 1 MB": "# a comment\n" * 100_000,
    "nest more than 60 deep": "report r = " + "(" * 61 + "1" + ")" * 61,
    "chains over 200 operators": series(300),
    "has over 100,000,000 elements": "set s[i] = 1..100000\nset firm[f] in s count 1e6",
    "takes 729,000,000,000 rows": "set t[i, j, k] = 1..9000\n"
    "report r = sum(i * j * k for i in t for j in t for k in t)",
    "has 81,000,000 unknowns": "set t[i, j] = 1..9000\nvar x[i, j]\nx[i, j] = i + j",
    "takes over 5,000 different calls": "var x\nfunction h0(v) = tanh(v)\n"
    + lines("function h{this}(v) = h{last}(h{last}(v))", 40)
    + "h40(x) = 0",
    "definitions nest too deeply": lines("let a{last} = a{this} + 1", 450) + "let a450 = 1",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_model_past_a_limit_is_refused_with_little_memory(message):
    baseline("var x\nx = 1")
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=message):
            baseline(REFUSED[message])
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_model_at_the_limits_is_solved_and_printed(command):
    Path("long.hfm").write_text(series(limits.CHAIN) + "\nreport deep = " + "-(" * 60 + "1" + ")" * 60)
    finished = command("solve", "long.hfm", "--json")
    assert '"r": 2.0' in finished.out and '"deep": 1.0' in finished.out
    assert [command(*words, "long.hfm").status for words in (["fmt"], ["report", "--out", "r.html"])] == [0, 0]


@pytest.mark.parametrize(
    ("limit", "message"), [("DATA_BYTES", "unpacks to more"), ("TABLE_CELLS", "cells"), ("TABLE_COLUMNS", "columns")]
)
def test_a_table_past_a_limit_is_refused(tmp_path, monkeypatch, limit, message):
    (tmp_path / "f").write_bytes(gzip.compress((",".join(["1"] * 2000) + "\n").encode() * 3))
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(ModelError, match=message):
        baseline("set firm[f] = rows(firms)", firms=tmp_path / "f")


def test_settings_that_hold_themselves_are_refused(command):
    Path("p.yaml").write_text("gamma: &all [*all]\n")
    finished = command("solve", "oligopoly", "--params", "p.yaml")
    assert finished.status == 2 and "nests over 60 deep" in finished.err


# Each of the 100,000 periods is worked out after the one before, which takes minutes.
SLOW = """
param T = 1
set time[t] = 0..T
param k[t] = 1 if t == 0 else k[t - 1] + 1
report last = k[T]
scenario long { T = 100000 }
"""


def test_the_time_limit_stops_a_scenario_and_keeps_what_was_solved():
    model = load(SLOW)
    model.solve(scenarios=[])
    with pytest.raises(SolveError, match="time limit was reached before the scenario `long`") as stopped:
        model.solve(time_limit=2)
    assert stopped.value.results["baseline"]["last"] == 2


def test_the_time_limit_gives_the_status_of_no_solution(command):
    Path("slow.hfm").write_text(SLOW)
    finished = command("solve", "slow.hfm", "--set", "T=100000", "--time-limit", "0.3")
    assert finished.status == 3 and "time limit" in finished.err
