"""Writes an expression in some unknowns as a sum of terms `coefficient * exp(polynomial) * rest`.

With log-normal or Pareto draws, a product of powers is one such term with a linear exponent and no rest. This is the
form that has closed-form integrals and cutoffs.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import sympy

from hfdsl.derive.symbolic.linear_systems import cancel_fraction, is_identically_zero, simplify_rational
from hfdsl.model.ir.algebra import add, exponential, logarithm, multiply, raise_to
from hfdsl.model.ir.nodes import CACHE_SIZE, ONE, OPAQUE, ZERO, Expr, Leaf, children, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, outer_leaves
from hfdsl.model.ir.visits import once_per_traversal

# Maps each monomial in the unknowns to its coefficient, which holds none. The constant term has the key 1.
Polynomial = dict[Expr, Expr]

# A product that would have more terms is not multiplied out, and goes to quadrature. Each term is integrated
# symbolically, and merging terms takes time quadratic in their number.
_MAX_TERMS = 200
# A sum is multiplied out up to this power. It is a judgement call between closed forms and the number of terms.
_MAX_EXPANDED_POWER = 8
# A coefficient with more leaves is not factored. That is the slow step, and many parameters seldom cancel.
_MAX_FACTORED_LEAVES = 3


@dataclass(frozen=True, eq=False)
class ExponentialTerm:
    """The term `coefficient * exp(exponent) * rest`.

    Attributes:
        coefficient: The factor that holds no unknown.
        exponent: A polynomial in the unknowns with no constant term.
        rest: Any other factor that holds unknowns.
    """

    coefficient: Expr
    exponent: Polynomial
    rest: Expr = ONE


class ExponentialPlusConstant(NamedTuple):
    """The expression `scale * exp(exponent) + constant`, where the exponent is linear in the unknowns."""

    scale: Expr
    constant: Expr
    exponent: Polynomial


def add_polynomials(first: Polynomial, second: Polynomial, factor: Expr = ONE) -> Polynomial:
    """Returns `first + factor * second`, with its coefficients simplified and those that vanish left out."""
    total = {}
    for monomial in first | second:
        coefficient = _add_coefficients(first.get(monomial, ZERO), multiply(factor, second.get(monomial, ZERO)))
        total[monomial] = _simplify_coefficient(coefficient)
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient != ZERO}


def scale_polynomial(polynomial: Polynomial, factor: Expr) -> Polynomial:
    """Returns `factor * polynomial`, with its coefficients simplified and those that vanish left out."""
    return add_polynomials({}, polynomial, factor)


def subtract_polynomials(first: Polynomial, second: Polynomial) -> Polynomial:
    """Returns `first - second`, which is empty if they are equal."""
    return add_polynomials(first, second, -ONE)


def _multiply_polynomials(first: Polynomial, second: Polynomial) -> Polynomial:
    products = ({multiply(x, y): multiply(a, b)} for x, a in first.items() for y, b in second.items())
    return reduce(add_polynomials, products, {})


def polynomial_expression(polynomial: Polynomial) -> Expr:
    """Returns the polynomial as a template."""
    return add(*(multiply(monomial, coefficient) for monomial, coefficient in polynomial.items()))


@lru_cache(CACHE_SIZE)
def _add_coefficients(first: Expr, second: Expr) -> Expr:
    """Returns the sum, or exactly 0 if it is only the rounding error of decimal numbers that cancel."""
    total = add(first, second)
    may_be_rounded = ZERO not in (first, second) and total.has(sympy.Float)
    # Only the size of the terms before the addition shows the remainder to be rounding.
    return ZERO if may_be_rounded and is_identically_zero(sympy.Add(first, second, evaluate=False)) else total


@lru_cache(CACHE_SIZE)
def _simplify_coefficient(coefficient: Expr) -> Expr:
    """Returns `coefficient` factored, or 0 if it is identically zero.

    A coefficient with many leaves is made opaque instead. One that only adds up multiples of leaves, logs and numbers
    is returned unchanged.
    """
    if coefficient == ZERO or is_identically_zero(coefficient):
        return ZERO
    if len(outer_leaves(coefficient)) > _MAX_FACTORED_LEAVES:
        return opaque(coefficient)
    unscaled = (term.as_coeff_Mul()[1] for term in sympy.Add.make_args(coefficient))
    is_plain_sum = all(isinstance(term, Leaf | sympy.log | sympy.Number) for term in unscaled)
    return coefficient if is_plain_sum else simplify_rational(coefficient)


def _sum_of_terms(terms: Iterable[ExponentialTerm]) -> Expr:
    return add(*(x.coefficient * exponential(polynomial_expression(x.exponent)) * x.rest for x in terms))


def _merge_like_terms(terms: Iterable[ExponentialTerm]) -> list[ExponentialTerm]:
    """Adds up the coefficients of terms with the same exponent and rest, and leaves out those that cancel."""
    merged: list[ExponentialTerm] = []
    for term in terms:
        for position, earlier in enumerate(merged):
            if earlier.rest == term.rest and not subtract_polynomials(earlier.exponent, term.exponent):
                merged[position] = ExponentialTerm(earlier.coefficient + term.coefficient, term.exponent, term.rest)
                break
        else:
            merged.append(term)
    return [term for term in merged if term.coefficient != ZERO]


def _multiply_terms(first: list[ExponentialTerm], second: list[ExponentialTerm]) -> list[ExponentialTerm]:
    """Returns the terms of the product of two sums, each given as a list of terms.

    If there would be more than `_MAX_TERMS`, `second` is not multiplied out, but goes whole into each term's `rest`.
    """
    if len(first) * len(second) > _MAX_TERMS:
        second = [ExponentialTerm(ONE, {}, _sum_of_terms(second))]
    return _merge_like_terms(
        ExponentialTerm(
            multiply(a.coefficient, b.coefficient), add_polynomials(a.exponent, b.exponent), a.rest * b.rest
        )
        for a in first
        for b in second
    )


def _is_small_whole_number(exponent: Expr) -> bool:
    return bool(exponent.is_Integer and 0 < exponent <= _MAX_EXPANDED_POWER)


class Expansion:
    """Expands expressions as functions of `unknowns`, which are leaves such as a firm's draws.

    Any subexpression that contains no unknown is treated as a constant coefficient.

    Attributes:
        terms: Returns an expression as a list of `ExponentialTerm`s that add up to it. Results are cached.
        polynomial: Returns an expression as a polynomial, or None if it is not one. Results are cached.
    """

    def __init__(self, unknowns: Collection[Expr]) -> None:
        self._unknowns = frozenset(unknowns)
        self.terms, self.polynomial = cache(self._terms), cache(self._polynomial)

    def varies(self, expression: Expr) -> bool:
        """Returns whether the expression holds an unknown, at any depth."""
        return not self._unknowns.isdisjoint(all_leaves(expression))

    def expand(self, expression: Expr) -> Expr:
        """Returns the expression rewritten as the sum of its terms."""
        return _sum_of_terms(self.terms(expression))

    def linear_form(self, expression: Expr) -> Polynomial | None:
        """Returns the expression as a polynomial of degree 1 at most, or None if it is not one."""
        polynomial = self.polynomial(expression)
        return polynomial if polynomial is not None and all(monomial.is_Atom for monomial in polynomial) else None

    def exponential_plus_constant(self, expression: Expr) -> ExponentialPlusConstant | None:
        """Returns a form `a * exp(L) + b`, with `L` linear in the unknowns, that has the same sign as `expression`.

        This works if the expression is `a * exp(P) + b * exp(Q)` and `P - Q` is linear: it is then divided by `exp(Q)`.
        `b` may be zero. For any other expression the result is None.
        """
        terms = self.terms(expression)
        if not 1 <= len(terms) <= 2 or any(term.rest != ONE for term in terms):
            return None
        first, second = terms if len(terms) == 2 else (terms[0], ExponentialTerm(ZERO, {}))
        exponent = subtract_polynomials(first.exponent, second.exponent)
        is_linear = all(monomial.is_Atom for monomial in exponent)
        return ExponentialPlusConstant(first.coefficient, second.coefficient, exponent) if is_linear else None

    def _terms(self, expression: Expr) -> list[ExponentialTerm]:
        """Returns terms that add up to `expression`. A part that cannot be expanded goes into a term's `rest`."""
        if not self.varies(expression):
            return [ExponentialTerm(expression, {})] if expression != ZERO else []
        if is_op(expression, OPAQUE):
            return self.terms(expression.operands[0])
        if expression.is_Add:
            return _merge_like_terms([term for summand in expression.args for term in self.terms(summand)])
        if expression.is_Mul:
            return reduce(_multiply_terms, map(self.terms, expression.args))
        if isinstance(expression, sympy.exp):
            return [self._exponential_term(expression.exp)]
        if isinstance(expression, sympy.Pow):
            return self._terms_of_power(expression)
        if isinstance(expression, sympy.log):
            argument = self.terms(expression.args[0])
            if len(argument) == 1 and (term := argument[0]).exponent:
                # log(c * exp(P) * r) = log(c * r) + P
                return self.terms(logarithm(term.coefficient * term.rest) + polynomial_expression(term.exponent))
        return [ExponentialTerm(ONE, {}, expression)]

    def _terms_of_power(self, power: sympy.Pow) -> list[ExponentialTerm]:
        """Returns terms that add up to `power`. If it cannot be expanded, it is the `rest` of a single term."""
        base, n = self.terms(power.base), power.exp
        if self.varies(n):
            return [self._exponential_term(n * logarithm(power.base))]
        if len(base) == 1 and (base[0].rest == ONE or n.is_Integer):
            # (c * exp(P) * r)^n = c^n * exp(n * P) * r^n, unless r may be negative and n is a fraction.
            return [
                ExponentialTerm(
                    raise_to(base[0].coefficient, n), scale_polynomial(base[0].exponent, n), base[0].rest ** n
                )
            ]
        if _is_small_whole_number(n):
            return reduce(_multiply_terms, [base] * int(n))
        if n.is_Integer and n < 0 and (polynomial := self.polynomial(power)) is not None:
            return [ExponentialTerm(ONE, {}, polynomial_expression(polynomial))]
        if len(base) > 1 and not any(subtract_polynomials(term.exponent, base[0].exponent) for term in base):
            # The terms share their exponential, which comes out of the power.
            rest = add(*(term.coefficient * term.rest for term in base))
            return [ExponentialTerm(ONE, scale_polynomial(base[0].exponent, n), rest**n)]
        return [ExponentialTerm(ONE, {}, power)]

    def _exponential_term(self, argument: Expr) -> ExponentialTerm:
        """Returns `exp(argument)` as one term. Summands of the argument that are not polynomials go into the rest."""
        exponent = self.polynomial(argument)
        not_polynomial: list[Expr] = []
        if exponent is None:
            exponent = {}
            for summand in sympy.Add.make_args(self.expand(argument)):
                polynomial = self.polynomial(summand)
                exponent = add_polynomials(exponent, polynomial or {})
                if polynomial is None:
                    not_polynomial.append(summand)
        varying = {monomial: coefficient for monomial, coefficient in exponent.items() if monomial != ONE}
        return ExponentialTerm(exponential(exponent.get(ONE, ZERO)), varying, exponential(add(*not_polynomial)))

    def _polynomial(self, expression: Expr) -> Polynomial | None:
        """Returns `expression` as a polynomial in the unknowns, or None if it is not one.

        If it is not evidently a polynomial, its fractions are cancelled, which is slow, and it is examined again.
        """
        if (polynomial := self._evident_polynomial(expression)) is not None:
            return polynomial
        return self._evident_polynomial(cancel_fraction(self._expand_logs(expression)))

    @once_per_traversal
    def _expand_logs(self, expression: Expr) -> Expr:
        """Expands the logs and opaque leaves that hold unknowns, so that what is inside them can cancel."""
        if isinstance(expression, sympy.log) or is_op(expression, OPAQUE):
            return self.expand(expression) if self.varies(expression) else expression
        if expression.is_Add or expression.is_Mul or expression.is_Pow:
            return expression.func(*map(self._expand_logs, children(expression)))
        return expression

    @once_per_traversal
    def _evident_polynomial(self, expression: Expr) -> Polynomial | None:
        """Returns the expression as a polynomial if it is built of sums, products and small powers, and else None."""
        if not self.varies(expression):
            return {ONE: expression}
        if expression in self._unknowns:
            return {expression: ONE}
        if isinstance(expression, sympy.log) or is_op(expression, OPAQUE):
            expanded = self.expand(expression)
            return None if expanded == expression else self._evident_polynomial(expanded)
        if isinstance(expression, sympy.Pow) and _is_small_whole_number(expression.exp):
            operands = (expression.base,) * int(expression.exp)
        elif expression.is_Add or expression.is_Mul:
            operands = children(expression)
        else:
            return None
        polynomials = [x for x in map(self._evident_polynomial, operands) if x is not None]
        if len(polynomials) < len(operands):
            return None
        return reduce(add_polynomials if expression.is_Add else _multiply_polynomials, polynomials)
