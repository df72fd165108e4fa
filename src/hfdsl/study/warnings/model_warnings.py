"""Finds statements that are allowed, and solve, but seldom do what their writer meant."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from hfdsl.data.arrays.values import as_text, format_value
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import evaluate_on_absent_cells, find_selected_rows
from hfdsl.errors import ModelError, pluralize, quote_names, suggest
from hfdsl.model.check.scenarios import Scenario
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ANY_VALUE_SET, TRUE, Column, Expr, Key, Lookup, Reduce, Ref, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.model.ir.sets import FromList
from hfdsl.model.ir.statements import Calibration, Domain, Origin, Selection
from hfdsl.support.array_types import Array
from .data_warnings import data_notes
from .skipped_cells import find_skipped_cells


def model_notes(economy: Economy, setting_names: Iterable[str]) -> Iterator[str]:
    """Yields notes on the baseline and its data. `setting_names` are the parameters that were set from outside."""
    model = economy.model
    formulas = list(_all_formulas(model))
    yield from _unmatched_text_notes(economy, formulas)
    yield from _unknown_key_notes(economy, formulas)
    yield from _unlinked_rival_notes(model)
    yield from data_notes(economy)
    # Only the first calibration counts, since a block may read the value that a later one frees.
    if first := next((block for block in model.calibrations if type(block) is Calibration), None):
        wholly_freed = {selection.name for selection in first.free if selection.condition == TRUE}
        for name in (x for x in setting_names if x in wholly_freed):
            label = first.origin.label
            yield f"`{name}` is freed by {label}, so the value that it is set to is only where the fit starts."


def scenario_notes(
    scenario: Scenario, parent: Economy, economy: Economy, all_scenarios: Iterable[Scenario]
) -> Iterator[str]:
    """Yields notes on assignments that reach fewer cells than was meant, or that change what nothing reads.

    `parent` is the solved economy that the scenario starts from, and `economy` is the scenario's own.
    """
    what = f"the scenario `{scenario.name}`"
    typo_notes = list(_unmatched_text_notes(parent, ((x.origin, x.condition) for x in scenario.assignments)))
    yield from typo_notes
    for assignment in scenario.assignments:
        name = assignment.name
        with suppress(ModelError):
            if skipped := find_skipped_cells(parent, economy, assignment):
                example = skipped.describe(0).replace(" for", ", such as that for", 1)
                yield (
                    f"in {what}, {_describe_line(assignment.origin)} skips {pluralize(skipped.size, 'cell')} in which "
                    f"`{name}` does not exist{example}. To reach them, declare `{name}` there too. To leave them out, "
                    "give the assignment the same condition."
                )
            elif not typo_notes and _selects_nothing(assignment, parent) and _selects_nothing(assignment, economy):
                line = _describe_line(assignment.origin)
                yield f"in {what}, no value of `{name}` meets the condition on {line}, so that changes nothing."
    unread = _find_unread_assignments(scenario, economy.model, all_scenarios)
    if unread and not economy.model.firm_formulas and not economy.model.figures:
        names = quote_names(sorted(unread))
        yield f"{what} changes {names}, which no equation or report reads. A scenario does not fit again."


def _selects_nothing(assignment: Selection, economy: Economy) -> bool:
    """Returns whether the assignment has a condition that no cell meets. For an owner, absent cells count too."""
    if assignment.condition == TRUE:
        return False
    is_owner = economy.model.quantities[assignment.name].is_owner
    return not (
        len(find_selected_rows(economy, assignment))
        or (is_owner and evaluate_on_absent_cells(economy, assignment).cells.size)
    )


def _find_unread_assignments(scenario: Scenario, model: CheckedModel, all_scenarios: Iterable[Scenario]) -> set[str]:
    """Returns the parameters that the scenario sets, but that neither its model, its starts nor its children read."""
    # In a table's `where`, a name that is no column is a parameter.
    filters = (table.where for table in model.tables.values() if table.where is not None)
    in_filters = {leaf.column for where in filters for leaf in all_leaves(where) if isinstance(leaf, Column)}
    unread = {assignment.name for assignment in scenario.assignments} - in_filters
    later = [x for child in all_scenarios if child.parent == scenario.name for x in child.assignments]
    later += [start.cells for start in scenario.starts]
    for _, formula in chain(_all_formulas(model), ((x.origin, x.value * x.condition) for x in later)):
        if not unread:
            break
        unread -= names_in(formula) | names_in(formula, scenario.name)
    return unread


def _describe_line(origin: Origin) -> str:
    return f"line {origin.span.line} of `{origin.span.source.name}`"


def _all_formulas(model: CheckedModel) -> Iterator[tuple[Origin, Expr]]:
    """Yields every expression that solving a scenario evaluates, with the statement that it comes from."""

    def expressions_among(origin: Origin, *candidates: object) -> Iterator[tuple[Origin, Expr]]:
        return ((origin, candidate) for candidate in candidates if isinstance(candidate, Expr))

    for table in model.tables.values():
        yield from expressions_among(table.origin, table.where)
    for x in model.quantities.values():
        yield from expressions_among(x.origin, x.value, x.bounds.lower, x.bounds.upper, *x.domain.conditions)
    for equation in model.equations:
        yield from expressions_among(equation.origin, equation.left, equation.right, *equation.domain.conditions)
    for pair in model.complementarities:
        yield from expressions_among(pair.origin, *chain(*pair.sides), *pair.domain.conditions)
    for entry in (market.entry for market in model.markets if market.entry):
        yield from expressions_among(entry.origin, entry.gain, entry.cost, entry.priority)
    for name, members in model.members.items():
        keys = members.keys if isinstance(members, FromList) else ()
        yield from expressions_among(model.sets[name].origin, *vars(members).values(), *keys, model.masses.get(name))


def _unmatched_text_notes(economy: Economy, formulas: Iterable[tuple[Origin, Expr]]) -> Iterator[str]:
    """Yields a note for each text that the formulas compare with a key, parameter or column that never equals it."""
    comparisons: dict[tuple[Expr, str], Origin] = {}
    for origin, formula in formulas:
        for test in (leaf for leaf in all_leaves(formula) if is_op(leaf, "==", "!=")):
            for literal, compared in (test.operands, test.operands[::-1]):
                if isinstance(literal, Text) and literal.value:
                    comparisons.setdefault((compared, literal.value), origin)
    reported = set()
    for (compared, text), origin in comparisons.items():
        with suppress(ModelError):
            name, values = _name_and_values(economy, compared)
            if name and (name, text) not in reported and not np.any((words := as_text(values)) == text):
                reported.add((name, text))
                known = list(dict.fromkeys(word for word in words if word is not None))
                hint = suggest(text, known, f"It takes {quote_names(known, 5)}.")
                yield f'{_describe_line(origin)} compares `{name}` with "{text}", which it never is. {hint}'


def _unknown_key_notes(economy: Economy, formulas: Iterable[tuple[Origin, Expr]]) -> Iterator[str]:
    """Yields a note for each literal key in an index that its set lacks. A sum would skip it silently, and give 0."""
    lookups: dict[Lookup, Origin] = {}
    for origin, formula in formulas:
        for ref in (x for x in all_leaves(formula) if isinstance(x, Ref) and not x.version):
            for index in (x for x in ref.indices if isinstance(x, Lookup) and x.set != ANY_VALUE_SET):
                if isinstance(index.value, Text) or index.value.is_Number:
                    lookups.setdefault(index, origin)
    for index, origin in lookups.items():
        key = economy.evaluator(Domain()).values(index.value)
        with suppress(ModelError):
            if economy.elements(index.set).locate(key)[0] < 0:
                line = _describe_line(origin)
                yield f"{line} names {index.set} {format_value(key[0])}, which does not exist, so it is skipped."


def _name_and_values(economy: Economy, expr: Expr) -> tuple[str, Array]:
    """Returns the name and all values of a set's key, an indexed parameter or a column, and else "" and no values."""
    if isinstance(expr, Key) and expr.indices[0].set != ANY_VALUE_SET:
        return expr.indices[0].set, economy.elements(expr.indices[0].set).keys
    quantities = economy.model.quantities
    if isinstance(expr, Ref) and expr.indices and not expr.version and quantities[expr.target].role == "param":
        return expr.target, economy.table(expr.target).values
    if isinstance(expr, Column) and expr.column:
        return f"{expr.table}.{expr.column}", economy.whole_sheet(expr.table).column(expr.column)
    return "", np.zeros(0)


def _unlinked_rival_notes(model: CheckedModel) -> Iterator[str]:
    """Yields a note for each Cournot or Bertrand market whose aggregates are all declared outside its block."""
    for market in model.markets:
        strategic = [conduct.word for conduct in market.conduct if conduct.word in ("cournot", "bertrand")]
        if not strategic:
            continue
        leaves = [leaf for x in market.equations for leaf in all_leaves(x.left - x.right)]
        refs = [leaf for leaf in leaves if isinstance(leaf, Ref) and leaf.target in model.quantities]
        inside = set(market.variables)
        reads_other_rows = len({ref.indices for ref in refs if ref.target in inside}) > 1
        is_linked = reads_other_rows or any(isinstance(leaf, Reduce) and names_in(leaf) & inside for leaf in leaves)
        outside = {ref.target for ref in refs if model.quantities[ref.target].role == "var"} - inside
        if outside and not is_linked:
            yield (
                f"nothing in the market `{market.name}` links a firm to its rivals, so `{strategic[0]}` is the same as "
                f"`monopolistic`. Firms take {quote_names(sorted(outside))} as given. Declare what they know they move "
                "inside the block, with its equation."
            )
