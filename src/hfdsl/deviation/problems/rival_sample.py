"""In a very large market, lets a sample of the small rivals respond on behalf of them all.

Each sum is scaled to keep its value. That is exact if the small rivals respond alike, as under CES demand, and close
otherwise. It serves only to clear decision makers: one that seems to gain is checked again in the whole market.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import place_in_group
from hfdsl.model.ir.model import Model, ancestry
from hfdsl.model.ir.nodes import Index
from hfdsl.support.array_types import Array
from .decision_makers import STRATEGIC, Makers, owners_of, separating_terms

LEFT_OUT, STANDS_IN, ITSELF = 0, 1, 2
# In each separate market, this many of the largest rivals respond for themselves, and as many others stand in for the rest.
_EACH_KIND = 60
# With fewer rivals than this in a market, all of them respond.
_MANY = 400


@dataclass(frozen=True)
class StandIns:
    """The part that each element of one set plays: it is `LEFT_OUT`, `STANDS_IN` or responds for `ITSELF`."""

    set: str
    parts: Array

    def parts_in(self, rows: Evaluator, terms: Sequence[Index]) -> Array:
        """The least part that any of the terms plays in each row."""
        own = [self.parts[rows.positions(x)] for x in terms if x.set == self.set]
        return np.min(own, axis=0) if own else np.full(rows.frame.size, ITSELF)

    def for_batch(self, makers: Makers, model: Model, economy: Economy) -> StandIns:
        """The draw, but with these decision makers and their owners' other rows responding for themselves."""
        parts = self.parts.copy()
        own = [(economy.evaluator(makers.problem.domain).only(makers.members), makers.problem.domain.letters)]
        for stance in (x for x in makers.stances if x.owners is not None):
            market = stance.part.market
            sisters = np.flatnonzero(np.isin(owners_of(market, stance.branch, economy), np.asarray(stance.owners)))
            own.append((economy.evaluator(market.rows).only(sisters), market.rows.letters))
        for rows, letters in own:
            for term in (x for letter in letters for x in ancestry(letter, model.sets) if x.set == self.set):
                parts[rows.positions(term)] = ITSELF
        return StandIns(self.set, parts)


def draw_stand_ins(makers: Makers, model: Model, economy: Economy) -> StandIns | None:
    """Draws from the outermost set, such as the sectors, that has many elements in one market. None if there is no such set."""
    for part in (x.part for x in makers.stances if x.word in STRATEGIC):
        market, apart = part.market, separating_terms(part.market, model)
        for lineage in (ancestry(x, model.sets)[::-1] for x in part.firm):
            markets = max([len(economy.elements(x.set)) for x in lineage if x in apart], default=1)
            for term in (x for x in lineage if len(economy.elements(x.set)) > _MANY * markets):
                rows, elements = economy.evaluator(market.rows, Need.NONE), economy.elements(term.set)
                sales = np.bincount(
                    rows.positions(term), np.abs(rows.numbers(market.price * market.quantity)), len(elements)
                )
                return StandIns(term.set, _drawn(sales, elements.parents, _EACH_KIND * markets, economy.seed))
    return None


def _drawn(sales: Array, parents: Array | None, count: int, seed: int) -> Array:
    parts, order = np.full(len(sales), LEFT_OUT), np.random.default_rng(seed).permutation(np.flatnonzero(sales > 0))
    parts[order[:count]] = STANDS_IN
    if parents is not None:
        # A sum over one parent's elements needs a stand-in of its own.
        parts[order[place_in_group(parents[order]) < 3]] = STANDS_IN
    parts[np.argpartition(-sales, count)[:count]] = ITSELF
    return parts


def scaled_up(values: Array, parts: Array, groups: Array, size: int) -> tuple[Array, Array]:
    """For the terms of some sums: the factor by which each counts, and whether it is left to the stand-ins."""
    standing, left_out = (np.bincount(groups, values * (parts == part), size) for part in (STANDS_IN, LEFT_OUT))
    can_scale = standing * left_out > 0
    factors = 1 + np.where(can_scale, left_out / np.where(can_scale, standing, 1), 0)
    return np.where(parts == STANDS_IN, factors[groups], 1), (parts == LEFT_OUT) & can_scale[groups]
