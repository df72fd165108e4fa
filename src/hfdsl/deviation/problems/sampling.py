"""Keeps the check of a large economy cheap, by sampling the decision makers and the rivals that respond to them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.values import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import rank_in_group
from hfdsl.model.analysis.decisions import locate_decision_maker, market_row_ref, problem_templates
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Op, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .decision_makers import DecisionMakers, find_problem_rows, find_separating_indices, locate_chooser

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
# The status of a rival: it is left out, responds also for those that are left out, or responds for itself alone.
LEFT_OUT, SAMPLED, EXACT = 0, 1, 2
# For each separate market, this many of the largest rivals are exact, and as many are sampled. More would make each
# trial dearer, and fewer would send more decision makers on to be checked in the whole market.
_RIVALS_OF_EACH_KIND = 60
# With at most this many rivals in a market all of them respond, since a sample would save too little.
_MAX_UNSAMPLED = 400
# A sum over one parent's elements, such as a sector's firms, needs sampled terms of its own. A few are enough.
_SAMPLED_PER_PARENT = 3


def estimate_responding_rows(group: DecisionMakers) -> float:
    """Returns about how many rows of markets respond to one decision maker, which is a measure of its cost."""
    model, economy, rows_per_member = group.model, group.economy, 1.0
    for market in (x.market for x in group.behaviors if x.is_strategic):
        separate_markets = math.prod(len(economy.elements(x.set)) for x in find_separating_indices(market, model))
        rows_per_member += economy.frame(market.rows).size / max(separate_markets, 1)
    return rows_per_member * len(group.members) / group.count


def sample_decision_makers(group: DecisionMakers, suspects: IntArray) -> IntArray:
    """Returns the numbers of the decision makers to check.

    They are the largest and the smallest, some with extreme parameters, up to two of the suspects, up to two at each
    bound, and a seeded draw from all. `suspects` are rows of the problem's domain.
    """
    random = np.random.default_rng(group.economy.seed)
    affordable = _SAMPLE_ROWS / estimate_responding_rows(group)
    sample_size, sizes = int(np.clip(affordable, _MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE)), _measure_sizes(group)
    picked = [sizes.argmax(), sizes.argmin(), *_find_extremes(group)[: sample_size // 2]]
    for members in (suspects, *_find_rows_at_bounds(group)):
        numbers = np.unique(group.numbers[np.isin(group.members, members)]) if len(members) else members
        picked += [*numbers[:1], *random.choice(numbers, min(len(numbers), 1))]
    drawn = random.choice(group.count, min(sample_size - 2, group.count), replace=False)
    return np.array(list(dict.fromkeys([*picked, *drawn])), int)


def _measure_sizes(group: DecisionMakers) -> FloatArray:
    """Returns a size for each decision maker: the value of what it sells or buys in its first market.

    If the problem is in no market, the size is the sum of the absolute values of its first choice.
    """
    economy, problem, chosen = group.economy, group.problem, group.problem.choices[0]
    if group.behaviors:
        market, indices = group.behaviors[0].market, group.behaviors[0].participation.decision_maker
        domain, size = market.rows, market.price * market.quantity
    else:
        domain, size, indices = chosen.domain, chosen.ref, locate_chooser(problem, chosen)
    rows, row_count = economy.evaluator(domain, Need.NONE), economy.frame(problem.domain).size
    # Bin 0 takes the rows that belong to no row of the problem.
    totals = np.bincount(find_problem_rows(problem, rows, indices) + 1, np.abs(rows.numbers(size)), row_count + 1)[1:]
    return np.bincount(group.numbers, totals[group.members], group.count).astype(float)


def _find_extremes(group: DecisionMakers) -> list[int]:
    """Returns the decision makers that have the largest or the smallest value of some parameter.

    A parameter counts if the group's problem reads it, and it is indexed by the same sets as the problem.
    """
    model, problem, extreme_members = group.model, group.problem, []
    rows = group.economy.evaluator(problem.domain, Need.NONE)
    for name in sorted({name for template in problem_templates(problem, model) for name in names_in(template)}):
        quantity = model.quantities.get(name)
        if quantity and quantity.role == "param" and quantity.domain.sets == problem.domain.sets:
            values = rows.values(Ref(name, problem.domain.letters))[group.members]
            if not is_text(values) and not np.isnan(values).all():
                extreme_members += [np.nanargmax(values), np.nanargmin(values)]
    return list(dict.fromkeys(group.numbers[extreme_members].tolist()))


def _find_rows_at_bounds(group: DecisionMakers) -> Iterator[IntArray]:
    """Yields, for each inequality and each closed bound on a choice, the problem's rows where it binds."""
    model, problem = group.model, group.problem

    def find_binding(left: Expr, right: Expr, domain: Domain, indices: tuple[Index, ...]) -> IntArray:
        """Returns the problem's rows for which `left` equals `right` in some row of `domain`.

        `indices` says which row of the problem each row of `domain` belongs to.
        """
        rows = group.economy.evaluator(domain, Need.NONE)
        binds = Op("<=", Op("abs", left - right), _BINDING_TOLERANCE * Op("abs", left) + _ABSOLUTE_TOLERANCE)
        return find_problem_rows(problem, rows, indices)[rows.rows_where(binds)]

    for constraint in (x for x in problem.constraints if x.relation != "="):
        indices = locate_decision_maker(problem, constraint.domain.letters, model)
        yield find_binding(constraint.left, constraint.right, constraint.domain, indices)
    choices = [(chosen.ref, chosen.domain, locate_chooser(problem, chosen)) for chosen in problem.choices]
    for participation in (x.participation for x in group.behaviors if x.participation.chooses_price_or_quantity):
        market = participation.market
        implied = {market.price.target, market.quantity.target} - {x.ref.target for x in participation.choices}
        choices += [(market_row_ref(name, market), market.rows, participation.decision_maker) for name in implied]
    for ref, domain, indices in choices:
        variable, bounds = model.quantities[ref.target], model.quantities[ref.target].bounds
        for bound, is_closed in zip((bounds.lower, bounds.upper), bounds.closed, strict=True):
            if is_closed:
                yield find_binding(ref, variable.domain.instantiate(bound, ref.indices), domain, indices)


