"""Collects what the `estimate` blocks found into one table, and into records for JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypedDict

import pandas as pd

from hfdsl.data.arrays.tables import Cells
from hfdsl.data.arrays.values import format_value
from hfdsl.estimate.common.estimates import Estimates, GroupFit

# The statistics that have a column, each with its value for a fit that lacks it.
_STATISTIC_DEFAULTS = {"log_likelihood": math.nan, "hansen_j": math.nan, "spare_moments": 0}
_COLUMNS = ["block", "parameter", "estimate", "error", "status", "observations", *_STATISTIC_DEFAULTS, "group"]


class _FitFailure(TypedDict, total=False):
    """Holds the message of a fit that failed. The record of one that converged lacks the key."""

    error: str


class FitRecord(_FitFailure):
    """Says how one `estimate` block, or one group of it, was fitted. `left_out` counts unused rows by reason."""

    block: str
    group: str
    converged: bool
    observations: int
    statistics: dict[str, float | None]
    left_out: dict[str, int]


class _UncopiedFits(list[FitRecord]):
    """Is shared and not deep-copied, since pandas copies `attrs` at each step and there may be thousands of groups."""

    def __deepcopy__(self, memo: dict[int, object]) -> _UncopiedFits:
        return self


def _key_texts(cells: Cells) -> list[str]:
    """Returns each cell's keys as a model would write them between brackets, such as `"steel", 1990`."""
    columns = list(zip(cells.sets, cells.positions, strict=True))
    return [
        ", ".join(format_value(elements.keys[positions[row]]) for elements, positions in columns)
        for row in range(cells.size)
    ]


def _group_names(block: Estimates) -> list[str]:
    """Returns the keys of each group that the block is estimated for, or one empty name if it has no groups."""
    return [keys.replace('"', "") for keys in _key_texts(block.economy.cells(block.estimation.groups))]


def build_estimates_table(blocks: Sequence[Estimates]) -> pd.DataFrame:
    """Returns a table with a row for each estimated value. Its `attrs["fits"]` has a `FitRecord` for each fit."""
    rows, fits = [], _UncopiedFits()
    for block in blocks:
        labels = [
            f"{name}[{keys}]" if keys else name
            for name, freed in block.freed.items()
            for keys in _key_texts(freed.cells)
        ]
        errors = block.standard_errors
        for group, fit in zip(_group_names(block), block.fits, strict=True):
            fits.append(_fit_record(block.estimation.name, group, fit))
            statistics = [fit.statistics.get(name, default) for name, default in _STATISTIC_DEFAULTS.items()]
            for row in fit.positions:
                estimate = labels[row], block.values[row], errors[row], block.statuses[row]
                rows.append((block.estimation.name, *estimate, fit.observations, *statistics, group))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["fits"] = fits
    return table


def _fit_record(block: str, group: str, fit: GroupFit) -> FitRecord:
    """Returns a fit's record in JSON's types. A statistic that is not finite is None."""
    failure: _FitFailure = {"error": fit.failure} if fit.failure else {}
    return {
        "block": block,
        "group": group,
        "converged": not fit.failure,
        **failure,
        "observations": int(fit.observations),
        "statistics": {name: float(x) if math.isfinite(x) else None for name, x in fit.statistics.items()},
        "left_out": {reason: int(count) for reason, count in fit.left_out.items() if count},
    }
