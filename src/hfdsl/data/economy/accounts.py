"""Accounts for the rows of each data table: how many were read, filtered out, matched and left unmatched."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.tables import MAX_DENSE_ENTRIES, Elements
from hfdsl.data.arrays.values import Need, is_missing
from hfdsl.data.evaluation.key_comparisons import find_possible_keys
from hfdsl.data.keys.matching import distinct_keys, match_keys
from hfdsl.data.readers.coded_columns import find_key_labels
from hfdsl.data.readers.sheet import Sheet
from hfdsl.data.readers.wide_table import Axis
from hfdsl.errors import ModelError, pluralize, quote_keys
from hfdsl.model.ir.nodes import Column, Expr, Leaf, Op, Text, is_op
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.sets import FromGrid, FromTable, FromTitles
from hfdsl.model.ir.statements import Domain, Origin
from hfdsl.model.ir.traversal import leaves_by_statement
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .economy import Economy
from .joins import ROW_NUMBER_COLUMN, match_rows, row_match_key

HEADER = "the header"


@dataclass(frozen=True, eq=False)
class KeyJoin:
    """The distinct keys that a table has in one place, and how they match those that the model looks for.

    Attributes:
        place: What messages call the place, such as "the column `nace`" or "the header".
        column: The column that holds the keys, or "" if no single one does.
        keys: The table's keys.
        wanted: The model's keys. Their name is that of a set, parameter or column, or "" if the model spells them out.
        positions: The position in `wanted` of each of `keys`, or -1.
    """

    place: str
    column: str
    keys: Elements
    wanted: Elements
    positions: IntArray

    @property
    def unmatched_keys(self) -> Array:
        """Returns the table's keys that the model does not look for."""
        return self.keys.keys[self.positions < 0]

    @property
    def absent_keys(self) -> Array:
        """Returns the keys that the model looks for and the table lacks, but for those added to a set with `plus`."""
        is_absent = np.arange(len(self.wanted)) < len(self.wanted) - self.wanted.added
        is_absent[self.positions[self.positions >= 0]] = False
        return self.wanted.keys[is_absent]

    def describe(self, ignored: Array) -> str:
        """Returns a line on which keys of each side found no partner. `ignored` are those of the table."""
        target = f"`{self.wanted.name}`" if self.wanted.name else quote_keys(self.wanted.keys)
        details = [f"{np.sum(self.positions >= 0):,} of {pluralize(len(self.keys), 'key')} match"]
        details += [f"ignored: {quote_keys(ignored)}"] if len(ignored) else []
        absent = self.wanted.as_labelled().keys[self.wanted.locate(self.absent_keys)]
        details += [f"not in the table: {quote_keys(absent)}"] if len(absent) else []
        return f"{self.place} against {target}: {'; '.join(details)}"


class RowCounts(NamedTuple):
    """The numbers of rows of the data table `name`. `joins` has a line for each join that left keys over."""

    name: str
    read: int
    filtered_out: int
    matched: int
    unmatched: int
    joins: list[str]


