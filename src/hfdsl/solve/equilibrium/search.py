"""Solves a system of equations with no starting values, by trying ever slower strategies until one succeeds.

The strategies and their order are in `_strategies`, which ends with `_slow_strategies`. Before those, the search
looks for a cause of failure that no starting point could mend.

By default a problem is compiled in a reformulated form, which assumes that factors keep the signs that they have at
the start, and substitutes unknowns away. With `no_reformulation` it does neither, and so can reach other solutions.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from hfdsl.compile.build import build_graph, build_system, ground_problem, with_starting_values, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.compile.system.system import System
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.pairwise_response import is_pairwise_response
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.diagnosis.choke_prices import markets_with_forced_sales, try_zero_quantities
from hfdsl.solve.diagnosis.messages import UndeterminedUnknown, find_undetermined, largest_residual, unsolved_error
from hfdsl.solve.diagnosis.scaling import diagnose_free_scale
from hfdsl.solve.nonlinear.block_order import has_lags, is_chain
from hfdsl.solve.nonlinear.continuation import run_continuation
from hfdsl.solve.nonlinear.decomposition import solve_nested
from hfdsl.solve.nonlinear.newton import SolverOutcome
from hfdsl.solve.nonlinear.starts import MAX_SIZE_FOR_EXTREME_STARTS, extreme_starts
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, MaxResidual, find_max_residual
from hfdsl.solve.nonlinear.work_limit import charge_work, renew_work_allowance, run_with_work_limit
from hfdsl.support.stopwatch import Stopwatch
from . import methods
from .parameter_paths import ParameterPath

SOLVERS = ("auto", "newton", "ipopt")
# Ends the name of a strategy that runs with no reformulation, in the log and in errors.
NO_SIGNS_SUFFIX = " with no presumed signs"
# With more unknowns than this, IPOPT is too slow to be worth trying unasked.
_MAX_IPOPT_SIZE = 3_000
# Strategies that stall with no error above this are on a plateau, and not merely far from any solution.
_PLATEAU_ERROR = 1e-4
# A system with more unknowns is bound again for each strategy, so that its memory is free in between.
_MAX_CACHED_SIZE = 100_000
# What compiling a small system counts against the work limit, in evaluations of one equation. Were it free, a
# strategy that compiles at every step could run long without reaching the limit.
_COMPILATION_WORK = 30_000
# Each step of continuation compiles and solves the system, so a path that needs more steps is given up.
_MAX_CONTINUATION_STEPS = 30
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solution:
    """A solved economy.

    Attributes:
        economy: The economy with its unknowns at their solved values.
        residual: The largest relative error of any equation as written.
        notes: Caveats to show to the user.
        deviation: The largest relative gain that the deviation check found, or None if no decision maker was checked.
    """

    economy: Economy
    residual: float
    notes: tuple[str, ...] = ()
    deviation: float | None = None


@dataclass(frozen=True)
class SolverContext:
    """The options and services that a study gives to every solver.

    Attributes:
        solver: One of `SOLVERS`.
        stopwatch: The stopwatch to which reading, compiling and solving are charged.
        monopolistic: Returns a derived model's variant in which every firm is too small to affect any aggregate.
        progress: Is called with the name of what is being solved, and the share of it that is done.
        from_best_choices: Whether the starting values are best choices, and so show which inequalities bind.
    """

    solver: str
    stopwatch: Stopwatch
    monopolistic: Callable[[CheckedModel], CheckedModel]
    progress: Callable[[str, float], None]
    from_best_choices: bool = False


# A method runs on one compiled system. A strategy may compile several, and returns a verified solution or None.
_Method = Callable[[System], SolverOutcome]
_Strategy = Callable[[], Solution | None]


class EquationSearch:
    """The search for the solution of one problem that consists of equations alone.

    Attributes:
        tried: The names of the strategies tried so far, for the error if all fail.
    """

    def __init__(
        self,
        economy: Economy,
        context: SolverContext,
        calibration: Calibration | None = None,
        subproblem: Problem | None = None,
        solve_inequalities: Callable[[Economy], Economy | None] = lambda economy: None,
    ) -> None:
        """Prepares the search, and solves nothing yet.

        Args:
            economy: The model with its data. Values that it holds for the unknowns serve as the start.
            context: The choice of solver, and the services of the study.
            calibration: A block whose matches and freed parameters join the equilibrium's equations and unknowns.
            subproblem: The problem to solve in place of the economy's whole one.
            solve_inequalities: Solves a variant of the economy that has complementarities, or returns None. Only
                `solve` uses it, to find out whether some firm would rather sell nothing.
        """
        self._economy, self._context, self._calibration = economy, context, calibration
        self._is_subproblem, self._solve_inequalities = subproblem is not None, solve_inequalities
        with context.stopwatch.timing("compile"):
            self._problem = subproblem or pose_problem(economy, calibration)
        self._uses_newton = context.solver != "ipopt"
        self._method: _Method = methods.solve_by_newton if self._uses_newton else methods.solve_by_ipopt
        self._method_name = "Newton's method" if self._uses_newton else "IPOPT"
        # The last system compiled with and without reformulation, and the economy that each was compiled for.
        self._systems: dict[bool, tuple[Economy, System]] = {}
        self._system_size = 0
        self.tried: list[str] = []
        self._failure_reason = ""
        self._smallest_residual: MaxResidual | None = None
        self._undetermined: UndeterminedUnknown | None = None

    @property
    def is_undetermined(self) -> bool:
        """Whether the search has found that the equations leave some unknown free, as when a numeraire is missing."""
        return self._undetermined is not None

    def solve(self, subject: str, parent: Economy | None = None) -> Solution:
        """Tries the strategies in turn and returns the first verified solution, or raises a SolveError about `subject`.

        `parent` is a solved economy with other parameters, from which continuation may start, or None.
        """
        with self._context.stopwatch.timing("solve"):
            for name, strategy in self._strategies(subject, parent):
                if solution := self._run_strategy(name, strategy):
                    return solution
        raise self.explain_failure(subject)

    def solve_once(self, no_reformulation: bool = False) -> Solution | None:
        """Runs the chosen solver once from the start, and returns a verified solution or None.

        With `no_reformulation`, the compiler assumes no signs and substitutes no unknown away.
        """
        name = self._method_name + (NO_SIGNS_SUFFIX if no_reformulation else "")
        with self._context.stopwatch.timing("solve"):
            return self._run_strategy(
                name, lambda: self._solve_from(self.start_with_responses(), self._method, no_reformulation)
            )

    def solve_if_cutoffs_come_first(self) -> Solution | None:
        """Solves the blocks in order, if earlier ones settle which terms each sum has. Otherwise returns None."""
        if not self._uses_newton:
            return None
        strategy = partial(self._solve_from, self.start_with_responses(), methods.solve_if_cutoffs_come_first)
        return self._run_strategy("the cutoffs before the sums", strategy)

    def refine(self) -> Solution | None:
        """Takes a few Newton steps from a start that should be close, and returns a verified solution or None."""
        return self._solve_from(self._economy, methods.solve_from_near)

    def solve_unverified(self, monotone: bool = False) -> Economy | None:
        """Runs Newton's method once to a loose tolerance, for a step of a longer search. Returns None if it fails.

        The result must not be shown as a solution. If `monotone`, every Newton step has to lower the errors.
        """
        method = partial(methods.solve_roughly, monotone=monotone)
        system, outcome = self._compile_and_run(self._problem, self._economy, method)
        return with_unknown_values(self._economy, system.tables(outcome.x)) if outcome.converged else None

    def _strategies(self, subject: str, parent: Economy | None) -> Iterator[tuple[str, _Strategy]]:
        """Yields the name and function of each strategy to try, from the quickest to the slowest.

        The generator resumes only after the previous strategy has failed, so its conditions can use what that strategy
        found out, such as the system's size. Before the slow strategies it looks for a structural fault in the model,
        and raises a SolveError about `subject` if there is one. `parent` is a solved economy from which continuation
        may start, or None.
        """
        start = self.start_with_responses()
        run = partial(self._solve_from, start)
        if self._uses_newton:
            yield self._method_name, lambda: run(partial(methods.solve_by_newton, abort_on_short_steps=True))
            if (compiled := self._systems.get(False)) and (
                error := diagnose_free_scale(compiled[1], self._problem, subject)
            ):
                raise error
            if self._is_chain():
                # The sign of an initial condition is presumed for the whole chain, and need not last.
                yield "one period after another" + NO_SIGNS_SUFFIX, lambda: run(methods.solve_chain, True)
            yield "steps in the aggregates alone", lambda: run(solve_nested)
        else:
            yield self._method_name, lambda: run(self._method)
        if markets_with_forced_sales(start.model):
            yield "a corner at zero for the quantities", lambda: self._solve_via_zero_quantities(subject)
        if self._uses_newton:
            yield "steps that each lower the errors", lambda: run(methods.solve_by_monotone_newton)
            yield "Levenberg-Marquardt steps", self._with_work_limit(lambda: run(methods.solve_by_least_squares))
        yield self._method_name + NO_SIGNS_SUFFIX, lambda: run(self._method, no_reformulation=True)
        if cold_start := without_starts(self._problem, self._economy):
            yield "a start from all ones", partial(self._solve_from, cold_start, self._method)
        if self._uses_newton and start.model.cutoff_movers and self._system_size <= MAX_SIZE_FOR_EXTREME_STARTS:
            restarts = partial(run, methods.solve_from_other_cutoffs, no_reformulation=True)
            yield "starts with other cutoffs", self._with_work_limit(restarts)

        # The diagnoses need SciPy, which a small model that solves never has to load.
        from hfdsl.solve.diagnosis.diagnose import Diagnosis

        _log.info("looking for a cause")
        if error := Diagnosis(self._problem, start, subject).structural_failure():
            raise error
        self._undetermined = self._undetermined or self._find_always_undetermined()
        for name, applies, strategy in self._slow_strategies(start, cold_start, parent):
            if applies and not self.is_undetermined:
                yield name, self._with_work_limit(strategy)

    def _is_chain(self) -> bool:
        """Returns whether the problem has lags by which it can be solved one period after another."""
        if not has_lags(self._problem.equations):
            return False
        return is_chain(build_graph(ground_problem(self._problem, self._economy), assume_signs=False, presolve=False))

    def _slow_strategies(
        self, start: Economy, cold_start: Economy | None, parent: Economy | None
    ) -> list[tuple[str, bool, _Strategy]]:
        """Returns the slow strategies in order, each as a tuple (name, whether it applies, function).

        `start` is the economy with its starting values. `cold_start` is the same economy with those values removed, or
        None if there were none to remove. `parent` is a solved economy from which continuation may start, or None.
        """
        run, newton = partial(self._solve_from, start), self._uses_newton
        homotopy = methods.solve_by_homotopy if newton else methods.solve_by_ipopt_homotopy
        may_start_far = newton and self._system_size <= MAX_SIZE_FOR_EXTREME_STARTS
        may_use_ipopt = self._context.solver == "auto" and self._system_size <= _MAX_IPOPT_SIZE

        def last_resort(system: System) -> SolverOutcome:
            has_plateau = self._smallest_residual is not None and self._smallest_residual.error < _PLATEAU_ERROR
            return methods.solve_by_ipopt(system, is_last_resort=True, has_plateau=has_plateau)

        def finish(near: Economy | None) -> Solution | None:
            """Solves from the approximate solution `near`, directly or by a homotopy. Passes on None as a failure."""
            return (self._solve_from(near, self._method) or self._solve_from(near, homotopy)) if near else None

        return [
            ("one block of equations after another", newton, lambda: run(methods.solve_by_blocks)),
            ("a homotopy", True, lambda: run(homotopy)),
            ("a homotopy" + NO_SIGNS_SUFFIX, True, lambda: run(homotopy, no_reformulation=True)),
            ("continuation from the parent scenario", bool(parent), lambda: finish(self._continue_from(parent))),
            ("continuation from equal firms", True, lambda: finish(self._continue_from(None))),
            ("a start from monopolistic conduct", bool(start.model.markets), lambda: finish(self._small_firm_start())),
            ("a homotopy from all ones", bool(cold_start), lambda: self._solve_from(cold_start or start, homotopy)),
            ("starts far off", may_start_far, lambda: self._solve_from_extreme_starts(start)),
            ("scattered starts", newton, lambda: run(methods.solve_from_random_starts, no_reformulation=True)),
            ("IPOPT", may_use_ipopt, lambda: run(last_resort, no_reformulation=True)),
        ]

    def _run_strategy(self, name: str, strategy: _Strategy) -> Solution | None:
        """Runs a strategy, records it as tried, and logs how it ended."""
        _log.info("trying %s", name)
        self.tried.append(name)
        self._failure_reason = ""
        if solution := strategy():
            _log.info("solved, with a residual of %.2g", solution.residual)
        else:
            _log.info("%s gave way: %s", name, self._failure_reason or "it reached no solution")
        return solution

    def _with_work_limit(self, strategy: _Strategy) -> _Strategy:
        """Wraps `strategy` so that it gives up, and returns None, once it has worked too long with no progress."""

        def run() -> Solution | None:
            solution, was_stopped = run_with_work_limit(self._system_size, strategy)
            if was_stopped:
                self._failure_reason = "it made no progress for too long"
            return solution

        return run

    def _compile_and_run(
        self, problem: Problem, start: Economy, method: _Method, no_reformulation: bool = False
    ) -> tuple[System, SolverOutcome]:
        """Compiles `problem` with the values in `start`, runs `method`, and returns the system and the outcome.

        The last system compiled for the search's own problem is reused if `start` is the same object. With
        `no_reformulation`, the compiler assumes no signs and substitutes no unknown away.
        """
        cached_start, system = self._systems.get(no_reformulation, (None, None))
        if system is None or cached_start is not start or problem is not self._problem:
            charge_work(_COMPILATION_WORK + 10 * self._system_size)
            with self._context.stopwatch.timing("read"):
                grounding = ground_problem(problem, start)
            with self._context.stopwatch.timing("compile"):
                system = build_system(grounding, assume_signs=not no_reformulation, presolve=not no_reformulation)
            if problem is self._problem and system.size <= _MAX_CACHED_SIZE:
                self._systems[no_reformulation] = start, system
        self._system_size = system.size
        outcome = method(system)
        self._failure_reason = outcome.reason
        return system, outcome

    def _solve_from(self, start: Economy, method: _Method, no_reformulation: bool = False) -> Solution | None:
        """Runs `method` from `start`, and returns the solution if it satisfies the equations as the user wrote them.

        Otherwise this returns None, and records the smallest residual so far or the unknown that was left undetermined.
        `explain_failure` reports those later. Raises a SolveError if the solved values are outside the model's domain.
        """
        system, outcome = self._compile_and_run(self._problem, start, method, no_reformulation)
        if outcome.converged or not system.size:
            tables = system.tables(outcome.x)
            if any(np.isnan(table.values).any() for table in tables.values()):
                # An unknown that was substituted away is in no residual, so it can be NaN while all equations hold.
                self._smallest_residual = self._smallest_residual or MaxResidual(np.inf, self._problem.equations[0])
                return None
            solved = _with_checked_values(start, tables)
            residual = find_max_residual(self._problem, solved)
            if residual.error <= VERIFICATION_TOLERANCE:
                return Solution(solved, residual.error)
            self._failure_reason = "its answer fails the equations as written"
        elif (column := outcome.unidentified_column) is not None:
            self._undetermined = self._undetermined or find_undetermined(system, column, self._problem)
            self._failure_reason = f"the equations hold, but do not determine {self._undetermined.label}"
            return None
        else:
            residual = largest_residual(system, outcome.point.errors)
        if self._smallest_residual is None or residual.error < self._smallest_residual.error:
            self._smallest_residual = residual
        return None

    def _solve_intermediate(self, problem: Problem, start: Economy) -> dict[str, Table] | None:
        """Solves an auxiliary `problem` from `start`, with and then without reformulation, and verifies nothing.

        Returns the values of the unknowns by name, or None if neither run converges or a ModelError occurs.
        """
        for no_reformulation in (False, True):
            try:
                system, outcome = self._compile_and_run(problem, start, self._method, no_reformulation)
            except ModelError:
                return None
            if outcome.converged:
                return system.tables(outcome.x)
        return None

    def start_with_responses(self) -> Economy:
        """Returns the starting economy, with any unknown price responses solved from their own linear equations.

        A response is a hidden unknown for how much a market's variable changes when one firm changes its choice. If the
        responses started at zero, no firm would seem to have a best price. The economy is returned unchanged if the
        problem has no responses, or if their equations do not solve.
        """
        responses = {name: unknown for name, unknown in self._problem.unknowns.items() if is_pairwise_response(unknown)}
        if not responses:
            return self._economy
        origins = {response.origin for response in responses.values()}
        equations = tuple(equation for equation in self._problem.equations if equation.origin in origins)
        start = with_starting_values(self._problem, self._economy)
        tables = self._solve_intermediate(Problem(equations, responses), start)
        return with_unknown_values(self._economy, tables) if tables else self._economy

    def _solve_via_zero_quantities(self, subject: str) -> Solution | None:
        """Solves a variant of the model in which firms may sell nothing, and uses the result as a start.

        Returns None if the variant does not solve, or if the real model does not solve from there. If some firm sells
        nothing in the variant, the real model probably has no solution. Monotone Newton steps then get one try, and if
        they fail this raises a SolveError about `subject`.
        """
        start_or_error = try_zero_quantities(self._economy, self._solve_inequalities, subject)
        if not isinstance(start_or_error, SolveError):
            return self._solve_from(start_or_error, self._method) if start_or_error else None
        if solution := self._solve_from(self.start_with_responses(), methods.solve_by_monotone_newton):
            return solution
        raise start_or_error

    def _find_always_undetermined(self) -> UndeterminedUnknown | None:
        """Returns an unknown that the equations leave free at each of a few random points, or None if there is none."""
        method = methods.probe_for_singularity
        system, outcome = self._compile_and_run(self._problem, self._economy, method, no_reformulation=True)
        column = outcome.unidentified_column
        return None if column is None else find_undetermined(system, column, self._problem)

    def _continue_from(self, origin: Economy | None) -> Economy | None:
        """Returns a start near the solution, found by continuation in the parameters, or None if that fails.

        The path begins at the parameters of `origin` or, if it is None, at equal parameters for all firms.
        """
        path = ParameterPath(self._problem, self._economy, origin)

        def advance(tables: dict[str, Table], progress: float) -> dict[str, Table] | None:
            return self._solve_intermediate(self._problem, with_unknown_values(path.economy_at(progress), tables))

        if path.is_constant or (first := self._solve_intermediate(self._problem, path.economy_at(0))) is None:
            return None
        last = run_continuation(first, advance, attempts=_MAX_CONTINUATION_STEPS)
        return with_unknown_values(self._economy, last) if last else None

    def _small_firm_start(self) -> Economy | None:
        """Returns the economy started at its equilibrium under monopolistic conduct, or None if that fails."""
        try:
            easier = self._economy.with_changes(model=self._context.monopolistic(self._economy.model))
        except ModelError:
            return None
        if self._is_subproblem or easier.model is self._economy.model:
            return None
        if not (tables := self._solve_intermediate(pose_problem(easier, self._calibration), easier)):
            return None
        starts = {name: table for name, table in tables.items() if name in self._problem.unknowns}
        return with_unknown_values(self._economy, starts)

    def _solve_from_extreme_starts(self, economy: Economy) -> Solution | None:
        """Starts with each variable in turn far above or below its value. Returns the first solution, or None.

        At such an extreme start, a factor such as `price - cost` has the same sign in every row. The compiler then
        takes the log of that factor, so no step can change its sign and cross to another root.
        """
        for start in extreme_starts(self._problem, economy):
            renew_work_allowance()
            with suppress(ModelError):
                if solution := self._solve_from(start, methods.solve_from_far):
                    return solution
            # A singular Jacobian at such an extreme point is no evidence that the model is undetermined.
            self._undetermined = None
        return None

    def explain_failure(self, subject: str) -> SolveError:
        """Returns the error for a search that has failed: a diagnosed cause, or else how close the strategies came."""
        from hfdsl.solve.diagnosis.diagnose import Diagnosis

        if error := Diagnosis(self._problem, self._economy, subject).explain_failure(self.is_undetermined):
            return error
        if self._undetermined is not None:
            return self._undetermined.to_error(subject)
        assert self._smallest_residual
        return unsolved_error(self._smallest_residual, self._economy, subject, self.tried)


def _with_checked_values(economy: Economy, tables: dict[str, Table]) -> Economy:
    """Returns the economy with the solved values in `tables`. Raises a SolveError if they fail the model's checks."""
    try:
        solved = with_unknown_values(economy, tables)
        for name in tables:
            # Tables are checked when they are first read.
            solved.table(name)
    except ModelError as error:
        raise SolveError(f"the fit leaves the model's domain: {error.message}", error.span) from None
    return solved


def without_starts(problem: Problem, economy: Economy) -> Economy | None:
    """Returns the economy with no starting values for the problem's variables, or None if it has none already.

    This drops `start` statements, and a parent's solution, which after a large change can be a worse start than none.
    """
    inherited = [name for name, x in problem.unknowns.items() if x.role == "var" and name in economy.given]
    # A missing value overrides the `start` statement, and leaves the variable with the default start.
    blanks = dict.fromkeys(economy.model.variables_with_start & problem.unknowns.keys(), np.array(np.nan))
    return economy.with_changes(blanks, restored=inherited) if inherited or blanks else None
