"""Takes starting values from a solved economy with other parameters."""

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth_calibration


def with_warm_start(solved: Economy, economy: Economy, calibration: Calibration | None) -> Economy:
    """Returns `economy` with starting values for its unknowns taken from `solved`, an economy with other parameters.

    The unknowns are those of `calibration`, or those of the equilibrium if that is None. `economy` is returned
    unchanged where the start could decide the answer: in a model with entry, or in a calibration that is not smooth.
    """
    has_entry = any(market.entry for market in economy.model.markets)
    if has_entry or (calibration and not is_smooth_calibration(economy, calibration)):
        return economy
    starts = {}
    for name, unknown in pose_problem(economy, calibration).unknowns.items():
        counterpart = solved.model.quantities.get(name)
        # An earlier block's solution is the nearer start.
        is_already_solved = unknown.role == "var" and name in economy.given
        if counterpart and counterpart.domain.sets == unknown.domain.sets and not is_already_solved:
            start = solved.table(name).on(economy.cells(unknown.domain))
            if np.isfinite(start.values).all():
                starts[name] = start
    return with_unknown_values(economy, starts)
