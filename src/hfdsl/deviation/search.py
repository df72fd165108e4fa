"""Searches for a better choice: near the equilibrium, along lines through it, and on each side of kinks and bounds.

Every gain is that of a point where the equations were solved and the objective evaluated. So the search may miss a gain,
but does not invent one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..data.cells import Array
from .arrays import side_by_side, sum_by
from .climbing import Climber, Position
from .responses import Responses
from .system import Role, System

# How far the scan goes, in log points: in steps of a third and more, up to ten times the choice.
_STEPS = np.log([1.3, 1.8, 2.6, 4, 6.3, 10])
# A slot this close to a bound or a kink, in its units, is on it.
_NEAR = 1e-7
# How far from a kink its two sides are tried. It is well above the error of the equations.
_BESIDE = 1e-8
# For each decision maker: how many other peaks are climbed, and how many kinks and bounds are tried, the nearest first.
_PEAKS, _BOUNDARIES = 3, 8
# Which slots are left free where the equations allow it: those of high rank.
_RANKS = {Role.IMPLIED: 1, Role.CHOICE: 2, Role.NAMED: 3}
_ON_BOUNDARY, _FORCED = 4, 5


@dataclass(frozen=True)
class Best:
    """The best point found for each decision maker, its gain, and that gain over the size of the objective's terms.

    The gains are NaN for one whose problem could not be solved at the equilibrium itself. Where the objective is
    still `rising`, the point is no peak.
    """

    point: Array
    gains: Array
    relative: Array
    rising: Array


def best_moves(system: System) -> Best:
    """Searches each decision maker's problem for its best point."""
    return _Search(system).run()


