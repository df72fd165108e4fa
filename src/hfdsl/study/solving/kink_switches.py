"""Sets the switches of an economy's kinks, and compares them with where its decision makers really are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hfdsl.compile.build import at_start
from hfdsl.compile.formulation.problem import pose
from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.findings import BetterSides, Findings
from hfdsl.model.analysis.kink_switches import EXACTLY, Switch
from hfdsl.model.analysis.kinks import gap_of
from hfdsl.model.ir.nodes import Ref
from hfdsl.support.array_types import Array

# A firm on a kink is kept this far from it, relative to what is compared, so that rounding cannot put it on the wrong side.
_OFFSET = 1e-12
# The penalty that keeps a choice on its bound is this many times the objective's terms for each unit of that choice.
_PENALTY = 100


class Switchboard:
    """The settings of all switches, as arrays that can be changed. The economy's model must have the switches."""

    def __init__(self, switches: Sequence[Switch], economy: Economy) -> None:
        self._switches, self._economy = switches, economy
        names = {ref.target for x in switches for ref in (x.side, x.offset)}
        self._values = {name: np.array(economy.table(name).values, float) for name in sorted(names)}

    def economy(self) -> Economy:
        """The economy with these settings."""
        return self._economy.with_changes({name: values.copy() for name, values in self._values.items()})

    @property
    def state(self) -> bytes:
        """Equal for settings with the same sides, and offsets of about the same size."""
        steps = {x.offset.target for x in self._switches if x.kink.is_step}
        orders = (
            x if name in steps else np.sign(x) * (1 + np.abs(np.frexp(x)[1]) // 2) for name, x in self._values.items()
        )
        return b"".join((x + 0.0).tobytes() for x in orders)

    def _places(self, ref: Ref, rows: Evaluator) -> Array:
        return rows.places(ref.target, self._economy.table(ref.target).cells, ref.indices)

    def _set(self, switch: Switch, rows: Evaluator, holds: Array, on: Array, steps: Array = 0) -> None:
        """Takes the test to hold or to fail in these rows, and keeps those that are `on` the kink there."""
        # The top bracket of a schedule ends at infinity, where nobody sits.
        on = on & np.isfinite(rows.numbers(gap_of(switch.kink.test)))
        if switch.kink.is_equality:
            holds = np.equal(on, switch.kink.test.operator == "==")
        sides = np.broadcast_to(np.where(holds, 1, -1), rows.frame.size)
        if not switch.kink.is_step:
            is_exact = on & np.isin(sides, [*switch.kink.closed]) & (not switch.kink.is_equality)
            self._values[switch.side.target][self._places(switch.side, rows)] = (
                switch.sign * sides * np.where(is_exact, EXACTLY, 1)
            )
        with np.errstate(all="ignore"):
            offsets = np.where(on, _offsets(switch, rows, sides) + steps, 0)
        self._values[switch.offset.target][self._places(switch.offset, rows)] = offsets

    def first_settings(self, best_replies: Callable[[Economy], Findings]) -> Iterator[Economy]:
        """The economy under each of some settings to start from, without repeats.

        Everyone is on the side of the starting values; then where it would go from those; then on one side of every kink;
        then on the kinks, as a firm with fixed proportions is.
        """
        start, tried = at_start(pose(self._economy), self._economy), set()
        pinned = [*([x] for x in self._switches), self._switches]
        settings = [(None, []), (None, []), (False, []), (True, []), *((None, x) for x in pinned)]
        for at, (holds, on) in enumerate(settings):
            for switch in (x for x in self._switches if not x.kink.is_step):
                rows = start.evaluator(switch.kink.domain, Need.NONE)
                sits = _is_barely_off(switch, rows) if at == 1 else switch in on
                self._set(switch, rows, rows.numbers(switch.kink.test) == 1 if holds is None else holds, sits)
            if at == 1:
                replies = best_replies(start)
                self.follow_moves(replies.sides, np.ones(len(replies.moves), bool), start)
            if self.state not in tried:
                tried.add(self.state)
                yield self.economy()

    def _misplaced(self) -> Iterator[tuple[Switch, Evaluator, Array]]:
        """For each switch: its rows, and which of them are on the other side than it says.

        One that sits on a kink is on both of its sides, but not one that sits on a jump.
        """
        for switch in (x for x in self._switches if not x.kink.is_step):
            rows = self._economy.evaluator(switch.kink.domain, Need.NONE)
            sides, holds = switch.sign * rows.numbers(switch.side), rows.numbers(switch.kink.test)
            is_jump = len(switch.kink.closed) < 2 and not switch.kink.is_equality and switch.away is None
            yield switch, rows, (sides * (2 * holds - 1) < 0) & ((rows.numbers(switch.offset) == 0) | is_jump)

    @property
    def is_truthful(self) -> bool:
        """Whether the switches agree with the comparisons, so that the economy solves the model as written."""
        return not any(wrong.any() for *_, wrong in self._misplaced())

    def follow_values(self) -> None:
        """Sets the switches that are unset or wrong to the side that the values are on. A row barely across goes on the kink."""
        for switch, rows, wrong in list(self._misplaced()):
            rows = rows.on(rows.frame.take(np.flatnonzero(wrong | (rows.numbers(switch.side) == 0))))
            was = switch.sign * rows.numbers(switch.side)
            barely = _is_barely_off(switch, rows) & (was != 0)
            self._set(switch, rows, np.where(barely, was > 0, rows.numbers(switch.kink.test) == 1), barely)

    def follow_moves(self, found: Sequence[BetterSides], moving: Array, economy: Economy | None = None) -> None:
        """Sets the switches of the moving decision makers as at their better points, which were found in that economy or this one."""
        for switch in self._switches:
            for sides in (x for x in found if (x.problem, x.kink) == (switch.problem, switch.kink)):
                own = moving[sides.movers]
                rows = (economy or self._economy).evaluator(switch.kink.domain, Need.NONE)
                self._set(
                    switch,
                    rows.on(rows.frame.take(sides.places[own])),
                    sides.holds[own],
                    sides.on[own],
                    sides.steps[own],
                )


def _is_barely_off(switch: Switch, rows: Evaluator) -> Array:
    gaps = rows.numbers(gap_of(switch.kink.test))
    return np.isfinite(gaps) & (np.abs(gaps) <= 1e-7 * rows.numbers(switch.size))


def _offsets(switch: Switch, rows: Evaluator, sides: Array) -> Array:
    """What the switch's `offset` must be to keep each row on that side of the kink."""
    before = rows.numbers(switch.offset)
    if switch.away is not None:
        return np.where(before > 0, before, _PENALTY * np.fmax(rows.numbers(switch.stake / (switch.away + 1e-9)), 1e-3))
    usual = _OFFSET * np.fmax(rows.numbers(switch.size), 1e-3)
    if switch.kink.is_step:
        # A step has no switch to hold its side, so the offset must be above the solver's own error.
        return rows.numbers(switch.kink.sides[1]) + 100 * sides * usual
    if switch.kink.is_equality:
        return 1e-6 * usual
    # An offset that rounding has overcome is widened.
    gaps = sides * rows.numbers(gap_of(switch.kink.test))
    return sides * np.fmax(
        usual, np.where((sides * before > 0) & (gaps <= 0), 30 * (sides * before - gaps), sides * before)
    )
