"""Picks the decision makers to check where there are many."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hfdsl.data.arrays.values import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.decisions import locate_decision_maker, market_row_ref, problem_templates
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, Op, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import FloatArray, IntArray
from .decision_makers import STRATEGIC_CONDUCTS, DecisionMakers, find_problem_rows, find_separating_indices

# The nominal size of a group's sample. A mistake in a derivation affects whole classes of firms, so a small sample
# shows it, and the check stays a small share of a run.
_MAX_SAMPLE_SIZE = 12
# The sample shrinks so that its markets have about this many rows in all, since the work grows with those.
_SAMPLE_ROWS = 5_000
# It still has room for the largest, the smallest and two more.
_MIN_SAMPLE_SIZE = 4
# A bound binds within this share of the bounded value. That is above the solver's error, and a false alarm is cheap.
_BINDING_TOLERANCE = 1e-7
# This is added to the tolerance, for a bound of zero.
_ABSOLUTE_TOLERANCE = 1e-12


def estimate_responding_rows(group: DecisionMakers, model: CheckedModel, economy: Economy) -> float:
    """Returns about how many rows of markets respond to one decision maker, which is a measure of its cost."""
    rows_per_member = 1.0
    for market in (x.market for x in group.behaviors if x.conduct in STRATEGIC_CONDUCTS):
        separate_markets = math.prod(len(economy.elements(x.set)) for x in find_separating_indices(market, model))
        rows_per_member += economy.frame(market.rows).size / max(separate_markets, 1)
    return rows_per_member * len(group.members) / group.count


def sample_decision_makers(
    group: DecisionMakers, model: CheckedModel, economy: Economy, suspects: IntArray
) -> IntArray:
    """Returns the numbers of the decision makers to check.

    They are the largest and the smallest, some with extreme parameters, up to two of the suspects, up to two at each
    bound, and a seeded draw from all. `suspects` are rows of the problem's domain.
    """
    random = np.random.default_rng(economy.seed)
    affordable = _SAMPLE_ROWS / estimate_responding_rows(group, model, economy)
    sample_size, sizes = int(np.clip(affordable, _MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE)), _measure_sizes(group, economy)
    picked = [sizes.argmax(), sizes.argmin(), *_find_extremes(group, model, economy)[: sample_size // 2]]
    for members in (suspects, *_find_rows_at_bounds(group, model, economy)):
        numbers = np.unique(group.numbers[np.isin(group.members, members)]) if len(members) else members
        picked += [*numbers[:1], *random.choice(numbers, min(len(numbers), 1))]
    drawn = random.choice(group.count, min(sample_size - 2, group.count), replace=False)
    return np.array(list(dict.fromkeys([*picked, *drawn])), int)


def _measure_sizes(group: DecisionMakers, economy: Economy) -> FloatArray:
    """Returns each decision maker's sales or purchases in its first market, or else the total of its first choice."""
    problem, chosen = group.problem, group.problem.choices[0]
    if group.behaviors:
        market = group.behaviors[0].market
        domain, indices, size = (
            market.rows,
            group.behaviors[0].participation.decision_maker,
            market.price * market.quantity,
        )
    else:
        domain, indices, size = (
            chosen.domain,
            tuple(chosen.decision_maker[x] for x in problem.domain.letters),
            chosen.ref,
        )
    rows, row_count = economy.evaluator(domain, Need.NONE), economy.frame(problem.domain).size
    # Bin 0 takes the rows that belong to no row of the problem.
    totals = np.bincount(find_problem_rows(problem, rows, indices) + 1, np.abs(rows.numbers(size)), row_count + 1)[1:]
    return np.bincount(group.numbers, totals[group.members], group.count).astype(float)


def _find_extremes(group: DecisionMakers, model: CheckedModel, economy: Economy) -> list[int]:
    """Returns the decision makers with the most and the least of each parameter of theirs that their problem reads."""
    problem, extreme_members = group.problem, []
    rows = economy.evaluator(problem.domain, Need.NONE)
    for name in sorted({name for template in problem_templates(problem, model) for name in names_in(template)}):
        quantity = model.quantities.get(name)
        if quantity and quantity.role == "param" and quantity.domain.sets == problem.domain.sets:
            values = rows.values(Ref(name, problem.domain.letters))[group.members]
            if not is_text(values) and not np.isnan(values).all():
                extreme_members += [np.nanargmax(values), np.nanargmin(values)]
    return list(dict.fromkeys(group.numbers[extreme_members].tolist()))


def _find_rows_at_bounds(group: DecisionMakers, model: CheckedModel, economy: Economy) -> Iterator[IntArray]:
    """Yields, for each inequality and each closed bound on a choice, the problem's rows where it binds."""
    problem = group.problem

    def find_binding(left: Expr, right: Expr, domain: Domain, indices: tuple[Index, ...]) -> IntArray:
        rows = economy.evaluator(domain, Need.NONE)
        binds = Op("<=", Op("abs", left - right), _BINDING_TOLERANCE * Op("abs", left) + _ABSOLUTE_TOLERANCE)
        return find_problem_rows(problem, rows, indices)[rows.rows_where(binds)]

    for constraint in (x for x in problem.constraints if x.relation != "="):
        indices = locate_decision_maker(problem, constraint.domain.letters, model)
        yield find_binding(constraint.left, constraint.right, constraint.domain, indices)
    choices = [
        (x.ref, x.domain, tuple(x.decision_maker[letter] for letter in problem.domain.letters)) for x in problem.choices
    ]
    for participation in (x.participation for x in group.behaviors if x.participation.chooses_price_or_quantity):
        market = participation.market
        implied = {market.price.target, market.quantity.target} - {x.ref.target for x in participation.choices}
        choices += [(market_row_ref(name, market), market.rows, participation.decision_maker) for name in implied]
    for ref, domain, indices in choices:
        variable = model.quantities[ref.target]
        for bound, is_closed in zip(
            (variable.bounds.lower, variable.bounds.upper), variable.bounds.closed, strict=True
        ):
            if is_closed:
                yield find_binding(ref, variable.domain.instantiate(bound, ref.indices), domain, indices)
