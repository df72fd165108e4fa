"""Names the kinds of file that hfdsl does not read, and says what to do with each.

Every test here fails for delimited text, even if its first title starts as one of these files does.
"""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath

from hfdsl.errors import ModelError

_UNPACK = "Unpack it and name the file that it holds, or pack it as a zip archive."
_COPY = "Copy the table into a spreadsheet, and save that as .xlsx or CSV."
_EXPORT = "Export the table as CSV or Parquet."
_RESAVE = "Open it in Excel or LibreOffice, and save it as .xlsx or CSV."
_GIVE_DATA = "Name a file that holds the numbers, such as a CSV file or a workbook."
# Signatures lie within so many bytes of the start, and markup closes within so many of the end.
_BYTES_EXAMINED = 4096
# A list in brackets is parsed up to this size, which takes no time to speak of.
_MAX_JSON_BYTES_PARSED = 1 << 20


@dataclass(frozen=True)
class _Kind:
    """A kind of file that is refused.

    Attributes:
        name: What the message calls it, with its article.
        signature: A pattern for its first bytes.
        suffixes: The suffixes by which it is known, if it is not text.
    """

    name: str
    hint: str
    signature: bytes = b"(?!)"
    suffixes: tuple[str, ...] = ()

    def error(self, subject: str) -> ModelError:
        return ModelError(f"{subject} is {self.name}, which hfdsl does not read", hint=self.hint)


