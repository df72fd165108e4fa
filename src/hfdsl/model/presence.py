"""The conditions under which a template exists."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from .checked import Domain
from .rewrite import fold, letters, outer_leaves, unfold
from .terms import (
    FALSE,
    ONE,
    RESPONSES,
    STORED,
    TRUE,
    ZERO,
    Expr,
    Leaf,
    Letter,
    Op,
    Reduce,
    Ref,
    all_of,
    choice,
    conjuncts,
    is_op,
)

DomainOf = Callable[[str], Domain]
_Filter = Callable[[Ref], bool]


def presence(expression: Expr, domain_of: DomainOf, counts: _Filter = lambda ref: True) -> tuple[Expr, ...]:
    # Operations share their operands, so without the cache the work can grow exponentially with their depth.
    @cache
    def within(e: Expr) -> tuple[Expr, ...]:
        return conjuncts(*map(of_leaf, outer_leaves(e)))

    @cache
    def of_leaf(leaf: Leaf) -> Expr:
        return _leaf_presence(leaf, domain_of, counts, within)

    return within(expression)


def presence_over(bound: tuple[Letter, ...], expression: Expr, domain_of: DomainOf) -> tuple[Expr, ...]:
    """What a sum over the bound letters skips by. What it does not run over must exist."""
    return presence(expression, domain_of, lambda ref: not letters(ref).isdisjoint(bound))


def nonempty(bound: tuple[Letter, ...], conditions: tuple[Expr, ...]) -> Expr:
    return Op(">", fold("sum", bound, conditions, ONE), ZERO) if bound else all_of(*conditions)


def _leaf_presence(
    leaf: Leaf, domain_of: DomainOf, counts: _Filter, within: Callable[[Expr], tuple[Expr, ...]]
) -> Expr:
    if isinstance(leaf, Ref):
        if not counts(leaf):
            return TRUE
        domain = domain_of(leaf.target)
        if leaf.version not in ("", STORED):
            return Op("exists", leaf)
        return domain.at(all_of(*domain.conditions), leaf.indices)
    if isinstance(leaf, Reduce):
        bound, conditions, body = unfold(leaf)
        needed = presence(body, domain_of, lambda ref: counts(ref) and letters(ref).isdisjoint(bound))
        outside = [part for part in needed if letters(part).isdisjoint(bound) and part not in conditions]
        return all_of(*outside, TRUE if leaf.rule.kind in ("sum", "prod", "rank") else nonempty(bound, conditions))
    if is_op(leaf, "after"):
        return Op("exists", leaf)
    if is_op(leaf, *RESPONSES):
        return all_of(*within(leaf.operands[0]))
    if is_op(leaf, "absent", "exists"):
        return FALSE if leaf.operator == "absent" else TRUE
    parts = [all_of(*within(operand)) for operand in leaf.operands]
    if is_op(leaf, "if"):
        test = leaf.operands[0]
        return all_of(parts[0], all_of(test, parts[1]) if parts[2] == FALSE else choice(test, parts[1], parts[2]))
    # A later part of `and` or `or` is read only where the earlier ones leave the answer open.
    return parts[0] if is_op(leaf, "and", "or") else all_of(*parts)
