"""The size of an expression's terms, which errors and gains are measured against."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import sympy

from .nodes import CACHE_SIZE, OPAQUE, Expr, Op, Reduce, if_else, is_op, is_sum


@lru_cache(CACHE_SIZE)
def magnitude(expression: Expr) -> Expr:
    """Returns a template for the size of the terms before they cancel: `|a| + |b| * |c|` for `a - b * c`.

    The rounding error of the expression is about machine epsilon times this, even where its value is near zero.
    """
    if isinstance(expression, sympy.Add | sympy.Mul):
        return expression.func(*map(magnitude, expression.args))
    if is_sum(expression):
        body = expression.body
        return Reduce(replace(body, operands=(magnitude(body.operands[0]),)), expression.indices)
    if is_op(expression, "if"):
        return if_else(expression.operands[0], *map(magnitude, expression.operands[1:]))
    if is_op(expression, OPAQUE):
        return magnitude(expression.operands[0])
    if isinstance(expression, sympy.Pow) and expression.exp.is_Integer and expression.exp > 0:
        return magnitude(expression.base) ** expression.exp
    if isinstance(expression, sympy.log) or is_op(expression, "sin", "cos"):
        # These pass through zero where their argument does not, so its relative error is an absolute one in them.
        return Op("abs", expression) + 1
    return abs(expression) if expression.is_Number else Op("abs", expression)
