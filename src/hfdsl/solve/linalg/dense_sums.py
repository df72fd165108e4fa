"""Solves the linear systems of a model with dense sums, without listing the entries of those sums.

The Jacobian is a sparse matrix, plus a matrix product for each dense sum. Without the products the sparse matrix falls
into small blocks, such as one for each country and sector, and these are eliminated exactly. What is left has an
unknown for each result of a product, and a border of aggregates such as wages. It goes to a dense LU or to GMRES,
whichever is estimated to be quicker. Every answer is checked against the whole Jacobian.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from functools import cache, partial

import numpy as np

from hfdsl.compile.system.dense_stripes import is_dense_band
from hfdsl.compile.system.matrix_layout import multiply_batch
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.support.array_types import FloatArray
from .capacitance import CapacitanceMatrix
from .dense_sum_plan import DenseSumPlan, plan_dense_sums
from .gauss_seidel import GaussSeidel
from .lu import Solve
from .norms import euclidean_norm, max_abs
from .planned_elimination import Triplets, add_up

_log = logging.getLogger(__name__)
# GMRES seldom gains a digit in fewer iterations than this, so a dense LU that takes no longer is chosen at once.
_ITERATIONS_PER_DIGIT = 2
# The relative residual of an exact solve. Derivatives are computed from such solves, and need about ten digits.
_EXACT_TOLERANCE = 1e-12
# If a matrix is singular, a random probe of elements near 1 lies this close to its range once in 100,000 times.
_PROBE_RESIDUAL = 1e-6
# Far from a root, a Newton step with this relative residual is as good as an exact one.
_LOOSEST_TOLERANCE = 1e-2
# A share of a larger error would swamp the equations that nearly hold, so the step is then exact.
_MAX_INEXACT_ERROR = 30.0
# A Newton step need not bring the errors below this, which is about their rounding.
_SMALLEST_ERROR = 1e-14
# An answer is accurate if its residual is below this share of the right-hand side, or ten times what was asked for.
_RESIDUAL_TOLERANCE = 1e-8
# It is also accurate if its backward error is below this, since with an ill-conditioned matrix no method does better.
_BACKWARD_TOLERANCE = 1e-11
# A sum that affects no equation gets this weight, so that one can divide by it.
_MIN_WEIGHT = 1e-100


class DenseSumSolver:
    """Factors the Jacobians of one system, and remembers whether GMRES has failed on them.

    Attributes:
        may_iterate: Whether GMRES is tried before a dense LU.
        border_solver: Returns the solver for a wide border.
    """

    def __init__(self, plan: DenseSumPlan) -> None:
        self.plan, self.border_solver = plan, cache(plan.remainder.border_solver)
        self.may_iterate = True
        _log.debug("linear solver for %d unknowns: sums as matrix products", plan.remainder.size)

    @staticmethod
    def for_system(system: System, point: SystemPoint) -> DenseSumSolver | None:
        """Returns a solver for `system`, or None if dense sums are not much of its Jacobian. Any `point` will do."""
        structure = point.structure
        if not structure.products and not any(map(is_dense_band, structure.sparse_bands)):
            return None
        # Which sums are contractions can depend on the data, so only the plan for the latest ones is kept.
        plans: dict[Hashable, DenseSumPlan | None] = system.graph.plan(DenseSumPlan, dict)
        if (key := (len(point.partials), *(product.layout for product in structure.products))) not in plans:
            plans.clear()
            plans[key] = plan_dense_sums(point)
        return DenseSumSolver(plan) if (plan := plans[key]) else None

    def factor_blocks(self, point: SystemPoint) -> Solve:
        """Returns a solver for the small blocks alone, with the matrix products and the border held fixed.

        An aggregate that has an equation of its own counts as a block. Raises LinAlgError if a block is singular.
        """
        plan, scales, pivots = self.plan, point.scales, self.plan.aggregate_pivots
        factors = plan.elimination.factor(plan.evaluate(point)[0].values)
        pivots = pivots[factors.remainder[pivots] != 0]

        def solve(change: FloatArray) -> FloatArray:
            reduced, solution = factors.reduce(np.append(change / scales, np.zeros(plan.size - len(change))))
            factors.complete(solution)
            solution[plan.elimination.columns[pivots]] = (
                reduced[plan.elimination.rows[pivots]] / factors.remainder[pivots]
            )
            return solution[: len(change)]

        return solve

    def factor(self, point: SystemPoint, fall_back: Callable[[], Solve], is_lifted: bool = False) -> Solve:
        """Returns a solver for the Jacobian at `point`. Its vectors have the totals too only if it `is_lifted`.

        `fall_back` returns another such solver. It is used if a block is singular, or an answer is not accurate.
        """
        try:
            with np.errstate(all="ignore"):
                return IterativeSolve(self, point, fall_back, is_lifted)
        except np.linalg.LinAlgError:
            _log.info("elimination meets a singular block, so the sums' terms are listed")
            return fall_back()


class IterativeSolve:
    """Solves `J step = change` for the Jacobian J at one point, exactly or as accurately as a Newton step needs.

    Rows are weighted so that a residual measures the relative errors that it causes in the model's equations.
    """

    def __init__(
        self, solver: DenseSumSolver, point: SystemPoint, fall_back: Callable[[], Solve], is_lifted: bool
    ) -> None:
        self._solver, self._fall_back, self._has_failed = solver, cache(fall_back), False
        self._plan = plan = solver.plan
        (self._sparse, self._matrices), self._scales = plan.evaluate(point), plan.scales(point)
        if is_lifted:
            self._scales = np.append(self._scales, np.ones(plan.lifted - plan.unknown_count))
        self._factors = plan.elimination.factor(self._sparse.values)
        self._weights, pattern = self._find_weights(), plan.remainder
        self._border_weights, self._result_weights = self._weights[plan.border_rows], self._weights[plan.results]
        row_scales = np.append(self._border_weights, np.ones(pattern.height - pattern.border))
        column_scales = np.append(np.ones(pattern.border), 1 / self._result_weights)
        scaled = self._factors.remainder * row_scales[pattern.rows] * column_scales[pattern.columns]
        self._remainder = CapacitanceMatrix(pattern, scaled, self._matrices, self._result_weights)
        self._solve_directly = cache(self._remainder.factor)
        self._iterative = cache(partial(GaussSeidel, self._remainder, solver.border_solver))
        self._iterations = 0.0

    def _find_weights(self) -> FloatArray:
        """Returns for each total and result a bound on its effect on the equations, and 1 for each equation.

        A total that is part of the answer has a weight of at least 1, even if it affects nothing.
        """
        plan, count, (rows, columns, values) = self._plan, self._plan.unknown_count, self._sparse
        effects = Triplets(columns[plan.reads_sum], rows[plan.reads_sum], np.abs(values[plan.reads_sum]))
        least = np.zeros(plan.size)
        least[: len(self._scales)] = 1
        by_row = least.copy()
        for sweep in range(plan.depth):
            by_column = np.maximum(effects.times(by_row, plan.size), least)
            by_row[count : plan.lifted] = by_column[count : plan.lifted]
            if sweep % 2 and sweep < plan.depth - 1:
                for cells, matrices in zip(plan.products, self._matrices, strict=True):
                    own = by_column[plan.results][cells.results]
                    by_row[plan.lifted :][cells.inputs] = np.abs(multiply_batch(matrices.transpose(0, 2, 1), own))
        return np.maximum(by_column, _MIN_WEIGHT)

    def __call__(self, change: FloatArray) -> FloatArray:
        """Returns the step, to nearly full precision."""
        return self._solve(change, _EXACT_TOLERANCE)

    def newton_step(self, residuals: FloatArray) -> FloatArray:
        """Returns the step with an error of the order of the square of the `residuals`, which keeps Newton's rate."""
        error = max(max_abs(residuals / self._scales), _SMALLEST_ERROR)
        if error > _MAX_INEXACT_ERROR:
            return self(residuals)
        return self._solve(residuals, min(_LOOSEST_TOLERANCE, max(error / 10, _SMALLEST_ERROR / error)))

    def response(self, probe: FloatArray) -> FloatArray:
        """Returns the step accurately enough to show whether J is singular. No element of `probe` may be small."""
        return self._solve(probe, max(_PROBE_RESIDUAL / euclidean_norm(probe / self._scales), _EXACT_TOLERANCE))

    def _solve(self, change: FloatArray, tolerance: float) -> FloatArray:
        if not self._has_failed:
            try:
                with np.errstate(all="ignore"):
                    step = self._try_solve(change / self._scales, tolerance)
            except np.linalg.LinAlgError:
                step = None
            if step is not None:
                return step
            _log.info("the solve by matrix products fails, so the sums' terms are listed")
            self._has_failed = True
        return self._fall_back()(change)

    def _try_solve(self, errors: FloatArray, tolerance: float) -> FloatArray | None:
        """Returns the step that removes the relative `errors`, or None if no accurate one is found."""
        plan, border = self._plan, self._plan.remainder.border
        rhs, norm = (
            np.append(errors, np.zeros(plan.size - len(errors))),
            euclidean_norm(errors * self._weights[: len(errors)]),
        )
        reduced, solution = self._factors.reduce(rhs)
        top, bottom = reduced[plan.border_rows], self._remainder.weighted_products(reduced[plan.lifted :])
        reduced = np.append(top * self._border_weights, -bottom)
        is_exact = tolerance == _EXACT_TOLERANCE
        limit = tolerance * (min(norm, euclidean_norm(reduced)) if is_exact else norm)
        rest = self._solve_remainder(reduced, limit)
        if rest is not None and is_exact and np.isfinite(self._iterations) and self._is_swamped(rest, limit):
            residuals = reduced - self._remainder.times(rest)
            correction = self._solve_remainder(residuals, tolerance * euclidean_norm(residuals))
            rest = None if correction is None else rest + correction
        if rest is None:
            return None
        solution[plan.border_columns], solution[plan.results] = rest[:border], rest[border:] / self._result_weights
        self._factors.complete(solution)
        limit = max(10 * tolerance, _RESIDUAL_TOLERANCE) * norm
        return solution[: len(errors)] if self._is_accurate(solution, rhs, limit) else None

    def _is_swamped(self, solution: FloatArray, limit: float) -> bool:
        """Returns whether a residual of `limit` leaves too few digits of a typical result in `solution`.

        That happens if a few rows have huge weights, as an equation does whose terms are all zero.
        """
        sizes = np.abs(solution[self._plan.remainder.border :][self._result_weights > _MIN_WEIGHT])
        return bool(sizes.any() and limit > _RESIDUAL_TOLERANCE * np.median(sizes[sizes > 0]))

    def _solve_remainder(self, rhs: FloatArray, limit: float) -> FloatArray | None:
        """Solves the system that is left, with a residual of at most `limit`. Returns None if that fails.

        GMRES runs until all the solves at this point have taken as long as a dense LU would. If one solve takes that
        long, GMRES is not tried at any later point.
        """
        solver, budget = self._solver, self._plan.remainder.direct_cost
        digits = np.log10(euclidean_norm(rhs) / limit) if limit else 0
        if solver.may_iterate and self._iterations + _ITERATIONS_PER_DIGIT * (digits + 1) < budget:
            try:
                solution, iterations = self._iterative().solve(rhs, limit, budget)
            except np.linalg.LinAlgError:
                solution, iterations = None, 0
            self._iterations += iterations
            _log.debug("GMRES takes %d iterations", iterations)
            if solution is not None:
                return solution
            _log.info("GMRES does not converge on %d unknowns in %d steps, and gives way to LU", len(rhs), iterations)
            # A point where something is undefined or singular says nothing about the next one.
            solver.may_iterate = not iterations
        self._iterations = np.inf
        return self._solve_directly()(rhs) if np.isfinite(budget) else None

    def _is_accurate(self, solution: FloatArray, rhs: FloatArray, limit: float) -> bool:
        """Returns whether the weighted residual of the extended system is below `limit`, or is due to rounding."""
        plan, (rows, columns, values) = self._plan, self._sparse
        terms = values * solution[columns]
        residuals = add_up(rows, terms, plan.size) - rhs
        results = solution[plan.results] * self._result_weights
        of_products = results - self._remainder.weighted_products(residuals[plan.lifted :])
        weights = self._weights[: plan.lifted]
        error = np.hypot(euclidean_norm(residuals[: plan.lifted] * weights), euclidean_norm(of_products))
        if error <= limit:
            return True
        sizes = add_up(rows, np.abs(terms), plan.size)[: plan.lifted] * weights
        return bool(error <= _BACKWARD_TOLERANCE * euclidean_norm(sizes))


def factor_lifted(system: System, lifted: FloatArray, is_transposed: bool, fall_back: Callable[[], Solve]) -> Solve:
    """Returns a solver for the lifted Jacobian or its transpose, which is `fall_back()` without dense sums."""
    point = system.evaluate(lifted[: system.size])
    if not (solver := DenseSumSolver.for_system(system, point)):
        return fall_back()
    return (DenseSumSolver(solver.plan.transposed) if is_transposed else solver).factor(point, fall_back, True)


def newton_step(solve: Solve, residuals: FloatArray) -> FloatArray:
    """Returns `solve(residuals)`, or an approximation that is good enough for Newton's method if that is quicker."""
    return solve.newton_step(residuals) if isinstance(solve, IterativeSolve) else solve(residuals)


def probe_response(solve: Solve, probe: FloatArray) -> FloatArray:
    """Returns `solve(probe)`, or an approximation that is just as huge if the matrix is singular."""
    return solve.response(probe) if isinstance(solve, IterativeSolve) else solve(probe)
