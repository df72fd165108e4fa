"""Pairs each template with the rows that it holds for. Conditions on data split the rows, so no kernel tests them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, reduce

import numpy as np
import sympy

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.indexing import in_order, in_order_if_so, inverse, is_permutation
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.exponents import check_exponents
from hfdsl.data.evaluation.row_ranges import groups_of, terms_of
from hfdsl.derive.symbolic.calculus import product_as_sum
from hfdsl.model.ir.model import Equation, Origin, Quantity, UseError
from hfdsl.model.ir.nodes import (
    ANY_VALUE,
    FALSE,
    TRUE,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Ref,
    all_of,
    choice,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import (
    all_leaves,
    index_values,
    inline,
    letters_in,
    map_leaves,
    names_in,
    outer_leaves,
    replace_leaves,
)
from hfdsl.support.array_types import Array
from .masks import GateFinder, Ungated
from .problem import Problem
from .transforms import has_slack, through_slack

# With fewer terms than this, or a smaller share of zeros, picking the others out costs more than it saves.
_FEWEST_PRUNED, _LEAST_ZEROS = 2000, 0.2


@dataclass(frozen=True, eq=False)
class Part:
    """A template on some rows; `rows` says which row of its equation or sum each of them feeds.

    A row stays only while the `switched` conditions hold.
    """

    expression: Expr
    evaluator: Evaluator
    rows: Array
    origin: Origin
    switched: tuple[Expr, ...]
    sums: dict[Reduce, tuple[Sum, Array]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Sum:
    size: int
    rank: float
    parts: list[Part]


class Grounding:
    """`economy` holds starting values for the unknowns, so that any template can be evaluated at the start."""

    def __init__(self, problem: Problem, economy: Economy) -> None:
        self.problem, self.economy = problem, economy
        self._sums: dict[tuple, Sum] = {}
        self.gates = GateFinder(problem.switches)
        self.equations = {equation: self._ground(equation) for equation in (*problem.equations, *problem.observed)}

    def rank(self, sets: tuple[str, ...]) -> float:
        """How fine a level is. Finer ones are eliminated first."""
        return float(math.prod(len(self.economy.elements(name)) for name in sets))

    def places(self, part: Part, ref: Ref) -> Array:
        with part.origin.error_location():
            cells = self.economy.cells(self.problem.unknowns[ref.target].domain)
            return in_order_if_so(part.evaluator.places(ref.target, cells, ref.indices))

    def _ground(self, equation: Equation) -> list[Part]:
        bounded = {name: quantity for name, quantity in self.problem.unknowns.items() if has_slack(quantity)}
        gap = inline(equation.left - equation.right, bounded, lambda ref: through_slack(ref, bounded[ref.target]))
        with equation.origin.error_location():
            evaluator = self.economy.evaluator(equation.domain)
            return self._parts(
                gap, evaluator, in_order(evaluator.frame.size), equation.origin, equation.domain.conditions
            )

    def _parts(
        self, expression: Expr, evaluator: Evaluator, rows: Array, origin: Origin, conditions: tuple[Expr, ...]
    ) -> list[Part]:
        switched = self.gates.switched(conditions)
        expression = replace_leaves(expression, dict.fromkeys(switched, TRUE)) if switched else expression
        return list(self._cases(Part(expression, evaluator, rows, origin, switched)))

    def _moving_leaves(self, expression: Expr, seen: set[Leaf]) -> Iterator[Leaf]:
        for leaf in filter(self.problem.moves, outer_leaves(expression)):
            if leaf in seen:
                continue
            seen.add(leaf)
            if any(self.problem.moves(value) for value in index_values(leaf)):
                raise UseError("a freed parameter cannot serve as an index here")
            if (
                is_op(leaf, "exists")
                and self.problem.switches
                or isinstance(leaf, Ref)
                and leaf.target in self.problem.switches
            ):
                raise Ungated
            yield leaf
            for operand in leaf.operands:
                yield from self._moving_leaves(operand, seen)

    def _cases(self, whole: Part) -> Iterator[Part]:
        expression, evaluator, rows = whole.expression, whole.evaluator, whole.rows
        if not len(rows):
            return
        leaves = list(self._moving_leaves(expression, set()))
        # What only checks a value is left to the verification of the answer.
        checks = {x: x.operands[0] for x in leaves if is_op(x, "checked")}
        checks |= {
            x: x.operands[valid]
            for x in leaves
            for valid in (1, 2)
            if is_op(x, "if") and is_op(x.operands[3 - valid], "invalid") and self.problem.moves(x.operands[0])
        }
        if checks:
            yield from self._cases(replace(whole, expression=replace_leaves(expression, checks)))
            return
        test = next((x.operands[0] for x in leaves if is_op(x, "if") and not self.problem.moves(x.operands[0])), None)
        if test is not None:
            holds = np.zeros(len(rows), bool)
            holds[evaluator.holds(test)] = True
            for answer, chosen in ((TRUE, np.flatnonzero(holds)), (FALSE, np.flatnonzero(~holds))):
                own = rows if len(chosen) == len(rows) else rows[chosen]
                settled = _settled(expression, test, answer) if len(chosen) else ZERO
                yield from self._cases(replace(whole, expression=settled, evaluator=evaluator.only(chosen), rows=own))
            return
        check_exponents(expression, evaluator, self.problem.moves)
        part = replace(whole, sums={})
        for leaf in leaves:
            if isinstance(leaf, Reduce):
                part.sums[leaf] = self._sum(leaf, part)
        yield part

    def _sum(self, leaf: Reduce, part: Part) -> tuple[Sum, Array]:
        rule = leaf.rule
        if rule.kind == "prod":
            return self._sum(product_as_sum(leaf).args[0], part)
        if not is_sum(leaf):
            hint = "Use it in a `report`, or on parameters."
            raise UseError(
                f"`{rule.kind}` of a variable has no derivative, so it cannot stand in an equation", hint=hint
            )
        groups, places, key = groups_of(part.evaluator, leaf)
        if (rule, key) not in self._sums:
            fixed = tuple(
                condition for condition in rule.conditions if names_in(condition).isdisjoint(self.problem.unknowns)
            )
            body = choice(all_of(*(x for x in rule.conditions if x not in fixed)), rule.operands[0], ZERO)
            terms = self._as_stored(body, part.evaluator.on(terms_of(part.evaluator, leaf, groups, key, fixed)))
            terms = self._without_zeros(body, terms)
            parts = self._parts(body, terms, terms.frame.origins, part.origin, fixed)
            sets = tuple(formal.set for formal in rule.formals)
            rank = groups.size - 0.5 if ANY_VALUE in sets else self.rank(sets)
            if any(self.rank(x.domain.sets) == rank and x.domain.sets for x in self._summed_over(body, rule.bound)):
                # A sum over a network links its level's cells, so it is eliminated after them.
                rank -= 0.25
            self._sums[rule, key] = Sum(groups.size, rank, parts)
        return self._sums[rule, key], places

    def _without_zeros(self, body: Expr, terms: Evaluator) -> Evaluator:
        """Leaves out the terms that the data multiplies by zero, such as a network's absent links."""
        if terms.frame.size < _FEWEST_PRUNED:
            return terms
        weights = [x for x in sympy.Mul.make_args(body) if isinstance(x, Ref) and not self.problem.moves(x)]
        zero = reduce(np.logical_or, (terms.compact(x, numeric=True) == 0 for x in weights), np.False_)
        return terms.only(np.flatnonzero(~zero)) if _LEAST_ZEROS < zero.mean() < 1 else terms

    def _summed_over(self, body: Expr, bound: tuple[IndexLetter, ...]) -> list[Quantity]:
        refs = (x for x in all_leaves(body) if isinstance(x, Ref) and not letters_in(x).isdisjoint(bound))
        return [self.problem.unknowns[x.target] for x in refs if x.target in self.problem.unknowns]

    def _as_stored(self, body: Expr, terms: Evaluator) -> Evaluator:
        """The terms in the order of an unknown that has a cell for each, so that it is read with no gather."""
        for ref in (x for x in outer_leaves(body) if isinstance(x, Ref) and x.target in self.problem.unknowns):
            cells = self.economy.cells(self.problem.unknowns[ref.target].domain)
            if cells.size == terms.frame.size > 0 and len(ref.indices) > 1:
                places = terms.on(terms.frame, Need.NONE).places(ref.target, cells, ref.indices)
                if places.min() >= 0 and is_permutation(places, cells.size):
                    return terms.on(terms.frame.take(inverse(places)))
        return terms


def _settled(expression: Expr, test: Expr, answer: Expr) -> Expr:
    @cache
    def settle(leaf: Leaf) -> Expr:
        if is_op(leaf, "if") and leaf.operands[0] == test:
            return map_leaves(choice(answer, *leaf.operands[1:]), settle)
        return Op(leaf.operator, *(map_leaves(x, settle) for x in leaf.operands)) if isinstance(leaf, Op) else leaf

    return map_leaves(expression, settle)
