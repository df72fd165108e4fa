"""Finds a formula that cannot have the value that it needs, and names the row and the operand that are to blame.

That is an equation whose two sides have opposite signs for all values of the unknowns within their bounds, or an
equation or report that has no finite value.
"""

from contextlib import suppress
from functools import reduce

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.base import BaseEvaluator
from hfdsl.data.evaluation.excluding_reductions import find_costly_exclusion
from hfdsl.data.evaluation.nonfinite import describe_nonfinite, find_nonfinite_subexpression, first_operand, shorten
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.derive.continuum.regions import FAR_CUTOFF
from hfdsl.derive.optimality.complementarity import is_gap_name
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, ZERO, Expr, Reduce, Ref, children, is_op, is_sum
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.ir.statements import Equation, Quantity
from hfdsl.support.array_types import FloatArray
from .messages import diagnose_cutoff_out_of_range


def diagnose_impossible_sign(problem: Problem, start: Economy, subject: str) -> SolveError | None:
    """Returns the error for the first equation that the signs of its terms rule out, or None.

    `start` supplies the data, and `subject` names what is being solved, for the message.
    """
    for equation in problem.equations:
        terms = sympy.Add.make_args(equation.left - equation.right)
        varying = sympy.Add(*(term for term in terms if problem.depends_on_unknowns(term)))
        constant = sympy.Add(*(term for term in terms if not problem.depends_on_unknowns(term)))
        if varying == 0:
            continue
        with equation.origin.error_location():
            if constant == 0:
                error = _diagnose_negative_factor(equation, problem, start, subject)
            else:
                error = _diagnose_constant_term(equation, varying, constant, problem, start, subject)
        if error:
            return error
    return None


