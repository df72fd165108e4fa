"""Decides who trades in markets with fixed costs.

Loss-makers leave, and then outsiders that would profit enter, until no one wants to move.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, SolveError, pluralize
from hfdsl.model.ir.model import CheckedModel
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.support.array_types import BoolArray, FloatArray
from .choke_prices import (
    close_quantity_bounds,
    has_choke_price,
    has_unbounded_quantity,
    relax_quantity_bounds,
    restore_quantity_bounds,
)
from .entrants import PotentialSellers
from .restricted_rounds import RestrictedRounds
from .rounds import RecompiledRounds, RoundEquilibrium, RoundSolver, Sellers

# A round admits at most one firm to each submarket, so large ones need many. Cycles are caught long before this.
_MAX_ROUNDS = 2000
# With more entrants in doubt than this, trying each in general equilibrium would take too long.
_MAX_GENERAL_EQUILIBRIUM_TRIALS = 40
_log = logging.getLogger(__name__)

# A change to the model that allows for firms that can sell nothing, or None for the model as written.
_ModelVariant = Callable[[CheckedModel], CheckedModel] | None
_VARIANT_NAMES: dict[_ModelVariant, str] = {
    None: "",
    relax_quantity_bounds: ", with negative quantities",
    close_quantity_bounds: ", with corners at zero",
}


def solve_with_entry(economy: Economy, context: SolverContext, what: str) -> Solution:
    """Solves for who trades in each market with entry, and for the equilibrium among those.

    It plays the entry game with each kind of round and variant of the model that applies, until one succeeds. If none
    does, it raises the error of the last, which names the economy as `what`.
    """
    model = economy.model
    economy = economy.with_changes(restored=[market.entry.active for market in model.markets if market.entry])
    variants: list[_ModelVariant]
    if has_unbounded_quantity(model):
        variants = [relax_quantity_bounds]
    else:
        variants = [None, relax_quantity_bounds] if has_choke_price(model) else [None]

    attempts: list[tuple[_ModelVariant, bool]] = []
    # Which inequalities bind changes from round to round, so that one compiled system cannot serve a model with any.
    if context.solver != "ipopt" and not model.complementarities:
        attempts += [(variant, True) for variant in variants]
    if len(close_quantity_bounds(model).complementarities) > len(model.complementarities):
        attempts.append((close_quantity_bounds, False))
    attempts += [(variant, False) for variant in reversed(variants)]

    for number, (variant, compile_once) in enumerate(attempts, 1):
        how = "on one compiled system" if compile_once else "compiled one by one"
        name = f"rounds of entry {how}{_VARIANT_NAMES[variant]}"
        _log.info("trying %s", name)
        try:
            if variant:
                return _solve_variant(variant, economy, context, what, compile_once)
            # A fallback is wasted on firms that can sell nothing, which the next variant allows for.
            return _solve_entry_game(economy, context, what, compile_once, use_fallback=len(variants) == 1)
        except HfdslError as error:
            if number == len(attempts):
                raise
            _log.info("%s gave way: %s", name, error.message)
    raise AssertionError


def _solve_variant(
    variant: Callable[[CheckedModel], CheckedModel],
    economy: Economy,
    context: SolverContext,
    what: str,
    compile_once: bool,
) -> Solution:
    """Plays the entry game in a variant of the economy's model, and returns a solution of the model as written."""
    model = economy.model
    # Small firms are derived from the model as written, and get the same change afterwards.
    variant_context = replace(context, monopolistic=cache(lambda _: variant(context.monopolistic(model))))
    solution = _solve_entry_game(economy.with_changes(model=variant(model)), variant_context, what, compile_once)
    return restore_quantity_bounds(solution, model, what)


def _solve_entry_game(
    economy: Economy, context: SolverContext, what: str, compile_once: bool, use_fallback: bool = True
) -> Solution:
    """Plays the entry game, with all rounds on one system if `compile_once`, and otherwise compiling each anew.

    `use_fallback` lets a round on one system try a second method where Newton's fails.
    """
    whole = pose_problem(economy)
    monopolistic = cache(lambda: economy.with_changes(model=context.monopolistic(economy.model)))
    markets = [PotentialSellers(economy, whole, x, monopolistic) for x in economy.model.markets if x.entry]
    rounds: RoundSolver = RecompiledRounds(economy, markets, context, what)
    if compile_once:
        rounds = RestrictedRounds(economy, markets, whole, rounds.solve_outsiders, use_fallback)
    return EntryGame(markets, rounds, what).play()


class _Entrant(NamedTuple):
    """An outsider that would profit: the position of its market, its row there, and its surplus after entering."""

    market: int
    row: int
    surplus: float


