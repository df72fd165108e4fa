"""hfdsl's exceptions, which name a place and a cause, and helpers that word them."""

from __future__ import annotations

import copy
import difflib
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

# The nested calls that a chain of definitions may take, about ten for each. Many more could overflow Windows' stack.
_MAX_FRAMES = 3000

_T = TypeVar("_T")
_R = TypeVar("_R")
# More errors than this scroll the first off the screen, and most of them follow from the first anyway.
MAX_ERRORS_SHOWN = 20
# Characters of a model's line that an error shows. Lines written by hand fit; generated ones can run to megabytes.
_MAX_EXCERPT_LENGTH = 160


@dataclass(frozen=True)
class Source:
    """A model's text, the name that errors show for it, and the folder that its paths start from."""

    name: str
    text: str = field(repr=False)
    folder: Path = Path()


@dataclass(frozen=True)
class Span:
    """A stretch of a model's text, from the character offset `start` up to `end`."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        """The text that the span covers."""
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        """The number of the line on which the span starts, from 1."""
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        """The column in which the span starts, from 1."""
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def contains_start_of(self, other: Span) -> bool:
        """Returns whether the other span starts inside this one."""
        return self.source == other.source and self.start <= other.start < self.end

    def excerpt(self) -> str:
        """Returns the span's first line, and below it a line of carets that mark the span."""
        line = self.source.text.split("\n")[self.line - 1].replace("\t", " ").rstrip()
        indent = min(len(line) - len(line.lstrip()), self.column - 1)
        if len(line) > _MAX_EXCERPT_LENGTH:
            indent = max(indent, self.column - _MAX_EXCERPT_LENGTH // 2)
            line = line[: indent + _MAX_EXCERPT_LENGTH]
        width = max(1, min(self.end - self.start, len(line) - self.column + 1))
        return f"    {line[indent:]}\n    {' ' * (self.column - 1 - indent)}{'^' * width}"


class HfdslError(Exception):
    """The base of every error that hfdsl raises on purpose.

    Attributes:
        message: What is wrong.
        span: Where in the model it is, if it has a place.
        hint: What the user might do about it.
        results: If a scenario failed, the `Results` of those that were solved.
    """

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
        """Returns what IPython shows in place of a traceback, which would bury the message under hfdsl's calls."""
        return [f"{type(self).__name__}: {self}"]


class ModelError(HfdslError):
    """An error in the model, its data or the arguments. One exception may carry several errors: see `faults`."""

    # Whether the message already says in which scenario the error arose.
    placed = False
    _others: tuple[ModelError, ...] = ()

    @property
    def faults(self) -> list[ModelError]:
        """This error and those that were found together with it, each as an exception of its own."""
        first = copy.copy(self)
        first._others = ()
        return [first, *self._others]

    def cites(self, names: Collection[str]) -> bool:
        """Returns whether the error's message mentions any of `names` in backticks."""
        return any(name in names for name in re.findall(r"`(\w+)", self.message))

    def __str__(self) -> str:
        if not self._others:
            return super().__str__()
        alike: dict[tuple[str, str, Source | None], list[ModelError]] = {}
        for error in self.faults:
            source = error.span.source if error.span else None
            alike.setdefault((error.message, error.hint, source), []).append(error)
        shown = [_describe_repeated(repeats) for repeats in list(alike.values())[:MAX_ERRORS_SHOWN]]
        are_all_shown = len(shown) == len(alike)
        total = f"{len(alike)} errors." if are_all_shown else f"These are the first {MAX_ERRORS_SHOWN} errors."
        return "\n\n".join([*shown, total] if len(alike) > 1 else shown)


def _describe_repeated(errors: list[ModelError]) -> str:
    """Describes `errors` that have the same message and hint, but different places.

    The first error is shown in full. A last sentence lists the line numbers of up to ten of the others.
    """
    lines = [str(line) for line in dict.fromkeys(error.span.line for error in errors if error.span)][1:]
    places = ", ".join(lines[:10]) + (" and more" if lines[10:] else "")
    return f"{errors[0]}\nThe same is on {'lines' if lines[1:] else 'line'} {places}." if lines else str(errors[0])


class CircularDefinitionError(ModelError):
    """An error for `names` that are defined in terms of each other.

    The message depends on the name at which the cycle was entered. So `ErrorCollector` compares `names`, and reports
    each cycle only once.
    """

    names: frozenset[str]

    @staticmethod
    def from_cycle(names: Sequence[str], span: Span | None = None, hint: str = "") -> CircularDefinitionError:
        """Returns the error for a cycle in which each name reads the next, and the last reads the first."""
        cycle = " -> ".join([*names, names[0]])
        error = CircularDefinitionError(f"`{names[0]}` is defined in terms of itself: {cycle}", span, hint)
        error.names = frozenset(names)
        return error


class SolveError(HfdslError):
    """An error for a run that found no solution, or that has a note although `strict` was asked for."""


class ErrorCollector:
    """Collects `ModelError`s in place of raising them, so that a user learns of them all at once."""

    def __init__(self, errors: Iterable[ModelError] = ()) -> None:
        self._errors: dict[object, ModelError] = {}
        for error in errors:
            self.add(error)

    def __len__(self) -> int:
        return len(self._errors)

    def add(self, error: ModelError) -> None:
        """Records `error`, and any other errors that it carries, unless they are already recorded.

        The same error is often raised many times, once for each statement that uses a faulty name.
        """
        for single in error.faults:
            identity = single.names if isinstance(single, CircularDefinitionError) else (single.message, single.span)
            self._errors.setdefault(identity, single)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Records a `ModelError` that the `with` block raises, and goes on after the block."""
        try:
            yield
        except ModelError as error:
            self.add(error)

    def map(self, function: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
        """Returns `function(item)` for each item that raises no `ModelError`, and records the errors of the rest."""
        results = []
        for item in items:
            with self.collect():
                results.append(function(item))
        return results

    def sorted_errors(self) -> list[ModelError]:
        """Returns the errors in the order of their places, by file and then by position."""
        return sorted(self._errors.values(), key=lambda x: (x.span.source.name, x.span.start) if x.span else ("", 0))

    def raise_if_any(self) -> None:
        """Raises one `ModelError` that carries every recorded error, if there is any."""
        if self._errors:
            first, *others = self.sorted_errors()
            combined = copy.copy(first)
            combined._others = tuple(others)
            raise combined from None


def map_collecting_errors(function: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Returns `function(item)` for every item of `items`.

    If a call raises a `ModelError`, the remaining items are still tried. One `ModelError` that carries all the errors
    is then raised.
    """
    errors = ErrorCollector()
    results = errors.map(function, items)
    errors.raise_if_any()
    return results


@contextmanager
def recursion_guard(span: Span | None = None) -> Iterator[None]:
    """Turns a `RecursionError` in the `with` block into a `ModelError` about definitions that nest too deeply.

    Within the block, Python allows at least `_MAX_FRAMES` nested calls.
    """
    usual_limit = sys.getrecursionlimit()
    try:
        if usual_limit < _MAX_FRAMES:
            sys.setrecursionlimit(_MAX_FRAMES)
        yield
    except RecursionError:
        hint = "Declare each name before those that use it, or index the chain by a set: `x[t] = 2 * x[t - 1]`."
        raise ModelError("definitions nest too deeply", span, hint) from None
    finally:
        if usual_limit < _MAX_FRAMES:
            sys.setrecursionlimit(usual_limit)


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Returns a hint such as "Did you mean `gamma`?", with the name in `known` that is most like `word`.

    Returns the text `otherwise` if no name is similar enough.
    """
    by_normal_form = {_normalize(name).lower(): name for name in known}
    nearest = difflib.get_close_matches(_normalize(word).lower(), by_normal_form, n=1, cutoff=0.6)
    if not nearest:
        return otherwise
    name = by_normal_form[nearest[0]]
    if name != word and _normalize(name) == _normalize(word):
        return f"Did you mean `{name}`? The two look alike, but their characters differ."
    return f"Did you mean `{name}`?"


def _normalize(word: str) -> str:
    """Returns the word with plain letters for the ligatures and mathematical italics of typeset text."""
    return unicodedata.normalize("NFKC", word)


def quote_names(names: Iterable[object], limit: int = 12) -> str:
    """Returns the first `limit` names in backticks with commas between them, and a count of the rest."""
    quoted = [f"`{name}`" for name in names]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"


def quote_keys(keys: Iterable[object], limit: int = 3) -> str:
    """Returns the first `limit` keys as a model would write them, with text in quotes, and a count of the rest."""
    keys = list(keys)
    shown = ", ".join(f'"{key}"' if isinstance(key, str) else f"{key:.15g}" for key in keys[:limit])
    more = f" and {len(keys) - limit:,} more" if len(keys) > limit else ""
    return shown + more if keys else "none"


def pluralize(count: int, noun: str, plural: str = "") -> str:
    """Returns the count followed by the noun, in the plural unless the count is 1."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def check_names(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    """Raises a `ModelError`, with a suggestion, for the first of `names` that is not in `known`.

    `kind` is the noun for the message. With "scenario", the message is "there is no scenario `x`".
    """
    known = list(known)
    for name in names:
        if name not in known:
            hint = suggest(str(name), known, f"There are: {quote_names(known)}.")
            raise ModelError(f"there is no {kind} `{name}`", hint=hint)


@contextmanager
def error_context(context: str) -> Iterator[None]:
    """Adds the place `context` to the message of any `ModelError` that the `with` block raises.

    For example, "..." becomes "..., in the scenario `merger`". A message that already has such a place is left alone.
    An empty `context` adds nothing.
    """
    try:
        yield
    except ModelError as error:
        for single in (error, *error._others):
            if context and not single.placed:
                single.message, single.placed = f"{single.message}, in {context}", True
        raise
