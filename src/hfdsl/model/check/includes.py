"""Puts declarations together: a file with the one that it extends, or a model with a scenario's replacements."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.ir.model import Origin
from hfdsl.support.resources import find_model
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse_file
from .market_imports import succeeding, with_borrowed_markets

Nodes = tuple[t.Node, ...]


def read_declarations(path: Path, extending: tuple[Path, ...] = ()) -> Nodes:
    return with_base(parse_file(path), path, extending)


def with_base(nodes: Nodes, path: Path, extending: tuple[Path, ...] = ()) -> Nodes:
    """A file's own declarations, together with those of what it extends."""
    extending = (*extending, path.resolve())
    nodes = tuple(_with_market_base(node, extending) for node in nodes)
    titles = [node for node in nodes if isinstance(node, t.Title)]
    if len(titles) > 1:
        raise ModelError("a file has one `model` line", titles[1].span, "Remove this one.")
    if not titles or titles[0].extends is None:
        own = tuple(node for node in nodes if not isinstance(node, t.ConductChange))
        return replaced(own, [node for node in nodes if isinstance(node, t.ConductChange)], adding=False)
    return replaced(_read_base(titles[0].extends, extending), nodes, adding=True)


def _read_base(file: t.Text, extending: tuple[Path, ...]) -> Nodes:
    with Origin(file.span).error_location():
        base = find_model(file.value, file.span.source.folder)
        if base.resolve() in extending:
            raise ModelError(f"`{base.name}` ends up extending itself")
    return read_declarations(base, extending)


def _with_market_base(node: t.Node, extending: tuple[Path, ...]) -> t.Node:
    if isinstance(node, t.Scenario):
        return replace(node, changes=tuple(_with_market_base(change, extending) for change in node.changes))
    if isinstance(node, t.Market) and node.extends:
        return replace(node, base=_read_base(node.extends, extending))
    return node


def _key(node: t.Node) -> tuple[str, str] | None:
    """What a declaration is replaced by: its kind of name, and the name."""
    if isinstance(node, t.Title):
        return "title", ""
    if isinstance(node, t.Equation | t.Calibrate | t.Estimate | t.Requirement):
        return (type(node).__name__.lower(), node.label.name) if node.label else None
    if isinstance(node, t.Directive):
        return node.word.name, node.label.name
    if isinstance(node, t.Named):
        return type(node).__name__.lower() if isinstance(node, t.Function | t.Scenario) else "name", node.head.name
    return None


def _inside(node: t.Node) -> Nodes:
    return node.items if isinstance(node, t.Market) else node.constraints if isinstance(node, t.Maximize) else ()


def _everything(nodes: Iterable[t.Node]) -> Iterator[t.Node]:
    for node in nodes:
        yield node
        yield from _inside(node)


def _swapped(node: t.Node, old: t.Node, new: t.Node) -> t.Node:
    if node is old and isinstance(old, t.Market) and isinstance(new, t.Market) and new.base:
        return succeeding(old, new)
    if node is old:
        keeps_multiplier = isinstance(old, t.Equation) and isinstance(new, t.Equation)
        return replace(new, multiplier=old.multiplier) if keeps_multiplier else new  # type: ignore[call-arg, attr-defined]
    if not any(item is old for item in _inside(node)):
        return node
    items = tuple(_swapped(item, old, new) for item in _inside(node))
    return replace(node, **{"items" if isinstance(node, t.Market) else "constraints": items})  # type: ignore[arg-type]


def replaced(base: Nodes, changes: Sequence[t.Node], adding: bool) -> Nodes:
    """The base with each change in the place of what it names. What names nothing is added, if `adding`."""
    nodes, done = base, set()
    added: list[t.Node] = []
    # What stands in a block that is itself replaced goes with it, so a declaration of that name is a new one.
    rewritten = {_key(change) for change in changes if _inside(change) and not getattr(change, "base", None)}
    gone = {id(item) for node in base if adding and _key(node) in rewritten for item in _inside(node)}
    for change in changes:
        if isinstance(change, t.ConductChange):
            continue
        key = _key(change)
        found = [node for node in _everything(nodes) if key and _key(node) == key and id(node) not in gone]
        if key and key in done:
            raise ModelError(f"`{key[1]}` is declared twice", change.span, "Rename or remove one of them.")
        done.add(key)
        if key and len(found) > 1:
            hint = "Give those equations different labels, or replace a whole block."
            raise ModelError(f"more than one equation has the label `{key[1]}`", change.span, hint)
        if found:
            nodes = tuple(_swapped(node, found[0], change) for node in nodes)
        elif adding:
            added.append(change)
        elif key:
            known = [other[1] for node in _everything(base) if (other := _key(node)) and type(node) is type(change)]
            hint = suggest(key[1], known, f"It can replace {listing(known)}.")
            raise ModelError(f"the model has no `{key[1]}` to replace", change.span, hint)
    nodes = with_borrowed_markets((*nodes, *added))
    for change in changes:
        if isinstance(change, t.ConductChange):
            nodes = _with_conduct(nodes, change)
    return nodes


def _with_conduct(nodes: Nodes, change: t.ConductChange) -> Nodes:
    markets = {node.head.name: node for node in nodes if isinstance(node, t.Market)}
    if change.market.name not in markets:
        hint = suggest(change.market.name, markets, f"The markets are {listing(markets)}.")
        raise ModelError(f"there is no market `{change.market.name}`", change.market.span, hint)
    market = markets[change.market.name]
    items = (*(item for item in market.items if not isinstance(item, t.Conduct)), change.conduct)
    return tuple(replace(market, items=items) if node is market else node for node in nodes)
