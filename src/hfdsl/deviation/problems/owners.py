"""Finds whose objectives a decision maker adds up: those of the rows that it moves, and of its owner's other rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import factorize_rows
from hfdsl.model.analysis.decisions import Participation, find_participations, movable_names
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Maximization
from hfdsl.support.array_types import BoolArray, IntArray
from .decision_makers import MarketBehavior, find_owner_codes, find_problem_rows
from .grounding import equilibrium_values
from .rows import DECISION_MAKER, DeviationRows, SumTerms


@dataclass(frozen=True)
class ObjectiveRows:
    """Rows of a problem whose objectives count towards those of the decision makers, and whose constraints bind them.

    `ignored` names the variables whose effect on these rows the decision makers leave out of account.
    """

    problem: Maximization
    rows: Evaluator
    ignored: frozenset[str] = frozenset()


def find_objective_rows(rows: DeviationRows) -> Iterator[ObjectiveRows]:
    """Yields the group's own members, and then the other rows of their owners, in any problem.

    An owner counts its effect on another row only through the markets in which it owns that row.
    """
    group, model = rows.group, rows.model
    yield ObjectiveRows(group.problem, rows.members)
    as_owner = [behavior for behavior in group.behaviors if behavior.owners is not None]
    for problem in model.maximizations:
        if (owned := _find_other_owned_rows(problem, as_owner, rows)) is None:
            continue
        owned_rows, market_masks = owned
        for mask in np.unique(market_masks):
            markets = [behavior.market for bit, behavior in enumerate(as_owner) if mask & (1 << bit)]
            shared = {name for market in markets for name in market.variables}
            counts_everything = group.is_joint and len(markets) == len(as_owner)
            ignored = frozenset() if counts_everything else movable_names(group.problem, model) - shared
            yield ObjectiveRows(problem, owned_rows.only(np.flatnonzero(market_masks == mask)), ignored)


def build_objective_terms(counted: ObjectiveRows, rows: DeviationRows) -> SumTerms:
    """Returns the counted rows as the terms of one sum for each decision maker. An owner weights them by mass."""
    frame, letters, model = counted.rows.frame, counted.problem.domain.letters, rows.model
    terms, everyone = rows.evaluator(replace(frame, origins=frame.columns[DECISION_MAKER])), np.arange(rows.group.count)
    if all(behavior.owners is None for behavior in rows.group.behaviors):
        return SumTerms(terms, np.ones(frame.size), everyone)
    mass = sympy.Mul(*(model.mass(index) for letter in letters for index in ancestry(letter, model.sets)))
    return SumTerms(terms, terms.numbers(mass) * rows.mass_shares(terms, letters), everyone)


def _find_other_owned_rows(
    problem: Maximization, as_owner: list[MarketBehavior], rows: DeviationRows
) -> tuple[Evaluator, IntArray] | None:
    """Finds the rows of a problem that the decision makers own but do not move, and whose objective is finite.

    Args:
        as_owner: The decision makers' behavior in each market where they have an owner.

    Returns:
        Those rows, and for each a mask with a bit for every market of `as_owner` in which it is owned. None if the
        problem trades in none of these markets.
    """
    tables = []
    for bit, behavior in enumerate(as_owner):
        for participation in find_participations(problem, rows.model):
            if participation.chooses_price_or_quantity and participation.market is behavior.market:
                firms = _tabulate_owned_firms(problem, participation, behavior, rows)
                tables.append(np.vstack([firms, np.full(firms.shape[1], 1 << bit)]))
    if not tables:
        return None
    *columns, bits = np.concatenate(tables, axis=1)
    first_rows, firm_numbers = factorize_rows(columns, len(bits))
    market_masks, letters = np.zeros(len(first_rows), int), problem.domain.letters
    np.bitwise_or.at(market_masks, firm_numbers, bits)
    distinct = {letter: x[first_rows] for letter, x in zip((DECISION_MAKER, *letters), columns, strict=True)}
    owned, _ = rows.split_twins(rows.evaluator(Frame.of(distinct, len(first_rows))), letters)
    counts = np.isfinite(equilibrium_values(rows.model.quantities[problem.name].formula, owned))
    if problem is rows.group.problem:
        counts &= ~_is_moved_member(owned, rows)
    return owned.only(np.flatnonzero(counts)), market_masks[owned.frame.origins[counts]]


def _tabulate_owned_firms(
    problem: Maximization, participation: Participation, behavior: MarketBehavior, rows: DeviationRows
) -> IntArray:
    """Returns the problem's firms that the decision makers own in one market, with shape (1 + letters, firms).

    A column holds the decision maker, and then the firm's position for each of the problem's letters.
    """
    market, model = participation.market, rows.model
    assert behavior.owners is not None
    owner_codes = find_owner_codes(market, behavior.branch, rows.economy)
    owned = rows.join_on_codes(market.rows, owner_codes, rows.group.numbers, behavior.owners)
    traders = [
        x
        for x in model.maximizations
        if any(y.market is market and y.chooses_price_or_quantity for y in find_participations(x, model))
    ]
    # A row that chooses nothing has the objective of the market's only `maximize`.
    counts = (find_problem_rows(problem, owned, participation.decision_maker) >= 0) | (len(traders) == 1)
    return np.array([owned.frame.columns[DECISION_MAKER], *map(owned.positions, participation.decision_maker)])[
        :, counts
    ]


def _is_moved_member(candidates: Evaluator, rows: DeviationRows) -> BoolArray:
    """Returns whether each of some rows of the group's problem is a member of its decision maker, and no twin."""
    problem, letters = rows.group.problem, rows.group.problem.domain.letters
    size, problem_rows = rows.economy.cells(problem.domain).size, find_problem_rows(problem, candidates, letters)
    member_keys = rows.copy_numbers(rows.members, letters) * size + find_problem_rows(problem, rows.members, letters)
    return np.isin(rows.copy_numbers(candidates, letters) * size + problem_rows, member_keys) & (problem_rows >= 0)
