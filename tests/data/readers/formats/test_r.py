import gzip
import lzma
from datetime import datetime

import pytest
from data_files import GENERATED, cells, read
from helpers import baseline

from hfdsl import ModelError
from hfdsl.support import limits

TIMES = [datetime(2020, 1, 1), None, datetime(2020, 7, 1, 12, 30)]
FIRMS = {"name": ["a", "b", "c"], "x": [1.5, 2, 3]}


@pytest.mark.parametrize("name", ["kinds.rds", "kinds_version_2.rds", "kinds_text.rds"])
def test_each_kind_of_column(name):
    table = read(GENERATED / name)
    assert cells(table) == {
        "name": ["Ace", "Café", None],
        "sales": [1.5, None, 3],
        "staff": [1, None, 3],
        "listed": [1, None, 0],
        "sector": ["b", None, "a"],
        "day": [datetime(2020, 1, 31), None, datetime(1500, 3, 1)],
        "time": TIMES,
        "id": [2**53 + 1, None, 2**53],
        "sequence": [4, 5, 6],
        "sorted": [1, 2, 3],
        "latin": ["é", "ü", "x"],
        "printed": ["1e+05", "0.3", "1234567890123456"],
        "printed_whole": ["100000", None, "110000"],
        "size": [1, 2, None],
        "answer": [1, None, None],
        "parts": [1, None, "(several values)"],
        "calendar": TIMES,
        "pair.1": [1, 2, 3],
        "pair.2": [4, 5, 6],
    }
    assert (table.format_name, table.value_labels, table.notes) == ("R", {"size": {1: "Small", 2: "Large"}}, ())


@pytest.mark.parametrize(
    ("member", "expected"),
    [
        *((name, FIRMS) for name in ("tibble", "keyed", "grouped", "nested$inner")),
        ("filtered", {"rowname": [3, 1], "name": ["c", "a"], "x": [3, 1.5]}),
        ("named", {"rowname": ["a", "b"], "x": [1.5, 2]}),
        ("flows", {"rowname": ["a", "b"], "a": [1, 2], "b": [3, 4], "c": [5, 6]}),
        ("bare", {"column1": [1, 2], "column2": [3, 4]}),
        ("nested$columns", {"p": [1, 2], "q": ["u", "v"]}),
    ],
)
def test_each_kind_of_table(member, expected):
    for table in read(GENERATED / "several.RData", None, member), read(GENERATED / "several.RData", sheet=member):
        assert (cells(table), table.member) == (expected, (member,))
    assert table.key_columns == ((1,) if member == "filtered" else (0,))


def test_a_model_names_a_matrix_and_reads_it_as_a_wide_table():
    text = f'data io = "{GENERATED.as_posix()}/several.RData" member "flows"\nset sector[s, t] = square(io)\n'
    assert baseline(text + "param z[s, t] = io[s, t]")["z"].to_numpy().ravel().tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize(
    ("member", "message"),
    [((), r'(?s)`tibble`, `keyed`.*member "tibble"'), (("flow",), "Did you mean `flows`"), (("endless",), "cells")],
)
def test_a_workspace_is_refused_without_a_table_to_read(member, message):
    with pytest.raises(ModelError, match=message):
        read(GENERATED / "several.RData", None, *member)


def test_the_only_data_frame_is_found_among_models_functions_and_vectors(tmp_path):
    table = read(tmp_path / "f", lzma.decompress((GENERATED / "workspace.RData").read_bytes()))
    assert (cells(table), table.member) == (FIRMS, ("firms",))


def test_times_with_no_zone_get_a_note():
    table = read(GENERATED / "several.RData", None, "unzoned")
    assert cells(table) == {"time": [datetime(1970, 1, 1, 1)]} and "read as UTC" in table.notes[0]


def test_text_that_r_has_not_marked_follows_the_option(tmp_path):
    content = gzip.decompress((GENERATED / "kinds.rds").read_bytes())
    # The flags of a string, its length and its bytes.
    content = content.replace(b"\0\0\x80\x09\0\0\0\x05Caf\xc3\xa9", b"\0\0\0\x09\0\0\0\x05" + "Пермь".encode("cp1251"))
    assert read(tmp_path / "f", content).is_encoding_presumed
    assert cells(read(tmp_path / "f", encoding="cp1251"))["name"][1] == "Пермь"


def test_each_column_of_a_matrix_in_a_data_frame_counts_against_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "TABLE_COLUMNS", 10)
    with pytest.raises(ModelError, match="has 19 columns"):
        read(GENERATED / "kinds.rds")
