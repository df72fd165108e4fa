"""Checks a list of declarations and builds the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from hfdsl.errors import Faults, ModelError, for_all, suggest
from hfdsl.model.ir.model import (
    Calibration,
    Complementarity,
    Continuum,
    DataTable,
    FromCount,
    FromGrid,
    FromList,
    FromRange,
    FromTable,
    Members,
    Model,
    Origin,
    Quantity,
    Requirement,
)
from hfdsl.model.ir.nodes import ONE
from hfdsl.model.resolve.draws import Laws
from hfdsl.model.resolve.namespace import Namespace, plain_name
from hfdsl.model.resolve.scope import Scope
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t
from .blocks import check_calibration, check_market, check_maximization, check_selection
from .estimate_block import check_estimation
from .figures import check_figure
from .file_options import check_file_options
from .starts import check_start, started_names

_T = TypeVar("_T")
_Node = TypeVar("_Node", bound=t.Node)
_Named = TypeVar("_Named", bound=t.Named)


def check(nodes: Sequence[t.Node]) -> tuple[Model, Symbols]:
    """Raises one error with the faults of every statement."""
    faults = Faults()
    _check_labels(nodes, faults)
    faults.each(_refuse_directive, (x for x in _of_kind(nodes, t.Directive) if x.word.name != "figure"))
    symbols = Symbols(Namespace(nodes, faults))
    repeated = symbols.space.repeated
    # A block stops declaring its names at one that is repeated, so all else waits until that is mended.
    if any(isinstance(node, t.Market | t.Maximize) and _names(node) & repeated for node in nodes):
        faults.raise_any()
    found = Faults()
    model = _model(nodes, symbols, found)
    if found or faults:
        found.each(lambda node: _check_lines(node, symbols), nodes)
    for fault in found.in_order():
        if not fault.cites(repeated):
            faults.add(fault)
    faults.raise_any()
    return model, symbols


def _of_kind(nodes: Iterable[t.Node], kind: type[_Node]) -> list[_Node]:
    return [node for node in nodes if isinstance(node, kind)]


def _names(block: t.Market | t.Maximize) -> set[str]:
    if isinstance(block, t.Market):
        return {block.head.name, *(item.head.name for item in _of_kind(block.items, t.Named))}
    return {block.head.name, *(x.multiplier.name for x in block.constraints if x.multiplier)}


def _refuse_directive(node: t.Directive) -> None:
    raise ModelError(
        f"`{node.word.name}` does not start a statement", node.word.span, suggest(node.word.name, ["figure"])
    )


def _model(nodes: Sequence[t.Node], symbols: Symbols, faults: Faults) -> Model:
    """Leaves out the statements that have a fault."""

    def each(check_one: Callable[[_Node, Symbols], _T], some: Iterable[_Node]) -> tuple[_T, ...]:
        return tuple(faults.each(lambda node: check_one(node, symbols), some))

    def by_name(check_one: Callable[[_Named, Symbols], _T], kind: type[_Named]) -> dict[str, _T]:
        some = _of_kind(symbols.space.declared.values(), kind)
        return dict(faults.each(lambda node: (node.head.name, check_one(node, symbols)), some))

    tables, members = by_name(_table, t.Data), by_name(_members, t.Set)
    quantities = {name: quantity for name, quantity in by_name(_quantity, t.Named).items() if quantity}
    markets = each(check_market, _of_kind(nodes, t.Market))
    problems = each(check_maximization, _of_kind(nodes, t.Maximize))
    quantities.update({multiplier.name: multiplier for _, unnamed in problems for multiplier in unnamed})
    for entry in (market.entry for market in markets if market.entry):
        domain = symbols.domain_of(entry.active)
        quantities[entry.active] = Quantity(entry.active, "param", domain, entry.origin, ONE, internal=True)
    faults.each(_check_arguments, symbols.space.functions.values())
    masses = by_name(lambda node, _: symbols.set_mass(node.head.name), t.Set)
    equations = _of_kind(nodes, t.Equation)
    return Model(
        title=next((node.text for node in _of_kind(nodes, t.Title)), ""),
        tables=tables,
        sets=symbols.space.sets,
        members=members,
        masses={name: mass for name, mass in masses.items() if mass != ONE},
        quantities=quantities,
        equations=tuple(faults.each(symbols.equation, (node for node in equations if node.relation == "="))),
        complementarities=each(_complementarity, (node for node in equations if node.relation != "=")),
        markets=markets,
        maximizations=tuple(problem for problem, _ in problems),
        calibrations=each(_fitting, (node for node in nodes if isinstance(node, t.Calibrate | t.Estimate))),
        requirements=each(_requirement, _of_kind(nodes, t.Requirement)),
        figures=each(check_figure, (x for x in _of_kind(nodes, t.Directive) if x.word.name == "figure")),
        starts=each(check_start, _of_kind(nodes, t.Start)),
        started=started_names(nodes),
    )


def _fitting(node: t.Calibrate | t.Estimate, symbols: Symbols) -> Calibration:
    return check_calibration(node, symbols) if isinstance(node, t.Calibrate) else check_estimation(node, symbols)


def _check_lines(block: t.Node, symbols: Symbols) -> None:
    """Checks a block's lines one by one, since the check of a whole block stops at its first fault."""

    def check_line(line: t.Node) -> None:
        if isinstance(line, t.Free):
            check_selection(line.target, line.quantifier, symbols)
        elif isinstance(line, t.Equation) and isinstance(block, t.Maximize):
            symbols.equation(line, inherited=symbols.space.head_letters(block.head))
        elif isinstance(line, t.Equation) and not isinstance(block, t.Scenario):
            symbols.equation(line)
        elif isinstance(line, t.Equation) and not line.label and isinstance(line.left, t.Name):
            check_selection(line.left, line.quantifier, symbols, line.right)

    match block:
        case t.Market():
            for_all(check_line, block.items)
        case t.Maximize():
            for_all(check_line, block.constraints)
        case t.Calibrate():
            for_all(check_line, (*block.free, *block.matches))
        case t.Scenario(parent=None):
            for_all(check_line, block.changes)


