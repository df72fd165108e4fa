"""What ends a run early: a time limit, or Ctrl-C. Work that can take long looks for both between its steps."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

from hfdsl.errors import ModelError, SolveError

_END: ContextVar[float] = ContextVar("end", default=math.inf)
_interrupted = threading.Event()


class _OutOfTime(BaseException):
    """Like Ctrl-C it is no Exception, so that no search takes it for a failed trial and goes on."""


def seconds_left() -> float:
    return _END.get() - time.monotonic()


def check_time() -> None:
    if _interrupted.is_set():
        raise KeyboardInterrupt
    if seconds_left() <= 0:
        raise _OutOfTime


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Raises SolveError if the work inside takes longer."""
    if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
        raise ModelError(f"the time limit must be a number of seconds above 0, not `{seconds}`")
    token = _END.set(min(_END.get(), time.monotonic() + (seconds or math.inf)))
    try:
        with in_time("the model"):
            yield
    finally:
        _END.reset(token)


@contextmanager
def in_time(what: str) -> Iterator[None]:
    """Makes running out of time the failure of this part alone, so that what is already solved is kept."""
    try:
        check_time()
        yield
    except _OutOfTime:
        raise SolveError(f"the time limit was reached before {what} was solved") from None


@contextmanager
def heeding_interrupts() -> Iterator[None]:
    """Remembers Ctrl-C, since CasADi drops one that comes while it reads its arguments, or turns it into another error."""
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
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
