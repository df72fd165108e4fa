"""Flags, footnotes and marks of missing values are told from the numbers and names beside them."""

import pandas as pd
import pytest
from sheet_helpers import cells, key_titles, read, saved, table, workbook

from hfdsl import ModelError


def column(values, footer=""):
    return "k,x\n" + "".join(f'r{number},"{value}"\n' for number, value in enumerate(values)) + f"\n{footer}\n"


@pytest.mark.parametrize(
    ("values", "footer", "expected"),
    [
        (["1200", "(8)", "450"], "(8) Estimate not released.", [1200, None, 450]),
        (["1200", "(8)", "450"], "Source: a survey", [1200, -8, 450]),
        (["1200", "(8)", "450"], "(3) Revised since May.", [1200, -8, 450]),
        (["1,200(3)", "2.5"], "(3) Revised since May.", [1200, 2.5]),
        (["450*", "7**", "3"], "* Provisional\n** Revised", [450, 7, 3]),
        (["450*", "3"], "Note: * provisional", [450, 3]),
        (["12 [p]", "[x]", "3"], "[p] = provisional; [x] = not available", [12, None, 3]),
        (["[c]", "[x]", "3"], '"Note: shorthand is used, [x] = none, [c] = confidential"', [None, None, 3]),
        (["p", "", "p"], "p = provisional", ["p", None, "p"]),
        (["12 p", "4(p)", "3"], "p = provisional", [12, 4, 3]),
        (["450¹", "3 2/"], "1. Includes the islands\n2/ Break in the series", [450, 3]),
        (["100", "(D)", "(NA)"], '"(D) Not shown, as it is confidential."\n(NA) Not available.', [100, None, None]),
        (["100", "(L)", "5"], "(L) Less than 50.", ["100", "(L)", "5"]),
        (["450*", "3"], "Source: a survey", ["450*", "3"]),
        (["Steel*", "Tools (1)", "A*B"], "* Provisional\n(1) With parts", ["Steel", "Tools", "A*B"]),
        (["Steel*", "Tools (1)"], "Source: a survey", ["Steel*", "Tools (1)"]),
    ],
)
def test_marks_that_the_file_defines(tmp_path, values, footer, expected):
    assert cells(read(tmp_path, column(values, footer)), "x") == expected


@pytest.mark.parametrize(
    ("values", "footer"), [(["(8)", "(25)", "3"], "(8) Not released."), (["(8)", "5", "3"], "8 Data are not released")]
)
def test_a_footnote_or_a_negative_number_is_refused_until_an_option_says_which(tmp_path, values, footer):
    with pytest.raises(ModelError, match=r'missing "\(8\)".*flags ""'):
        read(tmp_path, column(values, footer)).column("x")
    firsts = [cells(read(tmp_path, column(values, footer), **x), "x")[0] for x in ({"missing": "(8)"}, {"flags": ""})]
    assert firsts == [None, -8]


def test_a_title_loses_its_mark_and_keeps_its_old_names(tmp_path):
    sheet = read(tmp_path, "firm,Sales (1),2020*,Cost,Cost*\nA,1,2,3,4\n\n(1) Net of tax\n* Provisional\n")
    assert list(sheet.frame.columns) == ["firm", "Sales", "2020", "Cost", "Cost*"]
    assert [cells(sheet, name) for name in ("sales", "Sales (1)", "sales_1", "2020*")] == [[1], [1], [1], [2]]


def test_the_options_on_cells_apply_to_every_source(tmp_path):
    frame = pd.DataFrame({"k": ["a*", "b", "c", "d"], "x": ["1.5p", "n.s.", "-", "r 4"], "nace": [10.1, 10.0, -9.5, 3]})
    frame.to_stata(tmp_path / "f.dta", write_index=False)
    options = {"missing": ("n.s.", "-", "-9.5"), "flags": ("p", "r", "*"), "text": "nace", "keys": "nace"}
    rows = [list(frame), *frame.to_numpy().tolist()]
    for source in frame, frame.to_parquet(), (tmp_path / "f.dta").read_bytes(), workbook(rows):
        sheet = read(tmp_path, source, "f.dta", **options)
        assert table(sheet) == {"k": [*"abcd"], "x": [1.5, None, None, 4], "nace": ["10.1", "10", None, "3"]}
        assert key_titles(sheet) == ["nace"]


