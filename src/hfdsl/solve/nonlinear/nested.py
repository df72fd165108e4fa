"""Solves for a few aggregates, with everything finer in equilibrium at each step, as nested loops would.

Among many countries, the Jacobian far from the answer says little of use unless each one's own markets already clear.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.subsystem import Restriction
from hfdsl.compile.system.system import Point, System
from hfdsl.solve.linalg.lu import Solve
from hfdsl.support.array_types import Array
from .newton import Newton, Outcome

_MOST_STEPS, _MOST_HALVINGS, _MOST_REFUSALS = 40, 2, 8
_LONGEST_STEP, _FAR_TOO_LONG, _NEAR = 2.0, 4, 1e-2
# A damped step takes a linear solve for each aggregate.
_MOST_DAMPED = 200
_log = logging.getLogger(__name__)


class _Nested:
    """The aggregates are the unknowns below a `rank`."""

    def __init__(self, system: System, rank: float) -> None:
        graph = system.graph
        self._system, self._newton = system, Newton(system)
        self._held = {x for x in graph.unknowns if x.rank < rank}
        self._inside = replace(graph, residuals=[x for x in graph.residuals if x.rank >= rank], observed=[])
        self._rows, self._columns = (np.flatnonzero(ranks[: system.size] < rank) for ranks in system.ranks())
        self._damping = 1.0

    def _settled(self, x: Array) -> Point | None:
        part = Restriction(self._inside, self._system.by_group(x := x.copy()), self._held)
        own = System(part.graph, self._system.condensed)
        outcome = Newton(own).approach(own.start, downhill=True)
        part.store(own.by_group(outcome.x))
        return self._system.evaluate(x) if outcome.converged else None

    def _units(self, point: Point) -> Array:
        return np.where(self._system.level_columns[self._columns], np.abs(point.x[self._columns]) + 1, 1)

    def _improved(self, point: Point, step: Array) -> Point | None:
        moved = self._settled(point.x - step)
        return (
            moved if moved and np.linalg.norm(moved.residuals / point.scales) < np.linalg.norm(point.errors) else None
        )

    def _damped_step(self, point: Point, solve: Solve) -> Point | None:
        """Levenberg and Marquardt's, from how all unknowns answer an error in each aggregate equation."""
        answers = np.column_stack([solve(np.eye(1, len(point.x), int(row))[0] * point.scales) for row in self._rows])
        errors = (point.residuals / point.scales)[self._rows]
        inverse = answers[self._columns] / self._units(point)[:, None]
        for _ in range(_MOST_REFUSALS):
            weight = self._damping * np.mean(errors**2)
            removed = np.linalg.solve(np.eye(len(errors)) + weight * inverse.T @ inverse, errors)
            moved = self._improved(point, answers @ removed)
            self._damping *= 0.2 if moved else 5
            if moved:
                return moved
        return None

    def _step(self, point: Point) -> Point | None:
        solve = self._newton.factor(point)
        step = solve(point.residuals)
        length = np.abs(step[self._columns] / self._units(point)).max() / _LONGEST_STEP
        can_damp = len(self._rows) <= _MOST_DAMPED
        tries = _MOST_REFUSALS if not can_damp else _MOST_HALVINGS if length < _FAR_TOO_LONG else 0
        for halvings in range(tries):
            if moved := self._improved(point, step / max(length, 1) / 2**halvings):
                return moved
        return self._damped_step(point, solve) if can_damp else None

    def solve(self, x: Array) -> Outcome | None:
        point = self._settled(x)
        for iteration in range(_MOST_STEPS):
            if point is None or point.errors.max() <= _NEAR:
                break
            _log.debug("iteration %d in the aggregates: largest error %.3g", iteration, point.errors.max())
            point = self._step(point)
        return self._newton.refine(point, patient=False) if point else None


def solve_nested(system: System) -> Outcome:
    """With as few aggregates as leave the rest a square system."""
    rows, columns = (ranks[: system.size] for ranks in system.ranks())
    rank = next((x for x in np.unique(columns)[1:] if np.sum(rows < x) == np.sum(columns < x)), None)
    with np.errstate(all="ignore"):
        start = Newton(system).started(system.start)
        with suppress(np.linalg.LinAlgError):
            if rank and (outcome := _Nested(system, rank).solve(start.x)):
                return outcome
    return Outcome(start, False)
