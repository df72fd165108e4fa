"""Entry where demand has a choke price, so that some rows could sell nothing even if they were in.

Their first-order conditions hold only at a negative quantity. The rounds allow one, or where demand has no value there, stop the
quantity at zero. Either counts as the worst of losses.
"""

from __future__ import annotations

from dataclasses import replace

import sympy

from hfdsl.derive.markets.block import always_sells
from hfdsl.derive.optimality.complementarity import binding_name
from hfdsl.derive.optimality.quantity_bounds import choking_markets, with_zero_quantities
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import Bounds, Market, Model
from hfdsl.model.ir.nodes import ZERO, Op, Ref, all_of, choice
from hfdsl.model.ir.rewrite import substitute
from hfdsl.solve.equilibrium.search import Solution

# One value for all such rows, so that none does better on entering than it hoped to.
_WORST_GAIN = sympy.Float(-1e30)


def may_be_negative(model: Model) -> bool:
    return any(not model.quantities[x.quantity.target].bounds.has_lower for x in model.markets if x.entry)


def may_choke(model: Model) -> bool:
    return any(not always_sells(market, model) for market in model.markets if market.entry)


def _widened(model: Model) -> list[str]:
    """The firms' positive variables. Prices keep their bound, or a power of them would have roots that mean nothing."""
    firms = {name for market in model.markets if market.entry for name in market.rows.sets[:1]}
    prices = {market.price.target for market in model.markets}
    return [
        x.name
        for x in model.quantities_with_role("var")
        if x.bounds == Bounds(ZERO) and not firms.isdisjoint(x.domain.sets) and x.name not in prices and not x.internal
    ]


def _judged(market: Market) -> Market:
    if not market.entry:
        return market
    gain = choice(Op(">", market.quantity, 0), market.entry.gain, _WORST_GAIN)
    return replace(market, entry=replace(market.entry, gain=gain))


def with_negative_quantities(model: Model) -> Model:
    freed = {name: replace(model.quantities[name], bounds=Bounds()) for name in _widened(model)}
    return replace(model, quantities={**model.quantities, **freed}, markets=tuple(map(_judged, model.markets)))


def with_corners(model: Model) -> Model:
    """The model with a corner at zero for the quantities of its markets with entry."""
    closed, pairs = with_zero_quantities(model, [market for market in choking_markets(model) if market.entry])
    markets = {market: market.entry for market in closed.markets}
    for pair, market in pairs.items():
        rows = dict(zip(pair.sides[0][0].indices, market.quantity.indices, strict=True))
        binds = substitute(all_of(*pair.domain.conditions, Ref(binding_name(pair), pair.domain.letters)), rows)
        if entry := markets[market]:
            markets[market] = replace(entry, gain=choice(binds, _WORST_GAIN, entry.gain))
    return replace(closed, markets=tuple(replace(market, entry=entry) for market, entry in markets.items()))


def within_bounds(solution: Solution, model: Model, what: str) -> Solution:
    """The same solution, of the model as written."""
    solved = solution.economy
    for name in _widened(model):
        if (solved.table(name).values < 0).any():
            message = f"no solution found for {what} within the bounds: `{name}` is negative for some who trade"
            raise SolveError(message, model.quantities[name].origin.span)
    return replace(
        solution, economy=solved.with_changes(restored=solved.given.keys() - model.quantities.keys(), model=model)
    )
