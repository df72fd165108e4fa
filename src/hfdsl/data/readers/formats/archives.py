"""Lists the files in a zip or tar archive, and finds the one that holds the table."""

import copy
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from hfdsl.errors import ModelError

# For each file in an archive, by its path there, a function that opens it.
Members: TypeAlias = Mapping[str, Callable[[], IO[bytes] | io.BufferedIOBase]]

# What macOS, Windows and Office leave in a folder.
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]|~\$|Thumbs\.db$|desktop\.ini$)")
_TABLE_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|psv|dta|parquet|pq|xls[xmb]?|ods|rds|rda|rdata|sas7bdat|xpt|z?sav|mat|zip|tar|tgz|gz|bz2|xz)$"
)
# Documents and programs, whose lines may by chance be as regular as a table's.
_OTHER_SUFFIX = re.compile(
    r"\.(md|rst|tex|bib|html?|xml|json|ya?ml|log|do|ado|dct|r|rmd|py|ipynb|m|jl|sas|sps|sh|hfm)$"
)
# A table with such a word in its name describes another, as the World Bank's `Metadata_Country_API.csv` does.
_DESCRIPTION = re.compile(r"(?<![a-z])(read[ _-]?me|meta[ _-]?data|code[ _-]?book|data[ _-]?dictionary)(?![a-z])")
_LEGAL_TEXT = re.compile(r"(?<![a-z])(licen[cs]e|copying|copyright|citation|changelog|notice|terms)(?![a-z])")
# Enough of a file to see some dozen lines of a wide table.
_BYTES_SAMPLED = 64 << 10
_ENCRYPTED_FLAG = 0x1
_READABLE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_OTHER_METHODS = {9: "Deflate64", 93: "Zstandard", 95: "xz", 98: "PPMd"}


def list_zip(archive: zipfile.ZipFile, path: Path) -> Members:
    """Returns the files in a zip archive."""
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith(("/", "\\"))]
    return _without_litter({entry.filename: partial(_open_zipped, archive, entry, path) for entry in entries})


def is_zipped_workbook(members: Members) -> bool:
    """Returns whether the files of a zip archive are the parts of a workbook of Excel or OpenDocument."""
    if "META-INF/manifest.xml" in members and "content.xml" in members:
        with members.get("mimetype", members["META-INF/manifest.xml"])() as stream:
            return b"opendocument.spreadsheet" in stream.read(_BYTES_SAMPLED)
    names = {name.lower() for name in members}
    is_office = "[content_types].xml" in names and not names & {"word/document.xml", "ppt/presentation.xml"}
    return is_office or bool(names & {"xl/workbook.xml", "xl/workbook.bin"})


def list_tar(file: io.BytesIO) -> Members:
    """Returns the files in a tar archive that is not compressed."""
    import tarfile

    archive = tarfile.TarFile(fileobj=file)
    entries = [entry for entry in archive if entry.isfile()]
    return _without_litter({entry.name: partial(tarfile.ExFileObject, archive, entry) for entry in entries})


def _without_litter(members: Members) -> Members:
    """Returns `members` without hidden files, under the names that a user would type."""
    # Some Windows programs write backslashes, and macOS writes an accent apart from its letter.
    renamed = {_normalize_name(name): opener for name, opener in members.items()}
    return {name: opener for name, opener in renamed.items() if not _LITTER.search(name)} or renamed


def _normalize_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.replace("\\", "/").removeprefix("./"))


def _open_zipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, path: Path) -> IO[bytes] | io.BufferedIOBase:
    """Opens one file of a zip archive. Raises `ModelError` if it is encrypted or packed by an unknown method."""
    if entry.flag_bits & _ENCRYPTED_FLAG:
        hint = "Unpack the archive with its password, and name the file that it holds."
        raise ModelError(f"`{entry.filename}` in `{path.name}` is encrypted", hint=hint)
    if entry.compress_type not in _READABLE_METHODS:
        method = _OTHER_METHODS.get(entry.compress_type, f"method {entry.compress_type}")
        message = f"`{entry.filename}` in `{path.name}` is compressed with {method}, which hfdsl does not read"
        raise ModelError(message, hint="Unpack the archive, and name the file that it holds.")
    if entry.compress_type == zipfile.ZIP_BZIP2:
        import bz2

        # `zipfile` would unpack any amount in one step. So it is asked for the packed bytes, which check themselves.
        packed = copy.copy(entry)
        packed.compress_type, packed.file_size = zipfile.ZIP_STORED, entry.compress_size
        del packed.CRC
        return bz2.BZ2File(archive.open(packed))
    return archive.open(entry)


def find_named(members: Members, requested: str) -> list[str]:
    """Returns the files that `requested` names. It may lack the folders, or else the suffix, and differ in case."""
    requested = _normalize_name(requested)
    if requested in members:
        return [requested]
    return [name for name in members if name.endswith(f"/{requested}")] or [
        name
        for name in members
        if requested.lower() in (name.lower(), PurePosixPath(name).name.lower(), PurePosixPath(name).stem.lower())
    ]


def find_tables(members: Members) -> list[str]:
    """Returns the files that may hold the table. Those that describe the data count only if there is no other."""
    if len(members) == 1:
        return list(members)
    tables = [name for name in members if _may_be_table(name, members)]
    return [name for name in tables if not _DESCRIPTION.search(PurePosixPath(name).name.lower())] or tables


def _may_be_table(name: str, members: Members) -> bool:
    """Returns whether the file `name` has the suffix of a table, or else starts with lines that are cut alike."""
    base_name = PurePosixPath(name).name.lower()
    if _TABLE_SUFFIX.search(base_name):
        return True
    if _OTHER_SUFFIX.search(base_name) or _LEGAL_TEXT.search(base_name) or base_name.endswith(".pdf"):
        return False
    with members[name]() as stream:
        start = stream.read(_BYTES_SAMPLED)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        start = start.decode("utf-16", "ignore").encode()
    lines = [line for line in start.splitlines() if line.strip()]
    if b"\0" in start or len(lines) < 2:
        # A single line that fills the sample is the header of a very wide table.
        return b"\0" not in start and len(start) == _BYTES_SAMPLED
    for separator in b",", b";", b"\t", b"|", None:
        ((width, count),) = Counter(len(line.split(separator)) for line in lines).most_common(1)
        if count > len(lines) / 2 and (width > 1 or separator is None):
            return True
    return False
