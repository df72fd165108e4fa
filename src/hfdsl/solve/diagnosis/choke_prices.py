"""Finds sellers that would rather sell nothing, in a market that makes each of them sell."""

from __future__ import annotations

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.derive.optimality.complementarity import binding_name
from hfdsl.derive.optimality.quantity_bounds import choking_markets, with_zero_quantities
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.model.ir.model import Calibration, Market
from hfdsl.solve.equilibrium.search import SolverContext
from hfdsl.solve.inequalities.complementarity import search_for


def may_choke(economy: Economy) -> bool:
    return any(not market.entry for market in choking_markets(economy.model))


def with_choking(
    economy: Economy, tools: SolverContext, calibration: Calibration | None, what: str
) -> Economy | SolveError | None:
    """Solves again with a corner at zero. That gives the error if anyone stops there, and else a start near the solution."""
    markets = [market for market in choking_markets(economy.model) if not market.entry]
    model, pairs = with_zero_quantities(economy.model, markets)
    try:
        near = search_for(economy.with_changes(model=model), tools, calibration).rough() if pairs else None
    except ModelError:
        return None
    if near is None:
        return None
    for pair, market in pairs.items():
        binds = near.table(binding_name(pair))
        if len(rows := np.flatnonzero(binds.values == 1)):
            return _refusal(market, binds.cells.describe(int(rows[0])), len(rows) - 1, what)
    return near.with_changes(restored=near.given.keys() - economy.model.quantities.keys(), model=economy.model)


def _refusal(market: Market, place: str, more: int, what: str) -> SolveError:
    verb, quantity = "buys" if market.buys else "sells", market.quantity.target
    message = (
        f"no solution found for {what} in which everyone {verb} in `{market.name}`: the best `{quantity}` is 0{place}"
    )
    cause = "No price that draws any supply pays" if market.buys else "Its cost is above the choke price"
    others = f", as for {counted(more, 'other')}" if more else ""
    hint = (
        f"{cause}{others}.\n"
        f"Let such rows stay out, with `{verb} ... if` and a condition such as `profit[f] >= 0`, or declare `{quantity}` with `>= 0`."
    )
    return SolveError(message, market.origin.span, hint)
