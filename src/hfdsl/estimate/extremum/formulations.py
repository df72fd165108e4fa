"""The objective, and two ways to give it to IPOPT: with the equilibrium as constraints, or solved at each trial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hfdsl.support.array_types import FloatArray, IntArray
from .finite_differences import ExtremumProblem
from .problem import EstimationProblem, OutputLinearization

_Problem = TypeVar("_Problem", bound=ExtremumProblem, covariant=True)


@dataclass(frozen=True, eq=False)
class Objective(Generic[_Problem]):
    """The function to minimize: minus the log-likelihood if `weights` is None, and else g'Wg / 2 in the outputs g.

    With efficient weights, twice its rise from the optimum is a chi-squared statistic.
    """

    problem: _Problem
    weights: FloatArray | None

    def value(self, outputs: FloatArray) -> float:
        """Returns the objective at these outputs. Those of constraints are ignored."""
        criterion = outputs[: self.problem.outputs.criterion_size]
        return float(-criterion[0] if self.weights is None else criterion @ self.weights @ criterion / 2)

    def value_at(self, point: FloatArray) -> float:
        """Returns the objective at a point of the problem."""
        return self.value(self.problem.outputs_at(point))

    def _gradient_in_outputs(self, outputs: FloatArray) -> FloatArray:
        """Returns the objective's gradient in the criterion's outputs: -1 for a log-likelihood, and otherwise Wg."""
        return -np.ones(1) if self.weights is None else self.weights @ outputs[: len(self.weights)]

    def gradient(self, linearization: OutputLinearization) -> FloatArray:
        """Returns the total gradient in the freed coordinates, with the model's variables adjusting to stay solved."""
        jacobian = linearization.jacobian[: self.problem.outputs.criterion_size]
        return jacobian.T @ self._gradient_in_outputs(linearization.outputs)

    def hessian(
        self: Objective[EstimationProblem], linearization: OutputLinearization, factor: float, multipliers: FloatArray
    ) -> FloatArray:
        """Returns the Hessian of `factor * objective + multipliers @ constraints` in the freed coordinates."""
        output_weights = np.concatenate([factor * self._gradient_in_outputs(linearization.outputs), multipliers])
        hessian = self.problem.reduced_hessian(linearization, output_weights)
        jacobian = linearization.jacobian[: self.problem.outputs.criterion_size]
        return hessian if self.weights is None else hessian + factor * jacobian.T @ self.weights @ jacobian

    @property
    def scale(self) -> float:
        """The factor that makes the objective an average over observations, as IPOPT's absolute tolerances need."""
        outputs = self.problem.outputs
        weights = outputs.statements[0].weights
        return 1 / (outputs.observation_count if weights is None or self.weights is not None else weights.sum())


# The objective of a problem that has exact derivatives.
SmoothObjective = Objective[EstimationProblem]


