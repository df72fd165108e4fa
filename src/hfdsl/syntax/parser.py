"""Parses a model's text into its statements, and reports all its syntax errors at once.

It recovers from an error by blanking the statement that holds it, so that the rest of the file can still be read.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hfdsl.errors import MAX_ERRORS_SHOWN, ErrorCollector, ModelError, Source, Span
from hfdsl.support import limits
from hfdsl.support.cache import content_key
from hfdsl.support.garbage_collection import collection_paused
from hfdsl.support.object_cache import load_object, store_object
from hfdsl.support.text_files import read_text
from . import ast
from .hints import explain_syntax_error
from .lines import join_lines

if TYPE_CHECKING:
    from lark import ParseTree

# The levels of the parse tree that are not operators: blocks and the statement above an expression, names and indices
# below it. They are allowed on top of `limits.CHAIN`, so that a chain of just that length still parses.
_STATEMENT_DEPTH = 10
_TEXT_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*')
_CONTINUED_LINE = re.compile(r"(?:[-+*/^=,<>~(\[]|\b(?:and|or|not|if|else|perp))\s*$")


def read_source(path: Path) -> Source:
    """Reads a model file's text. Raises `ModelError` if the file cannot be read or is too large."""
    return Source(path.name, read_text(path, limits.MODEL_BYTES), path.parent)


@collection_paused()
def parse_file(path: Path) -> ast.Nodes:
    """Returns the statements of the file at `path`, from the cache if its text was parsed before.

    Raises `ModelError` if the file cannot be read or parsed, or if it holds nothing but a title.
    """
    source = read_source(path)
    key = content_key(source.name, source.text, str(source.folder))
    if (nodes := load_object("trees", key)) is None:
        nodes = parse(source)
        store_object("trees", key, nodes)
    if all(isinstance(node, ast.Title) and not node.bases for node in nodes):
        hint = "Declare its variables and equations, or start from a bundled model with `hfdsl new`."
        raise ModelError("the file holds no model", nodes[0].span if nodes else Span(source, 0, 0), hint)
    return nodes


def parse(source: Source) -> ast.Nodes:
    """Returns the statements of a text, or raises one `ModelError` that holds all its syntax errors."""
    errors = ErrorCollector()
    nodes, _ = parse_with_recovery(source, errors)
    errors.raise_if_any()
    return nodes


@collection_paused()
def parse_with_recovery(source: Source, errors: ErrorCollector) -> tuple[ast.Nodes, list[Span]]:
    """Parses as much of `source` as it can.

    Each syntax error is added to `errors`. The statement that holds it is then overwritten with spaces ("blanked"), and
    the text is parsed again.

    Returns:
        The statements that parse, and the spans of those that were blanked. There are no statements if the errors are
        too many, or if blanking makes no progress.
    """
    text = source.text
    dropped: list[Span] = []
    while len(dropped) <= MAX_ERRORS_SHOWN:
        joined = None
        try:
            joined = join_lines(replace(source, text=text))
            return _parse_joined(source, joined), dropped
        except ModelError as error:
            # The message quotes the original text, and not the one with blanks in it.
            error.span = replace(error.span, source=source) if error.span else None
            errors.add(error)
            if error.span is None:
                break
            remaining, blanked = _blank_statement(text, joined, error.span.start)
            if remaining == text:
                break
            text = remaining
            dropped.append(Span(source, blanked.start, blanked.stop))
    return (), dropped


def _parse_joined(source: Source, joined: str) -> ast.Nodes:
    """Parses `joined`, the source's text after `join_lines`. Raises `ModelError` at the first syntax error."""
    # Lark is slow to import, and a file whose tree is cached does not need it.
    from lark import UnexpectedInput

    from .lalr_table import load_lalr_parser
    from .transformer import AstBuilder

    parser = load_lalr_parser()
    try:
        tree = parser.parse(joined)
    except UnexpectedInput as error:
        raise explain_syntax_error(source, joined, error, parser) from None
    _check_depth(tree, source)
    return AstBuilder(source).build(tree)


def _check_depth(tree: ParseTree, source: Source) -> None:
    """Raises `ModelError` if `tree` is too deep for later stages, which recurse over it.

    A long chain such as `a + b + c + ...` counts, since each operator adds one level.
    """
    level = [tree]
    for _ in range(limits.CHAIN + _STATEMENT_DEPTH):
        level = [child for node in level for child in node.children if isinstance(child, type(tree))]
    if level:
        span = Span(source, level[0].meta.start_pos, level[0].meta.end_pos)
        raise ModelError(f"this expression chains over {limits.CHAIN} operators", span, "Name its parts with `let`.")


def _blank_statement(text: str, joined: str | None, offset: int) -> tuple[str, range]:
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
    """Returns the likely start and end of the statement around `offset` in `code`, without relying on brackets.

    A line is taken to continue the statement if the line above ends in an operator, a comma or an opening bracket. So
    is a later line that is indented further than the statement's first line.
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
