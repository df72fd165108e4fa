"""Solves a system with IPOPT."""

from __future__ import annotations

import logging

import numpy as np

from hfdsl.compile.system.system import Point, System
from hfdsl.support.array_types import Array
from .newton import ACCEPTABLE, Newton, Outcome, follow

_OPTIONS = {
    "print_level": 0, "sb": "yes", "tol": 1e-12, "constr_viol_tol": 1e-12, "acceptable_constr_viol_tol": 1e-10,
    "acceptable_iter": 3, "mumps_pivot_order": 6,
}  # fmt: skip
# Recomputing the totals between runs removes the error that they have built up.
_RUNS = 4
_log = logging.getLogger(__name__)


class Ipopt:
    def __init__(self, system: System, iterations: int) -> None:
        from hfdsl.compile.system.nlp import Nlp

        options = {"print_time": False, "show_eval_warnings": False, "ipopt": {**_OPTIONS, "max_iter": iterations}}
        self._system, self._solver = system, Nlp(system).solver(options) if system.size else None

    def _run(self, point: Point, residuals: Array = 0.0) -> Point:
        system, target = self._system, np.zeros(self._system.lifted_size)
        if self._solver is None or not np.isfinite(point.residuals).all():
            return point
        target[: system.size] = residuals
        found = self._solver(x0=point.lifted, lbg=target, ubg=target)["x"].full().ravel()
        stats = self._solver.stats()
        _log.debug("IPOPT: %s after %d iterations", stats["return_status"], stats["iter_count"])
        if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            # CasADi turns Ctrl-C into a failed solve.
            raise KeyboardInterrupt
        return system.evaluate(found[: system.size])

    def solve(self, x: Array) -> Outcome:
        point = self._system.evaluate(x)
        for _ in range(_RUNS):
            before, point = point, self._run(point)
            if point.errors.max(initial=0) <= ACCEPTABLE:
                return Newton(self._system).judged(point)
            if not point.errors.max() < before.errors.max() / 2:
                break
        return Outcome(point, False)

    def homotopy(self, x: Array) -> Outcome:
        """Shrinks the starting residuals to zero by degrees."""
        start = self._system.evaluate(x)

        def advance(point: Point, progress: float) -> Point | None:
            target = (1 - progress) * start.residuals
            moved = self._run(point, target)
            return moved if np.all(np.abs(moved.residuals - target) <= 1e-4 * moved.scales) else None

        with np.errstate(all="ignore"):
            end = follow(start, advance, attempts=40) if np.isfinite(start.residuals).all() else None
        return self.solve(end.x) if end else Outcome(start, False)
