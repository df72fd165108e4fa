"""Decides who trades in markets with fixed costs.

Loss-makers leave, and then outsiders that would profit enter, until no one wants to move.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compile.problem import Problem
from ..data.cells import Array
from ..data.economy import Economy
from ..data.settings import overwritten
from ..data.table import Table
from ..errors import SolveError, counted
from .entrants import Entrants
from .equilibrium import Search, Solution

_MOST_ROUNDS = 2000
# With more entrants in doubt than this, trying each in general equilibrium would take too long.
_MOST_CHECKED = 40

_State = tuple[Array, ...]


class EntryGame:
    def __init__(
        self,
        economy: Economy,
        small_firms: Callable[[], Economy],
        search: Callable[[Economy, Problem | None], Search],
        what: str,
    ) -> None:
        entries = [market.entry for market in economy.model.markets if market.entry]
        self._economy, self._search, self._what = economy.changed(restored=[x.active for x in entries]), search, what
        self._markets = [
            Entrants(self._economy, x, small_firms, self._solve_part) for x in economy.model.markets if x.entry
        ]
        # The latest value of each variable for every potential seller, so that an entrant has a good start.
        self._latest = {x.name: self._economy.table(x.name) for x in economy.model.having("var")}

    def _started(self, economy: Economy, part: Problem | None) -> Search:
        return self._search(
            economy.changed({x: table for x, table in self._latest.items() if not part or x in part.unknowns}), part
        )

    def _remember(self, solved: Economy, part: Problem | None) -> Economy:
        for name, latest in self._latest.items():
            if not part or name in part.unknowns:
                table = solved.table(name)
                self._latest[name] = overwritten(latest, latest.cells.match(table.cells), table.values)
        return solved

    def _solve_part(self, economy: Economy, part: Problem, patiently: bool) -> Economy:
        search = self._started(economy, part)
        solved = search.run(self._what).economy if patiently else search.rough()
        if solved is None:
            raise SolveError("no quick solution")
        return self._remember(solved, part)

    def _with_sellers(self, state: _State) -> Economy:
        return self._economy.changed(
            {x.active: Table(x.cells, own * 1.0) for x, own in zip(self._markets, state, strict=True)}
        )

    def _exact(self, economy: Economy) -> Solution:
        solution = self._search(economy, None).run(self._what)
        self._remember(solution.economy, None)
        return solution

    def _near(self, state: _State) -> Economy:
        search = self._started(self._with_sellers(state), None)
        # Full steps can go round in a circle in a sector with one dominant firm, and a large sample has such sectors.
        return self._remember(search.rough(downhill=True) or search.run(self._what).economy, None)

    def _staying(self, state: _State, economy: Economy) -> _State | None:
        """Those who stay, if anyone leaves."""
        leaving = [market.leaving(economy, own) for market, own in zip(self._markets, state, strict=True)]
        return (
            tuple(own & ~rows for own, rows in zip(state, leaving, strict=True))
            if any(x.any() for x in leaving)
            else None
        )

    def _without_losses(self, state: _State) -> tuple[_State, Solution]:
        while True:
            near = self._near(state)
            fewer = self._staying(state, near)
            if fewer is None:
                solution = self._exact(near)
                if (fewer := self._staying(state, solution.economy)) is None:
                    return state, solution
            state = fewer

    def play(self) -> Solution:
        state, what = tuple(market.first_sellers() for market in self._markets), self._what
        seen: set[bytes] = set()
        careful, best = False, None
        for _ in range(_MOST_ROUNDS):
            state, solution = self._without_losses(state)
            signature = np.concatenate(state).tobytes()
            stuck = signature in seen and careful
            if signature in seen and not careful:
                # Entrants that each gain alone may all lose together, or lose by what they do to the whole economy.
                careful, seen = True, set()
            seen.add(signature)
            entrants = [
                (at, row, surplus)
                for at, market in enumerate(self._markets)
                for row, surplus in market.entering(solution.economy, state[at], every=careful)
            ]
            if careful and len(entrants) <= _MOST_CHECKED:
                entrants = [
                    (at, row, x) for at, row, _ in entrants if (x := self._surplus_on_entering(state, at, row)) > 0
                ]
            if not entrants:
                return solution
            if careful and (best is None or len(entrants) < len(best[1])):
                best = solution, entrants
            if stuck:
                break
            # Markets take turns, since a firm's gain in one may depend on the others.
            state = _admitted(state, entrants[:1] if careful else [x for x in entrants if x[0] == entrants[0][0]])
        if best is None:
            raise SolveError(f"no solution found for {what}: entry did not settle in {_MOST_ROUNDS} rounds")
        solution, entrants = best
        at, row, surplus = max(entrants, key=lambda entrant: entrant[2])
        note = (
            f"{what} has no equilibrium in entry that could be found. In the result no seller makes a loss, but "
            f"{counted(len(entrants), 'outsider')} would profit by entering; the most is {surplus:.6g}{self._markets[at].cells.describe(row)}."
        )
        return replace(solution, notes=(note,))

    def _surplus_on_entering(self, state: _State, at: int, row: int) -> float:
        state = _admitted(state, [(at, row, 0.0)])
        return float(self._markets[at].surplus(self._exact(self._near(state)).economy, state[at])[row])


def _admitted(state: _State, entrants: list[tuple[int, int, float]]) -> _State:
    state = tuple(own.copy() for own in state)
    for at, row, _ in entrants:
        state[at][row] = True
    return state
