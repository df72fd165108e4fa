"""Merges statements: a file's with those of the file that it extends, or a model's with a scenario's replacements."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.ir.statements import Origin
from hfdsl.support.resources import find_model
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse_file
from .market_imports import expand_imported_markets, inherit_from_replaced_market


def read_declarations(path: Path, including: tuple[Path, ...] = ()) -> t.Nodes:
    """Parses a file and merges it with what it extends. `including` lists the files through which it was reached."""
    return with_base(parse_file(path), path, including)


def with_base(nodes: t.Nodes, path: Path, including: tuple[Path, ...] = ()) -> t.Nodes:
    """Merges the statements of the file at `path` with those of the files that it or its markets extend.

    Changes of conduct are applied too. `including` lists the files through which it was reached, to detect circles.
    """
    including = (*including, path.resolve())
    nodes = tuple(_with_market_base(node, including) for node in nodes)
    titles = [node for node in nodes if isinstance(node, t.Title)]
    if len(titles) > 1:
        raise ModelError("a file has one `model` line", titles[1].span, "Remove this one.")
    if titles and titles[0].extends:
        return replaced(_read_base(titles[0].extends, including), nodes, adding=True)
    statements = tuple(node for node in nodes if not isinstance(node, t.ConductChange))
    return replaced(statements, [node for node in nodes if isinstance(node, t.ConductChange)], adding=False)


def _read_base(file: t.Text, including: tuple[Path, ...]) -> t.Nodes:
    """Reads the statements of the file that is named after `extends`. It must not be one of the files `including`."""
    with Origin(file.span).error_location():
        path = find_model(file.value, file.span.source.folder)
        if path.resolve() in including:
            raise ModelError(f"`{path.name}` ends up extending itself")
    return read_declarations(path, including)


def _with_market_base(node: t.Node, including: tuple[Path, ...]) -> t.Node:
    """Reads the `base` of a market that extends a file, also inside a scenario. Other statements stay as they are."""
    if isinstance(node, t.Scenario):
        return replace(node, changes=tuple(_with_market_base(change, including) for change in node.changes))
    if isinstance(node, t.Market) and node.extends:
        return replace(node, base=_read_base(node.extends, including))
    return node


def _replacement_key(node: t.Node) -> tuple[str, str] | None:
    """Returns a statement's kind of name, and its name. A statement replaces the one that has the same key.

    A statement with neither a name nor a label has no key, and cannot be replaced.
    """
    kind = type(node).__name__.lower()
    if isinstance(node, t.Title):
        return "title", ""
    if isinstance(node, t.Equation | t.Calibrate | t.Estimate | t.Requirement):
        return (kind, node.label.name) if node.label else None
    if isinstance(node, t.Directive):
        return node.word.name, node.label.name
    if isinstance(node, t.Function | t.Scenario):
        return kind, node.head.name
    # The other declarations share one kind, so that a `var` can replace a `param`.
    return ("name", node.head.name) if isinstance(node, t.Named) else None


def block_lines(node: t.Node) -> t.Nodes:
    """Returns the statements in the braces of a `market` or a `maximize`, and none for any other node."""
    if isinstance(node, t.Market):
        return node.items
    return node.constraints if isinstance(node, t.Maximize) else ()


def _all_statements(nodes: Iterable[t.Node]) -> Iterator[t.Node]:
    """Yields each statement, followed by the lines of its block."""
    for node in nodes:
        yield node
        yield from block_lines(node)


def _replace_statement(node: t.Node, old: t.Node, new: t.Node) -> t.Node:
    """Returns `new` if `node` is `old`, a changed copy if `old` is a line of its block, and otherwise `node` itself.

    A new constraint keeps the old one's multiplier, and a market that extends a file inherits from the old market.
    """
    if node is old:
        if isinstance(old, t.Market) and isinstance(new, t.Market) and new.base:
            return inherit_from_replaced_market(old, new)
        if isinstance(old, t.Equation) and isinstance(new, t.Equation):
            return replace(new, multiplier=old.multiplier)
        return new
    if not any(line is old for line in block_lines(node)):
        return node
    lines = tuple(_replace_statement(line, old, new) for line in block_lines(node))
    fields: dict[str, Any] = {"items" if isinstance(node, t.Market) else "constraints": lines}
    return replace(node, **fields)


def replaced(base: t.Nodes, changes: Sequence[t.Node], adding: bool) -> t.Nodes:
    """Returns `base` with each of the `changes` in the place of the statement that has its name or label.

    Then the markets that extend a file are written out, and last the changes of conduct are applied.

    Args:
        may_add: Whether a change that replaces nothing is appended, as in an extending file. If not, it is an error.
    """
    # The lines of a block that is rewritten in full go with it, so a change that has one of their names is new.
    rewritten = {_replacement_key(x) for x in changes if block_lines(x) and not (isinstance(x, t.Market) and x.base)}
    discarded = {id(x) for node in base if adding and _replacement_key(node) in rewritten for x in block_lines(node)}
    nodes, seen_keys = base, set()
    appended: list[t.Node] = []
    for change in changes:
        key = _replacement_key(change)
        if key is None:
            if adding and not isinstance(change, t.ConductChange):
                appended.append(change)
            continue
        _, name = key
        if key in seen_keys:
            raise ModelError(f"`{name}` is declared twice", change.span, "Rename or remove one of them.")
        seen_keys.add(key)
        targets = [x for x in _all_statements(nodes) if _replacement_key(x) == key and id(x) not in discarded]
        if len(targets) > 1:
            hint = "Give those equations different labels, or replace a whole block."
            raise ModelError(f"more than one equation has the label `{name}`", change.span, hint)
        if targets:
            nodes = tuple(_replace_statement(node, targets[0], change) for node in nodes)
        elif adding:
            appended.append(change)
        else:
            similar_keys = [_replacement_key(node) for node in _all_statements(base) if type(node) is type(change)]
            known = [known_name for _, known_name in filter(None, similar_keys)]
            hint = suggest(name, known, f"It can replace {listing(known)}.")
            raise ModelError(f"the model has no `{name}` to replace", change.span, hint)
    nodes = expand_imported_markets((*nodes, *appended))
    for change in changes:
        if isinstance(change, t.ConductChange):
            nodes = _with_conduct(nodes, change)
    return nodes


def _with_conduct(nodes: t.Nodes, change: t.ConductChange) -> t.Nodes:
    """Returns the statements with a new `conduct` line in the market that the change names."""
    markets = {node.head.name: node for node in nodes if isinstance(node, t.Market)}
    if change.market.name not in markets:
        hint = suggest(change.market.name, markets, f"The markets are {listing(markets)}.")
        raise ModelError(f"there is no market `{change.market.name}`", change.market.span, hint)
    market = markets[change.market.name]
    items = (*(item for item in market.items if not isinstance(item, t.Conduct)), change.conduct)
    return tuple(replace(market, items=items) if node is market else node for node in nodes)
