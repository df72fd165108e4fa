"""Maximises many small functions at once, by the projected Newton method within bounds.

The first axis of every array runs over the problems. Points, gradients and bounds have the shape (problems, unknowns),
and Hessians (problems, unknowns, unknowns).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from hfdsl.support.array_types import BoolArray, FloatArray

# The search stops when a step promises less than this for each observation. A gain is quadratic in the distance to the
# maximum, so the point then has about ten digits.
_STOPPING_TOLERANCE = 1e-20
# A point counts as converged below this gain. It is looser, since rounding may keep the search from getting further.
_CONVERGENCE_TOLERANCE = 1e-11
# Leaves room for rejected steps and for ridges. The whole batch waits for a problem that has no maximum.
_MAX_ITERATIONS = 200
# A Newton step that gains nothing at this share of its length points in no useful direction.
_MIN_STEP_LENGTH = 1e-10
# The least curvature that a step assumes, in a Hessian scaled to a unit diagonal. Less would magnify rounding errors.
_MIN_CURVATURE = 1e-10
# An unknown jumps to its bound only if that gains less than this: what one standard error is worth in a log-likelihood.
# Over a longer distance the other unknowns would have to move with it.
_MAX_GAIN_TO_BOUND = 0.5

# Maps the points to the functions' values, gradients and Hessians there.
_BatchedObjective: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray, FloatArray]]


@dataclass(frozen=True)
class LocalMaxima:
    """Where the search of each problem has got to, with the function and its derivatives there.

    Attributes:
        value: The function's value, or -inf where it or one of its derivatives is not finite.
        pushes_on_bound: For each unknown, whether its gradient takes it to a bound that it is at or close to.
        converged: For each problem, whether a further step promises next to nothing.
    """

    point: FloatArray
    value: FloatArray
    gradient: FloatArray
    hessian: FloatArray
    pushes_on_bound: BoolArray
    converged: BoolArray

    def with_replaced(self, mask: BoolArray, replacement: LocalMaxima) -> LocalMaxima:
        """Returns a copy in which the problems selected by `mask` have their results from `replacement`."""
        pairs = ((getattr(replacement, field.name), getattr(self, field.name)) for field in fields(self))
        # Transposing puts the problems on the last axis, along which the mask broadcasts.
        return LocalMaxima(*(np.where(mask, new.T, old.T).T for new, old in pairs))


def maximize_batch(
    objective: _BatchedObjective, start: FloatArray, lower: FloatArray, upper: FloatArray, sample_sizes: FloatArray
) -> LocalMaxima:
    """Climbs from each problem's start to a local maximum, shortening any step that does not raise the value.

    `sample_sizes` has each problem's number of observations, which scales its tolerances.
    """

    def evaluate(point: FloatArray) -> tuple[LocalMaxima, FloatArray, FloatArray]:
        """Returns the state at `point`, each problem's next step, and that step's first-order gain per observation."""
        value, gradient, hessian = objective(point)
        is_finite = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        gradient, hessian = np.where(is_finite[:, None], gradient, 0), np.where(is_finite[:, None, None], hessian, 0)
        pushes_on_bound, step = _projected_newton_step(gradient, hessian, lower - point, upper - point, sample_sizes)
        gain = (step * gradient).sum(axis=1) / sample_sizes
        value, converged = np.where(is_finite, value, -np.inf), is_finite & (gain < _CONVERGENCE_TOLERANCE)
        return LocalMaxima(point, value, gradient, hessian, pushes_on_bound, converged), step, gain

    current, step, gain = evaluate(np.clip(start, lower, upper))
    step_length = np.ones(len(start))
    for _ in range(_MAX_ITERATIONS):
        # A problem that has converged goes on only for as long as full steps are accepted.
        is_active = (gain > _STOPPING_TOLERANCE) & (step_length > np.where(current.converged, 0.5, _MIN_STEP_LENGTH))
        if not is_active.any():
            break
        trial, trial_step, trial_gain = evaluate(np.clip(current.point + step_length[:, None] * step, lower, upper))
        # Close to the maximum a rise is lost in the rounding of the value, so the promised gain must halve instead.
        is_accepted = is_active & np.where(current.converged, trial_gain < gain / 2, trial.value > current.value)
        is_accepted &= trial.value > current.value - _CONVERGENCE_TOLERANCE * sample_sizes
        current, gain = current.with_replaced(is_accepted, trial), np.where(is_accepted, trial_gain, gain)
        step = np.where(is_accepted[:, None], trial_step, step)
        step_length = np.where(is_accepted, np.minimum(4 * step_length, 1), step_length / 4)
    return current


def _projected_newton_step(
    gradient: FloatArray, hessian: FloatArray, to_lower: FloatArray, to_upper: FloatArray, sample_sizes: FloatArray
) -> tuple[BoolArray, FloatArray]:
    """Returns a mask of the unknowns that move straight to a bound, and the step for all unknowns.

    The other unknowns take a Newton step. The Hessian's eigenvalues are replaced by their absolute values, so that the
    step goes uphill even where the function is not concave. `to_lower` and `to_upper` are the moves that would reach
    the bounds. `sample_sizes` has each problem's number of observations, which limits the step along a ridge.
    """
    curvature, to_bound = np.abs(np.einsum("pii->pi", hessian)), np.where(gradient > 0, to_upper, to_lower)
    pushes_on_bound = (np.abs(gradient) > curvature * np.abs(to_bound)) & (gradient * to_bound < _MAX_GAIN_TO_BOUND)
    # An unknown with a gradient but no curvature moves by as much as raises the function by 1.
    sensitivity = np.where(curvature > 0, np.sqrt(curvature), np.abs(gradient))
    scales = np.where(pushes_on_bound | (sensitivity == 0), 0, 1 / sensitivity)
    scaled_hessian = np.nan_to_num(-hessian * scales[:, :, None] * scales[:, None, :])
    eigenvalues, eigenvectors = np.linalg.eigh(scaled_hessian + np.eye(gradient.shape[1]) * (curvature == 0)[:, None])
    components = np.einsum("pij,pi->pj", eigenvectors, gradient * scales)
    # Along a ridge, this floor cuts the step to the standard error that a single observation would leave.
    min_curvature = np.clip(np.abs(components) / np.sqrt(sample_sizes)[:, None], _MIN_CURVATURE, 0.1)
    step = scales * np.einsum("pij,pj->pi", eigenvectors, components / np.maximum(np.abs(eigenvalues), min_curvature))
    return pushes_on_bound, np.where(pushes_on_bound, to_bound, step)
