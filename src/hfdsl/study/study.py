"""Fits a model, and solves its baseline and scenarios as they are needed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from hfdsl.compile.formulation.problem import check_calibration, pose
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import assigned, with_settings
from hfdsl.data.economy.requirements import check_requirements
from hfdsl.data.economy.starts import with_starts
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import HfdslError, ModelError, SolveError, within
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.model.analysis.kink_switches import switches_of
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.check.scenarios import BASELINE, Scenario
from hfdsl.model.ir.model import Calibration
from hfdsl.model.ir.nodes import RESPONSES, Expr, Op, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.solve.dispatch import calibrated
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth
from hfdsl.solve.equilibrium.search import Solution, SolverContext, Stopwatch
from hfdsl.support.array_types import Array
from .bootstrap import Resamples
from .comparative_statics import Responses
from .preparation.changes import checked, read_everything
from .preparation.counts import check_square
from .preparation.scenarios import DerivedModels, Scenarios
from .report_inference import notes_on, tabulate_leniently
from .solving.best_choices import Verified
from .solving.dispatch import VerifiedSolver
from .warnings.model_warnings import doubts_on_model, doubts_on_scenario
from .warnings.solution_warnings import blank_report, has_solved_values, note_on_fit, remarks
from .warnings.taken_as_given import taken_as_given


class Study:
    """`notes` collects what a user must know about results that hold only approximately."""

    def __init__(
        self,
        scenarios: Scenarios,
        sources: Mapping[str, Any],
        settings: Mapping[str, Any],
        solver: str,
        seed: int,
    ) -> None:
        self.scenarios, self.watch = scenarios, Stopwatch()
        self.notes: list[str] = []
        self.tools = SolverContext(
            solver, self.watch, scenarios.monopolistic, lambda what, done: self.progress(what, done)
        )
        self.progress: Callable[[str, float], None] = lambda what, done: None
        # Gives the unknowns of the baseline, or of a `calibrate` block, their starting values.
        self.started: Callable[[Economy, Calibration | None], Economy] = lambda economy, block: economy
        self._outcomes: dict[str, Solution | HfdslError | None] = {}
        self._responses = Responses(self)
        self._ready = False
        self.other_starts = 0
        # Whom the deviation check covers: "all", "sample" or "none".
        self.verify = "sample"
        self.estimates: list[Estimates] = []
        self.estimates_at_best_choices = False
        # The scenarios that a bootstrap solves in its first pass.
        self.wanted = list(scenarios)
        self.resamples: Resamples | None = None
        self._is_variant, self._set_names = False, list(settings)
        self._fit: tuple[Solution, bool] | None = None
        self._resumed: tuple[Calibration, Economy] | None = None
        with self.watch.timing("compile"):
            self.models = DerivedModels(scenarios)
            scenarios.derive([BASELINE])
        with self.watch.timing("read"):
            self.declared = with_settings(Economy(self.models[BASELINE], sources, self, seed), settings)
            read_everything(self.declared)
        with self.watch.timing("compile"):
            economy = self.declared
            self.size = check_square(economy)
            self.fitted_sizes = {
                x: check_calibration(economy, x, is_smooth(economy, x))
                for x in economy.model.calibrations
                if not isinstance(x, Estimation)
            }
        self._ready = True

    def economy(self, scenario: str) -> Economy:
        return self.solution(scenario).economy

    def solution(self, name: str) -> Solution:
        if name not in self._outcomes and self._ready:
            self._outcomes[name] = None
            try:
                solution = self._baseline() if name == BASELINE else self._scenario(self.scenarios[name])
                self._outcomes[name] = solution
                check_requirements(solution.economy, solved=True)
                what = "the baseline" if name == BASELINE else f"the scenario `{name}`"
                self.notes += solution.notes
                found = [
                    *self._doubts(name, solution.economy),
                    *(() if self._is_variant else taken_as_given(self.scenarios[name].model)),
                    *remarks(solution, self.scenarios[name].model, self.tools, what, self.other_starts),
                ]
                self.notes += [x for x in found if x not in self.notes]
            except SolveError as error:
                self._outcomes[name] = error
            except ModelError as error:
                hint = "An estimate failed in some groups. Leave those out, with a condition such as `if exists(b[s])`."
                is_unfitted = self._has_failed_groups and "has no value" in error.message
                self._outcomes[name] = SolveError(error.message, error.span, hint) if is_unfitted else error
        outcome = self._outcomes.get(name)
        if outcome is None:
            hint = "Read it in a report, or in a scenario that does not lead to it."
            raise ModelError(f"a value of `{name}` is needed before `{name}` is solved", hint=hint)
        if isinstance(outcome, HfdslError):
            raise outcome
        return outcome

    def _doubts(self, name: str, economy: Economy) -> Iterable[str]:
        if self._is_variant:
            return ()
        if name == BASELINE:
            return doubts_on_model(economy, self._set_names)
        scenario = self.scenarios[name]
        return doubts_on_scenario(scenario, self.economy(scenario.parent or BASELINE), economy, self.scenarios.values())

    def failed_with(self, error: HfdslError) -> str | None:
        """The scenario whose failure this is."""
        return next((name for name in self.scenarios if self._outcomes.get(name) is error), None)

    def fitted(self) -> tuple[Solution, bool]:
        """What the `calibrate` and `estimate` blocks leave, and whether that is already an equilibrium."""
        if self._fit is None:
            solution, is_solved = Solution(self._resumed[1] if self._resumed else self.declared, 0.0), False
            blocks = self.declared.model.calibrations
            blocks = blocks[blocks.index(self._resumed[0]) + 1 :] if self._resumed else blocks
            # An empty block only takes the place of one in the file that is extended.
            blocks = tuple(x for x in blocks if x.free or isinstance(x, Estimation))
            for calibration in blocks:
                is_solved = (
                    not isinstance(calibration, Estimation) and pose(solution.economy, calibration).is_equilibrium
                )
                fitted = self._fitted(solution.economy, calibration, is_solved, calibration is blocks[-1])
                solution = replace(fitted, notes=solution.notes + fitted.notes)
                read_everything(solution.economy)
            self._fit = solution, is_solved
        return self._fit

    def _baseline(self) -> Solution:
        resamples = None if self._is_variant else Resamples.asked_of(self)
        try:
            solution, is_solved = self.fitted()
            if resamples:
                with self.watch.timing("solve"):
                    draws = resamples.run(self.wanted)
                self.resamples, self.estimates = resamples, list(map(resamples.applied, self.estimates, draws))
        finally:
            for at in range(0 if self._is_variant else len(self.estimates)):
                self.notes += notes_on(self.estimates, at)
        if is_solved:
            return solution
        solved = self.best_equilibrium(self.started(solution.economy, None), "the baseline")
        return replace(solved, notes=solution.notes + solved.notes + note_on_fit(solution.economy, solved))

    def best_equilibrium(self, economy: Economy, what: str, parent: Economy | None = None) -> Verified:
        """Solves the economy, and again from any better choice that the deviation check finds."""
        return self._solver(is_final=self._fit is not None).equilibrium(economy, what, parent)

    def _solver(self, is_final: bool) -> VerifiedSolver:
        """A fit's trials and a bootstrap's draws are not checked."""
        return VerifiedSolver(self.scenarios, self.tools, self.verify if is_final and not self._is_variant else "none")

    def _fitted(self, economy: Economy, calibration: Calibration, is_equilibrium: bool, is_last: bool) -> Solution:
        if isinstance(calibration, Estimation):
            return self._estimated(economy, calibration)
        noted, start = len(self.notes), self.started(economy, calibration)
        if is_equilibrium:
            solution: Solution = self._solver(is_last).calibrated(start, calibration)
        else:
            solution = calibrated(start, self.tools, calibration)
        # What was noted about trials along the way says nothing about the result.
        del self.notes[noted:]
        return solution

    def _estimated(self, economy: Economy, estimation: Estimation) -> Solution:
        from hfdsl.estimate.dispatch import estimate

        self.progress(estimation.origin.label, 0)
        with self.watch.timing("solve"):
            self.estimates.append(self._with_kinks_settled(partial(estimate, economy, estimation)))
        return Solution(self.estimates[-1].economy, 0.0)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a problem of the baseline has a kink or a jump."""
        return bool(switches_of(self.scenarios[BASELINE].model))

    def _with_kinks_settled(self, estimate: Callable[[], Estimates]) -> Estimates:
        """Estimates by first-order conditions, and again by the far slower search for best choices if a kink matters."""
        if self.estimates_at_best_choices or not self.has_kinks:
            return estimate()
        try:
            found = estimate()
        except SolveError:
            self.estimates_at_best_choices = True
            return estimate()
        with suppress(HfdslError):
            if has_solved_values(found.economy) and self.best_equilibrium(found.economy, "the model").moved:
                self.estimates_at_best_choices = True
                return estimate()
        return found

    @property
    def _has_failed_groups(self) -> bool:
        return any(fit.failure for block in self.estimates for fit in block.fits)

    def tabulate_report(self, economy: Economy, name: str) -> None:
        if self._has_failed_groups:
            tabulate_leniently(economy, name)
        self.notes += blank_report(economy, name)

    def economy_for(self, result: Expr, scenario: str) -> Economy:
        """Where a result can be read. One of the baseline's parameters alone needs no equilibrium."""
        plain = {x.name for x in self.declared.model.quantities_with_role("param") if not x.internal}
        is_solved = any(
            is_op(x, *RESPONSES) or (isinstance(x, Ref) and (x.version or x.target not in plain))
            for x in all_leaves(result)
        )
        return self.economy(scenario) if is_solved or scenario != BASELINE else self.fitted()[0].economy

    def _scenario(self, scenario: Scenario) -> Solution:
        parent, what = self.economy(scenario.parent or BASELINE), f"the scenario `{scenario.name}`"
        with within(what):
            with self.watch.timing("compile"):
                economy = self.changed(parent, scenario)
            return self.best_equilibrium(economy, what, parent)

    def changed(self, parent: Economy, scenario: Scenario) -> Economy:
        model = self.models[scenario.name]
        old, new = (
            {x.name: (x.role, x.domain.sets) for x in either.quantities.values()} for either in (parent.model, model)
        )
        redeclared = [name for name in parent.given if old[name] != new.get(name)]
        start = parent.with_changes(restored=[*scenario.restored, *redeclared], model=model)
        return with_starts(checked(start.with_changes(assigned(parent, start, scenario.assignments))), scenario.starts)

    def respond(self, op: Op, evaluator: Evaluator) -> Array:
        return self._responses.value(op, evaluator)

    def scenario_of(self, economy: Economy) -> str | None:
        return next(
            (name for name, x in self._outcomes.items() if isinstance(x, Solution) and x.economy is economy), None
        )

    def restarted(self, economy: Economy) -> Study:
        """A copy that begins from another economy, and runs no bootstrap."""
        other = copy.copy(self)
        other._outcomes, other.notes, other.estimates, other._responses = {}, [], [], Responses(other)
        other._fit, other._resumed, other.resamples, other._is_variant = None, None, None, True
        other.declared, other.started = economy.under(other), lambda economy, block: economy
        other.tools = replace(self.tools, progress=other.progress)
        return other

    def resumed(self, block: Estimates, economy: Economy) -> Study:
        """A copy that goes on after the block, from that economy in place of the block's own result."""
        other = self.restarted(self.declared)
        other._resumed = block.estimation, economy.under(other)
        other.estimates = self.estimates[: self.estimates.index(block) + 1]
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy shows no progress."""
        return {**vars(self), "progress": lambda what, done: None}
