"""Fits a model, and solves its baseline and scenarios as they are needed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from ..compile.build import build, ground
from ..compile.problem import check_calibration, check_square, pose
from ..data.economy import Economy
from ..data.settings import assigned, with_settings
from ..derive.conditions import derive
from ..errors import ModelError, SolveError
from ..model.rewrite import all_leaves
from ..model.scenarios import BASELINE, Scenario
from .equilibrium import Search, Solution, Stopwatch


class Study:
    def __init__(
        self, scenarios: Mapping[str, Scenario], sources: Mapping[str, Any], settings: Mapping[str, Any], solver: str
    ) -> None:
        self.scenarios, self._solver, self.watch = scenarios, solver, Stopwatch()
        self._outcomes: dict[str, Solution | SolveError | None] = {}
        with self.watch.timing("compile"):
            derived = cache(derive)
            self.models = {name: derived(scenario.model) for name, scenario in scenarios.items()}
        with self.watch.timing("read"):
            economy = Economy(self.models[BASELINE], sources).changed(scenario=lambda name: self.solution(name).economy)
            self.declared = with_settings(economy, settings)
            _read_everything(self.declared)
        with self.watch.timing("compile"):
            self.size = check_square(self.declared)
            self.fitted_sizes = [check_calibration(self.declared, x) for x in self.declared.model.calibrations]

    def check(self) -> None:
        """Compiles what can be compiled without solving, to find what is absent or missing."""
        calibrations = self.declared.model.calibrations
        build(ground(pose(self.declared, next(iter(calibrations), None)), self.declared), reduced=False)
        economies = {BASELINE: self.declared}
        for scenario in self.scenarios.values():
            read = [leaf for x in scenario.assignments for part in (x.condition, x.value) for leaf in all_leaves(part)]
            needs_solution = any(calibrations or getattr(leaf, "version", "") for leaf in read)
            if scenario.parent in economies and not needs_solution:
                with _within(scenario):
                    economies[scenario.name] = self._changed(economies[scenario.parent], scenario)

    def function(self, name: str) -> Any:
        """A scenario's equations at its fitted parameters, as a CasADi Function that starts from no solved value."""
        from ..compile.nlp import Nlp

        parent = self.scenarios[name].parent
        if parent:
            economy = self._changed(self.solution(parent).economy, self.scenarios[name])
        else:
            economy = self.solution(BASELINE).economy if self.declared.model.calibrations else self.declared
        variables = economy.model.having("var")
        economy = economy.changed(restored=[variable.name for variable in variables])
        system = build(ground(pose(economy), economy), reduced=False)
        return Nlp(system).function([variable.name for variable in variables if not variable.internal])

    def solution(self, name: str) -> Solution:
        if name not in self._outcomes:
            self._outcomes[name] = None
            try:
                self._outcomes[name] = self._baseline() if name == BASELINE else self._scenario(self.scenarios[name])
            except SolveError as error:
                self._outcomes[name] = error
        outcome = self._outcomes[name]
        if outcome is None:
            hint = "Read it in a report, or in a scenario that does not lead to it."
            raise ModelError(f"a value of `{name}` is needed before `{name}` is solved", hint=hint)
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    def _baseline(self) -> Solution:
        economy, written = self.declared, self.scenarios[BASELINE].model
        for calibration in economy.model.calibrations or [None]:
            what = calibration.origin.label if calibration else "the baseline"
            solution = Search(economy, written, calibration, self._solver, self.watch).run(what)
            economy = solution.economy
            _read_everything(economy)
        return solution

    def _scenario(self, scenario: Scenario) -> Solution:
        parent = self.solution(scenario.parent or BASELINE).economy
        with _within(scenario):
            with self.watch.timing("compile"):
                economy = self._changed(parent, scenario)
            search = Search(economy, scenario.model, None, self._solver, self.watch)
            return search.run(f"the scenario `{scenario.name}`", parent)

    def _changed(self, parent: Economy, scenario: Scenario) -> Economy:
        model = self.models[scenario.name]
        shapes = [
            {x.name: (x.role, x.domain.sets) for x in either.quantities.values()} for either in (parent.model, model)
        ]
        redeclared = [name for name in parent.given if shapes[0][name] != shapes[1].get(name)]
        start = parent.changed(restored=[*scenario.restored, *redeclared], model=model)
        economy = start.changed(assigned(parent, start, scenario.assignments))
        _read_everything(economy)
        check_square(economy)
        return economy


@contextmanager
def _within(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        error.message += f", in the scenario `{scenario.name}`"
        raise


def _read_everything(economy: Economy) -> None:
    """Works out every set and parameter, so that a fault in the data shows before any solving."""
    for name in economy.model.sets:
        economy.elements(name)
    for parameter in economy.model.having("param"):
        economy.table(parameter.name)
