"""Gives each value in a plan only the axes that it depends on, and aligns values so that NumPy can broadcast them.

An *axis* is a letter, or a parent of one, and runs over its whole set. So in a statement over firms, a factor that
depends on the sector alone has one entry for each sector. If conditions pick the rows, a value whose axes would have
about as many entries as there are rows has the single axis `ROWS` instead.
"""

import math
import operator
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from hfdsl.data.arrays.frame import ONE_ROW, Frame
from hfdsl.data.arrays.indexing import identity_index, is_broadcast, is_identity_index
from hfdsl.data.arrays.tables import encode_combinations
from hfdsl.data.arrays.values import Need
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Index, IndexLetter, Parent
from hfdsl.support.array_types import Array, IntArray
from . import plan as plans
from .base import BaseEvaluator

Axes: TypeAlias = tuple[Index, ...]
ROWS: Axes = (IndexLetter("#rows", ANY_VALUE_SET),)


class Value(NamedTuple):
    """A register, whose array has a dimension for each of the `axes`. It is a NumPy scalar if there are none."""

    register: int
    axes: Axes = ()


class Space:
    """The rows that a plan is made for: the full product of the letters' sets, or else the rows of `frame`.

    Attributes:
        axes: Those of a value that differs in every row.
        size: The number of rows.
    """

    def __init__(
        self, evaluator: BaseEvaluator, letters: Sequence[IndexLetter], frame: Frame | None, need: Need
    ) -> None:
        self.evaluator, self.letters, self.frame, self.need = evaluator, tuple(letters), frame, need
        self._sizes: dict[str, int] = {}
        self.axes: Axes = self.letters if frame is None else ROWS
        self.size = math.prod(self.shape(self.axes))
        length = self.shape(self.axes)[0] if self.axes else 1
        self.plan = plans.Plan(length, max(1, plans.CHUNK_SIZE * length // max(1, self.size)))
        self._listings: dict[Axes, BaseEvaluator] = {}
        self._indices: dict[tuple[Axes, Axes], int] = {}
        self._aligned: dict[tuple[Value, Axes], int] = {}

    def shape(self, axes: Axes) -> tuple[int, ...]:
        """Returns the length of each axis."""
        if self.frame is not None and axes is ROWS:
            return (self.frame.size,)
        for axis in axes:
            if axis.set not in self._sizes:
                self._sizes[axis.set] = len(self.evaluator.economy.elements(axis.set))
        return tuple([self._sizes[axis.set] for axis in axes])

    def is_long(self, axes: Axes) -> bool:
        """Returns whether a value with these axes is cut into chunks."""
        return bool(axes) and axes[0] == self.axes[0]

    def axes_of(self, indices: Sequence[Index]) -> Axes | None:
        """Returns the indices in the order of their letters, or None unless a value is best held on just those axes."""
        roots = [_root(index) for index in indices]
        if len(set(roots)) < len(roots) or not all(x in self.letters and x.set != ANY_VALUE_SET for x in roots):
            return None
        axes = tuple([indices[roots.index(letter)] for letter in self.letters if letter in roots])
        return axes if self._is_worth_holding(axes) else None

    def letters_of(self, axes: Axes) -> Axes:
        """Returns the axes with each parent replaced by the letter that it is the parent of."""
        return tuple(map(_root, axes))

    def _is_worth_holding(self, axes: Axes) -> bool:
        return self.frame is None or not axes or 2 * math.prod(self.shape(axes)) <= self.size

    def listing(self, letters: Collection[IndexLetter]) -> tuple[BaseEvaluator, Axes]:
        """Returns an evaluator whose rows list the entries of a value that depends on the letters, and its axes."""
        own = tuple([letter for letter in self.letters if letter in letters])
        axes: Axes = ROWS if own and self.frame is not None else own
        if axes not in self._listings:
            if self.frame is None:
                frame = Frame.grid(own, self.shape(own)) if own else ONE_ROW
            else:
                frame = self.frame if own else self.frame.take(identity_index(1))
            self._listings[axes] = self.evaluator.on(frame, self.need)
        return self._listings[axes], axes

    def hold(self, rows: IntArray) -> IntArray:
        """Returns an index array that the plan is to keep, and counts it unless it takes no memory of its own."""
        is_column = self.frame is not None and any(rows is column for column in self.frame.columns.values())
        if not (is_column or is_identity_index(rows) or is_broadcast(rows)):
            self.plan.held_rows += len(rows)
        return rows

    def union(self, first: Axes, second: Axes) -> Axes:
        """Returns the axes of a value that depends on both."""
        if not first or not second or first == second:
            return first or second
        if first is ROWS or second is ROWS:
            return ROWS
        # Of a firm and its sector, the firm comes last and is kept.
        finest = {_root(axis): axis for axis in sorted([*first, *second], key=_depth, reverse=True)}
        axes = tuple([finest[letter] for letter in self.letters if letter in finest])
        return axes if self._is_worth_holding(axes) else ROWS

    def align(self, value: Value, axes: Axes) -> int:
        """Returns a register with the value in a shape that broadcasts to `axes`, which must cover the value's own."""
        if not value.axes or value.axes == axes:
            return value.register
        if (value, axes) not in self._aligned:
            self._aligned[value, axes] = self._gather(value) if axes is ROWS else self._expand(value, axes)
        return self._aligned[value, axes]

    def _gather(self, value: Value) -> int:
        if (key := (value.axes, ROWS)) not in self._indices:
            rows = self.listing(self.letters)[0]
            codes = encode_combinations(list(map(rows.positions, value.axes)), self.shape(value.axes), self.size)
            self._indices[key] = self.plan.constant(self.hold(codes), is_long=True)
        flat = self.plan.step(np.ravel, value.register) if len(value.axes) > 1 else value.register
        return self.plan.step(_taker(0), flat, self._indices[key])

    def _expand(self, value: Value, axes: Axes) -> int:
        register, roots = value.register, [_root(axis) for axis in axes]
        places = [roots.index(_root(axis)) for axis in value.axes]
        # The first axis goes last, since what follows it would be repeated for each chunk.
        for number in reversed(range(len(places))):
            if (index := self._parents(value.axes[number], axes[places[number]])) is not None:
                register = self.plan.step(_taker(number), register, index)
        if len(places) == len(axes) - places[0]:
            return register
        view = tuple(slice(None) if place in places else None for place in range(places[0], len(axes)))
        return self.plan.step(operator.getitem, register, self.plan.constant(view))

    def _parents(self, coarse: Index, fine: Index) -> int | None:
        """Returns a register with the position on the `coarse` axis of each `fine` element, if the two differ."""
        if coarse == fine:
            return None
        if (key := ((coarse,), (fine,))) not in self._indices:
            self._indices[key] = self.plan.constant(self._positions(coarse, fine), self.is_long((fine,)))
        return self._indices[key]

    def _positions(self, coarse: Index, fine: Index) -> IntArray:
        if coarse == fine:
            return identity_index(*self.shape((fine,)))
        assert isinstance(coarse, Parent)
        return self.evaluator.economy.elements(coarse.child.set).parents_of(self._positions(coarse.child, fine))


@cache
def _taker(axis: int) -> Callable[[Array, IntArray], Array]:
    """Returns the function that gathers along the axis. It is cached, so that a plan recognises equal steps."""
    # Every index is in range, and this mode is the quickest.
    return lambda values, index: values.take(index, axis, None, "wrap")


def _root(index: Index) -> Index:
    return _root(index.child) if isinstance(index, Parent) else index


def _depth(index: Index) -> int:
    return 1 + _depth(index.child) if isinstance(index, Parent) else 0
