"""Workbooks of every format give the cells that were saved in them."""

import datetime
import io
import re
import struct
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlwt
from openpyxl.chart import BarChart
from openpyxl.styles import Font
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from openpyxl.worksheet.formula import ArrayFormula
from workbook_files import (
    by_odfpy,
    by_openpyxl,
    by_xlsxwriter,
    by_xlwt,
    edit,
    ods_cell,
    ods_from_xml,
    ods_row,
    pack,
    rename_stream,
    unpack,
    with_properties,
    xlsb,
    xlsx_from_xml,
)

from hfdsl.data.readers.formats.workbook import read_grid, read_workbook
from hfdsl.data.readers.formats.workbook_process import read_values
from hfdsl.data.readers.saved_table import UncomputedFormula
from hfdsl.data.readers.sheet import load_sheet
from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support import limits

WRITERS = {
    by_openpyxl: "Excel",
    by_xlsxwriter: "Excel",
    by_xlwt: "Excel 97-2003",
    by_odfpy: "OpenDocument",
    xlsb: "Excel binary",
}
TABLE = [["firm", 2019, "open"], ["Škoda & <Co>", 1.5, True], ["007", -3, False], [123456789012345, 1e-300, True]]
SHEET = "xl/worksheets/sheet1.xml"
each_writer = pytest.mark.parametrize("write", WRITERS)


def grid(content, sheet=None):
    return read_grid(content, Path("f"), sheet)[0]


def rows(content, sheet=None):
    return [[None if cell == "" else cell for cell in row] for row in grid(content, sheet).cells.to_numpy().tolist()]


def assert_same(actual, expected):
    """Equality alone would take 2019.0 for 2019, and 1 for True."""
    assert repr(actual) == repr(expected)


def assert_same_as_openpyxl(content):
    sheet = openpyxl.load_workbook(io.BytesIO(content), data_only=True).active
    assert_same(rows(content), [list(row) for row in sheet.iter_rows(values_only=True)])


@each_writer
def test_cells_keep_their_types_and_places(write):
    content = write({"Año & 日本": [[None] * 4, [None] * 4, *([None, *row] for row in TABLE)]})
    assert_same(rows(content), [[None, *row] for row in TABLE])
    assert grid(content).cells.index.tolist() == [3, 4, 5, 6]
    saved = read_workbook(io.BytesIO(content), Path("f"), FileOptions())
    assert saved.frame.columns.tolist() == ["firm", "2019", "open"]
    assert (saved.format_name, saved.sheet) == (WRITERS[write], "Año & 日本")


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter, by_xlwt, by_odfpy])
def test_dates_are_datetimes(write):
    dates = [[datetime.datetime(2020, 2, 29), datetime.datetime(1950, 1, 2, 3, 4, 5)]]
    assert_same(rows(write({"S": dates})), dates)


@pytest.mark.parametrize("settings", [{}, {"epoch": CALENDAR_MAC_1904}, {"iso_dates": True}])
def test_dates_and_times_read_as_in_openpyxl(settings):
    times = [datetime.time(3, 4, 5), datetime.timedelta(hours=30), datetime.datetime(2020, 1, 2, 23, 59, 59, 500000)]
    days = [datetime.datetime(1904, 1, 5), datetime.datetime(9999, 12, 31), datetime.datetime(1850, 3, 1, 6)]
    content = by_openpyxl({"S": [times, days]}, lambda book: [setattr(book, *item) for item in settings.items()])
    assert_same_as_openpyxl(content)


def test_dates_before_1900_in_the_binary_formats():
    # LibreOffice counts them back from 30 December 1899. xlwt saves these as a run, a lone short number and a double.
    days = [-1, -365.5, None, -18260, None, -1 / 3]
    expected = [[day and datetime.datetime(1899, 12, 30) + datetime.timedelta(day) for day in days]]

    def add_dates(book):
        for column, day in enumerate(days):
            book.get_sheet(0).write(0, column, day, xlwt.easyxf(num_format_str="yyyy-mm-dd"))

    assert rows(by_xlwt({"S": []}, add_dates)) == expected
    assert rows(xlsb({"S": [days]}, number_format=14)) == expected


