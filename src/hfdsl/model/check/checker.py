"""Checks a model's statements, and builds the checked `Model`. `_build_model` hands each kind to its own check."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from hfdsl.errors import ErrorCollector, ModelError, map_collecting_errors, suggest
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE
from hfdsl.model.ir.statements import Calibration, Complementarity, Origin, Quantity, Requirement
from hfdsl.model.resolve.namespace import Namespace
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast
from .blocks import check_calibration, check_market, check_maximization, check_selection
from .criteria import check_criterion
from .declarations import check_data_table, check_quantity, check_set_members
from .estimate_block import EstimateBlock
from .figures import check_figure
from .includes import block_lines
from .regress_block import check_regression
from .starts import check_start, find_started_variables

_Checked = TypeVar("_Checked")
_Node = TypeVar("_Node", bound=ast.Node)
_Declaration = TypeVar("_Declaration", bound=ast.Declaration)
# The first words of the blocks that the grammar reads as a `Directive`.
_DIRECTIVES = ("figure",)


def check_model(nodes: Sequence[ast.Node]) -> tuple[CheckedModel, Resolver]:
    """Returns the checked model of the statements, and the resolver in which its scenarios can be checked.

    Raises one `ModelError` that holds the errors of all statements.
    """
    errors = ErrorCollector()
    _check_unique_labels(nodes, errors)
    for word in (node.word for node in _of_kind(nodes, ast.Directive) if node.word.name not in _DIRECTIVES):
        errors.add(ModelError(f"`{word.name}` does not start a statement", word.span, suggest(word.name, _DIRECTIVES)))
    resolver = Resolver(Namespace(nodes, errors))
    duplicates = resolver.namespace.duplicates
    # A block stops declaring its names at a duplicate, and the rest would then seem undeclared.
    if any(isinstance(node, ast.Market | ast.Maximize) and _names_declared_by(node) & duplicates for node in nodes):
        errors.raise_if_any()
    statement_errors = ErrorCollector()
    model = _build_model(nodes, resolver, statement_errors)
    if statement_errors or errors:
        statement_errors.map(lambda node: _check_lines_separately(node, resolver), nodes)
    for error in statement_errors.sorted_errors():
        # A name that is declared twice has no sure meaning, so an error about it may be spurious.
        if not error.cites(duplicates):
            errors.add(error)
    errors.raise_if_any()
    return model, resolver


def _of_kind(nodes: Iterable[ast.Node], kind: type[_Node]) -> list[_Node]:
    return [node for node in nodes if isinstance(node, kind)]


def _names_declared_by(block: ast.Market | ast.Maximize) -> set[str]:
    """Returns the block's own name, with those of its declarations or its multipliers."""
    if isinstance(block, ast.Market):
        return {block.head.name, *(item.head.name for item in _of_kind(block.items, ast.Declaration))}
    return {block.head.name, *(line.multiplier.name for line in block.constraints if line.multiplier)}


def _check_unique_labels(nodes: Iterable[ast.Node], errors: ErrorCollector) -> None:
    """Adds an error for each label that two statements of one kind share. Each block has labels of its own."""
    seen: set[tuple[type, str]] = set()
    for node in nodes:
        if isinstance(node, ast.Equation | ast.Calibrate | ast.Estimate | ast.Directive) and (label := node.label):
            if (type(node), label.name) in seen:
                errors.add(ModelError(f"the label `{label.name}` is used twice", label.span, "Rename one of them."))
            seen.add((type(node), label.name))
        _check_unique_labels(block_lines(node), errors)


