"""Decides who trades in markets with fixed costs.

Loss-makers leave, and then outsiders that would profit enter, until no one wants to move. A row is one potential
seller, and an outsider is a row that does not sell at present. Each round solves the economy for one set of sellers.

Where demand has a choke price, some rows could sell nothing even if they were in: their first-order conditions hold
only at a negative quantity. One variant of the model allows that. Another, for demand that has no value there, stops
the quantity at zero. In both, a row that sells nothing is given the worst possible loss, so that it leaves.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.bounds import has_no_choke_price
from hfdsl.derive.optimality.complementarity import first_binds_name
from hfdsl.derive.optimality.quantity_bounds import allow_zero_quantities, find_markets_with_choke_price
from hfdsl.errors import HfdslError, SolveError, pluralize
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Op, Ref, all_of, if_else
from hfdsl.model.ir.rewrite import substitute_indices
from hfdsl.model.ir.statements import Bounds, Market
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.support.array_types import BoolArray
from .entrants import WORST_GAIN, Payoffs, PotentialSellers
from .rounds import Methods, RoundEquilibrium, Rounds, Sellers

# A round admits at most one firm to each submarket, so large ones need many. Cycles are caught long before this.
_MAX_ROUNDS = 2000
# With more entrants in doubt than this, trying each in general equilibrium would take too long.
_MAX_GENERAL_EQUILIBRIUM_TRIALS = 40
_SEARCH_ALONE = Methods(masks=False, nested_loops=False, search=True)
_log = logging.getLogger(__name__)

# A change to the model that allows for firms that can sell nothing.
_ModelVariant = Callable[[CheckedModel], CheckedModel]
# Takes an equilibrium, other sellers and the position of a market, and returns the payoffs in that market.
_TrialSolver = Callable[[RoundEquilibrium, Sellers, int], Payoffs]


def solve_with_entry(economy: Economy, context: SolverContext, subject: str) -> Solution:
    """Solves for who trades in each market with entry, and for the equilibrium among those who do.

    The entry game is played in several ways, until one succeeds. The attempts differ in how the model allows for
    firms that can sell nothing, and in the methods that their rounds may use. If every attempt fails, the error of the
    last one is raised. `subject` is the phrase by which messages name the economy.
    """
    model = economy.model
    economy = economy.with_changes(restored=[market.entry.active for market in model.markets if market.entry])
    # A variant of None is the model as written.
    variants: list[_ModelVariant | None] = [None]
    if _has_unbounded_quantity(model):
        variants = [_relax_quantity_bounds]
    elif _has_choke_price(model):
        variants.append(_relax_quantity_bounds)

    # Which inequalities bind changes from round to round, so that one compiled system cannot serve a model with any.
    can_mask = context.solver != "ipopt" and not model.complementarities
    attempts: list[tuple[_ModelVariant | None, Methods]] = []
    if variants == [None]:
        attempts.append((None, Methods(masks=can_mask, nested_loops=True, search=True)))
    else:
        # A search is slow to fail, so all variants get a quick try first. The model as written is likely to fail for
        # firms that can sell nothing, and then nested loops do not help either.
        attempts += [(x, Methods(masks=True, nested_loops=bool(x), search=False)) for x in variants if can_mask]
        if len(_close_quantity_bounds(model).complementarities) > len(model.complementarities):
            variants.append(_close_quantity_bounds)
        attempts += [(variant, _SEARCH_ALONE) for variant in reversed(variants)]

    suffixes: dict[_ModelVariant | None, str] = {
        None: "",
        _relax_quantity_bounds: ", with negative quantities",
        _close_quantity_bounds: ", with corners at zero",
    }
    for number, (variant, methods) in enumerate(attempts, 1):
        how = "on one compiled system" if methods.masks else "compiled one by one"
        name = f"rounds of entry {how}{suffixes[variant]}"
        _log.info("trying %s", name)
        try:
            if variant:
                return _solve_variant(variant, economy, context, subject, methods)
            return _solve_entry_game(economy, context, subject, methods)
        except HfdslError as error:
            if number == len(attempts):
                raise
            _log.info("%s gave way: %s", name, error.message)
    raise AssertionError


def _solve_variant(
    variant: _ModelVariant, economy: Economy, context: SolverContext, subject: str, methods: Methods
) -> Solution:
    """Plays the entry game in a variant of the economy's model, and returns a solution of the model as written.

    `variant` transforms the model so that it allows for firms that can sell nothing. Raises a SolveError about
    `subject` if the `methods` find no equilibrium.
    """
    model = economy.model
    # A start from monopolistic conduct needs that model derived from the original, with `variant` applied afterwards.
    variant_context = replace(context, monopolistic=cache(lambda _: variant(context.monopolistic(model))))
    solution = _solve_entry_game(economy.with_changes(model=variant(model)), variant_context, subject, methods)
    return _restore_quantity_bounds(solution, model, subject)


def _solve_entry_game(economy: Economy, context: SolverContext, subject: str, methods: Methods) -> Solution:
    """Sets up the entry game for the economy's model as it stands, plays it, and returns the equilibrium."""
    whole = pose_problem(economy)
    monopolistic = cache(lambda: economy.with_changes(model=context.monopolistic(economy.model)))
    markets = [PotentialSellers(economy, whole, x, monopolistic) for x in economy.model.markets if x.entry]
    rounds = Rounds(economy, whole, markets, methods, context, subject)
    try:
        return EntryGame(markets, rounds, subject).play()
    except HfdslError as error:
        if not (methods.search and rounds.has_used_masks):
            raise
        # The compiled system assumes signs that may have led the game astray.
        _log.info("rounds of entry on one compiled system gave way: %s", error.message)
    _log.info("trying rounds of entry compiled one by one")
    return _solve_entry_game(economy, context, subject, _SEARCH_ALONE)


