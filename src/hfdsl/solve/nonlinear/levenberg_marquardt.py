"""Solves a system by the Levenberg-Marquardt method, for starts where Newton's steps are far too long to follow.

Such starts are common in models of many countries or regions: far from the answer, some market's excess demand hardly
responds to any price. Each damped least-squares problem is solved by LSMR, so nothing is factored.
"""

import logging

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.norms import all_finite
from hfdsl.support.array_types import FloatArray
from hfdsl.support.deadline import check_time
from .newton import Newton, SolverOutcome
from .work_limit import charge_work, renew_work_allowance

# The method need only come within reach of Newton's. If it has not after as many steps as that gets, it is crawling.
_MAX_ITERATIONS = 60
# The damping is relative to the mean squared error. It adapts within a few steps, so its start matters little.
_INITIAL_DAMPING = 0.1
# Each rejected step multiplies the damping by 5. After this many it is ten million times larger, and steps are useless.
_MAX_REJECTIONS = 10
# A truncated LSMR solution still lowers the errors, so more iterations would buy accuracy that a damped step wastes.
_MAX_LSMR_ITERATIONS = 200
# Errors with a norm below this are a few percent at most, where Newton's method usually converges and is much faster.
_SMALL_MERIT = 0.03
# Progress is slow, as along a flat valley, if the merit stays above this share of what it was.
_SLOW_RATIO = 0.9
_log = logging.getLogger(__name__)


class _ScaledJacobian(LinearOperator):
    """The Jacobian of the relative errors with respect to the unknowns, as an operator of shape (size, size).

    The system stores each total (a sum over unknowns) as an extra variable. The operator applies the chain rule through
    the totals one after another, so it never forms the dense matrix that would result.

    Attributes:
        units: The unit in which a step in each unknown is measured: 1 if it is in logs, and `|x| + 1` in levels.
    """

    def __init__(self, system: System, point: SystemPoint) -> None:
        super().__init__(float, (system.size, system.size))  # type: ignore[call-arg]  # The stubs lack this signature.
        matrix = sparse.csr_matrix((point.jacobian, system.pattern), shape=(system.lifted_size, system.lifted_size))
        spans = [slice(system.offsets[total], system.offsets[total] + total.size) for total in system.graph.totals]
        self._totals: list[tuple[slice, sparse.csr_matrix]] = [(span, matrix[span]) for span in spans]
        self._equations: sparse.csr_matrix = matrix[: system.size]
        self._totals_transposed = [(span, rows.T) for span, rows in reversed(self._totals)]
        self._equations_transposed = self._equations.T
        self._scales, self._lifted_size = point.scales, system.lifted_size
        self.units = np.where(system.columns_in_levels[: system.size], np.abs(point.x) + 1, 1)

    def _matvec(self, step: FloatArray) -> FloatArray:
        """Returns the change in the errors for a step in the unknowns, which is given in their `units`."""
        check_time()
        charge_work(len(step) / 2)
        lifted = np.zeros(self._lifted_size)
        lifted[: len(step)] = step * self.units
        for span, rows in self._totals:
            lifted[span] = rows @ lifted
        return self._equations @ lifted / self._scales

    def _rmatvec(self, weights: FloatArray) -> FloatArray:
        """Returns the transposed Jacobian times `weights`, which has one entry for each equation."""
        lifted = np.asarray(self._equations_transposed @ (weights / self._scales))
        for span, columns in self._totals_transposed:
            # The total's own -1 on the diagonal clears its elements, which are not read again.
            lifted += columns @ lifted[span]
        return lifted[: len(weights)] * self.units


def _take_damped_step(system: System, point: SystemPoint, damping: float) -> tuple[SystemPoint | None, float]:
    """Takes one Levenberg-Marquardt step from `point`, starting with `damping` and raising it after each rejection.

    A step is accepted if the sum of squared errors falls by at least a thousandth of what the linear model predicts.
    Returns a pair: the new point (None if every step was rejected), and the damping to use for the next step.
    """
    errors, jacobian = point.residuals / point.scales, _ScaledJacobian(system, point)
    squared_error = errors @ errors
    for _ in range(_MAX_REJECTIONS):
        ridge = float(np.sqrt(damping * squared_error / system.size))
        step = lsmr(jacobian, errors, ridge, atol=1e-6, btol=1e-6, maxiter=_MAX_LSMR_ITERATIONS)[0]
        trial = system.evaluate(point.x - step * jacobian.units)
        actual_gain = squared_error - np.square(trial.residuals / point.scales).sum()
        predicted_gain = squared_error - np.square(errors - jacobian @ step).sum()
        if actual_gain > 1e-3 * predicted_gain > 0 and all_finite(trial.jacobian):
            # As with a trust region, a good prediction earns a longer step and a poor one a shorter.
            if actual_gain > predicted_gain / 2:
                return trial, damping * 0.25
            return trial, (damping if actual_gain > predicted_gain / 4 else damping * 3)
        damping *= 5
    return None, damping


def solve_levenberg_marquardt(system: System) -> SolverOutcome:
    """Takes Levenberg-Marquardt steps from the system's start, and lets Newton's method finish.

    Newton's method is tried whenever the norm of the errors has halved since its last try, and is either small or
    falling slowly.
    """
    newton, damping = Newton(system), _INITIAL_DAMPING
    with np.errstate(all="ignore"):
        point = newton.initial_point(system.start)
        merits = [np.linalg.norm(point.errors)]
        merit_at_last_newton = merit_at_last_renewal = merits[0]
        iterations = _MAX_ITERATIONS if np.isfinite(merits[0]) and all_finite(point.jacobian) else 0
        for iteration in range(1, iterations + 1):
            moved, damping = _take_damped_step(system, point, damping)
            point = moved or point
            merit = np.linalg.norm(point.errors)
            merits.append(merit)
            _log.debug("Levenberg-Marquardt iteration %d: errors %.3g, damping %.3g", iteration, merit, damping)
            if merit < _SLOW_RATIO * merit_at_last_renewal:
                merit_at_last_renewal = merit
                renew_work_allowance()
            is_slow = merit > _SLOW_RATIO * merits[-2]
            is_stuck = moved is None or (len(merits) > 8 and merit > _SLOW_RATIO * merits[-8])
            if merit < merit_at_last_newton / 2 and (is_stuck or is_slow or merit < _SMALL_MERIT):
                outcome, merit_at_last_newton = newton.refine(point, allow_short_steps=False), merit
                if outcome.converged or outcome.unidentified_column is not None:
                    return outcome
            if is_stuck:
                break
    # The point of least squares shows best which equations are at odds.
    return SolverOutcome(point, False, reason="the errors stopped falling")
