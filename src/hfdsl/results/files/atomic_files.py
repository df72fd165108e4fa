"""Writes a file whole or not at all, and never over an input or someone else's work."""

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

ELSEWHERE = "Move it away, or write somewhere else."
_SEAL = "Written by hfdsl, which replaces this file only while it is unedited: "
_COMMENTS = {".tex": "% {}\n", ".html": "<!-- {} -->\n"}


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def has_digest(content: bytes, known: str | None) -> bool:
    """Line ends that Git has changed are no edit."""
    return digest(content) == known or digest(content.replace(b"\r\n", b"\n")) == known


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"cannot write in `{folder}`: {error.strerror or error}") from None


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A folder beside the target to write in first, so that a failure leaves what was there whole."""
    with writing_in(target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hfdsl-", dir=target.parent) as folder:
            yield Path(folder)


def write_to_disk(path: Path, content: bytes) -> None:
    """Returns once the content would survive a power cut, so that a rename after it never shows an empty file."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def check_target(path: Path, inputs: Iterable[Path], is_own: Callable[[bytes], bool] | None = None) -> None:
    """Refuses a path that is an input or no plain file, and one whose content `is_own` does not know."""
    if not os.path.lexists(path):
        return
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        why = "is an input of this run"
    elif path.is_symlink() or not path.is_file():
        why = "is a link" if path.is_symlink() else "is not a plain file"
    elif is_own and not is_own(read_bytes(path)):
        why = "was not written by hfdsl, or has been edited since"
    else:
        return
    raise ModelError(f"`{path}` {why}, so it is not overwritten", hint=ELSEWHERE)


def write_file(
    path: Path, content: bytes, inputs: Iterable[Path] = (), is_own: Callable[[bytes], bool] | None = None
) -> None:
    with staged(path) as stage:
        check_target(path, inputs, is_own)
        write_to_disk(stage / "file", content)
        os.replace(stage / "file", path)


def write_sealed(path: Path, text: str, inputs: Iterable[Path]) -> None:
    """Writes LaTeX or HTML that ends in its own hash, by which a later run knows that it may replace it."""
    content = text.encode()
    write_file(
        path, content + _COMMENTS[path.suffix.lower()].format(_SEAL + digest(content)).encode(), inputs, is_sealed
    )


def is_sealed(content: bytes) -> bool:
    """An empty file counts too, since it holds nothing to lose. So does one whose line ends Git has changed."""
    body, line_end, last = content.replace(b"\r\n", b"\n").removesuffix(b"\n").rpartition(b"\n")
    seal = re.search(re.escape(_SEAL).encode() + rb"(\w+)", last)
    return not content or bool(seal and seal[1].decode() == digest(body + line_end))
