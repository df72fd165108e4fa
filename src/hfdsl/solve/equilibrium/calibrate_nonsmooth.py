"""Calibrates a few parameters to moments that have no derivative, by solving the model at each trial."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import Problem, following, pose
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.cells import is_missing
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.model.ir.model import Calibration
from hfdsl.model.ir.nodes import ONE, RESPONSES, Lookup, Op, Reduce, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, names_in, replace_leaves
from hfdsl.model.operators.table import OPERATORS, STEP_FUNCTIONS
from hfdsl.support.array_types import Array
from .search import Solution

MOST_FREED = 20
# How close a match must come, relative to its sides, unless it says `within`.
DEFAULT_TOLERANCE = 1e-3
_MOST_TRIALS, _LONGEST_STEP = 40, 1.0
# A gap that moves by less than this, in tolerances, has moved by rounding alone.
_FLAT = 1e-6
_log = logging.getLogger(__name__)


def is_smooth(economy: Economy, calibration: Calibration) -> bool:
    """Whether the matches can be solved together with the equilibrium, by Newton's method."""
    model, freed = economy.model, {selection.name for selection in calibration.free}
    freed.update(following(economy, freed))
    problem = pose(economy, calibration)
    fixed = [x for part in problem.statements for x in part.domain.conditions]
    if not any(is_missing(economy.table(selection.name).values).any() for selection in calibration.free):
        # What exists at the starting values exists at any others.
        fixed = [replace_leaves(x, {leaf: ONE for leaf in all_leaves(x) if is_op(leaf, "exists")}) for x in fixed]
    fixed += [limit for x in problem.unknowns.values() for limit in (x.bounds.lower, x.bounds.upper)]
    if any(market.entry for market in model.markets) or any(names_in(x) & freed for x in (*model.set_formulas, *fixed)):
        return False
    return not any(_jumps(leaf, problem) for x in problem.equations for leaf in all_leaves(x.left - x.right))


def _jumps(leaf: Op, problem: Problem) -> bool:
    if is_op(leaf, *RESPONSES) or any(isinstance(x, Lookup) and problem.moves(x.value) for x in leaf.indices):
        return True
    if isinstance(leaf, Reduce):
        picks = any(map(problem.moves, leaf.rule.conditions))
        return picks or (problem.moves(leaf) and not is_sum(leaf) and leaf.rule.kind != "prod")
    if not isinstance(leaf, Op) or leaf.operator == "exists":
        return False
    smooth = OPERATORS[leaf.operator].casadi is not None and leaf.operator not in STEP_FUNCTIONS
    return not smooth and problem.moves(leaf)


@dataclass(frozen=True)
class _Trial:
    """`gaps` are the matches' errors, in units of their tolerances."""

    x: Array
    gaps: Array
    solution: Solution

    @property
    def merit(self) -> float:
        return float(np.linalg.norm(self.gaps))


