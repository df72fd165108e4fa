"""Keys that plainly mean the same match. Any other loss of rows is told."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, load

import hfdsl
from hfdsl.cli.main import main

JOIN = """
data a = "a.{}"
data b = "b.{}"
set sector[s] = a.code
param rate[s] = b.rate if exists(b.rate) else 0
report total = sum(rate[s] for s in sector)
"""


def write(folder, name, content):
    """Saves a table as CSV, or through the function `content`. Returns the file's extension."""
    if callable(content):
        content(folder / f"{name}.dta")
        return "dta"
    table = content if isinstance(content, pd.DataFrame) else with_rates(content)
    table.to_csv(folder / f"{name}.csv", index=False)
    return "csv"


def with_rates(codes):
    """A table whose rates are 1, 2, 4 and so on, so that a total tells which rows were read."""
    return pd.DataFrame({"code": codes, "rate": 2.0 ** np.arange(len(codes))})


def stata(codes, labels=None, unit=None):
    options = {"value_labels": labels and {"code": labels}, "convert_dates": unit and {"code": unit}}
    return lambda path: with_rates(pd.to_datetime(codes) if unit else codes).to_stata(
        path, write_index=False, **options
    )


def solve(folder, text, **tables):
    extensions = [write(folder, name, content) for name, content in tables.items()]
    (folder / "m.hfm").write_text(text.format(*extensions), encoding="utf-8")
    results = hfdsl.load(folder / "m.hfm").solve()
    return results["baseline"]["total"], results.notes


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAME_KEYS = {
    "zeros": (["01", "02", "10"], [1, 2, 10]),
    "zeros beside a word": (["01", "02", "GOV"], ["1", "2", "GOV"]),
    "trailing zeros": (["10.10", "10.20", "A"], [10.1, 10.2], 3),
    "floats": (["1", "2", "A"], ["1.0", "2.0", "A"]),
    "spaces": (["New York", "New Mexico", "Ohio"], ["New\u00a0York", "New  Mexico", "Ohio"]),
    "R's names of padded codes": ([1, 2, 10], ["X01", "X02", "X10"]),
    "R's names": (["111CA", "311-312", "GFG"], ["X111CA", "X311.312", "GFG"]),
    "first days": (["2001-01-01", "2002-01-01", "2003-01-01"], [2001, 2002, 2003]),
    "last days": (["31/12/2001", "31/12/2002", "31/12/2003"], [2001, 2002, 2003]),
    "the World Bank's years": (["2001 [YR2001]", "2002 [YR2002]", "2003 [YR2003]"], [2001, 2002, 2003]),
    "quarters": (["2001Q1", "2001Q2", "2001Q3"], ["2001-Q1", "2001-Q2", "2001-Q3"]),
    "months and their ends": (["2001m1", "2001m2", "2001m11"], ["2001-01-31", "2001-02-28", "2001-11-30"]),
    "parts": (["AUS, 01", "AUS, 02", "AUT, 01"], ["AUS, 1", "AUS, 2", "AUT, 1"]),
    "labels": (stata([1, 2, 3], {1: "Steel", 2: "Tools", 3: "Wood"}), ["Steel", "Tools", "Wood"]),
    "Stata's quarters": (stata(["2001-01-01", "2001-04-01", "2001-07-01"], unit="tq"), ["2001Q1", "2001Q2", "2001Q3"]),
}


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize("case", SAME_KEYS)
def test_keys_that_mean_the_same_match_whichever_table_defines_the_set(tmp_path, case, is_swapped):
    first, second, *total = SAME_KEYS[case]
    a, b = (second, first) if is_swapped else (first, second)
    assert solve(tmp_path, JOIN, a=a, b=b) == (total[0] if total else 7, [])


def test_files_that_were_encoded_apart_match_by_label(tmp_path):
    a, b = stata([1, 2], {1: "Tools", 2: "Wood"}), stata([1, 2, 3], {1: "Steel", 2: "Tools", 3: "Wood"})
    assert solve(tmp_path, JOIN, a=a, b=b) == (6, [])


def test_labels_in_other_words_leave_the_codes_matched(tmp_path):
    a, b = stata([1, 2], {1: "Steel", 2: "Tools"}), stata([1, 2, 3], {1: "Steel", 2: "Werkzeug", 3: "Holz"})
    assert solve(tmp_path, JOIN, a=a, b=b) == (3, [])


