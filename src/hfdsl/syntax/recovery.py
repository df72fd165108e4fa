"""Error recovery: blanks a statement that does not parse, so that the rest of the file can still be read."""

from __future__ import annotations

import re

_TEXT_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*')
_CONTINUED_LINE = re.compile(r"(?:[-+*/^=,<>~(\[]|\b(?:and|or|not|if|else|perp))\s*$")


def blank_statement(text: str, joined: str | None, offset: int) -> tuple[str, range]:
    """Overwrites the statement at `offset` with spaces, together with any block that it opens.

    Args:
        text: The model's text.
        joined: The result of `join_lines` for that text, or None if a quote or a bracket is unmatched. The
            statement's extent is then guessed from its operators and its indentation.
        offset: Where the syntax error is.

    Returns:
        The new text, in which all else keeps its offset and its line, and the offsets that the statement covered.
    """
    code = _TEXT_OR_COMMENT.sub(lambda match: " " * len(match[0]), joined or text)[: len(text)]
    start, end = _line_bounds(code, offset) if joined else _guess_statement_bounds(code, offset)
    depth = 0
    outer_braces = set()
    for brace in re.finditer("[{}]", code[start:]):
        position = start + brace.start()
        if position >= end and depth == 0:
            break
        if brace[0] == "{" or depth > 0:
            depth += 1 if brace[0] == "{" else -1
            end = max(end, _line_bounds(code, position)[1])
        elif joined is not None or position != offset:
            # This brace closes the block around the statement. It stays, unless it is itself the unmatched bracket.
            outer_braces.add(position)
    if depth > 0:
        end = len(text)
    blanks = "".join(text[i] if i in outer_braces or text[i] == "\n" else " " for i in range(start, end))
    return text[:start] + blanks + text[end:], range(start, end)


def _line_bounds(code: str, offset: int) -> tuple[int, int]:
    """Returns the offsets at which the line around `offset` starts and ends, without its line end."""
    return code.rfind("\n", 0, offset) + 1, (code + "\n").find("\n", offset)


def _line_at(code: str, offset: int) -> str:
    start, end = _line_bounds(code, offset)
    return code[start:end]


def _guess_statement_bounds(code: str, offset: int) -> tuple[int, int]:
    """Returns the likely start and end of the statement around `offset`, without relying on its brackets.

    A line belongs to the statement above it if that ends in an operator, or if it is indented further.
    """
    start, end = _line_bounds(code, offset)
    while start and _CONTINUED_LINE.search(_line_at(code, start - 1)):
        start = _line_bounds(code, start - 1)[0]
    last_line = code[start:end]
    first_indent = _indent_width(last_line)
    while end < len(code):
        next_line = _line_at(code, end + 1)
        is_indented = next_line.strip() and _indent_width(next_line) > first_indent
        if not _CONTINUED_LINE.search(last_line) and not is_indented:
            break
        last_line, end = next_line, end + 1 + len(next_line)
    return start, end


def _indent_width(line: str) -> int:
    return len(line) - len(line.lstrip())