def _complementarity(node: t.Equation, symbols: Symbols) -> Complementarity:
    scope, domain = symbols.free_statement([node.left, node.right], node.quantifier)
    sides = []
    for side in (node.left, node.right):
        assert isinstance(side, t.Operation)
        larger, smaller = (symbols.value(x, scope) for x in side.operands[:: 1 if side.operator == ">=" else -1])
        sides.append((larger, smaller))
    label = f"`{node.label.name}`" if node.label else f"the complementarity on line {node.span.line}"
    return Complementarity(tuple(sides), domain, Origin(node.span, label, scope.mentions))


def _requirement(node: t.Requirement, symbols: Symbols) -> Requirement:
    scope, domain = symbols.free_statement([node.condition], node.quantifier)
    return Requirement(
        symbols.value(node.condition, scope), domain, node.message, Origin(node.span, mentions=scope.mentions)
    )


def _check_labels(nodes: Iterable[t.Node], faults: Faults) -> None:
    seen: set[tuple[type, str]] = set()
    for node in nodes:
        if isinstance(node, t.Equation | t.Calibrate | t.Estimate | t.Directive) and node.label:
            if (type(node), node.label.name) in seen:
                faults.add(
                    ModelError(f"the label `{node.label.name}` is used twice", node.label.span, "Rename one of them.")
                )
            seen.add((type(node), node.label.name))
        if isinstance(node, t.Market | t.Maximize):
            _check_labels(node.items if isinstance(node, t.Market) else node.constraints, faults)


def _check_arguments(function: t.Function) -> None:
    for at, argument in enumerate(function.arguments):
        if argument.name in [other.name for other in function.arguments[:at]]:
            raise ModelError(f"`{function.head.name}` has two arguments named `{argument.name}`", argument.span)


def _table(node: t.Data, symbols: Symbols) -> DataTable:
    scope = Scope(filtered_table=node.head.name)
    where = symbols.fixed(node.where, scope, "a `where`") if node.where else None
    origin = Origin(node.path.span, mentions=scope.mentions)
    return DataTable(node.head.name, str(node.file), origin, where, check_file_options(node))


