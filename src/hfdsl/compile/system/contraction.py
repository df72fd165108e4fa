"""Evaluates a dense sum as a matrix product.

A sum is a contraction if its term is data times a left factor times a right factor, where each of the two factors takes
far fewer values than the sum has terms. In `sum(share[i, n, j] * cost[i, j]^-theta[j] * demand[n, j] for n in country)`
the left factor varies by `(i, j)`, the right one by `(n, j)`, and the data are a matrix for each `j`. The factors are
computed by kernels on their own few cells, and the terms are never computed at all.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Total
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.program import Program
from hfdsl.data.arrays.indexing import (
    as_identity_if_equal,
    identity_index,
    is_broadcast,
    segment_max,
    segment_sum,
    spread,
    take,
    with_row_index,
    zero_index,
)
from hfdsl.support.array_types import FloatArray, IntArray
from .jacobian import Band, Factor, ProductBand, Stripe
from .matrix_layout import MatrixLayout, RowClasses, classify, multiply_batch
from .separation import FactorProgram, Inputs, SeparatedProduct, find_inseparable_inputs, separate

# A shorter sum takes less time in one kernel than the two kernels and the product of a contraction take to call.
_MIN_TERMS = 2500
# With fewer terms than this for each left and right cell, computing the factors is most of the work anyway.
_MIN_TERMS_PER_CELL = 2
# Within this range of logs, no product of an entry and a right factor that matters can overflow or underflow.
_MAX_LOG_DRIFT = 200.0


class _Sides(NamedTuple):
    """Two partitions of a block's rows, the inputs that are constant within the classes of each, and their layout."""

    classes: tuple[RowClasses, RowClasses]
    inputs: tuple[Inputs, Inputs]
    layout: MatrixLayout | None


def is_dense_sum(term_count: int, sizes: Sequence[int]) -> bool:
    """Returns whether a sum is long, and has far more terms than the `sizes` of what it reads or adds to."""
    return term_count >= max(_MIN_TERMS, _MIN_TERMS_PER_CELL * max(sizes, default=term_count))


def find_contractions(
    total: Total, block: ExpressionBlock, program: Program, plan: Callable[[Callable[[], _Sides | None]], _Sides | None]
) -> list[Contraction] | None:
    """Returns contractions that add up to what `block` adds to `total`, or None if the block has no such form.

    The first output of `program` is the block's value. `plan` is passed a function that depends on the block's indices
    and not on its data. It must return the function's result, which it may have stored.
    """
    is_variable, is_log = tuple(slot.source is not None for slot in block.slots), not total.in_levels
    parts = find_inseparable_inputs(program, is_variable, is_log)
    sides = plan(lambda: _divide_variables(block, total.size, parts))
    sides = sides and _divide_data(block, parts, sides)
    if not sides or not sides.layout or not (products := separate(program, is_variable, is_log, *sides.inputs)):
        return None
    return [Contraction(total, block, sides.layout, product) for product in products]


def _lay_out(left: RowClasses, right: RowClasses, inputs: Sequence[set[int]]) -> _Sides | None:
    if _MIN_TERMS_PER_CELL * (len(left) + len(right)) > len(left.codes):
        return None
    return _Sides((left, right), (frozenset(inputs[0]), frozenset(inputs[1])), MatrixLayout.of(left, right))


def _divide_variables(block: ExpressionBlock, total_size: int, parts: Sequence[Inputs]) -> _Sides | None:
    """Divides the block's variable slots into a left and a right side, or returns None if a side has too many cells.

    The slots in each of the `parts` stay together. The left side also determines the cell of the total that a row adds
    to. Parts are placed from the finest to the coarsest, each where it adds the fewest cells.
    """
    reads = {number: (slot.data, slot.source.size) for number, slot in enumerate(block.slots) if slot.source}
    left, right = RowClasses(block.rows, total_size), None
    inputs: tuple[set[int], set[int]] = set(), set()
    for part in sorted((x & reads.keys() for x in parts), key=lambda part: -max(reads[x][1] for x in part)):
        first, *others = (reads[x] for x in sorted(part))
        if part <= inputs[0] or all(left.determines(reads[x][0]) for x in part):
            inputs[0].update(part)
        elif part <= inputs[1] or (right and all(right.determines(reads[x][0]) for x in part)):
            inputs[1].update(part)
        else:
            own = RowClasses(*first)
            for other in others:
                own = own if own.determines(other[0]) else own.refined(*other)
            if own.determines(left.codes):
                left, side = own, 0
            elif right is None:
                right, side = own, 1
            else:
                finer_left, finer_right = (x.refined(own.codes, len(own)) for x in (left, right))
                side = int(len(left) + len(finer_right) <= len(finer_left) + len(right))
                left, right = (left, finer_right) if side else (finer_left, right)
            inputs[side].update(part)
    return _lay_out(left, right, inputs) if right else None


