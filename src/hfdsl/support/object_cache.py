"""Keeps pickled objects in the cache folder between runs, for as long as the code that made them is the same."""

import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from .cache import content_key, read, write
from .resources import GRAMMAR


@cache
def code_digest() -> str:
    """Returns a digest of hfdsl's source and grammar, which tells any two versions apart, released or not.

    It is the same on every system: it ignores Windows line ends, and the hidden files that macOS puts beside others.
    """
    files = [*sorted(Path(__file__).parents[1].glob("**/[!.]*.py"), key=Path.as_posix), GRAMMAR]
    return content_key(*(path.read_bytes().replace(b"\r\n", b"\n") for path in files))


def load_object(kind: str, key: str) -> Any:
    """Returns the object that `store_object` saved under `kind` and `key`, or None if there is none that can be read.

    Objects that another version of hfdsl or of Python saved are not found.
    """
    with suppress(Exception):
        return pickle.loads(read(kind, _entry_name(key)) or b"")
    return None


def store_object(kind: str, key: str, value: object) -> None:
    """Stores the object under the key, unless it cannot be pickled."""
    from .pickling import pickle_exactly

    with suppress(RecursionError, pickle.PicklingError):
        write(kind, _entry_name(key), pickle_exactly(value))


def _entry_name(key: str) -> str:
    """Returns the file name for `key`. It also depends on the versions of hfdsl and Python, as pickles do."""
    return content_key(key, code_digest(), sys.version)
