"""Turns a comparison on a continuum into a *cutoff*: a linear form in the draws that is positive where it holds.

Parameters have no values yet, so no sign is known. Each case, such as a coefficient that is negative or zero, becomes
an `if` inside the cutoff's coefficients. A comparison that has one outcome for all firms gets the constant `+-FAR`.
"""

from __future__ import annotations

from itertools import permutations

import sympy

from hfdsl.derive.symbolic.linear_systems import is_identically_zero
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, Op, Text, all_of, children, if_else, is_op, opaque
from .expansion import (
    Expansion,
    ExponentialTerm,
    Polynomial,
    polynomial_expression,
    scale_polynomial,
    subtract_polynomials,
)

# Stands for infinity in a cutoff: no probability lies this many standard deviations out. A true infinity would turn
# into NaN where it meets a zero.
FAR_CUTOFF = sympy.Integer(10**5)
# A discriminant below this times b^2 is a few hundred rounding errors at most, so the two roots count as one.
_DOUBLE_ROOT_TOLERANCE = 1e-13
# The operators behind uniform and beta draws, with their inverses. Each rises from 0 to 1 in its last operand.
_UNIT_INTERVAL_INVERSES = {"ndtr": "ndtri", "betaincinv": "betainc"}


def find_cutoff(gap: Expr, expansion: Expansion) -> Polynomial | None:
    """Returns a linear form in the draws that has the sign of `gap`, or None if none is found.

    If `a` and `b` have opposite signs, `a * exp(L) + b` has the sign of `sign(a - b) * (L + log(-a / b))`. Otherwise it
    has that of `a + b` for every firm. Any other gap must be linear, or a monotone function of one of these forms.
    """
    two_terms = expansion.exponential_plus_constant(gap)
    # What holds an exponential is not linear, and finding that out by cancelling is slow.
    if not (two_terms and two_terms.exponent) and (cutoff := expansion.linear_form(gap)) is not None:
        return cutoff
    if not two_terms:
        return _invert_monotone(gap, ZERO, expansion) or _invert_monotone(expansion.expand(gap), ZERO, expansion)
    a, b, exponent = two_terms
    if b == ZERO:
        return {ONE: a}
    sign = _sign(a - b)
    constant = if_else(Op("<", a * b, 0), sign * sympy.log(opaque(-a / b)), FAR_CUTOFF * _sign(a + b))
    return {**scale_polynomial(exponent, sign), ONE: constant}


def _plus_or_minus_one(test: Expr) -> Expr:
    """Returns 1 where the test holds and -1 elsewhere.

    Estimation recognizes this form as a sign. It takes any other choice between numbers for a step, and would give up
    its exact derivatives.
    """
    return if_else(test, ONE, -ONE)


def _sign(value: Expr) -> Expr:
    """Returns the sign: 1, 0 or -1. The 0 makes a cutoff flat where both sides are equal for every firm."""
    return opaque((_plus_or_minus_one(Op(">", value, 0)) + _plus_or_minus_one(Op(">=", value, 0))) / 2)


def _invert_monotone(expression: Expr, level: Expr, expansion: Expansion) -> Polynomial | None:
    """Returns the cutoff for `expression - level`, by moving the outermost operation to the side of the level.

    The level holds no draw. The operation must be monotone in the only operand that does, or the result is None.
    """
    operands = expression.operands if isinstance(expression, Op) else children(expression)
    varying, constants = [x for x in operands if expansion.varies(x)], [x for x in operands if not expansion.varies(x)]
    if len(varying) != 1:
        return None
    inner, is_positive = varying[0], Op(">", level, 0)

    def cutoff_at(threshold: Expr, is_in_range: Expr, otherwise: Expr, sign: Expr = ONE) -> Polynomial | None:
        """Returns the cutoff for `sign * (inner - threshold)`, with the constant `otherwise` where not in range."""
        if not (cutoff := find_cutoff(inner - threshold, expansion)):
            return cutoff
        return {**scale_polynomial(cutoff, sign), ONE: if_else(is_in_range, sign * cutoff.get(ONE, ZERO), otherwise)}

    if expression.is_Add or is_op(expression, OPAQUE):
        return _invert_monotone(inner, level - sympy.Add(*constants), expansion)
    if expression.is_Mul:
        factor = sympy.Mul(*constants)
        is_flat = Op("==", factor, 0)
        if not (cutoff := _invert_monotone(inner, opaque(level / if_else(is_flat, ONE, factor)), expansion)):
            return cutoff
        constant = if_else(is_flat, -FAR_CUTOFF * _sign(level), _sign(factor) * cutoff.get(ONE, ZERO))
        return {**scale_polynomial(cutoff, _sign(factor)), ONE: constant}
    if is_op(expression, *_UNIT_INTERVAL_INVERSES) and inner == operands[-1]:
        is_in_range = all_of(is_positive, Op("<", level, 1))
        inverse = _UNIT_INTERVAL_INVERSES[expression.operator]
        threshold = Op(inverse, *constants, if_else(is_in_range, level, sympy.S.Half))
        return cutoff_at(threshold, is_in_range, if_else(is_positive, -FAR_CUTOFF, FAR_CUTOFF))
    if isinstance(expression, sympy.log):
        return find_cutoff(inner - sympy.exp(level), expansion)
    if isinstance(expression, sympy.exp):
        return cutoff_at(sympy.log(if_else(is_positive, level, ONE)), is_positive, FAR_CUTOFF)
    # A square is left to `factor_quadratic`, which allows a negative base.
    if not isinstance(expression, sympy.Pow) or inner != expression.base or expression.exp == 2:
        return None
    if (is_nonnegative := _nonnegativity_condition(inner, expansion)) is None:
        return None
    is_flat = Op("==", expression.exp, 0)
    root = opaque(if_else(is_positive, level, ONE) ** (1 / if_else(is_flat, ONE, expression.exp)))
    if not (cutoff := cutoff_at(root, is_positive, FAR_CUTOFF, _sign(expression.exp))):
        return cutoff
    error = Op("invalid", Text("a condition on a continuum takes a power of what is negative for some firms"))
    return {
        **cutoff,
        ONE: if_else(is_nonnegative, if_else(is_flat, -FAR_CUTOFF * _sign(level - 1), cutoff[ONE]), error),
    }


