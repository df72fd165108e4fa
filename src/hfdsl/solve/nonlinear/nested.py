"""Solves for a few aggregates in an outer loop, with everything finer in equilibrium at each step.

This is nonlinear elimination. Among many countries, the Jacobian far from the answer says little of use unless each
one's own markets already clear.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.lu import Solve
from hfdsl.support.array_types import FloatArray
from .newton import Newton, SolverOutcome

# Every outer step solves the inner system at least once, so the outer loop gets fewer steps than Newton's method does.
_MAX_ITERATIONS = 40
# Errors of a percent are within easy reach of Newton's method on the whole system, which then finishes.
_HANDOVER_TOLERANCE = 1e-2
# No aggregate moves by more than this, in logs or relative to its size, so that the inner solve starts near its answer.
_MAX_STEP = 2.0
# A Newton step that is this many times too long has a poor direction too, so a damped step is taken at once.
_MAX_OVERSHOOT = 4
# Each trial costs an inner solve. After this many along Newton's direction, a damped step is the better bet.
_MAX_TRIALS_BEFORE_DAMPING = 2
# After this many rejected trials of one kind, steps are too short to be worth their inner solves.
_MAX_TRIALS = 8
# A damped step takes a linear solve for each aggregate, which is too slow for more than this.
_MAX_DAMPED_AGGREGATES = 200
_log = logging.getLogger(__name__)


class _NestedSolver:
    """Runs the two loops. The aggregates are the unknowns and equations whose elimination rank is below `rank`."""

    def __init__(self, system: System, rank: float) -> None:
        graph = system.graph
        self._system, self._newton = system, Newton(system)
        self._aggregates = {unknown for unknown in graph.unknowns if unknown.rank < rank}
        self._inner_graph = replace(graph, residuals=[x for x in graph.residuals if x.rank >= rank], observed=[])
        self._outer_rows, self._outer_columns = (np.flatnonzero(x[: system.size] < rank) for x in system.ranks())
        self._damping = 1.0

    def _solve_inner(self, x: FloatArray) -> SystemPoint | None:
        """Solves coarsely for the finer unknowns, with the aggregates fixed as in `x`. Returns None if that fails."""
        x = x.copy()
        subsystem = Subsystem(self._inner_graph, self._system.split_by_group(x), self._aggregates)
        inner = System(subsystem.graph, self._system.use_schur_kernels)
        outcome = Newton(inner).solve_coarse(inner.start, monotone=True)
        subsystem.store(inner.split_by_group(outcome.x))
        return self._system.evaluate(x) if outcome.converged else None

    def _aggregate_units(self, point: SystemPoint) -> FloatArray:
        """Returns the move in each aggregate that counts as 1. It is 1 in logs, and `|x| + 1` in levels."""
        columns = self._outer_columns
        return np.where(self._system.columns_in_levels[columns], np.abs(point.x[columns]) + 1, 1)

    def _try_step(self, point: SystemPoint, step: FloatArray) -> SystemPoint | None:
        """Moves by `-step` and solves the inner system. Returns the new point if its errors are smaller, else None."""
        moved = self._solve_inner(point.x - step)
        if moved and np.linalg.norm(moved.residuals / point.scales) < np.linalg.norm(point.errors):
            return moved
        return None

    def _take_damped_step(self, point: SystemPoint, solve: Solve) -> SystemPoint | None:
        """Takes a Levenberg-Marquardt step in the aggregates, given the Jacobian's factors; None if none helps."""
        size, rows = len(point.x), self._outer_rows
        # Column j says how all the unknowns respond to a unit of error in aggregate equation j.
        responses = np.column_stack([solve(np.eye(1, size, int(row))[0] * point.scales) for row in rows])
        inverse_jacobian = responses[self._outer_columns] / self._aggregate_units(point)[:, None]
        errors = (point.residuals / point.scales)[rows]
        for _ in range(_MAX_TRIALS):
            # The step is chosen through the errors r that it removes: minimise |errors - r|^2 + ridge |J^-1 r|^2.
            ridge = self._damping * np.mean(errors**2)
            removed = np.linalg.solve(np.eye(len(errors)) + ridge * inverse_jacobian.T @ inverse_jacobian, errors)
            moved = self._try_step(point, responses @ removed)
            self._damping *= 0.2 if moved else 5
            if moved:
                return moved
        return None

    def _take_outer_step(self, point: SystemPoint) -> SystemPoint | None:
        """Tries a capped Newton step with backtracking, and then a damped one. Returns None if neither helps."""
        solve = self._newton.factor(point)
        step = solve(point.residuals)
        overshoot = np.abs(step[self._outer_columns] / self._aggregate_units(point)).max() / _MAX_STEP
        can_damp, trials = len(self._outer_rows) <= _MAX_DAMPED_AGGREGATES, _MAX_TRIALS
        if can_damp:
            trials = _MAX_TRIALS_BEFORE_DAMPING if overshoot < _MAX_OVERSHOOT else 0
        for halvings in range(trials):
            if moved := self._try_step(point, step / max(overshoot, 1) / 2**halvings):
                return moved
        return self._take_damped_step(point, solve) if can_damp else None

    def solve(self, x: FloatArray) -> SolverOutcome | None:
        """Runs the outer loop from `x`, and finishes with Newton's method. Returns None if a loop finds no step."""
        point = self._solve_inner(x)
        for iteration in range(_MAX_ITERATIONS):
            if point is None or point.errors.max() <= _HANDOVER_TOLERANCE:
                break
            _log.debug("iteration %d in the aggregates: largest error %.3g", iteration, point.errors.max())
            point = self._take_outer_step(point)
        return self._newton.refine(point, allow_short_steps=False) if point else None


def solve_nested(system: System) -> SolverOutcome:
    """Solves a system from its start by nested loops, with the fewest aggregates that leave the rest square."""
    row_ranks, column_ranks = (ranks[: system.size] for ranks in system.ranks())
    rank = next((x for x in np.unique(column_ranks)[1:] if np.sum(row_ranks < x) == np.sum(column_ranks < x)), None)
    with np.errstate(all="ignore"):
        start = Newton(system).initial_point(system.start)
        with suppress(np.linalg.LinAlgError):
            if rank and (outcome := _NestedSolver(system, rank).solve(start.x)):
                return outcome
    return SolverOutcome(start, False)
