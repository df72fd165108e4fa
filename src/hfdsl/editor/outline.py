"""Answers an editor's questions about a place in a model's text, which may be unfinished."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from hfdsl.data.readers.sheet import load_sheet
from hfdsl.errors import ErrorCollector, ModelError, Source, Span
from hfdsl.model.check.file_options import check_file_options
from hfdsl.model.check.includes import merge_extended_files
from hfdsl.model.ir.reductions import REDUCTIONS
from hfdsl.model.resolve.calls import BUILT_IN_FUNCTIONS
from hfdsl.model.resolve.draws import DISTRIBUTIONS
from hfdsl.support.resources import bundled_models, find_model
from hfdsl.syntax import ast
from hfdsl.syntax.keywords import CONDUCTS, CONTEXTUAL_WORDS, FILE_OPTION_WORDS, RESERVED_WORDS
from hfdsl.syntax.parser import parse_with_recovery
from hfdsl.syntax.walk import walk
from .copying import named_files

_PATH_BEFORE = re.compile(r"((?:[^\W\d]\w*\.)*)\w*$")
_FUNCTION, _DISTRIBUTION = "A built-in function", "A distribution: `param x ~ NAME(...)`"
_KEYWORDS = {
    **RESERVED_WORDS,
    **{word: "" for word in CONTEXTUAL_WORDS if word not in FILE_OPTION_WORDS},
    "as": '`extends "a", "b" as other` gives the prefix `other_` to each name of "b" that "a" has too',
    "like": '`columns(products) like "cost*"` picks columns by a pattern',
    "start": "`start p[f] = 2 * cost[f]` offers the solver a first point",
}
# A `data` line up to a word that stands where an option may. Its texts have been emptied.
_BEFORE_FILE_OPTION = re.compile(r'\s*data\s+\w+\s*=\s*""(?!.*\bwhere\s)(.*["\d])?\s+\w*')
_MARKUP = "markup", "Price over perceived marginal revenue"
_BUILT_IN = {
    **dict.fromkeys(BUILT_IN_FUNCTIONS, _FUNCTION),
    **{x: f"{_FUNCTION}. {_DISTRIBUTION}" if x in BUILT_IN_FUNCTIONS else _DISTRIBUTION for x in DISTRIBUTIONS},
    **dict.fromkeys(REDUCTIONS, "Runs over a set: `NAME(x[f] for f in SET)`"),
    "ces": "`ces(rho, a, K, 1 - a, L)` or `ces(rho, a[f], x[f] for f in SET)`: "
    "a CES aggregate, Cobb-Douglas at rho = 0",
}
# Completion reads a table for the names of its columns. A larger one would stall typing.
_MAX_TABLE_BYTES = 5_000_000


@dataclass(frozen=True)
class OutlineItem:
    """A word that the editor can explain or complete.

    Attributes:
        kind: What it is, such as "param", "market" or "keyword".
        name_span: Where it is declared, or None if it is not. For a file's name, this is the start of that file.
        statement: The whole statement that declares it, if any does.
    """

    name: str
    kind: str
    description: str = ""
    name_span: Span | None = None
    statement: Span | None = None


_BUILT_IN_ITEMS = [
    *(OutlineItem(name, "built-in", description.replace("NAME", name)) for name, description in _BUILT_IN.items()),
    *(OutlineItem(name, "conduct", description) for name, description in CONDUCTS.items()),
    *(OutlineItem(name, "keyword", description) for name, description in _KEYWORDS.items()),
]
_FILE_OPTION_ITEMS = [
    *(OutlineItem(name, "keyword", description) for name, description in FILE_OPTION_WORDS.items()),
    OutlineItem("where", "keyword", "`where sales > 0` keeps the rows that meet a condition"),
]


class Outline:
    """The names that a model declares, with those of the files that it extends. Lines that do not parse are skipped."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._nodes_in_file = self._nodes = parse_with_recovery(source, ErrorCollector())[0]
        with suppress(ModelError):
            self._nodes = merge_extended_files(self._nodes_in_file, source.folder / source.name)
        self.items = list(dict.fromkeys(item for node in walk(self._nodes) for item in _declared_items(node)))

    def meaning(self, offset: int) -> OutlineItem | None:
        """Returns what the word or file name at the character `offset` stands for, or None if that is not known."""
        if file := self._file_at(offset):
            return file
        end = offset + len(re.split(r"\W", self.source.text[offset:], maxsplit=1)[0])
        line = self._line_before(end)
        word = re.split(r"\W", line)[-1]
        if _ends_in_comment_or_string(line) or not word:
            return None
        if options := _file_options_at_end(line):
            return next((item for item in options if item.name == word), None)
        if qualifiers := _qualifiers(line):
            return next((item for item in self._members(qualifiers) if item.name == word), None)
        candidates = [x for x in (*self._arguments_at(offset), *self.items, *_BUILT_IN_ITEMS) if x.name == word]
        # Functions, labels and scenarios have names of their own, so one word can mean several things.
        is_called = self.source.text[end : end + 1] == "("
        candidates.sort(key=lambda x: (not _covers(x.name_span, self.source, offset), _rank(x, is_called)))
        return candidates[0] if candidates else None

    def completions(self, offset: int) -> list[OutlineItem]:
        """Returns what may be typed at this character offset, one item for each name."""
        line = self._line_before(offset)
        if re.search(r'\bextends\s+(?:"[^"]*"(?:\s*as\s+\w+)?\s*,\s*)*"[^"]*$', line):
            nearby = [path.name for path in self.source.folder.glob("*.hfm") if path.name != self.source.name]
            return [OutlineItem(name, "file") for name in (*nearby, *bundled_models())]
        if _ends_in_comment_or_string(line):
            return []
        if options := _file_options_at_end(line):
            return options
        if re.search(r"\bconduct(\s+|\s*=\s*)(.*\belse\s+)?\w*$", line):
            return [item for item in _BUILT_IN_ITEMS if item.kind == "conduct"]
        if qualifiers := _qualifiers(line):
            return self._members(qualifiers)
        declared = [item for item in self.items if item.kind != "equation"]
        candidates = [*self._arguments_at(offset), *declared, *_BUILT_IN_ITEMS]
        # Of several items with one name, the first is kept.
        return list({item.name: item for item in reversed(candidates)}.values())[::-1]

    def _line_before(self, offset: int) -> str:
        """Returns the text from the start of the offset's line up to the offset."""
        return self.source.text[self.source.text.rfind("\n", 0, offset) + 1 : offset]

    def _file_at(self, offset: int) -> OutlineItem | None:
        """Returns an item for the file whose quoted name is at `offset`, or None if no existing file is named there."""
        for text, is_model in named_files(self._nodes_in_file):
            if _covers(text.span, self.source, offset):
                with suppress(ModelError):
                    path = find_model(text.value, self.source.folder) if is_model else self.source.folder / text.value
                    if path.is_file():
                        start_of_file = Span(Source(path.name, "", path.parent), 0, 0)
                        return OutlineItem(text.value, "file", str(path), start_of_file)
        return None

    def _arguments_at(self, offset: int) -> list[OutlineItem]:
        """Returns the arguments of the `function` statement that the offset is in."""
        arguments = []
        for node in walk(self._nodes_in_file):
            if isinstance(node, ast.Function) and _covers(node.span, self.source, offset):
                arguments += [OutlineItem(x.name, "argument", "", x.span, node.span) for x in node.arguments]
        return arguments

    def _members(self, qualifiers: list[str]) -> list[OutlineItem]:
        """Returns the names that may follow a dot. `qualifiers` are the names before the dots, and the last decides.

        After a market come its markup or markdown, and `conduct`. After a table come its columns. After a scenario come
        the model's quantities, markets and `maximize` blocks.
        """
        for node in walk(self._nodes):
            if isinstance(node, ast.Market) and node.head.name == qualifiers[-1]:
                buys = any(isinstance(line, ast.Trade) and line.buys for line in node.items)
                margin = ("markdown", "Perceived marginal cost over price") if buys else _MARKUP
                members = (margin, ("conduct", RESERVED_WORDS["conduct"]))
                return [OutlineItem(name, "let", text, node.head.span, node.span) for name, text in members]
            if isinstance(node, ast.Data) and node.head.name == qualifiers[-1]:
                return [OutlineItem(name, "column", "", node.head.span, node.span) for name in _columns(node)]
        if qualifiers[-1] in ("baseline", *(item.name for item in self.items if item.kind == "scenario")):
            return [x for x in self.items if x.kind in ("param", "wedge", "var", "let", "report", "maximize", "market")]
        return []


