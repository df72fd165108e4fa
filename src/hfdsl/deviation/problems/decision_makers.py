"""Finds who decides and how: the rows of a `maximize` statement, grouped by their conduct and joined into owners."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from hfdsl.data.arrays.frame import factorize
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import factorize_rows
from hfdsl.model.analysis.decisions import Participation, find_participations
from hfdsl.model.analysis.separability import is_separable_by
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import TRUE, Index, Reduce, ReductionBody
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import ChoiceVariable, Market, Maximization
from hfdsl.support.array_types import BoolArray, IntArray
from hfdsl.syntax.keywords import STRATEGIC_CONDUCTS


@dataclass(frozen=True, eq=False)
class MarketBehavior:
    """How a group of decision makers acts in one market.

    Attributes:
        branch: The position of their conduct in the market's list of conducts.
        conduct: The conduct that they follow in effect, such as "cournot".
        owners: A code for the owner of each of the group's members, or None if each acts alone.
    """

    participation: Participation
    branch: int
    conduct: str
    owners: IntArray | None = None

    @property
    def market(self) -> Market:
        """Returns the market in which they act."""
        return self.participation.market

    @property
    def is_strategic(self) -> bool:
        """Returns whether they take into account how the whole market responds."""
        return self.conduct in STRATEGIC_CONDUCTS

    def row_owners(self, economy: Economy) -> IntArray:
        """Returns, for each row of the whole market, a code for its owner under this conduct, or -1 for none."""
        return _find_owner_codes(self.market, self.branch, economy)


@dataclass(frozen=True, eq=False)
class DecisionMakers:
    """A group of `count` decision makers that share a problem, and a conduct in each market.

    Attributes:
        model, economy: The model as written and the solved economy, both with finite sets only.
        behaviors: One for each market in which the problem chooses something.
        members: The rows of the problem's domain that are in the group.
        numbers: The decision maker that each member belongs to, numbered from 0.
        is_joint: Whether a decision maker is an owner that moves all its members at once. Otherwise it has one member.
    """

    model: CheckedModel
    economy: Economy
    problem: Maximization
    behaviors: tuple[MarketBehavior, ...]
    members: IntArray
    numbers: IntArray
    count: int
    is_joint: bool = False

    def select(self, numbers: IntArray) -> DecisionMakers:
        """Returns a group of just the decision makers listed in `numbers`, renumbered from 0 in that order."""
        new_numbers = np.full(self.count, -1)
        new_numbers[numbers] = np.arange(len(numbers))
        selected = np.flatnonzero(new_numbers[self.numbers] >= 0)
        behaviors = tuple(x if x.owners is None else replace(x, owners=x.owners[selected]) for x in self.behaviors)
        members, member_numbers = self.members[selected], new_numbers[self.numbers[selected]]
        return replace(self, behaviors=behaviors, members=members, numbers=member_numbers, count=len(numbers))


@dataclass(frozen=True, eq=False)
class TakenAsGiven:
    """Names the model's variables that a template treats as constant, although they move in other templates.

    Attributes:
        everywhere: Those that are constant throughout the template.
        in_sums: Those that are constant inside a certain sum, as all prices are in a small firm's price index.
    """

    everywhere: frozenset[str] = frozenset()
    in_sums: Mapping[ReductionBody, frozenset[str]] = field(default_factory=dict)

    def inside(self, leaf: Reduce) -> TakenAsGiven:
        """Returns what is taken as given in the terms of the sum `leaf`."""
        return replace(self, everywhere=self.everywhere | self.in_sums.get(leaf.body, frozenset()))


def group_decision_makers(problem: Maximization, model: CheckedModel, economy: Economy) -> Iterator[DecisionMakers]:
    """Yields the problem's decision makers, in a group for each combination of conducts.

    A firm whose rows in a market differ in conduct or in owner counts once for each.
    """
    participations, row_count = find_participations(problem, model), economy.frame(problem.domain).size
    if not row_count:
        return
    everyone = np.arange(row_count)
    if all(len(x.market.conduct) == 1 and x.market.conduct[0].owner is None for x in participations):
        behaviors = tuple(_build_behavior(participation, 0, None, model) for participation in participations)
        yield DecisionMakers(model, economy, problem, behaviors, everyone, everyone, row_count)
        return
    table = pd.DataFrame({"member": everyone})
    for number, participation in enumerate(participations):
        conducts = _tabulate_conducts(problem, participation, economy).add_suffix(str(number))
        table = table.merge(conducts, "left", left_on="member", right_index=True)
    members = table["member"].to_numpy()
    branches = [table[f"branch{number}"].fillna(0).to_numpy(int) for number in range(len(participations))]
    owners = [table[f"owner{number}"].fillna(-1).to_numpy(int) for number in range(len(participations))]
    first_rows, groups = factorize_rows([*branches, *(1 * (codes >= 0) for codes in owners)], len(members))
    for group, first in enumerate(first_rows):
        rows = np.flatnonzero(groups == group)
        behaviors = tuple(
            _build_behavior(participation, branch[first], codes[rows] if codes[first] >= 0 else None, model)
            for participation, branch, codes in zip(participations, branches, owners, strict=True)
        )
        owner_codes = [x.owners for x in behaviors if x.owners is not None]
        # Rows that are rivals in one market and share an owner in another have no common objective to maximize.
        is_joint = bool(owner_codes) and all(x.owners is not None for x in behaviors if x.is_strategic)
        numbers = factorize_rows(owner_codes, len(rows))[1] if is_joint else np.arange(len(rows))
        count = int(numbers.max()) + 1
        yield DecisionMakers(model, economy, problem, behaviors, members[rows], numbers, count, is_joint)


def find_conduct_branches(market: Market, economy: Economy) -> IntArray:
    """Returns, for each row of the market, the position of the first of the market's conducts that applies to it."""

    def compute() -> IntArray:
        rows = economy.evaluator(market.rows, Need.NONE)
        branches = np.zeros(rows.frame.size, int)
        for branch, conduct in reversed(list(enumerate(market.conduct))):
            branches[slice(None) if conduct.condition == TRUE else rows.rows_where(conduct.condition)] = branch
        return branches

    return economy.memoize(("branches", market), compute)


