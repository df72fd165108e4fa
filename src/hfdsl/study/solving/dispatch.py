"""Solves an economy or a calibration with everyone at their best choice, entry included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.kink_switches import switches_of
from hfdsl.model.ir.model import Calibration
from hfdsl.solve.dispatch import calibrated, equilibrium
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.study.preparation.scenarios import Scenarios
from .best_choices import BestChoices, Verified
from .outsiders import EntryAtBestChoices, among_sellers


@dataclass(frozen=True)
class VerifiedSolver:
    """`verify` says whom the deviation check covers: "all", "sample" or "none"."""

    scenarios: Scenarios
    tools: SolverContext
    verify: str

    def equilibrium(self, economy: Economy, what: str, parent: Economy | None = None) -> Verified:
        """Solves the economy, and again from any better choice that the check finds. `parent` is a solved economy nearby."""

        def solve(start: Economy) -> Solution:
            return equilibrium(start, self._tools_for(start, economy), what, parent if start is economy else None)

        written = self.scenarios.written(economy.model)
        if written is None or not any(market.entry for market in economy.model.markets):
            return self._best(solve, economy, parent)
        with_fixed_sellers = partial(self._best, partial(among_sellers, tools=self.tools, what=what))
        entry = EntryAtBestChoices(economy, with_fixed_sellers, what)
        return entry.solution(partial(self._best, solve, economy, parent), has_kinks=bool(switches_of(written)))

    def calibrated(self, economy: Economy, calibration: Calibration) -> Verified:
        """The same for a calibration that solves the whole equilibrium."""
        return self._best(lambda start: calibrated(start, self._tools_for(start, economy), calibration), economy)

    def _tools_for(self, start: Economy, first: Economy) -> SolverContext:
        return self.tools if start is first else replace(self.tools, from_best_choices=True)

    def _best(self, solve: Callable[[Economy], Solution], economy: Economy, parent: Economy | None = None) -> Verified:
        return BestChoices(self.scenarios, solve, self.verify, self.tools.watch).solution(economy, parent)
