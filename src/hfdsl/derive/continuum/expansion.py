"""Writes an expression as a sum of terms, each a coefficient times the exponential of a polynomial times a rest."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import sympy

from hfdsl.derive.symbolic.linear_systems import cancelled, tidy, vanishes
from hfdsl.model.ir.nodes import CACHE_SIZE, ONE, OPAQUE, ZERO, Expr, Leaf, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, outer_leaves

# Each product of unknowns, with 1 for the constant, and its coefficient.
Polynomial = dict[Expr, Expr]
_MOST_TERMS, _MOST_FACTORED_LEAVES = 200, 3
_cancelled = lru_cache(CACHE_SIZE)(cancelled)


@dataclass(frozen=True, eq=False)
class Term:
    coefficient: Expr
    exponent: Polynomial
    rest: Expr = ONE


def plus(one: Polynomial, other: Polynomial, factor: Expr = ONE) -> Polynomial:
    total = {key: _tidied(_sum(one.get(key, ZERO), factor * other.get(key, ZERO))) for key in {**one, **other}}
    return {key: value for key, value in total.items() if value != ZERO}


@lru_cache(CACHE_SIZE)
def _sum(one: Expr, other: Expr) -> Expr:
    """Decimal numbers that cancel leave a rounding error, which only the terms before the addition show to be one."""
    total = one + other
    is_rounded = ZERO not in (one, other) and total.has(sympy.Float)
    return ZERO if is_rounded and vanishes(sympy.Add(one, other, evaluate=False)) else total


@lru_cache(CACHE_SIZE)
def _tidied(e: Expr) -> Expr:
    """Factoring is the slow step, and gains little on a plain sum or on one that mixes many parameters."""
    if e == ZERO or vanishes(e):
        return ZERO
    factors = [set(sympy.Mul.make_args(part.as_coeff_Mul()[1])) for part in sympy.Add.make_args(e)]
    plain = all(len(part) == 1 and isinstance(next(iter(part)), (Leaf, sympy.log, sympy.Number)) for part in factors)
    return opaque(e) if len(outer_leaves(e)) > _MOST_FACTORED_LEAVES else e if plain else tidy(e)


def _times(one: Polynomial, other: Polynomial) -> Polynomial:
    return reduce(plus, ({a * b: x * y} for a, x in one.items() for b, y in other.items()), {})


def written(polynomial: Polynomial) -> Expr:
    return sympy.Add(*(key * value for key, value in polynomial.items()))


class Expansion:
    """Expands in the given leaves. All else is a coefficient."""

    def __init__(self, unknowns: Collection[Leaf]) -> None:
        self._unknowns = frozenset(unknowns)
        self.terms, self.polynomial = cache(self._terms), cache(self._polynomial)

    def varies(self, e: Expr) -> bool:
        return not self._unknowns.isdisjoint(all_leaves(e))

    def whole(self, e: Expr) -> Expr:
        return sympy.Add(*(x.coefficient * sympy.exp(written(x.exponent)) * x.rest for x in self.terms(e)))

    def _terms(self, e: Expr) -> list[Term]:
        if not self.varies(e):
            return [Term(e, {})] if e != ZERO else []
        if is_op(e, OPAQUE):
            return self.terms(e.operands[0])
        if e.is_Add:
            return _merged([term for part in e.args for term in self.terms(part)])
        if e.is_Mul:
            return reduce(self._product, map(self.terms, e.args))
        if isinstance(e, sympy.exp):
            return [self._exponential(e.args[0])]
        if e.is_Pow:
            return self._power(e)
        if isinstance(e, sympy.log) and len(inside := self.terms(e.args[0])) == 1 and inside[0].exponent:
            term = inside[0]
            return self.terms(sympy.log(term.coefficient * term.rest) + written(term.exponent))
        return [Term(ONE, {}, e)]

    def _product(self, one: list[Term], other: list[Term]) -> list[Term]:
        if len(one) * len(other) > _MOST_TERMS:
            other = [
                Term(ONE, {}, sympy.Add(*(x.coefficient * sympy.exp(written(x.exponent)) * x.rest for x in other)))
            ]
        return _merged(
            [
                Term(a.coefficient * b.coefficient, plus(a.exponent, b.exponent), a.rest * b.rest)
                for a in one
                for b in other
            ]
        )

    def _power(self, e: Expr) -> list[Term]:
        base = self.terms(e.base)
        if self.varies(e.exp):
            return [self._exponential(e.exp * sympy.log(e.base))]
        if len(base) == 1 and (base[0].rest == ONE or e.exp.is_Integer):
            return [Term(base[0].coefficient ** e.exp, plus({}, base[0].exponent, e.exp), base[0].rest ** e.exp)]
        if e.exp.is_Integer and 0 < e.exp <= 8:
            return reduce(self._product, [base] * int(e.exp))
        if e.exp.is_Integer and e.exp < 0 and (polynomial := self.polynomial(e)) is not None:
            return [Term(ONE, {}, written(polynomial))]
        if len(base) > 1 and all(not plus(term.exponent, base[0].exponent, -ONE) for term in base):
            rest = sympy.Add(*(term.coefficient * term.rest for term in base))
            return [Term(ONE, plus({}, base[0].exponent, e.exp), rest**e.exp)]
        return [Term(ONE, {}, e)]

    def _exponential(self, argument: Expr) -> Term:
        exponent = self.polynomial(argument)
        others: list[Expr] = []
        if exponent is None:
            exponent = {}
            for part in sympy.Add.make_args(self.whole(argument)):
                own = self.polynomial(part)
                exponent, others = plus(exponent, own or {}), others + [part] * (own is None)
        varying = {key: value for key, value in exponent.items() if key != ONE}
        return Term(sympy.exp(exponent.get(ONE, ZERO)), varying, sympy.exp(sympy.Add(*others)))

    def _polynomial(self, e: Expr) -> Polynomial | None:
        found = self._plainly(e)
        return found if found is not None else self._plainly(_cancelled(self._opened(e)))

    def _opened(self, e: Expr) -> Expr:
        """With the logs of products written as sums, so that what cancels can."""
        if isinstance(e, sympy.log) or is_op(e, OPAQUE):
            return self.whole(e) if self.varies(e) else e
        return e.func(*map(self._opened, e.args)) if e.is_Add or e.is_Mul or e.is_Pow else e

    def _plainly(self, e: Expr) -> Polynomial | None:
        if not self.varies(e) or e in self._unknowns:
            return {e: ONE} if self.varies(e) else {ONE: e}
        if isinstance(e, sympy.log) or is_op(e, OPAQUE):
            return None if (opened := self.whole(e)) == e else self._plainly(opened)
        whole_power = e.is_Pow and e.exp.is_Integer and 0 < e.exp <= 8
        parts = [self._plainly(part) for part in ([e.base] * int(e.exp) if whole_power else e.args)]
        if not (e.is_Add or e.is_Mul or whole_power) or None in parts:
            return None
        return reduce(plus if e.is_Add else _times, [part for part in parts if part is not None])

    def linear(self, e: Expr) -> Polynomial | None:
        found = self.polynomial(e)
        return found if found is not None and all(key.is_Atom for key in found) else None

    def ratio(self, e: Expr) -> tuple[Expr, Expr, Polynomial] | None:
        """If the expression has the sign of `a * exp(line) + b`: those three."""
        terms = self.terms(e)
        if not 1 <= len(terms) <= 2 or any(term.rest != ONE for term in terms):
            return None
        first, second = (*terms, Term(ZERO, {}))[:2]
        line = plus(first.exponent, second.exponent, -ONE)
        return (first.coefficient, second.coefficient, line) if all(key.is_Atom for key in line) else None


def _merged(terms: list[Term]) -> list[Term]:
    merged: list[Term] = []
    for term in terms:
        at = next(
            (at for at, x in enumerate(merged) if x.rest == term.rest and not plus(x.exponent, term.exponent, -ONE)),
            None,
        )
        if at is None:
            merged.append(term)
        else:
            merged[at] = Term(merged[at].coefficient + term.coefficient, term.exponent, term.rest)
    return [term for term in merged if term.coefficient != ZERO]
