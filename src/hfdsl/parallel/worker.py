"""Runs one task, in whichever process it has been sent to."""

import pickle
import platform
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

from hfdsl.errors import HfdslError, SolveError
from hfdsl.support.object_cache import code_digest
from .json_values import to_json

# A task's value as JSON, or why it has none.
Reply = str | HfdslError
# A function of one argument, whose type only the caller of `map_tasks` knows.
TaskFunction = Callable[[Any], object]

# How often a process that waits for workers checks its time limit: prompt to a user, and no load on the machine.
POLL_SECONDS = 0.5

# True while a task runs, so that it starts no workers or threads of its own.
in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_functions: dict[str, TaskFunction] = {}
# SymPy and CasADi build expressions in shared state, so the threads of one worker take turns.
_task_lock = threading.Lock()


def limit_to_one_thread() -> AbstractContextManager[object]:
    """Limits BLAS and OpenMP to one thread, since the last digits of a threaded sum depend on the number of threads.

    The limit holds at once. If the result is used in a `with` statement, it is lifted at the end of the block.
    """
    from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

    return threadpool_limits(1)


def run_task(function: TaskFunction, argument: object) -> Reply:
    """Returns `function(argument)` as JSON, or the error that it raised."""
    token = in_task.set(True)
    try:
        return to_json(function(argument))
    except HfdslError as error:
        return error.with_traceback(None)
    except Exception as error:
        return SolveError(f"the task stopped with {type(error).__name__}: {error}")
    finally:
        in_task.reset(token)


def software_version() -> tuple[str, str]:
    """Returns the version of Python and the digest of hfdsl's code, which a worker must share with the sender."""
    return f"{sys.version_info.major}.{sys.version_info.minor}", code_digest()


def run_pickled_task(
    batch_id: str, pickled_function: bytes | None, argument: bytes, version: tuple[str, str] | None = None
) -> Reply:
    """Unpickles a function and its `argument` in a worker process, and returns the call's value as JSON, or its error.

    The function is unpickled only for the first task of each `batch_id`, and then kept. So whatever it compiles for one
    task serves the rest. For this worker's later tasks of the same batch, `pickled_function` may be None.

    `version` is the `software_version()` of a sender on another machine. Raises ImportError if this worker's differs.
    """
    if version and (own := software_version()) != tuple(version):
        what = "another version of hfdsl" if own[0] == version[0] else f"Python {own[0]}, and not {version[0]}"
        raise ImportError(f"a worker on `{platform.node()}` has {what}")
    with _task_lock:
        if batch_id not in _functions:
            _functions.clear()
            _functions[batch_id] = pickle.loads(pickled_function or b"")
            limit_to_one_thread()
        return run_task(_functions[batch_id], pickle.loads(argument))
