"""Estimates as tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hfdsl.data.arrays.cells import show
from hfdsl.data.arrays.tables import Cells
from hfdsl.estimate.common.estimates import Estimates

_STATISTICS = {"log_likelihood": math.nan, "hansen_j": math.nan, "spare_moments": 0}
COLUMNS = ["block", "parameter", "estimate", "error", "status", "observations", *_STATISTICS, "group"]


class _Records(list):
    def __deepcopy__(self, memo: dict) -> _Records:
        # pandas copies a table's `attrs` at each step, and there may be thousands of groups.
        return self


def _keys(cells: Cells) -> list[str]:
    """Each cell's keys as a model would write them."""
    return [
        ", ".join(show(own.keys[at[row]]) for own, at in zip(cells.sets, cells.positions, strict=True))
        for row in range(cells.size)
    ]


def _group_names(block: Estimates) -> list[str]:
    return [keys.replace('"', "") for keys in _keys(block.economy.cells(block.estimation.groups))]


def estimates_table(blocks: Sequence[Estimates]) -> pd.DataFrame:
    """A row for each estimated value. Its `attrs["fits"]` holds `fit_records`."""
    rows = []
    for block in blocks:
        labels = [f"{name}[{keys}]" if keys else name for name, own in block.freed.items() for keys in _keys(own.cells)]
        errors = block.errors
        for group, fit in zip(_group_names(block), block.fits, strict=True):
            shared = [fit.observations, *(fit.statistics.get(*item) for item in _STATISTICS.items()), group]
            rows += [
                (block.estimation.name, labels[at], block.values[at], errors[at], block.statuses[at], *shared)
                for at in fit.rows
            ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    table.attrs["fits"] = _Records(fit_records(blocks))
    return table


def fit_records(blocks: Sequence[Estimates]) -> list[dict[str, Any]]:
    """What came of each block and group, ready for JSON."""
    return [
        {
            "block": block.estimation.name,
            "group": group,
            "converged": not fit.failure,
            **({"error": fit.failure} if fit.failure else {}),
            "observations": int(fit.observations),
            "statistics": {name: float(x) if math.isfinite(x) else None for name, x in fit.statistics.items()},
            "left_out": {reason: int(count) for reason, count in fit.left_out.items() if count},
        }
        for block in blocks
        for group, fit in zip(_group_names(block), block.fits, strict=True)
    ]
