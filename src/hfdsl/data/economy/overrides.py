"""Overrides a model's values: with a user's settings, and with a scenario's assignments and `start` statements."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Cells, Patched, Table, with_rows_replaced
from hfdsl.data.arrays.values import Need, as_same_kind, format_value, is_missing, is_number_or_missing
from hfdsl.data.keys.matching import match_column
from hfdsl.data.readers.columns import parse_column
from hfdsl.errors import ModelError, pluralize, quote_names, suggest
from hfdsl.model.ir.nodes import Text
from hfdsl.model.ir.statements import Domain, Selection, Start
from hfdsl.support.array_types import Array, IntArray
from .economy import Economy, overlay_starts

_YAML_WORDS = {"true": 1, "false": 0, ".inf": np.inf, "-.inf": -np.inf}


def with_settings(economy: Economy, settings: Mapping[str, object]) -> Economy:
    """Returns the economy with the parameters that a user sets, by `--set` or from Python.

    A setting is one value for all cells, a list with a value for each cell in input order, or a mapping, Series or
    DataFrame that changes just the cells that it names. Raises `ModelError` for one that does not fit its parameter.
    """
    quantities = economy.model.quantities
    parameters = [quantity.name for quantity in economy.model.quantities_with_role("param") if not quantity.is_internal]
    for name in settings:
        if name not in parameters:
            hint = suggest(str(name), parameters, f"The parameters are {quote_names(parameters)}.")
            if name in quantities:
                raise ModelError(f"`{name}` is not a parameter, so it cannot be set", hint=hint)
            raise ModelError(f"there is no parameter `{name}` to set", hint=hint)
    # Single values go first, since they may decide which elements a set has.
    singles = {
        name: _parse_single_setting(name, value, isinstance(quantities[name].value, Text))
        for name, value in settings.items()
        if not pd.api.types.is_list_like(value)
    }
    economy = economy.with_changes(singles)
    tables = {name: _tabulate_setting(economy, name, value) for name, value in settings.items() if name not in singles}
    return economy.with_changes(tables)


def _parse_single_setting(name: str, value: object, holds_text: bool) -> Array:
    """Converts `value`, a user's one setting for all cells of the parameter `name`, to an array of shape ().

    `holds_text` says that the parameter is declared with a text value. If it is not, YAML's words `true`, `false`,
    `.inf` and `-.inf` become numbers. Raises `ModelError` if `value` is missing, or is neither a number nor text.
    """
    if isinstance(value, float) and not np.isnan(value):
        return np.array(value)
    value = value.item() if isinstance(value, np.ndarray) else value
    if isinstance(value, str) and not holds_text:
        value = _YAML_WORDS.get(value.lower(), value)
    if isinstance(value, str) and (not is_number_or_missing(value) or (holds_text and not value)):
        return np.array(value, object)
    if not isinstance(value, str | numbers.Real | np.bool_) or is_missing(parsed := _parse_values([value])).any():
        raise ModelError(f"`{name}` must be set to a number or text, not `{value}`")
    return parsed.reshape(())


def _parse_values(values: Iterable[object]) -> Array:
    """Returns Python values as numbers or text, by the same rules as a column of a data file."""
    return parse_column(pd.Series(list(values)))


def _flatten_setting(value: object, keys: tuple[object, ...] = ()) -> Iterator[tuple[tuple[object, ...], object]]:
    """Yields a pair (keys, value) for each innermost value of nested mappings, Series or DataFrames.

    For example, `{"a": {1990: 2.5}}` yields `(("a", 1990), 2.5)`. The argument `keys` holds the keys that led to
    `value`.
    """
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, Mapping | pd.Series):
        for key, inner in value.items():
            yield from _flatten_setting(inner, keys + (key if isinstance(key, tuple) else (key,)))
    else:
        yield keys, value


def _tabulate_setting(economy: Economy, name: str, setting: object) -> Table:
    """Converts a user's setting, a list of all values or some values by key, to the table of a parameter."""
    cells = _settable_cells(economy, name)
    if not isinstance(setting, Mapping | pd.Series | pd.DataFrame):
        values = _parse_values(np.ravel(np.array(setting, object)))
        # A list for an owner may cover all firms, or only those that are declared to have one.
        cells = cells if len(values) == cells.size else economy.cells(economy.model.domain_of(name))
        if len(values) != cells.size:
            raise ModelError(f"`{name}` has {pluralize(cells.size, 'value')}, but is given {len(values):,}")
        return Table(cells, values)
    entries = list(_flatten_setting(setting))
    rows = _find_keyed_rows(name, cells, [keys for keys, _ in entries])
    return merge_given_cells(economy, name, Table(cells.only(rows), _parse_values(value for _, value in entries)))