def _diagnose_constant_term(
    equation: Equation, varying: Expr, constant: Expr, problem: Problem, start: Economy, subject: str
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
    varying_text, value = shorten(printer(varying.xreplace(dict.fromkeys(gaps, ZERO)))), f"{targets[row]:.6g}"
    if not target.is_Number:
        value = f"`{shorten(printer(target))}`, which is {value}"
    impossible_sign, limit = ("negative", "most") if signs[row] > 0 else ("positive", "least")
    verb = f"holds it to at {limit}" if gaps else "sets it to"
    message = (
        f"no solution for {subject}: `{varying_text}` cannot be {impossible_sign}, "
        f"but {equation.origin.label} {verb} {value}{evaluator.describe(row)}"
    )
    return SolveError(message, equation.origin.span, _sign_hint(len(rows)))


def _diagnose_negative_factor(equation: Equation, problem: Problem, start: Economy, subject: str) -> SolveError | None:
    """Returns the error for an equation whose sides have opposite signs because of a negative parameter, or None.

    An example is `y = a * x` with `x` and `y` declared positive and `a` negative. One side must be a plain variable or
    parameter, and the negative parameter must be a factor of a side.
    """
    sides = equation.left, equation.right
    if not any(isinstance(side, Ref) for side in sides):
        return None
    evaluator = start.evaluator(equation.domain)
    left_signs, right_signs = (_infer_signs(side, evaluator, problem) for side in sides)
    rows = np.flatnonzero(left_signs * right_signs < 0)
    if not len(rows):
        return None
    factors = (factor for side in sides for factor in sympy.Mul.make_args(side))
    for factor in (x for x in factors if not x.is_Number and not problem.depends_on_unknowns(x)):
        if (value := evaluator.numbers(factor)[rows[0]]) < 0:
            text = shorten(Printer(start.model.sets, equation.domain.letters)(factor))
            message = (
                f"no solution for {subject}: the sides of {equation.origin.label} have opposite signs"
                f"{evaluator.describe(rows[0])}, since `{text}` is {value:.6g}"
            )
            return SolveError(message, equation.origin.span, _sign_hint(len(rows)))
    return None


def _sign_hint(row_count: int) -> str:
    """Returns the advice for an equation that has an impossible sign in `row_count` rows."""
    more = f"So it is in {pluralize(row_count - 1, 'more row')}. " if row_count > 1 else ""
    return f"{more}Correct the value, leave such rows out with `where`, or widen the bounds of the variables."


def _infer_signs(expression: Expr, evaluator: BaseEvaluator, problem: Problem) -> FloatArray:
    """Returns, for each row, the sign that `expression` has whatever values the unknowns take within their bounds.

    The sign is 1 if the value is never negative, -1 if it is never positive, and 0 if it is always zero. It is NaN if
    it cannot be inferred from the signs of the parts.
    """
    undetermined = np.full(evaluator.frame.size, np.nan)
    if not problem.depends_on_unknowns(expression):
        return np.sign(evaluator.numbers(expression))
    if isinstance(expression, Ref):
        unknown = problem.unknowns[expression.target]
        lower = unknown.domain.instantiate(unknown.bounds.lower, expression.indices)
        upper = unknown.domain.instantiate(unknown.bounds.upper, expression.indices)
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
    if find_costly_exclusion(expression, evaluator):
        return undetermined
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


def diagnose_nonfinite_equation(
    problem: Problem, start: Economy, subject: str, only_permanent: bool
) -> SolveError | None:
    """Returns the error for the first equation that has no finite value where the search starts, or None.

    Args:
        problem: The equations to evaluate.
        start: The economy that holds the starting values of the unknowns.
        subject: Names what is being solved, for the message.
        only_permanent: Whether to report only a failure that no other values of the unknowns could mend.
    """
    for equation in problem.equations:
        with equation.origin.error_location():
            for side in (equation.left, equation.right):
                if error := _diagnose_side(side, equation, problem, start, subject, only_permanent):
                    return error
    return None


def _diagnose_side(
    side: Expr, equation: Equation, problem: Problem, start: Economy, subject: str, only_permanent: bool
) -> SolveError | None:
    """Returns the error for the first row in which `side`, one side of `equation`, is not finite at `start`.

    Returns None if every row is finite, or if no subexpression can be blamed. With `only_permanent`, it also returns
    None if other values of the unknowns might make the side finite.
    """
    evaluator, origin = start.evaluator(equation.domain), equation.origin
    rows = np.flatnonzero(~np.isfinite(evaluator.numbers(side)))
    cause = find_nonfinite_subexpression(side, evaluator.only(rows[:1])) if len(rows) else None
    if cause is None:
        return None
    depends_on_unknowns = problem.depends_on_unknowns(first_operand(cause.expression))
    if only_permanent and (depends_on_unknowns or _branches_on_unknowns(side, problem)):
        return None
    is_integral = problem.depends_on_unknowns(cause.expression) and _has_tail_integral(cause.expression)
    if is_integral and (error := diagnose_cutoff_out_of_range([(origin.span, origin.label)], start.model, subject)):
        return error
    message = f"no solution found for {subject}: {origin.label} {describe_nonfinite(cause, equation.domain)}"
    hint = f"It has no value in {pluralize(len(rows), 'row')}. " if len(rows) > 1 else ""
    if depends_on_unknowns:
        hint += "That is so where the search starts. Give the variables bounds within which it has a value."
    else:
        hint += "Correct the value, leave such rows out with `where`, or guard the term: `... if condition else 0`."
    return SolveError(message, origin.span, hint)


def _has_tail_integral(expression: Expr) -> bool:
    """Returns whether `expression` contains an integral over the part of a continuum that lies beyond a cutoff.

    Such an integral has already been replaced by its closed form. It is recognised by a normal distribution function or
    by the constant `FAR_CUTOFF`.
    """
    leaves = all_leaves(expression)
    has_far_cutoff = any(operand.has(FAR_CUTOFF, -FAR_CUTOFF) for leaf in leaves for operand in leaf.operands)
    return has_far_cutoff or any(is_op(leaf, "ndtr", "ndtr2") for leaf in leaves)


def _branches_on_unknowns(expression: Expr, problem: Problem) -> bool:
    """Returns whether an unknown decides which branch of an `if`, or which terms of a sum, are read."""
    leaves = all_leaves(expression)
    conditions = [leaf.operands[0] for leaf in leaves if is_op(leaf, "if")]
    conditions += [condition for leaf in leaves if isinstance(leaf, Reduce) for condition in leaf.body.conditions]
    return any(map(problem.depends_on_unknowns, conditions))


def describe_nonfinite_report(report: Quantity, economy: Economy) -> str:
    """Returns a phrase that says why a scalar report is not finite, or "" if there is nothing useful to say.

    A phrase is given only if the cause is a power or a logarithm in one term of a sum, such as `log(x[f])` for one
    firm. The user sees only the total, and could not tell which term is at fault.
    """
    formula, domain = report.value, report.domain
    if formula is None or domain.letters or any(is_op(leaf, *RESPONSE_OPERATORS) for leaf in all_leaves(formula)):
        return ""
    with suppress(ModelError, KeyError):
        cause = find_nonfinite_subexpression(formula, economy.evaluator(domain))
        if cause and letters_in(cause.expression) and isinstance(cause.expression, sympy.Pow | sympy.log):
            return describe_nonfinite(cause, domain)
    return ""
