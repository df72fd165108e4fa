"""Statements that are allowed, and solve, but seldom do what their writer meant."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from hfdsl.data.arrays.cells import as_text, show
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import on_absent_cells, selected
from hfdsl.errors import ModelError, counted, listing, suggest
from hfdsl.model.check.scenarios import Scenario
from hfdsl.model.ir.model import Calibration, Domain, Model, Origin, Selection
from hfdsl.model.ir.nodes import ANY_VALUE, TRUE, Column, Expr, Key, Lookup, Reduce, Ref, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.support.array_types import Array
from .data_warnings import doubts_on_tables
from .skipped_cells import skipped_cells


def doubts_on_model(economy: Economy, settings: Iterable[str]) -> Iterator[str]:
    model = economy.model
    formulas = list(_formulas(model))
    yield from _unmatched_text(economy, formulas)
    yield from _unknown_keys(economy, formulas)
    yield from _unlinked_rivals(model)
    yield from doubts_on_tables(economy)
    blocks = [block for block in model.calibrations if type(block) is Calibration]
    # A block may read the value that a later one frees.
    fitted = {x.name for block in blocks[:1] for x in block.free if x.condition == TRUE}
    for name in (name for name in settings if name in fitted):
        yield f"`{name}` is freed by {blocks[0].origin.label}, so the value that it is set to is only where the fit starts."


def doubts_on_scenario(
    scenario: Scenario, parent: Economy, economy: Economy, others: Iterable[Scenario]
) -> Iterator[str]:
    assignments, what = scenario.assignments, f"the scenario `{scenario.name}`"
    yield from (mistyped := list(_unmatched_text(parent, ((x.origin, x.condition) for x in assignments))))
    for x in assignments:
        with suppress(ModelError):
            if skipped := skipped_cells(parent, economy, x):
                yield (
                    f"in {what}, {_line(x.origin)} skips {counted(skipped.size, 'cell')} in which `{x.name}` does not "
                    f"exist{skipped.describe(0).replace(' for', ', such as that for', 1)}. To reach them, declare `{x.name}` "
                    f"there too. To leave them out, give the assignment the same condition."
                )
            elif not mistyped and x.condition != TRUE and not any(_picks_any(own, x) for own in (parent, economy)):
                yield f"in {what}, no value of `{x.name}` meets the condition on {_line(x.origin)}, so that changes nothing."
    unread = {x.name for x in assignments} - _filter_words(economy.model)
    later = [x for other in others if other.parent == scenario.name for x in other.assignments]
    later += [x.cells for x in scenario.starts]
    for _, formula in chain(_formulas(economy.model), ((x.origin, x.value * x.condition) for x in later)):
        if not unread:
            return
        unread -= names_in(formula) | names_in(formula, scenario.name)
    if unread and not economy.model.formulas and not economy.model.figures:
        yield f"{what} changes {listing(sorted(unread))}, which no equation or report reads. A scenario does not fit again."


def _picks_any(economy: Economy, assignment: Selection) -> bool:
    is_owner = economy.model.quantities[assignment.name].owner
    return bool(len(selected(economy, assignment)) or (is_owner and on_absent_cells(economy, assignment).cells.size))


def _filter_words(model: Model) -> set[str]:
    """In a `where`, a name that is no column is a parameter."""
    filters = (table.where for table in model.tables.values() if table.where is not None)
    return {leaf.column for where in filters for leaf in all_leaves(where) if isinstance(leaf, Column)}


def _line(origin: Origin) -> str:
    return f"line {origin.span.line} of `{origin.span.source.name}`"


def _formulas(model: Model) -> Iterator[tuple[Origin, Expr]]:
    """All that is worked out in a scenario."""
    for table in model.tables.values():
        yield from [] if table.where is None else [(table.origin, table.where)]
    for x in model.quantities.values():
        parts = (x.value, x.bounds.lower, x.bounds.upper, *x.domain.conditions)
        yield from ((x.origin, part) for part in parts if part is not None)
    for equation in model.equations:
        yield from ((equation.origin, part) for part in (equation.left, equation.right, *equation.domain.conditions))
    for pair in model.complementarities:
        yield from ((pair.origin, part) for side in (*pair.sides, pair.domain.conditions) for part in side)
    for entry in (market.entry for market in model.markets if market.entry):
        yield from ((entry.origin, part) for part in (entry.gain, entry.cost, entry.priority) if part is not None)
    for name, members in model.members.items():
        parts = (*vars(members).values(), *getattr(members, "keys", ()), model.masses.get(name))
        yield from ((model.sets[name].origin, part) for part in parts if hasattr(part, "args"))


def _unmatched_text(economy: Economy, formulas: Iterable[tuple[Origin, Expr]]) -> Iterator[str]:
    tests: dict[tuple[Expr, str], Origin] = {}
    for origin, formula in formulas:
        for test in (leaf for leaf in all_leaves(formula) if is_op(leaf, "==", "!=")):
            for text, other in (test.operands, test.operands[::-1]):
                if isinstance(text, Text) and text.value:
                    tests.setdefault((other, text.value), origin)
    told = set()
    for (other, text), origin in tests.items():
        with suppress(ModelError):
            name, values = _values(economy, other)
            if name and (name, text) not in told and not np.any((words := as_text(values)) == text):
                told.add((name, text))
                known = list(dict.fromkeys(word for word in words if word is not None))
                hint = suggest(text, known, f"It takes {listing(known, 5)}.")
                yield f'{_line(origin)} compares `{name}` with "{text}", which it never is. {hint}'


def _unknown_keys(economy: Economy, formulas: Iterable[tuple[Origin, Expr]]) -> Iterator[str]:
    """A sum skips what does not exist, so a mistyped key in one would give 0."""
    keys: dict[Lookup, Origin] = {}
    for origin, formula in formulas:
        for ref in (x for x in all_leaves(formula) if isinstance(x, Ref) and not x.version):
            for index in (x for x in ref.indices if isinstance(x, Lookup) and x.set != ANY_VALUE):
                if isinstance(index.value, Text) or index.value.is_Number:
                    keys.setdefault(index, origin)
    for index, origin in keys.items():
        key = economy.evaluator(Domain()).values(index.value)
        with suppress(ModelError):
            if economy.elements(index.set).locate(key)[0] < 0:
                yield f"{_line(origin)} names {index.set} {show(key[0])}, which does not exist, so it is skipped."


def _values(economy: Economy, e: Expr) -> tuple[str, Array]:
    if isinstance(e, Key) and e.indices[0].set != ANY_VALUE:
        return e.indices[0].set, economy.elements(e.indices[0].set).keys
    if isinstance(e, Ref) and e.indices and not e.version and economy.model.quantities[e.target].role == "param":
        return e.target, economy.table(e.target).values
    if isinstance(e, Column) and e.column:
        return f"{e.table}.{e.column}", economy.whole_sheet(e.table).column(e.column)
    return "", np.zeros(0)


def _unlinked_rivals(model: Model) -> Iterator[str]:
    for market in model.markets:
        words = [x.word for x in market.conduct if x.word in ("cournot", "bertrand")]
        leaves = [leaf for x in market.equations for leaf in all_leaves(x.left - x.right)] if words else []
        refs = [leaf for leaf in leaves if isinstance(leaf, Ref) and leaf.target in model.quantities]
        inside = {ref.indices for ref in refs if ref.target in market.variables}
        is_linked = len(inside) > 1 or any(isinstance(x, Reduce) and names_in(x) & {*market.variables} for x in leaves)
        variables = {ref.target for ref in refs if model.quantities[ref.target].role == "var"}
        if not is_linked and (outside := sorted(variables - {*market.variables})):
            yield (
                f"nothing in the market `{market.name}` links a firm to its rivals, so `{words[0]}` is the same as `monopolistic`. "
                f"Firms take {listing(outside)} as given. Declare what they know they move inside the block, with its equation."
            )
