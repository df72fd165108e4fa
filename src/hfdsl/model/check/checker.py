"""Checks a model's statements, and builds the `CheckedModel`. `_build_model` hands each kind to its own check."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from hfdsl.errors import ErrorCollector, ModelError, map_collecting_errors, suggest
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, Expr
from hfdsl.model.ir.statements import Calibration, Complementarity, Equation, Origin, Quantity, Requirement, Start
from hfdsl.model.resolve.namespace import Namespace
from hfdsl.model.resolve.node_checks import nodes_of_kind
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast
from .blocks import check_calibrate_block, check_market, check_maximization, check_selection
from .criteria import check_criterion
from .declarations import check_data_table, check_quantity
from .estimate_block import EstimateBlock
from .figures import check_figure
from .regress_block import check_regression
from .reuse import StatementChecks, has_same_interface
from .set_members import check_set_members
from .statement_keys import block_lines

_Checked = TypeVar("_Checked")
_Node = TypeVar("_Node", bound=ast.Node)
_Declared = TypeVar("_Declared", bound=ast.Declaration)
# The first words of the blocks that the grammar reads as a `Directive`.
_DIRECTIVES = ("figure",)


def check_model(nodes: Sequence[ast.Node]) -> tuple[CheckedModel, StatementChecks]:
    """Returns the checked model of the statements, and the checks against which its scenarios can be checked.

    Raises one `ModelError` that holds the errors of all statements.
    """
    return _check_statements(nodes, None)


def check_changed_model(
    nodes: Sequence[ast.Node], parent: CheckedModel, parent_checks: StatementChecks
) -> tuple[CheckedModel, StatementChecks]:
    """Does what `check_model` does, for statements that are mostly those of `parent`, and checks only what changed.

    If the change reaches further, as when a variable comes to exist in other cells, all statements are checked again.
    """
    with suppress(ModelError):
        model, checks = _check_statements(nodes, parent_checks)
        if has_same_interface(model, checks.resolver, parent, parent_checks.resolver):
            return model, checks
    return check_model(nodes)


def _check_statements(
    nodes: Sequence[ast.Node], parent_checks: StatementChecks | None
) -> tuple[CheckedModel, StatementChecks]:
    """Checks the statements, other than those whose results can be taken over from `parent_checks`."""
    errors = ErrorCollector()
    _check_unique_labels(nodes, errors)
    for word in (node.word for node in nodes_of_kind(nodes, ast.Directive) if node.word.name not in _DIRECTIVES):
        errors.add(ModelError(f"`{word.name}` does not start a statement", word.span, suggest(word.name, _DIRECTIVES)))
    resolver = Resolver(Namespace(nodes, errors))
    duplicates = resolver.namespace.duplicates
    # A block stops declaring its names at a duplicate, and the rest would then seem undeclared.
    if any(isinstance(node, ast.Market | ast.Maximize) and _names_declared_by(node) & duplicates for node in nodes):
        errors.raise_if_any()
    statement_errors, checks = ErrorCollector(), StatementChecks(nodes, resolver, parent_checks)
    model = _build_model(nodes, checks, statement_errors)
    if statement_errors or errors:
        statement_errors.map(lambda node: _check_lines_separately(node, resolver), nodes)
    for error in statement_errors.sorted_errors():
        # A name that is declared twice has no sure meaning, so an error about it may be spurious.
        if not error.cites(duplicates):
            errors.add(error)
    errors.raise_if_any()
    return model, checks


def _names_declared_by(block: ast.Market | ast.Maximize) -> set[str]:
    """Returns the name of `block`, and the names declared inside it: a market's declarations, or named multipliers."""
    if isinstance(block, ast.Market):
        return {block.head.name, *(item.head.name for item in nodes_of_kind(block.items, ast.Declaration))}
    return {block.head.name, *(line.multiplier.name for line in block.constraints if line.multiplier)}


def _check_unique_labels(nodes: Iterable[ast.Node], errors: ErrorCollector) -> None:
    """Adds an error to `errors` for each label that two statements of the same kind share.

    The lines inside a `market` or a `maximize` are compared only with the other lines of that block.
    """
    seen: set[tuple[type, str]] = set()
    for node in nodes:
        if isinstance(node, ast.Equation | ast.Calibrate | ast.Estimate | ast.Directive) and (label := node.label):
            if (type(node), label.name) in seen:
                errors.add(ModelError(f"the label `{label.name}` is used twice", label.span, "Rename one of them."))
            seen.add((type(node), label.name))
        _check_unique_labels(block_lines(node), errors)