def _find_keyed_rows(name: str, cells: Cells, key_tuples: Sequence[tuple[object, ...]]) -> IntArray:
    """Returns the row of `cells` that each of the `key_tuples` names. A tuple has one key for each set.

    Raises `ModelError`, about the parameter `name`, if a tuple has the wrong length, names no cell, or is repeated.
    """
    if any(len(key_tuple) != len(cells.sets) for key_tuple in key_tuples):
        shape = f"a value for each {' and '.join(x.name for x in cells.sets)}" if cells.sets else "a single value"
        raise ModelError(f"`{name}` has {shape}, but is given other keys")
    positions = []
    for axis, elements in enumerate(cells.sets):
        keys = _parse_values(key_tuple[axis] for key_tuple in key_tuples)
        positions.append(match_column(elements, keys))
        if (positions[-1] < 0).any():
            key = keys[positions[-1].argmin()]
            message = f"`{name}` is given a value for {elements.name} {format_value(key)}, which does not exist"
            raise ModelError(message, hint=suggest(str(key), map(str, elements.labels)))
    rows = cells.find(positions, len(key_tuples))
    if (rows < 0).any() or len(set(rows)) < len(rows):
        raise ModelError(f"`{name}` is given a key twice, or one for which it does not exist")
    return rows


def _settable_cells(economy: Economy, name: str) -> Cells:
    """Returns the cells of the quantity `name` that can be given a value.

    These are normally the cells of its domain. A parameter that says who owns each firm can also be set for firms
    outside its domain, which have no owner yet.
    """
    quantity = economy.model.quantities[name]
    return economy.cells(Domain(quantity.domain.letters) if quantity.is_owner else quantity.domain)


def merge_given_cells(economy: Economy, name: str, new: Table) -> Table:
    """Merges the table `new` into the values already given for the quantity `name`, and returns the result.

    The result is meant to replace `economy.given[name]`. Cells of `new` that cannot be set are dropped. A parameter's
    cells outside `new` still follow its formula, if they did before.
    """
    quantity, old, cells = economy.model.quantities[name], economy.given.get(name), _settable_cells(economy, name)
    new = new.only(np.flatnonzero(cells.match(new.cells) >= 0))
    rows = cells.match(new.cells)
    if old is not None and (isinstance(old, Patched) or not isinstance(old, Table)):
        default = old.default if isinstance(old, Patched) else old
        return Patched(cells, with_rows_replaced(economy.table(name).on(cells), rows, new.values).values, default)
    if len(rows) == cells.size:
        return new.on(cells)
    # A constant has nothing to follow, and a whole table is quicker to read.
    is_constant = quantity.value is not None and quantity.value.is_Number and not quantity.domain.conditions
    if quantity.role != "param" or is_constant:
        return with_rows_replaced(economy.table(name), rows, new.values)
    if old is None:
        return new
    is_given = old.cells.match(cells) >= 0
    is_given[rows] = True
    return with_rows_replaced(old.on(cells), rows, new.values).only(np.flatnonzero(is_given))


def apply_assignments(parent: Economy, start: Economy, assignments: Sequence[Selection]) -> dict[str, Table | Array]:
    """Applies a scenario's `assignments` in order, and returns the new `given` entry of each parameter assigned.

    Args:
        parent: The economy of the parent scenario. Every right side reads it, so none sees another assignment.
        start: The scenario's economy before its assignments.
    """
    after, names = start, dict.fromkeys(assignment.name for assignment in assignments)
    for assignment in assignments:
        # Another parameter's assignment may change which cells exist, so it is left out here.
        alone = start.with_changes(_given_of(after, [assignment.name]))
        table = merge_given_cells(alone, assignment.name, _evaluate_assignment(parent, assignment))
        after = after.with_changes({assignment.name: table})
    # Cells that the scenario itself brings into being have no parent to read, so they read the scenario.
    grown = [name for name in names if (_settable_cells(parent, name).match(_settable_cells(after, name)) < 0).any()]
    resized = after.with_changes(_given_of(start, grown), restored=grown)
    for assignment in assignments:
        if (name := assignment.name) in grown:
            table = _evaluate_assignment(resized, assignment)
            new_cells = table.only(np.flatnonzero(_settable_cells(parent, name).match(table.cells) < 0))
            after = after.with_changes({name: merge_given_cells(after, name, new_cells)})
    return _given_of(after, names)


