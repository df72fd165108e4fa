"""Solves an equilibrium or a calibration by the method that its equations call for.

Throughout this package, `subject` is the phrase by which messages name what is being solved, such as "the baseline".
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.statements import Calibration
from .entry.game import solve_with_entry
from .equilibrium.calibrate_nonsmooth import BroydenCalibration, is_smooth_calibration
from .equilibrium.search import EquationSearch, Solution, SolverContext
from .equilibrium.separable import solve_in_parts
from .inequalities.complementarity import build_equation_search, build_search
from .inequalities.smooth_indicators import has_cutoffs, solve_with_cutoffs

_log = logging.getLogger(__name__)


def solve_equilibrium(
    economy: Economy, context: SolverContext, subject: str, parent: Economy | None = None
) -> Solution:
    """Solves for the economy's variables, and for who trades in any market with entry.

    Args:
        economy: The model with its data. Values that it holds for the variables serve as the start.
        context: The choice of solver, and the stopwatch and progress callback to report to.
        subject: The phrase by which messages name this economy, such as "the baseline".
        parent: A solved economy with other parameters, from which continuation may start.

    Raises:
        SolveError: No solution was found, or the equations do not determine one.
    """
    _log.info("solving %s", subject)
    if not any(market.entry for market in economy.model.markets):
        return _solve_without_entry(economy, context, None, subject, parent)
    context.progress(subject, 0)
    with context.stopwatch.timing("solve"), _errors_at_market_imports(economy.model):
        return solve_with_entry(economy, context, subject)


def solve_calibration(economy: Economy, context: SolverContext, calibration: Calibration) -> Solution:
    """Solves for the parameters that a `calibrate` block frees, so that its `match` equations hold.

    If the matches are differentiable, they are solved together with the equilibrium as one system. Otherwise the
    equilibrium is solved anew for each trial of the parameters. Raises a SolveError if no solution is found.
    """
    subject = calibration.origin.label
    _log.info("solving %s", subject)
    if is_smooth_calibration(economy, calibration):
        return _solve_without_entry(economy, context, calibration, subject, None)
    return BroydenCalibration(economy, calibration, lambda trial: solve_equilibrium(trial, context, subject)).solve()


@contextmanager
def _errors_at_market_imports(model: CheckedModel) -> Iterator[None]:
    """Redirects a SolveError from inside an imported market block to the line that imports the block.

    Any other error passes through unchanged.
    """
    try:
        yield
    except SolveError as error:
        for market in model.markets:
            spans = [equation.origin.span for equation in market.equations]
            spans += [model.quantities[name].origin.span for name in market.variables]
            if any(span == error.span and span.source != market.origin.span.source for span in spans):
                error.span = market.origin.span
        raise


def _solve_without_entry(
    economy: Economy, context: SolverContext, calibration: Calibration | None, subject: str, parent: Economy | None
) -> Solution:
    """Solves the equilibrium, and the matches of `calibration` unless that is None, as one system.

    Cutoffs in sums and complementarities are solved by smoothing. A problem with neither is split into independent
    parts where possible. `parent` is a solved economy from which continuation may start, or None.
    """

    def search_part(start: Economy, subproblem: Problem | None) -> EquationSearch:
        return build_equation_search(start, context, calibration, subproblem)

    with context.stopwatch.timing("solve"), _errors_at_market_imports(economy.model):
        problem = pose_problem(economy, calibration)
        if economy.share(("has cutoffs", problem), lambda: has_cutoffs(problem)):
            return solve_with_cutoffs(economy, problem, context, calibration, subject)
        if economy.model.complementarities and problem.is_equilibrium:
            return build_search(economy, context, calibration).solve(subject, parent)
        return solve_in_parts(economy, problem, search_part, context, subject, parent)
