"""Reads a table from a file as it was saved, which may be compressed. `BINARY_FORMATS` is the table of readers."""

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support import limits
from hfdsl.support.text_files import read_bytes
from .delimited import read_delimited
from .formats.stata import read_stata
from .formats.stored_values import widen_single_precision
from .formats.workbook import read_workbook
from .saved_table import SavedTable, check_shape

_ZIP_SIGNATURE = b"PK\x03\x04"
# How much of a gzip file is unpacked at a time to measure it: few calls, and little memory if it proves to be huge.
_GZIP_CHUNK_BYTES = 16 << 20


@dataclass(frozen=True)
class FileFormat:
    """One kind of binary file that a table can be read from.

    Attributes:
        name: What messages call it.
        recognises: Says, from a file's bytes and its path, whether the file is of this kind.
        read: Returns the table, given the file's content, its path, and the options of the `data` statement. It should
            call `check_shape` before it loads a large table. Any error that it raises is reported as a damaged file.
    """

    name: str
    recognises: Callable[[bytes, Path], bool]
    read: Callable[[io.BytesIO, Path, FileOptions], SavedTable]


def _refuse_old_workbook(file: io.BytesIO, path: Path, options: FileOptions) -> NoReturn:
    """Raises `ModelError` for the container that both .xls files and encrypted .xlsx files use."""
    hint = "Save it as .xlsx with no password, or as CSV."
    raise ModelError(f"`{path.name}` is an old or password-protected Excel workbook", hint=hint)


def _read_parquet(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    from pyarrow import parquet  # type: ignore[import-untyped]

    metadata = parquet.read_metadata(file)
    check_shape(metadata.num_rows, metadata.num_columns, path)
    return SavedTable(widen_single_precision(pd.read_parquet(file)))


def _is_stata(content: bytes, path: Path) -> bool:
    """Returns whether the file at `path`, with the bytes `content`, is a Stata file.

    Old versions have no signature, so they are recognised by `.dta` in the name and a zero byte near the start.
    """
    return content.startswith(b"<stata_dta>") or (".dta" in path.name.lower() and b"\0" in content[:200])


# A new format is one entry here. They are tried in order, and a file that none recognises is read as delimited text.
BINARY_FORMATS = (
    FileFormat("Excel", lambda content, path: content.startswith(b"\xd0\xcf\x11\xe0"), _refuse_old_workbook),
    FileFormat("Excel", lambda content, path: content.startswith(_ZIP_SIGNATURE), read_workbook),
    FileFormat("Parquet", lambda content, path: content.startswith(b"PAR1") and b"\0" in content, _read_parquet),
    FileFormat("Stata", _is_stata, read_stata),
)


def read_table(path: Path, options: FileOptions) -> SavedTable:
    """Reads a file in the format that its content shows. `options` are those of the `data` statement."""
    content = _decompress(read_bytes(path), path)
    for file_format in BINARY_FORMATS:
        if file_format.recognises(content, path):
            with _report_damage(file_format.name, path):
                return file_format.read(io.BytesIO(content), path, options)
    return read_delimited(content, path, options)


@contextmanager
def _report_damage(format_name: str, path: Path) -> Iterator[None]:
    """Turns whatever a library raises inside into a `ModelError` that names the file and its format."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ModelError(f"`{path.name}` cannot be read as {format_name}: {error}") from None


def _decompress(content: bytes, path: Path) -> bytes:
    """Returns `content` unpacked, if it is a gzip file or a zip archive that holds a single file.

    Anything else is returned unchanged, such as an Excel workbook, which is a zip archive of several files. Raises
    `ModelError`, naming `path`, if the archive is damaged or unpacks to more than the limit.
    """
    if content.startswith(b"\x1f\x8b"):
        with _report_damage("gzip", path):
            # Only unpacking tells the size, so a first pass counts and keeps nothing.
            stream, size = gzip.GzipFile(fileobj=io.BytesIO(content)), 0
            while chunk := stream.read(_GZIP_CHUNK_BYTES):
                size += len(chunk)
                _check_unpacked_size(size, path)
            content = gzip.decompress(content)
    if content.startswith(_ZIP_SIGNATURE):
        with _report_damage("Excel or zip", path), zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [x for x in archive.infolist() if not x.is_dir() and not x.filename.startswith("__MACOSX")]
            _check_unpacked_size(sum(member.file_size for member in members), path)
            if len(members) == 1:
                return archive.read(members[0])
    return content


def _check_unpacked_size(byte_count: int, path: Path) -> None:
    if byte_count > limits.DATA_BYTES:
        limit = limits.format_bytes(limits.DATA_BYTES)
        raise ModelError(f"`{path.name}` unpacks to more than {limit}, the limit for a table")
