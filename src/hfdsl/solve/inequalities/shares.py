"""Measures how much some positive unknowns matter to a system's equations, in a way that has no units."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hfdsl.compile.graph.graph import Group
from hfdsl.compile.system.jacobian import Band, Slope
from hfdsl.compile.system.system import Point, System
from hfdsl.data.arrays.cells import segment_max
from hfdsl.data.arrays.indexing import gather, is_in_order
from hfdsl.model.ir.model import Equation
from hfdsl.support.array_types import Array

SMALLEST = 1e-150


class Shares:
    """An unknown's share is the largest elasticity of an equation's relative error to it, directly or through a sum.

    The `unknowns` must be in logs. The `ignored` equations do not count.
    """

    def __init__(self, system: System, unknowns: Sequence[Group], ignored: Collection[Equation]) -> None:
        self._unknowns, self._shape = unknowns, system.shape
        equations = dict.fromkeys(residual.equation for residual in system.graph.residuals)
        skipped = {group for x, group in zip(equations, self._shape.row_groups, strict=False) if x in ignored}
        # For the unknowns, and then for the sums that hold them, where each stands in the Jacobian.
        self._uses: dict[Group, list[tuple[Band, Slope]]] = {}
        for group in (*unknowns, *system.graph.totals):
            if group in unknowns or any(band.group is group for uses in self._uses.values() for band, _ in uses):
                bands = (x for x in self._shape.bands if x.group not in skipped and x.group is not group)
                self._uses[group] = [(band, slope) for band in bands for slope in band.slopes if slope.group is group]

    def at(self, point: Point) -> Array:
        """The shares of all the unknowns' cells, one unknown after another."""
        found: dict[Group, Array] = {}
        for group, uses in reversed(self._uses.items()):
            shares = found[group] = np.full(group.size, SMALLEST)
            for band, slope in uses:
                effects = np.abs(slope.entries(point.slopes))
                if band.group in found:
                    effects = effects * gather(found[band.group], band.rows)
                elif not point.in_logs:
                    effects = effects / gather(point.scales[self._shape.first_rows[band.group] :], band.rows)
                effects = np.broadcast_to(effects, len(band.rows))
                is_whole = len(effects) == group.size and is_in_order(slope.columns)
                np.fmax(shares, effects if is_whole else segment_max(effects, slope.columns, group.size), out=shares)
        return np.concatenate([found[group] for group in self._unknowns])

    def rows(self) -> Array:
        """For each cell that stands in a single equation, that equation's row."""
        found = [np.zeros(group.size, int) for group in self._unknowns]
        for rows, group in zip(found, self._unknowns, strict=True):
            for band, slope in self._uses[group]:
                rows[slope.columns] = self._shape.first_rows[band.group] + band.rows
        return np.concatenate(found)
