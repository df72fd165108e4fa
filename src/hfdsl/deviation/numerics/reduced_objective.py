"""The reduced-space objective: each objective as a function of a few free variables, with the equations solved."""

from dataclasses import dataclass, replace

import numpy as np

from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .arrays import sum_by_group
from .batched_lu import BatchedLU, BlockCooMatrix, find_basis
from .system import TINY, DeviationSystem, VariableRole

# Newton's method has converged when its step is this short and its residuals are within ten times this. The error must
# be well below how far beside a kink the search goes.
_STEP_TOLERANCE = 1e-10
# A trial that converges quadratically is done by this iteration, so one that is not may be held up by rounding.
_LATE_ITERATION = 8
# From then on the tolerance is this many times looser, which is still far below a gain that is reported.
_LATE_LOOSENING = 100
# This leaves room for a distant trial with several steps cut back. More would mostly go to trials with no solution.
_MAX_ITERATIONS = 24
# An iteration stalls unless it cuts the least error so far to this share. Near a root it does far better.
_MIN_PROGRESS = 0.9
# After more stalls in a row, a trial is taken to have no solution, as a market share above 1 has none.
_MAX_STALLS = 5
# A step is taken back if it multiplies the least error by more than this. Some growth is normal far from a root.
_MAX_ERROR_GROWTH = 2
# It is then divided by this. Each retry counts as a stall, so the step must shrink faster than by halves.
_BACKTRACKING_DIVISOR = 3
# No variable changes by more than this many units in one step, so that one in logs does not overflow.
_MAX_STEP = 25.0
# Trials are solved in batches of about this many numbers, which fit the processor's cache.
_BATCH_WORK = 200_000


@dataclass(frozen=True)
class SolvedTrials:
    """Trial points at which the equations have been solved.

    Attributes:
        points: The values, with shape (trials, variables).
        objectives: The objectives, with shape (trials, decision makers). They are -inf where there is no solution.
    """

    points: FloatArray
    objectives: FloatArray


