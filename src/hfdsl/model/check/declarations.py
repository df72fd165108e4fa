"""Checks the declarations of data tables, sets, parameters and variables."""

from dataclasses import replace

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.sets import Continuum, DataTable, FromCount, FromGrid, FromList, FromRange, FromTable, Members
from hfdsl.model.ir.statements import Origin, Quantity
from hfdsl.model.resolve.draws import DistributionResolver
from hfdsl.model.resolve.node_checks import plain_name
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


def check_set_members(node: ast.Set, resolver: Resolver) -> Members:
    """Checks the part of a `set` line that says which elements the set has."""
    members, namespace = node.members, resolver.namespace
    if isinstance(members, ast.ColumnMembers) and not _is_call_of(members.source, 1, "columns", "square"):
        return _check_table_members(node, members, resolver)
    if node.added_key:
        raise ModelError("`plus` adds to a set that is read from a table's rows", node.added_key.span)
    if node.parent and namespace.is_continuum(node.parent.name):
        raise ModelError("a set cannot be nested in a continuum", node.parent.span)
    if isinstance(members, ast.CountedMembers):
        if members.count is None:
            return Continuum()
        scope = resolver.scope_over([namespace.sets[node.parent.name].letter] if node.parent else [])
        return FromCount(resolver.resolve_fixed(members.count, scope, "a count"))
    if node.parent:
        hint = "Read a nested set from a table, or give it a `count`."
        raise ModelError(f"nothing says which {node.parent.name} each {node.head.name} is in", members.span, hint)
    if isinstance(members, ast.RangeMembers):
        return FromRange(*(resolver.resolve_fixed(end, Scope(), "a set") for end in (members.first, members.last)))
    if isinstance(members, ast.ListedMembers):
        return FromList(tuple(resolver.resolve_fixed(key, Scope(), "a set") for key in members.keys))
    call = members.source
    assert isinstance(call, ast.Call)  # Only `columns(TABLE)` and `square(TABLE)` are left.
    table = plain_name(call.arguments[0], "the name of a data table")
    namespace.require(ast.Name(call.span, (table,)), ast.Data)
    return FromGrid(table, call.function.name == "square")


def _is_call_of(node: ast.Node, argument_count: int, *functions: str) -> bool:
    return isinstance(node, ast.Call) and node.function.name in functions and len(node.arguments) == argument_count


def _check_table_members(node: ast.Set, members: ast.ColumnMembers, resolver: Resolver) -> FromTable:
    """Checks a set whose elements are `rows(TABLE)`, `TABLE.COLUMN` or `column(TABLE, title)`.

    As a side effect, the set's `Origin` in the namespace is told where the declaration names each column, so that
    errors in the data can point there.
    """
    source, name, namespace = members.source, node.head.name, resolver.namespace
    column: str | Expr | None
    if isinstance(source, ast.Call) and _is_call_of(source, 1, "rows"):
        table, column = plain_name(source.arguments[0], "the name of a data table"), None
    elif isinstance(source, ast.Call) and _is_call_of(source, 2, "column"):
        table = plain_name(source.arguments[0], "the name of a data table")
        column = resolver.resolve_fixed(source.arguments[1], Scope(), "a set")
    elif isinstance(source, ast.Name) and len(source.path) == 2 and not source.indices:
        table, column = source.path
    else:
        hint = 'Write `rows(TABLE)`, `TABLE.COLUMN`, `{"a", "b"}` or `FIRST..LAST`.'
        raise ModelError("this does not list the elements of a set", source.span, hint)
    namespace.require(ast.Name(source.span, (table,)), ast.Data)
    mentions = {f"{table}.{column}": source.span}
    if members.by:
        if not node.parent:
            raise ModelError("`by` names the parent's column, but this set has no parent", members.by.span)
        mentions[f"{table}.{members.by.value}"] = members.by.span
    namespace.sets[name] = replace(namespace.sets[name], origin=Origin(node.head.span, mentions=mentions))
    parent_column = members.by.value if members.by else None
    return FromTable(table, column, parent_column, node.added_key.value if node.added_key else None)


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
