"""Tracks which rows are switched on, such as those of the firms that have entered a market.

A switch is a parameter that is true or false in each cell. A problem is compiled once with every switch on. Its row
conditions then give the mask of the rows that remain under any other setting, without compiling again.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.indexing import as_identity_if_equal, take
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Ref, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in
from hfdsl.support.array_types import BoolArray, IntArray


class NotMaskable(ModelError):
    """Signals that a switch does more than remove rows, so that each setting has to be compiled on its own."""

    def __init__(self) -> None:
        super().__init__("a switch is read in a formula")


class RowCondition(NamedTuple):
    """Says that row i is on only if cell `positions[i]` of `source` is on. A string names a switch."""

    source: str | AnyMemberOn
    positions: IntArray


@dataclass(frozen=True, eq=False)
class AnyMemberOn:
    """A derived switch with a cell for each of `size` groups, such as sectors. It is on if any member of the group is.

    Attributes:
        member_groups: The group of each member.
        member_conditions: What must hold for a member to be on.
    """

    size: int
    member_groups: IntArray
    member_conditions: tuple[RowCondition, ...]


def flatten_conditions(conditions: Iterable[RowCondition]) -> tuple[object, ...]:
    """Returns the conditions as nested tuples of names, sizes and index arrays, by which they can be compared."""
    return tuple(
        (x if isinstance(x, str) else (x.size, x.member_groups, flatten_conditions(x.member_conditions)), positions)
        for x, positions in conditions
    )


class RowConditionFinder:
    """Translates conditions that read a switch, such as `if active[f]`, into `RowCondition`s.

    `switches` holds the names of the parameters that are switches.
    """

    def __init__(self, switches: Collection[str]) -> None:
        self._switches = switches
        self._derived_switches: dict[Hashable, AnyMemberOn] = {}

    def select_switched(self, conditions: Iterable[Expr]) -> tuple[Expr, ...]:
        """Returns the `conditions` that read at least one switch."""
        return tuple(condition for condition in conditions if not names_in(condition).isdisjoint(self._switches))

    def translate(self, conditions: Iterable[Expr], evaluator: Evaluator) -> tuple[RowCondition, ...]:
        """Returns a row condition, on the evaluator's rows, for each of the conditions that reads a switch.

        Raises:
            NotMaskable: Such a condition is neither a switch itself nor of the form `count > 0`.
        """
        return tuple(self._translate_one(condition, evaluator) for condition in self.select_switched(conditions))

    def _translate_one(self, condition: Expr, evaluator: Evaluator) -> RowCondition:
        """Translates a bare switch, or a test that a count of switched rows is positive."""
        if isinstance(condition, Ref) and condition.target in self._switches:
            cells = evaluator.economy.table(condition.target).cells
            positions = evaluator.find_cell_rows(condition.target, cells, condition.indices)
            return RowCondition(condition.target, as_identity_if_equal(positions))
        count = condition.operands[0] if is_op(condition, ">") and condition.operands[1] == ZERO else None
        if count is None or not is_sum(count) or count.body.operands != (ONE,):
            raise NotMaskable
        groups, row_groups, key = find_reduction_groups(evaluator, count)
        if (count.body, key) not in self._derived_switches:
            members = find_reduction_terms(evaluator, count, groups, key, count.body.conditions)
            member_conditions = self.translate(count.body.conditions, evaluator.on(members))
            self._derived_switches[count.body, key] = AnyMemberOn(groups.size, members.origins, member_conditions)
        return RowCondition(self._derived_switches[count.body, key], row_groups)


class SwitchSetting:
    """One setting of the switches. `switches` maps each one's name to the mask of its cells that are on."""

    def __init__(self, switches: Mapping[str, BoolArray]) -> None:
        self._masks: dict[str | AnyMemberOn, BoolArray] = dict(switches.items())

    def row_mask(self, conditions: Iterable[RowCondition], size: int) -> BoolArray:
        """Returns a mask of `size` rows, which is true where a row meets all the `conditions` under this setting."""
        mask = np.ones(size, bool)
        for source, positions in conditions:
            if isinstance(source, AnyMemberOn) and source not in self._masks:
                members_on = self.row_mask(source.member_conditions, len(source.member_groups))
                self._masks[source] = np.zeros(source.size, bool)
                self._masks[source][source.member_groups.compress(members_on)] = True
            mask &= take(self._masks[source], positions)
        return mask
