"""Derives the conditions under which a template has a value.

A quantity exists only in the cells of its domain: `y[f]` may exist only for firms that enter. A template exists where
all that it reads does. Statements and sums take on these conditions, and so skip the rows in which something is absent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from .nodes import (
    CACHE_SIZE,
    FALSE,
    ONE,
    RESPONSE_OPERATORS,
    STORED_VERSION,
    TRUE,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Ref,
    all_of,
    conjuncts,
    if_else,
    is_op,
)
from .rewrite import build_reduction, letters_in, open_reduction, outer_leaves
from .statements import Domain

# Returns the domain of the quantity with a given name.
DomainOf = Callable[[str], Domain]


@dataclass(frozen=True)
class _ReferenceFilter:
    """Picks the references whose existence matters, by their index letters.

    Attributes:
        required: A reference must have one of these letters. None requires nothing.
        excluded: It must have none of these. They belong to inner sums, which skip what is absent by themselves.
    """

    required: tuple[IndexLetter, ...] | None = None
    excluded: tuple[IndexLetter, ...] = ()

    def has_required_letter(self, leaf: Leaf) -> bool:
        """Returns whether `leaf` has one of the `required` letters. It is always true if `required` is None."""
        return self.required is None or not letters_in(leaf).isdisjoint(self.required)


_EVERY_REFERENCE = _ReferenceFilter()


def existence_conditions(
    expression: Expr, domain_of: DomainOf, references: _ReferenceFilter = _EVERY_REFERENCE
) -> tuple[Expr, ...]:
    """Returns conditions that all hold exactly where `expression` has a value.

    For `y[f] / p[f]` these are the conditions of the domains of `y` and `p`, written in the letter `f`. `domain_of`
    gives a quantity's domain by name. `references` limits which references count, and by default all do.
    """
    leaves = (x for x in outer_leaves(expression) if is_op(x, "absent", "if") or references.has_required_letter(x))
    return conjuncts(*(_leaf_existence(leaf, domain_of, references) for leaf in leaves))


def summand_conditions(bound: tuple[IndexLetter, ...], expression: Expr, domain_of: DomainOf) -> tuple[Expr, ...]:
    """Returns the conditions that an element must meet to be included in a sum of `expression` over `bound`.

    Only references that have one of the `bound` letters count. Any other reference is the same for all elements, so
    where it is absent the whole sum is absent.
    """
    return existence_conditions(expression, domain_of, _ReferenceFilter(required=bound))


def nonempty_condition(bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...]) -> Expr:
    """Returns the condition that at least one combination of the `bound` letters meets the conditions."""
    return Op(">", build_reduction("sum", bound, conditions, ONE), ZERO) if bound else all_of(*conditions)


@lru_cache(CACHE_SIZE)
def _leaf_existence(leaf: Leaf, domain_of: DomainOf, references: _ReferenceFilter) -> Expr:
    """Returns the condition that `leaf` has a value, counting only the references that `references` picks."""
    if isinstance(leaf, Ref):
        if not references.has_required_letter(leaf) or not letters_in(leaf).isdisjoint(references.excluded):
            return TRUE
        domain = domain_of(leaf.target)
        if leaf.version not in ("", STORED_VERSION):
            # Only the other scenario's results say where it exists there.
            return Op("exists", leaf)
        return domain.instantiate(all_of(*domain.conditions), leaf.indices)
    if isinstance(leaf, Reduce):
        return _reduction_existence(leaf, domain_of, references)
    if is_op(leaf, "after"):
        return Op("exists", leaf)
    if is_op(leaf, *RESPONSE_OPERATORS):
        return all_of(*existence_conditions(leaf.operands[0], domain_of, references))
    if is_op(leaf, "absent"):
        return FALSE
    if is_op(leaf, "exists", "member"):
        return TRUE
    exists = [all_of(*existence_conditions(operand, domain_of, references)) for operand in leaf.operands]
    if is_op(leaf, "if"):
        test, (has_test, has_value, has_otherwise) = leaf.operands[0], exists
        has_branch = all_of(test, has_value) if has_otherwise == FALSE else if_else(test, has_value, has_otherwise)
        return all_of(has_test, has_branch)
    # A later operand of `and` or `or` is read only where the earlier ones leave the answer open.
    return exists[0] if is_op(leaf, "and", "or") else all_of(*exists)


def _reduction_existence(leaf: Reduce, domain_of: DomainOf, references: _ReferenceFilter) -> Expr:
    """Returns the condition that the reduction `leaf` has a value.

    Whatever it reads that does not vary over its elements must exist. It must also have at least one element, unless it
    is a sum, a product or a rank. Only the references that `references` picks are counted.
    """
    excluded = tuple(letter for letter in references.excluded if letter in letters_in(leaf))
    if excluded != references.excluded:
        # Letters that it does not hold cannot matter, and leaving them out lets the cache answer.
        return _leaf_existence(leaf, domain_of, _ReferenceFilter(references.required, excluded))
    bound, conditions, operand = open_reduction(leaf)
    needed = existence_conditions(operand, domain_of, _ReferenceFilter(references.required, excluded + bound))
    outside = [x for x in needed if letters_in(x).isdisjoint(bound) and x not in conditions]
    may_be_empty = leaf.body.kind in ("sum", "prod", "rank")
    return all_of(*outside, TRUE if may_be_empty else nonempty_condition(bound, conditions))
