"""Unpacks compressed data within the limit on a table's size."""

import gzip
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from hfdsl.errors import ModelError
from hfdsl.support import limits

# How much is unpacked at a time. `zipfile` unpacks as many packed bytes at once, and LZMA makes up to 7,000 of each.
_CHUNK_BYTES = 32 << 10
# Up to this size, data are kept as they are unpacked. Larger data are measured first, and so unpacked twice.
_MAX_BYTES_UNMEASURED = 256 << 20


@dataclass(frozen=True)
class Compression:
    """A way to compress one file: its name, a pattern for the first bytes, and the function that opens it."""

    name: str
    signature: bytes
    open: Callable[[io.BytesIO], io.BufferedIOBase]


# Python can be built without lzma and bz2, so they are imported only for a file that needs them.
def _open_xz(file: io.BytesIO) -> io.BufferedIOBase:
    import lzma

    return lzma.LZMAFile(file)


def _open_bz2(file: io.BytesIO) -> io.BufferedIOBase:
    import bz2

    return bz2.BZ2File(file)


_COMPRESSIONS = (
    Compression("gzip", rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file)),
    Compression("xz", rb"\xfd7zXZ\0", _open_xz),
    Compression("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", _open_bz2),
)


def find_compression(content: bytes) -> Compression | None:
    """Returns how `content` is compressed, or None if it is not."""
    return next((compression for compression in _COMPRESSIONS if re.match(compression.signature, content)), None)


def check_unpacked_size(byte_count: int, path: Path) -> None:
    """Raises `ModelError` if `byte_count`, the size that the file at `path` unpacks to, is over the limit."""
    if byte_count > limits.DATA_BYTES:
        limit = limits.format_bytes(limits.DATA_BYTES)
        raise ModelError(f"`{path.name}` unpacks to more than {limit}, the limit for a table")


def unpack(open_stream: Callable[[], IO[bytes] | io.BufferedIOBase], path: Path) -> bytes:
    """Returns all that the stream from `open_stream` holds. Raises `ModelError`, naming `path`, if that is too much."""
    chunks, size = [], 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            check_unpacked_size(size, path)
            if size <= _MAX_BYTES_UNMEASURED:
                chunks.append(chunk)
    if size <= _MAX_BYTES_UNMEASURED:
        return b"".join(chunks)
    chunks.clear()
    with open_stream() as stream:
        return stream.read(size)
