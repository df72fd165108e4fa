"""The residual of a regression, with its controls and fixed effects concentrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.frame import as_codes
from hfdsl.support.array_types import Array
from .fixed_effects import Effects
from .linear_algebra import Span, orthonormal, surviving
from .polynomials import Polynomial
from .sample import Columns, Sample, fixed_values, stacked


@dataclass(frozen=True)
class Residual:
    """`slopes` are exact. `regressors` are those with the controls' coefficients held, off the controls' `span`."""

    values: Array
    slopes: Array
    regressors: Array
    span: Array


class Projection:
    """One group's residual as a function of its freed values. Each row is multiplied by the root of its weight."""

    def __init__(self, sample: Sample, rows: Array, places: Array) -> None:
        self.size, self._count = len(rows), len(places)
        self.roots = np.sqrt(fixed_values(sample.weight, "a weight")[rows])[:, None]
        self._effects = Effects([as_codes(codes[rows])[0] for codes in sample.effects], self.roots[:, 0])
        self._fixed = np.zeros((len(rows), 0))
        # The terms of a polynomial that stay as they are, such as its constant, are not counted again as instruments.
        still = [Columns([x for x in term.surfaces if not x.moves], term.degree) for term in sample.controls]
        self._fixed = self.basis(stacked(still, rows))
        self._moving = [
            ([surface.function(rows, places) for surface in term.surfaces], term.degree)
            for term in sample.controls
            if term.moves
        ]
        self._raw = sample.residual.function(rows, places)
        self._noise = self.roots[:, 0] * fixed_values(sample.noise, "`noise`")[rows]
        self._linear = self._net(np.zeros(len(places))) if sample.residual.is_linear else None
        self.has_moving_controls = bool(self._moving)
        self.is_linear = sample.residual.is_linear and not self._moving
        for surface in (x for term in sample.instruments for x in term.surfaces):
            fixed_values(surface, "an instrument")
        self.instruments = self.basis(stacked(sample.instruments, rows)) if sample.instruments else None

    def _partial(self, matrix: Array) -> Array:
        """Weighted, and without what the fixed effects and the fixed controls explain."""
        within = self._effects.removed(self.roots * matrix)
        return within - self._fixed @ (self._fixed.T @ within) if self._fixed.size else within

    def _left(self, matrix: Array) -> Array:
        return surviving(self._partial(matrix), self.roots * matrix)

    def basis(self, matrix: Array) -> Array:
        return orthonormal(self._left(matrix))

    def _net(self, point: Array) -> tuple[Array, Array]:
        values, slopes = self._raw(point)
        return self._left(values[:, None])[:, 0], np.asfortranarray(self._left(slopes))

    def plain(self, point: Array) -> tuple[Array, Array]:
        """The residual and its slopes before any control that moves."""
        return (
            self._net(point) if self._linear is None else (self._linear[0] + self._linear[1] @ point, self._linear[1])
        )

    def at(self, point: Array) -> Residual:
        values, slopes = self.plain(point)
        if not self._moving:
            return Residual(values + self._noise, slopes, slopes, np.zeros((self.size, 0)))
        blocks, arguments = self._controls(point)
        raw = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        if not (np.isfinite(raw).all() and np.isfinite(values).all()):
            return Residual(values * np.nan, slopes, slopes, raw)
        controls = self._left(raw)
        rotation = Span.of(controls).rotation
        span = controls @ rotation
        fitted = span.T @ values
        values, coefficients = values - span @ fitted, rotation @ fitted
        # The controls move, and so do their coefficients (Golub and Pereyra 1973).
        shift, tilt = np.zeros(slopes.shape, order="F"), np.zeros((raw.shape[1], self._count))
        for own, basis, derivative, moves in arguments:
            shift += (basis @ (derivative @ coefficients[own]))[:, None] * moves
            tilt[own] += derivative.T @ (basis.T @ (self.roots * values[:, None] * moves))
        regressors = slopes - self._partial(shift)
        regressors = surviving(regressors - span @ (span.T @ regressors), slopes)
        return Residual(values + self._noise, regressors - span @ (rotation.T @ tilt), regressors, span)

    def _controls(self, point: Array) -> tuple[list[Array], list[tuple[slice, Array, Array, Array]]]:
        """The blocks of moving controls. For each argument: its block's columns, their derivative as a product, and its slopes."""
        blocks, arguments, first = [], [], 0
        for functions, degree in self._moving:
            found = [function(point) for function in functions]
            if degree is None:
                blocks += [values[:, None] for values, _ in found]
                ones = np.ones((self.size, 1))
                arguments += [(slice(first + n, first + n + 1), ones, np.eye(1), x[1]) for n, x in enumerate(found)]
            else:
                polynomial = Polynomial([values for values, _ in found], degree, self.size)
                blocks.append(polynomial.basis)
                own = slice(first, first + polynomial.basis.shape[1])
                arguments += [(own, polynomial.basis, polynomial.derivative(n), x[1]) for n, x in enumerate(found)]
            first = sum(block.shape[1] for block in blocks)
        return blocks, arguments
