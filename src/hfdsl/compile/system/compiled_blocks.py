"""Evaluates one block or one total of a graph, along with its partial derivatives."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import casadi
import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO, CellGroup, ExpressionBlock, Total
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.program import Program, partial_derivatives
from hfdsl.data.arrays.indexing import Segments, identity_index, segment_max, take_or_scalar, with_row_index, zero_index
from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.stopwatch import timing
from .jacobian import Band, Factor, Stripe

GroupValues = Mapping[CellGroup, FloatArray]
# The outputs of a block's program: its value, the exponential and the absolute value of that, and then its partials.
_VALUE, _EXP, _ABS, _FIRST_PARTIAL = range(4)
_Outputs = tuple[int, ...]
# Doubles end near 1e-308 and 1e308. In a sum above this, no term that affects its digits can have underflowed.
_MIN_UNSHIFTED_SUM = 1e-280
# In a sum below this no term has overflowed, and the reciprocal still has all its digits.
_MAX_UNSHIFTED_SUM = 1e280


def _get_program(block: ExpressionBlock, with_partials: bool) -> Program:
    """Returns the program of a block's value, its exponential, its absolute value and, if asked, its partials.

    The program is translated once, and kept in the block's cache.
    """
    # A subsystem shares the cache but may turn variable slots into data, and then has fewer partials.
    key = with_partials, *(slot.source is None for slot in block.slots)
    if key not in block.programs:
        with timing("compile"):
            value, variables = block.value, [slot.symbol for slot in block.variable_slots if with_partials]
            outputs = [value, casadi.exp(value), casadi.fabs(value), *partial_derivatives(value, variables)]
            block.programs[key] = Program.from_casadi([slot.symbol for slot in block.slots], outputs)
    return block.programs[key]


class CompiledBlock:
    """Evaluates a block at given values of the unknowns and totals.

    Args:
        block: The expression and its rows.
        segments: The cell of a total that each row adds to, if outputs are to be summed.
        repeated: Whether `values` will be called often enough that machine code may pay. For `run` that is assumed.
    """

    def __init__(self, block: ExpressionBlock, segments: Segments | None = None, repeated: bool = False) -> None:
        self.block, self.size, self._segments, self._repeated = block, block.size, segments, repeated
        self._reads = block.variable_reads
        self._kernels: dict[Hashable, RowKernel] = {}

    def run(
        self, values: GroupValues, stored: _Outputs = (_VALUE,), summed: _Outputs = (), with_partials: bool = True
    ) -> list[FloatArray]:
        """Returns the `stored` outputs by row, the partial in each variable slot by row, and the `summed` outputs.

        An array by row has shape (size,), or (1,) if it is the same constant in all rows.
        """
        key = stored, summed, with_partials
        if key not in self._kernels:
            program, data = _get_program(self.block, with_partials), self.block.constant_inputs
            stored += tuple(range(_FIRST_PARTIAL, len(program.outputs)))
            repeated = with_partials or self._repeated
            self._kernels[key] = RowKernel(program, data, self.size, stored, summed, self._segments, repeated)
        return self._kernels[key].run([(values[source], positions) for source, positions in self._reads])

    def values(self, values: GroupValues) -> FloatArray:
        """Returns the block's value in each row."""
        return np.broadcast_to(self.run(values, with_partials=False)[0], self.size)

    def stripes(self, partials: Sequence[FloatArray], first: int, common: Sequence[Factor] = ()) -> tuple[Stripe, ...]:
        """Returns the block's stripe of the Jacobian for each variable slot, each multiplied by the `common` factors.

        The block's own arrays are those of `partials` from position `first` on.
        """
        return tuple(
            Stripe(source, columns, (*common, Factor(array, with_row_index(partials[array], self.size)[1])))
            for array, (source, columns) in enumerate(self._reads, first)
        )


