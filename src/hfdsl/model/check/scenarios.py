"""Checks scenarios. Each is a model of its own, together with changes to its parent's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hfdsl.errors import ErrorCollector, ModelError, map_collecting_errors, quote_names, suggest
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import TRUE, Expr, Ref, if_else
from hfdsl.model.ir.rewrite import inline_references, names_in
from hfdsl.model.ir.statements import Quantity, Selection, Start
from hfdsl.model.resolve.owners import with_unowned_rows
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast
from .blocks import check_selection
from .checker import check_changed_model, check_model, check_start_statement
from .includes import apply_replacements
from .market_imports import assigned_input_names
from .reuse import StatementChecks

BASELINE = "baseline"


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario, or the baseline, which has no parent and no changes.

    Attributes:
        model: Its model. That is the parent's own object unless a statement or a continuum's formula differs.
        assignments: The new values of cells of parameters, in the order written.
        restored: The parameters that go back to their declared formulas: the wedges after `without`, and the inputs
            that a replacing market gives values to.
        formulas: The changed formulas of a continuum's parameters, including those inherited from the parent. A
            continuum has no cells to assign to, so an assignment there changes the formula.
        starts: The scenario's own `start` statements.
    """

    name: str
    parent: str | None
    model: CheckedModel
    assignments: tuple[Selection, ...] = ()
    restored: tuple[str, ...] = ()
    formulas: Mapping[str, Expr] = field(default_factory=dict)
    starts: tuple[Start, ...] = ()


class _ScenarioContext(NamedTuple):
    """A checked scenario, with the statements and the checks against which its child scenarios are checked."""

    scenario: Scenario
    nodes: ast.Nodes
    checks: StatementChecks


def check_scenarios(nodes: ast.Nodes) -> dict[str, Scenario]:
    """Checks a model's statements, and returns the baseline and every scenario by name, each after its parent."""
    model, checks = check_model(nodes)
    declared = checks.resolver.namespace.scenarios
    checked = {BASELINE: _ScenarioContext(Scenario(BASELINE, None, model), nodes, checks)}

    def check_with_ancestors(node: ast.Scenario, descendants: tuple[str, ...] = ()) -> None:
        """Checks the scenario `node` and adds it to `checked`, after doing so for its ancestors.

        `descendants` names the scenarios whose checks are waiting for this one. A parent among them means a circle.
        """
        name, parent = node.head.name, node.parent.name if node.parent else BASELINE
        if node.parent and parent not in checked:
            if parent not in declared:
                hint = suggest(parent, declared, f"The scenarios are {quote_names(declared)}.")
                raise ModelError(f"there is no scenario `{parent}`", node.parent.span, hint)
            if parent in (*descendants, name):
                raise ModelError(f"the scenario `{name}` ends up starting from itself", node.parent.span)
            check_with_ancestors(declared[parent], (*descendants, name))
        if name not in checked:
            checked[name] = _check_scenario(node, checked[parent])

    map_collecting_errors(check_with_ancestors, declared.values())
    return {name: context.scenario for name, context in checked.items()}


def _check_scenario(node: ast.Scenario, context: _ScenarioContext) -> _ScenarioContext:
    """Checks a scenario in the context of its parent. The model is checked again only if the scenario changes it."""
    parent, nodes, checks = context
    assignments, restored, replacements = _classify_changes(node, parent.model, checks.resolver)
    if replacements:
        nodes = apply_replacements(nodes, replacements, may_add=False)
    model = parent.model
    on_continuum = {name: x for name, x in model.quantities.items() if not model.continua.isdisjoint(x.domain.sets)}
    formula_changes = [assignment for assignment in assignments if assignment.name in on_continuum]
    cell_changes = tuple(assignment for assignment in assignments if assignment.name not in on_continuum)
    formulas = {name: formula for name, formula in parent.formulas.items() if name not in restored}
    if replacements or formula_changes or formulas != parent.formulas:
        model, checks = _check_changed_model(nodes, node, model, checks)
        for assignment in formula_changes:
            value = read_in_scenario(parent.name, assignment.value, on_continuum)
            condition = read_in_scenario(parent.name, assignment.condition, on_continuum)
            if condition != TRUE:
                name = assignment.name
                if (otherwise := formulas.get(name, model.quantities[name].value)) is None:
                    message = f"`{name}` has no value for the firms that this assignment leaves out"
                    raise ModelError(message, assignment.origin.span, "Give it a value where it is declared.")
                value = if_else(condition, value, otherwise)
            formulas[assignment.name] = value
        changed = {name: replace(x, value=formulas[name]) for name, x in model.quantities.items() if name in formulas}
        model = replace(model, quantities={**model.quantities, **changed})
    start_lines = [change for change in node.changes if isinstance(change, ast.Start)]
    starts = tuple(map_collecting_errors(lambda line: check_start_statement(line, checks.resolver), start_lines))
    scenario = Scenario(node.head.name, parent.name, model, cell_changes, tuple(restored), formulas, starts)
    return _ScenarioContext(scenario, nodes, checks)


