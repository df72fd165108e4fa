"""A smoothing Newton method for complementarities, on one compiled system.

Each pair has two positive gaps. A gap's share is its size relative to the equations that it stands in, and so has no units.
The product of the two shares is held at a smoothing parameter, which falls to zero as the errors do.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..compile.graph import LOG_ZERO, Unknown
from ..compile.system import Point, System
from ..data.cells import Array
from ..model.checked import Equation
from .newton import TOLERANCE, Newton
from .shares import SMALLEST, Shares

_WIDEST, _NARROWEST = 3e-3, 1e-28
# A gap with a smaller share than this is closed.
_CLOSED = 1e-12
# The longest move, in logs, of the difference that shows how shares change along a step.
_NUDGE = 1e-4
# A longer step than this, in logs, heads for zero and not for a small value.
_PLUNGE = 50
_MOST_STEPS, _MOST_HALVINGS, _MOST_SETTLED, _MOST_WIDENINGS = 80, 10, 4, 2
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gaps:
    """One complementarity's two gaps, whether each is a variable of the model, and the equation of their product."""

    unknowns: tuple[Unknown, Unknown]
    are_variables: tuple[bool, bool]
    product: Equation


@dataclass(frozen=True)
class End:
    """Where the method stopped, and for each row of the pairs whether its first gap is the one that closes.

    If `is_near`, the equations hold roughly. If `is_exact`, they hold with those gaps at zero and determine the point.
    """

    x: Array
    first_binds: Array
    is_near: bool
    is_exact: bool
    reason: str = ""


