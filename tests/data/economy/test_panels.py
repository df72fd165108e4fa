import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load, outside

from hfdsl import ModelError, SolveError
from hfdsl.solve.equilibrium import separable as splitting

MULTIPLIERS = """
set sector[i, j] = square(io)
var multiplier[j] > 0
multiplier[j] = 1 + sum(io[i, j] / io["Total output", j] * multiplier[i] for i in sector)
"""


def test_the_uk_table_as_it_stands_gives_the_published_multipliers():
    published = pd.read_csv(outside("uk_io_2010/published_multipliers.csv"))["Output multiplier"]
    assert len(published) == 127
    close(baseline(MULTIPLIERS, io=outside("uk_io_2010/domestic_use.csv"))["multiplier"], published, 1e-8)


def test_a_wide_table_names_the_row_that_it_lacks():
    with pytest.raises(ModelError, match='has no row "Total output"'):
        baseline(MULTIPLIERS, io=pd.DataFrame({"code": ["a", "Total"], "a": [1, 2]}))


def test_lags_and_paths_respect_gaps_in_real_plants():
    plants = pd.read_csv(outside("colombia_plants/colombian.csv"))
    text = """
        set plant[f] = plants.id; set year[t] = plants.year
        param y[f, t] = plants.RGO if exists(plants.RGO)
        param growth[f, t] = y[f, t] - y[f, t - 1] if exists(y[f, t]) and exists(y[f, t - 1])
        param spell[f, t] = spell[f, t - 1] + 1 if exists(growth[f, t]) else 1 if exists(y[f, t])
    """
    result, plants = baseline(text, plants=plants), plants.sort_values(["id", "year"])
    follows = plants.groupby("id").year.diff() == 1
    assert (plants.groupby("id").year.diff() > 1).any()
    close(result["growth"].dropna().sort_index(), plants.RGO.diff()[follows], atol=1e-12)
    close(result["spell"].dropna().sort_index(), plants.groupby((~follows).cumsum()).cumcount() + 1)


def test_a_path_follows_its_inputs_in_a_scenario_and_may_run_backwards():
    text = "set time[t] = 0..3; param r = 2; param v[t] = 1 if t == 3 else r * v[t + 1]\nscenario high { r = 3 }"
    results = load(text).solve()
    close([results["baseline"]["v"], results["high"]["v"]], [[8, 4, 2, 1], [27, 9, 3, 1]])


def test_a_requirement_names_the_rows_that_fail_or_are_empty():
    firms = pd.DataFrame({"name": list("abc"), "capital": [1, 0, np.nan]})
    text = 'set firm[f] = firms.name\nparam k[f] = firms.capital\nk[f] > 0 "capital is zero or missing"'
    with pytest.raises(
        ModelError, match='model.hfm:3:1: capital is zero or missing(.|\n)*2 cases:\n  firm "b"\n  firm "c"'
    ):
        baseline(text, firms=firms)


def test_a_requirement_on_variables_is_checked_after_solving():
    with pytest.raises(ModelError, match="too small"):
        baseline('var x; x = 2\nx > 3 "too small"')


YEARS = """
set year[t] = 1..7; set firm[f] count 5
param c[t] = t; param a[t] = 1
var y[f, t] > 0 if f <= t
var Y[t] > 0
y[f, t] = a[t] * f * Y[t]^0.5 if f <= t
total: Y[t] = sum(y[f, t] for f in firm) - (1000 if c[t] < 0 else 0)
"""


def test_independent_years_are_solved_apart(monkeypatch):
    monkeypatch.setattr(splitting, "UNKNOWNS_PER_BATCH", 10)
    result = baseline(YEARS + "calibrate { free a[t]; match Y[t] = 4 * t^2 }")
    close(result["a"], 2 * np.arange(1, 8) / [1, 3, 6, 10, 15, 15, 15])
    close(result["y"].groupby("year").sum(), result["Y"])


def test_the_year_with_no_solution_is_named():
    with pytest.raises(SolveError, match="year 6"):
        load(YEARS).solve(set={"c": {6: -1}})


def test_a_stage_that_reads_no_variable_needs_no_equilibrium():
    text = "param a = -1; var x > 0; x = a\nparam b = 1 in (0, inf)\n"
    text += "calibrate { free b; match b^2 = 9 }\ncalibrate { free a; match a = b }"
    close(baseline(text)["x"], 3)


def test_nothing_exists_beyond_the_ends_of_a_set():
    text = """
        set year[t] = 1..4; set window[d] = -1..1
        param flag[t] = t != 2; param x[t] = t if flag[t]
        var K[t]; K[t] = t
        report smooth[t] = mean(x[t + d] for d in window if exists(x[t + d]))
        report next[t] = K[t + 1] if exists(K[t + 1]) else 0
    """
    result = baseline(text)
    close([result["smooth"], result["next"]], [[1, 2, 3.5, 3.5], [2, 3, 4, 0]])