def _classify_changes(
    node: ast.Scenario, parent_model: CheckedModel, resolver: Resolver
) -> tuple[list[Selection], list[str], list[ast.Node]]:
    """Sorts the lines of a scenario, other than its starts, by what they do.

    Returns:
        Its checked assignments, the names of the parameters that it restores, and its replacements for statements.
    """
    assignments: list[Selection] = []
    restored: list[str] = []
    replacements: list[ast.Node] = []

    def classify(change: ast.Node) -> None:
        if isinstance(change, ast.Without):
            restored.extend(wedge for name in change.names for wedge in _wedges_named(name, parent_model))
        elif isinstance(change, ast.Equation) and change.label is None:
            if not isinstance(change.left, ast.Name):
                hint = "Write `NAME = value`, or `LABEL: left = right` to replace an equation."
                raise ModelError("a scenario assigns to a parameter", change.left.span, hint)
            cells = check_selection(change.left, change.quantifier, resolver, change.right)
            assignments.append(replace(cells, condition=with_unowned_rows(cells.condition, resolver.owners)))
        elif not isinstance(change, ast.Start):
            replacements.append(change)
            if isinstance(change, ast.Market):
                restored.extend(assigned_input_names(change))

    map_collecting_errors(classify, node.changes)
    return assignments, restored, replacements


def _wedges_named(node: ast.Name, model: CheckedModel) -> list[str]:
    """Returns the wedges that a name after `without` stands for: that one, or all of them for `wedges`."""
    wedges = [quantity.name for quantity in model.quantities_with_role("param") if quantity.is_wedge]
    if node.name in wedges:
        return [node.name]
    if node.name == "wedges":
        return wedges
    hint = suggest(node.name, [*wedges, "wedges"], f"The wedges are {quote_names(wedges)}.")
    raise ModelError(f"`{node.name}` is not a wedge", node.span, hint)


def _check_changed_model(
    nodes: ast.Nodes, scenario: ast.Scenario, parent: CheckedModel, parent_checks: StatementChecks
) -> tuple[CheckedModel, StatementChecks]:
    """Checks `nodes`, the model's statements as `scenario` has changed them. Returns the model and its checks.

    A scenario that replaces a market removes the old market's variables, which `parent` still knows. An error
    that calls one of them undeclared is reworded to say so.
    """
    try:
        # A scenario begins from its parent's solution, and the model's own starts may name what it replaces.
        return check_changed_model([node for node in nodes if not isinstance(node, ast.Start)], parent, parent_checks)
    except ModelError as combined:
        errors = combined.faults
        markets = {change.head.name for change in scenario.changes if isinstance(change, ast.Market)}
        lost = [name for market in parent.markets if market.name in markets for name in market.variables]
        for error in errors:
            for name in lost:
                if error.message == f"`{name}` is not declared":
                    error.message = f"`{name}` went with the market that the scenario `{scenario.head.name}` replaces"
                    error.hint = "Replace this statement there too, or write it with the quantity and price alone."
        ErrorCollector(errors).raise_if_any()
        raise


def read_in_scenario(scenario: str, expression: Expr, on_continuum: Mapping[str, Quantity]) -> Expr:
    """Returns `expression` with its references to the current scenario redirected to the one named `scenario`.

    `on_continuum` holds the quantities that are indexed by a continuum. They have no stored values to read, so a
    reference to one is replaced by its formula, if it has one, and that formula is redirected in turn.
    """

    def redirect(ref: Ref) -> Expr:
        quantity = on_continuum.get(ref.target)
        if quantity is None or quantity.value is None:
            return Ref(ref.target, ref.indices, scenario)
        return quantity.domain.instantiate(read_in_scenario(scenario, quantity.value, on_continuum), ref.indices)

    return inline_references(expression, names_in(expression), redirect)
