"""Looks for a root of as many moments as there are freed values."""

from __future__ import annotations

import numpy as np

from hfdsl.support.array_types import Array
from .least_squares import ROOT
from .linear_algebra import Span
from .projection import Projection

_MOST_STEPS = 30


def newton_root(projection: Projection, start: Array, lower: Array, upper: Array, ceiling: float) -> Array | None:
    """Newton's steps need not go downhill, and so pass the local minima in which a descent on the moments ends.

    The `ceiling` is the largest variance of the residuals against which moments count as small.
    """
    point, instruments = start, projection.instruments
    assert instruments is not None
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            residual = projection.at(point)
        if not (np.isfinite(residual.values).all() and np.isfinite(residual.slopes).all()):
            return None
        moments, size = residual.values @ instruments, np.linalg.norm(residual.values)
        if moments @ moments <= ROOT * min(size**2 / projection.size, ceiling):
            return point
        slopes = instruments.T @ residual.slopes
        rotation = Span.of(slopes).rotation
        step = -rotation @ (moments @ slopes @ rotation)
        # A step changes the residuals by their own size at most, and goes at most half way to a bound.
        step *= size / max(np.linalg.norm(residual.slopes @ step), size)
        point = np.clip(point + step, (point + lower) / 2, (point + upper) / 2)
    return None
