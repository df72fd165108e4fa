"""Solves each round of entry and exit on a part of one system, which is compiled once for all who could sell.

This is the fast kind of round, and is tried first unless the model has complementarities or IPOPT was asked for. It
masks the outsiders' rows, and has only Newton's method with one fallback. Wherever that is not enough it raises an
HfdslError, and the game starts over with `RecompiledRounds`, which compile each round anew and have every strategy.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.masks import NotMaskable, SwitchSetting
from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas
from hfdsl.compile.graph.graph import CellGroup, Graph, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.compiled_blocks import CompiledBlock
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.nonlinear.nested import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, SolverOutcome
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.stopwatch import timing
from .entrants import OutsiderSolver, PotentialSellers, net_gain
from .rounds import RoundEquilibrium, Sellers, evaluate_surpluses, with_sellers

# Compiled surpluses must match those as written to this share of the largest. The test is for a wrong formula, and
# so leaves ample room for the error of the solution.
_AGREEMENT_TOLERANCE = 1e-6
_log = logging.getLogger(__name__)


class RestrictedRounds:
    """A `RoundSolver` that cuts one compiled system down to each round's sellers."""

    def __init__(
        self,
        economy: Economy,
        markets: Sequence[PotentialSellers],
        whole: Problem,
        outsider_solver: OutsiderSolver,
        use_fallback: bool,
    ) -> None:
        """Compiles the `whole` problem of an economy with every row in, or raises if rows cannot simply be masked.

        If `use_fallback`, a round that Newton's method fails to solve is tried again by steps in the aggregates alone.
        """
        self._economy, self._markets, self._problem = economy, markets, whole
        self._outsider_solver, self._use_fallback = outsider_solver, use_fallback
        switches = frozenset(market.active for market in markets)
        if find_dependent_formulas(economy, set(switches)):
            # A parameter's formula depends on who sells, and would be stale in every later round.
            raise NotMaskable
        with timing("compile"):
            observed = tuple(side for market in markets for side in market.gain_and_cost)
            self._whole_system = build_system(
                ground_problem(replace(whole, switches=switches, observed=observed), economy)
            )
        # The latest coordinates of every unknown, for all potential rows. Each round starts from them.
        self._latest: dict[CellGroup, FloatArray] = {x: np.array(x.start) for x in self._whole_system.graph.unknowns}
        self._last_round: tuple[Sellers, Subsystem, Newton, SystemPoint]

    def solve_roughly(self, sellers: Sellers) -> list[FloatArray]:
        """Solves the sellers' rows to a loose tolerance, and returns the surpluses in each market."""
        subsystem, newton = self._restrict(self._whole_system.graph, sellers)
        outcome = newton.solve_coarse(newton.system.start, monotone=True)
        if not outcome.converged and self._use_fallback:
            _log.info("Newton's method gave way: %s", outcome.reason)
            _log.info("trying steps in the aggregates alone")
            outcome = solve_nested(newton.system)
        self._last_round = sellers, subsystem, newton, outcome.point
        return self._store_and_measure(subsystem, newton.system, outcome, sellers)

    def solve_exactly(self) -> RoundEquilibrium:
        """Refines the last rough solution. Its economy is built, and verified, only when the game asks for it."""
        sellers, subsystem, newton, point = self._last_round
        surpluses = self._store_and_measure(subsystem, newton.system, newton.refine(point), sellers)
        x = np.concatenate([np.zeros(0), *self._latest.values()])

        @cache
        def economy() -> Economy:
            # A table's other cells are those of outsiders, which the economy does not read.
            return with_sellers(
                with_unknown_values(self._economy, self._whole_system.tables(x)), self._markets, sellers
            )

        def solution() -> Solution:
            solved = economy().with_changes({name: economy().table(name) for name in self._problem.unknowns})
            error = find_max_residual(self._problem, solved).error
            as_written = evaluate_surpluses(solved, self._markets, sellers)
            if error > VERIFICATION_TOLERANCE or not all(map(_is_confirmed, surpluses, as_written, sellers)):
                raise SolveError("the answer does not hold as written")
            return Solution(solved, error)

        return RoundEquilibrium(surpluses, economy, solution)

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, market_position: int) -> FloatArray:
        """Solves the markets and firms for these sellers, and returns the surpluses in one market.

        All other unknowns are fixed at their latest values, which are those of `current`.
        """
        graph, local = self._whole_system.graph, self._markets[market_position].local_problem
        fixed = [unknown for unknown in graph.unknowns if unknown.name not in local.unknowns]
        for unknown, definition in graph.explicit.items():
            if unknown.name not in local.unknowns and any(
                slot.source not in fixed for slot in definition.variable_slots
            ):
                # An aggregate was substituted away in terms of what is to adjust, so it cannot be held fixed.
                raise NotMaskable
        residuals = [residual for residual in graph.residuals if residual.equation in local.equations]
        subsystem, newton = self._restrict(replace(graph, residuals=residuals), sellers, fixed)
        outcome = newton.solve(newton.system.start, monotone=True)
        return self._store_and_measure(subsystem, newton.system, outcome, sellers)[market_position]

    def solve_outsiders(self, economy: Economy, problem: Problem) -> Economy:
        """Hands the outsiders' problem to the solver given for it, since it is no part of the compiled system."""
        return self._outsider_solver(economy, problem)

    def _restrict(self, graph: Graph, sellers: Sellers, fixed: Collection[Unknown] = ()) -> tuple[Subsystem, Newton]:
        """Returns the graph cut down to the sellers' rows with some unknowns `fixed`, and a Newton solver for that.

        Raises a ModelError if what is left has more or fewer equations than unknowns.
        """
        masks = SwitchSetting({market.active: mask for market, mask in zip(self._markets, sellers, strict=True)})
        subsystem = Subsystem(
            graph, self._latest, fixed, lambda x: masks.row_mask(x.row_conditions, x.size) if x.row_conditions else None
        )
        system = System(subsystem.graph, use_schur_kernels=True)
        if system.size != system.first_rows[-1]:
            raise NotMaskable
        return subsystem, Newton(system)

    def _store_and_measure(
        self, subsystem: Subsystem, system: System, outcome: SolverOutcome, sellers: Sellers
    ) -> list[FloatArray]:
        """Stores a round's solution as the latest values, and returns the compiled surpluses in each market.

        `system` is that of the `subsystem`. Raises a SolveError if it was not solved, or a seller has no surplus.
        """
        if not outcome.converged:
            raise SolveError("no quick solution")
        values = system.split_by_group(outcome.point.lifted)
        subsystem.store(values)
        sides = {side: np.full(market.cells.size, np.nan) for market in self._markets for side in market.gain_and_cost}
        with np.errstate(all="ignore"):
            for observed in subsystem.graph.observed:
                sides[observed.equation][observed.block.rows] = CompiledBlock(observed.block, repeated=True).values(
                    values
                )
        surpluses = [net_gain(*(sides[side] for side in market.gain_and_cost)) for market in self._markets]
        if any(np.any(np.isnan(surplus) & sells) for surplus, sells in zip(surpluses, sellers, strict=True)):
            raise SolveError("a condition for entry has no value")
        return surpluses


def _is_confirmed(compiled: FloatArray, as_written: FloatArray, sellers: BoolArray) -> bool:
    """Returns whether one market's surpluses as written show no loss, and agree with the compiled ones.

    The sellers vouch for the kernels that also turned the outsiders down, so there must be some.
    """
    if not sellers.any() or np.any(as_written < 0):
        return False
    return np.abs(as_written - compiled)[sellers].max() <= _AGREEMENT_TOLERANCE * np.abs(as_written[sellers]).max()
