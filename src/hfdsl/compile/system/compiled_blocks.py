"""Evaluates one block or one total of a graph, along with its partial derivatives."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial

import casadi
import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO, CellGroup, ExpressionBlock, Graph, Total
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.program import Program, partial_derivatives
from hfdsl.data.arrays.indexing import (
    Segments,
    identity_index,
    segment_max,
    spread,
    take_or_scalar,
    with_row_index,
    zero_index,
)
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from hfdsl.support.stopwatch import timing
from .contraction import Contraction, find_contractions, is_dense_sum
from .jacobian import Band, Factor, ProductBand, Stripe

GroupValues = Mapping[CellGroup, FloatArray]
# The outputs of a block's program: its value, the exponential and the absolute value of that, and then its partials.
_VALUE, _EXP, _ABS, _FIRST_PARTIAL = range(4)
_Outputs = tuple[int, ...]
# Doubles end near 1e-308 and 1e308. In a sum above this, no term that affects its digits can have underflowed.
_MIN_UNSHIFTED_SUM = 1e-280
# In a sum below this no term has overflowed, and the reciprocal still has all its digits.
_MAX_UNSHIFTED_SUM = 1e280


def _get_program(block: ExpressionBlock, with_partials: bool) -> Program:
    """Returns the program that computes the value v of `block`, then `exp(v)` and `abs(v)`.

    If `with_partials` is true, further outputs give the derivative of v with respect to each variable slot. The program
    is built once, and cached in `block.programs`.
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
        """Evaluates the block, given the `values` of the unknowns and totals that it reads.

        `stored` and `summed` each choose outputs among `_VALUE`, `_EXP` and `_ABS`. The result lists the `stored`
        outputs by row. Next, if `with_partials` is true, comes the derivative with respect to each variable slot, by
        row. Last come the `summed` outputs, each added up by segment.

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
        """Returns a stripe of the Jacobian, which is one entry for each row, for each of the block's variable slots.

        `partials` lists the arrays of derivatives of the whole system, and `partials[first + k]` belongs to this
        block's variable slot k. Every entry is also multiplied by the factors in `common`.
        """
        return tuple(
            Stripe(source, columns, (*common, Factor(array, with_row_index(partials[array], self.size)[1])))
            for array, (source, columns) in enumerate(self._reads, first)
        )


class _ListedTerms(CompiledBlock):
    """Terms of a total that a kernel computes one by one.

    Attributes:
        rows: The cell of the total to which each term adds.
    """

    def __init__(self, total: Total, block: ExpressionBlock) -> None:
        self.segments = Segments(block.rows, total.size)
        super().__init__(block, self.segments)
        self._total, self.partial_count = total, len(self._reads)
        self.rows: IntArray = block.rows if total.size > 1 else zero_index(block.size)

    def bands(self, partials: Sequence[FloatArray], first: int, common: Sequence[Factor]) -> list[Band | ProductBand]:
        """Returns the terms' band, unless they read no variable. The arguments are those of `stripes`."""
        return [Band(self._total, self.rows, self.stripes(partials, first, common))] if self._reads else []


class _ContractedTerms:
    """Gives a contraction the interface of `_ListedTerms`, with a term for each of its left cells."""

    def __init__(self, total: Total, contraction: Contraction) -> None:
        self._contraction, self.segments = contraction, Segments(contraction.rows, total.size)
        self.size, self.rows = contraction.size, contraction.rows
        self.partial_count, self.bands = contraction.partial_count, contraction.bands

    def run(self, values: GroupValues, stored: _Outputs = (_VALUE,), summed: _Outputs = ()) -> list[FloatArray]:
        """Returns the `stored` outputs, the arrays of partials and the `summed` outputs, as `CompiledBlock` does."""
        terms, sizes, partials = self._contraction.run(values)
        outputs = {_VALUE: terms, _ABS: sizes, _EXP: np.exp(terms) if _EXP in summed else terms}
        return [*(outputs[x] for x in stored), *partials, *(self.segments.sum(outputs[x]) for x in summed)]


