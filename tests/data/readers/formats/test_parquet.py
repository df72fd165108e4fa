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
    [([[0] * 2000], "TABLE_CELLS", "cells"), (["a" * 2000], "DATA_BYTES", "unpacks to more")],
)
def test_limits_hold_for_what_one_cell_unpacks_to(tmp_path, monkeypatch, column, limit, message):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(ModelError, match=message):
        read(tmp_path / "f", saved({"x": column}))


def test_text_that_is_stored_once_is_held_once(tmp_path):
    first, *others = read(tmp_path / "f", saved({"x": ["a" * 1000] * 3})).frame.x.to_numpy(object)
    assert all(other is first for other in others)
