"""The conditions under which a template exists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from .nodes import (
    CACHE_SIZE,
    FALSE,
    ONE,
    RESPONSES,
    STORED,
    TRUE,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Ref,
    all_of,
    choice,
    conjuncts,
    is_op,
)
from .rewrite import fold, letters_in, outer_leaves, unfold
from .statements import Domain

DomainOf = Callable[[str], Domain]


@dataclass(frozen=True)
class _Filter:
    """A reference counts if it has one of the letters `over`, where those are given, and none of `apart`."""

    over: tuple[IndexLetter, ...] | None = None
    apart: tuple[IndexLetter, ...] = ()

    def __call__(self, ref: Ref) -> bool:
        return letters_in(ref).isdisjoint(self.apart) and (
            self.over is None or not letters_in(ref).isdisjoint(self.over)
        )


_EVERY_REFERENCE = _Filter()


def presence(expression: Expr, domain_of: DomainOf, counts: _Filter = _EVERY_REFERENCE) -> tuple[Expr, ...]:
    leaves = (
        leaf
        for leaf in outer_leaves(expression)
        if counts.over is None or is_op(leaf, "absent", "if") or not letters_in(leaf).isdisjoint(counts.over)
    )
    return conjuncts(*(_leaf_presence(leaf, domain_of, counts) for leaf in leaves))


def presence_over(bound: tuple[IndexLetter, ...], expression: Expr, domain_of: DomainOf) -> tuple[Expr, ...]:
    """What a sum over the bound letters skips by. What it does not run over must exist."""
    return presence(expression, domain_of, _Filter(bound))


def nonempty(bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...]) -> Expr:
    return Op(">", fold("sum", bound, conditions, ONE), ZERO) if bound else all_of(*conditions)


@lru_cache(CACHE_SIZE)
def _leaf_presence(leaf: Leaf, domain_of: DomainOf, counts: _Filter) -> Expr:
    if isinstance(leaf, Ref):
        if not counts(leaf):
            return TRUE
        domain = domain_of(leaf.target)
        if leaf.version not in ("", STORED):
            return Op("exists", leaf)
        return domain.at(all_of(*domain.conditions), leaf.indices)
    if isinstance(leaf, Reduce) and counts.apart and not letters_in(leaf).issuperset(counts.apart):
        # Letters that it does not hold cannot matter, and leaving them out lets the cache answer.
        return _leaf_presence(
            leaf, domain_of, _Filter(counts.over, tuple(x for x in counts.apart if x in letters_in(leaf)))
        )
    if isinstance(leaf, Reduce):
        bound, conditions, body = unfold(leaf)
        needed = presence(body, domain_of, _Filter(counts.over, counts.apart + bound))
        outside = [part for part in needed if letters_in(part).isdisjoint(bound) and part not in conditions]
        return all_of(*outside, TRUE if leaf.rule.kind in ("sum", "prod", "rank") else nonempty(bound, conditions))
    if is_op(leaf, "after"):
        return Op("exists", leaf)
    if is_op(leaf, *RESPONSES):
        return all_of(*presence(leaf.operands[0], domain_of, counts))
    if is_op(leaf, "absent", "exists", "member"):
        return FALSE if leaf.operator == "absent" else TRUE
    parts = [all_of(*presence(operand, domain_of, counts)) for operand in leaf.operands]
    if is_op(leaf, "if"):
        test = leaf.operands[0]
        return all_of(parts[0], all_of(test, parts[1]) if parts[2] == FALSE else choice(test, parts[1], parts[2]))
    # A later part of `and` or `or` is read only where the earlier ones leave the answer open.
    return parts[0] if is_op(leaf, "and", "or") else all_of(*parts)
