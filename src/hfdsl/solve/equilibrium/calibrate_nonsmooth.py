"""Calibrates a few parameters to moments that have no derivative, by solving the model at each trial.

A `calibrate` block frees some parameters, which become unknowns, and states matches: equations that set a moment of the
model equal to a target. Each cell of a freed parameter counts as one freed value.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas, pose_problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import is_missing
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.model.ir.nodes import ONE, RESPONSE_OPERATORS, Leaf, Lookup, Op, Reduce, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, names_in, replace_leaves
from hfdsl.model.ir.statements import Calibration
from hfdsl.model.operators.table import OPERATORS, STEP_FUNCTIONS
from hfdsl.support.array_types import FloatArray
from .search import Solution

# Each finite-difference Jacobian solves the model once for each freed value, which is too slow for many of them.
MAX_FREED_VALUES = 20
# How close a match must come, relative to its target, unless it says `within`. A moment that jumps cannot be met
# exactly, so this is far looser than the tolerance of the equations.
_DEFAULT_TOLERANCE = 1e-3
# Each iteration solves the model, so this bounds the time that a calibration with no solution takes to fail.
_MAX_ITERATIONS = 40
# The trust radius, in the log-like coordinates. A longer step would seldom let one trial start from the last.
_MAX_RADIUS = 1.0
# Steps shorter than this change the parameters too little to be worth a solve.
_MIN_RADIUS = 1e-6
# Finite differences start this wide, so that they span many jumps and measure the trend rather than one step.
_INITIAL_WIDTH = 0.1
# They narrow with the trust radius, but no further than this, below which single jumps would dominate them.
_MIN_WIDTH = 0.01
# A residual that changes by less than this many tolerances has changed by rounding alone.
_FLAT_TOLERANCE = 1e-6
# At the default tolerance this is a relative error of 1e-10, which is as exact as the equilibrium itself.
_EXACT_MERIT = 1e-7
_log = logging.getLogger(__name__)


def is_smooth_calibration(economy: Economy, calibration: Calibration) -> bool:
    """Returns whether the matches can be solved together with the equilibrium, by Newton's method.

    They cannot if the model has entry, if a freed parameter decides which rows exist or what an unknown's bounds are,
    or if an equation is not differentiable in the unknowns.
    """
    problem = pose_problem(economy, calibration)
    has_missing = any(is_missing(economy.table(selection.name).values).any() for selection in calibration.free)
    return economy.share(("is smooth", problem, has_missing), lambda: _is_smooth(economy, calibration, has_missing))


def _is_smooth(economy: Economy, calibration: Calibration, has_missing: bool) -> bool:
    """Decides `is_smooth_calibration`. `has_missing` says whether some freed parameter has a cell with no value."""
    model, freed = economy.model, {selection.name for selection in calibration.free}
    freed.update(find_dependent_formulas(economy, freed))
    problem = pose_problem(economy, calibration)
    conditions = [condition for statement in problem.statements for condition in statement.domain.conditions]
    if not has_missing:
        # No freed value is missing, so an `exists` test gives the same answer at every trial and can be ignored.
        existence_tests = {leaf: ONE for x in conditions for leaf in all_leaves(x) if is_op(leaf, "exists")}
        conditions = [replace_leaves(condition, existence_tests) for condition in conditions]
    bounds = [bound for x in problem.unknowns.values() for bound in (x.bounds.lower, x.bounds.upper)]
    structure = (*model.set_size_formulas, *conditions, *bounds)
    if any(market.entry for market in model.markets) or any(names_in(formula) & freed for formula in structure):
        return False
    return not any(is_nonsmooth_leaf(leaf, problem) for x in problem.equations for leaf in all_leaves(x.left - x.right))


def is_nonsmooth_leaf(leaf: Leaf, problem: Problem) -> bool:
    """Returns whether `leaf`, a node of an equation, has no usable derivative in the problem's unknowns.

    These leaves have none:
    - a response operator such as `after`, which solves the model again;
    - a leaf with a computed index that depends on an unknown;
    - a reduction whose conditions depend on an unknown;
    - a reduction of unknowns other than a sum or a product, such as a maximum;
    - a step function of unknowns, or an operator on unknowns that cannot be compiled.
    """
    computed_indices = (index.value for index in leaf.indices if isinstance(index, Lookup))
    if is_op(leaf, *RESPONSE_OPERATORS) or any(map(problem.depends_on_unknowns, computed_indices)):
        return True
    if isinstance(leaf, Reduce):
        unknowns_select_terms = any(map(problem.depends_on_unknowns, leaf.body.conditions))
        is_sum_or_product = is_sum(leaf) or leaf.body.kind == "prod"
        return unknowns_select_terms or (problem.depends_on_unknowns(leaf) and not is_sum_or_product)
    if not isinstance(leaf, Op) or leaf.operator == "exists":
        return False
    is_differentiable = OPERATORS[leaf.operator].casadi is not None and leaf.operator not in STEP_FUNCTIONS
    return not is_differentiable and problem.depends_on_unknowns(leaf)


@dataclass(frozen=True)
class _CalibrationTrial:
    """The model solved at the coordinates `x`. The `residuals` are the matches' errors over their tolerances."""

    x: FloatArray
    residuals: FloatArray
    solution: Solution

    @property
    def merit(self) -> float:
        """The Euclidean norm of the residuals."""
        return float(np.linalg.norm(self.residuals))


