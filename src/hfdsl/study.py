"""Fits a model, and solves its baseline and scenarios as they are needed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from .compile.build import build, ground
from .compile.problem import check_calibration, check_square, pose
from .data.cells import Array, show
from .data.economy import Economy
from .data.evaluate import Evaluator
from .data.frame import Frame
from .data.requirements import check_requirements
from .data.settings import assigned, with_settings
from .derive.complementarity import binding_name
from .derive.conditions import derive
from .errors import ModelError, SolveError, counted, within
from .estimate.delta import standard_error
from .estimate.estimator import Estimates, Estimator, with_freed
from .model.checked import Calibration, Conduct, Domain, Model
from .model.estimation import Estimation
from .model.rewrite import all_leaves, letters
from .model.scenarios import BASELINE, Scenario
from .model.terms import TRUE, Op
from .solve.complementarity import InteriorPath
from .solve.cutoffs import has_cutoffs, solve_with_cutoffs
from .solve.derivatives import derivative
from .solve.entry import EntryGame
from .solve.equilibrium import Search, Solution, Stopwatch, Tools
from .solve.fitting import Fit, is_smooth
from .solve.splitting import solve_in_parts


class Study:
    """`notes` collects what a user must know about results that hold only approximately."""

    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        sources: Mapping[str, Any],
        settings: Mapping[str, Any],
        solver: str,
        seed: int,
    ) -> None:
        self.scenarios, self.watch = scenarios, Stopwatch()
        self.notes: list[str] = []
        self._tools = Tools(solver, self.watch, cache(self._monopolistic), lambda what, done: self.progress(what, done))
        self.progress: Callable[[str, float], None] = lambda what, done: None
        self._outcomes: dict[str, Solution | SolveError | None] = {}
        self._changes: WeakKeyDictionary[Economy, dict[str, Economy]] = WeakKeyDictionary()
        self._ready = False
        self.estimates: list[Estimates] = []
        # For the delta method: the block after which a copy of this study goes on, and from what.
        self._resumed: tuple[Calibration, Economy] | None = None
        self._variants: dict[tuple, Study] = {}
        with self.watch.timing("compile"):
            first = scenarios[BASELINE].model
            derived: Callable[[Model], Model] = cache(
                lambda model: derive(model, None if model is first else derived(first))
            )
            self.models = {name: derived(scenario.model) for name, scenario in scenarios.items()}
        with self.watch.timing("read"):
            self.declared = with_settings(Economy(self.models[BASELINE], sources, self, seed), settings)
            _read_everything(self.declared)
        with self.watch.timing("compile"):
            economy = self.declared
            self.size = check_square(economy)
            self.fitted_sizes = {
                x: check_calibration(economy, x, is_smooth(economy, x))
                for x in economy.model.calibrations
                if not isinstance(x, Estimation)
            }
        self._ready = True

    def _monopolistic(self, model: Model) -> Model:
        small = (Conduct("monopolistic", None, TRUE),)
        if all(market.conduct == small for market in model.markets):
            return model
        written = next(self.scenarios[name].model for name, derived in self.models.items() if derived is model)
        return derive(
            replace(written, markets=tuple(replace(market, conduct=small) for market in written.markets)),
            self.models[BASELINE],
        )

    def check(self) -> None:
        """Compiles what can be compiled without solving, to find what is absent or missing."""
        calibrations = self.declared.model.calibrations
        first = next((x for x in calibrations[:1] if x in self.fitted_sizes and is_smooth(self.declared, x)), None)
        build(ground(pose(self.declared, first), self.declared), reduced=False)
        economies = {BASELINE: self.declared}
        for scenario in self.scenarios.values():
            read = [leaf for x in scenario.assignments for part in (x.condition, x.value) for leaf in all_leaves(part)]
            needs_solution = any(calibrations or getattr(leaf, "version", "") for leaf in read)
            if scenario.parent in economies and not needs_solution:
                with within(f"the scenario `{scenario.name}`"):
                    economies[scenario.name] = self._changed(economies[scenario.parent], scenario)

    def function(self, name: str) -> Any:
        """A scenario's equations at its fitted parameters and sellers, as a CasADi Function with no solved value."""
        from .compile.nlp import Nlp

        model, parent = self.models[name], self.scenarios[name].parent
        if any(market.entry for market in model.markets) or (model.calibrations and not parent):
            economy = self.economy(name)
        else:
            economy = self._changed(self.economy(parent), self.scenarios[name]) if parent else self.declared
        variables = economy.model.having("var")
        economy = economy.changed(restored=[variable.name for variable in variables])
        system = build(ground(pose(economy), economy), reduced=False)
        return Nlp(system).function([variable.name for variable in variables if not variable.internal])

    def economy(self, scenario: str) -> Economy:
        return self.solution(scenario).economy

    def solution(self, name: str) -> Solution:
        if name not in self._outcomes and self._ready:
            self._outcomes[name] = None
            try:
                solution = self._baseline() if name == BASELINE else self._scenario(self.scenarios[name])
                self._outcomes[name] = solution
                check_requirements(solution.economy, solved=True)
                self.notes += solution.notes
            except SolveError as error:
                self._outcomes[name] = error
        outcome = self._outcomes.get(name)
        if outcome is None:
            hint = "Read it in a report, or in a scenario that does not lead to it."
            raise ModelError(f"a value of `{name}` is needed before `{name}` is solved", hint=hint)
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    def _equilibrium(self, economy: Economy, what: str, parent: Economy | None = None) -> Solution:
        tools = self._tools
        entries = [market.entry for market in economy.model.markets if market.entry]
        if not entries:
            return self._smooth(economy, None, what, parent)
        if economy.model.complementarities:
            raise ModelError("discrete entry cannot be combined with inequalities", entries[0].origin.span)
        self.progress(what, 0)
        small_firms = cache(lambda: economy.changed(model=tools.monopolistic(economy.model)))
        with self.watch.timing("solve"):
            return EntryGame(economy, small_firms, lambda trial, part: Search(trial, tools, part=part), what).play()

    def _smooth(self, economy: Economy, calibration: Calibration | None, what: str, parent: Economy | None) -> Solution:
        if economy.model.complementarities and pose(economy, calibration).is_equilibrium:
            with self.watch.timing("solve"):
                return InteriorPath(economy, lambda trial: Search(trial, self._tools, calibration), what).solve()
        if has_cutoffs(problem := pose(economy, calibration), economy.model):
            with self.watch.timing("solve"):
                return solve_with_cutoffs(
                    economy, problem, lambda near, part: Search(near, self._tools, calibration, part), what
                )
        return solve_in_parts(economy, self._tools, calibration, what, parent)

    def _baseline(self) -> Solution:
        solution, is_solved = Solution(self.declared, 0.0), False
        blocks = self.declared.model.calibrations
        if self._resumed:
            solution, blocks = Solution(self._resumed[1], 0.0), blocks[blocks.index(self._resumed[0]) + 1 :]
        for calibration in blocks:
            is_solved = not isinstance(calibration, Estimation) and pose(solution.economy, calibration).is_equilibrium
            fitted = self._fitted(solution.economy, calibration)
            solution = replace(fitted, notes=solution.notes + fitted.notes)
            _read_everything(solution.economy)
        if is_solved:
            return solution
        solved = self._equilibrium(solution.economy, "the baseline")
        return replace(solved, notes=solution.notes + solved.notes)

    def _fitted(self, economy: Economy, calibration: Calibration) -> Solution:
        what = calibration.origin.label
        if isinstance(calibration, Estimation):
            return self._estimated(economy, calibration)
        if is_smooth(economy, calibration):
            return self._smooth(economy, calibration, what, None)
        noted = len(self.notes)
        solution = Fit(economy, calibration, lambda trial: self._equilibrium(trial, what)).run()
        # What was noted about trials along the way says nothing about the result.
        del self.notes[noted:]
        return solution

    def _estimated(self, economy: Economy, estimation: Estimation) -> Solution:
        self.progress(estimation.origin.label, 0)
        with self.watch.timing("solve"), estimation.origin.blamed():
            if any(market.entry for market in economy.model.markets) or economy.model.complementarities:
                raise ModelError("an estimate cannot be made under discrete entry or inequalities")
            found = Estimator(economy, estimation).run()
        self.estimates.append(found)
        doubts = [f"{counted(found.statuses.count(x), 'freed value')} {x}" for x in dict.fromkeys(found.statuses) if x]
        notes = (f"{estimation.origin.label} leaves {' and '.join(doubts)}, with no standard error.",) if doubts else ()
        return Solution(found.economy, 0.0, notes)

    def _with_estimates(self, block: Estimates, values: Array) -> Study:
        key = block, values.tobytes()
        if key not in self._variants:
            other = self._variants[key] = copy.copy(self)
            other._outcomes, other.notes, other.estimates = {}, [], []
            other._resumed = block.estimation, with_freed(block.economy, block.freed, values).under(other)
        return self._variants[key]

    def _standard_error(self, op: Op, evaluator: Evaluator) -> Array:
        scenario = next(
            (name for name, x in self._outcomes.items() if isinstance(x, Solution) and x.economy is evaluator.economy),
            None,
        )
        if scenario is None:
            raise ModelError("`se` can stand only in a report, and not inside `after`")

        def redo(block: Estimates, values: Array) -> Array:
            return Evaluator(self._with_estimates(block, values).economy(scenario), evaluator.frame).numbers(
                op.operands[0]
            )

        return standard_error(op.operands[0], evaluator, self.estimates, redo)

    def _scenario(self, scenario: Scenario) -> Solution:
        parent, what = self.economy(scenario.parent or BASELINE), f"the scenario `{scenario.name}`"
        with within(what):
            with self.watch.timing("compile"):
                economy = self._changed(parent, scenario)
            return self._equilibrium(economy, what, parent)

    def _changed(self, parent: Economy, scenario: Scenario) -> Economy:
        model = self.models[scenario.name]
        old, new = (
            {x.name: (x.role, x.domain.sets) for x in either.quantities.values()} for either in (parent.model, model)
        )
        redeclared = [name for name in parent.given if old[name] != new.get(name)]
        start = parent.changed(restored=[*scenario.restored, *redeclared], model=model)
        return _checked(start.changed(assigned(parent, start, scenario.assignments)))

    def respond(self, op: Op, evaluator: Evaluator) -> Array:
        """The value of `after`, `derivative`, `elasticity` or `se`."""
        economy = evaluator.economy
        if op.operator == "se":
            return self._standard_error(op, evaluator)
        if op.operator != "after":
            return derivative(op, evaluator)
        scalars = economy.evaluator(Domain())
        given = {
            name.value: scalars.values(value)[:1].reshape(())
            for name, value in zip(op.operands[1::2], op.operands[2::2], strict=True)
        }
        what = f"the change to {', '.join(f'`{name} = {show(value[()])}`' for name, value in given.items())}"
        solved = self._changes.setdefault(economy, {})
        if what not in solved:
            with within(what):
                solution = self._equilibrium(_checked(economy.changed(given)), what, economy)
            solved[what] = solution.economy
            self.notes += solution.notes
        other, columns = solved[what], {x: evaluator.positions(x) for x in letters(op.operands[0])}
        if any(other.elements(letter.set) is not economy.elements(letter.set) for letter in columns):
            raise ModelError(f"{what} alters a set that the result is indexed by", hint="Sum over it inside `after`.")
        return Evaluator(other, Frame.of(columns, evaluator.frame.size), evaluator.need).values(op.operands[0])


def _checked(economy: Economy) -> Economy:
    """The economy after a change, with every potential seller back in, and its counts checked."""
    economy = economy.changed(restored=[market.entry.active for market in economy.model.markets if market.entry])
    economy = economy.changed(restored=[binding_name(pair) for pair in economy.model.complementarities])
    _read_everything(economy)
    check_square(economy)
    return economy


def _read_everything(economy: Economy) -> None:
    """Works out every set and parameter, so that a fault in the data shows before any solving."""
    for name in economy.model.sets:
        economy.elements(name)
    # A model's own messages say more than a domain's, so they come first.
    check_requirements(economy, solved=False)
    for parameter in economy.model.having("param"):
        economy.table(parameter.name)
