import os
import struct
import time
from datetime import date, datetime
from functools import partial

import pandas as pd
import pyreadstat
import pytest
from data_files import GENERATED, cells, read

from hfdsl import ModelError
from hfdsl.data.readers.formats import child_process
from hfdsl.support import limits

DAYS = [date(2020, 1, 31), date(1900, 3, 1)]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_with_labels_dates_and_missing_values_of_its_own(tmp_path, compress):
    frame = pd.DataFrame({"name": ["Łódź", "b"], "size": [1, 2], "x": [1.5, -9], "day": DAYS})
    labels = {"size": {1: "Small", 2: "Größer"}}
    pyreadstat.write_sav(
        frame, tmp_path / "f", compress=compress, variable_value_labels=labels, missing_ranges={"x": [-9]}
    )
    table = read(tmp_path / "f")
    days = [datetime(2020, 1, 31), datetime(1900, 3, 1)]
    assert cells(table) == {"name": ["Łódź", "b"], "size": [1, 2], "x": [1.5, None], "day": days}
    assert (table.format_name, table.encoding, table.value_labels) == ("SPSS", "utf-8", labels)


def test_a_sas_data_set():
    table = read(GENERATED / "kinds.sas7bdat.gz")
    assert table.format_name == "SAS in gzip"
    assert cells(table) == {
        "name": ["Ace", "Café", ""],
        "sales": [1.5, None, 3],
        "day": [datetime(2020, 1, 31), None, datetime(1500, 3, 1)],
        "time": [datetime(2020, 1, 1), None, datetime(2020, 7, 1, 12, 30)],
    }


def transport(path, title, version=5, **columns):
    pyreadstat.write_xport(pd.DataFrame(columns), path, table_name=title, file_format_version=version)
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(tmp_path, version):
    path = tmp_path / "f"
    content = transport(path, "FIRMS", version, x=[1.5, 2]) + transport(path, "PLANTS", version, y=[7.0])[240:]
    with pytest.raises(ModelError, match="`FIRMS`, `PLANTS`"):
        read(path, content)
    assert cells(read(path, None, "FIRMS")) == {"x": [1.5, 2]}
    with pytest.raises(ModelError, match="middle of a record"):
        read(path, content[:-3])


def test_text_in_an_undeclared_code_page(tmp_path):
    content = transport(tmp_path / "f", "T", name=["QQQQQ"]).replace(b"QQQQQ", "Пермь".encode("cp1251"))
    assert read(tmp_path / "f", content).is_encoding_presumed
    assert cells(read(tmp_path / "f", encoding="cp1251")) == {"name": ["Пермь"]}


@pytest.mark.parametrize(
    ("rows", "limit", "message"),
    [(300_000_000, {}, "cells"), (-1, {"TABLE_CELLS": 99}, "cells"), (100, {"DATA_BYTES": 5000}, "unpacks to more")],
)
def test_limits_hold_whatever_the_header_claims(tmp_path, monkeypatch, rows, limit, message):
    pyreadstat.write_sav(pd.DataFrame({"name": ["a" * 200] * 100}), tmp_path / "f", compress=True)
    content = bytearray((tmp_path / "f").read_bytes())
    struct.pack_into("<i", content, 80, rows)
    for name, value in limit.items():
        monkeypatch.setattr(limits, name, value)
    with pytest.raises(ModelError, match=message):
        read(tmp_path / "f", content)


def test_a_reader_that_crashes_or_hangs_is_an_error(monkeypatch, capfd):
    with pytest.raises(ValueError, match="crashed"):
        child_process.call_in_child(os.abort, 0)
    assert child_process.call_in_child(partial(os.write, 1, b"noise"), 0) == 5
    monkeypatch.setattr(child_process, "_SECONDS_TO_START", 0.1)
    with pytest.raises(TimeoutError, match="not read after"):
        child_process.call_in_child(partial(time.sleep, 600), 0)
    assert capfd.readouterr() == ("", "")
