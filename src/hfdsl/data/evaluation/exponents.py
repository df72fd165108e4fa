"""Evaluates powers, and catches a division by zero in an exponent, such as `1 / (sigma - 1)` at `sigma = 1`.

Floating point would hide it, since 1 to any power is 1, and other bases give 0 or infinity without complaint.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from hfdsl.data.arrays.values import Need
from hfdsl.model.ir.arithmetic import USE_CES_HINT
from hfdsl.model.ir.nodes import CACHE_SIZE, OPAQUE, Expr, Op, Ref, children, is_op
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import letters_in, names_in, substitute_indices
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .base import BaseEvaluator
from .nonfinite import Subexpression, first_operand, walk_nonfinite


class ExponentError(EvaluationError):
    """An exponent divides by a value that is zero and is not solved for."""


def evaluate_power(power: sympy.Pow, evaluator: BaseEvaluator) -> Array:
    """Returns the power's values, with NaN where its exponent is NaN or divides by zero. May raise `ExponentError`."""
    base, exponent = evaluator.operand_numbers(power.base), evaluator.operand_numbers(power.exp)
    values = np.power(base, exponent)
    if power.exp.is_Number or np.isfinite(exponent).all():
        return values
    return np.where(np.isnan(exponent) | _find_division_by_zero(power.exp, evaluator), np.nan, values)


def check_exponents(expression: Expr, evaluator: BaseEvaluator, depends_on_unknowns: Callable[[Expr], bool]) -> None:
    """Raises `ExponentError` if an exponent of pure data divides by zero. A compiled kernel would not notice."""
    for exponent in _exponents_in(expression):
        if (
            not depends_on_unknowns(exponent)
            and not np.isfinite(evaluator.compact_values(exponent, numeric=True)).all()
        ):
            _find_division_by_zero(exponent, evaluator)


@lru_cache(CACHE_SIZE)
def _exponents_in(expression: Expr) -> tuple[Expr, ...]:
    """Returns the distinct exponents that are not plain numbers, leaving out those inside sums and functions."""
    exponents = [expression.exp] if isinstance(expression, sympy.Pow) and not expression.exp.is_Number else []
    for operand in expression.operands if is_op(expression, OPAQUE) else children(expression):
        exponents += _exponents_in(operand)
    return tuple(dict.fromkeys(exponents))


def _find_division_by_zero(exponent: Expr, evaluator: BaseEvaluator) -> BoolArray:
    """Returns a mask of the rows in which the exponent divides by zero. A parameter that is `inf` is no such division.

    Under `Need.ALL`, a divisor of parameters alone raises `ExponentError`. A variable may only be passing through zero.
    """
    divides_by_zero, quantities = np.zeros(evaluator.frame.size, bool), evaluator.economy.model.quantities
    whole = Subexpression(exponent, evaluator, np.arange(evaluator.frame.size))
    for part in list(walk_nonfinite(whole, _parts_that_may_divide)):
        if len(rows := _rows_with_zero_divisor(part)):
            divisor = first_operand(part.expression)
            if evaluator.need is Need.ALL and all(quantities[name].role == "param" for name in names_in(divisor)):
                raise _build_exponent_error(divisor, part.evaluator.only(rows[:1]))
            divides_by_zero[part.root_rows[rows]] = True
    return divides_by_zero


def _rows_with_zero_divisor(part: Subexpression) -> IntArray:
    """Returns the rows in which the part is itself a negative power of zero, which is how SymPy writes a division."""
    power, numbers = part.expression, part.evaluator.numbers
    if not isinstance(power, sympy.Pow):
        return np.zeros(0, int)
    return np.flatnonzero((numbers(power.base) == 0) & (numbers(power.exp) < 0))


def _parts_that_may_divide(part: Subexpression) -> Iterator[Subexpression]:
    """Yields where to look for a division by zero below a part: arithmetic, sums, branches and parameters' formulas."""
    expression = part.expression
    if isinstance(expression, Ref):
        if (formula := part.formula()) and part.evaluator.economy.follows_formula(expression.target):
            yield replace(formula, evaluator=part.evaluator.lenient())
    elif is_op(expression, "if"):
        # The condition is not searched, and where it is undecided the first branch is.
        condition, value, otherwise = expression.operands
        is_false = part.evaluator.numbers(condition) == 0
        yield part.child(value).only(np.flatnonzero(~is_false))
        yield part.child(otherwise).only(np.flatnonzero(is_false))
    elif is_op(expression, OPAQUE) or not (isinstance(expression, Op) or len(_rows_with_zero_divisor(part))):
        yield from part.operands()


def _build_exponent_error(divisor: Expr, row: BaseEvaluator) -> ExponentError:
    """Returns the error for a divisor that is zero in the evaluator's one row."""
    sets = row.economy.model.sets
    shown_letters = {letter: letter for letter in row.frame.columns if letter in letters_in(divisor)}
    for letter in shown_letters:
        # Inside a sum the letters have no names of the user's.
        if letter.name.startswith("#") and letter.set in sets:
            shown_letters[letter] = sets[letter.set].letter
    text = Printer(sets, shown_letters.values())(substitute_indices(divisor, shown_letters))
    place = row.describe_letters(shown_letters)
    return ExponentError(f"an exponent divides by `{text}`, which is 0{place}", hint=USE_CES_HINT)
