"""Newton's method within bounds, for many small problems at once. Every array has a row for each problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from hfdsl.support.array_types import Array

# The gain that one more step promises, for each unit of a problem's size.
_SETTLED, _ACCEPTABLE = 1e-20, 1e-11
_MOST_STEPS, _SHORTEST, _FLAT, _NEAR = 200, 1e-10, 1e-10, 0.5


@dataclass(frozen=True)
class Peaks:
    """`held` values press against a bound."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    held: Array
    converged: Array

    def replaced(self, where: Array, other: Peaks) -> Peaks:
        pairs = ((getattr(other, x.name), getattr(self, x.name)) for x in fields(self))
        return Peaks(*(np.where(where, new.T, old.T).T for new, old in pairs))


def ascend(
    evaluate: Callable[[Array], tuple[Array, Array, Array]], start: Array, lower: Array, upper: Array, size: Array
) -> Peaks:
    """`evaluate` gives values, gradients and Hessians. `size` is the scale of the values: a count of observations."""

    def visit(point: Array) -> tuple[Peaks, Array, Array]:
        value, gradient, hessian = evaluate(point)
        finite = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        gradient, hessian = np.where(finite[:, None], gradient, 0), np.where(finite[:, None, None], hessian, 0)
        held, step = _step(gradient, hessian, lower - point, upper - point, size)
        gain = (step * gradient).sum(axis=1) / size
        found = Peaks(point, np.where(finite, value, -np.inf), gradient, hessian, held, finite & (gain < _ACCEPTABLE))
        return found, step, gain

    (peaks, step, gain), length = visit(np.clip(start, lower, upper)), np.ones(len(start))
    for _ in range(_MOST_STEPS):
        going = (gain > _SETTLED) & (length > np.where(peaks.converged, 0.5, _SHORTEST))
        if not going.any():
            break
        trial, next_step, next_gain = visit(np.clip(peaks.point + length[:, None] * step, lower, upper))
        # Close to the top, a gain is lost in the rounding of the value.
        better = going & np.where(peaks.converged, next_gain < gain / 2, trial.value > peaks.value)
        better &= trial.value > peaks.value - _ACCEPTABLE * size
        peaks, gain = peaks.replaced(better, trial), np.where(better, next_gain, gain)
        step, length = (
            np.where(better[:, None], next_step, step),
            np.where(better, np.minimum(4 * length, 1), length / 4),
        )
    return peaks


def _step(gradient: Array, hessian: Array, down: Array, up: Array, size: Array) -> tuple[Array, Array]:
    """Which values are held, and an uphill step in the others. `down` and `up` lead to the bounds."""
    curvature, room = np.abs(np.einsum("pii->pi", hessian)), np.where(gradient > 0, up, down)
    # A value that is a small gain away from its bound goes there, and the others take it as known.
    held = (np.abs(gradient) > curvature * np.abs(room)) & (gradient * room < _NEAR)
    # A value on which the function has slope but no curvature moves by one unit of the function.
    sizes = np.where(curvature > 0, np.sqrt(curvature), np.abs(gradient))
    scales = np.where(held | (sizes == 0), 0, 1 / sizes)
    scaled = np.nan_to_num(-hessian * scales[:, :, None] * scales[:, None, :])
    values, vectors = np.linalg.eigh(scaled + np.eye(gradient.shape[1]) * (curvature == 0)[:, None])
    along = np.einsum("pij,pi->pj", vectors, gradient * scales)
    # Along a ridge, the step is cut to the doubt that one observation leaves.
    along /= np.maximum(np.abs(values), np.clip(np.abs(along) / np.sqrt(size)[:, None], _FLAT, 0.1))
    return held, np.where(held, room, scales * np.einsum("pij,pj->pi", vectors, along))
