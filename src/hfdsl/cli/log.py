"""Shows the logger `hfdsl` on standard error, for `--verbose`."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Lines(logging.Handler):
    """Prints each record after the seconds since the start, and indents the details."""

    def __init__(self) -> None:
        super().__init__()
        self._started = time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        indent = "  " if record.levelno < logging.INFO else ""
        # A progress bar replaces `sys.stderr` while it shows, so the stream is looked up for each line.
        print(f"{time.perf_counter() - self._started:7.2f}s {indent}{record.getMessage()}", file=sys.stderr)


@contextmanager
def log_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("hfdsl"), _Lines()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
