"""The table is found among titles, labels and footers, and no row of data is lost in silence."""

import io

import pandas as pd
import pytest
from sheet_helpers import cells, key_titles, read, saved, skipped, table, workbook

from hfdsl import ModelError

HEADER, ROWS = "firm,sales,staff\n", "Ace,1.5,10\nBolt,2,20\nCog,4,30\n"
PLAIN = {"firm": ["Ace", "Bolt", "Cog"], "sales": [1.5, 2, 4], "staff": [10, 20, 30]}
PREAMBLES = {
    "commas": "This file was made from a 2020 database.\nThe return is from A, B, C and D, Inc.\n\n",
    "as many commas as the table": "Firms, by size, all regions\n",
    "a year": "Firms, all sizes, 2020\n\n",
    "a quote that is never closed": '"Firms of all sizes\nSecond line\n\n',
    "quotes inside": 'The "best" firms, 5" and over\n"Best" means largest\n',
    "comments": '# made by a script, version 2, 2020\n#\n# "quoted\n#columns: three\n',
    "facts": '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n',
    "facts with numbers": "Series Id:,CES01\nBase year:,2010\nVersion:,3\nYears:,2010 to 2020\n\n",
    "padded": "Table 1,,\nMillions of euros,,\n,,\n",
    "long": "".join(f"Line {number} of the description\n" for number in range(100)),
    "very long comments": "# a line, of comment\n" * 400,
}
FOOTERS = {
    "any wording": '\n"Figures in millions, rounded",,\n',
    "no empty row": "Figures may not add up because of rounding,,\n",
    "an unquoted comma": "Source: national accounts, 2020\n",
    "more commas than the table": "\nAll figures are for A, B, C, D and E\n",
    "several lines": "\nLegend\n1. Gross of tax on products.\nPrepared for the report\nLast updated: June 2020\n",
    "a legend": "\nSpecial value\n:,not available\nAvailable flags:\np,provisional\n",
    "two cells": "\nAuthor,J. Smith\n",
    "copyright": "\nCopyright 2024 The Publisher\n",
    "a stray quote": '\nNote: all is provisional\n"See the appendix\n',
    "longer than the table": "\nNotes\n" + "".join(f"({n}) A note on the row\n" for n in range(1, 30)),
}


def lines_of(text):
    return {number for number, line in enumerate(text.split("\n"), 1) if line.strip(",")}


@pytest.mark.parametrize("kind", PREAMBLES)
def test_a_preamble_is_left_out_and_listed(tmp_path, kind):
    sheet = read(tmp_path, PREAMBLES[kind] + HEADER + ROWS)
    assert (table(sheet), saved(sheet).notes) == (PLAIN, ())
    assert set(skipped(sheet)) == lines_of(PREAMBLES[kind])
    assert saved(sheet).header_rows == (PREAMBLES[kind].count("\n") + 1,)


@pytest.mark.parametrize("repeats", [1, 100])
@pytest.mark.parametrize("kind", FOOTERS)
def test_a_footer_is_left_out_and_listed(tmp_path, kind, repeats):
    sheet = read(tmp_path, HEADER + ROWS * repeats + FOOTERS[kind])
    assert (table(sheet), saved(sheet).notes) == ({title: x * repeats for title, x in PLAIN.items()}, ())
    assert skipped(sheet) == {number + 1 + 3 * repeats: "footer" for number in lines_of(FOOTERS[kind])}


@pytest.mark.parametrize(
    "row",
    [
        ",EUR,persons",
        "(name),(million),(count)",
        "text,EUR million,thousands",
        "Unit,MEUR,FTE",
        "Name of the firm,Net turnover,Number of employees",
        ",-,-",
        ",%,-",
        ",score,staff on site",
        "---,---,---",
        "(1),(2),(3)",
    ],
)
def test_units_or_labels_below_the_header_are_left_out(tmp_path, row):
    sheet = read(tmp_path, f"{HEADER}{row}\n{ROWS}")
    assert (table(sheet), list(skipped(sheet)), saved(sheet).notes) == (PLAIN, [2], ())
    assert len(read(tmp_path, f"{HEADER}{row}\n{ROWS}", skip=0).frame) == 4


