"""Defines what each estimator of a regression returns for one group."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hfdsl.estimate.common.covariance import chi_squared_p_value
from hfdsl.support.array_types import Array, FloatArray


@dataclass(frozen=True)
class GroupResult:
    """The estimates of one group's freed values.

    Attributes:
        statuses: For each value, the reason why it has no standard error, or "".
        observations: The number of rows that were used.
        left_out: The number of rows that the estimator could not use although they are in the sample, by reason.
        residuals: The unweighted residual of each of the group's rows in the sample, if the estimator gives them.
        influence: Each row's first-order contribution to the estimates' error, of shape (rows, values), or None.
    """

    values: FloatArray
    covariance: FloatArray
    statuses: Array
    observations: int
    statistics: Mapping[str, float]
    left_out: Mapping[str, int] = field(default_factory=dict)
    residuals: FloatArray | None = None
    influence: FloatArray | None = None


def hansen_statistics(j_statistic: float, spare_moments: int) -> dict[str, float]:
    """Returns the statistics of Hansen's (1982) test of overidentifying restrictions, by name.

    `spare_moments` is the number of those restrictions. If there are none, only that count of 0 is returned.
    """
    if spare_moments <= 0:
        return {"spare_moments": 0}
    p_value = chi_squared_p_value(j_statistic, spare_moments)
    return {"hansen_j": j_statistic, "hansen_p": p_value, "spare_moments": spare_moments}
