"""Names the equation or report, the row and the operand that have no finite value."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.nonfinite import describe_nonfinite, find_nonfinite_subexpression, first_operand
from hfdsl.derive.continuum.cutoffs import FAR_CUTOFF
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Expr, Reduce, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.ir.statements import Equation, Quantity
from .cutoffs import diagnose_cutoff_out_of_range


def diagnose_nonfinite_equation(problem: Problem, start: Economy, what: str, only_permanent: bool) -> SolveError | None:
    """Returns the error for the first equation that has no finite value where the search starts, or None.

    Args:
        start: The economy that holds the starting values of the unknowns.
        what: Names what is being solved, for the message.
        for_good: Whether to report only a failure that no other values of the unknowns could mend.
    """
    for equation in problem.equations:
        with equation.origin.error_location():
            for side in (equation.left, equation.right):
                if error := _diagnose_side(side, equation, problem, start, what, only_permanent):
                    return error
    return None


def _diagnose_side(
    side: Expr, equation: Equation, problem: Problem, start: Economy, what: str, only_permanent: bool
) -> SolveError | None:
    """Returns the error for the first row in which this side of the equation is not finite, if it has a clear cause."""
    evaluator, origin = start.evaluator(equation.domain), equation.origin
    rows = np.flatnonzero(~np.isfinite(evaluator.numbers(side)))
    cause = find_nonfinite_subexpression(side, evaluator.only(rows[:1])) if len(rows) else None
    if cause is None:
        return None
    depends_on_unknowns = problem.depends_on_unknowns(first_operand(cause.expression))
    if only_permanent and (depends_on_unknowns or _branches_on_unknowns(side, problem)):
        return None
    is_integral = problem.depends_on_unknowns(cause.expression) and _has_tail_integral(cause.expression)
    if is_integral and (error := diagnose_cutoff_out_of_range([(origin.span, origin.label)], start.model, what)):
        return error
    message = f"no solution found for {what}: {origin.label} {describe_nonfinite(cause, equation.domain)}"
    hint = f"It has no value in {pluralize(len(rows), 'row')}. " if len(rows) > 1 else ""
    if depends_on_unknowns:
        hint += "That is so where the search starts. Give the variables bounds within which it has a value."
    else:
        hint += "Correct the value, leave such rows out with `where`, or guard the term: `... if condition else 0`."
    return SolveError(message, origin.span, hint)


def _has_tail_integral(expression: Expr) -> bool:
    """Returns whether it holds the derived formula for a continuum's mass beyond a cutoff, which no user wrote."""
    return any(
        is_op(leaf, "ndtr", "ndtr2") or any(operand.has(FAR_CUTOFF, -FAR_CUTOFF) for operand in leaf.operands)
        for leaf in all_leaves(expression)
    )


def _branches_on_unknowns(expression: Expr, problem: Problem) -> bool:
    """Returns whether an unknown decides which branch of an `if`, or which terms of a sum, are read."""
    leaves = all_leaves(expression)
    conditions = [leaf.operands[0] for leaf in leaves if is_op(leaf, "if")]
    conditions += [condition for leaf in leaves if isinstance(leaf, Reduce) for condition in leaf.body.conditions]
    return any(map(problem.depends_on_unknowns, conditions))


def describe_nonfinite_report(quantity: Quantity, economy: Economy) -> str:
    """Returns a phrase that says why a scalar report is not finite, or "" if there is nothing useful to say.

    It speaks only of a power or a logarithm of one row's value inside a sum, which the reader cannot see for the total.
    """
    formula = quantity.value
    if (
        formula is None
        or quantity.domain.letters
        or any(is_op(leaf, *RESPONSE_OPERATORS) for leaf in all_leaves(formula))
    ):
        return ""
    with suppress(ModelError, KeyError):
        cause = find_nonfinite_subexpression(formula, economy.evaluator(quantity.domain))
        if cause and letters_in(cause.expression) and isinstance(cause.expression, sympy.Pow | sympy.log):
            return describe_nonfinite(cause, quantity.domain)
    return ""
