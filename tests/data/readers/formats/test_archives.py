import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile

import pandas as pd
import pytest
from data_files import GENERATED, cells, read, written, zipped

from hfdsl import ModelError
from hfdsl.data.readers.formats import compression
from hfdsl.support import limits

CSV = b"name,x\na,1\nb,2\n"
FRAME = pd.DataFrame({"name": ["a", "b"], "x": [1, 2]})
PAPERS = {
    "README.txt": CSV,
    "LICENSE": b"Free, to all\nAs is, no warranty\n",
    "about.txt": b"These are the firms.\nWe counted them with care, twice.\nThanks\n",
    "paper.pdf": b"%PDF-1.4",
    "clean.do": b"use a\nsave b\n",
    "__MACOSX/._firms.csv": b"\0\5",
    "d/.DS_Store": b"\0",
    "Metadata_Country_API.csv": CSV,
    "d/": b"",
}


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


PACKERS = {
    "text in gzip": gzip.compress,
    "text in xz": lzma.compress,
    "text in bz2": bz2.compress,
    "text in zip": lambda content: zipped({"d/firms.txt": content, **PAPERS}),
    "text in tar in gzip": lambda content: gzip.compress(tarred({"./firms.csv": content, "README": b"Hello"})),
    "text in gzip in zip": lambda content: zipped({"firms.csv.gz": gzip.compress(content)}, zipfile.ZIP_BZIP2),
    "text in zip in zip": lambda content: zipped({"in.zip": zipped({"firms": content}, zipfile.ZIP_LZMA)}),
}


@pytest.mark.parametrize("name", PACKERS)
def test_each_container_gives_the_table_and_keeps_the_limit(tmp_path, monkeypatch, name):
    table = read(tmp_path / "f", PACKERS[name](CSV))
    assert (cells(table), table.format_name) == (cells(read(tmp_path / "g", CSV)), name)
    monkeypatch.setattr(limits, "DATA_BYTES", 50_000)
    with pytest.raises(ModelError, match="unpacks to more"):
        read(tmp_path / "f", PACKERS[name](CSV * 5000))


def test_data_too_large_to_keep_unmeasured_are_unpacked_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "_MAX_BYTES_UNMEASURED", 40_000)
    assert len(read(tmp_path / "f", gzip.compress(CSV + b"c,3\n" * 20_000)).frame) == 20_002


@pytest.mark.parametrize(
    ("name", "write"), [("f.xlsx", FRAME.to_excel), ("f.dta", FRAME.to_stata), ("f.parquet", FRAME.to_parquet)]
)
def test_a_binary_file_beside_papers(tmp_path, name, write):
    table = read(tmp_path / "f", zipped({**PAPERS, name: written(write)}))
    assert (cells(table)["x"], table.member) == ([1, 2], (name,))


SEVERAL = zipped({"2019/Firms.csv": CSV, "2020/plants.txt": b"k y\na 5\n", "2020\\é.csv": b"k,z\na,7\n", **PAPERS})


def test_several_tables_are_listed(tmp_path):
    with pytest.raises(
        ModelError, match='`2019/Firms.csv`, `2020/plants.txt`, `2020/é.csv`\n.*member "2019/Firms.csv"'
    ):
        read(tmp_path / "f", SEVERAL)


@pytest.mark.parametrize("member", ["2019/Firms.csv", "Firms.csv", "firms", "2019\\Firms.csv", "README.txt"])
def test_each_way_to_name_a_member(tmp_path, member):
    assert list(read(tmp_path / "f", SEVERAL, member).frame) == ["name", "x"]


@pytest.mark.parametrize("content", [SEVERAL, zipped({"Firms.csv": CSV})], ids=["several", "one"])
def test_a_wrong_member_is_never_passed_over(tmp_path, content):
    with pytest.raises(ModelError, match="(?s)no member `Farms.csv`.*Firms.csv"):
        read(tmp_path / "f", content, "Farms.csv")


def test_an_object_in_a_file_in_an_archive(tmp_path):
    workspace = {"w.RData": (GENERATED / "several.RData").read_bytes()}
    assert read(tmp_path / "f", zipped(workspace), "flows").member == ("w.RData", "flows")
    with pytest.raises(ModelError, match='member "w.RData", "tibble"'):
        read(tmp_path / "f", zipped({**workspace, "f.csv": CSV}), "w.RData")
    assert read(tmp_path / "f", None, "w.RData", "flows").member == ("w.RData", "flows")


def with_field(offset, value):
    """An archive with one field changed in its directory."""
    content = bytearray(zipped({"f.csv": CSV}))
    struct.pack_into("<H", content, content.index(b"PK\1\2") + offset, value)
    return content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_field(8, 1), "`f.csv` in `f` is encrypted"),
        (with_field(10, 9), "compressed with Deflate64"),
        (zipped({"a.pdf": b"%PDF-1.4", "b.json": b"{}"}), "(?s)holds no table.*`a.pdf`, `b.json`"),
        (zipped({"a.pdf": b"%PDF-1.4"}), "`a.pdf` in `f` is a PDF"),
        (zipped({}), "holds no table"),
        (gzip.compress(bz2.compress(lzma.compress(gzip.compress(gzip.compress(CSV))))), "packed more than 4 times"),
    ],
    ids=["encrypted", "method", "no table", "only a paper", "empty", "layers"],
)
def test_an_archive_that_cannot_be_read(tmp_path, content, message):
    with pytest.raises(ModelError, match=message):
        read(tmp_path / "f", content)
