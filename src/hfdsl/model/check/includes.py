"""Merges statements: a file's with those of the file that it extends, or a model's with a scenario's replacements."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.statements import Origin
from hfdsl.model.resolve.node_checks import at_most_one, nodes_of_kind
from hfdsl.support.resources import find_model
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse_file
from .market_imports import expand_imported_markets, inherit_from_replaced_market


def read_statements(path: Path, including: tuple[Path, ...] = ()) -> ast.Nodes:
    """Returns the statements of the file at `path`, merged with those of the files that it extends.

    `including` lists the files whose `extends` led to this one, so that a circle can be detected.
    """
    return merge_extended_files(parse_file(path), path, including)


def merge_extended_files(nodes: ast.Nodes, path: Path, including: tuple[Path, ...] = ()) -> ast.Nodes:
    """Merges `nodes`, the statements of the file at `path`, with the files that it or its markets extend.

    Lines such as `goods.conduct = bertrand` are applied too. `including` lists the files whose `extends` led to this
    one, so that a circle can be detected.
    """
    including = (*including, path.resolve())
    nodes = tuple(_with_market_base(node, including) for node in nodes)
    title = at_most_one(nodes_of_kind(nodes, ast.Title), "a file has one `model` line", "Remove this one.")
    if title and title.extends:
        return apply_replacements(_read_base(title.extends, including), nodes, may_add=True)
    statements = tuple(node for node in nodes if not isinstance(node, ast.ConductChange))
    return apply_replacements(statements, nodes_of_kind(nodes, ast.ConductChange), may_add=False)


def _read_base(file: ast.Text, including: tuple[Path, ...]) -> ast.Nodes:
    """Returns the statements of `file`, which is the name after an `extends`.

    Raises `ModelError` if the file is not found, or if it is one of `including`, the files whose `extends` led here.
    """
    with Origin(file.span).error_location():
        path = find_model(file.value, file.span.source.folder)
        if path.resolve() in including:
            raise ModelError(f"`{path.name}` ends up extending itself")
    return read_statements(path, including)


def _with_market_base(node: ast.Node, including: tuple[Path, ...]) -> ast.Node:
    """Returns `node` with its `base` read in, if it is a market that extends a file.

    The markets inside a scenario are treated likewise, and any other statement is returned as it is. `including` lists
    the files whose `extends` led here.
    """
    if isinstance(node, ast.Scenario):
        return replace(node, changes=tuple(_with_market_base(change, including) for change in node.changes))
    if isinstance(node, ast.Market) and node.extends:
        return replace(node, base=_read_base(node.extends, including))
    return node


def _replacement_key(node: ast.Node) -> tuple[str, str] | None:
    """Returns the key by which a statement is replaced, such as `("name", "gamma")` or `("equation", "clearing")`.

    A statement of an extending file or a scenario replaces the one that has the same key. The result is None for a
    statement with neither a name nor a label, which cannot be replaced.
    """
    kind = type(node).__name__.lower()
    if isinstance(node, ast.Title):
        return "title", ""
    if isinstance(node, ast.Equation | ast.Calibrate | ast.Estimate | ast.Requirement):
        return (kind, node.label.name) if node.label else None
    if isinstance(node, ast.Directive):
        return node.word.name, node.label.name
    if isinstance(node, ast.Function | ast.Scenario):
        return kind, node.head.name
    # The other declarations share one kind, so that a `var` can replace a `param`.
    return ("name", node.head.name) if isinstance(node, ast.Declaration) else None


def block_lines(node: ast.Node) -> ast.Nodes:
    """Returns the statements in the braces of a `market` or a `maximize`, and none for any other node."""
    if isinstance(node, ast.Market):
        return node.items
    return node.constraints if isinstance(node, ast.Maximize) else ()


def _all_statements(nodes: Iterable[ast.Node]) -> list[ast.Node]:
    """Returns each statement, followed by the lines of its block."""
    return [statement for node in nodes for statement in (node, *block_lines(node))]


def _replace_statement(node: ast.Node, old: ast.Node, new: ast.Node) -> ast.Node:
    """Returns the statement `node` with `old` replaced by `new`. `old` may be `node` itself or a line of its block.

    If it is neither, `node` is returned as it is. A new constraint keeps the old one's multiplier. A new market that
    extends a file inherits the old market's inputs, and the trade, conduct and entry lines that it lacks.
    """
    if node is old:
        if isinstance(old, ast.Market) and isinstance(new, ast.Market) and new.base:
            return inherit_from_replaced_market(old, new)
        if isinstance(old, ast.Equation) and isinstance(new, ast.Equation):
            return replace(new, multiplier=old.multiplier)
        return new
    if not any(line is old for line in block_lines(node)):
        return node
    lines = tuple(_replace_statement(line, old, new) for line in block_lines(node))
    fields: dict[str, Any] = {"items" if isinstance(node, ast.Market) else "constraints": lines}
    return replace(node, **fields)


def apply_replacements(base: ast.Nodes, changes: Sequence[ast.Node], may_add: bool) -> ast.Nodes:
    """Returns `base` with each of the `changes` in the place of the statement that has its name or label.

    Then the markets that extend a file are written out, and last the changes of conduct are applied.

    Args:
        may_add: Whether a change that replaces nothing is appended, as in an extending file. If not, it is an error.
    """
    # A block that is rewritten in full loses its old lines. A change that shares a name with one of those lines
    # therefore replaces nothing, and is appended.
    full_blocks = [node for node in changes if block_lines(node) and not (isinstance(node, ast.Market) and node.base)]
    rewritten = set(map(_replacement_key, full_blocks)) if may_add else set()
    discarded = {id(line) for node in base if _replacement_key(node) in rewritten for line in block_lines(node)}
    nodes, seen_keys = base, set()
    appended: list[ast.Node] = []
    for change in changes:
        key = _replacement_key(change)
        if key is None:
            if may_add and not isinstance(change, ast.ConductChange):
                appended.append(change)
            continue
        _, name = key
        if key in seen_keys:
            raise ModelError(f"`{name}` is declared twice", change.span, "Rename or remove one of them.")
        seen_keys.add(key)
        targets = [old for old in _all_statements(nodes) if _replacement_key(old) == key and id(old) not in discarded]
        if len(targets) > 1:
            hint = "Give those equations different labels, or replace a whole block."
            raise ModelError(f"more than one equation has the label `{name}`", change.span, hint)
        if targets:
            nodes = tuple(_replace_statement(node, targets[0], change) for node in nodes)
        elif may_add:
            appended.append(change)
        else:
            similar_keys = [_replacement_key(node) for node in _all_statements(base) if type(node) is type(change)]
            known = [known_name for _, known_name in filter(None, similar_keys)]
            hint = suggest(name, known, f"It can replace {quote_names(known)}.")
            raise ModelError(f"the model has no `{name}` to replace", change.span, hint)
    nodes = expand_imported_markets((*nodes, *appended))
    for change in nodes_of_kind(changes, ast.ConductChange):
        nodes = _with_conduct(nodes, change)
    return nodes


def _with_conduct(nodes: ast.Nodes, change: ast.ConductChange) -> ast.Nodes:
    """Returns the statements with a new `conduct` line in the market that the change names."""
    markets = {node.head.name: node for node in nodes if isinstance(node, ast.Market)}
    if change.market.name not in markets:
        hint = suggest(change.market.name, markets, f"The markets are {quote_names(markets)}.")
        raise ModelError(f"there is no market `{change.market.name}`", change.market.span, hint)
    market = markets[change.market.name]
    items = (*(item for item in market.items if not isinstance(item, ast.Conduct)), change.conduct)
    return tuple(replace(market, items=items) if node is market else node for node in nodes)
