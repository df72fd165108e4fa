"""A scenario that fails costs nothing else."""

import json
import math
from pathlib import Path

import pytest
from helpers import close, load

import hfdsl

MODEL = """
set firm[f] = 1..2
param k = 1 in (-5, 5)
var y[f] > 0
y[f] = k * f
scenario impossible { k = -k }
scenario outside { k = 6 * k }
scenario further from outside { k = 1 }
scenario double { k = 2 * k }
report total = sum(y[f] for f in firm)
"""
ESTIMATED = """
set firm[f] = 1..4
param mu = 0
param shift = 0
var y > 0
y = mu + shift
estimate average { free mu; moments f - mu for f in firm }
"""


def test_the_error_holds_what_was_solved(tmp_path):
    with pytest.raises(hfdsl.SolveError) as raised:
        load(MODEL).solve()
    raised.value.results.save(tmp_path)
    for results in (raised.value.results, hfdsl.load_results(tmp_path)):
        assert results.table("total").loc["total"].to_dict() == pytest.approx({"baseline": 3, "double": 6})
        assert list(results.failures) == ["impossible", "outside", "further"]
        with pytest.raises(KeyError, match="`further` is not solved.*outside its domain"):
            results["further"]


def test_a_fault_in_one_scenario_keeps_the_others_and_the_exit_status(command):
    Path("m.hfm").write_text(MODEL)
    finished = command("solve", "m.hfm", "--out", "out", "--json")
    assert finished.status == 2 and finished.err.count("outside its domain") == 1
    assert [x["converged"] for x in json.loads(finished.out)["scenarios"].values()] == [True, False, False, False, True]
    close(hfdsl.load_results("out")["double"]["y"], [2, 4])
    assert command("solve", "m.hfm", "--scenario", "outside", "--replications", 2, "--workers", 1).status == 2


def test_a_report_that_reads_a_failed_scenario_is_blank():
    text = MODEL + "report loss[f] = y[f] - impossible.y[f]\nreport worst = max(loss[f] for f in firm)"
    with pytest.raises(hfdsl.SolveError) as raised:
        load(text).solve(scenarios="double")
    results = raised.value.results
    assert list(results.failures) == ["impossible"] and results["double"]["total"] == pytest.approx(6)
    assert results["double"]["loss"].isna().to_list() == [True, True] and math.isnan(results["baseline"]["worst"])
    assert results.notes[0] == "the report `loss` is blank, since it reads `impossible`, which is not solved."


def test_a_sweep_loses_only_the_faulty_row_and_loads_back(tmp_path):
    with pytest.warns(UserWarning, match="1 row of the sweep"):
        table = load(MODEL).sweep({"k": [0.5, 1]}, scenarios="outside", out=tmp_path, workers=1)
    close(table.total, [1.5, 9, 3, math.nan])
    loaded = hfdsl.load_sweep(tmp_path)
    assert loaded.to_csv() == table.to_csv() and loaded.attrs == table.attrs and loaded.converged.dtype == bool


def test_estimates_outlast_a_baseline_with_no_solution(command):
    Path("m.hfm").write_text(ESTIMATED)
    finished = command("solve", "m.hfm", "--set", "shift=-9", "--out", "out", "--format", "svg")
    assert finished.status == 3 and "average: converged, 4 observations" in finished.out
    close(hfdsl.load_results("out").estimates.estimate, [2.5], 1e-6)
    assert command("report", "m.hfm", "--set", "shift=-9").status == 3
    assert all(part in Path("m.html").read_text("utf-8") for part in ("baseline is not solved", "<td>2.5</td>"))


def test_a_run_that_solves_nothing_leaves_earlier_results(command):
    Path("m.hfm").write_text(ESTIMATED)
    assert [command("solve", "m.hfm", "--set", f"shift={x}", "--out", "out").status for x in (-9, 1, -9)] == [3, 0, 3]
    close(hfdsl.load_results("out")["baseline"]["y"], 3.5, 1e-6)
