"""Compares values that come from different tables, by the rules that match a table's keys to a set.

So `nace == 1` holds for the code "01", `sector == "Steel"` for the code with that label, and `day >= 2002` for the
dates from that year on. Each rule looks at all the values that a column, set or parameter has, so the result in one row
does not depend on which other rows are evaluated with it.
"""

import numpy as np

from hfdsl.data.arrays.extended_range import narrow
from hfdsl.data.arrays.tables import Elements, ValueLabels
from hfdsl.data.arrays.values import as_same_kind, as_text, is_text
from hfdsl.data.keys.matching import distinct_keys, match_keys
from hfdsl.data.keys.periods import Frequency, Period, has_time_of_day, read_period, read_periods
from hfdsl.data.readers.coded_columns import find_key_labels
from hfdsl.data.readers.sheet import Sheet
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Column, Expr, Key, Ref
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .base import EconomyView, MemoKey


def _sheet_of(economy: EconomyView, leaf: Column) -> Sheet:
    """Returns the rows in which a column is read. That is all of them in a `where`, in which a column has no index."""
    return economy.sheet(leaf.table) if leaf.indices else economy.whole_sheet(leaf.table)


def _source_of(economy: EconomyView, expression: Expr) -> MemoKey | None:
    """Returns a name for the set, data column or indexed parameter that `expression` reads, or None for any other."""
    if isinstance(expression, Key) and expression.indices[0].set != ANY_VALUE_SET:
        return "set", expression.indices[0].set
    if isinstance(expression, Column) and expression.column in economy.whole_sheet(expression.table):
        return "column", expression.table, expression.column, bool(expression.indices)
    if isinstance(expression, Ref) and expression.indices and not expression.version:
        return "parameter", expression.target
    return None


def value_labels_of(economy: EconomyView, expression: Expr) -> ValueLabels:
    """Returns the labels of the codes that `expression` reads, from a data column or a set or parameter made of one."""
    if isinstance(expression, Ref) and expression.target in economy.model.quantities:
        formula = economy.model.quantities[expression.target].value
        if not isinstance(formula, Column) or not economy.follows_formula(expression.target):
            return {}
        expression = formula
    if isinstance(expression, Column):
        leaf, key = expression, ("labels", expression.table, expression.column, bool(expression.indices))
        return economy.memoize(key, lambda: find_key_labels(_sheet_of(economy, leaf), leaf.column))
    if isinstance(expression, Key) and expression.indices[0].set != ANY_VALUE_SET:
        return economy.elements(expression.indices[0].set).value_labels
    return {}


def find_possible_keys(economy: EconomyView, expression: Expr) -> Elements | None:
    """Returns every value of the set, data column or indexed parameter that `expression` reads, or else None."""
    if (source := _source_of(economy, expression)) is None:
        return None
    if isinstance(expression, Key):
        return economy.elements(expression.indices[0].set)

    def find_keys() -> Elements:
        if isinstance(expression, Column):
            name = f"{expression.table}.{expression.column}"
            values = _sheet_of(economy, expression).column(expression.column)
        else:
            assert isinstance(expression, Ref)
            name, values = expression.target, economy.table(expression.target).values
        return distinct_keys(name, values, value_labels_of(economy, expression))[0]

    return economy.memoize(("possible keys", *source), find_keys)


def factorize_keys(economy: EconomyView, expression: Expr, values: Array) -> tuple[Elements, IntArray]:
    """Returns the keys that `expression` can have, and the position among them of each of its `values`, or -1."""
    present, codes = distinct_keys("", np.ravel(values))
    possible = find_possible_keys(economy, expression)
    if possible is not None and np.all((positions := possible.locate(present.keys)) >= 0):
        return possible, np.append(positions, -1)[codes].reshape(values.shape)
    return present, codes.reshape(values.shape)


def locate_keys(economy: EconomyView, elements: Elements, expression: Expr, values: Array) -> IntArray:
    """Returns the position in `elements` of each of the `values` of `expression`, or -1 for one that has no match."""
    if not elements.value_labels and not value_labels_of(economy, expression):
        positions = elements.locate(values)
        if not (is_text(values) or is_text(elements.keys)) or np.all(positions >= 0):
            return positions
    keys, codes = factorize_keys(economy, expression, values)
    if not keys.name and not is_text(values) and not is_text(elements.keys):
        # A number that is computed, as `t - 1` is, or written in the model, stands for a code and not for a label.
        return elements.locate(values)
    return np.append(match_keys(elements, keys, is_literal=not keys.name and len(keys) == 1), -1)[codes]


