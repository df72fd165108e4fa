"""Ends a run early, at a time limit or at Ctrl-C. Long loops call `check_time` between their steps."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

from hfdsl.errors import ModelError, SolveError

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_interrupted = threading.Event()


class _OutOfTime(BaseException):
    """Raised at the time limit. It is no `Exception`, so that no solver takes it for a failed trial and goes on."""


def seconds_left() -> float:
    """Returns the seconds until the nearest time limit, or infinity if there is none."""
    return _deadline.get() - time.monotonic()


def check_time() -> None:
    """Stops the work, by raising, if Ctrl-C was pressed or the time limit has passed."""
    if _interrupted.is_set():
        raise KeyboardInterrupt
    if seconds_left() <= 0:
        raise _OutOfTime


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Raises `SolveError` if the `with` block takes longer than that. None sets no limit."""
    if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
        raise ModelError(f"the time limit must be a number of seconds above 0, not `{seconds}`")
    token = _deadline.set(min(_deadline.get(), time.monotonic() + (seconds or math.inf)))
    try:
        with fail_at_deadline("the model"):
            yield
    finally:
        _deadline.reset(token)


@contextmanager
def fail_at_deadline(subject: str) -> Iterator[None]:
    """Turns a time limit that passes in the `with` block into a `SolveError` that names `subject`.

    The caller can then treat it as the failure of one scenario, and keep those that are already solved.
    """
    try:
        check_time()
        yield
    except _OutOfTime:
        raise SolveError(f"the time limit was reached before {subject} was solved") from None


@contextmanager
def record_interrupts() -> Iterator[None]:
    """Records Ctrl-C during the `with` block, so that `check_time` raises `KeyboardInterrupt` even if it was swallowed.

    CasADi drops an interrupt that comes while it reads its arguments, or turns it into another error. A signal handler
    that the user has installed is left alone.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> None:
        _interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if _interrupted.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupted.clear()
