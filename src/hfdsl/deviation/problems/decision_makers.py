"""Who decides: the rows of a `maximize` statement, grouped by their conduct and joined into owners."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.frame import as_codes
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.numerics.arrays import combinations
from hfdsl.model.analysis.decisions import Participation, participations
from hfdsl.model.analysis.separability import separates
from hfdsl.model.ir.model import Market, Maximization, Model, ancestry
from hfdsl.model.ir.nodes import TRUE, Index
from hfdsl.support.array_types import Array

STRATEGIC = ("cournot", "bertrand")


@dataclass(frozen=True, eq=False)
class Stance:
    """How some decision makers act in one market.

    `branch` is the place of their conduct in the market's list. `owners` has a code for each member, unless they act alone.
    """

    part: Participation
    branch: int
    word: str
    owners: Array | None = None


@dataclass(frozen=True, eq=False)
class Makers:
    """Decision makers that share a problem and a conduct in each market.

    `members` are rows of the problem's domain, and `numbers` says which decision maker each belongs to. If `joint`, a
    decision maker is an owner that moves all its members at once. Otherwise it has one member.
    """

    problem: Maximization
    stances: tuple[Stance, ...]
    members: Array
    numbers: Array
    count: int
    joint: bool = False

    def only(self, numbers: Array) -> Makers:
        """These decision makers, numbered from 0 in the order given."""
        renumbered = np.full(self.count, -1)
        renumbered[numbers] = np.arange(len(numbers))
        new = renumbered[self.numbers]
        kept = np.flatnonzero(new >= 0)
        stances = tuple(x if x.owners is None else replace(x, owners=x.owners[kept]) for x in self.stances)
        return Makers(self.problem, stances, self.members[kept], new[kept], len(numbers), self.joint)


def all_makers(problem: Maximization, model: Model, economy: Economy) -> Iterator[Makers]:
    """The problem's decision makers. A firm whose rows differ in conduct or in owner counts once for each."""
    parts, size = participations(problem, model), economy.frame(problem.domain).size
    if not size:
        return
    if all(len(x.market.conduct) == 1 and x.market.conduct[0].owner is None for x in parts):
        everyone = np.arange(size)
        yield Makers(problem, tuple(Stance(x, 0, _word(x, 0, model)) for x in parts), everyone, everyone, size)
        return
    table = pd.DataFrame({"member": np.arange(size)})
    for at, part in enumerate(parts):
        table = table.merge(
            _by_member(problem, part, economy).add_suffix(str(at)), "left", left_on="member", right_index=True
        )
    members = table["member"].to_numpy()
    branches = [table[f"branch{at}"].fillna(0).to_numpy(int) for at in range(len(parts))]
    owners = [table[f"owner{at}"].fillna(-1).to_numpy(int) for at in range(len(parts))]
    examples, kinds = combinations([*branches, *(1 * (x >= 0) for x in owners)], len(members))
    for kind, example in enumerate(examples):
        own = np.flatnonzero(kinds == kind)
        stances = tuple(
            Stance(
                part, branch[example], _word(part, branch[example], model), owner[own] if owner[example] >= 0 else None
            )
            for part, branch, owner in zip(parts, branches, owners, strict=True)
        )
        keys = [x.owners for x in stances if x.owners is not None]
        # Rows that are rivals in one market and share an owner in another have no common objective to maximize.
        joint = bool(keys) and all(x.owners is not None for x in stances if x.word in STRATEGIC)
        numbers = combinations(keys, len(own))[1] if joint else np.arange(len(own))
        yield Makers(problem, stances, members[own], numbers, int(numbers.max()) + 1, joint)


def branches_of(market: Market, economy: Economy) -> Array:
    """For each row of the market, the place of its conduct in the market's list."""

    def find() -> Array:
        rows = economy.evaluator(market.rows, Need.NONE)
        branches = np.zeros(rows.frame.size, int)
        for at, conduct in reversed(list(enumerate(market.conduct))):
            branches[slice(None) if conduct.condition == TRUE else rows.holds(conduct.condition)] = at
        return branches

    return economy.memoize(("branches", market), find)


def owners_of(market: Market, branch: int, economy: Economy) -> Array:
    """For each row of the market, a code for its owner under one branch of the conduct, or -1 if it has none."""

    def find() -> Array:
        rows, owner = economy.evaluator(market.rows, Need.NONE), market.conduct[branch].owner
        return np.full(rows.frame.size, -1) if owner is None else as_codes(np.asarray(rows.values(owner)))[0]

    return economy.memoize(("owners", market, branch), find)


@lru_cache(64)
def separating_terms(market: Market, model: Model) -> list[Index]:
    """The indices of the market's rows, such as the sector and the year, across which its equations have no links."""
    terms = [term for letter in market.rows.letters for term in ancestry(letter, model.sets)]
    return [x for x in terms if separates(x, market.equations, market.variables, model)]


def _by_member(problem: Maximization, part: Participation, economy: Economy) -> pd.DataFrame:
    """The distinct conducts and owners among each member's rows of the market."""
    rows, branches = economy.evaluator(part.market.rows), branches_of(part.market, economy)
    members = economy.cells(problem.domain).find([rows.positions(x) for x in part.firm], rows.frame.size)
    owners = np.choose(branches, [owners_of(part.market, at, economy) for at in range(len(part.market.conduct))])
    return pd.DataFrame({"member": members, "branch": branches, "owner": owners}).drop_duplicates().set_index("member")


def _word(part: Participation, branch: int, model: Model) -> str:
    word = part.market.conduct[branch].word
    if word in STRATEGIC and not model.continua.isdisjoint(x.set for x in part.firm):
        # One firm of a continuum moves no aggregate.
        return "monopolistic"
    # A planner has no rivals, so that it moves the market's aggregates under any conduct but the competitive one.
    return "cournot" if word == "monopolistic" and not part.firm else word