class ReducedObjective:
    """Splits a system's variables into free ones and basic ones, which the equations determine from the free ones.

    Args:
        free_priorities: A number for each variable. Those of high priority are left free where the equations allow it.

    Attributes:
        is_free: Whether the search may move each variable.
        is_regular: Whether each decision maker's equations are nonsingular, so that their solution can be followed.
    """

    def __init__(self, system: DeviationSystem, free_priorities: IntArray) -> None:
        self.system, variables = system, system.variables
        rows, columns = system.entry_rows, system.entry_columns
        _, jacobians = system.linearize(variables.values[None].copy())
        values = np.nan_to_num(jacobians[0], posinf=0, neginf=0)
        values = values / np.maximum(np.bincount(rows, np.abs(values), system.row_count), TINY)[rows]
        jacobian = BlockCooMatrix(rows, columns, values, system.row_decision_maker, len(variables))
        basis_rows, basis_columns = find_basis(jacobian, free_priorities)
        is_basis_row, is_basic = np.zeros(system.row_count, bool), np.zeros(len(variables), bool)
        is_basis_row[basis_rows], is_basic[basis_columns] = True, True
        self._basis_entries = entries = np.flatnonzero(is_basis_row[rows] & is_basic[columns])
        self._lu = BatchedLU(replace(jacobian, rows=rows[entries], columns=columns[entries], values=values[entries]))
        # Sums take no Newton step, since they are computed from their terms.
        self._is_unknown = is_basic & (variables.roles != VariableRole.SUM)
        self.is_regular = system.count_by_decision_maker(~is_basic & system.is_sum_with_row) == 0
        self.is_free = ~is_basic & (variables.roles > VariableRole.RESPONSE)

    def solve(self, starts: FloatArray, active: BoolArray) -> SolvedTrials:
        """Solves for the basic variables, with the free ones held, and evaluates the objectives.

        Args:
            starts: The starting points, with shape (trials, variables).
            active: Which problems to solve, with shape (trials, decision makers). The others get an objective of -inf.
        """
        points, objectives = starts.copy(), np.full(active.shape, -np.inf)
        for batch in self._split_into_batches(np.flatnonzero(active.any(axis=1))):
            points[batch], objectives[batch] = self._run_newton(points[batch], active[batch])
        return SolvedTrials(points, objectives)

    def gradients(self, points: FloatArray) -> FloatArray:
        """Returns the reduced gradient at solved `points`, by the adjoint method. Both have shape (trials, variables).

        The entry of a free variable is the derivative of its decision maker's objective as the basic variables respond.
        It is per unit of step, which is a log point for a variable in logs and the variable's scale otherwise. An entry
        that is not finite becomes 0.
        """
        system, gradients = self.system, np.zeros(points.shape)
        gradients[:, system.objective_variables] = system.variables.units(points)[:, system.objective_variables]
        for batch in self._split_into_batches(np.arange(len(points))):
            _, jacobian = system.linearize(points[batch])
            multipliers = self._lu.solve(jacobian.take(self._basis_entries, axis=1), gradients[batch], transposed=True)
            terms = jacobian * multipliers.take(system.entry_rows, axis=1)
            gradients[batch] -= sum_by_group(terms, system.entry_columns, points.shape[1])
        return np.where(np.isfinite(gradients), gradients, 0)

    def _split_into_batches(self, trials: IntArray) -> list[IntArray]:
        size = max(_BATCH_WORK // self.system.work, 1)
        return [trials[first : first + size] for first in range(0, len(trials), size)]

    def _run_newton(self, points: FloatArray, active: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Solves for the basic variables by Newton's method with backtracking, starting from `points`.

        `active`, of shape (trials, decision makers), marks the problems to solve. Each converges or fails on its own.
        Returns the solved points and the objectives. A problem that is inactive or fails keeps its starting point, and
        gets an objective of -inf.
        """
        system, decision_maker = self.system, self.system.variables.decision_maker
        solutions, objectives = points.copy(), np.full(active.shape, -np.inf)
        trials, accepted, steps = np.arange(len(points)), points, np.zeros(points.shape)
        least_errors, stalls = np.full(active.shape, np.inf), np.zeros(active.shape, int)
        variable_counts = np.bincount(decision_maker, minlength=system.decision_maker_count)
        for iteration in range(_MAX_ITERATIONS):
            check_time()
            residuals, jacobian = system.linearize(points)
            errors = np.sqrt(sum_by_group(residuals**2, system.row_decision_maker, system.decision_maker_count))
            newton_steps = self._lu.solve(jacobian.take(self._basis_entries, axis=1), -residuals)
            newton_steps = np.where(self._is_unknown, newton_steps, 0)
            step_lengths = np.sqrt(system.sum_by_decision_maker(newton_steps**2) / variable_counts)

            tolerance = _STEP_TOLERANCE * (_LATE_LOOSENING if iteration >= _LATE_ITERATION else 1)
            converged = active & (errors <= 10 * tolerance) & ~(step_lengths > tolerance)
            objectives[trials] = np.where(converged, system.objectives(points), objectives[trials])
            solutions[trials] = np.where(converged[:, decision_maker], points, solutions[trials])

            rejected = ~(errors <= _MAX_ERROR_GROWTH * least_errors) | ~np.isfinite(step_lengths)
            stalls = np.where(rejected | (errors > _MIN_PROGRESS * least_errors), stalls + 1, 0)
            # A start that is rejected has no earlier point to go back to.
            active = active & ~converged & (stalls <= (_MAX_STALLS if iteration else 0))
            unfinished = np.flatnonzero(active.any(axis=1))
            if not len(unfinished):
                break

            backtracks = rejected[:, decision_maker]
            accepted = np.where(backtracks, accepted, points)[unfinished]
            steps = np.where(backtracks, steps / _BACKTRACKING_DIVISOR, np.clip(newton_steps, -_MAX_STEP, _MAX_STEP))
            steps = np.where(active[:, decision_maker], steps, 0)[unfinished]
            least_errors = np.where(rejected, least_errors, np.minimum(errors, least_errors))[unfinished]
            trials, active, stalls = trials[unfinished], active[unfinished], stalls[unfinished]
            points = system.variables.apply_steps(accepted, steps)
        return solutions, np.where(np.isfinite(objectives), objectives, -np.inf)
