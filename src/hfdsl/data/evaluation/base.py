"""Defines what the rules of evaluation rely on: a view of the economy and its data, and the evaluator's machinery.

A template is an expression with index letters, such as `markup * cost[f]`. A frame lists the rows to evaluate it on,
and binds each letter to one element in each row.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
import sympy

from hfdsl.data.arrays.extended_range import combine, narrow
from hfdsl.data.arrays.frame import ONE_ROW, Frame
from hfdsl.data.arrays.indexing import identity_index, is_all_found, is_broadcast, spread, take, zero_index
from hfdsl.data.arrays.tables import Cells, Elements, Table, describe_elements
from hfdsl.data.arrays.values import Need, format_value, is_missing, is_text, parse_numbers
from hfdsl.data.readers.hints import find_blamable_text, text_cell_hint
from hfdsl.data.readers.sheet import Sheet
from hfdsl.data.readers.wide_table import WideTable
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import (
    ANY_VALUE_SET,
    CACHE_SIZE,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Lookup,
    Op,
    Parent,
    Ref,
    Uniform,
)
from hfdsl.model.ir.rewrite import letters_in, outer_leaves
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain, EvaluationError
from hfdsl.support.array_types import Array, FloatArray, IntArray
from hfdsl.support.deadline import check_time

_Result = TypeVar("_Result")
# Names a memoized result. The first item says which kind of result it is.
MemoKey: TypeAlias = tuple[Hashable, ...]


@dataclass(frozen=True)
class JoinedColumn:
    """A column of a data table, with the row that belongs to each combination of keys.

    Attributes:
        column: The column's name.
        sheet_rows: For each combination of elements that the table has, its row in the sheet.
        key_depths: For each index that the model reads the column with, how many parents up the table's key is: 0 for
            a table by firm, 1 for a table by sector that is read for a firm, and None if the table has no key for it.
        key_columns: The column that holds the keys of each set of `sheet_rows`.
    """

    sheet: Sheet
    column: str
    sheet_rows: Table
    key_depths: tuple[int | None, ...]
    key_columns: tuple[str, ...]

    def key_indices(self, leaf: Column, model: CheckedModel) -> list[Index]:
        """Returns the indices by which the table's row is looked up when the model reads the column through `leaf`.

        Each index of `leaf` is kept, replaced by a parent, or dropped, as `key_depths` says. If a table by sector is
        read for a firm, the result is that firm's sector.
        """
        depths = zip(leaf.indices, self.key_depths, strict=True)
        return [ancestry(index, model.sets)[depth] for index, depth in depths if depth is not None]

    def table(self) -> Table:
        """Returns the column's value for each combination of keys."""
        return Table(self.sheet_rows.cells, take(self.sheet.column(self.column), self.sheet_rows.values))


class EconomyView(Protocol):
    """The part of an `Economy` that evaluation, joins and sets read. `Economy` describes each member in full."""

    model: CheckedModel
    given: Mapping[str, Table | Array]

    def memoize(self, key: MemoKey, compute: Callable[[], _Result], reads: Iterable[str] = ()) -> _Result:
        """Returns the result of `compute`, which runs only if none is stored under the key."""

    def share(self, key: MemoKey, compute: Callable[[], _Result]) -> _Result:
        """Memoizes a result that holds structure and no data, for all changed copies of the economy."""

    def unshare(self, key: MemoKey) -> None:
        """Discards the result that `share` has stored under the key, if any."""

    def untracked(self) -> AbstractContextManager[set[str]]:
        """Returns a block whose reads the result being memoized does not depend on."""

    def evaluator(self, domain: Domain, need: Need = Need.ALL) -> BaseEvaluator:
        """Returns an evaluator on the rows of the domain."""

    def elements(self, name: str) -> Elements:
        """Returns the elements of a set."""

    def table(self, name: str) -> Table:
        """Returns the values of a quantity."""

    def given_value(self, name: str) -> Table | Array | None:
        """Returns the values that were set, fitted or solved for the quantity `name`, or None if there are none."""

    def follows_formula(self, name: str) -> bool:
        """Returns whether any cell of a parameter takes its value from the parameter's formula."""

    def explain_missing(self, name: str, row: int) -> ModelError:
        """Returns the error that says why a cell of a quantity has no value."""

    def whole_sheet(self, name: str) -> Sheet:
        """Returns all rows of a data table."""

    def sheet(self, name: str) -> Sheet:
        """Returns the rows of a data table that meet its `where`."""

    def wide_table(self, name: str) -> WideTable:
        """Returns a data table as a matrix with named rows and columns."""

    def joined_column(self, leaf: Column) -> JoinedColumn:
        """Returns a column of a data table, matched to the sets of the leaf's indices."""

    def uniforms(self, leaf: Uniform) -> Table:
        """Returns the uniform draws that the leaf stands for."""

    def version(self, name: str) -> EconomyView:
        """Returns the economy of the named scenario, or this one for ""."""

    def evaluate_response(self, op: Op, evaluator: Any) -> Array:
        """Returns the values of an operation that solves the model again, in the rows of this economy's evaluator."""


