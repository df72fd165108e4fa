"""Newton's method with a line search, and a homotopy for when that is not enough."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from hfdsl.compile.formulation.residual_floors import TINY
from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.system.system import Point, System
from hfdsl.data.arrays.cells import segment_max
from hfdsl.solve.linalg.lu import Solve
from hfdsl.solve.linalg.schur import Elimination
from hfdsl.solve.linalg.schur_kernels import Condensation
from hfdsl.support.array_types import Array
from .unconverged_subsystem import lagging_part
from .work_limit import renew, spend

TOLERANCE = 1e-10
# Rounding can keep a badly scaled equation from reaching the tolerance.
ACCEPTABLE = 1e-9
_ROUGH = 1e-5
_ZERO_PASSES, _FAR = 3, -LOG_ZERO / 50
_LONGEST_LOG_STEP = 200.0
_SHORT, _MOST_CUT = 0.2, 3
# A solution is not determined if an error in the equations moves it this many times as far.
_SINGULAR = 1e10
# Nor is it if one more Newton step would be longer than this.
_LAST_STEP = 1e-4
_LARGEST_DIAGNOSED = 1500
_SMALLEST_CONDENSED, _SMALLEST_SET_APART = 2000, 20_000
_T = TypeVar("_T")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """`loose` is a column that the equations leave free, if they hold but do not pin the solution down.

    A system that was solved block by block has its unknowns in `joined`, and the last block's `point`.
    """

    point: Point
    converged: bool
    loose: int | None = None
    joined: Array | None = None
    # Why the method stopped short, for the log.
    reason: str = ""

    @property
    def x(self) -> Array:
        return self.point.x if self.joined is None else self.joined


class Newton:
    def __init__(self, system: System) -> None:
        self.system = system
        self._condensation: Condensation | None = None
        self._sets_apart = True
        self._reason = ""

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(*self.system.pattern, *self.system.ranks())

    def factor(self, point: Point) -> Solve:
        """Solves for the move in the unknowns that changes the residuals by a given amount."""
        system = self.system
        spend(2 * system.size)

        @cache
        def assembled() -> Solve:
            spend(6 * system.size)
            solve, padding = self._elimination.factor(point.jacobian), np.zeros(system.lifted_size - system.size)
            return lambda change: solve(np.concatenate([change, padding]))[: system.size]

        if not system.condensed or system.size < _SMALLEST_CONDENSED:
            return assembled()
        plan = self._condensation = self._condensation or Condensation(point.shape, len(point.slopes))

        def condensed(change: Array) -> Array:
            try:
                return plan.solve(point.slopes, change)
            except np.linalg.LinAlgError:
                return assembled()(change)

        return condensed if plan.levels else assembled()

    def solve(self, x: Array, iterations: int = 60, downhill: bool = False, patient: bool = True) -> Outcome:
        """Unless `patient`, it gives up once a few steps in a row have had to be cut short."""
        with np.errstate(all="ignore"):
            # No name holds the first point, so that its memory serves the later ones.
            return self._concluded(*self._iterate(self.started(x), None, TOLERANCE, iterations, downhill, patient))

    def refine(self, point: Point, iterations: int = 60, patient: bool = True) -> Outcome:
        with np.errstate(all="ignore"):
            return self._concluded(*self._iterate(point, None, TOLERANCE, iterations, patient=patient))

    def _concluded(self, point: Point, converged: bool, solve: Solve | None) -> Outcome:
        return self.judged(point, solve) if converged else Outcome(point, False, reason=self._reason)

    def approach(self, x: Array, downhill: bool = False) -> Outcome:
        """A point good enough to compare profits at, and to start from. If `downhill`, each step lowers the errors."""
        with np.errstate(all="ignore"):
            return Outcome(*self._iterate(self.started(x), None, _ROUGH, 60, downhill)[:2], reason=self._reason)

    def started(self, x: Array) -> Point:
        """Starts at zero what the data makes zero: in logs it is too far away for any linear step to stay sane.

        In each equation that is that far off, the unknown that appears least elsewhere takes up the difference.
        """
        system, point = self.system, self.system.evaluate(x)
        for _ in range(_ZERO_PASSES):
            if largest(_relative(point.residuals, point)) < _FAR:
                break
            far = np.isfinite(point.residuals) & (np.abs(point.residuals) > _FAR * point.scales)
            if not far.any():
                break
            rows, columns = system.pattern
            usable = np.append(far, np.zeros(system.lifted_size - system.size, bool))[rows] & (columns < system.size)
            entries = np.flatnonzero(usable & ~system.level_columns[columns] & (np.abs(point.jacobian) > 1e-3))
            entries = entries[np.argsort(-np.bincount(columns)[columns[entries]], kind="stable")]
            chosen = np.full(system.size, -1)
            chosen[rows[entries]] = entries
            chosen, x = chosen[chosen >= 0], point.x.copy()
            x[columns[chosen]] -= point.residuals[rows[chosen]] / point.jacobian[chosen]
            moved = system.evaluate(x)
            if not np.isfinite(moved.errors).all():
                break
            point = moved
        return point

    def _iterate(
        self,
        point: Point,
        target: Array | None,
        tolerance: float,
        iterations: int,
        downhill: bool = False,
        patient: bool = True,
    ) -> tuple[Point, bool, Solve | None]:
        merits: list[float] = []
        solve = ahead = None
        length, cut_short = np.inf, 0
        for iteration in range(iterations + 1):
            gaps = _gaps(point, target)
            error = largest(relative := _relative(gaps, point))
            merits.append(norm(relative))
            _log.debug("Newton iteration %d: largest error %.3g", iteration, error)
            if error <= tolerance or (error <= ACCEPTABLE and len(merits) > 1 and merits[-1] > merits[-2] / 4):
                return point, True, solve
            self._reason = _reason_to_stop(merits, error, iterations, 0 if patient else cut_short)
            if self._reason:
                break
            slow = ahead is None and len(merits) > 2 and merits[-1] > merits[-2] / 2
            if target is None and (ahead := self._caught_up(point, error, tolerance, slow, downhill)):
                point, solve = ahead, None
                continue
            try:
                # The last step's length says how far its factors are off. They serve again if that is close enough.
                solve = solve if solve and error * length < tolerance / 10 else self.factor(point)
                excess = solve(gaps)
            except np.linalg.LinAlgError:
                self._reason = "the Jacobian is singular"
                break
            # Allowing the merit to rise above its last value lets full steps cross a narrow valley.
            moved, share = self._search(point, excess, target, merits[-1] if downhill else max(merits[-3:]), patient)
            if moved is None:
                self._reason = "no step lowers the errors"
                break
            cut_short = cut_short + 1 if share < _SHORT else 0
            # Close to the answer, the last factors serve to judge it.
            length = largest(excess) if error < 1e-3 else np.inf
            point, solve = moved, solve if length < 1e-2 else None
        return point, bool(error <= ACCEPTABLE), None

    def _caught_up(self, point: Point, error: float, tolerance: float, slow: bool, downhill: bool) -> Point | None:
        """The point with a few lagging sectors solved on their own.

        Sectors that share no unknown lag until they have converged. Others lag if they hold up the rest.
        """
        plan = self._condensation
        if (
            not plan
            or self.system.size < _SMALLEST_SET_APART
            or not self._sets_apart
            or not (plan.is_separable or slow)
        ):
            return None
        lagging = np.abs(_relative(point.residuals, point)) > (
            tolerance if plan.is_separable else max(tolerance, error / 100)
        )
        lifted = point.lifted.copy()
        if not plan.places or not (part := lagging_part(self.system, plan.places, lifted, lagging)):
            return None
        own = System(part.graph, condensed=True)
        found, self._sets_apart, _ = Newton(own)._iterate(own.evaluate(own.start), None, tolerance, 60, downhill)
        part.store(own.by_group(found.lifted))
        return self.system.evaluate(lifted[: self.system.size]) if self._sets_apart else None

    def _lengths(self, step: Array) -> Iterator[float]:
        # A step to or from log(0) is long but exact, so the full one is always tried.
        yield 1.0
        longest = largest(step[~self.system.level_columns[: len(step)]])
        if is_finite(step):
            yield from (min(1, _LONGEST_LOG_STEP / max(longest, 1)) * 0.5**n for n in range(1, 16))

    def _search(
        self, point: Point, excess: Array, target: Array | None, ceiling: float, patient: bool
    ) -> tuple[Point | None, float]:
        """A better point, less some share of the excess, and that share."""
        # Reading all of a large system's slopes takes time, and they seldom overflow where its residuals do not.
        trusting = not patient and self.system.size >= _SMALLEST_SET_APART
        for length in self._lengths(excess):
            spend(self.system.size)
            trial = self.system.evaluate(point.x, less=excess if length == 1 else length * excess)
            merit = norm(_relative(_gaps(trial, target), point))
            if merit <= ceiling * (1 - 1e-4 * length) and (trusting or all(map(is_finite, trial.slopes))):
                return trial, length
        return None, 0.0

    def judged(self, point: Point, solve: Solve | None = None) -> Outcome:
        """A point where the equations hold is a solution only if they determine it.

        That rules out a missing numeraire, and a variable that runs off to infinity while the errors fade.
        """
        system = self.system
        if not system.size:
            return Outcome(point, True)
        probe = point.scales * np.resize(
            np.random.default_rng(0).uniform(0.5, 1, min(system.size, 10_007)), system.size
        )
        with np.errstate(all="ignore"):
            try:
                solve = solve or self.factor(point)
                # One solve serves both tests: a random probe cannot cancel the errors.
                response = np.abs(solve(probe + point.residuals * (_SINGULAR / _LAST_STEP)))
            except np.linalg.LinAlgError:
                # A slope that is infinite, as a square root's is at zero, does not make the point any less determined.
                return (
                    Outcome(point, True)
                    if np.isinf(point.jacobian).any()
                    else Outcome(point, False, self._free_column(point))
                )
            if any(unknown.in_levels for unknown in system.graph.unknowns):
                scales = np.append(
                    np.where(point.scales > 10 * TINY, point.scales, np.inf),
                    np.full(system.lifted_size - system.size, np.inf),
                )
                rows, columns = system.pattern
                weights = segment_max(np.abs(point.jacobian) / scales[rows], columns, system.lifted_size)
                response *= np.where(system.level_columns, np.maximum(weights, 0), 1)[: system.size]
        return Outcome(point, False, int(response.argmax())) if response.max() > _SINGULAR else Outcome(point, True)

    def _free_column(self, point: Point) -> int:
        """The unknown that moves most along a singular Jacobian's null space, or -1 if the system is too large to say."""
        system = self.system
        if system.lifted_size > _LARGEST_DIAGNOSED or not np.isfinite(point.jacobian).all():
            return -1
        matrix = np.zeros((system.lifted_size,) * 2)
        np.add.at(matrix, system.pattern, point.jacobian)
        return int(np.abs(np.linalg.svd(matrix)[2][-1, : system.size]).argmax())

    def homotopy(self, x: Array, largest_first: bool = False) -> Outcome:
        """Shrinks the starting residuals to zero by degrees: all in proportion, or under a ceiling that falls."""
        with np.errstate(all="ignore"):
            start = self.started(x)
            height = np.arcsinh(start.errors.max(initial=0))

            def target(progress: float) -> Array:
                if not largest_first:
                    return (1 - progress) * start.residuals
                ceiling = np.sinh((1 - progress) * height) * start.scales
                return np.clip(start.residuals, -ceiling, ceiling)

            def advance(point: Point, progress: float) -> Point | None:
                moved, converged, _ = self._iterate(point, target(progress), 1e-4, 10 if largest_first else 6)
                return moved if converged else None

            end = follow(start, advance, attempts=60) if np.isfinite(start.residuals).all() else None
        return self.solve(end.x) if end else Outcome(start, False)


