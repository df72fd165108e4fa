"""Picks the method that an economy's equations call for."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from hfdsl.compile.formulation.problem import pose
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import Calibration, Model
from .entry.game import solve_with_entry
from .equilibrium.calibrate_nonsmooth import Fit, is_smooth
from .equilibrium.search import Solution, SolverContext
from .equilibrium.separable import solve_in_parts
from .inequalities.complementarity import search_for
from .inequalities.smooth_indicators import has_cutoffs, solve_with_cutoffs

_log = logging.getLogger(__name__)


def equilibrium(economy: Economy, tools: SolverContext, what: str, parent: Economy | None = None) -> Solution:
    _log.info("solving %s", what)
    entries = [market.entry for market in economy.model.markets if market.entry]
    if not entries:
        return _smooth(economy, tools, None, what, parent)
    tools.progress(what, 0)
    with tools.watch.timing("solve"), _in_own_text(economy.model):
        return solve_with_entry(economy, tools, what)


def calibrated(economy: Economy, tools: SolverContext, calibration: Calibration) -> Solution:
    what = calibration.origin.label
    _log.info("solving %s", what)
    if is_smooth(economy, calibration):
        return _smooth(economy, tools, calibration, what, None)
    return Fit(economy, calibration, lambda trial: equilibrium(trial, tools, what)).run()


@contextmanager
def _in_own_text(model: Model) -> Iterator[None]:
    """Moves a failure's place from a market's borrowed block to the line that borrows it."""
    try:
        yield
    except SolveError as error:
        for market in model.markets:
            origins = [*(x.origin for x in market.equations), *(model.quantities[x].origin for x in market.variables)]
            if any(x.span == error.span and x.span.source != market.origin.span.source for x in origins):
                error.span = market.origin.span
        raise


def _smooth(
    economy: Economy, tools: SolverContext, calibration: Calibration | None, what: str, parent: Economy | None
) -> Solution:
    with tools.watch.timing("solve"), _in_own_text(economy.model):
        problem = pose(economy, calibration)
        if has_cutoffs(problem):
            return solve_with_cutoffs(
                economy, problem, lambda near, part: search_for(near, tools, calibration, part), what
            )
        if economy.model.complementarities and problem.is_equilibrium:
            return search_for(economy, tools, calibration).run(what, parent)
        return solve_in_parts(economy, problem, tools, calibration, what, parent)
