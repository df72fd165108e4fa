"""A smoothing Newton method for complementarities, on one compiled system.

Each pair has two positive gaps. A gap's share is its size relative to the equations that it stands in, and so has no units.
The product of the two shares is held at a smoothing parameter, which falls to zero as the errors do.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO, Unknown
from hfdsl.compile.system.system import Point, System
from hfdsl.model.ir.model import Equation
from hfdsl.solve.nonlinear.newton import TOLERANCE, Newton, is_finite, largest, norm
from hfdsl.support.array_types import Array
from .shares import SMALLEST, Shares

_WIDEST, _NARROWEST = 3e-3, 1e-28
# A gap with a smaller share than this is closed.
_CLOSED = 1e-12
# Along a shorter step than this, the equations' sizes are taken to stay as they are.
_SHORT = 0.1
# The longest move, in logs, of the difference that shows how shares change along a step.
_NUDGE = 1e-4
# A longer step than this, in logs, heads for zero and not for a small value.
_PLUNGE = 50
_MOST_STEPS, _MOST_HALVINGS, _MOST_SETTLED, _MOST_WIDENINGS = 80, 10, 4, 2
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gaps:
    """One complementarity's two gaps, whether each is a difference of its sides or the log of their ratio, and the equation of their product."""

    unknowns: tuple[Unknown, Unknown]
    are_absolute: tuple[bool, bool]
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


@dataclass(frozen=True)
class _Step:
    """A Newton step, with the gaps' relative changes split into their shares' `growth` and the `move` of their equations."""

    move: Array
    growth: Array
    changes: Array
    is_long: bool


