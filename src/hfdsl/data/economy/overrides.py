"""Changes to parameters: values that a user passes in, and a scenario's assignments."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Cells, Patched, Table, overwritten
from hfdsl.data.arrays.values import Need, as_same_kind, is_missing, is_number, show
from hfdsl.data.readers.sheet import to_cells
from hfdsl.errors import ModelError, counted, listing, suggest
from hfdsl.model.ir.model import Domain, Quantity, Selection
from hfdsl.model.ir.nodes import Text
from hfdsl.support.array_types import Array
from .economy import Economy

_YAML_WORDS = {"true": 1, "false": 0, ".inf": np.inf, "-.inf": -np.inf}


def with_settings(economy: Economy, settings: Mapping[str, Any]) -> Economy:
    parameters = [quantity.name for quantity in economy.model.quantities_with_role("param") if not quantity.internal]
    for name in settings:
        if name not in parameters:
            known = name in economy.model.quantities
            message = (
                f"`{name}` is not a parameter, so it cannot be set"
                if known
                else f"there is no parameter `{name}` to set"
            )
            raise ModelError(message, hint=suggest(str(name), parameters, f"The parameters are {listing(parameters)}."))
    # Single values go first, since they may decide which elements a set has.
    singles = {
        name: _single(name, value, isinstance(economy.model.quantities[name].value, Text))
        for name, value in settings.items()
        if not pd.api.types.is_list_like(value)
    }
    economy = economy.with_changes(singles)
    return economy.with_changes(
        {name: _by_key(economy, name, value) for name, value in settings.items() if name not in singles}
    )


def _single(name: str, value: Any, holds_text: bool) -> Array:
    value = value.item() if isinstance(value, np.ndarray) else value
    if isinstance(value, str) and not holds_text:
        value = _YAML_WORDS.get(value.lower(), value)
    if isinstance(value, str) and (not is_number(value) or (holds_text and not value)):
        return np.array(value, object)
    if not isinstance(value, str | numbers.Real | np.bool_) or is_missing(cell := to_cells(pd.Series([value]))).any():
        raise ModelError(f"`{name}` must be set to a number or text, not `{value}`")
    return cell.reshape(())


def _flattened(value: Any, prefix: tuple = ()) -> Iterable[tuple[tuple, Any]]:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if not isinstance(value, Mapping | pd.Series):
        return [(prefix, value)]
    keyed = ((key if isinstance(key, tuple) else (key,), inner) for key, inner in value.items())
    return [entry for key, inner in keyed for entry in _flattened(inner, prefix + key)]


def _by_key(economy: Economy, name: str, value: Any) -> Table:
    """A mapping or Series changes the cells that it names; a list gives all of them, in input order."""
    cells = _reach(economy, name)
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame):
        values = to_cells(pd.Series(list(np.ravel(np.array(value, object)))))
        cells = cells if len(values) == cells.size else economy.cells(economy.model.domain_of(name))
        if len(values) != cells.size:
            raise ModelError(f"`{name}` has {counted(cells.size, 'value')}, but is given {len(values):,}")
        return Table(cells, values)
    entries = list(_flattened(value))
    if any(len(key) != len(cells.sets) for key, _ in entries):
        has = f"a value for each {' and '.join(x.name for x in cells.sets)}" if cells.sets else "a single value"
        raise ModelError(f"`{name}` has {has}, but is given other keys")
    positions = []
    for at, elements in enumerate(cells.sets):
        keys = to_cells(pd.Series([key[at] for key, _ in entries]))
        positions.append(elements.locate(keys))
        if (positions[-1] < 0).any():
            key = keys[positions[-1].argmin()]
            message = f"`{name}` is given a value for {elements.name} {show(key)}, which does not exist"
            raise ModelError(message, hint=suggest(str(key), map(str, elements.labels)))
    places = cells.find(positions, len(entries))
    if (places < 0).any() or len(set(places)) < len(places):
        raise ModelError(f"`{name}` is given a key twice, or one for which it does not exist")
    return with_cells(economy, name, Table(cells.only(places), to_cells(pd.Series([cell for _, cell in entries]))))


def reachable(quantity: Quantity) -> Domain:
    """The cells that can be given a value: those that exist, or for an owner also those that act alone."""
    return Domain(quantity.domain.letters) if quantity.owner else quantity.domain


def with_cells(economy: Economy, name: str, new: Table) -> Table:
    """What is given of the name once these cells are given too. A parameter's other cells still follow its formula."""
    quantity, old = economy.model.quantities[name], economy.given.get(name)
    cells = economy.cells(reachable(quantity))
    new = new.only(np.flatnonzero(cells.match(new.cells) >= 0))
    places = cells.match(new.cells)
    if old is not None and type(old) is not Table:
        rest = old.default if isinstance(old, Patched) else old
        return Patched(cells, overwritten(economy.table(name).on(cells), places, new.values).values, rest)
    if len(places) == cells.size:
        return new.on(cells)
    # A constant has nothing to follow, and a whole table is quicker to read.
    is_constant = quantity.value is not None and quantity.value.is_Number and not quantity.domain.conditions
    if quantity.role != "param" or is_constant:
        return overwritten(economy.table(name), places, new.values)
    if old is None:
        return new
    is_given = old.cells.match(cells) >= 0
    is_given[places] = True
    return overwritten(old.on(cells), places, new.values).only(np.flatnonzero(is_given))


