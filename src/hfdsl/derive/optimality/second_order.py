"""Differentiates first-order conditions once more, with prices moving as each market's conduct says.

One row's choices move at a time: a firm's sales in one country, say, with its labor. That gives a necessary condition.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy

from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.held_fixed import with_sums_held
from hfdsl.derive.markets.nested_response import NestedResponse
from hfdsl.derive.markets.nesting import Nesting, NotNested
from hfdsl.derive.markets.partials import occurrences, partial
from hfdsl.derive.symbolic.linear_systems import untidied
from hfdsl.errors import ModelError
from hfdsl.model.ir.curvature import Curvature, Move
from hfdsl.model.ir.model import Chosen, Conduct, Domain, Equation, Market, Maximization, Model, Quantity
from hfdsl.model.ir.nodes import FALSE, TRUE, ZERO, Expr, IndexLetter, Op, Ref, all_of, choice
from hfdsl.model.ir.rewrite import all_leaves, inline, letters_in, names_in, replace_leaves, substitute

# An inequality whose sides are this close, relative to their size, binds.
_BINDS = 1e-6


def curvatures(model: Model, conditions: Mapping[Chosen, Equation]) -> Iterator[Curvature]:
    """The model's markups must be derived. What has no closed form is left out."""
    for problem in model.maximizations:
        found = {frozenset(x.domain.letters): x.domain for x in reversed(problem.choices)}
        for own, domain in found.items():
            if any(own < other for other in found):
                continue
            movable = [x for x in problem.choices if _moves_alone(x, own, problem, model)]
            with suppress(ModelError):
                if curvature := _curvature(problem, domain, {x: conditions[x] for x in movable}, model):
                    yield curvature


def _moves_alone(chosen: Chosen, own: frozenset[IndexLetter], problem: Maximization, model: Model) -> bool:
    """Whether the choice belongs to the row, and stands in no constraint of another row."""
    for constraint in problem.constraints:
        for place in occurrences(constraint.left - constraint.right, [chosen.ref.target], model):
            pairs = zip(place.ref.indices, chosen.ref.indices, strict=True)
            in_place = all(index == wanted or index in place.bound for index, wanted in pairs)
            if not in_place or not set(constraint.domain.letters) <= set(chosen.domain.letters):
                return False
    return set(chosen.domain.letters) <= own


def _curvature(
    problem: Maximization, row: Domain, conditions: dict[Chosen, Equation], model: Model
) -> Curvature | None:
    constraints = [x for x in problem.constraints if set(x.domain.letters) <= set(row.letters)]
    margins = {market.margin: model.quantities[market.margin] for market in model.markets}
    gaps = [
        inline(
            x.left - x.right, margins, lambda ref: margins[ref.target].domain.at(margins[ref.target].value, ref.indices)
        )
        for x in (*conditions.values(), *constraints)
    ]
    read = {index.set for gap in gaps for leaf in all_leaves(gap) for index in leaf.indices}
    if model.continua.isdisjoint(row.sets) and not model.continua.isdisjoint(read):
        return None
    columns = {x: slopes for x in conditions if (slopes := _slopes(gaps, x, row, model)) is not None}
    # Most conditions hold for every row, and testing them again would take a pass over the data each.
    shared = Domain(row.letters, tuple(x for x in row.conditions if all(x in own.domain.conditions for own in columns)))

    def exists(domain: Domain) -> Expr:
        return all_of(*(part for part in domain.conditions if part not in shared.conditions))

    def line(at: int, applies: Expr) -> tuple[Expr, ...]:
        return tuple(choice(all_of(applies, exists(x.domain)), slopes[at], ZERO) for x, slopes in columns.items())

    moves = tuple(_move(x, exists(x.domain), conditions[x], model) for x in columns)
    hessian = tuple(line(at, exists(x.domain)) for at, x in enumerate(conditions) if x in columns)
    gradients = tuple(
        line(len(conditions) + at, all_of(exists(x.domain), _binds(x))) for at, x in enumerate(constraints)
    )
    is_flat = all(entry == ZERO for own in hessian for entry in own)
    return None if is_flat else Curvature(shared, moves, hessian, gradients, problem.origin)


def _binds(constraint: Equation) -> Expr:
    left, right = constraint.left, constraint.right
    near = Op("<=", Op("abs", left - right), _BINDS * (Op("abs", left) + Op("abs", right)) + 1e-12)
    return TRUE if constraint.relation == "=" else near


def _move(chosen: Chosen, exists: Expr, condition: Equation, model: Model) -> Move:
    variable = model.quantities[chosen.ref.target]
    bounds = variable.bounds
    ends = zip((bounds.lower, bounds.upper), bounds.closed, (bounds.has_lower, bounds.has_upper), strict=True)
    limits = [variable.domain.at(limit, chosen.ref.indices) for limit, closed, finite in ends if closed and finite]
    off_corners = [Op("not", _binds(replace(condition, left=chosen.ref, right=x, relation="<="))) for x in limits]
    size = choice(exists, Op("abs", condition.left) + Op("abs", condition.right), ZERO)
    market = _market_of(chosen, model)
    ref = market.quantity if market and market.price.target == chosen.ref.target else chosen.ref
    ref = Ref(ref.target, chosen.ref.indices)
    return Move(choice(exists, ref, ZERO), all_of(exists, *off_corners), size, bounds.has_lower or bounds.has_upper)


