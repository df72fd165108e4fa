"""Operators and elementwise functions, as templates."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce

import sympy

from .nodes import COMPARISONS, ONE, ZERO, Expr, Op, all_of, any_of, choice, is_op
from .rewrite import logarithm

_EXACT_BELOW = 1e15
USE_CES = (
    "If this is a CES aggregate at an elasticity of 1, write it as `ces(rho, weight[f], x[f] for f in SET)` or\n"
    "`ces(rho, a, K, 1 - a, L)`, which is Cobb-Douglas at rho = 0. Otherwise guard the power: `... if condition else ...`."
)


def number(value: float) -> Expr:
    return sympy.Integer(int(value)) if abs(value) < _EXACT_BELOW and value == int(value) else sympy.Float(value)


def power(base: Expr, exponent: Expr) -> Expr:
    if is_undefined(base) or is_undefined(exponent):
        # Otherwise a base of 1 or an exponent of 0 would hide it.
        return sympy.nan
    # SymPy would work out exact powers and roots of integers, in unbounded time.
    if exponent.is_Rational and (abs(exponent.p) > 64 or exponent.q > 64):
        exponent = sympy.Float(exponent)
    if base.is_Number and exponent.is_Number:
        try:
            return number(math.pow(float(base), float(exponent)))
        except (ValueError, OverflowError):
            return sympy.nan
    return base**exponent


def is_undefined(expression: Expr) -> bool:
    return bool(expression.has(sympy.nan, sympy.zoo, sympy.I, sympy.AccumBounds))


def _truth(value: Expr) -> Expr:
    return value if value in (0, 1) or is_op(value, "and", "or") else Op("!=", value, 0)


def _comparison(sign: str, left: Expr, right: Expr) -> Expr:
    """`abs(x) > 0` is written as `x != 0`, which shows that the one point `x = 0` is set apart."""
    value, zero, order = (left, right, sign) if ">" in sign or right == ZERO else (right, left, sign.replace("<", ">"))
    if zero == ZERO and order in (">", "<=") and is_op(value, "if") and value == absolute(value.operands[2]):
        return Op("!=" if order == ">" else "==", value.operands[2], ZERO)
    return Op(sign, left, right)


BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a * b**-1,
    "^": power,
    "and": lambda a, b: _truth(all_of(a, b)),
    "or": lambda a, b: _truth(any_of(a, b)),
    **{sign: partial(_comparison, sign) for sign in COMPARISONS},
}
UNARY: dict[str, Callable[[Expr], Expr]] = {"+": lambda a: a, "-": lambda a: -a, "not": partial(Op, "not")}


def stable_log(value: Expr) -> Expr:
    """In a likelihood, a factorial overflows and a normal's tail underflows long before their logs do."""
    if is_op(value, "ndtr"):
        return Op("log_ndtr", *value.operands)
    return Op("gammaln", *value.operands) if is_op(value, "gamma") else logarithm(value)


def absolute(value: Expr) -> Expr:
    """Returns `abs(value)` as a choice between two branches, so that its kink is seen like any other."""
    return choice(Op("<", value, 0), -value, value)


def extreme(name: str, values: list[Expr]) -> Expr:
    """`min(a, b, ...)` or `max(a, b, ...)`."""
    return reduce(lambda a, b: choice(Op("<=" if name == "min" else ">=", a, b), a, b), values)


def clipped(value: Expr, lower: Expr = ZERO, upper: Expr = ONE) -> Expr:
    return extreme("min", [extreme("max", [value, lower]), upper])
