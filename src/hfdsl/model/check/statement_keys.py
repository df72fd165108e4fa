"""Says what identifies a statement, when files and scenarios replace or combine statements."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

from hfdsl.syntax import ast

# The kind of a statement and its name or label, such as ("name", "gamma") or ("equation", "clearing").
StatementKey: TypeAlias = tuple[str, str]


def statement_key(node: ast.Node) -> StatementKey | None:
    """Returns the key by which a statement is replaced.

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


def with_block_lines(node: ast.Node, lines: Iterable[ast.Node]) -> ast.Node:
    """Returns a `market` or a `maximize` with these statements in its braces, and any other node as it is."""
    if not isinstance(node, ast.Market | ast.Maximize):
        return node
    fields: dict[str, Any] = {"items" if isinstance(node, ast.Market) else "constraints": tuple(lines)}
    return replace(node, **fields)


def all_statements(nodes: Iterable[ast.Node]) -> list[ast.Node]:
    """Returns each statement, followed by the lines of its block."""
    return [statement for node in nodes for statement in (node, *block_lines(node))]