@pytest.mark.parametrize("unit", ["td", "tc", "tm", "tq"])
def test_stata_dates_match_years_and_compare_with_them(tmp_path, unit):
    dates = stata(["2001-12-01", "2002-12-01", "2003-12-01"], unit=unit)
    text = 'data b = "b.dta" {where}\nset year[t] = 2001..2003\nparam v[t] = b.rate if exists(b.rate) by code'
    text += "\nreport total = sum(v[t] for t in year)"
    assert solve(tmp_path, text.format(where=""), b=dates) == (7, [])
    assert solve(tmp_path, text.format(where="where code >= 2002"), b=dates) == (6, [])
    assert solve(tmp_path, text.format(where="where code != 2002"), b=dates) == (5, [])


@pytest.mark.parametrize(
    ("codes", "condition", "total"),
    [
        (["01", "02", "10", "11"], "code != 1 and code != 2", 12),
        (["01", "011", "11"], "code == 11", 4),
        (["01", "011", "11"], 'code == "011"', 2),
        ([1, 2, 10], 'code == "02"', 2),
        (["2001-03-05", "2001-07-01", "2002-01-01"], "code == 2001", 3),
        (["2001-03-05", "2001-07-01", "2002-01-01"], "code > 2001", 4),
        (["2001-03-05", "2001-07-01", "2002-01-01"], 'code >= "2001-06-30"', 6),
        (["2001Q1", "2001Q4", "2002Q1"], 'code < "2002q1"', 3),
        (stata([1, 2, 3], {1: "Steel", 2: "Tools", 3: "Wood"}), 'code != "Tools"', 5),
        (stata([1, 2, 3], {1: "Steel", 2: "Tools", 3: "Wood"}), "code != 2", 5),
        (stata(["2001-03-05", "2001-07-01"], unit="td"), 'code == "2001-07-01"', 2),
        (stata(["2001-03-05", "2001-07-01"], unit="td"), "code >= 15100", 2),
    ],
)
def test_where_compares_keys_as_a_join_does(tmp_path, codes, condition, total):
    text = f'data b = "b.{{}}" where {condition}\nset row[i] = rows(b)\nreport total = sum(b.rate[i] for i in row)'
    assert solve(tmp_path, text, b=codes) == (total, [])


LOOKUP = """
data a = "a.{}"
data b = "b.{}"
set firm[f] = rows(a)
set sector[s] = b.code
param rate[s] = b.rate
param code[f] = a.code
report total = """


@pytest.mark.parametrize(
    "formula",
    [
        "sum(rate[code[f]] for f in firm if exists(rate[code[f]]))",
        "sum(rate[s] for s in sector for f in firm if code[f] == s)",
        "sum(rate[s] * (code[f] == s) for s in sector for f in firm)",
    ],
)
def test_indices_and_conditions_match_keys_as_a_join_does(tmp_path, formula):
    assert solve(tmp_path, LOOKUP + formula, a=[1, 1, 10], b=["01", "02", "10"]) == (6, [])
    labelled = stata([1, 1, 2], {1: "Steel", 2: "Wood"})
    assert solve(tmp_path, LOOKUP + formula, a=labelled, b=["Steel", "Tools", "Wood"]) == (6, [])
    total, (note,) = solve(tmp_path, LOOKUP + formula, a=["steel", "Wood"], b=["Steel", "Tools", "Wood"])
    assert total == 4 and '"steel" in `code` does not match "Steel"' in note


@pytest.mark.parametrize(
    ("a", "b", "total", "examples"),
    [
        (["FRA", "DEU"], ["FR", "DE"], 0, ['"FR", "DE"', '"FRA", "DEU"']),
        ([2001, 2002], [20011231, 20021231], 0, ["20011231", "2001, 2002", 'years "code"']),
        ([2001, 2002], ["2001-01-31", "2001-02-28", "2002-01-31"], 0, ['"2001-01-31"', 'years "code"']),
        (["Steel", "Tools"], ["steel", "Tools"], 2, ['"steel"', '"Steel"']),
        (["Côte d'Ivoire", "Mali"], ["Cote dIvoire", "Mali"], 2, ['"Cote dIvoire"', "Côte"]),
        (["Germany", "Mali"], ["Germnay", "Mali"], 2, ['"Germnay"', '"Germany"']),
        (["Korea", "Mali"], ["Korea, Rep.", "Mali"], 2, ['"Korea, Rep."', '"Korea"']),
        (["A01", "F"], ["CPA_A01", "F"], 2, ['"CPA_A01"', '"A01"']),
        (["1-2", "F"], ["02-Jan", "F"], 2, ['"02-Jan"', '"1-2"']),
        (["10", "B"], ["C10", "B"], 2, ['"C10"', '"10"']),
        (["01", "10"], ["001", "10"], 2, ['"001"', '"01"']),
        (["011", "10", "02"], ["11", "10", "2"], 6, ['"011"', "11"]),
        (["Steel", "Tools"], ["Steel", "Tools", "STEEL"], 3, ['"STEEL"', '"Steel"']),
    ],
)
def test_a_join_that_loses_rows_shows_keys_of_both_sides(tmp_path, a, b, total, examples):
    found, (note,) = solve(tmp_path, JOIN, a=a, b=b)
    assert found == total
    assert all(example in note for example in examples), note


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (["Austria", "Iceland", "Niger", "Mali"], ["Mali", "Australia", "Ireland", "Nigeria"]),
        (["A1", "A2"], ["A1", "B2", "A3"]),
        (["11", "12", "GOV"], ["11", "011", "01"]),
        ([1, 2], [1, 20]),
    ],
)
def test_a_table_may_cover_other_keys_without_a_note(tmp_path, a, b):
    assert solve(tmp_path, JOIN, a=a, b=b) == (1, [])


