"""Sets the switches of an economy's kinks, and compares them with where its decision makers really are.

A switch has two hidden parameters in each row. Its `side` says whether the kink's test is taken to hold, and an
`offset` other than 0 keeps the row on the kink.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hfdsl.compile.build import with_starting_values
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.findings import BetterSides, Findings
from hfdsl.model.analysis.kink_switches import ON_KINK, KinkSwitch
from hfdsl.model.analysis.kinks import comparison_gap
from hfdsl.model.ir.nodes import Ref
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# A firm on a kink is kept this far from it, relative to what is compared, so that rounding cannot put it across.
_RELATIVE_OFFSET = 1e-12
# A step of `floor` or `ceil` has no switch to hold its side, so its offset is this many times wider than that, to be
# above the solver's own error.
_STEP_OFFSET_FACTOR = 100
# An equality has no side to stay on, so its offset only has to differ from 0. This factor makes it vanish in rounding.
_EQUALITY_OFFSET_FACTOR = 1e-6
# An offset that the solver's error has overcome grows to this many times that error, so that once is usually enough.
_OFFSET_GROWTH = 30
# The penalty that keeps a choice on its bound is this many times the objective's terms for each unit of that choice,
# which outweighs any marginal gain of their size.
_PENALTY = 100
# Offsets and penalties are scaled by at least this, since one of 0 would let go of the row.
_MIN_SCALE = 1e-3
# A row within this relative distance of a kink counts as on it. That is well above the solver's error and any offset.
_ON_KINK_TOLERANCE = 1e-7


def switch_parameters(switches: Sequence[KinkSwitch]) -> set[str]:
    """Returns the names of the hidden parameters that hold the sides and offsets of these switches."""
    return {ref.target for switch in switches for ref in (switch.side, switch.offset)}


class SwitchSettings:
    """A copy of the sides and offsets of an economy's switches, which its methods change in place."""

    def __init__(self, switches: Sequence[KinkSwitch], economy: Economy) -> None:
        self._switches, self._economy = switches, economy
        self._sided_switches = [switch for switch in switches if not switch.kink.is_step]
        names = sorted(switch_parameters(switches))
        self._values = {name: np.array(economy.table(name).values, float) for name in names}

    def to_economy(self) -> Economy:
        """Returns the economy with these settings."""
        return self._economy.with_changes({name: values.copy() for name, values in self._values.items()})

    @property
    def signature(self) -> bytes:
        """Bytes that are equal for settings with the same sides and steps, and offsets of about the same size."""
        step_offsets = {switch.offset.target for switch in self._switches if switch.kink.is_step}
        chunks = []
        for name, values in self._values.items():
            magnitudes = np.sign(values) * (1 + np.abs(np.frexp(values)[1]) // 2)
            # Adding zero turns -0.0 into 0.0, whose bytes differ.
            chunks.append(((values if name in step_offsets else magnitudes) + 0.0).tobytes())
        return b"".join(chunks)

    def _assign(self, parameter: Ref, rows: Evaluator[Economy], values: FloatArray | IntArray) -> None:
        """Stores `values`, one for each of `rows`, in the cells of the hidden `parameter` that those rows read."""
        name = parameter.target
        positions = rows.find_cell_rows(name, self._economy.table(name).cells, parameter.indices)
        self._values[name][positions] = values

    def _set_switch(
        self,
        switch: KinkSwitch,
        rows: Evaluator[Economy],
        holds: BoolArray | bool,
        on_kink: BoolArray | bool,
        steps: FloatArray | float = 0,
    ) -> None:
        """Sets one switch in some rows of its kink's domain.

        Args:
            switch: The switch to set.
            rows: The rows in which to set it.
            holds: Whether the kink's test is taken to hold in each row.
            on_kink: Whether each row is kept on the kink.
            steps: For `floor` and `ceil`, how many whole steps that kink lies from the present one.
        """
        kink = switch.kink
        # The top bracket of a schedule ends at infinity, where nobody sits.
        on_kink = on_kink & np.isfinite(rows.numbers(comparison_gap(kink.test)))
        if kink.is_equality:
            holds = np.equal(on_kink, kink.test.operator == "==")
        sides = np.broadcast_to(np.where(holds, 1, -1), rows.frame.size)
        if not kink.is_step:
            is_exact = on_kink & np.isin(sides, [*kink.closed_sides]) & (not kink.is_equality)
            self._assign(switch.side, rows, switch.sign * sides * np.where(is_exact, ON_KINK, 1))
        with np.errstate(all="ignore"):
            offsets = np.where(on_kink, _offsets_on_kink(switch, rows, sides) + steps, 0)
        self._assign(switch.offset, rows, offsets)

    def starting_economies(self, find_best_responses: Callable[[Economy], Findings]) -> Iterator[Economy]:
        """Yields the economy under each of several switch settings from which to try solving, without repeats.

        `find_best_responses` runs the deviation check on an economy. One of the settings is built from its findings.
        """
        tried = set()
        for signature in self._step_through_starts(find_best_responses):
            if signature not in tried:
                tried.add(signature)
                yield self.to_economy()

    def _step_through_starts(self, find_best_responses: Callable[[Economy], Findings]) -> Iterator[bytes]:
        """Changes these settings, in place, to each candidate for a start in turn, and yields its `signature`."""
        start = with_starting_values(pose_problem(self._economy), self._economy)
        # Everyone is on the side of the starting values.
        self._set_all(start)
        yield self.signature
        # Everyone is where its best response to those values lies.
        self._set_all(start, snap_to_kinks=True)
        responses = find_best_responses(start)
        self.apply_moves(responses.better_sides, np.ones(len(responses.peak_gains), bool), start)
        yield self.signature
        # Everyone is on the same side of every kink.
        for holds in (False, True):
            self._set_all(start, holds)
            yield self.signature
        # Everyone is on one kink, and then on all, as a firm with fixed proportions is.
        for pinned in (*([switch] for switch in self._switches), self._switches):
            self._set_all(start, pinned=pinned)
            yield self.signature

    def _set_all(
        self, start: Economy, holds: bool | None = None, pinned: Sequence[KinkSwitch] = (), snap_to_kinks: bool = False
    ) -> None:
        """Sets every switch in all its rows, except the switches of `floor` and `ceil`.

        Args:
            start: The economy whose values the kinks' tests are evaluated at.
            holds: Whether every test is taken to hold. If None, each row takes the test's outcome in `start`.
            pinned: The switches whose rows are all kept on the kink.
            snap_to_kinks: Whether to ignore `pinned`, and keep on the kink the rows that are on it in `start`.
        """
        for switch in self._sided_switches:
            rows = start.evaluator(switch.kink.domain, Need.NONE)
            on_kink = _is_on_kink(switch, rows) if snap_to_kinks else switch in pinned
            self._set_switch(switch, rows, rows.numbers(switch.kink.test) == 1 if holds is None else holds, on_kink)

    def _find_wrong_sides(self, switch: KinkSwitch) -> tuple[Evaluator[Economy], BoolArray]:
        """Returns the rows of `switch`, and a mask of those whose values lie on the other side from the one it names.

        A row that is kept on a kink counts as being on both sides, unless the objective jumps there.
        """
        kink, rows = switch.kink, self._economy.evaluator(switch.kink.domain, Need.NONE)
        set_sides, true_sides = switch.sign * rows.numbers(switch.side), 2 * rows.numbers(kink.test) - 1
        is_jump = len(kink.closed_sides) < 2 and not kink.is_equality and switch.distance_from_bound is None
        return rows, (set_sides * true_sides < 0) & ((rows.numbers(switch.offset) == 0) | is_jump)

    @property
    def is_consistent(self) -> bool:
        """Whether the economy's own switches agree with its comparisons, so that it solves the model as written."""
        return not any(self._find_wrong_sides(switch)[1].any() for switch in self._sided_switches)

    def match_values(self) -> None:
        """Sets each switch that is unset or wrong to the side that the economy's values are on.

        A row that has crossed its kink only barely keeps its old side instead, and is held on the kink.
        """
        for switch in self._sided_switches:
            rows, is_wrong = self._find_wrong_sides(switch)
            rows = rows.only(np.flatnonzero(is_wrong | (rows.numbers(switch.side) == 0)))
            old_sides = switch.sign * rows.numbers(switch.side)
            is_barely_across = _is_on_kink(switch, rows) & (old_sides != 0)
            holds = np.where(is_barely_across, old_sides > 0, rows.numbers(switch.kink.test) == 1)
            self._set_switch(switch, rows, holds, is_barely_across)

    def apply_moves(self, better: Sequence[BetterSides], is_moving: BoolArray, economy: Economy | None = None) -> None:
        """Sets the switches of some decision makers to the sides on which their `better` choices lie.

        `is_moving` has an entry for each decision maker with a better choice, and says whose switches to set. `economy`
        is the one in which the deviation check found the choices. None means the economy of these settings.
        """
        for switch in self._switches:
            for sides in (x for x in better if (x.problem, x.kink) == (switch.problem, switch.kink)):
                mask = is_moving[sides.deviators]
                rows = (economy or self._economy).evaluator(switch.kink.domain, Need.NONE)
                rows = rows.on(rows.frame.take(sides.domain_rows[mask]))
                self._set_switch(switch, rows, sides.holds[mask], sides.is_on_kink[mask], sides.steps[mask])


def _is_on_kink(switch: KinkSwitch, rows: Evaluator[Economy]) -> BoolArray:
    """Returns, for each of `rows`, whether the two sides of the switch's comparison are equal within a tolerance."""
    gaps = rows.numbers(comparison_gap(switch.kink.test))
    return np.isfinite(gaps) & (np.abs(gaps) <= _ON_KINK_TOLERANCE * rows.numbers(switch.comparison_size))


def _offsets_on_kink(switch: KinkSwitch, rows: Evaluator[Economy], sides: IntArray) -> FloatArray:
    """Returns the value of the switch's `offset` that keeps each of `rows` on the kink.

    As a rule the offset is a tiny gap from the kink, towards `sides`: 1 for the side where the test holds, and -1 for
    the other. There are two exceptions. For a kink on a choice's bound, the offset is a penalty for leaving the bound.
    For `floor` and `ceil`, it is the value at which their argument is kept.
    """
    old_offsets = rows.numbers(switch.offset)
    if switch.distance_from_bound is not None:
        stakes_per_unit = rows.numbers(switch.objective_size / (switch.distance_from_bound + 1e-9))
        return np.where(old_offsets > 0, old_offsets, _PENALTY * np.fmax(stakes_per_unit, _MIN_SCALE))
    default = _RELATIVE_OFFSET * np.fmax(rows.numbers(switch.comparison_size), _MIN_SCALE)
    if switch.kink.is_step:
        return rows.numbers(switch.kink.sides[1]) + _STEP_OFFSET_FACTOR * sides * default
    if switch.kink.is_equality:
        return _EQUALITY_OFFSET_FACTOR * default
    intended, achieved = sides * old_offsets, sides * rows.numbers(comparison_gap(switch.kink.test))
    is_overcome = (intended > 0) & (achieved <= 0)
    return np.fmax(default, np.where(is_overcome, _OFFSET_GROWTH * (intended - achieved), intended)) * sides
