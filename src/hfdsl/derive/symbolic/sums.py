"""Builds simplified sums over sets: constant factors move outside, and shares that add up to 1 are recognized.

With `share[g] = y[g] / sum(y[h] for h in s)`, the sum of `a * share[g] + b * z[g]` becomes `a + b * sum(z[g])`.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import sympy

from hfdsl.model.ir.nodes import (
    ONE,
    OPAQUE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    all_of,
    children,
    conjuncts,
    fresh_letter,
    if_else,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import build_reduction, letters_in, outer_leaves

# The most terms that a summand is expanded into. More would move more factors outside, but each term is another sum to
# compute, and products of sums multiply their numbers of terms.
_MAX_TERMS = 6
# The most conditions whose every order is tried when two sums are compared. There are n! orders, which is 24 here.
_MAX_PERMUTED_CONDITIONS = 4


class _SplitTerm(NamedTuple):
    """One term `constant * varying` of a summand, which counts only where all the `guards` hold.

    `constant` reads none of the letters that the sum runs over, so it can move outside the sum.
    """

    constant: Expr
    varying: Expr
    guards: tuple[Expr, ...] = ()


def fresh_letters_for(indices: Iterable[Index]) -> dict[Index, IndexLetter]:
    """Maps each index to a fresh letter over its set, with which to write a sum over all elements like it."""
    return {index: fresh_letter(index.set) for index in indices}


def build_sum(bound: Collection[IndexLetter], conditions: Sequence[Expr], summand: Expr) -> Expr:
    """Returns the simplified sum of `summand` over the `bound` letters, where the `conditions` hold.

    With no letters, the result is `summand` if the conditions hold, and 0 otherwise.
    """
    if summand == ZERO or not bound:
        return if_else(all_of(*conditions), summand, ZERO)
    constants: dict[tuple[Expr, tuple[Expr, ...]], Expr] = {}
    for term in _split_into_terms(summand, frozenset(bound)):
        key = term.varying, conjuncts(*conditions, *term.guards)
        constants[key] = constants.get(key, ZERO) + term.constant
    return sympy.Add(*(_sum_term(_SplitTerm(constant, *key), bound) for key, constant in constants.items()))


def _split_into_terms(expr: Expr, bound: frozenset[IndexLetter]) -> list[_SplitTerm]:
    """Expands the expression into terms, and splits each into the factors with and without a `bound` letter."""
    if letters_in(expr).isdisjoint(bound):
        return [_SplitTerm(expr, ONE)]
    if is_op(expr, "if") and expr.operands[2] == ZERO:
        test, value, _ = expr.operands
        return [term._replace(guards=(test, *term.guards)) for term in _split_into_terms(value, bound)]
    if expr.is_Add:
        terms = [term for child in children(expr) for term in _split_into_terms(child, bound)]
        return terms if len(terms) <= _MAX_TERMS else [_SplitTerm(ONE, expr)]
    if not expr.is_Mul:
        return [_SplitTerm(ONE, expr)]
    terms = [_SplitTerm(ONE, ONE)]
    for factor in children(expr):
        factor_terms = _split_into_terms(factor, bound)
        if len(factor_terms) * len(terms) > _MAX_TERMS:
            factor_terms = [_SplitTerm(ONE, factor)]
        pairs = itertools.product(terms, factor_terms)
        terms = [_SplitTerm(a.constant * b.constant, a.varying * b.varying, a.guards + b.guards) for a, b in pairs]
    return terms


def _sum_term(term: _SplitTerm, bound: Collection[IndexLetter]) -> Expr:
    """Returns the sum of `term` over the `bound` letters, with `term.constant` moved outside the sum.

    An indexed constant may exist only where the guards hold. In that case, the guards that read no `bound` letter move
    outside too, and become an `if` around the result.
    """
    outer = [x for x in term.guards if letters_in(x).isdisjoint(bound)] if letters_in(term.constant) else []
    inner = tuple(x for x in term.guards if x not in outer)
    total = ONE if _is_sum_of_shares(bound, inner, term.varying) else build_reduction("sum", bound, inner, term.varying)
    return if_else(all_of(*outer), term.constant * total, ZERO)


def _is_sum_of_shares(bound: Collection[IndexLetter], conditions: tuple[Expr, ...], summand: Expr) -> bool:
    """Returns whether `summand` is a share that adds up to 1 over the `bound` letters where the `conditions` hold.

    It must be an opaque `x / sum(x)`, whose denominator has the same letters and conditions, in any order.
    """
    if not is_op(summand, OPAQUE) or len(conditions) > _MAX_PERMUTED_CONDITIONS:
        return False
    share = summand.operands[0]
    return any(
        build_reduction(total.body.kind, letters, tests, share * total) == total
        for total in filter(is_sum, outer_leaves(share))
        for letters, tests in itertools.product(itertools.permutations(bound), itertools.permutations(conditions))
    )
