"""Solves a study's scenarios and collects what came of each."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError, check_names, within
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.model import Domain
from hfdsl.results.files.arguments import as_names
from hfdsl.study.study import Study
from hfdsl.support.deadline import in_time
from .estimates import estimates_table
from .records import Results, ScenarioResult, shown


def finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so those are null."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Run:
    """`names` lists the scenarios that were asked for; each is either in `results` and `economies`, or in `failures`."""

    names: list[str]
    results: Results
    economies: dict[str, Economy]
    failures: dict[str, HfdslError]

    def scalars(self, name: str) -> dict[str, Any]:
        return {x.name: self.results[name][x.name] for x in shown(self.economies[name]) if not x.domain.letters}

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        scenarios: dict[str, Any] = {}
        for name in self.names:
            if name in self.failures:
                scenarios[name] = {
                    "converged": False,
                    "residual": None,
                    "deviation": None,
                    "values": {},
                    "error": str(self.failures[name]),
                }
                continue
            values = {key: finite(value) for key, value in self.scalars(name).items()}
            scenarios[name] = {
                "converged": True,
                "residual": self.results[name].residual,
                "deviation": finite(self.results[name].deviation),
                "values": values,
            }
        return {
            "scenarios": scenarios,
            "seconds": self.results.seconds,
            "notes": self.results.notes,
            **self.estimated(),
        }

    def estimated(self) -> dict[str, Any]:
        """The estimates and fits for JSON, if the model has any."""
        table = self.results.estimates
        rows = [{key: finite(value) for key, value in row.items()} for row in table.to_dict("records")]
        return {"estimates": rows, "fits": list(table.attrs["fits"])} if table.attrs.get("fits") else {}

    @property
    def has_results(self) -> bool:
        """Estimates count, even if no scenario could be solved with them."""
        return bool(self.results or self.results.estimates.attrs.get("fits"))

    @property
    def has_fault(self) -> bool:
        """Whether a scenario failed through a fault in the model or data, and not for want of a solution."""
        return any(isinstance(error, ModelError) for error in self.failures.values())


def chosen(scenarios: Iterable[str], wanted: str | Iterable[str] | None) -> list[str]:
    """The baseline and the wanted scenarios, in the model's order."""
    wanted = list(scenarios if wanted is None else as_names(wanted))
    check_names(wanted, scenarios, "scenario")
    return [name for name in scenarios if name == BASELINE or name in wanted]


def run(study: Study, wanted: str | Iterable[str] | None) -> Run:
    names = study.wanted = chosen(study.scenarios, wanted)
    with study.watch.timing("compile"):
        study.scenarios.derive(names)
    solved, economies, failures = {}, {}, dict[str, HfdslError]()
    for name in names:
        try:
            what = f"the scenario `{name}`" if name != BASELINE else ""
            with in_time(what or "the baseline"):
                solution = study.solution(name)
                with study.watch.timing("solve"), within(what):
                    failures |= _tabulate_reports(study, solution.economy)
            solved[name] = ScenarioResult(solution.economy, solution.residual, solution.deviation)
            economies[name] = solution.economy
        except HfdslError as error:
            if name == BASELINE and not isinstance(error, SolveError):
                raise
            failures[name] = error
    texts = {name: str(error) for name, error in failures.items()}
    results = Results(solved, study.watch.seconds, study.notes, estimates_table(study.estimates), texts)
    return Run(chosen(study.scenarios, [*names, *failures]), results, economies, failures)


def _tabulate_reports(study: Study, economy: Economy) -> dict[str, HfdslError]:
    """A report that reads a failed scenario is left blank. Returns the failures that were met."""
    met = {}
    for report in economy.model.quantities_with_role("report"):
        try:
            study.tabulate_report(economy, report.name)
        except HfdslError as error:
            failed = study.failed_with(error)
            if not failed:
                raise
            met[failed], cells = error, economy.cells(Domain(report.domain.letters))
            blank = Table(cells, np.full(cells.size, np.nan))
            economy.memoize(("value", report.name), partial(replace, blank), [report.name])
            study.notes.append(f"the report `{report.name}` is blank, since it reads `{failed}`, which is not solved.")
    return met
