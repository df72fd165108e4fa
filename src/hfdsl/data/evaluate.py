"""Evaluates templates, as written, on the rows of a frame."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from enum import Enum
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import sympy

from ..errors import listing, suggest
from ..model.checked import UseError
from ..model.rewrite import letters
from ..model.terms import (
    ANY_VALUE,
    RESPONSES,
    Column,
    Expr,
    Index,
    Key,
    Letter,
    Lookup,
    Op,
    Parent,
    Reduce,
    Ref,
    Text,
    Uniform,
    is_op,
)
from .cells import Array, comparable, is_missing, is_number, is_text, parse_numbers, show
from .frame import Frame, as_codes, distinct_rows
from .indexing import in_order, is_constant, take
from .special import nodes_and_weights, special_function
from .statistics import ranks, reduce_groups
from .table import Cells, all_found, describe, encode

if TYPE_CHECKING:
    from .economy import Economy

COMPARISONS: dict[str, Callable] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip

_QUADRATURE_ERROR = 1e-9


class Need(Enum):
    """What happens when a value is not there."""

    ALL = "an error"
    SOME = "a missing cell gives a missing result; what does not exist is an error"
    NONE = "a missing result"


class Evaluator:
    def __init__(self, economy: Economy, frame: Frame, need: Need = Need.ALL, precision: type = float) -> None:
        self.economy, self.frame, self.need, self._precision = economy, frame, need, precision
        self._values: dict[Expr, Array] = {}
        self._positions: dict[Index, Array] = {}

    def on(self, frame: Frame, need: Need | None = None, precision: type | None = None) -> Evaluator:
        return Evaluator(self.economy, frame, need or self.need, precision or self._precision)

    def only(self, rows: Array) -> Evaluator:
        return self if len(rows) == self.frame.size else self.on(self.frame.take(rows))

    def values(self, expression: Expr) -> Array:
        """One value for each row."""
        return np.broadcast_to(self.compact(expression), self.frame.size)

    def numbers(self, expression: Expr) -> Array:
        return np.broadcast_to(self.compact(expression, numeric=True), self.frame.size)

    def compact(self, expression: Expr, numeric: bool = False) -> Array:
        """The values, or a single one if all rows share it."""
        try:
            with np.errstate(over="raise", under="raise", invalid="ignore", divide="ignore"):
                return (self._number if numeric else self._value)(expression)
        except FloatingPointError:
            # Powers such as p^(1 - gamma) can leave the range of a double though their ratios do not.
            wide = self.on(self.frame, precision=np.longdouble)
            with np.errstate(all="ignore"):
                values = (wide._number if numeric else wide._value)(expression)
                return values if is_text(values) else values.astype(self._precision)

    def holds(self, condition: Expr) -> Array:
        """The rows where the condition is true."""
        values = self.numbers(condition)
        if is_constant(values) and not np.isnan(values[0]):
            return in_order(len(values) if values[0] else 0)
        if self.need is Need.ALL and np.isnan(values).any():
            raise UseError(f"a condition has no value{self.describe(int(np.isnan(values).argmax()))}")
        return np.flatnonzero((values != 0) & ~np.isnan(values))

    def describe(self, row: int) -> str:
        shown = [letter for letter in self.frame.columns if letter.set != ANY_VALUE]
        return describe([self.economy.elements(x.set) for x in shown], [self.frame.columns[x][row] for x in shown])

    def _number(self, e: Expr) -> Array:
        values = self._value(e)
        name = e.target if isinstance(e, Ref) else f"{e.table}.{e.column}" if isinstance(e, Column) else ""
        return self.as_numbers(values, name) if is_text(values) else values

    def as_numbers(self, values: Array, name: str) -> Array:
        try:
            numbers = parse_numbers(values)
            if self.need is not Need.ALL or not np.isnan(numbers).any():
                return numbers.astype(self._precision)
            row = int(np.isnan(numbers).argmax())
        except ValueError:
            row = next(at for at, text in enumerate(values.ravel()) if not is_number(text))
        place = self.describe(row) if values.shape else ""
        message = f"{f'`{name}`' if name else 'a value'} is the text {show(values.ravel()[row])}{place}, but is used as a number"
        raise UseError(message, name, "Numbers take a decimal point and no thousands separator.")

    def _value(self, e: Expr) -> Array:
        if e not in self._values:
            self._values[e] = np.asarray(self._compute(e)) if self.frame.size else np.zeros(0)
        return self._values[e]

    def _compute(self, e: Expr) -> Array:
        if isinstance(e, Ref | Column):
            values = self._stored(e)
            return values if is_text(values) else values.astype(self._precision, copy=False)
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
            return self._operation(e)
        if isinstance(e, Reduce):
            return self._reduction(e)
        if not e.args:
            return self._precision(float(e) if e.is_extended_real else np.nan)
        parts = [self._number(part) for part in e.args]
        if e.is_Add or e.is_Mul:
            return reduce(np.add if e.is_Add else np.multiply, parts)
        return np.power(*parts) if e.is_Pow else {sympy.exp: np.exp, sympy.log: np.log}[e.func](*parts)

    def positions(self, index: Index) -> Array:
        """Each row's element of the index's set; -1 where none is found and none is needed."""
        if isinstance(index, Letter):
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
            place = f" (needed{self.describe(row)})" if letters(index.value) else ""
            hint = "Limit the statement with a condition, such as `for t in time if t < T`."
            if not letters(index.value) or is_text(keys):
                hint = suggest(str(keys[row]), map(str, elements.labels), f"Its keys are {listing(elements.labels)}.")
            raise UseError(f"`{index.set}` has no element {show(keys[row])}{place}", hint=hint)
        return found

    def places(self, name: str, cells: Cells, indices: Sequence[Index]) -> Array:
        """Where the cells store each row's value of `name`."""
        try:
            positions = [self.positions(index) for index in indices]
        except UseError as error:
            error.name = error.name or name
            raise
        own = tuple(self.economy.elements(index.set) for index in indices)
        places = cells.match(Cells(own, tuple(positions), self.frame.size))
        if self.need is not Need.NONE and not all_found(places):
            lost = places < 0
            for column in positions:
                lost &= column >= 0
            if lost.any():
                hint = "Give this statement the same condition, or write `... if condition else 0`."
                place = describe(own, [column[lost.argmax()] for column in positions])
                raise UseError(f"`{name}` does not exist{place}", name, hint)
        return places

    def _stored(self, leaf: Ref | Column) -> Array:
        if not letters(leaf) and self.frame.size > 1:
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
        return values if letters(leaf) else values.reshape(())

    def _operation(self, op: Op) -> Array:
        name, parts = op.operator, op.operands
        if name == "if":
            return self._branches(parts[0], parts[1], parts[2])
        if name in ("and", "or"):
            rest = Op("!=", parts[1], 0) if len(parts) == 2 else Op(name, *parts[1:])
            return self._branches(parts[0], *((rest, sympy.S.Zero) if name == "and" else (sympy.S.One, rest)))
        if name in RESPONSES:
            return self.economy.solver().respond(op, self)
        if name == "exists":
            return 1.0 - is_missing(self.on(self.frame, Need.NONE)._value(parts[0]))
        if name in ("position", "added"):
            index = parts[0].indices[0]
            elements = self.economy.elements(index.set)
            return 1.0 * (
                self.positions(index) if name == "position" else self.positions(index) >= len(elements) - elements.added
            )
        if name == "node":
            return nodes_and_weights(parts[0].value, int(parts[1]))[int(parts[3]), self._number(parts[2]).astype(int)]
        if name == "checked":
            return self._checked(*map(self._number, parts))
        if name == "cell":
            return self.economy.grid(parts[0].value).read(
                self.values(parts[1]), self.values(parts[2]), needed=self.need is not Need.NONE
            )
        if name == "invalid":
            raise UseError(f"{parts[0].value}{self.describe(0)}")
        if name == "absent":
            if self.need is Need.NONE:
                return np.nan
            raise UseError(f"`{parts[0].value}` does not exist{self.describe(0)}", parts[0].value)
        if name in COMPARISONS:
            left, right = comparable(*map(self._value, parts)) if name in ("==", "!=") else map(self._number, parts)
            return np.where(is_missing(left) | is_missing(right), np.nan, COMPARISONS[name](left, right))
        value = self._number(parts[0])
        if name in ("kept", "slack", "not"):
            return np.where(np.isnan(value), np.nan, value == 0) if name == "not" else value
        if hasattr(np, name):
            return getattr(np, name)(value)
        return special_function(name)(*(self._number(part).astype(float) for part in parts))

    def _checked(self, value: Array, finer: Array) -> Array:
        """A quadrature, which must agree with a finer and wider one."""
        errors = np.broadcast_to(np.abs(value - finer) / (np.abs(finer) + 1e-4), self.frame.size)
        if self.need is Need.ALL and not np.all(errors <= _QUADRATURE_ERROR):
            message = (
                f"quadrature leaves an error of {errors.max():.1g} in an integral{self.describe(int(errors.argmax()))}"
            )
            raise UseError(message, hint="The integral may diverge, or its integrand may turn too sharply.")
        return value

    def _branches(self, condition: Expr, value: Expr, otherwise: Expr) -> Array:
        """Each branch is evaluated on its own rows alone, so it may use what exists only there."""
        test = np.broadcast_to(self._number(condition), self.frame.size)
        split = [(np.flatnonzero((test != 0) & ~np.isnan(test)), value), (np.flatnonzero(test == 0), otherwise)]
        for rows, branch in split:
            if len(rows) == self.frame.size:
                return self._value(branch)
        first, second = comparable(*(self.only(rows)._value(branch) for rows, branch in split))
        result = (
            np.full(self.frame.size, None, object)
            if is_text(first)
            else np.full(self.frame.size, np.nan, self._precision)
        )
        result[split[0][0]], result[split[1][0]] = first, second
        return result

    def expanded(self, new: Sequence[Letter], conditions: Sequence[Expr]) -> Frame:
        """The frame's rows with the new letters' elements that meet the conditions. Equalities become joins."""
        frame, waiting = Frame.of(self.frame.columns, self.frame.size), list(conditions)
        for letter in new:
            frame = self._filtered(frame, waiting)
            count = len(self.economy.elements(letter.set))
            joins = {part: sides for part in waiting if (sides := _join_sides(part, letter, frame))}
            if not joins:
                frame = frame.crossed(letter, count)
                continue
            elements, rows = self.on(Frame.of({letter: in_order(count)}, count), Need.NONE), self.on(frame, Need.NONE)
            coded = [_shared_codes(rows, outer, elements, inner) for inner, outer in joins.values()]
            row_codes, element_codes, sizes = zip(*coded, strict=True)
            frame = frame.joined(letter, encode(row_codes, sizes, frame.size), encode(element_codes, sizes, count))
            waiting = [part for part in waiting if part not in joins]
        return self._filtered(frame, waiting)

    def _filtered(self, frame: Frame, waiting: list[Expr]) -> Frame:
        """Applies, in order, the leading conditions that the frame has all the letters for."""
        while waiting and letters(waiting[0]) <= frame.columns.keys():
            rows = self.on(frame, Need.ALL).holds(waiting.pop(0))
            frame = frame if len(rows) == frame.size else frame.take(rows)
        return frame

    def groups(self, leaf: Reduce) -> tuple[Frame, Array, tuple]:
        """The distinct tuples of a reduction's indices, which of them each row has, and a key for that list."""
        formals = leaf.rule.formals
        columns = [self.positions(index) for index in leaf.indices[: len(formals)]]
        coded = [
            as_codes(column) if formal.set == ANY_VALUE else (column, len(self.economy.elements(formal.set)))
            for formal, column in zip(formals, columns, strict=True)
        ]
        if not all(all_found(codes) for codes, _ in coded):
            coded = [(codes + 1, size + 1) for codes, size in coded]
        first, inverse = distinct_rows([codes for codes, _ in coded], [size for _, size in coded], self.frame.size)
        distinct = [_in_order_if_so(take(column, first)) for column in columns]
        key = tuple(tuple(column) if is_text(column) else column.tobytes() for column in distinct)
        return Frame.of(dict(zip(formals, distinct, strict=True)), len(first)), inverse, key

    def terms(self, leaf: Reduce, groups: Frame, key: tuple, conditions: tuple[Expr, ...]) -> Frame:
        """The rows that a reduction runs over; their `origins` are their groups."""
        rule = leaf.rule
        return self.economy.remembered(
            ("terms", rule.formals, rule.bound, conditions, key),
            lambda: self.on(groups).expanded(rule.bound, conditions),
        )

    def _reduction(self, leaf: Reduce) -> Array:
        rule = leaf.rule
        groups, inverse, key = self.groups(leaf)
        terms = self.terms(leaf, groups, key, rule.conditions)
        inside = self.on(terms, Need.NONE if self.need is Need.NONE else Need.ALL)

        def operands() -> list[Array]:
            return [np.broadcast_to(inside._number(operand), terms.size) for operand in rule.operands]

        if rule.kind == "rank":
            sizes = [groups.size, *(len(self.economy.elements(letter.set)) for letter in rule.bound)]
            ranked = encode([terms.origins, *(terms.columns[letter] for letter in rule.bound)], sizes, terms.size)
            wanted = encode([inverse, *map(self.positions, leaf.indices[len(rule.formals) :])], sizes, self.frame.size)
            order = np.argsort(ranked)
            return ranks(operands()[0], terms.origins)[order[np.searchsorted(ranked, wanted, sorter=order)]]

        def compute() -> Array:
            # Asking for the terms here records that the totals depend on what picks them.
            origins = self.terms(leaf, groups, key, rule.conditions).origins
            return reduce_groups(rule.kind, operands(), origins, groups.size)

        totals = self.economy.remembered(("reduction", rule, key, self._precision, inside.need), compute)
        if rule.kind not in ("sum", "prod") and (empty := np.bincount(terms.origins, minlength=groups.size) == 0).any():
            if self.need is not Need.NONE:
                kind = "mean" if rule.kind == "count" else rule.kind
                raise UseError(f"a `{kind}` has no elements{self.describe(int(empty[inverse].argmax()))}")
            totals = np.where(empty, np.nan, totals)
        return totals[inverse] if rule.formals else totals[0]


def _in_order_if_so(column: Array) -> Array:
    ordered = column.dtype == int and np.array_equal(column, in_order(len(column)))
    return in_order(len(column)) if ordered else column


def _join_sides(condition: Expr, letter: Letter, frame: Frame) -> tuple[Expr, Expr] | None:
    """For an equality between the new letter alone and earlier letters: those two sides."""
    for inner, outer in (condition.operands, condition.operands[::-1]) if is_op(condition, "==") else ():
        if letters(inner) == {letter} and letters(outer) and letters(outer) <= frame.columns.keys():
            return inner, outer
    return None


def _shared_codes(rows: Evaluator, outer: Expr, elements: Evaluator, inner: Expr) -> tuple[Array, Array, int]:
    if isinstance(outer, Key) and isinstance(inner, Key) and outer.indices[0].set == inner.indices[0].set:
        size = len(rows.economy.elements(outer.indices[0].set))
        return rows.positions(outer.indices[0]), elements.positions(inner.indices[0]), size
    codes, size = as_codes(np.concatenate(comparable(rows.values(outer), elements.values(inner))))
    return codes[: rows.frame.size], codes[rows.frame.size :], size
