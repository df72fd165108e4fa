"""Hands an `estimate` block to the engine that suits it."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from hfdsl.compile.formulation.problem import find_freed_with_dependent_formulas
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.estimation import Criterion, Estimation
from hfdsl.model.ir.nodes import TRUE
from .common.constraints import recalibrate, recalibrated_names
from .common.estimates import Estimates, earlier_estimates
from .common.groups import Engine, estimate_by_group
from .mixture.estimator import try_global_search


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
    """Estimates the block with the first engine that applies to it.

    The fast engines for special forms (mixtures, kinks, linear minimum distance) come first, and each returns None if
    the block lacks its form. The general engine takes the rest. A block whose `for` has no groups gets an empty result.
    """
    if not economy.frame(estimation.groups).size:
        return Estimates(estimation, economy, {}, np.zeros(0), [], [])
    if _suits_global_search(estimation, economy) and (estimates := try_global_search(economy, estimation)):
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
    """Returns the extremum engine for a likelihood, moments or matches, and otherwise the regression engine.

    Each engine is imported only when it is needed, since each brings in slow parts of SciPy.
    """
    if isinstance(estimation, Criterion):
        from .extremum.estimator import estimate_extremum

        return estimate_extremum
    from .regression.estimator import estimate_regression

    return estimate_regression


def _suits_global_search(block: Estimation, economy: Economy) -> TypeGuard[Criterion]:
    """Returns whether the block may be tried by the global search for mixtures and kinks.

    The block must be a likelihood with no constraint, test, simulation or nested method. It is also ruled out if it
    frees only some cells of a parameter, while the formula for that parameter's other cells reads a freed value.
    """
    if not isinstance(block, Criterion) or not block.is_likelihood:
        return False
    if block.matches or block.tests or block.simulated_sets or block.is_nested or block.calibrations:
        return False
    wholly_freed = {selection.name for selection in block.free if selection.condition == TRUE}
    tied = find_freed_with_dependent_formulas(economy, {selection.name for selection in block.free})
    return all(parameter.name in wholly_freed for parameter in tied)
