"""Searches for a better choice: near the equilibrium, along lines through it, and on each side of kinks and bounds.

Every gain is that of a point where the equations were solved and the objective evaluated. So the search may miss a gain,
but does not invent one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.arrays import sum_by
from hfdsl.deviation.numerics.reduced_objective import Responses
from hfdsl.deviation.numerics.system import Role, System
from hfdsl.support.array_types import Array
from .boundaries import NEAR, RANKS, Boundaries, ranks_by_role
from .projected_newton import Climber, Position

# How far the scan goes, in log points: in steps of a third and more, up to ten times the choice.
_STEPS = np.log([1.3, 1.8, 2.6, 4, 6.3, 10])
# How many other peaks are climbed for each decision maker.
_PEAKS = 3


@dataclass(frozen=True)
class Best:
    """The best point found for each decision maker, its gain, and that gain over the size of the objective's terms.

    The gains are NaN for one whose problem could not be solved at the equilibrium itself. Where the objective is
    still `rising`, the point is no peak. `on_kinks` marks the slots of the kinks that it is on.
    """

    point: Array
    gains: Array
    relative: Array
    rising: Array
    on_kinks: Array


def best_moves(system: System) -> Best:
    """Searches each decision maker's problem for its best point."""
    return _Search(system).run()


class _Search:
    def __init__(self, system: System) -> None:
        self._system, self._slots = system, system.slots
        slots, self._sizes = system.slots, system.size(system.slots.values)
        self._boundaries = Boundaries(system, self._sizes)
        self._responses = Responses(system, self._boundaries.ranks(slots.values))
        self._start = self._best = self._solved_again()
        self._solvable = np.isfinite(self._start.objectives) & self._responses.is_regular

    def _solved_again(self) -> Position:
        """The equilibrium itself. Next to a jump in an equation Newton's method can circle, so it gets a second try further off."""
        values, everyone = self._slots.values, np.ones((1, self._system.count), bool)
        start = self._responses.solved(values[None], everyone)
        position = Position(start.points[0], start.objectives[0])
        if (failed := np.isinf(start.objectives)).any():
            beside = np.where(self._responses.free, np.clip(values, *self._boundaries.bounds(values)), values)
            start = self._responses.solved(beside[None], failed)
            return position.or_better(Position(start.points[0], start.objectives[0]), self._slots.makers)
        return position

    def run(self) -> Best:
        climber = Climber(self._responses, *self._boundaries.bounds(self._slots.values), self._sizes)
        self._scan(climber)
        self._keep(climber.climbed(self._start, self._solvable, self._start.objectives))
        for responses in self._other_coordinates():
            self._scan(Climber(responses, self._slots.lower, self._slots.upper, self._sizes))
        self._best = self._boundaries.improved(self._best, self._responses.free)
        # At a jump, rounding alone may cross it as the equations are solved again, so the objective as it stood counts too.
        slots = self._slots
        shifts = (np.abs(self._start.point - slots.values) > NEAR * slots.scales) & (slots.roles != Role.SUM)
        stood = np.where(
            sum_by(shifts[None], slots.makers, self._system.count)[0],
            -np.inf,
            self._system.objective(slots.values[None])[0],
        )
        reference = np.fmax(self._start.objectives, stood)
        gains = np.where(self._solvable, np.maximum(self._best.objectives - reference, 0), np.nan)
        sizes = np.fmax(self._sizes, self._system.size(self._best.point))
        on_kinks = self._boundaries.sat_on(self._best.point)
        point = self._system.with_exact_gaps(self._best.point)
        return Best(point, gains, gains / np.maximum(sizes, 1e-300), self._best.rising & self._solvable, on_kinks)

    def _other_coordinates(self) -> Iterator[Responses]:
        """Frees the choices themselves whatever binds, and then the price for the quantity or the other way round.

        A scan in a constraint's slack stays on one part of the feasible set, and a peak that is narrow in the quantity may
        be wide in the price.
        """
        is_bound = (self._boundaries.distances(self._slots.values) <= NEAR).any()
        has_price = (self._slots.roles == Role.IMPLIED).any()
        tried = [self._responses.free]
        for ranks, differs in ((RANKS, is_bound), ({**RANKS, Role.IMPLIED: 3, Role.NAMED: 1}, has_price)):
            if differs and not self._system.is_heavy:
                responses = Responses(self._system, ranks_by_role(self._system, ranks))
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
