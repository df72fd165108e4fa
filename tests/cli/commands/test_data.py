"""`hfdsl data` shows how a file is read, and a line that reads it so."""

import re

import pandas as pd
import pytest

import hfdsl
from hfdsl.cli.main import main

SURVEY = "Survey of firms, 2024\n\nname;nace;sales\nNoël;01;1,5\nBolt;02;(D)\nCog;10;3\nDyn;10;4\n\nSource: generated\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["data", *arguments])
        captured = capsys.readouterr()
        return stop.value.code or 0, re.sub(" +", " ", captured.out + captured.err)

    return run


def test_it_shows_the_format_layout_and_columns(run, tmp_path):
    (tmp_path / "My Firms.csv").write_text(SURVEY, encoding="cp1252")
    status, shown = run("My Firms.csv")
    assert status == 0
    for fact in (
        "4 rows, 3 columns",
        "separated by semicolons",
        "1252",
        "header row 3",
        "skipped row 1 (title): Survey of firms, 2024",
        "skipped row 9 (footer): Source: generated",
        'name text 0 "Noël", "Bolt", "Cog"',
        'nace text 0 "01", "02", "10"',
        'write `missing "(D)"`',
    ):
        assert fact in shown, shown
    assert shown.endswith('data my_firms = "My Firms.csv"\n')


def test_its_line_reads_the_file_as_it_showed(run, tmp_path):
    (tmp_path / "data.csv").write_text(SURVEY, encoding="utf-8")
    _, shown = run("data.csv", "--missing", "(D)", "--missing", "-", "--header", "3")
    assert "sales number 1 1.5, empty, 3" in shown
    line = shown.splitlines()[-1]
    assert line == 'data table = "data.csv" header 3 missing "(D)", "-"'
    model = f"{line}\nset row[i] = rows(table)\nparam x[i] = table.sales if exists(table.sales)"
    (tmp_path / "m.hfm").write_text(f"{model}\nreport total = sum(x[i] for i in row)", encoding="utf-8")
    assert hfdsl.load("m.hfm").solve()["baseline"]["total"] == 8.5


def test_it_shows_labels_and_dates(run):
    table = pd.DataFrame({"size": [1, 2], "day": pd.to_datetime(["1960-01-03", "1960-02-01"])})
    table.to_stata("d.dta", write_index=False, value_labels={"size": {1: "small"}}, convert_dates={"day": "td"})
    assert "size labelled code 0 1 (small), 2\n day Stata date 0 2 (1960-01-03), 31 (1960-02-01)" in run("d.dta")[1]
    assert "day number 0 1960, 1960" in run("d.dta", "--years", "day")[1]


def test_a_column_that_cannot_be_read_does_not_hide_the_others(run, tmp_path):
    (tmp_path / "f.csv").write_text('a,b,b\n"1,200",5,6\n', encoding="utf-8")
    status, shown = run("f.csv")
    assert status == 0 and 'a unreadable "1,200"' in shown and "column3 number 0 6" in shown and 'decimal "."' in shown


def test_an_error_names_the_flag_that_settles_it(run):
    with pd.ExcelWriter("two.xlsx") as book:
        for title in ("2023", "2024"):
            pd.DataFrame({"a": [1], "b": [2]}).to_excel(book, sheet_name=title, index=False)
    status, shown = run("two.xlsx")
    assert status == 2 and '--sheet "2023"' in shown
    assert "sheet 2024" in run("two.xlsx", "--sheet", "2024")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "there is no data file"),
        (["f.csv", "--header", "top"], "`header` takes a number"),
        (["f.csv", "--header", "1,"], "`header` takes a number"),
        (["f.csv", "--text", "nace"], "names the column `nace`"),
        (["f.csv", "--missing", '"'], "holds a quote"),
    ],
)
def test_bad_arguments_are_errors(run, tmp_path, arguments, message):
    (tmp_path / "f.csv").write_text("a,b\n1,2\n", encoding="utf-8")
    status, shown = run(*arguments)
    assert status == 2 and message in shown
