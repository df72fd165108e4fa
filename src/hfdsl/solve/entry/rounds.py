"""Solves the economy for the sellers of each round of entry and exit, in one of two ways.

`RestrictedRounds` is the fast way, and is tried first unless the model has complementarities or IPOPT was asked for.
It compiles one system for all who could sell, masks the outsiders' rows, and has only Newton's method with one
fallback. Wherever that is not enough it raises an HfdslError, and the game starts over with `RecompiledRounds`, in
which each round is a full search, with inequalities and every strategy.

Both have the methods `solve_roughly`, `solve_exactly` and `solve_markets`, which raise an HfdslError if they fail.

A row is one potential seller, and an outsider is a row that does not sell. A surplus is the gain from selling less the
cost of entry.
"""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.masks import NotMaskable, SwitchSetting
from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas
from hfdsl.compile.graph.graph import CellGroup, Graph, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.compiled_blocks import CompiledBlock
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.tables import Table, with_rows_replaced
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.solve.inequalities.complementarity import AnySearch, build_search
from hfdsl.solve.nonlinear.decomposition import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, SolverOutcome
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.stopwatch import timing
from .entrants import PotentialSellers, net_gain

# For each market with entry, a mask of its potential rows that sell.
Sellers = tuple[BoolArray, ...]
# Compiled surpluses must match those as written to this share of the largest. The test is for a wrong formula, and
# so leaves ample room for the error of the solution.
_AGREEMENT_TOLERANCE = 1e-6
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RoundEquilibrium:
    """The equilibrium among one round's sellers.

    Attributes:
        surpluses: For each market, the gain less the cost of each potential row, or NaN for an outsider.
        economy: Returns the solved economy, which may be unverified.
        solution: Returns the solved economy as a verified solution, or raises a SolveError if it fails verification.
    """

    surpluses: list[FloatArray]
    economy: Callable[[], Economy]
    solution: Callable[[], Solution]


def _with_sellers(economy: Economy, markets: Sequence[PotentialSellers], sellers: Sellers) -> Economy:
    """Returns the economy in which only these sellers have rows in the markets with entry."""
    switches = {x.active: Table(x.cells, mask.astype(float)) for x, mask in zip(markets, sellers, strict=True)}
    return economy.with_changes(switches)


def _evaluate_surpluses(economy: Economy, markets: Sequence[PotentialSellers], sellers: Sellers) -> list[FloatArray]:
    """Returns the surpluses in each market of an economy solved for these sellers, from the formulas as written."""
    return [market.surplus(economy, mask) for market, mask in zip(markets, sellers, strict=True)]


class RecompiledRounds:
    """Solves each round by compiling the model anew for that round's sellers, and searching for a solution.

    `subject` is the phrase by which errors name the economy.
    """

    def __init__(
        self, economy: Economy, markets: Sequence[PotentialSellers], context: SolverContext, subject: str
    ) -> None:
        self._economy, self._markets, self._context, self._subject = economy, markets, context, subject
        # The latest value of each variable for every potential seller, so that an entrant has a good start.
        self._latest = {x.name: economy.table(x.name) for x in economy.model.quantities_with_role("var")}
        self._last_round: tuple[Sellers, Economy] = (), economy

    def solve_roughly(self, sellers: Sellers) -> list[FloatArray]:
        """Solves for these sellers by one quick try, or else by a full search. Returns each market's surpluses."""
        search = self._search_from_latest(_with_sellers(self._economy, self._markets, sellers))
        # Full steps can go round in a circle in a sector with one dominant firm, and a large sample has such sectors.
        solved = search.solve_unverified(monotone=True) or search.solve(self._subject).economy
        self._store_latest(solved)
        self._last_round = sellers, solved
        return _evaluate_surpluses(solved, self._markets, sellers)

    def solve_exactly(self) -> RoundEquilibrium:
        """Runs a full search from the last rough solution, and returns the verified equilibrium."""
        sellers, start = self._last_round
        solution = build_search(start, self._context).solve(self._subject)
        self._store_latest(solution.economy)
        surpluses = _evaluate_surpluses(solution.economy, self._markets, sellers)
        return RoundEquilibrium(surpluses, lambda: solution.economy, lambda: solution)

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, market_position: int) -> FloatArray:
        """Solves the markets and firms for these `sellers`, with all other unknowns fixed as in `current`.

        Returns the surpluses in the market whose index among the markets with entry is `market_position`.
        """
        market = self._markets[market_position]
        start = _with_sellers(current.economy(), self._markets, sellers)
        solved = self._search_from_latest(start, market.local_problem).solve(self._subject).economy
        self._store_latest(solved, market.local_problem)
        return market.surplus(solved, sellers[market_position])

    def solve_outsiders(self, economy: Economy, problem: Problem) -> Economy:
        """Solves `problem`, which bounds what outsiders could gain, by one quick try. Returns the solved economy.

        The result is not verified. Raises a SolveError if the try fails.
        """
        if (solved := self._search_from_latest(economy, problem).solve_unverified()) is None:
            raise SolveError("no quick solution")
        self._store_latest(solved, problem)
        return solved

    def _search_from_latest(self, economy: Economy, subproblem: Problem | None = None) -> AnySearch:
        """Returns a search for `subproblem` (the whole economy if None) that starts from the latest solved values."""
        starts = {name: table for name, table in self._latest.items() if not subproblem or name in subproblem.unknowns}
        return build_search(economy.with_changes(starts), self._context, subproblem=subproblem)

    def _store_latest(self, solved: Economy, subproblem: Problem | None = None) -> None:
        """Saves the values in `solved` as the start for later rounds.

        Only the unknowns of `subproblem` are saved, or all variables if it is None. Cells that `solved` lacks, such as
        those of outsiders, keep their earlier values.
        """
        for name, latest in self._latest.items():
            if not subproblem or name in subproblem.unknowns:
                table = solved.table(name)
                self._latest[name] = with_rows_replaced(latest, latest.cells.match(table.cells), table.values)


