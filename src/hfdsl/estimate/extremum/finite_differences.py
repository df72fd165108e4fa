"""An estimate with no useful derivative: the model is solved at each trial, and differences replace derivatives."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError
from hfdsl.estimate.common.constraints import pose_estimation, solve_at_trial
from hfdsl.estimate.common.differences import central_difference
from hfdsl.estimate.common.parameters import ParameterSpace, find_freed_cells, freed_values, with_freed_values
from hfdsl.model.ir.estimation import Criterion
from hfdsl.support.array_types import FloatArray
from hfdsl.support.deadline import check_time
from .moments import EstimationOutputs
from .problem import EstimationProblem, OutputLinearization

# The first differences change each value by about this share. That is wide enough to cross small jumps, and the search
# then adapts the steps to the standard errors.
_INITIAL_STEP = 0.1


class FiniteDifferenceProblem:
    """Stands in for an `EstimationProblem` whose criterion is not differentiable. A point is the n freed coordinates.

    Attributes:
        nonsmooth_reason: Why there are no derivatives, as a clause for a message.
        needs_equilibrium: Whether the model is solved at each trial.
        start: The coordinates of the freed values as declared.
        basis: The steps of the differences, as the columns of an (n, steps) matrix. The search replaces it.
    """

    # Two values of the objective that differ by less count as equal. It is the cost of a seventh of a standard error.
    resolution = 1e-2

    def __init__(self, economy: Economy, estimation: Criterion, reason: str) -> None:
        self.economy, self.estimation, self.nonsmooth_reason = economy, estimation, reason
        self.outputs = EstimationOutputs(economy, estimation)
        self.needs_equilibrium = pose_estimation(economy, estimation, self.outputs.equations).needs_equilibrium
        if self.needs_equilibrium and estimation.groups.letters:
            message = f"{reason}, so the whole model is solved at each trial, which cannot be done group by group"
            raise ModelError(message, hint="Estimate the groups together.")
        self.space = ParameterSpace(find_freed_cells(economy, estimation))
        self.start = self.space.to_coordinates(freed_values(economy, self.space.freed))
        self.basis = self.initial_basis(self.start)
        self._outputs_by_point: dict[bytes, FloatArray] = {}
        self._economy_at_start = self._solve_from(economy, self.start)
        self._last_point, self._last_economy = self.start, self._economy_at_start

    def initial_basis(self, point: FloatArray) -> FloatArray:
        """Returns the first steps for differences at `point`, as a diagonal matrix.

        A step has a fixed size for a log or logit coordinate, and for a coordinate that is zero. For any other it is a
        share of the coordinate's size.
        """
        return np.diag(_INITIAL_STEP * np.where(self.space.bound_counts | (point == 0), 1, np.abs(point)))

    def _solve_from(self, near: Economy, point: FloatArray) -> Economy:
        """Returns the economy `near` with the freed values of `point`, solved again if the estimate needs that."""
        check_time()
        economy = with_freed_values(near, self.space.freed, self.space.to_values(point))
        return solve_at_trial(economy, self.estimation) if self.needs_equilibrium else economy

    def economy_at(self, point: FloatArray) -> Economy:
        """Returns the economy with the point's values, solved if need be. The latest one is remembered."""
        if not np.array_equal(point, self._last_point):
            # Every trial is solved from the same economy, so that none depends on the trials before. With entry, the
            # unsolved economy is used, since starting from an earlier solution could decide which firms enter.
            has_entry = any(market.entry for market in self.economy.model.markets)
            self._last_economy = self._solve_from(self.economy if has_entry else self._economy_at_start, point)
            self._last_point = point.copy()
        return self._last_economy

    def solve_at(self, coordinates: FloatArray) -> FloatArray:
        """Returns the point for these coordinates, which here is the coordinates themselves."""
        return coordinates

    def outputs_at(self, point: FloatArray) -> FloatArray:
        """Returns the outputs at `point`, from a cache. They are NaN if the model cannot be solved or evaluated there.

        At the starting point such a failure is raised instead.
        """
        if (key := point.tobytes()) not in self._outputs_by_point:
            self._outputs_by_point[key] = np.full(self.outputs.size, np.nan)
            try:
                self._outputs_by_point[key] = self.outputs.evaluate(self.economy_at(point))
            except HfdslError:
                if np.array_equal(point, self.start):
                    raise
        return self._outputs_by_point[key]

    def differences(
        self, point: FloatArray, basis: FloatArray, function: Callable[[FloatArray], FloatArray] | None = None
    ) -> FloatArray:
        """Returns the change in `function` per step at `point`, by central differences along each column of `basis`.

        The result has a column for each step. `function` defaults to `outputs_at`. If the outputs are not finite on one
        side of `point`, the difference is one-sided. If they are finite on neither side, it is NaN.
        """
        evaluate, columns = function or self.outputs_at, []

        def try_evaluate(trial: FloatArray) -> FloatArray | None:
            return evaluate(trial) if np.isfinite(self.outputs_at(trial)).all() else None

        for step in basis.T:
            change, span = central_difference(try_evaluate, point, step, lambda: evaluate(point))
            columns.append(change / (span or np.nan))
        return np.reshape(columns, (len(columns), -1)).T if columns else np.zeros((len(evaluate(point)), 0))

    def linearize(self, point: FloatArray) -> OutputLinearization:
        """Returns the outputs, with their Jacobian from differences along the basis."""
        outputs, jacobian = self.outputs_at(point), self.differences(point, self.basis) @ left_inverse(self.basis)
        return OutputLinearization(point, point, outputs, jacobian, np.eye(len(point)), np.zeros(0))

    def scores(self, point: FloatArray) -> FloatArray:
        """Returns the gradient of each observation's weighted log density, of shape (observations, n)."""

        def log_densities(trial: FloatArray) -> FloatArray:
            return self.outputs.by_observation(self.economy_at(trial), self.estimation.terms).toarray().ravel()

        return self.differences(point, self.basis, log_densities) @ left_inverse(self.basis)


ExtremumProblem: TypeAlias = EstimationProblem | FiniteDifferenceProblem


def left_inverse(basis: FloatArray) -> FloatArray:
    """Returns a pseudoinverse of `basis`: it writes a change in the coordinates as multiples of its columns.

    The rows are scaled to unit length first, so that the coordinates' units do not matter. A row of zeros in `basis`
    gives a column of exact zeros.
    """
    lengths = np.linalg.norm(basis, axis=1)
    scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    return np.linalg.pinv(basis * scales[:, None]) * scales


def build_extremum_problem(economy: Economy, estimation: Criterion, nonsmooth_reason: str = "") -> ExtremumProblem:
    """Builds the block's problem, with exact derivatives if its criterion is smooth and finite differences if not.

    A `nonsmooth_reason` other than "" forces finite differences, and is the reason that messages then give.
    """
    outputs = EstimationOutputs(economy, estimation)
    posed = pose_estimation(economy, estimation, outputs.equations)
    if reason := nonsmooth_reason or posed.nonsmooth_reason:
        return FiniteDifferenceProblem(economy, estimation, reason)
    problem = EstimationProblem(economy, estimation, outputs, posed.problem)
    if problem.solve_at(problem.start) is None and not estimation.groups.letters:
        # The solver of scenarios knows more ways to a first equilibrium.
        with suppress(HfdslError):
            return EstimationProblem(solve_at_trial(economy, estimation), estimation, outputs, posed.problem)
    return problem
