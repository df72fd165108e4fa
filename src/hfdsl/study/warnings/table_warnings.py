"""Finds cells and rows of data tables that are read as they stand, but seldom mean what they are then taken for."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import MISSING_NUMBERS, as_text, format_value, is_text
from hfdsl.data.economy.accounts import TableAccount, account_for_tables
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.key_comparisons import could_be_stored_dates, find_possible_keys
from hfdsl.data.evaluation.text_keys import find_defining_column
from hfdsl.data.keys.near_misses import find_same_words
from hfdsl.data.keys.periods import is_year
from hfdsl.data.readers.coded_columns import STATA_UNITS, find_value_labels, stata_date_unit
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError, pluralize
from hfdsl.model.ir.nodes import COMPARISONS, Column, Leaf, Ref, is_op
from hfdsl.model.ir.sets import FromGrid, FromTable
from hfdsl.model.ir.statements import Origin
from hfdsl.support.array_types import Array
from .join_warnings import join_notes, lookup_notes
from .total_rows import total_key_notes, total_row_notes

# What people write for a firm that has no owner, in lower case.
_NO_OWNER = {
    *(mark.lower() for mark in MISSING_NUMBERS),
    *("-", "--", "\u2013", "\u2014", "?", ":", "...", "n.d.", "n.s.", "-1", "-9", "-99", "-999", "-9999"),
    *("none", "no owner", "independent", "unknown", "missing", "not available", "not applicable"),
}
_MISSING_LABEL = re.compile(r"missing|refus|don.?t know|unknown|not (?:applicable|available|stated)|no answer", re.I)


def data_notes(economy: Economy, leaves: Iterable[tuple[Origin, Leaf]]) -> Iterator[str]:
    """Yields the notes on the tables that the `leaves` of a model's statements read, and on its sets and owners."""
    if not economy.model.tables:
        leaves = ()
    leaves = list(leaves)
    for account in account_for_tables(economy, leaves).values():
        yield from account.whole.conventions.saved.notes
        yield from join_notes(economy, account)
        yield from _key_column_notes(economy, account)
        yield from _coded_column_notes(economy, account, leaves)
    yield from lookup_notes(economy, leaves)
    members = economy.model.members
    for table in dict.fromkeys(x.table for x in members.values() if isinstance(x, FromTable)):
        yield from total_row_notes(economy.sheet(table))
    for name, x in members.items():
        if isinstance(x, FromTable) and x.column is not None:
            yield from _similar_key_notes(name, economy.elements(name).keys)
        elif isinstance(x, FromGrid):
            yield from total_key_notes(economy.elements(name))
    for name in _owner_names(economy):
        yield from _owner_notes(economy, name)


def sheet_notes(sheet: Sheet) -> Iterator[str]:
    """Yields the notes on the columns that have been read of a table, as far as they hold with any model."""
    if len(sheet.row_numbers):
        yield from total_row_notes(sheet)
    for column in list(sheet.columns_read):
        if not stata_date_unit(sheet, column) and (labels := find_value_labels(sheet, column)):
            yield from _label_notes(sheet, column, labels, is_value=True)


def _owner_names(economy: Economy) -> list[str]:
    """Returns the names of the parameters that the markets' conducts take as owners."""
    owners = (conduct.owner for market in economy.model.markets for conduct in market.conduct)
    return list(dict.fromkeys(owner.target for owner in owners if isinstance(owner, Ref) and not owner.version))


def _owner_notes(economy: Economy, name: str) -> Iterator[str]:
    """Yields the notes on the owners in the parameter `name`: one spelt in two ways, and a mark for having none."""
    quantity, owners = economy.model.quantities[name], economy.table(name).values
    keys = find_possible_keys(economy, quantity.ref)
    if keys is None:
        return
    yield from _similar_key_notes(name, keys.keys)
    # The marks among numbers are all negative, and the rest need not be turned into text.
    candidates = np.arange(len(keys)) if is_text(keys.as_labelled().keys) else np.flatnonzero(keys.keys < 0)
    for position, text in zip(candidates, as_text(keys.as_labelled().keys[candidates]), strict=True):
        if text.lower() in _NO_OWNER and (count := int(np.sum(owners == keys.keys[position]))) > 1:
            mark = format_value(keys.keys[position]).strip('"')
            yield (
                f'`{name}` is "{text}" for {pluralize(count, "row")}, which therefore act as one owner. If it means '
                f'that they have none, leave those cells empty, or write `missing "{mark}"` after the file\'s name.'
            )


def _similar_key_notes(name: str, keys: Array) -> Iterator[str]:
    """Yields one note if two keys differ only in case, spacing, Unicode form or a closing full stop."""
    if pair := find_same_words(keys, keys):
        first, second = keys[sorted(pair)]
        yield f'`{name}` has both "{first}" and "{second}", and keeps them apart. If they are one, spell them alike.'


