"""The options of the deviation check, where its figure is shown, and strict runs."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

import hfdsl
from hfdsl.study.study import Study

# At k = 2 the scenario changes nothing, and a note says so.
MODEL = """
param k = 1
var y > 0
maximize gain = k * log(y) - y over y
scenario more { k = 3 if k < 2 }
"""
FIGURES = {"all": 3e-9, "sample": 2e-9, "none": None}


@pytest.fixture
def run(command):
    Path("m.hfm").write_text(MODEL)
    return lambda name, *options: command(name, "m.hfm", *options)


@pytest.fixture
def marked(monkeypatch):
    """Makes each solution's figure tell which coverage its study was given."""
    solution = Study.solution
    monkeypatch.setattr(
        Study, "solution", lambda self, name: replace(solution(self, name), deviation=FIGURES[self.verify])
    )


@pytest.mark.parametrize("verify", FIGURES)
def test_the_figure_reaches_every_output(run, marked, verify):
    options, figure = ([] if verify == "sample" else ["--verify", verify]), FIGURES[verify]
    printed = run("solve", "--out", "out", *options).out
    assert re.findall(r"deviation +(\S+)", printed) == ([f"{figure:.0e}"] if figure else [])
    stored = hfdsl.load_results("out")
    assert (stored["baseline"].deviation, stored.provenance["verify"]) == (figure, verify)
    for more in ([], ["--replications", 2, "--workers", 1]):
        assert json.loads(run("solve", "--json", *options, *more).out)["scenarios"]["baseline"]["deviation"] == figure
    assert json.loads(run("sweep", "--vary", "k=1", "--json", *options).out)["rows"][0]["deviation"] == figure
    results = hfdsl.load("m.hfm").solve(verify=verify)
    results.report("m.html")
    assert results["baseline"].deviation == figure
    assert ("largest gain from a deviation" in Path("m.html").read_text("utf-8")) == bool(figure)


def test_an_unknown_coverage_is_refused(run):
    finished = run("solve", "--verify", "some")
    assert finished.status == 2 and "`all`, `sample` or `none`, not `some`" in finished.err
    with pytest.raises(hfdsl.ModelError, match="not `False`"):
        hfdsl.load("m.hfm").solve(verify=False)


def test_saved_tasks_serve_a_strict_run_but_not_another_coverage(run):
    options = ("--vary", "k=1,2", "--workers", 1, "--out", "out")
    assert [run("sweep", *options, *more).status for more in ([], ["--strict"])] == [0, 3]
    assert "the options changed" in run("sweep", *options, "--verify", "all").err


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        (["solve", "--out", "out"], "out/scenarios.csv"),
        (["solve", "--replications", 2, "--workers", 1, "--out", "out"], "out/replications.csv"),
        (["sweep", "--vary", "seed=1", "--out", "out"], "out/sweep.csv"),
        (["report"], "m.html"),
    ],
)
def test_a_strict_command_fails_on_a_note_and_keeps_its_results(run, arguments, written):
    finished = run(*arguments, "--strict", "--set", "k=2")
    assert finished.status == 3 and "Note:" in finished.err and "`--strict`" in finished.err
    assert finished.out and Path(written).exists()
    assert run(*arguments, "--strict", *(["--restart"] if "--out" in arguments else [])).status == 0


def test_a_strict_call_raises_with_its_results(run):
    model = hfdsl.load("m.hfm")
    assert model.solve(strict=True)["baseline"]["y"] == pytest.approx(1)
    with pytest.raises(hfdsl.SolveError, match="changes nothing") as solved:
        model.solve(set={"k": 2}, strict=True)
    with pytest.raises(hfdsl.SolveError, match="`notes` for 2 rows") as swept:
        model.sweep({"k": [1, 2]}, strict=True, workers=1)
    with pytest.raises(hfdsl.SolveError, match="with seed 1") as replicated:
        model.replicate(2, set={"k": 2}, strict=True, workers=1)
    assert solved.value.results["baseline"]["y"] == pytest.approx(2)
    assert swept.value.results.y.tolist() == pytest.approx([1, 3, 2, 2])
    assert replicated.value.results["mean"]["baseline", "y"] == pytest.approx(2)


def test_verbose_shows_the_route_on_standard_error_for_that_command_alone(run):
    Path("m.hfm").write_text("var x, y > 0; x + y^2 = 7; x^2 + y = 11")
    shown, plain = run("solve", "--verbose"), run("solve")
    assert re.search(r"^ +\d+\.\d\ds +linear solver for 2 unknowns: dense LU$", shown.err, re.MULTILINE)
    assert (shown.out, plain.err) == (plain.out, "")
