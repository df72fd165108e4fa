"""What an estimator finds for one group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from hfdsl.support.array_types import Array


@dataclass(frozen=True)
class Outcome:
    """`left_out` counts rows beyond the sample's own."""

    values: Array
    covariance: Array
    statuses: Array
    observations: int
    statistics: Mapping[str, float]
    left_out: Mapping[str, int] = field(default_factory=dict)
    residuals: Array | None = None
    influence: Array | None = None
