import struct

import numpy as np
import pandas as pd
import pytest

from hfdsl import ModelError
from hfdsl.data.readers.files import read_table
from hfdsl.model.ir.file_options import FileOptions


def saved(tmp_path, frame, replacing=(), encoding=None, **writing):
    path = tmp_path / "f.dta"
    frame.to_stata(path, write_index=False, **writing)
    if replacing:
        assert replacing[0] in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(*replacing))
    return read_table(path, FileOptions(encoding=encoding))


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_labels_and_dates_come_beside_the_stored_numbers(tmp_path, version):
    days = pd.to_datetime(["1960-01-03", "1961-04-01"])
    frame = pd.DataFrame({"sector": [10, 20], "day": days, "quarter": days, "x": [1.5, 2]})
    # The last code is Stata's `.a`.
    labels = {"sector": {10: "Café", 20: "Steel", 2_147_483_622: "Refused"}}
    table = saved(tmp_path, frame, version=version, value_labels=labels, convert_dates={"day": "td", "quarter": "tq"})
    assert table.frame.to_dict("list") == {"sector": [10, 20], "day": [2, 456], "quarter": [0, 5], "x": [1.5, 2]}
    assert table.value_labels == {"sector": {10: "Café", 20: "Steel"}}
    assert (table.format_name, table.stata_dates) == ("Stata", {"day": "%td", "quarter": "%tq"})


@pytest.mark.parametrize(("shown", "dates"), [(b"%-tmCY", {"x": "%tm"}), (b"%dD_mY", {"x": "%td"}), (b"%tg\0\0\0", {})])
def test_each_spelling_of_a_date_format(tmp_path, shown, dates):
    assert saved(tmp_path, pd.DataFrame({"x": [1.5]}), (b"%10.0g", shown)).stata_dates == dates


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize(
    ("word", "stored_as", "option"),
    [("Москва", "cp1251", "cp1251"), ("東京都", "gbk", "gbk"), ("Łód", "utf-8", None), ("Œuvre€", "cp1252", None)],
)
def test_text_and_labels_in_any_code_page(tmp_path, version, word, stored_as, option):
    raw = word.encode(stored_as)
    filler = "Q" * len(raw)
    frame = pd.DataFrame({"name": [filler], "note": [filler], "code": [1]})
    writing = {"value_labels": {"code": {1: filler}}, **({"convert_strl": ["note"]} if version > 114 else {})}
    table = saved(tmp_path, frame, (filler.encode(), raw), option, version=version, **writing)
    assert table.frame.iloc[0].tolist() == [word, word, 1]
    assert table.value_labels == {"code": {1: word}}
    assert table.is_encoding_presumed == (stored_as == "cp1252")


def test_a_character_that_the_width_of_its_column_cuts_spoils_no_other(tmp_path):
    table = saved(tmp_path, pd.DataFrame({"name": ["QQQQQ"]}), (b"QQQQQ", "Москва".encode()[:5]), version=118)
    assert (table.frame.name[0], table.is_encoding_presumed) == ("Мо\ufffd", False)


def test_damaged_labels_leave_the_codes_readable(tmp_path):
    saved(tmp_path, pd.DataFrame({"x": [1, 2]}), value_labels={"x": {1: "a", 2: "b"}})
    (tmp_path / "f.dta").write_bytes((tmp_path / "f.dta").read_bytes()[:-12])
    table = read_table(tmp_path / "f.dta", FileOptions())
    assert table.frame.x.tolist() == [1, 2] and "labels in `f.dta` are damaged" in table.notes[0]


def test_text_that_the_named_encoding_cannot_read_is_refused(tmp_path):
    with pytest.raises(ModelError, match="the text in `f.dta` is not utf-8"):
        saved(tmp_path, pd.DataFrame({"name": ["Nestlé"]}), encoding="utf-8")


def test_large_whole_numbers_in_single_precision_stay_exact(tmp_path):
    values = [100_000_008, 100_000_016, 16_777_216, 94.71]
    assert saved(tmp_path, pd.DataFrame({"x": np.float32(values)})).frame.x.tolist() == values


def test_extended_missing_values_are_missing(tmp_path):
    frame = pd.DataFrame({"x": np.int32([123_456_789, 5])})
    table = saved(tmp_path, frame, (struct.pack("<i", 123_456_789), struct.pack("<i", 2_147_483_647)), byteorder="<")
    np.testing.assert_array_equal(table.frame.x, [np.nan, 5])
