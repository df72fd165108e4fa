"""Finds the kinks of a likelihood: the values of one freed threshold at which a comparison with the data changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.model.ir.nodes import Expr
from hfdsl.support.array_types import FloatArray, IntArray
from .likelihood import FAR_BOUND, SeparableLikelihood


@dataclass(frozen=True)
class LikelihoodKinks:
    """Where each comparison changes its result, for each observation.

    Attributes:
        column: The threshold's column in a point.
        before: The last float before the change, or NaN if there is no change. Shape (comparisons, observations).
        after: The next float, in the same layout.
    """

    column: int
    before: FloatArray
    after: FloatArray


def find_likelihood_kinks(likelihood: SeparableLikelihood, comparisons: Sequence[Expr]) -> LikelihoodKinks | None:
    """Returns the kinks, or None unless the comparisons with data read just one freed value and change somewhere."""
    density, with_data = likelihood.density, list(filter(likelihood.varies_by_row, comparisons))
    thresholds = {ref for comparison in with_data for ref in density.refs_in(comparison)}
    if len(thresholds) != 1:
        return None
    column = density.refs.index(thresholds.pop())
    before, after = np.stack([_bisect_comparison(likelihood, comparison, column) for comparison in with_data], axis=1)
    return LikelihoodKinks(column, before, after) if np.isfinite(before).any() else None


def _bisect_comparison(likelihood: SeparableLikelihood, comparison: Expr, column: int) -> FloatArray:
    """Returns the two adjacent floats between which the comparison changes, as that column of the point moves.

    The result has the shape (2, observations), and is NaN where the comparison is the same at both bounds. Bisecting
    the floats' ranks, and not their values, ends at adjacent floats in 64 steps whatever their size.
    """
    problems, points = likelihood.problems, likelihood.point_by_row(likelihood.start)
    evaluate = likelihood.density.compile([comparison], 0, np.arange(len(problems)))

    def compare_at(ranks: IntArray) -> FloatArray:
        points[:, column] = _rank_to_float(ranks)
        return evaluate(points)[0]

    bounds = likelihood.lower[problems, column], likelihood.upper[problems, column]
    low, high = (_float_to_rank(np.clip(bound, -FAR_BOUND, FAR_BOUND)) for bound in bounds)
    result_below = compare_at(low)
    changes = result_below != compare_at(high)
    for _ in range(64):
        # This is (low + high) // 2, without the overflow.
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_below = compare_at(middle) == result_below
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.where(changes, [_rank_to_float(low), _rank_to_float(high)], np.nan)


def _float_to_rank(values: FloatArray) -> IntArray:
    """Numbers the floats in ascending order, with 0 at 0, so that adjacent floats get adjacent integers."""
    return np.abs(values).view(np.int64) * np.sign(values).astype(np.int64)


def _rank_to_float(ranks: IntArray) -> FloatArray:
    """Inverts `_float_to_rank`."""
    return np.copysign(np.abs(ranks).view(float), ranks)