class _Entrant(NamedTuple):
    """An outsider that would profit: the position of its market, its row there, and its surplus after entering."""

    market: int
    row: int
    surplus: float


@dataclass(frozen=True)
class EntryGame:
    """Best-response dynamics in who sells, over all markets with entry.

    Attributes:
        markets: The potential sellers of each such market.
        rounds: Solves the economy for the sellers of each round.
        subject: The economy's name in messages.
    """

    markets: Sequence[PotentialSellers]
    rounds: Rounds
    subject: str

    def play(self) -> Solution:
        """Alternates exit and entry until no seller makes a loss and no outsider would profit by entering.

        At first, each round admits one firm to every submarket of one market. If a set of sellers comes round again,
        firms are admitted one at a time. If that cycles too, the result is the state with the fewest outsiders that
        would profit, with a note that says so. Raises a SolveError if the rounds run out before any cycle.
        """
        sellers = tuple(market.first_sellers() for market in self.markets)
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
            message = f"no solution found for {self.subject}: entry did not settle in {_MAX_ROUNDS} rounds"
            raise SolveError(message, self.markets[0].origin.span)
        current, entrants = closest
        return replace(current.solution(), notes=(self._describe_unsettled(entrants),))

    def _remove_loss_makers(self, sellers: Sellers) -> tuple[Sellers, RoundEquilibrium]:
        """Lets loss-makers leave until no seller makes a loss. Returns the remaining sellers and their equilibrium."""
        while True:
            _log.debug("a round of entry with %d sellers", sum(map(np.count_nonzero, sellers)))
            remaining = self._after_exits(sellers, self.rounds.solve_roughly(sellers))
            if remaining is None:
                # A small loss may show only in the exact solution.
                exact = self.rounds.solve_exactly()
                if (remaining := self._after_exits(sellers, exact.payoffs)) is None:
                    return sellers, exact
            sellers = remaining

    def _after_exits(self, sellers: Sellers, payoffs: list[Payoffs]) -> Sellers | None:
        """Returns the sellers that stay after one round of exit at these payoffs, or None if no one leaves."""
        leavers = list(map(PotentialSellers.find_leavers, self.markets, sellers, payoffs))
        if not any(map(len, leavers)):
            return None
        remaining = tuple(mask.copy() for mask in sellers)
        for mask, rows in zip(remaining, leavers, strict=True):
            mask[rows] = False
        return remaining

    def _find_entrants(self, current: RoundEquilibrium, sellers: Sellers, thorough: bool) -> list[_Entrant]:
        """Returns outsiders that would profit by entering the `current` equilibrium, market by market.

        Each outsider is judged with the economy's aggregates held fixed. By default the search of a submarket stops at
        its first profitable outsider. If `thorough`, all profitable outsiders are found. Unless there are too many,
        each is then tried again with the whole economy adjusting, and is kept only if it still profits.
        """

        def try_rows(solve: _TrialSolver, position: int, mask: BoolArray) -> Payoffs:
            """Returns the payoffs that `solve` finds in the market at `position` if the rows in `mask` sell there."""
            return solve(current, (*sellers[:position], mask, *sellers[position + 1 :]), position)

        entrants = []
        for position, market in enumerate(self.markets):
            try_sellers = partial(try_rows, self.rounds.solve_markets, position)
            try_outsiders = partial(try_rows, self.rounds.solve_outsiders, position)
            profitable = market.find_entrants(sellers[position], try_sellers, try_outsiders, thorough)
            entrants += [_Entrant(position, row, surplus) for row, surplus in profitable]
        if not thorough or len(entrants) > _MAX_GENERAL_EQUILIBRIUM_TRIALS:
            return entrants
        rechecked = [x._replace(surplus=self._general_equilibrium_surplus(sellers, x)) for x in entrants]
        return [entrant for entrant in rechecked if entrant.surplus > 0]

    def _general_equilibrium_surplus(self, sellers: Sellers, entrant: _Entrant) -> float:
        """Returns the entrant's surplus once it has joined the sellers and the whole economy has adjusted."""
        self.rounds.solve_roughly(_with_entrants(sellers, [entrant]))
        return float(self.rounds.solve_exactly().payoffs[entrant.market].surplus(np.array([entrant.row]))[0])

    def _describe_unsettled(self, entrants: list[_Entrant]) -> str:
        """Returns the note for a result in which these outsiders would still profit by entering."""
        best = max(entrants, key=lambda entrant: entrant.surplus)
        return (
            f"{self.subject} has no equilibrium in entry that could be found. In the result no seller makes a loss, "
            f"but {pluralize(len(entrants), 'outsider')} would profit by entering; "
            f"the most is {best.surplus:.6g}{self.markets[best.market].cells.describe(best.row)}."
        )


