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
from typing import Any

from hfdsl.errors import ModelError
from hfdsl.support.text_files import read_bytes
from .atomic_files import ELSEWHERE, check_target, digest, has_digest, staged, write_to_disk, writing_in

FORMAT_VERSION = 1
MANIFEST, PENDING, OTHER = "manifest.json", ".hfdsl-pending", "other"
_INSIDE = re.compile(r"(\w[\w-]*/)*\w[\w-]*\.\w+")
_DEVICES = re.compile(r"(?<![^/])(con|prn|aux|nul|com\d|lpt\d)(?=[./]|$)", re.IGNORECASE)


def portable(names: Iterable[str]) -> dict[str, str]:
    """A file name for each name, that is no device on Windows, and stays distinct where case is ignored."""
    files: dict[str, str] = {}
    for name in names:
        file = _DEVICES.sub(r"\1_", name)
        while file.casefold() in map(str.casefold, files.values()):
            file += "_"
        files[name] = file
    return files


def committed(folder: Path, name: str) -> Path:
    """Where the latest version of a file is."""
    return folder / PENDING / name if (folder / PENDING / name).exists() else folder / name


def read_manifest(path: Path) -> dict[str, Any]:
    """`files` maps each file that hfdsl wrote to its hash. None of them lies outside the folder."""
    try:
        manifest = json.loads(read_bytes(path))
        version = manifest["hfdsl_format"]
        if version != FORMAT_VERSION:
            message = f"`{path.parent}` holds results in format {version}, which this version of hfdsl does not know"
            raise ModelError(message, hint="Upgrade hfdsl.")
        if all(map(_INSIDE.fullmatch, manifest["files"].keys())):
            return manifest
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    raise ModelError(f"`{path}` was not written by hfdsl", hint=ELSEWHERE)


def check_folder(folder: Path) -> None:
    """Raises what can be known before any work is done."""
    if folder.exists() and not folder.is_dir():
        raise ModelError(f"`--out` takes a folder, but `{folder}` is a file")
    _own_files(folder)


def store(
    folder: Path, files: Iterable[tuple[str, bytes]], record: Mapping[str, Any], inputs: Sequence[Path]
) -> list[str]:
    """Writes the files, and a manifest that holds the record. Returns what is left from earlier runs."""
    check_folder(folder)
    with staged(folder / MANIFEST) as stage, _locked(folder):
        _finish(folder, inputs)
        own, hashes, new = _own_files(folder), {}, stage / "new"
        new.mkdir()
        for name, content in files:
            assert _INSIDE.fullmatch(name), name
            _check(folder, name, own, inputs)
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            write_to_disk(new / name, content)
            hashes[name] = digest(content)
        check_target(folder / MANIFEST, inputs)
        earlier = {name: known for name, known in own.items() if name not in hashes and (folder / name).exists()}
        manifest = {"hfdsl_format": FORMAT_VERSION, **record, "files": {**hashes, **earlier}, "earlier": [*earlier]}
        manifest |= _of_other_kind(folder, record.get("kind"))
        write_to_disk(new / MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
        try:
            os.rename(new, folder / PENDING)
            _move(folder, hashes)
        except KeyboardInterrupt:
            _finish(folder, inputs)
            raise
    return [*earlier]


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Makes writers take turns, where the system can lock a folder. The lock ends with its process."""
    with ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _of_other_kind(folder: Path, kind: str | None) -> dict[str, Any]:
    """A solve and a sweep may share a folder, so the record of the one outlasts a run of the other."""
    last = read_manifest(folder / MANIFEST) if os.path.lexists(folder / MANIFEST) else {}
    own = {key: value for key, value in last.items() if key not in ("hfdsl_format", "files", "earlier", OTHER)}
    other = last.get(OTHER) if last.get("kind") == kind else own
    return {OTHER: other} if other else {}


def _own_files(folder: Path) -> dict[str, str]:
    return read_manifest(folder / MANIFEST)["files"] if os.path.lexists(folder / MANIFEST) else {}


def _check(folder: Path, name: str, own: Mapping[str, str], inputs: Sequence[Path]) -> None:
    for parent in (folder / part for part in Path(name).parents[:-1]):
        if parent.is_symlink() or (parent.exists() and not parent.is_dir()):
            raise ModelError(f"`{parent}` is not a plain folder, so `{name}` cannot be written", hint=ELSEWHERE)
    check_target(folder / name, inputs, lambda content: has_digest(content, own.get(name)))


def _finish(folder: Path, inputs: Sequence[Path]) -> None:
    """Completes a move that was cut short."""
    pending = folder / PENDING
    if pending.is_symlink() or any(path.is_symlink() for path in pending.rglob("*")):
        raise ModelError(f"`{pending}` was not written by hfdsl", hint=ELSEWHERE)
    if (pending / MANIFEST).exists():
        own, waiting = _own_files(folder), [name for name in _own_files(pending) if (pending / name).exists()]
        for name in waiting:
            _check(folder, name, own, inputs)
        _move(folder, waiting)
    elif pending.exists():
        shutil.rmtree(pending)


def _move(folder: Path, names: Iterable[str]) -> None:
    with writing_in(folder):
        for name in (*names, MANIFEST):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(folder / PENDING / name, folder / name)
        shutil.rmtree(folder / PENDING)