@pytest.mark.parametrize(
    "row", ["n.s.,n.s.", "-,-", "(D),(S)", ",", "NA,5", "31-33,20A", "D,S", "withheld,confidential"]
)
@pytest.mark.parametrize("is_first", [True, False])
def test_a_row_of_marks_or_with_only_a_key_is_data(tmp_path, row, is_first):
    sheet = read(tmp_path, f"{HEADER}Zed,{row}\n{ROWS}" if is_first else f"{HEADER}{ROWS}Zed,{row}\n")
    assert (len(sheet.frame), skipped(sheet), saved(sheet).notes) == (4, {}, ())


@pytest.mark.parametrize(
    ("text", "option", "settled"),
    [
        (f"{HEADER}Zed,high,low\n{ROWS}", "`skip 2`", {"skip": 2}),
        (f"{HEADER}{ROWS}\nNumber of firms,3\n", "`footer 1`", {"footer": 1}),
        (f"{HEADER}{ROWS}\nEurostat\n", "`footer 1`", {"footer": 1}),
        (f"{HEADER}{ROWS}Other makers of small tools,,\n", "`footer 1`", {"footer": 1}),
    ],
)
def test_a_row_in_doubt_is_kept_with_a_note_that_names_the_option(tmp_path, text, option, settled):
    sheet = read(tmp_path, text)
    (note,) = saved(sheet).notes
    assert len(sheet.frame) == 4 and option in note
    sheet = read(tmp_path, text, **settled)
    assert (table(sheet), saved(sheet).notes) == (PLAIN, ())
    sheet = read(tmp_path, text, **dict.fromkeys(settled, 0))
    assert (len(sheet.frame), saved(sheet).notes) == (4, ())


