"""Lets the firms of a derived model stop at a quantity of zero, as they would where demand has a choke price."""

from __future__ import annotations

from dataclasses import replace

from hfdsl.derive.markets.block import always_sells
from hfdsl.model.ir.model import Bounds, Complementarity, Market, Model, Quantity
from hfdsl.model.ir.nodes import ZERO
from hfdsl.model.ir.rewrite import substitute
from .complementarity import with_complementarities


def choking_markets(model: Model) -> list[Market]:
    """The markets in which a positive quantity may have no value that meets its first-order condition."""
    return [
        market
        for market in model.markets
        if model.quantities[market.quantity.target].bounds == Bounds(ZERO) and not always_sells(market, model)
    ]


def with_zero_quantities(model: Model, markets: list[Market]) -> tuple[Model, dict[Complementarity, Market]]:
    """The model with the bound on those markets' quantities closed, and the complementarities that this adds."""
    quantities, equations = dict(model.quantities), list(model.equations)
    pairs: dict[Complementarity, Market] = {}
    for market in markets:
        traded = {ref.target: ref for ref in (market.quantity, market.price)}
        for problem, chosen in ((x, y) for x in model.maximizations for y in x.choices if y.ref.target in traded):
            label = f"the first-order condition of `{problem.name}` in `{chosen.ref.target}`"
            for at, condition in enumerate(equations):
                if (condition.origin.span, condition.origin.label) != (problem.origin.span, label):
                    continue
                name, variable = f"#choke{len(pairs)}", quantities[market.quantity.target]
                multiplier = Quantity(f"{name}.multiplier", "var", chosen.domain, condition.origin, internal=True)
                own = dict(zip(traded[chosen.ref.target].indices, chosen.ref.indices, strict=True))
                sides = (substitute(market.quantity, own), ZERO), (multiplier.ref, ZERO)
                pairs[Complementarity(sides, chosen.domain, condition.origin, name)] = market
                # The left side is what one more unit brings in, and the right what it costs.
                equations[at] = replace(condition, left=condition.left + multiplier.ref)
                quantities[multiplier.name] = multiplier
                quantities[variable.name] = replace(variable, bounds=Bounds(ZERO, closed=(True, False)))
    closed = with_complementarities(replace(model, quantities=quantities, equations=tuple(equations)), [*pairs])
    return replace(closed, complementarities=(*model.complementarities, *pairs)), pairs
