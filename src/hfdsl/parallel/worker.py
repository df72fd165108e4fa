"""Runs one task, wherever that is."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from hfdsl.errors import HfdslError, SolveError
from .json_values import encode

# A task's value as JSON, or why it has none.
Reply = str | HfdslError

# How often a process that waits for workers looks at its time limit.
SECONDS_BETWEEN_LOOKS = 0.5

in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_loaded: dict[str, Callable[[Any], Any]] = {}
# SymPy and CasADi build expressions in shared state, so the threads of one worker take turns.
_turn = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """The order of a threaded sum depends on the number of threads, and so would a result's last digits."""
    from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

    with threadpool_limits(1):
        yield


def attempt(function: Callable[[Any], Any], argument: Any) -> Reply:
    token = in_task.set(True)
    try:
        return encode(function(argument))
    except HfdslError as error:
        return error.with_traceback(None)
    except Exception as error:
        return SolveError(f"the task stopped with {type(error).__name__}: {error}")
    finally:
        in_task.reset(token)


def check_version(digest: str, packed: bytes) -> bytes:
    """Gives the function back if this worker would run it with the same code."""
    from hfdsl.support.object_cache import code_digest

    if digest != code_digest():
        raise RuntimeError("a worker has another version of hfdsl")
    return packed


def attempt_sent(name: str, packed: bytes | None, argument: bytes) -> Reply:
    """Unpacks the function once for all its tasks, so that what it compiles for the first serves the rest."""
    import pickle

    from threadpoolctl import threadpool_limits

    with _turn:
        if name not in _loaded:
            _loaded.clear()
            _loaded[name] = pickle.loads(packed or b"")
            threadpool_limits(1)
        return attempt(_loaded[name], pickle.loads(argument))