class SmoothingNewton:
    """Arrays over the gaps have two lines, one for each side of the pairs. If `patient`, the smoothing falls slowly."""

    def __init__(self, system: System, pairs: Sequence[Gaps], patient: bool) -> None:
        self._system, self._newton = system, Newton(system)
        # In a step, the smoothing falls at least by the first factor, and to the square of the error times the second.
        self._decay, self._lead = (0.85, 1.0) if patient else (0.25, 0.003)
        firsts = {x.equation: at for x, at in zip(system.graph.residuals, system.first_rows, strict=False)}
        cells = [np.arange(pair.unknowns[0].size) for pair in pairs]
        self._rows = np.concatenate([firsts[pair.product] + own for pair, own in zip(pairs, cells, strict=True)])
        self._columns = np.hstack(
            [[system.offsets[x] + own for x in pair.unknowns] for pair, own in zip(pairs, cells, strict=True)]
        )
        self._are_absolute = np.hstack([np.outer(x.are_absolute, np.ones(x.unknowns[0].size, bool)) for x in pairs])
        self._measure = Shares(system, [x.unknowns[side] for side in (0, 1) for x in pairs], [x.product for x in pairs])
        self._in_logs = ~system.level_columns[: system.size]
        self._is_other = np.ones(system.size, bool)
        self._is_other[self._columns] = False
        # A variable can drag others down with it, as in `cost = y^2`, so that its share never falls. Once it is seen to
        # be closing, it is measured against the log of the size that it had then.
        self._sizes = np.full(self._columns.shape, -np.inf)

    def _shares(self, point: Point) -> Array:
        shares = self._measure.at(point).reshape(2, -1)
        if self._sizes.max() == -np.inf:
            return shares
        return np.minimum(shares, np.maximum(np.exp(point.x[self._columns] - self._sizes), SMALLEST))

    def _dragging(self, point: Point) -> Array:
        return point.x[self._columns] <= self._sizes

    def _errors(self, point: Point, scales: Array) -> Array:
        errors = point.residuals / scales
        errors[self._rows] = 0
        return errors

    def _centred(self, point: Point, smoothing: float) -> tuple[Point, Array]:
        """The point with the gaps moved back whose product has strayed far from the smoothing, and its shares."""
        shares = self._shares(point)
        astray = np.abs(np.log(shares[0] * shares[1] / smoothing)) > 5
        if not astray.any():
            return point, shares
        astray &= ~self._dragging(point).any(axis=0) & (shares > SMALLEST).all(axis=0)
        x = point.x.copy()
        x[self._columns] += astray * np.log(_balanced(shares[0] - shares[1], smoothing) / shares)
        moved = self._system.evaluate(x)
        return (moved, self._shares(moved)) if is_finite(moved.residuals) else (point, shares)

    def _started(self, closed: Array) -> tuple[Point, float]:
        """Starts each gap at what its inequality leaves, or near zero where it is `closed`. Also gives the first smoothing."""
        x = self._system.start.copy()
        x[self._columns] -= 30 * (closed | ~self._are_absolute)
        point = self._newton.started(x)
        if not self._are_absolute.all():
            rows = self._measure.rows().reshape(2, -1)[~self._are_absolute]
            x = point.x.copy()
            x[self._columns[~self._are_absolute]] = np.log(np.fmax(point.residuals[rows], 1e-13 * point.scales[rows]))
            point = self._system.evaluate(x)
        error = largest(self._errors(point, point.scales))
        return point, float(np.clip(np.nan_to_num(error, nan=1) ** 2, 1e-8, _WIDEST))

    def _step(self, point: Point, shares: Array, smoothing: float) -> _Step:
        residuals = point.residuals.copy()
        residuals[self._rows] = np.maximum(1 - smoothing / (shares[0] * shares[1]), -1)
        move = -self._newton.factor(point)(residuals)
        growth = changes = move[self._columns]
        relative = move if self._in_logs.all() else move / np.where(self._in_logs, 1, np.abs(point.x) + 1)
        in_ratios = largest(changes * shares * ~self._are_absolute)
        plunging = self._are_absolute & (changes < -_PLUNGE) & (shares > 0.01) & (changes[::-1] > _PLUNGE)
        if is_long := bool(max(largest(relative * self._is_other), in_ratios / 10) > _SHORT or plunging.any()):
            nudge = _NUDGE / max(largest(relative), 1)
            growth = np.log(self._shares(self._system.evaluate(point.x + nudge * move)) / shares) / nudge
            growth = np.where(self._are_absolute & (shares > SMALLEST), growth, changes)
            self._sizes = np.where(plunging & (growth > changes / 100), point.x[self._columns], self._sizes)
        move[self._columns] = changes - growth * ~self._dragging(point)
        return _Step(move, growth, changes, is_long)

    def _trials(self, point: Point, step: _Step, shares: Array, smoothing: float) -> Iterator[Array]:
        """Points along the step. A share moves in levels, and where it would cross zero, it stops and its partner opens."""
        dragging, longest = self._dragging(point), largest(step.move * self._in_logs)
        longest = max(longest, largest(step.growth * shares * ~self._are_absolute))
        tries = [(1.0, False)] * (longest < 200) + [(0.5**n, True) for n in range(longest <= 2, _MOST_HALVINGS)]
        for length, is_tamed in tries:
            move = length * step.move
            if is_tamed:
                move = np.where(self._in_logs, _tamed(move), move)
            rise = shares * length * step.growth
            reached = shares + (np.where(self._are_absolute, rise, _tamed(rise)) if is_tamed else rise)
            # A term's share of an equation has a ceiling, which a long step along its tangent would pass.
            reached = np.clip(reached, 0, np.where(self._are_absolute & step.is_long, np.maximum(shares, 1), np.inf))
            moved = _balanced(reached[0] - reached[1], (1 - length) * shares[0] * shares[1] + length * smoothing)
            if dragging.any():
                moved = np.where(dragging, shares, np.where(dragging[::-1], np.maximum(reached, shares / 100), moved))
            move[self._columns] += np.log(moved / shares)
            yield point.x + move

    def _moved(self, point: Point, shares: Array, smoothing: float, ceiling: float) -> tuple[Point, _Step] | None:
        """A point whose errors are below the ceiling, and the step that leads there."""
        try:
            step = self._step(point, shares, smoothing)
        except np.linalg.LinAlgError:
            return None
        for x in self._trials(point, step, shares, smoothing) if is_finite(step.move) else ():
            trial = self._system.evaluate(x)
            if norm(self._errors(trial, point.scales)) <= ceiling and all(map(is_finite, trial.slopes)):
                return trial, step
        return None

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
            error = largest(errors)
            _log.debug("smoothing Newton iteration %d: largest error %.3g, smoothing %.3g", iteration, error, smoothing)
            if not np.isfinite(error):
                reason, settled = "an equation has no value", 0
                break
            if error <= TOLERANCE and np.minimum(*shares).max() <= _CLOSED:
                return self._closed(point, self._first_binds(shares, np.zeros_like(shares)))
            settled = settled + 1 if error < 1e-6 and smoothing < 1e-12 else 0
            merits.append(norm(errors) + np.sqrt(shares[0] @ shares[1]))
            if settled > _MOST_SETTLED and (error <= TOLERANCE or merits[-1] > merits[-3] / 10):
                break
            if len(merits) > 15 and min(merits[-10:]) > 0.9 * min(merits[:-10]):
                reason = "the errors stopped falling"
                break
            smoothing = max(min(self._decay * smoothing, max(self._lead * error**2, smoothing**1.5 / 10)), _NARROWEST)
            if moved := self._moved(point, shares, smoothing, max(merits[-4:])):
                point, changes = moved[0], moved[1].changes
            elif (widenings := widenings + 1) > _MOST_WIDENINGS:
                reason = "no step lowers the errors"
                break
            else:
                smoothing = min(_WIDEST, 1e4 * smoothing)
        return End(point.x, self._first_binds(shares, changes), settled > 0, False, "" if settled else reason)

    def _first_binds(self, shares: Array, changes: Array) -> Array:
        # A gap whose share is fixed, as in a product of powers, shows that it is closing by shrinking at every step.
        shares = np.where((changes < -0.7) & (shares > 1e-3), 0, shares)
        # Where both close, a variable is set to zero, which it could not reach in logs.
        is_tied = (shares.max(axis=0) < 1e-7) & np.not_equal(*self._are_absolute)
        return np.where(is_tied, self._are_absolute[0], np.less(*shares))

    def _closed(self, point: Point, first_binds: Array) -> End:
        residuals, x = point.residuals.copy(), point.x.copy()
        residuals[self._rows] = 0
        x[np.where(first_binds, *self._columns)] = LOG_ZERO
        is_determined = self._newton.judged(replace(point, residuals=residuals)).converged
        is_exact = is_determined and largest(self._errors(self._system.evaluate(x), point.scales)) <= 10 * TOLERANCE
        return End(x if is_exact else point.x, first_binds, True, is_exact)


def _balanced(difference: Array, product: Array | float) -> Array:
    """Two positive shares with this difference and this product."""
    larger = (np.sqrt(difference * difference + 4 * product) + np.abs(difference)) / 2
    return np.where([difference >= 0, difference < 0], larger, product / larger)


def _tamed(logs: Array) -> Array:
    """A long step in logs is read as one in levels."""
    size = np.abs(logs)
    return np.sign(logs) * np.where(size > 2, 2 + np.log(np.maximum(size - 1, 1)), size)
