"""`start`: which equilibrium it selects, what it refuses, and the tools that show it."""

from pathlib import Path

import pytest
from helpers import baseline, close, load
from pygments.token import Keyword

import hfdsl
from hfdsl.editor.highlighting import HfmLexer
from hfdsl.editor.outline import Outline
from hfdsl.errors import Source
from hfdsl.syntax.formatter import format_source

# Each network has 0.2 or 0.8 of its market as users.
NETWORKS = """
set network[n] = 1..3
param size[n] = 10 * n; param cost = 0.16
var users[n] in (0, size[n])
var share[n] > 0
share[n] = users[n] / size[n]
share[n] * (1 - share[n]) = cost
"""


def test_a_start_selects_the_equilibrium_cell_by_cell_and_in_a_scenario():
    results = load(f"""{NETWORKS}
        start share[n] = 0.9; start share[n] = 0.1 if n == 2
        scenario dearer {{ cost = 0.21 }}
        scenario swapped {{ start share[n] = 1 - baseline.share[n] if n < 3; cost = 0.21 }}
        scenario later from swapped {{ cost = 0.16 }}
    """).solve(strict=True)
    close([x["share"] for x in results.values()], [[0.8, 0.2, 0.8], [0.7, 0.3, 0.7], [0.3, 0.7, 0.7], [0.2, 0.8, 0.8]])


@pytest.mark.parametrize(("first", "found"), [(1, 2), (9, 8)])
def test_the_start_of_a_variable_that_an_equation_gives_is_not_lost(first, found):
    text = f"var users, share > 0; share = users / 10; share + 0.16 / share = 1; start users = {first}"
    close(baseline(text)["users"], found)


def test_a_start_reads_fitted_parameters_and_serves_fits_and_sweeps():
    model = load("""
        param side = 1; param k = 1; param c = 1; var x; x^2 = k + c - 1; start x = 3 * side
        calibrate { free side; match side = -c }
        calibrate { free k; match x^4 = 16 }
    """)
    close(model.solve()["baseline"]["x"], -2)
    close(model.sweep({"c": [-2, -1, 1, 2]}, workers=1).x, [2, 2, -2, -2])


def test_a_start_that_leads_nowhere_is_given_up():
    close(baseline("var x; log(x) + sqrt(x) = 1 + log(4) + 1; start x = -1e6")["x"], 4)


def test_start_is_still_a_name():
    result = baseline("param start = 2; var x; start * x = 6; report y = start if start else 0\nstart: x = x if 0")
    assert (result["x"], result["y"]) == pytest.approx((3, 2))
    assert baseline("var start; start = 2; start start = 1")["start"] == pytest.approx(2)


def test_a_scenario_may_replace_the_market_of_a_started_variable():
    results = load("""
        set firm[f] = 1..2
        market goods { var p[f], y[f], Q > 0; sells y[f] at p[f]; conduct cournot
                       Q = sum(y[f] for f in firm); p[f] = 4 - Q }
        maximize profit[f] = (p[f] - 1) * y[f] over y[f]
        start Q = 1.5
        scenario apart { market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot; p[f] = 4 - y[f] } }
    """).solve()
    close([x["y"] for x in results.values()], [[1, 1], [1.5, 1.5]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("start cost = 1", "`cost` is a parameter, and only a variable"),
        ("start user[n] = 1", "no variable `user`"),
        ("let z = 1; start z = 1", "`z` is a named expression, not a variable"),
        ("start users[n] = 15", r"starts at 15 for network 1, outside its bounds \(0, 10\)"),
        ("scenario s { start share[3] = 0 }", r"starts at 0 for network 3, outside its bounds \(0, inf\)"),
        ("start users[n] = share[n]", "a start cannot depend on the variable `share`"),
        ("start users[7] = 1", "no element 7"),
        ("start users[n] = log(cost - 1) * 0.1", "gives `users` no number for network 1"),
        ("start users[n]", r"Write `start p\[f\] = value`"),
        ("market m { start cost = 1 }", "outside any block but a scenario"),
        ("set firm[f] continuum; var y[f]; y[f] = 1; start y[f] = 1", "continuum"),
    ],
)
def test_a_faulty_start_is_refused_at_its_line(line, message):
    with pytest.raises(hfdsl.ModelError, match=f"(?s)hfm:8:.*{message}"):
        load(NETWORKS + line).solve()


def test_the_tools_know_it(command):
    text = "start share[n] = 0.9 if n > 1\nscenario low { start users[1] = cost }\n"
    assert format_source(Source("m", "start  share [n]=0.9 if n>1\nscenario low{start users[1]=cost}")) == text
    assert [word.strip() for kind, word in HfmLexer().get_tokens(text) if kind is Keyword].count("start") == 2
    assert "first point" in Outline(Source("m", text)).meaning(2).description
    Path("m.hfm").write_text(NETWORKS + text)
    assert "start share[n] = 0.9 if n > 1" in command("compile", "m.hfm", "--out", "m.tex").out
    assert "start users[n] = cost if n == 1" in command("compile", "m.hfm", "--scenario", "low").out
    assert "First point" in (latex := Path("m.tex").read_text("utf-8")) and latex.count("start") >= 2