def _divide_data(block: ExpressionBlock, parts: Sequence[Inputs], sides: _Sides) -> _Sides | None:
    """Adds to `sides` the slots of data that cannot be separated from a variable, such as its exponent.

    A side gets more cells if such a slot varies within them, as `theta[j]` does in `wage[i]^-theta[j]`. Returns None if
    it then has too many.
    """
    variables = sides.inputs[0] | sides.inputs[1]
    classes, inputs = list(sides.classes), [set(x) for x in sides.inputs]
    for part in parts:
        side = 0 if part & variables <= inputs[0] else 1
        for number in sorted(part - inputs[side]):
            if not classes[side].determines(values := block.slots[number].data):
                by_value = classify(values)
                classes[side] = classes[side].refined(by_value.codes, len(by_value))
            inputs[side].add(number)
    if tuple(classes) != sides.classes:
        return _lay_out(classes[0], classes[1], inputs)
    return sides._replace(inputs=(frozenset(inputs[0]), frozenset(inputs[1])))


class _FactorKernel:
    """Evaluates the left or the right factor of a contraction. `rows` has a row of `block` for each of its cells."""

    def __init__(self, block: ExpressionBlock, factor: FactorProgram, rows: IntArray) -> None:
        slots, self._size = [block.slots[x] for x in factor.inputs], len(rows)
        self.reads = [(x.source, as_identity_if_equal(take(x.data, rows))) for x in slots if x.source]
        data = [None if x.source else x.data[0] if is_broadcast(x.data) else x.data[rows] for x in slots]
        self._kernel = RowKernel(factor.program, data, self._size, stored=range(len(factor.program.outputs)))

    def run(self, values: Mapping[CellGroup, FloatArray]) -> list[FloatArray]:
        """Returns the outputs that `FactorProgram` lists, each with a value for each cell or one for all."""
        return self._kernel.run([(values[source], cells) for source, cells in self.reads])

    def stripes(self, partials: Sequence[FloatArray], first: int, common: Sequence[Factor]) -> tuple[Stripe, ...]:
        """Returns a stripe for each variable: its array in `partials`, from `first` on, times the `common` factors."""
        return tuple(
            Stripe(source, cells, (*common, Factor(array, with_row_index(partials[array], self._size)[1])))
            for array, (source, cells) in enumerate(self.reads, first)
        )


