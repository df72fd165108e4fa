"""Shows progress on a terminal or in a notebook, and erases it at the end. A pipe or a file gets nothing."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

# Each update is a message to the notebook's browser, and quick runs should show none.
_SECONDS_BETWEEN_UPDATES = 0.5


class ProgressDisplay:
    """Receives reports of progress. This base class shows nothing; its subclasses override `_show`."""

    def show_activity(self, text: str) -> None:
        """Shows what is being done, with no bar. Empty text removes the line."""
        self._show("solving", text, 0, None)

    def show_solving(self, subject: str, done: float) -> None:
        """Shows the line "Solving `subject`". `done` is the finished share, from 0 to 1, where 0 means not known."""
        self._show("solving", f"Solving {subject}", done, 1 if done else None)

    def show_tasks(self, label: str, done: int, total: int) -> None:
        """Shows, on a line of its own, how many tasks of a batch are done."""
        self._show("tasks", f"{label}: {done:,} of {total:,}" if done < total else "", done, total)

    def _show(self, line: str, text: str, done: float, total: float | None) -> None:
        """Updates the line named `line`, or removes it if `text` is empty. A `total` of None means unknown."""


class _TerminalProgress(ProgressDisplay):
    """Shows progress as Rich's bars."""

    def __init__(self, bars: Progress) -> None:
        self._bars = bars
        self._lines: dict[str, tuple[TaskID, float | None]] = {}

    def _show(self, line: str, text: str, done: float, total: float | None) -> None:
        from rich.markup import escape

        if line in self._lines and (not text or self._lines[line][1] != total):
            self._bars.remove_task(self._lines.pop(line)[0])
        if text:
            if line not in self._lines:
                self._lines[line] = self._bars.add_task("", total=total, completed=int(done)), total
            self._bars.update(self._lines[line][0], description=escape(text), completed=done)


class _NotebookProgress(ProgressDisplay):
    """Shows progress as one line that is written over, which needs no notebook widget."""

    def __init__(self) -> None:
        self._width, self._shown = 0, time.monotonic()

    def _show(self, line: str, text: str, done: float, total: float | None) -> None:
        if time.monotonic() - self._shown > _SECONDS_BETWEEN_UPDATES:
            print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width, self._shown = max(self._width, len(text)), time.monotonic()

    def clear(self) -> None:
        """Erases the line."""
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def progress_display() -> Iterator[ProgressDisplay]:
    """Yields the display that suits standard error: a notebook's, a terminal's, or one that shows nothing."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        display = _NotebookProgress()
        try:
            yield display
        finally:
            display.clear()
    elif sys.stderr and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        bars = Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_interactive)
        with bars:
            yield _TerminalProgress(bars)
    else:
        yield ProgressDisplay()