def _build_model(nodes: Sequence[ast.Node], resolver: Resolver, errors: ErrorCollector) -> CheckedModel:
    """Checks every statement and builds the model. A statement with an error adds it to `errors`, and is left out."""
    namespace = resolver.namespace

    def check_each(check_one: Callable[[_Node, Resolver], _Checked], some: Iterable[_Node]) -> tuple[_Checked, ...]:
        return tuple(errors.map(lambda node: check_one(node, resolver), some))

    def check_declared(
        check_one: Callable[[_Declaration, Resolver], _Checked], kind: type[_Declaration]
    ) -> dict[str, _Checked]:
        declarations = _of_kind(namespace.declared.values(), kind)
        return dict(errors.map(lambda node: (node.head.name, check_one(node, resolver)), declarations))

    tables, members = check_declared(check_data_table, ast.Data), check_declared(check_set_members, ast.Set)
    quantities = {
        name: quantity for name, quantity in check_declared(check_quantity, ast.Declaration).items() if quantity
    }
    markets = check_each(check_market, _of_kind(nodes, ast.Market))
    problems = check_each(check_maximization, _of_kind(nodes, ast.Maximize))
    quantities |= {multiplier.name: multiplier for _, hidden in problems for multiplier in hidden}
    for entry in (market.entry for market in markets if market.entry):
        domain = resolver.domain_of(entry.active)
        quantities[entry.active] = Quantity(entry.active, "param", domain, entry.origin, ONE, is_internal=True)
    errors.map(_check_distinct_arguments, namespace.functions.values())
    masses = check_declared(lambda node, _: resolver.set_mass(node.head.name), ast.Set)
    equations = _of_kind(nodes, ast.Equation)
    return CheckedModel(
        title=next((node.text for node in _of_kind(nodes, ast.Title)), ""),
        tables=tables,
        sets=namespace.sets,
        members=members,
        masses={name: mass for name, mass in masses.items() if mass != ONE},
        quantities=quantities,
        equations=tuple(errors.map(resolver.resolve_equation, (node for node in equations if node.relation == "="))),
        complementarities=check_each(_check_complementarity, (node for node in equations if node.relation != "=")),
        markets=markets,
        maximizations=tuple(problem for problem, _ in problems),
        calibrations=check_each(
            _check_fitting_block, (x for x in nodes if isinstance(x, ast.Calibrate | ast.Estimate))
        ),
        requirements=check_each(_check_requirement, _of_kind(nodes, ast.Requirement)),
        figures=check_each(
            check_figure, (node for node in _of_kind(nodes, ast.Directive) if node.word.name == "figure")
        ),
        starts=check_each(check_start, _of_kind(nodes, ast.Start)),
        variables_with_start=find_started_variables(nodes),
    )


def _check_fitting_block(node: ast.Calibrate | ast.Estimate, resolver: Resolver) -> Calibration:
    """Checks a `calibrate` or an `estimate`. An `estimate` is a regression if it has a `regress` line."""
    if isinstance(node, ast.Calibrate):
        return check_calibration(node, resolver)
    block = EstimateBlock(node, resolver)
    return check_regression(block) if block.lines("regress") else check_criterion(block)


def _check_complementarity(node: ast.Equation, resolver: Resolver) -> Complementarity:
    """Checks `a >= b perp c >= d`, and stores each inequality with its larger side first."""
    scope, domain = resolver.infer_scope([node.left, node.right], node.quantifier)
    inequalities = []
    for inequality in (node.left, node.right):
        assert isinstance(inequality, ast.Operation)  # The parser accepts nothing else.
        larger, smaller = (resolver.resolve(side, scope) for side in inequality.larger_first)
        inequalities.append((larger, smaller))
    label = f"`{node.label.name}`" if node.label else f"the complementarity on line {node.span.line}"
    return Complementarity(tuple(inequalities), domain, Origin(node.span, label, scope.mentions))


def _check_requirement(node: ast.Requirement, resolver: Resolver) -> Requirement:
    scope, domain = resolver.infer_scope([node.condition], node.quantifier)
    condition = resolver.resolve(node.condition, scope)
    return Requirement(condition, domain, node.message, Origin(node.span, mentions=scope.mentions))


def _check_distinct_arguments(function: ast.Function) -> None:
    seen = set()
    for argument in function.arguments:
        if argument.name in seen:
            raise ModelError(f"`{function.head.name}` has two arguments named `{argument.name}`", argument.span)
        seen.add(argument.name)


def _check_lines_separately(block: ast.Node, resolver: Resolver) -> None:
    """Raises the errors of all the lines of a block, since the check of a whole block stops at its first error."""

    def check_line(line: ast.Node) -> None:
        if isinstance(line, ast.Free):
            check_selection(line.target, line.quantifier, resolver)
        elif isinstance(line, ast.Equation) and isinstance(block, ast.Maximize):
            resolver.resolve_equation(line, inherited=resolver.namespace.head_letters(block.head))
        elif isinstance(line, ast.Equation) and not isinstance(block, ast.Scenario):
            resolver.resolve_equation(line)
        elif isinstance(line, ast.Equation) and not line.label and isinstance(line.left, ast.Name):
            check_selection(line.left, line.quantifier, resolver, line.right)

    if isinstance(block, ast.Calibrate):
        map_collecting_errors(check_line, (*block.free, *block.matches))
    elif isinstance(block, ast.Scenario) and block.parent is None:
        map_collecting_errors(check_line, block.changes)
    else:
        map_collecting_errors(check_line, block_lines(block))
