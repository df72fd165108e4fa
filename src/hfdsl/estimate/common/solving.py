"""Solves the model at trial values of an estimate's parameters, as it would be solved for a scenario."""

from __future__ import annotations

from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.dispatch import solve_calibration, solve_equilibrium
from .estimates import context_of


def imposed_calibrations(economy: Economy, estimation: Estimation) -> list[Calibration]:
    """Returns the `calibrate` blocks that the estimate's `subject_to` names, which must hold at every trial."""
    calibrations = (block for block in economy.model.calibrations if not isinstance(block, Estimation))
    return [block for block in calibrations if block.name in estimation.calibrations]


def recalibrated_names(economy: Economy, estimation: Estimation) -> set[str]:
    """Returns the parameters that the estimate's imposed calibrations free."""
    return {selection.name for block in imposed_calibrations(economy, estimation) for selection in block.free}


def recalibrate(economy: Economy, estimation: Estimation) -> Economy:
    """Solves the estimate's imposed calibrations again, in the order written."""
    for calibration in imposed_calibrations(economy, estimation):
        economy = solve_calibration(economy, context_of(economy).solver_context, calibration).economy
    return economy


def solve_at_trial(economy: Economy, estimation: Estimation) -> Economy:
    """Solves the estimate's imposed calibrations and then the equilibrium, at the economy's parameters."""
    context = context_of(economy)
    if context.has_kinks:
        return context.solve_at_best_choices(recalibrate(economy, estimation), "the model", economy).economy
    return solve_equilibrium(recalibrate(economy, estimation), context.solver_context, "the model").economy
