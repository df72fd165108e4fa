"""Traverses and transforms syntax trees."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

from . import ast

# A market's `base` and `inputs` are written in the names of another file, so they are no part of this tree.
_SKIPPED_FIELDS = ("span", "base", "inputs")


def child_fields(node: ast.Node | ast.Quantifier) -> dict[str, object]:
    """Returns the values of the fields that a traversal descends into, by the fields' names."""
    return {field.name: getattr(node, field.name) for field in fields(node) if field.name not in _SKIPPED_FIELDS}


def walk(tree: object) -> Iterator[ast.Node]:
    """Yields every node of a tree, or of nested tuples of trees, in pre-order. Any other value yields nothing."""
    if isinstance(tree, ast.Node):
        yield tree
    if isinstance(tree, ast.Node | ast.Quantifier):
        tree = tuple(child_fields(tree).values())
    if isinstance(tree, tuple):
        for child in tree:
            yield from walk(child)


def map_nodes(tree: Any, change: Callable[[ast.Node | ast.Quantifier], ast.Node | ast.Quantifier]) -> Any:
    """Returns a copy of a tree, or of a tuple of trees, with `change` applied bottom-up to each node and quantifier."""
    if isinstance(tree, tuple):
        return tuple(map_nodes(child, change) for child in tree)
    if isinstance(tree, ast.Node | ast.Quantifier):
        return change(replace(tree, **{name: map_nodes(child, change) for name, child in child_fields(tree).items()}))
    return tree


def identifiers_in(tree: object) -> set[str]:
    """Returns the first component of every name in a tree: `firms` for `firms.sales`, and `x` and `f` for `x[f]`."""
    return {node.path[0] for node in walk(tree) if isinstance(node, ast.Name)}


def split_conjunction(condition: ast.Node) -> list[ast.Node]:
    """Returns the operands of `a and b and ...`, or else the condition alone. It does not look inside parentheses."""
    if isinstance(condition, ast.Operation) and condition.operator == "and":
        return [conjunct for operand in condition.operands for conjunct in split_conjunction(operand)]
    return [condition]
