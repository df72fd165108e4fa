"""Searches for a move by which one decision maker gains. It is a search, not a proof."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .model import Standard

_SMALL_STEPS = np.array([1e-3, 4e-3, 0.015, 0.04])
_ALLOWED_VIOLATION = 1e-10
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Problem:
    """A decision maker at the choices `start`, where its objective is `value` and that objective's terms add to `size`.

    `outcome` takes a row of choices for each trial. It gives the objective, which is NaN where a trial is impossible,
    and a column for each inequality, which is negative where that is broken.
    """

    who: str
    names: list[str]
    start: np.ndarray
    value: float
    size: float
    outcome: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def gain_of(problem: Problem, standard: Standard) -> Iterator[str]:
    """Yields a sentence about the best move that was found, if it gains enough to count."""
    search = _Search(problem, standard.reach)
    count = len(problem.start)
    peaks = search.scan(np.vstack([np.eye(count), np.ones(count)]) if count > 1 else np.eye(1))
    if count > 1:
        # A start beside the reported point leaves a saddle, and follows a constraint that binds.
        for step in (0.05 * np.sin(1 + 2.4 * np.arange(count)), *peaks[:1]):
            if search.gain <= standard.least_gain:
                search.climb(step)
    if search.gain > standard.least_gain:
        moves = zip(problem.names, problem.start, search.best, strict=True)
        moved = ", ".join(f"{name} from {old:.6g} to {new:.6g}" for name, old, new in moves if new != old)
        yield f"{problem.who} gains {search.gain:.2g} of its objective's terms by moving {moved}"


class _Search:
    """Keeps the best feasible point of all that it tries. A step is a change relative to the reported choice."""

    def __init__(self, problem: Problem, reach: float) -> None:
        self._problem, self._reach = problem, reach
        self._scale = np.where(np.abs(problem.start) > 1e-8, problem.start, 1.0)
        self.gain, self.best = 0.0, problem.start

    def _try(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gives the gains, the slacks, and the gains again with minus infinity where a step is infeasible."""
        choices = self._problem.start + steps * self._scale
        values, slacks = self._problem.outcome(choices)
        gains = (values - self._problem.value) / max(self._problem.size, 1e-6)
        feasible = np.where(np.isfinite(gains) & (slacks >= -_ALLOWED_VIOLATION).all(1), gains, -np.inf)
        if feasible.max() > self.gain:
            self.gain, self.best = feasible.max(), choices[feasible.argmax()]
        return gains, slacks, feasible

    def _along(self, directions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        steps = lengths[:, :, None] * directions[:, None, :]
        return self._try(steps.reshape(-1, directions.shape[1]))[2].reshape(lengths.shape)

    def scan(self, directions: np.ndarray) -> np.ndarray:
        """Tries a grid in each direction, and closes in on the other peaks there. Gives their steps, the best first."""
        wide = np.geomspace(1 / self._reach, self._reach, int(20 * np.log(self._reach)) // 2 * 2) - 1
        grid = np.unique([-1, 0, *wide, *_SMALL_STEPS, *-_SMALL_STEPS])
        gains = self._along(directions, np.tile(grid, (len(directions), 1)))
        padded = np.pad(gains, ((0, 0), (1, 1)), constant_values=-np.inf)
        lines, at = np.nonzero((gains > padded[:, :-2]) & (gains >= padded[:, 2:]) & (grid != 0))
        if not len(lines):
            return directions[:0]
        lengths, rows = np.tile(grid, (len(lines), 1)), np.arange(len(lines))
        for _ in range(4):
            below, above = np.maximum(at - 1, 0), np.minimum(at + 1, lengths.shape[1] - 1)
            lengths = np.linspace(lengths[rows, below], lengths[rows, above], 17, axis=1)
            gains = self._along(directions[lines], lengths)
            at = gains.argmax(1)
        return (lengths[rows, at, None] * directions[lines])[np.argsort(-gains.max(1))]

    def climb(self, step: np.ndarray) -> None:
        """Maximizes over all choices together, within the constraints."""
        count, known = len(step), {}
        around = _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

        def local(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if step.tobytes() not in known:
                gains, slacks, _ = self._try(step + around)
                table = np.column_stack([-gains, slacks])
                slopes = np.nan_to_num(table[1 : count + 1] - table[count + 1 :], posinf=0, neginf=0)
                known[step.tobytes()] = np.nan_to_num(table[0], nan=1e3), slopes.T / (2 * _DIFFERENCE)
            return known[step.tobytes()]

        optimize.minimize(
            lambda x: local(x)[0][0],
            step,
            jac=lambda x: local(x)[1][0].copy(),
            method="SLSQP",
            bounds=[(1 / self._reach - 1, self._reach - 1)] * count,
            constraints={"type": "ineq", "fun": lambda x: local(x)[0][1:], "jac": lambda x: local(x)[1][1:]},
            options={"ftol": 1e-11, "maxiter": 25},
        )
