"""A damaged workbook gives a table or a clear error, and prints nothing."""

import datetime
import random
import re
import struct
from pathlib import Path

import pytest
from workbook_files import by_xlsxwriter, by_xlwt, edit, ods_cell, ods_from_xml, ods_row, pack, unpack, xlsb

from hfdsl.data.readers.formats.workbook import read_grid
from hfdsl.errors import ModelError

CASES = 10
TABLE = [["firm", "sales", "founded"], *([f"firm {i}", i * 1.5, 1990 + i] for i in range(12))]
UNUSUAL = [["=B2*2", True, datetime.datetime(2020, 1, 2)]]
NOTES = {"Notes": [["Read me"]]}
SPAN = 'table:number-columns-spanned="2" table:number-columns-repeated="1" table:formula="of:=1"'
SOUND = {
    "xlsx": lambda: by_xlsxwriter(
        {"S": TABLE + UNUSUAL, **NOTES}, lambda book: book.worksheets()[0].merge_range("A20:B20", "end")
    ),
    "xls": lambda: by_xlwt({"S": TABLE + UNUSUAL, **NOTES}, lambda book: book.get_sheet(0).merge(19, 19, 0, 1)),
    "xlsb": lambda: xlsb({"S": [*TABLE, [b"\x07", True]], **NOTES}, merged=[(1, 2, 0, 0)]),
    "ods": lambda: ods_from_xml(
        {"S": "".join(ods_row(*map(ods_cell, row)) for row in TABLE) + ods_row(ods_cell(1, SPAN))}
    ),
}


def truncate(content, draw):
    return content[: draw.randrange(len(content))]


def flip(content, draw):
    damaged = bytearray(content)
    # Much of an .xls file is padding, where damage would show nothing.
    places = [place for place in range(len(content)) if len(set(content[max(place - 3, 0) : place + 4])) > 1]
    for place in draw.choices(places or [0], k=draw.choice([1, 1, 2, 8])):
        damaged[place] ^= 1 << draw.randrange(8)
    return bytes(damaged)


def inflate(content, draw):
    """One number, written out or binary, becomes huge."""
    if content.startswith(b"<"):
        number = draw.choice(list(re.finditer(rb'(?<=[">A-Z])\d+', content)) or [re.match(b"", content)])
        return content[: number.start()] + b"9" * draw.choice([5, 7, 9, 10, 19, 30]) + content[number.end() :]
    place = draw.choice([match.start() for match in re.finditer(rb"[^\0\xff ]\0", content)] or [0])
    huge = draw.choice([b"\xff\xff", b"\xff\x7f", b"\xff\xff\xff\x7f", b"\xf0\xff\xff\xff", b"\0\0\0\1"])
    return content[:place] + huge + content[place + len(huge) :]


def damage_a_part(content, damage, draw):
    """The archive itself stays sound. Its larger parts are the likelier to be damaged."""
    members = {name: part for name, part in unpack(content).items() if not re.search("theme|docProps", name)}
    (name,) = draw.choices(list(members), [len(part) for part in members.values()])
    return pack({**members, name: damage(members[name], draw)})


def read(content):
    """The cells, or None after an error that names the file."""
    try:
        return read_grid(content, Path("f"), None)[0].cells
    except ModelError as error:
        assert "`f`" in error.message and not re.search("panic|not read after", error.message)
        return None


@pytest.mark.parametrize("damage", [truncate, flip, inflate])
@pytest.mark.parametrize("kind", ["xlsx", "xlsb", "ods"])
def test_a_damaged_archive_is_refused_or_gives_the_same_cells(kind, damage, capfd):
    draw, content = random.Random(0), SOUND[kind]()
    sound = read(content)
    results = [read(damage(content, draw)) for _ in range(CASES)]
    assert all(cells is None or cells.equals(sound) for cells in results)
    assert any(cells is None for cells in results)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("damage", [truncate, flip, inflate])
@pytest.mark.parametrize("kind", SOUND)
def test_damaged_records_give_cells_or_an_error(kind, damage, capfd):
    draw, content = random.Random(0), SOUND[kind]()
    assert read(content) is not None
    for _ in range(CASES):
        read(damage(content, draw) if kind == "xls" else damage_a_part(content, damage, draw))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("kind", "part", "start_of_row"),
    [
        ("xlsx", "xl/worksheets/sheet1.xml", b"<row"),
        ("xlsb", "xl/worksheets/sheet0.bin", b"\0\x11\x05\0\0\0"),
        ("ods", "content.xml", b"<table:table-row"),
    ],
)
def test_a_sheet_that_stops_between_two_rows_is_refused(kind, part, start_of_row):
    assert read(edit(SOUND[kind](), part, lambda content: content[: content.rindex(start_of_row)])) is None


def test_chains_of_sectors_that_loop_are_refused():
    sound = SOUND["xls"]()
    table = 512 * (1 + struct.unpack_from("<I", sound, 76)[0])
    # The stream's second sector leads back to its first.
    looped = sound[: table + 4] + bytes(4) + sound[table + 8 :]
    assert read(looped) is None
    # The header lists a vast table of sectors, whose own list starts at a sector that leads to itself.
    vast = bytearray(sound[:1020] + bytes(4) + sound[1024:])
    struct.pack_into("<I", vast, 44, 109 + 127 * 10**7)
    struct.pack_into("<II", vast, 68, 0, 10**7)
    assert read(bytes(vast)) is None
