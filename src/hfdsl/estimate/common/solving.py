"""Solves the model at given values of an estimate's parameters, as it would be solved for a scenario."""

from __future__ import annotations

from hfdsl.data.economy.economy import Economy
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.model import Calibration
from hfdsl.solve.dispatch import calibrated, equilibrium
from hfdsl.solve.equilibrium.search import SolverContext


def kept_calibrations(economy: Economy, estimation: Estimation) -> list[Calibration]:
    """Those that must hold at every trial, in the order written."""
    blocks = (x for x in economy.model.calibrations if not isinstance(x, Estimation))
    return [x for x in blocks if x.name in estimation.calibrations]


def refitted_names(economy: Economy, estimation: Estimation) -> set[str]:
    return {x.name for block in kept_calibrations(economy, estimation) for x in block.free}


def refitted(economy: Economy, estimation: Estimation) -> Economy:
    for calibration in kept_calibrations(economy, estimation):
        economy = calibrated(economy, _tools(economy), calibration).economy
    return economy


def solved(economy: Economy, estimation: Estimation) -> Economy:
    if getattr(economy.solver(), "has_kinks", False):
        return economy.solver().best_equilibrium(refitted(economy, estimation), "the model", economy).economy  # type: ignore[attr-defined]
    return equilibrium(refitted(economy, estimation), _tools(economy), "the model").economy


def at_best_choices(economy: Economy) -> bool:
    """Whether the model must be solved anew at each trial, since first-order conditions missed the best choices at kinks."""
    return getattr(economy.solver(), "estimates_at_best_choices", False)


def _tools(economy: Economy) -> SolverContext:
    return economy.solver().tools  # type: ignore[attr-defined]
