"""Residuals and their Jacobian, assembled from the kernels' local derivatives.

Totals are computed exactly, but in the Jacobian each is an unknown with an equation of its own. That keeps it sparse.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.cells import Array, segment_max, segment_sum
from ..data.table import Table
from .graph import LOG_ZERO, Block, Graph, Group, Residual, Total
from .kernel import Kernel, slopes

# An equation in levels whose terms are all smaller than this is judged by its absolute error.
TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """`lifted` holds the unknowns and then the totals. `scales` is the size of each equation's terms."""

    lifted: Array
    residuals: Array
    jacobian: Array
    scales: Array

    @property
    def x(self) -> Array:
        return self.lifted[: len(self.residuals)]

    @property
    def errors(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(self.residuals) / self.scales, nan=np.inf, posinf=np.inf)


class _Stage:
    """A block, ready to run; its derivatives fill the Jacobian's entries from `first` on."""

    def __init__(self, block: Block, offsets: dict[Group, int], first: int) -> None:
        self.block, self.size = block, len(block.rows)
        self.columns = [slot.data + offsets[slot.source] for slot in block.moving if slot.source]
        self.entries = slice(first, first + self.size * len(self.columns))
        self._gathers = list(map(_quickest, self.columns))
        self._kernel = Kernel(block, [block.value, *slopes(block.value, [slot.symbol for slot in block.moving])])

    def slopes_in(self, jacobian: Array) -> Array:
        return jacobian[self.entries].reshape(len(self.columns), self.size)

    def run(self, lifted: Array, jacobian: Array) -> Array:
        values = np.empty(self.size)
        self._kernel.run([lifted[gather] for gather in self._gathers], [values, *self.slopes_in(jacobian)])
        return values


def _quickest(places: Array) -> Array | slice | int:
    steps = np.diff(places)
    return int(places[0]) if not steps.any() else slice(places[0], places[-1] + 1) if np.all(steps == 1) else places


class System:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        groups: list[Group] = [*graph.unknowns, *graph.totals]
        sizes = [group.size for group in groups]
        self.offsets = dict(zip(groups, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.size, self.lifted_size = sum(sizes[: len(graph.unknowns)]), sum(sizes)
        self.start = np.concatenate([np.zeros(0), *(unknown.start for unknown in graph.unknowns)])
        counts = [len(residual.block.rows) for residual in graph.residuals]
        self.first_rows = np.cumsum([0, *counts])
        self.column_ranks = np.repeat([group.rank for group in groups], sizes)
        self.row_ranks = np.append(np.repeat([x.rank for x in graph.residuals], counts), self.column_ranks[self.size :])
        self.level_columns = np.repeat(np.array([group.in_levels for group in groups], bool), sizes)
        self._level_rows = np.repeat(np.array([x.in_levels for x in graph.residuals], bool), counts)
        # The Jacobian's entries start with the -1 of each total in its own equation.
        rows = columns = np.arange(self.size, self.lifted_size)
        self._row_parts, self._column_parts, self._entry_count = [rows], [columns], len(rows)
        self._totals = {
            x: [self._stage(block, block.rows + self.offsets[x]) for block in x.blocks] for x in graph.totals
        }
        self._residuals = [
            self._stage(x.block, np.arange(first, first + len(x.block.rows)))
            for x, first in zip(graph.residuals, self.first_rows, strict=False)
        ]
        self.rows, self.columns = (
            np.concatenate(x, dtype=np.int32, casting="unsafe") for x in (self._row_parts, self._column_parts)
        )
        del self._row_parts, self._column_parts

    def _stage(self, block: Block, rows: Array) -> _Stage:
        stage = _Stage(block, self.offsets, self._entry_count)
        self._row_parts += [rows] * len(stage.columns)
        self._column_parts += stage.columns
        self._entry_count = stage.entries.stop
        return stage

    def evaluate(self, x: Array) -> Point:
        lifted, jacobian = np.empty(self.lifted_size), np.empty(self._entry_count)
        lifted[: self.size], jacobian[: self.lifted_size - self.size] = x, -1
        magnitudes = np.ones(self.lifted_size) if self._level_rows.any() else None
        with np.errstate(all="ignore"):
            for total in self._totals:
                self._add_up(total, lifted, jacobian, magnitudes)
            residuals = np.concatenate([np.zeros(0), *(stage.run(lifted, jacobian) for stage in self._residuals)])
            scales = np.ones(self.size)
            if magnitudes is not None:
                magnitudes[: self.size] = np.where(self.level_columns[: self.size], np.abs(x), 1)
                terms = np.bincount(self.rows, np.abs(jacobian) * magnitudes[self.columns], self.lifted_size)
                scales = np.where(self._level_rows, terms[: self.size] + np.abs(residuals) + TINY, 1)
        return Point(lifted, residuals, jacobian, scales)

    def _add_up(self, total: Total, lifted: Array, jacobian: Array, magnitudes: Array | None) -> None:
        place, size = slice(self.offsets[total], self.offsets[total] + total.size), total.size
        terms = [(stage, stage.block.rows, stage.run(lifted, jacobian)) for stage in self._totals[total]]
        if total.in_levels:
            lifted[place] = sum(segment_sum(values, rows, size) for _, rows, values in terms)
            if magnitudes is not None:
                magnitudes[place] = sum(segment_sum(np.abs(values), rows, size) for _, rows, values in terms)
            return
        largest = np.full(size, LOG_ZERO)
        for _, rows, values in terms:
            largest = np.maximum(largest, segment_max(values, rows, size))
        terms = [(stage, rows, np.exp(values - largest[rows])) for stage, rows, values in terms]
        sums = np.maximum(sum((segment_sum(weights, rows, size) for _, rows, weights in terms), np.zeros(size)), 1)
        lifted[place] = largest + np.log(sums)
        for stage, rows, weights in terms:
            stage.slopes_in(jacobian)[:] *= weights / sums[rows]

    def residual_at(self, row: int) -> tuple[Residual, int]:
        """The equation that a row belongs to, and the row within that equation."""
        at = int(np.searchsorted(self.first_rows, row, side="right")) - 1
        residual = self.graph.residuals[at]
        return residual, int(residual.block.rows[row - self.first_rows[at]])

    def tables(self, x: Array) -> dict[str, Table]:
        """Every unknown's values, in the model's own units."""
        coordinates = {unknown: x[self.offsets[unknown] :][: unknown.size] for unknown in self.graph.unknowns}
        with np.errstate(all="ignore"):
            for unknown, block in self.graph.explicit.items():
                coordinates[unknown] = np.empty(unknown.size)
                inputs = [x[self.offsets[slot.source] + slot.data] for slot in block.moving if slot.source]
                Kernel(block, [block.value]).run(inputs, [coordinates[unknown]])
            return {
                u.name: Table(u.coordinates.cells, u.coordinates.value(values)) for u, values in coordinates.items()
            }
