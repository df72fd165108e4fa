"""The size of an expression's terms, which errors and gains are measured against."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import sympy

from .nodes import CACHE_SIZE, OPAQUE, Expr, Op, Reduce, choice, is_op, is_sum


@lru_cache(CACHE_SIZE)
def magnitude(e: Expr) -> Expr:
    """The size of the terms before they cancel, which rounding errors are relative to."""
    if e.is_Add or e.is_Mul:
        return e.func(*map(magnitude, e.args))
    if is_sum(e):
        return Reduce(replace(e.rule, operands=(magnitude(e.rule.operands[0]),)), e.indices)
    if is_op(e, "if"):
        return choice(e.operands[0], *map(magnitude, e.operands[1:]))
    if is_op(e, OPAQUE):
        return magnitude(e.operands[0])
    if e.is_Pow and e.exp.is_Integer and e.exp > 0:
        return magnitude(e.base) ** e.exp
    if isinstance(e, sympy.log) or is_op(e, "sin", "cos"):
        return Op("abs", e) + 1
    return abs(e) if e.is_Number else Op("abs", e)