@pytest.mark.parametrize(
    "row",
    [
        "Z,index fund,",
        "Z,2 million,over 50%",
        "Z,very large,top tier",
        "Z,not yet known,",
        "20 Century Fox,,",
        "Unit,,",
        "Real estate is us,,",
    ],
)
def test_a_row_of_data_that_is_worded_a_little_like_a_label_or_a_note_is_kept(tmp_path, row):
    for text in f"{HEADER}{row}\n{ROWS}", f"{HEADER}{ROWS}{row}\n":
        assert row.split(",")[0] in cells(read(tmp_path, text), "firm")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("firm,owner\nA,X\nB,\nC,Y\nD,\n", {"firm": [*"ABCD"], "owner": ["X", None, "Y", None]}),
        ("Owners, as the register has them\n\nfirm,owner\nA,X\nB,Y\n", {"firm": [*"AB"], "owner": [*"XY"]}),
        ("firm,owner\n\nA,X\nB,Y\n", {"firm": [*"AB"], "owner": [*"XY"]}),
        ("firm,owner\nA,X\nB,Y\n\nSource: the register\n", {"firm": [*"AB"], "owner": [*"XY"]}),
        ("firm,code\nA,xa\nB,yb\nC,5\n", {"firm": [*"ABC"], "code": ["xa", "yb", "5"]}),
        ("k,x\n\na,1\n\nb,2\n\nc,\n", {"k": [*"abc"], "x": [1, 2, None]}),
        ("k,x\na,1\nb,2\n\nc,3\nd,4\n\ne,5\n", {"k": [*"abcde"], "x": [1, 2, 3, 4, 5]}),
        ("k,x\n#1 Auto,1\n#N/A,2\n# a remark\nc,3\n", {"k": ["#1 Auto", "#N/A", "c"], "x": [1, 2, 3]}),
        ("#,name,x\n1,a,5\n2,b,6\n", {"#": [1, 2], "name": [*"ab"], "x": [5, 6]}),
        ("# made today\n# k,x\n1,5\n2,6\n", {"# k": [1, 2], "x": [5, 6]}),
        ("k,from,to\na,1990,2000\nb,5,7\n", {"k": [*"ab"], "from": [1990, 5], "to": [2000, 7]}),
        ("k,x\n\na,2000\nb,5\nc,7\n", {"k": [*"abc"], "x": [2000, 5, 7]}),
        ("k,x,y\na,1,2\n\nb,1900,2010\nc,3,4\n", {"k": [*"abc"], "x": [1, 1900, 3], "y": [2, 2010, 4]}),
        ("k,n,x,y\na,,1,2\nb,1,5,6\nc,2,7,8\n", {"k": [*"abc"], "n": [None, 1, 2], "x": [1, 5, 7], "y": [2, 6, 8]}),
        ('"A title"\n"k";"x"\n"a";1\n"b";2\n', {"k": [*"ab"], "x": [1, 2]}),
        ('Title\n\n"k" "x"\n"1" "a" 1.5\n"2" "b" 2\n', {"": [1, 2], "k": [*"ab"], "x": [1.5, 2]}),
        ('k owner\n"a a" X\nb "Y Co"\n', {"k": ["a a", "b"], "owner": ["X", "Y Co"]}),
        ("Firm name,Total sales\nfirm,sales\na,1\nb,2\n", {"firm": [*"ab"], "sales": [1, 2]}),
        ("Time,2019,2020\nCountry,,\nChad,1,2\n", {"Country": ["Chad"], "2019": [1], "2020": [2]}),
        ("k,x\na,1\nb,2\nSource,Eurostat\n", {"k": [*"ab"], "x": [1, 2]}),
        ("Line,,2022,2022\nLine,,Q1,Q2\n1,GDP,5,6\n,Addenda:,,\n2,Goods,3,4\n",
            {"Line": [1, None, 2], "": ["GDP", "Addenda:", "Goods"], "2022, Q1": [5, None, 3],
            "2022, Q2": [6, None, 4]}),
        ("id,a,b\n0,1,2\n1,0,1\n2,2,0\n", {"id": [0, 1, 2], "a": [1, 0, 2], "b": [2, 1, 0]}),
        ("k,x\n1. Farms,1\n2. Mines,2\n3. Other trades,\n",
            {"k": ["1. Farms", "2. Mines", "3. Other trades"], "x": [1, 2, None]}),
        ("unit,share,rate\n1,2,3\n", {"unit": [1], "share": [2], "rate": [3]}),
        ("Rates by firm\nunit,share,rate\n1,2,3\n4,5,6\n", {"unit": [1, 4], "share": [2, 5], "rate": [3, 6]}),
        ("source,target,x\na,b,1\nb,a,2\n", {"source": [*"ab"], "target": [*"ba"], "x": [1, 2]}),
        ("k, x\na,1\nb,2\n", {"k": [*"ab"], "x": [1, 2]}),
        ('k,x\n"two\nlines",1\n"a, b\nc",2\n', {"k": ["two\nlines", "a, b\nc"], "x": [1, 2]}),
        ("k,x\n", {"k": [], "x": []}),
        ("Sales, by year\n\n2019,2020,2021\n1,2,3\n4,5,6\n", {"2019": [1, 4], "2020": [2, 5], "2021": [3, 6]}),
        ("Sales,,\n,2019,2020\na,1.5,2\nb,3,4\n", {"": [*"ab"], "2019": [1.5, 3], "2020": [2, 4]}),
        ("GDP, real, per head\n\nk,2019,2020\na,1,2\nb,3,4\n", {"k": [*"ab"], "2019": [1, 3], "2020": [2, 4]}),
        ("First, a line\nThen, another\nAnd, a third\nAnd, more\nk;x\na;1\nb;2\n", {"k": [*"ab"], "x": [1, 2]}),
        ("Title,Firms\nYear,2024\n\nk,x\na,1\nb,2\n", {"k": [*"ab"], "x": [1, 2]}),
    ],
)  # fmt: skip
def test_tables_that_are_plain(tmp_path, text, expected):
    sheet = read(tmp_path, text)
    assert (table(sheet), saved(sheet).notes) == (expected, ())


def test_a_key_that_repeats_its_title_is_no_label(tmp_path):
    assert len(read(tmp_path, "firm,sales\nFirm 1,many\nFirm 2,5\nFirm 3,6\n").frame) == 3


