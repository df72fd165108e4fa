"""Errors that name a place and a cause."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Source:
    """A model's text, the name that errors show for it, and the folder that its paths start from."""

    name: str
    text: str = field(repr=False)
    folder: Path = Path()


@dataclass(frozen=True)
class Span:
    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def excerpt(self) -> str:
        """The span's first line, with carets under the span."""
        line = self.source.text.split("\n")[self.line - 1].replace("\t", " ").rstrip()
        indent = min(len(line) - len(line.lstrip()), self.column - 1)
        width = max(1, min(self.end - self.start, len(line) - self.column + 1))
        return f"    {line[indent:]}\n    {' ' * (self.column - 1 - indent)}{'^' * width}"


class HfdslError(Exception):
    """The base of every error that hfdsl raises on purpose."""

    def __init__(self, message: str, span: Span | None = None, hint: str = "") -> None:
        super().__init__(message)
        self.message, self.span, self.hint = message, span, hint

    def __str__(self) -> str:
        lines = [self.message]
        if self.span:
            place = f"{self.span.source.name}:{self.span.line}:{self.span.column}"
            lines = [f"{place}: {self.message}", self.span.excerpt()]
        return "\n".join([*lines, self.hint] if self.hint else lines)


class ModelError(HfdslError):
    """A fault in the model, its data or the arguments."""

    placed = False


class SolveError(HfdslError):
    """No solution was found."""


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint that offers the known word nearest to a misspelt one."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    return f"Did you mean `{by_lower[close[0]]}`?" if close else otherwise


def listing(names: Iterable[object], limit: int = 12) -> str:
    quoted = [f"`{name}`" for name in names]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def check_names(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            hint = suggest(str(name), known, f"There are: {listing(known)}.")
            raise ModelError(f"there is no {kind} `{name}`", hint=hint)


@contextmanager
def within(what: str) -> Iterator[None]:
    """Says in which scenario or change a fault arose, unless an inner one has."""
    try:
        yield
    except ModelError as error:
        if what and not error.placed:
            error.message, error.placed = f"{error.message}, in {what}", True
        raise