def test_a_huge_number_formatted_as_a_date_stays_a_number():
    table = [[datetime.datetime(2020, 1, 2), 10**12]]
    assert rows(by_openpyxl({"S": table}, lambda book: setattr(book["S"]["B1"], "number_format", "yyyy"))) == table


@pytest.mark.filterwarnings("ignore:Unknown extension")
@pytest.mark.parametrize(
    "row",
    [
        '<row r="1"><c r="A1" t="d"><v>2020-01-02T03:04:05.000Z</v></c></row>',
        '<row r="1"><c r="A1"><v>1</v><extLst><ext uri="x"/></extLst></c></row>',
        '<row r="1"><c r="A1"><f><![CDATA[1<2]]></f><v>1</v></c></row>',
        '<row r="1.0"><c r="A1"><v>1</v></c></row>',
    ],
)
def test_rare_xml_reads_as_in_openpyxl(row):
    assert_same_as_openpyxl(xlsx_from_xml(row))


def test_parts_with_other_names_or_encodings():
    table = [["café", datetime.datetime(2020, 1, 2)]]
    members = unpack(by_xlsxwriter({"S": table}))
    for old in ("styles.xml", "sharedStrings.xml"):
        renamed = {name.replace(old, "x.xml"): xml.replace(old.encode(), b"x.xml") for name, xml in members.items()}
        assert rows(pack(renamed)) == table
    for code in ("UTF-16", "ISO-8859-1"):
        assert (
            rows(
                pack(
                    {name: xml.decode().replace("UTF-8", code).encode(code, "ignore") for name, xml in members.items()}
                )
            )
            == table
        )


def test_columns_are_parsed_by_what_their_cells_hold(tmp_path):
    table = [["k", "whole", "gaps", "id", "mixed"], ["a", 1, 0.5, 99, 2019], ["b", 2, None, 7, "x"]]
    table += [["c", 3, "#N/A", 8, 1.5]]
    content = edit(by_openpyxl({"S": table}), SHEET, lambda xml: xml.replace(b"<v>99<", b"<v>9007199254740993<"))
    (tmp_path / "f").write_bytes(content)
    sheet = load_sheet("t", tmp_path / "f", FileOptions())
    np.testing.assert_array_equal([sheet.column("whole"), sheet.column("gaps")], [[1, 2, 3], [0.5, np.nan, np.nan]])
    assert sheet.column("id").tolist() == ["9007199254740993", "7", "8"]
    assert sheet.column("mixed").tolist() == ["2019", "x", "1.5"]


def test_long_integers_keep_every_digit():
    values = ["12345678901234567891", "-9007199254740993", "1.5E+20", "0.12345678901234567"]
    cells = "".join(f'<c r="{column}1"><v>{value}</v></c>' for column, value in zip("ABCD", values, strict=True))
    assert_same_as_openpyxl(xlsx_from_xml(f'<row r="1">{cells}<c r="E1" t="str"><v>0012345678901234567</v></c></row>'))


def test_rich_and_inline_text():
    runs = '<r><rPr><color rgb="FF000000"/><family val="2"/><charset val="1"/><i/></rPr><t>net</t></r>'
    runs += '<r><t xml:space="preserve"> sales "e"</t></r><rPh sb="0" eb="1"><t>sound</t></rPh>'
    assert rows(xlsx_from_xml(f'<row r="1"><c r="A1" t="inlineStr"><is>{runs}</is></c></row>')) == [['net sales "e"']]
    shared = by_xlsxwriter({"S": []}, lambda x: x.worksheets()[0].write_rich_string("A1", "a ", x.add_format(), "b"))
    assert rows(shared) == [["a b"]]