class RestrictedRounds:
    """Solves each round on one system that is compiled for all potential sellers, with the outsiders masked out."""

    def __init__(
        self, economy: Economy, markets: Sequence[PotentialSellers], whole: Problem, use_fallback: bool
    ) -> None:
        """Compiles the problem `whole` for an `economy` in which every potential seller is in.

        Raises NotMaskable if outsiders cannot be removed just by masking their rows. If `use_fallback`, a round that
        Newton's method fails to solve is tried again by nested loops, with steps in the aggregates alone.
        """
        self._economy, self._markets, self._problem = economy, markets, whole
        self._use_fallback = use_fallback
        switches = frozenset(market.active for market in markets)
        if find_dependent_formulas(economy, set(switches)):
            # A parameter's formula depends on who sells, and would be stale in every later round.
            raise NotMaskable
        with timing("compile"):
            observed = tuple(side for market in markets for side in market.gain_and_cost)
            maskable = replace(whole, switches=switches, observed=observed)
            self._whole_system = build_system(ground_problem(maskable, economy))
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
        """Refines the last result of `solve_roughly` to full precision, and returns that equilibrium.

        The equilibrium's economy is built, and its solution verified, only when they are asked for.
        """
        sellers, subsystem, newton, point = self._last_round
        surpluses = self._store_and_measure(subsystem, newton.system, newton.refine(point), sellers)
        x = np.concatenate([np.zeros(0), *self._latest.values()])

        @cache
        def economy() -> Economy:
            # A table's other cells are those of outsiders, which the economy does not read.
            solved = with_unknown_values(self._economy, self._whole_system.tables(x))
            return _with_sellers(solved, self._markets, sellers)

        def solution() -> Solution:
            solved = economy().with_changes({name: economy().table(name) for name in self._problem.unknowns})
            error = find_max_residual(self._problem, solved).error
            as_written = _evaluate_surpluses(solved, self._markets, sellers)
            if error > VERIFICATION_TOLERANCE or not all(map(_is_confirmed, surpluses, as_written, sellers)):
                raise SolveError("the answer does not hold as written")
            return Solution(solved, error)

        return RoundEquilibrium(surpluses, economy, solution)

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, market_position: int) -> FloatArray:
        """Solves the markets and firms for these `sellers`, and returns the surpluses in one market.

        `market_position` is that market's index among the markets with entry. All other unknowns stay at their latest
        values. `current` is not read, since those are its values already. Raises NotMaskable if some aggregate cannot
        be held fixed.
        """
        graph, local = self._whole_system.graph, self._markets[market_position].local_problem
        fixed = [unknown for unknown in graph.unknowns if unknown.name not in local.unknowns]
        for unknown, definition in graph.explicit.items():
            sources = (slot.source for slot in definition.variable_slots)
            if unknown.name not in local.unknowns and any(source not in fixed for source in sources):
                # An aggregate was substituted away in terms of what is to adjust, so it cannot be held fixed.
                raise NotMaskable
        residuals = [residual for residual in graph.residuals if residual.equation in local.equations]
        subsystem, newton = self._restrict(replace(graph, residuals=residuals), sellers, fixed)
        outcome = newton.solve(newton.system.start, monotone=True)
        return self._store_and_measure(subsystem, newton.system, outcome, sellers)[market_position]

    def _restrict(self, graph: Graph, sellers: Sellers, fixed: Collection[Unknown] = ()) -> tuple[Subsystem, Newton]:
        """Cuts `graph` down to the rows of the `sellers`, and returns that subsystem with a Newton solver for it.

        The unknowns in `fixed` are held at their latest values. Raises NotMaskable if what is left has more or fewer
        equations than unknowns.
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
        """Stores a round's solution as the latest values, and returns the surpluses in each market.

        `system` is the compiled `subsystem`, and `outcome` is the result of solving it. The surpluses come from the
        compiled formulas. Raises a SolveError if `outcome` has not converged, or if a seller's surplus is undefined.
        """
        if not outcome.converged:
            raise SolveError("no quick solution")
        values = system.split_by_group(outcome.point.lifted)
        subsystem.store(values)
        sides = {side: np.full(market.cells.size, np.nan) for market in self._markets for side in market.gain_and_cost}
        with np.errstate(all="ignore"):
            for observed in subsystem.graph.observed:
                compiled = CompiledBlock(observed.block, repeated=True)
                sides[observed.equation][observed.block.rows] = compiled.values(values)
        surpluses = [net_gain(*(sides[side] for side in market.gain_and_cost)) for market in self._markets]
        if any(np.any(np.isnan(surplus) & sells) for surplus, sells in zip(surpluses, sellers, strict=True)):
            raise SolveError("a condition for entry has no value")
        return surpluses


RoundSolver: TypeAlias = RecompiledRounds | RestrictedRounds


def _is_confirmed(compiled: FloatArray, as_written: FloatArray, sellers: BoolArray) -> bool:
    """Returns whether one market's surpluses `as_written` show no loss, and agree with the `compiled` ones.

    Only the `sellers` can be compared. Their agreement is the sole evidence that the compiled formulas were also right
    to turn the outsiders down, so a market with no seller is not confirmed.
    """
    if not sellers.any() or np.any(as_written < 0):
        return False
    return np.abs(as_written - compiled)[sellers].max() <= _AGREEMENT_TOLERANCE * np.abs(as_written[sellers]).max()
