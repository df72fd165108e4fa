"""Fits a model, and solves its baseline and scenarios as they are needed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from hfdsl.compile.formulation.problem import check_calibration_counts, pose_problem
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.memo import UNSHARED
from hfdsl.data.economy.overrides import apply_assignments, with_settings, with_starts
from hfdsl.data.economy.requirements import check_requirements
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import HfdslError, ModelError, SolveError, error_context
from hfdsl.estimate.common.estimates import Estimates, EstimationContext
from hfdsl.model.analysis.kink_switches import build_kink_switches
from hfdsl.model.check.scenarios import BASELINE, Scenario
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Expr, Op, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.dispatch import solve_calibration
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth_calibration
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import Stopwatch
from .bootstrap import BootstrapDraws, find_bootstrap
from .preparation.checks import (
    check_counts,
    check_inputs,
    has_solved_values,
    prepare_changed_economy,
    without_premature_bounds,
)
from .preparation.scenarios import DerivedModels, Scenarios
from .responses import ResponseEvaluator
from .solving.best_choices import VerifiedSolution
from .solving.verified_solver import VerifiedSolver
from .warnings.input_warnings import model_notes, scenario_notes, taken_as_given_notes
from .warnings.result_warnings import estimate_notes, nonfinite_report_notes, solution_notes, stale_fit_notes


class FittingResult(NamedTuple):
    """The `solution` after the `calibrate` and `estimate` blocks, and whether it is already a full equilibrium."""

    solution: Solution
    is_equilibrium: bool


class Study(EstimationContext):
    """One run of a model with its data and settings. Each step runs when it is first needed, and only once.

    Args:
        scenarios: The model's baseline and scenarios.
        sources: The tables or paths that replace the model's data files, by name.
        settings: The values that replace those of parameters, by name.
        solver: "auto", "newton" or "ipopt".
        seed: The seed of all random draws.

    Attributes:
        models: The derived model of each scenario.
        declared: The baseline's economy with the settings applied, before anything is fitted or solved.
        equation_count: The number of equations of the baseline.
        fitted_sizes: The number of values that each `calibrate` block fits.
        estimates: The results of the `estimate` blocks that have run so far.
        bootstrap: The bootstrap, once it has run.
        notes: What a user must know about the results so far.
        watch: The time that each phase has taken.
    """

    def __init__(
        self, scenarios: Scenarios, sources: Mapping[str, Any], settings: Mapping[str, Any], solver: str, seed: int
    ) -> None:
        # A caller may set these five options before it asks for a solution.
        # This is told what is being solved, and what share of that is done.
        self.progress: Callable[[str, float], None] = lambda subject, done: None
        # This gives the unknowns of the baseline, or of a `calibrate` block, their starting values.
        self.with_starting_values: Callable[[Economy, Calibration | None], Economy] = lambda economy, block: economy
        # The search for other equilibria uses this many starts.
        self.other_starts = 0
        # The deviation check covers "all" decision makers, a "sample" of them, or "none".
        self.verify = "sample"
        # A bootstrap solves these scenarios in its first pass.
        self.wanted_scenarios = list(scenarios)

        self.scenarios, self.watch, self._setting_names = scenarios, Stopwatch(), list(settings)
        self.solver_context = self._build_solver_context(solver)
        self.estimates_at_best_choices = False
        # A rerun is a copy for a bootstrap draw or for the delta method. It skips most checks and notes.
        self._is_rerun = False
        self._is_initialized = False
        self._clear_results()
        with self.watch.timing("compile"):
            self.models: Mapping[str, CheckedModel] = DerivedModels(scenarios)
            scenarios.derive([BASELINE])
        self._declare(Economy(self.models[BASELINE], sources, self, seed), settings)

    def _declare(self, economy: Economy, settings: Mapping[str, Any]) -> None:
        """Applies the settings to the baseline's `economy`, and checks its inputs and its counts of equations."""
        with self.watch.timing("read"):
            self.declared = with_settings(economy, settings)
            unfitted = without_premature_bounds(self.declared, self.declared.model.calibrations)
            check_inputs(unfitted)
        with self.watch.timing("compile"):
            self.equation_count = check_counts(unfitted)
            self.fitted_sizes = {
                block: _count_fitted_values(unfitted, block)
                for block in self.declared.model.calibrations
                if not isinstance(block, Estimation)
            }
        self._is_initialized = True

    def _build_solver_context(self, solver: str) -> SolverContext:
        return SolverContext(
            solver, self.watch, self.scenarios.with_small_firms, lambda subject, done: self.progress(subject, done)
        )

    def with_other_settings(self, settings: Mapping[str, Any]) -> Study:
        """Returns an unsolved study with these `settings` in place of this one's, which must set the same parameters.

        It gives the results of a study that is made anew, but computes again only what depends on the settings.
        """
        study = copy.copy(self)
        study._clear_results()
        study.watch, study.estimates_at_best_choices, study._is_initialized = Stopwatch(), False, False
        study.solver_context = study._build_solver_context(self.solver_context.solver)
        study._declare(self._without_settings.with_solver(study), settings)
        return study

    @cached_property
    def _without_settings(self) -> Economy:
        """The baseline's economy with no settings, and with all that has been computed so far without reading one."""
        economy, solved = self.declared.with_changes(restored=self._setting_names), self._outcomes.get(BASELINE)
        if isinstance(solved, Solution) and solved.economy.model is economy.model:
            changed = [*self._setting_names, *solved.economy.given, UNSHARED]
            economy.keep_results_of(solved.economy, changed, lambda key: True)
        return economy

    def _clear_results(self) -> None:
        """Forgets all that has been fitted, solved or noted. It rebinds each field, so a shallow copy may call it."""
        self.notes: list[str] = []
        self.estimates: list[Estimates] = []
        self.bootstrap: BootstrapDraws | None = None
        # Maps each scenario to its solution or its error, or to None while it is being solved.
        self._outcomes: dict[str, Solution | HfdslError | None] = {}
        self._fitting_result: FittingResult | None = None
        # The block after which a rerun goes on, and the economy that it goes on from.
        self._resume_point: tuple[Calibration, Economy] | None = None
        self._responses = ResponseEvaluator(self)

    def economy(self, scenario: str) -> Economy:
        """Returns the solved economy of a scenario."""
        return self.solution(scenario).economy

    def solution(self, name: str) -> Solution:
        """Returns the solution of the scenario `name`, and solves it first if need be.

        If the solve fails, the same error is raised at each call. Raises ModelError if the solution is asked for before
        it can exist, as when solving the scenario needs one of its own results.
        """
        if name not in self._outcomes and self._is_initialized:
            self._solve_and_record(name)
        outcome = self._outcomes.get(name)
        if outcome is None:
            hint = "Read it in a report, or in a scenario that does not lead to it."
            raise ModelError(f"a value of `{name}` is needed before `{name}` is solved", hint=hint)
        if isinstance(outcome, HfdslError):
            raise outcome
        return outcome

    def _solve_and_record(self, name: str) -> None:
        """Solves a scenario and checks its requirements. Records the solution and its notes, or else the error."""
        self._outcomes[name] = None
        try:
            solution = self._solve_baseline() if name == BASELINE else self._solve_scenario(self.scenarios[name])
            self._outcomes[name] = solution
            check_requirements(solution.economy, solved=True)
            self.notes += solution.notes
            warnings = self._find_warnings(self.scenarios[name], solution)
            self.notes += [note for note in warnings if note not in self.notes]
        except SolveError as error:
            self._outcomes[name] = error
        except ModelError as error:
            hint = "An estimate failed in some groups. Leave those out, with a condition such as `if exists(b[s])`."
            reads_failed_group = self._has_failed_groups and "has no value" in error.message
            self._outcomes[name] = SolveError(error.message, error.span, hint) if reads_failed_group else error

    def _find_warnings(self, scenario: Scenario, solution: Solution) -> list[str]:
        """Returns the notes on how a scenario is written, and then those on its solution."""
        notes: list[str] = []
        is_baseline = scenario.name == BASELINE
        if not self._is_rerun:
            if is_baseline:
                notes += scenario.model.notes
                notes += model_notes(solution.economy, scenario.model, self._setting_names)
            else:
                parent = self.economy(scenario.parent or BASELINE)
                notes += scenario_notes(scenario, parent, solution.economy, self.scenarios.values())
            written = scenario.model
            notes += solution.economy.share(("taken as given", written), lambda: list(taken_as_given_notes(written)))
        subject = "the baseline" if is_baseline else f"the scenario `{scenario.name}`"
        return notes + solution_notes(solution, scenario.model, self.solver_context, subject, self.other_starts)

    def scenario_that_raised(self, error: HfdslError) -> str | None:
        """Returns the name of the scenario whose solve raised the object `error`, or None if there is none."""
        return next((name for name in self.scenarios if self._outcomes.get(name) is error), None)

    def scenario_of(self, economy: Economy) -> str | None:
        """Returns the name of the scenario whose solved economy is the object `economy`, or None if there is none."""
        solved = (name for name, x in self._outcomes.items() if isinstance(x, Solution) and x.economy is economy)
        return next(solved, None)

    def _solve_baseline(self) -> Solution:
        """Runs the fitting blocks and any bootstrap, and returns the baseline's equilibrium.

        If the last block has already solved the whole equilibrium, it is not solved again.
        """
        bootstrap = None if self._is_rerun else find_bootstrap(self)
        try:
            fitted, is_equilibrium = self.run_fitting_blocks()
            if bootstrap:
                with self.watch.timing("solve"):
                    draws = bootstrap.run(self.wanted_scenarios)
                self.estimates = list(map(bootstrap.with_bootstrap_covariance, self.estimates, draws))
                self.bootstrap = bootstrap
        finally:
            for block in [] if self._is_rerun else self.estimates:
                self.notes += estimate_notes(block, self.estimates)
        if is_equilibrium:
            return fitted
        solution = self.solve_at_best_choices(self.with_starting_values(fitted.economy, None), "the baseline")
        return replace(solution, notes=fitted.notes + solution.notes + stale_fit_notes(fitted.economy, solution))

    def _solve_scenario(self, scenario: Scenario) -> Solution:
        """Applies a scenario's changes to its parent's solution, and solves from there."""
        parent, subject = self.economy(scenario.parent or BASELINE), f"the scenario `{scenario.name}`"
        with error_context(subject):
            with self.watch.timing("compile"):
                economy = self.apply_scenario(parent, scenario)
            return self.solve_at_best_choices(economy, subject, parent)

    def apply_scenario(self, parent: Economy, scenario: Scenario) -> Economy:
        """Returns the economy `parent` under the model, assignments and starting values of `scenario`.

        The new economy is checked but not solved.
        """
        model = self.models[scenario.name]
        old_kinds = {x.name: (x.role, x.domain.sets) for x in parent.model.quantities.values()}
        new_kinds = {x.name: (x.role, x.domain.sets) for x in model.quantities.values()}
        redeclared = [name for name in parent.given if old_kinds[name] != new_kinds.get(name)]
        economy = parent.with_changes(restored=[*scenario.restored, *redeclared], model=model)
        economy = economy.with_changes(apply_assignments(parent, economy, scenario.assignments))
        return with_starts(prepare_changed_economy(economy), scenario.starts)

    def solve_at_best_choices(self, economy: Economy, subject: str, parent: Economy | None = None) -> VerifiedSolution:
        """Solves the economy, and again from any better choice that the deviation check finds.

        `subject` names the economy in messages, and `parent` is a solved economy nearby.
        """
        solver = self._verified_solver(is_final=self._fitting_result is not None)
        return solver.solve_equilibrium(economy, subject, parent)

    def _verified_solver(self, is_final: bool) -> VerifiedSolver:
        """Returns a solver that checks for deviations as `verify` says, but only if the solution `is_final`.

        A solution is not final if more fitting follows. The check is also off in a rerun for a bootstrap draw or for
        the delta method.
        """
        coverage = self.verify if is_final and not self._is_rerun else "none"
        return VerifiedSolver(self.scenarios, self.solver_context, coverage)

    def run_fitting_blocks(self) -> FittingResult:
        """Runs the `calibrate` and `estimate` blocks once, in order, each from the result of the one before."""
        if self._fitting_result is None:
            economy, blocks = self.declared, self.declared.model.calibrations
            if self._resume_point:
                last_block, economy = self._resume_point
                blocks = blocks[blocks.index(last_block) + 1 :]
            # An empty block only takes the place of one in the file that is extended.
            blocks = tuple(block for block in blocks if block.free or isinstance(block, Estimation))
            solution, is_equilibrium = Solution(economy, 0.0), False
            for done, block in enumerate(blocks, 1):
                if isinstance(block, Estimation):
                    fitted, is_equilibrium = self._run_estimation(solution.economy, block), False
                else:
                    fitted, is_equilibrium = self._run_calibration(solution.economy, block, is_last=block is blocks[-1])
                solution = replace(fitted, notes=solution.notes + fitted.notes)
                check_inputs(without_premature_bounds(solution.economy, blocks[done:]))
            self._fitting_result = FittingResult(solution, is_equilibrium)
        return self._fitting_result

    def _run_calibration(self, economy: Economy, calibration: Calibration, is_last: bool) -> FittingResult:
        """Solves a `calibrate` block, starting from `economy`.

        The result is checked for deviations if the block solves the whole equilibrium and `is_last` among the fitting
        blocks.
        """
        is_equilibrium = pose_problem(economy, calibration).is_equilibrium
        note_count, start = len(self.notes), self.with_starting_values(economy, calibration)
        if is_equilibrium:
            solution: Solution = self._verified_solver(is_final=is_last).solve_calibration(start, calibration)
        else:
            solution = solve_calibration(start, self.solver_context, calibration)
        # What was noted about trials along the way says nothing about the result.
        del self.notes[note_count:]
        return FittingResult(solution, is_equilibrium)

    def _run_estimation(self, economy: Economy, estimation: Estimation) -> Solution:
        """Runs an `estimate` block, appends its result to `estimates`, and returns the economy that it leaves."""
        from hfdsl.estimate.dispatch import estimate

        self.progress(estimation.origin.label, 0)
        with self.watch.timing("solve"):
            self.estimates.append(self._estimate_allowing_for_kinks(lambda: estimate(economy, estimation)))
        return Solution(self.estimates[-1].economy, 0.0)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether any decision maker's problem in the baseline has a kink or a jump."""
        return bool(build_kink_switches(self.scenarios[BASELINE].model))

    def _estimate_allowing_for_kinks(self, estimate: Callable[[], Estimates]) -> Estimates:
        """Calls `estimate`, and calls it again in a slower mode if kinks make the first-order conditions unreliable.

        The second call is made if the model has kinks, and the first call raises SolveError or leaves some decision
        maker with a better choice. It runs with `estimates_at_best_choices` set, which stays set for later blocks.
        """
        if self.estimates_at_best_choices or not self.has_kinks:
            return estimate()
        try:
            first = estimate()
        except SolveError:
            self.estimates_at_best_choices = True
            return estimate()
        with suppress(HfdslError):
            if has_solved_values(first.economy) and self.solve_at_best_choices(first.economy, "the model").has_moved:
                self.estimates_at_best_choices = True
                return estimate()
        return first

    @property
    def _has_failed_groups(self) -> bool:
        return any(fit.failure for block in self.estimates for fit in block.fits)

    def tabulate_report(self, economy: Economy, name: str) -> None:
        """Evaluates the report `name`, and caches its table in `economy`.

        If an estimate failed in some groups, cells that read the missing values become NaN. If the report is a single
        NaN or infinity, a note gives the cause.
        """
        if self._has_failed_groups:
            _tabulate_with_blanks(economy, name)
        self.notes += nonfinite_report_notes(economy, name)

    def economy_for(self, result: Expr, scenario: str) -> Economy:
        """Returns an economy of `scenario` that is solved far enough to evaluate the expression `result`.

        If `result` reads only parameters of the baseline, the fitting blocks are enough and no equilibrium is solved.
        """
        parameters = {x.name for x in self.declared.model.quantities_with_role("param") if not x.is_internal}
        leaves = all_leaves(result)
        reads_solution = any(isinstance(x, Ref) and (x.version or x.target not in parameters) for x in leaves)
        needs_solution = scenario != BASELINE or reads_solution or any(is_op(x, *RESPONSE_OPERATORS) for x in leaves)
        return self.economy(scenario) if needs_solution else self.run_fitting_blocks().solution.economy

    def respond(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Evaluates an operator that solves the model again: `after`, `se`, `derivative` or `elasticity`."""
        return self._responses.evaluate(op, evaluator)

    def restart_from(self, economy: Economy) -> Study:
        """Returns a copy of the study with no results yet, which begins from `economy`.

        The copy is for one draw of a bootstrap, or one trial of a finite difference. So it runs no bootstrap, skips the
        deviation check and its notes, and takes no warm start from a sweep.
        """
        rerun = copy.copy(self)
        rerun._clear_results()
        rerun._is_rerun, rerun.declared = True, economy.with_solver(rerun)
        rerun.with_starting_values = lambda economy, block: economy
        rerun.solver_context = replace(self.solver_context, progress=rerun.progress)
        return rerun

    def resume_after(self, block: Estimates, economy: Economy) -> Study:
        """Returns a copy of the study that treats `economy` as the result of `block`, and runs only what follows."""
        rerun = self.restart_from(self.declared)
        rerun._resume_point = block.estimation, economy.with_solver(rerun)
        rerun.estimates = self.estimates[: self.estimates.index(block) + 1]
        return rerun

    def __getstate__(self) -> dict[str, object]:
        """Returns the state for a copy or a pickle, with the `progress` callback replaced by one that does nothing."""
        return {**vars(self), "progress": lambda subject, done: None}


def _count_fitted_values(economy: Economy, block: Calibration) -> int:
    """Returns the number of values that a `calibrate` block fits, after checking that it has as many matches."""
    return economy.share(
        ("fitted count", economy.model, block),
        lambda: check_calibration_counts(economy, block, is_smooth_calibration(economy, block)),
    )


def _tabulate_with_blanks(economy: Economy, name: str) -> None:
    """Evaluates the report `name` and caches it in `economy`. A missing value gives NaN instead of an error."""
    try:
        economy.table(name)
    except ModelError as error:
        report = economy.model.quantities[name]
        if "has no value" not in error.message or (formula := report.value) is None:
            raise

        def tabulate() -> Table:
            return Table(economy.cells(report.domain), economy.evaluator(report.domain, Need.NONE).values(formula))

        with report.origin.error_location():
            economy.memoize(("value", name), tabulate, [name])
