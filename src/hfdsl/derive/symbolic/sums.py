"""Builds sums for derived conditions, taking out what does not vary and adding shares up to one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import sympy

from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, IndexLetter, all_of, choice, conjuncts, is_op, is_sum
from hfdsl.model.ir.rewrite import fold, letters_in, outer_leaves

_MAX_TERMS = 6
_MAX_REORDERED = 4

# A factor that does not vary over the sum, one that does, and the conditions under which the term counts.
_Term = tuple[Expr, Expr, tuple[Expr, ...]]


def total(bound: Sequence[IndexLetter], conditions: Sequence[Expr], body: Expr) -> Expr:
    if body == ZERO or not bound:
        return choice(all_of(*conditions), body, ZERO)
    grouped: dict[tuple[Expr, tuple[Expr, ...]], Expr] = {}
    for outside, inside, only in _separate(body, frozenset(bound)):
        key = inside, conjuncts(*conditions, *only)
        grouped[key] = grouped.get(key, ZERO) + outside
    return sympy.Add(*(_times_sum(outside, bound, only, inside) for (inside, only), outside in grouped.items()))


def _times_sum(outside: Expr, bound: Sequence[IndexLetter], conditions: tuple[Expr, ...], inside: Expr) -> Expr:
    """A factor that leaves a sum takes along the conditions that do not vary over it, as it may exist under them alone."""
    guards = [x for x in conditions if letters_in(x).isdisjoint(bound)] if letters_in(outside) else []
    rest = tuple(x for x in conditions if x not in guards)
    return choice(all_of(*guards), outside * _sum(bound, rest, inside), ZERO)


def _separate(e: Expr, bound: frozenset[IndexLetter]) -> list[_Term]:
    if letters_in(e).isdisjoint(bound):
        return [(e, ONE, ())]
    if is_op(e, "if") and e.operands[2] == ZERO:
        return [(outside, inside, (e.operands[0], *only)) for outside, inside, only in _separate(e.operands[1], bound)]
    if e.is_Add:
        terms = [term for part in e.args for term in _separate(part, bound)]
        return terms if len(terms) <= _MAX_TERMS else [(ONE, e, ())]
    if not e.is_Mul:
        return [(ONE, e, ())]
    terms = [(ONE, ONE, ())]
    for factor in e.args:
        parts = _separate(factor, bound)
        parts = parts if len(parts) * len(terms) <= _MAX_TERMS else [(ONE, factor, ())]
        terms = [(a * x, b * y, (*c, *z)) for a, b, c in terms for x, y, z in parts]
    return terms


def _sum(bound: Sequence[IndexLetter], conditions: tuple[Expr, ...], body: Expr) -> Expr:
    if is_op(body, OPAQUE) and len(conditions) <= _MAX_REORDERED:
        for whole in filter(is_sum, outer_leaves(body.operands[0])):
            orders = itertools.product(itertools.permutations(bound), itertools.permutations(conditions))
            if any(fold(whole.rule.kind, *order, body.operands[0] * whole) == whole for order in orders):
                return ONE
    return fold("sum", bound, conditions, body)
