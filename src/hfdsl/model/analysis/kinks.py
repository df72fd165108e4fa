"""Finds the kinks and jumps of a decision maker's problem: the comparisons whose outcome its choices can change.

`min`, `max`, `abs` and conditional expressions are all written with comparisons, so this finds each of them. `floor` and
`ceil` count as a comparison with the whole number below their argument's present value, and have a kink wherever
the two differ by a whole number.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from hfdsl.model.ir.model import Domain, Maximization, Model
from hfdsl.model.ir.nodes import (
    EQUALITIES,
    ORDERINGS,
    STORED,
    Expr,
    Index,
    IndexLetter,
    Key,
    Leaf,
    Op,
    Reduce,
    Ref,
    Text,
    is_op,
)
from hfdsl.model.ir.rewrite import inline, letters_in, names_in, outer_leaves, substitute, unfold
from .decisions import makers_among, movable_names, participations
from .separability import coordinate


@dataclass(frozen=True)
class Kink:
    """A comparison, with a row of `domain` for each place where it stands. `maker` says whose problem a row is in.

    `closed` has 1 if the problem is the same on the kink as just where the test holds, and -1 if as just where it fails.
    So it has both for `max`, and one for a notch.
    """

    test: Op
    domain: Domain
    maker: tuple[Index, ...]
    closed: frozenset[int] = frozenset()

    @property
    def is_equality(self) -> bool:
        """Whether the test is `==` or `!=`, as that of a menu cost is."""
        return self.test.operator in EQUALITIES

    @property
    def is_step(self) -> bool:
        """Whether it is a step of `floor` or `ceil`. The smaller side is then a whole number that depends on the solution."""
        return bool(names_in(self.test, STORED))

    @property
    def place(self) -> tuple[frozenset[Expr], Domain]:
        """Equal for kinks that lie at the same points."""
        return frozenset([gap_of(self.test), -gap_of(self.test)]), self.domain

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """The two things compared. The test is true where the first is the larger."""
        first, second = self.test.operands
        return (first, second) if ">" in self.test.operator else (second, first)


def is_comparison(e: Expr) -> bool:
    """Whether it compares two numbers. A test that another test holds, or one of keys, does not count."""
    parts = e.operands if is_op(e, *EQUALITIES) else ()
    if any(isinstance(x, Key | Text) or is_op(x, *ORDERINGS, *EQUALITIES, "and", "or", "not") for x in parts):
        return False
    return is_op(e, *ORDERINGS, *EQUALITIES)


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
        Kink(test, there, maker, closed)
        for template, domain, maker in places
        for test, there, closed in _comparisons(template, domain, moving, model)
    ]
    for part in participations(problem, model):
        rows = part.market.rows
        for equation in part.market.equations:
            for test, there, closed in _comparisons(equation.left - equation.right, equation.domain, moving, model):
                own = {x: coordinate(rows.letters, x, model) for x in letters_in(test)}
                if None not in own.values():
                    guards = (substitute(x, own) for x in there.conditions if letters_in(x) <= own.keys())
                    found.append(Kink(substitute(test, own), rows.where(*guards), part.firm, closed))
    # `l > 50` and `max(50 - l, 0)` bend at the same place.
    distinct: dict[tuple, Kink] = {}
    for kink in found:
        first = distinct.setdefault((kink.place, kink.is_equality), kink)
        shared = {side if gap_of(kink.test) == gap_of(first.test) else -side for side in kink.closed}
        distinct[kink.place, kink.is_equality] = replace(first, closed=first.closed & shared)
    return list(distinct.values())


def _is_continuous(leaf: Leaf) -> bool:
    """Whether it is a conditional whose branches meet where its test changes, as those of `min`, `max` and `abs` do."""
    if not is_op(leaf, "if") or not is_op(leaf.operands[0], *ORDERINGS):
        return False
    gap = gap_of(leaf.operands[0])
    return leaf.operands[1] - leaf.operands[2] in (gap, -gap, 2 * gap, -2 * gap)


def _comparisons(
    e: Expr, domain: Domain, moving: Collection[str], model: Model
) -> Iterator[tuple[Op, Domain, frozenset[int]]]:
    """Each comparison that reads a moving variable, with the letters and fixed conditions around it, and its closed sides."""
    for leaf in outer_leaves(e):
        if names_in(leaf).isdisjoint(moving):
            continue
        if is_comparison(leaf):
            yield leaf, domain, frozenset([1 if "=" in leaf.operator else -1])
        if is_op(leaf, "floor", "ceil"):
            below = Op("floor", inline(leaf.operands[0], moving, lambda x: Ref(x.target, x.indices, STORED)))
            yield Op(">=", leaf.operands[0], below), domain, frozenset()
        if is_op(leaf, "if") and names_in(test := leaf.operands[0]).isdisjoint(moving):
            yield from _comparisons(leaf.operands[1], domain.where(test), moving, model)
            yield from _comparisons(leaf.operands[2], domain.where(Op("not", test)), moving, model)
        elif _is_continuous(leaf):
            yield leaf.operands[0], domain, frozenset([1, -1])
            for operand in (*leaf.operands[0].operands, *leaf.operands[1:]):
                yield from _comparisons(operand, domain, moving, model)
        elif isinstance(leaf, Op):
            for operand in leaf.operands:
                yield from _comparisons(operand, domain, moving, model)
        elif isinstance(leaf, Reduce) and model.continua.isdisjoint(x.set for x in leaf.rule.bound):
            bound, conditions, body = unfold(leaf)
            # Letters are numbered by depth, so that a kink that stands twice in like sums is found once.
            renamed = {x: IndexLetter(f"#k{len(domain.letters) + at}", x.set) for at, x in enumerate(bound)}
            parts = [substitute(x, renamed) for x in (*conditions, body)]
            fixed = [x for x in parts[:-1] if names_in(x).isdisjoint(moving)]
            inside = Domain((*domain.letters, *renamed.values()), domain.conditions).where(*fixed)
            for part in parts:
                yield from _comparisons(part, inside, moving, model)
