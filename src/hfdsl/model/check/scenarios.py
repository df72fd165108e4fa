"""Checks scenarios. Each is a model of its own, together with changes to its parent's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hfdsl.errors import Faults, ModelError, for_all, listing, suggest
from hfdsl.model.ir.model import Model
from hfdsl.model.ir.nodes import TRUE, Expr, Ref, choice
from hfdsl.model.ir.rewrite import inline, names_in
from hfdsl.model.ir.statements import Quantity, Selection, Start
from hfdsl.model.resolve.owners import with_unowned_rows
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast as t
from .blocks import check_selection
from .checker import check
from .includes import replaced
from .market_imports import assigned_input_names
from .starts import check_start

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
    model: Model
    assignments: tuple[Selection, ...] = ()
    restored: tuple[str, ...] = ()
    formulas: Mapping[str, Expr] = field(default_factory=dict)
    starts: tuple[Start, ...] = ()


class _ScenarioContext(NamedTuple):
    """A checked scenario, with the statements and the resolver against which its child scenarios are checked."""

    scenario: Scenario
    nodes: t.Nodes
    resolver: Resolver


def check_scenarios(nodes: t.Nodes) -> dict[str, Scenario]:
    """Checks a model's statements, and returns the baseline and every scenario by name, each after its parent."""
    model, resolver = check(nodes)
    declared = resolver.namespace.scenarios
    checked = {BASELINE: _ScenarioContext(Scenario(BASELINE, None, model), nodes, resolver)}

    def check_with_ancestors(node: t.Scenario, descendants: tuple[str, ...] = ()) -> None:
        name, parent = node.head.name, node.parent.name if node.parent else BASELINE
        if node.parent and parent not in checked:
            if parent not in declared:
                hint = suggest(parent, declared, f"The scenarios are {listing(declared)}.")
                raise ModelError(f"there is no scenario `{parent}`", node.parent.span, hint)
            if parent in (*descendants, name):
                raise ModelError(f"the scenario `{name}` ends up starting from itself", node.parent.span)
            check_with_ancestors(declared[parent], (*descendants, name))
        if name not in checked:
            checked[name] = _check_scenario(node, checked[parent])

    for_all(check_with_ancestors, declared.values())
    return {name: context.scenario for name, context in checked.items()}


def _check_scenario(node: t.Scenario, context: _ScenarioContext) -> _ScenarioContext:
    """Checks a scenario in the context of its parent. The model is checked again only if the scenario changes it."""
    parent, nodes, resolver = context
    assignments, restored, replacements = _classify_changes(node, parent.model, resolver)
    if replacements:
        nodes = replaced(nodes, replacements, adding=False)
    model = parent.model
    on_continuum = {name: x for name, x in model.quantities.items() if not model.continua.isdisjoint(x.domain.sets)}
    formula_changes = [assignment for assignment in assignments if assignment.name in on_continuum]
    cell_changes = tuple(assignment for assignment in assignments if assignment.name not in on_continuum)
    formulas = {name: formula for name, formula in parent.formulas.items() if name not in restored}
    if replacements or formula_changes or formulas != parent.formulas:
        model, resolver = _check_changed_model(nodes, node, resolver)
        for assignment in formula_changes:
            value = as_in(parent.name, assignment.value, on_continuum)
            condition = as_in(parent.name, assignment.condition, on_continuum)
            if condition != TRUE:
                name = assignment.name
                if (otherwise := formulas.get(name, model.quantities[name].value)) is None:
                    message = f"`{name}` has no value for the firms that this assignment leaves out"
                    raise ModelError(message, assignment.origin.span, "Give it a value where it is declared.")
                value = choice(condition, value, otherwise)
            formulas[assignment.name] = value
        quantities = {name: replace(x, value=formulas.get(name, x.value)) for name, x in model.quantities.items()}
        model = replace(model, quantities=quantities)
    start_lines = [change for change in node.changes if isinstance(change, t.Start)]
    starts = tuple(for_all(lambda line: check_start(line, resolver), start_lines))
    scenario = Scenario(node.head.name, parent.name, model, cell_changes, tuple(restored), formulas, starts)
    return _ScenarioContext(scenario, nodes, resolver)


def _classify_changes(
    node: t.Scenario, parent_model: Model, resolver: Resolver
) -> tuple[list[Selection], list[str], list[t.Node]]:
    """Sorts the lines of a scenario, other than its starts, by what they do.

    Returns:
        Its checked assignments, the names of the parameters that it restores, and its replacements for statements.
    """
    assignments: list[Selection] = []
    restored: list[str] = []
    replacements: list[t.Node] = []

    def classify(change: t.Node) -> None:
        if isinstance(change, t.Without):
            restored.extend(wedge for name in change.names for wedge in _wedges_named(name, parent_model))
        elif isinstance(change, t.Equation) and change.label is None:
            if not isinstance(change.left, t.Name):
                hint = "Write `NAME = value`, or `LABEL: left = right` to replace an equation."
                raise ModelError("a scenario assigns to a parameter", change.left.span, hint)
            cells = check_selection(change.left, change.quantifier, resolver, change.right)
            assignments.append(replace(cells, condition=with_unowned_rows(cells.condition, resolver.owners)))
        elif not isinstance(change, t.Start):
            replacements.append(change)
            if isinstance(change, t.Market):
                restored.extend(assigned_input_names(change))

    for_all(classify, node.changes)
    return assignments, restored, replacements


def _wedges_named(node: t.Name, model: Model) -> list[str]:
    """Returns the wedges that a name after `without` stands for: that one, or all of them for `wedges`."""
    wedges = [quantity.name for quantity in model.quantities_with_role("param") if quantity.wedge]
    if node.name in wedges:
        return [node.name]
    if node.name == "wedges":
        return wedges
    hint = suggest(node.name, [*wedges, "wedges"], f"The wedges are {listing(wedges)}.")
    raise ModelError(f"`{node.name}` is not a wedge", node.span, hint)


def _check_changed_model(nodes: t.Nodes, scenario: t.Scenario, parent_resolver: Resolver) -> tuple[Model, Resolver]:
    """Checks the statements as the scenario has changed them. A variable lost with a replaced market is explained."""
    try:
        # A scenario begins from its parent's solution, and the model's own starts may name what it replaces.
        return check(tuple(node for node in nodes if not isinstance(node, t.Start)))
    except ModelError as combined:
        errors = combined.faults
        markets = {change.head.name for change in scenario.changes if isinstance(change, t.Market)}
        lost = [name for name, market in parent_resolver.namespace.market_of.items() if market.head.name in markets]
        for error in errors:
            for name in lost:
                if error.message == f"`{name}` is not declared":
                    error.message = f"`{name}` went with the market that the scenario `{scenario.head.name}` replaces"
                    error.hint = "Replace this statement there too, or write it with the quantity and price alone."
        Faults(errors).raise_any()
        raise


def as_in(scenario: str, expression: Expr, on_continuum: Mapping[str, Quantity]) -> Expr:
    """Returns the expression with each reference redirected to the values in the named scenario.

    The quantities `on_continuum` have no stored values, so those that have a formula are replaced by it.
    """

    def redirect(ref: Ref) -> Expr:
        quantity = on_continuum.get(ref.target)
        if quantity is None or quantity.value is None:
            return Ref(ref.target, ref.indices, scenario)
        return quantity.domain.at(as_in(scenario, quantity.value, on_continuum), ref.indices)

    return inline(expression, names_in(expression), redirect)