@dataclass(eq=False)
class TableAccount:
    """What became of the rows of one data table.

    Attributes:
        whole: The table as it was read.
        sheet: The rows that meet its `where`.
        joins: Each place where its keys are matched. A set's own column is left out, since all its keys match.
        row_masks: For each way in which the model looks rows up, which rows of `sheet` it finds.
        used_columns: If it is read as a wide table, the positions of the columns that are looked up.
    """

    whole: Sheet
    sheet: Sheet
    joins: list[KeyJoin] = field(default_factory=list)
    row_masks: dict[object, BoolArray] = field(default_factory=dict)
    used_columns: set[int] = field(default_factory=set)

    @property
    def is_matched(self) -> BoolArray:
        """Returns a mask of the rows of `sheet` that every join finds. A table that nothing reads has none."""
        return np.logical_and.reduce(list(self.row_masks.values()) or [np.zeros(len(self.sheet.row_numbers), bool)])

    def count_rows(self) -> RowCounts:
        """Returns how many rows were read, and what became of them."""
        read, kept, matched = len(self.whole.row_numbers), len(self.sheet.row_numbers), int(self.is_matched.sum())
        return RowCounts(self.sheet.name, read, read - kept, matched, kept - matched, self._describe_joins())

    def _describe_joins(self) -> list[str]:
        """Returns a line for each join in which a key of either side found no partner."""
        lines = []
        # How the rows of a square table match its header shows in how both match the set.
        for join in (join for join in self.joins if join.wanted.name != HEADER):
            is_ignored = np.all([other.positions < 0 for other in self.joins if other.keys is join.keys], axis=0)
            if len(join.absent_keys) or (join.wanted.name and is_ignored.any()):
                lines.append(join.describe(join.keys.as_labelled().keys[is_ignored]))
        return lines


def account_for_tables(economy: Economy, leaves: Iterable[tuple[Origin, Leaf]]) -> dict[str, TableAccount]:
    """Returns the account of each table that the `leaves` of a model's statements or its sets read, by its name.

    The economy's parameters must have been evaluated. A table or join that is at fault is left out, since evaluating
    the statement that needs it reports the fault.
    """
    accountant = _Accountant(economy)
    # A parameter may have been set from outside, or have a branch that is not taken. It has then read nothing.
    evaluated = {parameter.origin for parameter in economy.model.quantities_with_role("param")}
    for origin, leaf in dict.fromkeys(leaves):
        with suppress(ModelError):
            if isinstance(leaf, Column) and leaf.indices:
                if origin not in evaluated or row_match_key(leaf) in economy.memoized:
                    accountant.add_column(leaf)
            elif is_op(leaf, "cell") and isinstance(table := leaf.operands[0], Text):
                if origin not in evaluated or ("grid", table.value) in economy.memoized:
                    accountant.add_wide_cell(table.value, leaf)
            elif isinstance(leaf, Column) and row_match_key(leaf) in economy.memoized:
                accountant.add_all_rows(leaf.table)
    for name, members in economy.model.members.items():
        if isinstance(members, FromTable | FromGrid | FromTitles):
            with suppress(ModelError):
                accountant.add_set(name, members)
    for name in (name for name in economy.model.tables if ("table", name) in economy.memoized):
        accountant.open_account(name)
    return {name: accountant.accounts[name] for name in economy.model.tables if name in accountant.accounts}


def count_table_rows(economy: Economy, statements: object) -> list[RowCounts]:
    """Returns what became of the rows of each data table that the `statements`, or models, read in `economy`."""
    return [account.count_rows() for account in account_for_tables(economy, leaves_by_statement(statements)).values()]


