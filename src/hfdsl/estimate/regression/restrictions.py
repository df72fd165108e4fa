"""Evaluates the restrictions that a regression's `subject_to` and `test` lines put on each group's freed values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.errors import ModelError
from hfdsl.estimate.common.covariance import chi_squared_p_value
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED
from hfdsl.model.ir.estimation import ColumnTemplate
from hfdsl.support.array_types import IntArray
from .design import ColumnFunction, DesignColumn
from .group_result import GroupResult
from .linear_algebra import whitening_matrix
from .sample import RegressionSample

# A restriction that was imposed keeps a variance of rounding errors. It is told by being below this share of what its
# variance would be if the estimates were uncorrelated.
_MIN_RELATIVE_VARIANCE = 1e-10


class Restrictions:
    """Functions of each group's freed values that should be 0, or at least 0. `keyword` names their line in errors."""

    def __init__(self, sample: RegressionSample, restrictions: Sequence[ColumnTemplate], keyword: str) -> None:
        unknowns, frame = sample.unknowns, sample.unknowns.economy.frame(sample.regression.groups)
        groups = np.arange(frame.size)
        by_series = (DesignColumn.from_series(unknowns, series, frame, groups) for series in restrictions)
        self._columns = [column for columns in by_series for column in columns]
        if not all(column.depends_on_unknowns for column in self._columns):
            raise ModelError(f"a `{keyword}` line restricts nothing that is estimated here")

    def as_functions(self, group: int, positions: IntArray) -> list[ColumnFunction]:
        """Returns each restriction as a function, with one row, of the group's freed values at `positions`."""
        return [column.as_function(np.array([group]), positions) for column in self._columns]

    def wald_test(self, name: str, group: int, positions: IntArray, result: GroupResult) -> dict[str, float]:
        """Returns the Wald statistic that all restrictions are 0 in the group, as `name`, and its p-value, as `name_p`.

        Both are NaN if a restriction was imposed, reads an unidentified value or contradicts the others.
        """
        evaluated = [function(result.values) for function in self.as_functions(group, positions)]
        if not evaluated:
            return {}
        values, jacobian = np.concatenate([x for x, _ in evaluated]), np.vstack([x for _, x in evaluated])
        covariance, untestable = jacobian @ result.covariance @ jacobian.T, {name: np.nan, f"{name}_p": np.nan}
        variances = np.diag(covariance)
        has_variance = variances > _MIN_RELATIVE_VARIANCE * jacobian**2 @ np.abs(np.diag(result.covariance))
        if not has_variance.all() or jacobian[:, result.statuses == NOT_IDENTIFIED].any():
            return untestable
        whitening = whitening_matrix(covariance)
        whitened = whitening @ values
        # Restrictions that contradict each other leave a value in a direction that has no variance.
        if not np.allclose(covariance @ whitening.T @ whitened, values, rtol=1e-6, atol=1e-6 * np.sqrt(variances)):
            return untestable
        statistic = float(whitened @ whitened)
        return {name: statistic, f"{name}_p": chi_squared_p_value(statistic, len(whitened))}
