"""Hands an `estimate` block to the engine that suits it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.formulation.problem import find_freed_with_dependent_formulas
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.estimation import Criterion, Estimation
from hfdsl.model.ir.nodes import TRUE
from .common.estimates import Estimates, earlier_estimates
from .common.groups import Engine, estimate_by_group
from .common.solving import recalibrate, recalibrated_names
from .mixture.estimator import try_estimate


def estimate(economy: Economy, estimation: Estimation) -> Estimates:
    """Runs an `estimate` block, and then the `calibrate` blocks that its `subject_to` line names.

    The result also lists the parameters that the block has set without freeing them, such as a regression's residuals.
    """
    with estimation.origin.error_location():
        estimates = _run_engine(economy, estimation)
        estimates = replace(estimates, economy=recalibrate(estimates.economy, estimation))
    fitted = estimates.freed.keys() | recalibrated_names(economy, estimation)
    changed = (name for name, value in estimates.economy.given.items() if value is not economy.given.get(name))
    unfitted = (economy.model.quantities[name] for name in changed if name not in fitted)
    by_products = (x.name for x in unfitted if x.role == "param" and not (x.is_internal and estimation.calibrations))
    return replace(estimates, by_products=tuple(by_products))


def _run_engine(economy: Economy, estimation: Estimation) -> Estimates:
    """Tries the fast engines for special forms (mixtures, linear minimum distance), and then the general one."""
    if not economy.frame(estimation.groups).size:
        return Estimates(estimation, economy, {}, np.zeros(0), [], [])
    may_be_mixture = _is_plain_criterion(estimation) and not _has_tied_cells(economy, estimation)
    if may_be_mixture and (estimates := try_estimate(economy, estimation)):
        return estimates
    if estimation.matches and earlier_estimates(economy):
        from .regression.minimum_distance import try_linear_minimum_distance

        if estimates := try_linear_minimum_distance(economy, estimation):
            return estimates
    engine = _general_engine(estimation)
    if estimation.groups.letters and not estimation.fits_all_groups_at_once:
        return estimate_by_group(engine, economy, estimation)
    return engine(economy, estimation)


def _general_engine(estimation: Estimation) -> Engine:
    """Returns the block's engine. Each is imported only when it is needed, since each brings slow parts of SciPy."""
    if isinstance(estimation, Criterion):
        from .extremum import estimator as extremum

        return extremum.estimate_extremum
    from .regression import estimator as regression

    return regression.estimate_regression


def _has_tied_cells(economy: Economy, estimation: Estimation) -> bool:
    """Returns whether a parameter is freed in part, and the formula for its other cells reads a freed value."""
    wholly_freed = {selection.name for selection in estimation.free if selection.condition == TRUE}
    tied = find_freed_with_dependent_formulas(economy, {selection.name for selection in estimation.free})
    return any(parameter.name not in wholly_freed for parameter in tied)


def _is_plain_criterion(block: Estimation) -> bool:
    """Returns whether the block has a likelihood or moments, with no constraint, test, simulation or nested method."""
    return isinstance(block, Criterion) and not (
        block.matches or block.tests or block.simulated_sets or block.is_nested or block.calibrations
    )
