"""The derivative of a decision maker's Lagrangian in one choice, as its conduct and its owner make it out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import sympy

from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.owners import Aim, JointProblem, agreed
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Chosen, Market, Maximization, Model
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Index, Ref, all_of, choice, conjuncts, is_op
from hfdsl.model.ir.rewrite import letters_in, names_in, substitute, substitute_index


def slope_of(
    problem: Maximization,
    chosen: Chosen,
    model: Model,
    perceptions: Sequence[MarketConduct],
    price_terms: Mapping[Market, Expr],
) -> Expr:
    """`price_terms` has what the bounds on each market's price add to a firm's Lagrangian."""
    perception = next((x for x in perceptions if chosen.ref.target in x.market.variables), None)
    if perception is None:
        own = [x for x in perceptions if problem in x.deciders.problems]
        slope = _outside_markets(substitute(problem.lagrangian, chosen.maker), chosen, model, own)
        return _given(slope, chosen.domain.conditions)
    market, to_rows = perception.market, perception.to_rows(chosen)
    name = chosen.ref.target
    control = market.quantity if name == market.price.target else Ref(name, market.rows.letters)
    joint = _joint_problem(problem, chosen, perception)
    objective = substitute(substitute(model.quantities[problem.name].value, chosen.maker), to_rows)
    slope = perception.as_perceived(
        objective,
        perception.objective(problem, chosen) - objective,
        lambda lagrangian: _in_market(lagrangian, control, joint, perception),
    )
    if problem in perception.deciders.problems and (bounds := price_terms.get(market, ZERO)) != ZERO:
        slope += perception.effect(bounds, control, perception.unit(control), bounds)
    return _given(substitute(slope, {row: own for own, row in to_rows.items()}), chosen.domain.conditions)


def _joint_problem(problem: Maximization, chosen: Chosen, perception: MarketConduct) -> JointProblem:
    """A problem that chooses only another variable of the market, such as quality, is joined with itself alone."""
    joint, to_rows = perception.deciders.lagrangians, perception.to_rows(chosen)
    if problem in perception.deciders.problems:
        return joint
    conditions = tuple(substitute(substitute(x, chosen.maker), to_rows) for x in problem.domain.conditions)
    is_firm = tuple(substitute_index(term, to_rows) for term in chosen.maker.values()) == perception.firm
    aim = Aim(perception.objective(problem, chosen), conditions)
    return replace(joint, aims=[aim], owners=joint.owners if is_firm else [])


def _in_market(lagrangian: Expr, control: Ref, joint: JointProblem, perception: MarketConduct) -> Expr:
    market = perception.market
    known, price, any_row = market.rows.conditions, market.price.target, perception.of_any_row(joint.aims)
    direct = _distributed(_given(joint.partial(lagrangian, control), known), price)
    through_price = _distributed(_given(perception.price_term(lagrangian), known) / market.quantity, price)
    parts = sympy.Add.make_args(through_price)
    # Where the quantity may be zero, nothing may be divided by it.
    is_finite = perception.unit(control) == control or not any(1 / control in x.args or x == 1 / control for x in parts)
    if control == market.quantity and through_price != ZERO and is_finite:
        # Written as price times one factor, the condition is a product, and so linear in logs but for that factor.
        factor = perception.marginal_factor(lagrangian, any_row)
        return direct - through_price + sympy.Add(*(_given(part * factor, known) for part in parts))
    return direct + perception.effect(lagrangian, control, ONE, any_row) / perception.unit(control)


def _outside_markets(lagrangian: Expr, chosen: Chosen, model: Model, perceptions: Sequence[MarketConduct]) -> Expr:
    """The choice is an owner's where all the markets that the problem trades in name that owner."""
    firm = tuple(chosen.maker.values())
    joint = JointProblem(model, firm, [], [])
    if perceptions:
        to_maker: list[dict[Index, Index]] = [dict(zip(x.firm, firm, strict=True)) for x in perceptions]
        owners = [[x.in_letters(own) for x in p.deciders.owners] for p, own in zip(perceptions, to_maker, strict=True)]
        aims = [x.in_letters(to_maker[0]) for x in perceptions[0].deciders.lagrangians.aims]
        joint = JointProblem(model, firm, aims, reduce(agreed, owners))
    slope = joint.partial(lagrangian, chosen.ref)
    if not letters_in(slope) <= set(chosen.domain.letters):
        hint = "After `conduct`, use only the indices of the `maximize`."
        raise ModelError(f"`{chosen.ref.target}` is chosen under a conduct that differs within one firm", hint=hint)
    return slope


def _distributed(e: Expr, name: str) -> Expr:
    """Multiplies out the brackets that hold the name."""
    if e.is_Add:
        return sympy.Add(*(_distributed(term, name) for term in e.args))
    for at, factor in enumerate(e.args if e.is_Mul else ()):
        if factor.is_Add and name in names_in(factor):
            rest = sympy.Mul(*e.args[:at], *e.args[at + 1 :])
            return sympy.Add(*(_distributed(rest * term, name) for term in factor.args))
    return e


def _given(e: Expr, known: tuple[Expr, ...]) -> Expr:
    """Drops the tests that the equation's own conditions already settle."""
    settled = {
        leaf: choice(all_of(*(part for part in conjuncts(leaf.operands[0]) if part not in known)), *leaf.operands[1:])
        for leaf in e.free_symbols
        if is_op(leaf, "if")
    }
    return e.xreplace(settled)
