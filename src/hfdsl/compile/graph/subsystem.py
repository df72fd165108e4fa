"""Cuts a compiled graph down to some of its rows and unknowns, which is far quicker than compiling it again."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hfdsl.data.arrays.indexing import identity_index, is_broadcast, is_identity_index, take
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray
from .graph import CellGroup, ExpressionBlock, Graph, ResidualBlock, Slot, Total, Unknown

_Group = TypeVar("_Group", Unknown, Total)


class Subsystem:
    """Builds the graph of some rows of a larger one, and can write its solution back.

    Args:
        whole: The larger graph.
        values: The coordinates of the whole's unknowns, and the values of any fixed totals. The subsystem starts from
            them, and `store` writes into them.
        fixed: The unknowns and totals that stay at their `values`, and so become data.
        mask_of: Gives the mask of the cells of an unknown, or the rows of a block, that remain; or None for all. A
            cell that is left out, and that a remaining row reads, stays at its value.
        plans: Where the subsystem's graph keeps its plans. The caller may pass the same dict again if it selects the
            same parts from another binding of `whole`.

    Attributes:
        graph: The remaining unknowns and residuals, and the cells of the totals that they read. It has no explicit
            unknowns. Cells are renumbered, but an equation's rows keep their numbers.
    """

    def __init__(
        self,
        whole: Graph,
        values: Mapping[CellGroup, FloatArray],
        fixed: Collection[CellGroup] = (),
        mask_of: Callable[[Unknown | ExpressionBlock], BoolArray | None] = lambda _: None,
        plans: dict[Hashable, object] | None = None,
    ) -> None:
        self._values, self._fixed, self._mask_of = values, fixed, mask_of
        self._shares_plans = plans is not None
        self._new_numbers: dict[CellGroup, IntArray] = {}
        self._positions_by_mask: dict[bytes, IntArray] = {}
        self._taken: dict[tuple[int, int], tuple[Array, IntArray]] = {}
        free_unknowns = [unknown for unknown in whole.unknowns if unknown not in fixed]

        # Select what remains, going backwards from the residuals through the totals that they read.
        self._cells: dict[CellGroup, IntArray] = {x: self._positions_of(mask_of(x), x.size) for x in free_unknowns}
        self._rows: dict[ExpressionBlock, IntArray] = {}
        self._is_read = {total: np.zeros(total.size, bool) for total in whole.totals}
        for residual in (*whole.residuals, *whole.observed):
            self._select_rows(residual.block, None)
        for total in reversed(whole.totals):
            is_read = self._is_read[total]
            self._cells[total] = self._positions_of(is_read, total.size)
            if is_read.any():
                for block in total.blocks:
                    self._select_rows(block, None if is_read.all() else is_read[block.rows])

        # Copy it, going forwards, so that each source is copied before the blocks that read it.
        self._copies: dict[Unknown | Total, Unknown | Total] = {}
        unknowns = [self._copy_unknown(unknown) for unknown in free_unknowns if len(self._cells[unknown])]
        totals = [self._copy_total(total) for total in whole.totals if len(self._cells[total])]
        residuals, observed = self._copy_residuals(whole.residuals), self._copy_residuals(whole.observed)
        self.graph = Graph(unknowns, totals, residuals, observed=observed)
        if plans is not None:
            vars(self.graph).update(_plans=plans)

    def store(self, solved: Mapping[CellGroup, FloatArray], with_totals: bool = False) -> None:
        """Writes a solution of the subsystem back into the `values` that were passed to the constructor.

        `solved` maps each unknown of `self.graph` to its coordinates. If `with_totals`, the totals are written too.
        """
        for original, part in self._copies.items():
            if with_totals or isinstance(original, Unknown):
                cells = self._cells[original]
                self._values[original][slice(None) if len(cells) == original.size else cells] = solved[part]

    def _positions_of(self, mask: BoolArray | None, size: int) -> IntArray:
        """Returns the positions at which `mask` is true, or all `size` positions if `mask` is None.

        Equal masks give the very same array, so that results can be compared with `is`.
        """
        if mask is None or mask.all():
            return identity_index(size)
        if (key := mask.tobytes()) not in self._positions_by_mask:
            self._positions_by_mask[key] = np.flatnonzero(mask)
        return self._positions_by_mask[key]

    def _take_shared(self, array: Array, rows: IntArray) -> Array:
        """Returns `array[rows]`, memoized so that blocks that shared an index array go on sharing one."""
        if (key := (id(array), id(rows))) not in self._taken:
            # Holding `rows` keeps its id from being reused.
            self._taken[key] = take(array, rows), rows
        return self._taken[key][0]

    def _select_rows(self, block: ExpressionBlock, needed: BoolArray | None) -> None:
        """Records which rows of `block` the subsystem keeps, and marks the cells of totals that those rows read.

        A row is kept if both `mask_of(block)` and the mask `needed` are true for it. None stands for all rows.
        """
        mask = self._mask_of(block)
        if needed is not None:
            mask = needed if mask is None else mask & needed
        rows = self._rows[block] = self._positions_of(mask, block.size)
        for source, positions in block.variable_reads:
            if len(rows) and isinstance(source, Total) and source not in self._fixed:
                cells = positions[:1] if is_broadcast(positions) else self._take_shared(positions, rows)
                self._is_read[source][cells] = True

    def _renumber(self, group: Unknown | Total, positions: IntArray, rows: IntArray) -> IntArray:
        """Returns `positions[rows]`, which are cells of `group`, renumbered from the whole graph to the subsystem.

        A cell that is left out gets the number -1.
        """
        cells = self._cells[group]
        if is_identity_index(positions) and rows is cells:
            return identity_index(len(rows))
        if len(cells) == group.size:
            return self._take_shared(positions, rows)
        if group not in self._new_numbers:
            self._new_numbers[group] = np.full(group.size, -1)
            self._new_numbers[group][cells] = identity_index(len(cells))
        return take(self._new_numbers[group], self._take_shared(positions, rows))

    def _copy_block(self, block: ExpressionBlock, rows: IntArray, total: Total | None) -> Iterator[ExpressionBlock]:
        """Yields copies of `block` that together have its `rows`. `total` is the total that it adds to, if any.

        A slot that reads fixed cells becomes data. If a slot reads both fixed and free cells, the rows are split.
        """
        if not len(rows):
            return
        slots = []
        for slot in block.slots:
            if (source := slot.source) is None:
                slots.append(Slot(slot.symbol, None, self._take_shared(slot.data, rows)))
                continue
            cells = None if source in self._fixed else self._renumber(source, slot.data, rows)
            if cells is not None and (len(self._cells[source]) == source.size or cells.min() >= 0):
                slots.append(Slot(slot.symbol, self._copies[source], cells))
            elif cells is None or cells.max() < 0:
                slots.append(Slot(slot.symbol, None, take(self._values[source], take(slot.data, rows))))
            else:
                yield from self._copy_block(block, rows[cells >= 0], total)
                yield from self._copy_block(block, rows[cells < 0], total)
                return
        targets = self._renumber(total, block.rows, rows) if total else take(block.rows, rows)
        yield ExpressionBlock(targets, block.value, slots, block.programs)

    def _copy_group(self, group: _Group, **changes: object) -> _Group:
        """Returns the group cut down to its remaining cells. If plans are shared, the copy equals the original."""
        part = copy.copy(group) if self._shares_plans else replace(group)
        vars(part).update(changes, size=len(self._cells[group]))
        self._copies[group] = part
        return part

    def _copy_unknown(self, unknown: Unknown) -> Unknown:
        return self._copy_group(unknown, start=take(self._values[unknown], self._cells[unknown]))

    def _copy_total(self, total: Total) -> Total:
        blocks = [part for block in total.blocks for part in self._copy_block(block, self._rows[block], total)]
        return self._copy_group(total, blocks=blocks)

    def _copy_residuals(self, residuals: list[ResidualBlock]) -> list[ResidualBlock]:
        return [
            replace(residual, block=part)
            for residual in residuals
            for part in self._copy_block(residual.block, self._rows[residual.block], None)
        ]