class Mpec:
    """A mathematical program with equilibrium constraints (Su and Judd), for IPOPT to search from `point`.

    IPOPT's variables `x` are the entries of a point (the unknowns' coordinates and the value of each sum), and then the
    scaled moments. Making the moments variables keeps the Hessian sparse. The constraints are the model's equations,
    the definitions of the moments, and last the estimate's own constraints.
    """

    jacobian_pattern: tuple[IntArray, IntArray]
    hessian_pattern: tuple[IntArray, IntArray]

    def __init__(self, objective: SmoothObjective, point: FloatArray) -> None:
        problem, weights = objective.problem, objective.weights
        functions, size, moment_count = problem.functions, problem.size, 0 if weights is None else len(weights)
        self._functions, self._size, self._scale = functions, size, objective.scale
        # A moment has the same position among the functions' rows as among the variables.
        self._moments, self._row_scales = size + np.arange(moment_count), np.ones(functions.height)
        self._scaled_weights = np.zeros((0, 0))
        if weights is not None:
            sizes = np.sqrt(self._scale * np.abs(np.diag(weights)))
            self._row_scales[self._moments] = moment_scales = np.where(sizes > 0, sizes, 1)
            self._scaled_weights = self._scale * weights / np.outer(moment_scales, moment_scales)
        self._likelihood_rows = np.array([size] if weights is None else [], int)
        unconstrained_rows = np.append(problem.pin_rows, self._likelihood_rows)
        self._constraint_rows = np.setdiff1d(np.arange(functions.height), unconstrained_rows)

        jacobian, hessian = functions.jacobian_layout, functions.hessian_layout
        self._in_constraints = np.isin(jacobian.rows, self._constraint_rows)
        self._in_likelihood = np.isin(jacobian.rows, self._likelihood_rows)
        rows = np.searchsorted(self._constraint_rows, np.append(jacobian.rows[self._in_constraints], self._moments))
        self.jacobian_pattern = rows, np.append(jacobian.columns[self._in_constraints], self._moments)
        columns, rows = np.tril_indices(moment_count)
        self._weight_entries = self._scaled_weights[rows, columns]
        self.hessian_pattern = np.append(hessian.rows, size + rows), np.append(hessian.columns, size + columns)
        upper = np.where(problem.outputs.is_equality, 0, np.inf)
        self.upper = np.append(np.zeros(len(self._constraint_rows) - len(upper)), upper)
        self.start = np.append(point, (self._row_scales * functions.values(point))[self._moments])

    def values(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Returns the scaled objective and the values of the constraints."""
        rows, moments = self._row_scales * self._functions.values(x), x[self._size :]
        rows[self._moments] -= moments
        objective = moments @ self._scaled_weights @ moments / 2 - self._scale * rows[self._likelihood_rows].sum()
        return objective, rows[self._constraint_rows]

    def derivatives(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the objective's gradient, and the constraints' Jacobian as the entries at `jacobian_pattern`."""
        layout = self._functions.jacobian_layout
        entries = self._row_scales[layout.rows] * self._functions.jacobian(x)
        gradient = np.append(np.zeros(self._size), self._scaled_weights @ x[self._size :])
        gradient[layout.columns[self._in_likelihood]] = -self._scale * entries[self._in_likelihood]
        # Each moment is a variable m with the constraint g(x) - m = 0, whose derivative in m is -1.
        return gradient, np.append(entries[self._in_constraints], -np.ones(len(self._moments)))

    def hessian(self, x: FloatArray, weight: float, multipliers: FloatArray) -> FloatArray:
        """Returns the Hessian of `weight * objective + multipliers @ constraints`, at `hessian_pattern`'s entries."""
        row_weights = np.zeros(self._functions.height)
        row_weights[self._constraint_rows], row_weights[self._likelihood_rows] = multipliers, -weight * self._scale
        return np.append(self._functions.hessian(x, self._row_scales * row_weights), weight * self._weight_entries)

    def to_point(self, x: FloatArray) -> FloatArray:
        """Converts IPOPT's variables `x` to a point of the problem, by dropping the moments."""
        return x[: self._size]


class NestedFixedPoint:
    """The formulation in which the model's equations are solved at each trial (Rust), starting from `point`.

    IPOPT's variables `x` are the freed coordinates divided by `units`, and its constraints are the estimate's own.
    Where the equations cannot be solved every value is NaN, which makes IPOPT shorten its step.
    """

    jacobian_pattern: tuple[IntArray, IntArray]
    hessian_pattern: tuple[IntArray, IntArray]

    def __init__(self, objective: SmoothObjective, point: FloatArray, units: FloatArray | float = 1.0) -> None:
        problem = objective.problem
        self._objective, self._problem, self._accepted_point = objective, problem, point
        self._criterion_size, self._units = problem.outputs.criterion_size, np.broadcast_to(units, problem.space.size)
        self.start, self.upper = point[problem.freed_columns] / units, np.where(problem.outputs.is_equality, 0, np.inf)
        columns, rows = np.indices((len(self.start), len(self.upper))).reshape(2, -1)
        self.jacobian_pattern = rows, columns
        columns, rows = np.tril_indices(len(self.start))
        self.hessian_pattern = rows, columns

    def values(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Solves the equations at `x`, and returns the scaled objective and the values of the constraints."""
        self._trial_point = self._problem.solve_at(x * self._units, self._accepted_point, retry=False)
        if self._trial_point is None:
            return np.nan, np.array(np.nan)
        outputs = self._problem.outputs_at(self._trial_point)
        return self._objective.scale * self._objective.value(outputs), outputs[self._criterion_size :]

    def derivatives(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the objective's gradient and the constraints' Jacobian, at the `x` last given to `values`.

        IPOPT asks for derivatives only at a point that it has accepted. So this also records that point as the one from
        which later trials solve the equations.
        """
        undefined = np.array(np.nan), np.array(np.nan)
        if self._trial_point is None:
            return undefined
        try:
            self._linearization = self._problem.linearize(self._trial_point)
        except np.linalg.LinAlgError:
            return undefined
        self._accepted_point = self._trial_point
        gradient = self._objective.scale * self._objective.gradient(self._linearization)
        return gradient * self._units, (self._linearization.jacobian[self._criterion_size :] * self._units).T.ravel()

    def hessian(self, x: FloatArray, weight: float, multipliers: FloatArray) -> FloatArray:
        """Returns the upper triangle of the Lagrangian's Hessian, at the point that was last differentiated."""
        hessian = self._objective.hessian(self._linearization, weight * self._objective.scale, multipliers)
        return (hessian * self._units * self._units[:, None])[self.hessian_pattern]

    def to_point(self, x: FloatArray) -> FloatArray:
        """Returns a point with the freed values of `x`, and the other unknowns of the last accepted point."""
        return self._problem.unsolved_point(x * self._units, self._accepted_point)