def _find_owner_codes(market: Market, branch: int, economy: Economy) -> IntArray:
    """Returns, for each row of the market, a code for its owner under `market.conduct[branch]`, or -1 for none."""

    def compute() -> IntArray:
        rows, owner = economy.evaluator(market.rows, Need.NONE), market.conduct[branch].owner
        return np.full(rows.frame.size, -1) if owner is None else factorize(np.asarray(rows.values(owner)))[0]

    return economy.memoize(("owners", market, branch), compute)


def find_problem_rows(problem: Maximization, rows: Evaluator[Economy], indices: Sequence[Index]) -> IntArray:
    """Returns the row of the problem's domain that each of `rows` belongs to, or -1 if there is none.

    `indices` has, for each index letter of `problem`, the corresponding index in `rows`. If the problem is one of firms
    and `rows` are products, it holds the index "the product's firm".
    """
    return rows.economy.cells(problem.domain).find([rows.positions(index) for index in indices], rows.frame.size)


def locate_chooser(problem: Maximization, chosen: ChoiceVariable) -> tuple[Index, ...]:
    """Returns the indices that say who chooses each cell of `chosen`.

    There is one for each index letter of `problem`, written in the letters of the choice's domain.
    """
    return tuple(chosen.decision_maker[letter] for letter in problem.domain.letters)


def find_traders(market: Market, model: CheckedModel) -> dict[Maximization, Participation]:
    """Returns the problems that choose the market's price or quantity, each with its part in the market."""
    pairs = ((problem, x) for problem in model.maximizations for x in find_participations(problem, model))
    return {problem: x for problem, x in pairs if x.market is market and x.chooses_price_or_quantity}


def is_traded(market: Market, market_rows: Evaluator[Economy], model: CheckedModel) -> BoolArray:
    """Returns whether some `maximize` statement chooses the price or the quantity of each of `market_rows`."""
    is_chosen = np.zeros(market_rows.frame.size, bool)
    for problem, participation in find_traders(market, model).items():
        is_chosen |= find_problem_rows(problem, market_rows, participation.decision_maker) >= 0
    return is_chosen


@lru_cache(64)
def find_separating_indices(market: Market, model: CheckedModel) -> list[Index]:
    """Returns the indices that split `market` into independent markets.

    For example, the year is one if no equation of the market links two different years.
    """
    indices = [index for letter in market.rows.letters for index in ancestry(letter, model.sets)]
    return [index for index in indices if is_separable_by(index, market.equations, market.variables, model)]


def _tabulate_conducts(problem: Maximization, participation: Participation, economy: Economy) -> pd.DataFrame:
    """Returns the conducts and owners that each row of `problem` has in the market of `participation`.

    The table is indexed by the problem's row, and has a line for each distinct pair that the row has. "branch" is a
    position in the market's list of conducts. "owner" is a code for the owner, or -1 for none.
    """
    market = participation.market
    rows, branches = economy.evaluator(market.rows), find_conduct_branches(market, economy)
    members = find_problem_rows(problem, rows, participation.decision_maker)
    owners = np.choose(branches, [_find_owner_codes(market, branch, economy) for branch in range(len(market.conduct))])
    return pd.DataFrame({"member": members, "branch": branches, "owner": owners}).drop_duplicates().set_index("member")


def _build_behavior(
    participation: Participation, branch: int, owners: IntArray | None, model: CheckedModel
) -> MarketBehavior:
    """Returns how decision makers act in the market of `participation` under its conduct number `branch`.

    The conduct in effect can differ from the declared one, for a firm of a continuum and for a planner. `owners` has a
    code for the owner of each member, or is None if each acts alone.
    """
    conduct = participation.market.conduct[branch].word
    if conduct in STRATEGIC_CONDUCTS and any(index.set in model.continua for index in participation.decision_maker):
        # One firm of a continuum moves no aggregate.
        conduct = "monopolistic"
    elif conduct == "monopolistic" and not participation.decision_maker:
        # A planner has no rivals, so it moves the market's aggregates under any conduct but the competitive one.
        conduct = "cournot"
    return MarketBehavior(participation, branch, conduct, owners)
