"""What an editor asks about a place in a model's text. The text may be unfinished."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from hfdsl.data.readers.sheet import load_sheet
from hfdsl.errors import Faults, ModelError, Source, Span
from hfdsl.model.check.file_options import check_file_options
from hfdsl.model.check.includes import with_base
from hfdsl.model.ir.reductions import REDUCTIONS
from hfdsl.model.resolve.calls import BUILT_IN
from hfdsl.model.resolve.draws import DISTRIBUTIONS
from hfdsl.support.resources import bundled_models, find_model
from hfdsl.syntax import ast as t
from hfdsl.syntax.keywords import CONDUCTS, CONTEXTUAL, RESERVED
from hfdsl.syntax.parser import parse_around_faults
from hfdsl.syntax.walk import walk
from .copying import named_files

_PATH_BEFORE = re.compile(r"((?:[^\W\d]\w*\.)*)\w*$")
_FUNCTION, _DISTRIBUTION = "A built-in function", "A distribution: `param x ~ NAME(...)`"
_BUILT_IN = {
    **dict.fromkeys(BUILT_IN, _FUNCTION),
    **{name: f"{_FUNCTION}. {_DISTRIBUTION}" if name in BUILT_IN else _DISTRIBUTION for name in DISTRIBUTIONS},
    **dict.fromkeys(REDUCTIONS, "Runs over a set: `NAME(x[f] for f in SET)`"),
    "ces": "`ces(rho, a, K, 1 - a, L)` or `ces(rho, a[f], x[f] for f in SET)`: a CES aggregate, Cobb-Douglas at rho = 0",
}
_LARGEST_TABLE_TO_OPEN = 5_000_000


@dataclass(frozen=True)
class Entry:
    """A word that means something. `place` is its name in the `statement` that declares it, if one does."""

    name: str
    kind: str
    about: str = ""
    place: Span | None = None
    statement: Span | None = None


_WORDS = [
    *(Entry(name, "built-in", about.replace("NAME", name)) for name, about in _BUILT_IN.items()),
    *(Entry(name, "conduct", about) for name, about in CONDUCTS.items()),
    *(Entry(name, "keyword", RESERVED.get(name, "")) for name in (*RESERVED, *CONTEXTUAL) if name != "start"),
    Entry("start", "keyword", "`start p[f] = 2 * cost[f]` offers the solver a first point"),
]


class Outline:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._own = self._nodes = parse_around_faults(source, Faults())[0]
        with suppress(ModelError):
            self._nodes = with_base(self._own, source.folder / source.name)
        self.entries = list(dict.fromkeys(entry for node in walk(self._nodes) for entry in _entries(node)))

    def meaning(self, offset: int) -> Entry | None:
        """What the word or file name at this offset stands for."""
        if file := self._file(offset):
            return file
        end = offset + len(re.split(r"\W", self.source.text[offset:], maxsplit=1)[0])
        line = self._line_before(end)
        word = re.split(r"\W", line)[-1]
        if _is_prose(line) or not word:
            return None
        if owners := _owners(line):
            return next((entry for entry in self._members(owners) if entry.name == word), None)
        fitting = [entry for entry in (*self._locals(offset), *self.entries, *_WORDS) if entry.name == word]
        # Functions, labels and scenarios have names of their own, so one word can mean several things.
        is_called = self.source.text[end : end + 1] == "("
        fitting.sort(key=lambda x: (not _holds(x.place, self.source, offset), _rank(x, is_called)))
        return fitting[0] if fitting else None

    def completions(self, offset: int) -> list[Entry]:
        line = self._line_before(offset)
        if re.search(r'\bextends\s+"[^"]*$', line):
            nearby = [path.name for path in self.source.folder.glob("*.hfm") if path.name != self.source.name]
            return [Entry(name, "file") for name in (*nearby, *bundled_models())]
        if _is_prose(line):
            return []
        if re.search(r"\bconduct(\s+|\s*=\s*)(.*\belse\s+)?\w*$", line):
            return [entry for entry in _WORDS if entry.kind == "conduct"]
        if owners := _owners(line):
            return self._members(owners)
        found = [*self._locals(offset), *(entry for entry in self.entries if entry.kind != "equation"), *_WORDS]
        return list({entry.name: entry for entry in reversed(found)}.values())[::-1]

    def _line_before(self, offset: int) -> str:
        return self.source.text[self.source.text.rfind("\n", 0, offset) + 1 : offset]

    def _file(self, offset: int) -> Entry | None:
        for text, is_model in named_files(self._own):
            if _holds(text.span, self.source, offset):
                with suppress(ModelError):
                    path = find_model(text.value, self.source.folder) if is_model else self.source.folder / text.value
                    if path.is_file():
                        return Entry(text.value, "file", str(path), Span(Source(path.name, "", path.parent), 0, 0))
        return None

    def _locals(self, offset: int) -> list[Entry]:
        """The arguments of the function that the offset is in."""
        found = []
        for node in walk(self._own):
            if isinstance(node, t.Function) and _holds(node.span, self.source, offset):
                found += [Entry(x.name, "argument", "", x.span, node.span) for x in node.arguments]
        return found

    def _members(self, owners: list[str]) -> list[Entry]:
        """What may follow `baseline.`, `goods.` or `firms.`."""
        for node in walk(self._nodes):
            if isinstance(node, t.Market) and node.head.name == owners[-1]:
                buys = any(isinstance(item, t.Trade) and item.buys for item in node.items)
                margin = ("markdown", "Perceived marginal cost over price") if buys else _MARKUP
                members = (margin, ("conduct", RESERVED["conduct"]))
                return [Entry(name, "let", about, node.head.span, node.span) for name, about in members]
            if isinstance(node, t.Data) and node.head.name == owners[-1]:
                return [Entry(name, "column", "", node.head.span, node.span) for name in _columns(node)]
        if owners[-1] in ("baseline", *(entry.name for entry in self.entries if entry.kind == "scenario")):
            return [
                x for x in self.entries if x.kind in ("param", "wedge", "var", "let", "report", "maximize", "market")
            ]
        return []


_MARKUP = "markup", "Price over perceived marginal revenue"


def _entries(node: t.Node) -> Iterator[Entry]:
    if isinstance(node, t.Named):
        kind = type(node).__name__.lower()
        if isinstance(node, t.Parameter):
            kind = "wedge" if node.wedge else "param"
        elif isinstance(node, t.Definition | t.Variable):
            kind = "var" if isinstance(node, t.Variable) else "report" if node.reported else "let"
        yield Entry(node.head.name, kind, getattr(node, "description", ""), node.head.span, node.span)
    if isinstance(node, t.Set):
        for letter in (index for index in node.head.indices if isinstance(index, t.Name)):
            yield Entry(letter.name, "letter", f"An index letter of `{node.head.name}`", letter.span, node.span)
    if isinstance(node, t.Equation) and node.multiplier:
        yield Entry(node.multiplier.name, "var", "The constraint's multiplier", node.multiplier.span, node.span)
    if label := getattr(node, "label", None):
        yield Entry(label.name, "equation", "", label.span, node.span)


def _columns(node: t.Data) -> list[str]:
    path = node.file
    with suppress(ModelError, OSError):
        if path.stat().st_size <= _LARGEST_TABLE_TO_OPEN:
            sheet = load_sheet(node.head.name, str(path), check_file_options(node))
            return [name if name.isidentifier() else f'"{name}"' for name in map(str, sheet.frame.columns)]
    return []


def _rank(entry: Entry, is_called: bool) -> tuple[bool, bool]:
    return (entry.kind in ("function", "built-in")) != is_called, entry.kind in ("equation", "scenario")


def _holds(span: Span | None, source: Source, offset: int) -> bool:
    return span is not None and span.source == source and span.start <= offset <= span.end


def _is_prose(line: str) -> bool:
    """Whether the line so far ends inside a comment or a text."""
    return bool(re.search(r'["#]', re.sub(r'"[^"]*"', "", line)))


def _owners(line: str) -> list[str]:
    """The names before the dots that lead to the line's last word."""
    found = _PATH_BEFORE.search(line)
    return found[1].split(".")[:-1] if found else []
