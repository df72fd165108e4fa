import gzip
import io
import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError
from hfdsl.data.readers.sheet import load_sheet
from hfdsl.model.ir.file_options import FileOptions

CLEAN = pd.DataFrame({"code": ["01", "02", "NA"], "net_sales": [1234567.5, -0.25, 1200.0], "staff": [1200, 7, 30]})
MODEL = "set firm[f] = firms.code\nparam x[f] = firms.net_sales\nparam n[f] = firms.staff"
TEXTS = {
    "decimal commas": "code;net_sales;staff\n01;1.234.567,5;1.200\n02;-0,25;7\nNA;1.200,0;30\n",
    "thousands": 'code,net_sales,staff\n01,"1,234,567.5","1,200"\n02,-0.25,7\nNA,"1,200",30\n',
    "blank thousands": "code\tnet_sales\tstaff\n01\t1\u00a0234\u00a0567,5\t1 200\n02\t\u22120,25\t7\nNA\t1200\t30\n",
    "titles": (
        "Firms, 2004\n\nGenerated,,\n Code ,Net Sales,STAFF,\n01,1234567.5,1200,\n,,,\n02,-0.25,7,\nNA,1200,30,\n"
    ),
    "declared separator": "sep=;\ncode;net_sales;staff\n01;1234567.5;1200\n02;-0.25;7\nNA;1200;30",
}
WRITERS = {
    "f.xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1),
    "f.dta": lambda path: CLEAN.to_stata(path, write_index=False),
    "f.parquet": CLEAN.to_parquet,
    "f.csv.gz": lambda path: path.write_bytes(gzip.compress(CLEAN.to_csv().encode())),
    **{name: lambda path, text=text: path.write_text(text, "utf-8") for name, text in TEXTS.items()},
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    result = baseline(MODEL, firms=tmp_path / name)
    assert list(result["x"].index) == list(CLEAN.code)
    close([result["x"], result["n"]], [CLEAN.net_sales, CLEAN.staff], 0)


@pytest.mark.parametrize(("cell", "as_point", "as_comma"), [("1,200", 1200, 1.2), ("1.200", 1.2, 1200)])
def test_a_number_in_doubt_is_refused_until_the_mark_is_given(tmp_path, cell, as_point, as_comma):
    (tmp_path / "f.csv").write_text(f"name;x\na;{cell}\n")
    text = f'data one = "{tmp_path.as_posix()}/f.csv" {{}}\nparam x = one.x'
    with pytest.raises(ModelError, match="thousands or a decimal"):
        baseline(text.format(""))
    close([baseline(text.format(f'decimal "{mark}"'))["x"] for mark in ".,"], [as_point, as_comma])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"code,net_sales,staff\n01,2,3\nAce, Inc,5,6\n03,1,1\n", "row 2 of `f` has more cells than the header"),
        (b"PK\x03\x04junk", "cannot be read as Excel"),
        (b"\x1f\x8bjunk", "cannot be read as gzip"),
        (b"\xd0\xcf\x11\xe0junk", "cannot be read as Excel"),
        (b"\x00\x01\x02", "not a text file"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        baseline(MODEL, firms=tmp_path / "f")


def test_a_model_pasted_from_a_pdf():
    result = load("param t = \u201ca\u2013b\u201d\nreport x =\u00a02 \u00d7 3 \u2212\n 1\u200b").solve()["baseline"]
    assert (result["x"], result["t"]) == (5, "a\u2013b")


def test_the_caret_and_spaces_of_typeset_code_and_a_word_processors_line_ends():
    text = "param \u03c3\u2009=\u20033\u2028report x = \u03c3\u02c62 \u2217 2\u200e \u2013 1\n"
    text += "\freport y = \u2033a\u2033 == \u201ca\u201d"
    result = baseline(text)
    assert (result["x"], result["y"]) == (17, 1)


def column(tmp_path, content, name="x", **options):
    (tmp_path / "f").write_bytes(content if isinstance(content, bytes) else content.encode())
    options = FileOptions(**{name: (value,) if name == "missing" else value for name, value in options.items()})
    return [None if pd.isna(cell) else cell for cell in load_sheet("t", tmp_path / "f", options).column(name)]


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ('k,x\na,"(1,200.5)"\nb,3-\nc,４', [-1200.5, -3, 4]),
        ("k;x\na;1.200,50 €\nb;-3 €", [1200.5, -3]),
        ("k,x\na,$1\nb,€1", ["$1", "€1"]),
        ("k,x\na,(1)\nb,(2)", ["(1)", "(2)"]),
        ("k,x\na,1_2\nb,12", ["1_2", "12"]),
        ("k,x\na,..\nb,.a\nc,NA\nd,1.0", [None, None, None, 1]),
        ("k,x\na,TRUE\nb,NA", [1, None]),
        ("k,x\na,Holdco\nb,.\nc,NA", ["Holdco", None, "NA"]),
        ("k,x\n1,NA\nNA,ZA", ["NA", "ZA"]),
        ("Exported,2024\nBy,me\n\nk,x\na,1\nb,2\nc,3\nd,4\ne,5", [1, 2, 3, 4, 5]),
        ("\n\nFirms, 2004\n\nk,x\na,1\nb,2\nc,3\nd,4", [1, 2, 3, 4]),
        ("k,x\na,many\nb,2\nc,3\nd,4\ne,5", ["many", "2", "3", "4", "5"]),
        ("```\nk,x\na,1\nb,2\n```", [1, 2]),
        ("k,x\na,Noë\nb,".encode() + "Noë".encode("cp1252"), ["Noë", "Noë"]),
        ("k,x\nМосква,1".encode("cp1251"), [1]),
        ("k,x\na,1".encode("utf-32"), [1]),
    ],
)
def test_cells(tmp_path, content, cells):
    assert column(tmp_path, content) == cells


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("Nestlé", "mac_roman"), ("東京", "shift_jis")]
)
def test_text_in_another_code_page_is_refused_until_that_is_named(tmp_path, word, encoding):
    content = f"k,x\n1,{word}\n".encode(encoding)
    with pytest.raises(ModelError, match='encoding "'):
        column(tmp_path, content)
    assert column(tmp_path, content, encoding=encoding) == [word]


