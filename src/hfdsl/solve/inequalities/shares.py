"""Measures how much the gaps of inequalities matter to a system's equations, in a way that has no units."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.system.jacobian import Band, Stripe
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.indexing import is_identity_index, segment_max, take_or_scalar
from hfdsl.model.ir.statements import Equation
from hfdsl.support.array_types import FloatArray, IntArray

# Shares are kept at least this large, so that the product of two does not underflow and has a finite log.
MIN_SHARE = 1e-150


class GapShares:
    """Computes the share of each gap: the most that a unit change in its log changes an equation's relative error.

    For a gap that is one term of an equation, this is that term's share of the equation. Effects through sums count.
    """

    def __init__(self, system: System, gaps: Sequence[CellGroup], ignored: Collection[Equation]) -> None:
        """Takes the system's unknowns that are `gaps`, which must be in logs, and equations that are not to count."""
        self._gaps, self._structure = gaps, system.structure
        equations = dict.fromkeys(residual.equation for residual in system.graph.residuals)
        row_groups = zip(equations, self._structure.row_groups, strict=False)
        ignored_rows = {group for equation, group in row_groups if equation in ignored}
        # The Jacobian's entries in the columns of each gap, and then of each sum that depends on a gap.
        self._entries: dict[CellGroup, list[tuple[Band, Stripe]]] = {}
        for group in (*gaps, *system.graph.totals):
            if group in gaps or any(band.group is group for entries in self._entries.values() for band, _ in entries):
                bands = (x for x in self._structure.bands if x.group not in ignored_rows and x.group is not group)
                self._entries[group] = [(band, x) for band in bands for x in band.stripes if x.group is group]

    def evaluate(self, point: SystemPoint) -> FloatArray:
        """Returns the shares of the cells of all gaps at a point, one gap after another."""
        by_group: dict[CellGroup, FloatArray] = {}
        # The outermost sums come first, so that the chain rule can pass their shares on to their terms.
        for group, entries in reversed(self._entries.items()):
            shares = by_group[group] = np.full(group.size, MIN_SHARE)
            for band, derivative in entries:
                effects = np.abs(derivative.entries(point.partials))
                if band.group in by_group:
                    effects = effects * take_or_scalar(by_group[band.group], band.rows)
                elif not point.in_logs:
                    effects = effects / take_or_scalar(
                        point.scales[self._structure.first_rows[band.group] :], band.rows
                    )
                effects = np.broadcast_to(effects, len(band.rows))
                if len(effects) != group.size or not is_identity_index(derivative.columns):
                    effects = segment_max(effects, derivative.columns, group.size)
                np.fmax(shares, effects, out=shares)
        return np.concatenate([by_group[gap] for gap in self._gaps])

    def equation_rows(self) -> IntArray:
        """Returns, for the cells of all gaps, the system's row that each stands in, or the last if it has several."""
        by_gap = [np.zeros(gap.size, int) for gap in self._gaps]
        for rows, gap in zip(by_gap, self._gaps, strict=True):
            for band, derivative in self._entries[gap]:
                rows[derivative.columns] = self._structure.first_rows[band.group] + band.rows
        return np.concatenate(by_gap)
