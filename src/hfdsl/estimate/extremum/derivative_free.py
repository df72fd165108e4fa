"""Finds an optimum from values alone.

Differences span about one standard error, in each of a set of uncorrelated directions. At that scale a criterion made of
many small steps or kinks is close to a quadratic.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from hfdsl.errors import ModelError, SolveError
from hfdsl.estimate.common.covariance import invert, outer_products
from hfdsl.solve.equilibrium.calibrate_nonsmooth import MOST_FREED
from hfdsl.support.array_types import Array
from .finite_differences import Trials, left_inverse
from .formulations import Objective
from .optimize import NO_OPTIMUM, Optimum
from .problem import Local

_MOST_ROUNDS, _MOST_FITTINGS, _MOST_SEARCHES = 40, 12, 3
# Criteria, in units in which one standard error costs a half.
_FLAT, _NEGLIGIBLE, _CLEARLY_BETTER = 1e-3, 1e-4, 0.25


def search(objective: Objective[Trials], start: Array) -> Optimum:
    program, block = objective.program, objective.program.estimation
    if block.limits or block.tests or program.space.size > MOST_FREED:
        hint = (
            "Use bounds, and put equalities in a `calibrate` block that `subject_to` names.\n"
            "Or smooth a step: write `cdf(normal(0, h), a - b)` for `a > b`."
        )
        message = f"{program.roughness}, so it takes at most {MOST_FREED} freed values, and no constraint or `test`"
        raise ModelError(message, block.origin.span, hint)
    with np.errstate(all="ignore"):
        terrain = _Terrain(objective, start)
        for _ in range(_MOST_SEARCHES):
            basis, promised = terrain.descend()
            # Where each trial solves the model, the last fraction of a standard error is not worth its cost.
            if not (program.is_solved and promised < program.resolution):
                terrain.polish(basis)
            if found := terrain.judged():
                return found
    raise SolveError(NO_OPTIMUM)


@np.errstate(all="ignore")
def confirmed(objective: Objective[Trials], point: Array) -> Optimum:
    return _Terrain(objective, point).judged() or search(objective, point)


class _Terrain:
    """`best` is the lowest point tried so far."""

    def __init__(self, objective: Objective[Trials], start: Array) -> None:
        self._objective, self._program, self._space = objective, objective.program, objective.program.space
        self.best, self._least = start, np.inf
        if not np.isfinite(self._value(start)):
            raise SolveError("it has no finite value at the start")

    def _value(self, point: Array) -> float:
        value = self._objective.value(self._program.outputs_at(point))
        if -np.inf < value < self._least:
            self.best, self._least = point, value
        return value if np.isfinite(value) else np.inf

    def _scale(self, point: Array) -> float:
        """Brings the criterion to the size of a chi-squared statistic, which a first step's weights need not give it."""
        weights, outputs, terms = self._objective.weights, self._program.outputs, self._program.estimation.terms
        if weights is None or not terms:
            return 1.0
        moments = outputs.by_observation(self._program.economy_at(point), terms)
        return len(weights) / (np.trace(weights @ outer_products(moments)) or len(weights))

    def _quadratic(self, point: Array, basis: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, in units of the basis."""
        weights, centre = self._objective.weights, self._value(point)
        ends = np.reshape([[self._value(point + x), self._value(point - x)] for x in basis.T], (-1, 2))
        if weights is not None:
            slopes = self._program.differences(point, basis)
            return slopes.T @ weights @ self._program.outputs_at(point), slopes.T @ weights @ slopes
        hessian = np.diag(ends.sum(axis=1) - 2 * centre)
        for a, b in combinations(range(len(ends)), 2):
            move = basis[:, a] + basis[:, b]
            both = self._value(point + move) + self._value(point - move) - 2 * centre
            hessian[a, b] = hessian[b, a] = (both - hessian[a, a] - hessian[b, b]) / 2
        return (ends[:, 0] - ends[:, 1]) / 2, hessian

    def _reach(self, point: Array, moves: Array) -> Array:
        """How many times each move may be taken."""
        limits = np.where(self._space.bounds, 1, 1e3 * np.maximum(np.abs(point), 1))
        return 1 / np.abs(moves.T / limits).max(axis=-1, initial=1e-300)

    def _refitted(self, point: Array, basis: Array, hessian: Array) -> tuple[Array, bool]:
        """Moves that come closer to one standard error each, and whether the old ones were close enough."""
        if not np.isfinite(hessian).all():
            return basis / 4, False
        sizes, vectors = np.linalg.eigh(hessian)
        moves = basis @ vectors
        factors = np.minimum(np.clip(np.abs(sizes) ** -0.5, 0.01, 10), self._reach(point, moves))
        return moves * factors, bool(np.all(np.abs(np.log2(factors)) < 0.5))

    def descend(self) -> tuple[Array, float]:
        """Newton steps, until they gain little. Gives the last basis, and what the last step promised."""
        basis, idle, promised = self._program.first_basis(self.best), 0, np.inf
        for _ in range(_MOST_ROUNDS):
            point, before, scale = self.best, self._least, self._scale(self.best)
            gradient, hessian = (scale * x for x in self._quadratic(point, basis))
            if np.isfinite(hessian).all():
                sizes, vectors = np.linalg.eigh(hessian)
                moves, slopes, sizes = basis @ vectors, vectors.T @ gradient, np.maximum(np.abs(sizes), 1e-6)
                reach = 2 * self._reach(point, moves)
                counts = np.clip(-slopes / sizes, -reach, reach)
                step, promised = moves @ counts, -slopes @ counts / 2
                for length in 3.0 ** -np.arange(8):
                    if self._value(point + length * step) < before:
                        break
            basis, fits = self._refitted(point, basis, hessian)
            idle = idle + 1 if scale * (before - self._least) < 100 * _NEGLIGIBLE else 0
            if idle >= (1 if fits else 6):
                break
        return basis, promised

    def polish(self, basis: Array) -> None:
        """Nelder and Mead's search finds the bottom of a kink."""
        from scipy.optimize import minimize

        point, size, scale = self.best, len(basis), self._scale(self.best)
        if self._objective.weights is None or scale * self._least > _NEGLIGIBLE:
            simplex = np.eye(size + 1, size, -1) / 2
            options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 10 * _NEGLIGIBLE, "maxfev": 100 * size}
            minimize(
                lambda x: scale * self._value(point + basis @ x), simplex[0], method="Nelder-Mead", options=options
            )

    def _at_bounds(self, point: Array, scale: float) -> Array:
        """The values that could go on to their nearer bound at no cost, but not away from it."""
        held, centre = np.zeros(len(point), bool), self._value(point)
        for at in np.flatnonzero(self._space.bounds):
            outward = np.eye(len(point))[at] * (1 if self._space.bounds[at] == 2 and point[at] > 0 else -1)
            if scale * (self._value(point + 8 * outward) - centre) < 10 * _FLAT:
                back = max(3, (point - self._program.start) @ outward)
                held[at] = scale * (self._value(point - back * outward) - centre) > 10 * _FLAT
        return held

    def _is_idle(self, point: Array, move: Array) -> bool:
        outputs, reach = self._program.outputs_at, self._reach(point, move)
        return all(np.allclose(outputs(point + x * move), outputs(point), 1e-12, 0) for x in (1, -1, reach, -reach))

    def judged(self) -> Optimum | None:
        """The best point as an optimum, unless a look around it finds a better one."""
        program, point, least, scale = self._program, self.best, self._least, self._scale(self.best)
        held, moves = self._at_bounds(point, scale), program.first_basis(point)
        basis, found = moves[:, [not (x or self._is_idle(point, y)) for x, y in zip(held, moves, strict=True)]], None
        for _ in range(_MOST_FITTINGS):
            hessian = scale * self._quadratic(point, basis)[1]
            following, fits = self._refitted(point, basis, hessian)
            # Between coarse steps a short move finds nothing, and then a longer one must serve.
            if fits or (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0.25):
                found = basis, hessian
            if fits:
                break
            basis = following
        if scale * (least - self._least) > _CLEARLY_BETTER:
            return None
        if found is None:
            raise SolveError("its criterion is not close to a quadratic around the values reached")
        program.basis, (sizes, vectors) = found[0], np.linalg.eigh(found[1])
        if sizes.min(initial=0) < -_CLEARLY_BETTER:
            return None
        units, curved = self._space.slopes(point), vectors[:, sizes > _FLAT]
        back = curved.T @ left_inverse(program.basis) / units
        slopes = program.differences(point, program.basis) @ curved @ back
        curvature = invert(back.T * (sizes[sizes > _FLAT] / scale) @ back, held)
        local = Local(point, point, program.outputs_at(point), slopes * units, np.eye(len(point)), np.zeros(0))
        values, unconstrained = self._space.values(point), (np.zeros(0, bool), np.zeros((0, len(point))))
        return Optimum(local, values, least, slopes, curvature, held, *unconstrained)
