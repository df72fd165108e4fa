"""Smooths an integrand's cutoffs over a few nodes, so that a sum over a grid moves with them as the integral does.

A *cutoff* is an inequality that holds for some firms of a continuum only, such as `z[i] > z_min`. Its *gap* is the
difference of its two sides. A *node* is one firm of the grid.
"""

import math
from collections.abc import Iterator, Sequence

import sympy

from hfdsl.deviation.numerics.system import TINY, CannotCheck
from hfdsl.model.analysis.kinks import comparison_gap
from hfdsl.model.ir.nodes import ONE, ORDERINGS, ZERO, Expr, Index, IndexLetter, Leaf, Op, if_else, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, outer_leaves, replace_leaves, substitute_indices

# The integrand is written out for each side of each cutoff, so that every cutoff doubles its size.
_MAX_CUTOFFS = 5
# This many nodes from a cutoff the step is 0 or 1 for all purposes, and its Gaussian has not yet underflowed.
_MAX_NODES_AWAY = 30
# The relative curvature of a gap stays below 1, since a distance is divided by 1 less its fourth power.
_MAX_CURVATURE = 1 - 1e-9


def smooth_cutoffs(
    integrand: Expr, firm: IndexLetter, neighbors: Sequence[tuple[Index, Index]], depth: int = 0
) -> Expr:
    """Returns `integrand` with the jump at each cutoff replaced by a smooth blend of the values on its two sides.

    A side whose value is not finite counts as 0. Raises `CannotCheck` if there are more than `_MAX_CUTOFFS` cutoffs.

    Args:
        integrand: The expression under the integral.
        firm: The index letter that the integral runs over.
        neighbors: For each random draw, the indices of the nodes below and above `firm`. If empty, nothing is smoothed.
        depth: How many cutoffs the recursion has smoothed already.
    """
    gaps = {test: comparison_gap(test) for test in _find_innermost_cutoffs(integrand, firm)} if neighbors else {}
    if not gaps:
        return if_else(Op("isfinite", integrand), integrand, ZERO) if outer_leaves(integrand) else integrand
    if depth == _MAX_CUTOFFS:
        raise CannotCheck(f"an integral that the decision maker moves has more than {_MAX_CUTOFFS} cutoffs")
    gap = next(iter(gaps.values()))
    # Comparisons with the same gap, or its opposite, are one cutoff. These are their values where the gap is positive.
    outcomes_above: dict[Leaf, Expr] = {test: ONE if x == gap else ZERO for test, x in gaps.items() if x in (gap, -gap)}
    outcomes_below = {test: ONE - outcome for test, outcome in outcomes_above.items()}
    above = smooth_cutoffs(replace_leaves(integrand, outcomes_above), firm, neighbors, depth + 1)
    below = smooth_cutoffs(replace_leaves(integrand, outcomes_below), firm, neighbors, depth + 1)
    share = _smooth_step(gap, firm, neighbors)
    return share * above + (1 - share) * below


def _find_innermost_cutoffs(expression: Expr, firm: IndexLetter) -> Iterator[Op]:
    """Yields the inequalities in `expression` that depend on `firm` and contain no other inequality that does."""
    for leaf in outer_leaves(expression):
        if isinstance(leaf, Op) and any(firm in x.indices for x in all_leaves(leaf)):
            inner = [test for operand in leaf.operands for test in _find_innermost_cutoffs(operand, firm)]
            yield from inner
            if not inner and is_op(leaf, *ORDERINGS):
                yield leaf


def _smooth_step(gap: Expr, firm: IndexLetter, neighbors: Sequence[tuple[Index, Index]]) -> Expr:
    """Returns an expression that rises from 0 to 1, over a few nodes, as `gap` turns positive.

    The step is the integral of a fourth-order Gaussian kernel, `Phi(t) + t * phi(t) / 2`, so that the error of the sum
    is of fourth order too. Here `t` is the distance of `firm` from the cutoff, counted in nodes. It is estimated from
    the gap at the `neighbors`. Where that estimate is not finite, the step is sharp.
    """
    gap = opaque(gap)
    changes = [
        (gap - substitute_indices(gap, {firm: low}), substitute_indices(gap, {firm: high}) - gap)
        for low, high in neighbors
    ]
    squared_slope = opaque(sympy.Add(*(Op("abs", backward * forward) for backward, forward in changes)) + TINY)
    second_difference = sympy.Add(*(forward - backward for backward, forward in changes))
    # For a gap that grows exponentially, gap over slope stops growing far from the cutoff, where this tends to 1.
    curvature = Op("clip", gap * second_difference / squared_slope, 0, _MAX_CURVATURE)
    nodes_away = Op("clip", gap / sympy.sqrt(squared_slope) / (1 - curvature**4), -_MAX_NODES_AWAY, _MAX_NODES_AWAY)
    smooth = Op("ndtr", nodes_away) + nodes_away * sympy.exp(-(nodes_away**2) / 2) / math.sqrt(8 * math.pi)
    sharp = if_else(Op("isfinite", gap), Op(">", gap, 0), ZERO)
    return opaque(if_else(Op("isfinite", smooth), smooth, sharp))