SPELLINGS = {
    "prefixes": lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
    "no addresses": lambda xml: re.sub(rb' r="\w+"', b"", xml),
    "address last": lambda xml: re.sub(rb'<c( r="\w+")([^>/]*)', rb"<c\2\1", xml),
    "single quotes": lambda xml: xml.replace(b'"', b"'"),
    "indented": lambda xml: re.sub(rb"(<(?:c|f|v|row)\b|</c>)", rb"\n  \1", xml),
    "wrong size": lambda xml: re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1:XFD1048576"', xml),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_of_the_xml(spelling):
    table = [["k", "x", "y"], ["a", "#REF!", 1], ["b", 2, "=B3"]]
    content = by_openpyxl({"S": table, "Notes": [["text"]]}, lambda book: book["S"].merge_cells("A4:B5"))
    content = edit(content, SHEET, SPELLINGS[spelling])
    assert rows(content) == [*table[:2], ["b", 2, UncomputedFormula("C3")]]


def test_strict_and_macro_enabled_workbooks():
    members = unpack(by_openpyxl({"S": TABLE}))
    usual, strict = b"schemas.openxmlformats.org/%s/2006/", b"purl.oclc.org/ooxml/%s/"
    for part in (b"spreadsheetml", b"officeDocument"):
        members = {name: xml.replace(usual % part, strict % part) for name, xml in members.items()}
    assert_same(rows(pack(members)), TABLE)
    assert_same(rows(pack({**unpack(by_openpyxl({"S": TABLE})), "xl/vbaProject.bin": b"macros"})), TABLE)


@each_writer
def test_the_only_sheet_with_a_table_is_chosen(write):
    assert rows(write({"Notes": [["Read me"], ["Please"]], "Data": TABLE, "Blank": []})) == TABLE
    content = write({"Old": [["k", "x"], ["a", 1]], "New": TABLE})
    assert rows(content, "New") == TABLE
    with pytest.raises(ModelError, match="more than one sheet with a table: `Old`.*`New`"):
        grid(content)
    with pytest.raises(ModelError, match="no sheet `Neww`"):
        grid(content, "Neww")
    with pytest.raises(ModelError, match="is empty"):
        grid(write({"Blank": []}))


def test_hidden_sheets_and_charts_are_passed_over():
    def hide(book):
        book["Old"].sheet_state = "veryHidden"
        book.create_chartsheet("Chart", 0).add_chart(BarChart())

    sheets = {"New": [["a", 1]], "Old": [["b", 2]]}
    in_ods = {title: ods_row(*map(ods_cell, table[0])) for title, table in sheets.items()}
    for content in (
        by_openpyxl(sheets, hide),
        by_xlwt(sheets, lambda book: setattr(book.get_sheet(1), "visibility", 1)),
        xlsb(sheets, hidden=["Old"]),
        ods_from_xml(in_ods, hidden=["Old"]),
    ):
        assert [rows(content), rows(content, "Old")] == list(sheets.values())


def test_only_the_top_of_another_sheet_is_read():
    content = by_xlsxwriter({"Notes": [[number] for number in range(3000)], "Data": TABLE})
    assert rows(edit(content, SHEET, lambda xml: xml.replace(b'<c r="A2999">', b'<c r="?">'))) == TABLE


def test_errors_keep_their_text_and_not_available_is_empty():
    expected = [["a", "#DIV/0!", None, "#REF!"]]
    assert rows(by_openpyxl({"S": [["a", "#DIV/0!", "#N/A", "#REF!"]]})) == expected
    assert rows(xlsb({"S": [["a", b"\x07", b"\x2a", (b"\x17",)]]})) == expected

    def add_errors(book):
        book.get_sheet(0).row(0).set_cell_error(1, "#DIV/0!")
        book.get_sheet(0).row(0).set_cell_error(2, 0x2A)

    assert (
        rows(with_result(by_xlwt({"S": [["a", None, None, "=1"]]}, add_errors), b"\2\0\x17\0\0\0\xff\xff")) == expected
    )
    error = '<table:table-cell table:formula="of:=x" {}><text:p>{}</text:p></table:table-cell>'.format
    marked = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    cells = (
        error(marked, "#DIV/0!"),
        error(marked, "#N/A"),
        error('office:value-type="float" office:value="0"', "#REF!"),
    )
    assert rows(ods_from_xml({"S": ods_row(ods_cell("a"), *cells)})) == expected


def test_errors_of_recent_programs():
    cells = '<c r="A1"><v>1</v></c><c r="B1" t="e"><f>x</f><v>#SPILL!</v></c><c r="C1" t="e"><v>#N/A</v></c>'
    assert rows(xlsx_from_xml(f'<row r="1">{cells}</row>')) == [[1, "#SPILL!", None]]


def with_result(content, result):
    """An .xls file in which each formula has these eight bytes as its result, where xlwt leaves a blank."""
    return content.replace(b"\3\0\0\0\0\0\xff\xff", result)


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter, by_xlwt])
def test_a_formula_that_was_never_computed_is_marked(write):
    content = write({"S": [["=B1", 0, "=B1*2"], ["=B1"]]})
    first, second, third = map(UncomputedFormula, ("A1", "C1", "A2"))
    assert rows(content) == [[first, 0, second], [third, None, None]]


