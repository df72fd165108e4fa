"""Parses text, and explains what does not parse."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from hfdsl.errors import MOST_FAULTS, Faults, ModelError, Source, Span, listing, suggest
from hfdsl.support import limits
from hfdsl.support.cache import content_key
from hfdsl.support.object_cache import load_object, store_object
from hfdsl.support.text_files import read_text
from . import ast as t
from .hints import habit_hint, invisible
from .keywords import RESERVED
from .lines import join_lines
from .recovery import blanked

_STATEMENTS = (
    "model", "data", "set", "param", "wedge", "var", "let", "function", "report", "market", "maximize", "calibrate",
    "estimate", "scenario", "sells", "buys", "conduct", "without", "start",
)  # fmt: skip
_OTHER_WORDS = {
    **dict.fromkeys(("minimize", "minimise", "min"), "Maximize its negative: `maximize gain = -cost over ...`."),
    **dict.fromkeys(("variable", "variables", "positive"), "Declare unknowns with `var`: `var x, y > 0`."),
    **dict.fromkeys(("varexo", "scalar", "const", "parameters"), "Declare what is known with `param`: `param a = 1`."),
    **dict.fromkeys(("initval", "guess", "init"), "Offer a first point with `start`: `start p[f] = 2 * cost[f]`."),
    **dict.fromkeys(("equation", "eq"), "An equation needs no keyword: `label: left = right`."),
}
_TERMINALS = {"NAME": "a name", "WORD": "a name", "NUMBER": "a number", "TEXT": "text in quotes", "_END": "a line end"}
_AROUND_AN_EXPRESSION = 10
_WORD = re.compile(r'\w+|"[^"\n]*"|[=!<>]=|\S')


def read_source(path: Path) -> Source:
    return Source(path.name, read_text(path, limits.MODEL_BYTES), path.parent)


def parse_file(path: Path) -> tuple[t.Node, ...]:
    source = read_source(path)
    key = content_key(source.name, source.text, str(source.folder))
    if (nodes := load_object("trees", key)) is None:
        store_object("trees", key, nodes := parse(source))
    if all(isinstance(node, t.Title) and node.extends is None for node in nodes):
        hint = "Declare its variables and equations, or start from a bundled model with `hfdsl new`."
        raise ModelError("the file holds no model", nodes[0].span if nodes else Span(source, 0, 0), hint)
    return nodes


def parse(source: Source) -> tuple[t.Node, ...]:
    faults = Faults()
    nodes, _ = parse_around_faults(source, faults)
    faults.raise_any()
    return nodes


def parse_around_faults(source: Source, faults: Faults) -> tuple[tuple[t.Node, ...], list[Span]]:
    """The statements that parse, and the places of those that do not, whose faults it adds."""
    text = source.text
    dropped: list[Span] = []
    while len(dropped) <= MOST_FAULTS:
        joined = None
        try:
            joined = join_lines(replace(source, text=text))
            return _parse_joined(source, joined), dropped
        except ModelError as error:
            error.span = replace(error.span, source=source) if error.span else None
            faults.add(error)
            before = text
            text, place = blanked(text, joined, error.span.start) if error.span else (text, range(0))
            if text == before:
                break
            dropped.append(Span(source, place.start, place.stop))
    return (), dropped


def _parse_joined(source: Source, text: str) -> tuple[t.Node, ...]:
    from lark import UnexpectedInput

    from .lalr_table import lalr_parser
    from .transformer import Builder

    try:
        tree = lalr_parser().parse(text)
    except UnexpectedInput as error:
        raise _explain(source, text, error) from None
    _check_depth(tree, source)
    return Builder(source).build(tree)


def _check_depth(tree: Any, source: Source) -> None:
    """`a + b + c` is as deep as it is long, and every later stage reads a tree by recursion."""
    level = [tree]
    for _ in range(limits.CHAIN + _AROUND_AN_EXPRESSION):
        level = [child for node in level for child in node.children if hasattr(child, "children")]
    if level:
        span = Span(source, level[0].meta.start_pos, level[0].meta.end_pos)
        raise ModelError(f"this expression chains over {limits.CHAIN} operators", span, "Name its parts with `let`.")


def _explain(source: Source, text: str, error: Any) -> ModelError:
    ended = hasattr(error, "token") and error.token.type == "$END"
    at = min(len(text.rstrip()) if ended else error.pos_in_stream, len(source.text))
    match = _WORD.match(text, at)
    found = match.group() if match else ""
    span = Span(source, at, at + len(found))
    expected = error.interactive_parser.accepts()
    start = max(text.rfind(mark, 0, at) for mark in "\n;{") + 1
    first = _WORD.search(text, start, at)
    if first and first.group() == "start" and re.fullmatch(r"\s+[^\W\d][^=]*=?", text[first.end() : span.end]):
        hint = "Write `start p[f] = value` for one variable, outside any block but a scenario."
        return ModelError("this `start` cannot be read", Span(source, *first.span()), hint)
    if first and first.group() not in RESERVED and re.fullmatch(r"\s+[^\W\d]\w*\s*\S*", text[first.end() : span.end]):
        hint = _OTHER_WORDS.get(first.group().lower()) or suggest(first.group(), _STATEMENTS)
        if hint:
            return ModelError(f"`{first.group()}` does not start a statement", Span(source, *first.span()), hint)
    if first and found in RESERVED and "NAME" in expected and source.text.count("\n", start, at) == 0:
        return ModelError(f"`{found}` is a reserved word", span, "Choose another name.")
    if name := invisible(found):
        return ModelError(f"there is a hidden character here: {name}", span, "Type this word again.")
    message = f"unexpected `{found}`" if found else "the statement ends too soon"
    if hint := habit_hint(text[start:at], text[at:]):
        return ModelError(message, span, hint)
    if "\n" in source.text[start:at]:
        return ModelError(
            message, span, f"The statement began on line {Span(source, start, at).line} and is not complete."
        )
    return ModelError(message, span, _hint(found, expected))


def _hint(found: str, expected: set[str]) -> str:
    if found == "=" and "_END" in expected:
        return "To compare two values, write `==`."
    if "NUMBER" in expected:
        return "A number, a name or `(` must come here."
    if "STAR" in expected and (found[:1].isalnum() or found == "("):
        return "An operator is missing. Write a product with `*`."
    if "STAR" in expected and "EQUAL" in expected and "_END" not in expected:
        return "An equation is written `left = right`. To continue a line, end it with an operator."
    from .lalr_table import lalr_parser

    words = {
        _TERMINALS.get(name) or listing([lalr_parser().get_terminal(name).pattern.value])
        for name in expected - {"$END", "_DOT_CONDUCT", "_START"}
    }
    return f"Expected {' or '.join(sorted(words))}." if 0 < len(words) <= 7 else ""
