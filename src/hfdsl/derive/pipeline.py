"""Turns a model's markets and maximization problems into plain equations."""

from __future__ import annotations

from dataclasses import replace

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Chosen, Equation, Maximization, Model, Origin, Quantity
from hfdsl.model.ir.nodes import ZERO
from .continuum.integrate import without_continua
from .continuum.leibniz import has_boundary_term
from .markets.boundary_terms import check_cutoffs
from .markets.conduct import MarketConduct
from .markets.held_fixed import released
from .markets.margins import margin, with_margins_written_out
from .optimality.complementarity import with_complementarities
from .optimality.constraints import Constraints
from .optimality.first_order import slope_of
from .optimality.masses import per_firm
from .optimality.second_order import curvatures
from .optimality.shared_constraints import with_copies_merged


def derive(model: Model, baseline: Model | None = None) -> Model:
    """The same economy, with equations and quantities for all that its blocks stand for."""
    derived = without_continua(per_firm(with_conditions(model)), baseline)
    return with_complementarities(
        derived, [replace(x, name=f"#perp{at}") for at, x in enumerate(derived.complementarities)]
    )


def with_conditions(model: Model) -> Model:
    """The model with its markups and first-order conditions as a paper states them, before any integral is taken."""
    # A block may read a market's markup, so where each exists must be known from the start.
    margins = {market.margin: Quantity(market.margin, "let", market.rows, market.origin) for market in model.markets}
    model = replace(model, quantities={**model.quantities, **margins})
    merged, multipliers = with_copies_merged(model)
    working = with_margins_written_out(merged)
    perceptions = [MarketConduct(working, market) for market in working.markets]
    constraints = Constraints(working, perceptions)
    equations = [equation for market in model.markets for equation in market.equations]
    conditions: dict[Chosen, Equation] = {}
    for stated, problem in zip(merged.maximizations, working.maximizations, strict=True):
        equations += constraints.stated(stated)
        for chosen in problem.choices:
            with problem.origin.error_location():
                condition = conditions[chosen] = _first_order(problem, chosen, working, perceptions, constraints)
            equations.append(constraints.with_corners(condition.mapped(released), problem, chosen))
    quantities = {**model.quantities, **constraints.multipliers}
    for perception in perceptions:
        perception.check_no_choice_is_missed()
        with perception.market.origin.error_location():
            quantities[perception.market.margin] = margin(perception, model)
            check_cutoffs(quantities[perception.market.margin].value, model)
            for response in perception.tangents.values():
                quantities.update({variable.name: variable for variable in response.variables})
                equations += response.equations
                for equation in response.equations:
                    check_cutoffs(equation.left, model)
    refusals = [x for perception in perceptions for x in perception.deciders.requirements()]
    model = replace(
        model,
        quantities=quantities,
        cutoff_movers=_cutoff_movers(conditions, perceptions) if model.continua else {},
        equations=(*equations, *multipliers, *model.equations),
        complementarities=(*model.complementarities, *constraints.pairs),
        requirements=(*model.requirements, *refusals, *constraints.requirements),
    )
    bounded = replace(model, markets=working.markets, maximizations=constraints.problems_with_bounds())
    return replace(model, curvatures=tuple(x.mapped(released, x.domain) for x in curvatures(bounded, conditions)))


def _cutoff_movers(conditions: dict[Chosen, Equation], perceptions: list[MarketConduct]) -> dict[Origin, str]:
    derived = [(x, chosen.ref.target) for chosen, x in conditions.items()]
    for perception in perceptions:
        responses = perception.tangents.values()
        derived += [(x, perception.market.price.target) for response in responses for x in response.equations]
    return {x.origin: name for x, name in derived if has_boundary_term(x.left - x.right)}


def _first_order(
    problem: Maximization, chosen: Chosen, model: Model, perceptions: list[MarketConduct], constraints: Constraints
) -> Equation:
    name = chosen.ref.target
    slope = slope_of(problem, chosen, model, perceptions, constraints.price_terms)
    if slope == ZERO:
        hint = "Remove it after `over`, or add the constraint that it enters."
        raise ModelError(f"`{problem.name}` does not depend on `{name}`", problem.origin.span, hint)
    check_cutoffs(slope, model)
    terms = sympy.Add.make_args(slope)
    costs = [term for term in terms if term.as_coeff_Mul()[0].is_negative]
    origin = Origin(
        problem.origin.span, f"the first-order condition of `{problem.name}` in `{name}`", problem.origin.mentions
    )
    return Equation(
        sympy.Add(*(term for term in terms if term not in costs)), -sympy.Add(*costs), chosen.domain, origin
    )
