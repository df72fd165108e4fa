"""How closely the baseline meets each match of its calibrations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, Span


@dataclass(frozen=True)
class Match:
    """`left` and `right` are the sides in the row where they are furthest apart. `gap` is relative, unless a side is 0."""

    span: Span
    rows: int
    left: float
    right: float
    gap: float


def matches(economy: Economy) -> Iterator[Match]:
    for match in (x for block in economy.model.calibrations for x in block.matches):
        try:
            evaluator = economy.evaluator(match.domain, Need.NONE)
            left, right = evaluator.numbers(match.left), evaluator.numbers(match.right)
        except HfdslError:
            # A later block can take away what an earlier one matched.
            continue
        if len(left):
            size = np.where(left * right == 0, 1, np.maximum(np.abs(left), np.abs(right)))
            gaps = np.abs(left - right) / size
            at = int(gaps.argmax())
            yield Match(match.origin.span, len(left), left[at], right[at], gaps[at])
