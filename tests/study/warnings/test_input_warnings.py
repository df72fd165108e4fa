"""A table that is read as it stands, with a note where that is unlikely to be meant."""

import warnings

import pandas as pd
import pytest
from helpers import load

MODEL = "set sector[s] = firms.sector\nset firm[f] in sector = rows(firms)\nparam x[f] = firms.sales"


def notes(sector, sales):
    with warnings.catch_warnings(action="ignore"):
        return load(MODEL, firms=pd.DataFrame({"sector": sector, "sales": sales})).solve().notes


def test_a_row_of_totals_is_noted():
    (note,) = notes("all", [4, 1.5, 2, 9, 3, 19.5])
    assert "row 6" in note and "row of totals" in note
    assert "row 1" in notes("all", [19.5, 4, 1.5, 2, 9, 3])[0]
    assert notes("all", [4, 1.5, 2, 9, 3, 19.6]) == notes([0, 0, 0, 1, 1, 2], 1) == []


@pytest.mark.parametrize("spelling", ["Iron Ore", "iron  ore", "iron ore."])
def test_keys_that_differ_only_in_spelling_are_noted(spelling):
    (note,) = notes(["iron ore", "iron ores", spelling], 1)
    assert f'both "iron ore" and "{spelling}"' in note


@pytest.mark.parametrize(("key", "total", "noted"), [("a", 3, 0), ("typo", 0, 1)])
def test_an_unknown_key_in_a_sum_is_noted(key, total, noted):
    text = f"""set firm[f] = panel.firm; set year[t] = panel.year; param x[f, t] = panel.x if exists(panel.x)
    report total = sum(x["{key}", t] for t in year)"""
    with warnings.catch_warnings(action="ignore"):
        results = load(text, panel=pd.DataFrame({"firm": [*"aab"], "year": [1, 2, 1], "x": [1, 2, 4]})).solve()
    assert results["baseline"]["total"] == total and [key in note for note in results.notes] == [True] * noted
