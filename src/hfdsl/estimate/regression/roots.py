"""Looks for a root of the moments of an exactly identified regression, by Newton's method."""

from __future__ import annotations

import numpy as np

from hfdsl.support.array_types import FloatArray
from .least_squares import ROOT_TOLERANCE
from .linear_algebra import ColumnSpace
from .projection import ConcentratedRegression

# Newton's method converges in a few steps once it is near a root. A start that has not got there by now is probably
# cycling, and the time is better spent on another.
_MAX_ITERATIONS = 30


def find_moment_root(
    regression: ConcentratedRegression, start: FloatArray, lower: FloatArray, upper: FloatArray, max_variance: float
) -> FloatArray | None:
    """Returns a point within the bounds at which the residuals are orthogonal to the instruments, or None.

    There is no line search, so the steps can pass the local minima in which a descent on the moments would end. The
    moments count as 0 relative to the residuals' variance, or to `max_variance` if that is smaller.
    """
    point, instruments = start, regression.instruments
    assert instruments is not None
    for _ in range(_MAX_ITERATIONS):
        with np.errstate(all="ignore"):
            residuals = regression.evaluate(point)
        if not (np.isfinite(residuals.values).all() and np.isfinite(residuals.jacobian).all()):
            return None
        moments, residual_norm = residuals.values @ instruments, np.linalg.norm(residuals.values)
        if moments @ moments <= ROOT_TOLERANCE * min(residual_norm**2 / regression.row_count, max_variance):
            return point
        jacobian = instruments.T @ residuals.jacobian
        to_basis = ColumnSpace.of(jacobian).to_basis
        step = -to_basis @ (moments @ jacobian @ to_basis)
        # A step changes the residuals by their own norm at most, and goes at most half way to a bound.
        step *= residual_norm / max(np.linalg.norm(residuals.jacobian @ step), residual_norm)
        point = np.clip(point + step, (point + lower) / 2, (point + upper) / 2)
    return None
