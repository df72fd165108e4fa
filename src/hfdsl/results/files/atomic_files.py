"""Writes files whole or not at all, and never over an input or someone else's work.

A LaTeX or HTML file is *sealed*: its last line is a comment with the hash of the rest. A later run replaces the file
only if the hash still matches.

The files of a result folder change all together, and its manifest holds their hashes. New files are written to a
hidden folder. Renaming it to `PENDING` is the commit. The old files then move aside, and the new ones into place, the
manifest last. If that is cut short, a reader looks in `PENDING` first, and the next writer finishes the move. If the
system refuses a move, as Windows does for a file that is open, all the moves and the commit are undone.
"""

import hashlib
import json
import os
import re
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from hfdsl.errors import ModelError
from hfdsl.support.file_system import (
    WINDOWS_DEVICE,
    check_name,
    explain_os_error,
    explain_replace_errors,
    lock_folder,
    remove_folder,
    replace_file,
    retry_while_in_use,
    system_path,
    temporary_folder,
)
from hfdsl.support.text_files import read_bytes

_MOVE_AWAY_HINT = "Move it away, or write somewhere else."
_SEAL = "Written by hfdsl, which replaces this file only while it is unedited: "
_COMMENT_FORMATS = {".tex": "% {}\n", ".html": "<!-- {} -->\n"}

JsonObject: TypeAlias = dict[str, Any]
# A file's path within a result folder, with `/` between its parts, and the file's content.
NamedFile: TypeAlias = tuple[str, bytes]
_ContentTest: TypeAlias = Callable[[bytes], bool]

# Raise this when earlier versions of hfdsl could no longer read the folders.
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PENDING = ".hfdsl-pending"
# The manifest's key for the record of the other kind of run: a sweep in a solve's manifest, or a solve in a sweep's.
OTHER_KIND = "other"
_PATH_INSIDE_FOLDER = re.compile(r"(\w[\w-]*/)*\w[\w-]*\.\w+")


def sha256_of(content: bytes) -> str:
    """Returns the SHA-256 hash in hexadecimal digits."""
    return hashlib.sha256(content).hexdigest()


def has_sha256(content: bytes, expected: str | None) -> bool:
    """Tells whether the content has the expected hash, even if Git has since changed its line ends to CRLF."""
    return sha256_of(content) == expected or sha256_of(content.replace(b"\r\n", b"\n")) == expected


@contextmanager
def _explain_write_errors(folder: Path) -> Iterator[None]:
    """Turns an OSError into a ModelError that names the folder being written in."""
    try:
        yield
    except OSError as error:
        raise explain_os_error(f"write in `{folder}`", error) from None


