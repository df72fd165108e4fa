"""Checks of the form of syntax nodes, which need to know nothing else about the model."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from hfdsl.errors import ModelError, pluralize, suggest
from hfdsl.syntax import ast

_Node = TypeVar("_Node", bound=ast.Node)


def nodes_of_kind(nodes: Iterable[ast.Node], kind: type[_Node]) -> list[_Node]:
    """Returns those of the nodes that are of the class `kind`, in order."""
    return [node for node in nodes if isinstance(node, kind)]


def at_most_one(lines: Sequence[_Node], message: str, hint: str = "Keep one.") -> _Node | None:
    """Returns the only item of `lines`, or None if there is none.

    If there are more, raises `ModelError` with `message` and `hint` at the second one.
    """
    if len(lines) > 1:
        raise ModelError(message, lines[1].span, hint)
    return lines[0] if lines else None


def bare_name(node: ast.Node) -> str:
    """Returns the name that `node` is, or its text in the source if it is anything but a name without indices."""
    return node.name if isinstance(node, ast.Name) and not node.indices else node.span.text


def plain_name(node: ast.Node, expected: str) -> str:
    """Returns the text of `node` if it is a name with no dots and no indices.

    Otherwise raises `ModelError`. `expected` says what should stand there, such as "an index letter".
    """
    if not isinstance(node, ast.Name) or node.indices or len(node.path) > 1:
        raise ModelError(f"{expected} must stand here", node.span)
    return node.name


def check_argument_count(call: ast.Call, count: int) -> None:
    """Raises unless the call has exactly `count` positional arguments."""
    if len(call.arguments) != count:
        message = f"`{call.function.name}` takes {pluralize(count, 'argument')}, but is given {len(call.arguments)}"
        raise ModelError(message, call.span)


def check_keywords(call: ast.Call, allowed: tuple[str, ...] = ()) -> None:
    """Raises if the call has a keyword argument that is not `allowed`."""
    for keyword in call.keywords:
        if keyword.name not in allowed:
            hint = suggest(keyword.name, allowed, "To compare two values, write `==`.")
            raise ModelError(f"`{call.function.name}` has no option `{keyword.name}`", keyword.span, hint)


def trade_line(market: ast.Market) -> ast.Trade:
    """Returns the market's `sells` or `buys` line, and raises unless it has exactly one."""
    return _single_line(market, ast.Trade, "`sells` or `buys`", "sells y[f] at p[f]")


def conduct_line(market: ast.Market) -> ast.Conduct:
    """Returns the market's `conduct` line, and raises unless it has exactly one."""
    return _single_line(market, ast.Conduct, "`conduct`", "conduct cournot")


def _single_line(market: ast.Market, kind: type[_Node], keywords: str, example: str) -> _Node:
    """Returns the only line of the class `kind` in `market`. Raises `ModelError` if there are none or several.

    `keywords` is what the error calls such a line, and `example` is the line that its hint suggests adding.
    """
    name = market.head.name
    line = at_most_one(nodes_of_kind(market.items, kind), f"the market `{name}` has a second {keywords} line")
    if line is None:
        raise ModelError(f"the market `{name}` has no {keywords} line", market.head.span, f"Add `{example}`.")
    return line