def _declared_items(node: ast.Node) -> Iterator[OutlineItem]:
    """Yields the names that one node declares: its own, its index letters, its multiplier and its label."""
    if isinstance(node, ast.Declaration):
        kind = "var" if isinstance(node, ast.Variable) else type(node).__name__.lower()
        if isinstance(node, ast.Parameter):
            kind = "wedge" if node.is_wedge else "param"
        elif isinstance(node, ast.Definition):
            kind = "report" if node.is_report else "let"
        yield OutlineItem(node.head.name, kind, getattr(node, "description", ""), node.head.span, node.span)
    if isinstance(node, ast.Set):
        for letter in (index for index in node.head.indices if isinstance(index, ast.Name)):
            yield OutlineItem(letter.name, "letter", f"An index letter of `{node.head.name}`", letter.span, node.span)
    if isinstance(node, ast.Equation) and node.multiplier:
        yield OutlineItem(node.multiplier.name, "var", "The constraint's multiplier", node.multiplier.span, node.span)
    if label := getattr(node, "label", None):
        yield OutlineItem(label.name, "equation", "", label.span, node.span)


def _columns(node: ast.Data) -> list[str]:
    """Returns the columns of a `data` statement's file, as a model must spell them, or none if it cannot be read."""
    path = node.file
    with suppress(ModelError, OSError):
        if path.stat().st_size <= _MAX_TABLE_BYTES:
            sheet = load_sheet(node.head.name, str(path), check_file_options(node.options))
            return [name if name.isidentifier() else f'"{name}"' for name in map(str, sheet.frame.columns)]
    return []


