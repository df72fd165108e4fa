"""Minimises a sum of squares within bounds and inequalities, and says whether the end is a solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from hfdsl.support.array_types import Array
from .design import Function
from .linear_algebra import Span, norms

# In units of a chi-squared statistic: what is left of a root's criterion, and what one more step may gain at a minimum.
ROOT, _SETTLED = 1e-10, 1e-6
# A limit binds within this many standard errors.
_BINDING = 1e-6
_EVALUATIONS_FOR_EACH = 25

# From a point to the terms that are squared, their slopes, and the variance of a term.
Criterion = Callable[[Array], tuple[Array, Array, float]]


@dataclass(frozen=True)
class End:
    """`free` spans the directions that the binding limits leave, and `held` values are at a bound.

    `root` is where the criterion is 0, if the search came upon that. It is the `point`, unless it breaks a limit.
    """

    point: Array
    squares: float
    variance: float
    is_settled: bool
    free: Array
    held: Array
    root: Array | None
    equalities: int

    @property
    def binding(self) -> int:
        """How many bounds and inequalities."""
        return max(len(self.point) - self.free.shape[1] - self.equalities, 0)


@dataclass(frozen=True)
class Search:
    criterion: Criterion
    is_linear: bool
    lower: Array
    upper: Array
    limits: Sequence[Function]
    equalities: Sequence[Function]

    def end(self, start: Array) -> End | None:
        """None if the criterion has no value on the way, or no point meets the limits."""
        with np.errstate(all="ignore"):
            try:
                point = self._descended(start)
                terms, _, variance = self._at(point)
                root = point if terms @ terms < ROOT * variance and not self.equalities else None
                if self.equalities or (self._room(point)[0] < 0).any():
                    point = self._limited(point)
                return self._examined(point, root)
            except (_Undefined, np.linalg.LinAlgError):
                return None

    def _at(self, point: Array) -> tuple[Array, Array, float]:
        terms, slopes, variance = self.criterion(point)
        if not (np.isfinite(terms).all() and np.isfinite(slopes).all()):
            raise _Undefined
        return terms, slopes, variance

    def _room(self, point: Array) -> tuple[Array, Array]:
        """How far each bound and limit is met, then each equality's gap; and the slopes of those."""
        found, moves = [limit(point) for limit in (*self.limits, *self.equalities)], np.eye(len(point))
        room = np.concatenate([point - self.lower, self.upper - point, *(values for values, _ in found)])
        return room, np.vstack([moves, -moves, *(slopes for _, slopes in found)])

    def _are_equalities(self, room: Array) -> Array:
        return np.arange(len(room)) >= len(room) - len(self.equalities)

    def _descended(self, start: Array) -> Array:
        terms, slopes, _ = self._at(start)
        if self.is_linear:
            rotation = Span.of(slopes).rotation
            return start - rotation @ ((slopes @ rotation).T @ terms)
        last = {start.tobytes(): (terms, slopes)}

        def at(point: Array) -> tuple[Array, Array]:
            if (key := point.tobytes()) not in last:
                last.clear()
                found, moves, _ = self.criterion(point)
                # A point with no value is a bad step, and not the end of the search.
                last[key] = np.nan_to_num(found, nan=1e100, posinf=1e100, neginf=1e100), np.nan_to_num(moves)
            return last[key]

        bounded = np.isfinite([self.lower, self.upper]).any() or len(terms) < len(start)
        return optimize.least_squares(
            lambda x: at(x)[0],
            start,
            lambda x: at(x)[1],
            (self.lower, self.upper),
            "trf" if bounded else "lm",
            ftol=1e-15,
            xtol=1e-14,
            gtol=None if bounded else 1e-15,
            x_scale="jac",
            max_nfev=_EVALUATIONS_FOR_EACH * (len(start) + 3),
        ).x

    def _limited(self, start: Array) -> Array:
        """Sequential quadratic programming, in units of standard errors."""
        _, slopes, variance = self._at(np.clip(start, self.lower, self.upper))
        sizes = norms(slopes)
        units = np.sqrt(variance) / np.where(sizes > 0, sizes, 1)
        room, moves = self._room(start)
        scales, is_equality = np.maximum(norms((moves * units).T), 1e-300), self._are_equalities(room)

        def squares(step: Array) -> tuple[float, Array]:
            terms, slopes, _ = self._at(start + units * step)
            return terms @ terms / (2 * variance), units * (terms @ slopes) / variance

        def constraint(kind: str, own: Array) -> dict:
            return {
                "type": kind,
                "fun": lambda step: self._room(start + units * step)[0][own] / scales[own],
                "jac": lambda step: self._room(start + units * step)[1][own] * units / scales[own, None],
            }

        kinds = {"eq": is_equality, "ineq": np.isfinite(room) & ~is_equality}
        limits = [constraint(kind, own) for kind, own in kinds.items() if own.any()]
        options = {"ftol": 1e-14, "maxiter": 200}
        found = optimize.minimize(squares, 0 * start, jac=True, method="SLSQP", constraints=limits, options=options)
        return start + units * found.x

    def _examined(self, point: Array, root: Array | None) -> End:
        terms, slopes, variance = self._at(point)
        (room, moves), count, sizes = self._room(point), len(point), norms(slopes)
        units = np.sqrt(variance) / np.where(sizes > 0, sizes, 1)
        margins = _BINDING * norms((moves * units).T)
        if not np.all(np.where(self._are_equalities(room), -np.abs(room), room) >= -margins):
            raise _Undefined
        binds = room <= margins
        free = units[:, None] * linalg.null_space(moves[binds] * units) if binds.any() else np.eye(count)
        along = slopes @ free
        gain = np.sum((terms @ along @ Span.of(along).rotation) ** 2) / variance
        inside = np.clip(point, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))
        held = binds[:count] | binds[count : 2 * count]
        root = inside if root is None and terms @ terms < ROOT * variance else root
        return End(inside, float(terms @ terms), variance, gain < _SETTLED, free, held, root, len(self.equalities))


class _Undefined(Exception):
    pass