def test_the_labels_of_the_census_and_of_the_ons(tmp_path):
    census = (
        '"GEO_ID","NAME","EMP","EMP_M",\n"Geography","Geographic Area Name","Estimate!!Total","Margin of Error",\n'
        '"0400000US01","Alabama","10","2",\n"0400000US02","Alaska","20","3",\n'
    )
    assert cells(read(tmp_path, census), "EMP") == [10, 20]
    series = (
        '"Title","Gross product: CVM"\n"CDID","ABCD"\n"Source dataset ID","QNA"\n"PreUnit","£"\n"Unit","m"\n'
        '"Release date","28-06-2024"\n"Next release","15 August 2024"\n"Important notes",\n"1955","100"\n"1956","104"\n'
        '"1955 Q1","25"\n'
    )
    sheet = read(tmp_path, series)
    assert (cells(sheet, "column2"), list(skipped(sheet)), saved(sheet).notes) == ([100, 104, 25], [*range(2, 9)], ())


SEVERAL = (
    "This file was made from a database.\nThe return is from A and B, Inc.\n\n,Mkt,RF\n192607, 2.5, 0.25\n"
    "192608, 1.5, 0.25\n\n Annual Factors: January-December \n,Mkt,RF\n  1927, 29.5, 3.0\n  1928, 35.0, 3.5\n\n"
    "Copyright 2024 The Author\n"
)


@pytest.mark.parametrize("text", [SEVERAL, SEVERAL.replace(",", "   ")], ids=["commas", "blanks"])
def test_of_several_tables_the_first_is_read_and_the_note_names_the_next(tmp_path, text):
    first = read(tmp_path, text)
    assert cells(first, "mkt") == [2.5, 1.5] and list(skipped(first)) == [1, 2, 8, 9, 10, 11, 13]
    assert "`header 9`" in saved(first).notes[0] and "`footer 5`" in saved(first).notes[0]
    for options, expected in ({"header": 9}, [29.5, 35]), ({"footer": 5}, [2.5, 1.5]):
        sheet = read(tmp_path, text, **options)
        assert (cells(sheet, "mkt"), saved(sheet).notes) == (expected, ())


@pytest.mark.parametrize(
    "second", ["\nregion,wage,rent,tax\nN,1,2,3\n", "\nPrices\nfirm,2019,2020\nAce,1,2\nBolt,3,4\n"]
)
def test_a_second_table_with_other_columns_is_not_appended(tmp_path, second):
    sheet = read(tmp_path, HEADER + ROWS + second)
    assert table(sheet) == PLAIN and "another table" in saved(sheet).notes[0]


def test_a_repeated_header_is_left_out_with_a_note(tmp_path):
    sheet = read(tmp_path, (HEADER + ROWS) * 2)
    assert (cells(sheet, "staff"), skipped(sheet)) == ([10, 20, 30] * 2, {5: "repeated header"})
    assert "`skip 5`" in saved(sheet).notes[0]
    assert saved(read(tmp_path, (HEADER + ROWS) * 2, skip=5)).notes == ()


def test_a_file_with_no_header_does_not_lose_its_first_row(tmp_path):
    assert "`header 0`" in saved(read(tmp_path, ROWS)).notes[0]
    with pytest.raises(ModelError, match="`header 0`"):
        read(tmp_path, ROWS).column("column3")
    assert table(read(tmp_path, ROWS, header=0)) == {f"column{n}": x for n, x in enumerate(PLAIN.values(), 1)}


def test_a_column_is_read_by_its_place_unless_a_title_has_that_name(tmp_path):
    sheet = read(tmp_path, ",x,x,column1\na,1,2,3\n")
    assert [cells(sheet, f"column{place}") for place in (1, 2, 3)] == [[3], [1], [2]]
    assert "column5" not in sheet


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": 9}, "`header` names row 9, but `f` ends with row 6"),
        ({"header": 2}, "row 2 of `f`, which is empty"),
        ({"skip": 7}, "`skip` names row 7"),
        ({"header": 3, "skip": 3}, "both name row 3"),
        ({"footer": 5}, "leaves no table"),
        ({"keys": 4}, "column 4, but `f` has only 3"),
        ({"keys": "frim"}, "Did you mean `firm`"),
        ({"keys": ("firm", 1)}, "twice"),
        ({"text": "nace"}, "`text` names the column `nace`"),
    ],
)
def test_an_option_that_names_what_is_absent_is_refused(tmp_path, options, message):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, f"Title\n\n{HEADER}{ROWS}", **options)