def as_comparable(
    economy: EconomyView, operands: tuple[Expr, ...], values: tuple[Array, ...], is_ordering: bool = False
) -> tuple[Array, ...]:
    """Returns the `values` of the two `operands` of a comparison, changed so that NumPy can compare them.

    Dates become numbers in their order. For an equality, keys that match become the same text. For an ordering, which
    `is_ordering` marks, any other values are returned as they are.
    """
    has_labels = any(value_labels_of(economy, operand) for operand in operands)
    if not any(map(is_text, values)) and not has_labels:
        return values
    values = tuple(map(narrow, values))
    sources = [_source_of(economy, operand) for operand in operands]
    is_same_source = sources[0] is not None and sources[0] == sources[1]
    is_plain_word = all(map(is_text, values)) and any(not x.shape and not read_period(x.item() or "") for x in values)
    if (is_same_source or (is_plain_word and not has_labels)) and not is_ordering:
        return as_same_kind(*values)
    (left, left_codes), (right, right_codes) = map(factorize_keys, (economy, economy), operands, values)
    if (dates := _order_dates(left, right, is_ordering)) is not None:
        return np.append(dates[0], np.nan)[left_codes], np.append(dates[1], np.nan)[right_codes]
    if is_ordering or (not any(map(is_text, values)) and None in sources):
        return values
    # Where one side is text, its spelling is kept, so that 11 matches "11" and not also "011".
    is_swapped = not is_text(left.keys)
    elements, keys, codes = (right, left, left_codes) if is_swapped else (left, right, right_codes)
    positions = match_keys(elements, keys, is_literal=any(not operand.shape for operand in values))
    # No key starts with a zero byte, so one that has no match equals nothing.
    texts = np.append(as_text(elements.keys), "\0")[positions]
    respelled = np.append(texts, np.array([None]))[codes]
    sides = as_text(values[is_swapped]), np.asarray(respelled, object)
    return sides[::-1] if is_swapped else sides


def _read_periods(keys: Elements) -> list[Period] | None:
    """Returns the period that each key names, or None if there is no key or some key names none."""
    shown = keys.as_labelled().keys
    if not len(shown) or not read_period(as_text(shown[:1])[0]):
        return None
    periods = read_periods(as_text(shown))
    return list(periods.values()) if len(periods) == len(shown) else None


def _order_dates(left: Elements, right: Elements, is_ordering: bool) -> tuple[FloatArray, FloatArray] | None:
    """Returns a number for each key on both sides, which orders them as the longer of their two kinds of period.

    Returns None unless all keys are periods and that helps: an equality needs it only between kinds that differ. A
    column of several kinds, such as years and quarters, means each as it is written, so 2001 is not its "2001Q1".
    """
    if (first := _read_periods(left)) is None or (second := _read_periods(right)) is None:
        return None
    frequencies = [{period.frequency for period in side} for side in (first, second)]
    if not is_ordering and any(len(kinds) > 1 for kinds in frequencies):
        return None
    longer, shorter = sorted(map(max, frequencies))
    timed_sides = sum(has_time_of_day(as_text(side.as_labelled().keys)) for side in (left, right))
    if longer == shorter and timed_sides != 1 and (not is_ordering or longer == Frequency.YEAR or timed_sides):
        return None
    if could_be_stored_dates(left, right) or could_be_stored_dates(right, left):
        return None
    enclosing = [[period.within(longer) for period in side] for side in (first, second)]
    numbers = [[(x.year * 100 + x.month) * 100 + x.day for x in side if x] for side in enclosing]
    if list(map(len, numbers)) != [len(left), len(right)]:
        return None
    return np.array(numbers[0], float), np.array(numbers[1], float)


def could_be_stored_dates(numbers: Elements, dates: Elements) -> bool:
    """Returns whether `numbers`, which look like years, could as well be Stata's numbers for some of the `dates`."""
    if not dates.value_labels or numbers.value_labels or is_text(numbers.keys):
        return False
    return bool(np.any((dates.keys.min() <= numbers.keys) & (numbers.keys <= dates.keys.max())))