def _defining_columns(economy: Economy, table: str) -> list[str]:
    """Returns the columns of the named table from which sets take their keys."""
    own_sets = (x for x in economy.model.members.values() if isinstance(x, FromTable) and x.table == table)
    return [column for members in own_sets if (column := find_defining_column(economy, members))]


def _key_column_notes(economy: Economy, account: TableAccount) -> Iterator[str]:
    """Yields a note for each column of keys or owners in which two spellings are read as one number."""
    sheet, formulas = account.sheet, (economy.model.quantities[name].value for name in _owner_names(economy))
    columns = [*_defining_columns(economy, sheet.name), *(join.column for join in account.joins if join.column)]
    columns += [x.column for x in formulas if isinstance(x, Column) and x.table == sheet.name and x.column in sheet]
    for column in dict.fromkeys(columns):
        for first, second in sheet.merged_spellings(column)[:1]:
            yield (
                f"`{column}` in {sheet.source} has both {first} and {second}, which are one number and so one key. "
                f'To keep them apart, write `text "{column}"` after the file\'s name.'
            )


def _coded_column_notes(
    economy: Economy, account: TableAccount, leaves: Sequence[tuple[Origin, Leaf]]
) -> Iterator[str]:
    """Yields a note for each column that is read as the numbers that it stores, where its file shows others."""
    saved = account.whole.conventions.saved
    if not saved.value_labels and not saved.stata_dates:
        return
    columns = [leaf for _, leaf in leaves if isinstance(leaf, Column) and leaf.table == account.sheet.name]
    read_as_values = {leaf.column for leaf in columns if leaf.indices}
    set_columns = _defining_columns(economy, account.sheet.name)
    for column in dict.fromkeys([*account.whole.columns_read, *account.sheet.columns_read]):
        with suppress(ModelError):
            labels = find_value_labels(account.whole, column)
            if unit := stata_date_unit(account.whole, column):
                # A daily date that stands for a year or a month makes a poor key: `t - 1` is the day before.
                is_sparse = len({label[: len("2001-01")] for label in labels.values()}) == len(labels) > 1
                is_misread = unit in "dc" and (column in read_as_values or (column in set_columns and is_sparse))
                if labels and (is_misread or _is_compared_as_number(economy, account.sheet, column, leaves)):
                    yield _describe_stata_date(account.whole, column, unit, labels)
            elif labels:
                yield from _label_notes(account.sheet, column, labels, column in read_as_values)


def _is_compared_as_number(economy: Economy, sheet: Sheet, column: str, leaves: Sequence[tuple[Origin, Leaf]]) -> bool:
    """Returns whether a column of Stata's dates is compared with a year that is taken for one of its stored numbers."""
    for test in (leaf for _, leaf in leaves if is_op(leaf, *COMPARISONS)):
        for dates, number in (test.operands, test.operands[::-1]):
            is_column = isinstance(dates, Column) and (dates.table, dates.column) == (sheet.name, column)
            if is_column and number.is_Number and is_year(float(number)):
                keys, year = find_possible_keys(economy, dates), Elements("", np.array([float(number)]))
                if keys and (stata_date_unit(sheet, column) in "wh" or could_be_stored_dates(year, keys)):
                    return True
    return False


def _describe_stata_date(sheet: Sheet, column: str, unit: str, dates: Mapping[float, str]) -> str:
    """Returns the note on a column of Stata's `dates` that is read as its numbers."""
    number, date = next(iter(dates.items()))
    return (
        f"`{column}` in {sheet.source} is a Stata date, and is read as {STATA_UNITS[unit]} since 1960: {date} is "
        f'{format_value(number)}. After the file\'s name, write `years "{column}"` to read its year, or '
        f'`codes "{column}"` to keep these numbers.'
    )


def _label_notes(sheet: Sheet, column: str, labels: Mapping[float, str], is_value: bool) -> Iterator[str]:
    """Yields one note if a code in `column` has another number as its label, or a label that says it is missing.

    The second matters only if the column `is_value`, as opposed to a key or a filter.
    """
    for code in np.intersect1d(sheet.column(column), list(labels)).tolist():
        label, shown = labels[code], format_value(code)
        fact = f'`{column}` in {sheet.source} is read as its codes, but the code {shown} has the label "{label}".'
        if re.fullmatch(r"-?\d+(?:\.\d+)?", label) and float(label) != code:
            yield f'{fact} After the file\'s name, write `labels "{column}"` to read the labels, or `codes "{column}"`.'
            return
        if is_value and _MISSING_LABEL.search(label) and format_value(code) not in sheet.conventions.options.missing:
            yield f'{fact} After the file\'s name, write `missing "{shown}"` to leave it out, or `codes "{column}"`.'
            return