def _build_model(nodes: Sequence[ast.Node], checks: StatementChecks, errors: ErrorCollector) -> CheckedModel:
    """Checks every statement and builds the model. A statement with an error adds it to `errors`, and is left out."""
    resolver, namespace = checks.resolver, checks.resolver.namespace

    def check_each(check: Callable[[_Node, Resolver], _Checked], statements: Iterable[_Node]) -> tuple[_Checked, ...]:
        """Returns the result of `check` for each statement that passes. The others add to `errors`."""
        return tuple(errors.map(lambda node: checks.run(check, node), statements))

    def check_declared(check: Callable[[_Declared, Resolver], _Checked], kind: type[_Declared]) -> dict[str, _Checked]:
        """Returns the result of `check` for each declaration of the class `kind` that passes, by name."""
        declarations = nodes_of_kind(namespace.declared.values(), kind)
        return dict(errors.map(lambda node: (node.head.name, checks.run(check, node)), declarations))

    tables, members = check_declared(check_data_table, ast.Data), check_declared(check_set_members, ast.Set)
    declared = check_declared(check_quantity, ast.Declaration)
    quantities = {name: quantity for name, quantity in declared.items() if quantity}
    markets = check_each(check_market, nodes_of_kind(nodes, ast.Market))
    problems = check_each(check_maximization, nodes_of_kind(nodes, ast.Maximize))
    quantities |= {multiplier.name: multiplier for _, hidden in problems for multiplier in hidden}
    for entry in (market.entry for market in markets if market.entry):
        domain = resolver.domain_of(entry.active)
        quantities[entry.active] = Quantity(entry.active, "param", domain, entry.origin, ONE, is_internal=True)
    errors.map(_check_distinct_arguments, namespace.functions.values())
    masses = check_declared(_check_mass, ast.Set)
    equations = nodes_of_kind(nodes, ast.Equation)
    fitting_blocks = [node for node in nodes if isinstance(node, ast.Calibrate | ast.Estimate)]
    figures = [node for node in nodes_of_kind(nodes, ast.Directive) if node.word.name == "figure"]
    return CheckedModel(
        title=next((node.text for node in nodes_of_kind(nodes, ast.Title)), ""),
        notes=tuple(note for node in nodes_of_kind(nodes, ast.Title) for note in node.notes),
        tables=tables,
        sets=namespace.sets,
        members=members,
        masses={name: mass for name, mass in masses.items() if mass != ONE},
        quantities=quantities,
        equations=check_each(_check_equation, (node for node in equations if node.relation == "=")),
        complementarities=check_each(_check_complementarity, (node for node in equations if node.relation != "=")),
        markets=markets,
        maximizations=tuple(problem for problem, _ in problems),
        calibrations=check_each(_check_fitting_block, fitting_blocks),
        requirements=check_each(_check_requirement, nodes_of_kind(nodes, ast.Requirement)),
        # A figure also reads the descriptions of other statements, so it is always checked anew.
        figures=tuple(errors.map(lambda node: check_figure(node, resolver), figures)),
        starts=check_each(check_start_statement, nodes_of_kind(nodes, ast.Start)),
        variables_with_start=_find_started_variables(nodes),
    )


def _check_mass(node: ast.Set, resolver: Resolver) -> Expr:
    return resolver.set_mass(node.head.name)


def _check_equation(node: ast.Equation, resolver: Resolver) -> Equation:
    return resolver.resolve_equation(node)


def _check_fitting_block(node: ast.Calibrate | ast.Estimate, resolver: Resolver) -> Calibration:
    """Checks a `calibrate` or an `estimate`. An `estimate` is a regression if it has a `regress` line."""
    if isinstance(node, ast.Calibrate):
        return check_calibrate_block(node, resolver)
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
    """Checks each line of `block` on its own, and raises all their errors together.

    This finds further errors to report, since the check of a whole block stops at its first one. A statement that is no
    block has no lines, and passes.
    """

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


def check_start_statement(node: ast.Start, resolver: Resolver) -> Start:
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


def _find_started_variables(nodes: Iterable[ast.Node]) -> frozenset[str]:
    """Returns the names of the variables that have a `start`, in the model itself or in any of its scenarios."""
    statements = (line for node in nodes for line in (node.changes if isinstance(node, ast.Scenario) else [node]))
    return frozenset(statement.target.name for statement in statements if isinstance(statement, ast.Start))
