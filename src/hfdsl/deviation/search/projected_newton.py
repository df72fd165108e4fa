"""Moves the free slots within their bounds, and climbs to a local maximum by a projected Newton method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.arrays import side_by_side, sum_by
from hfdsl.deviation.numerics.reduced_objective import Responses, Trials
from hfdsl.deviation.numerics.system import Role
from hfdsl.support.array_types import Array

# How many free choices a decision maker moves in a climb, and scans one by one: as many as this much work allows, but at
# least the first number and at most the second. If it has more, those with the steepest slopes are taken.
_CLIMB_WORK, _CLIMBED = 50_000, (6, 60)
_SCAN_WORK, _SCANNED = 2_000, (4, 20)
_ITERATIONS = 30
# A climb ends when it has multiplied a choice by this, or divided its distance from an open bound by it.
_FAR = 300
# A choice this far from 1 may sit at a stationary point next to nothing, from which no tenfold move shows any gain.
_EXTREME = 1e8
# The step for second derivatives, which are differences of exact first derivatives.
_DIFFERENCE = 1e-5
# Each iteration tries steps of at most these lengths, in the slots' units.
_RADII = np.array([2, 0.4, 0.05, 3e-3])
# Relative to the objective's terms: a gain not worth a step, and an upward curvature that is not rounding error.
_NO_GAIN, _CONVEX = 1e-13, 1e-6
# How far a point may be outside a bound, in units, and how close a step goes to an open one, as a share of the way.
_OUTSIDE, _TOWARDS = 1e-10, 0.99


@dataclass(frozen=True)
class Position:
    """A point, each decision maker's objective there, and whether that was still rising when the climb left off."""

    point: Array
    objectives: Array
    rising: Array = False

    def or_better(self, other: Position, makers: Array) -> Position:
        """For each decision maker, the better of the two positions. `makers` says whose each slot is."""
        better = other.objectives > self.objectives
        pairs = (other.objectives, self.objectives), (other.rising, self.rising)
        return Position(np.where(better[makers], other.point, self.point), *(np.where(better, *x) for x in pairs))


