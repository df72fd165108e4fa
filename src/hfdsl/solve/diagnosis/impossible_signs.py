"""Finds an equation whose two sides have opposite signs for all values of the unknowns within their bounds."""

from __future__ import annotations

from functools import reduce

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.base import BaseEvaluator
from hfdsl.data.evaluation.nonfinite import shorten
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.derive.optimality.complementarity import is_gap_name
from hfdsl.errors import SolveError, pluralize
from hfdsl.model.ir.nodes import ZERO, Expr, Ref, children, is_sum
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.statements import Equation
from hfdsl.support.array_types import FloatArray


def diagnose_impossible_sign(problem: Problem, start: Economy, what: str) -> SolveError | None:
    """Returns the error for the first equation that the signs of its terms rule out, or None.

    `start` supplies the data, and `what` names what is being solved, for the message.
    """
    for equation in problem.equations:
        terms = sympy.Add.make_args(equation.left - equation.right)
        varying = sympy.Add(*(term for term in terms if problem.depends_on_unknowns(term)))
        constant = sympy.Add(*(term for term in terms if not problem.depends_on_unknowns(term)))
        if varying == 0:
            continue
        with equation.origin.error_location():
            if constant == 0:
                error = _diagnose_negative_factor(equation, problem, start, what)
            else:
                error = _diagnose_constant_term(equation, varying, constant, problem, start, what)
        if error:
            return error
    return None


def _diagnose_constant_term(
    equation: Equation, varying: Expr, constant: Expr, problem: Problem, start: Economy, what: str
) -> SolveError | None:
    """Returns an error if the equation, written as `varying + constant = 0`, asks `varying` for a sign it cannot have.

    `varying` has the terms that depend on unknowns, and `constant` those of data alone.
    """
    # The gap of a complementarity makes the equation an inequality, and is not shown to the user.
    negated_terms = (-term for term in sympy.Add.make_args(equation.left - equation.right))
    gaps = [term for term in negated_terms if isinstance(term, Ref) and is_gap_name(term.target)]
    varying, target = (-varying, constant) if varying.could_extract_minus_sign() else (varying, -constant)
    evaluator = start.evaluator(equation.domain)
    signs, targets = _infer_signs(varying, evaluator, problem), evaluator.numbers(target)
    rows = np.flatnonzero(signs * targets < 0)
    if not len(rows):
        return None
    printer, row = Printer(start.model.sets, equation.domain.letters), rows[0]
    subject, value = shorten(printer(varying.xreplace(dict.fromkeys(gaps, ZERO)))), f"{targets[row]:.6g}"
    if not target.is_Number:
        value = f"`{shorten(printer(target))}`, which is {value}"
    impossible_sign, limit = ("negative", "most") if signs[row] > 0 else ("positive", "least")
    verb = f"holds it to at {limit}" if gaps else "sets it to"
    message = (
        f"no solution for {what}: `{subject}` cannot be {impossible_sign}, "
        f"but {equation.origin.label} {verb} {value}{evaluator.describe(row)}"
    )
    return SolveError(message, equation.origin.span, _sign_hint(len(rows)))


def _diagnose_negative_factor(equation: Equation, problem: Problem, start: Economy, what: str) -> SolveError | None:
    """Returns an error if a variable of one sign equals a product that a negative parameter gives the other sign."""
    sides = equation.left, equation.right
    if not any(isinstance(side, Ref) for side in sides):
        return None
    evaluator = start.evaluator(equation.domain)
    left_signs, right_signs = (_infer_signs(side, evaluator, problem) for side in sides)
    rows = np.flatnonzero(left_signs * right_signs < 0)
    if not len(rows):
        return None
    factors = (factor for side in sides for factor in sympy.Mul.make_args(side))
    for factor in factors:
        if (
            not factor.is_Number
            and not problem.depends_on_unknowns(factor)
            and (value := evaluator.numbers(factor)[rows[0]]) < 0
        ):
            text = shorten(Printer(start.model.sets, equation.domain.letters)(factor))
            message = (
                f"no solution for {what}: the sides of {equation.origin.label} have opposite signs"
                f"{evaluator.describe(rows[0])}, since `{text}` is {value:.6g}"
            )
            return SolveError(message, equation.origin.span, _sign_hint(len(rows)))
    return None


def _sign_hint(row_count: int) -> str:
    """Returns the advice for an equation that has an impossible sign in so many rows."""
    more = f"So it is in {pluralize(row_count - 1, 'more row')}. " if row_count > 1 else ""
    return f"{more}Correct the value, leave such rows out with `where`, or widen the bounds of the variables."


def _infer_signs(expression: Expr, evaluator: BaseEvaluator, problem: Problem) -> FloatArray:
    """Returns each row's sign for all unknowns within their bounds, by propagating signs up the expression.

    It is 1 if the value is never negative, -1 if it is never positive, 0 if it is always zero, and else NaN.
    """
    undetermined = np.full(evaluator.frame.size, np.nan)
    if not problem.depends_on_unknowns(expression):
        return np.sign(evaluator.numbers(expression))
    if isinstance(expression, Ref):
        unknown = problem.unknowns[expression.target]
        lower, upper = (
            unknown.domain.instantiate(x, expression.indices) for x in (unknown.bounds.lower, unknown.bounds.upper)
        )
        if problem.depends_on_unknowns(lower) or problem.depends_on_unknowns(upper):
            return undetermined
        return np.where(evaluator.numbers(lower) >= 0, 1, np.where(evaluator.numbers(upper) <= 0, -1, undetermined))
    if isinstance(expression, sympy.exp) or (isinstance(expression, sympy.Pow) and expression.exp.is_even):
        return np.ones(evaluator.frame.size)
    if isinstance(expression, sympy.Pow):
        return np.where(_infer_signs(expression.base, evaluator, problem) == 1, 1, undetermined)
    if expression.is_Mul:
        return reduce(np.multiply, (_infer_signs(factor, evaluator, problem) for factor in children(expression)))
    if expression.is_Add:
        signs = np.array([_infer_signs(term, evaluator, problem) for term in children(expression)])
        return _sign_of_sum(signs.min(axis=0), signs.max(axis=0))
    if is_sum(expression) and not any(map(problem.depends_on_unknowns, expression.body.conditions)):
        # The terms of all groups are judged together, so every row gets the same sign.
        groups, _, key = find_reduction_groups(evaluator, expression)
        terms = find_reduction_terms(evaluator, expression, groups, key, expression.body.conditions)
        signs = _infer_signs(expression.body.operands[0], evaluator.on(terms), problem)
        return _sign_of_sum(signs.min(initial=0), signs.max(initial=0)) * np.ones(evaluator.frame.size)
    return undetermined


def _sign_of_sum(lowest: FloatArray, highest: FloatArray) -> FloatArray:
    """Returns the sign of a sum from the lowest and the highest sign of its terms, or NaN if they are opposed."""
    return np.where(lowest >= 0, highest, np.where(highest <= 0, lowest, np.nan))
