"""Finds the equation, the row and the operand that have no value, or that no value of the unknowns could suit."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.nonfinite import culprit_in, described, operands_of, shortened
from hfdsl.data.evaluation.row_ranges import groups_of, terms_of
from hfdsl.derive.continuum.cutoffs import FAR
from hfdsl.derive.optimality.complementarity import is_gap
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.model.ir.model import Equation, Quantity
from hfdsl.model.ir.nodes import RESPONSES, Expr, Reduce, Ref, is_op, is_sum
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.support.array_types import Array
from .cutoffs import cutoff_out_of_range


def undefined(problem: Problem, start: Economy, what: str, for_good: bool) -> SolveError | None:
    """An operation with no value at the start. It has none `for_good` if it reads parameters alone."""
    for equation in problem.equations:
        with equation.origin.error_location():
            evaluator = start.evaluator(equation.domain)
            for side in (equation.left, equation.right):
                rows = np.flatnonzero(~np.isfinite(evaluator.numbers(side)))
                culprit = culprit_in(side, evaluator.only(rows[:1])) if len(rows) else None
                if culprit and not (
                    for_good and (problem.moves(operands_of(culprit[0])[0]) or _switches(side, problem))
                ):
                    place, moves = (equation.origin.span, equation.origin.label), problem.moves(culprit[0])
                    if (
                        moves
                        and _is_integral(culprit[0])
                        and (found := cutoff_out_of_range([place], start.model, what))
                    ):
                        return found
                    return _no_value(equation, *culprit, len(rows), problem, what)
    return None


def _is_integral(e: Expr) -> bool:
    """Whether it holds the formula for the mass beyond a cutoff, which the user never wrote."""
    return any(is_op(x, "ndtr", "ndtr2") or any(part.has(FAR, -FAR) for part in x.operands) for x in all_leaves(e))


def _switches(e: Expr, problem: Problem) -> bool:
    """Whether an unknown decides which of its parts are read."""
    tests = (x.rule.conditions if isinstance(x, Reduce) else x.operands[: is_op(x, "if")] for x in all_leaves(e))
    return any(problem.moves(test) for own in tests for test in own)


def _no_value(equation: Equation, e: Expr, row: Evaluator, count: int, problem: Problem, what: str) -> SolveError:
    message = f"no solution found for {what}: {equation.origin.label} {described(e, row, equation.domain)}"
    hint = f"It has no value in {counted(count, 'row')}. " if count > 1 else ""
    if problem.moves(operands_of(e)[0]):
        hint += "That is so where the search starts. Give the variables bounds within which it has a value."
    else:
        hint += "Correct the value, leave such rows out with `where`, or guard the term: `... if condition else 0`."
    return SolveError(message, equation.origin.span, hint)


def why_blank(quantity: Quantity, economy: Economy) -> str:
    """The operation on one row's value that leaves a single number without one, or nothing."""
    with suppress(ModelError, KeyError):
        if not quantity.domain.letters and not any(is_op(x, *RESPONSES) for x in all_leaves(quantity.value)):
            culprit = culprit_in(quantity.value, economy.evaluator(quantity.domain))
            if culprit and letters_in(culprit[0]) and (culprit[0].is_Pow or isinstance(culprit[0], sympy.log)):
                return described(*culprit, quantity.domain)
    return ""


