"""Builds the templates of the language's numbers, operators and elementwise functions, and of their magnitudes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial, reduce

import sympy

from .algebra import add, divide, is_undefined, logarithm, multiply, negate, raise_to, shared, subtract, with_arguments
from .nodes import CACHE_SIZE, COMPARISONS, ONE, OPAQUE, ZERO, Expr, Op, Reduce, all_of, any_of, if_else, is_op, is_sum

# Whole numbers below this become exact integers. Above 2^53, about 9e15, every float is whole, whatever was meant.
_MAX_EXACT_INTEGER = 1e15
# A rational exponent with a larger numerator or denominator becomes a float, since SymPy would work out exact powers
# and roots of integers in unbounded time. Those that people write stay exact, so that they cancel.
_MAX_EXACT_EXPONENT = 64
# The hint for an exponent that divides by zero.
USE_CES_HINT = (
    "If this is a CES aggregate at an elasticity of 1, write it as `ces(rho, weight[f], x[f] for f in SET)` or\n"
    "`ces(rho, a, K, 1 - a, L)`, which is Cobb-Douglas at rho = 0. "
    "Otherwise guard the power: `... if condition else ...`."
)


def number_template(value: float) -> Expr:
    """Returns the template of a constant: an exact integer if it is whole, and otherwise a float."""
    is_whole = abs(value) < _MAX_EXACT_INTEGER and value == int(value)
    return sympy.Integer(int(value)) if is_whole else sympy.Float(value)


def power(base: Expr, exponent: Expr) -> Expr:
    """Returns the template of `base^exponent`. For two numbers it is NaN if the result is not real, or overflows."""
    if is_undefined(base) or is_undefined(exponent):
        # Otherwise a base of 1 or an exponent of 0 would hide it.
        return sympy.nan
    if isinstance(exponent, sympy.Rational) and max(abs(exponent.p), exponent.q) > _MAX_EXACT_EXPONENT:
        exponent = sympy.Float(exponent)
    if base.is_Number and exponent.is_Number:
        try:
            return number_template(math.pow(float(base), float(exponent)))
        except (ValueError, OverflowError):
            return sympy.nan
    return raise_to(base, exponent)


def _as_zero_or_one(value: Expr) -> Expr:
    """Returns a template that is 1 where `value` is not 0, and 0 elsewhere.

    This is needed because `all_of` and `any_of` may simplify to a single operand, which can have any value.
    """
    return value if value in (0, 1) or is_op(value, "and", "or") else Op("!=", value, 0)


def _comparison(operator: str, left: Expr, right: Expr) -> Expr:
    """Returns the template of `left operator right`.

    `abs(x) > 0` becomes `x != 0`, and `abs(x) <= 0` becomes `x == 0`. Later stages can then see that the condition
    singles out one point.
    """
    # `0 < abs(x)` is turned round, so that one test covers both orders.
    if ">" in operator or right == ZERO:
        value, relation, threshold = left, operator, right
    else:
        value, relation, threshold = right, operator.replace("<", ">"), left
    # `absolute(x)` is an `if` whose last operand is `x`.
    if threshold == ZERO and relation in (">", "<=") and is_op(value, "if") and value == absolute(value.operands[2]):
        return Op("!=" if relation == ">" else "==", value.operands[2], ZERO)
    return Op(operator, left, right)


BINARY_OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": power,
    "and": lambda a, b: _as_zero_or_one(all_of(a, b)),
    "or": lambda a, b: _as_zero_or_one(any_of(a, b)),
    **{operator: partial(_comparison, operator) for operator in COMPARISONS},
}
UNARY_OPERATORS: dict[str, Callable[[Expr], Expr]] = {"+": lambda a: a, "-": negate, "not": partial(Op, "not")}


def stable_log(value: Expr) -> Expr:
    """Returns the template of `log(value)`, in a form that stays accurate for a normal CDF or a gamma function.

    These two become the operators `log_ndtr` and `gammaln`. In a likelihood, a factorial overflows and a normal's tail
    underflows long before their logs do.
    """
    if is_op(value, "ndtr"):
        return Op("log_ndtr", *value.operands)
    return Op("gammaln", *value.operands) if is_op(value, "gamma") else logarithm(value)


def absolute(value: Expr) -> Expr:
    """Returns `abs(value)` as `-value if value < 0 else value`, so that later stages treat its kink as any `if`."""
    return if_else(Op("<", value, 0), negate(value), value)


def min_or_max(name: str, values: Iterable[Expr]) -> Expr:
    """Returns the least of the values if `name` is "min", and the greatest if it is "max", as nested `if`s."""
    operator = "<=" if name == "min" else ">="
    return reduce(lambda a, b: if_else(Op(operator, a, b), a, b), values)


def minimum(*values: Expr) -> Expr:
    """Returns the template of `min(a, b, ...)`."""
    return min_or_max("min", values)


def maximum(*values: Expr) -> Expr:
    """Returns the template of `max(a, b, ...)`."""
    return min_or_max("max", values)


def clip(value: Expr, lower: Expr = ZERO, upper: Expr = ONE) -> Expr:
    """Returns the template of the value, limited to the interval from `lower` to `upper`."""
    return minimum(maximum(value, lower), upper)


@lru_cache(CACHE_SIZE)
def magnitude(expression: Expr) -> Expr:
    """Returns a template for the size of the terms before they cancel: `|a| + |b| * |c|` for `a - b * c`.

    The rounding error of the expression is about machine epsilon times this, even where its value is near zero.
    """
    if isinstance(expression, sympy.Add | sympy.Mul):
        return with_arguments(expression, map(magnitude, expression.args))
    if is_sum(expression):
        body = expression.body
        return Reduce(replace(body, operands=(magnitude(body.operands[0]),)), expression.indices)
    if is_op(expression, "if"):
        return if_else(expression.operands[0], *map(magnitude, expression.operands[1:]))
    if is_op(expression, OPAQUE):
        return shared(magnitude(expression.operands[0]))
    if isinstance(expression, sympy.Pow) and expression.exp.is_Integer and expression.exp > 0:
        return raise_to(magnitude(expression.base), expression.exp)
    if isinstance(expression, sympy.log) or is_op(expression, "sin", "cos"):
        # These pass through zero where their argument does not, so its relative error is an absolute one in them.
        return Op("abs", expression) + 1
    return abs(expression) if expression.is_Number else Op("abs", expression)
