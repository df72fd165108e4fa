"""Hands an `estimate` block to its engine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.formulation.problem import tied_to_freed
from hfdsl.data.economy.economy import Economy
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.nodes import TRUE
from .common.estimates import Estimates, earlier_blocks
from .common.groups import Engine, by_group
from .common.solving import refitted, refitted_names
from .mixture import searched


def estimate(economy: Economy, estimation: Estimation) -> Estimates:
    with estimation.origin.error_location():
        found = _run(economy, estimation)
        found = replace(found, economy=refitted(found.economy, estimation))
    following = found.freed.keys() | refitted_names(economy, estimation)
    changed = (name for name, value in found.economy.given.items() if value is not economy.given.get(name))
    kept = tuple(
        x
        for x in changed
        if x not in following
        and (own := economy.model.quantities[x]).role == "param"
        and not (own.internal and estimation.calibrations)
    )
    return replace(found, kept=kept)


def _run(economy: Economy, estimation: Estimation) -> Estimates:
    if not economy.frame(estimation.groups).size:
        return Estimates(estimation, economy, {}, np.zeros(0), [], [])
    if _is_plain(estimation) and not _has_tied_cells(economy, estimation) and (found := searched(economy, estimation)):
        return found
    if estimation.matches and earlier_blocks(economy):
        from .regression.minimum_distance import linear_distance

        if found := linear_distance(economy, estimation):
            return found
    engine = _engine_for(estimation)
    if estimation.groups.letters and not estimation.takes_groups:
        return by_group(engine, economy, estimation)
    return engine(economy, estimation)


def _engine_for(estimation: Estimation) -> Engine:
    """Returns the block's engine. Each is imported only when it is needed, since each brings slow parts of SciPy."""
    if isinstance(estimation, Criterion):
        from .extremum import estimator as extremum

        return extremum.estimate
    from .regression import estimator as regression

    return regression.estimate


def _has_tied_cells(economy: Economy, block: Estimation) -> bool:
    """Whether a parameter is freed in part, and its other cells follow a freed value."""
    whole = {x.name for x in block.free if x.condition == TRUE}
    return any(x.name not in whole for x in tied_to_freed(economy, {x.name for x in block.free}))


def _is_plain(block: Estimation) -> bool:
    return isinstance(block, Criterion) and not (
        block.matches or block.tests or block.simulated or block.nested or block.calibrations
    )
