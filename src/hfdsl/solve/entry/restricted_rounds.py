"""Solves each round of entry and exit on a part of one system, compiled once for all who could sell."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from hfdsl.compile.build import build, ground, with_values
from hfdsl.compile.formulation.masks import Setting, Ungated
from hfdsl.compile.formulation.problem import Problem, following
from hfdsl.compile.graph.graph import Graph, Group, Unknown
from hfdsl.compile.graph.subsystem import Restriction
from hfdsl.compile.system.stages import Stage
from hfdsl.compile.system.system import Point, System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.nonlinear.nested import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, Outcome
from hfdsl.solve.nonlinear.verify import LIMIT, worst_miss
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import timing
from .entrants import Entrants, net_gain
from .rounds import RecompiledRounds, Sellers, Standing, surpluses, with_sellers

_SAME = 1e-6
_log = logging.getLogger(__name__)


class RestrictedRounds:
    """Raises an HfdslError wherever the model or a round needs more than this, which the recompiled rounds then give."""

    def __init__(
        self, economy: Economy, markets: Sequence[Entrants], whole: Problem, other: RecompiledRounds, patient: bool
    ) -> None:
        """Unless `patient`, it gives up at the first round that Newton's method fails to solve."""
        self._patient = patient
        self._economy, self._markets, self._problem, self.alone = economy, markets, whole, other.alone
        switches = frozenset(market.active for market in markets)
        if following(economy, set(switches)):
            raise Ungated
        with timing("compile"):
            problem = replace(whole, switches=switches, observed=tuple(x for market in markets for x in market.sides))
            self._whole = build(ground(problem, economy))
        self._values: dict[Group, Array] = {unknown: np.array(unknown.start) for unknown in self._whole.graph.unknowns}
        self._last: tuple[Sellers, Restriction, Newton, Point]

    def _restricted(self, graph: Graph, sellers: Sellers, held: Collection[Unknown] = ()) -> tuple[Restriction, Newton]:
        setting = Setting({market.active: own for market, own in zip(self._markets, sellers, strict=True)})
        part = Restriction(graph, self._values, held, lambda x: setting.passes(x.gates, x.size) if x.gates else None)
        system = System(part.graph, condensed=True)
        if system.size != system.first_rows[-1]:
            raise Ungated
        return part, Newton(system)

    def _accept(self, part: Restriction, system: System, outcome: Outcome) -> dict[object, Array]:
        """Keeps the values, and gives each observed side for all potential rows."""
        if not outcome.converged:
            raise SolveError("no quick solution")
        at = system.by_group(outcome.point.lifted)
        part.store(at)
        sides: dict = {side: np.full(x.cells.size, np.nan) for x in self._markets for side in x.sides}
        with np.errstate(all="ignore"):
            for observed in part.graph.observed:
                sides[observed.equation][observed.block.rows] = Stage(observed.block, repeated=True).values(at)
        return sides

    def _surpluses(self, sides: dict[object, Array], sellers: Sellers) -> list[Array]:
        found = [net_gain(*(sides[side] for side in market.sides)) for market in self._markets]
        if any(np.any(np.isnan(surplus) & own) for surplus, own in zip(found, sellers, strict=True)):
            raise SolveError("a condition for entry has no value")
        return found

    def near(self, sellers: Sellers) -> list[Array]:
        part, newton = self._restricted(self._whole.graph, sellers)
        outcome = newton.approach(newton.system.start, downhill=True)
        if not outcome.converged and self._patient:
            _log.info("Newton's method gave way: %s", outcome.reason)
            _log.info("trying steps in the aggregates alone")
            outcome = solve_nested(newton.system)
        self._last = sellers, part, newton, outcome.point
        return self._surpluses(self._accept(part, newton.system, outcome), sellers)

    def exact(self) -> Standing:
        sellers, part, newton, point = self._last
        found = self._surpluses(self._accept(part, newton.system, newton.refine(point)), sellers)
        x = np.concatenate([np.zeros(0), *self._values.values()])

        @cache
        def economy() -> Economy:
            # A table's other cells are those of outsiders, which the economy does not read.
            return with_sellers(with_values(self._economy, self._whole.tables(x)), self._markets, sellers)

        def solution() -> Solution:
            solved = economy().with_changes({name: economy().table(name) for name in self._problem.unknowns})
            miss, written = worst_miss(self._problem, solved), surpluses(solved, self._markets, sellers)
            # The sellers vouch for the kernels that also turned the outsiders down, so there must be some.
            agreeing = (
                own.any() and not np.any(a < 0) and np.abs(a - b)[own].max() <= _SAME * np.abs(a[own]).max()
                for own, a, b in zip(sellers, written, found, strict=True)
            )
            if miss.error > LIMIT or not all(agreeing):
                raise SolveError("the answer does not hold as written")
            return Solution(solved, miss.error)

        return Standing(found, economy, solution)

    def trial(self, standing: Standing, sellers: Sellers, at: int) -> Array:
        graph, local = self._whole.graph, self._markets[at].local
        held = [unknown for unknown in graph.unknowns if unknown.name not in local.unknowns]
        for unknown, definition in graph.explicit.items():
            if unknown.name not in local.unknowns and any(slot.source not in held for slot in definition.moving):
                raise Ungated
        residuals = [residual for residual in graph.residuals if residual.equation in local.equations]
        part, newton = self._restricted(replace(graph, residuals=residuals), sellers, held)
        outcome = newton.solve(newton.system.start, downhill=True)
        return self._surpluses(self._accept(part, newton.system, outcome), sellers)[at]