def test_na_among_names_is_refused_if_it_also_marks_missing_numbers(tmp_path):
    content = "sales,x\n1,Holdco\nNA,NA\n"
    with pytest.raises(ModelError, match='missing "NA"'):
        column(tmp_path, content)
    assert [column(tmp_path, content, missing=word)[1] for word in ("NA", "")] == [None, "NA"]


def test_a_workbook_with_two_tables_is_refused_until_one_is_named(tmp_path):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"k": ["1,5", "2"], "x": [1.234, "2,5"]}).to_excel(book, sheet_name="Old", index=False)
        CLEAN.to_excel(book, sheet_name="New")
    with pytest.raises(ModelError, match='sheet "Old"'):
        column(tmp_path, file.getvalue())
    assert column(tmp_path, file.getvalue(), sheet="Old") == [1.234, 2.5]


def test_stata_years_and_single_precision_read_as_typed(tmp_path):
    table = pd.DataFrame({"year": pd.to_datetime(["2004-01-01"]), "x": pd.Series([94.71], dtype="float32")})
    table.to_stata(file := io.BytesIO(), convert_dates={"year": "ty"}, version=118)
    assert [column(tmp_path, file.getvalue(), name) for name in table] == [[2004], [94.71]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_and_its_parameters_as_windows_saves_them(command, encoding):
    Path("m.hfm").write_bytes("param a = 1 # café\r\nparam b = 1\r\nreport x = a \u2013 b\r\n".encode(encoding))
    Path("p.yaml").write_bytes("a:\u00a01e-3\r\nb: \u20132\r\n".encode(encoding))
    values = json.loads(command("solve", "m.hfm", "--params", "p.yaml", "--json").out)["scenarios"]["baseline"][
        "values"
    ]
    assert values["x"] == pytest.approx(2.001)


@pytest.mark.parametrize("last", ["", "NA", "1e-3", "007", "1.200", "0.1234567890123456789"])
def test_a_long_column_reads_as_a_short_one(tmp_path, last):
    short, long = (column(tmp_path, "k;x\n" + "a;1.500\n" * count + f"b;{last}", decimal=",") for count in (1, 6000))
    assert long[-2:] == short


def column_in(path, options=""):
    text = f'data d = "{path.as_posix()}" {options}\nset firm[f] = rows(d)\nparam x[f] = d.x'
    return baseline(text)["x"].tolist()


@pytest.mark.parametrize(
    ("write", "kept"),
    [
        (pd.DataFrame({"x": [1.5, -99, -990]}).to_stata, [1.5, -990]),
        (pd.DataFrame({"x": [1.5, -99, -990]}).to_parquet, [1.5, -990]),
        (lambda path: path.write_text("x\n1.5\n-99.0\n-99.000\n-99\n-990\n"), [1.5, -990]),
        (lambda path: path.write_text("n;x\na;1,5\nb;-99,00\nc;-99.000\n"), [1.5, -99000]),
    ],
)
def test_a_number_that_marks_empty_cells_is_found_however_it_is_stored(tmp_path, write, kept):
    write(tmp_path / "f.dta")
    assert column_in(tmp_path / "f.dta", 'missing "-99" where exists(x)') == kept


def test_points_that_may_part_thousands_are_not_taken_for_decimals(tmp_path):
    path = tmp_path / "f.txt"
    path.write_text("name\tx\na\t1.200\nb\t950\nc\t12.345\n", "utf-16")
    with pytest.raises(ModelError, match="thousands or a decimal"):
        column_in(path)
    assert column_in(path, 'decimal ","') == [1200, 950, 12345]
    path.write_text("name\tx\na\t1.200\nb\t950.000\nc\t0\n")
    assert column_in(path) == [1.2, 950, 0]


@pytest.mark.parametrize(
    "where", ["a > 0 or b > 0", "b > 0 or a > 0", "not (a <= 0 and b <= 0)", "a > 0 or a > 5 or b > 0"]
)
def test_an_empty_cell_drops_no_row_that_another_part_of_the_where_keeps(tmp_path, where):
    (tmp_path / "f.csv").write_text("x,a,b\n1,,1\n2,1,\n3,,0\n4,0,0\n5,,\n")
    assert column_in(tmp_path / "f.csv", f"where {where}") == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "x\n1,5\n1234567\n2,25\n",
        '"name"\t"x"\n"1"\t"a"\t1.5\n"2"\t"b"\t1234567\n"4"\t"c"\t2.25\n',
        'name,x\na,1.5\nb,"12,34,567"\nc,2.25\n',
        "name,x\na,1.5\nb,1234567\nc,2.25\n\x1a",
        "name,x\na,1.5\nb,1234567\nc,2.25\n,\nData from database: Generated,\nLast Updated: 01/02/2024,\n",
    ],
    ids=["one column", "R's row numbers", "lakhs", "Ctrl-Z", "DataBank's footer"],
)
def test_further_habits_of_exports(tmp_path, text):
    (tmp_path / "f").write_text(text)
    assert column_in(tmp_path / "f") == [1.5, 1234567, 2.25]


def test_rows_with_a_cell_too_many_are_not_shifted(tmp_path):
    (tmp_path / "f").write_text("id,x\n1,2,5\n2,3,7\n")
    with pytest.raises(ModelError):
        column_in(tmp_path / "f")


def test_a_row_that_an_empty_cell_leaves_out_may_hold_anything(tmp_path):
    (tmp_path / "f.csv").write_text("x,a,b\n1,1,1\n2,,withheld\n")
    assert column_in(tmp_path / "f.csv", "where a > 0 and b > 0") == [1]