class _Search:
    def __init__(self, system: System) -> None:
        self._system, self._slots = system, system.slots
        slots = system.slots
        is_kink = slots.roles == Role.KINK
        to_lower = np.where(is_kink, 0, np.where(slots.lower_closed, slots.lower, -np.inf))
        to_upper = np.where(slots.upper_closed, slots.upper, np.inf)
        self._distances = np.minimum(np.abs(slots.values - to_lower), np.abs(to_upper - slots.values)) / slots.scales
        self._distances[slots.roles <= Role.FOLLOWER] = np.inf
        self._sizes = system.size(slots.values)
        self._responses = Responses(system, self._ranks())
        start = self._responses.solved(slots.values[None], np.ones((1, system.count), bool))
        self._start = self._best = Position(start.points[0], start.objectives[0])
        self._solvable = np.isfinite(self._start.objectives) & self._responses.is_regular

    def _by_role(self, ranks: dict[Role, int]) -> Array:
        return np.array([ranks.get(role, 0) for role in Role])[self._slots.roles]

    def _ranks(self) -> Array:
        """What binds is left free, so that a move can keep to it."""
        return np.where(self._distances <= _NEAR, _ON_BOUNDARY, self._by_role(_RANKS))

    def _bounds(self) -> tuple[Array, Array]:
        """The slots' bounds. A decision maker that is on a kink keeps to its side of it."""
        slots = self._slots
        is_on = (slots.roles == Role.KINK) & (self._distances <= _NEAR)
        lower = np.where(is_on & (slots.values >= 0), _BESIDE * slots.scales, slots.lower)
        return lower, np.where(is_on & (slots.values < 0), -_BESIDE * slots.scales, slots.upper)

    def run(self) -> Best:
        climber = Climber(self._responses, *self._bounds(), self._sizes)
        self._scan(climber)
        self._keep(climber.climbed(self._start, self._solvable, self._start.objectives))
        for responses in self._other_coordinates():
            self._scan(Climber(responses, self._slots.lower, self._slots.upper, self._sizes))
        self._try_boundaries()
        # At a jump, rounding alone may cross it as the equations are solved again, so the objective as it stood counts too.
        slots = self._slots
        shifts = (np.abs(self._start.point - slots.values) > _NEAR * slots.scales) & (slots.roles != Role.SUM)
        stood = np.where(
            sum_by(shifts[None], slots.makers, self._system.count)[0],
            -np.inf,
            self._system.objective(slots.values[None])[0],
        )
        reference = np.fmax(self._start.objectives, stood)
        gains = np.where(self._solvable, np.maximum(self._best.objectives - reference, 0), np.nan)
        sizes = np.fmax(self._sizes, self._system.size(self._best.point))
        return Best(self._best.point, gains, gains / np.maximum(sizes, 1e-300), self._best.rising & self._solvable)

    def _other_coordinates(self) -> Iterator[Responses]:
        """Frees the choices themselves whatever binds, and then the price for the quantity or the other way round.

        A scan in a constraint's slack stays on one part of the feasible set, and a peak that is narrow in the quantity may
        be wide in the price.
        """
        is_bound, has_price = (self._distances <= _NEAR).any(), (self._slots.roles == Role.IMPLIED).any()
        tried = [self._responses.free]
        for ranks, differs in ((_RANKS, is_bound), ({**_RANKS, Role.IMPLIED: 3, Role.NAMED: 1}, has_price)):
            if differs and not self._system.is_heavy:
                responses = Responses(self._system, self._by_role(ranks))
                if not any(np.array_equal(responses.free, x) for x in tried):
                    tried.append(responses.free)
                    yield responses

    def _keep(self, position: Position) -> None:
        self._best = self._best.or_better(position, self._slots.makers)

    def _scan(self, climber: Climber) -> None:
        """Tries points along lines, and climbs from those at which the objective rises again."""
        slots, count = self._slots, self._system.count
        lines = climber.lines(self._start.point)
        if not len(lines):
            return
        lines, steps = np.concatenate([lines, -lines]), _STEPS[2::3] if self._system.is_heavy else _STEPS
        moves = steps[:, None, None] * lines
        # A slot in levels goes to a tenth and ten times its scale, or as far down as up if it can be negative.
        moves = np.where(
            slots.in_logs, moves, np.where(slots.lower < 0, np.sign(moves) * np.expm1(np.abs(moves)), np.expm1(moves))
        )
        # The longest move goes all the way to a closed bound.
        for is_closed, bound, sign in ((slots.lower_closed, slots.lower, -1), (slots.upper_closed, slots.upper, 1)):
            moves[-1] = np.where(is_closed & np.isfinite(bound) & (sign * lines >= 1), sign * np.inf, moves[-1])
        wanted = np.tile((sum_by(np.abs(lines), slots.makers, count) > 0) & self._solvable, (len(steps), 1))
        trials = climber.continued(self._start.point, moves.reshape(len(wanted), -1), wanted, len(lines))
        values = trials.objectives.reshape(len(steps), len(lines), count)
        # An objective whose terms are all zero is measured against what a move would change.
        least = np.abs(values[0] - self._start.objectives).min(axis=0)
        np.fmax(self._sizes, 1e-3 * least, out=self._sizes, where=np.isfinite(least))
        slopes = climber.slopes_along(trials.points, np.tile(lines, (len(steps), 1))).reshape(values.shape)
        previous = np.concatenate([np.broadcast_to(self._start.objectives, values[:1].shape), values[:-1]])
        noise = 1e-7 * (self._sizes + np.abs(values))
        rises = (
            ((values > previous + noise) & np.isfinite(previous))
            | (slopes > noise)
            | (values > self._start.objectives + noise)
        )
        promising = np.where(rises, values, -np.inf)
        for _ in range(_PEAKS):
            step, line = np.unravel_index(promising.reshape(-1, count).argmax(axis=0), values.shape[:2])
            heights = promising[step, line, np.arange(count)]
            if not np.isfinite(heights).any():
                break
            point = trials.points[(step * len(lines) + line)[slots.makers], np.arange(len(slots.makers))]
            self._keep(climber.climbed(Position(point, heights), np.isfinite(heights), self._best.objectives))
            promising[:, line, np.arange(count)] = -np.inf

    def _try_boundaries(self) -> None:
        """Moves to each kink, and to each bound or inequality that is not a free slot's, and climbs from there."""
        slots = self._slots
        found = np.flatnonzero(np.isfinite(self._distances) & (~self._responses.free | (slots.roles == Role.KINK)))
        nearest = side_by_side(found, slots.makers[found], self._system.count, self._distances[found])
        for column in nearest.T[:_BOUNDARIES]:
            forced, ranks = column[column >= 0], self._ranks()
            ranks[forced] = _FORCED
            responses = Responses(self._system, ranks)
            for side in (1, -1):
                self._try_side(responses, forced[responses.free[forced]], side)

    def _try_side(self, responses: Responses, forced: Array, side: int) -> None:
        """Tries these slots at their lower bounds and just above their kinks, or with a `side` of -1 the other way round."""
        slots, (lower, upper) = self._slots, self._bounds()
        is_kink = slots.roles[forced] == Role.KINK
        is_closed, bound = (slots.lower_closed, slots.lower) if side > 0 else (slots.upper_closed, slots.upper)
        ends = np.where(is_kink, side * _BESIDE * slots.scales[forced], np.where(is_closed, bound, np.nan)[forced])
        # The way back to the equilibrium has been scanned, so only a kink's far side leaves room to climb away from it.
        is_open = is_kink & ((side * slots.values[forced] < 0) | (self._distances[forced] <= _NEAR))
        forced, ends, is_open = (x[np.isfinite(ends)] for x in (forced, ends, is_open))
        lower[forced] = np.where(is_open & (side < 0), -np.inf, ends)
        upper[forced] = np.where(is_open & (side > 0), np.inf, ends)
        if len(forced):
            climber = Climber(responses, lower, upper, self._sizes)
            position = climber.reached(self._start.point, forced, ends)
            self._keep(climber.climbed(position, np.isfinite(position.objectives), self._best.objectives))
