"""Reads a table from a file, as it was saved: delimited text, an Excel workbook, Stata or Parquet, packed or not."""

from __future__ import annotations

import gzip
import io
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.support import limits
from hfdsl.support.text_files import decode, read_bytes
from .delimited import read_delimited
from .header import check_shape
from .workbook import read_workbook

_CHUNK = 16 << 20


@dataclass(frozen=True)
class SavedTable:
    """`separator` is empty unless the file is text. `presumed_encoding` says that nothing in it named its code page."""

    frame: pd.DataFrame
    separator: str = ""
    presumed_encoding: bool = False


def read_table(path: Path, options: Mapping[str, str]) -> SavedTable:
    """The content says which kind of file it is, whatever its name."""
    raw = _unpacked(read_bytes(path), path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        hint = "Save it as .xlsx with no password, or as CSV."
        raise ModelError(f"`{path.name}` is an old or password-protected Excel workbook", hint=hint)
    if raw.startswith(b"PK\x03\x04"):
        with _read_as("Excel", path):
            return SavedTable(read_workbook(io.BytesIO(raw), path, options.get("sheet")))
    if raw.startswith(b"PAR1") and b"\0" in raw:
        with _read_as("Parquet", path):
            return SavedTable(_as_typed(_parquet(io.BytesIO(raw), path)))
    if raw.startswith(b"<stata_dta>") or (".dta" in path.name.lower() and b"\0" in raw[:200]):
        with _read_as("Stata", path):
            # A year that is formatted as a date must stay a number.
            return SavedTable(
                _as_typed(pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False))
            )
    text, presumed = decode(raw, path, options.get("encoding"))
    return SavedTable(*read_delimited(text, path), presumed)


@contextmanager
def _read_as(kind: str, path: Path) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ModelError(f"`{path.name}` cannot be read as {kind}: {error}") from None


def _unpacked(raw: bytes, path: Path) -> bytes:
    """The content of a gzip file, or of a zip file that holds one file. A workbook is a zip file of many."""
    if raw.startswith(b"\x1f\x8b"):
        with _read_as("gzip", path):
            # Only unpacking tells the size, so a first pass counts and keeps nothing.
            stream, size = gzip.GzipFile(fileobj=io.BytesIO(raw)), 0
            while chunk := stream.read(_CHUNK):
                _check_unpacked(size := size + len(chunk), path)
            raw = gzip.decompress(raw)
    if raw.startswith(b"PK\x03\x04"):
        with _read_as("Excel or zip", path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = [x for x in archive.infolist() if not x.is_dir() and not x.filename.startswith("__MACOSX")]
            _check_unpacked(sum(member.file_size for member in members), path)
            if len(members) == 1:
                return archive.read(members[0])
    return raw


def _check_unpacked(size: int, path: Path) -> None:
    if size > limits.DATA_BYTES:
        raise ModelError(
            f"`{path.name}` unpacks to more than {limits.in_bytes(limits.DATA_BYTES)}, the limit for a table"
        )


def _parquet(file: io.BytesIO, path: Path) -> pd.DataFrame:
    from pyarrow import parquet  # type: ignore[import-untyped]

    shape = parquet.read_metadata(file)
    check_shape(shape.num_rows, shape.num_columns, path)
    return pd.read_parquet(file)


def _as_typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Stata keeps 94.71 in single precision, where it is 94.70999908. Its shortest decimal is what was typed."""
    for at in (at for at, kind in enumerate(frame.dtypes) if str(kind).lower() == "float32"):
        frame.isetitem(at, frame.iloc[:, at].to_numpy("float32", na_value=float("nan")).astype(str).astype(float))
    return frame
