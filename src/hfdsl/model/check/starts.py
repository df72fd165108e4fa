"""Checks `start` statements."""

from __future__ import annotations

from collections.abc import Iterable

from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Start
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t
from .blocks import check_selection


def check_start(node: t.Start, symbols: Symbols) -> Start:
    name = node.target.name
    if isinstance(symbols.space.declared.get(name), t.Parameter):
        hint = "A parameter that is freed starts from its declared value."
        raise ModelError(f"`{name}` is a parameter, and only a variable takes a `start`", node.target.span, hint)
    cells = check_selection(node.target, node.quantifier, symbols, node.value, t.Variable)
    if any(map(symbols.space.is_continuum, symbols.domain_of(name).sets)):
        message = f"`{name}` belongs to the firms of a continuum, so it is found by a formula and takes no `start`"
        raise ModelError(message, node.target.span, "Start the aggregates that it depends on.")
    variable = symbols.space.declared[name]
    assert isinstance(variable, t.Variable)
    return Start(cells, symbols.bounds(variable.interval, symbols.declaration(variable.head, variable.quantifier)[0]))


def started_names(nodes: Iterable[t.Node]) -> frozenset[str]:
    statements = (x for node in nodes for x in (node.changes if isinstance(node, t.Scenario) else [node]))
    return frozenset(x.target.name for x in statements if isinstance(x, t.Start))
