"""Finds the elements of a set from its declaration: a table, a wide table, a range, a list or a count."""

import numpy as np
import pandas as pd

from hfdsl.data.arrays.indexing import identity_index
from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import as_text, format_value, is_missing, is_text
from hfdsl.data.evaluation.base import BaseEvaluator, EconomyView
from hfdsl.data.evaluation.text_keys import find_defining_column, split_keys
from hfdsl.data.keys.matching import match_column
from hfdsl.data.readers.coded_columns import find_key_labels
from hfdsl.data.readers.sheet import Sheet, empty_cell_hint
from hfdsl.errors import ModelError, quote_keys, quote_names
from hfdsl.model.ir.nodes import is_op
from hfdsl.model.ir.sets import FromCount, FromGrid, FromList, FromRange, FromTable, FromTitles, joint_columns
from hfdsl.model.ir.statements import Domain, EvaluationError
from hfdsl.support import limits
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .joins import ROW_NUMBER_COLUMN, find_key_column
from .title_patterns import find_titles_like

# The key of the one element of a set whose column has an empty name.
_SOLE_KEY = "all"
# A count such as 0.1 * 30 misses a whole number by rounding alone. No fraction that a user means is this small.
_WHOLE_NUMBER_TOLERANCE = 1e-9


def find_elements(economy: EconomyView, name: str) -> Elements:
    """Returns the elements of the named set. Raises `ModelError` if it is empty, too large, or has a key twice."""
    members, parent = economy.model.members[name], economy.model.sets[name].parent
    scalars = economy.evaluator(Domain())
    match members:
        case FromTable():
            elements = _elements_from_table(economy, name, members, parent)
            if members.added is None:
                return elements
            return _with_added_elements(elements, members.added, economy.elements(parent) if parent else None)
        case FromGrid():
            wide_table = economy.wide_table(members.table)
            keys = wide_table.find_square_keys() if members.square else wide_table.columns.keys.keys
            _check_size(name, len(keys))
            return Elements(name, keys)
        case FromTitles():
            patterns = split_keys(scalars, members.patterns)
            return Elements(name, find_titles_like(economy.sheet(members.table), patterns))
        case FromRange():
            ends = members.first, members.last
            first, last = (_round_to_whole(scalars.numbers(end), "the ends of a range")[0] for end in ends)
            _check_size(name, last - first + 1)
            return Elements(name, np.arange(first, last + 1, dtype=float))
        case FromList():
            return _elements_from_list(scalars, name, members)
    assert isinstance(members, FromCount)
    return _elements_from_count(economy, name, members, parent)


def _elements_from_list(scalars: BaseEvaluator, name: str, members: FromList) -> Elements:
    """Returns the elements of the set `name`, whose declaration `members` lists the keys.

    `scalars` is an evaluator on a single row. If any key is text, all become text. Raises `ModelError` if a key is
    repeated, or if there are none or too many.
    """
    items = [split_keys(scalars, *key.operands) if is_op(key, "split") else scalars.values(key) for key in members.keys]
    keys = np.concatenate([as_text(item) for item in items] if any(map(is_text, items)) else items)
    if (is_repeat := pd.Index(keys).duplicated()).any():
        raise ModelError(f"`{name}` lists {format_value(keys[is_repeat][0])} twice")
    _check_size(name, len(keys))
    return Elements(name, keys)


def _elements_from_count(economy: EconomyView, name: str, members: FromCount, parent: str | None) -> Elements:
    """Returns the elements of the set `name`, which is declared by its size, `members.count`.

    If `parent` names a set, the count is evaluated for each element of that set, as for the firms in each sector. The
    keys are 1, 2, and so on through all parents. Raises `ModelError` if a count is negative or not whole.
    """
    evaluator = economy.evaluator(Domain((economy.model.sets[parent].letter,) if parent else ()))
    counts = _round_to_whole(evaluator.numbers(members.count), "a count")
    if counts.min() < 0:
        raise ModelError(f"the count of `{name}` is {counts.min():g}{evaluator.describe(counts.argmin())}")
    _check_size(name, counts.sum())
    parents = np.repeat(np.arange(len(counts)), counts.astype(int))
    keys = np.arange(1.0, len(parents) + 1)
    return Elements(name, keys, parents, counted_in=economy.elements(parent)) if parent else Elements(name, keys)


def _elements_from_table(economy: EconomyView, name: str, members: FromTable, parent: str | None) -> Elements:
    """Returns the elements of the set `name`, which `members` declares from a data table, in input order.

    There is an element for each distinct value of a column, or for each row. A column name that is empty gives a set of
    one element. `parent` names the set that this one is nested in, or is None.

    Raises:
        ModelError: The table has no rows, a key is missing, or an element is in more than one parent.
    """
    sheet = economy.sheet(members.table)
    if not len(sheet.row_numbers):
        qualifier = " that meet the `where`" if economy.model.tables[members.table].where is not None else ""
        raise ModelError(f"the set `{name}` is empty: {sheet.source} has no rows{qualifier}")
    column = find_defining_column(economy, members)
    if column == "":
        if parent is not None:
            hint = f"{sheet.source} has {quote_names(sheet.frame.columns)}."
            raise ModelError(f"no column is named for `{name}`", hint=hint)
        return Elements(name, np.array([_SOLE_KEY], object))
    row_keys = _read_keys(sheet, column or ROW_NUMBER_COLUMN, name)
    element_of_row, keys = pd.factorize(row_keys) if column else (identity_index(len(row_keys)), row_keys)
    if parts := sheet.parts_of(column or ""):
        _check_joint_keys_differ(sheet, parts, row_keys, element_of_row)
    value_labels = find_key_labels(sheet, column) if column else {}
    if parent is None:
        return Elements(name, keys, value_labels=value_labels)
    parent_of_row = _find_parent_of_rows(economy, sheet, parent, members.parent_column)
    parents = np.empty(len(keys), int)
    parents[element_of_row] = parent_of_row
    if (disagrees := parents[element_of_row] != parent_of_row).any():
        row = disagrees.argmax()
        key, place = format_value(row_keys[row]), sheet.describe_row(row)
        message = f"duplicate key: {name} {key} is in more than one {parent} ({place})"
        hint = f"Give it one {parent} in all its rows. If they are different {name}s, write `rows({sheet.name})`."
        raise ModelError(message, hint=hint)
    return Elements(name, keys, parents, value_labels=value_labels)