class CompiledTotal:
    """Evaluates a total, which is a sum by group, and gives the total's rows of the Jacobian.

    Those rows are the derivatives of `sum of terms - total`. If the total is in logs, the derivative with respect to a
    term is the term's share of the sum, `exp(term) / sum`.
    """

    def __init__(self, total: Total, graph: Graph) -> None:
        self.total = total
        self._blocks: list[_ListedTerms | _ContractedTerms] = []
        for number, block in enumerate(total.blocks):
            plan = partial(graph.plan, (Contraction, total, number))
            is_dense = is_dense_sum(block.size, [source.size for source, _ in block.variable_reads])
            if is_dense and (found := find_contractions(total, block, _get_program(block, False), plan)):
                self._blocks += [_ContractedTerms(total, contraction) for contraction in found]
            else:
                self._blocks.append(_ListedTerms(total, block))
        self._needs_shift = False

    def run(self, values: GroupValues, magnitudes: dict[CellGroup, FloatArray]) -> list[FloatArray]:
        """Computes the total into `values[self.total]`, and returns the arrays that make up its derivatives.

        For a total in levels, the result has each block's partial derivatives. The sum of the terms' absolute values is
        also stored in `magnitudes[self.total]`.

        For a total in logs, the result starts with the reciprocal of the sum. Each block then adds the exponentials of
        its terms, followed by its partial derivatives.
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
        """Computes `log(sum(exp(terms)))` directly, in one pass, and writes it into `values[self.total]`.

        Returns the reciprocal of the sum, and then each block's exponentials and partial derivatives. Returns None, and
        writes nothing, if a sum is too near overflow or underflow.
        """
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
            partials += [spread(exponentials, block.size), *block_partials]
        return partials

    def _shifted_log_sum_exp(self, values: GroupValues) -> list[FloatArray]:
        """Computes `log(sum(exp(terms)))` without overflow, and writes it into `values[self.total]`.

        Each cell's largest term is subtracted before the exponentials are taken. Returns the reciprocal of the shifted
        sum, and then each block's shifted exponentials and partial derivatives.
        """
        total, outputs = self.total, [block.run(values) for block in self._blocks]
        largest = np.full(total.size, LOG_ZERO)
        for block, (terms, *_) in zip(self._blocks, outputs, strict=True):
            largest = np.maximum(largest, segment_max(np.broadcast_to(terms, block.size), block.rows, total.size))
        block_sums = []
        for block, block_outputs in zip(self._blocks, outputs, strict=True):
            terms = np.broadcast_to(block_outputs[0], block.size)
            block_outputs[0] = np.exp(terms - take_or_scalar(largest, block.rows))
            block_sums.append(block.segments.sum(block_outputs[0]))
        # The largest term contributes 1, so this floor affects only cells that have no term above LOG_ZERO.
        sums = np.maximum(self._add_up(block_sums), 1)
        values[total][:] = largest + np.log(sums)
        return [1 / sums, *(array for block_outputs in outputs for array in block_outputs)]

    @cached_property
    def _is_empty(self) -> BoolArray:
        return ~self.total.has_terms()

    def _add_up(self, block_sums: list[FloatArray]) -> FloatArray:
        """Adds the sums of the separate blocks, cell by cell. With no block the result is zero."""
        return block_sums[0] if len(block_sums) == 1 else sum(block_sums, np.zeros(self.total.size))

    def bands(self, partials: Sequence[FloatArray], first: int, minus_one: int) -> list[Band | ProductBand]:
        """Returns the total's rows of the Jacobian: -1 on the diagonal, and a band for each block.

        Args:
            partials: All the system's arrays of partials.
            first: The position among them of the first array that `run` returned.
            minus_one: The position of an array that holds -1.
        """
        total, cells = self.total, identity_index(self.total.size)
        diagonal = Stripe(total, cells, (Factor(minus_one, zero_index(total.size)),))
        bands: list[Band | ProductBand] = [Band(total, cells, (diagonal,))]
        next_array = first if total.in_levels else first + 1
        for block in self._blocks:
            share: tuple[Factor, ...] = ()
            if not total.in_levels:
                share = Factor(first, block.rows), Factor(next_array, identity_index(block.size))
                next_array += 1
            bands += block.bands(partials, next_array, share)
            next_array += block.partial_count
        return bands