@lru_cache(CACHE_SIZE, typed=True)
def evaluate_constant(number: Expr) -> Array:
    """Returns the value of a constant. SymPy may have folded it out of a double's range, as in `(1e200 * x)^2`."""
    value = float(number) if number.is_extended_real else np.nan
    result = np.array(value)
    if (value == 0 or math.isinf(value)) and number.is_finite and not number.is_zero:
        exponent = int(sympy.log(abs(sympy.Float(number)), 2))
        result = np.asarray(combine(np.array(float(number / sympy.Float(2) ** exponent)), np.array(float(exponent))))
    result.setflags(write=False)
    return result


class BaseEvaluator(ABC):
    """Evaluates templates on all rows of a frame at once. It caches the values of every subexpression that it meets.

    The arrays that it returns may be shared or broadcast, and must not be written to.

    Attributes:
        economy: Supplies the sets and the stored values.
        frame: The rows to evaluate on. It binds every letter that is free in the templates.
        need: Says whether a value that is absent raises `EvaluationError` or gives a missing result.
    """

    def __init__(self, economy: EconomyView, frame: Frame, need: Need = Need.ALL) -> None:
        self.economy, self.frame, self.need = economy, frame, need
        self._values: dict[Expr, Array] = {}
        self._positions: dict[Index, Array] = {}
        self._cell_rows: dict[tuple[Cells, tuple[Index, ...]], IntArray] = {}

    @abstractmethod
    def _compute(self, expression: Expr) -> Array:
        """Returns the values of the expression's top node, from those of its operands. They may be extended."""

    @abstractmethod
    def locate(self, elements: Elements, key: Expr) -> IntArray:
        """Returns the position in `elements` of the value that `key` has in each row, or -1 where it matches none."""

    def on(self, frame: Frame, need: Need | None = None) -> Self:
        """Returns an evaluator on another frame, with this one's need unless one is given."""
        return type(self)(self.economy, frame, need or self.need)

    def only(self, rows: IntArray) -> Self:
        """Returns an evaluator on the selected `rows` of the frame, which must be distinct and in ascending order.

        If all the rows are selected, the result is this very evaluator, with its cache.
        """
        return self if len(rows) == self.frame.size else self.on(self.frame.take(rows))

    def lenient(self) -> Self:
        """Returns an evaluator on the same rows for which an absent value gives a missing result and not an error."""
        return self.on(self.frame, Need.NONE)

    def values(self, expression: Expr) -> Array:
        """Returns the expression's number or text in each row."""
        return spread(self.compact_values(expression), self.frame.size)

    def numbers(self, expression: Expr) -> FloatArray:
        """Returns the value of `expression` in each row, as a number. Non-numeric text raises `EvaluationError`."""
        return spread(self.compact_values(expression, numeric=True), self.frame.size)

    def compact_values(self, expression: Expr, numeric: bool = False) -> Array:
        """Returns the value of `expression` in each row, or an array of shape () if the value cannot vary by row.

        If `numeric` is true, text is parsed as numbers. Only the result is rounded to the range of a double, so a part
        such as p^(1 - gamma) may lie far outside it.
        """
        if (known := self._values.get(expression)) is not None and known.dtype.kind == "f":
            return known
        check_time()
        with np.errstate(all="ignore"):
            return self.operand_numbers(expression) if numeric else self.operand_values(expression)

    def rows_where(self, condition: Expr) -> IntArray:
        """Returns the rows of the frame in which `condition` is true.

        A row in which the condition has no value is left out. Under `Need.ALL` it raises `EvaluationError` instead.
        """
        values = self.numbers(condition)
        if is_broadcast(values) and not np.isnan(values[0]):
            return identity_index(len(values) if values[0] else 0)
        if self.need is Need.ALL and np.isnan(values).any():
            raise EvaluationError(f"a condition has no value{self.describe(np.isnan(values).argmax())}")
        return np.flatnonzero((values != 0) & ~np.isnan(values))

    def describe(self, row: int | np.integer) -> str:
        """Returns a phrase that names a row, such as ` for firm 3 and year 1990`, or "" if it has no letter."""
        return self.describe_letters(self.frame.columns, row)

    def describe_letters(self, letters: Iterable[IndexLetter], row: int | np.integer = 0) -> str:
        """Returns a phrase such as ` for firm 3` that names the elements of `letters` in `row`, or "" for no letter."""
        letters = [letter for letter in letters if letter.set != ANY_VALUE_SET]
        sets = [self.economy.elements(letter.set) for letter in letters]
        return describe_elements(sets, [self.frame.columns[letter][row] for letter in letters])

    def operand_values(self, expression: Expr) -> Array:
        """Returns the text or the double that `expression` has in each row, or an array of shape () if it cannot vary.

        The rules of evaluation call this for their operands, unless they can work on `extended_values`.
        """
        return narrow(self.extended_values(expression))

    def operand_numbers(self, expression: Expr) -> Array:
        """Returns the `operand_values` of `expression` as numbers. Non-numeric text raises `EvaluationError`."""
        return narrow(self.extended_numbers(expression))

    def extended_values(self, expression: Expr) -> Array:
        """Returns the cached value of `expression` in each row, or an array of shape () if it cannot vary by row.

        If a number is out of the range of a double, the result is an extended array, for use with the functions of
        `hfdsl.data.arrays.extended_range`. NumPy's floating-point warnings are left to the caller to turn off.
        """
        values = self._values.get(expression)
        if values is None:
            values = np.asarray(self._compute(expression)) if self.frame.size else np.zeros(0)
            self._values[expression] = values
        return values

    def extended_numbers(self, expression: Expr) -> Array:
        """Returns the `extended_values` of `expression` as numbers. Non-numeric text raises `EvaluationError`."""
        values = self.extended_values(expression)
        if not is_text(values):
            return values
        if isinstance(expression, Column):
            return self.parse_text(values, f"{expression.table}.{expression.column}")
        return self.parse_text(values, expression.target if isinstance(expression, Ref) else "")

    def parse_text(self, texts: Array, name: str) -> Array:
        """Converts `texts`, which has a text for each row or one for all, to numbers.

        Text that is not a number raises `EvaluationError`, and under `Need.ALL` so does a missing value. `name` is the
        quantity or column for the message to name, or "" if there is none.
        """
        try:
            numbers = parse_numbers(texts)
            if self.need is not Need.ALL or not np.isnan(numbers).any():
                return numbers
            row = int(np.isnan(numbers).argmax())
        except ValueError:
            row = find_blamable_text(texts.ravel())
        subject, place = f"`{name}`" if name else "a value", self.describe(row) if texts.shape else ""
        hint = text_cell_hint(texts.ravel()[row]) if place else "Give one number, such as 1.5, 1e-3 or 1/3."
        message = f"{subject} is the text {format_value(texts.ravel()[row])}{place}, but is used as a number"
        raise EvaluationError(message, name, hint)

    def positions(self, index: Index) -> Array:
        """Returns, for each row, the position of the element that `index` stands for in the index's set.

        An index such as `t - 1` may name no element. That gives -1 or raises `EvaluationError`, as `need` says. An
        index of the stand-in set `ANY_VALUE_SET` gives plain values, such as owners, in place of positions.
        """
        if isinstance(index, IndexLetter):
            return self.frame.columns[index]
        if index not in self._positions:
            if isinstance(index, Parent):
                self._positions[index] = self.economy.elements(index.child.set).parents_of(self.positions(index.child))
            else:
                self._positions[index] = self._lookup_positions(index)
        return self._positions[index]

    def _lookup_positions(self, index: Lookup) -> Array:
        """Returns each row's position in the set of `index`, an index such as `t - 1` that computes a key.

        A key that is not in the set raises `EvaluationError`, or under `Need.NONE` gives -1. Under `Need.SOME`, a key
        that is itself missing also gives -1.
        """
        if (shifted := self._shifted_positions(index)) is not None:
            return shifted
        keys = self.values(index.value)
        if index.set == ANY_VALUE_SET:
            return keys
        elements = self.economy.elements(index.set)
        positions = self.locate(elements, index.value)
        is_needed = ~is_missing(keys) if self.need is Need.SOME else self.need is Need.ALL
        is_lacking = (positions < 0) & is_needed
        if not is_lacking.any():
            return positions
        row, varies_by_row = is_lacking.argmax(), bool(letters_in(index.value))
        place = f" (needed{self.describe(row)})" if varies_by_row else ""
        hint = "Limit the statement with a condition, such as `for t in time if t < T`."
        if not varies_by_row or is_text(keys):
            hint = suggest(str(keys[row]), map(str, elements.labels), f"Its keys are {quote_names(elements.labels)}.")
        raise EvaluationError(f"`{index.set}` has no element {format_value(keys[row])}{place}", hint=hint)

    def _shifted_positions(self, index: Lookup) -> IntArray | None:
        """Returns the positions for an index such as `t - 1` or `1`, located once for each element and not each row.

        Returns None if the index is of another kind, or if some row names no element although it must.
        """
        leaves = list(outer_leaves(index.value))
        if index.set == ANY_VALUE_SET or len(leaves) > 1 or not all(isinstance(leaf, Key) for leaf in leaves):
            return None
        letter = leaves[0].indices[0] if leaves else None
        if letter is not None and (not isinstance(letter, IndexLetter) or letter.set == ANY_VALUE_SET):
            return None
        elements = self.economy.elements(index.set)
        source = self.economy.elements(letter.set) if letter else elements
        rows = self.frame.columns[letter] if letter else zero_index(self.frame.size)
        if any(is_text(x.keys) or x.value_labels for x in (elements, source)) or not is_all_found(rows):
            return None
        frame = Frame.grid([letter], (len(source),)) if letter else ONE_ROW
        found = self.economy.memoize(("shift", index), lambda: self._locate_on(frame, index))
        positions = take(found, rows)
        return positions if self.need is Need.NONE or is_all_found(positions) else None

    def _locate_on(self, frame: Frame, index: Lookup) -> IntArray:
        return self.on(frame, Need.NONE).locate(self.economy.elements(index.set), index.value)

    def find_cell_rows(self, name: str, cells: Cells, indices: Sequence[Index]) -> IntArray:
        """Returns, for each row of the frame, the row of `cells` that a reference `name[indices]` reads.

        A cell that does not exist raises `EvaluationError`, which blames `name`. Under `Need.NONE` it gives -1
        instead, as does an index whose own element is absent.
        """
        key = cells, tuple(indices)
        if (known := self._cell_rows.get(key)) is not None:
            return known
        try:
            positions = [self.positions(index) for index in indices]
        except EvaluationError as error:
            error.name = error.name or name
            raise
        sets = tuple(self.economy.elements(index.set) for index in indices)
        cell_rows = cells.match(Cells(sets, tuple(positions), self.frame.size))
        if self.need is not Need.NONE and not is_all_found(cell_rows):
            is_absent = cell_rows < 0
            for column in positions:
                is_absent &= column >= 0
            if is_absent.any():
                hint = "Give this statement the same condition, or write `... if condition else 0`."
                place = describe_elements(sets, [column[is_absent.argmax()] for column in positions])
                raise EvaluationError(f"`{name}` does not exist{place}", name, hint)
        self._cell_rows[key] = cell_rows
        return cell_rows

    def find_column_keys(self, leaf: Column) -> IntArray:
        """Returns, for each row of the frame, which entry of the data column `leaf` it reads.

        The entries are those of `JoinedColumn.table()`. The result is -1 where the data table has no row for the keys.
        """
        joined = self.economy.joined_column(leaf)
        positions = [self.positions(index) for index in joined.key_indices(leaf, self.economy.model)]
        return joined.sheet_rows.cells.find(positions, self.frame.size)
