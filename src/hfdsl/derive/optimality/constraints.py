"""The multipliers and complementary slackness of the decision makers' constraints and closed bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from hfdsl.derive.markets.block import is_never_zero
from hfdsl.derive.markets.bounds import ClosedBound, closed_bounds, kept_by_others
from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.owners import acts_as
from hfdsl.model.ir.model import (
    Chosen,
    Complementarity,
    Domain,
    Equation,
    Market,
    Maximization,
    Model,
    Origin,
    Quantity,
    Requirement,
)
from hfdsl.model.ir.nodes import ONE, TRUE, ZERO, Expr, Ref, all_of, choice
from hfdsl.model.ir.rewrite import substitute


class Constraints:
    """Gathers the `multipliers`, `pairs` and `requirements` that the problems add to a model.

    A condition is a derivative in the quantity, whichever of price and quantity is chosen. So a bound on the quantity adds
    its multiplier to the condition, and one on the price adds a term to the Lagrangian: those are the `price_terms`.
    """

    def __init__(self, model: Model, perceptions: Sequence[MarketConduct]) -> None:
        self._model, self._perceptions = model, perceptions
        self.multipliers: dict[str, Quantity] = {}
        self.pairs: list[Complementarity] = []
        self._partly_bounded: dict[str, Quantity] = {}
        self._traded_bounds: dict[Maximization, list[Equation]] = {problem: [] for problem in model.maximizations}
        self.price_terms: dict[Market, Expr] = {x.market: self._price_term(x) for x in perceptions}

    @property
    def requirements(self) -> list[Requirement]:
        finite = [x for x in self._partly_bounded.values() if self._model.continua.isdisjoint(x.domain.sets)]
        return [requirement for variable in finite for requirement in kept_by_others(variable, self._model)]

    def problems_with_bounds(self) -> tuple[Maximization, ...]:
        """Each problem with the bounds on its prices and quantities among its constraints."""
        return tuple(replace(x, constraints=(*x.constraints, *own)) for x, own in self._traded_bounds.items())

    def stated(self, problem: Maximization) -> list[Equation]:
        """Adds the problem's inequalities to the pairs, and returns its equations."""
        self.pairs += [_slackness(x) for x in problem.constraints if x.relation != "="]
        return [x for x in problem.constraints if x.relation == "="]

    def _multiplier(self, bound: ClosedBound, domain: Domain, origin: Origin) -> Quantity:
        multiplier = bound.multiplier(domain, origin, self.multipliers)
        self.multipliers[multiplier.name] = multiplier
        variable = self._model.quantities[bound.ref.target]
        if not {variable.domain.at(x, bound.ref.indices) for x in variable.domain.conditions} >= {*domain.conditions}:
            self._partly_bounded[variable.name] = variable
        return multiplier

    def _price_bounds(self, perception: MarketConduct) -> list[ClosedBound]:
        market = perception.market
        if not perception.deciders.problems or acts_as(market, "competitive") == TRUE:
            return []
        bounds = closed_bounds(market.price, self._model)
        return [x for x in bounds if x.end == "upper" or not is_never_zero(market.price, market, self._model)]

    def _price_term(self, perception: MarketConduct) -> Expr:
        market, term = perception.market, ZERO
        applies = all_of(perception.deciders.chooses, acts_as(market, "cournot", "bertrand", "monopolistic"))
        price = self._model.quantities[market.price.target]
        for bound in self._price_bounds(perception):
            origin = perception.deciders.problems[0].origin
            if set(market.price.indices) == set(market.rows.letters):
                multiplier = self._multiplier(bound, market.rows.where(applies), origin)
                weight = multiplier.ref
                self.pairs.append(bound.slackness(multiplier))
            else:
                # Firms that share a price share its multiplier.
                shared = next(x for x in closed_bounds(price.ref, self._model) if x.end == bound.end)
                multiplier = self._multiplier(shared, price.domain, origin)
                weight = Ref(multiplier.name, market.price.indices)
                self.pairs.append(shared.slackness(multiplier))
            term += choice(applies, weight * (bound.larger - bound.smaller), ZERO)
        return perception.over_firm(term) if term != ZERO else ZERO

    def with_corners(self, condition: Equation, problem: Maximization, chosen: Chosen) -> Equation:
        """The first-order condition with a multiplier for each closed bound of the variable that it is a derivative in."""
        ref, weight = chosen.ref, None
        for perception in self._perceptions:
            market = perception.market
            if ref.target in (market.price.target, market.quantity.target):
                back = {row: own for own, row in perception.to_rows(chosen).items()}
                ref = substitute(market.quantity, back)
                weight = perception.price_weight and substitute(perception.price_weight, back)
                self._note_bounds(perception, problem, chosen, back)
        for bound in closed_bounds(ref, self._model):
            multiplier = self._multiplier(bound, chosen.domain, condition.origin)
            pair = bound.slackness(multiplier)
            if weight is not None and bound.end == "lower":
                self._add_staying_out(pair, weight, chosen)
            else:
                self.pairs.append(pair)
            side = "left" if bound.end == "lower" else "right"
            condition = replace(condition, **{side: getattr(condition, side) + multiplier.ref})
        return condition

    def _note_bounds(self, perception: MarketConduct, problem: Maximization, chosen: Chosen, back: dict) -> None:
        """Keeps the bounds on whichever of price and quantity is not chosen, for the second-order conditions."""
        market = perception.market
        other = market.quantity if chosen.ref.target == market.price.target else market.price
        bounds = closed_bounds(substitute(other, back), self._model)
        self._traded_bounds[problem] += [x.constraint(chosen.domain, problem.origin) for x in bounds]

    def _add_staying_out(self, pair: Complementarity, weight: Ref, chosen: Chosen) -> None:
        """Splits the slackness of a quantity of zero in two: the weight is 1 if the row trades, and 0 if it would lose."""
        if weight.target not in self.multipliers:
            perception = next(x for x in self._perceptions if x.price_weight and x.price_weight.target == weight.target)
            rows = perception.market.rows.where(perception.deciders.chooses)
            self.multipliers[weight.target] = Quantity(weight.target, "var", rows, pair.origin, ONE / 2, internal=True)
        trades, loses = pair.sides
        self.pairs += [replace(pair, sides=(trades, (ONE, weight))), replace(pair, sides=((weight, ZERO), loses))]


def _slackness(constraint: Equation) -> Complementarity:
    """The multiplier enters times (right - left), so it is 0 or more for `<=`, and 0 or less for `>=`."""
    sides = (constraint.right, constraint.left), (constraint.multiplier, ZERO)
    return Complementarity(
        sides if constraint.relation == "<=" else tuple((b, a) for a, b in sides), constraint.domain, constraint.origin
    )