@pytest.mark.parametrize("title", ["freq,unit,geo\\TIME_PERIOD", "freq,unit,geo\\time"])
def test_eurostats_text_files(tmp_path, title):
    text = f"{title}\t2020 \t2021 \nA,MIO,AT\t100.500 \t110.5 p\nA,MIO,BE\t: \t120 be\nA,MIO,NA\t30 e\t: c\n"
    sheet = read(tmp_path, text)
    assert table(sheet) == {
        title: ["A,MIO,AT", "A,MIO,BE", "A,MIO,NA"],
        **{"2020": [100.5, None, 30], "2021": [110.5, 120, None]},
        **{"freq": ["A"] * 3, "unit": ["MIO"] * 3, "geo": ["AT", "BE", "NA"]},
    }
    assert (key_titles(sheet), saved(sheet).notes) == (["geo"], ())
    assert key_titles(read(tmp_path, text.replace("MIO,BE", "PC,BE"))) == ["unit", "geo"]


def test_eurostats_flags_are_dropped_elsewhere_only_if_its_colon_is_named(tmp_path):
    text = column(["30 e", ": c", "5"])
    assert [cells(read(tmp_path, text, **x), "x") for x in ({}, {"missing": ":"})] == [
        ["30 e", ": c", "5"],
        [30, None, 5],
    ]


def test_eurostats_spreadsheets(tmp_path):
    rows = [
        ["Data extracted on 01/02/2024 from [ESTAT]"], ["Dataset: ", "Product [abc]"],
        ["Last updated: ", "01/01/2024"], [],
        ["Time frequency", None, "Annual"], ["Unit of measure", None, "Million euro"], [],
        ["TIME", "2019", None, "2020", None], ["GEO (Labels)"],
        ["Belgium", 100.5, None, 110, "p"], ["Bulgaria", ":", "c", 30, "be"], ["Czechia", 7, None, ":"], [],
        ["Special value"], [":", "not available"], ["Available flags:"], ["be", "break in time series, estimated"],
    ]  # fmt: skip
    sheet = read(tmp_path, workbook(rows, ["B8:C8", "D8:E8"]))
    expected = {"GEO (Labels)": ["Belgium", "Bulgaria", "Czechia"], "2019": [100.5, None, 7], "2020": [110, 30, None]}
    assert (table(sheet), saved(sheet).notes) == (expected, ())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"k","x"\n"a",NA\n"b","NA"\n"c","Acme"\n', [None, "NA", "Acme"]),
        ('"","k","x","n"\n"1","a",NA,NA\n"2","say ""NA""","NA",2.5\n', [None, "NA"]),
        ('"k" "x"\n"1" "a" NA\n"2" "b" "NA"\n"3" "c" ""\n', [None, "NA", None]),
        ('"k";"x"\n1;NA\n2;"Acme"\n', [None, "Acme"]),
        ('k,x\n"a, b",NA\nc,ZA\n', ["NA", "ZA"]),
        ('"k","x"\na,NA\nc,ZA\n', ["NA", "ZA"]),
        ("k,x\na,N/A\nb,-\nc,NULL\nd,Acme\n", ["N/A", "-", "NULL", "Acme"]),
    ],
)
def test_a_bare_na_is_missing_where_text_is_quoted(tmp_path, text, expected):
    assert cells(read(tmp_path, text), "x") == expected


def test_spellings_that_become_one_value_are_listed_and_text_keeps_them_apart(tmp_path):
    text = column(["10.1", "10.10", "1e3", "1000", "10.1 ", "7", "NA", ""])
    assert read(tmp_path, text).merged_spellings("x") == [("10.1", "10.10"), ("1e3", "1000")]
    as_text = read(tmp_path, text, text="x")
    assert (cells(as_text, "x")[:2], as_text.merged_spellings("x")) == (["10.1", "10.10"], [])
    assert read(tmp_path, workbook([["x"], [1], ["1"], [1.0]])).merged_spellings("x") == []
