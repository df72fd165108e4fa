"""Replaces the files of a result folder all together or not at all.

New files are written to a hidden folder. Renaming it to `PENDING` is the commit. Its files then move into place, the
manifest last. If that is cut short, a reader looks in `PENDING` first, and the next writer finishes the move.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from hfdsl.errors import ModelError
from hfdsl.support.text_files import read_bytes
from .atomic_files import (
    MOVE_AWAY_HINT,
    check_overwritable,
    explain_write_errors,
    has_sha256,
    sha256_of,
    staging_folder,
    write_to_disk,
)

JsonObject: TypeAlias = dict[str, Any]
# A file's path within a result folder, with `/` between its parts, and the file's content.
NamedFile: TypeAlias = tuple[str, bytes]

# Raise this when earlier versions of hfdsl could no longer read the folders.
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PENDING = ".hfdsl-pending"
# The manifest's key for the record of the other kind of run: a sweep in a solve's manifest, or a solve in a sweep's.
OTHER_KIND = "other"
_PATH_INSIDE_FOLDER = re.compile(r"(\w[\w-]*/)*\w[\w-]*\.\w+")
_WINDOWS_DEVICE = re.compile(r"(?<![^/])(con|prn|aux|nul|com\d|lpt\d)(?=[./]|$)", re.IGNORECASE)


def portable_file_names(names: Iterable[str]) -> dict[str, str]:
    """Maps each name to a file name that is no device on Windows, and stays distinct where case is ignored."""
    file_names: dict[str, str] = {}
    for name in names:
        file_name = _WINDOWS_DEVICE.sub(r"\1_", name)
        while file_name.casefold() in map(str.casefold, file_names.values()):
            file_name += "_"
        file_names[name] = file_name
    return file_names


def committed_path(folder: Path, name: str) -> Path:
    """Returns where the latest version of a result folder's file is: in `PENDING` if a write was cut short."""
    pending = folder / PENDING / name
    return pending if pending.exists() else folder / name


def read_manifest(path: Path) -> JsonObject:
    """Reads a manifest, and raises a ModelError unless hfdsl wrote it in the current format.

    Its key `files` maps each file that hfdsl wrote to its hash. None of those lies outside the folder.
    """
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        manifest = json.loads(read_bytes(path))
        version = manifest["hfdsl_format"]
        if version != FORMAT_VERSION:
            message = f"`{path.parent}` holds results in format {version}, which this version of hfdsl does not know"
            raise ModelError(message, hint="Upgrade hfdsl.")
        if all(map(_PATH_INSIDE_FOLDER.fullmatch, manifest["files"].keys())):
            return manifest
    raise ModelError(f"`{path}` was not written by hfdsl", hint=MOVE_AWAY_HINT)


def check_folder(folder: Path) -> None:
    """Raises a ModelError if `folder` is a file, or has a manifest that this version of hfdsl cannot read."""
    if folder.exists() and not folder.is_dir():
        raise ModelError(f"`--out` takes a folder, but `{folder}` is a file")
    _recorded_hashes(folder)


def commit_files(
    folder: Path, files: Iterable[NamedFile], record: Mapping[str, object], inputs: Sequence[Path]
) -> list[str]:
    """Writes files and a manifest into a result folder, as one atomic change.

    Args:
        record: What the manifest says of the run. Its `kind` is "results" or "sweep".
        inputs: The files that the run read, which must not be overwritten.

    Returns:
        The names of the files that earlier runs wrote and this one did not replace.
    """
    check_folder(folder)
    with staging_folder(folder / MANIFEST) as staging, _lock_folder(folder):
        _finish_interrupted_commit(folder, inputs)
        old_hashes, hashes, new_folder = _recorded_hashes(folder), {}, staging / "new"
        new_folder.mkdir()
        for name, content in files:
            assert _PATH_INSIDE_FOLDER.fullmatch(name), name
            _check_destination(folder, name, old_hashes, inputs)
            (new_folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_to_disk(new_folder / name, content)
            hashes[name] = sha256_of(content)
        check_overwritable(folder / MANIFEST, inputs)
        earlier = {name: old for name, old in old_hashes.items() if name not in hashes and (folder / name).exists()}
        manifest = {"hfdsl_format": FORMAT_VERSION, **record, "files": hashes | earlier, "earlier": list(earlier)}
        if other_record := _record_of_other_kind(folder, record.get("kind")):
            manifest[OTHER_KIND] = other_record
        write_to_disk(new_folder / MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
        try:
            os.rename(new_folder, folder / PENDING)
            _move_into_place(folder, hashes)
        except KeyboardInterrupt:
            _finish_interrupted_commit(folder, inputs)
            raise
    return list(earlier)


@contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Makes writers take turns, where the system can lock a folder. The lock ends with its process."""
    with ExitStack() as cleanup:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                cleanup.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _record_of_other_kind(folder: Path, kind: object) -> JsonObject | None:
    """Returns what the folder's manifest says of the last run that was not of this `kind`, if anything.

    A solve and a sweep may share a folder, so the record of the one must outlast a run of the other.
    """
    manifest = read_manifest(folder / MANIFEST) if os.path.lexists(folder / MANIFEST) else {}
    if manifest.get("kind") == kind:
        return manifest.get(OTHER_KIND)
    bookkeeping = ("hfdsl_format", "files", "earlier", OTHER_KIND)
    return {key: value for key, value in manifest.items() if key not in bookkeeping}


def _recorded_hashes(folder: Path) -> dict[str, str]:
    """Returns the hash of each file that the folder's manifest lists, or nothing if there is no manifest."""
    return read_manifest(folder / MANIFEST)["files"] if os.path.lexists(folder / MANIFEST) else {}


def _check_destination(folder: Path, name: str, recorded_hashes: Mapping[str, str], inputs: Sequence[Path]) -> None:
    """Raises a ModelError unless `folder / name` lies in plain folders, and is new or unedited since hfdsl wrote it."""
    for parent in (folder / subfolder for subfolder in Path(name).parents[:-1]):
        if parent.is_symlink() or (parent.exists() and not parent.is_dir()):
            raise ModelError(f"`{parent}` is not a plain folder, so `{name}` cannot be written", hint=MOVE_AWAY_HINT)
    check_overwritable(folder / name, inputs, lambda content: has_sha256(content, recorded_hashes.get(name)))


def _finish_interrupted_commit(folder: Path, inputs: Sequence[Path]) -> None:
    """Moves into place any files that a write left in `PENDING`. It overwrites none of the `inputs`."""
    pending = folder / PENDING
    if pending.is_symlink() or any(path.is_symlink() for path in pending.rglob("*")):
        raise ModelError(f"`{pending}` was not written by hfdsl", hint=MOVE_AWAY_HINT)
    if (pending / MANIFEST).exists():
        old_hashes = _recorded_hashes(folder)
        waiting = [name for name in _recorded_hashes(pending) if (pending / name).exists()]
        for name in waiting:
            _check_destination(folder, name, old_hashes, inputs)
        _move_into_place(folder, waiting)
    elif pending.exists():
        shutil.rmtree(pending)


def _move_into_place(folder: Path, names: Iterable[str]) -> None:
    """Moves the named files, and then the manifest, from `PENDING` into the folder, and removes `PENDING`."""
    with explain_write_errors(folder):
        for name in (*names, MANIFEST):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(folder / PENDING / name, folder / name)
        shutil.rmtree(folder / PENDING)