def _market_of(chosen: Chosen, model: Model) -> Market | None:
    return next((market for market in model.markets if chosen.ref.target in market.variables), None)


def _slopes(expressions: Sequence[Expr], chosen: Chosen, row: Domain, model: Model) -> list[Expr] | None:
    """How each expression moves with the choice. To choose the price is to choose the quantity."""
    market = _market_of(chosen, model)
    if market is None:
        return [partial(x, chosen.ref, model, list(chosen.maker.values())) for x in expressions]
    perception = MarketConduct(model, market)
    to_rows = perception.to_rows(chosen)
    if set(chosen.domain.letters) != set(row.letters) or set(to_rows.values()) != set(market.rows.letters):
        return None
    own = [substitute(x, to_rows) for x in expressions]
    control = (
        market.quantity if chosen.ref.target == market.price.target else Ref(chosen.ref.target, market.rows.letters)
    )
    slopes = [partial(x, control, model, perception.firm) for x in own]
    others = set(market.variables) - {x.target for x in perception.controls}
    watched = {at: x for at, x in enumerate(own) if names_in(x) & others and letters_in(x) <= set(market.rows.letters)}
    try:
        responses = _responses(list(watched.values()), control, market, model, [slopes[at] for at in watched])
    except NotNested:
        return None
    slopes = [dict(zip(watched, responses, strict=True)).get(at, slope) for at, slope in enumerate(slopes)]
    return [substitute(slope, {theirs: own for own, theirs in to_rows.items()}) for slope in slopes]


def _responses(watched: list[Expr], control: Ref, market: Market, model: Model, direct: list[Expr]) -> list[Expr]:
    found = [ZERO] * len(watched)
    for conduct in reversed(market.conduct if watched else ()):
        moved = direct
        if conduct.word != "competitive":
            moved = _under(replace(conduct, owner=None), _with_owners(watched, market, FALSE), control, market, model)
        if conduct.word == "monopolistic":
            moved = [slope + _through_sums(x, control, market, model) for slope, x in zip(moved, watched, strict=True)]
        if conduct.owner is not None:
            # Sums run owner by owner over all rivals, so those with no owner must count as a group too.
            owner, *own = (
                inline(x, names_in(conduct.owner), lambda ref: choice(Op("exists", ref), ref, -sympy.oo))
                for x in (conduct.owner, *_with_owners(watched, market, TRUE))
            )
            owned = _under(replace(conduct, owner=owner), own, control, market, model)
            moved = [choice(Op("exists", conduct.owner), *cases) for cases in zip(owned, moved, strict=True)]
        found = [choice(conduct.condition, *cases) for cases in zip(moved, found, strict=True)]
    return found


def _through_sums(e: Expr, control: Ref, market: Market, model: Model) -> Expr:
    """What a small firm's choice does through sums over firms that name it, which its market's equations would hold."""
    perception = MarketConduct(model, market)
    block = perception.block(Conduct("monopolistic", None, TRUE))
    if not perception.firm or next(block.held_sums(e), None) is None:
        return ZERO
    seen = perception.aggregates.held_in(ZERO, e)
    within = with_sums_held(seen, market.variables, lambda leaf, _: not block.moves(leaf))
    return (
        ZERO
        if seen == within
        else partial(seen, control, model, block.firm) - partial(within, control, model, block.firm)
    )


def _with_owners(watched: list[Expr], market: Market, answer: Expr) -> list[Expr]:
    """The expressions for a row that has an owner, or for one that has none and so reads no owner's sums."""
    tests = {Op("exists", conduct.owner): answer for conduct in market.conduct if conduct.owner is not None}
    return [replace_leaves(x, tests) for x in watched]


def _under(conduct: Conduct, watched: list[Expr], control: Ref, market: Market, model: Model) -> list[Expr]:
    """Each expression becomes one more variable of the market, so that the market's own elimination says how it moves."""
    added = [Quantity(f"#watched{at}", "var", market.rows, market.origin) for at in range(len(watched))]
    equations = [Equation(x.ref, value, market.rows, market.origin) for x, value in zip(added, watched, strict=True)]
    block = MarketConduct(
        replace(model, quantities={**model.quantities, **{x.name: x for x in added}}),
        replace(
            market, variables=(*market.variables, *(x.name for x in added)), equations=(*market.equations, *equations)
        ),
    ).block(conduct)
    with untidied():
        response = NestedResponse(block, Nesting(block), conduct.owner)
        return [response.of(x.ref, control) / block.unit(control) for x in added]
