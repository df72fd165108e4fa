"""Runs the steps that turn a model's markets, `maximize` blocks, continua and complementarities into equations."""

from dataclasses import replace

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.statements import ChoiceVariable, Equation, Origin, Quantity
from .continuum.integrate import without_continua
from .continuum.leibniz import has_boundary_term
from .markets.conduct import MarketConduct
from .markets.held_fixed import release_held
from .markets.margins import derive_margin, with_margins_inlined
from .markets.partials import check_cutoffs
from .optimality.complementarity import with_complementarity_equations
from .optimality.constraints import KuhnTuckerTerms
from .optimality.first_order import derive_first_order_condition
from .optimality.masses import with_masses_divided_out
from .optimality.second_order import derive_curvatures
from .optimality.shared_constraints import merge_shared_constraints


def derive(model: CheckedModel, baseline: CheckedModel | None = None) -> CheckedModel:
    """Returns an equivalent model that has only plain equations, and the hidden quantities that they need.

    It derives the optimality conditions, divides out masses of firms, integrates over continua, and then writes each
    complementarity as equations. If `model` is a scenario that reads baseline values, `baseline` is the derived model
    of the baseline. Otherwise it may be None.
    """
    derived = without_continua(with_masses_divided_out(with_optimality_conditions(model)), baseline)
    named = [replace(pair, name=f"#perp{i}") for i, pair in enumerate(derived.complementarities)]
    return with_complementarity_equations(derived, named)


def with_optimality_conditions(model: CheckedModel) -> CheckedModel:
    """Returns the model with its markups and optimality conditions as a paper states them, before any integration.

    Its equations then include those of the markets, the constraints, the first-order conditions and any pairwise
    responses. Its `curvatures` hold the second-order terms.
    """
    # A block may read a market's markup, so where each exists must be known from the start.
    margins = {x.margin_name: Quantity(x.margin_name, "let", x.rows, x.origin) for x in model.markets}
    model = replace(model, quantities={**model.quantities, **margins})
    merged, equal_multipliers = merge_shared_constraints(model)
    # Only what is differentiated has the margins' formulas in it. The equations that are solved keep their names.
    inlined = with_margins_inlined(merged)
    conducts = [MarketConduct(inlined, market) for market in inlined.markets]
    kuhn_tucker = KuhnTuckerTerms(inlined, conducts)
    price_bound_terms = kuhn_tucker.price_bound_terms

    equations = [equation for market in model.markets for equation in market.equations]
    conditions: dict[ChoiceVariable, Equation] = {}
    for stated, problem in zip(merged.maximizations, inlined.maximizations, strict=True):
        kuhn_tucker.add_inequalities(stated)
        equations += [x for x in stated.constraints if x.relation == "="]
        for chosen in problem.choices:
            with problem.origin.error_location():
                condition = derive_first_order_condition(problem, chosen, inlined, conducts, price_bound_terms)
            conditions[chosen] = condition
            equations.append(kuhn_tucker.add_bound_multipliers(condition.map_sides(release_held), problem, chosen))

    quantities = {**model.quantities, **kuhn_tucker.multipliers}
    for conduct in conducts:
        conduct.check_firms_choose_here()
        with conduct.market.origin.error_location():
            margin = quantities[conduct.market.margin_name] = derive_margin(conduct, model)
            check_cutoffs(margin.formula, model)
            for response in conduct.pairwise_responses.values():
                quantities.update({variable.name: variable for variable in response.variables})
                equations += response.equations
                for equation in response.equations:
                    check_cutoffs(equation.left, model)

    passive_rows = [x for conduct in conducts for x in conduct.decision_makers.passive_row_requirements()]
    model = replace(
        model,
        quantities=quantities,
        cutoff_movers=_find_cutoff_movers(conditions, conducts) if model.continua else {},
        equations=(*equations, *equal_multipliers, *model.equations),
        complementarities=(*model.complementarities, *kuhn_tucker.complementarities),
        requirements=(*model.requirements, *passive_rows, *kuhn_tucker.requirements),
    )
    constrained = replace(model, markets=inlined.markets, maximizations=kuhn_tucker.problems_with_implied_constraints())
    curvatures = derive_curvatures(constrained, conditions)
    return replace(model, curvatures=tuple(x.map_templates(release_held, x.domain) for x in curvatures))


def _find_cutoff_movers(conditions: dict[ChoiceVariable, Equation], conducts: list[MarketConduct]) -> dict[Origin, str]:
    """Finds the derived equations in which a choice moves the cutoff of an integral, giving a boundary term.

    Returns a map from each such equation's origin to the name of the variable that moves the cutoff. This is the chosen
    variable for one of the first-order `conditions`, and the market's price for a pairwise response.
    """
    derived = [(condition, chosen.ref.target) for chosen, condition in conditions.items()]
    for conduct in conducts:
        responses = conduct.pairwise_responses.values()
        derived += [(x, conduct.market.price.target) for response in responses for x in response.equations]
    return {x.origin: name for x, name in derived if has_boundary_term(x.residual)}
