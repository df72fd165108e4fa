"""`market NAME extends "FILE" { ... }`: takes another file's market, and what that reads, into a model."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace

from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.resolve.namespace import plain_name
from hfdsl.syntax import ast as t
from hfdsl.syntax.walk import words
from .market_renaming import Renaming

Nodes = tuple[t.Node, ...]
_ONE_OF_EACH = (t.Trade, t.Conduct, t.EntryRule)


def with_borrowed_markets(nodes: Nodes) -> Nodes:
    """The declarations, with each market that extends a file written out in full."""
    for market in [node for node in nodes if isinstance(node, t.Market) and node.extends]:
        nodes = _borrow(market, nodes)
    return nodes


def succeeding(old: t.Market, new: t.Market) -> t.Market:
    """The new market, with the old one's inputs, and its trade and conduct unless it has its own."""
    kept: list[t.Node] = [x for x in old.items if isinstance(x, _ONE_OF_EACH) and type(x) not in map(type, new.items)]
    traded = {head.name for x in kept if isinstance(x, t.Trade) for head in (x.quantity, x.price)}
    traded -= {item.head.name for item in new.items if isinstance(item, t.Variable)}
    kept += [item for item in old.items if isinstance(item, t.Variable) and item.head.name in traded]
    return replace(new, items=(*kept, *new.items), inputs=old.inputs)


def given_names(market: t.Market) -> list[str]:
    """The parameters that the market's own lines give a value, as the model knows them."""
    return [f"{market.head.name}_{name}" for name in _inputs(market.items)] if market.extends else []


def _borrow(market: t.Market, nodes: Nodes) -> Nodes:
    source, theirs, ours = _source(market), _declarations(market.base), _declarations(nodes)
    inputs = _inputs(market.inputs) | _inputs(market.items)
    known = _known_inputs(market, source, theirs)
    sets = {name: inputs[name].right for name in known if name in inputs and isinstance(theirs[name], t.Set)}
    values = {name: inputs[name] for name in known if name in inputs and name not in sets}
    their_sets = {name: node for name, node in theirs.items() if isinstance(node, t.Set)}
    renaming = Renaming(market, source, their_sets, nodes, sets)
    needed = _reach([source], theirs, ends={*values, *renaming.shared})
    outside = [theirs[x] for x in needed if x not in renaming.shared and theirs[x] not in (source, *source.items)]
    for node in outside:
        if isinstance(node, t.Variable | t.Maximize | t.Market) and (name := node.head.name) not in values:
            hint = f"Give it one in the braces: `{name} = ...`."
            raise ModelError(f"`{market.head.name}` reads `{name}`, which has no value here", market.head.span, hint)
    items = renaming.renamed([*outside, *source.items], needed)
    given = {f"{market.head.name}_{name}": line for name, line in values.items()}
    items = [
        _given(x, given[x.head.name], ours) if isinstance(x, t.Named) and x.head.name in given else x for x in items
    ]
    own = [item for item in market.items if not _is_input(item)]
    merged = (*(item for item in items if _role(item) not in map(_role, own)), *own)
    whole = t.Market(market.span, market.head, merged, inputs=tuple(inputs.values()))
    return tuple(whole if node is market else renaming.with_letters(node) for node in nodes)


def _known_inputs(market: t.Market, source: t.Market, theirs: Mapping[str, t.Named]) -> list[str]:
    """The sets, parameters and outside variables that the borrowed market reads."""
    read = (theirs[x] for x in _reach([source], theirs, {x for x in theirs if isinstance(theirs[x], t.Set)}))
    known = [
        node.head.name
        for node in read
        if isinstance(node, t.Set | t.Parameter) or (isinstance(node, t.Variable) and node not in source.items)
    ]
    for name, line in _inputs(market.items).items():
        if name not in known:
            hint = suggest(name, known, f"Its inputs are {listing(known)}. To add an equation, give it a label.")
            raise ModelError(
                f"the market that `{market.head.name}` extends has no input `{name}`", line.left.span, hint
            )
    return known


