"""Checks scenarios: each is a model, with changes to its parent's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hfdsl.errors import Faults, ModelError, for_all, listing, suggest
from hfdsl.model.ir.model import Model, Quantity, Selection, Start
from hfdsl.model.ir.nodes import Expr, Ref, choice
from hfdsl.model.ir.rewrite import inline, names_in
from hfdsl.model.resolve.owners import with_unowned_rows
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t
from .blocks import check_selection
from .checker import check
from .includes import Nodes, replaced
from .market_imports import given_names
from .starts import check_start

BASELINE = "baseline"


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    parent: str | None
    model: Model
    assignments: tuple[Selection, ...] = ()
    restored: tuple[str, ...] = ()
    # A continuum has no cells to assign to, so an assignment there gives the parameter another formula.
    formulas: Mapping[str, Expr] = field(default_factory=dict)
    starts: tuple[Start, ...] = ()


def check_scenarios(nodes: Nodes) -> dict[str, Scenario]:
    """The baseline and every scenario, each after its parent."""
    model, symbols = check(nodes)
    declared = symbols.space.scenarios
    done = {BASELINE: (Scenario(BASELINE, None, model), nodes, symbols)}

    def visit(node: t.Scenario, waiting: tuple[str, ...]) -> None:
        name, parent = node.head.name, node.parent.name if node.parent else BASELINE
        if node.parent and parent not in done:
            if parent not in declared:
                hint = suggest(parent, declared, f"The scenarios are {listing(declared)}.")
                raise ModelError(f"there is no scenario `{parent}`", node.parent.span, hint)
            if parent in (*waiting, name):
                raise ModelError(f"the scenario `{name}` ends up starting from itself", node.parent.span)
            visit(declared[parent], (*waiting, name))
        if name not in done:
            done[name] = _check_scenario(node, *done[parent])

    for_all(lambda node: visit(node, ()), declared.values())
    return {name: scenario for name, (scenario, _, _) in done.items()}


def _check_scenario(
    node: t.Scenario, parent: Scenario, nodes: Nodes, symbols: Symbols
) -> tuple[Scenario, Nodes, Symbols]:
    assignments: list[Selection] = []
    restored: list[str] = []
    replacements: list[t.Node] = []

    def sort(change: t.Node) -> None:
        if isinstance(change, t.Without):
            restored.extend(wedge for name in change.names for wedge in _wedges(name, parent.model))
        elif isinstance(change, t.Equation) and change.label is None:
            if not isinstance(change.left, t.Name):
                hint = "Write `NAME = value`, or `LABEL: left = right` to replace an equation."
                raise ModelError("a scenario assigns to a parameter", change.left.span, hint)
            own = check_selection(change.left, change.quantifier, symbols, change.right)
            assignments.append(replace(own, condition=with_unowned_rows(own.condition, symbols.owners)))
        elif not isinstance(change, t.Start):
            replacements.append(change)
            restored.extend(given_names(change) if isinstance(change, t.Market) else [])

    for_all(sort, node.changes)
    model = parent.model
    if replacements:
        nodes = replaced(nodes, replacements, adding=False)
    by_firm = [name for name, x in model.quantities.items() if not model.continua.isdisjoint(x.domain.sets)]
    formulas = {name: formula for name, formula in parent.formulas.items() if name not in restored}
    changed = [assignment for assignment in assignments if assignment.name in by_firm]
    if replacements or changed or formulas != parent.formulas:
        # A scenario begins from its parent's solution, and the model's own starts may name what it replaces.
        model, symbols = _check_again(tuple(x for x in nodes if not isinstance(x, t.Start)), node, symbols)
        for x in changed:
            value = as_in(parent.name, x.value, {name: parent.model.quantities[name] for name in by_firm})
            condition = as_in(parent.name, x.condition, {name: parent.model.quantities[name] for name in by_firm})
            formulas[x.name] = choice(condition, value, formulas.get(x.name, model.quantities[x.name].value))
        model = replace(
            model,
            quantities={name: replace(x, value=formulas.get(name, x.value)) for name, x in model.quantities.items()},
        )
    finite = tuple(assignment for assignment in assignments if assignment.name not in by_firm)
    starts = for_all(lambda x: check_start(x, symbols), (x for x in node.changes if isinstance(x, t.Start)))
    return (
        Scenario(node.head.name, parent.name, model, finite, tuple(restored), formulas, tuple(starts)),
        nodes,
        symbols,
    )


def _check_again(nodes: Nodes, scenario: t.Scenario, before: Symbols) -> tuple[Model, Symbols]:
    """A statement that was sound may read a name that went with a replaced market."""
    try:
        return check(nodes)
    except ModelError as error:
        faults = error.faults
        swapped = {change.head.name for change in scenario.changes if isinstance(change, t.Market)}
        gone = [name for name, market in before.space.market_of.items() if market.head.name in swapped]
        for fault, name in ((x, name) for x in faults for name in gone if x.message == f"`{name}` is not declared"):
            fault.message = f"`{name}` went with the market that the scenario `{scenario.head.name}` replaces"
            fault.hint = "Replace this statement there too, or write it with the quantity and price alone."
        Faults(faults).raise_any()
        raise


def as_in(scenario: str, expression: Expr, by_firm: Mapping[str, Quantity]) -> Expr:
    """The expression as another scenario has it. What a continuum's firms have is read through its formula."""

    def read(ref: Ref) -> Expr:
        quantity = by_firm.get(ref.target)
        if quantity is None or quantity.value is None:
            return Ref(ref.target, ref.indices, scenario)
        return quantity.domain.at(as_in(scenario, quantity.value, by_firm), ref.indices)

    return inline(expression, names_in(expression), read)


def _wedges(node: t.Name, model: Model) -> list[str]:
    wedges = [quantity.name for quantity in model.quantities_with_role("param") if quantity.wedge]
    if node.name in wedges:
        return [node.name]
    if node.name == "wedges":
        return wedges
    hint = suggest(node.name, [*wedges, "wedges"], f"The wedges are {listing(wedges)}.")
    raise ModelError(f"`{node.name}` is not a wedge", node.span, hint)