NAMES, CODES = ["Farming", "Mining", "Power"], ["111A", 2120, 2210]
USES = [["111A", "Farming", 1, 2, None], [2120, "Mining", 4, 8, None], [2210, "Power", None, None, 16]]


@pytest.mark.parametrize(
    "header",
    [
        [["Commodities/Industries", None, *NAMES], ["Code", "Description", *CODES]],
        [[None, "Commodities/Industries", *CODES], ["Code", "Description", *NAMES]],
    ],
)
def test_of_codes_and_names_the_header_is_the_row_that_matches_the_keys(tmp_path, header):
    book = workbook([["A use table"], [], *header, *USES])
    sheet = read(tmp_path, book)
    assert list(sheet.frame.columns) == ["Code", "Description", "111A", "2120", "2210"]
    assert (cells(sheet, "2120"), key_titles(sheet), saved(sheet).notes) == ([2, 8, None], ["Code"], ())
    by_name = read(tmp_path, book, header=3 if "Mining" in header[0] else 4)
    assert cells(by_name, "Mining") == [2, 8, None]


def nested_frame(sectors, names):
    index = pd.MultiIndex.from_product([["AUS", "AUT"], sectors], names=names)
    return pd.DataFrame([[4.0 * row + column + 0.5 for column in range(4)] for row in range(4)], index, index)


def as_excel(frame):
    frame.to_excel(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, as_excel, lambda frame: frame], ids=["csv", "xlsx", "frame"])
@pytest.mark.parametrize("names", [None, ["country", "sector"]])
@pytest.mark.parametrize("sectors", [["A01", "B"], [1, 2]])
def test_two_levels_of_keys_as_pandas_writes_them(tmp_path, write, names, sectors):
    frame = nested_frame(sectors, names)
    sheet = read(tmp_path, write(frame))
    assert [cells(sheet, title) for title in key_titles(sheet)] == [["AUS", "AUS", "AUT", "AUT"], sectors * 2]
    assert key_titles(sheet) == (names or ["column1", "column2"]) and saved(sheet).notes == ()
    assert {x: cells(sheet, x) for x in sheet.frame.columns[2:]} == {f"{c}, {s}": list(frame[c, s]) for c, s in frame}


def test_four_rows_of_titles_as_in_wiod(tmp_path):
    rows = [
        ["Intercountry table"],
        ["(industry-by-industry)", None, None, None, "A01", "B", "A01", "B", "CONS"],
        ["(millions)", None, None, None, "Crops", "Mining", "Crops", "Mining", "Households"],
        [None, None, None, None, "AUS", "AUS", "AUT", "AUT", "AUS"],
        [None, None, None, None, "c1", "c2", "c1", "c2", "c3"],
        *([code, name, country, f"r{n % 2 + 1}", *range(n, n + 5)] for n, (country, code, name) in enumerate(
            (country, *sector) for country in ("AUS", "AUT") for sector in (("A01", "Crops"), ("B", "Mining")))),
    ]  # fmt: skip
    for options in {}, {"header": (4, 2)}, {"header": (4, 2), "keys": (3, 1), "skip": (3, 5)}:
        sheet = read(tmp_path, workbook(rows), **options)
        assert list(sheet.frame.columns[4:]) == ["AUS, A01", "AUS, B", "AUT, A01", "AUT, B", "AUS, CONS"]
        assert (saved(sheet).header_rows, saved(sheet).key_columns, list(skipped(sheet))) == ((4, 2), (2, 0), [1, 3, 5])
        assert cells(sheet, "AUT, A01") == [2, 3, 4, 5]


