"""Visits or rebuilds every node of a syntax tree."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

from . import ast as t


def _parts(item: t.Node | t.Quantifier) -> dict[str, Any]:
    return {part.name: getattr(item, part.name) for part in fields(item) if part.name not in ("span", "base", "inputs")}


def walk(item: object) -> Iterator[t.Node]:
    """The nodes of a tree, or of a tuple of trees, each before those inside it."""
    if isinstance(item, t.Node):
        yield item
    if isinstance(item, t.Node | t.Quantifier):
        item = tuple(_parts(item).values())
    if isinstance(item, tuple):
        for part in item:
            yield from walk(part)


def rebuilt(item: Any, change: Callable[[Any], Any]) -> Any:
    """The tree with `change` applied to each node and quantifier, innermost first."""
    if isinstance(item, tuple):
        return tuple(rebuilt(part, change) for part in item)
    if isinstance(item, t.Node | t.Quantifier):
        return change(replace(item, **{name: rebuilt(part, change) for name, part in _parts(item).items()}))
    return item


def words(item: object) -> set[str]:
    """The first word of every name in the tree."""
    return {node.path[0] for node in walk(item) if isinstance(node, t.Name)}
