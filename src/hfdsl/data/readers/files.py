"""Reads a table from a file as it was saved, which may be compressed. `BINARY_FORMATS` is the table of readers."""

import io
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from hfdsl.errors import ModelError, quote_names
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.text_files import read_bytes
from .delimited import read_delimited
from .formats import refused
from .formats.archives import Members, find_named, find_tables, is_zipped_workbook, list_tar, list_zip
from .formats.compression import check_unpacked_size, find_compression, unpack
from .formats.matlab import read_matlab
from .formats.members import absent_member_error, several_members_error
from .formats.parquet import read_parquet
from .formats.r import R_SIGNATURE, read_r
from .formats.sas_spss import read_sas, read_sas_transport, read_spss
from .formats.stata import read_stata
from .formats.stored_values import WrongEncoding
from .formats.workbook import read_workbook
from .saved_table import SavedTable

_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
# The container of Office 97 to 2003, which later versions use for a workbook with a password.
_COMPOUND_SIGNATURE = b"\xd0\xcf\x11\xe0"
_TAR_SIGNATURE = re.compile(rb".{257}ustar(\x0000|  \0)", re.DOTALL)
# A compressed R file in a .tar.gz that was zipped has four layers. An archive can be made to hold itself.
_MAX_LAYERS = 4
# Every binary format has a zero byte this near its start, and only text in UTF-16 or UTF-32 has too.
_BYTES_EXAMINED = 200


@dataclass(frozen=True)
class FileFormat:
    """One kind of binary file that a table can be read from.

    Attributes:
        name: What messages call it.
        signature: A pattern for the first bytes of such a file, which no delimited text may match.
        read: Returns the table, given the file's content, its path, and the options of the `data` statement. It should
            call `check_shape` before it loads a large table. Any error that it raises is reported as a damaged file.
        suffix: The suffix by which a binary file with no known signature is taken to be of this kind.
    """

    name: str
    signature: bytes
    read: Callable[[io.BytesIO, Path, FileOptions], SavedTable]
    suffix: str


# A new format is one entry here. A file that is none of these, no workbook and no archive is read as delimited text.
BINARY_FORMATS = (
    FileFormat("Parquet", rb"PAR1\x15", read_parquet, ".parquet"),
    # Up to Stata 12, a file starts with the number of its format, its byte order and a one.
    FileFormat("Stata", rb"<stata_dta><header>|[\x66-\x73][\0-\x02]\x01", read_stata, ".dta"),
    FileFormat("R", R_SIGNATURE.pattern, read_r, ".rds"),
    FileFormat("SAS", rb"\0{12}\xc2\xea\x81\x60", read_sas, ".sas7bdat"),
    FileFormat("SAS transport", rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD!", read_sas_transport, ".xpt"),
    FileFormat("SPSS", rb"\$FL[23].{60}([\x02\x03]\0\0\0|\0\0\0[\x02\x03])", read_spss, ".sav"),
    FileFormat("MATLAB", rb".{124}(\0\x01IM|\x01\0MI)", read_matlab, ".mat"),
)


def read_table(path: Path, options: FileOptions) -> SavedTable:
    """Reads a file in the format that its content shows. `options` are those of the `data` statement."""
    if path.is_dir():
        hint = "Name the file in it that holds the table. If the table is in parts, join them into one file."
        if path.suffix == ".numbers":
            hint = "In Numbers, choose File > Export To > Excel."
        raise ModelError(f"`{path.name or path}` is a folder, not a file", hint=hint)
    return _read_content(read_bytes(path), _Source(path), options)


@dataclass(frozen=True)
class _Source:
    """Where some content comes from.

    Attributes:
        path: The file that the user named.
        member: The name of the content in the innermost archive, if it comes from one.
        depth: How many layers of compression and archives lie around it.
    """

    path: Path
    member: str = ""
    depth: int = 0

    @property
    def name(self) -> str:
        return self.member or self.path.name

    def __str__(self) -> str:
        return f"`{self.member}` in `{self.path.name}`" if self.member else f"`{self.path.name}`"

    def inside(self, member: str = "") -> "_Source":
        """Returns the source of what this one unpacks to. Raises `ModelError` if there are too many layers."""
        if self.depth == _MAX_LAYERS:
            hint = "Unpack it, and name the file that holds the table."
            raise ModelError(f"`{self.path.name}` is packed more than {_MAX_LAYERS} times over", hint=hint)
        return _Source(self.path, member or self.member, self.depth + 1)


def _read_content(content: bytes, source: _Source, options: FileOptions) -> SavedTable:
    """Returns the table in `content`, which is unpacked as often as it needs."""
    if compression := find_compression(content):
        with _report_damage(compression.name, source):
            unpacked = unpack(lambda: compression.open(io.BytesIO(content)), source.path)
        table = _read_content(unpacked, source.inside(), options)
        # R compresses its files unasked, so that is part of their format.
        return table if table.format_name == "R" else _packed_in(compression.name, table)
    if content.startswith(_ZIP_SIGNATURES):
        return _read_zip(content, source, options)
    if content.startswith(_COMPOUND_SIGNATURE):
        refused.check_compound_not_refused(content, str(source))
        return _read_workbook(content, source, options)
    if _TAR_SIGNATURE.match(content):
        with _report_damage("tar", source):
            members = list_tar(io.BytesIO(content))
        return _read_archive("tar", members, source, options)
    if file_format := _find_format(content, source):
        with _report_damage(file_format.name, source):
            table = file_format.read(io.BytesIO(content), source.path, options)
        if not table.frame.shape[1]:
            raise ModelError(f"{source} holds a table with no columns")
        return replace(table, format_name=file_format.name)
    table = read_delimited(content, source.path, options)
    return replace(table, format_name=table.format_name or "text")


def _find_format(content: bytes, source: _Source) -> FileFormat | None:
    """Returns the binary format of `content`, or None for text. Raises `ModelError` for a kind that is not read."""
    for file_format in BINARY_FORMATS:
        if re.match(file_format.signature, content, re.DOTALL):
            return file_format
    refused.check_not_refused(content, source.name, str(source))
    if b"\0" not in content[:_BYTES_EXAMINED] or content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return None
    suffixes = Path(source.name.lower()).suffixes
    return next((file_format for file_format in BINARY_FORMATS if file_format.suffix in suffixes), None)


def _read_zip(content: bytes, source: _Source, options: FileOptions) -> SavedTable:
    """Returns the table in a zip archive, which may be a workbook."""
    with _report_damage("Excel or zip", source):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = list_zip(archive, source.path)
        is_workbook = is_zipped_workbook(members)
    if is_workbook:
        check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), source.path)
        return _read_workbook(content, source, options)
    refused.check_zip_not_refused(members, str(source))
    return _read_archive("zip", members, source, options)


