"""Tests whether the equations determine a point at which they hold, and if not, finds an unknown that they leave free.

That rules out a missing numeraire, and a variable that runs off to infinity while the errors fade.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from hfdsl.compile.formulation.residual_floors import RESIDUAL_FLOOR
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.indexing import segment_max
from hfdsl.solve.linalg.dense_sums import probe_response
from hfdsl.solve.linalg.lu import Solve
from hfdsl.support.array_types import FloatArray

# A solution is not determined if an error in the equations moves it this many times as far: by 1, at the tolerance.
MAX_SENSITIVITY = 1e10
# Nor is it if one more Newton step would be longer than this, as when a variable runs off while the errors fade.
MAX_FINAL_STEP = 1e-4
# Finding the null space takes a dense SVD, whose time grows with the cube of the size.
_MAX_SVD_SIZE = 1500
# The random probe repeats after this many numbers, which saves drawing millions. A prime matches no block's size.
_PROBE_PERIOD = 10_007


def find_unidentified_column(system: System, point: SystemPoint, factor: Callable[[], Solve]) -> int | None:
    """Returns the column of an unknown that the equations leave free at `point`, or None if they leave none free.

    An unknown counts as free if it responds enormously to a random change in the residuals, or if one more Newton step
    would still move it. The result is -1 if the Jacobian is singular but no unknown can be singled out. `factor` is
    called to factor the Jacobian at `point`, and returns a linear solver.
    """
    if not system.size:
        return None
    draws = _draws()
    probe = point.scales * (draws[: system.size] if system.size <= len(draws) else np.resize(draws, system.size))
    try:
        solve = factor()
        # One solve tests both the sensitivity and the next step, since a random probe cannot cancel the errors.
        response = np.abs(probe_response(solve, probe + point.residuals * (MAX_SENSITIVITY / MAX_FINAL_STEP)))
    except np.linalg.LinAlgError:
        # An infinite derivative, such as a square root's at zero, does not make the point any less determined.
        return None if np.isinf(point.jacobian).any() else _find_null_column(system, point)
    if any(unknown.in_levels for unknown in system.graph.unknowns):
        response *= _inverse_units(system, point)
    return int(response.argmax()) if response.max() > MAX_SENSITIVITY else None


@cache
def _draws() -> FloatArray:
    return np.random.default_rng(0).uniform(0.5, 1, _PROBE_PERIOD)


def _inverse_units(system: System, point: SystemPoint) -> FloatArray:
    """Returns a weight for each unknown, such that the weight times a move in the unknown has no units.

    An unknown in logs has weight 1. For an unknown in levels, the weight is the largest change that a unit move makes
    in any equation's relative error. Equations whose terms are all near zero (near `RESIDUAL_FLOOR`) are left out.
    """
    rows, columns, derivatives = point.structure.sparse_entries(point.partials)
    scales = np.full(system.lifted_size, np.inf)
    scales[: system.size] = np.where(point.scales > 10 * RESIDUAL_FLOOR, point.scales, np.inf)
    effects = segment_max(np.abs(derivatives) / scales[rows], columns, system.lifted_size)
    return np.where(system.columns_in_levels, np.maximum(effects, 0), 1)[: system.size]


def _find_null_column(system: System, point: SystemPoint) -> int:
    """Returns the column of the unknown that moves most along the null vector of the singular Jacobian at `point`.

    Returns -1 if the Jacobian is too large for a dense SVD, or has an entry that is not finite.
    """
    if system.lifted_size > _MAX_SVD_SIZE or not np.isfinite(point.jacobian).all():
        return -1
    matrix = np.zeros((system.lifted_size, system.lifted_size))
    np.add.at(matrix, system.pattern, point.jacobian)
    null_vector = np.linalg.svd(matrix).Vh[-1]
    return int(np.abs(null_vector[: system.size]).argmax())