class Climber:
    """`sizes` are those of the objectives' terms."""

    def __init__(
        self, responses: Responses, lower: Array, upper: Array, sizes: Array, most_climbed: int = _CLIMBED[1]
    ) -> None:
        self._most_climbed = most_climbed
        self._responses, self._slots, self._sizes = responses, responses.system.slots, sizes
        self.lower, self.upper, self._count = lower, upper, responses.system.count
        is_kink = self._slots.roles == Role.KINK
        self._closed = self._slots.lower_closed | is_kink, self._slots.upper_closed | is_kink
        self._work = responses.system.work / self._count

    def _stepped(self, point: Array, moves: Array) -> Array:
        """The points after the moves of the free slots, cut short at their bounds."""
        lower, upper = (
            np.where(closed | np.isinf(bound), bound, point + _TOWARDS * (bound - point))
            for bound, closed in zip((self.lower, self.upper), self._closed, strict=True)
        )
        return np.where(moves != 0, np.clip(self._slots.moved(point, moves), lower, upper), point)

    def _tried(self, starts: Array, wanted: Array) -> Trials:
        """Solves from the starts. A point outside a bound is as bad as one with no solution."""
        trials, slots = self._responses.solved(starts, wanted), self._slots
        room = _OUTSIDE * slots.scales
        outside = (trials.points < np.minimum(slots.lower, slots.values) - room) | (
            trials.points > np.maximum(slots.upper, slots.values) + room
        )
        return Trials(
            trials.points, np.where(sum_by(outside, slots.makers, self._count) > 0, -np.inf, trials.objectives)
        )

    def continued(self, point: Array, moves: Array, wanted: Array, stride: int) -> Trials:
        """Tries the moves. One that fails starts again from the solution `stride` trials earlier, which is a shorter move."""
        targets, free, makers = self._stepped(point, moves), self._responses.free, self._slots.makers
        trials = self._tried(targets, wanted)
        fresh = np.isfinite(trials.objectives)
        while (again := wanted & np.isinf(trials.objectives) & _shifted(fresh, stride)).any():
            more = self._tried(np.where(free, targets, np.roll(trials.points, stride, axis=0)), again)
            fresh = np.isfinite(more.objectives)
            trials = Trials(
                np.where(fresh[:, makers], more.points, trials.points), np.maximum(more.objectives, trials.objectives)
            )
        return trials

    def reached(self, point: Array, slots: Array, values: Array) -> Position:
        """The position at which these free slots have these values."""
        start, wanted = point.copy(), np.zeros((1, self._count), bool)
        start[slots], wanted[0, self._slots.makers[slots]] = values, True
        trials = self._tried(start[None], wanted)
        return Position(trials.points[0], trials.objectives[0])

    def _usable_slopes(self, point: Array) -> tuple[Array, Array]:
        """The objective's slopes, and the free slots that their bounds do not keep from following them."""
        slopes, room = self._responses.gradients(point[None])[0], _OUTSIDE * self._slots.scales
        blocked = ((point <= self.lower + room) & (slopes < 0)) | ((point >= self.upper - room) & (slopes > 0))
        return slopes, self._responses.free & ~blocked & (self.lower < self.upper)

    def _working_set(self, movable: Array, slopes: Array, width: float) -> Array:
        """The slots that each decision maker moves, with the shape (decision makers, width), filled up with -1."""
        found = np.flatnonzero(movable)
        return side_by_side(found, self._slots.makers[found], self._count, -np.abs(slopes[found]))[:, : int(width)]

    def _spread(self, moves: Array, working: Array) -> Array:
        """Moves of the shape (trials, decision makers, width), as moves of all slots."""
        spread = np.zeros((len(moves), len(self._slots.makers)))
        spread[:, working[working >= 0]] = moves[:, working >= 0]
        return spread

    def lines(self, point: Array) -> Array:
        """Directions to scan in: each free slot alone, all together, all in markets together, and the steepest."""
        slots, free = self._slots, self._responses.free
        width = 1 if self._responses.system.is_heavy else np.clip(_SCAN_WORK / self._work, *_SCANNED)
        has_more = np.bincount(slots.makers[free], minlength=self._count).max() > width
        slopes, usable = self._usable_slopes(point) if has_more else (np.zeros(len(point)), free)
        working = self._working_set(free, slopes * usable, width)
        lines = list(self._spread(np.eye(working.shape[1])[:, None] * (working >= 0), working))
        together = free & (slots.roles >= Role.CHOICE)
        for line in (together, together & (slots.roles >= Role.NAMED)):
            line = line & (np.bincount(slots.makers[line], minlength=self._count) > 1)[slots.makers]
            if line.any() and not np.array_equal(line, lines[-1]):
                lines.append(1.0 * line)
        if (is_extreme := free & slots.in_logs & (np.abs(np.log(point)) > np.log(_EXTREME))).any():
            # At the tenfold step of the scan, this line has brought them back to 1.
            lines.append(np.where(is_extreme, -np.log10(point), 0))
        if has_more:
            steepest = np.zeros(self._count)
            np.maximum.at(steepest, slots.makers, np.abs(slopes * usable))
            lines += [length * np.nan_to_num(slopes * usable / steepest[slots.makers]) for length in (1, 0.03)]
        return np.array(lines)

    def slopes_along(self, points: Array, lines: Array) -> Array:
        """The slope of each decision maker's objective at each point, along that point's line."""
        return sum_by(self._responses.gradients(points) * lines, self._slots.makers, self._count)

    def climbed(self, position: Position, wanted: Array, to_beat: Array) -> Position:
        """Climbs for the wanted decision makers. One that is too far below `to_beat` to reach it gives up."""
        start = position.point
        for iteration in range(_ITERATIONS):
            if not wanted.any():
                break
            moves, wanted = self._candidates(position.point, wanted, to_beat - position.objectives, iteration == 0)
            if not wanted.any():
                break
            trials = self._tried(self._stepped(position.point, moves), np.tile(wanted, (len(moves), 1)))
            best = trials.objectives.argmax(axis=0)
            point = trials.points[best[self._slots.makers], np.arange(len(position.point))]
            higher = Position(point, trials.objectives.max(axis=0))
            least = np.maximum(_NO_GAIN * self._sizes, 0.01 * (to_beat - higher.objectives))
            wanted = wanted & (higher.objectives - position.objectives > least)
            position = position.or_better(higher, self._slots.makers)
            wanted &= ~self._runs_off(start, position.point)
        return Position(position.point, position.objectives, wanted | self._runs_off(start, position.point))

    def _runs_off(self, start: Array, point: Array) -> Array:
        """Who has gone so far towards infinity or an open bound that it seems to have no maximum that way."""
        slots = self._slots
        far = self._responses.free & (np.abs(point) > _FAR * np.maximum(np.abs(start), slots.scales))
        for bound, closed in ((slots.lower, slots.lower_closed), (slots.upper, slots.upper_closed)):
            distances = np.maximum(np.abs(start - bound), 1e-6 * np.abs(slots.values - bound))
            far |= ~closed & (_FAR * np.abs(point - bound) < distances)
        return sum_by((far & (slots.roles != Role.SUM))[None], slots.makers, self._count)[0] > 0

    def _candidates(self, point: Array, wanted: Array, deficits: Array, is_first: bool) -> tuple[Array, Array]:
        """Damped Newton steps, and steps along the most convex direction; and who may gain more than its deficit."""
        slopes, usable = self._usable_slopes(point)
        width = (
            2 if self._responses.system.is_heavy else np.clip(_CLIMB_WORK / self._work, _CLIMBED[0], self._most_climbed)
        )
        working = self._working_set(usable & wanted[self._slots.makers], slopes, width)
        if not working.size:
            return np.zeros((0, len(point))), np.zeros_like(wanted)
        gradients = slopes[working] * (working >= 0)
        curvatures, directions = np.linalg.eigh(self._hessians(point, working, gradients))
        along = np.einsum("mij,mi->mj", directions, gradients)
        lengths = along / (np.abs(curvatures) + np.abs(along) / _RADII[:, None, None] + 1e-300)
        is_convex = curvatures[:, -1] > _CONVEX * np.maximum(self._sizes, np.abs(curvatures[:, 0]))
        moves = np.einsum("mij,rmj->rmi", directions, lengths)
        if is_convex.any():
            moves = np.concatenate([moves, np.append(_RADII[:3], -_RADII[:3])[:, None, None] * directions[:, :, -1]])
        # This is about four times what the longest step gains if the objective is quadratic.
        promises = 2 * (lengths[0] * along).sum(axis=1)
        if is_first:
            # A square root at zero curves too sharply for Newton's method to leave it, so the slope alone gets one try.
            steepest = np.abs(gradients).max(axis=1, keepdims=True) + 1e-300
            moves = np.concatenate([moves, [gradients / steepest]])
            promises = np.where(deficits > 0, np.maximum(promises, np.abs(gradients).sum(axis=1)), promises)
        return self._spread(moves, working), wanted & (
            is_convex | (promises > np.maximum(_NO_GAIN * self._sizes, deficits))
        )

    def _hessians(self, point: Array, working: Array, gradients: Array) -> Array:
        """Each decision maker's second derivatives in its working set, from steps that keep inside the bounds."""
        is_real = working >= 0
        near_upper = self._slots.moved(point, np.full(len(point), 2 * _DIFFERENCE)) > self.upper
        steps = np.where(near_upper[working], -_DIFFERENCE, _DIFFERENCE)
        moves = self._spread(np.eye(working.shape[1])[:, None] * steps, working)
        trials = self._responses.solved(self._slots.moved(point, moves), is_real.T)
        changes = self._responses.gradients(trials.points)[:, working] - gradients
        known = np.isfinite(trials.objectives).T
        hessians = np.where(known[:, :, None] & known[:, None], changes.swapaxes(0, 1) / steps[:, :, None], 0)
        return (hessians + hessians.swapaxes(1, 2)) / 2


def _shifted(values: Array, by: int) -> Array:
    return np.concatenate([np.zeros_like(values[:by]), values[:-by]])
