"""Solves the equations at trial points, so that each objective becomes a function of a few free choices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .arrays import sum_by
from .batched_lu import Elimination, Matrix, basis
from .system import Role, System

# Newton's method has converged when its step is this short. Rounding can forbid that, so late steps may be 100 times longer.
_TOLERANCE = 1e-10
_ITERATIONS, _LATE = 24, 8
# A trial has no solution, as a market share above one has not, once this many steps in a row fail to cut its error by a tenth.
_STALLS = 5
# No variable changes by more than this many units, or log points, in one step.
_LONGEST_STEP = 25.0
# Trials are solved in batches of about this many numbers, which fit the processor's cache.
_BATCH = 200_000


@dataclass(frozen=True)
class Trials:
    """Solved points (trials, slots), and each decision maker's objective at them, which is -inf if it found no solution."""

    points: Array
    objectives: Array


class Responses:
    """Splits the slots into `free` ones and those that the equations determine. Slots of high rank are left free."""

    def __init__(self, system: System, ranks: Array) -> None:
        self.system, slots = system, system.slots
        entries = np.nan_to_num(system.linearized(slots.values[None].copy()).entries[0], posinf=0, neginf=0)
        sizes = np.bincount(system.rows, np.abs(entries), len(system.makers))
        whole = Matrix(
            system.rows, system.columns, entries / np.maximum(sizes, 1e-300)[system.rows], system.makers, len(ranks)
        )
        rows, columns = basis(whole, ranks)
        is_determined, is_used = np.zeros(len(ranks), bool), np.zeros(len(system.makers), bool)
        is_determined[columns], is_used[rows] = True, True
        self._entries = np.flatnonzero(is_used[system.rows] & is_determined[system.columns])
        square = (x[self._entries] for x in (whole.rows, whole.columns, whole.values))
        self._elimination = Elimination(Matrix(*square, system.makers, len(ranks)))  # type: ignore[call-arg]
        self._unknowns = is_determined & (slots.roles != Role.SUM)
        # A sum that is not determined means that the equations are singular, and that their solution cannot be followed.
        self.is_regular = np.bincount(slots.makers, ~is_determined & system.has_row, system.count) == 0
        self.free = ~is_determined & (slots.roles > Role.FOLLOWER)

    def solved(self, points: Array, wanted: Array) -> Trials:
        """Solves the wanted (trial, decision maker) pairs from these starting points, with the free slots held."""
        points, objectives = points.copy(), np.full(wanted.shape, -np.inf)
        for batch in self._batches(np.flatnonzero(wanted.any(axis=1))):
            points[batch], objectives[batch] = self._newton(points[batch], wanted[batch])
        return Trials(points, objectives)

    def gradients(self, points: Array) -> Array:
        """The slope of the objectives in each free slot, in its units, as the other slots respond: the reduced gradient."""
        system, gradients = self.system, np.zeros(points.shape)
        gradients[:, system.objectives] = system.slots.units(points)[:, system.objectives]
        for batch in self._batches(np.arange(len(points))):
            entries = system.linearized(points[batch]).entries
            multipliers = self._elimination.solve(
                entries.take(self._entries, axis=1), gradients[batch], transposed=True
            )
            gradients[batch] -= sum_by(entries * multipliers.take(system.rows, axis=1), system.columns, points.shape[1])
        return np.where(np.isfinite(gradients), gradients, 0)

    def _batches(self, trials: Array) -> list[Array]:
        size = max(_BATCH // self.system.work, 1)
        return [trials[at : at + size] for at in range(0, len(trials), size)]

    def _newton(self, points: Array, active: Array) -> tuple[Array, Array]:
        """Newton's method for each pair on its own. A step that makes the residuals much worse is cut to a third."""
        system, slots = self.system, self.system.slots
        solved, objectives = points.copy(), np.full(active.shape, -np.inf)
        trials, before, steps = np.arange(len(points)), points, np.zeros(points.shape)
        least_errors, stalls = np.full(active.shape, np.inf), np.zeros(active.shape, int)
        counts = np.bincount(slots.makers, minlength=system.count)
        for iteration in range(_ITERATIONS):
            check_time()
            linear = system.linearized(points)
            errors = np.sqrt(sum_by(linear.residuals**2, system.makers, system.count))
            newton = self._elimination.solve(linear.entries.take(self._entries, axis=1), -linear.residuals)
            newton = np.where(self._unknowns, newton, 0)
            lengths = np.sqrt(sum_by(newton**2, slots.makers, system.count) / counts)
            tolerance = _TOLERANCE * (100 if iteration >= _LATE else 1)
            done = active & (errors <= 10 * tolerance) & ~(lengths > tolerance)
            objectives[trials] = np.where(done, system.objective(points), objectives[trials])
            solved[trials] = np.where(done[:, slots.makers], points, solved[trials])
            worse = ~(errors <= 2 * least_errors) | ~np.isfinite(lengths)
            stalls = np.where(worse | (errors > 0.9 * least_errors), stalls + 1, 0)
            active = active & ~done & (stalls <= (_STALLS if iteration else 0))
            if not len(going := np.flatnonzero(active.any(axis=1))):
                break
            shortened = np.clip(newton, -_LONGEST_STEP, _LONGEST_STEP)
            before = np.where(worse[:, slots.makers], before, points)[going]
            steps = np.where(active[:, slots.makers], np.where(worse[:, slots.makers], steps / 3, shortened), 0)[going]
            least_errors = np.where(worse, least_errors, np.minimum(errors, least_errors))[going]
            trials, active, stalls, points = trials[going], active[going], stalls[going], slots.moved(before, steps)
        return solved, np.where(np.isfinite(objectives), objectives, -np.inf)
