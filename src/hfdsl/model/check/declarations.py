"""Checks the declarations of data tables, parameters and variables."""

from dataclasses import replace

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.sets import DataTable
from hfdsl.model.ir.statements import Origin, Quantity
from hfdsl.model.resolve.draws import DistributionResolver
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast
from .file_options import check_file_options


def check_data_table(node: ast.Data, resolver: Resolver) -> DataTable:
    """Checks a `data` line's filter and options. The file is not read."""
    scope = Scope(filtered_table=node.head.name)
    where = resolver.resolve_fixed(node.where, scope, "a `where`") if node.where else None
    origin = Origin(node.path.span, mentions=scope.mentions)
    return DataTable(node.head.name, str(node.file), origin, where, check_file_options(node.options))


def check_quantity(node: ast.Declaration, resolver: Resolver) -> Quantity | None:
    """Checks a parameter, a variable, a `let`, a report or an objective. Returns None for any other declaration."""
    name = node.head.name
    if isinstance(node, ast.Definition | ast.Maximize):
        return resolver.definition_of(name)
    if not isinstance(node, ast.Parameter | ast.Variable):
        return None
    body = [node.value] if isinstance(node, ast.Parameter) and node.value else []
    scope, _ = resolver.declaration_scope(node.head, node.quantifier, body)
    origin = Origin(node.head.span, f"`{name}`", scope.mentions)
    bounds = resolver.resolve_bounds(node.interval, scope)
    quantity = Quantity(name, "var", resolver.domain_of(name), origin, bounds=bounds, description=node.description)
    if isinstance(node, ast.Variable):
        return quantity
    value = _resolve_parameter_value(node, scope, resolver)
    return replace(quantity, role="param", value=value, is_wedge=node.is_wedge, is_owner=name in resolver.owners)


def _resolve_parameter_value(node: ast.Parameter, scope: Scope, resolver: Resolver) -> Expr | None:
    """Returns the template for a parameter's formula or its random draw, or None if it is declared with neither."""
    if node.value is None:
        return None
    if not node.drawn_together:
        keyed_scope = replace(scope, key_columns=tuple(key.value for key in node.keys))
        return resolver.resolve_fixed(node.value, keyed_scope, "a parameter", "Use `let` for that.")
    domain = resolver.domain_of(node.head.name)
    if any(resolver.namespace.head_letters(head) != domain.letters for head in node.drawn_together):
        raise ModelError("what is drawn together must have the same indices", node.span)
    distributions = DistributionResolver(
        lambda argument: resolver.resolve_fixed(argument, scope, "a distribution"),
        for_continuum=any(map(resolver.namespace.is_continuum, domain.sets)),
    )
    # Parameters that are drawn together share the random streams, which are named after the first of them.
    stream = node.drawn_together[0].name
    draws = distributions.resolve_draws(node.value, len(node.drawn_together), stream, domain.letters)
    return draws[node.drawn_together.index(node.head)]