def _members(node: t.Set, symbols: Symbols) -> Members:
    members, name = node.members, node.head.name
    source = members.source if isinstance(members, t.ColumnMembers) else None
    wide = isinstance(source, t.Call) and source.function.name in ("columns", "square") and len(source.arguments) == 1
    if isinstance(members, t.ColumnMembers) and not wide:
        return _table_members(node, members, symbols)
    if node.added:
        raise ModelError("`plus` adds to a set that is read from a table's rows", node.added.span)
    if node.parent and symbols.space.is_continuum(node.parent.name):
        raise ModelError("a set cannot be nested in a continuum", node.parent.span)
    if isinstance(members, t.CountedMembers):
        if members.count is None:
            return Continuum()
        parent = symbols.space.sets[node.parent.name].letters[:1] if node.parent else ()
        return FromCount(symbols.fixed(members.count, symbols.statement(parent, t.Quantifier())[0], "a count"))
    if node.parent:
        hint = "Read a nested set from a table, or give it a `count`."
        raise ModelError(f"nothing says which {node.parent.name} each {name} is in", members.span, hint)
    if isinstance(source, t.Call):
        table = t.Name(source.span, (plain_name(source.arguments[0], "the name of a data table"),))
        return FromGrid(symbols.space.expect(table, t.Data).head.name, source.function.name == "square")
    if isinstance(members, t.RangeMembers):
        return FromRange(*(symbols.fixed(limit, Scope(), "a set") for limit in (members.first, members.last)))
    assert isinstance(members, t.ListedMembers)
    return FromList(tuple(symbols.fixed(key, Scope(), "a set") for key in members.keys))


def _table_members(node: t.Set, members: t.ColumnMembers, symbols: Symbols) -> FromTable:
    source = members.source
    if isinstance(source, t.Call) and source.function.name == "rows" and len(source.arguments) == 1:
        table, column = plain_name(source.arguments[0], "the name of a data table"), None
    elif isinstance(source, t.Call) and source.function.name == "column" and len(source.arguments) == 2:
        table = plain_name(source.arguments[0], "the name of a data table")
        column = symbols.fixed(source.arguments[1], Scope(), "a set")
    elif isinstance(source, t.Name) and len(source.path) == 2 and not source.indices:
        table, column = source.path
    else:
        hint = 'Write `rows(TABLE)`, `TABLE.COLUMN`, `{"a", "b"}` or `FIRST..LAST`.'
        raise ModelError("this does not list the elements of a set", source.span, hint)
    symbols.space.expect(t.Name(source.span, (table,)), t.Data)
    if members.by and not node.parent:
        raise ModelError("`by` names the parent's column, but this set has no parent", members.by.span)
    index_set = symbols.space.sets[node.head.name]
    mentions = {
        f"{table}.{column}": source.span,
        **({f"{table}.{members.by.value}": members.by.span} if members.by else {}),
    }
    symbols.space.sets[index_set.name] = replace(index_set, origin=Origin(node.head.span, mentions=mentions))
    return FromTable(table, column, members.by.value if members.by else None, node.added.value if node.added else None)


def _quantity(node: t.Named, symbols: Symbols) -> Quantity | None:
    name = node.head.name
    if isinstance(node, t.Definition | t.Maximize):
        return symbols.definition(name)
    if not isinstance(node, t.Parameter | t.Variable):
        return None
    parts = [node.value] if isinstance(node, t.Parameter) and node.value else []
    scope = symbols.declaration(node.head, node.quantifier, parts)[0]
    origin = Origin(node.head.span, f"`{name}`", scope.mentions)
    bounds = symbols.bounds(node.interval, scope)
    quantity = Quantity(name, "var", symbols.domain_of(name), origin, bounds=bounds, description=node.description)
    if isinstance(node, t.Variable):
        return quantity
    quantity = replace(quantity, owner=name in symbols.owners)
    if node.drawn and node.value:
        if any(symbols.space.head_letters(head) != quantity.domain.letters for head in node.drawn):
            raise ModelError("what is drawn together must have the same indices", node.span)
        integrated = any(map(symbols.space.is_continuum, quantity.domain.sets))
        laws = Laws(lambda part: symbols.fixed(part, scope, "a distribution"), integrated)
        values = laws.draw(node.value, len(node.drawn), node.drawn[0].name, quantity.domain.letters)
        return replace(quantity, role="param", value=values[node.drawn.index(node.head)])
    scope = replace(scope, key_columns=tuple(key.value for key in node.keys))
    value = symbols.fixed(node.value, scope, "a parameter", "Use `let` for that.") if node.value else None
    return replace(quantity, role="param", value=value, wedge=node.wedge)
