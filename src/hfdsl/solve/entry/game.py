"""Decides who trades in markets with fixed costs.

Loss-makers leave, and then outsiders that would profit enter, until no one wants to move.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hfdsl.compile.formulation.problem import pose
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, SolveError, counted
from hfdsl.model.ir.model import Model
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.solve.inequalities.complementarity import search_for
from hfdsl.support.array_types import Array
from .choke_prices import may_be_negative, may_choke, with_corners, with_negative_quantities, within_bounds
from .entrants import Entrants
from .restricted_rounds import RestrictedRounds
from .rounds import RecompiledRounds, Rounds, Sellers, Standing

_MOST_ROUNDS = 2000
# With more entrants in doubt than this, trying each in general equilibrium would take too long.
_MOST_CHECKED = 40
_VARIANTS: dict[Callable[[Model], Model] | None, str] = {
    None: "",
    with_negative_quantities: ", with negative quantities",
    with_corners: ", with corners at zero",
}
_log = logging.getLogger(__name__)


def solve_with_entry(economy: Economy, tools: SolverContext, what: str) -> Solution:
    model = economy.model
    economy = economy.with_changes(restored=[x.entry.active for x in model.markets if x.entry])

    def played(variant: Callable[[Model], Model] | None, quickly: bool) -> Solution:
        if variant is None:
            # Patience is wasted on firms that can sell nothing, which the next variant allows for.
            return _played(economy, tools, what, quickly, patient=len(variants) == 1)
        small = cache(lambda _: variant(tools.monopolistic(model)))
        solution = _played(
            economy.with_changes(model=variant(model)), replace(tools, monopolistic=small), what, quickly
        )
        return within_bounds(solution, model, what)

    variants: list[Callable[[Model], Model] | None] = [with_negative_quantities]
    if not may_be_negative(model):
        variants = [None, with_negative_quantities] if may_choke(model) else [None]
    # Which inequalities bind changes from round to round, so that one compiled system cannot serve them all.
    ways = [(x, True) for x in variants if tools.solver != "ipopt" and not model.complementarities]
    ways += [(with_corners, False)] * (len(with_corners(model).complementarities) > len(model.complementarities))
    ways += [(x, False) for x in reversed(variants)]
    for at, (variant, quickly) in enumerate(ways, 1):
        name = f"rounds of entry {'on one compiled system' if quickly else 'compiled one by one'}{_VARIANTS[variant]}"
        _log.info("trying %s", name)
        try:
            return played(variant, quickly)
        except HfdslError as error:
            if at == len(ways):
                raise
            _log.info("%s gave way: %s", name, error.message)
    raise AssertionError


def _played(economy: Economy, tools: SolverContext, what: str, quickly: bool, patient: bool = True) -> Solution:
    """If `quickly`, by Newton's method on one compiled system."""
    whole, small_firms = pose(economy), cache(lambda: economy.with_changes(model=tools.monopolistic(economy.model)))
    markets = [Entrants(economy, whole, x, small_firms) for x in economy.model.markets if x.entry]
    rounds = RecompiledRounds(economy, markets, lambda trial, part: search_for(trial, tools, part=part), what)
    return EntryGame(
        markets, RestrictedRounds(economy, markets, whole, rounds, patient) if quickly else rounds, what
    ).play()


class EntryGame:
    def __init__(self, markets: Sequence[Entrants], rounds: Rounds, what: str) -> None:
        self._markets, self._rounds, self._what = markets, rounds, what

    def _staying(self, state: Sellers, surpluses: list[Array]) -> Sellers | None:
        """Those who stay, if anyone leaves."""
        leaving = [market.leaving(own) for market, own in zip(self._markets, surpluses, strict=True)]
        return (
            tuple(own & ~rows for own, rows in zip(state, leaving, strict=True))
            if any(x.any() for x in leaving)
            else None
        )

    def _without_losses(self, state: Sellers) -> tuple[Sellers, Standing]:
        while True:
            _log.debug("a round of entry with %d sellers", sum(map(np.count_nonzero, state)))
            fewer = self._staying(state, self._rounds.near(state))
            if fewer is None:
                standing = self._rounds.exact()
                if (fewer := self._staying(state, standing.surpluses)) is None:
                    return state, standing
            state = fewer

    def _trial(self, standing: Standing, state: Sellers, at: int, sellers: Array) -> Array:
        return self._rounds.trial(standing, (*state[:at], sellers, *state[at + 1 :]), at)

    def play(self) -> Solution:
        state, what = tuple(market.first_sellers() for market in self._markets), self._what
        seen: set[bytes] = set()
        careful, best = False, None
        for _ in range(_MOST_ROUNDS):
            state, standing = self._without_losses(state)
            signature = np.concatenate(state).tobytes()
            stuck = signature in seen and careful
            if signature in seen and not careful:
                # Entrants that each gain alone may all lose together, or lose by what they do to the whole economy.
                careful, seen = True, set()
            seen.add(signature)
            entrants = [
                (at, row, surplus)
                for at, market in enumerate(self._markets)
                for row, surplus in market.entering(
                    standing.economy,
                    state[at],
                    partial(self._trial, standing, state, at),
                    self._rounds.alone,
                    every=careful,
                )
            ]
            if careful and len(entrants) <= _MOST_CHECKED:
                entrants = [
                    (at, row, x) for at, row, _ in entrants if (x := self._surplus_on_entering(state, at, row)) > 0
                ]
            if not entrants:
                return standing.solution()
            if careful and (best is None or len(entrants) < len(best[1])):
                best = standing, entrants
            if stuck:
                break
            # Markets take turns, since a firm's gain in one may depend on the others.
            state = _admitted(state, entrants[:1] if careful else [x for x in entrants if x[0] == entrants[0][0]])
        if best is None:
            raise SolveError(
                f"no solution found for {what}: entry did not settle in {_MOST_ROUNDS} rounds",
                self._markets[0].sides[0].origin.span,
            )
        standing, entrants = best
        at, row, surplus = max(entrants, key=lambda entrant: entrant[2])
        note = (
            f"{what} has no equilibrium in entry that could be found. In the result no seller makes a loss, but "
            f"{counted(len(entrants), 'outsider')} would profit by entering; the most is {surplus:.6g}{self._markets[at].cells.describe(row)}."
        )
        return replace(standing.solution(), notes=(note,))

    def _surplus_on_entering(self, state: Sellers, at: int, row: int) -> float:
        self._rounds.near(_admitted(state, [(at, row, 0.0)]))
        return float(self._rounds.exact().surpluses[at][row])


def _admitted(state: Sellers, entrants: list[tuple[int, int, float]]) -> Sellers:
    state = tuple(own.copy() for own in state)
    for at, row, _ in entrants:
        state[at][row] = True
    return state
