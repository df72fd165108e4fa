"""Finds where a comparison changes its answer, as a linear form in the draws."""

from __future__ import annotations

from itertools import permutations

import sympy

from hfdsl.derive.symbolic.linear_systems import vanishes
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, Op, Text, all_of, choice, is_op, opaque
from .expansion import Expansion, Polynomial, Term, plus, written

# Stands for infinity in a cutoff: no probability lies this many standard deviations out.
FAR = sympy.Integer(10**5)
_SHARES = ("ndtr", "betaincinv")
# A discriminant this small, next to its terms, is rounding.
_DOUBLE_ROOT = 1e-13


def line_of(gap: Expr, expansion: Expansion) -> Polynomial | None:
    """A linear form in the draws that has the sign of `gap`."""
    ratio = expansion.ratio(gap)
    # What holds an exponential is not linear, and finding that out by cancelling is slow.
    if not (ratio and ratio[2]) and (line := expansion.linear(gap)) is not None:
        return line
    if not ratio:
        return _above(gap, ZERO, expansion) or _above(expansion.whole(gap), ZERO, expansion)
    first, second, line = ratio
    if second == ZERO:
        return {ONE: first}
    sign = _sign(first - second)
    level = sign * sympy.log(opaque(-first / second))
    constant = choice(Op("<", first * second, 0), level, FAR * _sign(first + second))
    return {**plus({}, line, sign), ONE: constant}


def _either(test: Expr) -> Expr:
    """An estimate takes any other choice between numbers for a step, and would give up its exact derivatives."""
    return choice(test, ONE, -ONE)


def _sign(e: Expr) -> Expr:
    """0 at 0: where both sides are equal for every firm the line must be flat, so that the comparison decides the tie."""
    return opaque((_either(Op(">", e, 0)) + _either(Op(">=", e, 0))) / 2)


def _above(e: Expr, level: Expr, expansion: Expansion) -> Polynomial | None:
    """The line for `e - level`, by undoing one monotone operation at a time."""
    parts = e.operands if isinstance(e, Op) else e.args
    varying, others = [x for x in parts if expansion.varies(x)], [x for x in parts if not expansion.varies(x)]
    if len(varying) != 1:
        return None
    inner = varying[0]

    def within(edge: Expr, inside: Expr, outside: Expr, sign: Expr = ONE) -> Polynomial | None:
        """Unless the level is `inside` the range of `e`, the answer is that of `outside` for every firm."""
        line = line_of(inner - edge, expansion)
        return line and {**plus({}, line, sign), ONE: choice(inside, sign * line.get(ONE, ZERO), outside)}

    if e.is_Add or is_op(e, OPAQUE):
        return _above(inner, level - sympy.Add(*others), expansion)
    if e.is_Mul:
        factor = sympy.Mul(*others)
        flat = Op("==", factor, 0)
        line = _above(inner, opaque(level / choice(flat, ONE, factor)), expansion)
        constant = line and choice(flat, -FAR * _sign(level), _sign(factor) * line.get(ONE, ZERO))
        return line and {**plus({}, line, _sign(factor)), ONE: constant}
    positive = Op(">", level, 0)
    if is_op(e, *_SHARES) and inner == parts[-1]:
        inside = all_of(positive, Op("<", level, 1))
        edge = Op("ndtri" if is_op(e, "ndtr") else "betainc", *others, choice(inside, level, sympy.S.Half))
        return within(edge, inside, choice(positive, -FAR, FAR))
    if isinstance(e, sympy.log):
        return line_of(inner - sympy.exp(level), expansion)
    if isinstance(e, sympy.exp):
        return within(sympy.log(choice(positive, level, ONE)), positive, FAR)
    if e.is_Pow and inner == e.base and e.exp != 2 and (safe := _never_negative(inner, expansion)) is not None:
        flat = Op("==", e.exp, 0)
        line = within(
            opaque(choice(positive, level, ONE) ** (1 / choice(flat, ONE, e.exp))), positive, FAR, _sign(e.exp)
        )
        fault = Op("invalid", Text("a condition on a continuum takes a power of what is negative for some firms"))
        constant = line and choice(flat, -FAR * _sign(level - 1), line[ONE])
        return line and {**line, ONE: choice(safe, constant, fault)}
    return None


def _never_negative(e: Expr, expansion: Expansion) -> Expr | None:
    """A condition that reads no draw and makes it so, if one is known."""
    terms = expansion.terms(e)
    constant = sympy.Add(*(x.coefficient for x in terms if x.rest == ONE and not x.exponent))
    rest = [x for x in terms if x.rest != ONE or x.exponent]
    if len(rest) == 1 and not rest[0].exponent and is_op(rest[0].rest, *_SHARES):
        return all_of(Op(">=", constant, 0), Op(">=", constant + rest[0].coefficient, 0))
    bases = [x.base if x.is_Pow else x for term in rest for x in sympy.Mul.make_args(term.rest)]
    if all(x == ONE or isinstance(x, sympy.exp) or is_op(x, *_SHARES) for x in bases):
        return all_of(*(Op(">=", x.coefficient, 0) for x in terms))
    if (
        len(terms) == 1
        and terms[0].rest.is_Pow
        and (safe := _never_negative(terms[0].rest.base, expansion)) is not None
    ):
        return all_of(safe, Op(">=", terms[0].coefficient, 0))
    return None


def factored(gap: Expr, expansion: Expansion) -> tuple[Expr, Expr] | None:
    """Two simpler expressions whose product has the sign of `gap`, if that is quadratic in something."""
    if not (found := _quadratic(expansion.terms(gap))):
        return None
    x, a, b, c = found
    if vanishes(discriminant := opaque(b**2 - 4 * a * c)):
        return a, ONE
    distinct = Op(">", discriminant, _DOUBLE_ROOT * b**2)
    # The roots are `half / a` and `c / half`, in which nothing cancels.
    half = opaque(-(b + _either(Op(">=", b, 0)) * sympy.sqrt(discriminant)) / 2)
    everywhere = choice(Op("==", a, 0), c, a)
    return (
        choice(distinct, a, ZERO) * x - choice(distinct, half, -everywhere),
        opaque((1 + _either(distinct)) / 2) * x - choice(distinct, c / half, -ONE),
    )


def _quadratic(terms: list[Term]) -> tuple[Expr, Expr, Expr, Expr] | None:
    """`x` and the coefficients of `a * x^2 + b * x + c`, which is the terms' sum up to a positive factor."""
    if len(terms) == 2:
        square = next((x for x in terms if x.rest.is_Pow and x.rest.exp == 2), None)
        terms = [*terms, Term(ZERO, {}, square.rest.base)] if square else []
        terms = [*terms[:2], Term(ZERO, {})] if terms and terms[2].rest in (x.rest for x in terms[:2]) else terms
    for high, middle, low in permutations(terms) if len(terms) == 3 else ():
        step = plus(middle.exponent, low.exponent, -ONE)
        even = not plus(plus(high.exponent, middle.exponent, -ONE), step, -ONE)
        if even and low.rest == ONE and high.rest == middle.rest**2:
            return sympy.exp(written(step)) * middle.rest, high.coefficient, middle.coefficient, low.coefficient
    return None
