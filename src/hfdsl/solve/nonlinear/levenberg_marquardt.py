"""The Levenberg-Marquardt method, for starts where Newton's steps are far too long to follow.

That is the rule among many countries or regions, where far from the answer some market's excess hardly responds to any price.
"""

from __future__ import annotations

import logging

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from hfdsl.compile.system.system import Point, System
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .newton import Newton, Outcome
from .work_limit import renew, spend

_MOST_STEPS, _MOST_REFUSALS, _MOST_PRODUCTS = 60, 10, 200
# Newton's method is tried again once the errors are small, or shrink by less than this in a step, as along a flat valley.
_SMALL, _SLOW = 0.03, 0.9
_log = logging.getLogger(__name__)


class _Response(LinearOperator):
    """How the relative errors move with the unknowns, each in its own unit. The totals follow, one after another."""

    def __init__(self, system: System, point: Point) -> None:
        super().__init__(float, (system.size, system.size))
        matrix = sparse.csr_matrix((point.jacobian, system.pattern), shape=(system.lifted_size,) * 2)
        places = [slice(system.offsets[x], system.offsets[x] + x.size) for x in system.graph.totals]
        self._totals, self._equations = [(own, matrix[own]) for own in places], matrix[: system.size]
        self._transposes = [(own, rows.T) for own, rows in reversed(self._totals)], self._equations.T
        self._scales, self._lifted_size = point.scales, system.lifted_size
        self.units = np.where(system.level_columns[: system.size], np.abs(point.x) + 1, 1)

    def _matvec(self, move: Array) -> Array:
        check_time()
        spend(len(move) / 2)
        lifted = np.zeros(self._lifted_size)
        lifted[: len(move)] = move * self.units
        for own, rows in self._totals:
            lifted[own] = rows @ lifted
        return self._equations @ lifted / self._scales

    def _rmatvec(self, weights: Array) -> Array:
        totals, equations = self._transposes
        lifted = equations @ (weights / self._scales)
        for own, columns in totals:
            lifted += columns @ lifted[own]
        return lifted[: len(weights)] * self.units


def _step(system: System, point: Point, damping: float) -> tuple[Point | None, float]:
    """A better point if there is one near, and the damping for the next step."""
    errors, response = point.residuals / point.scales, _Response(system, point)
    merit = errors @ errors
    for _ in range(_MOST_REFUSALS):
        weight = np.sqrt(damping * merit / system.size)
        move = lsmr(response, errors, weight, atol=1e-6, btol=1e-6, maxiter=_MOST_PRODUCTS)[0]
        trial = system.evaluate(point.x - move * response.units)
        found, promised = (
            merit - np.square(x).sum() for x in (trial.residuals / point.scales, errors - response @ move)
        )
        if found > 1e-3 * promised > 0 and np.isfinite(trial.jacobian).all():
            return trial, damping * (0.25 if found > promised / 2 else 1 if found > promised / 4 else 3)
        damping *= 5
    return None, damping


def solve_damped(system: System) -> Outcome:
    newton, damping = Newton(system), 0.1
    with np.errstate(all="ignore"):
        point = newton.started(system.start)
        outcome, merits = Outcome(point, False), [tried := np.linalg.norm(point.errors)]
        renewed = tried
        for _ in range(_MOST_STEPS if np.isfinite(tried) and np.isfinite(point.jacobian).all() else 0):
            moved, damping = _step(system, point, damping)
            point = moved or point
            merits.append(merit := np.linalg.norm(point.errors))
            _log.debug("Levenberg-Marquardt iteration %d: errors %.3g, damping %.3g", len(merits) - 1, merit, damping)
            if merit < _SLOW * renewed:
                renewed = merit
                renew()
            is_stuck = moved is None or (len(merits) > 8 and merit > _SLOW * merits[-8])
            if merit < tried / 2 and (is_stuck or merit < _SMALL or merit > _SLOW * merits[-2]):
                outcome, tried = newton.refine(point, patient=False), merit
            if is_stuck or outcome.converged or outcome.loose is not None:
                break
    if outcome.converged or outcome.loose is not None:
        return outcome
    # The point of least squares shows best which equations are at odds.
    return Outcome(point, False, reason="the errors stopped falling")
