"""Errors that name a place and a cause."""

from __future__ import annotations

import copy
import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")
MOST_FAULTS = 20
_LONGEST_EXCERPT = 160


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

    def holds(self, other: Span) -> bool:
        return self.source == other.source and self.start <= other.start < self.end

    def excerpt(self) -> str:
        """The span's first line, with carets under the span."""
        line = self.source.text.split("\n")[self.line - 1].replace("\t", " ").rstrip()
        indent = min(len(line) - len(line.lstrip()), self.column - 1)
        if len(line) > _LONGEST_EXCERPT:
            indent = max(indent, self.column - _LONGEST_EXCERPT // 2)
            line = line[: indent + _LONGEST_EXCERPT]
        width = max(1, min(self.end - self.start, len(line) - self.column + 1))
        return f"    {line[indent:]}\n    {' ' * (self.column - 1 - indent)}{'^' * width}"


class HfdslError(Exception):
    """The base of every error that hfdsl raises on purpose. If a scenario failed, `results` holds what was solved."""

    results: Any = None

    def __init__(self, message: str, span: Span | None = None, hint: str = "") -> None:
        super().__init__(message)
        self.message, self.span, self.hint = message, span, hint

    def __str__(self) -> str:
        lines = [self.message]
        if self.span:
            place = f"{self.span.source.name}:{self.span.line}:{self.span.column}"
            lines = [f"{place}: {self.message}", self.span.excerpt()]
        return "\n".join([*lines, self.hint] if self.hint else lines)

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the message names the place, and hfdsl's own calls would bury it."""
        return [f"{type(self).__name__}: {self}"]


class ModelError(HfdslError):
    """A fault in the model, its data or the arguments."""

    placed = False
    _others: tuple[ModelError, ...] = ()

    @property
    def faults(self) -> list[ModelError]:
        """Each of the faults that were found together, as an error of its own."""
        first = copy.copy(self)
        first._others = ()
        return [first, *self._others]

    def cites(self, names: Collection[str]) -> bool:
        return any(name in names for name in re.findall(r"`(\w+)", self.message))

    def __str__(self) -> str:
        if not self._others:
            return super().__str__()
        alike: dict[tuple, list[ModelError]] = {}
        for fault in self.faults:
            alike.setdefault((fault.message, fault.hint, fault.span and fault.span.source), []).append(fault)
        shown = [_once(faults) for faults in list(alike.values())[:MOST_FAULTS]]
        total = f"{len(alike)} errors." if len(alike) <= MOST_FAULTS else f"These are the first {MOST_FAULTS} errors."
        return "\n\n".join([*shown, total] if len(alike) > 1 else shown)


def _once(faults: list[ModelError]) -> str:
    """The first of some faults that differ only in their place, and the lines of the others."""
    lines = [str(line) for line in dict.fromkeys(fault.span.line for fault in faults if fault.span)][1:]
    places = ", ".join(lines[:10]) + (" and more" if lines[10:] else "")
    return f"{faults[0]}\nThe same is on {'lines' if lines[1:] else 'line'} {places}." if lines else str(faults[0])


class CircleError(ModelError):
    """A name that is defined in terms of itself. It is one fault, whichever of the names it is met at."""

    @staticmethod
    def of(names: Sequence[str], span: Span | None = None, hint: str = "") -> CircleError:
        error = CircleError(
            f"`{names[0]}` is defined in terms of itself: {' -> '.join([*names, names[0]])}", span, hint
        )
        error.names = frozenset(names)
        return error

    names: frozenset[str]


class SolveError(HfdslError):
    """No solution was found, or a strict run has a note."""


class Faults:
    """Collects faults, so that a user learns of them all at once."""

    def __init__(self, found: Iterable[ModelError] = ()) -> None:
        self._found: dict[object, ModelError] = {}
        for error in found:
            self.add(error)

    def __len__(self) -> int:
        return len(self._found)

    def add(self, error: ModelError) -> None:
        """A fault that is met again, through whatever uses the faulty name, counts once."""
        for fault in error.faults:
            self._found.setdefault(
                fault.names if isinstance(fault, CircleError) else (fault.message, fault.span), fault
            )

    @contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.add(error)

    def each(self, work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
        """The results for the items that have no fault."""
        results = []
        for item in items:
            with self.caught():
                results.append(work(item))
        return results

    def in_order(self) -> list[ModelError]:
        return sorted(self._found.values(), key=lambda x: (x.span.source.name, x.span.start) if x.span else ("", 0))

    def raise_any(self) -> None:
        if self._found:
            first, *others = self.in_order()
            together = copy.copy(first)
            together._others = tuple(others)
            raise together from None


def for_all(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """The result for every item, or else one error with the faults of them all."""
    faults = Faults()
    results = faults.each(work, items)
    faults.raise_any()
    return results


@contextmanager
def not_too_deep(span: Span | None = None) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        hint = "Declare each name before those that use it, or index the chain by a set: `x[t] = 2 * x[t - 1]`."
        raise ModelError("definitions nest too deeply", span, hint) from None


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint that offers the known word nearest to a misspelt one."""
    plain = {_plain(name).lower(): name for name in known}
    close = difflib.get_close_matches(_plain(word).lower(), plain, n=1, cutoff=0.6)
    if not close:
        return otherwise
    name = plain[close[0]]
    alike = " The two look alike, but their characters differ." if name != word and _plain(name) == _plain(word) else ""
    return f"Did you mean `{name}`?{alike}"


def _plain(word: str) -> str:
    """Without the ligatures and mathematical italics of typeset text."""
    return unicodedata.normalize("NFKC", word)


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
        for fault in (error, *error._others):
            if what and not fault.placed:
                fault.message, fault.placed = f"{fault.message}, in {what}", True
        raise
