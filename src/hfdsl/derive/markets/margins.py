"""Derives a market's *margin*, which is the sellers' markup or the buyers' markdown, and inlines it where it varies.

The markup is price over marginal revenue, and the markdown is the marginal cost of a purchase over its price.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.analysis.decisions import movable_names, with_problems_rewritten
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import FALSE, ONE, TRUE, ZERO, Expr, Op, Ref, all_of, any_of, if_else, is_op
from hfdsl.model.ir.rewrite import all_leaves, inline_references, names_in
from hfdsl.model.ir.statements import Market, Maximization, Origin, Quantity
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .block import reindex
from .conduct import MarketConduct
from .decision_makers import MarketDecisionMakers
from .held_fixed import hold_sums, hold_variables, release_held
from .levels import determines
from .owners import FirmObjective
from .partials import differentiate_by_occurrence, letters_and_ancestors


def derive_margin(conduct: MarketConduct, stated: CheckedModel) -> Quantity:
    """Returns the markup or markdown of the market of `conduct`, as a hidden `let`.

    Marginal revenue counts the firm's own sales, and also the sales of any other rows that are in its objective. The
    objectives are read from `stated`, which is the model before any margin was replaced by its formula.
    """
    market, model = conduct.market, conduct.model
    within_firm = [x for x in letters_and_ancestors(market.rows.letters, model) if not determines(conduct.firm, x)]
    sales = conduct.sum_over_firm(sympy.Mul(market.price, market.quantity, *map(model.mass, within_firm)))
    decision_makers = MarketDecisionMakers(stated, market, conduct.firm, conduct.decision_makers.problems)
    ratio = _count_other_rows_sales(conduct, decision_makers, conduct.marginal_revenue_over_price(sales, sales))
    value = ratio if market.buys else ONE / ratio
    return Quantity(market.margin_name, "let", market.rows, market.origin, value, is_internal=True)


def _count_other_rows_sales(conduct: MarketConduct, decision_makers: MarketDecisionMakers, ratio: Expr) -> Expr:
    """Corrects `ratio`, marginal revenue over price, for sales that the firm counts but does not choose.

    `ratio` counts the firm's own sales alone. It is corrected in two cases. One is that an objective includes other
    firms' sales. The other is that a Bertrand owner has a row that chooses nothing, so that the row's sales vary.
    """
    market, objectives = conduct.market, decision_makers.joint_objective.objectives
    if any(_has_other_firms_sales(x.value, conduct) for x in objectives):
        applies = TRUE
    else:
        is_passive = Op("not", decision_makers.chooses)
        ownerships = [x for x in decision_makers.ownerships if x.word in PRICE_CONDUCTS and is_passive != FALSE]
        applies = any_of(*(all_of(x.applies, decision_makers.owner_has_row(x, is_passive)) for x in ownerships))
    if applies == FALSE:
        return ratio
    revenues = [FirmObjective(_hold_all_but_sales(x.value, market), x.conditions) for x in objectives]
    joint_revenue = replace(decision_makers.joint_objective, objectives=revenues)
    any_revenue = conduct.objective_of_any_row(revenues)

    def ratio_for(revenue: Expr, default: Expr) -> Expr:
        """Returns marginal revenue over price for `revenue`, or `default` if it does not depend on the row's price."""
        weight = joint_revenue.partial_derivative(revenue, market.price, market.quantity)
        return default if weight == ZERO else conduct.marginal_revenue_over_price(revenue, any_revenue, weight)

    for revenue in revenues:
        corrected = conduct.apply_to_perceived_lagrangian(partial(ratio_for, default=ratio), revenue.value, ZERO)
        is_corrected = all_of(decision_makers.restriction(revenue.conditions), applies)
        ratio = if_else(is_corrected, release_held(corrected), ratio)
    return ratio


def _has_other_firms_sales(objective: Expr, conduct: MarketConduct) -> bool:
    """Returns whether `objective` contains another firm's price times that firm's quantity."""
    price, quantity = conduct.market.price, conduct.market.quantity
    if len(price.indices) != len(conduct.market.rows.letters):
        return False
    for occurrence, derivative in differentiate_by_occurrence(objective, [price.target], conduct.model).items():
        quantity_there = Ref(quantity.target, reindex(quantity.indices, price.indices, occurrence.ref.indices))
        firm_there = reindex(conduct.firm, price.indices, occurrence.ref.indices)
        if quantity_there in all_leaves(derivative) and not occurrence.are_same_firm(firm_there, conduct.firm):
            return True
    return False


