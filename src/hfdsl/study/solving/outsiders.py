"""Settles entry where firms have kinks or several peaks, by trying each outsider at its best choice.

The ordinary rounds of entry judge a firm by a solution of its first-order conditions, which may be worth less than that.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, SolveError, counted
from hfdsl.model.ir.model import Entry, Market
from hfdsl.solve.dispatch import equilibrium
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.support.array_types import Array
from .best_choices import Verified

# Each trial solves and checks the whole economy, so with more outsiders than this none is tried.
_MOST_TRIED = 40

Sellers = dict[str, Array]


def among_sellers(economy: Economy, tools: SolverContext, what: str) -> Solution:
    """The equilibrium among those who are in the economy's markets, with no entry or exit."""
    model = economy.model
    closed = replace(model, markets=tuple(replace(market, entry=None) for market in model.markets))
    solution = equilibrium(
        economy.with_changes(model=closed), replace(tools, monopolistic=lambda _: tools.monopolistic(model)), what
    )
    return replace(solution, economy=solution.economy.with_changes(model=model))


class EntryAtBestChoices:
    """`solve` finds the best choices of an economy whose sellers are fixed."""

    def __init__(self, economy: Economy, solve: Callable[[Economy], Verified], what: str) -> None:
        self._markets: dict[str, tuple[Market, Entry]] = {
            x.entry.active: (x, x.entry) for x in economy.model.markets if x.entry
        }
        self._economy, self._solve, self._what = economy, solve, what

    def solution(self, by_ordinary_rounds: Callable[[], Verified], has_kinks: bool) -> Verified:
        """The solution of the ordinary rounds, settled again if there is a sign that they misjudge outsiders."""
        try:
            solution = by_ordinary_rounds()
        except SolveError as error:
            with suppress(HfdslError):
                if has_kinks and sum(self._sizes.values()) <= _MOST_TRIED:
                    first = {
                        name: np.full(size, 1.0 * self._markets[name][1].from_all) for name, size in self._sizes.items()
                    }
                    return self._settled(self._without_losses(self._solve(self._economy.with_changes(first))))
            raise error from None
        # Where nobody sells, nobody has been checked for another peak. A note says that the rounds did not settle anyway.
        is_empty = (
            not solution.notes
            and sum(self._sizes.values()) <= _MOST_TRIED
            and not any(x.any() for x in self._sellers(solution).values())
        )
        return self._settled(solution) if has_kinks or solution.moved or is_empty else solution

    @property
    def _sizes(self) -> dict[str, int]:
        return {name: self._economy.cells(self._economy.model.domain_of(name)).size for name in self._markets}

    def _settled(self, solution: Verified) -> Verified:
        """Admits outsiders that would profit, one at a time, and lets those leave who then make a loss."""
        seen: set[bytes] = set()
        while True:
            sellers = self._sellers(solution)
            outsiders = [(name, row) for name, own in sellers.items() for row in np.flatnonzero(own == 0).tolist()]
            if len(outsiders) > _MOST_TRIED:
                who = counted(len(outsiders), "outsider")
                return self._noted(
                    solution,
                    f"{who} were judged by first-order conditions alone, and might profit by entering at a kink or another peak",
                )
            trials = ((name, row, self._on_entering(solution, name, row)) for name, row in outsiders)
            name, row, entered = next((trial for trial in trials if trial[2]), ("", 0, None))
            if entered is None:
                return solution
            if (state := np.concatenate([*sellers.values()]).tobytes()) in seen:
                who = solution.economy.table(name).cells.describe(row)
                return self._noted(
                    solution, f"entry did not settle. No seller makes a loss, but entering would pay{who}"
                )
            seen.add(state)
            solution = replace(self._without_losses(entered), moved=True)

    def _noted(self, solution: Verified, text: str) -> Verified:
        return replace(solution, notes=(*solution.notes, f"in {self._what}, {text}."))

    def _sellers(self, solution: Verified) -> Sellers:
        return {name: np.array(solution.economy.table(name).values, float) for name in self._markets}

    def _surpluses(self, economy: Economy, name: str) -> Array:
        """Each potential seller's gain less its cost of entry. It is NaN for those who are out."""
        (market, entry), cells = self._markets[name], economy.table(name).cells
        rows, surpluses = economy.evaluator(market.rows, Need.NONE), np.full(cells.size, np.nan)
        surpluses[rows.places(name, cells, market.rows.letters)] = rows.numbers(entry.gain - entry.cost)
        return surpluses

    def _with(self, solution: Verified, name: str, row: int, sells: bool) -> Verified:
        sellers = self._sellers(solution)
        sellers[name][row] = sells
        return self._solve(solution.economy.with_changes(sellers))

    def _on_entering(self, solution: Verified, name: str, row: int) -> Verified | None:
        """The solution with one more seller, if there is one and that seller covers its cost in it."""
        with suppress(HfdslError):
            entered = self._with(solution, name, row, True)
            return entered if self._surpluses(entered.economy, name)[row] > 0 else None
        return None

    def _without_losses(self, solution: Verified) -> Verified:
        """Lets the seller with the largest loss leave, until none has any."""
        while True:
            losses = {name: np.nan_to_num(-self._surpluses(solution.economy, name)) for name in self._markets}
            name = max(losses, key=lambda x: losses[x].max(initial=0))
            if losses[name].max(initial=0) <= 0:
                return solution
            solution = self._with(solution, name, int(losses[name].argmax()), False)
