"""Lets the firms of a derived model stop at a quantity of zero, as they would where demand has a choke price."""

from dataclasses import replace

from hfdsl.derive.markets.bounds import has_no_choke_price
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO
from hfdsl.model.ir.rewrite import substitute_indices
from hfdsl.model.ir.statements import Bounds, Complementarity, Market, Quantity
from .complementarity import with_complementarity_equations
from .first_order import describe_first_order_condition


def find_markets_with_choke_price(model: CheckedModel) -> list[Market]:
    """Returns the markets whose quantity is declared `> 0`, though their equations may let it fall to zero."""
    positive = [market for market in model.markets if model.quantities[market.quantity.target].bounds == Bounds(ZERO)]
    return [market for market in positive if not has_no_choke_price(market, model)]


def allow_zero_quantities(
    model: CheckedModel, markets: list[Market]
) -> tuple[CheckedModel, dict[Complementarity, Market]]:
    """Relaxes the bound on the quantity of each of the `markets` from `> 0` to `>= 0`, in a derived model.

    Each first-order condition for such a market's price or quantity gets a multiplier for the new bound.

    Returns:
        The changed model, and each complementarity that was added, with its market.
    """
    quantities, equations = dict(model.quantities), list(model.equations)
    choices = [(problem, chosen) for problem in model.maximizations for chosen in problem.choices]
    pairs: dict[Complementarity, Market] = {}
    for market in markets:
        traded = {ref.target: ref for ref in (market.quantity, market.price)}
        for problem, chosen in choices:
            label = describe_first_order_condition(problem, chosen)
            for i, condition in enumerate(equations if chosen.ref.target in traded else ()):
                if (condition.origin.span, condition.origin.label) != (problem.origin.span, label):
                    continue
                name, quantity = f"#choke{len(pairs)}", quantities[market.quantity.target]
                multiplier = Quantity(f"{name}.multiplier", "var", chosen.domain, condition.origin, is_internal=True)
                from_rows = dict(zip(traded[chosen.ref.target].indices, chosen.ref.indices, strict=True))
                sides = (substitute_indices(market.quantity, from_rows), ZERO), (multiplier.ref, ZERO)
                pairs[Complementarity(sides, chosen.domain, condition.origin, name)] = market
                # The left side is what one more unit brings in, and the right what it costs.
                equations[i] = replace(condition, left=condition.left + multiplier.ref)
                quantities[multiplier.name] = multiplier
                quantities[quantity.name] = replace(quantity, bounds=Bounds(ZERO, closed=(True, False)))
    with_multipliers = replace(model, quantities=quantities, equations=tuple(equations))
    relaxed = with_complementarity_equations(with_multipliers, list(pairs))
    return replace(relaxed, complementarities=(*model.complementarities, *pairs)), pairs