def test_blanks_continue_a_title_and_a_key(tmp_path):
    text = (
        ",,AUS,,AUT,,\ncountry,sector,A,B,A,B,Total\nAUS,A,1,2,3,4,10\n,B,5,6,7,8,26\nAUT,A,0,0,0,1,1\n,B,0,0,2,0,2\n"
    )
    for options in {}, {"header": (1, 2), "keys": ("country", "sector")}:
        sheet = read(tmp_path, text, **options)
        assert list(sheet.frame.columns) == ["country", "sector", "AUS, A", "AUS, B", "AUT, A", "AUT, B", "Total"]
        assert (cells(sheet, "country"), key_titles(sheet)) == (["AUS", "AUS", "AUT", "AUT"], ["country", "sector"])
    assert read(tmp_path, text, header=(2, 1)).frame.columns[3] == "B, AUS"


def test_a_blank_among_keys_that_are_written_out_stays_blank(tmp_path):
    frame = pd.DataFrame({"c": ["AUS", "AUS", None], "s": ["A", "B", "VA"], "x": [1, 2, 3]})
    assert cells(read(tmp_path, frame, keys=(1, 2)), "c") == ["AUS", "AUS", None]


def test_years_under_a_merged_title(tmp_path):
    rows = [["firm", "Sales", None, "Cost", None], [None, 2019, 2020, 2019, 2020], ["A", 1, 2, 3, 4], ["B", 5, 6, 7, 8]]
    sheet = read(tmp_path, workbook(rows, ["A1:A2", "B1:C1", "D1:E1"]))
    assert list(sheet.frame.columns) == ["firm", "Sales, 2019", "Sales, 2020", "Cost, 2019", "Cost, 2020"]
    assert cells(sheet, "cost_2020") == [4, 8]


def test_merged_text_belongs_to_each_row_and_a_merged_number_is_refused(tmp_path):
    rows = [["firm", "sales", "group", "year"], ["A", 50, "Hold", 2020], ["B", 30], ["C", 20, None, 2021]]
    book = workbook(rows, ["C2:C3", "D2:D3"])
    assert cells(read(tmp_path, book), "group") == ["Hold", "Hold", None]
    with pytest.raises(ModelError, match=r'(?s)merged over rows 2 to 3.*keys "year"'):
        read(tmp_path, book).column("year")
    assert cells(read(tmp_path, book, keys="year"), "year") == [2020, 2020, 2021]


def test_a_formula_with_no_saved_value_is_refused_where_it_is_read(tmp_path):
    sheet = read(tmp_path, workbook([["firm", "units", "sales"], ["A", 1, "=B2*2"], ["B", 2, 5]]))
    assert cells(sheet, "units") == [1, 2]
    with pytest.raises(ModelError, match=r"(?s)in cell C2.*save it"):
        sheet.column("sales")
    with pytest.raises(ModelError, match=r"(?s)title in cell C1.*save it"):
        read(tmp_path, workbook([["firm", 2019, "=B1+1"], ["A", 1, 2], ["B", 2, 5]]))


BLANK_SEPARATED = {
    "single spaces": "firm sales staff\nAce 1.5 10\nBolt 2 20\nCog 4 30\n",
    "aligned": "  firm  sales  staff\n   Ace    1.5     10 \n  Bolt      2     20\n\n   Cog      4     30",
    "runs of tabs": "firm\tsales\tstaff\nAce\t\t1.5\t10\nBolt\t2\t\t\t20\nCog 4\t30\n",
    "write.table": '"firm" "sales" "staff"\n"1" "Ace" 1.5 10\n"2" "Bolt" 2 20\n"3" "Cog" 4 30\n',
    "named rows": '"firm" "sales" "staff"\n"a a" "Ace" 1.5 10\n"b" "Bolt" 2 20\n"c" "Cog" 4 30\n',
    "printed by R": "  firm sales staff\n1  Ace   1.5    10\n2 Bolt   2.0    20\n3  Cog   4.0    30\n",
    "unquoted tabs": "firm\tsales\tstaff\n1\tAce\t1.5\t10\n2\tBolt\t2\t20\n3\tCog\t4\t30\n",
    "NumPy": "# made by a script\n# firm sales staff\nAce 1.5 10\nBolt 2 20\nCog 4 30\n",
    "decimal commas": "firm sales staff\nAce 1,5 10\nBolt 2,0 20\nCog 4,0 30\n",
    "prose": "Firms, by size and by region\n\nfirm sales staff\nAce 1.5 10\nBolt 2 20\nCog 4 30\nFigures are rounded\n",
}