def _with_entrants(sellers: Sellers, entrants: list[_Entrant]) -> Sellers:
    """Returns a copy of the sellers' masks in which the entrants are marked too."""
    sellers = tuple(mask.copy() for mask in sellers)
    for entrant in entrants:
        sellers[entrant.market][entrant.row] = True
    return sellers


def _has_unbounded_quantity(model: CheckedModel) -> bool:
    """Returns whether the quantity of some market with entry is declared with no lower bound."""
    return any(not model.quantities[x.quantity.target].bounds.has_lower for x in model.markets if x.entry)


def _has_choke_price(model: CheckedModel) -> bool:
    """Returns whether demand may fall to zero at a finite price in some market with entry."""
    return any(not has_no_choke_price(market, model) for market in model.markets if market.entry)


def _relax_quantity_bounds(model: CheckedModel) -> CheckedModel:
    """Returns a variant of `model` in which the firms' positive variables, other than prices, may be negative.

    A row whose quantity is not positive gets the worst possible gain from entry, so that it leaves.
    """
    unbounded = {name: replace(model.quantities[name], bounds=Bounds()) for name in _relaxed_variables(model)}
    markets = tuple(map(_with_loss_unless_selling, model.markets))
    return replace(model, quantities={**model.quantities, **unbounded}, markets=markets)


def _close_quantity_bounds(model: CheckedModel) -> CheckedModel:
    """Returns a variant of `model` in which quantities may stop at zero, in markets with entry and a choke price.

    A row whose quantity is at zero gets the worst possible gain from entry, so that it leaves.
    """
    markets = [market for market in find_markets_with_choke_price(model) if market.entry]
    closed, pairs = allow_zero_quantities(model, markets)
    entries = {market: market.entry for market in closed.markets}
    for pair, market in pairs.items():
        # The pair's first inequality is `quantity >= 0`, in the letters of the firm's problem.
        quantity = pair.sides[0][0]
        assert isinstance(quantity, Ref)
        to_market_letters = dict(zip(quantity.indices, market.quantity.indices, strict=True))
        at_zero = all_of(*pair.domain.conditions, Ref(first_binds_name(pair), pair.domain.letters))
        at_zero = substitute_indices(at_zero, to_market_letters)
        if entry := entries[market]:
            entries[market] = replace(entry, gain=if_else(at_zero, sympy.Float(WORST_GAIN), entry.gain))
    return replace(closed, markets=tuple(replace(market, entry=entry) for market, entry in entries.items()))


def _restore_quantity_bounds(solution: Solution, model: CheckedModel, subject: str) -> Solution:
    """Converts the `solution` of a variant with looser bounds to a solution of the original `model`.

    Raises a SolveError about `subject` if a variable that `model` declares positive is negative for some who trade.
    """
    solved = solution.economy
    for name in _relaxed_variables(model):
        if (solved.table(name).values < 0).any():
            message = f"no solution found for {subject} within the bounds: `{name}` is negative for some who trade"
            raise SolveError(message, model.quantities[name].origin.span)
    variant_only = solved.given.keys() - model.quantities.keys()
    return replace(solution, economy=solved.with_changes(restored=variant_only, model=model))


def _relaxed_variables(model: CheckedModel) -> list[str]:
    """Returns the names of the positive variables, other than prices, that are indexed by firms that may enter.

    Prices keep their bound, since equations with powers of a price could have meaningless roots at negative prices.
    """
    firm_sets = {name for market in model.markets if market.entry for name in market.rows.sets[:1]}
    prices = {market.price.target for market in model.markets}
    positive = [x for x in model.quantities_with_role("var") if x.bounds == Bounds(ZERO) and not x.is_internal]
    return [x.name for x in positive if not firm_sets.isdisjoint(x.domain.sets) and x.name not in prices]


def _with_loss_unless_selling(market: Market) -> Market:
    """Returns a copy of `market` in which a row whose quantity is not positive has the worst gain from entry.

    A market without entry is returned unchanged.
    """
    if not market.entry:
        return market
    gain = if_else(Op(">", market.quantity, 0), market.entry.gain, sympy.Float(WORST_GAIN))
    return replace(market, entry=replace(market.entry, gain=gain))
