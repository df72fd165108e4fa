"""Cuts a compiled graph down to some of its rows, which is far quicker than compiling it again."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.indexing import in_order, is_constant, is_in_order, take
from hfdsl.support.array_types import Array
from .graph import Block, Graph, Group, Residual, Slot, Total, Unknown


class Restriction:
    """`graph` has the rows that are on, and none of the whole's explicit unknowns. An equation's rows keep their numbers.

    Unknowns start from their `values`, and the groups that are `held` stay there. `is_on` gives None for all rows.
    """

    def __init__(
        self,
        whole: Graph,
        values: Mapping[Group, Array],
        held: Collection[Group] = (),
        is_on: Callable[[Unknown | Block], Array | None] = lambda part: None,
    ) -> None:
        self._is_on, self._values, self._held = is_on, values, held
        self._chosen: dict[bytes, Array] = {}
        self._takes: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._cells: dict[Group, Array] = {x: self._rows(is_on(x), x.size) for x in whole.unknowns if x not in held}
        self._kept: dict[Block, Array] = {}
        self._read = {total: np.zeros(total.size, bool) for total in whole.totals}
        for residual in (*whole.residuals, *whole.observed):
            self._keep(residual.block, None)
        for total in reversed(whole.totals):
            read = self._read[total]
            self._cells[total] = self._rows(read, total.size)
            for block in total.blocks if read.any() else ():
                self._keep(block, None if read.all() else read[block.rows])
        self._groups: dict[Unknown | Total, Unknown | Total] = {}
        unknowns = [self._unknown(x) for x in whole.unknowns if x not in held and len(self._cells[x])]
        totals = [self._total(x) for x in whole.totals if len(self._cells[x])]
        self.graph = Graph(unknowns, totals, self._residuals(whole.residuals), observed=self._residuals(whole.observed))

    def store(self, solved: Mapping[Group, Array]) -> None:
        """Writes the part's unknowns into the whole's values."""
        for group, own in self._groups.items():
            if isinstance(group, Unknown):
                cells = self._cells[group]
                self._values[group][slice(None) if len(cells) == group.size else cells] = solved[own]

    def _rows(self, on: Array | None, size: int) -> Array:
        """Equal choices come out as one array, by which a block is seen to run over an unknown's cells."""
        if on is None or on.all():
            return in_order(size)
        if (key := on.tobytes()) not in self._chosen:
            self._chosen[key] = np.flatnonzero(on)
        return self._chosen[key]

    def _taken(self, values: Array, rows: Array) -> Array:
        # Blocks share their index arrays, and must go on doing so.
        if (key := (id(values), id(rows))) not in self._takes:
            self._takes[key] = take(values, rows), rows
        return self._takes[key][0]

    def _keep(self, block: Block, wanted: Array | None) -> None:
        on = self._is_on(block)
        on = wanted if on is None else on if wanted is None else on & wanted
        rows = self._kept[block] = self._rows(on, len(block.rows))
        for slot in block.slots if len(rows) else ():
            if isinstance(slot.source, Total) and slot.source not in self._held:
                self._read[slot.source][slot.data[:1] if is_constant(slot.data) else self._taken(slot.data, rows)] = (
                    True
                )

    def _renumbered(self, group: Unknown | Total, places: Array, rows: Array) -> Array:
        cells = self._cells[group]
        if is_in_order(places) and rows is cells:
            return in_order(len(rows))
        if len(cells) == group.size:
            return self._taken(places, rows)
        numbers = np.full(group.size, -1)
        numbers[cells] = in_order(len(cells))
        renumbered = take(numbers, self._taken(places, rows))
        assert renumbered.min() >= 0, "a row that is on reads a cell that is off"
        return renumbered

    def _slot(self, slot: Slot, rows: Array) -> Slot:
        if slot.source is None:
            return Slot(slot.symbol, None, self._taken(slot.data, rows))
        if slot.source in self._held:
            return Slot(slot.symbol, None, take(self._values[slot.source], take(slot.data, rows)))
        return Slot(slot.symbol, self._groups[slot.source], self._renumbered(slot.source, slot.data, rows))

    def _block(self, block: Block, rows: Array) -> Block:
        return Block(rows, block.value, [self._slot(slot, self._kept[block]) for slot in block.slots], block.programs)

    def _unknown(self, unknown: Unknown) -> Unknown:
        cells = self._cells[unknown]
        own = self._groups[unknown] = replace(unknown, size=len(cells), start=take(self._values[unknown], cells))
        return own

    def _total(self, total: Total) -> Total:
        blocks = [
            self._block(x, self._renumbered(total, x.rows, self._kept[x])) for x in total.blocks if len(self._kept[x])
        ]
        own = self._groups[total] = replace(total, size=len(self._cells[total]), blocks=blocks)
        return own

    def _residuals(self, residuals: list[Residual]) -> list[Residual]:
        return [
            replace(x, block=self._block(x.block, take(x.block.rows, rows)))
            for x in residuals
            if len(rows := self._kept[x.block])
        ]
