"""Improves a poor start for a model with dense sums, by the fixed-point iteration that one would write by hand.

Spending is a sum of the purchases of others, plus final demand. At a start where final demand is a tiny part of that
sum, the Jacobian in logs is nearly singular, and Newton's step is absurdly long. Solving each equation for its own
unknowns with the sums held fixed, and then updating the sums, does not mind that. It is the nonlinear Jacobi method.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.dense_sums import DenseSumSolver
from hfdsl.solve.linalg.norms import euclidean_norm, max_abs
from hfdsl.support.array_types import FloatArray
from .newton_rules import SHORT_STEP_LENGTH
from .work_limit import charge_work

# Errors fall by a fixed share in each sweep. This many take them from the size of the data's units to Newton's reach.
_MAX_SWEEPS = 30
# Newton's method takes over once no log moves by more than this in a sweep.
_HANDOVER_STEP = 0.15
# No log moves by more than the largest error, which is as far as it would if it explained that error alone, or by this.
_MIN_STEP_LIMIT = 2.0
# In logs the blocks' entries are shares and exponents, which change little over a move of this size.
_MAX_MOVE_ON_OLD_FACTORS = 1.0
# A Newton step is absurd if it moves a log this many times as far as the largest error, or as 1.
_MAX_STEP_PER_ERROR = 10
_log = logging.getLogger(__name__)


def search_or_relax(
    system: System,
    solver: DenseSumSolver,
    point: SystemPoint,
    step: FloatArray,
    line_search: Callable[[], tuple[SystemPoint | None, float]],
) -> tuple[SystemPoint | None, float, bool]:
    """Runs the `line_search` along Newton's `step` from `point`, or sweeps if that step is far too long.

    Returns:
        The new point, or None if there is no better one; the multiple of the step that was taken, which counts as 1
        after sweeps; and whether sweeps have yet to be tried.
    """
    longest = max_abs(step[~system.columns_in_levels[: system.size]])
    searched = line_search() if longest < _MAX_STEP_PER_ERROR * max(max_abs(point.errors), 1) else None
    if searched and searched[1] >= SHORT_STEP_LENGTH:
        return *searched, True
    relaxed = _relax(system, solver, point)
    return (relaxed, 1.0, False) if relaxed else (*(searched or line_search()), False)


def _relax(system: System, solver: DenseSumSolver, start: SystemPoint) -> SystemPoint | None:
    """Sweeps from `start`, and returns the point with the smallest errors, or None if none improves on `start`."""
    in_logs = ~system.columns_in_levels[: system.size]
    point, best, best_merit = start, None, euclidean_norm(start.errors)
    has_moved_far, moved = True, 0.0
    with suppress(np.linalg.LinAlgError):
        for sweep in range(_MAX_SWEEPS):
            charge_work(3 * system.size)
            if has_moved_far:
                solve = solver.factor_blocks(point)
            step, limit = solve(point.residuals), max(max_abs(point.errors), _MIN_STEP_LIMIT)
            point = system.evaluate(point.x, np.where(in_logs, np.clip(step, -limit, limit), step))
            moved = max_abs(step[in_logs]) + (0 if has_moved_far else moved)
            has_moved_far = moved > _MAX_MOVE_ON_OLD_FACTORS or not point.in_logs
            merit = euclidean_norm(point.errors)
            _log.debug("fixed-point sweep %d: largest error %.3g", sweep, max_abs(point.errors))
            if merit < best_merit:
                best, best_merit = point, merit
            if not np.isfinite(merit) or max_abs(step[in_logs]) < _HANDOVER_STEP:
                break
    return best
