"""What the entry game needs from a solver of its rounds, and the solver that compiles each round anew.

`RecompiledRounds` is the general and slow kind: each round is a full search, with inequalities and every strategy. It
runs if the model has complementarities, if IPOPT was asked for, or after `RestrictedRounds`, which mask the rows of
one compiled system, have failed. It also solves the outsiders' problem for both kinds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, with_rows_replaced
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.solve.inequalities.complementarity import AnySearch, build_search
from hfdsl.support.array_types import BoolArray, FloatArray
from .entrants import PotentialSellers

# For each market with entry, a mask of its potential rows that sell.
Sellers = tuple[BoolArray, ...]


@dataclass(frozen=True)
class RoundEquilibrium:
    """The equilibrium among one round's sellers.

    Attributes:
        surpluses: For each market, the gain less the cost of each potential row, or NaN for an outsider.
        economy: Returns the solved economy, which may be unverified.
        solution: Returns it as a verified solution, or raises a SolveError.
    """

    surpluses: list[FloatArray]
    economy: Callable[[], Economy]
    solution: Callable[[], Solution]


class RoundSolver(Protocol):
    """Solves the economy for given sellers. Each method raises an HfdslError if it fails."""

    def solve_roughly(self, sellers: Sellers) -> list[FloatArray]:
        """Returns the surpluses in each market at a rough equilibrium, which is good enough to see who loses."""

    def solve_exactly(self) -> RoundEquilibrium:
        """Returns the exact equilibrium for the sellers of the last call to `solve_roughly`."""

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, market_position: int) -> FloatArray:
        """Returns one market's surpluses for these sellers, if only markets and firms adjust from `current`."""

    def solve_outsiders(self, economy: Economy, problem: Problem) -> Economy:
        """Returns the economy with a rough solution of the outsiders' own problem."""


def with_sellers(economy: Economy, markets: Sequence[PotentialSellers], sellers: Sellers) -> Economy:
    """Returns the economy in which only these sellers have rows in the markets with entry."""
    switches = {x.active: Table(x.cells, mask.astype(float)) for x, mask in zip(markets, sellers, strict=True)}
    return economy.with_changes(switches)


def evaluate_surpluses(economy: Economy, markets: Sequence[PotentialSellers], sellers: Sellers) -> list[FloatArray]:
    """Returns the surpluses in each market of an economy solved for these sellers, from the formulas as written."""
    return [market.surplus(economy, mask) for market, mask in zip(markets, sellers, strict=True)]


class RecompiledRounds:
    """A `RoundSolver` that compiles and searches anew for each set of sellers. Its errors name the economy `what`."""

    def __init__(
        self, economy: Economy, markets: Sequence[PotentialSellers], context: SolverContext, what: str
    ) -> None:
        self._economy, self._markets, self._context, self._what = economy, markets, context, what
        # The latest value of each variable for every potential seller, so that an entrant has a good start.
        self._latest = {x.name: economy.table(x.name) for x in economy.model.quantities_with_role("var")}
        self._last_round: tuple[Sellers, Economy] = (), economy

    def solve_roughly(self, sellers: Sellers) -> list[FloatArray]:
        """Solves for these sellers by one quick try, or else by a full search. Returns each market's surpluses."""
        search = self._search_from_latest(with_sellers(self._economy, self._markets, sellers))
        # Full steps can go round in a circle in a sector with one dominant firm, and a large sample has such sectors.
        solved = search.solve_unverified(monotone=True) or search.solve(self._what).economy
        self._store_latest(solved)
        self._last_round = sellers, solved
        return evaluate_surpluses(solved, self._markets, sellers)

    def solve_exactly(self) -> RoundEquilibrium:
        """Runs a full search from the last rough solution, and returns the verified equilibrium."""
        sellers, start = self._last_round
        solution = build_search(start, self._context).solve(self._what)
        self._store_latest(solution.economy)
        surpluses = evaluate_surpluses(solution.economy, self._markets, sellers)
        return RoundEquilibrium(surpluses, lambda: solution.economy, lambda: solution)

    def solve_markets(self, current: RoundEquilibrium, sellers: Sellers, market_position: int) -> FloatArray:
        """Solves markets and firms for these sellers, with all else as in `current`. Returns a market's surpluses."""
        market = self._markets[market_position]
        search = self._search_from_latest(with_sellers(current.economy(), self._markets, sellers), market.local_problem)
        solved = search.solve(self._what).economy
        self._store_latest(solved, market.local_problem)
        return market.surplus(solved, sellers[market_position])

    def solve_outsiders(self, economy: Economy, problem: Problem) -> Economy:
        """Returns the economy with the outsiders' problem solved by one quick try, or raises a SolveError."""
        if (solved := self._search_from_latest(economy, problem).solve_unverified()) is None:
            raise SolveError("no quick solution")
        self._store_latest(solved, problem)
        return solved

    def _search_from_latest(self, economy: Economy, subproblem: Problem | None = None) -> AnySearch:
        """Returns a search for the subproblem, or the whole economy, whose unknowns start at their latest values."""
        starts = {name: table for name, table in self._latest.items() if not subproblem or name in subproblem.unknowns}
        return build_search(economy.with_changes(starts), self._context, subproblem=subproblem)

    def _store_latest(self, solved: Economy, subproblem: Problem | None = None) -> None:
        """Updates the latest values of the subproblem's unknowns, or of all variables, in the cells that now exist."""
        for name, latest in self._latest.items():
            if not subproblem or name in subproblem.unknowns:
                table = solved.table(name)
                self._latest[name] = with_rows_replaced(latest, latest.cells.match(table.cells), table.values)
