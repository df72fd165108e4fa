"""Solves a study's scenarios and collects what came of each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError, check_names, error_context
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.statements import Domain
from hfdsl.results.files.arguments import as_names
from hfdsl.results.files.atomic_files import JsonObject
from hfdsl.study.study import Study
from hfdsl.support.deadline import fail_at_deadline
from .noise import NoiseFinder
from .provenance import Provenance
from .records import ResultsRecord, SolvedScenario, build_estimates_table

_Value = TypeVar("_Value")


def finite_or_none(value: _Value) -> _Value | None:
    """Returns None in place of an infinity or NaN, which JSON lacks, and any other value as it is."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarize_failure(message: str) -> JsonObject:
    """Returns what `--json` prints for a scenario that failed with this error message."""
    return {"converged": False, "residual": None, "deviation": None, "values": {}, "error": message}


@dataclass(frozen=True)
class Run:
    """Holds the results of solving a model, with the inputs that figures and reports need.

    Attributes:
        names: The scenarios that were tried. Each is either in `results` or in `failures`.
        provenance: The inputs and options. It is empty for one point of a sweep, which is never saved by itself.
    """

    names: list[str]
    results: ResultsRecord
    failures: dict[str, HfdslError]
    provenance: Provenance = field(default_factory=Provenance)

    def summary(self) -> JsonObject:
        """Returns what `--json` prints: the `scenarios` with their single values, `seconds`, `notes` and estimates."""
        return {
            "scenarios": {name: self._summarize_scenario(name) for name in self.names},
            "seconds": self.results.seconds,
            "notes": self.results.notes,
            **self.summarize_estimates(),
        }

    def _summarize_scenario(self, name: str) -> JsonObject:
        """Returns what `--json` prints for one scenario, whether it was solved or not."""
        if name in self.failures:
            return summarize_failure(str(self.failures[name]))
        scenario = self.results.scenarios[name]
        return {
            "converged": True,
            "residual": scenario.residual,
            "deviation": finite_or_none(scenario.deviation),
            "values": {quantity: finite_or_none(value) for quantity, value in scenario.single_values().items()},
        }

    def summarize_estimates(self) -> JsonObject:
        """Returns the `estimates` and `fits` in JSON's types, or an empty dict if nothing was estimated."""
        table = self.results.estimates
        if not table.attrs.get("fits"):
            return {}
        rows = [{column: finite_or_none(value) for column, value in row.items()} for row in table.to_dict("records")]
        return {"estimates": rows, "fits": list(table.attrs["fits"])}

    @property
    def has_results(self) -> bool:
        """Tells whether there is anything to show. Estimates count, even if no scenario could be solved with them."""
        return bool(self.results.scenarios or self.results.estimates.attrs.get("fits"))

    @property
    def has_fault(self) -> bool:
        """Tells whether a scenario failed through a fault in the model or data, and not for want of a solution."""
        return any(isinstance(error, ModelError) for error in self.failures.values())


def select_scenarios(declared: Iterable[str], wanted: str | Iterable[str] | None) -> list[str]:
    """Returns the names of the baseline and the `wanted` scenarios, in the order that they have in `declared`.

    If `wanted` is None, all of `declared` are returned. A wanted name that is not declared raises a ModelError.
    """
    wanted = list(declared if wanted is None else as_names(wanted))
    check_names(wanted, declared, "scenario")
    return [name for name in declared if name == BASELINE or name in wanted]


def run_study(study: Study, wanted: str | Iterable[str] | None) -> Run:
    """Solves the baseline and the `wanted` scenarios, or all if `wanted` is None, and evaluates their reports.

    If solving a scenario fails, the error goes into the run's `failures`, and the other scenarios are still tried. The
    exception is a ModelError in the baseline, which is raised.
    """
    names = study.wanted_scenarios = select_scenarios(study.scenarios, wanted)
    with study.watch.timing("compile"):
        study.scenarios.derive(names)
    solved: dict[str, SolvedScenario] = {}
    failures: dict[str, HfdslError] = {}
    finders: dict[str, NoiseFinder] = {}
    for name in names:
        label = f"the scenario `{name}`" if name != BASELINE else ""
        try:
            with fail_at_deadline(label or "the baseline"):
                solution = study.solution(name)
                with study.watch.timing("solve"), error_context(label):
                    failures |= _tabulate_reports(study, solution.economy)
            finders[name] = NoiseFinder(solution.economy, solution.residual, finders)
            solved[name] = SolvedScenario(
                solution.economy, solution.residual, solution.deviation, finders[name], study.scenarios
            )
        except HfdslError as error:
            if name == BASELINE and not isinstance(error, SolveError):
                raise
            failures[name] = error
    estimates, messages = build_estimates_table(study.estimates), {name: str(error) for name, error in failures.items()}
    results = ResultsRecord(solved, dict(study.watch.seconds), list(dict.fromkeys(study.notes)), estimates, messages)
    return Run(select_scenarios(study.scenarios, [*names, *failures]), results, failures)


def _tabulate_reports(study: Study, economy: Economy) -> dict[str, HfdslError]:
    """Evaluates every report in the solved `economy`.

    A report may read a value from another scenario. If that scenario cannot be solved, the report is set to NaN and
    `study` gets a note that says so. Returns the error of each such scenario, by its name. Any other error is raised.
    """
    failures = {}
    for report in economy.model.quantities_with_role("report"):
        try:
            study.tabulate_report(economy, report.name)
        except HfdslError as error:
            failed = study.scenario_that_raised(error)
            if not failed:
                raise
            failures[failed] = error
            cells = economy.cells(Domain(report.domain.letters))
            blank = Table(cells, np.full(cells.size, np.nan))
            # The economy remembers a quantity's table under this key, so later readers find the blank one.
            economy.memoize(("value", report.name), partial(replace, blank), [report.name])
            study.notes.append(f"the report `{report.name}` is blank, since it reads `{failed}`, which is not solved.")
    return failures
