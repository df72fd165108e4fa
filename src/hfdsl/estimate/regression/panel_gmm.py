"""Difference and system GMM for one group (Arellano and Bond 1991, Blundell and Bond 1998)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.frame import as_codes
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED
from hfdsl.support.array_types import Array
from .group_result import Outcome
from .linear_algebra import Span, hansen, indicators, whitener
from .panel_equations import Equation, Panel
from .sample import Sample


def _joint(one: Equation, other: Equation) -> int:
    """The covariance of two equations' errors, if those in levels are independent with variance 1."""
    first, second = ({x.period: 1, **({x.period - 1: -1} if x.is_differenced else {})} for x in (one, other))
    return sum(sign * second.get(period, 0) for period, sign in first.items())


FIRST_STEPS: dict[str, Callable[[Equation, Equation], int]] = {
    "joint": _joint,
    "separate": lambda one, other: _joint(one, other) * (one.is_differenced == other.is_differenced),
    "identity": lambda one, other: one is other,
}


@dataclass(frozen=True)
class _Step:
    """`response` turns moments into coefficients. `scores` has each cluster's moments at the estimates."""

    whitener: Array
    span: Span
    response: Array
    residuals: list[Array]
    coefficients: Array
    scores: Array


class Dynamic:
    def __init__(self, sample: Sample, panel: Panel, group: int, places: Array) -> None:
        self._sample, self._rows, self._places = sample, sample.rows[group], places
        self._equations, unit = panel.equations(self._rows, places)
        if not self._equations:
            raise SolveError("no row has the earlier periods that its differences and instruments need")
        self._units = np.any([x.used for x in self._equations], axis=0)
        self._cluster = self._clusters(unit)
        self._cluster_count = len(np.unique(self._cluster[self._units]))
        self._count = max(x.columns.max() for x in self._equations) + 1
        self._products = self._moments(lambda x: x.data)

    def _clusters(self, unit: Array) -> Array:
        """Each unit's cluster."""
        found = np.arange(len(self._units))
        for codes in (as_codes(x[self._rows])[0] for x in self._sample.clusters):
            found[unit] = codes
            if len(self._sample.clusters) > 1 or (found[unit] != codes).any():
                raise ModelError(
                    "with `differences` or `lags`, errors are clustered by the unit, or by a group of units"
                )
        return found

    def _pooled(self, by_unit: Array) -> Array:
        return indicators(self._cluster) @ by_unit if self._sample.clusters else by_unit

    def _moments(self, columns: Callable[[Equation], Array]) -> Array:
        total = np.zeros((self._count, columns(self._equations[0]).shape[1]))
        for x in self._equations:
            total[x.columns] += x.instruments.T @ columns(x)
        return total

    def _first_covariance(self, kind: str) -> Array:
        total = np.zeros((self._count, self._count))
        for at, one in enumerate(self._equations):
            for other in self._equations[at:]:
                if weight := FIRST_STEPS[kind](one, other) / (2 if one is other else 1):
                    total[np.ix_(one.columns, other.columns)] += weight * (one.instruments.T @ other.instruments)
        return total + total.T

    def _step(self, covariance: Array) -> _Step:
        weights = whitener(covariance)
        slopes = weights @ self._products[:, 1:]
        span = Span.of(slopes)
        response = span.rotation @ (slopes @ span.rotation).T @ weights
        coefficients = response @ self._products[:, 0]
        residuals = [x.data @ np.append(1, -coefficients) for x in self._equations]
        scores = np.zeros((self._count, len(self._units)))
        for x, own in zip(self._equations, residuals, strict=True):
            scores[x.columns] += x.instruments.T * own
        return _Step(weights, span, response, residuals, coefficients, self._pooled(scores.T))

    def run(self, steps: float, first_step: str) -> Outcome:
        count, unknowns = len(self._places), self._sample.unknowns
        first = self._step(self._first_covariance(first_step))
        if len(first.whitener) < count:
            have, need = counted(len(first.whitener), "instrument"), counted(count, "freed value")
            raise SolveError(f"it has {have} for {need}", hint="Add instruments.")
        if self._cluster_count <= count:
            raise SolveError(f"it has {counted(self._cluster_count, 'cluster')} for {counted(count, 'freed value')}")
        spread = first.scores.T @ first.scores
        second, covariance = self._step(spread), first.response @ spread @ first.response.T
        # With as many moments as clusters, the second step fits any data.
        is_testable = len(second.whitener) < self._cluster_count
        if steps > 1 and not is_testable:
            hint = "Limit the lags, write `collapsed = 1` in them, or write `steps 1`."
            raise SolveError("a second step needs more clusters than instruments", hint=hint)
        final, covariance = (second, self._corrected(first, second, covariance)) if steps > 1 else (first, covariance)
        values = unknowns.starts[self._places] + final.coefficients[:count]
        if ((values <= unknowns.lower[self._places]) | (values >= unknowns.upper[self._places])).any():
            raise SolveError(
                "an estimate is outside its declared domain", hint="Widen it: this estimator has no bounds."
            )
        gaps = second.whitener @ second.scores.sum(axis=0)
        statistics = {
            "units": int(self._units.sum()),
            "instruments": len(first.whitener),
            **hansen(gaps @ gaps if is_testable else np.nan, len(second.whitener) - second.span.rank),
            **self._serial_correlation(final, covariance, 1),
            **self._serial_correlation(final, covariance, 2),
        }
        used: dict[float, Array] = {}
        for x in self._equations:
            used[x.period] = x.used | used.get(x.period, False)
        size = int(sum(x.sum() for x in used.values()))
        left_out = {"have no earlier row to difference with, or no instruments": len(self._rows) - size}
        statuses = np.where(final.span.loose[:count], NOT_IDENTIFIED, "")
        return Outcome(values, covariance[:count, :count], statuses, size, statistics, left_out)

    def _corrected(self, first: _Step, second: _Step, first_covariance: Array) -> Array:
        """The second step's covariance, allowing for its weights being estimated (Windmeijer 2005)."""
        pull = second.whitener.T @ (second.whitener @ second.scores.sum(axis=0))
        by_unit = sum((x.instruments @ pull[x.columns])[:, None] * x.data[:, 1:] for x in self._equations)
        pulled = (first.scores @ pull)[self._cluster, None]
        change = first.scores.T @ self._pooled(by_unit) + self._moments(lambda x: pulled * x.data[:, 1:])
        drift, plain = second.response @ change, second.span.inverse
        return plain + drift @ plain + plain @ drift.T + drift @ first_covariance @ drift.T

    def _serial_correlation(self, step: _Step, covariance: Array, order: int) -> dict[str, float]:
        """Arellano and Bond's test, on the residuals in differences."""
        pairs = zip(self._equations, step.residuals, strict=True)
        differenced = {x.period: (x, residuals) for x, residuals in pairs if x.is_differenced}
        products, slopes = np.zeros(len(self._units)), np.zeros(len(covariance))
        for period, (equation, residuals) in differenced.items():
            if period - order in differenced:
                products += residuals * differenced[period - order][1]
                slopes += differenced[period - order][1] @ equation.data[:, 1:]
        products = self._pooled(products)
        variance = (
            products @ products - 2 * slopes @ step.response @ (products @ step.scores) + slopes @ covariance @ slopes
        )
        score = products.sum() / math.sqrt(variance) if variance > 0 else np.nan
        return {f"ar{order}": score, f"ar{order}_p": math.erfc(abs(score) / math.sqrt(2))}
