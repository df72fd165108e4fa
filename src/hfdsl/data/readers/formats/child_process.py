"""Calls a library in a process of its own, since a damaged file can crash a reader that is written in C."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

_T = TypeVar("_T")
# Only a reader that loops for ever should meet the time limit: sound files take under a tenth of it, even zipped ones.
_SECONDS_TO_START = 30
_SECONDS_PER_MEGABYTE = 10
# The answer gets a copy of the output stream to itself, so that nothing which a library prints can get into it.
_PROGRAM = """
import os, pickle, sys
answer = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sys.path[:] = pickle.load(sys.stdin.buffer)
try:
    outcome = True, pickle.load(sys.stdin.buffer)()
except Exception as error:
    outcome = False, str(error) or type(error).__name__
pickle.dump(outcome, answer)
answer.flush()
os._exit(0)
"""


def can_start_child() -> bool:
    """Returns False if Python is embedded in another program, which must not be started a second time."""
    return Path(sys.executable or "").name.lower().startswith("python")


def run_child(arguments: Sequence[str], given: bytes, seconds: float) -> bytes | None:
    """Runs Python with these `arguments` on the input `given`. Returns its output, or None if it fails.

    Raises `TimeoutError` after so many `seconds`.
    """
    try:
        child = subprocess.run(
            # With -P, a user's `pickle.py` in the working folder is not imported.
            [sys.executable, "-P", *arguments],
            input=given,
            capture_output=True,
            timeout=seconds,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"its cells were not read after {seconds:.0f} seconds") from None
    return None if child.returncode else child.stdout


def call_in_child(function: Callable[[], _T], file_size: int) -> _T:
    """Returns the result of `function`, which reads a file of `file_size` bytes and can be pickled.

    Raises `ValueError` if it raises any error or crashes, and `TimeoutError` if it takes far longer than it can need.
    """
    if not can_start_child():
        return function()
    seconds = _SECONDS_TO_START + _SECONDS_PER_MEGABYTE * (file_size >> 20)
    answer = run_child(["-c", _PROGRAM], pickle.dumps(sys.path) + pickle.dumps(function), seconds)
    if answer is None:
        raise ValueError("it is damaged so that its reader crashed")
    has_succeeded, outcome = pickle.loads(answer)
    if not has_succeeded:
        raise ValueError(outcome)
    return outcome
