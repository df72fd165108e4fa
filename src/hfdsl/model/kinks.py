"""Finds the kinks and jumps of a decision maker's problem: the comparisons whose outcome its choices can change.

`min`, `max`, `abs` and conditional expressions are all written with comparisons, so this finds each of them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from .checked import Domain, Maximization, Model
from .decisions import makers_among, movable_names, participations
from .rewrite import letters, names, outer_leaves, substitute, unfold
from .separation import coordinate
from .terms import Expr, Index, Letter, Op, Reduce, is_op

ORDERINGS = ("<", "<=", ">", ">=")


@dataclass(frozen=True)
class Kink:
    """A comparison, with a row of `domain` for each place where it stands. `maker` says whose problem a row is in."""

    test: Op
    domain: Domain
    maker: tuple[Index, ...]

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """The two things compared. The test is true where the first is the larger."""
        first, second = self.test.operands
        return (first, second) if ">" in self.test.operator else (second, first)


def gap_of(test: Op) -> Expr:
    """What is positive where the comparison holds, and negative where it does not."""
    first, second = test.operands
    return first - second if ">" in test.operator else second - first


def kinks_of(problem: Maximization, model: Model) -> list[Kink]:
    """The kinks in the problem's objective, in its constraints, and in the equations of its own rows of a market."""
    moving = movable_names(problem, model)
    places = [
        (model.quantities[problem.name].value, problem.domain, makers_among(problem, problem.domain.letters, model))
    ]
    for x in problem.constraints:
        places += [(side, x.domain, makers_among(problem, x.domain.letters, model)) for side in (x.left, x.right)]
    found = [
        Kink(test, there, maker)
        for template, domain, maker in places
        for test, there in _comparisons(template, domain, moving, model)
    ]
    for part in participations(problem, model):
        rows = part.market.rows
        for equation in part.market.equations:
            for test, there in _comparisons(equation.left - equation.right, equation.domain, moving, model):
                own = {x: coordinate(rows.letters, x, model) for x in letters(test)}
                if None not in own.values():
                    guards = (substitute(x, own) for x in there.conditions if letters(x) <= own.keys())
                    found.append(Kink(substitute(test, own), rows.where(*guards), part.firm))
    # `l > 50` and `max(50 - l, 0)` bend at the same place.
    distinct = {(frozenset([gap_of(x.test), -gap_of(x.test)]), x.domain): x for x in reversed(found)}
    return list(distinct.values())[::-1]


def _comparisons(e: Expr, domain: Domain, moving: Collection[str], model: Model) -> Iterator[tuple[Op, Domain]]:
    """Each comparison that reads a moving variable, with the letters and fixed conditions that surround it."""
    for leaf in outer_leaves(e):
        if names(leaf).isdisjoint(moving):
            continue
        if is_op(leaf, *ORDERINGS):
            yield leaf, domain
        if is_op(leaf, "if") and names(test := leaf.operands[0]).isdisjoint(moving):
            yield from _comparisons(leaf.operands[1], domain.where(test), moving, model)
            yield from _comparisons(leaf.operands[2], domain.where(Op("not", test)), moving, model)
        elif isinstance(leaf, Op):
            for operand in leaf.operands:
                yield from _comparisons(operand, domain, moving, model)
        elif isinstance(leaf, Reduce) and model.continua.isdisjoint(x.set for x in leaf.rule.bound):
            bound, conditions, body = unfold(leaf)
            # Letters are numbered by depth, so that a kink that stands twice in like sums is found once.
            renamed = {x: Letter(f"#k{len(domain.letters) + at}", x.set) for at, x in enumerate(bound)}
            parts = [substitute(x, renamed) for x in (*conditions, body)]
            fixed = [x for x in parts[:-1] if names(x).isdisjoint(moving)]
            inside = Domain((*domain.letters, *renamed.values()), domain.conditions).where(*fixed)
            for part in parts:
                yield from _comparisons(part, inside, moving, model)
