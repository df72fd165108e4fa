"""An estimate with no useful derivative: the model is solved at each trial, and slopes are differences."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError
from hfdsl.estimate.common.constraints import posed
from hfdsl.estimate.common.estimates import freed_cells, freed_values, with_freed
from hfdsl.estimate.common.parameters import Space
from hfdsl.estimate.common.solving import solved
from hfdsl.model.check.criteria import Criterion
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .moments import Outputs
from .problem import Local, Program


class Trials:
    """Stands in for a `Program`. A point is the freed coordinates, and the columns of `basis` are the moves differenced."""

    # Two values of the criterion that differ by less count as one.
    resolution = 1e-2

    def __init__(self, economy: Economy, estimation: Criterion, reason: str) -> None:
        self.economy, self.estimation, self.roughness = economy, estimation, reason
        self.outputs = Outputs(economy, estimation)
        self.is_solved = posed(economy, estimation, [x.equation for x in self.outputs.statements]).is_solved
        if self.is_solved and estimation.groups.letters:
            message = f"{reason}, so the whole model is solved at each trial, which cannot be done group by group"
            raise ModelError(message, hint="Estimate the groups together.")
        self.space = Space(freed_cells(economy, estimation))
        self.start = self.space.coordinates(freed_values(economy, self.space.freed))
        self.basis = self.first_basis(self.start)
        self._outputs: dict[bytes, Array] = {}
        self._last = self.start, self._first

    def first_basis(self, point: Array) -> Array:
        return np.diag(0.1 * np.where(self.space.bounds | (point == 0), 1, np.abs(point)))

    @cached_property
    def _first(self) -> Economy:
        return self._solved_from(self.economy, self.start)

    def _solved_from(self, near: Economy, point: Array) -> Economy:
        check_time()
        economy = with_freed(near, self.space.freed, self.space.values(point))
        return solved(economy, self.estimation) if self.is_solved else economy

    def economy_at(self, point: Array) -> Economy:
        if not np.array_equal(point, self._last[0]):
            # Every trial starts from one place, so that none depends on those before. A start could decide who enters.
            near = self.economy if any(x.entry for x in self.economy.model.markets) else self._first
            self._last = point.copy(), self._solved_from(near, point)
        return self._last[1]

    def solved(self, coordinates: Array) -> Array:
        return coordinates

    def outputs_at(self, point: Array) -> Array:
        """Not numbers where the model has no solution."""
        if (key := point.tobytes()) not in self._outputs:
            self._outputs[key] = np.full(self.outputs.size, np.nan)
            with suppress(*[HfdslError] * (not np.array_equal(point, self.start))):
                self._outputs[key] = self.outputs.as_written(self.economy_at(point))
        return self._outputs[key]

    def differences(self, point: Array, basis: Array, function: Callable[[Array], Array] | None = None) -> Array:
        """A column for each move: half the change across it, or the change to the only side that has a solution."""
        columns, function = [], function or self.outputs_at
        for move in basis.T:
            ends = [x for x in (point + move, point - move) if np.isfinite(self.outputs_at(x)).all()]
            one, other = (function(x) for x in [*ends, point, point][:2])
            sign = -1 if len(ends) == 1 and np.array_equal(ends[0], point - move) else 1
            columns.append(sign * (one - other) / (len(ends) or np.nan))
        return np.reshape(columns, (len(columns), -1)).T if columns else np.zeros((len(function(point)), 0))

    def _slopes(self, point: Array, function: Callable[[Array], Array] | None = None) -> Array:
        return self.differences(point, self.basis, function) @ left_inverse(self.basis)

    def local(self, point: Array) -> Local:
        return Local(point, point, self.outputs_at(point), self._slopes(point), np.eye(len(point)), np.zeros(0))

    def scores(self, point: Array) -> Array:
        terms = self.estimation.terms
        return self._slopes(point, lambda x: self.outputs.by_observation(self.economy_at(x), terms).toarray().ravel())


def left_inverse(basis: Array) -> Array:
    """It is exactly zero for a value that no move changes."""
    sizes = np.linalg.norm(basis, axis=1)
    scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return np.linalg.pinv(basis * scales[:, None]) * scales


def program_for(economy: Economy, estimation: Criterion, reason: str = "") -> Program | Trials:
    """With exact derivatives where there are any, unless a `reason` speaks against them."""
    outputs = Outputs(economy, estimation)
    found = posed(economy, estimation, [x.equation for x in outputs.statements])
    if reason or found.roughness:
        return Trials(economy, estimation, reason or found.roughness)
    program = Program(economy, estimation, outputs, found.problem)
    if program.solved(program.start) is None and not estimation.groups.letters:
        # The solver of scenarios knows more ways to a first equilibrium.
        with suppress(HfdslError):
            return Program(solved(economy, estimation), estimation, outputs, found.problem)
    return program