class SmoothingNewton:
    """Arrays over the gaps have two lines, one for each side of the pairs. The smoothing falls at least by `decay` in a step."""

    def __init__(self, system: System, pairs: Sequence[Gaps], decay: float) -> None:
        self._system, self._newton, self._decay = system, Newton(system), decay
        firsts = {x.equation: at for x, at in zip(system.graph.residuals, system.first_rows, strict=False)}
        cells = [np.arange(pair.unknowns[0].size) for pair in pairs]
        self._rows = np.concatenate([firsts[pair.product] + own for pair, own in zip(pairs, cells, strict=True)])
        self._columns = np.hstack(
            [[system.offsets[x] + own for x in pair.unknowns] for pair, own in zip(pairs, cells, strict=True)]
        )
        self._are_variables = np.repeat([pair.are_variables for pair in pairs], [*map(len, cells)], axis=0).T
        self._measure, self._in_logs = Shares(system, self._columns, self._rows), ~system.level_columns[: system.size]
        # A variable can drag others down with it, as in `cost = y^2`, so that its share never falls. Once it is seen to
        # be closing, it is measured against the log of the size that it had then.
        self._sizes = np.full(self._columns.shape, -np.inf)

    def _shares(self, point: Point) -> Array:
        return np.minimum(self._measure.at(point), np.maximum(np.exp(point.x[self._columns] - self._sizes), SMALLEST))

    def _dragging(self, point: Point) -> Array:
        return point.x[self._columns] <= self._sizes

    def _errors(self, point: Point, scales: Array) -> Array:
        errors = point.residuals / scales
        errors[self._rows] = 0
        return errors

    def _centred(self, point: Point, smoothing: float) -> tuple[Point, Array]:
        """The point with the gaps moved back whose product has strayed far from the smoothing, and its shares."""
        shares = self._shares(point)
        astray = np.abs(np.log(shares.prod(axis=0) / smoothing)) > 5
        astray &= ~self._dragging(point).any(axis=0) & (shares > SMALLEST).all(axis=0)
        if not astray.any():
            return point, shares
        x = point.x.copy()
        x[self._columns] += astray * np.log(_balanced(shares, smoothing) / shares)
        moved = self._system.evaluate(x)
        return (moved, self._shares(moved)) if np.isfinite(moved.residuals).all() else (point, shares)

    def _started(self, closed: Array) -> tuple[Point, float]:
        """Starts each gap at what its inequality leaves, or near zero where it is `closed`. Also gives the first smoothing."""
        system = self._system
        x = system.start.copy()
        x[self._columns] -= 30 * (closed | ~self._are_variables)
        point = self._newton.started(x)
        own = self._measure.entries[~self._are_variables.ravel()[self._measure.places]]
        rows, columns = (places[own] for places in system.pattern)
        x = point.x.copy()
        x[columns] = np.log(np.fmax(point.residuals[rows], 1e-13 * point.scales[rows]))
        point = system.evaluate(x)
        error = np.abs(self._errors(point, point.scales)).max()
        return point, float(np.clip(np.nan_to_num(error, nan=1) ** 2, 1e-8, _WIDEST))

    def _trials(self, point: Point, step: Array, shares: Array, smoothing: float) -> Iterator[Array]:
        """Points along the step. A gap moves in levels, and where it would cross zero, it stops and its partner opens."""
        nudge = _NUDGE / max(np.abs(step[self._in_logs]).max(), 1)
        growth = np.log(self._shares(self._system.evaluate(point.x + nudge * step)) / shares) / nudge
        # What is left of a gap's step is the move in the equation that it is a share of.
        step, changes = step.copy(), step[self._columns]
        growth = np.where(self._are_variables & (shares > SMALLEST), growth, changes)
        closing = (changes < -_PLUNGE) & (growth > changes / 100) & (shares > 0.01) & (changes[::-1] > _PLUNGE)
        self._sizes = np.where(closing, point.x[self._columns], self._sizes)
        dragging = self._dragging(point)
        step[self._columns] -= growth * ~dragging
        others = np.where(self._in_logs, np.abs(step), 0)
        tries = [(1.0, False)] * bool(2 < others.max() < 200) + [(0.5**n, True) for n in range(_MOST_HALVINGS)]
        for length, is_tamed in tries:
            move = length * step
            if is_tamed:
                move = np.where(self._in_logs, _tamed(move), move)
            reached = shares * np.maximum(1 + length * growth, 0)
            reached = np.where(self._are_variables, np.minimum(reached, np.maximum(shares, 1)), reached)
            product = (1 - length) * shares.prod(axis=0) + length * smoothing
            moved = np.where(dragging.any(axis=0), np.maximum(reached, shares / 100), _balanced(reached, product))
            move[self._columns] += np.log(moved / shares) * ~dragging
            yield point.x + move

    def _moved(self, point: Point, shares: Array, smoothing: float, ceiling: float) -> tuple[Point | None, Array]:
        """A point whose errors are below the ceiling, and the relative change in the gaps that Newton's step calls for."""
        residuals = point.residuals.copy()
        residuals[self._rows] = np.maximum(1 - smoothing / shares.prod(axis=0), -1)
        step = -self._newton.factor(point)(residuals)
        for x in self._trials(point, step, shares, smoothing) if np.isfinite(step).all() else ():
            trial = self._system.evaluate(x)
            if _norm(self._errors(trial, point.scales)) <= ceiling and np.isfinite(trial.jacobian).all():
                return trial, step[self._columns]
        return None, step[self._columns]

    def solve(self, closed: Array) -> End:
        """`closed` says which gaps are known to be zero at the start."""
        with np.errstate(all="ignore"):
            return self._iterate(*self._started(closed))

    def _iterate(self, point: Point, smoothing: float) -> End:
        merits: list[float] = []
        changes, settled, widenings = np.zeros(self._columns.shape), 0, 0
        reason = f"{_MOST_STEPS} iterations were not enough"
        for iteration in range(_MOST_STEPS):
            point, shares = self._centred(point, smoothing)
            errors = self._errors(point, point.scales)
            error, slack = np.abs(errors).max(), np.sqrt(shares.prod(axis=0).sum())
            first_binds = self._first_binds(shares, changes)
            _log.debug("smoothing Newton iteration %d: largest error %.3g, smoothing %.3g", iteration, error, smoothing)
            if not np.isfinite(error):
                return End(point.x, first_binds, False, False, "an equation has no value")
            if error <= TOLERANCE and shares.min(axis=0).max() <= _CLOSED:
                return self._closed(point, self._first_binds(shares, np.zeros_like(shares)))
            settled = settled + 1 if error < 1e-6 and smoothing < 1e-12 else 0
            merits.append(_norm(errors) + slack)
            if settled > _MOST_SETTLED:
                break
            if len(merits) > 20 and min(merits[-15:]) > 0.9 * min(merits[:-15]):
                reason = "the errors stopped falling"
                break
            smoothing = max(min(self._decay * smoothing, max(error**2, smoothing**1.5 / 10)), _NARROWEST)
            try:
                moved, changes = self._moved(point, shares, smoothing, max(merits[-4:]))
            except np.linalg.LinAlgError:
                moved = None
            if moved is None:
                if (widenings := widenings + 1) > _MOST_WIDENINGS:
                    reason = "no step lowers the errors"
                    break
                smoothing = min(_WIDEST, 1e4 * smoothing)
            point = moved or point
        return End(point.x, first_binds, settled > 0, False, "" if settled else reason)

    def _first_binds(self, shares: Array, changes: Array) -> Array:
        # A gap whose share is fixed, as in a product of powers, shows that it is closing by shrinking at every step.
        shares = np.where((changes < -0.7) & (shares > 1e-3), 0, shares)
        # Where both close, a variable is set to zero, which it could not reach in logs.
        is_tied = (shares.max(axis=0) < 1e-7) & np.not_equal(*self._are_variables)
        return np.where(is_tied, self._are_variables[0], np.less(*shares))

    def _closed(self, point: Point, first_binds: Array) -> End:
        residuals, x = point.residuals.copy(), point.x.copy()
        residuals[self._rows] = 0
        x[np.where(first_binds, *self._columns)] = LOG_ZERO
        is_determined = self._newton.judged(replace(point, residuals=residuals)).converged
        is_exact = is_determined and np.abs(self._errors(self._system.evaluate(x), point.scales)).max() <= 10 * TOLERANCE
        return End(x if is_exact else point.x, first_binds, True, is_exact)


def _balanced(shares: Array, product: Array | float) -> Array:
    """Positive shares with the same difference as these, and this product."""
    difference = shares[0] - shares[1]
    larger = (np.hypot(difference, 2 * np.sqrt(product)) + np.abs(difference)) / 2
    return np.where([difference >= 0, difference < 0], larger, product / larger)


def _tamed(logs: Array) -> Array:
    """A long step in logs is read as one in levels."""
    size = np.abs(logs)
    return np.sign(logs) * np.where(size > 2, 2 + np.log(np.maximum(size - 1, 1)), size)


def _norm(values: Array) -> float:
    return float(np.sqrt(np.einsum("i,i", values, values)))
