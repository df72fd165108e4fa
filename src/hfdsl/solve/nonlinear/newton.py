"""Solves a system by Newton's method with a nonmonotone line search, and by a homotopy where that is not enough.

An equation's error is its residual relative to the size of its terms. The merit is the Euclidean norm of the errors.

The solver works in coordinates: a positive unknown is represented by its log, and an unbounded one by its level. A
total is a sum that the system stores as an extra variable. `LOG_ZERO` is a very negative number that stands for log(0).
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.nested.fused_system import FusedSystem, find_nested_plan
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.dense_sums import DenseSumSolver, newton_step
from hfdsl.solve.linalg.lu import Solve
from hfdsl.solve.linalg.norms import all_finite, are_all_finite, euclidean_norm, max_abs
from hfdsl.solve.linalg.schur import SchurSolver
from hfdsl.support.array_types import FloatArray, IntArray
from .continuation import HOMOTOPY_TOLERANCE, run_continuation
from .fused_newton import NewtonOptions, solve_fused
from .newton_rules import (
    ACCEPTABLE_TOLERANCE,
    COARSE_TOLERANCE,
    LOG_ZERO_ERROR,
    MAX_HALVINGS,
    MAX_ITERATIONS,
    MAX_LOG_STEP,
    MAX_SHORT_STEPS,
    MAX_STALLED_STEPS,
    MIN_STEPS_TO_STALL,
    NEWTON_TOLERANCE,
    SHORT_STEP_LENGTH,
    STALL_RATIO,
    SUFFICIENT_DECREASE,
)
from .regularity import find_unidentified_column
from .relaxation import search_or_relax
from .unconverged_subsystem import find_unconverged_subsystem
from .work_limit import charge_work

# One zero can force another. Each pass follows such a chain one link further, and costs an evaluation.
_MAX_ZERO_PASSES = 3
# An unknown with a smaller derivative would have to move absurdly far to take up such an error.
_MIN_ZERO_DERIVATIVE = 1e-3

# From this size on, passes over the whole system dominate the time, so it pays to set up ways of avoiding them.
_LARGE_SIZE = 20_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SolverOutcome:
    """The result of running one method on a system.

    Attributes:
        point: Where the method stopped. If the system was solved block by block, it is the last block's point.
        converged: Whether the equations hold there and determine the unknowns.
        unidentified_column: If they hold but do not determine them, the column of an unknown that they leave free, or
            -1 if none could be singled out. Otherwise None.
        all_unknowns: The whole system's unknowns, if it was solved block by block.
        reason: Why the method stopped short of its tolerance, for the log.
    """

    point: SystemPoint
    converged: bool
    unidentified_column: int | None = None
    all_unknowns: FloatArray | None = None
    reason: str = ""

    @property
    def x(self) -> FloatArray:
        """The coordinates of all the system's unknowns."""
        return self.point.x if self.all_unknowns is None else self.all_unknowns


class _DeferredPoint(SystemPoint):
    """A point of `system` whose residuals and derivatives are computed only if they are asked for."""

    def __init__(self, system: System, lifted: FloatArray) -> None:
        vars(self).update(lifted=lifted, _system=system)

    @property
    def x(self) -> FloatArray:
        return self.lifted[: self._system.size]

    def __getattr__(self, name: str):  # type: ignore[no-untyped-def]
        if name not in {field.name for field in fields(SystemPoint)}:
            raise AttributeError(name)
        vars(self).update(vars(self._system.evaluate(self.x)) | vars(self))
        return vars(self)[name]