@dataclass(frozen=True)
class RivalSample:
    """A sample of the small rivals in a very large market, which responds on behalf of them all.

    `statuses` has `LEFT_OUT`, `SAMPLED` or `EXACT` for each element of one set, such as the firms or the sectors. The
    sampled terms of each sum are weighted so that it keeps its value. That is exact if the small rivals respond alike,
    as under CES demand, and close otherwise. It serves only to clear decision makers: one that seems to gain is checked
    again in the whole market.
    """

    set_name: str
    statuses: IntArray

    def row_statuses(self, rows: Evaluator[Economy], letters: Sequence[IndexLetter], model: CheckedModel) -> IntArray:
        """Returns the status of each of `rows`: that of the element of the sampled set which its `letters` name.

        A row that names several elements gets the lowest of their statuses. A row that names none is `EXACT`.
        """
        statuses = [self.statuses[rows.positions(index)] for index in self._indices_in_set(letters, model)]
        return np.min(statuses, axis=0) if statuses else np.full(rows.frame.size, EXACT)

    def with_exact(self, group: DecisionMakers) -> RivalSample:
        """Returns a copy in which the members of `group`, and the other rows of their owners, are `EXACT`."""
        statuses, economy, domain = self.statuses.copy(), group.economy, group.problem.domain
        exact_rows = [(economy.evaluator(domain).only(group.members), domain.letters)]
        for behavior in group.behaviors:
            if behavior.owners is not None:
                owned = np.flatnonzero(np.isin(behavior.row_owners(economy), behavior.owners))
                exact_rows.append((economy.evaluator(behavior.market.rows).only(owned), behavior.market.rows.letters))
        for rows, letters in exact_rows:
            for index in self._indices_in_set(letters, group.model):
                statuses[rows.positions(index)] = EXACT
        return RivalSample(self.set_name, statuses)

    def _indices_in_set(self, letters: Sequence[IndexLetter], model: CheckedModel) -> list[Index]:
        """Returns those of the letters and their ancestors that run over the sampled set."""
        return [index for letter in letters for index in ancestry(letter, model.sets) if index.set == self.set_name]


def draw_rival_sample(group: DecisionMakers) -> RivalSample | None:
    """Returns a sample of the rivals of `group`, or None if no Cournot or Bertrand market is large enough to need one.

    The sampled set is the outermost one that has many elements in a single market: sectors before their firms.
    """
    model, economy = group.model, group.economy
    for behavior in (x for x in group.behaviors if x.is_strategic):
        market, separating = behavior.market, find_separating_indices(behavior.market, model)
        for firm_index in behavior.participation.decision_maker:
            lineage = ancestry(firm_index, model.sets)
            market_count = max([len(economy.elements(x.set)) for x in lineage if x in separating], default=1)
            for index in reversed(lineage):
                elements = economy.elements(index.set)
                if len(elements) > _MAX_UNSAMPLED * market_count:
                    rows, count = economy.evaluator(market.rows, Need.NONE), _RIVALS_OF_EACH_KIND * market_count
                    row_sales = np.abs(rows.numbers(market.price * market.quantity))
                    sales = np.bincount(rows.positions(index), row_sales, len(elements)).astype(float)
                    return RivalSample(index.set, _draw_statuses(sales, elements.parents, count, economy.seed))
    return None


def _draw_statuses(sales: FloatArray, parents: IntArray | None, count: int, seed: int) -> IntArray:
    """Returns the status of each element of the sampled set, given its `sales`.

    The `count` largest sellers are `EXACT`. About `count` random others with positive sales are `SAMPLED`, and the rest
    are `LEFT_OUT`. `parents` has each element's parent, such as a firm's sector, or is None if the set has no parent. A
    few elements of every parent are sampled in addition.
    """
    statuses = np.full(len(sales), LEFT_OUT)
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(sales > 0))
    statuses[shuffled[:count]] = SAMPLED
    if parents is not None:
        statuses[shuffled[rank_in_group(parents[shuffled]) < _SAMPLED_PER_PARENT]] = SAMPLED
    statuses[np.argpartition(-sales, count)[:count]] = EXACT
    return statuses


def compute_sampling_weights(
    values: FloatArray, statuses: IntArray, groups: IntArray, sum_count: int
) -> tuple[FloatArray, BoolArray]:
    """Weights the sampled terms of some sums so that they make up for the terms that are left out.

    `values`, `statuses` and `groups` give each term's value, its status in the sample, and which of the `sum_count`
    sums it is in. Nothing is dropped from a sum unless its sampled and left-out totals have the same sign.

    Returns:
        The weight of each term, and whether it can be dropped.
    """
    sampled, left_out = (np.bincount(groups, values * (statuses == x), sum_count) for x in (SAMPLED, LEFT_OUT))
    can_reweight = sampled * left_out > 0
    weights = 1 + np.where(can_reweight, left_out / np.where(can_reweight, sampled, 1), 0)
    return np.where(statuses == SAMPLED, weights[groups], 1), (statuses == LEFT_OUT) & can_reweight[groups]
