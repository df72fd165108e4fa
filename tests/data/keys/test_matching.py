"""Keys that must match and keys that must not: periods, value labels, joint keys and the titles of wide tables."""

import pandas as pd
import pytest

import hfdsl
from hfdsl.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
JOIN = "set item[i] = a.k\nparam v[i] = b.v if exists(b.v) else 0\nreport total = sum(v[i] for i in item)"
JOINT = JOIN.replace("a.k", "joint(a.k, a.y)")
ROWS = "set item[i] = rows(a)\nparam v[i] = a.v\nreport total = sum(v[i] for i in item)"
SQUARE = "set item[i, j] = square(a)\nreport total = sum(a[i, j] for i in item for j in item)"


def keyed(keys):
    """A table whose values are 1, 2, 4 and so on, so that a sum shows which rows were read."""
    return "k,v\n" + "".join(f'"{key}",{2**place}\n' for place, key in enumerate(keys.split(";")))


def stata(keys, labels=None, unit=None, **columns):
    frame = pd.DataFrame({"k": pd.to_datetime(keys) if unit else keys, "v": [1, 2, 4][: len(keys)], **columns})
    options = {"convert_dates": {"k": unit}} if unit else {"value_labels": {"k": labels}}
    return lambda path: frame.to_stata(path, write_index=False, **options)


def solve(folder, text, options="", **tables):
    for name, table in tables.items():
        path = folder / f"{name}.{'dta' if callable(table) else 'csv'}"
        table(path) if callable(table) else path.write_text(table, encoding="utf-8")
        text += f'\ndata {name} = "{path.name}" {options}'
    (folder / "m.hfm").write_text(text, encoding="utf-8")
    results = hfdsl.load(folder / "m.hfm").solve()
    return results["baseline"]["total"], results.notes


@pytest.mark.parametrize(
    ("a", "b", "total"),
    [
        ("00036010;12345E10", "36010;12345E10", 3),
        ("2001;2002", "FY2001;FY2002", 3),
        ("2001-12-31;2002-02-01", "12/31/2001;2/1/2002;1/2/2002", 3),
        ("2001-12-31;2002-02-01", "31.12.2001;01.02.2002;02.01.2002", 3),
        ("2001-12-31;2002-12-31", "31DEC2001:00:00:00;31DEC2002:00:00:00", 3),
        ("2001-12-31 00:00:00;2002-12-31 00:00:00", "12/31/2001 12:00:00 AM;12/31/2002 12:00:00 AM", 3),
        ("2001;2002", "December 31, 2001;Jan 5, 2002", 3),
        ("2001;2001Q1", "2001-Q1;Y2001;2001-Q2", 3),
        ("1;2", "-1;2;x", 2),
    ],
)
def test_keys_match_with_no_note(tmp_path, a, b, total):
    assert solve(tmp_path, JOIN, a=keyed(a), b=keyed(b)) == (total, [])


@pytest.mark.parametrize(
    ("a", "b", "total"),
    [
        ("2001;2002", "2001;2002Q1", 1),
        ("2001-01-01 10:00;2001-01-02 10:00", "2001-01-01 11:00;2001-01-02 12:00", 0),
        ("2001-02-01;2001-03-01", "01/02/2001;01/03/2001", 0),
        ("2012;2013", "2012;2013-14", 1),
    ],
)
def test_periods_that_may_differ_stay_apart_with_a_note(tmp_path, a, b, total):
    found, notes = solve(tmp_path, JOIN, a=keyed(a), b=keyed(b))
    assert (found, len(notes)) == (total, 1)


@pytest.mark.parametrize(
    ("keys", "condition", "total"),
    [
        ("2001;2001Q1;2002", "k == 2001", 1),
        ("2001-Q1;2001-01;2001-02", 'k == "2001-Q1"', 1),
        ("2001-06-30;9999-12-31;2003-01-01", "k >= 2002", 6),
        ("06/30/2001;06/01/2002;01/01/2003", 'k < "2002-07-01"', 3),
        ("2002-06-30 09:00;2002-07-01 15:00", 'k < "2002-07-01"', 1),
        ("2002-06-30 09:00;2002-07-01 15:00;2002-07-01 16:00", 'k == "2002-07-01"', 6),
        ("2002-07-01 15:00;2002-07-01 16:00", 'k == "2002-07-01 16:00"', 2),
    ],
)
def test_where_compares_periods(tmp_path, keys, condition, total):
    assert solve(tmp_path, ROWS, f"where {condition}", a=keyed(keys)) == (total, [])


def test_stata_dates_match_as_dates_although_their_numbers_meet(tmp_path):
    # 30 June 1965 is day 2007.
    days = stata(["1965-06-30", "1966-06-30", "2007-06-30"], unit="td")
    assert solve(tmp_path, JOIN, a=keyed("1965;1966;2007"), b=days) == (7, [])
    # Both are stored as 120.
    total, (note,) = solve(tmp_path, JOIN, a=stata(["1990-01-01"], unit="tq"), b=stata(["1970-01-01"], unit="tm"))
    assert total == 0 and "1970m1" in note


