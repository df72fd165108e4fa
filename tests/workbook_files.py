"""Writes workbooks of each format for the tests, as bytes."""

import datetime
import io
import struct
import zipfile

import openpyxl
import pandas as pd
import xlsxwriter
import xlwt

RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
ODF = "urn:oasis:names:tc:opendocument:xmlns"


def pack(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def unpack(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edit(content, part, change):
    members = unpack(content)
    changed = change(members[part])
    assert changed != members[part]
    return pack({**members, part: changed})


def by_openpyxl(sheets, prepare=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    prepare(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def by_xlsxwriter(sheets, prepare=lambda book: None, **options):
    options |= {"in_memory": True, "default_date_format": "yyyy-mm-dd hh:mm"}
    with xlsxwriter.Workbook(file := io.BytesIO(), options) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
        prepare(book)
    return file.getvalue()


def by_xlwt(sheets, prepare=lambda book: None):
    book, date_style = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for number, row in enumerate(rows):
            for column, cell in enumerate(row):
                style = date_style if isinstance(cell, datetime.date) else xlwt.Style.default_style
                if cell is not None:
                    sheet.write(number, column, xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell, style)
    prepare(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def by_odfpy(sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="odf") as book:
        for title, rows in sheets.items():
            pd.DataFrame(rows, dtype=object).to_excel(book, sheet_name=title, header=False, index=False)
    return file.getvalue()


def xlsx_from_xml(rows):
    """A workbook with this XML as its rows, and no request to recalculate."""
    members = unpack(by_openpyxl({"S": []}, lambda book: setattr(book.calculation, "fullCalcOnLoad", False)))
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<worksheet xmlns="{namespace}"><sheetData>{rows}</sheetData></worksheet>'
    return pack({**members, "xl/worksheets/sheet1.xml": sheet})


def ods_from_xml(sheets, hidden=(), manifest=""):
    """A spreadsheet with this XML as the rows of each sheet."""
    namespaces = " ".join(f'xmlns:{x}="{ODF}:{x}:1.0"' for x in ("office", "table", "text", "style"))
    tables = "".join(
        f'<table:table table:name="{title}" table:style-name="{"off" if title in hidden else "on"}">'
        f"{rows}</table:table>"
        for title, rows in sheets.items()
    )
    return pack(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{ODF}:manifest:1.0">{manifest}'
            "</manifest:manifest>",
            "content.xml": f'<office:document-content {namespaces} xmlns:calcext="urn:calcext">'
            '<office:automatic-styles><style:style style:name="off" style:family="table">'
            '<style:table-properties table:display="false"/></style:style></office:automatic-styles>'
            f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>",
        }
    )


def ods_row(*cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{"".join(cells)}</table:table-row>'


def ods_cell(value=None, attributes=""):
    if value is None:
        return f"<table:table-cell {attributes}/>"
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return f"<table:table-cell {attributes} office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"


def _record(kind, body=b""):
    """A record of [MS-XLSB], whose type and size take seven bits of each byte."""
    head = bytearray()
    for number in (kind, len(body)):
        while number > 127:
            head.append(number & 127 | 128)
            number >>= 7
        head.append(number)
    return bytes(head) + body


def _wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def _xlsb_cell(column, value):
    """One byte stands for an error's code, and a tuple of one such byte for a formula that gave the error."""
    head = struct.pack("<II", column, 0)
    if isinstance(value, tuple):
        return _record(11, head + value[0] + struct.pack("<HIBBI", 0, 2, 0x1C, value[0][0], 0))
    if isinstance(value, bytes | bool):
        return _record(4, head + bytes([value])) if isinstance(value, bool) else _record(3, head + value)
    return _record(6, head + _wide(value)) if isinstance(value, str) else _record(5, head + struct.pack("<d", value))


def _relationships(*links):
    listed = (f'<Relationship Id="rId{i}" Type="{RELATIONSHIPS}/{x}" Target="{y}"/>' for i, (x, y) in enumerate(links))
    namespace = "http://schemas.openxmlformats.org/package/2006/relationships"
    return f'<Relationships xmlns="{namespace}">{"".join(listed)}</Relationships>'


def xlsb(sheets, hidden=(), merged=(), number_format=0):
    """A binary workbook. A sheet's rows, and a row's cells, are a list or a dictionary by position from 0."""

    def numbered(items):
        return items.items() if isinstance(items, dict) else enumerate(items)

    members, bundle = {}, b""
    for index, (title, rows) in enumerate(sheets.items()):
        bundle += _record(156, struct.pack("<II", title in hidden, index + 1) + _wide(f"rId{index}") + _wide(title))
        records = [_record(129), _record(148, bytes(16)), _record(145)]
        for number, row in numbered(rows):
            records.append(_record(0, struct.pack("<IIH", number, 0, 300) + bytes(7)))
            records += [_xlsb_cell(column, cell) for column, cell in numbered(row) if cell is not None]
        records += [_record(146), _record(177, struct.pack("<I", len(merged)))]
        records += [_record(176, struct.pack("<4I", *cells)) for cells in merged]
        members[f"xl/worksheets/sheet{index}.bin"] = b"".join([*records, _record(178), _record(130)])
    start = _record(131) + _record(153, bytes(12)) + _record(143)
    members["xl/workbook.bin"] = start + bundle + _record(144) + _record(157, bytes(26)) + _record(132)
    style = _record(47, struct.pack("<HH12x", 0, number_format))
    members["xl/styles.bin"] = _record(617, struct.pack("<I", 1)) + style + _record(618)
    members["_rels/.rels"] = _relationships(("officeDocument", "xl/workbook.bin"))
    links = (("worksheet", f"worksheets/sheet{index}.bin") for index in range(len(sheets)))
    members["xl/_rels/workbook.bin.rels"] = _relationships(*links, ("styles", "styles.bin"))
    members["[Content_Types].xml"] = (
        '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">'
        '<Default Extension="bin" ContentType="application/vnd.ms-excel.sheet.binary.macroEnabled.main"/></Types>'
    )
    return pack(members)


def rename_stream(content, name):
    """An .xls file of xlwt's, whose one stream has another name."""
    start, encoded = content.rindex("Workbook".encode("utf-16-le")), f"{name}\0".encode("utf-16-le")
    return content[:start] + encoded.ljust(64, b"\0") + struct.pack("<H", len(encoded)) + content[start + 66 :]


def with_properties(content):
    """An .xls file of xlwt's, with the stream of properties that Excel adds, in a spare entry of the directory."""
    start, name = content.rindex("Workbook".encode("utf-16-le")), "\x05SummaryInformation\0".encode("utf-16-le")
    entry = name.ljust(64, b"\0") + struct.pack("<HBBiii36xiQ", len(name), 2, 1, -1, -1, -1, -2, 0)
    own = content[start : start + 72] + struct.pack("<i", 2) + content[start + 76 : start + 128]
    return content[:start] + own + entry + content[start + 256 :]
