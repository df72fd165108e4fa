"""Counts a constraint once where several rows of one owner state it, as each may state the capacity that they share.

Left as written, the constraints would be linearly dependent, and only the sum of their multipliers determined.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce

import sympy

from hfdsl.derive.markets.owners import Ownership, find_ownerships, intersect_ownerships, same_owner_conditions
from hfdsl.derive.markets.partials import firm_mass
from hfdsl.derive.symbolic.sums import fresh_letters_for
from hfdsl.model.analysis.decisions import find_participations
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Key, Leaf, Op, all_of, if_else, is_op, same_element
from hfdsl.model.ir.rewrite import (
    build_reduction,
    inline_references,
    letters_in,
    letters_in_index,
    names_in,
    outer_leaves,
    substitute_in_index,
    substitute_indices,
)
from hfdsl.model.ir.statements import Equation, Maximization
from hfdsl.model.ir.visits import once_per_leaf

# The base in which a row's positions in several sets are the digits of one number. It must exceed any set's size, and
# two such digits must fit exactly in the 53 bits of a double.
_RADIX = 2**26


def merge_shared_constraints(model: CheckedModel) -> tuple[CheckedModel, list[Equation]]:
    """Where several rows of one owner state the same constraint, keeps it only for the first of those rows.

    Returns:
        The changed model, and the equations that give the other rows the first one's multiplier.
    """
    problems, equations = [], []
    for problem in model.maximizations:
        ownerships = _find_problem_ownerships(problem, model)
        lagrangian, constraints = problem.lagrangian, []
        for constraint in problem.constraints:
            for ownership in ownerships:
                if copies := _find_copies(constraint, problem, ownership, model):
                    lagrangian = copies.divide_multiplier(lagrangian, firm_mass(problem.domain.letters, model))
                    equations.append(copies.equal_multiplier_equation())
                    first_rows = constraint.domain.with_conditions(Op("not", copies.is_repeat))
                    constraint = replace(constraint, domain=first_rows)
            constraints.append(constraint)
        problems.append(replace(problem, lagrangian=lagrangian, constraints=tuple(constraints)))
    return (replace(model, maximizations=tuple(problems)) if equations else model), equations


def _find_problem_ownerships(problem: Maximization, model: CheckedModel) -> list[Ownership]:
    """Returns the ownerships that are common to all the markets whose price or quantity `problem` chooses.

    They are written in the problem's letters. One that can differ between the rows of a single firm is left out.
    """
    letters, by_market = problem.domain.letters, []
    for participation in find_participations(problem, model):
        if participation.chooses_price_or_quantity:
            to_problem: dict[Index, Index] = dict(zip(participation.decision_maker, letters, strict=True))
            by_market.append([x.with_indices(to_problem) for x in find_ownerships(participation.market)])
    common = reduce(intersect_ownerships, by_market) if by_market else []
    return [x for x in common if letters_in(x.is_owned) <= set(letters)]


@once_per_leaf
def _input_leaves(expr: Expr, variables: Collection[str]) -> Iterator[Leaf]:
    """Yields the leaves of `expr`. An operation that reads one of the `variables` is replaced by its own leaves."""
    for leaf in outer_leaves(expr):
        if isinstance(leaf, Op) and not names_in(leaf).isdisjoint(variables):
            yield from (x for operand in leaf.operands for x in _input_leaves(operand, variables))
        else:
            yield leaf


def _find_copies(
    constraint: Equation, problem: Maximization, ownership: Ownership, model: CheckedModel
) -> _ConstraintCopies | None:
    """Returns the rows that may state the same `constraint` under `ownership`, or None if no two rows can.

    Two rows can state the same constraint only if they differ in a letter of the problem that indexes none of the
    constraint's variables. That letter must also not be fixed at one element by a condition.
    """
    variables = {x.name for x in model.quantities_with_role("var")}
    leaves = list(_input_leaves(constraint.residual, variables))
    indices = [x for leaf in leaves if not names_in(leaf).isdisjoint(variables) for x in leaf.indices]
    equalities = [x.operands for x in constraint.domain.conditions if is_op(x, "==")]
    fixed_keys = [key for key, value in equalities if not letters_in(value)]
    unused = [x for x in problem.domain.letters if x not in indices and Key(x) not in fixed_keys]
    if not unused or not set(problem.domain.letters) <= set(constraint.domain.letters):
        return None
    to_copy = fresh_letters_for(unused)
    constants = [x for x in leaves if names_in(x).isdisjoint(variables) and not letters_in(x).isdisjoint(unused)]
    varying = [index for index in indices if not letters_in_index(index).isdisjoint(unused)]
    ties = [same_element(substitute_in_index(index, to_copy), index) for index in varying]
    ties += [Op("==", substitute_indices(x, to_copy), x) for x in constants]
    return _ConstraintCopies(constraint, ownership, to_copy, ties)


class _ConstraintCopies:
    """The *copies* of a row's constraint: the rows of the same owner in which it says exactly the same.

    In these rows, the constraint reads the same cells of variables, and its other values are equal.

    Args:
        to_copy: The substitution from a row's letters to fresh ones, which run over its copies.
        ties: The conditions that the row at the fresh letters reads what this row does.

    Attributes:
        is_repeat: The condition that a row has an owner, and is not the first of its copies.
    """

    def __init__(
        self, constraint: Equation, ownership: Ownership, to_copy: dict[Index, IndexLetter], ties: list[Expr]
    ) -> None:
        self._constraint, self._ownership, self._to_copy = constraint, ownership, to_copy
        copy_exists = [substitute_indices(x, to_copy) for x in (*constraint.domain.conditions, ownership.is_owned)]
        self._conditions = [*copy_exists, *same_owner_conditions(ownership.key, to_copy), *ties]
        self._position = sympy.Add(*(Op("position", Key(x)) * _RADIX**digit for digit, x in enumerate(to_copy)))
        self._first_position = self._reduce_over_copies("min", self._position)
        self.is_repeat = all_of(ownership.is_owned, Op("!=", self._position, self._first_position))

    def _reduce_over_copies(self, kind: str, value: Expr, *conditions: Expr) -> Expr:
        """Returns the sum or the minimum of `value` over those of a row's copies that meet the `conditions`.

        `kind` is "sum" or "min".
        """
        summand = substitute_indices(value, self._to_copy)
        return build_reduction(kind, self._to_copy.values(), [*self._conditions, *conditions], summand)

    def divide_multiplier(self, lagrangian: Expr, mass: Expr) -> Expr:
        """Returns `lagrangian` with the constraint's multiplier divided by the number of copies.

        The owner adds up its firms' Lagrangians, so the constraint then counts once, and the multiplier is the owner's
        shadow price. Each row counts as `mass` copies, the number of identical firms that it stands for.
        """
        multiplier = self._constraint.multiplier_ref
        count = if_else(self._ownership.is_owned, self._reduce_over_copies("sum", mass), ONE)
        return inline_references(
            lagrangian,
            [multiplier.target],
            lambda ref: ref / substitute_indices(count, dict(zip(multiplier.indices, ref.indices, strict=True))),
        )

    def equal_multiplier_equation(self) -> Equation:
        """Returns the equation that gives each repeat of the constraint the multiplier of its first copy."""
        constraint, multiplier = self._constraint, self._constraint.multiplier_ref
        is_first = Op("==", substitute_indices(self._position, self._to_copy), self._first_position)
        origin = replace(constraint.origin, label=f"the owner's one multiplier of {constraint.origin.label}")
        first_multiplier = self._reduce_over_copies("sum", multiplier, is_first)
        return Equation(multiplier, first_multiplier, constraint.domain.with_conditions(self.is_repeat), origin)
