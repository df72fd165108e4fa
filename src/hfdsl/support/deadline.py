"""Ends a run early, at a time limit or at Ctrl-C. Long loops call `check_time` between their steps."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType

from hfdsl.errors import ModelError, SolveError

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
# What the handler of Ctrl-C has raised within `record_interrupts`. Only the main thread ever receives it.
_interrupts: list[BaseException] = []


class _OutOfTime(BaseException):
    """Raised by `check_time` when the time limit has passed.

    It does not derive from `Exception`, so that a solver which catches the errors of a trial step cannot swallow it.
    """


def seconds_left() -> float:
    """Returns the seconds until the nearest time limit, or infinity if there is none."""
    return _deadline.get() - time.monotonic()


def check_time() -> None:
    """Raises `KeyboardInterrupt` if Ctrl-C was pressed, and `_OutOfTime` if the time limit has passed.

    The enclosing `time_limit` or `fail_at_deadline` turns `_OutOfTime` into a `SolveError`.
    """
    if _interrupts and threading.current_thread() is threading.main_thread():
        raise _interrupts[0]
    if seconds_left() <= 0:
        raise _OutOfTime


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Limits the `with` block to `seconds`. None sets no limit, and an enclosing limit still applies.

    The block is not interrupted from outside. It ends with a `SolveError` at the first call of `check_time` after the
    limit. Raises a `ModelError` if `seconds` is not a positive number.
    """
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
    """Raises a `SolveError` if the time limit has passed on entry, or `check_time` finds so inside the `with` block.

    `subject` names what was being solved, such as "the baseline", for the message. The caller can treat the error as
    the failure of one scenario, and keep those that are already solved.
    """
    try:
        check_time()
        yield
    except _OutOfTime:
        raise SolveError(f"the time limit was reached before {subject} was solved") from None


@contextmanager
def record_interrupts() -> Iterator[None]:
    """Records Ctrl-C during the `with` block, so that `check_time` raises `KeyboardInterrupt` even if it was swallowed.

    CasADi drops an interrupt that comes while it reads its arguments, or turns it into another error. The handler that
    was installed still runs, and is put back afterwards. If it raises another exception, that one is recorded, and if
    it raises none, the run goes on. Off the main thread, where Python runs no handler, this does nothing.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            _interrupts.append(error)
            raise

    try:
        signal.signal(signal.SIGINT, interrupt)
        yield
    except Exception:
        if not _interrupts:
            raise
    finally:
        # The handler may have installed another, for a second Ctrl-C.
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, handler)
        recorded, _interrupts[:] = _interrupts[:1], []
    if recorded:
        raise recorded[0] from None