class CompiledTotal:
    """Evaluates a total, and gives its rows of the Jacobian. Those are the derivatives of `sum of terms - total`.

    In logs, the derivative in a term is the term's share of the sum, `exp(term) / sum`.
    """

    def __init__(self, total: Total) -> None:
        self.total = total
        self._segments = [Segments(block.rows, total.size) for block in total.blocks]
        self._blocks = list(map(CompiledBlock, total.blocks, self._segments))
        self._needs_shift = False

    def run(self, values: GroupValues, magnitudes: dict[CellGroup, FloatArray]) -> list[FloatArray]:
        """Writes the total into `values`, and returns the arrays of partials that its `bands` refer to.

        In levels, those are each block's partials, and the sum of the terms' absolute values is put in `magnitudes`.
        In logs, they are the reciprocal of the sum, and then for each block its terms' exponentials and its partials.
        """
        if self.total.in_levels:
            outputs = [block.run(values, stored=(), summed=(_VALUE, _ABS)) for block in self._blocks]
            values[self.total][:] = self._add_up([sums for *_, sums, _ in outputs])
            magnitudes[self.total] = self._add_up([absolute_sums for *_, absolute_sums in outputs])
            return [partial for block_outputs in outputs for partial in block_outputs[:-2]]
        if not self._needs_shift and (partials := self._try_plain_log_sum_exp(values)):
            return partials
        self._needs_shift = True
        return self._shifted_log_sum_exp(values)

    def _try_plain_log_sum_exp(self, values: GroupValues) -> list[FloatArray] | None:
        """Does the work of `run` in logs, in one pass. Returns None if a sum is too near overflow or underflow."""
        outputs = [block.run(values, stored=(_EXP,), summed=(_EXP,)) for block in self._blocks]
        sums = self._add_up([block_outputs[-1] for block_outputs in outputs])
        has_zero = sums.min(initial=1) == 0
        if has_zero:
            sums = sums + self._is_empty
        if not (sums.min(initial=1) > _MIN_UNSHIFTED_SUM and sums.max(initial=1) < _MAX_UNSHIFTED_SUM):
            return None
        np.log(sums, out=values[self.total])
        if has_zero:
            values[self.total][self._is_empty] = LOG_ZERO
        partials = [1 / sums]
        for block, (exponentials, *block_partials, _) in zip(self._blocks, outputs, strict=True):
            partials += [np.broadcast_to(exponentials, block.size), *block_partials]
        return partials

    def _shifted_log_sum_exp(self, values: GroupValues) -> list[FloatArray]:
        """Does the work of `run` in logs, with each cell's largest term subtracted first so that nothing overflows."""
        total, outputs = self.total, [block.run(values) for block in self._blocks]
        largest = np.full(total.size, LOG_ZERO)
        for block, (terms, *_) in zip(total.blocks, outputs, strict=True):
            largest = np.maximum(largest, segment_max(np.broadcast_to(terms, block.size), block.rows, total.size))
        block_sums = []
        for block, segments, block_outputs in zip(total.blocks, self._segments, outputs, strict=True):
            terms = np.broadcast_to(block_outputs[0], block.size)
            block_outputs[0] = np.exp(terms - take_or_scalar(largest, block.rows))
            block_sums.append(segments.sum(block_outputs[0]))
        # The largest term gives 1, so only a cell with no term above LOG_ZERO is raised to it.
        sums = np.maximum(self._add_up(block_sums), 1)
        values[total][:] = largest + np.log(sums)
        return [1 / sums, *(array for block_outputs in outputs for array in block_outputs)]

    @cached_property
    def _is_empty(self) -> BoolArray:
        return ~self.total.has_terms()

    def _add_up(self, block_sums: list[FloatArray]) -> FloatArray:
        return block_sums[0] if len(block_sums) == 1 else sum(block_sums, np.zeros(self.total.size))

    def bands(self, partials: Sequence[FloatArray], first: int, minus_one: int) -> list[Band]:
        """Returns the total's rows of the Jacobian: -1 on the diagonal, and a band for each block.

        Args:
            partials: All the system's arrays of partials.
            first: The position among them of the first array that `run` returned.
            minus_one: The position of an array that holds -1.
        """
        total, cells = self.total, identity_index(self.total.size)
        bands = [Band(total, cells, (Stripe(total, cells, (Factor(minus_one, zero_index(total.size)),)),))]
        next_array = first if total.in_levels else first + 1
        for block in self._blocks:
            rows = block.block.rows if total.size > 1 else zero_index(block.size)
            share: tuple[Factor, ...] = ()
            if not total.in_levels:
                share = Factor(first, rows), Factor(next_array, identity_index(block.size))
                next_array += 1
            if stripes := block.stripes(partials, next_array, share):
                bands.append(Band(total, rows, stripes))
            next_array += len(stripes)
        return bands