def _reason_to_stop(merits: list[float], error: float, iterations: int, cut_short: int) -> str:
    if not np.isfinite(error):
        return "an equation has no value"
    if len(merits) > iterations:
        return f"{iterations} iterations were not enough"
    if len(merits) > 12 and min(merits[-8:]) > 0.9 * min(merits[:-8]):
        return "the errors stopped falling"
    return "several steps in a row had to be cut short" if cut_short >= _MOST_CUT else ""


def _gaps(point: Point, target: Array | None) -> Array:
    return point.residuals if target is None else point.residuals - target


def _relative(gaps: Array, point: Point) -> Array:
    return gaps if point.in_logs else gaps / point.scales


def largest(values: Array) -> float:
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def is_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())


def norm(values: Array) -> float:
    # `np.linalg.norm` would start BLAS threads, which costs more than the sum.
    return float(np.sqrt(np.einsum("i,i", values, values)))


def follow(start: _T, advance: Callable[[_T, float], _T | None], attempts: int) -> _T | None:
    """Walks from progress 0 to 1, with longer steps after a success and shorter ones after a failure."""
    state, progress, step, renewed = start, 0.0, 0.25, 0.0
    for _ in range(attempts):
        moved = advance(state, min(1.0, progress + step))
        _log.debug("continuation to %.4g: %s", min(1.0, progress + step), "failed" if moved is None else "solved")
        if moved is None:
            step /= 3
        else:
            state, progress, step = moved, min(1.0, progress + step), step * 1.7
        if progress > renewed + 0.05:
            renewed = progress
            renew()
        if progress == 1 or step < 1e-4:
            break
    return state if progress == 1 else None
