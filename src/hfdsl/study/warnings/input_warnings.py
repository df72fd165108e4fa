"""Finds statements and data that are allowed, and solve, but seldom do what their writer meant."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, combinations

import numpy as np

from hfdsl.data.arrays.tables import MAX_DENSE_ENTRIES, Cells
from hfdsl.data.arrays.values import as_text, format_value, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import evaluate_on_absent_cells, find_selected_rows
from hfdsl.data.evaluation.key_comparisons import as_comparable, find_possible_keys, locate_keys
from hfdsl.data.keys.near_misses import find_same_words
from hfdsl.errors import ModelError, pluralize, quote_names, suggest
from hfdsl.model.analysis.taken_as_given import TakenAsGivenCheck
from hfdsl.model.check.scenarios import Scenario
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ANY_VALUE_SET, TRUE, Column, Expr, Lookup, Reduce, Ref, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.model.ir.sets import FromList
from hfdsl.model.ir.statements import Calibration, Domain, Origin, Selection
from hfdsl.model.ir.traversal import leaves_by_statement
from hfdsl.support.array_types import BoolArray
from hfdsl.syntax.keywords import STRATEGIC_CONDUCTS
from .table_warnings import data_notes


def model_notes(economy: Economy, written: CheckedModel, setting_names: Iterable[str]) -> Iterator[str]:
    """Yields notes on the baseline and its data.

    `written` is its model before derivation, and `setting_names` are the parameters that were set from outside.
    """
    model = economy.model

    def find_notes() -> Iterator[str]:
        formulas = list(_all_formulas(model))
        yield from _unmatched_text_notes(economy, formulas)
        yield from _unknown_key_notes(economy, formulas)
        yield from _unlinked_rival_notes(model)
        yield from data_notes(economy, leaves_by_statement(written))

    yield from _shared_notes(economy, written, find_notes)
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
    subject = f"the scenario `{scenario.name}`"
    typo_notes = list(_unmatched_text_notes(parent, ((x.origin, x.condition) for x in scenario.assignments)))
    yield from typo_notes
    if economy.model.tables:
        changes = scenario.assignments
        yield from _shared_notes(economy, changes, lambda: data_notes(economy, leaves_by_statement(changes)))
    for assignment in scenario.assignments:
        name, line = assignment.name, _describe_line(assignment.origin)
        with suppress(ModelError):
            if skipped := _find_skipped_cells(parent, economy, assignment):
                example = skipped.describe(0).replace(" for", ", such as that for", 1)
                yield (
                    f"in {subject}, {line} skips {pluralize(skipped.size, 'cell')} in which `{name}` does not "
                    f"exist{example}. To reach them, declare `{name}` there too. To leave them out, "
                    "give the assignment the same condition."
                )
            elif not typo_notes and _selects_nothing(assignment, parent) and _selects_nothing(assignment, economy):
                yield f"in {subject}, no value of `{name}` meets the condition on {line}, so that changes nothing."
    unread = _find_unread_assignments(scenario, economy.model, all_scenarios)
    if unread and not economy.model.firm_formulas and not economy.model.figures:
        names = quote_names(sorted(unread))
        yield f"{subject} changes {names}, which no equation or report reads. A scenario does not fit again."


def _shared_notes(economy: Economy, subject: Hashable, find_notes: Callable[[], Iterable[str]]) -> list[str]:
    """Returns the notes on `subject`, which the points of a sweep share unless they change what the notes read."""

    def compute() -> list[str]:
        # Which columns count as read depends on the branches that these formulas take.
        for parameter in economy.model.quantities_with_role("param"):
            leaves = () if parameter.value is None else all_leaves(parameter.value)
            if any(isinstance(leaf, Column) or is_op(leaf, "cell") for leaf in leaves):
                economy.table(parameter.name)
        return list(find_notes())

    return economy.share(("notes", economy.model, subject), compute)


def _selects_nothing(assignment: Selection, economy: Economy) -> bool:
    """Returns whether `assignment` has a condition that no cell of its parameter meets.

    If the parameter names the firms' owners, the cells in which it does not exist yet are tested too.
    """
    if assignment.condition == TRUE or len(find_selected_rows(economy, assignment)):
        return False
    is_owner = economy.model.quantities[assignment.name].is_owner
    return not (is_owner and evaluate_on_absent_cells(economy, assignment).cells.size)


def _find_unread_assignments(scenario: Scenario, model: CheckedModel, all_scenarios: Iterable[Scenario]) -> set[str]:
    """Returns the names of the parameters that `scenario` sets but that nothing reads.

    The possible readers are the scenario's `model`, its starting values, and the assignments of its children among
    `all_scenarios`.
    """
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
    """Yields a note for each likely typo in a comparison with a text, such as `country[i] == "Frnace"`.

    A text in `formulas` is reported if the key, parameter or column that it is compared with never has that value. So
    is a number that is compared with texts.
    """
    comparisons: dict[tuple[Expr, Expr], Origin] = {}
    for origin, formula in formulas:
        for test in (leaf for leaf in all_leaves(formula) if is_op(leaf, "==", "!=")):
            for literal, compared in (test.operands, test.operands[::-1]):
                if (literal.value if isinstance(literal, Text) else literal.is_Number) and not _is_unknown(
                    economy, compared
                ):
                    comparisons.setdefault((compared, literal), origin)
    reported = set()
    for (compared, literal), origin in comparisons.items():
        with suppress(ModelError):
            value = economy.evaluator(Domain()).compact_values(literal)
            if not is_text(value) and not _holds_text(economy, compared):
                continue
            # A value that only the table's `where` leaves out is no typo.
            compared = compared.with_contents((), ()) if isinstance(compared, Column) else compared
            keys = find_possible_keys(economy, compared)
            if keys is None or (keys.name, literal) in reported:
                continue
            if not np.any(np.equal(*as_comparable(economy, (compared, literal), (keys.keys, value)))):
                reported.add((keys.name, literal))
                known, shown = as_text(keys.as_labelled().keys).tolist(), format_value(value.item())
                hint = suggest(shown.strip('"'), known, f"It takes {quote_names(known, 5)}.")
                yield f"{_describe_line(origin)} compares `{keys.name}` with {shown}, which it never is. {hint}"
            elif pair := find_same_words(keys.keys, value.reshape(1)):
                reported.add((keys.name, literal))
                other = format_value(keys.keys[pair[0]])
                yield f'{_describe_line(origin)} compares `{keys.name}` with "{value}", and so not with its {other}.'


def _is_unknown(economy: Economy, expression: Expr) -> bool:
    """Returns whether `expression` is a quantity other than a parameter."""
    quantity = economy.model.quantities.get(expression.target) if isinstance(expression, Ref) else None
    return quantity is not None and quantity.role != "param"


def _holds_text(economy: Economy, expression: Expr) -> bool:
    """Returns whether `expression` is a column of a data table that holds text."""
    return isinstance(expression, Column) and is_text(economy.whole_sheet(expression.table).column(expression.column))


def _unknown_key_notes(economy: Economy, formulas: Iterable[tuple[Origin, Expr]]) -> Iterator[str]:
    """Yields a note for each literal index in `formulas`, as in `x["Frnace"]`, that is no element of its set.

    A sum would silently skip such a term.
    """
    lookups: dict[Lookup, Origin] = {}
    for origin, formula in formulas:
        for ref in (x for x in all_leaves(formula) if isinstance(x, Ref) and not x.version):
            for index in (x for x in ref.indices if isinstance(x, Lookup) and x.set != ANY_VALUE_SET):
                if isinstance(index.value, Text) or index.value.is_Number:
                    lookups.setdefault(index, origin)
    for index, origin in lookups.items():
        key = economy.evaluator(Domain()).values(index.value)
        with suppress(ModelError):
            if locate_keys(economy, economy.elements(index.set), index.value, key)[0] < 0:
                line = _describe_line(origin)
                yield f"{line} names {index.set} {format_value(key[0])}, which does not exist, so it is skipped."


def _unlinked_rival_notes(model: CheckedModel) -> Iterator[str]:
    """Yields a note for each Cournot or Bertrand market whose aggregates are all declared outside its block."""
    for market in model.markets:
        strategic = [conduct.word for conduct in market.conduct if conduct.word in STRATEGIC_CONDUCTS]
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


def _find_skipped_cells(parent: Economy, economy: Economy, assignment: Selection) -> Cells | None:
    """Returns the cells that `assignment` seems meant to set but skips, because its parameter does not exist in them.

    A cell counts only if it is absent both in `parent` and in the scenario's own `economy`. Two kinds are taken to be
    skipped on purpose: a pair of an element with itself, and a cell where the rest of the model does not exist either,
    such as a firm in a year before its birth. Returns None if no cell is left.
    """
    quantity = parent.model.quantities[assignment.name]
    domain = quantity.domain
    set_sizes = (len(parent.elements(name)) for name in domain.sets)
    if quantity.is_owner or not domain.conditions or math.prod(set_sizes) > MAX_DENSE_ENTRIES:
        return None
    cells = evaluate_on_absent_cells(parent, assignment).cells
    is_meant = (economy.cells(domain).match(cells) < 0) & _has_other_quantity(economy, assignment.name, cells)
    for first, second in combinations(range(len(domain.sets)), 2):
        if domain.sets[first] == domain.sets[second]:
            is_meant &= cells.positions[first] != cells.positions[second]
    return cells.only(np.flatnonzero(is_meant)) if is_meant.any() else None


def _has_other_quantity(economy: Economy, name: str, cells: Cells) -> BoolArray:
    """Returns, for each of `cells` of the parameter `name`, whether the rest of the model exists in that cell.

    It does if some variable indexed by the same sets exists there. If no variable has those sets, the other parameters
    that have them decide. If there are none of those either, every cell gets True.
    """
    sets = economy.model.domain_of(name).sets
    for role in ("var", "param"):
        quantities = economy.model.quantities_with_role(role)
        peers = [x for x in quantities if x.domain.sets == sets and x.name != name and not x.is_internal]
        if peers and sets:
            return np.any([economy.cells(x.domain).match(cells) >= 0 for x in peers], axis=0)
    return np.ones(cells.size, bool)


def taken_as_given_notes(written: CheckedModel) -> Iterator[str]:
    """Yields a note wherever a `maximize` takes as given a variable that its own choice moves.

    `written` is the model as written, before any derivation.
    """
    for problem in written.maximizations:
        check, label = TakenAsGivenCheck(written, problem), problem.origin.label
        if response := check.find_ignored_response():
            variables = quote_names(response.variables)
            yield (
                f"{label} takes {variables} as given, although its choice of `{response.instrument}` moves the "
                f"equilibrium. For a planner who knows that, add {variables} and whatever else responds after `over`, "
                "and move their equations into the braces as constraints."
            )
        for definition in check.find_dependent_variables():
            name = definition.variable
            if response and name in response.variables:
                continue
            advice = (
                "If it knows that, declare the two and that equation in a `market`. If it takes the price as given on "
                "purpose, give that market `conduct competitive`."
                if definition.is_price
                else f"If it knows that, write `let {name}` for the variable and its equation, or add `{name}` "
                "after `over` and move the equation into the braces."
            )
            yield (
                f"{label} takes `{name}` as given, although by {definition.equation.origin.label} its own choice of "
                f"`{definition.choice}` moves it. {advice}"
            )