class Fit:
    def __init__(self, economy: Economy, calibration: Calibration, solve: Callable[[Economy], Solution]) -> None:
        self._economy, self._calibration, self._solve = economy, calibration, solve
        unknowns = pose(economy, calibration).unknowns
        self._freed = {x.name: Coordinates.of(unknowns[x.name], economy) for x in calibration.free}
        starts = [own.start(economy.table(name)) for name, own in self._freed.items()]
        if sum(map(len, starts)) > MOST_FREED:
            message = f"with entry, or moments that have no derivative, at most {MOST_FREED} values can be freed"
            raise ModelError(message, calibration.origin.span, "Fit the rest in a block of their own.")
        # An unbounded parameter moves in units of its starting value, and far from that in proportion, as a log does.
        self._in_levels = np.repeat([own.in_levels for own in self._freed.values()], [*map(len, starts)])
        start, self._splits = np.concatenate(starts), np.cumsum([*map(len, starts)])[:-1]
        self._units = np.where(start != 0, np.abs(start), 1)
        self._start = np.where(self._in_levels, np.arcsinh(np.sign(start)), start)
        self._tolerances: Array = None

    def _sides(self, economy: Economy) -> tuple[Array, Array, Array]:
        parts = []
        for match in self._calibration.matches:
            with match.origin.error_location():
                evaluator = economy.evaluator(match.domain)
                left, right = evaluator.numbers(match.left), evaluator.numbers(match.right)
                within = self._calibration.tolerances.get(match)
                size = np.where(right != 0, np.abs(right), np.where(left != 0, np.abs(left), 1))
                parts.append((left, right, DEFAULT_TOLERANCE * size if within is None else evaluator.numbers(within)))
                if not np.all(parts[-1][2] > 0) and within is not None:
                    raise ModelError("a tolerance must be positive")
        left, right, tolerances = map(np.concatenate, zip(*parts, strict=True))
        return left, right, tolerances

    def _trial(self, x: Array) -> _Trial:
        with np.errstate(over="ignore"):
            coordinates = np.where(self._in_levels, np.sinh(x) * self._units, x)
        parts = zip(self._freed.items(), np.split(coordinates, self._splits), strict=True)
        solution = self._solve(
            with_values(self._economy, {name: Table(own.cells, own.value(u)) for (name, own), u in parts})
        )
        left, right, tolerances = self._sides(solution.economy)
        self._economy = solution.economy
        self._tolerances = tolerances if self._tolerances is None else self._tolerances
        return _Trial(
            x, np.nan_to_num((left - right) / self._tolerances, nan=np.inf, posinf=np.inf, neginf=-np.inf), solution
        )

    def _try(self, x: Array) -> _Trial | None:
        try:
            trial = self._trial(x)
        except HfdslError:
            return None
        return trial if np.isfinite(trial.merit) else None

    def _slopes(self, at: _Trial, width: float) -> Array:
        """Differences over a width that spans many jumps; wider still where the moments are flat."""
        columns = np.zeros((len(at.x),) * 2)
        # Where everyone enters, or no one does, the moments are flat for orders of magnitude.
        spans = (0.3, -0.3, 1, -1, *((3, -3, 9, -9) if np.abs(at.gaps).max() > 1 else ()))
        for column, move in zip(columns, np.eye(len(at.x)), strict=True):
            for span in (width, *(wider for wider in spans if abs(wider) > width)):
                if other := self._try(at.x + span * move) or self._try(at.x - span * move):
                    column[:] = (other.gaps - at.gaps) / ((other.x - at.x) @ move)
                if np.abs(column).max() > _FLAT:
                    break
        return np.where(np.abs(columns) > _FLAT, columns, 0).T

    def run(self) -> Solution:
        _log.info("trying a fit that solves the model at each trial")
        best, width, radius, failures = self._trial(self._start), 0.1, _LONGEST_STEP, 0
        slopes = self._slopes(best, width) if np.isfinite(best.merit) else np.zeros((len(best.x),) * 2)
        determined = np.linalg.matrix_rank(slopes) == len(best.x)
        for _ in range(_MOST_TRIALS if np.isfinite(best.merit) else 0):
            _log.debug("fit: the largest miss is %.3g tolerances", np.abs(best.gaps).max())
            met = np.abs(best.gaps).max() <= 1
            if best.merit < 1e-7 or (met and failures) or radius < 1e-6 or not slopes.any():
                break
            step = np.linalg.lstsq(slopes, -best.gaps)[0]
            step *= min(1, radius / max(np.abs(step).max(), 1e-300))
            trial = self._try(best.x + step) if step.any() else None
            if trial:
                # Broyden's update.
                slopes = slopes + np.outer(trial.gaps - best.gaps - slopes @ step, step) / (step @ step)
            improved = trial is not None and trial.merit < (0.5 if met else 1) * best.merit - _FLAT * (not met)
            flat = trial is not None and abs(trial.merit - best.merit) <= _FLAT and not met
            best = trial if trial and (flat or trial.merit < best.merit) else best
            failures = 0 if improved else failures + 1
            radius = min(_LONGEST_STEP, 2 * radius) if improved or flat else max(np.abs(step).max(), radius / 4) / 2
            if flat or (failures and failures % 2 == 0):
                width = max(min(width, 4 * radius), 0.01)
                slopes = self._slopes(best, width)
                determined |= np.linalg.matrix_rank(slopes) == len(best.x)
        return self._judged(best, determined)

    def _judged(self, best: _Trial, determined: bool) -> Solution:
        economy, what = best.solution.economy, self._calibration.origin.label
        left, right, tolerances = self._sides(economy)
        rows = [(x, row) for x in self._calibration.matches for row in range(economy.frame(x.domain).size)]
        at = int(np.abs(best.gaps).argmax())
        match, row = rows[at]
        state = f"{match.origin.label} has {left[at]:.6g} against {right[at]:.6g}{economy.cells(match.domain).describe(row)}"
        if not abs(best.gaps[at]) <= 1:
            hint = f"It must come within {tolerances[at]:.2g}. If the moment jumps past its target, end the match with `within TOLERANCE`."
            raise SolveError(f"no solution found for {what}: at best, {state}", match.origin.span, hint)
        if not determined:
            raise SolveError(
                f"no single solution for {what}: its matches do not move with every freed value",
                self._calibration.origin.span,
            )
        exact = np.allclose(left, right, rtol=1e-8, atol=0)
        return (
            best.solution
            if exact
            else replace(best.solution, notes=(*best.solution.notes, f"{what} is met within its tolerance: {state}."))
        )
