"""Variants of a model for entry where demand has a choke price, so that some rows could sell nothing even if in.

Such a row's first-order condition holds only at a negative quantity. One variant allows that. The other, for demand
that has no value there, stops the quantity at zero. Either counts as the worst of losses, so that the row leaves.
"""

from __future__ import annotations

from dataclasses import replace

import sympy

from hfdsl.derive.markets.signs import has_no_choke_price
from hfdsl.derive.optimality.complementarity import first_binds_name
from hfdsl.derive.optimality.quantity_bounds import allow_zero_quantities, find_markets_with_choke_price
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Op, Ref, all_of, if_else
from hfdsl.model.ir.rewrite import substitute_indices
from hfdsl.model.ir.statements import Bounds, Market
from hfdsl.solve.equilibrium.search import Solution

# The gain of every row that sells nothing. It is one value, so that none does better on entering than its upper bound.
_WORST_GAIN = sympy.Float(-1e30)


def has_unbounded_quantity(model: CheckedModel) -> bool:
    """Returns whether the quantity of some market with entry is declared with no lower bound."""
    return any(not model.quantities[x.quantity.target].bounds.has_lower for x in model.markets if x.entry)


def has_choke_price(model: CheckedModel) -> bool:
    """Returns whether demand may fall to zero at a finite price in some market with entry."""
    return any(not has_no_choke_price(market, model) for market in model.markets if market.entry)


def relax_quantity_bounds(model: CheckedModel) -> CheckedModel:
    """Returns the model in which firms' positive variables may be negative, and selling nothing is the worst loss."""
    unbounded = {name: replace(model.quantities[name], bounds=Bounds()) for name in _relaxed_variables(model)}
    markets = tuple(map(_with_loss_unless_selling, model.markets))
    return replace(model, quantities={**model.quantities, **unbounded}, markets=markets)


def close_quantity_bounds(model: CheckedModel) -> CheckedModel:
    """Returns the model in which quantities in markets with entry may stop at zero, which is the worst loss."""
    closed, pairs = allow_zero_quantities(
        model, [market for market in find_markets_with_choke_price(model) if market.entry]
    )
    entries = {market: market.entry for market in closed.markets}
    for pair, market in pairs.items():
        # The pair's first inequality is `quantity >= 0`, in the letters of the firm's problem.
        quantity = pair.sides[0][0]
        assert isinstance(quantity, Ref)
        to_market_letters = dict(zip(quantity.indices, market.quantity.indices, strict=True))
        at_zero = all_of(*pair.domain.conditions, Ref(first_binds_name(pair), pair.domain.letters))
        at_zero = substitute_indices(at_zero, to_market_letters)
        if entry := entries[market]:
            entries[market] = replace(entry, gain=if_else(at_zero, _WORST_GAIN, entry.gain))
    return replace(closed, markets=tuple(replace(market, entry=entry) for market, entry in entries.items()))


def restore_quantity_bounds(solution: Solution, model: CheckedModel, what: str) -> Solution:
    """Returns the solution of a variant as one of the original `model`.

    Raises a SolveError about `what` if a variable that the model declares positive is negative for some who trade.
    """
    solved = solution.economy
    for name in _relaxed_variables(model):
        if (solved.table(name).values < 0).any():
            message = f"no solution found for {what} within the bounds: `{name}` is negative for some who trade"
            raise SolveError(message, model.quantities[name].origin.span)
    variant_only = solved.given.keys() - model.quantities.keys()
    return replace(solution, economy=solved.with_changes(restored=variant_only, model=model))


def _relaxed_variables(model: CheckedModel) -> list[str]:
    """Returns the names of the positive variables, other than prices, that are indexed by firms that may enter.

    Prices keep their bound, or a power of them would have roots that mean nothing.
    """
    firm_sets = {name for market in model.markets if market.entry for name in market.rows.sets[:1]}
    prices = {market.price.target for market in model.markets}
    positive = [x for x in model.quantities_with_role("var") if x.bounds == Bounds(ZERO) and not x.is_internal]
    return [x.name for x in positive if not firm_sets.isdisjoint(x.domain.sets) and x.name not in prices]


def _with_loss_unless_selling(market: Market) -> Market:
    """Returns the market in which a row with no positive quantity has the worst gain from entry."""
    if not market.entry:
        return market
    gain = if_else(Op(">", market.quantity, 0), market.entry.gain, _WORST_GAIN)
    return replace(market, entry=replace(market.entry, gain=gain))
