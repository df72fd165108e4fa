"""Whose objectives a decision maker adds up: those of the rows that it moves, and those of its owner's other rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import combinations
from hfdsl.model.analysis.decisions import Participation, movable_names, participations
from hfdsl.model.ir.model import Maximization, ancestry
from hfdsl.support.array_types import Array
from .decision_makers import Makers, Stance, owners_of
from .grounding import fixed_values
from .rows import MAKER, Rows


@dataclass(frozen=True)
class Interest:
    """Rows of a problem whose objectives a decision maker adds up, and the variables whose effect on them it ignores."""

    problem: Maximization
    rows: Evaluator
    ignored: frozenset[str] = frozenset()


def interests(makers: Makers, rows: Rows) -> Iterator[Interest]:
    """The decision makers' own members, and the other rows of their owners.

    An owner counts its effect on another row only through the markets in which that row is its own.
    """
    yield Interest(makers.problem, rows.members)
    model, owned = rows.model, [x for x in makers.stances if x.owners is not None]
    for problem in model.maximizations if owned else ():
        if (found := _owned_rows(problem, owned, makers, rows)) is None:
            continue
        others, markets = found
        for bits in np.unique(markets):
            shared = {name for at, x in enumerate(owned) if bits >> at & 1 for name in x.part.market.variables}
            shares_all = makers.joint and bits == (1 << len(owned)) - 1
            ignored = frozenset() if shares_all else movable_names(makers.problem, model) - shared
            yield Interest(problem, others.only(np.flatnonzero(markets == bits)), ignored)


def weighted_terms(interest: Interest, makers: Makers, rows: Rows) -> tuple[Evaluator, Array]:
    """The interest's rows as terms of the decision makers' objectives, and their weights, which for an owner are masses."""
    terms = rows.on(replace(interest.rows.frame, origins=interest.rows.frame.columns[MAKER]))
    if all(x.owners is None for x in makers.stances):
        return terms, np.ones(terms.frame.size)
    letters = interest.problem.domain.letters
    masses = sympy.Mul(*(rows.model.mass(x) for letter in letters for x in ancestry(letter, rows.model.sets)))
    return terms, terms.numbers(masses) * rows.shares(terms, letters)


def _owned_rows(
    problem: Maximization, owned: list[Stance], makers: Makers, rows: Rows
) -> tuple[Evaluator, Array] | None:
    """The problem's rows that the decision makers own but do not move. Each has a bit for each market in which they own it."""
    tables = [
        np.vstack([found := _owned_in(problem, part, stance, makers, rows), np.full(found.shape[1], 1 << bit)])
        for bit, stance in enumerate(owned)
        for part in participations(problem, rows.model)
        if part.trades and part.market is stance.part.market
    ]
    if not tables:
        return None
    *columns, bits = np.concatenate(tables, axis=1)
    first, numbers = combinations(columns, len(bits))
    markets, letters = np.zeros(len(first), int), problem.domain.letters
    np.bitwise_or.at(markets, numbers, bits)
    others = rows.on(Frame.of({x: own[first] for x, own in zip((MAKER, *letters), columns, strict=True)}, len(first)))
    others = rows.with_twins(others, letters)[0]
    counts = np.isfinite(fixed_values(rows.model.quantities[problem.name].value, others))
    if problem is makers.problem:
        counts &= ~_are_members(others, rows, problem)
    return others.only(np.flatnonzero(counts)), markets[others.frame.origins[counts]]


def _owned_in(problem: Maximization, part: Participation, stance: Stance, makers: Makers, rows: Rows) -> Array:
    """A column for each of the problem's firms that is owned in one market: the decision maker, and then the firm's indices."""
    market, model = part.market, rows.model
    there = rows.coded(market.rows, owners_of(market, stance.branch, rows.economy), makers.numbers, stance.owners)
    firms = [there.positions(x) for x in part.firm]
    traders = [x for x in model.maximizations if any(y.market is market and y.trades for y in participations(x, model))]
    # A row that chooses nothing has the objective of the market's only `maximize`.
    counts = (rows.economy.cells(problem.domain).find(firms, there.frame.size) >= 0) | (len(traders) == 1)
    return np.array([there.frame.columns[MAKER], *firms])[:, counts]


def _are_members(others: Evaluator, rows: Rows, problem: Maximization) -> Array:
    cells, letters = rows.economy.cells(problem.domain), problem.domain.letters
    places = [cells.find([*map(x.positions, letters)], x.frame.size) for x in (others, rows.members)]
    keys = [rows.copies(x, letters) * cells.size + own for x, own in zip((others, rows.members), places, strict=True)]
    return np.isin(*keys) & (places[0] >= 0)