class BroydenCalibration:
    """Solves a calibration's matches by Broyden's method in a trust region, with wide finite differences to restart.

    The search runs over a vector `x` with one coordinate for each freed value. A bounded parameter has its usual log
    or logit. An unbounded one has `arcsinh(value / |start|)`, which is linear near the start and like a log far off.
    """

    def __init__(self, economy: Economy, calibration: Calibration, solve_model: Callable[[Economy], Solution]) -> None:
        """Sets up the coordinates of the freed values, and solves nothing yet.

        `solve_model` solves the equilibrium of an economy with trial parameters. Raises a ModelError if the calibration
        frees more than `MAX_FREED_VALUES` values.
        """
        self._economy, self._calibration, self._solve_model = economy, calibration, solve_model
        unknowns = pose_problem(economy, calibration).unknowns
        self._transforms = {x.name: Coordinates.of(unknowns[x.name], economy) for x in calibration.free}
        starts = [transform.starting_coordinates(economy.table(name)) for name, transform in self._transforms.items()]
        sizes = [len(values) for values in starts]
        if sum(sizes) > MAX_FREED_VALUES:
            message = f"with entry, or moments that have no derivative, at most {MAX_FREED_VALUES} values can be freed"
            raise ModelError(message, calibration.origin.span, "Fit the rest in a block of their own.")
        self._is_unbounded = np.repeat([transform.in_levels for transform in self._transforms.values()], sizes)
        start, self._splits = np.concatenate(starts), np.cumsum(sizes)[:-1]
        self._units = np.where(start != 0, np.abs(start), 1)
        self._start = np.where(self._is_unbounded, np.arcsinh(np.sign(start)), start)
        # The tolerances are set at the first trial and then kept, so that the merits of all trials can be compared.
        self._tolerances: FloatArray | None = None

    def solve(self) -> Solution:
        """Returns the equilibrium at the best parameters found, with a note if the matches hold only approximately.

        Raises:
            SolveError: A match misses by more than its tolerance, or the matches do not identify every freed value.
        """
        _log.info("trying a fit that solves the model at each trial")
        best = self._evaluate(self._start)
        if not np.isfinite(best.merit):
            return self._checked_solution(best, is_identified=False)
        width, radius, failures = _INITIAL_WIDTH, _MAX_RADIUS, 0
        jacobian = self._difference_jacobian(best, width)
        is_identified = np.linalg.matrix_rank(jacobian) == len(best.x)
        for _ in range(_MAX_ITERATIONS):
            _log.debug("fit: the largest miss is %.3g tolerances", np.abs(best.residuals).max())
            is_met = np.abs(best.residuals).max() <= 1
            if best.merit < _EXACT_MERIT or (is_met and failures) or radius < _MIN_RADIUS or not jacobian.any():
                break
            step = np.linalg.lstsq(jacobian, -best.residuals)[0]
            step *= min(1, radius / max(np.abs(step).max(), 1e-300))
            has_improved = is_flat = False
            if step.any() and (trial := self._try_evaluate(best.x + step)):
                # Broyden's rank-one update.
                jacobian = jacobian + np.outer(trial.residuals - best.residuals - jacobian @ step, step) / (step @ step)
                # Once the matches are met, it pays to go on only while each step halves the errors.
                has_improved = trial.merit < (0.5 * best.merit if is_met else best.merit - _FLAT_TOLERANCE)
                is_flat = abs(trial.merit - best.merit) <= _FLAT_TOLERANCE and not is_met
                # A step along a plateau is taken too, in the hope of reaching its edge.
                if is_flat or trial.merit < best.merit:
                    best = trial
            failures = 0 if has_improved else failures + 1
            if has_improved or is_flat:
                radius = min(_MAX_RADIUS, 2 * radius)
            else:
                radius = max(np.abs(step).max(), radius / 4) / 2
            if is_flat or (failures and failures % 2 == 0):
                width = max(min(width, 4 * radius), _MIN_WIDTH)
                jacobian = self._difference_jacobian(best, width)
                is_identified |= np.linalg.matrix_rank(jacobian) == len(best.x)
        return self._checked_solution(best, is_identified)

    def _evaluate_matches(self, economy: Economy) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Returns the left sides, the right sides and the absolute tolerances of the rows of all matches, in order.

        A match with no `within` clause gets a tolerance relative to its right side. If that side is zero, the left side
        or else 1 takes its place. Raises a ModelError if a stated tolerance is not positive.
        """
        by_match = []
        for match in self._calibration.matches:
            with match.origin.error_location():
                evaluator = economy.evaluator(match.domain)
                left, right = evaluator.numbers(match.left), evaluator.numbers(match.right)
                if (within := self._calibration.tolerances.get(match)) is None:
                    size = np.where(right != 0, np.abs(right), np.where(left != 0, np.abs(left), 1))
                    tolerances = _DEFAULT_TOLERANCE * size
                else:
                    tolerances = evaluator.numbers(within)
                    if not np.all(tolerances > 0):
                        raise ModelError("a tolerance must be positive")
                by_match.append((left, right, tolerances))
        left, right, tolerances = map(np.concatenate, zip(*by_match, strict=True))
        return left, right, tolerances

    def _evaluate(self, x: FloatArray) -> _CalibrationTrial:
        """Solves the model with the freed parameters at `x`, and keeps the solution as the next trial's start."""
        with np.errstate(over="ignore"):
            coordinates = np.split(np.where(self._is_unbounded, np.sinh(x) * self._units, x), self._splits)
        tables = {
            name: Table(transform.cells, transform.to_values(values))
            for (name, transform), values in zip(self._transforms.items(), coordinates, strict=True)
        }
        solution = self._solve_model(with_unknown_values(self._economy, tables))
        left, right, tolerances = self._evaluate_matches(solution.economy)
        self._economy = solution.economy
        if self._tolerances is None:
            self._tolerances = tolerances
        residuals = np.nan_to_num((left - right) / self._tolerances, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return _CalibrationTrial(x, residuals, solution)

    def _try_evaluate(self, x: FloatArray) -> _CalibrationTrial | None:
        """Returns the trial at `x`, or None if the model does not solve there or a match has no finite value."""
        try:
            trial = self._evaluate(x)
        except HfdslError:
            return None
        return trial if np.isfinite(trial.merit) else None

    def _difference_jacobian(self, base: _CalibrationTrial, width: float) -> FloatArray:
        """Returns the Jacobian of the residuals at `base`, of shape (matches, freed values), by one-sided differences.

        Each coordinate is raised by `width`, or lowered if the model does not solve at the raised value. If no residual
        changes, ever wider shifts are tried. The column stays zero if none of them changes a residual.
        """
        columns = np.zeros((len(base.x), len(base.x)))
        wider_shifts = [0.3, -0.3, 1, -1]
        if np.abs(base.residuals).max() > 1:
            # Where everyone enters, or no one does, the moments are flat for orders of magnitude.
            wider_shifts += [3, -3, 9, -9]
        for column, direction in zip(columns, np.eye(len(base.x)), strict=True):
            for shift in (width, *(wider for wider in wider_shifts if abs(wider) > width)):
                move = shift * direction
                if trial := self._try_evaluate(base.x + move) or self._try_evaluate(base.x - move):
                    column[:] = (trial.residuals - base.residuals) / ((trial.x - base.x) @ direction)
                if np.abs(column).max() > _FLAT_TOLERANCE:
                    break
        return np.where(np.abs(columns) > _FLAT_TOLERANCE, columns, 0).T

    def _checked_solution(self, best: _CalibrationTrial, is_identified: bool) -> Solution:
        """Returns the solution of the trial `best`, with a note on the worst match unless all matches hold exactly.

        `is_identified` says whether any Jacobian computed during the search had full rank. Raises a SolveError if
        `is_identified` is false, or if the worst match misses by more than its tolerance.
        """
        economy, subject = best.solution.economy, self._calibration.origin.label
        left, right, tolerances = self._evaluate_matches(economy)
        rows = [(match, row) for match in self._calibration.matches for row in range(economy.frame(match.domain).size)]
        worst = int(np.abs(best.residuals).argmax())
        match, row = rows[worst]
        cell = economy.cells(match.domain).describe(row)
        state = f"{match.origin.label} has {left[worst]:.6g} against {right[worst]:.6g}{cell}"
        if not abs(best.residuals[worst]) <= 1:
            hint = (
                f"It must come within {tolerances[worst]:.2g}. "
                "If the moment jumps past its target, end the match with `within TOLERANCE`."
            )
            raise SolveError(f"no solution found for {subject}: at best, {state}", match.origin.span, hint)
        if not is_identified:
            message = f"no single solution for {subject}: its matches do not move with every freed value"
            raise SolveError(message, self._calibration.origin.span)
        if np.allclose(left, right, rtol=1e-8, atol=0):
            return best.solution
        return replace(best.solution, notes=(*best.solution.notes, f"{subject} is met within its tolerance: {state}."))
