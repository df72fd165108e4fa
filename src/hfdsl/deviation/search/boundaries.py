"""Tries the points at which an objective is not smooth: both sides of each kink, and each bound or inequality."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from hfdsl.deviation.numerics.arrays import side_by_side
from hfdsl.deviation.numerics.reduced_objective import Responses
from hfdsl.deviation.numerics.system import Role, System
from hfdsl.support.array_types import Array
from .projected_newton import Climber, Position

# Which slots are left free where the equations allow it: those of high rank.
RANKS = {Role.IMPLIED: 1, Role.CHOICE: 2, Role.NAMED: 3}
_ON_BOUNDARY, _FORCED = 4, 5
# A slot this close to a bound or a kink, in its units, is on it.
NEAR = 1e-7
# How far from a kink its two sides are tried. It is well above the error of the equations.
_BESIDE = 1e-8
# For each decision maker, the nearest are tried: this many bounds, and as many kinks as this much work allows, within a range.
_BOUNDS, _KINK_WORK, _KINKS = 8, 200_000, (8, 200)
# This many of the nearest kinks are also crossed two at a time, or each with a bound: a subsidy may need two thresholds to
# be met, and one plant may be worth opening only if another closes.
_PAIRED = 4
# A climb from a boundary moves this many choices. The next round of the check finishes what that leaves.
_CLIMBED = 6


def ranks_by_role(system: System, ranks: Mapping[Role, int]) -> Array:
    return np.array([ranks.get(role, 0) for role in Role])[system.slots.roles]


class Boundaries:
    """`sizes` are those of the objectives' terms."""

    def __init__(self, system: System, sizes: Array) -> None:
        self._system, self._slots, self._sizes = system, system.slots, sizes
        self._is_kink = system.slots.roles == Role.KINK

    def _kinks_near(self, point: Array) -> Array:
        """The value of each slot at its nearest kink, if it has one."""
        return np.where(self._slots.is_step, np.round(point), 0)

    def distances(self, point: Array) -> Array:
        """How far each slot is from its kink or its nearest closed bound. It is infinite for those that have none."""
        slots = self._slots
        lower = np.where(self._is_kink, self._kinks_near(point), np.where(slots.lower_closed, slots.lower, -np.inf))
        upper = np.where(slots.upper_closed, slots.upper, np.inf)
        distances = np.minimum(np.abs(point - lower), np.abs(upper - point)) / slots.scales
        return np.where(slots.roles > Role.FOLLOWER, distances, np.inf)

    def ranks(self, point: Array) -> Array:
        """What binds at the point is left free, so that a move can keep to it."""
        return np.where(self.distances(point) <= NEAR, _ON_BOUNDARY, ranks_by_role(self._system, RANKS))

    def bounds(self, point: Array) -> tuple[Array, Array]:
        """The slots' bounds. A decision maker that is on a kink keeps to its side of it, and one on an equality stays there."""
        slots, is_on = self._slots, self._is_kink & (self.distances(point) <= NEAR)
        kinks = self._kinks_near(point)
        lower = np.where(is_on & (point >= kinks), kinks + _BESIDE * slots.scales, slots.lower)
        upper = np.where(is_on & (point < kinks), kinks - _BESIDE * slots.scales, slots.upper)
        return np.where(is_on & slots.is_equality, point, lower), np.where(is_on & slots.is_equality, point, upper)

    def sat_on(self, point: Array) -> Array:
        """The kinks that the point is on. Of several that lie at one place, one stands for all: an equality, if there is any."""
        is_on = self._is_kink & (self.distances(point) <= NEAR)
        if np.bincount(self._slots.makers[is_on], minlength=1).max() <= 1:
            return is_on
        return is_on & Responses(self._system, np.where(is_on, _FORCED + self._slots.is_equality, 0)).free

    def improved(self, best: Position, free: Array) -> Position:
        """Tries the boundaries one after another, each from the best point so far. `free` slots have been scanned."""
        slots, distances, work = self._slots, self.distances(best.point), self._system.work / self._system.count
        has_two = np.bincount(slots.makers[free], minlength=self._system.count) > 1
        kinks = self._nearest(self._is_kink, distances, int(np.clip(_KINK_WORK / work, *_KINKS)))
        # The scan took each free slot to its bounds, but left the other choices as they were.
        is_untried = ~free | (has_two[slots.makers] & (distances > NEAR))
        bounds = self._nearest(np.isfinite(distances) & ~self._is_kink & is_untried, distances, _BOUNDS)
        for column in (*kinks, *bounds):
            start, forced = best.point, column[column >= 0]
            responses = self._with_free(forced, start)
            forced = forced[responses.free[forced]]
            for side, own in ((1, forced), (-1, forced), (0, forced[slots.is_equality[forced]])):
                best = self._tried(responses, start, own, np.full(len(own), side), best)
            for shift, side in product((-1, 1), repeat=2) if len(own := forced[slots.is_step[forced]]) else ():
                best = self._tried(responses, start, own, np.full(len(own), side), best, shift)
            if len(kinks) > 1 and len(own := forced[self._is_kink[forced] & ~slots.is_equality[forced]]):
                best = self._on_kinks(responses, start, own, best)
        for one, other in (*combinations(kinks[:_PAIRED], 2), *product(kinks[:_PAIRED], bounds[:_PAIRED])):
            if (own := has_two & (one >= 0) & (other >= 0)).any():
                pairs = np.array([one[own], other[own]])
                responses = self._with_free(pairs.ravel(), best.point)
                forced = pairs[:, responses.free[pairs].all(axis=0)].ravel()
                best = self._tried(responses, best.point, forced, self._far_sides(best.point)[forced], best)
        return best

    def _on_kinks(self, responses: Responses, start: Array, forced: Array, best: Position) -> Position:
        """Tries the kinks themselves, which a band such as `abs(x) < 1e-9` can set apart from both of their sides."""
        raised = Position(best.point, best.objectives + 10 * NEAR * self._sizes)
        found = self._tried(responses, start, forced, np.zeros(len(forced)), raised)
        # Otherwise a kink is only one of its sides, and rounding would decide which.
        better = np.where(found.objectives > raised.objectives, found.objectives, -np.inf)
        return best.or_better(Position(found.point, better, found.rising), self._slots.makers)

    def _far_sides(self, point: Array) -> Array:
        across = np.where(
            self._slots.is_equality & (self.distances(point) > NEAR),
            0,
            np.where(point <= self._kinks_near(point), 1, -1),
        )
        return np.where(self._is_kink, across, np.where(self._slots.lower_closed, 1, -1))

    def _nearest(self, among: Array, distances: Array, count: int) -> Array:
        """Each decision maker's nearest slots, with the shape (at most `count`, decision makers), filled up with -1."""
        found = np.flatnonzero(among)
        return side_by_side(found, self._slots.makers[found], self._system.count, distances[found]).T[:count]

    def _with_free(self, forced: Array, point: Array) -> Responses:
        ranks = self.ranks(point)
        ranks[forced] = _FORCED
        return Responses(self._system, ranks)

    def _tried(
        self, responses: Responses, start: Array, forced: Array, sides: Array, best: Position, shift: int = 0
    ) -> Position:
        """Moves the forced slots to their boundaries and climbs from there.

        A side of 1 is a lower bound or just above a kink, -1 an upper bound or just below, and 0 the kink itself.
        With `shift`, it is that many steps on from the nearest one.
        """
        slots, (lower, upper), is_kink = self._slots, self.bounds(start), self._is_kink[forced]
        closed = [np.where(slots.lower_closed, slots.lower, np.nan), np.where(slots.upper_closed, slots.upper, np.nan)]
        kinks = self._kinks_near(start)[forced] + shift
        ends = np.where(
            is_kink,
            kinks + sides * _BESIDE * slots.scales[forced],
            np.where(sides > 0, closed[0][forced], closed[1][forced]),
        )
        # The way back to the start has been scanned, so only a kink's far side leaves room to climb away from it.
        is_open = is_kink & ((sides * (start[forced] - kinks) < 0) | (self.distances(start)[forced] <= NEAR))
        forced, sides, ends, is_open = (x[np.isfinite(ends)] for x in (forced, sides, ends, is_open))
        if not len(forced):
            return best
        lower[forced] = np.where(is_open & (sides < 0), -np.inf, ends)
        upper[forced] = np.where(is_open & (sides > 0), np.inf, ends)
        climber = Climber(responses, lower, upper, self._sizes, _CLIMBED)
        position = climber.reached(start, forced, ends)
        return best.or_better(
            climber.climbed(position, np.isfinite(position.objectives), best.objectives), slots.makers
        )