@contextmanager
def staging_folder(target: Path) -> Iterator[Path]:
    """Yields a temporary folder beside `target`, whose parents it creates, and removes that folder afterwards.

    A file that is written there can be renamed to `target` atomically, so a failure leaves the old file whole.
    """
    check_name(target)
    with _explain_write_errors(target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary_folder(target.parent) as folder:
            yield folder


def write_to_disk(path: Path, content: bytes) -> None:
    """Writes a file and waits until it would survive a power cut, so that a later rename never shows an empty file."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def check_overwritable(path: Path, inputs: Iterable[Path], is_replaceable: _ContentTest | None = None) -> None:
    """Raises a ModelError if `path` exists and must not be overwritten.

    A path must not be overwritten if it is one of `inputs`, the files that the run read, or if it is not a plain file.
    `is_replaceable` is a further test, which is given the file's content and returns False to protect the file. None
    accepts any content.
    """
    check_name(path)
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
    raise ModelError(f"`{path}` {reason}, so it is not overwritten", hint=_MOVE_AWAY_HINT)


def write_file(
    path: Path, content: bytes, inputs: Iterable[Path] = (), is_replaceable: _ContentTest | None = None
) -> None:
    """Writes `content` to `path` atomically, replacing any existing file.

    Raises a ModelError instead if the existing file is one of `inputs`, is not a plain file, or has content for which
    `is_replaceable` returns False. If `is_replaceable` is None, any content may be replaced.
    """
    with staging_folder(path) as staging:
        check_overwritable(path, inputs, is_replaceable)
        write_to_disk(staging / "file", content)
        replace_file(staging / "file", path)


def write_sealed(path: Path, text: str, inputs: Iterable[Path]) -> None:
    """Writes `text` to a .tex or .html file, followed by a comment that holds the hash of `text`.

    An existing file is replaced only if its own hash shows that it is unedited, and it is not one of `inputs`, the
    files that the run read. Otherwise a ModelError is raised.
    """
    # The name of a file may hold bytes that the locale could not decode.
    content = text.encode(errors="surrogateescape").decode(errors="replace").encode()
    seal = _COMMENT_FORMATS[path.suffix.lower()].format(_SEAL + sha256_of(content))
    write_file(path, content + seal.encode(), inputs, is_sealed)


def is_sealed(content: bytes) -> bool:
    """Tells whether a file's last line holds the hash of the rest, which shows that nobody has edited it.

    Line ends that Git has changed are no edit. An empty file counts as sealed, since it holds nothing to lose.
    """
    body, line_end, last_line = content.replace(b"\r\n", b"\n").removesuffix(b"\n").rpartition(b"\n")
    seal = re.search(re.escape(_SEAL).encode() + rb"(\w+)", last_line)
    return not content or bool(seal and seal[1].decode() == sha256_of(body + line_end))


def portable_file_names(names: Iterable[str]) -> dict[str, str]:
    """Maps each of `names` to a file name that is safe on every operating system, by adding underscores.

    Windows reserves some names for devices, so `aux` becomes `aux_`. Some file systems ignore case, so `A` and `a`
    become `A` and `a_`.
    """
    file_names: dict[str, str] = {}
    for name in names:
        file_name = WINDOWS_DEVICE.sub(r"\1_", name)
        while _folded(file_name) in map(_folded, file_names.values()):
            file_name += "_"
        file_names[name] = file_name
    return file_names


def _folded(name: str) -> str:
    """Returns a text that is the same for all the names that Windows or macOS takes for one file."""
    return unicodedata.normalize("NFD", name).casefold()


def committed_path(folder: Path, name: str) -> Path:
    """Returns the path of the latest version of the file `name` in the result folder `folder`.

    That is normally `folder / name`. After an interrupted write, the file may still be in the subfolder `PENDING`.
    """
    pending = folder / PENDING / system_path(name)
    return pending if pending.exists() else folder / system_path(name)


def read_manifest(path: Path) -> JsonObject:
    """Reads the manifest at `path`, and raises a ModelError unless hfdsl wrote it in the current format.

    In the result, `files` maps the relative path of each file that hfdsl wrote to its hash. A manifest is refused if
    one of those paths could lead outside the folder.
    """
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        manifest = json.loads(read_bytes(path))
        version = manifest["hfdsl_format"]
        if version != FORMAT_VERSION:
            message = f"`{path.parent}` holds results in format {version}, which this version of hfdsl does not know"
            raise ModelError(message, hint="Upgrade hfdsl.")
        if all(map(_PATH_INSIDE_FOLDER.fullmatch, manifest["files"].keys())):
            return manifest
    raise ModelError(f"`{path}` was not written by hfdsl", hint=_MOVE_AWAY_HINT)


def check_folder(folder: Path) -> None:
    """Raises a ModelError if `folder` is a file, or has a manifest that this version of hfdsl cannot read."""
    check_name(folder)
    with _explain_write_errors(folder):
        if folder.exists() and not folder.is_dir():
            raise ModelError(f"`--out` takes a folder, but `{folder}` is a file")
    _recorded_hashes(folder)  # Raises if the manifest cannot be read.


def commit_files(folder: Path, files: Iterable[NamedFile], record: JsonObject, inputs: Sequence[Path]) -> list[str]:
    """Writes files and a manifest into a result folder, as one atomic change.

    Args:
        record: What the manifest says of the run. Its `kind` is "results" or "sweep".
        inputs: The files that the run read, which must not be overwritten.

    Returns:
        The names of the files that earlier runs wrote and this one did not replace.
    """
    check_folder(folder)
    with staging_folder(folder / MANIFEST) as staging, lock_folder(folder):
        _finish_interrupted_commit(folder, inputs)
        old_hashes, hashes, new_folder = _recorded_hashes(folder), {}, staging / "new"
        new_folder.mkdir()
        for name, content in files:
            assert _PATH_INSIDE_FOLDER.fullmatch(name), name
            _check_destination(folder, name, old_hashes, inputs)
            path = new_folder / system_path(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_to_disk(path, content)
            hashes[name] = sha256_of(content)
        check_overwritable(folder / MANIFEST, inputs)
        replaced = {_recorded_name(folder, name, old_hashes) for name in hashes}
        kept = (name for name in old_hashes if name not in replaced)
        earlier = {name: old_hashes[name] for name in kept if (folder / system_path(name)).exists()}
        manifest = {"hfdsl_format": FORMAT_VERSION, **record, "files": hashes | earlier, "earlier": list(earlier)}
        if other_record := _record_of_other_kind(folder, record.get("kind")):
            manifest[OTHER_KIND] = other_record
        write_to_disk(new_folder / MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
        try:
            retry_while_in_use(os.rename, new_folder, folder / PENDING)
            _move_into_place(folder, hashes)
        except KeyboardInterrupt:
            _finish_interrupted_commit(folder, inputs)
            raise
        except ModelError:
            retry_while_in_use(os.rename, folder / PENDING, new_folder)
            raise
    return list(earlier)


def _record_of_other_kind(folder: Path, kind: object) -> JsonObject | None:
    """Returns the manifest's record of the last sweep if `kind` is "results", or of the last solve if it is "sweep".

    A solve and a sweep may share a folder, so writing one must keep the record of the other. The result is None or
    empty if there is no such record.
    """
    manifest = read_manifest(folder / MANIFEST) if os.path.lexists(folder / MANIFEST) else {}
    if manifest.get("kind") == kind:
        return manifest.get(OTHER_KIND)
    bookkeeping = ("hfdsl_format", "files", "earlier", OTHER_KIND)
    return {key: value for key, value in manifest.items() if key not in bookkeeping}


def _recorded_hashes(folder: Path) -> dict[str, str]:
    """Returns the hash of each file that the folder's manifest lists, or nothing if there is no manifest."""
    return read_manifest(folder / MANIFEST)["files"] if os.path.lexists(folder / MANIFEST) else {}


def _recorded_name(folder: Path, name: str, recorded_hashes: Mapping[str, str]) -> str:
    """Returns the name under which `recorded_hashes` lists the file `folder / name`, or `name` if it does not.

    The two differ if the file system ignores case, and the model now spells a scenario or a set in another case.
    """
    path = folder / system_path(name)
    if name not in recorded_hashes and path.exists():
        for recorded in recorded_hashes:
            other = folder / system_path(recorded)
            if _folded(recorded) == _folded(name) and other.exists() and other.samefile(path):
                return recorded
    return name


def _check_destination(folder: Path, name: str, recorded_hashes: Mapping[str, str], inputs: Sequence[Path]) -> None:
    """Raises a ModelError unless it is safe to write the file `folder / name`.

    No subfolder on the way may be a link or a file. If the file exists, it must not be one of the run's `inputs`, and
    it must still have the hash that `recorded_hashes` gives for `name`.
    """
    for parent in (folder / subfolder for subfolder in system_path(name).parents[:-1]):
        if parent.is_symlink() or (parent.exists() and not parent.is_dir()):
            raise ModelError(f"`{parent}` is not a plain folder, so `{name}` cannot be written", hint=_MOVE_AWAY_HINT)
    expected_hash = recorded_hashes.get(_recorded_name(folder, name, recorded_hashes))
    check_overwritable(folder / system_path(name), inputs, lambda content: has_sha256(content, expected_hash))


def _finish_interrupted_commit(folder: Path, inputs: Sequence[Path]) -> None:
    """Moves into place any files that a write left in `PENDING`. It overwrites none of the `inputs`."""
    pending = folder / PENDING
    if pending.is_symlink() or any(path.is_symlink() for path in pending.rglob("*")):
        raise ModelError(f"`{pending}` was not written by hfdsl", hint=_MOVE_AWAY_HINT)
    if (pending / MANIFEST).exists():
        old_hashes = _recorded_hashes(folder)
        waiting = [name for name in _recorded_hashes(pending) if (pending / system_path(name)).exists()]
        for name in waiting:
            _check_destination(folder, name, old_hashes, inputs)
        _move_into_place(folder, waiting)
    elif pending.exists():
        shutil.rmtree(pending)


def _move_into_place(folder: Path, names: Iterable[str]) -> None:
    """Moves the named files, and then the manifest, from `PENDING` into the folder, and removes `PENDING`.

    All the files that they replace are moved aside first, so the folder never shows some of each run. A ModelError
    means that a move was refused, and that every file is back where it was.
    """
    paths = [system_path(name) for name in (*names, MANIFEST)]
    with temporary_folder(folder) as aside:
        old = [(folder / path, aside / str(number)) for number, path in enumerate(paths) if (folder / path).exists()]
        new = [(folder / PENDING / path, folder / path) for path in paths]
        try:
            for source, target in old:
                with explain_replace_errors(source):
                    retry_while_in_use(os.rename, source, target)
            for source, target in new:
                with explain_replace_errors(target):
                    target.parent.mkdir(parents=True, exist_ok=True)
                replace_file(source, target)
        except BaseException:
            for source, target in reversed(old + new):
                if not source.exists():
                    retry_while_in_use(os.rename, target, source)
            raise
    remove_folder(folder / PENDING)
