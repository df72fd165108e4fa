"""Measures how closely a solved economy meets each `match` of its calibrations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, Span


@dataclass(frozen=True)
class MatchGap:
    """Holds the two sides of the match at `span`, in the one of its `row_count` rows where they are furthest apart.

    `gap` is their difference relative to the larger side, or the plain difference if a side is 0.
    """

    span: Span
    row_count: int
    left: float
    right: float
    gap: float


def measure_matches(economy: Economy) -> Iterator[MatchGap]:
    """Yields the largest gap of each match that has any rows and can still be evaluated."""
    for match in (match for block in economy.model.calibrations for match in block.matches):
        try:
            evaluator = economy.evaluator(match.domain, Need.NONE)
            left, right = evaluator.numbers(match.left), evaluator.numbers(match.right)
        except HfdslError:
            # A later block can take away what an earlier one matched.
            continue
        if len(left):
            scale = np.where(left * right == 0, 1, np.maximum(np.abs(left), np.abs(right)))
            gaps = np.abs(left - right) / scale
            worst = int(gaps.argmax())
            yield MatchGap(match.origin.span, len(left), left[worst], right[worst], gaps[worst])
