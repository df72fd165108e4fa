"""Notes on totals, owners, value labels and dates, and the options that settle them."""

import pandas as pd
import pytest
from helpers import load

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SUM = "set row[i] = rows(d)\nparam x[i] = d.x\nreport total = sum(x[i] for i in row)"


def notes_on(names, values, text=SUM, **columns):
    return load(text, d=pd.DataFrame({"name": names, "x": values, **columns})).solve().notes


@pytest.mark.parametrize(
    ("names", "values", "row"),
    [
        (["A", "B", "Total"], [1, 2, 3], 3),
        (["TOTAL", "A", "B"], [9, 2, 3], 1),
        (["A", "B", "Insgesamt"], [1, 2, 3], 3),
        (["A", "B", "Subtotal", "C", "D"], [1, 2, 3, 10, 20], 3),
        (["A", "All industries", "B", "C"], [10, 60, 20, 30], 2),
    ],
)
def test_a_row_that_is_named_a_total_gets_a_note(names, values, row):
    (note,) = notes_on(names, values)
    assert f'row {row} of the table `d` is named "{names[row - 1]}"' in note


def test_the_total_of_each_year_gets_a_note():
    text = SUM + "\nset year[t] = d.year"
    (note,) = notes_on(["A", "A", "Total", "Total", "B", "B"], [1, 5, 3, 12, 2, 7], text, year=[1, 2] * 3)
    assert 'row 3 of the table `d` is named "Total"' in note


def test_a_firm_may_be_named_total():
    assert notes_on(["BP", "Total", "Shell", "Eni"], [30, 20, 40, 7]) == []
    assert notes_on(["BP", "Shell", "Total"], [30, 40, 20]) == []


def solve_file(folder, save, text, options=""):
    save(folder / "d.dta")
    (folder / "m.hfm").write_text(f'data d = "d.dta" {options}\n{text}', encoding="utf-8")
    results = hfdsl.load(folder / "m.hfm").solve()
    return results["baseline"]["total"], results.notes


OWNERS = """
set firm[f] = rows(d)
param owner[f] = d.x
market goods extends "blocks/ces" { conduct cournot by owner[f] }
maximize profit[f] = (p[f] - 1) * y[f] over y[f]
report total = goods.markup[1]
"""


@pytest.mark.parametrize("mark", ["N/A", "-", "NA", "none", -99])
def test_a_mark_for_no_owner_gets_a_note_until_it_is_declared(tmp_path, mark):
    def saving(owners):
        return lambda path: pd.DataFrame({"x": owners}).to_csv(path, index=False)

    kind = type(mark)
    marked, apart = [mark] * 3 + [kind(7)] * 2, [kind(owner) for owner in (1, 2, 3, 7, 7)]
    marked = [f"H{owner}" if kind is str and owner != mark else owner for owner in marked]
    _, (note,) = solve_file(tmp_path, saving(marked), OWNERS)
    assert f'`owner` is "{mark}" for 3 rows' in note and f'missing "{mark}"' in note
    expected, _ = solve_file(tmp_path, saving(apart), OWNERS)
    assert solve_file(tmp_path, saving(marked), OWNERS, f'missing "{mark}"') == (pytest.approx(expected), [])


def labelled(labels):
    return lambda path: pd.DataFrame({"x": list(labels)}).to_stata(path, write_index=False, value_labels={"x": labels})


def test_labels_that_are_other_numbers_get_a_note_until_one_is_chosen(tmp_path):
    save = labelled({1: "02", 2: "10", 3: "11"})
    total, (note,) = solve_file(tmp_path, save, SUM)
    assert total == 6 and 'the code 1 has the label "02"' in note
    assert solve_file(tmp_path, save, SUM, 'codes "x"') == (6, [])
    assert solve_file(tmp_path, save, SUM, 'labels "x"') == (23, [])
    assert solve_file(tmp_path, labelled({1: "small", 2: "large"}), SUM) == (3, [])


def test_a_code_that_is_labelled_as_missing_gets_a_note(tmp_path):
    save, text = labelled({-9: "Refused", 5: "five"}), SUM.replace("= d.x", "= d.x if exists(d.x)")
    assert 'missing "-9"' in solve_file(tmp_path, save, text)[1][0]
    assert solve_file(tmp_path, save, text, 'missing "-9"') == (5, [])


def dated(days, unit="td"):
    table = pd.DataFrame({"x": pd.to_datetime(days)})
    return lambda path: table.to_stata(path, write_index=False, convert_dates={"x": unit})


def test_a_stata_date_that_is_read_as_a_number_gets_a_note(tmp_path):
    save = dated(["1960-01-11", "1961-01-01"])
    total, (note,) = solve_file(tmp_path, save, SUM)
    assert total == 10 + 366 and "days since 1960: 1960-01-11 is 10" in note
    assert solve_file(tmp_path, save, SUM, 'codes "x"') == (376, [])
    assert solve_file(tmp_path, save, SUM, 'years "x"') == (1960 + 1961, [])


def test_a_year_that_could_be_a_stata_date_gets_a_note(tmp_path):
    count = "set row[i] = rows(d)\nreport total = sum(1 for i in row)"
    save = dated(["1961-01-01", "1990-01-01", "2003-01-01"])
    total, (note,) = solve_file(tmp_path, save, count, "where x >= 2002")
    assert total == 2 and 'years "x"' in note
    assert solve_file(tmp_path, save, count, 'years "x" where x >= 2002') == (1, [])


@pytest.mark.parametrize("cells", [["31/12/2001", "1/2/2002"], [20011231, 20020102], ["2001Q4", "2002m1"]])
def test_years_reads_the_year_of_any_date(tmp_path, cells):
    save = lambda path: pd.DataFrame({"x": cells}).to_csv(path, index=False)  # noqa: E731
    assert solve_file(tmp_path, save, SUM, 'years "x"') == (4003, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('years "x"', '`x` is "small" in row 1 of `d.dta`, which is no date'),
        ('labels "y"', "has no column `y`"),
        ('labels "x" codes "x"', "both `labels` and `codes` name the column `x`"),
    ],
)
def test_a_choice_of_coding_that_cannot_be_followed_is_an_error(tmp_path, options, message):
    with pytest.raises(hfdsl.ModelError, match=message):
        solve_file(tmp_path, labelled({1: "small"}), SUM, options)


def test_two_spellings_that_become_one_key_get_a_note_until_they_are_kept_as_text(tmp_path):
    def save(path):
        path.write_text("x\n10.1\n10.10\n10.2\n", encoding="utf-8")

    count = "set sector[s] = d.x\nreport total = sum(1 for s in sector)"
    total, (note,) = solve_file(tmp_path, save, count)
    assert total == 2 and "has both 10.1 and 10.10" in note
    assert solve_file(tmp_path, save, count, 'text "x"') == (3, [])
    assert solve_file(tmp_path, save, SUM) == (pytest.approx(30.4), [])
