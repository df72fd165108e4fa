"""Writes a file whole or not at all, and never over an input or someone else's work.

A LaTeX or HTML file is *sealed*: its last line is a comment with the hash of the rest. A later run replaces the file
only if the hash still matches.
"""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hfdsl.errors import ModelError
from hfdsl.support.text_files import read_bytes

MOVE_AWAY_HINT = "Move it away, or write somewhere else."
_SEAL = "Written by hfdsl, which replaces this file only while it is unedited: "
_COMMENT_FORMATS = {".tex": "% {}\n", ".html": "<!-- {} -->\n"}


def sha256_of(content: bytes) -> str:
    """Returns the SHA-256 hash in hexadecimal digits."""
    return hashlib.sha256(content).hexdigest()


def has_sha256(content: bytes, expected: str | None) -> bool:
    """Tells whether the content has the expected hash, even if Git has since changed its line ends to CRLF."""
    return sha256_of(content) == expected or sha256_of(content.replace(b"\r\n", b"\n")) == expected


@contextmanager
def explain_write_errors(folder: Path) -> Iterator[None]:
    """Turns an OSError into a ModelError that names the folder being written in."""
    try:
        yield
    except OSError as error:
        raise ModelError(f"cannot write in `{folder}`: {error.strerror or error}") from None


@contextmanager
def staging_folder(target: Path) -> Iterator[Path]:
    """Yields a temporary folder beside `target`, whose parents it creates, and removes that folder afterwards.

    A file that is written there can be renamed to `target` atomically, so a failure leaves the old file whole.
    """
    with explain_write_errors(target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hfdsl-", dir=target.parent) as folder:
            yield Path(folder)


def write_to_disk(path: Path, content: bytes) -> None:
    """Writes a file and waits until it would survive a power cut, so that a later rename never shows an empty file."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def check_overwritable(
    path: Path, inputs: Iterable[Path], is_replaceable: Callable[[bytes], bool] | None = None
) -> None:
    """Raises a ModelError if `path` exists and must not be overwritten.

    That is so if it is one of the run's `inputs`, is not a plain file, or has content that `is_replaceable` rejects.
    """
    if not os.path.lexists(path):
        return
    if path.exists() and any(input_file.exists() and path.samefile(input_file) for input_file in inputs):
        reason = "is an input of this run"
    elif path.is_symlink() or not path.is_file():
        reason = "is a link" if path.is_symlink() else "is not a plain file"
    elif is_replaceable and not is_replaceable(read_bytes(path)):
        reason = "was not written by hfdsl, or has been edited since"
    else:
        return
    raise ModelError(f"`{path}` {reason}, so it is not overwritten", hint=MOVE_AWAY_HINT)


def write_file(
    path: Path, content: bytes, inputs: Iterable[Path] = (), is_replaceable: Callable[[bytes], bool] | None = None
) -> None:
    """Writes a file atomically. An existing file is replaced unless `inputs` or `is_replaceable` protects it."""
    with staging_folder(path) as staging:
        check_overwritable(path, inputs, is_replaceable)
        write_to_disk(staging / "file", content)
        os.replace(staging / "file", path)


def write_sealed(path: Path, text: str, inputs: Iterable[Path]) -> None:
    """Writes LaTeX or HTML that ends in its own hash, by which a later run knows that it may replace the file."""
    content = text.encode()
    seal = _COMMENT_FORMATS[path.suffix.lower()].format(_SEAL + sha256_of(content))
    write_file(path, content + seal.encode(), inputs, is_sealed)


def is_sealed(content: bytes) -> bool:
    """Tells whether a file's last line holds the hash of the rest, which shows that nobody has edited it.

    Line ends that Git has changed are no edit. An empty file counts as sealed, since it holds nothing to lose.
    """
    body, line_end, last_line = content.replace(b"\r\n", b"\n").removesuffix(b"\n").rpartition(b"\n")
    seal = re.search(re.escape(_SEAL).encode() + rb"(\w+)", last_line)
    return not content or bool(seal and seal[1].decode() == sha256_of(body + line_end))
