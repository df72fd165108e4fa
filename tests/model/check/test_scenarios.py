import pandas as pd
import pytest
from helpers import close, load

import hfdsl

BASE = """
set c[i] = {"a", "b"}
param k = 2
param m = 3
param twice = 2 * k
param h[i] = 1
wedge tau = 0.5
wedge tax[i] = 0
var x > 0
rule: x = twice * m + tau + sum(h[i] + tax[i] for i in c)
"""


def solved(text, **options):
    return load(BASE + text).solve(**options)


def test_assignments_are_simultaneous_and_formulas_follow():
    swap = solved("scenario swap { k = m; m = k }")["swap"]
    assert (swap["k"], swap["m"], swap["twice"]) == (3, 2, 6)


def test_a_formula_that_was_set_stays():
    results = solved("scenario one { twice = 10 }\nscenario two from one { k = 7 }")
    assert results["two"]["twice"] == 10
    assert solved("scenario up { k = 7 }", set={"twice": 1})["up"]["twice"] == 1


def test_assignments_may_pick_cells_and_read_the_baseline():
    results = solved('scenario one { h["b"] = baseline.x }\nscenario two from one { h[i] = 2 * h[i] if i == "a" }')
    close(results["two"]["h"], [2, 14.5])


def test_without_restores_the_value_in_the_file():
    results = solved("scenario one { without tau }\nscenario all { without wedges }", set={"tau": 9, "tax": {"a": 1}})
    close([results[name]["x"] for name in ("baseline", "one", "all")], [24, 15.5, 14.5])


def test_a_scenario_replaces_a_labelled_equation_and_its_children_keep_it():
    results = solved("scenario two from one { k = 5 }\nscenario one { rule: x = k * baseline.x }")
    close([results["one"]["x"], results["two"]["x"]], [29, 72.5])


def test_reports_read_other_scenarios():
    results = solved("scenario up { k = 4 }\nreport gap = up.x - x", scenarios=[])
    assert list(results) == ["baseline"]
    close(results["baseline"]["gap"], 12)


def test_calibration_moves_formulas_with_a_freed_parameter_and_scenarios_do_not_refit():
    results = solved("calibrate { free k; match x = 32.5 }\nscenario more { m = 6 }")
    close([results["baseline"]["k"], results["baseline"]["twice"], results["more"]["x"]], [5, 10, 62.5])


def test_calibrations_run_in_order_and_may_free_some_cells():
    result = solved('calibrate { free k; match x = 32.5 }\ncalibrate { free h[i] if i != "a"; match x = 40.5 }')
    close([result["baseline"]["k"], *result["baseline"]["h"]], [5, 1, 9])


def test_set_takes_a_series_by_key():
    close(solved("", set={"h": pd.Series({"b": 5, "a": 4})})["baseline"]["h"], [4, 5])


def test_a_scenario_may_change_what_exists_and_the_size_of_a_set():
    text = """
        param T = 2; param open = 0
        set time[t] = 1..T
        var e[t] > 0 if open
        e[t] = t if open
        report total = sum(e[t] for t in time)
        scenario trade { open = 1; T = 4 }
        scenario shut from trade { open = 0 }
    """
    close([result["total"] for result in load(text).solve().values()], [0, 10, 0])


def test_extends_replaces_by_name_and_reads_data_beside_the_file_that_declares_it(tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "one.csv").write_text("v\n4\n")
    (tmp_path / "base" / "base.hfm").write_text(BASE + 'data one = "one.csv"\nparam v = one.v\nscenario up { k = 4 }')
    (tmp_path / "mine.hfm").write_text(
        'model "Mine" extends "base/base.hfm"\nparam k = 1\nrule: x = twice * v\nreport y = -x'
    )
    results = hfdsl.load(tmp_path / "mine.hfm").solve()
    close([results["baseline"]["y"], results["up"]["y"]], [-8, -32])


def test_extends_a_bundled_model(tmp_path):
    (tmp_path / "mine.hfm").write_text('model "Mine" extends "oligopoly"\ngoods.conduct = monopolistic')
    result = hfdsl.load(tmp_path / "mine.hfm").solve(scenarios=[])["baseline"]
    assert result["aggregate_markup"] == pytest.approx(10.5 / 9.5)


def test_counted_firms_keep_their_values_when_another_sector_shrinks():
    text = """
        set sector[s] count 2; param n[s] = 2; set firm[f] in sector count n[s]
        param a[f] = 1; var y[f]; y[f] = a[f]
        calibrate { free a[f]; match y[f] = 10 * f }
        scenario exit { n[1] = 1 }
        report growth[f] = y[f] / baseline.y[f]
    """
    result = load(text).solve()["exit"]
    close([result["y"], result["growth"]], [[10, 30, 40], [1, 1, 1]])


def test_an_assignment_covers_the_cells_that_its_scenario_adds():
    text = "param T = 2; set time[t] = 1..T; param g[t] = t\nscenario long { T = 4; g[t] = 10 * g[t] }"
    close(load(text).solve()["long"]["g"], [10, 20, 30, 40])


def test_the_cells_that_are_not_freed_follow_their_formula():
    text = "set firm[f] count 3; param a = 1; param z[f] = a * f; var x[f]; x[f] = z[f]\n"
    result = load(text + "calibrate { free z[f] if f > 1; free a; match x[f] = 10 * f + 5 }").solve()["baseline"]
    close([result["a"], *result["z"]], [15, 15, 25, 35])