def assigned(parent: Economy, start: Economy, assignments: Sequence[Selection]) -> dict[str, Table]:
    """What is given of each assigned parameter of `start` after the assignments, all of which read the parent."""
    after, names = start, dict.fromkeys(x.name for x in assignments)
    for x in assignments:
        # Another parameter's assignment may change which cells exist, so it is left out here.
        table = with_cells(start.with_changes(_given(after, [x.name])), x.name, _assigned(parent, x))
        after = after.with_changes({x.name: table})
    # Cells that the scenario itself brings into being have no parent to read, so they read the scenario.
    grown = [name for name in names if (_reach(parent, name).match(_reach(after, name)) < 0).any()]
    resized = after.with_changes(_given(start, grown), restored=grown)
    for x in (x for x in assignments if x.name in grown):
        table = _assigned(resized, x)
        added = table.only(np.flatnonzero(_reach(parent, x.name).match(table.cells) < 0))
        after = after.with_changes({x.name: with_cells(after, x.name, added)})
    return _given(after, names)


def _given(economy: Economy, names: Iterable[str]) -> dict[str, Any]:
    return {name: economy.given[name] for name in names if name in economy.given}


def _reach(economy: Economy, name: str) -> Cells:
    return economy.cells(reachable(economy.model.quantities[name]))


def _assigned(economy: Economy, assignment: Selection) -> Table:
    """The cells that the assignment picks, with their new values."""
    name, quantity = assignment.name, economy.model.quantities[assignment.name]
    with assignment.origin.error_location():
        domain, rows = quantity.domain, selected(economy, assignment)
        values = economy.evaluator(domain, Need.SOME).only(rows).values(assignment.value)
        if is_missing(values).any() and not is_missing(economy.table(name).values[rows][is_missing(values)]).all():
            # Fails with the cause if an empty cell is to blame.
            economy.evaluator(domain).only(rows[is_missing(values)]).values(assignment.value)
            raise ModelError(
                f"this gives `{name}` no number{economy.cells(domain).describe(rows[is_missing(values)][0])}"
            )
        table = Table(economy.cells(domain).only(rows), values)
        if not quantity.owner or not domain.conditions:
            return table
        unowned, cells = on_absent_cells(economy, assignment), _reach(economy, name)
        places = np.concatenate([cells.match(x.cells) for x in (table, unowned)])
        return Table(cells.only(places), np.concatenate(as_same_kind(table.values, unowned.values)))


def on_absent_cells(economy: Economy, assignment: Selection) -> Table:
    """The cells that do not exist, but meet the assignment's condition and have a value by it."""
    domain = economy.model.domain_of(assignment.name)
    whole = Domain(domain.letters)
    cells, lenient = economy.cells(whole), economy.evaluator(whole, Need.NONE)
    rows = np.flatnonzero(economy.cells(domain).match(cells) < 0)
    rows = rows[lenient.only(rows).holds(assignment.condition)]
    values = lenient.only(rows).values(assignment.value)
    return Table(cells.only(rows), values).only(np.flatnonzero(~is_missing(values)))


def selected(economy: Economy, selection: Selection) -> Array:
    """The rows of a parameter that a selection picks."""
    with selection.origin.error_location():
        for index in selection.named:
            economy.evaluator(Domain()).positions(index)
        return economy.evaluator(economy.model.domain_of(selection.name)).holds(selection.condition)