def test_one_code_with_two_labels_gets_a_note_whose_advice_works(tmp_path):
    tables = {"a": stata([1, 2], {1: "DEU", 2: "FRA"}), "b": stata([1, 2], {1: "DEU", 2: "ITA"})}
    (note,) = solve(tmp_path, JOIN, **tables)[1]
    assert '"ITA"' in note and '"FRA"' in note
    assert solve(tmp_path, JOIN, 'labels "k"', **tables) == (1, [])
    assert solve(tmp_path, JOIN, 'codes "k"', **tables) == (3, [])


@pytest.mark.parametrize(
    ("b", "total"),
    [
        ("k,y,v\nFRA,2001,1\nDEU,2001,2\n", 1),
        ("k,y,v\n2,2001,1\n1,2001,2\n", 2),
        (stata([1, 2], {1: "DEU", 2: "FRA"}, y=2001), 2),
    ],
)
def test_a_part_of_a_joint_key_matches_by_its_code_or_label(tmp_path, b, total):
    assert solve(tmp_path, JOINT, a=stata([1], {1: "FRA"}, y=2001), b=b) == (total, [])


@pytest.mark.parametrize("key", ["FRA, 2001", "2, 2001"])
def test_a_joint_key_equals_its_codes_and_its_labels(tmp_path, key):
    text = f'set item[i] = joint(a.k, a.y)\nparam v[i] = a.v\nreport total = sum(v[i] for i in item if i == "{key}")'
    assert solve(tmp_path, text, a=stata([1, 2], {1: "DEU", 2: "FRA"}, y=2001)) == (2, [])


def test_a_part_of_a_joint_key_may_have_been_read_as_a_number(tmp_path):
    assert solve(tmp_path, JOINT, a="k,y\nA,10.10\nB,x\n", b="k,y,v\nA,10.10,1\nB,10.2,2\n") == (1, [])


BEA = [
    ",Name,111CA,113FF,,,F010",
    "IOCode,,Farms,Forestry,Total Intermediate,Total Final,Consumption",
    "111CA,Farms,1,2,3,9,9",
    "113FF,Forestry,4,8,12,9,9",
    ",Total Intermediate,5,10,15,,",
    ",Total Value Added,5,10,15,,",
]


@pytest.mark.parametrize(
    "table",
    [
        "\n".join(BEA),
        "\n".join([BEA[1], BEA[0], *BEA[2:]]),
        "code,A,B,Total,Total\nA,1,2,3,4\nB,4,8,12,5",
        "code,A,B\nA,1,2\nB,4,8\nSubtotal,5,10\nWages,1,1\nSubtotal,1,1",
        "code,A,B\nA,1,2\nB,4,8\n,5,10\n,1,1",
    ],
)
def test_the_totals_of_a_wide_table_may_have_no_code_or_the_same_one(tmp_path, table):
    assert solve(tmp_path, SQUARE, a=table) == (15, [])


@pytest.mark.parametrize("table", ["code,A,B,B\nA,1,2,3\nB,4,8,5", "code,A,B\nA,1,2\nB,4,8\nB,5,6"])
@pytest.mark.parametrize("text", [SQUARE, 'report total = a["B", "B"]'])
def test_a_repeated_key_that_is_read_is_an_error(tmp_path, table, text):
    with pytest.raises(ModelError, match=r'has two \w+ "B"'):
        solve(tmp_path, text, a=table)


def test_the_option_text_keeps_the_keys_of_a_wide_table_apart(tmp_path):
    table = "code,10.1,10.10\n10.1,1,2\n10.10,4,8"
    with pytest.raises(ModelError, match='`text "code"`'):
        solve(tmp_path, SQUARE, a=table)
    assert solve(tmp_path, SQUARE, 'text "code"', a=table) == (15, [])


def test_the_advice_on_percentages_works(tmp_path):
    with pytest.raises(ModelError, match='`flags "%"`'):
        solve(tmp_path, ROWS, a="k,v\nA,5%\nB,2.5%")
    assert solve(tmp_path, ROWS, 'flags "%"', a="k,v\nA,5%\nB,2.5%") == (7.5, [])


@pytest.mark.parametrize(
    ("rows", "count"),
    [("A,1;B,2;World,3", 1), ("A,1;B,2;World,90;C,4;D,5;E,6", 1), ("Home,1;World,9", 0), ("BP,1;Eni,2;Total SA,9", 0)],
)
def test_the_world_may_be_a_total_and_a_company_is_none(tmp_path, rows, count):
    assert len(solve(tmp_path, ROWS, a="k,v\n" + rows.replace(";", "\n"))[1]) == count
