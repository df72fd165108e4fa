"""Solves the economy for each round of entry and exit, compiling it anew for whoever sells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, overwritten
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.inequalities.complementarity import AnySearch
from hfdsl.support.array_types import Array
from .entrants import Entrants

# For each market, which of its potential rows sell.
Sellers = tuple[Array, ...]


@dataclass(frozen=True)
class Standing:
    """An equilibrium for some sellers. Only its `solution` has been verified."""

    surpluses: list[Array]
    economy: Callable[[], Economy]
    solution: Callable[[], Solution]


class Rounds(Protocol):
    def near(self, sellers: Sellers) -> list[Array]:
        """The surpluses in each market at a rough equilibrium, good enough to see who loses."""

    def exact(self) -> Standing:
        """The equilibrium for the sellers of the last call to `near`."""

    def trial(self, standing: Standing, sellers: Sellers, at: int) -> Array:
        """The surpluses in one market, if these were the sellers and only the markets and firms adjusted."""

    def alone(self, economy: Economy, problem: Problem) -> Economy:
        """A rough solution of the outsiders' own problem."""


def with_sellers(economy: Economy, markets: Sequence[Entrants], sellers: Sellers) -> Economy:
    return economy.with_changes({x.active: Table(x.cells, own * 1.0) for x, own in zip(markets, sellers, strict=True)})


def surpluses(economy: Economy, markets: Sequence[Entrants], sellers: Sellers) -> list[Array]:
    return [market.surplus(economy, own) for market, own in zip(markets, sellers, strict=True)]


class RecompiledRounds:
    def __init__(
        self,
        economy: Economy,
        markets: Sequence[Entrants],
        search: Callable[[Economy, Problem | None], AnySearch],
        what: str,
    ) -> None:
        self._economy, self._markets, self._search, self._what = economy, markets, search, what
        # The latest value of each variable for every potential seller, so that an entrant has a good start.
        self._latest = {x.name: economy.table(x.name) for x in economy.model.quantities_with_role("var")}
        self._last: tuple[Sellers, Economy] = (), economy

    def _started(self, economy: Economy, part: Problem | None) -> AnySearch:
        return self._search(
            economy.with_changes({x: table for x, table in self._latest.items() if not part or x in part.unknowns}),
            part,
        )

    def _remember(self, solved: Economy, part: Problem | None) -> Economy:
        for name, latest in self._latest.items():
            if not part or name in part.unknowns:
                table = solved.table(name)
                self._latest[name] = overwritten(latest, latest.cells.match(table.cells), table.values)
        return solved

    def near(self, sellers: Sellers) -> list[Array]:
        search = self._started(with_sellers(self._economy, self._markets, sellers), None)
        # Full steps can go round in a circle in a sector with one dominant firm, and a large sample has such sectors.
        self._last = sellers, self._remember(search.rough(downhill=True) or search.run(self._what).economy, None)
        return surpluses(self._last[1], self._markets, sellers)

    def exact(self) -> Standing:
        sellers, near = self._last
        solution = self._search(near, None).run(self._what)
        economy = self._remember(solution.economy, None)
        return Standing(surpluses(economy, self._markets, sellers), lambda: economy, lambda: solution)

    def trial(self, standing: Standing, sellers: Sellers, at: int) -> Array:
        market = self._markets[at]
        search = self._started(with_sellers(standing.economy(), self._markets, sellers), market.local)
        return market.surplus(self._remember(search.run(self._what).economy, market.local), sellers[at])

    def alone(self, economy: Economy, problem: Problem) -> Economy:
        if (solved := self._started(economy, problem).rough()) is None:
            raise SolveError("no quick solution")
        return self._remember(solved, problem)
