"""Poses the problems of a group of decision makers: their objectives, constraints, markets and kinks, as written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..data.cells import Array
from ..data.economy import Economy
from ..data.evaluate import Evaluator
from ..data.frame import Frame
from ..model.checked import Maximization, Model, ancestry
from ..model.decisions import makers_among, movable_names, participations
from ..model.kinks import Kink, kinks_of
from ..model.magnitude import magnitude
from ..model.rewrite import all_leaves
from ..model.terms import Expr, Reduce, Rule
from .arrays import combinations
from .conduct import Moves
from .grounding import Given, Grounding, Variable, fixed_values
from .makers import Makers, owners_of
from .rows import MAKER, Rows
from .stand_ins import StandIns
from .system import Role, Slots, System


@dataclass(frozen=True)
class Posed:
    """The problems in numbers, and what their slots stand for. A kink has its places in its domain, and their slots."""

    system: System
    variables: dict[str, Variable]
    kinks: dict[Kink, tuple[Array, Array]]


@dataclass(frozen=True)
class _Interest:
    """Rows of a problem whose objectives a decision maker adds up, and the variables whose effect on them it ignores."""

    problem: Maximization
    rows: Evaluator
    ignored: frozenset[str] = frozenset()


def pose(model: Model, economy: Economy, makers: Makers, stand_ins: StandIns | None = None) -> Posed:
    """The problems of these decision makers at the economy's values."""
    rows, problem = Rows(model, economy, makers, stand_ins), makers.problem
    grounding = Grounding(rows)
    moves = Moves(grounding, makers)
    in_market, in_problem = _held_sums(makers, moves, model)
    for equation, there in moves.equations:
        grounding.add_equations(equation.left, equation.right, there, Given(in_sums=in_market))
    objectives = []
    for interest in _interests(makers, rows):
        given, letters = Given(interest.ignored, in_problem), interest.problem.domain.letters
        for constraint in interest.problem.constraints:
            terms = makers_among(interest.problem, constraint.domain.letters, model)
            there = rows.matching(constraint.domain, terms, interest.rows, letters)
            larger, smaller = (constraint.left, constraint.right)[:: -1 if constraint.relation == "<=" else 1]
            grounding.add_equations(larger, smaller, there, given, None if constraint.relation == "=" else Role.SLACK)
        objectives.append((model.quantities[interest.problem.name].value, *_weighted(interest, makers, rows), given))
    kinks = {}
    for kink in kinks_of(problem, model):
        there = rows.matching(kink.domain, kink.maker, rows.members, problem.domain.letters)
        kept, slots = grounding.add_equations(
            *kink.sides, there, Given(in_sums=in_problem), Role.KINK, kink.is_equality
        )
        kinks[kink] = there.frame.origins[kept], slots
    everyone = np.arange(makers.count)
    totals = [grounding.add_sums(value, terms, weights, everyone, given) for value, terms, weights, given in objectives]
    sums, grounding.sums = grounding.sums, []
    sizes = [
        grounding.add_sums(magnitude(x), terms, weights, everyone, given) for x, terms, weights, given in objectives
    ]
    system = System(
        makers.count,
        Slots.joined(grounding.slots),
        grounding.equations,
        sums,
        np.concatenate(totals),
        grounding.sums,
        np.concatenate(sizes),
    )
    return Posed(system, grounding.variables, kinks)


def _held_sums(makers: Makers, moves: Moves, model: Model) -> list[dict[Rule, frozenset[str]]]:
    """The variables that small firms take as given inside each sum: in the markets' equations, and in their problem."""
    problem = makers.problem
    templates: list[Expr] = [model.quantities[problem.name].value, *(x.left - x.right for x in problem.constraints)]
    held: list[dict[Rule, frozenset[str]]] = [defaultdict(frozenset), defaultdict(frozenset)]
    for market, small in moves.small.items():
        for own, rules in zip(held, (small.held_in_market(), small.held_in_problem(templates)), strict=True):
            for rule in rules:
                own[rule] |= frozenset(market.variables)
    if not model.continua.isdisjoint(problem.domain.sets):
        # One firm of a continuum moves no integral.
        templates += [x.left - x.right for x, _ in moves.equations]
        for leaf in (x for template in templates for x in all_leaves(template) if isinstance(x, Reduce)):
            for own in held if any(x.set in model.continua for x in leaf.rule.bound) else ():
                own[leaf.rule] = movable_names(problem, model)
    return held


