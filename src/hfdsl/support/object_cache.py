"""Objects kept in the cache folder from one run to the next, for as long as the code that made them is the same."""

from __future__ import annotations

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
    """Tells one version of hfdsl from another, released or not."""
    files = [*sorted(Path(__file__).parents[1].glob("**/*.py"), key=Path.as_posix), GRAMMAR]
    return content_key(*(path.read_bytes() for path in files))


def load_object(kind: str, key: str) -> Any:
    """What was kept under the key, or None."""
    with suppress(Exception):
        return pickle.loads(read(kind, _name(key)) or b"")
    return None


def store_object(kind: str, key: str, value: Any) -> None:
    from .pickling import pickled

    with suppress(RecursionError, pickle.PicklingError):
        write(kind, _name(key), pickled(value))


def _name(key: str) -> str:
    return content_key(key, code_digest(), sys.version)
