"""Estimates one group by difference GMM (Arellano and Bond 1991) or system GMM (Blundell and Bond 1998)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .group_result import GroupResult, hansen_statistics
from .linear_algebra import ColumnSpace, indicator_matrix, whitening_matrix
from .panel_equations import Panel, PeriodEquation
from .sample import RegressionSample


def _error_covariance(first: PeriodEquation, second: PeriodEquation) -> int:
    """Returns the covariance of two equations' errors, if the errors in levels are independent with variance 1."""
    # Each equation's error, as coefficients on the errors in levels by period.
    in_first, in_second = ({x.period: 1, x.period - 1: -1 if x.is_differenced else 0} for x in (first, second))
    return sum(coefficient * in_second.get(period, 0) for period, coefficient in in_first.items())


# The covariance of two equations' errors that the first step assumes, for each choice of `first_step`.
FIRST_STEP_COVARIANCES: dict[str, Callable[[PeriodEquation, PeriodEquation], int]] = {
    "joint": _error_covariance,
    "separate": lambda x, y: _error_covariance(x, y) if x.is_differenced == y.is_differenced else 0,
    "identity": lambda x, y: x is y,
}


@dataclass(frozen=True)
class _PanelStep:
    """The linear GMM estimates under one weighting matrix W.

    Attributes:
        whitening: A root of W, of shape (independent moments, moments).
        space: The column space of the whitened Z'X, for instruments Z and regressors X.
        sensitivity: The matrix (X'Z W Z'X)^-1 X'Z W, which turns moments into coefficients.
        residuals: For each equation, each unit's residual.
        coefficients: The freed values' changes from their starts, and then the exogenous regressors' coefficients.
        scores: Each cluster's moments at the estimates, of shape (clusters, moments).
    """

    whitening: FloatArray
    space: ColumnSpace
    sensitivity: FloatArray
    residuals: list[FloatArray]
    coefficients: FloatArray
    scores: FloatArray


