"""The user's cache folder. Whatever is wrong with it, a look-up only misses and a write is only skipped.

Entries may be code, so one is used only if nobody else could have written it and it has the digest that it was saved with.
"""

from __future__ import annotations

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

VARIABLE = "HFDSL_CACHE"
_MOST_BYTES_OF_A_KIND = 200_000_000
_DIGEST_BYTES = 32


def content_key(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        raw = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        digest.update(len(raw).to_bytes(8, "big"))
        digest.update(raw)
    return digest.hexdigest()


def cache_folder(kind: str) -> Path | None:
    """The private folder for one kind of entry, or None if caching is off or the folder cannot be trusted."""
    chosen = os.environ.get(VARIABLE)
    if chosen == "off":
        return None
    try:
        if not chosen:
            from platformdirs import user_cache_dir

            chosen = user_cache_dir("hfdsl", appauthor=False)
        root = Path(chosen).expanduser().absolute()
        root.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_own(root.stat()):
            return None
        folder = root / f"hfdsl-{kind}"
        folder.mkdir(0o700, exist_ok=True)
        return folder if _is_own(folder.lstat()) and not folder.is_symlink() else None
    except (OSError, RuntimeError):
        return None


def read(kind: str, name: str) -> bytes | None:
    found = _verified(kind, name)
    return found[1] if found else None


def path_of(kind: str, name: str) -> Path | None:
    """An entry's file, to load as a shared library. The digest follows the content, where a loader ignores it."""
    found = _verified(kind, name)
    return found[0] if found else None


def write(kind: str, name: str, content: bytes) -> Path | None:
    """Saves an entry in one step, so that no other process sees a part of it. Gives its file, or None."""
    folder = cache_folder(kind)
    if folder is None:
        return None
    try:
        with tempfile.TemporaryDirectory(dir=folder) as stage:
            path = Path(stage) / name
            path.write_bytes(content + _digest(name, content))
            path.chmod(0o600)
            _make_room(folder)
            os.replace(path, folder / name)
    except OSError:
        return None
    return folder / name


def _digest(name: str, content: bytes) -> bytes:
    return bytes.fromhex(content_key(name, content))


def _is_own(status: os.stat_result) -> bool:
    # Windows has no such modes; there the user's profile is private already.
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _verified(kind: str, name: str) -> tuple[Path, bytes] | None:
    folder = cache_folder(kind)
    if folder is None:
        return None
    path = folder / name
    try:
        status = path.lstat()
        raw = path.read_bytes() if stat.S_ISREG(status.st_mode) and _is_own(status) else b""
    except OSError:
        return None
    content = raw[:-_DIGEST_BYTES]
    if raw[-_DIGEST_BYTES:] != _digest(name, content):
        return None
    with suppress(OSError):
        os.utime(path)
    return path, content


def _make_room(folder: Path) -> None:
    """Drops the entries that have gone unused for longest."""
    with suppress(OSError):
        entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MOST_BYTES_OF_A_KIND:
                os.unlink(path)