def _hold_all_but_sales(objective: Expr, market: Market) -> Expr:
    """Returns `objective` with all that is not sales revenue in the market marked as constant.

    This marks the market's variables other than price and quantity, and the sums that do not read the quantity, such as
    price indices. A change through these is a cost, and so no part of marginal revenue.
    """
    objective = hold_variables(objective, set(market.variables) - {market.price.target, market.quantity.target})
    return hold_sums(objective, market.variables, lambda total, _: market.quantity.target not in names_in(total))


class _MarginFormula(NamedTuple):
    """A derived markup or markdown, with what is needed to decide whether to inline it.

    `dependencies` has the names that its formula reads, and those that its pairwise responses' equations read.
    `is_differentiable` is false if the formula needs pairwise responses, a boundary term, or another margin.
    """

    margin: Quantity
    dependencies: frozenset[str]
    is_differentiable: bool


def _derive_margin_formula(model: CheckedModel, market: Market) -> _MarginFormula:
    conduct = MarketConduct(model, market)
    with market.origin.error_location():
        margin = derive_margin(conduct, model)
    equations = [x for response in conduct.pairwise_responses.values() for x in response.equations]
    dependencies = names_in(margin.formula).union(*(names_in(x.left) for x in equations))
    is_implicit = equations or any(is_op(leaf, "boundary") for leaf in all_leaves(margin.formula))
    reads_margin = any(x.margin_name in dependencies for x in model.markets)
    return _MarginFormula(margin, dependencies, not is_implicit and not reads_margin)


def with_margins_inlined(model: CheckedModel) -> CheckedModel:
    """Returns the model with each margin replaced by its formula wherever a firm's choice changes the margin.

    This is done in the problems and in the markets' equations, so that their derivatives include that change.

    Raises:
        ModelError: If such a margin has no differentiable formula, or stands in its own market's equations.
    """
    formula_of = cache(partial(_derive_margin_formula, model))

    def inline_margins(varying: Collection[str], origin: Origin, within: Market | None, expr: Expr) -> Expr:
        """Returns `expr` with each margin that depends on a name in `varying` replaced by its formula.

        `within` is the market whose equation `expr` is from, or None for a `maximize`. `origin` locates an error.
        """
        for market in [x for x in model.markets if x.margin_name in names_in(expr)]:
            name, formula = market.margin_name, formula_of(market)
            if formula.dependencies.isdisjoint(varying):
                continue
            if not formula.is_differentiable or market is within:
                message = f"`{name}` moves with a choice here, and has no formula that can be differentiated"
                hint = (
                    "It has one in a market with nested aggregates, outside that market's own equations. Write the "
                    "formula out,\nor have the firm take it as given: declare a `var` outside the market, equal to "
                    f"`{name}`."
                )
                raise ModelError(message, origin.mentions.get(name, origin.span), hint)
            expr = inline_quantities(expr, {name: formula.margin})
        return expr

    markets = []
    for market in model.markets:
        equations = (x.map_sides(partial(inline_margins, market.variables, x.origin, market)) for x in market.equations)
        markets.append(replace(market, equations=tuple(equations)))
    # What varies differs by problem, so each is rewritten as the only one of the model.
    result = model
    problems: list[Maximization] = []
    for problem in model.maximizations:
        change = partial(inline_margins, movable_names(problem, model), problem.origin, None)
        result = with_problems_rewritten(replace(result, markets=(), maximizations=(problem,)), change)
        problems += result.maximizations
    return replace(result, markets=tuple(markets), maximizations=tuple(problems))


def inline_quantities(expr: Expr, quantities: Mapping[str, Quantity]) -> Expr:
    """Replaces each reference to one of the quantities, which are keyed by name, by its formula."""
    return inline_references(expr, quantities, lambda ref: quantities[ref.target].formula_at(ref.indices))