def test_an_array_formula_that_was_never_computed_marks_its_range():
    first = by_xlsxwriter({"S": [[1], [2]]}, lambda book: book.worksheets()[0].write_array_formula("B1:B2", "{=A1:A2}"))
    second = by_openpyxl({"S": [[1, ArrayFormula("B1:B2", "=A1:A2")], [2]]})
    assert rows(first) == rows(second) == [[1, UncomputedFormula("B1")], [2, UncomputedFormula("B1")]]


def test_computed_results_stay():
    cells = '<c r="A1"><f t="shared" ref="A1:B1" si="0">1-1</f><v>0</v></c><c r="B1"><f t="shared" si="0"/><v>0</v></c>'
    cells += '<c r="C1" t="str"><f>""</f><v></v></c><c r="D1" t="str"><f>""</f><v/></c><c r="E1" t="str"><f>x</f></c>'
    assert rows(xlsx_from_xml(f'<row r="1">{cells}</row>')) == [[0, 0, None, None, UncomputedFormula("E1")]]

    def add_results(book):
        for column, result in enumerate([0.5, 0.05, "text", 7]):
            book.worksheets()[0].write_formula(0, column, "=Z9", None, result)

    assert rows(by_xlsxwriter({"S": []}, add_results)) == [[0.5, 0.05, "text", 7]]
    content = by_xlwt({"S": [[1, "=A1-1"]]})
    assert rows(with_result(content, struct.pack("<d", 2.5))) == [[1, 2.5]]
    assert rows(with_result(content, bytes(8))) == [[1, UncomputedFormula("B1")]]
    assert rows(with_properties(with_result(content, bytes(8)))) == [[1, 0]]
    assert rows(with_properties(content)) == [[1, None]]


def test_formulas_and_untyped_text_in_opendocument():
    formula = 'table:formula="of:=[.A1]&gt;1"'
    cells = [
        ods_cell(0, f'{formula} table:number-columns-repeated="2"'),
        f"<table:table-cell {formula}><text:p/></table:table-cell>",
        ods_cell(None, formula),
        ods_cell(None, f'{formula} office:value-type="float" office:value="0"'),
        ods_cell(None, f'{formula} office:value-type="float" office:value="4"'),
        "<table:table-cell><text:p>R&amp;D<text:s/><text:span>cost</text:span></text:p></table:table-cell>",
    ]
    content = ods_from_xml({"S": ods_row(ods_cell(), repeats=4) + ods_row(*cells)})
    assert rows(content) == [[0, 0, None, UncomputedFormula("D5"), UncomputedFormula("E5"), 4, "R&D cost"]]