class Contraction:
    """One matrix product within a total. It stands for a block that has a row for each left cell.

    The matrices hold the data, with each row divided by its largest entry. When the logs of the right factors stray far
    from zero, they are absorbed into the matrices, as in the stabilised Sinkhorn algorithm. So nothing overflows that
    would not in a sum of the terms themselves.

    Attributes:
        rows: The cell of the total to which each left cell adds.
    """

    def __init__(self, total: Total, block: ExpressionBlock, layout: MatrixLayout, product: SeparatedProduct) -> None:
        self._total, self._block, self._layout, self._data = total, block, layout, product.data
        self.size = len(layout.left_rows)
        self.rows = as_identity_if_equal(block.rows[layout.left_rows]) if total.size > 1 else zero_index(self.size)
        self._left = _FactorKernel(block, product.left, layout.left_rows)
        self._right = _FactorKernel(block, product.right, layout.right_rows)
        self._absorbed: FloatArray | None = None

    def _absorb(self, right_logs: FloatArray) -> None:
        """Builds the matrices from the data, with the exponentials of `right_logs` multiplied into their columns."""
        layout, inputs = self._layout, self._block.constant_inputs
        data = [inputs[x] for x in self._data.inputs]
        logs, levels = RowKernel(self._data.program, data, self._block.size, stored=(0, 1)).constant_outputs()
        if layout.has_shared_entries:
            largest = segment_max(np.broadcast_to(logs, self._block.size), layout.positions, layout.size)
            shares = np.exp(logs - np.nan_to_num(largest)[layout.positions]) * levels
            logs, levels = (
                largest[layout.positions],
                segment_sum(shares, layout.positions, layout.size)[layout.positions],
            )
        self._absorbed, self._is_nonnegative = right_logs, bool(levels.min() >= 0)
        if len(logs) == 1 and not right_logs.any():
            self._matrices, self._shifts = layout.scatter(levels, 0.0), logs
            return
        matrices = layout.scatter(logs, -np.inf)
        if right_logs.any():
            by_column = right_logs.reshape(layout.shape[0], 1, -1)
            np.add(matrices, by_column, out=matrices, where=matrices > -np.inf)
        shifts = matrices.max(axis=2, keepdims=True)
        shifts[shifts == -np.inf] = 0
        matrices -= shifts
        np.exp(matrices, out=matrices)
        if len(levels) > 1 or levels[0] != 1:
            matrices *= layout.scatter(levels, 0.0) if len(levels) > 1 else levels
        self._matrices, self._shifts = matrices, shifts.ravel()

    def _right_exponentials(self, logs: FloatArray) -> FloatArray:
        """Returns what is left of `exp(logs)` after the part that the matrices hold. It may build them anew."""
        logs = spread(logs, len(self._layout.right_rows))
        if self._absorbed is not None and np.abs(drift := logs - self._absorbed).max() < _MAX_LOG_DRIFT:
            return np.exp(drift)
        if np.abs(logs).max() < _MAX_LOG_DRIFT:
            self._absorb(np.zeros(len(logs)))
            return np.exp(logs)
        self._absorb(logs.copy())
        return np.ones(len(logs))

    def _multiply(self, matrices: FloatArray, vector: FloatArray) -> FloatArray:
        if np.isfinite(vector).all():
            return multiply_batch(matrices, vector)
        # A value that is not finite must not reach the cells that do not read it.
        return np.sum(matrices * vector.reshape(len(matrices), 1, -1), axis=2, where=matrices != 0).ravel()

    def run(self, values: Mapping[CellGroup, FloatArray]) -> tuple[FloatArray, FloatArray, list[FloatArray]]:
        """Evaluates the contraction, given the `values` of the unknowns and totals.

        Returns:
            What each left cell adds to the total, as a log unless the total is in levels; for a total in levels, the
            sum of the absolute values of the cell's terms; and the arrays of partials to which `bands` refers.
        """
        left_logs, left_levels, *left_partials = self._left.run(values)
        right_logs, right_levels, *right_partials = self._right.run(values)
        exponentials = self._right_exponentials(right_logs)
        matrices, vector, logs = self._matrices, exponentials * right_levels, left_logs + self._shifts
        sums = self._multiply(matrices, vector)
        if self._total.in_levels:
            scales = spread(np.exp(logs), self.size)
            weights, left_partials = scales * left_levels, [scales * sums * x for x in left_partials]
            absolute = sums
            if not (self._is_nonnegative and vector.min() >= 0):
                absolute = self._multiply(matrices if self._is_nonnegative else np.abs(matrices), np.abs(vector))
            results, sizes = weights * sums, np.abs(weights) * absolute
        else:
            results = sizes = logs + np.log(sums)
            weights = np.divide(1, sums, out=np.zeros(self.size), where=sums != 0)
        return results, sizes, [matrices.ravel(), weights, exponentials, *left_partials, *right_partials]

    @property
    def partial_count(self) -> int:
        """The number of arrays of partials that `run` returns."""
        return 3 + len(self._left.reads) + len(self._right.reads)

    def bands(self, partials: Sequence[FloatArray], first: int, common: Sequence[Factor]) -> list[Band | ProductBand]:
        """Returns the derivatives through the left factor, and those through the right one.

        The arrays that `run` returned begin at `partials[first]`. Every entry is also multiplied by the `common`
        factors, which have a position for each left cell.
        """
        weights = *common, Factor(first + 1, identity_index(self.size))
        exponentials = Factor(first + 2, identity_index(len(self._layout.right_rows)))
        left = self._left.stripes(partials, first + 3, common)
        right = self._right.stripes(partials, first + 3 + len(left), [exponentials])
        bands = (
            Band(self._total, self.rows, left),
            ProductBand(self._total, self.rows, right, weights, first, self._layout),
        )
        return [band for band in bands if band.stripes]
