"""Checks `start` statements, which give the solver its first values."""

from __future__ import annotations

from collections.abc import Iterable

from hfdsl.errors import ModelError
from hfdsl.model.ir.statements import Start
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast
from .blocks import check_selection


def check_start(node: ast.Start, resolver: Resolver) -> Start:
    """Checks `start p[f] = value`, and returns its cells and their values with the variable's declared bounds."""
    name, namespace = node.target.name, resolver.namespace
    if namespace.is_declared_as(name, ast.Parameter):
        hint = "A parameter that is freed starts from its declared value."
        raise ModelError(f"`{name}` is a parameter, and only a variable takes a `start`", node.target.span, hint)
    cells = check_selection(node.target, node.quantifier, resolver, node.value, ast.Variable)
    if any(map(namespace.is_continuum, resolver.domain_of(name).sets)):
        message = f"`{name}` belongs to the firms of a continuum, so it is found by a formula and takes no `start`"
        raise ModelError(message, node.target.span, "Start the aggregates that it depends on.")
    variable = namespace.require(node.target, ast.Variable)
    scope, _ = resolver.declaration_scope(variable.head, variable.quantifier)
    return Start(cells, resolver.resolve_bounds(variable.interval, scope))


def find_started_variables(nodes: Iterable[ast.Node]) -> frozenset[str]:
    """Returns the names of the variables that have a `start`, in the model itself or in any of its scenarios."""
    statements = (line for node in nodes for line in (node.changes if isinstance(node, ast.Scenario) else [node]))
    return frozenset(statement.target.name for statement in statements if isinstance(statement, ast.Start))
