import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from data_files import read, written, zipped

from hfdsl import ModelError

FRAME = pd.DataFrame({"name": ["a", "b"], "x": [1, 2]})
TYPES = {"[Content_Types].xml": b""}


def database():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("create table firms (x)")
        return connection.serialize()


KINDS = [
    ("PDF", b"%PDF-1.7\n"),
    ("Word", zipped({**TYPES, "word/document.xml": b""})),
    ("Word", b"\xd0\xcf\x11\xe0" + "WordDocument\0".encode("utf-16-le")),
    ("PowerPoint", zipped({**TYPES, "ppt/presentation.xml": b""})),
    ("Numbers", zipped({"Index/Document.iwa": b"", "preview.jpg": b""})),
    ("OpenDocument text", zipped({"mimetype": b"opendocument.text", "content.xml": b"", "META-INF/manifest.xml": b""})),
    ("7z", b"7z\xbc\xaf\x27\x1c\0\4"),
    ("RAR", b"Rar!\x1a\x07\1\0"),
    ("zstd", pa.compress(b"x\n1\n", "zstd", asbytes=True)),
    ("HDF5", b"\x89HDF\r\n\x1a\n\0"),
    ("version 7.3", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM".ljust(388, b"\0") + b"\x89HDF\r\n\x1a\n"),
    ("Octave", b"# Created by Octave 9.1.0\n# name: x\n"),
    ("NetCDF", b"CDF\1\0\0\0\0"),
    ("SQLite", database()),
    ("Access", b"\0\1\0\0Standard ACE DB\0"),
    ("dBase", b"\3\x7c\x0c\x1f\2\0\0\0\x41\0\x0b\0" + bytes(20)),
    ("Feather", written(FRAME.to_feather)),
    ("pickle", pickle.dumps(FRAME)),
    ("pickle", pickle.dumps({"x": [1]}, 0)),
    ("NumPy", written(np.save, [1])),
    ("NumPy", written(np.savez, x=[1], y=[2])),
    *(("JSON", FRAME.to_json(orient=orient, indent=1).encode()) for orient in ("columns", "records", "values")),
    ("JSON", FRAME.to_json(orient="records", lines=True).encode()),
    ("HTML", FRAME.to_html().encode()),
    ("HTML", "\n<!DOCTYPE html><title>Not found".encode("utf-16")),
    ("is XML", FRAME.to_xml(parser="etree").encode()),
    ("spreadsheet saved as XML", b'<?xml version="1.0"?><Workbook xmlns="urn:x:office:spreadsheet"><Table>'),
    ("GAMS", b"\2\x34\x12\4\x78\x56\x34\x12\x08\x18\x2d\x44\x54\xfb\x21\x09\x40\x7b\x07GAMSGDX"),
    ("GEMPACK", b"\4\0\0\0XXCD\4\0\0\0"),
    ("EViews", b"New MicroTSP Workfile\0"),
    ("CPORT", b"**COMPRESSED** " * 5),
    ("image", b"\x89PNG\r\n\x1a\n"),
    ("image", b"\xff\xd8\xff\xe0\0\x10JFIF"),
    ("Git LFS", b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n"),
]


@pytest.mark.parametrize(("name", "content"), KINDS, ids=[name for name, _ in KINDS])
def test_a_file_of_another_kind_is_named_whatever_its_suffix(tmp_path, name, content):
    with pytest.raises(ModelError, match=f"{name}.*which hfdsl does not read") as caught:
        read(tmp_path / "f.xls", content)
    assert caught.value.hint


def test_a_folder(tmp_path):
    with pytest.raises(ModelError, match="is a folder"):
        read(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "title",
    "PK BZh BZh9 PAR1 PARE X A B RDX3 [ [1] { {a} < <TICKER> <html> <table> $FL2 CDF BM GIF89a %PDF ARROW1 s".split(),
)
def test_text_that_starts_like_another_format_is_text(tmp_path, title, encoding):
    for titles in [title], [title, "x"]:
        text = "".join(",".join(row[: len(titles)]) + "\n" for row in (titles, ["2", "1"], ["262914", "3"]))
        frame = read(tmp_path / "f.mat", text.encode(encoding)).frame
        assert (list(frame), len(frame)) == (titles, 2)
