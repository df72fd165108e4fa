"""Splits an integrand by its conditions into pieces that cutoffs bound."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import CACHE_SIZE, FALSE, ONE, ORDERINGS, TRUE, ZERO, Expr, Leaf, Op, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, map_leaves, outer_leaves
from .cutoffs import factored, line_of
from .expansion import Expansion, Polynomial

_MOST_PIECES = 64


@dataclass(frozen=True)
class Piece:
    """The integrand where the `settled` conditions, which read no draw, hold and every cutoff is 0 or more."""

    body: Expr
    settled: tuple[Expr, ...] = ()
    cutoffs: tuple[Polynomial, ...] = ()


def _first_test(e: Expr, expansion: Expansion) -> Expr | None:
    """The first condition to split on. Those that read no draw come before what they guard."""
    for leaf in filter(expansion.varies, outer_leaves(e)):
        if is_op(leaf, "if", "and", "or", "not"):
            for test in leaf.operands[: 1 if leaf.operator == "if" else None]:
                if not expansion.varies(test):
                    return test
                if (inner := _first_test(test, expansion)) is not None:
                    return inner
                raise ModelError("a condition on a continuum must be an inequality", hint="Write it as `a >= b`.")
        for operand in leaf.operands:
            if (inner := _first_test(operand, expansion)) is not None:
                return inner
        if is_op(leaf, *ORDERINGS, "==", "!="):
            return leaf
    return None


def _assuming(e: Expr, test: Expr, answer: Expr) -> Expr:
    needed = set(all_leaves(test))

    @cache
    def settle(leaf: Leaf) -> Expr:
        if leaf == test and is_op(leaf, *ORDERINGS, "==", "!="):
            return answer
        if not isinstance(leaf, Op) or not needed.issubset(all_leaves(leaf)):
            return leaf
        logic = leaf.operands[:1] if leaf.operator == "if" else leaf.operands if is_op(leaf, "and", "or", "not") else ()
        parts = [
            answer if part == test and at < len(logic) else map_leaves(part, settle)
            for at, part in enumerate(leaf.operands)
        ]
        return _logic(leaf.operator, parts)

    return map_leaves(e, settle)


def _logic(operator: str, parts: list[Expr]) -> Expr:
    if operator not in ("and", "or"):
        return Op(operator, *parts)
    decisive, neutral = (FALSE, TRUE) if operator == "and" else (TRUE, FALSE)
    rest = [part for part in parts if part != neutral]
    return decisive if decisive in rest else Op(operator, *rest) if len(rest) > 1 else rest[0] if rest else neutral


@lru_cache(CACHE_SIZE)
def _failures(e: Expr) -> tuple[Expr, ...]:
    """The errors that evaluating the expression would raise for certain. A piece that holds one needs no integrating."""
    inside = [leaf.operands[: 1 if is_op(leaf, "if", "and", "or") else None] for leaf in outer_leaves(e)]
    own = [x for x in outer_leaves(e) if is_op(x, "invalid", "absent")]
    return tuple(dict.fromkeys([*own, *(x for parts in inside for part in parts for x in _failures(part))]))


def pieces(body: Expr, expansion: Expansion) -> Iterator[Piece]:
    waiting = [Piece(body)]
    for _ in range(4 * _MOST_PIECES):
        if not waiting:
            return
        piece = waiting.pop()
        test = _first_test(piece.body, expansion)
        if test is None:
            yield from [piece] if piece.body != ZERO else []
            continue
        for answer in (FALSE, TRUE):
            rest = _assuming(piece.body, test, answer)
            if not expansion.varies(test):
                rest = next((leaf for leaf in _failures(rest) if leaf not in _failures(piece.body)), rest)
                waiting.append(Piece(rest, (*piece.settled, test if answer else Op("not", test)), piece.cutoffs))
            elif is_op(test, "==", "!="):
                raise ModelError("an equality holds for no mass of a continuum", hint="Write an inequality.")
            elif rest != ZERO:
                regions = _cutoffs(test, bool(answer), expansion)
                waiting += [Piece(rest, piece.settled, (*piece.cutoffs, *lines)) for lines in regions]
    raise ModelError(f"the conditions cut this integral into more than {_MOST_PIECES} pieces")


def _cutoffs(test: Op, holds: bool, expansion: Expansion) -> list[tuple[Polynomial, ...]]:
    """The regions in which the test has this answer, each by the cutoffs that bound it."""
    left, right = test.operands[:: 1 if (">" in test.operator) == holds else -1]
    gap = left - right
    if (line := line_of(gap, expansion)) is not None:
        regions = [[line]]
    else:
        factors = factored(gap, expansion) or ()
        regions = [[own for x in factors if (own := line_of(sign * x, expansion)) is not None] for sign in (1, -1)]
        if any(len(lines) != 2 for lines in regions):
            hint = (
                "It must compare two products of powers of the draws, or be linear, quadratic or plainly monotone in them.\n"
                "Otherwise declare the cutoff as a `var` with an equation of its own, or use a sample: `count n mass J / n`."
            )
            raise ModelError("no cutoff was found for a condition on this continuum", hint=hint)
    # Where a draw has no variance the cutoff is a step, and this decides a tie. It is added last, or rounding would lose it.
    tie = 1e-27 if ("=" in test.operator) == holds else -1e-27
    return [tuple({**line, ONE: opaque(line.get(ONE, ZERO)) + tie} for line in lines) for lines in regions]
