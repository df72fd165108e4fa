"""Measures how long reading, compiling, solving and the deviation check take."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field

_ACTIVITIES = ("read", "compile", "solve", "verify")
_current: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@dataclass
class Stopwatch:
    """Holds the seconds spent on each activity. Time in a nested activity counts for that one alone."""

    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_ACTIVITIES, 0.0))
    _running: list[str] = field(default_factory=list)

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        """Adds the time that the `with` block takes to `activity`: "read", "compile", "solve" or "verify"."""
        self._running.append(activity)
        token, started = _current.set(self), time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - started
            _current.reset(token)
            self.seconds[self._running.pop()] += elapsed
            if self._running:
                self.seconds[self._running[-1]] -= elapsed


def timing(activity: str) -> AbstractContextManager[None]:
    """Adds the time that the `with` block takes to `activity`, on the stopwatch of the enclosing `Stopwatch.timing`.

    If no stopwatch is running, nothing is timed.
    """
    watch = _current.get()
    return watch.timing(activity) if watch else nullcontext()