_WORD = _Kind("a Word document", _COPY, rb"\{\\rtf1")
_POWERPOINT = _Kind("a PowerPoint presentation", _COPY)
_NUMPY = _Kind(
    "a NumPy file", "Put the array in a DataFrame, and save it with `to_csv` or `to_parquet`.", rb"\x93NUMPY"
)
_JSON = _Kind("JSON", "Convert it to CSV, as with `pandas.read_json(FILE).to_csv(...)`.")
_KINDS = (
    _Kind("a PDF document", _COPY, rb"%PDF-\d\.\d"),
    _WORD,
    _NUMPY,
    _Kind("a 7z archive", _UNPACK, rb"7z\xbc\xaf\x27\x1c"),
    _Kind("a RAR archive", _UNPACK, rb"Rar!\x1a\x07"),
    _Kind("a Zstandard (zstd) file", _UNPACK, rb"\x28\xb5\x2f\xfd"),
    _Kind("an LZ4 file", _UNPACK, rb"\x04\x22\x4d\x18"),
    _Kind("a file of Unix `compress`", _UNPACK, rb"\x1f\x9d"),
    _Kind("one part of a split zip archive", _UNPACK, rb"PK\x07\x08"),
    _Kind(
        "a MATLAB file of version 7.3",
        "In MATLAB, save it with the option `-v7`.",
        rb"MATLAB 7\.3 MAT-file|MATLAB.{118}\0\x02IM",
    ),
    _Kind(
        "a file in Octave's own format", "In Octave, save it with `save -v7`.", rb"# Created by Octave|Octave-1-[LB]"
    ),
    _Kind("a NetCDF file", _EXPORT, rb"CDF[\x01\x02\x05]", (".nc", ".nc4")),
    _Kind("an HDF5 file", _EXPORT, rb"(.{512})?\x89HDF\r\n\x1a\n"),
    _Kind("an SQLite database", _EXPORT, rb"SQLite format 3\0"),
    _Kind("a DuckDB database", _EXPORT, rb".{8}DUCK.\0"),
    _Kind("an Access database", "In Access, export the table as .xlsx or CSV.", rb"\0\x01\0\0Standard (Jet|ACE) DB"),
    _Kind("a dBase file", _RESAVE, rb"[\x03\x04\x30-\x32\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{3}\0.{4}\0\0", (".dbf",)),
    _Kind("a Feather (Arrow) file", _EXPORT, rb"ARROW1\0\0|FEA1\0", (".feather", ".arrow", ".arrows")),
    _Kind("an encrypted Parquet file", "Save it without encryption.", rb"PARE.{0,64}[\0-\x08]"),
    _Kind(
        "a Python pickle",
        "Loading one can run any code. If you trust it, load it in Python and save the table with `to_parquet`.",
        rb"\x80[\x02-\x05]|\(dp[01]\n|\(lp[01]\n|ccopy_reg\n_reconstructor\n|cpandas\.[\w.]+\nDataFrame\n",
        (".pkl", ".pickle"),
    ),
    _Kind(
        "a GAMS GDX file",
        "Export the symbol with `gdxdump FILE symb=NAME format=csv`.",
        rb".{0,32}\x07GAMSGDX",
        (".gdx",),
    ),
    _Kind(
        "a GEMPACK header array (HAR) file",
        "Export the header as CSV, with ViewHAR or `har2csv`.",
        rb"\x04\0\0\0[ -~]{4}\x04\0\0\0",
        (".har", ".sl4"),
    ),
    _Kind(
        "an EViews workfile",
        "In EViews, save the page as .xlsx or CSV.",
        rb"New MicroTSP Workfile|EViews File V\d\d",
        (".wf1", ".wf2"),
    ),
    _Kind("a SAS file from PROC CPORT", "In SAS, restore it with PROC CIMPORT.", rb"(\*\*COMPRESSED\*\* ){2}"),
    _Kind(
        "a SAS catalog of formats",
        "Name the data set, whose name ends in .sas7bdat.",
        rb"\0{12}\xc2\xea\x81\x63",
    ),
    _Kind("an SPSS portable file", "In SPSS, save it as .sav.", rb".{40}ASCII SPSS PORT FILE", (".por",)),
    _Kind("an encrypted SPSS file", "In SPSS, save it without a password.", rb"\x1c\0{7}ENCRYPTED"),
    _Kind(
        "a file of R in a special format",
        "In R, save it with `saveRDS`.",
        rb"(RDB[23]\n)?B\n[\0\x02\x03]\0\0",
        (".fst", ".qs"),
    ),
    _Kind("a workbook of Excel 4 or older", _RESAVE, rb"\x09[\0\x02\x04][\x04\x06]\0"),
    _Kind("a web archive (MHTML)", _RESAVE, rb"MIME-Version: 1\.0\r?\n"),
    _Kind(
        "an image",
        _GIVE_DATA,
        rb"\x89PNG\r\n|\xff\xd8\xff[\xc0-\xfe]\0|GIF8[79]a.{0,16}\0|II\*\0|MM\0\*|RIFF.{4}WEBPVP8|BM.{4}\0{4}|\0\0\0.ftyp(hei|avif)",
        (".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".bmp"),
    ),
    _Kind(
        "a Git LFS pointer in place of the data",
        "Fetch the data with `git lfs pull`, or download the raw file.",
        rb"version https://git-lfs\.github\.com/spec/",
    ),
)
# The kinds that are zip archives, by a file that each holds.
_ZIPPED_KINDS = {
    "word/document.xml": _WORD,
    "ppt/presentation.xml": _POWERPOINT,
    "Index/Document.iwa": _Kind("an Apple Numbers or iWork document", "In Numbers, choose File > Export To > Excel."),
    "META-INF/manifest.xml": _Kind("an OpenDocument text or presentation", _COPY),
}


def check_not_refused(content: bytes, name: str, subject: str) -> None:
    """Raises `ModelError` if `content`, of the file `name`, is of a known kind that is no table hfdsl can read.

    `subject` is what the message calls the file.
    """
    start = content[:_BYTES_EXAMINED]
    is_utf16 = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    suffix = PurePath(name).suffix.lower() if b"\0" in start and not is_utf16 else ""
    for kind in _KINDS:
        if re.match(kind.signature, start, re.DOTALL) or suffix in kind.suffixes:
            raise kind.error(subject)
    encoding = ("utf-16-le" if start[0] == 0xFF else "utf-16-be") if is_utf16 else "utf-8"
    head = start.decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
    tail = content[-_BYTES_EXAMINED:].decode(encoding, "ignore").rstrip("\0 \t\r\n")
    if _is_json(content, head, tail):
        raise _JSON.error(subject)
    if markup := _find_markup_kind(head.lower(), tail):
        raise markup.error(subject)


def check_zip_not_refused(names: Collection[str], subject: str) -> None:
    """Raises `ModelError` if a zip archive with files of these `names` is a document or holds NumPy's arrays."""
    for name, kind in _ZIPPED_KINDS.items():
        if name in names or (name.startswith("Index/") and any(x.endswith((name, "Index.zip")) for x in names)):
            raise kind.error(subject)
    if names and all(name.endswith(".npy") for name in names):
        raise _NUMPY.error(subject)


def check_compound_not_refused(content: bytes, subject: str) -> None:
    """Raises `ModelError` if a file in the container of Office 97 to 2003 is a document and no workbook."""

    def has_stream(name: str) -> bool:
        return f"{name}\0".encode("utf-16-le") in content

    if not has_stream("Workbook") and not has_stream("Book"):
        for stream, kind in ("WordDocument", _WORD), ("PowerPoint Document", _POWERPOINT):
            if has_stream(stream):
                raise kind.error(subject)


def _is_json(content: bytes, head: str, tail: str) -> bool:
    """Returns whether `content`, whose text starts with `head` and ends with `tail`, is JSON or lines of it."""
    if not (head.startswith(("[", "{")) and tail.endswith(("]", "}"))):
        return False
    if re.match(r'[\[\s]*\{\s*"(?:[^"\\]|\\.)*"\s*:', head):
        return True
    if len(content) > _MAX_JSON_BYTES_PARSED:
        return bool(re.match(r"\[\s*\[", head) and re.search(r"\]\s*\]$", tail))
    with suppress(ValueError, RecursionError):
        json.loads(content)
        return True
    return False


def _find_markup_kind(head: str, tail: str) -> _Kind | None:
    """Returns the kind of a text that starts with `head`, in lower case, and ends with `tail`, if it is HTML or XML."""
    is_declared = re.match(r"<\?xml\s|<!doctype\s|<html(\s+[\w:]+=|>\s*<)", head)
    if not is_declared and not (head.startswith("<") and re.search(r"</[\w:]+>$", tail)):
        return None
    if re.search(r"<(!doctype\s+html|html|table|body)[\s>]", head) and "office:spreadsheet" not in head:
        hint = f"If it shows the table: {_RESAVE[0].lower()}{_RESAVE[1:]} If not, download the data again."
        return _Kind("a web page (HTML)", hint)
    if "office:spreadsheet" in head or "opendocument" in head:
        return _Kind("a spreadsheet saved as XML", _RESAVE)
    return _Kind("XML", "Download the data as CSV, or convert them, as with `pandas.read_xml(FILE).to_csv(...)`.")
