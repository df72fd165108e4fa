"""Formats a model's text: it sets spaces and indents, and leaves comments and line breaks where they are."""

import re
from dataclasses import replace

from hfdsl.errors import ModelError, Source
from . import ast
from .lines import join_lines
from .parser import parse
from .walk import walk

_TOKEN = re.compile(r'"[^"\n]*"|\.\.|(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|\*\*|[=!<>]=|\S')
_NO_SPACE_AFTER = {"(", "[", ".", "..", "^", "**"}
_NO_SPACE_BEFORE = {")", "]", ",", ";", ":", ".", "..", "^", "**"}
_INDENT = "    "


def format_source(source: Source) -> str:
    """Returns the text of `source`, formatted.

    Raises `ModelError` if the text does not parse, or if the formatted text would parse to a different tree.
    """
    nodes = parse(source)
    formatter = _LineFormatter(source, nodes)
    lines, start = [], 0
    for line in source.text.split("\n"):
        lines.append(formatter.format_line(start, start + len(line)))
        start += len(line) + 1
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip("\n")
    text += "\n" if text else ""
    # A node's `repr` leaves out its span, so this compares the trees regardless of positions.
    if repr(parse(replace(source, text=text))) != repr(nodes):
        raise ModelError(f"formatting would change what `{source.name}` means, so it is left as it is")
    return text


class _LineFormatter:
    """Formats the lines of one source. They must be given in order, since each line's indent follows from the last."""

    def __init__(self, source: Source, nodes: ast.Nodes) -> None:
        self._text, self._code = source.text, join_lines(source)
        self._block_depth = 0
        self._is_continued = False
        # The offsets of tokens whose role only the tree can tell, such as a minus that is a sign.
        self._no_space_after: set[int] = set()
        self._no_space_before: set[int] = set()
        self._description_ends: set[int] = set()
        self._list_braces: set[int] = set()
        for node in walk(nodes):
            self._record_special_tokens(node)

    def _record_special_tokens(self, node: ast.Node) -> None:
        """Records the offsets of any tokens of `node` that are spaced in a special way.

        These are a unary sign, the bracket before indices, the parenthesis of a call, the braces of a list of elements,
        and a declaration's description.
        """
        if isinstance(node, ast.Operation) and len(node.operands) == 1 and node.operator != "not":
            self._no_space_after.add(node.span.start)
        elif isinstance(node, ast.Name) and node.indices:
            self._no_space_before.add(self._code.rindex("[", 0, node.indices[0].span.start))
        elif isinstance(node, ast.Call | ast.Function):
            name = node.function if isinstance(node, ast.Call) else node.head
            self._no_space_before.add(self._code.index("(", name.span.end))
        elif isinstance(node, ast.ListedMembers):
            opening, closing = self._code.index("{", node.span.start), node.span.end - 1
            self._no_space_after.add(opening)
            self._no_space_before.add(closing)
            self._list_braces |= {opening, closing}
        elif isinstance(node, ast.Parameter | ast.Variable | ast.Definition) and node.description:
            self._description_ends.add(node.span.end)

    def format_line(self, start: int, end: int) -> str:
        """Returns the formatted line between two offsets of the source, and updates the indent for the next line."""
        tokens = list(_TOKEN.finditer(self._code, start, end))
        line = self._indent_before(tokens[0] if tokens else None)
        for previous, token in zip([None, *tokens], tokens, strict=False):
            is_description = token is tokens[-1] and token.end() in self._description_ends
            if previous and is_description and token.start() > previous.end() + 1:
                line = _pad_to_column(line, token.start() - start)
            elif previous and self._needs_space(previous, token):
                line += " "
            line += "^" if token.group() == "**" else token.group()
        comment_start = self._text.find("#", tokens[-1].end() if tokens else start, end)
        if comment_start >= 0:
            line = (_pad_to_column(line, comment_start - start) if tokens else line) + self._text[comment_start:end]

        outside_lists = [token.group() for token in tokens if token.start() not in self._list_braces]
        self._block_depth += outside_lists.count("{") - outside_lists.count("}")
        if tokens:
            self._is_continued = self._code[end] != "\n" and not self._code[end:].lstrip().startswith("{")
        return line.rstrip()

    def _indent_before(self, first: re.Match[str] | None) -> str:
        """Returns the indent of a line whose first token is `first`, which is None for a line without code.

        There is one step for each open block, and one more if the line continues a statement.
        """
        depth = self._block_depth
        if first and first.group() == "}" and first.start() not in self._list_braces:
            depth -= 1
        if self._is_continued and not (first and first.group() in (")", "]", "}", "{")):
            depth += 1
        return _INDENT * depth

    def _needs_space(self, previous: re.Match[str], token: re.Match[str]) -> bool:
        """Tells whether a space goes between two adjacent tokens."""
        left, right = previous.group(), token.group()
        if left[-1] == right[0] == ".":
            return True  # Without it, `1. ..3` would be read as other tokens.
        if left in _NO_SPACE_AFTER or right in _NO_SPACE_BEFORE or (left, right) == ("{", "}"):
            return False
        return previous.start() not in self._no_space_after and token.start() not in self._no_space_before


def _pad_to_column(line: str, column: int) -> str:
    """Pads a line to `column`, by at least two spaces, so that aligned comments and descriptions stay aligned."""
    return line.ljust(max(column, len(line) + 2))