def test_a_needed_row_that_is_absent_shows_the_key_that_looks_like_it(tmp_path):
    with pytest.raises(hfdsl.ModelError, match='(?s)no row for sector "Steel".*has "steel"'):
        solve(tmp_path, JOIN.replace(" if exists(b.rate) else 0", ""), a=["Steel", "Tools"], b=["steel", "Tools"])


def test_a_join_in_a_scenario_is_accounted_for_too(tmp_path):
    text = JOIN.replace("= b.rate if exists(b.rate) else 0", "= 1")
    _, (note,) = solve(tmp_path, text + "scenario s2 {{ rate[s] = b.rate if exists(b.rate) else 0 }}", a=["x"], b=["y"])
    assert "no key in the column `code` of `b.csv` matches `sector`" in note


def test_keys_that_match_one_by_one_but_in_no_row_get_a_note():
    table = pd.DataFrame({"i": ["a", "z"], "t": [9, 1], "x": [1.0, 2.0]})
    text = 'set s[i] = {"a"}\nset y[t] = 1..2\nparam x[i, t] = d.x if exists(d.x) else 0'
    assert "no row of the table `d` matches in `i` and `t` at once" in load(text, d=table).solve().notes[0]


def test_a_filter_that_leaves_nothing_gets_a_note(tmp_path):
    _, (note,) = solve(tmp_path, JOIN.replace('"b.{}"', '"b.{}" where rate < 0'), a=[1], b=[1])
    assert "no row of `b.csv` meets its `where`" in note


WIDE = """
data io = "io.csv"
set sector[i, j] = square(io)
param z[i, j] = io[i, j] if exists(io[i, j])
report total = sum(z[i, j] for i in sector for j in sector)
"""


def solve_wide(folder, table, text=WIDE):
    (folder / "io.csv").write_text(table, encoding="utf-8")
    return solve(folder, text)


@pytest.mark.parametrize(
    "table",
    [
        ",X111CA,X311.312\n111CA,1,2\n311-312,4,8",
        ",1,2\n01,1,2\n02,4,8",
        ",01,02\n1,1,2\n2,4,8",
        "name,code,A,B\nFarms,A,1,2\nMines,B,4,8",
        "code,name,A,B\nA,Farms,1,2\nB,Mines,4,8\n,Inputs,5,10\n,Output,6,11",
    ],
)
def test_a_square_table_matches_its_rows_to_its_columns(tmp_path, table):
    assert solve_wide(tmp_path, table) == (15, [])


def test_a_square_table_that_loses_keys_says_so(tmp_path):
    total, (note,) = solve_wide(tmp_path, ",Farms,mines\nFarms,1,2\nMines,4,8")
    assert total == 1 and '"Mines"' in note and '"mines"' in note
    with pytest.raises(hfdsl.ModelError, match='(?s)no key of `io.csv` names both.*"a", "b".*"x", "y"'):
        solve_wide(tmp_path, ",x,y\na,1,2\nb,4,8")
    assert 'has the element "Total"' in solve_wide(tmp_path, ",a,Total\na,1,1\nTotal,1,1")[1][0]
    assert 'is the text "2 p" in row 1' in solve_wide(tmp_path, ",a,b\na,1,2 p\nb,4,8")[1][0]


def test_a_wide_table_is_keyed_by_the_column_that_has_the_keys(tmp_path):
    table = "Country Name,Country Code,2019,2020\nAland,ALA,1,2\nBland,BLA,4,8"
    text = 'data io = "io.csv"\nset c[i] = {}\nset y[t] = 2019..2020\n'
    text += "report total = sum(io[i, t] for i in c for t in y if exists(io[i, t]))"
    assert solve_wide(tmp_path, table, text.format("io.country_code")) == (15, [])
    total, (note,) = solve_wide(tmp_path, table, text.format('{{"AL", "BL"}}'))
    assert total == 0 and '"Aland", "Bland"' in note and '"AL", "BL"' in note


