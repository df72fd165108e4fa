"""Residuals and their Jacobian, assembled from the kernels' local derivatives.

Totals are computed exactly, but in the Jacobian each is an unknown with an equation of its own. That keeps it sparse.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import groupby

import numpy as np

from hfdsl.compile.graph.graph import Graph, Group, Residual
from hfdsl.data.arrays.indexing import gather, in_order
from hfdsl.data.arrays.tables import Table
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .jacobian import Band, Jacobian, offsets
from .stages import Stage, Summation

_NOISE = 1e-25


@dataclass(frozen=True, eq=False)
class Point:
    """`lifted` holds the unknowns and then the totals. `scales` is the size of each equation's terms.

    `slopes` are the values of the system's Jacobian.
    """

    lifted: Array
    residuals: Array
    slopes: list[Array]
    scales: Array
    shape: Jacobian = field(repr=False)

    @property
    def x(self) -> Array:
        return self.lifted[: len(self.residuals)]

    @property
    def in_logs(self) -> bool:
        """Whether every equation is, so that its residual is a relative error as it stands."""
        return not self.scales.flags.writeable

    @cached_property
    def jacobian(self) -> Array:
        """The entries, in the order of the system's `pattern`."""
        return self.shape.entries(self.slopes)

    @property
    def errors(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(self.residuals) / self.scales, nan=np.inf, posinf=np.inf)


@cache
def _keep_freed_memory() -> None:
    """glibc gives freed arrays back to the system, and faulting them in again can take longer than the arithmetic.

    It stops doing so for blocks up to the size of the largest that it has seen freed, within 32 MB.
    """
    np.empty(4_000_000)


class System:
    """If `condensed`, its Newton steps may come from an elimination that does not pivot between firms."""

    def __init__(self, graph: Graph, condensed: bool = False) -> None:
        _keep_freed_memory()
        self.graph, self.condensed = graph, condensed
        self.offsets = offsets([*graph.unknowns, *graph.totals])
        self.size = sum(unknown.size for unknown in graph.unknowns)
        self.lifted_size = sum(group.size for group in self.offsets)
        self.start = np.concatenate([np.zeros(0), *(unknown.start for unknown in graph.unknowns)])
        self.first_rows = np.cumsum([0, *(len(residual.block.rows) for residual in graph.residuals)])
        self._totals = [Summation(total) for total in graph.totals]
        self._residuals = [Stage(residual.block) for residual in graph.residuals]
        self._explicit = {unknown: Stage(block) for unknown, block in graph.explicit.items()}
        self._shape: Jacobian | None = None

    @cached_property
    def level_columns(self) -> Array:
        return np.repeat(np.array([x.in_levels for x in self.offsets], bool), [x.size for x in self.offsets])

    @property
    def shape(self) -> Jacobian:
        return self._shape or self.evaluate(self.start).shape

    @property
    def pattern(self) -> tuple[Array, Array]:
        return self.shape.pattern

    def ranks(self) -> tuple[Array, Array]:
        return self.shape.ranks()

    def by_group(self, lifted: Array) -> dict[Group, Array]:
        return {group: lifted[first : first + group.size] for group, first in self.offsets.items()}

    def evaluate(self, x: Array, less: Array | float = 0.0) -> Point:
        check_time()
        lifted, residuals = np.empty(self.lifted_size), np.empty(self.size)
        np.subtract(x, less, out=lifted[: self.size])
        at = self.by_group(lifted)
        slopes, firsts, scales = [np.full(1, -1.0)], [], np.broadcast_to(1.0, self.size)
        magnitudes: dict[Group, Array] = {}
        with np.errstate(all="ignore"):
            for total in self._totals:
                firsts.append(len(slopes))
                slopes += total.run(at, magnitudes)
            for stage, residual, first in zip(self._residuals, self.graph.residuals, self.first_rows, strict=False):
                rows = slice(first, first + stage.size)
                residuals[rows], *own = stage.run(at)
                firsts.append(len(slopes))
                slopes += own
                if residual.in_levels:
                    scales = np.require(scales, requirements="W")
                    scales[rows] = np.abs(residuals[rows]) + residual.floor
                    for slope, slot in zip(own, residual.block.moving, strict=True):
                        assert slot.source
                        size = magnitudes.get(slot.source, at[slot.source])
                        scales[rows] += np.abs(slope * gather(size, slot.data) if slot.source.in_levels else slope)
        self._shape = self._shape or self._shape_of(slopes, firsts)
        return Point(lifted, residuals, slopes, scales, self._shape)

    def _shape_of(self, slopes: list[Array], firsts: list[int]) -> Jacobian:
        bands = [band for x, first in zip(self._totals, firsts, strict=False) for band in x.bands(slopes, first, 0)]
        equations = []
        cases = zip(self.graph.residuals, self._residuals, firsts[len(self._totals) :], strict=True)
        for _, same in groupby(cases, key=lambda case: case[0].equation):
            own, done = list(same), 0
            equations.append(Group(sum(stage.size for _, stage, _ in own), own[0][0].rank, False))
            for _, stage, first in own:
                rows = done + np.arange(stage.size) if done else in_order(stage.size)
                bands.append(Band(equations[-1], rows, stage.slopes(slopes, first)))
                done += stage.size
        return Jacobian((*equations, *self.graph.totals), tuple(self.offsets), tuple(bands))

    def residual_at(self, row: int) -> tuple[Residual, int]:
        """The equation that a row belongs to, and the row within that equation."""
        at = int(np.searchsorted(self.first_rows, row, side="right")) - 1
        residual = self.graph.residuals[at]
        return residual, int(residual.block.rows[row - self.first_rows[at]])

    def tables(self, x: Array) -> dict[str, Table]:
        """Every unknown's values, in the model's own units."""
        at = self.by_group(x)
        coordinates = {unknown: at[unknown] for unknown in self.graph.unknowns}
        with np.errstate(all="ignore"):
            coordinates |= {unknown: stage.values(at) for unknown, stage in self._explicit.items()}
            for unknown in (unknown for unknown in coordinates if unknown.in_levels):
                # A zero that rounding left at -1e-31 would have the wrong sign in the next solve.
                sizes = np.abs(coordinates[unknown])
                coordinates[unknown] = np.where(sizes < _NOISE * sizes.max(), 0.0, coordinates[unknown])
            return {
                u.name: Table(u.coordinates.cells, u.coordinates.value(values)) for u, values in coordinates.items()
            }
