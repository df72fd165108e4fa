"""Markups and markdowns: how they are defined, and how they move inside what a firm differentiates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.analysis.decisions import movable_names
from hfdsl.model.ir.model import Market, Maximization, Model, Origin, Quantity
from hfdsl.model.ir.nodes import FALSE, ONE, ZERO, Expr, Op, Ref, all_of, any_of, choice, is_op
from hfdsl.model.ir.rewrite import all_leaves, inline, names_in, substitute_index
from .conduct import MarketConduct
from .decision_makers import Deciders
from .held_fixed import held, released, with_sums_held
from .levels import determines
from .owners import Aim
from .partials import is_own, occurrences, row_terms


def margin(perception: MarketConduct, stated: Model) -> Quantity:
    """The markup or markdown, from a firm whose objective is its sales or its purchases, and those of others that it counts.

    Whose sales it counts is read from the `stated` model, in which no margin's own formula has been written out.
    """
    market, model = perception.market, perception.model
    terms = row_terms(market.rows.letters, model)
    masses = [model.mass(x) for x in terms if not determines(perception.firm, x)]
    sales = perception.over_firm(sympy.Mul(market.price, market.quantity, *masses))
    deciders = Deciders(stated, market, perception.firm, perception.deciders.problems)
    factor = _with_other_rows(perception, deciders, perception.marginal_factor(sales, sales))
    return Quantity(
        market.margin, "let", market.rows, market.origin, factor if market.buys else ONE / factor, internal=True
    )


def _with_other_rows(perception: MarketConduct, deciders: Deciders, factor: Expr) -> Expr:
    """Marginal revenue includes what the objective gains on rows whose prices or quantities the firm does not set."""
    market, aims = perception.market, deciders.objectives.aims
    if any(_counts_other_firms(aim.value, perception) for aim in aims):
        applies = ONE
    else:
        # Under Bertrand conduct, an owner's row that chooses nothing gains or loses sales.
        passive = Op("not", deciders.chooses)
        owners = [x for x in deciders.owners if x.word == "bertrand" and passive != FALSE]
        applies = any_of(*(all_of(x.applies, deciders.owner_has(x, passive)) for x in owners))
    if applies == FALSE:
        return factor
    joint = replace(deciders.objectives, aims=[Aim(_sales_in(x.value, perception), x.conditions) for x in aims])
    any_row = perception.of_any_row(joint.aims)
    for aim in joint.aims:
        plain = factor

        def counted(objective: Expr, plain: Expr = plain) -> Expr:
            weight = joint.partial(objective, market.price, market.quantity)
            return plain if weight == ZERO else perception.marginal_factor(objective, any_row, weight)

        own = released(perception.as_perceived(aim.value, ZERO, counted))
        factor = choice(all_of(deciders.beyond_rows(aim.conditions), applies), own, plain)
    return factor


def _counts_other_firms(objective: Expr, perception: MarketConduct) -> bool:
    """Whether the objective holds another firm's price times that firm's quantity."""
    market = perception.market
    if len(market.price.indices) != len(market.rows.letters):
        return False
    for place, slope in occurrences(objective, [market.price.target], perception.model).items():
        there = dict(zip(market.price.indices, place.ref.indices, strict=True))
        quantity = Ref(market.quantity.target, tuple(substitute_index(x, there) for x in market.quantity.indices))
        firm = [substitute_index(term, there) for term in perception.firm]
        if quantity in all_leaves(slope) and not is_own(place, firm, perception.firm):
            return True
    return False


def _sales_in(objective: Expr, perception: MarketConduct) -> Expr:
    """The objective with the market's aggregates and price indices held: what moves through them is a cost, not revenue."""
    market = perception.market
    objective = held(objective, set(market.variables) - {market.price.target, market.quantity.target})
    return with_sums_held(objective, market.variables, lambda leaf, _: market.quantity.target not in names_in(leaf))


def with_margins_written_out(model: Model) -> Model:
    """The model with a margin's formula in its place, in each problem and market where the margin moves."""
    margins = _Margins(model)
    markets = []
    for market in model.markets:
        equations = tuple(
            x.mapped(lambda side, x=x, own=market: margins.written_out(side, own.variables, x.origin, own))  # type: ignore[misc]
            for x in market.equations
        )
        markets.append(replace(market, equations=equations))
    quantities, problems = dict(model.quantities), []
    for problem in model.maximizations:

        def opened(e: Expr, problem: Maximization = problem) -> Expr:
            return margins.written_out(e, movable_names(problem, model), problem.origin)

        quantities[problem.name] = replace(quantities[problem.name], value=opened(quantities[problem.name].value))
        constraints = tuple(x.mapped(opened) for x in problem.constraints)
        problems.append(replace(problem, lagrangian=opened(problem.lagrangian), constraints=constraints))
    return replace(model, quantities=quantities, markets=tuple(markets), maximizations=tuple(problems))


class _Margins:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._derived = cache(self._derive)

    def _derive(self, market: Market) -> tuple[Expr, frozenset[str], bool]:
        """The margin's formula, all that it depends on, and whether the formula is one that can be differentiated."""
        perception = MarketConduct(self._model, market)
        with market.origin.error_location():
            value = margin(perception, self._model).value
        equations = [x for response in perception.tangents.values() for x in response.equations]
        read = names_in(value).union(*(names_in(x.left) for x in equations))
        is_open = equations or any(is_op(leaf, "boundary") for leaf in all_leaves(value))
        return value, read, not is_open and read.isdisjoint(x.margin for x in self._model.markets)

    def written_out(self, e: Expr, moving: Collection[str], origin: Origin, within: Market | None = None) -> Expr:
        for market in [x for x in self._model.markets if x.margin in names_in(e)]:
            value, read, is_explicit = self._derived(market)
            if read.isdisjoint(moving):
                continue
            if not is_explicit or market is within:
                message = f"`{market.margin}` moves with a choice here, and has no formula that can be differentiated"
                hint = (
                    "It has one in a market with nested aggregates, outside that market's own equations. Write the formula out,\n"
                    f"or have the firm take it as given: declare a `var` outside the market, equal to `{market.margin}`."
                )
                raise ModelError(message, origin.mentions.get(market.margin, origin.span), hint)
            e = inline(e, [market.margin], lambda ref, value=value, rows=market.rows: rows.at(value, ref.indices))  # type: ignore[misc]
        return e
