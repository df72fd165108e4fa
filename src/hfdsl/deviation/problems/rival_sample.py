"""Lets a sample of the small rivals in a very large market respond on behalf of them all.

The sampled terms of each sum are weighted so that it keeps its value. That is exact if the small rivals respond alike,
as under CES demand, and close otherwise. It serves only to clear decision makers: one that seems to gain is checked
again in the whole market.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import rank_in_group
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Index, IndexLetter
from hfdsl.model.ir.sets import ancestry
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .decision_makers import STRATEGIC_CONDUCTS, DecisionMakers, find_owner_codes, find_separating_indices

# The status of a rival: it is left out, responds also for those that are left out, or responds for itself alone.
LEFT_OUT, SAMPLED, EXACT = 0, 1, 2
# For each separate market, this many of the largest rivals are exact, and as many are sampled. More would make each
# trial dearer, and fewer would send more decision makers on to be checked in the whole market.
_RIVALS_OF_EACH_KIND = 60
# With at most this many rivals in a market all of them respond, since a sample would save too little.
_MAX_UNSAMPLED = 400
# A sum over one parent's elements, such as a sector's firms, needs sampled terms of its own. A few are enough.
_SAMPLED_PER_PARENT = 3


@dataclass(frozen=True)
class RivalSample:
    """The status of each element of one set, such as the firms or the sectors: `LEFT_OUT`, `SAMPLED` or `EXACT`."""

    set_name: str
    statuses: IntArray

    def row_statuses(self, rows: Evaluator[Economy], letters: Sequence[IndexLetter], model: CheckedModel) -> IntArray:
        """Returns, for each row, the lowest status of the set's elements that the letters name, or `EXACT` if none."""
        statuses = [self.statuses[rows.positions(index)] for index in self._indices_in_set(letters, model)]
        return np.min(statuses, axis=0) if statuses else np.full(rows.frame.size, EXACT)

    def with_exact(self, group: DecisionMakers, model: CheckedModel, economy: Economy) -> RivalSample:
        """Returns a copy in which these decision makers, and the other rows of their owners, are `EXACT`."""
        statuses, domain = self.statuses.copy(), group.problem.domain
        exact_rows = [(economy.evaluator(domain).only(group.members), domain.letters)]
        for behavior in group.behaviors:
            if behavior.owners is not None:
                market = behavior.market
                owned = np.flatnonzero(np.isin(find_owner_codes(market, behavior.branch, economy), behavior.owners))
                exact_rows.append((economy.evaluator(market.rows).only(owned), market.rows.letters))
        for rows, letters in exact_rows:
            for index in self._indices_in_set(letters, model):
                statuses[rows.positions(index)] = EXACT
        return RivalSample(self.set_name, statuses)

    def _indices_in_set(self, letters: Sequence[IndexLetter], model: CheckedModel) -> list[Index]:
        """Returns those of the letters and their ancestors that run over the sampled set."""
        return [index for letter in letters for index in ancestry(letter, model.sets) if index.set == self.set_name]


def draw_rival_sample(group: DecisionMakers, model: CheckedModel, economy: Economy) -> RivalSample | None:
    """Samples the outermost set, such as the sectors, that has many elements in one market, or returns None."""
    for behavior in (x for x in group.behaviors if x.conduct in STRATEGIC_CONDUCTS):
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
    """Returns each element's status: the `count` largest are exact, and about as many that sell are sampled."""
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

    `groups` says which sum each term is in. Where a sum's sampled and left-out totals do not have one sign, nothing is
    dropped from it.

    Returns:
        The weight of each term, and whether it can be dropped.
    """
    sampled, left_out = (np.bincount(groups, values * (statuses == x), sum_count) for x in (SAMPLED, LEFT_OUT))
    can_reweight = sampled * left_out > 0
    weights = 1 + np.where(can_reweight, left_out / np.where(can_reweight, sampled, 1), 0)
    return np.where(statuses == SAMPLED, weights[groups], 1), (statuses == LEFT_OUT) & can_reweight[groups]
