"""Shows the logger `hfdsl` on standard error, for `--verbose`."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _StderrHandler(logging.Handler):
    """Prints each log record, prefixed with the seconds since the handler was made. Debug records are indented."""

    def __init__(self) -> None:
        super().__init__()
        self._started = time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        """Prints one record."""
        indent = "  " if record.levelno < logging.INFO else ""
        # A progress bar replaces `sys.stderr` while it shows, so the stream is looked up for each line.
        print(f"{time.perf_counter() - self._started:7.2f}s {indent}{record.getMessage()}", file=sys.stderr)


@contextmanager
def show_log() -> Iterator[None]:
    """Prints everything that hfdsl logs during the `with` block."""
    logger, handler = logging.getLogger("hfdsl"), _StderrHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
