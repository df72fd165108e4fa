"""Solves equations that jump, because a sum over finitely many firms counts only those beyond a moving cutoff."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.block import has_one_sign
from hfdsl.model.ir.model import Model
from hfdsl.model.ir.nodes import ONE, ORDERINGS, ZERO, Expr, Leaf, Op, Reduce, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, map_leaves
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.nonlinear.verify import worst_miss
from .complementarity import AnySearch

# The cutoff's width, relative to the two sides of its inequality.
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_WIDEST_EXACT, _WIDEST_SHOWN = 1e-3, 1e-6
_log = logging.getLogger(__name__)


def _share_in(test: Op, width: float, model: Model) -> Expr:
    larger, smaller = test.operands[:: 1 if ">" in test.operator else -1]
    in_logs = ZERO not in test.operands and has_one_sign(model, larger) and has_one_sign(model, smaller)
    return 1 / (1 + ((smaller / larger) ** (1 / width) if in_logs else sympy.exp((smaller - larger) / width)))


def _cutoffs(total: Reduce, problem: Problem) -> list[Op]:
    return [x for x in total.rule.conditions if problem.moves(x) and is_op(x, *ORDERINGS)]


def blurred(problem: Problem, width: float, model: Model) -> Problem:
    """The problem with each firm near a cutoff counted in part."""

    def blur(leaf: Leaf) -> Expr:
        if isinstance(leaf, Op):
            return Op(leaf.operator, *(map_leaves(part, blur) for part in leaf.operands))
        if not is_sum(leaf) or not problem.moves(leaf):
            return leaf
        assert isinstance(leaf, Reduce)
        tests = _cutoffs(leaf, problem)
        body = map_leaves(leaf.rule.operands[0], blur) * sympy.Mul(
            ONE, *(_share_in(test, width, model) for test in tests)
        )
        conditions = tuple(x for x in leaf.rule.conditions if x not in tests)
        return Reduce(replace(leaf.rule, conditions=conditions, operands=(body,)), leaf.indices)

    return Problem(tuple(x.mapped(lambda side: map_leaves(side, blur)) for x in problem.equations), problem.unknowns)


def has_cutoffs(problem: Problem) -> bool:
    sides = (side for equation in problem.equations for side in (equation.left, equation.right))
    return any(_cutoffs(leaf, problem) for side in sides for leaf in all_leaves(side) if is_sum(leaf))


def solve_with_cutoffs(
    economy: Economy, problem: Problem, search: Callable[[Economy, Problem], AnySearch], what: str
) -> Solution:
    """Narrows a blurred cutoff until the equations hold as written, or one firm is left standing on it."""
    near, mixed = economy, None
    for width in _WIDTHS:
        _log.info("trying cutoffs that are blurred over a width of %g", width)
        trial = search(near, blurred(problem, width, economy.model))
        if width > _WIDEST_EXACT:
            near = trial.rough() or near
        # One firm of a large sample moves the equations by less than the error of a rough solution.
        elif exact := trial.quickly():
            near, mixed = exact.economy, exact if width <= _WIDEST_SHOWN else None
            if solution := search(near, problem).briefly():
                return solution
        elif mixed:
            break
    if mixed is None:
        return search(near, problem).run(what)
    miss = worst_miss(problem, mixed.economy)
    note = (
        f"{what} has no solution in which every element is wholly in or out of a sum. In the result those that stand on the "
        f"cutoff count in part; counted whole, they leave a relative error of {miss.error:.2g}."
    )
    return Solution(mixed.economy, miss.error, (note,))
