"""Evaluates templates, as written, on the rows of a frame."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import in_order, is_all_found, is_constant
from hfdsl.data.arrays.tables import Cells, describe_elements
from hfdsl.data.arrays.values import Need, is_missing, is_number, is_text, parse_numbers, show
from hfdsl.errors import listing, suggest
from hfdsl.model.ir.model import UseError
from hfdsl.model.ir.nodes import (
    ANY_VALUE,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Lookup,
    Op,
    Parent,
    Reduce,
    Ref,
    Text,
    Uniform,
)
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.support.array_types import Array, FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .exponents import raised
from .operations import operate
from .row_ranges import reduction

if TYPE_CHECKING:
    from hfdsl.data.economy.economy import Economy


class Evaluator:
    def __init__(self, economy: Economy, frame: Frame, need: Need = Need.ALL, precision: type = float) -> None:
        self.economy, self.frame, self.need, self.precision = economy, frame, need, precision
        self._values: dict[Expr, Array] = {}
        self._positions: dict[Index, Array] = {}

    def on(self, frame: Frame, need: Need | None = None, precision: type | None = None) -> Evaluator:
        return Evaluator(self.economy, frame, need or self.need, precision or self.precision)

    def only(self, rows: IntArray) -> Evaluator:
        return self if len(rows) == self.frame.size else self.on(self.frame.take(rows))

    def values(self, expression: Expr) -> Array:
        """One value for each row."""
        return np.broadcast_to(self.compact(expression), self.frame.size)

    def numbers(self, expression: Expr) -> FloatArray:
        return np.broadcast_to(self.compact(expression, numeric=True), self.frame.size)

    def compact(self, expression: Expr, numeric: bool = False) -> Array:
        """The values, or a single one if all rows share it."""
        check_time()
        try:
            with np.errstate(over="raise", under="raise", invalid="ignore", divide="ignore"):
                return (self.raw_numbers if numeric else self.raw)(expression)
        except FloatingPointError:
            # Powers such as p^(1 - gamma) can leave the range of a double though their ratios do not.
            wide = self.on(self.frame, precision=np.longdouble)
            with np.errstate(all="ignore"):
                values = (wide.raw_numbers if numeric else wide.raw)(expression)
                return values if is_text(values) else values.astype(self.precision)

    def holds(self, condition: Expr) -> IntArray:
        """The rows where the condition is true."""
        values = self.numbers(condition)
        if is_constant(values) and not np.isnan(values[0]):
            return in_order(len(values) if values[0] else 0)
        if self.need is Need.ALL and np.isnan(values).any():
            raise UseError(f"a condition has no value{self.describe(int(np.isnan(values).argmax()))}")
        return np.flatnonzero((values != 0) & ~np.isnan(values))

    def describe(self, row: int | np.integer) -> str:
        shown = [letter for letter in self.frame.columns if letter.set != ANY_VALUE]
        return describe_elements(
            [self.economy.elements(x.set) for x in shown], [self.frame.columns[x][row] for x in shown]
        )

    def raw_numbers(self, e: Expr) -> Array:
        values = self.raw(e)
        name = e.target if isinstance(e, Ref) else f"{e.table}.{e.column}" if isinstance(e, Column) else ""
        return self.as_numbers(values, name) if is_text(values) else values

    def as_numbers(self, values: Array, name: str) -> Array:
        try:
            numbers = parse_numbers(values)
            if self.need is not Need.ALL or not np.isnan(numbers).any():
                return numbers.astype(self.precision)
            row = int(np.isnan(numbers).argmax())
        except ValueError:
            row = next(at for at, text in enumerate(values.ravel()) if not is_number(text))
        place = self.describe(row) if values.shape else ""
        message = f"{f'`{name}`' if name else 'a value'} is the text {show(values.ravel()[row])}{place}, but is used as a number"
        hint = "Correct the cell, or leave it empty." if place else "Give one number, such as 1.5, 1e-3 or 1/3."
        raise UseError(message, name, hint)

    def raw(self, e: Expr) -> Array:
        """As `compact`, for the parts of an expression: an overflow is left to whoever evaluates the whole."""
        if e not in self._values:
            self._values[e] = np.asarray(self._compute(e)) if self.frame.size else np.zeros(0)
        return self._values[e]

    def _compute(self, e: Expr) -> Array:
        if isinstance(e, Ref | Column):
            values = self._stored(e)
            return values if is_text(values) else values.astype(self.precision, copy=False)
        if isinstance(e, Uniform):
            table = self.economy.uniforms(e)
            return table.take(self.places(e.stream, table.cells, e.indices))
        if isinstance(e, Text):
            return np.array(e.value, object)
        if isinstance(e, Key):
            index = e.indices[0]
            return (
                self.positions(index)
                if index.set == ANY_VALUE
                else self.economy.elements(index.set).keys[self.positions(index)]
            )
        if isinstance(e, Op):
            return operate(e, self)
        if isinstance(e, Reduce):
            return reduction(self, e)
        if not e.args:
            return self.precision(float(e) if e.is_extended_real else np.nan)
        parts = [self.raw_numbers(part) for part in e.args]
        if e.is_Add or e.is_Mul:
            return reduce(np.add if e.is_Add else np.multiply, parts)
        if e.is_Pow:
            return raised(parts[0], parts[1], e.exp, self)
        return {sympy.exp: np.exp, sympy.log: np.log}[e.func](*parts)

    def positions(self, index: Index) -> Array:
        """Each row's element of the index's set; -1 where none is found and none is needed."""
        if isinstance(index, IndexLetter):
            return self.frame.columns[index]
        if index not in self._positions:
            if isinstance(index, Parent):
                self._positions[index] = self.economy.elements(index.child.set).parents_of(self.positions(index.child))
            else:
                self._positions[index] = self._looked_up(index)
        return self._positions[index]

    def _looked_up(self, index: Lookup) -> Array:
        keys = self.values(index.value)
        if index.set == ANY_VALUE:
            return keys
        elements = self.economy.elements(index.set)
        found = elements.locate(keys)
        lost = (found < 0) & (self.need is Need.ALL or (self.need is Need.SOME and ~is_missing(keys)))
        if lost.any():
            row = int(lost.argmax())
            place = f" (needed{self.describe(row)})" if letters_in(index.value) else ""
            hint = "Limit the statement with a condition, such as `for t in time if t < T`."
            if not letters_in(index.value) or is_text(keys):
                hint = suggest(str(keys[row]), map(str, elements.labels), f"Its keys are {listing(elements.labels)}.")
            raise UseError(f"`{index.set}` has no element {show(keys[row])}{place}", hint=hint)
        return found

    def places(self, name: str, cells: Cells, indices: Sequence[Index]) -> IntArray:
        """Where the cells store each row's value of `name`."""
        try:
            positions = [self.positions(index) for index in indices]
        except UseError as error:
            error.name = error.name or name
            raise
        own = tuple(self.economy.elements(index.set) for index in indices)
        places = cells.match(Cells(own, tuple(positions), self.frame.size))
        if self.need is not Need.NONE and not is_all_found(places):
            lost = places < 0
            for column in positions:
                lost &= column >= 0
            if lost.any():
                hint = "Give this statement the same condition, or write `... if condition else 0`."
                place = describe_elements(own, [column[lost.argmax()] for column in positions])
                raise UseError(f"`{name}` does not exist{place}", name, hint)
        return places

    def _stored(self, leaf: Ref | Column) -> Array:
        if not letters_in(leaf) and self.frame.size > 1:
            return self.only(in_order(1))._stored(leaf)
        if isinstance(leaf, Column):
            joined = self.economy.column(leaf)
            values = joined.read(self, leaf)
        else:
            table = self.economy.version(leaf.version).table(leaf.target)
            places = self.places(leaf.target, table.cells, leaf.indices)
            values = table.take(places)
            if self.need is Need.ALL and (blank := is_missing(values)).any():
                raise self.economy.version(leaf.version).why_missing(leaf.target, int(places[blank.argmax()]))
        return values if letters_in(leaf) else values.reshape(())
