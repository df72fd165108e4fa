"""Stores files in the user's cache folder. If anything is wrong with it, a read only misses and a write is skipped.

Entries may be code, so one is used only if nobody else could have written it and it has the digest that it was saved
with. Each `kind` of entry, such as compiled kernels, has a folder of its own.
"""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

from .file_system import temporary_folder

ENVIRONMENT_VARIABLE = "HFDSL_CACHE"
# Room for hundreds of derived models or kernels, and too little to matter on a disk.
_MAX_BYTES_PER_KIND = 200_000_000
_DIGEST_BYTES = hashlib.sha256().digest_size


def content_key(*parts: str | bytes) -> str:
    """Returns a SHA-256 digest of `parts`, in hexadecimal. ("ab", "c") and ("a", "bc") have different digests."""
    digest = hashlib.sha256()
    for part in parts:
        raw = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        digest.update(len(raw).to_bytes(8, "big"))
        digest.update(raw)
    return digest.hexdigest()


def cache_folder(kind: str) -> Path | None:
    """Returns the folder for one kind of entry, or None if caching is off or the folder cannot be trusted."""
    configured = os.environ.get(ENVIRONMENT_VARIABLE)
    if configured == "off":
        return None
    try:
        if not configured:
            from platformdirs import user_cache_dir

            configured = user_cache_dir("hfdsl", appauthor=False)
        root = Path(configured).expanduser().absolute()
        root.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(root.stat()):
            return None
        folder = root / f"hfdsl-{kind}"
        folder.mkdir(0o700, exist_ok=True)
        return folder if _is_private(folder.lstat()) and not folder.is_symlink() else None
    except (OSError, RuntimeError, UnicodeError):
        return None


def read(kind: str, name: str) -> bytes | None:
    """Returns an entry's content and marks it as just used. Returns None if it is absent or cannot be trusted."""
    if (folder := cache_folder(kind)) is None:
        return None
    path = folder / name
    try:
        status = path.lstat()
        raw = path.read_bytes() if stat.S_ISREG(status.st_mode) and _is_private(status) else b""
    except OSError:
        return None
    content = raw[:-_DIGEST_BYTES]
    if raw[-_DIGEST_BYTES:] != _digest(name, content):
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def write(kind: str, name: str, content: bytes) -> Path | None:
    """Saves an entry atomically, followed by its digest. Returns its file, or None if it could not be saved."""
    if (folder := cache_folder(kind)) is None:
        return None
    try:
        with temporary_folder(folder) as temporary:
            path = temporary / name
            path.write_bytes(content + _digest(name, content))
            path.chmod(0o600)
            _evict_oldest(folder)
            os.replace(path, folder / name)
    except OSError:
        return None
    return folder / name


def _digest(name: str, content: bytes) -> bytes:
    """Returns the checksum that ends an entry's file. It covers `name` too, so that a renamed entry is refused."""
    return bytes.fromhex(content_key(name, content))


def _is_private(status: os.stat_result) -> bool:
    """Returns whether a file belongs to this user, and nobody else may write to it."""
    # Windows has no such modes; there the user's profile is private already.
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _evict_oldest(folder: Path) -> None:
    """Deletes the least recently used entries, until the rest fit the size limit."""
    with suppress(OSError):
        entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MAX_BYTES_PER_KIND:
                # Windows deletes no file that another process has open.
                with suppress(OSError):
                    os.unlink(path)