def _check_joint_keys_differ(sheet: Sheet, parts: list[str], row_keys: Array, element_of_row: IntArray) -> None:
    """Raises `ModelError` if rows that differ in the columns `parts` get one joint key, because a cell has a comma.

    `row_keys` holds each row's joint key, and `element_of_row` numbers the distinct ones.
    """
    example_rows = np.empty(element_of_row.max() + 1, int)
    example_rows[element_of_row] = identity_index(len(element_of_row))
    for cells in filter(is_text, map(sheet.column, parts)):
        if (differs := cells != cells[example_rows[element_of_row]]).any():
            row = differs.argmax()
            rows = f"row {sheet.row_numbers[example_rows[element_of_row[row]]]} and {sheet.describe_row(row)}"
            message = f"duplicate key: {rows} differ, but their joint key is {format_value(row_keys[row])} in both"
            raise ModelError(message, hint="Remove the comma from one of those cells.")


def _find_parent_of_rows(economy: EconomyView, sheet: Sheet, parent: str, column: str | None) -> IntArray:
    """Returns, for each row of `sheet`, the position in the set `parent` of the element that the row belongs to.

    `column` names the column with the parent's keys, and is inferred if it is None. Raises `ModelError` if no such
    column is found, or if a key is empty or is not in the set.
    """
    parent_members = economy.model.members[parent]
    parent_column = find_defining_column(economy, parent_members) if isinstance(parent_members, FromTable) else None
    if parent_column == "":
        return np.zeros(len(sheet.row_numbers), int)
    parent_elements = economy.elements(parent)
    column = column or find_key_column(economy, parent, sheet)
    if column is None:
        parts = joint_columns(parent_column or "")
        by = f"({', '.join(['COLUMN'] * len(parts))})" if parts else "COLUMN"
        hint = f"End the line with `by {by}`. It has {quote_names(sheet.frame.columns)}."
        raise ModelError(f"nothing says which {parent} each row of {sheet.source} is in", hint=hint)
    keys = _read_keys(sheet, column, parent)
    positions = match_column(parent_elements, keys, find_key_labels(sheet, column))
    if (positions < 0).any():
        key, place = format_value(keys[positions.argmin()]), sheet.describe_row(positions.argmin())
        message = f"missing key: {place} is in {parent} {key}, which `{parent}` does not have"
        hint = f"Add that key, or leave the row out with `where`. `{parent}` has {quote_keys(parent_elements.keys)}."
        raise ModelError(message, hint=hint)
    return positions


def _read_keys(sheet: Sheet, column: str, set_name: str) -> Array:
    """Returns the key of the set `set_name` in each row of `sheet`, which is the row's cell in `column`.

    If `column` is `ROW_NUMBER_COLUMN`, the keys are the rows' numbers. An empty cell raises `EvaluationError`.
    """
    keys = sheet.row_numbers.astype(float) if column == ROW_NUMBER_COLUMN else sheet.column(column)
    if (is_blank := is_missing(keys)).any():
        row = is_blank.argmax()
        column = next((part for part in sheet.parts_of(column) if is_missing(sheet.column(part))[row]), column)
        place = sheet.describe_row(row)
        message = f"missing key: `{column}` is empty in {place}, so its {set_name} is not known"
        raise EvaluationError(message, f"{sheet.name}.{column}", empty_cell_hint(column))
    return keys


def _with_added_elements(elements: Elements, key: str, parent: Elements | None) -> Elements:
    """Returns `elements` with the extra elements that the set's `plus` clause declares. All keys become text.

    If `parent` is None, one element is added, named `key`. Otherwise one is added in each element of `parent`, with a
    name such as "fringe steel" for the `key` "fringe". Raises `ModelError` if such a name is taken.
    """
    added = [key] if parent is None else [f"{key} {parent_key}" for parent_key in as_text(parent.keys)]
    keys = np.concatenate([as_text(elements.keys), np.array(added, object)])
    if (is_repeat := pd.Index(keys).duplicated()).any():
        message = f"duplicate key: `{elements.name}` already has {format_value(keys[is_repeat][0])}"
        raise ModelError(message, hint="Add another name.")
    parents = None if elements.parents is None else np.append(elements.parents, np.arange(len(added)))
    return Elements(elements.name, keys, parents, added=len(added))


def _round_to_whole(values: FloatArray, subject: str) -> FloatArray:
    """Returns `values` rounded to whole numbers. Raises `ModelError` if one is off by more than rounding error.

    `subject` says what the values are, for the message, such as "a count".
    """
    is_not_whole = ~np.isfinite(values) | (np.abs(values - np.round(values)) > _WHOLE_NUMBER_TOLERANCE)
    if is_not_whole.any():
        raise ModelError(f"{subject} must be whole, but {format_value(values[is_not_whole][0])} is not")
    return np.round(values)


def _check_size(name: str, size: float) -> None:
    """Raises `ModelError` if the named set would be empty or above the limit on rows."""
    if not 0 < size <= limits.ROWS:
        raise ModelError(f"the set `{name}` is empty" if size <= 0 else f"`{name}` has over {limits.ROWS:,} elements")
