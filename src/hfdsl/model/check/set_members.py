"""Checks the part of a `set` statement that says which elements the set has."""

from dataclasses import replace

from hfdsl.errors import ModelError, pluralize
from hfdsl.model.ir.nodes import Expr, Op, Text
from hfdsl.model.ir.sets import (
    Continuum,
    FromCount,
    FromGrid,
    FromList,
    FromRange,
    FromTable,
    FromTitles,
    Members,
    joint_title,
)
from hfdsl.model.ir.statements import Origin
from hfdsl.model.resolve.node_checks import plain_name
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast

_JOINT_HINT = "Write `joint(products.market, products.nest)`."


def check_set_members(node: ast.Set, resolver: Resolver) -> Members:
    """Returns where the elements of the set that `node` declares come from."""
    members, namespace = node.members, resolver.namespace
    if isinstance(members, ast.ColumnMembers):
        if members.patterns and not _is_call_of(members.source, 1, "columns"):
            hint = 'Write `columns(products) like "cost*"`.'
            raise ModelError("`like` goes only with `columns`", members.patterns[0].span, hint)
        if not _is_call_of(members.source, 1, "columns", "square"):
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
    return _check_title_members(members, resolver)


def _is_call_of(node: ast.Node, argument_count: int, *functions: str) -> bool:
    return isinstance(node, ast.Call) and node.function.name in functions and len(node.arguments) == argument_count


def _check_table_name(call: ast.Call, resolver: Resolver) -> str:
    """Returns the first argument of `call`, which must be the name of a data table."""
    table = plain_name(call.arguments[0], "the name of a data table")
    return resolver.namespace.require(ast.Name(call.span, (table,)), ast.Data).head.name


def _check_title_members(members: ast.ColumnMembers, resolver: Resolver) -> FromGrid | FromTitles:
    """Checks `square(TABLE)`, or `columns(TABLE)` with any patterns after `like`."""
    call = members.source
    assert isinstance(call, ast.Call)
    table = _check_table_name(call, resolver)
    if not members.patterns:
        return FromGrid(table, call.function.name == "square")
    if members.by:
        raise ModelError("`by` names the parent's column, but this set has no parent", members.by[0].span)
    patterns = [resolver.resolve_fixed(pattern, Scope(), "a pattern") for pattern in members.patterns]
    # `joint` puts commas between the patterns, as a parameter that holds several has them.
    return FromTitles(table, Op("joint", *patterns) if len(patterns) > 1 else patterns[0])


def _check_table_members(node: ast.Set, members: ast.ColumnMembers, resolver: Resolver) -> FromTable:
    """Checks a set whose elements are `rows(TABLE)`, the values of a column, or the `joint` values of several.

    As a side effect, the set's `Origin` in the namespace is told where the declaration names each column, so that
    errors in the data can point there.
    """
    source, name, namespace = members.source, node.head.name, resolver.namespace
    is_joint = isinstance(source, ast.Call) and source.function.name == "joint"
    mentions = {}
    column: str | Expr | None
    if isinstance(source, ast.Call) and _is_call_of(source, 1, "rows"):
        table, column = _check_table_name(source, resolver), None
    elif isinstance(source, ast.Call) and is_joint:
        table, titles = _check_joint_columns(source, resolver)
        column = Op("joint", *(Text(title) if isinstance(title, str) else title for title in titles))
        mentions = {f"{table}.{title}": part.span for title, part in zip(titles, source.arguments, strict=True)}
    elif found := _check_column(source, resolver):
        table, column = found
    else:
        hint = 'Write `rows(TABLE)`, `TABLE.COLUMN`, `{"a", "b"}` or `FIRST..LAST`.'
        raise ModelError("this does not list the elements of a set", source.span, hint)
    mentions |= {f"{table}.{column}": source.span} | {f"{table}.{by.value}": by.span for by in members.by}
    namespace.sets[name] = replace(namespace.sets[name], origin=Origin(node.head.span, mentions=mentions))
    added = node.added_key.value if node.added_key else None
    return FromTable(table, column, _check_parent_columns(node, members.by, resolver), added, is_joint)


def _check_column(node: ast.Node, resolver: Resolver) -> tuple[str, str | Expr] | None:
    """Returns the table and the title that `TABLE.COLUMN` or `column(TABLE, title)` names, or None for other syntax."""
    if isinstance(node, ast.Call) and _is_call_of(node, 2, "column"):
        return _check_table_name(node, resolver), resolver.resolve_fixed(node.arguments[1], Scope(), "a set")
    if isinstance(node, ast.Name) and len(node.path) == 2 and not node.indices:
        resolver.namespace.require(ast.Name(node.span, node.path[:1]), ast.Data)
        return node.path[0], node.path[1]
    return None


def _check_joint_columns(call: ast.Call, resolver: Resolver) -> tuple[str, list[str | Expr]]:
    """Returns the table and the titles of the columns in `joint(TABLE.a, TABLE.b)`."""
    if len(call.arguments) < 2 or call.keywords or not call.quantifier.is_empty:
        raise ModelError("in a set, `joint` takes two or more columns", call.span, _JOINT_HINT)
    table, titles = "", []
    for part in call.arguments:
        if (found := _check_column(part, resolver)) is None:
            raise ModelError("in a set, each part of `joint` is a column of a table", part.span, _JOINT_HINT)
        if table and found[0] != table:
            hint = "For every combination of two sets, give a quantity both indices: `x[i, j]`."
            raise ModelError(f"this column is not of `{table}`, as the first one is", part.span, hint)
        table = found[0]
        titles.append(found[1])
    return table, titles


def _check_parent_columns(node: ast.Set, by: tuple[ast.Text, ...], resolver: Resolver) -> str | None:
    """Returns the title under which the columns `by` give the key of each element's parent, or None without a `by`."""
    if not by:
        return None
    if not node.parent:
        raise ModelError("`by` names the parent's column, but this set has no parent", by[0].span)
    width = resolver.namespace.key_width(node.parent.name)
    if width > 1 and len(by) not in (1, width):
        message = f"`by` names {pluralize(len(by), 'column')}, but the keys of `{node.parent.name}` have {width} parts"
        raise ModelError(message, by[0].span, "Name one column for each part.")
    return joint_title([column.value for column in by])
