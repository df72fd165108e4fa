"""Solves equations that jump, because a sum over finitely many firms counts only those beyond an unknown cutoff.

The indicator of being beyond the cutoff is replaced by a logistic function, whose width is then taken towards zero.
That is not needed if the cutoff can be solved for before the sum, as in a recursive model.
"""

import logging
from dataclasses import replace

import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.bounds import is_assumed_positive
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, ORDERINGS, ZERO, Expr, Leaf, Op, Reduce, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, map_leaves
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.equilibrium.search import EquationSearch, Solution, SolverContext
from hfdsl.solve.nonlinear.verify import find_max_residual
from .complementarity import build_search

# The widths of the logistic function, in turn. They fall by tens, so that each solution is a good start for the next.
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# A wider smoothing is only a step on the way, and is solved roughly. From here on the solutions are exact, since one
# firm of a large sample changes the equations by less than the error of a rough solution.
_MAX_EXACT_WIDTH = 1e-3
# Only at this width or below is a firm that counts in part close enough to the cutoff to be said to stand on it.
_MAX_REPORTED_WIDTH = 1e-6
_log = logging.getLogger(__name__)


def has_cutoffs(problem: Problem) -> bool:
    """Returns whether an equation has a sum whose terms are selected by an inequality that depends on an unknown."""
    sides = (side for equation in problem.equations for side in (equation.left, equation.right))
    return any(_cutoff_conditions(leaf, problem) for side in sides for leaf in all_leaves(side) if is_sum(leaf))


def solve_with_cutoffs(
    economy: Economy, problem: Problem, context: SolverContext, calibration: Calibration | None, subject: str
) -> Solution:
    """Solves the problem with its cutoffs smoothed ever more narrowly, until the equations hold as written.

    A firm may stand right on a cutoff, so that the equations as written have no solution. Then the smoothed solution is
    returned, with a note that the firm counts in part. If the narrow smoothings do not solve either, every strategy is
    tried on the problem as written, which may raise a SolveError about `subject`.

    `calibration` is the block whose matches `problem` includes, or None.
    """
    exact = build_search(economy, context, calibration, problem)
    if isinstance(exact, EquationSearch) and (solution := exact.solve_if_cutoffs_come_first()):
        return solution
    start, fractional = economy, None
    for width in _WIDTHS:
        _log.info("trying cutoffs that are blurred over a width of %g", width)
        search = build_search(start, context, calibration, _smooth_indicators(problem, width, economy.model))
        if width > _MAX_EXACT_WIDTH:
            start = search.solve_unverified() or start
        elif smoothed := search.solve_once():
            start = smoothed.economy
            fractional = smoothed if width <= _MAX_REPORTED_WIDTH else None
            if solution := build_search(start, context, calibration, problem).refine():
                return solution
        elif fractional:
            break
    if fractional is None:
        return build_search(start, context, calibration, problem).solve(subject)
    error = find_max_residual(problem, fractional.economy).error
    note = (
        f"{subject} has no solution in which every element is wholly in or out of a sum. In the result those that "
        f"stand on the cutoff count in part; counted whole, they leave a relative error of {error:.2g}."
    )
    return Solution(fractional.economy, error, (note,))


def _cutoff_conditions(total: Reduce, problem: Problem) -> list[Op]:
    """Returns those conditions of a sum that are inequalities and depend on an unknown."""
    return [test for test in total.body.conditions if problem.depends_on_unknowns(test) and is_op(test, *ORDERINGS)]


def _smooth_indicators(problem: Problem, width: float, model: CheckedModel) -> Problem:
    """Returns the problem with each cutoff condition of a sum replaced by a logistic weight on the sum's terms."""

    def smooth(leaf: Leaf) -> Expr:
        if isinstance(leaf, Op):
            return leaf.map_operands(lambda operand: map_leaves(operand, smooth))
        if not is_sum(leaf) or not problem.depends_on_unknowns(leaf):
            return leaf
        cutoffs = _cutoff_conditions(leaf, problem)
        term = map_leaves(leaf.body.operands[0], smooth)
        weight = sympy.Mul(ONE, *(_logistic_indicator(cutoff, width, model) for cutoff in cutoffs))
        conditions = tuple(condition for condition in leaf.body.conditions if condition not in cutoffs)
        return Reduce(replace(leaf.body, conditions=conditions, operands=(term * weight,)), leaf.indices)

    equations = tuple(equation.map_sides(lambda side: map_leaves(side, smooth)) for equation in problem.equations)
    return Problem(equations, problem.unknowns)


def _logistic_indicator(inequality: Op, width: float, model: CheckedModel) -> Expr:
    """Returns a logistic function that is near 1 where `inequality` holds, and near 0 where it fails.

    `width` is the scale of the transition. It applies to the log of the ratio of the two sides if both are assumed
    positive, and otherwise to their difference.
    """
    left, right = inequality.operands
    larger, smaller = (left, right) if ">" in inequality.operator else (right, left)
    if ZERO not in inequality.operands and is_assumed_positive(model, larger) and is_assumed_positive(model, smaller):
        return 1 / (1 + (smaller / larger) ** (1 / width))
    return 1 / (1 + sympy.exp((smaller - larger) / width))