def _given_of(economy: Economy, names: Iterable[str]) -> dict[str, Table | Array]:
    """Returns the entries of `economy.given` that have one of these names."""
    return {name: economy.given[name] for name in names if name in economy.given}


def _evaluate_assignment(economy: Economy, assignment: Selection) -> Table:
    """Returns the cells that `assignment` selects, with the values that its right side has in `economy`.

    Raises `ModelError` if the right side is missing in a cell that has a value now.
    """
    name, quantity = assignment.name, economy.model.quantities[assignment.name]
    with assignment.origin.error_location():
        domain, rows = quantity.domain, find_selected_rows(economy, assignment)
        values = economy.evaluator(domain, Need.SOME).only(rows).values(assignment.value)
        blank_rows = rows[is_missing(values)]
        if len(blank_rows) and not is_missing(economy.table(name).values[blank_rows]).all():
            # Under `Need.ALL` this raises the better error if an empty cell is to blame.
            economy.evaluator(domain).only(blank_rows).values(assignment.value)
            raise ModelError(f"this gives `{name}` no number{economy.cells(domain).describe(blank_rows[0])}")
        table = Table(economy.cells(domain).only(rows), values)
        if not quantity.is_owner or not domain.conditions:
            return table
        # A firm that has had no owner can be given one.
        unowned, cells = evaluate_on_absent_cells(economy, assignment), _settable_cells(economy, name)
        all_rows = np.concatenate([cells.match(table.cells), cells.match(unowned.cells)])
        return Table(cells.only(all_rows), np.concatenate(as_same_kind(table.values, unowned.values)))


def evaluate_on_absent_cells(economy: Economy, assignment: Selection) -> Table:
    """Evaluates `assignment` on the cells that the conditions of its parameter's domain leave out.

    Returns a table of those cells that the assignment selects and for which its right side has a value.
    """
    domain = economy.model.domain_of(assignment.name)
    unrestricted = Domain(domain.letters)
    cells, lenient = economy.cells(unrestricted), economy.evaluator(unrestricted, Need.NONE)
    rows = np.flatnonzero(economy.cells(domain).match(cells) < 0)
    rows = rows[lenient.only(rows).rows_where(assignment.condition)]
    values = lenient.only(rows).values(assignment.value)
    return Table(cells.only(rows), values).only(np.flatnonzero(~is_missing(values)))


def find_selected_rows(economy: Economy, selection: Selection, need: Need = Need.ALL) -> IntArray:
    """Returns the rows of a quantity's table that `selection` picks by its condition.

    `need` says whether a value that the condition lacks is an error, or only leaves the row out. An element that is
    named outright but does not exist is always an error.
    """
    with selection.origin.error_location():
        for index in selection.named_elements:
            economy.evaluator(Domain()).positions(index)  # This raises if there is no such element.
        return economy.evaluator(economy.model.domain_of(selection.name), need).rows_where(selection.condition)


def with_starts(economy: Economy, starts: Sequence[Start]) -> Economy:
    """Returns a copy of `economy` with a scenario's `start` statements written over the variables' present values.

    Raises `ModelError` if a start names an unknown element, lies outside its variable's bounds, or has no value.
    """
    for start in starts:
        check_start_values(economy, start, Need.ALL)
        name = start.cells.name
        economy = economy.with_changes({name: overlay_starts(economy, economy.table(name), [start])})
    return economy


def check_start_values(economy: Economy, start: Start, need: Need) -> None:
    """Checks the values that the statement `start` gives to a variable.

    Raises `ModelError` if the statement names an element that does not exist, or a value lies outside the variable's
    bounds. If `need` is `Need.ALL`, a missing value is an error too.
    """
    name, bounds = start.cells.name, start.bounds
    with start.cells.origin.error_location():
        rows = find_selected_rows(economy, start.cells, need)
        evaluator = economy.evaluator(economy.model.domain_of(name), need).only(rows)
        values, lower, upper = map(evaluator.numbers, (start.cells.value, bounds.lower, bounds.upper))
        is_outside = bounds.is_outside(values, lower, upper)
        if is_outside.any():
            row = int(is_outside.argmax())
            message = f"`{name}` starts at {format_value(values[row])}{evaluator.describe(row)}, outside its bounds"
            interval = bounds.describe_interval(format_value(lower[row]), format_value(upper[row]))
            raise ModelError(f"{message} {interval}")
        if need is Need.ALL and np.isnan(values).any():
            raise ModelError(f"this gives `{name}` no number{evaluator.describe(np.isnan(values).argmax())}")
