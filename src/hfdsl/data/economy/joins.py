"""Matches the rows of a data table to the elements of sets, by their keys and never by their order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.data.arrays.frame import factorize, find_distinct_rows
from hfdsl.data.arrays.indexing import identity_index, take
from hfdsl.data.arrays.tables import Cells, Elements, Table
from hfdsl.data.arrays.values import format_value, is_missing
from hfdsl.data.evaluation.base import EconomyView, JoinedColumn, MemoKey
from hfdsl.data.evaluation.text_keys import find_defining_column
from hfdsl.data.keys.matching import match_column
from hfdsl.data.readers.coded_columns import find_key_labels
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import quote_names
from hfdsl.model.ir.nodes import Column
from hfdsl.model.ir.sets import FromTable, ancestry
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import IntArray

ROW_NUMBER_COLUMN = "#row"  # Stands for the key column of a set whose elements are the table's own rows.


@dataclass(frozen=True)
class RowMatch:
    """How the rows of a data table match some sets.

    Attributes:
        key_columns: The column that holds the keys of each set of `sheet_rows`.
        key_depths: As for `JoinedColumn`.
        rows: The positions of the rows whose keys all match.
        cell_of_row: For each of those rows, the place of its keys in `sheet_rows`.
        sheet_rows: For each combination of elements that the table has, one of its rows.
    """

    key_columns: tuple[str, ...]
    key_depths: tuple[int | None, ...]
    rows: IntArray
    cell_of_row: IntArray
    sheet_rows: Table


def find_key_column(economy: EconomyView, set_name: str, sheet: Sheet) -> str | None:
    """Returns the sheet's column that holds a set's keys, or None if it has none.

    It is `ROW_NUMBER_COLUMN` if the set is the sheet's rows. Otherwise it tries the column after `by` in the
    declaration of a set nested in this one, the column that defines the set, and then columns that are named like the
    set or like one of its letters.
    """
    model = economy.model
    members = model.members[set_name]
    if isinstance(members, FromTable) and members.column is None and members.table == sheet.name:
        return ROW_NUMBER_COLUMN
    nested = [model.members[child.name] for child in model.sets.values() if child.parent == set_name]
    candidates = [
        *(child.parent_column for child in nested if isinstance(child, FromTable) and child.table == sheet.name),
        find_defining_column(economy, members) if isinstance(members, FromTable) else None,
        *model.sets[set_name].column_names,
    ]
    return next((column for column in candidates if column and column in sheet), None)


def match_rows(economy: EconomyView, leaf: Column) -> RowMatch:
    """Matches the rows of the leaf's table to the sets of its indices. The column that the leaf reads plays no part.

    Raises `EvaluationError` if the key columns cannot be told or read.
    """

    def match() -> RowMatch:
        sheet = economy.sheet(leaf.table)
        row_count = len(sheet.row_numbers)
        key_depths, set_of_column = _choose_key_columns(economy, leaf, sheet)
        sets = tuple(map(economy.elements, set_of_column.values()))
        row_elements = [locate_rows(sheet, *pair) for pair in zip(set_of_column, sets, strict=True)]
        # Rows for keys outside the sets are not needed: a table may cover more sectors than the model does.
        is_matched = np.all([column >= 0 for column in row_elements], axis=0)
        rows = identity_index(row_count) if is_matched.all() else np.flatnonzero(is_matched)
        positions = [take(column, rows) for column in row_elements]
        examples, cell_of_row = find_distinct_rows(positions, [len(elements) for elements in sets], len(rows))
        cells = Cells(sets, tuple(take(column, examples) for column in positions), len(examples))
        return RowMatch(tuple(set_of_column), key_depths, rows, cell_of_row, Table(cells, take(rows, examples)))

    return economy.memoize(row_match_key(leaf), match)


def row_match_key(leaf: Column) -> MemoKey:
    """Returns the key under which an economy memoizes `match_rows` for the leaf."""
    return "rows", leaf.table, leaf.by, tuple(index.set for index in leaf.indices)


def locate_rows(sheet: Sheet, column: str, elements: Elements) -> IntArray:
    """Returns the position in `elements` of each row's key, which stands in `column`, or -1 if it has no match."""
    if column == ROW_NUMBER_COLUMN:
        return identity_index(len(sheet.row_numbers))
    return match_column(elements, sheet.column(column), find_key_labels(sheet, column))


