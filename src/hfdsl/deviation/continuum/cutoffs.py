"""Smooths the cutoffs of an integrand over a few nodes, so that a sum over a grid moves with them as the integral does."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import sympy

from hfdsl.deviation.numerics.system import Unchecked
from hfdsl.model.analysis.kinks import gap_of
from hfdsl.model.ir.nodes import ONE, ORDERINGS, ZERO, Expr, Index, IndexLetter, Op, choice, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, outer_leaves, replace_leaves, substitute

# The integrand is written out for each side of each cutoff, which doubles its size.
_MOST_CUTOFFS = 5


def smoothed(body: Expr, firm: IndexLetter, neighbors: Sequence[tuple[Index, Index]], depth: int = 0) -> Expr:
    """The integrand as a weighted mean of its values on the two sides of each cutoff. It is zero where it has no value."""
    tests = {x: gap_of(x) for x in _innermost_tests(body, firm)} if neighbors else {}
    if not tests:
        return choice(Op("isfinite", body), body, ZERO) if outer_leaves(body) else body
    if depth == _MOST_CUTOFFS:
        raise Unchecked(f"an integral that the decision maker moves has more than {_MOST_CUTOFFS} cutoffs")
    gap = next(iter(tests.values()))
    same = {test: own == gap for test, own in tests.items() if own in (gap, -gap)}
    above, below = (
        smoothed(
            replace_leaves(body, {x: ONE if rises == side else ZERO for x, rises in same.items()}),
            firm,
            neighbors,
            depth + 1,
        )
        for side in (True, False)
    )
    share = _share_above(gap, firm, neighbors)
    return share * above + (1 - share) * below


def _innermost_tests(e: Expr, firm: IndexLetter) -> Iterator[Op]:
    for leaf in (x for x in outer_leaves(e) if isinstance(x, Op) and any(firm in y.indices for y in all_leaves(x))):
        inner = [test for operand in leaf.operands for test in _innermost_tests(operand, firm)]
        yield from inner or ([leaf] if is_op(leaf, *ORDERINGS) else [])


def _share_above(gap: Expr, firm: IndexLetter, neighbors: Sequence[tuple[Index, Index]]) -> Expr:
    """A step from 0 to 1 across the cutoff. Its kernel is of fourth order, so that the sum's error is too."""
    gap = opaque(gap)
    steps = [(gap - substitute(gap, {firm: below}), substitute(gap, {firm: above}) - gap) for below, above in neighbors]
    steepness = opaque(sympy.Add(*(Op("abs", down * up) for down, up in steps)) + 1e-300)
    # For a gap that grows exponentially, `bend` tends to 1 far from the cutoff, where gap over slope stops growing.
    bend = Op("clip", gap * sympy.Add(*(up - down for down, up in steps)) / steepness, 0, 1 - 1e-9)
    nodes_away = Op("clip", gap / sympy.sqrt(steepness) / (1 - bend**4), -30, 30)
    share = Op("ndtr", nodes_away) + nodes_away * sympy.exp(-(nodes_away**2) / 2) / math.sqrt(8 * math.pi)
    return opaque(choice(Op("isfinite", share), share, choice(Op("isfinite", gap), Op(">", gap, 0), ZERO)))