def _file_options_at_end(line: str) -> list[OutlineItem]:
    """Returns the words that may end `line` if it ends among the options of a `data` statement, and otherwise none."""
    statement = _BEFORE_FILE_OPTION.fullmatch(re.sub(r'"[^"]*"', '""', line).rpartition(";")[2])
    given = re.findall(r"\w+", statement[1] or "") if statement else []
    return [item for item in _FILE_OPTION_ITEMS if statement and item.name not in given]


def _rank(item: OutlineItem, is_called: bool) -> tuple[bool, bool]:
    """Returns a key that sorts the likeliest meaning of a word first, among items of the same name.

    `is_called` says whether a `(` follows the word. Functions sort first if it does, and last if not. Apart from that,
    equations' labels and scenarios sort after other items.
    """
    return (item.kind in ("function", "built-in")) != is_called, item.kind in ("equation", "scenario")


def _covers(span: Span | None, source: Source, offset: int) -> bool:
    """Returns whether the span is in this source and holds the offset, both ends included."""
    return span is not None and span.source == source and span.start <= offset <= span.end


def _ends_in_comment_or_string(line: str) -> bool:
    """Returns whether the end of `line` lies inside a comment, or inside a string that has not been closed."""
    return bool(re.search(r'["#]', re.sub(r'"[^"]*"', "", line)))


def _qualifiers(line: str) -> list[str]:
    """Returns the dotted names that come before the last word of `line`. A line that ends in `a.b.c` gives [a, b]."""
    match = _PATH_BEFORE.search(line)
    return match[1].split(".")[:-1] if match else []