def join_column(economy: EconomyView, leaf: Column) -> JoinedColumn:
    """Finds the row of the leaf's table for each combination of elements that the table has keys for.

    Raises:
        EvaluationError: The column cannot be read, the key columns cannot be told, or a key is repeated by mistake.
    """
    sheet = economy.sheet(leaf.table)
    sheet.column(leaf.column)  # An absent column is the likelier fault, so it is reported before absent keys.
    match = match_rows(economy, leaf)
    joined = JoinedColumn(sheet, leaf.column, match.sheet_rows, match.key_depths, match.key_columns)
    if match.sheet_rows.cells.size < len(match.rows):
        reads_own_key = len(match.key_columns) > 1 and leaf.column in match.key_columns
        _check_repeated_keys(economy, leaf, joined, match.rows, match.cell_of_row, reads_own_key)
    return joined


def _choose_key_columns(
    economy: EconomyView, leaf: Column, sheet: Sheet
) -> tuple[tuple[int | None, ...], dict[str, str]]:
    """Chooses, for each index of `leaf`, the column of `sheet` that holds the keys.

    A column named after `by` is used if there is one. Otherwise the key column of the index's own set is used, or
    failing that the key column of the nearest parent set that has one.

    Returns:
        For each index, how many levels above its own set the keyed set lies, or None if it has no key column.
        Then a mapping from each key column to the name of its set.

    Raises:
        EvaluationError: `leaf` has indices but none has a key column, or two indices have the same one.
    """
    depths: list[int | None] = []
    keys: list[tuple[str, str]] = []
    for number, index in enumerate(leaf.indices):
        set_names = [ancestor.set for ancestor in ancestry(index, economy.model.sets)]
        columns = [leaf.by[number]] if leaf.by else [find_key_column(economy, name, sheet) for name in set_names]
        depth = next((depth for depth, column in enumerate(columns) if column), None)
        depths.append(depth)
        if depth is not None and (column := columns[depth]):
            keys.append((column, set_names[depth]))
    if len(dict(keys)) < len(keys) or (leaf.indices and not keys):
        name, sets = f"{leaf.table}.{leaf.column}", " and ".join(index.set for index in leaf.indices)
        placeholders = ", ".join(["COLUMN"] * len(leaf.indices))
        hint = f"Name its key columns: `{name} by ({placeholders})`. It has {quote_names(sheet.frame.columns)}."
        raise EvaluationError(f"nothing says which {sets} each row of {sheet.source} is for", name, hint)
    return tuple(depths), dict(keys)


def _check_repeated_keys(
    economy: EconomyView, leaf: Column, joined: JoinedColumn, rows: IntArray, cell_of_row: IntArray, reads_own_key: bool
) -> None:
    """Raises `EvaluationError` if two rows with the same key differ in the leaf's column, or are copies.

    A key may repeat otherwise, as a sector does among firms. Copies are allowed if the table's rows are a set.

    Args:
        rows: The rows of the sheet that were joined.
        cell_of_row: For each of them, the place of its key in `joined.sheet_rows`.
        reads_own_key: Whether the column is one of several key columns, as when a model asks if a firm and year has a
            row. That supposes one row at most, or one for each element of a further set. So a row then counts as a
            copy if it equals another in its key and in the columns that define sets, whatever else it holds.
    """
    sheet, name = joined.sheet, f"{leaf.table}.{leaf.column}"
    table_sets = [x for x in economy.model.members.values() if isinstance(x, FromTable) and x.table == sheet.name]
    set_columns = [find_defining_column(economy, members) for members in table_sets] if reads_own_key else []
    values, chosen_rows = sheet.column(leaf.column), joined.sheet_rows.values[cell_of_row]
    codes = factorize(values)[0]
    is_clash = codes[rows] != codes[chosen_rows]
    if not is_clash.any() and all(members.column is not None for members in table_sets):
        compared = sheet.frame.iloc[rows]
        if reads_own_key:
            set_keys = {column: sheet.column(column)[rows] for column in set_columns if column}
            compared = pd.DataFrame({ROW_NUMBER_COLUMN: cell_of_row, **set_keys})
        is_clash = compared.duplicated(keep=False).to_numpy() & (rows != chosen_rows)
    if not is_clash.any():
        return
    if not leaf.indices:
        hint = "Give the parameter an index."
        raise EvaluationError(f"`{name}` has a value in each row, not a single one", name, hint)
    clash = is_clash.argmax()
    first, second = sorted([rows[clash], chosen_rows[clash]])
    pair = f"rows {sheet.row_numbers[first]} and {sheet.row_numbers[second]} of {sheet.source}"
    shown = " and ".join("nothing" if is_missing(values[row]) else format_value(values[row]) for row in (first, second))
    difference = f", with `{leaf.column}` {shown}" if codes[first] != codes[second] else ""
    message = f"duplicate key: {pair} are both{joined.sheet_rows.cells.describe(cell_of_row[clash])}{difference}"
    raise EvaluationError(message, name, "Remove one of them, or add the index that tells them apart.")