def _interests(makers: Makers, rows: Rows) -> Iterator[_Interest]:
    """The decision makers' own members, and the other rows of their owners.

    An owner counts its effect on another row only through the markets in which that row is its own.
    """
    model, owned = rows.model, [x for x in makers.stances if x.owners is not None]
    yield _Interest(makers.problem, rows.members)
    traders = (
        {x: [part for part in participations(x, model) if part.trades] for x in model.maximizations} if owned else {}
    )
    for problem, parts in traders.items():
        letters, found = problem.domain.letters, []
        for bit, stance in enumerate(owned):
            market = stance.part.market
            for part in (x for x in parts if x.market is market):
                codes = owners_of(market, stance.branch, rows.economy)
                there = rows.coded(market.rows, codes, makers.numbers, stance.owners)
                others = [(x, y) for x in traders if x is not problem for y in traders[x] if y.market is market]
                taken = [
                    rows.economy.cells(x.domain).find([*map(there.positions, y.firm)], there.frame.size) >= 0
                    for x, y in others
                ]
                columns = [
                    there.frame.columns[MAKER],
                    *map(there.positions, part.firm),
                    np.full(there.frame.size, 1 << bit),
                ]
                # A row that chooses nothing has the objective of the market's only `maximize`.
                chooses = rows.economy.cells(problem.domain).find(columns[1:-1], there.frame.size) >= 0
                found.append(np.array(columns)[:, chooses | (not taken)])
        if not found:
            continue
        table = np.concatenate(found, axis=1)
        first, numbers = combinations(list(table[:-1]), table.shape[1])
        shared = np.zeros(len(first), int)
        np.bitwise_or.at(shared, numbers, table[-1])
        sisters = rows.on(Frame.of(dict(zip((MAKER, *letters), table[:-1, first], strict=True)), len(first)))
        counts = np.isfinite(fixed_values(model.quantities[problem.name].value, sisters))
        sisters = rows.with_twins(sisters, letters)[0]
        counts, shared = counts[sisters.frame.origins], shared[sisters.frame.origins]
        if problem is makers.problem:
            counts &= ~_are_members(sisters, rows, problem)
        for bits in np.unique(shared[counts]):
            common = {name for at, x in enumerate(owned) if bits >> at & 1 for name in x.part.market.variables}
            has_all = makers.joint and bits == (1 << len(owned)) - 1
            ignored = frozenset() if has_all else movable_names(makers.problem, model) - common
            yield _Interest(problem, sisters.only(np.flatnonzero(counts & (shared == bits))), ignored)


def _are_members(sisters: Evaluator, rows: Rows, problem: Maximization) -> Array:
    cells, letters = rows.economy.cells(problem.domain), problem.domain.letters
    places = [cells.find([*map(x.positions, letters)], x.frame.size) for x in (sisters, rows.members)]
    keys = [rows.copies(x, letters) * cells.size + own for x, own in zip((sisters, rows.members), places, strict=True)]
    return np.isin(*keys) & (places[0] >= 0)


def _weighted(interest: _Interest, makers: Makers, rows: Rows) -> tuple[Evaluator, Array]:
    """The interest's rows as terms of the decision makers' objectives. An owner weights them by their masses."""
    terms = rows.on(replace(interest.rows.frame, origins=interest.rows.frame.columns[MAKER]))
    if all(x.owners is None for x in makers.stances):
        return terms, np.ones(terms.frame.size)
    letters = interest.problem.domain.letters
    masses = sympy.Mul(*(rows.model.mass(x) for letter in letters for x in ancestry(letter, rows.model.sets)))
    return terms, terms.numbers(masses) * rows.shares(terms, letters)
