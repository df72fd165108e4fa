"""Finds out whether a value is infinite or NaN because some number does not fit in a double, and says which number."""

from collections.abc import Iterator

import numpy as np
import sympy

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.values import is_text
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Expr, Ref, is_op
from hfdsl.support.array_types import Array, BoolArray
from .base import BaseEvaluator
from .nonfinite import Subexpression

_TOO_LARGE = "too large for a floating-point number"


@np.errstate(all="ignore")
def describe_overflow(formula: Expr, evaluator: BaseEvaluator) -> str:
    """Returns a phrase such as "is about 2.0e+434 for firm 3, too large for a floating-point number".

    The evaluator holds the rows in which `formula` is not finite. The phrase is about the first overflow that is found
    there, in the formula or in that of a parameter which it reads. It is "" if the rows have other causes, such as a
    missing value or a division by zero.
    """
    return next(_describe_overflows(Subexpression(formula, evaluator, evaluator.frame.origins)), "")


def _describe_overflows(stored: Subexpression, name: str = "", zero_matters: bool = False) -> Iterator[str]:
    """Yields the phrases for the formula of a quantity, whose values are rounded to doubles when they are stored.

    `name` is that of the quantity, or "" for the one that the phrases are about. `zero_matters` says whether a
    power or a logarithm reads it, which can turn an underflow into infinity.
    """
    values = _values_of(stored)
    if is_text(values):
        return
    rounded = extended.narrow(values)
    is_lost = extended.is_out_of_range(values) & _is_suspect(rounded, zero_matters)
    if is_lost.any():
        row = int(is_lost.argmax())
        verb = f"reads `{name}`, which is" if name else "is"
        fault = _TOO_LARGE if rounded[row] else "so small that it is stored as 0"
        yield f"{verb} about {_format_number(values, row)}{stored.evaluator.describe(row)}, {fault}"
    yield from _search_below(stored, zero_matters)


def _search_below(part: Subexpression, zero_matters: bool) -> Iterator[str]:
    """Yields the phrases for what `part` reads in its suspect rows, and for its own operation if that overflows."""
    expression, values = part.expression, _values_of(part)
    if is_text(values) or is_op(expression, *RESPONSE_OPERATORS):
        return
    rows = np.flatnonzero(_is_suspect(values, zero_matters))
    if not len(rows):
        return
    part = part.only(rows)
    if isinstance(expression, Ref):
        if (formula := part.formula()) and part.evaluator.economy.follows_formula(expression.target):
            yield from _describe_overflows(formula, expression.target, zero_matters)
        return
    for operand in part.operands():
        yield from _search_below(operand, zero_matters or isinstance(expression, sympy.Pow | sympy.log))
    # These can overflow even in the extended range, or are computed in doubles.
    is_gamma = is_op(expression, "gamma")
    if is_gamma or isinstance(expression, sympy.exp | sympy.Pow):
        overflows = np.isinf(extended.unscaled(values[rows]))
        for operand in part.operands():
            signs = extended.unscaled(_values_of(operand))
            # Infinity is the true value of a division by zero, and of `gamma` at its poles.
            overflows &= np.isfinite(signs) & (signs > 0 if is_gamma else signs != 0)
        if overflows.any():
            kind = "a gamma function" if is_gamma else "a power"
            yield f"takes {kind} that is {_TOO_LARGE}{part.evaluator.describe(overflows.argmax())}"


def _values_of(part: Subexpression) -> Array:
    return np.broadcast_to(part.evaluator.extended_values(part.expression), part.evaluator.frame.size)


def _is_suspect(values: Array, zero_matters: bool) -> BoolArray:
    """Returns a mask of what an overflow or an underflow may have left: NaN, infinity and, if it matters, zero."""
    return ~np.isfinite(extended.unscaled(values)) | (zero_matters & (extended.unscaled(values) == 0))


def _format_number(values: Array, row: int) -> str:
    """Returns one number of an extended array with two digits, as in "2.0e+434"."""
    mantissas, exponents = extended.split(values)
    return f"{float(mantissas[row]) * sympy.Float(2) ** int(exponents[row]):.1e}"
