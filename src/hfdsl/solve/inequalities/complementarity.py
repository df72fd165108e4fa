"""Solves a problem with complementarities: finds which inequalities bind, and then makes those hold exactly.

A complementarity is a pair of inequalities that must both hold, at least one with equality. A smoothing Newton method
finds the active set, which says for each row which of the two binds. Unless that method ends at an exact solution,
the binding inequalities are then solved as equations.

The gap of an inequality is its slack. Smoothing replaces "one of the two gaps is zero" by "their product is a small
positive number". With `no_reformulation`, the compiler assumes no signs for the factors of an equation.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.optimality.complementarity import SMOOTHING, first_binds_name
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.statements import Calibration, Complementarity
from hfdsl.solve.diagnosis.messages import describe_tried
from hfdsl.solve.equilibrium.search import NO_SIGNS_SUFFIX, EquationSearch, Solution, SolverContext, without_starts
from hfdsl.solve.nonlinear.starts import MAX_SIZE_FOR_EXTREME_STARTS, extreme_starts
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray
from .bounds import VariableLimits
from .gaps import InequalityGaps
from .smoothing_newton import SmoothingNewton

# Each change of the active set compiles and solves the problem again, so a guess that is far off is given up.
_MAX_ACTIVE_SETS = 8
# The product of the gaps in the last attempt. A larger one is easier to solve for, but further from the true solution.
_FIXED_SMOOTHING = 1e-6
# A start has an inequality binding if its sides agree this closely. That allows for more than a solution's own error.
_BINDING_TOLERANCE = 1e-7
_log = logging.getLogger(__name__)

# For each complementarity, a mask of the rows in which its first inequality binds. In the others its second does.
_ActiveSet = dict[Complementarity, BoolArray]


@dataclass(frozen=True)
class _ActiveSetGuess:
    """A point together with a guess at which inequalities bind there.

    Attributes:
        economy: The economy with its unknowns at the point.
        active_set: For each complementarity, the rows in which its first inequality is thought to bind.
        is_near: Whether the equations hold roughly at the point.
        is_exact: Whether the equations hold to full precision, with no smoothing.
    """

    economy: Economy
    active_set: _ActiveSet
    is_near: bool
    is_exact: bool = False


def build_search(
    economy: Economy, context: SolverContext, calibration: Calibration | None = None, subproblem: Problem | None = None
) -> AnySearch:
    """Returns an `InequalitySearch` if the problem has complementarities, and otherwise an `EquationSearch`.

    The problem is `subproblem`. If that is None, it is the economy's equilibrium together with any `calibration`.
    """
    if economy.model.complementarities:
        with context.stopwatch.timing("compile"):
            problem = subproblem or pose_problem(economy, calibration)
        if InequalityGaps(problem, economy.model).pairs:
            return InequalitySearch(economy, context, calibration, problem)
    return build_equation_search(economy, context, calibration, subproblem)


def build_equation_search(
    economy: Economy, context: SolverContext, calibration: Calibration | None, subproblem: Problem | None
) -> EquationSearch:
    """Returns an `EquationSearch` for `subproblem`, or for the economy's whole problem if that is None.

    The search gets a callback for solving models with complementarities. It uses the callback after a failure, to find
    out whether some firm would rather sell nothing.
    """

    def solve_inequalities(variant: Economy) -> Economy | None:
        return build_search(variant, context, calibration).solve_unverified()

    return EquationSearch(economy, context, calibration, subproblem, solve_inequalities)


class InequalitySearch:
    """The search for the solution of a problem with complementarities.

    It has the same solving methods as `EquationSearch`, so that callers can use either.
    """

    def __init__(
        self, economy: Economy, context: SolverContext, calibration: Calibration | None, problem: Problem
    ) -> None:
        self._context, self._calibration, self._problem = context, calibration, problem
        self._gaps = InequalityGaps(problem, economy.model)
        # The gaps and the active set of an earlier solution are no part of the start.
        hidden_names = [*self._gaps.is_log_ratio, *map(first_binds_name, self._gaps.pairs)]
        self._economy = economy.with_changes(restored=hidden_names)
        self._limits = VariableLimits(problem, economy.model, self._gaps.pairs)
        # A solution with a variable on an open bound. It serves only if no other is found, as where data force a zero.
        self._last_resort: Solution | None = None
        self._tried: list[str] = []
        self._undetermined_search: EquationSearch | None = None
        self._system_size = 0
        # The ends of the smoothing from the given start, by whether reformulation was off.
        self._first_guesses: dict[bool, _ActiveSetGuess] = {}

    def solve_unverified(self, monotone: bool = False) -> Economy | None:
        """Returns an economy solved by the quick smoothing runs, for a step of a longer search, or None if they fail.

        The result may be unverified, but its binding inequalities hold as equations. A rougher point would not do,
        since callers read which inequalities bind, and could mistake a tiny gap for zero. `monotone` is ignored, and is
        there only to match `EquationSearch`.
        """
        for guess in self._quick_guesses():
            if guess.is_exact:
                return guess.economy
            if solution := self._finish(guess):
                return solution.economy
        return self._last_resort.economy if self._last_resort else None

    def solve_once(self) -> Solution | None:
        """Runs the smoothing from the start, with and without reformulation. Returns a verified solution or None."""
        return next(filter(None, map(self._finish, self._quick_guesses())), None)

    def refine(self) -> Solution | None:
        """Solves from a start that should be close. With inequalities there is no shortcut, so this is `solve_once`."""
        return self.solve_once()

    def solve(self, subject: str, parent: Economy | None = None) -> Solution:
        """Tries the strategies in turn and returns the first verified solution, or raises a SolveError about `subject`.

        `parent` is a solved economy with other parameters, from which continuation may start.
        """
        with self._context.stopwatch.timing("solve"):
            try:
                solution = next(filter(None, self._run_strategies(subject, parent)), None) or self._last_resort
            except SolveError:
                if not (solution := self._last_resort):
                    raise
        if solution:
            return solution
        if self._undetermined_search:
            raise self._undetermined_search.explain_failure(subject)
        origin = self._gaps.pairs[0].origin
        message = f"no solution found for {subject}: it stays unclear where {origin.label} binds"
        advice = "Check the direction of each inequality, and that they can all hold together."
        raise SolveError(message, origin.span, f"{advice}\n{describe_tried(self._tried)}")

    def _run_strategies(self, subject: str, parent: Economy | None) -> Iterator[Solution | None]:
        """Runs the strategies one at a time, from the quickest to the slowest, and yields each solution or None."""
        start = self._economy
        if self._context.from_best_choices:
            self._record_strategy("the inequalities that bind at the start")
            binding_at_start = {pair: _first_inequality_binds(pair, start) for pair in self._gaps.pairs}
            yield self._solve_active_set(_ActiveSetGuess(start, binding_at_start, is_near=True))

        yield self.solve_once()

        # No signs can be assumed where demand has a choke price, so there the smoothing prefers no reformulation.
        preferred = self._gaps.has_choke_price
        if cold_start := without_starts(self._problem, start):
            yield self._finish(self._smooth(cold_start, no_reformulation=preferred))
        for no_reformulation in (preferred, not preferred):
            yield self._finish(self._smooth(cold_start or start, no_reformulation, slowly=True))

        self._record_strategy("a guess at which inequalities bind")
        guessed = self._first_guesses[preferred].active_set
        yield self._solve_active_set(_ActiveSetGuess(start, guessed, is_near=False))

        # An objective such as `x * y` is flat at zero, which draws the smoothing there and leaves its budget slack.
        interior = {pair: np.full(len(rows), not self._limits.is_simple_bound(pair)) for pair, rows in guessed.items()}
        if any((interior[pair] != rows).any() for pair, rows in guessed.items()):
            self._record_strategy("every constraint binding, and no bound")
            yield self._solve_active_set(_ActiveSetGuess(cold_start or start, interior, is_near=False))

        if self._system_size <= MAX_SIZE_FOR_EXTREME_STARTS:
            # At the usual start, a demand may be choked off altogether, and then shows no way to go.
            self._record_strategy("starts far off")
            yield self._solve_from_extreme_starts()

        # With the product of the gaps fixed, the problem is one of equations alone, and all their strategies apply.
        self._record_strategy("a fixed smoothing")
        fixed = {SMOOTHING: np.array(_FIXED_SMOOTHING)}
        search = self._equation_search(start.with_changes(fixed))
        search.tried = self._tried
        near = search.solve(subject, parent.with_changes(fixed) if parent else None).economy
        yield self._finish(self._smooth(near, no_reformulation=preferred, slowly=True))

    def _quick_guesses(self) -> Iterator[_ActiveSetGuess]:
        """Yields the results of two smoothing runs from the given start, one with and one without reformulation.

        A run is made only when its result is asked for, and the result is cached.
        """
        for no_reformulation in (self._gaps.has_choke_price, not self._gaps.has_choke_price):
            if no_reformulation not in self._first_guesses:
                self._first_guesses[no_reformulation] = self._smooth(self._economy, no_reformulation)
            yield self._first_guesses[no_reformulation]

    def _solve_from_extreme_starts(self) -> Solution | None:
        """Runs the smoothing with each variable in turn far above or below its start. Returns the first solution."""
        for start in extreme_starts(self._problem, self._economy):
            # So far off, the model need not make sense.
            with suppress(ModelError):
                if solution := self._finish(self._smooth(start, no_reformulation=self._gaps.has_choke_price)):
                    return solution
        return None

    def _record_strategy(self, name: str) -> None:
        """Logs that a strategy begins, and notes its name for the error if all fail."""
        _log.info("trying %s", name)
        self._tried.append(name)

    def _equation_search(self, economy: Economy) -> EquationSearch:
        """Returns a search that treats the problem as equations alone.

        Hidden parameters of `economy` say how: they fix either the smoothing or the inequalities that bind.
        """
        return build_equation_search(economy, self._context, self._calibration, self._problem)

    def _smooth(self, start: Economy, no_reformulation: bool, slowly: bool = False) -> _ActiveSetGuess:
        """Compiles the smoothed problem, runs the smoothing Newton method from `start`, and returns where it ends.

        With `no_reformulation` the compiler assumes no signs. If `slowly`, the smoothing falls by small factors.
        """
        name = ("slow " if slowly else "") + "smoothing of the inequalities"
        name += NO_SIGNS_SUFFIX if no_reformulation else ""
        self._record_strategy(name)
        with self._context.stopwatch.timing("read"):
            economy, is_closed = self._gaps.with_starting_gaps(start.with_changes({SMOOTHING: np.array(1.0)}))
            grounding = ground_problem(self._problem, self._equation_search(economy).start_with_responses())
        with self._context.stopwatch.timing("compile"):
            system = build_system(grounding, assume_signs=not no_reformulation, slacks=self._gaps.is_log_ratio)
        self._system_size = system.size
        if not (gap_pairs := self._gaps.find_in(system)):
            return _ActiveSetGuess(_with_active_set(start, {}), {}, is_near=True)
        result = SmoothingNewton(system, [*gap_pairs.values()], slowly).solve(is_closed)
        if not result.is_near:
            _log.info("%s gave way: %s", name, result.reason)
        splits = np.cumsum([pair.size for pair in gap_pairs.values()])[:-1]
        active_set = dict(zip(gap_pairs, np.split(result.first_binds, splits), strict=True))
        tables = {x: table for x, table in system.tables(result.x).items() if x not in self._gaps.is_log_ratio}
        try:
            end = _with_active_set(with_unknown_values(start, tables), active_set)
        except ModelError:
            return _ActiveSetGuess(start, active_set, is_near=False)
        return _ActiveSetGuess(end, active_set, result.is_near, result.is_exact)

    def _finish(self, guess: _ActiveSetGuess) -> Solution | None:
        """Turns the result of a smoothing run into a verified solution, or returns None.

        If the guess is exact, it is usually enough to put its variables exactly on their binding limits. If it is only
        near, the inequalities that it takes to bind are solved as equations. Any other guess gives None.
        """
        if guess.is_exact and self._context.solver != "ipopt" and not self._limits.has_infinite_variable(guess.economy):
            snapped = self._limits.snap_to_limits(guess.economy, guess.active_set)
            if solution := self._verify(snapped, guess.active_set):
                _log.info("solved, with a residual of %.2g", solution.residual)
                # The smoothing keeps off open bounds, unless the data or a binding inequality put a variable there.
                return solution
            if snapped is not guess.economy:
                return self._solve_active_set(guess) or self._verify(guess.economy, guess.active_set)
        return self._solve_active_set(guess) if guess.is_near else None

    def _verify(self, economy: Economy, active_set: _ActiveSet) -> Solution | None:
        """Returns the economy as a solution if its equations, and both inequalities of each pair, hold as written."""
        error = find_max_residual(self._problem, economy).error
        violations = (self._gaps.is_violated(pair, economy).any() for pair in active_set)
        return Solution(economy, error) if error <= VERIFICATION_TOLERANCE and not any(violations) else None

    def _solve_active_set(self, guess: _ActiveSetGuess) -> Solution | None:
        """Runs an active-set method from the guess, and returns a verified solution or None.

        It solves with the binding inequalities as equations. In the rows where the pair's other inequality then fails,
        that one is made to bind instead. It stops when none fails, or when an active set comes round again.
        """
        active_set, seen = guess.active_set, set()
        for _ in range(_MAX_ACTIVE_SETS):
            _log.info("solving with the inequalities that bind as equations")
            search = self._equation_search(_with_active_set(guess.economy, active_set))
            solution = search.solve_once() or (search.solve_once(no_reformulation=True) if guess.is_near else None)
            if solution is None:
                if guess.is_near and search.is_undetermined:
                    self._undetermined_search = search
                return None
            is_violated = {pair: self._gaps.is_violated(pair, solution.economy) for pair in active_set}
            if not any(mask.any() for mask in is_violated.values()):
                return self._accept(solution, active_set, guess)
            active_set = {pair: first_binds ^ is_violated[pair] for pair, first_binds in active_set.items()}
            if (signature := np.concatenate([*active_set.values()]).tobytes()) in seen:
                break
            seen.add(signature)
        return None

    def _accept(self, solution: Solution, active_set: _ActiveSet, start: _ActiveSetGuess) -> Solution | None:
        """Makes the last checks on a `solution` that was found from the guess `start`, and returns it or None.

        Variables are put exactly on the limits that bind in `active_set`, provided that the equations still hold there.
        The result is None if a chosen or constrained variable is infinite. It is also None if a variable has moved onto
        a bound that its declaration excludes, but then the solution is kept in case no better one is found.
        """
        if self._limits.has_infinite_variable(solution.economy):
            _log.info("that solution gave way: a variable is infinite")
            return None
        if (snapped := self._limits.snap_to_limits(solution.economy, active_set)) is not solution.economy:
            solution = self._verify(snapped, active_set) or solution
        on_open_bound = self._limits.is_on_open_bound(solution.economy)
        if on_open_bound.any() and start.is_near:
            # A cell that was on its bound even while the inequalities were smoothed is forced there by the data.
            is_forced = self._limits.is_on_open_bound(start.economy)
            if is_forced.shape == on_open_bound.shape:
                on_open_bound &= ~is_forced
        if on_open_bound.any():
            _log.info("that solution gave way: a variable is on an open bound")
            self._last_resort = self._last_resort or solution
            return None
        return solution


AnySearch: TypeAlias = EquationSearch | InequalitySearch


def _first_inequality_binds(pair: Complementarity, economy: Economy) -> BoolArray:
    """Marks the rows in which the pair's first inequality holds with equality, at the economy's values."""
    evaluator, (larger, smaller) = economy.evaluator(pair.domain, Need.NONE), pair.sides[0]
    gaps, sizes = evaluator.numbers(larger - smaller), evaluator.numbers(magnitude(larger) + magnitude(smaller))
    return np.abs(gaps) <= _BINDING_TOLERANCE * sizes + 1e-12


def _with_active_set(economy: Economy, active_set: _ActiveSet) -> Economy:
    """Returns the economy with no smoothing, in which the inequalities that bind in the active set are equations."""
    switches = {
        first_binds_name(pair): Table(economy.cells(pair.domain), first_binds.astype(float))
        for pair, first_binds in active_set.items()
    }
    return economy.with_changes({**switches, SMOOTHING: np.array(0.0)})