def _nonnegativity_condition(expression: Expr, expansion: Expansion) -> Expr | None:
    """Returns a condition, free of draws, under which the expression is never negative, or None if none is known."""
    terms = expansion.terms(expression)
    constant = sympy.Add(*(term.coefficient for term in terms if term.rest == ONE and not term.exponent))
    varying = [term for term in terms if term.rest != ONE or term.exponent]
    if len(varying) == 1 and not varying[0].exponent and is_op(varying[0].rest, *_UNIT_INTERVAL_INVERSES):
        # It is linear in something between 0 and 1, so its two ends decide.
        return all_of(Op(">=", constant, 0), Op(">=", constant + varying[0].coefficient, 0))
    bases = [x.base if isinstance(x, sympy.Pow) else x for term in varying for x in sympy.Mul.make_args(term.rest)]
    if all(base == ONE or isinstance(base, sympy.exp) or is_op(base, *_UNIT_INTERVAL_INVERSES) for base in bases):
        return all_of(*(Op(">=", term.coefficient, 0) for term in terms))
    if len(terms) != 1 or not isinstance(power := terms[0].rest, sympy.Pow):
        return None
    base_condition = _nonnegativity_condition(power.base, expansion)
    return None if base_condition is None else all_of(base_condition, Op(">=", terms[0].coefficient, 0))


def factor_quadratic(gap: Expr, expansion: Expansion) -> tuple[Expr, Expr] | None:
    """Returns two factors, linear in some `x`, whose product has the sign of `gap`, or None if that is no quadratic.

    With distinct roots, `a x^2 + b x + c = (a x - q) (x - c / q)`, where `q = -(b + sign(b) sqrt(b^2 - 4 a c)) / 2`.
    Nothing cancels in this form of the roots, and it allows `a = 0`. Without distinct roots, the gap has one sign for
    all firms, and the factors are `a` (or `c`, if `a` is 0) and 1.
    """
    if not (quadratic := _as_quadratic(expansion.terms(gap))):
        return None
    x, a, b, c = quadratic
    if is_identically_zero(discriminant := opaque(b**2 - 4 * a * c)):
        return a, ONE
    has_roots = Op(">", discriminant, _DOUBLE_ROOT_TOLERANCE * b**2)
    q = opaque(-(b + _plus_or_minus_one(Op(">=", b, 0)) * sympy.sqrt(discriminant)) / 2)
    leading_coefficient = if_else(Op("==", a, 0), c, a)
    return (
        if_else(has_roots, a, ZERO) * x - if_else(has_roots, q, -leading_coefficient),
        opaque((1 + _plus_or_minus_one(has_roots)) / 2) * x - if_else(has_roots, c / q, -ONE),
    )


def _as_quadratic(terms: list[ExponentialTerm]) -> tuple[Expr, Expr, Expr, Expr] | None:
    """Returns `(x, a, b, c)` such that the terms add up to `a x^2 + b x + c` times a positive factor, or None.

    The three terms' exponents must be evenly spaced, and their rests must be `r^2`, `r` and 1.
    """
    if len(terms) == 2:
        # Supply the missing term, with a coefficient of zero: the linear one, or if that is there the constant.
        roots = [term.rest.base for term in terms if isinstance(term.rest, sympy.Pow) and term.rest.exp == 2]
        if roots:
            has_linear_term = any(term.rest == roots[0] for term in terms)
            terms = [*terms, ExponentialTerm(ZERO, {}, ONE if has_linear_term else roots[0])]
    if len(terms) != 3:
        return None
    for high, middle, low in permutations(terms):
        step = subtract_polynomials(middle.exponent, low.exponent)
        is_evenly_spaced = not subtract_polynomials(subtract_polynomials(high.exponent, middle.exponent), step)
        if is_evenly_spaced and low.rest == ONE and high.rest == middle.rest**2:
            x = sympy.exp(polynomial_expression(step)) * middle.rest
            return x, high.coefficient, middle.coefficient, low.coefficient
    return None
