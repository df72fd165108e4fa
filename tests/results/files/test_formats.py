import csv
import math

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hfdsl import ModelError
from hfdsl.results.files.formats import escape_formula, escape_latex, unescape_formula, write_table

NAMES = [
    "=1+1",
    "+A1",
    "-x",
    "@SUM(A1)",
    "01",
    "NA",
    "#N/A",
    "-5",
    "AT&T 50% {a}_b $",
    r"\input{x}",
    "[1]",
    "Škoda γ 三",
]
TABLE = pd.DataFrame(
    {"γ": [at / 3 for at in range(len(NAMES))], "=sales total": [math.nan, -2.5e-9, *[1e15] * (len(NAMES) - 2)]},
    pd.Index(NAMES, name="firm"),
)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        (
            "xlsx",
            lambda path: pd.read_excel(
                path, engine="openpyxl", dtype={"firm": str}, keep_default_na=False, na_values=[""]
            ),
        ),
        ("parquet", pd.read_parquet),
        ("dta", pd.read_stata),
    ],
)
def test_another_reader_finds_the_same_cells(tmp_path, suffix, read):
    write_table(TABLE, tmp_path / f"t.{suffix}")
    found = read(tmp_path / f"t.{suffix}")
    assert list(found["firm"]) == NAMES
    assert found.iloc[:, 1:].to_numpy() == pytest.approx(TABLE.to_numpy(), rel=1e-15, nan_ok=True)


def test_a_workbook_holds_no_formula(tmp_path):
    write_table(TABLE, tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}


def test_csv_marks_what_a_spreadsheet_would_compute(tmp_path):
    write_table(TABLE, tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text("utf-8").splitlines())
    assert header == ["firm", "γ", "'=sales total"]
    assert [row[0] for row in rows] == [*(f"'{name}" for name in NAMES[:4]), *NAMES[4:]]
    assert [float(row[1]) for row in rows] == list(TABLE["γ"]) and rows[1][2] == "-2.5e-09"


@given(st.text("'=+-@ \t1a.", max_size=5))
def test_the_mark_comes_off_again(text):
    assert unescape_formula(escape_formula(text)) == text


def test_stata_names_are_distinct_and_keep_the_original_as_label(tmp_path):
    names = ["γ", "a" * 40 + "1", "a" * 40 + "2", "2 x", "blank"]
    write_table(pd.DataFrame([[1.0, 2, 3, math.inf, None]], columns=names), tmp_path / "t.dta")
    with pd.read_stata(tmp_path / "t.dta", iterator=True) as reader:
        labels = reader.variable_labels()
    assert list(labels.values()) == names and list(labels)[:4] == ["gamma", "a" * 32, "a" * 30 + "_2", "v2_x"]


@pytest.mark.filterwarnings("error")
def test_stata_keeps_the_label_of_a_reserved_word(tmp_path):
    names = ["export", "aggregate", "default", "in", "str2", "self", "_n", "_export"]
    write_table(pd.DataFrame([[1.0, 2, 3, 4, 5, "a", 7, 8]], columns=names), tmp_path / "t.dta")
    table, about = pyreadstat.read_dta(str(tmp_path / "t.dta"))
    assert about.column_labels == names and list(table.iloc[0]) == [1, 2, 3, 4, 5, "a", 7, 8]
    assert list(table) == ["_export", "_aggregate", "_default", "_in", "_str2", "self", "v_n", "v_export"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([1e308, -1e308, 8.9e307, math.inf, -math.inf], [None, -1e308, 8.9e307, None, None]),
        ([2**53 + 1, 1], ["9007199254740993", "1"]),
        ([2**53 - 1, 1], [2**53 - 1, 1]),
        (pd.array([-(2**63), None], "Int64"), [str(-(2**63)), ""]),
        (pd.array([3, None], "Int8"), [3, None]),
        (pd.array([0.5, None], "Float64"), [0.5, None]),
        (pd.array([True, None], "boolean"), [1, None]),
        (pd.Categorical(["a", None]), ["a", ""]),
        ([None, None], ["", ""]),
        (["é" * 3000, "三"], ["é" * 3000, "三"]),
    ],
)
def test_stata_holds_any_column(tmp_path, column, expected):
    write_table(pd.DataFrame({"x": column}), tmp_path / "t.dta")
    assert [None if pd.isna(x) else x for x in pd.read_stata(tmp_path / "t.dta")["x"]] == expected


@pytest.mark.parametrize("copies", [1, 5])
def test_latex_prints_the_text_as_it_was(tmp_path, pdflatex, copies):
    write_table(pd.concat([TABLE] * copies), tmp_path / "t.tex")
    every = escape_latex(" ".join(map(chr, [*range(0x250), *range(0x370, 0x400), *range(0x1E00, 0x1F00)])))
    text = pdflatex(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}\input{t.tex}"
        + every
        + r"\end{document}"
    )
    assert all(text.count(part) == copies for part in ("AT&T 50% {a}", r"\input{x}", "[1]", "γ [U+4E09]", "0.3333"))


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ModelError, match="must end in one of `.csv`"):
        write_table(TABLE, tmp_path / "t.xls")
    assert not list(tmp_path.iterdir())
