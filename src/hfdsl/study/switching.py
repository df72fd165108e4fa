"""Sets the switches of an economy's kinks, and compares them with where its decision makers really are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..compile.build import at_start
from ..compile.problem import pose
from ..data.cells import Array, Need
from ..data.economy import Economy
from ..data.evaluate import Evaluator
from ..deviation.findings import BetterSides
from ..model.kinks import gap_of
from ..model.switches import Switch
from ..model.terms import Ref

# A firm on a kink is kept this far from it, relative to what is compared, so that rounding cannot put it on the wrong side.
_OFFSET = 1e-12
# The penalty that keeps a choice on its bound is this many times the objective's terms for each unit of that choice.
_PENALTY = 100


class Switchboard:
    """The settings of all switches, as arrays that can be changed. The economy's model must have the switches."""

    def __init__(self, switches: Sequence[Switch], economy: Economy) -> None:
        self._switches, self._economy = switches, economy
        names = {ref.target for x in switches for ref in (x.side, x.offset)}
        self._values = {name: np.nan_to_num(economy.table(name).values) for name in sorted(names)}

    def economy(self) -> Economy:
        """The economy with these settings."""
        return self._economy.changed({name: values.copy() for name, values in self._values.items()})

    @property
    def state(self) -> bytes:
        """Equal for settings with the same sides, and offsets of about the same size."""
        orders = (np.sign(x) * (1 + np.abs(np.frexp(x)[1]) // 4) for x in self._values.values())
        return b"".join(x.astype(np.int8).tobytes() for x in orders)

    def _rows(self, switch: Switch, places: Array | None = None) -> Evaluator:
        rows = self._economy.evaluator(switch.kink.domain, Need.NONE)
        return rows if places is None else rows.on(rows.frame.take(places))

    def _places(self, ref: Ref, rows: Evaluator) -> Array:
        return rows.places(ref.target, self._economy.table(ref.target).cells, ref.indices)

    def _set(self, switch: Switch, rows: Evaluator, holds: Array, on: Array) -> None:
        sides, places = np.broadcast_to(np.where(holds, 1, -1), rows.frame.size), self._places(switch.offset, rows)
        self._values[switch.side.target][self._places(switch.side, rows)] = switch.sign * sides
        if switch.away is not None:
            before, slopes = rows.numbers(switch.offset), rows.numbers(switch.stake / (switch.away + 1e-9))
            self._values[switch.offset.target][places] = on * np.where(
                before > 0, before, _PENALTY * np.fmax(slopes, 1e-3)
            )
            return
        # An offset that rounding has overcome is widened.
        before, gaps = sides * rows.numbers(switch.offset), sides * rows.numbers(gap_of(switch.kink.test))
        needed = np.where((before > 0) & (gaps <= 0), 30 * (before - gaps), before)
        offsets = np.fmax(_OFFSET * np.fmax(rows.numbers(switch.size), 1e-3), needed)
        self._values[switch.offset.target][places] = np.where(on, sides * offsets, 0)

    def first_settings(self) -> Iterator[Economy]:
        """The economy under each of some settings to start from, without repeats.

        Everyone is on the side of the starting values; then on one side of every kink; then on the kinks, as a firm with
        fixed proportions is.
        """
        start, tried = at_start(pose(self._economy), self._economy), set()
        pinned = [*([x] for x in self._switches), self._switches]
        for holds, on in [(None, []), (False, []), (True, []), *((None, x) for x in pinned)]:
            for switch in self._switches:
                rows = start.evaluator(switch.kink.domain, Need.NONE)
                self._set(switch, rows, rows.numbers(switch.kink.test) == 1 if holds is None else holds, switch in on)
            if self.state not in tried:
                tried.add(self.state)
                yield self.economy()

    def _misplaced(self) -> Iterator[tuple[Switch, Evaluator, Array]]:
        """For each switch: its rows, and which of them are on the other side than it says.

        One that sits on the kink is on either side. If the side matters, as at a notch, the check finds the gain.
        """
        for switch in self._switches:
            rows = self._rows(switch)
            sides, holds = switch.sign * rows.numbers(switch.side), rows.numbers(switch.kink.test)
            yield switch, rows, (sides * (2 * holds - 1) < 0) & (rows.numbers(switch.offset) == 0)

    @property
    def is_truthful(self) -> bool:
        """Whether the switches agree with the comparisons, so that the economy solves the model as written."""
        return not any(wrong.any() for *_, wrong in self._misplaced())

    def follow_values(self) -> None:
        """Sets the switches that are unset or wrong to the side that the values are on. A row barely across goes on the kink."""
        for switch, rows, wrong in list(self._misplaced()):
            rows = rows.on(rows.frame.take(np.flatnonzero(wrong | (rows.numbers(switch.side) == 0))))
            gaps, was = rows.numbers(gap_of(switch.kink.test)), switch.sign * rows.numbers(switch.side)
            barely = (np.abs(gaps) <= 1e-7 * rows.numbers(switch.size)) & (was != 0)
            self._set(switch, rows, np.where(barely, was > 0, rows.numbers(switch.kink.test) == 1), barely)

    def follow_moves(self, found: Sequence[BetterSides], moving: Array) -> None:
        """Sets the switches of the moving decision makers as at their better points."""
        for switch in self._switches:
            for sides in (x for x in found if (x.problem, x.kink) == (switch.problem, switch.kink)):
                own = moving[sides.movers]
                self._set(switch, self._rows(switch, sides.places[own]), sides.holds[own], sides.on[own])
