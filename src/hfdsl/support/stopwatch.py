"""How long reading, compiling, solving and the deviation check take."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field

_ticking: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@dataclass
class Stopwatch:
    """Seconds spent on each activity, not counting those of another that it calls."""

    seconds: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("read", "compile", "solve", "verify"), 0.0)
    )
    _running: list[str] = field(default_factory=list)

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        self._running.append(activity)
        token, started = _ticking.set(self), time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - started
            _ticking.reset(token)
            self.seconds[self._running.pop()] += elapsed
            if self._running:
                self.seconds[self._running[-1]] -= elapsed


def timing(activity: str) -> AbstractContextManager[None]:
    """Counts as that activity on the stopwatch that is running, if one is."""
    watch = _ticking.get()
    return watch.timing(activity) if watch else nullcontext()
