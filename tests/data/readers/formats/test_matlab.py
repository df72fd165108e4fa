import struct

import numpy as np
import pytest
from data_files import cells, read, written
from scipy import sparse
from scipy.io import savemat

from hfdsl import ModelError
from hfdsl.support import limits

NAMES = np.array(["Ace", "Łódź"], object)
FIRMS = {"name": ["Ace", "Łódź"], "x": [94.71, 2]}
MATRIX = {"column1": [1, 3], "column2": [2, 4]}


@pytest.mark.parametrize(
    ("variables", "options", "expected"),
    [
        ({"name": NAMES, "x": np.float32([[94.71], [2]]), "beta": 0.9}, {"do_compression": True}, FIRMS),
        ({"firms": {"name": np.array(["Ace ", "Łódź"]), "x": [94.71, 2]}, "settings": {"a": 1}}, {}, FIRMS),
        ({"firms": np.array([("Ace", 94.71), ("Łódź", 2)], [("name", object), ("x", object)])}, {}, FIRMS),
        ({"raw": np.array([["name", "x"], ["Ace", 94.71], ["Łódź", 2]], object)}, {}, FIRMS),
        ({"A": [[1.0, 2], [3, 4]]}, {"format": "4"}, MATRIX),
        ({"A": sparse.csc_array([[1.0, 2], [3, 4]])}, {}, MATRIX),
    ],
    ids=["vectors", "struct", "struct array", "cell array", "version 4", "sparse"],
)
def test_each_way_to_keep_a_table(tmp_path, variables, options, expected):
    table = read(tmp_path / "f.mat", written(savemat, variables, **options))
    assert (cells(table), table.format_name) == (expected, "MATLAB")


def test_a_vector_names_all_of_its_length(tmp_path):
    content = written(savemat, {"A": np.eye(2), "p": [1, 2, 3], "q": [4, 5, 6], "w": [7, 8]})
    with pytest.raises(ModelError, match='(?s)`A`, `p`, `w`.*member "A"'):
        read(tmp_path / "f", content)
    assert cells(read(tmp_path / "f", None, "q")) == {"p": [1, 2, 3], "q": [4, 5, 6]}


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(array_class, *parts):
    return element(14, element(6, struct.pack("=II", array_class, 0)) + b"".join(parts))


def opaque(name, class_name):
    """An object as MATLAB saves it: its name, its type system, its class, and numbers that point to its contents."""
    pointers = array(13, element(5, struct.pack("=ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    return array(17, element(1, name), element(1, b"MCOS"), element(1, class_name), pointers)


def field_holding(value):
    """The struct `s` with the one field `T`."""
    names = struct.pack("=Ii", 4 << 16 | 5, 8) + element(1, b"T".ljust(8, b"\0"))
    return array(2, element(5, struct.pack("=ii", 1, 1)), element(1, b"s"), names, value)


@pytest.mark.parametrize("variable", [opaque(b"T", b"table"), field_holding(opaque(b"", b"table"))], ids=["T", "s.T"])
def test_a_table_object_is_refused_by_name(tmp_path, variable):
    with pytest.raises(ModelError, match=r"(?s)is a MATLAB `table`.*writetable\(T"):
        read(tmp_path / "f", written(savemat, {}) + variable)


def test_a_string_array_that_is_left_out_gets_a_note(tmp_path):
    table = read(tmp_path / "f", written(savemat, {"x": [1, 2]}) + opaque(b"name", b"string"))
    assert cells(table) == {"x": [1, 2]} and "`name` in `f` is left out" in table.notes[0]


def test_characters_of_two_bytes(tmp_path):
    text = element(4, np.array([ord(letter) for letter in "Łódź"], np.uint16).tobytes())
    content = written(savemat, {}) + array(4, element(5, struct.pack("=ii", 1, 4)), element(1, b"name"), text)
    assert cells(read(tmp_path / "f", content)) == {"name": ["Łódź"]}


@pytest.mark.parametrize(("array_class", "message"), [(1, "fewer cells than it claims"), (4, "cells, the limit")])
def test_a_size_that_is_only_claimed_is_refused(tmp_path, array_class, message):
    claim = array(array_class, element(5, struct.pack("=ii", 50_000, 40_000)), element(1, b"x"), element(4, b""))
    with pytest.raises(ModelError, match=message):
        read(tmp_path / "f", written(savemat, {}) + claim)


def test_compressed_variables_count_together_against_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 10_000)
    with pytest.raises(ModelError, match="unpacks to more"):
        read(tmp_path / "f", written(savemat, {"x": np.zeros(1000), "y": np.zeros(1000)}, do_compression=True))
