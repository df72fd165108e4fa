"""Estimates as a table."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..data.cells import show
from ..estimate.estimator import Estimates

COLUMNS = [
    "block",
    "parameter",
    "estimate",
    "error",
    "status",
    "observations",
    "log_likelihood",
    "hansen_j",
    "spare_moments",
]


def estimates_table(blocks: Sequence[Estimates]) -> pd.DataFrame:
    rows = []
    for block in blocks:
        labels = [
            name
            + (
                f"[{', '.join(show(x.keys[at[row]]) for x, at in zip(own.cells.sets, own.cells.positions, strict=True))}]"
                if own.cells.sets
                else ""
            )
            for name, own in block.freed.items()
            for row in range(own.cells.size)
        ]
        fit = (block.criterion, float("nan")) if block.estimation.is_likelihood else (float("nan"), block.criterion)
        for cells in zip(labels, block.values, block.errors, block.statuses, strict=True):
            rows.append((block.estimation.name, *cells, block.observations, *fit, block.spare_moments))
    return pd.DataFrame(rows, columns=COLUMNS)
