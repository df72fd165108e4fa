"""Finds sellers that would rather sell nothing, in a market that makes each of them sell.

A choke price is a finite price at which demand falls to zero.
"""

from collections.abc import Callable

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.derive.optimality.complementarity import first_binds_name
from hfdsl.derive.optimality.quantity_bounds import allow_zero_quantities, find_markets_with_choke_price
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.statements import Market


def markets_with_forced_sales(model: CheckedModel) -> list[Market]:
    """Returns the markets in which demand may have a choke price, yet every seller must sell a positive quantity.

    These markets have no entry or exit, so a seller whose cost is above the choke price leaves them with no solution.
    """
    return [market for market in find_markets_with_choke_price(model) if not market.entry]


def try_zero_quantities(
    economy: Economy, solve_inequalities: Callable[[Economy], Economy | None], subject: str
) -> Economy | SolveError | None:
    """Solves a variant of the economy in which quantities that must be positive may stop at zero.

    The variant has complementarities. `solve_inequalities` solves it, and returns None on failure.

    Returns:
        - A SolveError about `subject`, for the caller to raise, if some quantity is zero in the variant's solution.
        - The original economy with the variant's solution as its start, if no quantity is zero.
        - None if there is no such variant, or it could not be solved.
    """
    variant, pairs = allow_zero_quantities(economy.model, markets_with_forced_sales(economy.model))
    try:
        solved = solve_inequalities(economy.with_changes(model=variant)) if pairs else None
    except ModelError:
        return None
    if solved is None:
        return None
    for pair, market in pairs.items():
        at_zero = solved.table(first_binds_name(pair))
        if len(rows := np.flatnonzero(at_zero.values == 1)):
            return _zero_quantity_error(market, at_zero.cells.describe(int(rows[0])), len(rows) - 1, subject)
    return solved.with_changes(restored=solved.given.keys() - economy.model.quantities.keys(), model=economy.model)


def _zero_quantity_error(market: Market, cell: str, other_count: int, subject: str) -> SolveError:
    """Returns the error that the row described by `cell`, and `other_count` more, would rather trade nothing."""
    verb, quantity = "buys" if market.buys else "sells", market.quantity.target
    premise = f"in which everyone {verb} in `{market.name}`"
    message = f"no solution found for {subject} {premise}: the best `{quantity}` is 0{cell}"
    cause = "No price that draws any supply pays" if market.buys else "Its cost is above the choke price"
    likewise = f", as for {pluralize(other_count, 'other')}" if other_count else ""
    hint = (
        f"{cause}{likewise}.\n"
        f"Let such rows stay out, with `{verb} ... if` and a condition such as `profit[f] >= 0`, "
        f"or declare `{quantity}` with `>= 0`."
    )
    return SolveError(message, market.origin.span, hint)
