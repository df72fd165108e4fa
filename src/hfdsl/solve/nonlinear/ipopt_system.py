"""Solves a square system with IPOPT, as a feasibility problem: its lifted equations, with no objective."""

from __future__ import annotations

import logging

import numpy as np

from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.support.array_types import FloatArray
from .ipopt import IpoptOptions, IpoptSolver
from .newton import ACCEPTABLE_TOLERANCE, HOMOTOPY_TOLERANCE, Newton, SolverOutcome, run_continuation

# These are tighter than Newton's tolerances, since errors in the totals' equations add to those of the residuals.
_OPTIONS: IpoptOptions = {
    "tol": 1e-12,
    "constr_viol_tol": 1e-12,
    "acceptable_constr_viol_tol": 1e-10,
    "acceptable_iter": 3,
}
# Recomputing the totals between runs removes the error that they have built up. If a few runs do not do, more will not.
_MAX_RUNS = 4
# Newton's homotopy gets more, since each of its attempts costs less than a run of IPOPT.
_MAX_HOMOTOPY_ATTEMPTS = 40
_log = logging.getLogger(__name__)


class _FeasibilityProgram:
    """A system's lifted equations as a `NonlinearProgram` whose objective is zero."""

    def __init__(self, system: System) -> None:
        # That module loads SciPy, which takes longer than most solves that never come here.
        from hfdsl.compile.system.sparse_functions import SparseFunction, lifted_constraint_terms

        size = system.lifted_size
        self._constraints = constraints = SparseFunction(lifted_constraint_terms(system), size, size)
        # Each run is given its own start and bounds, so these only say how long they are.
        self.start = self.upper = np.zeros(size)
        self.jacobian_pattern = constraints.jacobian_layout.rows, constraints.jacobian_layout.columns
        self.hessian_pattern = constraints.hessian_layout.rows, constraints.hessian_layout.columns

    def values(self, x: FloatArray) -> tuple[float, FloatArray]:
        return 0.0, self._constraints.values(x)

    def derivatives(self, x: FloatArray) -> tuple[float, FloatArray]:
        return 0.0, self._constraints.jacobian(x)

    def hessian(self, x: FloatArray, weight: float, multipliers: FloatArray) -> FloatArray:
        return self._constraints.hessian(x, multipliers)


class IpoptRootFinder:
    """Solves a system by runs of IPOPT, each of at most this many `iterations`."""

    def __init__(self, system: System, iterations: int) -> None:
        options = {**_OPTIONS, "max_iter": iterations}
        self._system = system
        self._solver = IpoptSolver(_FeasibilityProgram(system), options) if system.size else None

    def _run(self, point: SystemPoint, target: FloatArray | float = 0.0) -> SystemPoint:
        """Runs IPOPT once from a point, towards residuals that equal `target`. Returns the point where it stops."""
        system = self._system
        if self._solver is None or not np.isfinite(point.residuals).all():
            return point
        lifted_target = np.zeros(system.lifted_size)
        lifted_target[: system.size] = target
        with np.errstate(all="ignore"):
            result = self._solver.run(point.lifted, lifted_target, lifted_target)
        _log.debug("IPOPT: %s after %d iterations", result.status, result.iterations)
        return system.evaluate(result.x[: system.size])

    def solve(self, x: FloatArray) -> SolverOutcome:
        """Solves from the coordinates `x`. IPOPT is restarted as long as each run halves the largest error."""
        point = self._system.evaluate(x)
        for _ in range(_MAX_RUNS):
            previous, point = point, self._run(point)
            if point.errors.max(initial=0) <= ACCEPTABLE_TOLERANCE:
                return Newton(self._system).assess_regularity(point)
            if not point.errors.max() < previous.errors.max() / 2:
                break
        return SolverOutcome(point, False)

    def homotopy(self, x: FloatArray) -> SolverOutcome:
        """Solves from `x` by the Newton homotopy `F(x) = (1 - t) F(start)`, with a run of IPOPT at each t."""
        start = self._system.evaluate(x)

        def advance(point: SystemPoint, progress: float) -> SystemPoint | None:
            target = (1 - progress) * start.residuals
            moved = self._run(point, target)
            return moved if np.all(np.abs(moved.residuals - target) <= HOMOTOPY_TOLERANCE * moved.scales) else None

        with np.errstate(all="ignore"):
            end = (
                run_continuation(start, advance, _MAX_HOMOTOPY_ATTEMPTS) if np.isfinite(start.residuals).all() else None
            )
        return self.solve(end.x) if end else SolverOutcome(start, False)
