"""Counts a constraint once where several rows of one owner state it, as each may state the capacity that they share.

Left as written, the copies' multipliers would be determined only in their sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import sympy

from hfdsl.derive.markets.owners import Ownership, agreed, mass_of, ownerships, same_owner
from hfdsl.model.analysis.decisions import participations
from hfdsl.model.ir.model import Equation, Maximization, Model
from hfdsl.model.ir.nodes import ONE, Expr, Index, Key, Leaf, Op, all_of, choice, fresh_letter, is_op, same
from hfdsl.model.ir.rewrite import (
    fold,
    index_letters,
    inline,
    letters_in,
    names_in,
    outer_leaves,
    substitute,
    substitute_index,
)

# Puts the positions in two sets in one order.
_RADIX = 2**26


def with_copies_merged(model: Model) -> tuple[Model, list[Equation]]:
    """The model with each such constraint on its first row alone, and equations that give the others its multiplier."""
    problems, equations = [], []
    for problem in model.maximizations:
        owners = _owners(problem, model)
        lagrangian, constraints = problem.lagrangian, []
        for constraint in problem.constraints:
            for owner in owners:
                if copies := _Copies.of(constraint, problem, owner, model):
                    lagrangian = copies.shared_in(lagrangian)
                    equations.append(copies.same_multiplier())
                    constraint = replace(constraint, domain=constraint.domain.where(Op("not", copies.is_repeat)))
            constraints.append(constraint)
        problems.append(replace(problem, lagrangian=lagrangian, constraints=tuple(constraints)))
    return (replace(model, maximizations=tuple(problems)) if equations else model), equations


def _owners(problem: Maximization, model: Model) -> list[Ownership]:
    """The owners of whole firms on which the problem's markets agree, in the problem's letters."""
    found = [
        [x.in_letters(dict(zip(part.firm, problem.domain.letters, strict=True))) for x in ownerships(part.market)]
        for part in participations(problem, model)
        if part.trades
    ]
    return [x for x in reduce(agreed, found) if letters_in(x.is_owned) <= set(problem.domain.letters)] if found else []


def _parts(e: Expr, variables: set[str]) -> Iterator[Leaf]:
    """The references and sums that read variables, and the largest parts that read none."""
    for leaf in outer_leaves(e):
        if isinstance(leaf, Op) and not names_in(leaf).isdisjoint(variables):
            yield from (x for part in leaf.operands for x in _parts(part, variables))
        else:
            yield leaf


class _Copies:
    """The rows of one owner for which a constraint reads the same variables and the same numbers."""

    def __init__(self, constraint: Equation, owner: Ownership, others: dict, ties: list[Expr], mass: Expr) -> None:
        self._constraint, self._owner, self._others, self._mass = constraint, owner, others, mass
        there = [substitute(x, others) for x in (*constraint.domain.conditions, owner.is_owned)]
        self._conditions = [*there, *same_owner(owner.key, others), *ties]
        self._order = sympy.Add(*(Op("position", Key(x)) * _RADIX**at for at, x in enumerate(others)))
        self._first = self._over_copies("min", self._order)
        self.is_repeat = all_of(owner.is_owned, Op("!=", self._order, self._first))

    @classmethod
    def of(cls, constraint: Equation, problem: Maximization, owner: Ownership, model: Model) -> _Copies | None:
        variables = {x.name for x in model.quantities_with_role("var")}
        parts = list(_parts(constraint.left - constraint.right, variables))
        indices = [x for leaf in parts if not names_in(leaf).isdisjoint(variables) for x in leaf.indices]
        named = [
            x.operands[0] for x in constraint.domain.conditions if is_op(x, "==") and not letters_in(x.operands[1])
        ]
        free = [x for x in problem.domain.letters if x not in indices and Key(x) not in named]
        if not free or not set(problem.domain.letters) <= set(constraint.domain.letters):
            return None
        others: dict[Index, Index] = {x: fresh_letter(x.set) for x in free}
        fixed = [
            leaf for leaf in parts if names_in(leaf).isdisjoint(variables) and not letters_in(leaf).isdisjoint(free)
        ]
        ties = [same(substitute_index(x, others), x) for x in indices if not index_letters(x).isdisjoint(free)]
        ties += [Op("==", substitute(leaf, others), leaf) for leaf in fixed]
        return cls(constraint, owner, others, ties, mass_of(problem.domain.letters, model))

    def _over_copies(self, kind: str, value: Expr, *conditions: Expr) -> Expr:
        return fold(kind, self._others.values(), [*self._conditions, *conditions], substitute(value, self._others))

    def shared_in(self, lagrangian: Expr) -> Expr:
        """Gives each copy its part of the multiplier, which is then the owner's shadow price."""
        multiplier = self._constraint.multiplier
        count = choice(self._owner.is_owned, self._over_copies("sum", self._mass), ONE)
        return inline(
            lagrangian,
            [multiplier.target],
            lambda ref: ref / substitute(count, dict(zip(multiplier.indices, ref.indices, strict=True))),
        )

    def same_multiplier(self) -> Equation:
        constraint = self._constraint
        is_first = Op("==", substitute(self._order, self._others), self._first)
        origin = replace(constraint.origin, label=f"the owner's one multiplier of {constraint.origin.label}")
        first = self._over_copies("sum", constraint.multiplier, is_first)
        return Equation(constraint.multiplier, first, constraint.domain.where(self.is_repeat), origin)
