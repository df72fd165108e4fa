"""The two ways to search: with the equilibrium as constraints, or solved anew at each trial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hfdsl.support.array_types import Array
from .finite_differences import Trials
from .problem import Local, Program

_Kind = TypeVar("_Kind", bound=Program | Trials, covariant=True)


@dataclass(frozen=True, eq=False)
class Objective(Generic[_Kind]):
    """Minus the log-likelihood, or half a quadratic form in the outputs. Twice its rise is a chi-squared statistic."""

    program: _Kind
    weights: Array | None

    def value(self, outputs: Array) -> float:
        own = outputs[: self.program.outputs.count]
        return float(-own[0] if self.weights is None else own @ self.weights @ own / 2)

    def pull(self, outputs: Array) -> Array:
        """The slopes in the criterion's outputs."""
        return -np.ones(1) if self.weights is None else self.weights @ outputs[: len(self.weights)]

    def gradient(self, local: Local) -> Array:
        return local.slopes[: self.program.outputs.count].T @ self.pull(local.outputs)

    def hessian(self: Objective[Program], local: Local, weight: float, multipliers: Array) -> Array:
        """That of `weight * objective + multipliers @ constraints`."""
        found = self.program.curvature(local, np.concatenate([weight * self.pull(local.outputs), multipliers]))
        slopes = local.slopes[: self.program.outputs.count]
        return found if self.weights is None else found + weight * slopes.T @ self.weights @ slopes

    @property
    def scale(self) -> float:
        """Makes it an average, for IPOPT's tolerances."""
        outputs = self.program.outputs
        weights = outputs.statements[0].weights
        return 1 / (outputs.observations if weights is None or self.weights is not None else weights.sum())


class Mpec:
    """The variables are the lifted ones, and then the moments, which keeps the Hessian sparse."""

    def __init__(self, objective: Objective[Program], point: Array) -> None:
        program, weights = objective.program, objective.weights
        self._functions, self._size, self._scale = program.functions, program.size, objective.scale
        size, count = program.size, 0 if weights is None else len(weights)
        self._moments, self._units = size + np.arange(count), np.ones(program.functions.height)
        self._form = np.zeros((0, 0))
        if weights is not None:
            sizes = np.sqrt(self._scale * np.abs(np.diag(weights)))
            self._units[self._moments] = units = np.where(sizes > 0, sizes, 1)
            self._form = self._scale * weights / np.outer(units, units)
        self._own = np.array([size] if weights is None else [], int)
        self._rows = np.setdiff1d(np.arange(program.functions.height), np.append(program.pins, self._own))
        first, second = program.functions.first, program.functions.second
        self._imposed, self._in_objective = np.isin(first.rows, self._rows), np.isin(first.rows, self._own)
        rows = np.searchsorted(self._rows, np.append(first.rows[self._imposed], self._moments))
        self.jacobian_pattern = rows, np.append(first.columns[self._imposed], self._moments)
        columns, rows = np.tril_indices(count)
        self._upper_form = self._form[rows, columns]
        self.hessian_pattern = np.append(second.rows, size + rows), np.append(second.columns, size + columns)
        limits = np.where(program.outputs.equalities, 0, np.inf)
        self.upper = np.append(np.zeros(len(self._rows) - len(limits)), limits)
        self.start = np.append(point, (self._units * program.functions.values(point))[self._moments])

    def values(self, x: Array) -> tuple[Array, Array]:
        found, moments = self._units * self._functions.values(x), x[self._size :]
        found[self._moments] -= moments
        return moments @ self._form @ moments / 2 - self._scale * found[self._own].sum(), found[self._rows]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        layout = self._functions.first
        entries = self._units[layout.rows] * self._functions.jacobian(x)
        gradient = np.append(np.zeros(self._size), self._form @ x[self._size :])
        gradient[layout.columns[self._in_objective]] = -self._scale * entries[self._in_objective]
        return gradient, np.append(entries[self._imposed], -np.ones(len(self._moments)))

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        weights = np.zeros(self._functions.height)
        weights[self._rows], weights[self._own] = multipliers, -weight * self._scale
        return np.append(self._functions.hessian(x, self._units * weights), weight * self._upper_form)

    def point(self, x: Array) -> Array:
        return x[: self._size]


class Nested:
    """The variables are the freed coordinates, in the given `units`. Derivatives come from the implicit function theorem."""

    def __init__(self, objective: Objective[Program], point: Array, units: Array = 1.0) -> None:
        self._objective, self._program, self._near = objective, objective.program, point
        self._count, self._units = self._program.outputs.count, np.broadcast_to(units, self._program.space.size)
        self.start, self.upper = (
            point[self._program.columns] / units,
            np.where(self._program.outputs.equalities, 0, np.inf),
        )
        columns, rows = np.indices((len(self.start), len(self.upper))).reshape(2, -1)
        self.jacobian_pattern = rows, columns
        columns, rows = np.tril_indices(len(self.start))
        self.hessian_pattern = rows, columns

    def values(self, x: Array) -> tuple[Array, Array]:
        self._trial = self._program.solved(x * self._units, self._near, patient=False)
        if self._trial is None:
            return np.nan, np.nan
        outputs = self._program.outputs_at(self._trial)
        return self._objective.scale * self._objective.value(outputs), outputs[self._count :]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """IPOPT asks for them only at a point that it has accepted, so later trials start from there."""
        try:
            if self._trial is None:
                raise np.linalg.LinAlgError
            self._near, local = self._trial, self._program.local(self._trial)
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        self._accepted = local
        gradient = self._objective.scale * self._objective.gradient(local)
        return gradient * self._units, (local.slopes[self._count :] * self._units).T.ravel()

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        found = self._objective.hessian(self._accepted, weight * self._objective.scale, multipliers)
        return (found * self._units * self._units[:, None])[self.hessian_pattern]

    def point(self, x: Array) -> Array:
        return self._program.guess(x * self._units, self._near)
