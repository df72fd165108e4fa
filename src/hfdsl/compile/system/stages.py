"""Blocks and totals, ready to run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi
import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO, Block, Group, Total
from hfdsl.compile.kernels.kernel import Routine
from hfdsl.compile.kernels.program import Program, slopes
from hfdsl.data.arrays.cells import segment_max
from hfdsl.data.arrays.indexing import Segments, each_row, gather, in_order, one_place
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import timing
from .jacobian import Band, Factor, Slope

Values = Mapping[Group, Array]
# The outputs of a block's program. Its slopes follow.
_VALUE, _EXP, _SIZE, _FIRST_SLOPE = range(4)
# A sum of exponentials between these needs no shift: nothing that matters to it can have overflowed or underflowed.
_SAFE = 1e-280, 1e280


def _program(block: Block, with_slopes: bool) -> Program:
    with timing("compile"):
        value, moving = block.value, [slot.symbol for slot in block.moving if with_slopes]
        outputs = [value, casadi.exp(value), casadi.fabs(value), *slopes(value, moving)]
        return Program.of([slot.symbol for slot in block.slots], outputs)


class Stage:
    """Slopes are needed again and again. Values alone are so only if the stage is `repeated`."""

    def __init__(self, block: Block, segments: Segments | None = None, repeated: bool = False) -> None:
        self.block, self.size, self._segments, self._repeated = block, len(block.rows), segments, repeated
        self._reads = [(slot.source, slot.data) for slot in block.slots if slot.source]
        self._routines: dict[tuple, Routine] = {}

    def _routine(self, stored: tuple[int, ...], summed: tuple[int, ...], with_slopes: bool) -> Routine:
        block, key = self.block, (stored, summed, with_slopes)
        if key not in self._routines:
            kind = with_slopes, *(slot.source is None for slot in block.slots)
            if kind not in block.programs:
                block.programs[kind] = _program(block, with_slopes)
            program = block.programs[kind]
            stored += tuple(range(_FIRST_SLOPE, len(program.outputs)))
            repeated = with_slopes or self._repeated
            self._routines[key] = Routine(program, block.data, self.size, stored, summed, self._segments, repeated)
        return self._routines[key]

    def run(self, at: Values, stored: tuple[int, ...] = (_VALUE,), summed: tuple[int, ...] = ()) -> list[Array]:
        """The stored outputs, the slopes, and the sums."""
        return self._routine(stored, summed, True).run([(at[source], places) for source, places in self._reads])

    def values(self, at: Values) -> Array:
        found = self._routine((_VALUE,), (), False).run([(at[source], places) for source, places in self._reads])
        return np.broadcast_to(found[0], self.size)

    def slopes(self, values: Sequence[Array], first: int, common: tuple[Factor, ...] = ()) -> tuple[Slope, ...]:
        """Its part of the Jacobian, where its slopes stand among the values from `first` on."""
        return tuple(
            Slope(source, columns, (*common, Factor(at, each_row(values[at], self.size)[1])))
            for at, (source, columns) in enumerate(self._reads, first)
        )


class Summation:
    """Computes a total. Its equation in the Jacobian says that the change in its terms is the change in the total."""

    def __init__(self, total: Total) -> None:
        self.total = total
        self._segments = [Segments(block.rows, total.size) for block in total.blocks]
        self._stages = list(map(Stage, total.blocks, self._segments))
        self._shifted = False

    def run(self, at: Values, magnitudes: dict[Group, Array]) -> list[Array]:
        """Writes the total, and if it is in levels the size of its terms. Gives the values of its bands."""
        total = self.total
        if total.in_levels:
            found = [stage.run(at, (), (_VALUE, _SIZE)) for stage in self._stages]
            at[total][:], magnitudes[total] = (self._added([own[k] for own in found]) for k in (-2, -1))
            return [slope for own in found for slope in own[:-2]]
        if not self._shifted:
            found = [stage.run(at, (_EXP,), (_EXP,)) for stage in self._stages]
            sums = self._added([own[-1] for own in found])
            empty = self._empty if sums.min(initial=1) == 0 else None
            sums = sums if empty is None else sums + empty
            if _SAFE[0] < sums.min(initial=1) and sums.max(initial=1) < _SAFE[1]:
                np.log(sums, out=at[total])
                if empty is not None:
                    at[total][empty] = LOG_ZERO
                for stage, own in zip(self._stages, found, strict=True):
                    own[0] = np.broadcast_to(own[0], stage.size)
                return [1 / sums, *(values for own in found for values in own[:-1])]
            self._shifted = True
        return self._run_shifted(at)

    @cached_property
    def _empty(self) -> Array:
        """Whether each cell has no term."""
        empty = np.ones(self.total.size, bool)
        for block in self.total.blocks:
            empty[block.rows] = False
        return empty

    def _run_shifted(self, at: Values) -> list[Array]:
        total, found = self.total, [stage.run(at) for stage in self._stages]
        largest = np.full(total.size, LOG_ZERO)
        for stage, own in zip(self._stages, found, strict=True):
            largest = np.maximum(
                largest, segment_max(np.broadcast_to(own[0], stage.size), stage.block.rows, total.size)
            )
        for stage, own in zip(self._stages, found, strict=True):
            own[0] = np.exp(np.broadcast_to(own[0], stage.size) - gather(largest, stage.block.rows))
        sums = np.maximum(self._added([x.sum(own[0]) for x, own in zip(self._segments, found, strict=True)]), 1)
        at[total][:] = largest + np.log(sums)
        return [1 / sums, *(values for own in found for values in own)]

    def _added(self, parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else sum(parts, np.zeros(self.total.size))

    def bands(self, values: Sequence[Array], first: int, minus_one: int) -> list[Band]:
        total, own = self.total, in_order(self.total.size)
        bands = [Band(total, own, (Slope(total, own, (Factor(minus_one, one_place(total.size)),)),))]
        at = first + (not total.in_levels)
        for stage in self._stages:
            rows = stage.block.rows if total.size > 1 else one_place(stage.size)
            shares = () if total.in_levels else (Factor(first, rows), Factor(at, in_order(stage.size)))
            at += bool(shares)
            if slopes := stage.slopes(values, at, shares):
                bands.append(Band(total, rows, slopes))
            at += len(slopes)
        return bands
