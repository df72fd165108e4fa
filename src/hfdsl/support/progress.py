"""Shows what is being solved, on a terminal or in a notebook, and leaves no trace. A pipe or a file gets nothing."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_LINES = 0.5


class Bars:
    def working(self, words: str) -> None:
        self._show("solving", words, 0, None)

    def solving(self, what: str, done: float) -> None:
        """`done` is a share of the whole, or 0 if that is not known."""
        self._show("solving", f"Solving {what}", done, 1 if done else None)

    def tasks(self, label: str, done: int, total: int) -> None:
        self._show("tasks", f"{label}: {done:,} of {total:,}" if done < total else "", done, total)

    def _show(self, row: str, words: str, done: float, total: float | None) -> None:
        pass


class _Terminal(Bars):
    def __init__(self, display: Any) -> None:
        self._display = display
        self._rows: dict[str, tuple[int, float | None]] = {}

    def _show(self, row: str, words: str, done: float, total: float | None) -> None:
        from rich.markup import escape

        if row in self._rows and (not words or self._rows[row][1] != total):
            self._display.remove_task(self._rows.pop(row)[0])
        if words:
            if row not in self._rows:
                self._rows[row] = self._display.add_task("", total=total, completed=done), total
            self._display.update(self._rows[row][0], description=escape(words), completed=done)


class _Line(Bars):
    """A notebook shows a line that is written over, with no widget to install."""

    def __init__(self) -> None:
        self._width, self._shown = 0, time.monotonic()

    def _show(self, row: str, words: str, done: float, total: float | None) -> None:
        if time.monotonic() - self._shown > _SECONDS_BETWEEN_LINES:
            print(f"\r{words:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width, self._shown = max(self._width, len(words)), time.monotonic()

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def progress_bars() -> Iterator[Bars]:
    if type(sys.stderr).__module__.startswith("ipykernel"):
        line = _Line()
        try:
            yield line
        finally:
            line.clear()
    elif sys.stderr and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        with Progress(
            console=console, transient=True, redirect_stdout=False, disable=not console.is_interactive
        ) as shown:
            yield _Terminal(shown)
    else:
        yield Bars()
