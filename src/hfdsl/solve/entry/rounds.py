"""Solves the economy for the sellers of each round of entry and exit, and the parts of it that judge outsiders.

The problem is compiled once, for all potential sellers, and each solve uses the rows of those who sell. Where that is
impossible or finds no solution, the solver's general search takes over, on an economy that has only those rows.

A row is one potential seller, and an outsider is a row that does not sell. Its payoffs are its gain from selling and
its cost of entry, and its surplus is the difference.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, with_rows_replaced
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, SolveError
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.solve.inequalities.complementarity import AnySearch, build_search
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray
from .entrants import BEFORE_ENTRY, OutsiderProblem, Payoffs, PotentialSellers
from .masked_system import MaskedSystem, Observed

# For each market with entry, a mask of its potential rows that sell.
Sellers = tuple[BoolArray, ...]
# Compiled surpluses must match those as written to this share of the largest. The test is for a wrong formula, and
# so leaves ample room for the error of the solution.
_AGREEMENT_TOLERANCE = 1e-6
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RoundEquilibrium:
    """The equilibrium among one round's sellers. Its functions do their work only when they are called.

    Attributes:
        payoffs: The payoffs in each market.
        table: Returns the named variable in all potential rows. An outsider has the last value that it had.
        economy: Returns the solved economy, which may be unverified.
        solution: Returns the solved economy as a verified solution, or raises a SolveError if it fails verification.
    """

    payoffs: list[Payoffs]
    table: Callable[[str], Table]
    economy: Callable[[], Economy]
    solution: Callable[[], Solution]


@dataclass(frozen=True)
class Methods:
    """The ways in which a round may be solved. They are tried in this order.

    Attributes:
        masks: Newton's method on the rows of the one compiled system.
        nested_loops: Steps in the aggregates alone, on the same rows.
        search: The general search, which compiles the round's own economy.
    """

    masks: bool
    nested_loops: bool
    search: bool


class Rounds:
    """Solves `problem` for one set of sellers after another, each time from the latest values.

    `economy` has every potential seller in, and `subject` is the phrase by which errors name it.

    Attributes:
        has_used_masks: Whether any result came from the one compiled system.
    """

    def __init__(
        self,
        economy: Economy,
        problem: Problem,
        markets: Sequence[PotentialSellers],
        methods: Methods,
        context: SolverContext,
        subject: str,
    ) -> None:
        self._economy, self._problem, self._markets = economy, problem, markets
        self._methods, self._context, self._subject = methods, context, subject
        self._switches = frozenset(market.active for market in markets)
        # The latest values for every potential seller, so that an entrant has a good start. While there is a masked
        # system it has later ones, and these are brought up to date only for a search.
        self._latest = {name: economy.table(name) for name in problem.unknowns}
        self._masked = self._compile(economy) if methods.masks else None
        self._masked_outsiders: dict[OutsiderProblem, MaskedSystem] = {}
        self._last_round: tuple[Sellers, Economy | None] = (), None
        self.has_used_masks = False

    def solve_roughly(self, sellers: Sellers) -> list[Payoffs]:
        """Solves for these sellers to a loose tolerance, and returns the payoffs in each market."""
        self._last_round = sellers, None
        if payoffs := self._try_masked(sellers, lambda x: x.solve(self._masks(sellers))):
            return payoffs
        search = self._search_from_latest(self._with_sellers(self._economy, sellers))
        # Full steps can go round in a circle in a sector with one dominant firm, and a large sample has such sectors.
        solved = search.solve_unverified(monotone=True) or search.solve(self._subject).economy
        self._store_latest(solved)
        self._last_round = sellers, solved
        if self._masked:
            # Later rounds start close to their solutions, so the compiled system is likely to serve again.
            self._masked = self._compile(self._economy.with_changes(self._latest))
        return self._evaluate_payoffs(solved, sellers)

    def solve_exactly(self) -> RoundEquilibrium:
        """Takes the last result of `solve_roughly` to full precision, and returns that equilibrium."""
        sellers, start = self._last_round
        payoffs = self._try_masked(sellers, lambda x: x.refine(self._masks(sellers)))
        if payoffs and self._masked:
            return self._unverified_equilibrium(sellers, payoffs, self._masked.snapshot())
        # Nothing would confirm the compiled formulas of the payoffs, so they must not judge any outsider.
        self._masked = None
        search = self._search_from_latest(start or self._with_sellers(self._economy, sellers))
        solution = search.solve(self._subject)
        self._store_latest(solution.economy)
        payoffs = self._evaluate_payoffs(solution.economy, sellers)
        return RoundEquilibrium(payoffs, self._latest.copy().__getitem__, lambda: solution.economy, lambda: solution)

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, position: int) -> Payoffs:
        """Solves the markets and firms for these `sellers`, with all other unknowns fixed as in `current`.

        Returns the payoffs in the market whose index among the markets with entry is `position`.
        """
        market, masks = self._markets[position], self._masks(sellers)
        if payoffs := self._try_masked(sellers, lambda x: x.solve(masks, market.local_problem, exactly=True)):
            return payoffs[position]
        start = self._with_sellers(current.economy(), sellers)
        solved = self._search_from_latest(start, market.local_problem).solve(self._subject).economy
        self._store_latest(solved, market.local_problem)
        return market.payoffs(solved, sellers[position])

    def solve_outsiders(self, current: RoundEquilibrium, sellers: Sellers, position: int) -> Payoffs:
        """Returns the payoffs in the market at `position` if its `sellers` moved no aggregate of `current`.

        The market must have an `outsider_problem`, which is solved roughly. Raises an HfdslError if a quick try fails.
        """
        market = self._markets[position]
        problem = market.outsider_problem
        assert problem
        if self._masked:
            try:
                observed = self._compile_outsiders(problem, current).solve(self._masks(sellers), problem.firms)
                return _to_payoffs(observed, problem.gain_and_cost, sellers[position])
            except HfdslError as error:
                _log.info("the outsiders' compiled problem gave way: %s", error.message)
        start = current.economy().with_changes(model=problem.model, versions={BEFORE_ENTRY: current.economy()})
        solved = self._search_from_latest(self._with_sellers(start, sellers), problem.firms).solve_unverified()
        if solved is None:
            raise SolveError("no quick solution")
        self._store_latest(solved, problem.firms)
        return market.payoffs(solved, sellers[position], problem.gain_and_cost)

    def _compile(self, economy: Economy) -> MaskedSystem | None:
        """Compiles the problem with the starting values in `economy`, or returns None if only a search can solve it."""
        observed = tuple(side for market in self._markets for side in market.gain_and_cost)
        maskable = replace(self._problem, switches=self._switches, observed=observed)
        try:
            return MaskedSystem(maskable, economy, self._methods.nested_loops)
        except HfdslError as error:
            self._give_way(error)
        return None

    def _compile_outsiders(self, problem: OutsiderProblem, current: RoundEquilibrium) -> MaskedSystem:
        """Returns the outsiders' problem for all potential rows, with the aggregates of `current`."""
        aggregates = {name: current.table(name) for name in problem.aggregates}
        if problem.reads_sums or problem not in self._masked_outsiders:
            # Sums over the present sellers are data to the outsiders, so the problem is bound to them anew.
            versions = {BEFORE_ENTRY: current.economy()} if problem.reads_sums else {}
            start = self._economy.with_changes(aggregates, model=problem.model, versions=versions)
            unknowns = problem.firms.unknowns | problem.aggregates
            maskable = Problem(problem.firms.equations, unknowns, self._switches, problem.gain_and_cost)
            self._masked_outsiders[problem] = MaskedSystem(maskable, start)
        self._masked_outsiders[problem].assign(aggregates)
        return self._masked_outsiders[problem]

    def _try_masked(self, sellers: Sellers, solve: Callable[[MaskedSystem], Observed]) -> list[Payoffs] | None:
        """Applies `solve` to the masked system, and returns the payoffs, or None if a search has to take over."""
        if not self._masked:
            return None
        try:
            observed = solve(self._masked)
            payoffs = [_to_payoffs(observed, x.gain_and_cost, y) for x, y in zip(self._markets, sellers, strict=True)]
        except HfdslError as error:
            self._give_way(error)
            self._latest = dict(zip(self._latest, map(self._masked.snapshot(), self._latest), strict=True))
            return None
        self.has_used_masks = True
        return payoffs

    def _give_way(self, error: HfdslError) -> None:
        """Logs that the masked system failed with `error`, or raises that error if no search may follow."""
        if not self._methods.search:
            raise error
        _log.info("the one compiled system gave way: %s", error.message)

    def _unverified_equilibrium(
        self, sellers: Sellers, payoffs: list[Payoffs], table: Callable[[str], Table]
    ) -> RoundEquilibrium:
        """Returns the equilibrium that the masked system found for these sellers, whose values `table` gives."""

        @cache
        def economy() -> Economy:
            # A table's other cells are those of outsiders, which the economy does not read.
            tables = {name: table(name) for name in self._problem.unknowns}
            return self._with_sellers(with_unknown_values(self._economy, tables), sellers)

        def solution() -> Solution:
            # The game is over, and verification can use the memory of its compiled systems.
            self._masked, self._masked_outsiders = None, {}
            solved = economy().with_changes({name: economy().table(name) for name in self._problem.unknowns})
            error = find_max_residual(self._problem, solved).error
            as_written = self._evaluate_payoffs(solved, sellers)
            if error > VERIFICATION_TOLERANCE or not all(map(_is_confirmed, payoffs, as_written, sellers)):
                raise SolveError("the answer does not hold as written")
            return Solution(solved, error)

        return RoundEquilibrium(payoffs, table, economy, solution)

    def _masks(self, sellers: Sellers) -> dict[str, BoolArray]:
        return {market.active: mask for market, mask in zip(self._markets, sellers, strict=True)}

    def _with_sellers(self, economy: Economy, sellers: Sellers) -> Economy:
        """Returns the economy in which only these sellers have rows in the markets with entry."""
        pairs = zip(self._markets, sellers, strict=True)
        return economy.with_changes({x.active: Table(x.cells, mask.astype(float)) for x, mask in pairs})

    def _evaluate_payoffs(self, economy: Economy, sellers: Sellers) -> list[Payoffs]:
        """Returns the payoffs in each market of an economy solved for these sellers, from the formulas as written."""
        return [market.payoffs(economy, mask) for market, mask in zip(self._markets, sellers, strict=True)]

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


def _to_payoffs(observed: Observed, gain_and_cost: Sequence[Equation], sellers: BoolArray) -> Payoffs:
    """Returns a market's compiled payoffs. Raises a SolveError if those of some seller cannot be compared."""
    gain, cost = (observed[side] for side in gain_and_cost)
    with np.errstate(all="ignore"):
        # The minima are a quick test of all rows, which spares most rounds the search among the sellers.
        if np.isnan(gain.min(initial=0) + cost.min(initial=0)) and np.isnan(gain - cost)[sellers].any():
            raise SolveError("a condition for entry has no value")
    return Payoffs(gain, cost)


def _is_confirmed(compiled: Payoffs, as_written: Payoffs, sellers: BoolArray) -> bool:
    """Returns whether one market's payoffs `as_written` show no loss, and agree with the `compiled` ones.

    Only the `sellers` can be compared. Their agreement is the sole evidence that the compiled formulas were also right
    to turn the outsiders down, so a market with no seller is not confirmed.
    """
    rows = np.flatnonzero(sellers)
    surplus = as_written.surplus(rows)
    if not len(rows) or np.any(surplus < 0):
        return False
    return np.abs(surplus - compiled.surplus(rows)).max() <= _AGREEMENT_TOLERANCE * surplus.max()
