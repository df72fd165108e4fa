"""Measures how much some positive unknowns matter to a system's equations, in a way that has no units."""

from __future__ import annotations

import numpy as np

from ..compile.system import Point, System
from ..data.cells import Array, segment_max

SMALLEST = 1e-150


class Shares:
    """An unknown's share is the largest elasticity of an equation's relative error to it, directly or through a sum.

    The unknowns are the `columns`, which must be in logs. The `ignored` rows do not count.
    """

    def __init__(self, system: System, columns: Array, ignored: Array) -> None:
        self._system, self._shape = system, columns.shape
        rows, read = system.pattern
        counts = np.ones(system.lifted_size, bool)
        counts[ignored] = False
        places = np.full(system.lifted_size, -1)
        places[columns.ravel()] = np.arange(columns.size)
        # The entries in which the unknowns stand, and the place of each among the columns.
        self.entries = np.flatnonzero((places[read] >= 0) & counts[rows])
        self.places = places[read[self.entries]]
        self._totals = []
        reached = np.zeros(system.lifted_size, bool)
        reached[rows[self.entries]] = True
        for total in system.graph.totals:
            own = slice(system.offsets[total], system.offsets[total] + total.size)
            if reached[own].any():
                entries = np.flatnonzero((read >= own.start) & (read < own.stop) & (rows != read))
                reached[rows[entries]] = True
                self._totals.append((total, own, entries))

    def at(self, point: Point) -> Array:
        system, (rows, read) = self._system, self._system.pattern
        # What an error of 1 in each row comes to in the equations.
        weights = np.append(1 / point.scales, np.zeros(system.lifted_size - system.size))

        def effects(entries: Array) -> Array:
            return np.nan_to_num(np.abs(point.jacobian[entries]) * weights[rows[entries]])

        for total, own, entries in reversed(self._totals):
            weights[own] = np.maximum(segment_max(effects(entries), read[entries] - own.start, total.size), 0)
        found = segment_max(effects(self.entries), self.places, int(np.prod(self._shape)))
        return np.maximum(found, SMALLEST).reshape(self._shape)