@pytest.mark.parametrize("kind", BLANK_SEPARATED)
def test_blanks_separate_fields(tmp_path, kind):
    sheet = read(tmp_path, BLANK_SEPARATED[kind])
    assert ({title: cells(sheet, title) for title in PLAIN}, saved(sheet).notes) == (PLAIN, ())


def test_aligned_cells_may_be_empty_or_hold_spaces(tmp_path):
    text = "Firms of the region\n\nfirm name     net sales  staff\nAce Steel Co        1.5     10\n"
    text += "Bolt                        20\nCog Works             4\n\nSource: a survey\n"
    expected = {
        "firm name": ["Ace Steel Co", "Bolt", "Cog Works"],
        "net sales": [1.5, None, 4],
        "staff": [10, 20, None],
    }
    assert table(read(tmp_path, text)) == expected


@pytest.mark.parametrize(
    "text", ["firm sales\nAce Steel 10\nBolt Works 20\n", "k x y\nAce  1 2\nBolt Co  3 4\nCog  5 6\n"]
)
def test_unquoted_names_with_spaces_are_refused_unless_they_are_aligned(tmp_path, text):
    with pytest.raises(ModelError, match="more cells than the header"):
        read(tmp_path, text)


@pytest.mark.parametrize("row", ["Dot 5", "Dot Inc 5 6"])
def test_between_blanks_a_row_of_another_length_is_refused(tmp_path, row):
    for text in (
        f"firm sales staff\nAce 1.5 10\n{row}\nBolt 2 20\n",
        f"firm sales staff\nAce 1.5 10\nBolt 2 20\n{row}\n",
    ):
        with pytest.raises(ModelError, match="cells than the header"):
            read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "name\nAce Steel\nBolt Works\nCog\n",
        "firm name\nAce Steel\nBolt Works\n",
        "firm name\nFirm 1\nFirm 2\n",
        "address\n1 Main\n2 High\n",
        'name\n"Ace Steel"\n"Bolt Works"\n',
        "firm name\nCentury 21\nAce Steel\nBolt\nCog Works Inc\n",
    ],
)
def test_one_column_of_names_is_not_split(tmp_path, text):
    title, *names = text.replace('"', "").splitlines()
    assert table(read(tmp_path, text)) == {title: names}


def test_the_hint_names_a_separator_that_was_not_plain(tmp_path):
    for text, name, separator in ("firm owner\nA X\n", "space", " "), ("firm:owner\nA:X\n", ":", ":"):
        with pytest.raises(ModelError, match=f'separator "{name}"'):
            read(tmp_path, text).column("owner")
        assert cells(read(tmp_path, text, separator=separator), "owner") == ["X"]


@pytest.mark.parametrize("above", [0, 300])
@pytest.mark.parametrize("below", ['Bolt,2,20\n"Cog",4,30\n', "Bolt,2,20\n", ""])
def test_a_stray_quote_swallows_no_rows(tmp_path, above, below):
    with pytest.raises(ModelError, match=f"row {above + 2} opens a quote"):
        read(tmp_path, HEADER + "Dot,1,1\n" * above + '"Ace,1.5,10\n' + below)


def test_the_file_is_described(tmp_path):
    found = saved(read(tmp_path, "sep=;\nk;x\nNoë;1\n".encode("cp1252")))
    assert (found.encoding, found.separator, found.header_rows) == ("Windows-1252", ";", (2,))
    assert [saved(read(tmp_path, "k,x\na,1".encode(name))).encoding for name in ("utf-8", "utf-16")] == [
        "UTF-8",
        "UTF-16",
    ]
