"""Sums of compiled blocks as functions of one vector, with exact sparse first and second derivatives.

Nothing symbolic is made for each row, so the work of building them does not grow with the sample.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import casadi
import numpy as np
import pandas as pd
from scipy import sparse

from hfdsl.compile.graph.block_values import Kernel
from hfdsl.compile.graph.graph import Block, Group, Scalar
from hfdsl.compile.kernels.program import slopes
from hfdsl.data.arrays.indexing import is_constant
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time

# Up to here, CasADi's own evaluator is quicker than translating its instructions for a kernel.
_FEW_ROWS = 64


def _shared(places: Array) -> Array:
    """A single place, if all rows have the same one."""
    return places[:1] if is_constant(places) or (places[0] == places[-1] and not np.ptp(places)) else places


class Piece:
    """A block whose values, times the `weights`, add to these `rows` of the result."""

    def __init__(self, block: Block, rows: Array, offsets: Mapping[Group, int], weights: Array = 1.0) -> None:
        self.block, self.rows, self.weights, self.size = block, _shared(rows), weights, len(rows)
        self.columns = [offsets[slot.source] + _shared(slot.data) for slot in block.moving if slot.source]
        self._symbols = [slot.symbol for slot in block.moving]
        self.values = self._kernel([block.value])

    @cached_property
    def _firsts(self) -> list[Scalar]:
        return slopes(self.block.value, self._symbols)

    @cached_property
    def _seconds(self) -> dict[tuple[int, int], Scalar]:
        # One sweep for each symbol serves the slopes in it and in all later ones.
        found: dict[tuple[int, int], Scalar] = {}
        for b, symbol in enumerate(self._symbols):
            (column,) = slopes(casadi.vertcat(*self._firsts[b:]), [symbol])
            found |= {(a, b): x for a, x in enumerate(casadi.vertsplit(column), b) if not x.is_zero()}
        return found

    @cached_property
    def pairs(self) -> list[tuple[Array, Array, bool]]:
        return [(self.columns[a], self.columns[b], a != b) for a, b in self._seconds]

    @cached_property
    def slopes(self) -> Callable[[Array], list[Array]]:
        return self._kernel(self._firsts)

    @cached_property
    def seconds(self) -> Callable[[Array], list[Array]]:
        return self._kernel([*self._seconds.values()])

    def _kernel(self, outputs: Sequence[Scalar]) -> Callable[[Array], list[Array]]:
        if not outputs:
            return lambda x: []
        if self.size <= _FEW_ROWS:
            return self._interpreted(outputs)
        kernel = Kernel(self.block, outputs)

        def run(x: Array) -> list[Array]:
            found = [np.empty(self.size) for _ in outputs]
            kernel.run([x[at] for at in self.columns], found)
            return found

        return run

    def _interpreted(self, outputs: Sequence[Scalar]) -> Callable[[Array], list[Array]]:
        slots = self.block.slots
        symbols = casadi.vertcat(casadi.SX(0, 1), *(slot.symbol for slot in slots))
        function = casadi.Function("piece", [symbols], [casadi.densify(casadi.vertcat(*outputs))]).map(self.size)
        inputs = np.array([slot.data for slot in slots], float).reshape(len(slots), self.size)
        moving = [row for row, slot in enumerate(slots) if slot.source]

        def run(x: Array) -> list[Array]:
            for row, at in zip(moving, self.columns, strict=True):
                inputs[row] = x[at]
            return list(function(inputs).full())

        return run


class Layout:
    """Where runs of entries stand in a matrix that is stored column by column. Entries at one place add up."""

    def __init__(self, runs: Sequence[tuple[Array, Array]], shape: tuple[int, int]) -> None:
        coded = [pd.factorize(columns.astype(np.int64) * shape[0] + rows) for rows, columns in runs]
        places = np.unique(np.concatenate([np.zeros(0, np.int64), *(distinct for _, distinct in coded)]))
        self._runs = [(codes, np.searchsorted(places, distinct)) for codes, distinct in coded]
        self.shape, self.rows, self.columns = shape, places % shape[0], places // shape[0]

    def filled(self, runs: Sequence[Array]) -> Array:
        entries = np.zeros(len(self.rows))
        for (codes, targets), values in zip(self._runs, runs, strict=True):
            entries[targets] += values.sum() if len(targets) == 1 else np.bincount(codes, values)
        return entries

    def matrix(self, entries: Array) -> sparse.csr_matrix:
        return sparse.csr_matrix((entries, (self.rows, self.columns)), self.shape)


class Functions:
    def __init__(self, pieces: Sequence[Piece], height: int, width: int) -> None:
        self._pieces, self.height, self.width = pieces, height, width
        self._column = Layout([(x.rows, np.zeros(1, int)) for x in pieces], (height, 1))
        self.first = Layout([(x.rows, columns) for x in pieces for columns in x.columns], (height, width))

    @cached_property
    def second(self) -> Layout:
        """The upper triangle."""
        pairs = [(np.minimum(a, b), np.maximum(a, b)) for x in self._pieces for a, b, _ in x.pairs]
        return Layout(pairs, (self.width, self.width))

    def values(self, x: Array) -> Array:
        check_time()
        found = np.zeros(self.height)
        found[self._column.rows] = self._column.filled([own.weights * own.values(x)[0] for own in self._pieces])
        return found

    def jacobian(self, x: Array) -> Array:
        return self.first.filled([own.weights * slope for own in self._pieces for slope in own.slopes(x)])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        runs = []
        for piece in self._pieces:
            weights = piece.weights * multipliers[piece.rows]
            for (one, other, mixed), values in zip(piece.pairs, piece.seconds(x), strict=True):
                # Two slots that read one variable put both of their cross terms on the diagonal.
                runs.append(values * (weights * (1 + (one == other)) if mixed else weights))
        return self.second.filled(runs)
