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
from .equilibrium import Solution

# Solves an economy; given a problem, only that part of it.
SolveEconomy = Callable[[Economy, Problem | None], Solution]
_MOST_ROUNDS = 2000
# With more entrants in doubt than this, trying each in general equilibrium would take too long.
_MOST_CHECKED = 40

_State = tuple[Array, ...]


class EntryGame:
    def __init__(self, economy: Economy, small_firms: Callable[[], Economy], solve: SolveEconomy) -> None:
        entries = [market.entry for market in economy.model.markets if market.entry]
        self._economy, self._solve = economy.changed(restored=[entry.active for entry in entries]), solve
        self._markets = [
            Entrants(self._economy, x, small_firms, self._solve_part) for x in economy.model.markets if x.entry
        ]
        # The latest value of each variable for every potential seller, so that an entrant has a good start.
        self._latest = {x.name: self._economy.table(x.name) for x in economy.model.having("var")}

    def _solve_part(self, economy: Economy, problem: Problem | None) -> Economy:
        starts = {name: table for name, table in self._latest.items() if problem is None or name in problem.unknowns}
        self._solution = self._solve(economy.changed(starts), problem)
        for name, latest in starts.items():
            table = self._solution.economy.table(name) if name in economy.model.quantities else latest
            self._latest[name] = overwritten(latest, latest.cells.match(table.cells), table.values)
        return self._solution.economy

    def _at(self, state: _State) -> Solution:
        sellers = {
            market.active: Table(market.cells, own * 1.0) for market, own in zip(self._markets, state, strict=True)
        }
        self._solve_part(self._economy.changed(sellers), None)
        return self._solution

    def _without_losses(self, state: _State) -> tuple[_State, Solution]:
        while True:
            solution = self._at(state)
            leaving = [market.leaving(solution.economy, own) for market, own in zip(self._markets, state, strict=True)]
            if not any(rows.any() for rows in leaving):
                return state, solution
            state = tuple(own & ~rows for own, rows in zip(state, leaving, strict=True))

    def play(self, what: str) -> Solution:
        state = tuple(market.first_sellers() for market in self._markets)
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
        return float(self._markets[at].surplus(self._at(state).economy, state[at])[row])


def _admitted(state: _State, entrants: list[tuple[int, int, float]]) -> _State:
    state = tuple(own.copy() for own in state)
    for at, row, _ in entrants:
        state[at][row] = True
    return state
