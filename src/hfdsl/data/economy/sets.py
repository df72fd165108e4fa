"""Finds the elements of a set."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hfdsl.data.arrays.indexing import in_order
from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import as_text, is_missing, is_text, show
from hfdsl.data.evaluation.text_keys import defining_column, split
from hfdsl.data.readers.sheet import Sheet, empty_cell_hint
from hfdsl.errors import ModelError, listing
from hfdsl.model.ir.model import Domain, FromCount, FromGrid, FromList, FromRange, FromTable, UseError
from hfdsl.model.ir.nodes import is_op
from hfdsl.support import limits
from hfdsl.support.array_types import Array
from .joins import ROW, key_column

if TYPE_CHECKING:
    from .economy import Economy

# The one element of a set whose column has an empty name.
_WHOLE = "all"


def find_elements(economy: Economy, name: str) -> Elements:
    members, parent = economy.model.members[name], economy.model.sets[name].parent
    scalars = economy.evaluator(Domain())
    match members:
        case FromTable():
            elements = _from_table(economy, name, members, parent)
            return (
                elements
                if members.added is None
                else _with_added(elements, members.added, economy.elements(parent) if parent else None)
            )
        case FromGrid():
            grid = economy.grid(members.table)
            keys = grid.square_keys if members.square else grid.columns.keys
            _check_size(name, len(keys))
            return Elements(name, keys)
        case FromRange():
            first, last = (_whole(scalars.numbers(x), "the ends of a range")[0] for x in (members.first, members.last))
            _check_size(name, last - first + 1)
            return Elements(name, np.arange(first, last + 1, dtype=float))
        case FromList():
            parts = [split(scalars, *x.operands) if is_op(x, "split") else scalars.values(x) for x in members.keys]
            keys = np.concatenate([as_text(part) for part in parts] if any(map(is_text, parts)) else parts)
            if (repeated := pd.Index(keys).duplicated()).any():
                raise ModelError(f"`{name}` lists {show(keys[repeated][0])} twice")
            _check_size(name, len(keys))
            return Elements(name, keys)
    assert isinstance(members, FromCount)
    parents = economy.evaluator(Domain((economy.model.sets[parent].letter,) if parent else ()))
    counts = _whole(parents.numbers(members.count), "a count")
    if counts.min() < 0:
        raise ModelError(f"the count of `{name}` is {counts.min():g}{parents.describe(counts.argmin())}")
    _check_size(name, counts.sum())
    owners = np.repeat(np.arange(len(counts)), counts.astype(int))
    return Elements(name, np.arange(1.0, len(owners) + 1), *((owners, economy.elements(parent)) if parent else ()))


def _with_added(elements: Elements, key: str, parent: Elements | None) -> Elements:
    added = [key] if parent is None else [f"{key} {own}" for own in as_text(parent.keys)]
    keys = np.concatenate([as_text(elements.keys), np.array(added, object)])
    if (repeated := pd.Index(keys).duplicated()).any():
        raise ModelError(
            f"duplicate key: `{elements.name}` already has {show(keys[repeated][0])}", hint="Add another name."
        )
    parents = None if elements.parents is None else np.append(elements.parents, np.arange(len(added)))
    return Elements(elements.name, keys, parents, added=len(added))


def _whole(values: Array, what: str) -> Array:
    broken = ~np.isfinite(values) | (np.abs(values - np.round(values)) > 1e-9)
    if broken.any():
        raise ModelError(f"{what} must be whole, but {show(values[broken][0])} is not")
    return np.round(values)


def _check_size(name: str, size: float) -> None:
    if not 0 < size <= limits.ROWS:
        raise ModelError(f"the set `{name}` is empty" if size <= 0 else f"`{name}` has over {limits.ROWS:,} elements")


def _keys(sheet: Sheet, column: str, set_name: str) -> Array:
    keys = sheet.rows.astype(float) if column == ROW else sheet.column(column)
    if (blank := is_missing(keys)).any():
        message = f"missing key: `{column}` is empty in {sheet.row(blank.argmax())}, so its {set_name} is not known"
        raise UseError(message, f"{sheet.name}.{column}", empty_cell_hint(column))
    return keys


def _from_table(economy: Economy, name: str, members: FromTable, parent: str | None) -> Elements:
    sheet = economy.sheet(members.table)
    if not len(sheet.rows):
        filtered = " that meet the `where`" if economy.model.tables[members.table].where is not None else ""
        raise ModelError(f"the set `{name}` is empty: {sheet.source} has no rows{filtered}")
    own = defining_column(economy, members)
    if own == "":
        if parent is not None:
            raise ModelError(
                f"no column is named for `{name}`", hint=f"{sheet.source} has {listing(sheet.frame.columns)}."
            )
        return Elements(name, np.array([_WHOLE], object))
    keys = _keys(sheet, own or ROW, name)
    element_of_row, keys = pd.factorize(keys) if own else (in_order(len(keys)), keys)
    if parent is None:
        return Elements(name, keys)
    above = economy.model.members[parent]
    if isinstance(above, FromTable) and defining_column(economy, above) == "":
        return Elements(name, keys, np.zeros(len(keys), int))
    parent_set = economy.elements(parent)
    column = members.parent_column or key_column(economy, parent, sheet)
    if column is None:
        hint = f"End the line with `by COLUMN`. It has {listing(sheet.frame.columns)}."
        raise ModelError(f"nothing says which {parent} each row of {sheet.source} is in", hint=hint)
    parent_keys = _keys(sheet, column, parent)
    parent_of_row = parent_set.locate(parent_keys)
    if (parent_of_row < 0).any():
        row = int(parent_of_row.argmin())
        message = (
            f"missing key: {sheet.row(row)} is in {parent} {show(parent_keys[row])}, which `{parent}` does not have"
        )
        raise ModelError(message, hint="Add that key, or leave the row out with `where`.")
    parents = np.empty(len(keys), int)
    parents[element_of_row] = parent_of_row
    if (torn := parents[element_of_row] != parent_of_row).any():
        row = int(torn.argmax())
        message = (
            f"duplicate key: {name} {show(keys[element_of_row[row]])} is in more than one {parent} ({sheet.row(row)})"
        )
        raise ModelError(
            message,
            hint=f"Give it one {parent} in all its rows. If they are different {name}s, write `rows({sheet.name})`.",
        )
    return Elements(name, keys, parents)