class PanelGmm:
    """The estimator for the group numbered `group`, whose values stand at `positions` among all freed values.

    Errors are clustered by unit, or by the block's clusters, each of which must consist of whole units.
    """

    def __init__(self, sample: RegressionSample, panel: Panel, group: int, positions: IntArray) -> None:
        self._sample, self._rows, self._positions = sample, sample.rows[group], positions
        self._equations, row_units = panel.build_equations(self._rows, len(positions))
        if not self._equations:
            raise SolveError("no row has the earlier periods that its differences and instruments need")
        self._is_unit_used = np.any([equation.is_used for equation in self._equations], axis=0)
        self._unit_count = len(self._is_unit_used)
        self._unit_clusters = self._find_unit_clusters(row_units)
        self._moment_count = max(equation.moments.max() for equation in self._equations) + 1
        self._data_moments = self._instrument_products(lambda equation: equation.data)

    def _find_unit_clusters(self, row_units: IntArray) -> IntArray:
        """Returns the cluster number of each unit, given the unit of each row in `row_units`.

        If the block names no cluster, each unit is its own. Raises `ModelError` if a unit's rows lie in several
        clusters, or if the block has two ways of clustering.
        """
        unit_clusters = np.arange(self._unit_count)
        for row_clusters in (factorize(codes[self._rows])[0] for codes in self._sample.clusters):
            unit_clusters[row_units] = row_clusters
            if len(self._sample.clusters) > 1 or (unit_clusters[row_units] != row_clusters).any():
                message = "with `differences` or `lags`, errors are clustered by the unit, or by a group of units"
                raise ModelError(message)
        return unit_clusters

    def _sum_by_cluster(self, by_unit: FloatArray) -> FloatArray:
        """Adds up the rows of the units in each cluster."""
        return np.asarray(indicator_matrix(self._unit_clusters) @ by_unit) if self._sample.clusters else by_unit

    def _instrument_products(self, columns_of: Callable[[PeriodEquation], FloatArray]) -> FloatArray:
        """Returns the sum of Z'V over the equations, of shape (moments, columns).

        Z is an equation's instruments, and V is `columns_of(equation)`, which has a row for each unit.
        """
        total = np.zeros((self._moment_count, columns_of(self._equations[0]).shape[1]))
        for equation in self._equations:
            total[equation.moments] += equation.instruments.T @ columns_of(equation)
        return total

    def _first_step_covariance(self, first_step: str) -> FloatArray:
        """Returns Z'HZ, the moments' covariance if the errors have the covariance H that `first_step` names."""
        # Each pair is visited once, and the transpose is added at the end. So an equation with itself counts half.
        half = np.zeros((self._moment_count, self._moment_count))
        for number, first in enumerate(self._equations):
            for second in self._equations[number:]:
                if weight := FIRST_STEP_COVARIANCES[first_step](first, second) / (2 if first is second else 1):
                    half[np.ix_(first.moments, second.moments)] += weight * (first.instruments.T @ second.instruments)
        return half + half.T

    def _solve_step(self, moment_covariance: FloatArray) -> _PanelStep:
        """Returns the estimates that weight the moments by the generalised inverse of this covariance."""
        whitening = whitening_matrix(moment_covariance)
        jacobian = whitening @ self._data_moments[:, 1:]
        space = ColumnSpace.of(jacobian)
        sensitivity = space.to_basis @ (jacobian @ space.to_basis).T @ whitening
        coefficients = sensitivity @ self._data_moments[:, 0]
        residuals = [equation.data @ np.append(1, -coefficients) for equation in self._equations]
        unit_moments = np.zeros((self._moment_count, self._unit_count))
        for equation, unit_residuals in zip(self._equations, residuals, strict=True):
            unit_moments[equation.moments] += equation.instruments.T * unit_residuals
        return _PanelStep(whitening, space, sensitivity, residuals, coefficients, self._sum_by_cluster(unit_moments.T))

    def estimate(self, steps: float, first_step: str) -> GroupResult:
        """Returns the one-step or two-step estimates, with Hansen's test and the tests for serial correlation.

        `steps` is 1 or 2. `first_step` is a key of `FIRST_STEP_COVARIANCES`, and chooses the first step's weights.
        Hansen's test always uses the second step. Raises `SolveError` if there are too few instruments or clusters, or
        if an estimate is outside its bounds.
        """
        unknowns, positions, size = self._sample.unknowns, self._positions, len(self._positions)
        first = self._solve_step(self._first_step_covariance(first_step))
        instrument_count, cluster_count = len(first.whitening), len(np.unique(self._unit_clusters[self._is_unit_used]))
        if instrument_count < size:
            message = f"it has {pluralize(instrument_count, 'instrument')} for {pluralize(size, 'freed value')}"
            raise SolveError(message, hint="Add instruments.")
        if cluster_count <= size:
            raise SolveError(f"it has {pluralize(cluster_count, 'cluster')} for {pluralize(size, 'freed value')}")
        moment_covariance = first.scores.T @ first.scores
        second = self._solve_step(moment_covariance)
        final, covariance = first, first.sensitivity @ moment_covariance @ first.sensitivity.T
        # With as many moments as clusters, the second step fits any data.
        is_testable = len(second.whitening) < cluster_count
        if steps > 1:
            if not is_testable:
                hint = "Limit the lags, write `collapsed = 1` in them, or write `steps 1`."
                raise SolveError("a second step needs more clusters than instruments", hint=hint)
            final, covariance = second, self._windmeijer_covariance(first, second, covariance)
        values = unknowns.start[positions] + final.coefficients[:size]
        if ((values <= unknowns.lower[positions]) | (values >= unknowns.upper[positions])).any():
            hint = "Widen it: this estimator has no bounds."
            raise SolveError("an estimate is outside its declared domain", hint=hint)
        moments = second.whitening @ second.scores.sum(axis=0)
        statistics = {
            "units": int(self._is_unit_used.sum()),
            "instruments": instrument_count,
            **hansen_statistics(moments @ moments if is_testable else np.nan, len(moments) - second.space.rank),
            **self._test_serial_correlation(final, covariance, 1),
            **self._test_serial_correlation(final, covariance, 2),
        }
        observations = self._count_observations()
        left_out = {"have no earlier row to difference with, or no instruments": len(self._rows) - observations}
        statuses = np.where(final.space.collinear[:size], NOT_IDENTIFIED, "")
        return GroupResult(values, covariance[:size, :size], statuses, observations, statistics, left_out)

    def _count_observations(self) -> int:
        """Returns the number of pairs of a unit and a period that are in some equation."""
        used_by_period: dict[float, BoolArray] = {}
        for equation in self._equations:
            used_by_period[equation.period] = equation.is_used | used_by_period.get(equation.period, False)
        return int(sum(is_used.sum() for is_used in used_by_period.values()))

    def _windmeijer_covariance(self, first: _PanelStep, second: _PanelStep, first_covariance: FloatArray) -> FloatArray:
        """Returns the second step's covariance, corrected for its weights being estimated (Windmeijer 2005).

        `first` and `second` are the two steps, and `first_covariance` is the covariance of the first step's
        coefficients.
        """
        weighted_moments = second.whitening.T @ (second.whitening @ second.scores.sum(axis=0))
        # Minus the derivative of the moments' covariance in each coefficient, times the weighted moments. That
        # covariance is a sum of outer products of scores, so the product rule gives two terms.
        by_unit = np.zeros((self._unit_count, len(first_covariance)))
        for equation in self._equations:
            by_unit += (equation.instruments @ weighted_moments[equation.moments])[:, None] * equation.data[:, 1:]
        score_products = (first.scores @ weighted_moments)[self._unit_clusters, None]
        change = first.scores.T @ self._sum_by_cluster(by_unit)
        change += self._instrument_products(lambda equation: score_products * equation.data[:, 1:])
        # Windmeijer's D: the derivative of the second step's coefficients in the first step's.
        derivative, naive = second.sensitivity @ change, second.space.gram_inverse
        return naive + derivative @ naive + naive @ derivative.T + derivative @ first_covariance @ derivative.T

    def _test_serial_correlation(self, step: _PanelStep, covariance: FloatArray, order: int) -> dict[str, float]:
        """Returns Arellano and Bond's z-statistic for autocorrelation of the differenced residuals, and its p-value.

        `order` is the lag that is tested, and `covariance` is that of all the step's coefficients.
        """
        pairs = zip(self._equations, step.residuals, strict=True)
        differenced = {x.period: (x, residuals) for x, residuals in pairs if x.is_differenced}
        unit_products, gradient = np.zeros(self._unit_count), np.zeros(len(covariance))
        for period, (equation, residuals) in differenced.items():
            if period - order in differenced:
                _, lagged_residuals = differenced[period - order]
                unit_products += residuals * lagged_residuals
                gradient += lagged_residuals @ equation.data[:, 1:]
        products = self._sum_by_cluster(unit_products)
        # The last two terms allow for the residuals being estimated.
        cross_term = 2 * gradient @ step.sensitivity @ (products @ step.scores)
        variance = products @ products - cross_term + gradient @ covariance @ gradient
        z_statistic = products.sum() / math.sqrt(variance) if variance > 0 else np.nan
        return {f"ar{order}": z_statistic, f"ar{order}_p": math.erfc(abs(z_statistic) / math.sqrt(2))}