def test_check_and_the_report_account_for_every_row(tmp_path, capsys):
    text = JOIN.replace('"b.{}"', '"b.{}" where rate > 1')
    solve(tmp_path, text, a=["a", "b", "c"], b=["a", "b", "x", "y", "z"])
    with pytest.raises(SystemExit) as stop:
        main(["check", str(tmp_path / "m.hfm")])
    shown = capsys.readouterr().out
    assert not stop.value.code
    assert "table a: 3 rows read, 0 filtered out, 3 matched, 0 unmatched" in shown
    assert "table b: 5 rows read, 1 filtered out, 1 matched, 3 unmatched" in shown
    assert 'ignored: "x", "y", "z"; not in the table: "a", "c"' in shown
    hfdsl.load(tmp_path / "m.hfm").solve().report(tmp_path / "m.html")
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    assert '<th scope="row">b</th><td>5</td><td>1</td><td>1</td><td>3</td>' in page and "not in the table" in page


def test_a_setting_matches_keys_as_a_join_does():
    model = load(
        "set sector[s] = d.code\nparam x[s] = 0\nreport total = sum(x[s] for s in sector)", d=with_rates(["01", "10"])
    )
    assert model.solve(set={"x": {1: 5}})["baseline"]["total"] == 5


def test_the_bootstrap_draws_the_rows_that_a_join_matches(tmp_path):
    codes, text = [f"{code:02}" for code in range(1, 13)], JOIN.replace("report total", "report all_rates")
    text += "param mu = 0\nestimate {{ free mu; moments rate[s] - mu for s in sector; bootstrap 8 by sector }}\n"
    text += "report total = se(mu)"
    labelled = stata(range(101, 113), {101 + number: f"s{code}" for number, code in enumerate(codes)})
    errors = [
        solve(tmp_path, text, a=a, b=b)[0]
        for a, b in [(codes, codes), (codes, list(range(1, 13))), ([f"s{code}" for code in codes], labelled)]
    ]
    assert errors[0] > 0 and errors == pytest.approx([errors[0]] * 3)


def test_the_dates_of_a_dataframe_match_years():
    table = pd.DataFrame({"year": pd.to_datetime(["2001-12-31", "2002-12-31"]), "x": [1.0, 2.0]})
    assert baseline("set year[t] = 2001..2002\nparam x[t] = d.x\nreport last = x[2002]", d=table)["last"] == 2


def test_a_word_among_a_wide_tables_numbers_loses_no_other_cell(tmp_path):
    total, (note,) = solve_wide(tmp_path, ";a;b\na;1,5;2\nb;(D);1.000,5")
    assert total == 1004 and 'write `missing "(D)"`' in note


def test_the_word_is_blamed_and_not_a_number_with_a_comma(tmp_path):
    (tmp_path / "f.csv").write_text("k;x\na;1,5\nb;(D)", encoding="utf-8")
    with pytest.raises(hfdsl.ModelError, match=r'is the text "\(D\)"'):
        baseline("set r[i] = rows(d)\nreport total = sum(d.x[i] for i in r)", d=tmp_path / "f.csv")


def test_keys_may_span_two_rows_and_two_columns(tmp_path):
    table = ",,FRA,FRA,DEU,DEU\n,,01,02,01,02\nFRA,1,1,2,3,4\nFRA,2,5,6,7,8\nDEU,1,9,10,11,12\nDEU,2,13,14,15,16"
    text = 'data io = "io.csv" OPTIONS\nset country[c, d] = io.column1\nset sector[s, t] = io.column2\n'
    text += 'param z[c, s, d, t] = io[c, s, d, t]\nreport total = z["DEU", 1, "FRA", 2]'
    assert solve_wide(tmp_path, table, text.replace("OPTIONS", "header 1, 2 keys 1, 2")) == (10, [])
    # With sectors that are no numbers, the second row is plainly a header.
    lettered = ",,FRA,FRA,DEU,DEU\n,,A,B,A,B\nFRA,A,1,2,3,4\nFRA,B,5,6,7,8\nDEU,A,9,10,11,12\nDEU,B,13,14,15,16"
    text = text.replace("OPTIONS", "").replace('1, "FRA", 2]', '"A", "FRA", "B"]')
    assert solve_wide(tmp_path, lettered, text) == (10, [])


def test_a_filter_that_catches_one_spelling_of_two_gets_a_note(tmp_path):
    text = 'data b = "b.{}" where code != "steel"\nset row[i] = rows(b)\nreport total = sum(b.rate[i] for i in row)'
    total, (note,) = solve(tmp_path, text, b=["Steel", "steel", "Tools"])
    assert total == 5 and 'and so not with its "Steel"' in note
