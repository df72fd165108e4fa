"""Adds the Karush-Kuhn-Tucker terms of constraints and closed bounds: multipliers and complementary slackness."""

from collections.abc import Sequence
from dataclasses import replace

from hfdsl.derive.markets.bounds import ClosedBound, closed_bound_requirements, closed_bounds, is_never_zero
from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.owners import conduct_condition
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, TRUE, ZERO, Expr, Ref, all_of, if_else
from hfdsl.model.ir.rewrite import substitute_in_index
from hfdsl.model.ir.statements import (
    ChoiceVariable,
    Complementarity,
    Domain,
    Equation,
    Maximization,
    Origin,
    Quantity,
    Requirement,
)
from hfdsl.syntax.keywords import STRATEGIC_CONDUCTS


class KuhnTuckerTerms:
    """Collects what the problems' inequalities and closed bounds add to a model.

    A first-order condition is a derivative in the quantity, whichever of price and quantity is chosen. So a bound on
    the quantity adds its multiplier to the condition, while a bound on the price adds a term to the Lagrangian.

    Attributes:
        multipliers: The hidden variables that have been added so far, by name.
        complementarities: The conditions of complementary slackness so far.
        price_bound_terms: For each market, what the bounds on its price add to a firm's Lagrangian.
    """

    def __init__(self, model: CheckedModel, conducts: Sequence[MarketConduct]) -> None:
        self._model, self._conducts = model, conducts
        self.multipliers: dict[str, Quantity] = {}
        self.complementarities: list[Complementarity] = []
        # The variables whose bound has a multiplier in only some of their cells.
        self._partly_constrained: dict[str, Quantity] = {}
        # For each problem, the bounds on whichever of price and quantity it does not choose.
        self._implied_constraints: dict[Maximization, list[Equation]] = {x: [] for x in model.maximizations}
        self.price_bound_terms = {x.market: self._price_bound_term(x) for x in conducts}

    @property
    def requirements(self) -> list[Requirement]:
        """The checks that bounds also hold in the cells where they have no multiplier. Continua are not checked."""
        finite = [x for x in self._partly_constrained.values() if self._model.continua.isdisjoint(x.domain.sets)]
        return [requirement for variable in finite for requirement in closed_bound_requirements(variable, self._model)]

    def problems_with_implied_constraints(self) -> tuple[Maximization, ...]:
        """Returns the problems, each with the bounds that its choices must respect indirectly added as constraints.

        A problem that chooses a market's quantity gets the price's closed bounds, and one that chooses the price gets
        the quantity's.
        """
        implied = self._implied_constraints
        return tuple(replace(problem, constraints=(*problem.constraints, *implied[problem])) for problem in implied)

    def add_inequalities(self, problem: Maximization) -> None:
        """Adds the complementary slackness of each inequality among the problem's constraints.

        A multiplier enters the Lagrangian times `right - left`, so it is 0 or more for `<=`, and 0 or less for `>=`.
        """
        sides: tuple[tuple[Expr, Expr], ...]
        for constraint in (x for x in problem.constraints if x.relation != "="):
            if constraint.relation == "<=":
                sides = (constraint.right, constraint.left), (constraint.multiplier_ref, ZERO)
            else:
                sides = (constraint.left, constraint.right), (ZERO, constraint.multiplier_ref)
            self.complementarities.append(Complementarity(sides, constraint.domain, constraint.origin))

    def _add_multiplier(self, bound: ClosedBound, domain: Domain, origin: Origin) -> Quantity:
        """Adds and returns a variable for the bound's multiplier in the cells of `domain`.

        If `domain` may leave out cells of the bounded variable, the variable is noted for a check in `requirements`.
        """
        multiplier = bound.build_multiplier(domain, origin, self.multipliers)
        self.multipliers[multiplier.name] = multiplier
        variable = self._model.quantities[bound.ref.target]
        variable_exists = {variable.domain.instantiate(x, bound.ref.indices) for x in variable.domain.conditions}
        if not variable_exists.issuperset(domain.conditions):
            self._partly_constrained[variable.name] = variable
        return multiplier

    def _price_bound_term(self, conduct: MarketConduct) -> Expr:
        """Returns what the closed bounds on the price of the market of `conduct` add to a firm's Lagrangian.

        This is `multiplier * slack`, summed over the bounds that can bind and over the firm's rows. The multipliers and
        their complementarities are recorded. The term is zero for firms that take the price as given.
        """
        market, model, problems = conduct.market, self._model, conduct.decision_makers.problems
        if not problems or conduct_condition(market, "competitive") == TRUE:
            return ZERO
        has_market_power = conduct_condition(market, *STRATEGIC_CONDUCTS, "monopolistic")
        applies = all_of(conduct.decision_makers.chooses, has_market_power)
        price, origin, term = model.quantities[market.price.target], problems[0].origin, ZERO
        for bound in closed_bounds(market.price, model):
            if bound.end == "lower" and is_never_zero(market.price, market, model):
                continue
            if set(market.price.indices) == set(market.rows.letters):
                multiplier = self._add_multiplier(bound, market.rows.with_conditions(applies), origin)
                row_multiplier = multiplier.ref
                self.complementarities.append(bound.complementary_slackness(multiplier))
            else:
                # Firms that share a price share its multiplier.
                shared = next(x for x in closed_bounds(price.ref, model) if x.end == bound.end)
                multiplier = self._add_multiplier(shared, price.domain, origin)
                row_multiplier = Ref(multiplier.name, market.price.indices)
                self.complementarities.append(shared.complementary_slackness(multiplier))
            term += if_else(applies, row_multiplier * (bound.larger - bound.smaller), ZERO)
        return conduct.sum_over_firm(term) if term != ZERO else ZERO

    def add_bound_multipliers(self, condition: Equation, problem: Maximization, chosen: ChoiceVariable) -> Equation:
        """Returns `condition`, the first-order condition for `chosen`, with a multiplier for each closed bound.

        The bounds are those of the chosen variable, or of the market's quantity if the price is chosen. A lower bound's
        multiplier is added to the gains on the left, and an upper bound's to the costs on the right. The multipliers,
        their complementarities and the implied constraints of `problem` are recorded.
        """
        control, traded_in = chosen.ref, None
        for conduct in self._conducts:
            price, quantity = conduct.market.price, conduct.market.quantity
            if chosen.ref.target in (price.target, quantity.target):
                control, traded_in = _at_choice(quantity, conduct, chosen), conduct
                unchosen = quantity if chosen.ref.target == price.target else price
                bounds = closed_bounds(_at_choice(unchosen, conduct, chosen), self._model)
                self._implied_constraints[problem] += [x.as_constraint(chosen.domain, problem.origin) for x in bounds]
        for bound in closed_bounds(control, self._model):
            multiplier = self._add_multiplier(bound, chosen.domain, condition.origin)
            slackness = bound.complementary_slackness(multiplier)
            if bound.end == "lower":
                self.complementarities += self._split_for_limit_pricing(slackness, traded_in, chosen)
                condition = replace(condition, left=condition.left + multiplier.ref)
            else:
                self.complementarities.append(slackness)
                condition = replace(condition, right=condition.right + multiplier.ref)
        return condition

    def _split_for_limit_pricing(
        self, slackness: Complementarity, conduct: MarketConduct | None, chosen: ChoiceVariable
    ) -> list[Complementarity]:
        """Returns the complementarities for the lower bound of `chosen`, allowing for limit pricing.

        `slackness` is the bound's usual condition, `y >= 0 perp multiplier >= 0`. `conduct` is that of the market whose
        price or quantity is chosen, or None for any other choice. The result is just `[slackness]`, unless the market
        has Bertrand rivals that may sell nothing.

        In that case the market's variable `w`, its `holds_price_ref`, is added to `multipliers`. The condition is split
        into `y >= 0 perp 1 >= w` and `w >= 0 perp multiplier >= 0`. So `w` is 1 if the row trades, 0 if it would lose
        by trading, and free in between if it is just indifferent.
        """
        if conduct is None or conduct.holds_price_ref is None:
            return [slackness]
        weight = _at_choice(conduct.holds_price_ref, conduct, chosen)
        rows = conduct.market.rows.with_conditions(conduct.decision_makers.chooses)
        variable = Quantity(weight.target, "var", rows, slackness.origin, ONE / 2, is_internal=True)
        self.multipliers.setdefault(variable.name, variable)
        trades, loses = slackness.sides
        return [replace(slackness, sides=(trades, (ONE, weight))), replace(slackness, sides=((weight, ZERO), loses))]


def _at_choice(ref: Ref, conduct: MarketConduct, chosen: ChoiceVariable) -> Ref:
    """Rewrites a reference from the letters of the market's rows into those of a choice in that market."""
    return Ref(ref.target, tuple(substitute_in_index(index, conduct.from_rows(chosen)) for index in ref.indices))