def _read_workbook(content: bytes, source: _Source, options: FileOptions) -> SavedTable:
    """Returns the table in a workbook. The option `member` may stand for `sheet`."""
    if options.member and options.sheet is None:
        options = replace(options, sheet=options.member[0])
    with _report_damage("Excel", source):
        return read_workbook(io.BytesIO(content), source.path, options)


def _read_archive(kind: str, members: Members, source: _Source, options: FileOptions) -> SavedTable:
    """Returns the table in the file among `members` that the option `member` names, or in the only one with a table."""
    requested = options.member[0] if options.member else ""
    named = find_named(members, requested) if requested else []
    with _report_damage(kind, source):
        names = named or find_tables(members)
    if requested and not named and len(names) != 1:
        raise absent_member_error(requested, list(members), source.path)
    if not names:
        hint = f'It has {quote_names(members)}. If one is a table, name it: `data NAME = "FILE" member "..."`.'
        raise ModelError(f"{source} holds no table", hint=hint if members else "It is empty.")
    if len(names) > 1:
        # The files of an archive may be the sheets of the workbook that the model was written for.
        names = (find_named(members, options.sheet) if options.sheet and not named else []) or names
    if len(names) > 1:
        raise several_members_error(names, source.path)
    inner = source.inside(names[0])
    with _report_damage(kind, source):
        content = unpack(members[inner.member], source.path)
    try:
        table = _read_content(content, inner, replace(options, member=options.member[1:]) if named else options)
    except ModelError as error:
        if named:
            # The hint must keep the name that has led here.
            error.hint = error.hint.replace('"FILE" member "', f'"FILE" member "{requested}", "')
        raise
    if requested and not named and not (table.member or table.sheet):
        # The name was passed on as that of a part of the only file, which has no parts.
        raise absent_member_error(requested, list(members), source.path)
    return _packed_in(kind, replace(table, member=(inner.member, *table.member)))


def _packed_in(container: str, table: SavedTable) -> SavedTable:
    return replace(table, format_name=f"{table.format_name} in {container}")


@contextmanager
def _report_damage(format_name: str, source: _Source) -> Iterator[None]:
    """Turns whatever a library raises inside into a `ModelError` that names the file and its format."""
    try:
        # What libraries warn of is either harmless, or damage that they then raise an error for.
        with warnings.catch_warnings(action="ignore"):
            yield
    except ModelError:
        raise
    except WrongEncoding as error:
        hint = 'Name its code page, as in `data NAME = "FILE" encoding "cp1251"`.'
        raise ModelError(f"the text in {source} is not {error}", hint=hint) from None
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        is_telling = str(error).strip() and not isinstance(
            error, LookupError | AttributeError | TypeError | struct.error
        )
        cause = str(error).strip().splitlines()[0] if is_telling else "it is cut short or damaged"
        hint = "If it was downloaded or copied, fetch it again. Otherwise save it again, or export it as CSV."
        raise ModelError(f"{source} cannot be read as {format_name}: {cause}", hint=hint) from None
