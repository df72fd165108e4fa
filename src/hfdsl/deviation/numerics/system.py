"""The decision makers' problems in numbers: slots for what moves, the equations between them, and the objectives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array
from .arrays import sum_by
from .autodiff import Tape

# From this much work on, a trial takes milliseconds.
_HEAVY = 40_000


class Unchecked(ModelError):
    """The check cannot work this problem out."""


class Role(IntEnum):
    """What a slot holds."""

    SUM = 0
    FOLLOWER = 1  # A variable of a market that the decision maker does not choose.
    SLACK = 2  # The room left in an inequality.
    KINK = 3  # The difference between the two sides of a comparison.
    CHOICE = 4  # A chosen variable that is neither of the next two.
    NAMED = 5  # Of a market's price and quantity, the one that stands after `over`.
    IMPLIED = 6  # The other one.


@dataclass(frozen=True)
class Slots:
    """An array for each property of the slots. Those `in_logs` move in proportion, and others in steps of their `scale`."""

    makers: Array
    values: Array
    roles: Array
    scales: Array
    in_logs: Array
    lower: Array
    upper: Array
    lower_closed: Array
    upper_closed: Array
    # Whether a kink is that of `==` or `!=`, so that the kink itself is better or worse than both of its sides.
    is_equality: Array = False
    # Whether it is that of `floor` or `ceil`, and so lies at every whole number and not at zero alone.
    is_step: Array = False

    @staticmethod
    def joined(parts: Sequence[Slots]) -> Slots:
        columns = ([np.broadcast_to(getattr(x, own.name), len(x.makers)) for x in parts] for own in fields(Slots))
        return Slots(*map(np.concatenate, columns))

    def units(self, points: Array) -> Array:
        """What a step of one stands for at each point. A sum can fall to zero, as profit does when nothing is sold."""
        return np.where(self.in_logs, np.abs(points) + 1e-9 * self.scales * (self.roles == Role.SUM), self.scales)

    def moved(self, points: Array, steps: Array) -> Array:
        """The points after steps that are measured in their units."""
        return np.where(self.in_logs, points * np.exp(steps), points + steps * self.scales)


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums that fill consecutive slots. Each row of the tape is a term; terms that cannot move are in `fixed`."""

    tape: Tape
    term: int
    groups: Array
    fixed: Array
    slots: slice

    def fill(self, points: Array) -> list[Array]:
        """Writes the sums into the points, and returns the values of the tape."""
        values = self.tape.values(points)
        terms = np.broadcast_to(values[self.term], (len(points), self.tape.size))
        points[:, self.slots] = self.fixed + sum_by(terms, self.groups, len(self.fixed))
        return values


@dataclass(frozen=True, eq=False)
class Equations:
    """An equation for each row of the tape, between two of its steps. `sizes` are those of its terms at the equilibrium."""

    tape: Tape
    left: int
    right: int
    makers: Array
    sizes: Array


@dataclass(frozen=True)
class Linearization:
    """The residuals and the Jacobian's entries at each trial point, with each row scaled to the size of its terms."""

    residuals: Array
    entries: Array


