"""Joins a table's columns to sets, on keys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hfdsl.data.arrays.frame import as_codes, distinct_rows
from hfdsl.data.arrays.indexing import in_order, take
from hfdsl.data.arrays.tables import Cells, Table, describe_elements
from hfdsl.data.arrays.values import Need, is_missing, show
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.text_keys import defining_column
from hfdsl.data.readers.sheet import Sheet, empty_cell_hint
from hfdsl.errors import listing
from hfdsl.model.ir.model import FromTable, Model, UseError, ancestry
from hfdsl.model.ir.nodes import Column, Index
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from .economy import Economy

ROW = "#row"  # The key "column" of a set that is the table's own rows.


def key_column(economy: Economy, set_name: str, sheet: Sheet) -> str | None:
    """The column that holds a set's keys: the one that defined it, or else one named as the set or its letter."""
    model = economy.model
    members, index_set = model.members[set_name], model.sets[set_name]
    if isinstance(members, FromTable) and members.column is None and members.table == sheet.name:
        return ROW
    children = [model.members[child.name] for child in model.sets.values() if child.parent == set_name]
    candidates = [
        *(x.parent_column for x in children if isinstance(x, FromTable) and x.table == sheet.name),
        defining_column(economy, members) if isinstance(members, FromTable) else None,
        set_name,
        *index_set.letters,
    ]
    return next((column for column in candidates if column and column in sheet), None)


@dataclass(frozen=True)
class JoinedColumn:
    """`rows` holds each key's row in the sheet. `depths` says how far up each index's parents its key was found."""

    sheet: Sheet
    column: str
    rows: Table
    depths: tuple[int | None, ...]

    def _keys(self, leaf: Column, model: Model) -> list[Index]:
        pairs = zip(leaf.indices, self.depths, strict=True)
        return [ancestry(index, model.sets)[depth] for index, depth in pairs if depth is not None]

    def _positions(self, evaluator: Evaluator, leaf: Column) -> list[Array]:
        return [evaluator.positions(index) for index in self._keys(leaf, evaluator.economy.model)]

    def places(self, evaluator: Evaluator, leaf: Column) -> Array:
        """Each row's place among the table's keys, or -1."""
        return self.rows.cells.find(self._positions(evaluator, leaf), evaluator.frame.size)

    def read(self, evaluator: Evaluator, leaf: Column) -> Array:
        places = self.places(evaluator, leaf)
        values = Table(self.rows.cells, take(self.sheet.column(self.column), self.rows.values)).take(places)
        if evaluator.need is Need.ALL and (blank := is_missing(values)).any():
            row, name = int(blank.argmax()), f"{leaf.table}.{leaf.column}"
            if places[row] < 0:
                place = describe_elements(
                    self.rows.cells.sets, [column[row] for column in self._positions(evaluator, leaf)]
                )
                raise UseError(
                    f"{self.sheet.source} has no row{place}", name, "Add the row, or leave that key out of the set."
                )
            hint = empty_cell_hint(self.column)
            raise UseError(f"`{self.column}` is empty in {self.sheet.row(self.rows.values[places[row]])}", name, hint)
        return values


def join_column(economy: Economy, leaf: Column) -> JoinedColumn:
    model, sheet, name = economy.model, economy.sheet(leaf.table), f"{leaf.table}.{leaf.column}"
    values = sheet.column(leaf.column)
    keys: list[tuple[str, str]] = []
    depths: list[int | None] = []
    for at, index in enumerate(leaf.indices):
        options = [(term.set, key_column(economy, term.set, sheet)) for term in ancestry(index, model.sets)]
        found = [(0, index.set, leaf.by[at])] if leaf.by else [(n, *x) for n, x in enumerate(options) if x[1]]
        depths.append(found[0][0] if found else None)
        keys += [(set_name, column) for _, set_name, column in found[:1] if column]
    columns = [column for _, column in keys]
    if len(set(columns)) < len(columns) or (leaf.indices and not keys):
        sets = " and ".join(index.set for index in leaf.indices)
        hint = f"Name its key columns: `{name} by ({', '.join(['COLUMN'] * len(leaf.indices))})`. It has {listing(sheet.frame.columns)}."
        raise UseError(f"nothing says which {sets} each row of {sheet.source} is for", name, hint)
    sets_of_keys = tuple(economy.elements(set_name) for set_name, _ in keys)
    positions = [
        in_order(len(values)) if column == ROW else elements.locate(sheet.column(column))
        for elements, column in zip(sets_of_keys, columns, strict=True)
    ]
    # Rows for keys outside the sets are not needed: a table may cover more sectors than the model does.
    rows = np.flatnonzero(np.all([column >= 0 for column in positions], axis=0)) if keys else np.arange(len(values))
    rows = in_order(len(rows)) if len(rows) == len(values) else rows
    positions = [take(column, rows) for column in positions]
    first, group = distinct_rows(positions, [len(elements) for elements in sets_of_keys], len(rows))
    cells = Cells(sets_of_keys, tuple(take(column, first) for column in positions), len(first))
    if len(first) < len(rows):
        # Asking whether a firm and year has a row supposes that it has one at most, or one for each element of a further set.
        telling = _set_columns(economy, sheet) if len(keys) > 1 and leaf.column in columns else None
        _check_repeats(model, sheet, leaf, rows, rows[first][group], cells, group, telling)
    return JoinedColumn(sheet, leaf.column, Table(cells, take(rows, first)), tuple(depths))


def _set_columns(economy: Economy, sheet: Sheet) -> list[str]:
    own = (x for x in economy.model.members.values() if isinstance(x, FromTable) and x.table == sheet.name)
    return [column for x in own if (column := defining_column(economy, x))]


def _check_repeats(
    model: Model,
    sheet: Sheet,
    leaf: Column,
    rows: Array,
    kept: Array,
    cells: Cells,
    group: Array,
    telling: list[str] | None,
) -> None:
    """A key may repeat, as a sector does among firms, if its rows agree and none is a mere copy of another.

    If there are `telling` columns, a row that equals another in its key and in those is a copy.
    """
    values, name = sheet.column(leaf.column), f"{leaf.table}.{leaf.column}"
    codes = as_codes(values)[0]
    clashes = codes[rows] != codes[kept]
    by_row = any(isinstance(x, FromTable) and (x.table, x.column) == (sheet.name, None) for x in model.members.values())
    if not clashes.any() and not by_row:
        compared = sheet.frame.iloc[rows]
        if telling is not None:
            compared = pd.DataFrame({ROW: group, **{column: sheet.column(column)[rows] for column in telling}})
        clashes = compared.duplicated(keep=False).to_numpy() & (rows != kept)
    if not clashes.any():
        return
    at = int(clashes.argmax())
    one, other = sorted([rows[at], kept[at]])
    where = f"rows {sheet.rows[one]} and {sheet.rows[other]} of {sheet.source}"
    if not leaf.indices:
        raise UseError(f"`{name}` has a value in each row, not a single one", name, "Give the parameter an index.")
    shown = " and ".join("nothing" if is_missing(values[row]) else show(values[row]) for row in (one, other))
    differing = f", with `{leaf.column}` {shown}" if codes[one] != codes[other] else ""
    hint = "Remove one of them, or add the index that tells them apart."
    raise UseError(f"duplicate key: {where} are both{cells.describe(group[at])}{differing}", name, hint)
