"""Splits an integrand by its conditions into pieces that hold none, each over a region that linear cutoffs bound."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    COMPARISONS,
    CONNECTIVES,
    EQUALITIES,
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expr,
    Leaf,
    Op,
    is_op,
    opaque,
)
from hfdsl.model.ir.rewrite import all_leaves, map_leaves, outer_leaves
from .cutoffs import factor_quadratic, find_cutoff
from .expansion import Expansion, Polynomial

# Each condition can double the pieces, and each piece is integrated symbolically. Six independent ones make this many.
_MAX_PIECES = 64
# The limit is enforced on the steps of the search, which also visits the splits and the pieces that turn out to be 0.
_MAX_STEPS = 4 * _MAX_PIECES
# Added to a cutoff, or taken from it, to decide a tie where a draw has no variance and the cutoff is a step. It is too
# small to move any other cutoff, and a thousand times the least standard deviation that `expectation` divides by.
_TIE_BREAK = 1e-27


@dataclass(frozen=True)
class IntegrandPiece:
    """What an integrand comes to in one case.

    Attributes:
        value: The integrand in that case.
        conditions: The conditions that define the case and read no draw.
        cutoffs: Linear forms in the draws. The case covers the firms for which all of them are 0 or more.
    """

    value: Expr
    conditions: tuple[Expr, ...] = ()
    cutoffs: tuple[Polynomial, ...] = ()


def split_integrand(integrand: Expr, expansion: Expansion) -> Iterator[IntegrandPiece]:
    """Yields the pieces that are not zero, by a depth-first case split on one condition at a time.

    The unknowns of `expansion` are the draws.
    """
    stack = [IntegrandPiece(integrand)]
    for _ in range(_MAX_STEPS):
        if not stack:
            return
        piece = stack.pop()
        test = _find_first_test(piece.value, expansion)
        if test is not None:
            stack += [*_cases(piece, test, False, expansion), *_cases(piece, test, True, expansion)]
        elif piece.value != ZERO:
            yield piece
    raise ModelError(f"the conditions cut this integral into more than {_MAX_PIECES} pieces")


def _cases(piece: IntegrandPiece, test: Expr, holds: bool, expansion: Expansion) -> list[IntegrandPiece]:
    """Returns what is left of the piece where the test has one outcome. That may be no region, one or two."""
    value = _with_outcome(piece.value, test, TRUE if holds else FALSE)
    if not (is_op(test, *COMPARISONS) and expansion.varies(test)):
        # A case that is sure to raise an error needs no integrating: it is just that error.
        value = next((error for error in _certain_errors(value) if error not in _certain_errors(piece.value)), value)
        return [IntegrandPiece(value, (*piece.conditions, test if holds else Op("not", test)), piece.cutoffs)]
    if test.operator in EQUALITIES:
        raise ModelError("an equality holds for no mass of a continuum", hint="Write an inequality.")
    regions = _regions_of(test, holds, expansion) if value != ZERO else []
    return [IntegrandPiece(value, piece.conditions, (*piece.cutoffs, *cutoffs)) for cutoffs in regions]


def _tested_operands(leaf: Leaf) -> tuple[Expr, ...]:
    """Returns the operands that the leaf reads as conditions. They are always its first ones."""
    if is_op(leaf, "if"):
        return leaf.operands[:1]
    return leaf.operands if is_op(leaf, *CONNECTIVES) else ()


def _find_first_test(expression: Expr, expansion: Expansion) -> Expr | None:
    """Returns the next condition to split on, or None if no condition reads a draw or guards what does.

    It is either a comparison of draws with none inside it, or a guard that reads no draw. A guard comes first.
    """
    for leaf in filter(expansion.varies, outer_leaves(expression)):
        if tested := _tested_operands(leaf):
            test = _find_first_test(tested[0], expansion) if expansion.varies(tested[0]) else tested[0]
            if test is None:
                raise ModelError("a condition on a continuum must be an inequality", hint="Write it as `a >= b`.")
            return test
        for operand in leaf.operands:
            if (test := _find_first_test(operand, expansion)) is not None:
                return test
        if is_op(leaf, *COMPARISONS):
            return leaf
    return None


def _with_outcome(expression: Expr, test: Expr, outcome: Expr) -> Expr:
    """Puts the outcome, `TRUE` or `FALSE`, for the test, and simplifies.

    A test that is no comparison, such as the `x` of `if x`, is replaced only where it is read as a condition.
    """
    test_leaves = set(all_leaves(test))

    @cache
    def change(leaf: Leaf) -> Expr:
        if leaf == test and is_op(leaf, *COMPARISONS):
            return outcome
        if not isinstance(leaf, Op) or not test_leaves.issubset(all_leaves(leaf)):
            return leaf
        operands = [
            outcome if operand == test and position < len(_tested_operands(leaf)) else map_leaves(operand, change)
            for position, operand in enumerate(leaf.operands)
        ]
        return _connective(leaf.operator, operands) if is_op(leaf, "and", "or") else Op(leaf.operator, *operands)

    return map_leaves(expression, change)


def _connective(operator: str, operands: list[Expr]) -> Expr:
    """Returns the `and` or the `or` of the operands, with constants folded. Unlike `all_of`, it keeps their nesting."""
    decisive, neutral = (FALSE, TRUE) if operator == "and" else (TRUE, FALSE)
    remaining = [operand for operand in operands if operand != neutral]
    if decisive in remaining:
        return decisive
    if not remaining:
        return neutral
    return Op(operator, *remaining) if len(remaining) > 1 else remaining[0]


@lru_cache(CACHE_SIZE)
def _certain_errors(expression: Expr) -> tuple[Expr, ...]:
    """Returns the `invalid` and `absent` leaves that no condition guards, so that evaluation is sure to reach them."""
    errors: list[Expr] = [leaf for leaf in outer_leaves(expression) if is_op(leaf, "invalid", "absent")]
    for leaf in outer_leaves(expression):
        always_read = leaf.operands[:1] if is_op(leaf, "if", "and", "or") else leaf.operands
        errors += [error for operand in always_read for error in _certain_errors(operand)]
    return tuple(dict.fromkeys(errors))


def _regions_of(test: Op, holds: bool, expansion: Expansion) -> list[tuple[Polynomial, ...]]:
    """Returns the regions in which an inequality has one outcome, each as the cutoffs that bound it.

    A quadratic has two: that where both its factors are positive, and that where both are negative.
    """
    left, right = test.operands
    gap = left - right if (">" in test.operator) == holds else right - left
    if (cutoff := find_cutoff(gap, expansion)) is not None:
        regions = [[cutoff]]
    else:
        factors = factor_quadratic(gap, expansion) or ()
        regions = [
            [cutoff for factor in factors if (cutoff := find_cutoff(sign * factor, expansion)) is not None]
            for sign in (1, -1)
        ]
        if any(len(cutoffs) != 2 for cutoffs in regions):
            hint = (
                "It must compare two products of powers of the draws, "
                "or be linear, quadratic or plainly monotone in them.\n"
                "Otherwise declare the cutoff as a `var` with an equation of its own, "
                "or use a sample: `count n mass J / n`."
            )
            raise ModelError("no cutoff was found for a condition on this continuum", hint=hint)
    includes_tie = ("=" in test.operator) == holds
    nudge = _TIE_BREAK if includes_tie else -_TIE_BREAK
    # The constant is made opaque so that the nudge is added last. Rounding would otherwise lose it.
    return [tuple({**x, ONE: opaque(x.get(ONE, ZERO)) + nudge} for x in cutoffs) for cutoffs in regions]