def wrong_sign(problem: Problem, start: Economy, what: str) -> SolveError | None:
    """An equation that sets what cannot be negative to a negative number, or the reverse."""
    for equation in problem.equations:
        terms = sympy.Add.make_args(equation.left - equation.right)
        gaps = [x for x in terms if isinstance(-x, Ref) and is_gap((-x).target)]
        moving, fixed = (sympy.Add(*(x for x in terms if problem.moves(x) == kind)) for kind in (True, False))
        if moving != 0 and fixed == 0 and (opposed := _opposed_sides(equation, problem, start, what)):
            return opposed
        if moving == 0 or fixed == 0:
            continue
        moving, fixed = (-moving, fixed) if moving.could_extract_minus_sign() else (moving, -fixed)
        with equation.origin.error_location():
            evaluator = start.evaluator(equation.domain)
            signs, targets = _signs(moving, evaluator, problem), evaluator.numbers(fixed)
        if len(rows := np.flatnonzero(signs * targets < 0)):
            show, row = Printer(start.model.sets, equation.domain.letters), int(rows[0])
            target = (
                f"{targets[row]:.6g}" if fixed.is_Number else f"`{shortened(show(fixed))}`, which is {targets[row]:.6g}"
            )
            shown = moving.xreplace({-gap: sympy.S.Zero for gap in gaps})
            verb = "sets it to" if not gaps else f"holds it to at {'most' if signs[row] > 0 else 'least'}"
            message = (
                f"no solution for {what}: `{shortened(show(shown))}` cannot be {'negative' if signs[row] > 0 else 'positive'}, "
                f"but {equation.origin.label} {verb} {target}{evaluator.describe(row)}"
            )
            return SolveError(message, equation.origin.span, _sign_advice(len(rows)))
    return None


def _opposed_sides(equation: Equation, problem: Problem, start: Economy, what: str) -> SolveError | None:
    """A bounded variable that is set to a product whose parameter has the other sign."""
    sides = equation.left, equation.right
    if not any(isinstance(side, Ref) for side in sides):
        return None
    with equation.origin.error_location():
        evaluator = start.evaluator(equation.domain)
        rows = np.flatnonzero(np.multiply(*(_signs(side, evaluator, problem) for side in sides)) < 0)
        factors = [x for side in sides for x in sympy.Mul.make_args(side) if not x.is_Number and not problem.moves(x)]
        negative = [x for x in factors if len(rows) and evaluator.numbers(x)[rows[0]] < 0]
    if not negative:
        return None
    row, text = int(rows[0]), shortened(Printer(start.model.sets, equation.domain.letters)(negative[0]))
    message = (
        f"no solution for {what}: the sides of {equation.origin.label} have opposite signs{evaluator.describe(row)}, "
        f"since `{text}` is {evaluator.numbers(negative[0])[row]:.6g}"
    )
    return SolveError(message, equation.origin.span, _sign_advice(len(rows)))


def _sign_advice(count: int) -> str:
    more = f"So it is in {counted(count - 1, 'more row')}. " if count > 1 else ""
    return f"{more}Correct the value, leave such rows out with `where`, or widen the bounds of the variables."


def _signs(e: Expr, rows: Evaluator, problem: Problem) -> Array:
    """For each row, 1 if it is never negative within the bounds, -1 if never positive, 0 if always zero, and else NaN."""
    unknown = np.full(rows.frame.size, np.nan)
    if not problem.moves(e):
        return np.sign(rows.numbers(e))
    if isinstance(e, Ref):
        quantity = problem.unknowns[e.target]
        lower, upper = (quantity.domain.at(x, e.indices) for x in (quantity.bounds.lower, quantity.bounds.upper))
        if problem.moves(lower) or problem.moves(upper):
            return unknown
        return np.where(rows.numbers(lower) >= 0, 1, np.where(rows.numbers(upper) <= 0, -1, unknown))
    if isinstance(e, sympy.exp) or (e.is_Pow and e.exp.is_even):
        return np.ones(rows.frame.size)
    if e.is_Pow:
        return np.where(_signs(e.base, rows, problem) == 1, 1, unknown)
    if e.is_Mul:
        return reduce(np.multiply, (_signs(part, rows, problem) for part in e.args))
    if e.is_Add:
        parts = np.array([_signs(part, rows, problem) for part in e.args])
        return _common(parts.min(axis=0), parts.max(axis=0))
    if is_sum(e) and not any(map(problem.moves, e.rule.conditions)):
        groups, _, key = groups_of(rows, e)
        terms = terms_of(rows, e, groups, key, e.rule.conditions)
        parts = _signs(e.rule.operands[0], rows.on(terms), problem)
        return _common(parts.min(initial=0), parts.max(initial=0)) * np.ones(rows.frame.size)
    return unknown


def _common(least: Array, most: Array) -> Array:
    return np.where(least >= 0, most, np.where(most <= 0, least, np.nan))
