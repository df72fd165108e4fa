"""Starting values from a solved economy with other parameters."""

from __future__ import annotations

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import pose
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.model import Calibration
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth


def started_from(solved: Economy, economy: Economy, calibration: Calibration | None) -> Economy:
    """The economy with its unknowns at the other's values. Where a start could decide the answer, it is left alone."""
    if any(market.entry for market in economy.model.markets) or (calibration and not is_smooth(economy, calibration)):
        return economy
    starts = {}
    for name, unknown in pose(economy, calibration).unknowns.items():
        other = solved.model.quantities.get(name)
        # An earlier block's solution is the nearer start.
        is_kept = unknown.role == "var" and name in economy.given
        if other and other.domain.sets == unknown.domain.sets and not is_kept:
            start = solved.table(name).on(economy.cells(unknown.domain))
            if np.isfinite(start.values).all():
                starts[name] = start
    return with_values(economy, starts)
