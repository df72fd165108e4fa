"""Poses the problems of a group of decision makers: their objectives, constraints, markets and kinks, as written."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.numerics.system import Role, Slots, System
from hfdsl.model.analysis.decisions import makers_among, movable_names
from hfdsl.model.analysis.kinks import Kink, kinks_of
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Model
from hfdsl.model.ir.nodes import Expr, Reduce, ReductionBody
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array
from .conduct import Moves
from .decision_makers import Makers
from .grounding import Given, Grounding, Variable
from .owners import interests, weighted_terms
from .rival_sample import StandIns
from .rows import Rows


@dataclass(frozen=True)
class Posed:
    """The problems in numbers, and what their slots stand for. A kink has its places in its domain, and their slots."""

    system: System
    variables: dict[str, Variable]
    kinks: dict[Kink, tuple[Array, Array]]


def pose(model: Model, economy: Economy, makers: Makers, stand_ins: StandIns | None = None) -> Posed:
    """The problems of these decision makers at the economy's values."""
    rows, problem = Rows(model, economy, makers, stand_ins), makers.problem
    grounding = Grounding(rows)
    moves = Moves(grounding, makers)
    in_market, in_problem = _held_sums(makers, moves, model)
    for equation, there in moves.equations:
        grounding.add_equations(equation.left, equation.right, there, Given(in_sums=in_market))
    objectives = []
    for interest in interests(makers, rows):
        given, letters = Given(interest.ignored, in_problem), interest.problem.domain.letters
        for constraint in interest.problem.constraints:
            terms = makers_among(interest.problem, constraint.domain.letters, model)
            there = rows.matching(constraint.domain, terms, interest.rows, letters)
            larger, smaller = (constraint.left, constraint.right)[:: -1 if constraint.relation == "<=" else 1]
            grounding.add_equations(larger, smaller, there, given, None if constraint.relation == "=" else Role.SLACK)
        objectives.append(
            (model.quantities[interest.problem.name].value, *weighted_terms(interest, makers, rows), given)
        )
    kinks = {}
    for kink in kinks_of(problem, model):
        there = rows.matching(kink.domain, kink.maker, rows.members, problem.domain.letters)
        kept, slots = grounding.add_equations(*kink.sides, there, Given(in_sums=in_problem), Role.KINK, kink)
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


def _held_sums(makers: Makers, moves: Moves, model: Model) -> list[dict[ReductionBody, frozenset[str]]]:
    """The variables that small firms take as given inside each sum: in the markets' equations, and in their problem."""
    problem = makers.problem
    templates: list[Expr] = [model.quantities[problem.name].value, *(x.left - x.right for x in problem.constraints)]
    held: list[dict[ReductionBody, frozenset[str]]] = [defaultdict(frozenset), defaultdict(frozenset)]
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
