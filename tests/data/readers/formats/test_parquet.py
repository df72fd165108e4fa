from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from data_files import cells, read, written
from helpers import baseline
from pyarrow import parquet

from hfdsl import ModelError
from hfdsl.support import limits

IDS = [2**53 + 1, None, 2**53]


def saved(columns, **options):
    return written(lambda file: parquet.write_table(pa.table(columns), file, **options))


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "column_encoding": {"name": "DELTA_BYTE_ARRAY"}}])
def test_each_type_of_column(tmp_path, options):
    same = {"id": IDS, "count": [1, None, 3], "name": ["a", None, "a"]}
    columns = {
        **same,
        "price": [Decimal("1.200"), None, Decimal("0.300")],
        "account": [Decimal(10**20 + 1), None, Decimal(10**20)],
        "sector": pa.array(["x", None, "y"]).dictionary_encode(),
        "day": [date(2020, 1, 31), None, date(1960, 1, 1)],
        "unmarked": ["é".encode(), None, b"b"],
        "single": pa.array([94.71, None, 100_000_008.0], pa.float32()),
    }
    assert cells(read(tmp_path / "f", saved(columns, **options))) == {
        **same,
        "price": [1.2, None, 0.3],
        "account": [10**20 + 1, None, 10**20],
        "sector": ["x", None, "y"],
        "day": [datetime(2020, 1, 31), None, datetime(1960, 1, 1)],
        "unmarked": ["é", None, "b"],
        "single": [94.71, None, 100_000_008],
    }


def test_a_table_with_no_rows(tmp_path):
    assert cells(read(tmp_path / "f", saved({"name": pa.array([], pa.string())}))) == {"name": []}


def test_damaged_metadata_of_a_column_do_not_abort_the_process(tmp_path):
    content = saved({"name": ["a", "b"]})
    # The footer gives each column's type, where 12 is text and 8 is a float.
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    with pytest.raises(ModelError, match="cannot be read as Parquet"):
        read(tmp_path / "f", content[:footer] + content[footer:].replace(b"\x15\x0c", b"\x15\x08"))


def test_long_identifiers_beside_a_gap_stay_two_keys(tmp_path):
    (tmp_path / "f").write_bytes(saved({"id": IDS, "x": [1, 2, 3], "parts": [[1, 2], [], None]}))
    text = f'data d = "{tmp_path.as_posix()}/f" where exists(id)\nset firm[f] = d.id\nparam x[f] = d.x'
    assert baseline(text)["x"].to_dict() == {"9007199254740993": 1, "9007199254740992": 3}


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (pd.RangeIndex(2000, 2002, name="year"), {"year": [2000, 2001]}),
        (pd.Index(["a", "b"]), {"rowname": ["a", "b"]}),
        (pd.Index([20, 10]), {"rowname": [20, 10]}),
        (pd.Index([7, 3]), {}),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["k", "t"]), {"k": ["a", "b"], "t": [1, 2]}),
        (pd.period_range("2020Q1", periods=2, freq="Q", name="q"), {"q": [pd.Period("2020Q1"), pd.Period("2020Q2")]}),
    ],
)
def test_a_stored_index_gives_the_first_columns(tmp_path, index, first):
    columns = {"10": [1, 2], "20": [3, 4]}
    table = read(tmp_path / "f", pd.DataFrame(columns, index).to_parquet())
    assert list(cells(table).items()) == [*first.items(), *columns.items()]


@pytest.mark.parametrize(
    ("column", "limit", "message"),
    [
        ([[0] * 2000], "TABLE_CELLS", "cells"),
        (["a" * 2000], "DATA_BYTES", "unpacks to more"),
        (["a" * 20] * 100, "DATA_BYTES", "unpacks to more"),
    ],
    ids=["a long list", "a long text", "a text that is stored once"],
)
def test_limits_hold_for_what_the_cells_unpack_to(tmp_path, monkeypatch, column, limit, message):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(ModelError, match=message):
        read(tmp_path / "f", saved({"x": column}))


def test_a_column_of_lists_is_no_key(tmp_path):
    parquet.write_table(pa.table({"group": [[1], [2, 3]]}), tmp_path / "f")
    with pytest.raises(ModelError, match="`group` in `f` has a cell with several values"):
        baseline("set group[g] = d.group", d=tmp_path / "f")