def _source(market: t.Market) -> t.Market:
    assert market.extends
    markets = [node for node in market.base if isinstance(node, t.Market)]
    fitting = [node for node in markets if node.head.name == market.head.name] or markets
    if len(fitting) != 1:
        hint = f"Give yours the name of one of them: {listing(x.head.name for x in markets)}." if markets else ""
        count = "more than one" if markets else "no"
        raise ModelError(f"`{market.extends.value}` has {count} market", market.extends.span, hint)
    return fitting[0]


def _is_input(item: t.Node) -> bool:
    return isinstance(item, t.Equation) and item.label is None


def _inputs(items: Iterable[t.Node]) -> dict[str, t.Equation]:
    found: dict[str, t.Equation] = {}
    for line in (item for item in items if isinstance(item, t.Equation) and _is_input(item)):
        if not isinstance(line.left, t.Name):
            hint = "Write `NAME = value`, or `LABEL: left = right` to add or replace an equation."
            raise ModelError("a market that extends another gives values to its inputs", line.left.span, hint)
        if found.setdefault(line.left.name, line) is not line:
            raise ModelError(f"`{line.left.name}` is given two values", line.left.span, "Remove one of them.")
    return found


def _role(item: t.Node) -> object:
    """A line in the braces replaces the borrowed one that has the same role."""
    if isinstance(item, t.Equation):
        return item.label and ("label", item.label.name)
    return item.head.name if isinstance(item, t.Named) else type(item)


def _named(nodes: Iterable[t.Node]) -> Iterator[t.Named]:
    for node in nodes:
        if isinstance(node, t.Named) and not isinstance(node, t.Scenario):
            yield node
        if isinstance(node, t.Market):
            yield from _named(node.items)
        if isinstance(node, t.Maximize):
            heads = [constraint.multiplier for constraint in node.constraints if constraint.multiplier]
            yield from (t.Variable(head.span, head, None, t.Quantifier(), "") for head in heads)


def _declarations(nodes: Nodes) -> dict[str, t.Named]:
    return {node.head.name: node for node in _named(nodes)}


def _reach(start: Iterable[t.Node], declared: Mapping[str, t.Named], ends: Container[str] = ()) -> list[str]:
    """The declarations that the nodes read, directly or through any but the `ends`. A letter stands for its set."""
    meaning = {name: name for name in declared}
    for name, node in declared.items():
        if isinstance(node, t.Set):
            meaning |= {plain_name(letter, "an index letter"): name for letter in node.head.indices}
    found: set[str] = set()
    waiting: list[object] = list(start)
    while waiting:
        new = {meaning[word] for word in words(waiting.pop()) if word in meaning} - found
        found |= new
        for node in map(declared.__getitem__, new):
            waiting.append((node.head, getattr(node, "parent", None)) if node.head.name in ends else node)
    return [name for name in declared if name in found]


def _given(declaration: t.Named, line: t.Equation, ours: Mapping[str, t.Named]) -> t.Named:
    """The input with its new value: a parameter if that is known before solving, and otherwise a `let`."""
    assert isinstance(line.left, t.Name) and isinstance(declaration, t.Parameter | t.Variable)
    head = declaration.head
    if line.left.indices and len(line.left.indices) != len(head.indices):
        wanted = f"[{', '.join(sorted(words(head.indices)))}]" if head.indices else ""
        raise ModelError(
            f"`{line.left.name}` has other indices here", line.left.span, f"Write `{line.left.name}{wanted}`."
        )
    head = t.Name(line.left.span, head.path, line.left.indices or head.indices)
    reads = _reach([line.right], {name: x for name, x in ours.items() if not isinstance(x, t.Set | t.Parameter)})
    moves = any(isinstance(ours[name], t.Variable | t.Market | t.Maximize) for name in reads)
    if moves:
        return t.Definition(line.span, head, line.right, line.quantifier, declaration.description, reported=False)
    interval, description = declaration.interval, declaration.description
    return t.Parameter(line.span, head, line.right, line.quantifier, (), interval, description, wedge=False)
