"""Picks the decision makers to check where there are many."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hfdsl.data.arrays.cells import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.analysis.decisions import makers_among, on_rows, problem_templates
from hfdsl.model.ir.model import Domain, Model
from hfdsl.model.ir.nodes import Expr, Index, Op, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.support.array_types import Array
from .decision_makers import STRATEGIC, Makers, separating_terms

# A sample has this many decision makers for each conduct, or fewer if their markets have more rows than this in all.
_SAMPLED, _ROWS, _FEWEST = 12, 5_000, 4
# How many are taken for each bound or inequality that binds.
_AT_EACH_BOUND = 2


def market_rows(makers: Makers, model: Model, economy: Economy) -> float:
    """About how many rows of markets respond to one decision maker."""
    total = 1.0
    for market in (x.part.market for x in makers.stances if x.word in STRATEGIC):
        parts = math.prod(len(economy.elements(x.set)) for x in separating_terms(market, model))
        total += economy.frame(market.rows).size / max(parts, 1)
    return total * len(makers.members) / makers.count


def sample(makers: Makers, model: Model, economy: Economy, suspects: Array) -> Array:
    """The largest and the smallest, some with extreme parameters, some suspects, some at each bound, and a seeded draw of the others."""
    random = np.random.default_rng(economy.seed)
    count = int(np.clip(_ROWS / market_rows(makers, model, economy), _FEWEST, _SAMPLED))
    sizes = _sizes(makers, economy)
    picked = [int(sizes.argmax()), int(sizes.argmin()), *_extremes(makers, model, economy)[: count // 2]]
    for members in (suspects, *_at_bounds(makers, model, economy)):
        found = np.unique(makers.numbers[np.isin(makers.members, members)]) if len(members) else members
        picked += [*found[:1], *random.choice(found, min(len(found), _AT_EACH_BOUND - 1))]
    others = random.choice(makers.count, min(count - 2, makers.count), replace=False)
    return np.array(list(dict.fromkeys([*picked, *others])), int)


def _sizes(makers: Makers, economy: Economy) -> Array:
    """Each decision maker's sales or purchases in its first market, or else the sum of its first choice."""
    problem, chosen = makers.problem, makers.problem.choices[0]
    domain, terms, size = chosen.domain, tuple(chosen.maker[x] for x in problem.domain.letters), chosen.ref
    for part in (x.part for x in makers.stances[:1]):
        domain, terms, size = part.market.rows, part.firm, part.market.price * part.market.quantity
    rows = economy.evaluator(domain, Need.NONE)
    members, count = _members(makers, rows, terms), economy.frame(problem.domain).size
    by_member = np.bincount(members + 1, np.abs(rows.numbers(size)), count + 1)[1:]
    return np.bincount(makers.numbers, by_member[makers.members], makers.count)


def _extremes(makers: Makers, model: Model, economy: Economy) -> list[int]:
    """Those with the least and the most of each parameter of their own that their problem reads."""
    problem, found = makers.problem, []
    rows = economy.evaluator(problem.domain, Need.NONE)
    for name in sorted({name for e in problem_templates(problem, model) for name in names_in(e)}):
        quantity = model.quantities.get(name)
        if quantity and quantity.role == "param" and quantity.domain.sets == problem.domain.sets:
            values = rows.values(Ref(name, problem.domain.letters))[makers.members]
            if not is_text(values) and not np.isnan(values).all():
                found += [np.nanargmax(values), np.nanargmin(values)]
    return list(dict.fromkeys(makers.numbers[found].tolist()))


def _members(makers: Makers, rows: Evaluator, terms: tuple[Index, ...]) -> Array:
    return rows.economy.cells(makers.problem.domain).find([*map(rows.positions, terms)], rows.frame.size)


def _at_bounds(makers: Makers, model: Model, economy: Economy) -> Iterator[Array]:
    """For each closed bound and each inequality of the problem, the members for which it binds."""
    problem = makers.problem
    places: list[tuple[Ref, Domain, tuple[Index, ...]]] = [
        (x.ref, x.domain, tuple(x.maker[letter] for letter in problem.domain.letters)) for x in problem.choices
    ]
    for part in (x.part for x in makers.stances if x.part.trades):
        traded = {part.market.price.target, part.market.quantity.target} - {x.ref.target for x in part.choices}
        places += [(on_rows(name, part.market), part.market.rows, part.firm) for name in traded]
    limits: list[tuple[Expr, Expr, Domain, tuple[Index, ...]]] = [
        (x.left, x.right, x.domain, makers_among(problem, x.domain.letters, model))
        for x in problem.constraints
        if x.relation != "="
    ]
    for ref, domain, terms in places:
        variable = model.quantities[ref.target]
        ends = zip((variable.bounds.lower, variable.bounds.upper), variable.bounds.closed, strict=True)
        limits += [(ref, variable.domain.at(end, ref.indices), domain, terms) for end, closed in ends if closed]
    for left, right, domain, terms in limits:
        rows = economy.evaluator(domain, Need.NONE)
        binds = Op("<=", Op("abs", left - right), 1e-7 * Op("abs", left) + 1e-12)
        yield _members(makers, rows, terms)[rows.holds(binds)]