class _Accountant:
    """Collects the accounts of an economy's tables, one use of a table at a time."""

    def __init__(self, economy: Economy) -> None:
        self._economy = economy
        self.accounts: dict[str, TableAccount] = {}

    def open_account(self, table: str) -> TableAccount:
        """Returns the account of the named table, which starts empty."""
        if table not in self.accounts:
            self.accounts[table] = TableAccount(self._economy.whole_sheet(table), self._economy.sheet(table))
        return self.accounts[table]

    def add_all_rows(self, table: str) -> None:
        """Records a use of the table that takes every row."""
        account = self.open_account(table)
        account.row_masks["all"] = np.broadcast_to(True, len(account.sheet.row_numbers))

    def add_set(self, name: str, members: FromTable | FromGrid | FromTitles) -> None:
        """Records that the set `name` is defined from a table."""
        if not isinstance(members, FromGrid) or not members.square:
            self.add_all_rows(members.table)
            return
        table = self._economy.wide_table(members.table)
        rows = table.rows_for(table.columns.keys).keys
        header = Elements(HEADER, table.columns.keys.keys)
        self.open_account(members.table).joins.append(KeyJoin("the rows", "", rows, header, match_keys(header, rows)))
        self._add_wide_rows(members.table, self._economy.elements(name))

    def add_column(self, leaf: Column) -> None:
        """Records how the rows of the leaf's table match the sets of its indices."""
        account, match = self.open_account(leaf.table), match_rows(self._economy, leaf)
        sheet, sets = account.sheet, match.sheet_rows.cells.sets
        use = tuple(zip(match.key_columns, (elements.name for elements in sets), strict=True))
        if use in account.row_masks:
            return
        account.row_masks[use] = np.zeros(len(sheet.row_numbers), bool)
        account.row_masks[use][match.rows] = True
        for column, elements in zip(match.key_columns, sets, strict=True):
            members = self._economy.model.members[elements.name]
            is_own = isinstance(members, FromTable) and members.table == leaf.table and not leaf.by
            if column != ROW_NUMBER_COLUMN and not is_own:
                keys, codes = distinct_keys(column, sheet.column(column), find_key_labels(sheet, column))
                if len(sets) == 1:
                    # The rows show which keys match, so a long column need not be matched again.
                    positions = np.full(len(keys), -1)
                    positions[codes[match.rows]] = match.sheet_rows.cells.positions[0][match.cell_of_row]
                else:
                    positions = match_keys(elements, keys)
                self._add_join(account, KeyJoin(f"the column `{column}`", column, keys, elements, positions))

    def add_wide_cell(self, name: str, cell: Op) -> None:
        """Records how the keys of `cell`, an entry of the wide table `name`, match that table's rows and columns."""
        account, table = self.open_account(name), self._economy.wide_table(name)
        row_keys, column_keys = map(self._find_keys, cell.operands[1:])
        if row_keys is not None:
            self._add_join(account, _join_axis("the rows", self._add_wide_rows(name, row_keys), row_keys))
        if column_keys is not None:
            self._add_join(account, _join_axis(HEADER, table.columns, column_keys))
            account.used_columns |= set(table.columns.locate(column_keys).tolist()) - {-1}

    def _add_wide_rows(self, name: str, keys: Elements) -> Axis:
        """Records that the rows with these keys of the wide table `name` are read. Returns the keys of all its rows."""
        account, axis = self.open_account(name), self._economy.wide_table(name).rows_for(keys)
        rows = axis.locate(keys)
        account.row_masks.setdefault("wide", np.zeros(len(axis.key_of_line), bool))[rows[rows >= 0]] = True
        return axis

    def _add_join(self, account: TableAccount, join: KeyJoin) -> None:
        if not any(_is_same_join(join, other) for other in account.joins):
            account.joins.append(join)

    def _find_keys(self, key: Expr) -> Elements | None:
        """Returns every value of `key`, the row or column of a wide table's entry, or None if they are too many."""
        if (keys := find_possible_keys(self._economy, key)) is not None:
            return keys
        letters = tuple(sorted(letters_in(key), key=str))
        if math.prod(len(self._economy.elements(letter.set)) for letter in letters) > MAX_DENSE_ENTRIES:
            return None
        values = self._economy.evaluator(Domain(letters), Need.NONE).values(key)
        return distinct_keys(", ".join(letter.set for letter in letters), values[~is_missing(values)])[0]


def _is_same_join(first: KeyJoin, second: KeyJoin) -> bool:
    return first.place == second.place and np.array_equal(first.wanted.keys, second.wanted.keys)


def _join_axis(place: str, axis: Axis, wanted: Elements) -> KeyJoin:
    """Returns the join between the keys of a wide table's rows or columns and those that are `wanted` there."""
    found, positions = match_keys(axis.keys, wanted), np.full(len(axis.keys), -1)
    positions[found[found >= 0]] = np.flatnonzero(found >= 0)
    return KeyJoin(place, "", axis.keys, wanted, positions)