class Newton:
    """Newton's method for one system. It keeps its plans for the linear algebra from one solve to the next."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._solver: SchurSolver | None = None
        self._may_use_subsystems = True
        self._dense_solver: DenseSumSolver | None = None

    @cached_property
    def _sectors(self) -> dict[CellGroup, IntArray]:
        return self._solver.coarsest_cells(self.system.structure) if self._solver else {}

    def factor(self, point: SystemPoint) -> Solve:
        """Factors the Jacobian J at `point`, and returns a function that solves `J step = change` for the step.

        J is the Jacobian in the unknowns alone, with the totals eliminated, so both vectors have shape (size,). If J is
        singular, a LinAlgError is raised either here or when the returned function is called.
        """
        charge_work(2 * self.system.size)
        self._dense_solver = self._dense_solver or DenseSumSolver.for_system(self.system, point)
        factor_sparse = partial(self._factor_sparse, point)
        return self._dense_solver.factor(point, factor_sparse) if self._dense_solver else factor_sparse()

    def _factor_sparse(self, point: SystemPoint) -> Solve:
        """Factors the Jacobian at `point` as a sparse matrix, with the terms of any dense sum listed one by one."""
        solver = self._solver = self._solver or SchurSolver.for_jacobian(self.system, point)
        if solver.uses_kernels:
            return solver.factor(*point.partials)
        charge_work(6 * self.system.size)
        return solver.factor(point.jacobian)

    def solve(
        self, x: FloatArray, iterations: int = MAX_ITERATIONS, monotone: bool = False, allow_short_steps: bool = True
    ) -> SolverOutcome:
        """Solves from the coordinates `x`, and tests that the equations determine the answer.

        Args:
            x: The starting coordinates, of shape (size,).
            iterations: The maximum number of steps.
            monotone: Whether every step must lower the merit. Otherwise it need only beat the worst of the last three.
            allow_short_steps: Whether to go on after several steps in a row have had to be cut short.
        """
        if fused := self._try_fused(x, NewtonOptions(NEWTON_TOLERANCE, iterations, monotone, allow_short_steps)):
            return fused
        with np.errstate(all="ignore"):
            # No name holds the first point, so that its memory serves the later ones.
            end, solve = self._iterate(self.initial_point(x), NEWTON_TOLERANCE, iterations, monotone, allow_short_steps)
        return self.assess_regularity(end.point, solve) if end.converged else end

    def refine(
        self, point: SystemPoint, iterations: int = MAX_ITERATIONS, allow_short_steps: bool = True
    ) -> SolverOutcome:
        """Runs Newton's method from a `point` that is already evaluated, and tests that the answer is determined.

        It takes at most `iterations` steps. Unless `allow_short_steps`, it gives up once the line search has shortened
        several steps in a row. Unlike `solve`, it does not first move any unknown to `LOG_ZERO`.
        """
        if fused := self._try_fused(point.x, NewtonOptions(NEWTON_TOLERANCE, iterations, False, allow_short_steps)):
            return fused
        with np.errstate(all="ignore"):
            end, solve = self._iterate(point, NEWTON_TOLERANCE, iterations, allow_short_steps=allow_short_steps)
        return self.assess_regularity(end.point, solve) if end.converged else end

    def solve_coarse(self, x: FloatArray, monotone: bool = False) -> SolverOutcome:
        """Solves from the coordinates `x` to a loose tolerance, with no test that the answer is determined.

        If `monotone`, every step must lower the merit.
        """
        if fused := self._try_fused(x, NewtonOptions(COARSE_TOLERANCE, monotone=monotone, test_regularity=False)):
            return fused
        with np.errstate(all="ignore"):
            outcome, _ = self._iterate(self.initial_point(x), COARSE_TOLERANCE, MAX_ITERATIONS, monotone)
        return outcome

    def _try_fused(self, x: FloatArray, options: NewtonOptions) -> SolverOutcome | None:
        """Solves from `x` on fused kernels. Returns None if the system has none, or if they find no solution."""
        system = self.system
        if not system.use_schur_kernels or (plan := find_nested_plan(system.graph)) is None:
            return None
        fused = FusedSystem(system.graph, plan)
        fused.load(system.split_by_group(x))
        # A whole run takes about as long as this many evaluations on the general path.
        charge_work(3 * system.size)
        if not solve_fused(fused, options):
            return None
        lifted = np.empty(system.lifted_size)
        fused.store(system.split_by_group(lifted))
        return SolverOutcome(_DeferredPoint(system, lifted), True)

    def initial_point(self, x: FloatArray) -> SystemPoint:
        """Evaluates the system at `x`, after moving to about `LOG_ZERO` the log of each unknown that must be zero.

        For example, `sales = share * income` forces zero sales wherever the data give a share of zero. Newton steps
        over so long a distance would throw all the other unknowns off.
        """
        point = self.system.evaluate(x)
        for _ in range(_MAX_ZERO_PASSES):
            moved = self._absorb_log_zeros(point)
            if moved is None or not np.isfinite(moved.errors).all():
                break
            point = moved
        return point

    def _absorb_log_zeros(self, point: SystemPoint) -> SystemPoint | None:
        """Removes each error of the order of `LOG_ZERO` by moving one of that equation's unknowns that is in logs.

        The unknown that appears in the fewest equations is chosen, and it moves so that the linearised equation holds.
        Returns the new point, or None if no error is that large.
        """
        system = self.system
        if max_abs(_relative(point.residuals, point)) < LOG_ZERO_ERROR:
            return None
        is_far = np.isfinite(point.residuals) & (np.abs(point.residuals) > LOG_ZERO_ERROR * point.scales)
        if not is_far.any():
            return None
        rows, columns, derivatives = point.structure.sparse_entries(point.partials)
        in_far_row = np.append(is_far, np.zeros(system.lifted_size - system.size, bool))[rows]
        in_log_unknown = (columns < system.size) & ~system.columns_in_levels[columns]
        entries = np.flatnonzero(in_far_row & in_log_unknown & (np.abs(derivatives) > _MIN_ZERO_DERIVATIVE))
        # The last entry that is assigned to a row wins, so the fullest columns go first.
        entries = entries[np.argsort(-point.structure.column_counts()[columns[entries]], kind="stable")]
        entry_of_row = np.full(system.size, -1)
        entry_of_row[rows[entries]] = entries
        pivots, x = entry_of_row[entry_of_row >= 0], point.x.copy()
        x[columns[pivots]] -= point.residuals[rows[pivots]] / derivatives[pivots]
        return system.evaluate(x)

    def _iterate(
        self,
        point: SystemPoint,
        tolerance: float,
        iterations: int,
        monotone: bool = False,
        allow_short_steps: bool = True,
        target: FloatArray | None = None,
    ) -> tuple[SolverOutcome, Solve | None]:
        """Takes up to `iterations` Newton steps, until the residuals are within a relative `tolerance` of `target`.

        A `target` of None stands for zero. If `monotone`, every step must lower the merit. Unless `allow_short_steps`,
        the run gives up once the line search has shortened several steps in a row.

        Returns:
            The outcome, with no test that the answer is determined, and the linear solver of the last step. The solver
            is None unless the run converged and the last step was so short that its Jacobian still applies.
        """
        merits: list[float] = []
        solve: Solve | None = None
        advanced: SystemPoint | None = None
        step_size, short_steps, reason = np.inf, 0, ""
        may_relax = target is None
        for iteration in range(iterations + 1):
            residuals = _residuals_from(target, point)
            errors = _relative(residuals, point)
            error = max_abs(errors)
            merits.append(euclidean_norm(errors))
            _log.debug("Newton iteration %d: largest error %.3g", iteration, error)
            has_slowed = len(merits) > 1 and merits[-1] > merits[-2] / 4
            if error <= tolerance or (error <= ACCEPTABLE_TOLERANCE and has_slowed):
                return SolverOutcome(point, True), solve
            if reason := _reason_to_stop(merits, error, iterations, 0 if allow_short_steps else short_steps):
                break
            if target is None:
                is_slow = advanced is None and len(merits) > 2 and merits[-1] > merits[-2] / 2
                if advanced := self._solve_lagging_sectors(point, error, tolerance, is_slow, monotone):
                    point, solve = advanced, None
                    continue
            try:
                # The last step's size says how far its factors are off. They serve again if that is close enough.
                solve = solve if solve and error * step_size < tolerance / 10 else self.factor(point)
                step = newton_step(solve, residuals)
            except np.linalg.LinAlgError:
                reason = "the Jacobian is singular"
                break
            # Allowing the merit to rise above its last value lets full steps cross a narrow valley.
            ceiling = merits[-1] if monotone else max(merits[-3:])
            # Reading all of a large system's partials takes time, and they seldom overflow where its residuals do not.
            check_partials = allow_short_steps or self.system.size < _LARGE_SIZE
            search = partial(self._line_search, point, step, target, ceiling, check_partials)
            if may_relax and self._dense_solver:
                moved, step_length, may_relax = search_or_relax(self.system, self._dense_solver, point, step, search)
            else:
                moved, step_length = search()
            if moved is None:
                reason = "no step lowers the errors"
                break
            short_steps = short_steps + 1 if step_length < SHORT_STEP_LENGTH else 0
            # Close to the root and after a small step, the factors are kept for the next step or the final test.
            step_size = max_abs(step) if error < 1e-3 else np.inf
            point, solve = moved, solve if step_size < 1e-2 else None
        return SolverOutcome(point, bool(error <= ACCEPTABLE_TOLERANCE), reason=reason), None

    def _solve_lagging_sectors(
        self, point: SystemPoint, error: float, tolerance: float, is_slow: bool, monotone: bool
    ) -> SystemPoint | None:
        """Solves the few sectors that have not converged as a smaller system, and returns the whole system's new point.

        A sector is a cell of the system's coarsest index. If the sectors share no unknown, those with an error above
        `tolerance` are solved. If they are linked, nothing is done unless `is_slow` says that the merit is falling
        slowly. Then the sectors are solved whose errors also exceed a hundredth of `error`, the largest error of all.

        Returns None if the system is small, if no sector or too many sectors lag, or if the smaller system does not
        converge. After a failure to converge, this shortcut is never tried again.
        """
        solver, system = self._solver, self.system
        if not solver or system.size < _LARGE_SIZE or not self._may_use_subsystems:
            return None
        if not (solver.is_separable or is_slow) or not self._sectors:
            return None
        threshold = tolerance if solver.is_separable else max(tolerance, error / 100)
        is_unconverged, lifted = np.abs(_relative(point.residuals, point)) > threshold, point.lifted.copy()
        subsystem = find_unconverged_subsystem(system, self._sectors, lifted, is_unconverged)
        if subsystem is None:
            return None
        smaller = System(subsystem.graph, use_schur_kernels=True)
        end, _ = Newton(smaller)._iterate(smaller.evaluate(smaller.start), tolerance, MAX_ITERATIONS, monotone)
        self._may_use_subsystems = end.converged
        subsystem.store(smaller.split_by_group(end.point.lifted))
        return system.evaluate(lifted[: system.size]) if end.converged else None

    def _step_lengths(self, step: FloatArray) -> Iterator[float]:
        """Yields the multiples of a Newton step that the line search tries, longest first."""
        # A step to or from log(0) is long but exact, so the full one is always tried.
        yield 1.0
        if all_finite(step):
            longest_in_logs = max_abs(step[~self.system.columns_in_levels[: len(step)]])
            capped = min(1, MAX_LOG_STEP / max(longest_in_logs, 1))
            yield from (capped * 0.5**halvings for halvings in range(1, MAX_HALVINGS + 1))

    def _line_search(
        self, point: SystemPoint, step: FloatArray, target: FloatArray | None, ceiling: float, check_partials: bool
    ) -> tuple[SystemPoint | None, float]:
        """Backtracks from `point` along `-step` until the merit is sufficiently below `ceiling`.

        The merit measures the residuals' distance from `target` (zero if None), relative to the scales of `point`. With
        `check_partials`, a trial must also have finite derivatives. Returns the accepted point and the multiple of
        `step` that was taken, or `(None, 0)` if every trial is rejected.
        """
        for step_length in self._step_lengths(step):
            charge_work(self.system.size)
            trial = self.system.evaluate(point.x, step if step_length == 1 else step_length * step)
            merit = euclidean_norm(_relative(_residuals_from(target, trial), point))
            is_lower = merit <= ceiling * (1 - SUFFICIENT_DECREASE * step_length)
            if is_lower and (not check_partials or are_all_finite(trial.partials)):
                return trial, step_length
        return None, 0.0

    def assess_regularity(self, point: SystemPoint, solve: Solve | None = None) -> SolverOutcome:
        """Tests whether the equations, which must hold at `point`, determine the unknowns there.

        The outcome has converged if they do, and otherwise has an `unidentified_column`. `solve` is a linear solver for
        the Jacobian at `point`. If it is None, the Jacobian is factored here.
        """
        with np.errstate(all="ignore"):
            column = find_unidentified_column(self.system, point, lambda: solve or self.factor(point))
        return SolverOutcome(point, converged=column is None, unidentified_column=column)

    def homotopy(self, x: FloatArray, largest_first: bool = False) -> SolverOutcome:
        """Solves from `x` by the Newton homotopy, which shrinks the starting residuals to zero by degrees.

        By default all residuals shrink in proportion. With `largest_first`, they are instead clipped by a falling
        ceiling, so that the small ones stay put until the large ones have come down to their size.
        """
        with np.errstate(all="ignore"):
            start = self.initial_point(x)
            # On this scale the ceiling falls geometrically while it is high, and linearly near zero.
            height = np.arcsinh(start.errors.max(initial=0))

            def target(progress: float) -> FloatArray:
                if not largest_first:
                    return (1 - progress) * start.residuals
                ceiling = np.sinh((1 - progress) * height) * start.scales
                return np.clip(start.residuals, -ceiling, ceiling)

            def advance(point: SystemPoint, progress: float) -> SystemPoint | None:
                # If these few iterations do not reach the path, a shorter stride is cheaper than more of them.
                end, _ = self._iterate(point, HOMOTOPY_TOLERANCE, 10 if largest_first else 6, target=target(progress))
                return end.point if end.converged else None

            last = run_continuation(start, advance, attempts=60) if np.isfinite(start.residuals).all() else None
        return self.solve(last.x) if last else SolverOutcome(start, False)


def _reason_to_stop(merits: list[float], error: float, iterations: int, short_steps: int) -> str:
    """Returns the reason why Newton's method should give up, or "" if it should go on.

    Args:
        merits: The merit of every iterate so far.
        error: The largest error at the latest iterate.
        iterations: The maximum number of steps.
        short_steps: How many of the latest steps in a row the line search had to cut short.
    """
    if not np.isfinite(error):
        return "an equation has no value"
    if len(merits) > iterations:
        return f"{iterations} iterations were not enough"
    earlier, latest = merits[:-MAX_STALLED_STEPS], merits[-MAX_STALLED_STEPS:]
    if len(merits) > MIN_STEPS_TO_STALL and min(latest) > STALL_RATIO * min(earlier):
        return "the errors stopped falling"
    return "several steps in a row had to be cut short" if short_steps >= MAX_SHORT_STEPS else ""


def _residuals_from(target: FloatArray | None, point: SystemPoint) -> FloatArray:
    """Returns the point's residuals less the target, where None stands for zero."""
    return point.residuals if target is None else point.residuals - target


def _relative(residuals: FloatArray, point: SystemPoint) -> FloatArray:
    """Returns the residuals divided by the point's scales, with no copy if those are all 1."""
    return residuals if point.in_logs else residuals / point.scales
