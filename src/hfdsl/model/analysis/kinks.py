"""Finds the kinks and jumps of a decision maker's problem: the comparisons whose outcome its choices can change.

`min`, `max`, `abs` and conditional expressions are all written with comparisons, so this finds each of them. `floor`
and `ceil` count as a comparison with the whole number below their argument's present value, and have a kink wherever
the two differ by a whole number.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import TypeGuard

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import (
    COMPARISONS,
    CONNECTIVES,
    EQUALITIES,
    ORDERINGS,
    STORED_VERSION,
    Expr,
    Index,
    IndexLetter,
    Key,
    Op,
    Reduce,
    Ref,
    Text,
    is_op,
)
from hfdsl.model.ir.rewrite import (
    inline_references,
    letters_in,
    names_in,
    open_reduction,
    outer_leaves,
    substitute_indices,
)
from hfdsl.model.ir.statements import Domain, Maximization
from hfdsl.model.ir.visits import once_per_leaf
from .decisions import Participation, find_participations, locate_decision_maker, movable_names
from .separability import find_matching_index


@dataclass(frozen=True)
class Kink:
    """A comparison in a decision maker's problem whose outcome its choices can change.

    Attributes:
        test: The comparison, in the letters of `domain`.
        domain: One row for each instance of it. Inside a sum, there is one for each term.
        decision_maker: The indices of the decision maker whose problem a row is in.
        closed_sides: The sides that the kink itself belongs to: 1 for that where the test holds, and -1 for that where
            it fails. A continuous kink, as of `max`, belongs to both, and a jump to one.
    """

    test: Op
    domain: Domain
    decision_maker: tuple[Index, ...]
    closed_sides: frozenset[int] = frozenset()

    @property
    def is_equality(self) -> bool:
        """Whether the test is `==` or `!=`, as that of a menu cost is."""
        return self.test.operator in EQUALITIES

    @property
    def is_step(self) -> bool:
        """Whether the kink is a step of `floor` or `ceil`.

        Its test then compares the argument with the floor of the argument's stored value from the present solution.
        """
        return bool(names_in(self.test, STORED_VERSION))

    @property
    def location(self) -> tuple[frozenset[Expr], Domain]:
        """A key that is equal for kinks that lie at the same points, whichever way round their tests are written."""
        return frozenset([comparison_gap(self.test), -comparison_gap(self.test)]), self.domain

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """The two expressions that the test compares. For an inequality, it holds where the first is the larger."""
        left, right = self.test.operands
        return (left, right) if ">" in self.test.operator else (right, left)


def is_comparison(expression: Expr) -> TypeGuard[Op]:
    """Returns whether the expression compares two numbers. An equality of keys, texts or conditions does not."""
    if is_op(expression, *EQUALITIES):
        return not any(isinstance(x, Key | Text) or is_op(x, *COMPARISONS, *CONNECTIVES) for x in expression.operands)
    return is_op(expression, *ORDERINGS)


def comparison_gap(test: Op) -> Expr:
    """Returns the difference of a comparison's sides. For an inequality, it is positive where the test holds."""
    left, right = test.operands
    return left - right if ">" in test.operator else right - left


def find_kinks(problem: Maximization, model: CheckedModel) -> list[Kink]:
    """Returns the distinct kinks in the problem's objective, in its constraints, and in its own rows of any market."""
    movable = movable_names(problem, model)
    templates = [(model.quantities[problem.name].formula, problem.domain)]
    templates += [(side, x.domain) for x in problem.constraints for side in (x.left, x.right)]
    kinks = [
        replace(kink, decision_maker=locate_decision_maker(problem, domain.letters, model))
        for template, domain in templates
        for kink in _kinks_in(template, domain, movable, model)
    ]
    for participation in find_participations(problem, model):
        kinks += _kinks_in_market(participation, movable, model)
    # `l > 50` and `max(50 - l, 0)` bend at the same place. A side is closed only if it is so in both.
    distinct: dict[object, Kink] = {}
    for kink in kinks:
        key = kink.location, kink.is_equality
        first = distinct.setdefault(key, kink)
        orientation = 1 if comparison_gap(kink.test) == comparison_gap(first.test) else -1
        closed_in_both = first.closed_sides & {orientation * side for side in kink.closed_sides}
        distinct[key] = replace(first, closed_sides=closed_in_both)
    return list(distinct.values())


