"""Conditions that say which rows are switched on, such as who has entered a market.

A problem is compiled once with every switch on. Its gates then tell which of its rows remain under any other setting.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.indexing import in_order_if_so, take
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import groups_of, terms_of
from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Ref, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in
from hfdsl.support.array_types import Array


class Ungated(ModelError):
    """A switch does more than take rows away, so each setting has to be compiled on its own."""

    def __init__(self) -> None:
        super().__init__("a switch is read in a formula")


class Gate(NamedTuple):
    """Each row is on if the source is, at its place."""

    source: str | AnyOn
    places: Array


@dataclass(frozen=True, eq=False)
class AnyOn:
    """For each of `size` groups, whether one of its members is on."""

    size: int
    groups: Array
    members: tuple[Gate, ...]


class GateFinder:
    def __init__(self, switches: Collection[str]) -> None:
        self._switches = switches
        self._groups: dict[tuple, AnyOn] = {}

    def switched(self, conditions: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(x for x in conditions if not names_in(x).isdisjoint(self._switches))

    def gates(self, conditions: Iterable[Expr], rows: Evaluator) -> tuple[Gate, ...]:
        return tuple(self._gate(condition, rows) for condition in self.switched(conditions))

    def _gate(self, condition: Expr, rows: Evaluator) -> Gate:
        if isinstance(condition, Ref) and condition.target in self._switches:
            cells = rows.economy.table(condition.target).cells
            return Gate(condition.target, in_order_if_so(rows.places(condition.target, cells, condition.indices)))
        count = condition.operands[0] if is_op(condition, ">") and condition.operands[1] == ZERO else None
        if count is None or not is_sum(count) or count.rule.operands != (ONE,):
            raise Ungated
        groups, inverse, key = groups_of(rows, count)
        if (count.rule, key) not in self._groups:
            terms = terms_of(rows, count, groups, key, count.rule.conditions)
            members = self.gates(count.rule.conditions, rows.on(terms))
            self._groups[count.rule, key] = AnyOn(groups.size, terms.origins, members)
        return Gate(self._groups[count.rule, key], inverse)


class Setting:
    """Which cells of each switch are on."""

    def __init__(self, switches: Mapping[str, Array]) -> None:
        self._on: dict[str | AnyOn, Array] = dict(switches.items())

    def passes(self, gates: Iterable[Gate], size: int) -> Array:
        on = np.ones(size, bool)
        for source, places in gates:
            if isinstance(source, AnyOn) and source not in self._on:
                self._on[source] = np.zeros(source.size, bool)
                self._on[source][source.groups[self.passes(source.members, len(source.groups))]] = True
            on &= take(self._on[source], places)
        return on