class System:
    """A sum is worked out from its terms, but has a row in the Jacobian too, which keeps that matrix sparse.

    `objectives` are the slots that add up to each decision maker's objective. `sizes` are those that add up to the size of
    its terms, and only `size_sums` fill them.
    """

    def __init__(
        self,
        count: int,
        slots: Slots,
        equations: list[Equations],
        sums: list[Sums],
        objectives: Array,
        size_sums: list[Sums],
        sizes: Array,
    ) -> None:
        self.count, self.slots, self.objectives = count, slots, objectives
        self._equations, self._sums, self._size_sums, self._sizes = equations, sums, size_sums, sizes
        self.makers = np.concatenate([*(x.makers for x in equations), *(slots.makers[x.slots] for x in sums)])
        rows, columns, first = [], [], 0
        for block in equations:
            rows += [first + read.rows for read in block.tape.reads]
            columns += [read.slots for read in block.tape.reads]
            first += block.tape.size
        self._equation_count = first
        term_sizes = np.concatenate([np.zeros(0), *(x.sizes for x in equations)])
        self._term_sizes = np.where(term_sizes > 0, term_sizes, np.inf)
        for own in sums:
            rows += [*(first + own.groups[read.rows] for read in own.tape.reads), first + np.arange(len(own.fixed))]
            columns += [*(read.slots for read in own.tape.reads), np.arange(own.slots.start, own.slots.stop)]
            first += len(own.fixed)
        width = len(slots.makers)
        self.has_row = np.zeros(width, bool)
        for own in sums:
            self.has_row[own.slots] = True
        codes, self._merged = np.unique(np.concatenate(rows) * width + np.concatenate(columns), return_inverse=True)
        self.rows, self.columns = codes // width, codes % width
        # Whether each equation is read in logs, which makes a product of powers linear. At first none is.
        self._in_logs, self._least_size = np.zeros(self._equation_count, bool), np.zeros(len(self.makers))
        self._scale_sums()
        self._scale_gaps()
        self._settle_forms()

    def _scale_sums(self) -> None:
        """Measures a sum that is near zero, as profit is under free entry, by how much its terms can move it."""
        slots, points = self.slots, self.slots.values[None].copy()
        for sums in self._sums:
            slopes, units = sums.tape.slopes(sums.fill(points), {sums.term: np.ones(())}), slots.units(slots.values)
            reach = np.zeros(len(sums.fixed))
            for read, slope in zip(sums.tape.reads, slopes, strict=True):
                reach += np.bincount(sums.groups[read.rows], np.abs(slope[0]) * units[read.slots], len(reach))
            slots.in_logs[sums.slots] &= np.abs(slots.values[sums.slots]) > 1e-3 * reach
            slots.scales[sums.slots] = np.fmax(slots.scales[sums.slots], reach)

    def _scale_gaps(self) -> None:
        """Measures the gap between two sides that are both zero, which has no scale yet, by how much they can move."""
        if not (is_unscaled := np.isnan(self.slots.scales)).any():
            return
        self.slots.scales[is_unscaled] = 0
        entries = np.abs(self._sides_and_slopes(self.slots.values[None].copy())[2])
        own = is_unscaled[self.columns]
        self.slots.scales[self.columns[own]] = sum_by(entries, self.rows, len(self.makers))[0, self.rows[own]]
        self.slots.scales[is_unscaled & ~(self.slots.scales > 1e-12)] = 1

    def _settle_forms(self) -> None:
        """Reads an equation in logs if its sides have one sign and are not what is left of terms that cancel."""
        left, right, entries = self._sides_and_slopes(self.slots.values[None].copy())[:3]
        sizes = sum_by(np.abs(entries), self.rows, len(self.makers))[0]
        has_log = np.bincount(self.rows, self.slots.in_logs[self.columns], len(self.makers)) > 0
        in_levels = np.bincount(self.rows, ~self.slots.in_logs[self.columns], len(self.makers)) > 0
        agree = np.abs(left - right) < 1e-3 * np.abs(left)
        cancels = np.abs(left) < 1e-6 * sizes[: self._equation_count]
        self._in_logs = (agree & ~cancels)[0] & has_log[: self._equation_count]
        self._only_in_logs = self._in_logs & ~in_levels[: self._equation_count]
        # An equation whose terms are all near zero at some trial is measured against its size at the equilibrium.
        self._least_size[: self._equation_count] = 1e-4 * sizes[: self._equation_count] * ~self._in_logs

    @cached_property
    def work(self) -> int:
        """A measure of what one trial costs."""
        return len(self._merged) + len(self.slots.makers)

    @property
    def is_heavy(self) -> bool:
        """Whether one decision maker's trial is so costly that the search takes far fewer."""
        return self.work > _HEAVY * self.count

    def _sides_and_slopes(self, points: Array) -> tuple[Array, Array, Array, Array]:
        tapes, trials = [block.fill(points) for block in self._sums], len(points)
        left, right = np.empty((2, trials, self._equation_count))
        in_logs, first = np.empty(left.shape, bool), 0
        slopes: list[Array] = []
        for block in self._equations:
            own, values = slice(first, first + block.tape.size), block.tape.values(points)
            left[:, own], right[:, own], first = values[block.left], values[block.right], own.stop
            in_logs[:, own] = self._in_logs[own] & (left[:, own] / right[:, own] > 0)
            divisors = (np.where(in_logs[:, own], side[:, own], 1) for side in (left, right))
            slopes += block.tape.slopes(values, {block.left: 1 / next(divisors), block.right: -1 / next(divisors)})
        for sums, values in zip(self._sums, tapes, strict=True):
            slopes += [*sums.tape.slopes(values, {sums.term: np.ones(())}), np.full((trials, len(sums.fixed)), -1.0)]
        entries = sum_by(np.concatenate(slopes, axis=1), self._merged, len(self.rows))
        return left, right, entries * self.slots.units(points).take(self.columns, axis=1), in_logs

    def linearized(self, points: Array) -> Linearization:
        """Fills the sums in the points, and linearizes the equations there, in the slots' units."""
        left, right, entries, in_logs = self._sides_and_slopes(points)
        residuals = np.zeros((len(points), len(self.makers)))
        residuals[:, : self._equation_count] = np.where(in_logs, np.log(left / right), left - right)
        # Sides that have both underflowed to zero are not equal.
        residuals[:, : self._equation_count][self._only_in_logs & (np.abs(left) + np.abs(right) < 1e-300)] = np.nan
        # A slope counts by the value that it multiplies, so that a steep root near zero excuses no error.
        relative = np.where(self.slots.in_logs, 1, np.abs(points) / self.slots.scales).take(self.columns, axis=1)
        sizes = sum_by(np.abs(entries) * relative, self.rows, len(self.makers)) + self._least_size
        sides, own = np.where(in_logs, 1, np.abs(left) + np.abs(right)), sizes[:, : self._equation_count]
        # Nor does a slope that is all but a jump excuse an error in the fifth digit of the terms.
        own[:] = np.minimum(own + sides, 1e3 * np.where(in_logs, 1, sides + self._term_sizes))
        sizes[sizes == 0] = 1
        return Linearization(residuals / sizes, entries / sizes.take(self.rows, axis=1))

    def with_exact_gaps(self, point: Array) -> Array:
        """The point with each kink's slot worked out from its two sides.

        Beside a jump, the error that Newton's method leaves can put the slot on one side and the choices on the other.
        """
        own, points = self.slots.roles[self.columns] == Role.KINK, point[None].copy()
        if not own.any():
            return point
        kinks, exact = self.columns[own], point.copy()
        points[0, kinks] = 0
        left, right = self._sides_and_slopes(points)[:2]
        gaps = (left - right)[0, self.rows[own]]
        exact[kinks] = np.where(np.isfinite(gaps), gaps, point[kinks])
        return exact

    def objective(self, points: Array) -> Array:
        """Each decision maker's objective, with the shape (trials, decision makers). The sums must be filled."""
        return sum_by(points.take(self.objectives, axis=1), self.slots.makers[self.objectives], self.count)

    def size(self, point: Array) -> Array:
        """The size of the terms of each decision maker's objective, before they cancel."""
        points = point[None].copy()
        for block in self._size_sums:
            block.fill(points)
        return sum_by(points.take(self._sizes, axis=1), self.slots.makers[self._sizes], self.count)[0]