def test_merged_ranges():
    table = [["k", "x", "y"], ["a", "both", None], ["b", None, None], ["c", 1, 2]]
    spanning = ods_cell("both", 'table:number-columns-spanned="2" table:number-rows-spanned="2"')
    in_ods = [ods_row(*map(ods_cell, row)) for row in table]
    in_ods[1] = ods_row(ods_cell("a"), spanning, "<table:covered-table-cell/>")
    for content in (
        by_openpyxl({"S": table}, lambda book: book["S"].merge_cells("B2:C3")),
        by_xlwt({"S": [table[0], table[1][:2], ["b"], table[3]]}, lambda book: book.get_sheet(0).merge(1, 2, 1, 2)),
        xlsb({"S": table}, merged=[(1, 2, 1, 2)]),
        ods_from_xml({"S": "".join(in_ods)}),
    ):
        assert (rows(content), grid(content).merged) == (table, ((2, 1, 3, 2),))
    assert grid(xlsb({"S": table}, merged=[(3, 1048575, 2, 16383), (9, 10, 0, 0)])).merged == ((4, 2, 4, 2),)


def test_a_stray_cell_in_the_far_corner_is_named():
    gap = ods_cell(None, 'table:number-columns-repeated="16383"')
    far_in_ods = ods_row(ods_cell(1)) + ods_row(ods_cell(), repeats=1048574) + ods_row(gap, ods_cell(1))
    for content in (
        by_xlsxwriter({"S": TABLE}, lambda book: book.worksheets()[0].write("XFD1048576", 1)),
        xlsb({"S": {0: [1], 1048575: {16383: 1}}}),
        ods_from_xml({"S": far_in_ods}),
    ):
        with pytest.raises(ModelError, match="sheet `S` of `f` has cells as far out as XFD1048576,"):
            grid(content)
    assert rows(ods_from_xml({"S": far_in_ods, "T": ods_row(ods_cell(2))}), "T") == [[2]]


def test_repeated_cells_count_towards_the_limit():
    cell = ods_cell(1, 'table:number-columns-repeated="1000"')
    with pytest.raises(ModelError, match="spans 1,000,000,000 cells"):
        grid(ods_from_xml({"S": ods_row(cell, repeats=10**6)}))


@each_writer
def test_the_limit_on_cells_holds(write, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 11)
    with pytest.raises(ModelError, match="over 11 cells"):
        grid(write({"S": TABLE}))


def test_formatted_empty_cells_take_no_room():
    content = by_openpyxl({"S": TABLE}, lambda book: setattr(book["S"]["XFD1048576"], "font", Font(bold=True)))
    assert rows(content) == TABLE
    rest = ods_cell(None, 'table:style-name="bold" table:number-columns-repeated="16383"')
    assert rows(ods_from_xml({"S": ods_row(ods_cell(1), rest) + ods_row(rest, repeats=1048575)})) == [[1]]


def test_a_password_is_named():
    old = by_xlwt({"S": TABLE})
    # The record that follows BOF becomes FilePass.
    locked = old[:532] + b"\x2f\0" + old[534:]
    in_ods = ods_from_xml({"S": ""}, manifest="<manifest:file-entry><manifest:encryption-data/></manifest:file-entry>")
    for content in (rename_stream(old, "EncryptedPackage"), locked, in_ods):
        with pytest.raises(ModelError, match="`f` is a password-protected workbook"):
            grid(content)


def test_another_document_in_the_same_container_is_named():
    with pytest.raises(ModelError, match="`f` is an OLE compound file, and holds no workbook"):
        grid(rename_stream(by_xlwt({"S": TABLE}), "Catalog"))


def test_calamine_is_stopped_at_its_time_limit():
    with pytest.raises(TimeoutError, match="not read after"):
        read_values(by_xlwt({"S": TABLE}), "S", 1 << 30, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory")
def test_an_abort_in_calamine_ends_only_its_own_process(capfd):
    with pytest.raises(ValueError, match="cells are damaged"):
        read_values(xlsb({"S": {0: [1], 99999: {999: 1}}}), "S", 1 << 30, 60)
    assert capfd.readouterr() == ("", "")


def test_python_embedded_in_another_program_starts_no_process(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/absent/stata")
    assert rows(by_xlwt({"S": TABLE})) == TABLE
