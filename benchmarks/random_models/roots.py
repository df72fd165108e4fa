"""Newton's method with finite differences, for one small system at many values of its inputs."""

from collections.abc import Callable

import numpy as np

_DIFFERENCE = 1e-7
_TOLERANCE = 1e-12
_LONGEST_STEP = 4.0


def roots(errors: Callable[[np.ndarray, np.ndarray], np.ndarray], inputs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Solves `errors(inputs, unknowns) = 0` for each row of `inputs`. A row is NaN if no root was found for it."""
    count = len(start)
    found, rows = np.full((len(inputs), count), np.nan), np.arange(len(inputs))
    unknowns = np.tile(start, (len(inputs), 1))
    error = errors(inputs, unknowns)
    for _ in range(20):
        worst = np.abs(error).max(1, initial=0)
        found[rows[worst <= _TOLERANCE]] = unknowns[worst <= _TOLERANCE]
        going = np.isfinite(worst) & (worst > _TOLERANCE)
        rows, unknowns, error = rows[going], unknowns[going], error[going]
        if not len(rows):
            break
        nearby = (unknowns[:, None, :] + _DIFFERENCE * np.eye(count)).reshape(-1, count)
        changes = errors(inputs[rows].repeat(count, 0), nearby).reshape(-1, count, count) - error[:, None, :]
        jacobians = changes.transpose(0, 2, 1) / _DIFFERENCE
        singular = ~(np.abs(np.linalg.det(jacobians)) > 1e-200)
        jacobians[singular] = np.eye(count)
        steps = -np.linalg.solve(jacobians, error[:, :, None])[:, :, 0]
        steps[singular] = np.nan
        steps /= np.maximum(np.abs(steps).max(1, keepdims=True) / _LONGEST_STEP, 1)
        unknowns, error = _shortened(errors, inputs[rows], unknowns, error, steps)
    return found


def _shortened(errors: Callable, inputs: np.ndarray, unknowns: np.ndarray, error: np.ndarray, steps: np.ndarray):
    """Takes as much of each step as lowers the error. A row gets NaN errors if none of it does."""
    moved, after, rows = unknowns.copy(), np.full_like(error, np.nan), np.arange(len(steps))
    for share in (1, 0.3, 0.05):
        trial = unknowns[rows] + share * steps[rows]
        trial_error = errors(inputs[rows], trial)
        lower = (trial_error**2).sum(1) < (error[rows] ** 2).sum(1)
        moved[rows[lower]], after[rows[lower]] = trial[lower], trial_error[lower]
        rows = rows[~lower]
        if not len(rows):
            break
    return moved, after