def _kinks_in_market(participation: Participation, movable: Collection[str], model: CheckedModel) -> Iterator[Kink]:
    """Yields the kinks in the equations of the participation's market, in the letters of that market's rows.

    `movable` names the variables that the decision maker can move. A kink is left out if its letters cannot all be
    matched with indices of a row.
    """
    rows = participation.market.rows
    for equation in participation.market.equations:
        for kink in _kinks_in(equation.residual, equation.domain, movable, model):
            letters = letters_in(kink.test)
            to_rows = {x: index for x in letters if (index := find_matching_index(rows.letters, x, model)) is not None}
            if len(to_rows) == len(letters):
                guards = [substitute_indices(x, to_rows) for x in kink.domain.conditions if letters_in(x) <= letters]
                sides = (substitute_indices(side, to_rows) for side in kink.test.operands)
                test = Op.unsimplified(kink.test.operator, *sides)
                yield Kink(test, rows.with_conditions(*guards), participation.decision_maker, kink.closed_sides)


def _branches_meet(test: Op, value: Expr, otherwise: Expr) -> bool:
    """Returns whether `value if test else otherwise` is continuous in the way that `min`, `max` and `abs` are."""
    gap = comparison_gap(test)
    return value - otherwise in (gap, -gap, 2 * gap, -2 * gap)


@once_per_leaf
def _kinks_in(expression: Expr, domain: Domain, movable: Collection[str], model: CheckedModel) -> Iterator[Kink]:
    """Yields a kink for each comparison, `floor` or `ceil` in `expression` that reads a variable in `movable`.

    `domain` has the rows for which the expression is evaluated. A kink's domain adds the letters of the sums around it,
    and those of the conditions around it that read no movable variable. Its `decision_maker` is left empty, for the
    caller to fill in.
    """
    for leaf in outer_leaves(expression):
        if names_in(leaf).isdisjoint(movable):
            continue
        if is_comparison(leaf):
            yield Kink(leaf, domain, (), frozenset([1 if "=" in leaf.operator else -1]))
        if is_op(leaf, "floor", "ceil"):
            argument = leaf.operands[0]
            present_value = inline_references(argument, movable, lambda x: Ref(x.target, x.indices, STORED_VERSION))
            yield Kink(Op.unsimplified(">=", argument, Op("floor", present_value)), domain, ())
        inside = [(operand, domain) for operand in leaf.operands]
        if is_op(leaf, "if"):
            test, value, otherwise = leaf.operands
            if names_in(test).isdisjoint(movable):
                inside = [(value, domain.with_conditions(test)), (otherwise, domain.with_conditions(Op("not", test)))]
            elif is_op(test, *ORDERINGS) and _branches_meet(test, value, otherwise):
                yield Kink(test, domain, (), frozenset([1, -1]))
                inside = [(operand, domain) for operand in (*test.operands, value, otherwise)]
        elif isinstance(leaf, Reduce) and model.continua.isdisjoint(letter.set for letter in leaf.body.bound_letters):
            bound, conditions, summand = open_reduction(leaf)
            # Letters are numbered by depth, so that a kink that stands twice in like sums is found once.
            renamed = {x: IndexLetter(f"#k{depth}", x.set) for depth, x in enumerate(bound, len(domain.letters))}
            *tests, summand = (substitute_indices(x, renamed) for x in (*conditions, summand))
            fixed = [x for x in tests if names_in(x).isdisjoint(movable)]
            terms = Domain((*domain.letters, *renamed.values()), domain.conditions).with_conditions(*fixed)
            inside = [(template, terms) for template in (*tests, summand)]
        for template, inner_domain in inside:
            yield from _kinks_in(template, inner_domain, movable, model)
