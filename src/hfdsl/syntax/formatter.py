"""Lays out a model's text: spaces and indents are set, and comments and line breaks stay where they are."""

from __future__ import annotations

import re
from dataclasses import replace

from hfdsl.errors import ModelError, Source
from . import ast as t
from .lines import join_lines
from .parser import parse
from .walk import walk

_TOKEN = re.compile(r'"[^"\n]*"|\.\.|(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|\*\*|[=!<>]=|\S')
_NO_SPACE_AFTER = {"(", "[", ".", "..", "^", "**"}
_NO_SPACE_BEFORE = {")", "]", ",", ";", ":", ".", "..", "^", "**"}
_INDENT = "    "


def formatted(source: Source) -> str:
    """Raises ModelError if the text does not parse. The result always parses to the same tree."""
    nodes = parse(source)
    layout, lines, start = _Layout(source, nodes), [], 0
    for written in source.text.split("\n"):
        lines.append(layout.line(start, start + len(written)))
        start += len(written) + 1
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip("\n")
    text += "\n" if text else ""
    if repr(parse(replace(source, text=text))) != repr(nodes):
        raise ModelError(f"formatting would change what `{source.name}` means, so it is left as it is")
    return text


class _Layout:
    def __init__(self, source: Source, nodes: tuple[t.Node, ...]) -> None:
        self._text, self._code = source.text, join_lines(source)
        self._depth = 0
        # Offsets that no space may stand after or before, where only the tree can tell; and those that end a description.
        self._tight_after: set[int] = set()
        self._tight_before: set[int] = set()
        self._descriptions: set[int] = set()
        self._list_braces: set[int] = set()
        self._is_continued = False
        for node in walk(nodes):
            self._mark(node)

    def _mark(self, node: t.Node) -> None:
        if isinstance(node, t.Operation) and len(node.operands) == 1 and node.operator != "not":
            self._tight_after.add(node.span.start)
        elif isinstance(node, t.Name) and node.indices:
            self._tight_before.add(self._code.rindex("[", 0, node.indices[0].span.start))
        elif isinstance(node, t.Call | t.Function):
            name = node.function if isinstance(node, t.Call) else node.head
            self._tight_before.add(self._code.index("(", name.span.end))
        elif isinstance(node, t.ListedMembers):
            opening, closing = self._code.index("{", node.span.start), node.span.end - 1
            self._tight_after.add(opening)
            self._tight_before.add(closing)
            self._list_braces |= {opening, closing}
        elif isinstance(node, t.Parameter | t.Variable | t.Definition) and node.description:
            self._descriptions.add(node.span.end)

    def line(self, start: int, end: int) -> str:
        tokens = list(_TOKEN.finditer(self._code, start, end))
        first = tokens[0].group() if tokens else ""
        blocks = [token.group() for token in tokens if token.start() not in self._list_braces]
        closes_block = first == "}" and tokens[0].start() not in self._list_braces
        line = _INDENT * (self._depth - closes_block + (self._is_continued and first not in (*")]}", "{")))
        for before, token in zip([None, *tokens], tokens, strict=False):
            if (
                before
                and token.end() in self._descriptions
                and token is tokens[-1]
                and token.start() > before.end() + 1
            ):
                line = _padded(line, token.start() - start)
            elif before and self._is_spaced(before, token):
                line += " "
            line += "^" if token.group() == "**" else token.group()
        comment = self._text.find("#", tokens[-1].end() if tokens else start, end)
        if comment >= 0:
            line = (_padded(line, comment - start) if tokens else line) + self._text[comment:end]
        self._depth += blocks.count("{") - blocks.count("}")
        if tokens:
            self._is_continued = self._code[end] != "\n" and not self._code[end:].lstrip().startswith("{")
        return line.rstrip()

    def _is_spaced(self, before: re.Match[str], token: re.Match[str]) -> bool:
        left, right = before.group(), token.group()
        if left[-1] == right[0] == ".":
            return True
        if left in _NO_SPACE_AFTER or right in _NO_SPACE_BEFORE or (left, right) == ("{", "}"):
            return False
        return before.start() not in self._tight_after and token.start() not in self._tight_before


def _padded(line: str, column: int) -> str:
    """Descriptions and comments keep their column, so that what its author lined up stays so."""
    return line.ljust(max(column, len(line) + 2))
