"""Makes temporary folders, moves files and locks folders, in ways that work on Windows, macOS and Linux alike."""

import os
import re
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from hfdsl.errors import ModelError

_Result = TypeVar("_Result")

# A name that Windows keeps for a device, as a part of a path with `/` between its parts. A suffix does not free it.
WINDOWS_DEVICE = re.compile(r"(?<![^/])(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³])(?=[./]|$)", re.IGNORECASE)
_NOT_IN_WINDOWS_NAMES = re.compile(r'[<>:"|?*\x00-\x1f]')
# Unless long paths are turned on, Windows makes no folder whose path is this long, and no file with 12 characters more.
_MAX_WINDOWS_PATH = 248
# Virus scanners and programs that sync folders hold a new file for a moment. These pauses add up to about a second.
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6)
# Short beside the time that writing a folder takes, and long enough not to load the machine.
_LOCK_POLL_SECONDS = 0.05


def system_path(path: str | Path) -> Path:
    """Returns `path` in a form that the system accepts. A name that the locale cannot encode is stored as UTF-8."""

    def encodable(part: str) -> str:
        try:
            os.fsencode(part)
        except UnicodeEncodeError:
            return os.fsdecode(part.encode(errors="surrogateescape"))
        return part

    return Path(*map(encodable, Path(path).parts))


def check_name(path: Path) -> None:
    """Raises a ModelError if this is Windows and it does not allow a part of `path` as the name of a file or folder.

    Windows itself would write `nul.html` to a device, and `run:1` to a hidden stream of the file `run`.
    """
    if sys.platform != "win32":
        return
    for part in path.parts[bool(path.anchor) :]:
        if found := _NOT_IN_WINDOWS_NAMES.search(part):
            raise ModelError(f"cannot write `{path}`: Windows allows no `{found[0]}` in a name", hint="Leave it out.")
        if found := WINDOWS_DEVICE.match(part):
            message = f"cannot write `{path}`: Windows keeps the name `{found[0]}` for a device"
            raise ModelError(message, hint="Choose another name.")


def explain_os_error(action: str, error: OSError) -> ModelError:
    """Returns the error to show when the system refused `action`, such as "write in `out`"."""
    paths = [name for name in (error.filename, error.filename2) if isinstance(name, str | Path)]
    is_long = sys.platform == "win32" and any(len(os.path.abspath(path)) >= _MAX_WINDOWS_PATH for path in paths)
    hint = "The path may be too long for Windows. Use a folder nearer to the top of the drive." if is_long else ""
    return ModelError(f"cannot {action}: {error.strerror or error}", hint=hint)


@contextmanager
def temporary_folder(parent: Path) -> Iterator[Path]:
    """Yields a new hidden folder in `parent`, and removes it afterwards. Its files get the usual permissions.

    `tempfile` does not suit Windows. Its folders are for their owner alone, and so is any file that is moved out of
    them. And in a folder that may not be written, it goes on trying other names for hours.
    """
    folder = parent / f".hfdsl-{os.urandom(5).hex()}"
    folder.mkdir()
    try:
        yield folder
    finally:
        remove_folder(folder)


def remove_folder(folder: Path) -> None:
    """Removes a folder with all that it holds, apart from any file that another program has open on Windows."""
    shutil.rmtree(folder, ignore_errors=True)
    if sys.platform == "win32" and folder.exists():
        # Windows deletes no file that is marked read-only.
        with suppress(OSError):
            for path in folder.rglob("*"):
                path.chmod(stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)


def retry_while_in_use(operation: Callable[..., _Result], *arguments: object) -> _Result:
    """Returns `operation(*arguments)`, which is tried again for about a second while it raises PermissionError.

    That is how Windows refuses to move or replace a file that another program has open.
    """
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            return operation(*arguments)
        time.sleep(seconds)
    return operation(*arguments)


@contextmanager
def explain_replace_errors(path: Path) -> Iterator[None]:
    """Turns an OSError into a ModelError that says that the file `path` could not be replaced."""
    try:
        yield
    except PermissionError:
        message = f"cannot replace `{path}`: it is open in another program, or you may not change it"
        raise ModelError(message, hint="Close it, and run this again. Nothing has been overwritten.") from None
    except OSError as error:
        raise explain_os_error(f"write `{path}`", error) from None


def replace_file(source: Path, target: Path) -> None:
    """Moves the file `source` to `target` atomically, or raises a ModelError that names `target`."""
    with explain_replace_errors(target):
        retry_while_in_use(os.replace, source, target)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Makes writers to a folder take turns, where the file system has locks. The lock ends with its process."""
    with ExitStack() as cleanup:
        with suppress(OSError, ImportError):
            _take_lock(folder, cleanup)
        yield


def _take_lock(folder: Path, cleanup: ExitStack) -> None:
    """Waits until this writer holds the lock of `folder`. Closing `cleanup` releases the lock."""
    if sys.platform != "win32":
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        cleanup.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    else:
        import msvcrt

        # Windows locks only files. It refuses to delete this one while another writer has it open and waits.
        path = folder / ".hfdsl-lock"
        descriptor = retry_while_in_use(os.open, path, os.O_CREAT | os.O_RDWR)
        cleanup.callback(_delete_unless_open, path)
        cleanup.callback(os.close, descriptor)
        while True:
            with suppress(PermissionError):
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                return
            time.sleep(_LOCK_POLL_SECONDS)


def _delete_unless_open(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