class EntryGame:
    """Best-response dynamics in who sells, over all markets with entry. `rounds` solves the economy at each step."""

    def __init__(self, markets: Sequence[PotentialSellers], rounds: RoundSolver, what: str) -> None:
        self._markets, self._rounds, self._what = markets, rounds, what

    def play(self) -> Solution:
        """Alternates exit and entry until no seller makes a loss and no outsider would profit by entering.

        At first, each round admits one firm to every submarket of one market. If a set of sellers comes round again,
        firms are admitted one at a time. If that cycles too, the result is the state with the fewest outsiders that
        would profit, with a note that says so. Raises a SolveError if the rounds run out before any cycle.
        """
        sellers = tuple(market.first_sellers() for market in self._markets)
        seen: set[bytes] = set()
        one_at_a_time = False
        closest: tuple[RoundEquilibrium, list[_Entrant]] | None = None
        for _ in range(_MAX_ROUNDS):
            sellers, current = self._remove_loss_makers(sellers)
            signature = np.concatenate(sellers).tobytes()
            is_stuck = signature in seen and one_at_a_time
            if signature in seen and not one_at_a_time:
                # Entrants that each gain alone may all lose together, or lose by what they do to the whole economy.
                one_at_a_time, seen = True, set()
            seen.add(signature)
            if not (entrants := self._find_entrants(current, sellers, thorough=one_at_a_time)):
                return current.solution()
            if one_at_a_time and (closest is None or len(entrants) < len(closest[1])):
                closest = current, entrants
            if is_stuck:
                break
            # Markets take turns, since a firm's gain in one may depend on the others.
            admitted = entrants[:1] if one_at_a_time else [x for x in entrants if x.market == entrants[0].market]
            sellers = _with_entrants(sellers, admitted)
        if closest is None:
            message = f"no solution found for {self._what}: entry did not settle in {_MAX_ROUNDS} rounds"
            raise SolveError(message, self._markets[0].origin.span)
        current, entrants = closest
        return replace(current.solution(), notes=(self._describe_unsettled(entrants),))

    def _remove_loss_makers(self, sellers: Sellers) -> tuple[Sellers, RoundEquilibrium]:
        """Lets loss-makers leave until there are none, and returns the remaining sellers with their equilibrium."""
        while True:
            _log.debug("a round of entry with %d sellers", sum(map(np.count_nonzero, sellers)))
            remaining = self._after_exits(sellers, self._rounds.solve_roughly(sellers))
            if remaining is None:
                # A small loss may show only in the exact solution.
                exact = self._rounds.solve_exactly()
                if (remaining := self._after_exits(sellers, exact.surpluses)) is None:
                    return sellers, exact
            sellers = remaining

    def _after_exits(self, sellers: Sellers, surpluses: list[FloatArray]) -> Sellers | None:
        """Returns the sellers that stay after one round of exit at these surpluses, or None if no one leaves."""
        leavers = [market.find_leavers(surplus) for market, surplus in zip(self._markets, surpluses, strict=True)]
        if not any(leaves.any() for leaves in leavers):
            return None
        return tuple(sells & ~leaves for sells, leaves in zip(sellers, leavers, strict=True))

    def _find_entrants(self, current: RoundEquilibrium, sellers: Sellers, thorough: bool) -> list[_Entrant]:
        """Returns outsiders that would profit by entering the `current` equilibrium, market by market.

        They are the first of each submarket, with the economy's aggregates held fixed. If `thorough`, all are found,
        and unless they are too many, only those are kept that also profit once the whole economy has adjusted.
        """

        def try_sellers(position: int, mask: BoolArray) -> FloatArray:
            changed = (*sellers[:position], mask, *sellers[position + 1 :])
            return self._rounds.solve_markets(current, changed, position)

        entrants = []
        for position, market in enumerate(self._markets):
            trial, solve_outsiders = partial(try_sellers, position), self._rounds.solve_outsiders
            profitable = market.find_entrants(current.economy, sellers[position], trial, solve_outsiders, thorough)
            entrants += [_Entrant(position, row, surplus) for row, surplus in profitable]
        if not thorough or len(entrants) > _MAX_GENERAL_EQUILIBRIUM_TRIALS:
            return entrants
        rechecked = [x._replace(surplus=self._general_equilibrium_surplus(sellers, x)) for x in entrants]
        return [entrant for entrant in rechecked if entrant.surplus > 0]

    def _general_equilibrium_surplus(self, sellers: Sellers, entrant: _Entrant) -> float:
        """Returns the entrant's surplus once it has joined the sellers and the whole economy has adjusted."""
        self._rounds.solve_roughly(_with_entrants(sellers, [entrant]))
        return float(self._rounds.solve_exactly().surpluses[entrant.market][entrant.row])

    def _describe_unsettled(self, entrants: list[_Entrant]) -> str:
        """Returns the note for a result in which these outsiders would still profit by entering."""
        keenest = max(entrants, key=lambda entrant: entrant.surplus)
        return (
            f"{self._what} has no equilibrium in entry that could be found. In the result no seller makes a loss, but "
            f"{pluralize(len(entrants), 'outsider')} would profit by entering; "
            f"the most is {keenest.surplus:.6g}{self._markets[keenest.market].cells.describe(keenest.row)}."
        )


def _with_entrants(sellers: Sellers, entrants: list[_Entrant]) -> Sellers:
    """Returns a copy of the sellers' masks in which the entrants are marked too."""
    sellers = tuple(mask.copy() for mask in sellers)
    for entrant in entrants:
        sellers[entrant.market][entrant.row] = True
    return sellers
