"""Solves an economy or a calibration with everyone at their best choice, entry included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.kink_switches import build_kink_switches
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.dispatch import solve_calibration, solve_equilibrium
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.study.preparation.scenarios import Scenarios
from .best_choices import BestResponseIteration, VerifiedSolution
from .outsiders import EntryAtBestChoices, solve_with_fixed_sellers


@dataclass(frozen=True)
class VerifiedSolver:
    """Combines the solver with the deviation check, which covers "all", a "sample" or "none" as `verify` says."""

    scenarios: Scenarios
    context: SolverContext
    verify: str

    def solve_equilibrium(self, economy: Economy, what: str, parent: Economy | None = None) -> VerifiedSolution:
        """Solves the economy, and again from any better choice that the check finds.

        `what` names the economy in messages, and `parent` is a solved economy nearby.
        """

        def solve(start: Economy) -> Solution:
            return solve_equilibrium(
                start, self._context_for(start, economy), what, parent if start is economy else None
            )

        written = self.scenarios.written_model(economy.model)
        if written is None or not any(market.entry for market in economy.model.markets):
            return self._iterate(solve, economy, parent)
        solve_without_entry = partial(solve_with_fixed_sellers, context=self.context, what=what)
        entry = EntryAtBestChoices(economy, partial(self._iterate, solve_without_entry), what)
        return entry.run(lambda: self._iterate(solve, economy, parent), has_kinks=bool(build_kink_switches(written)))

    def solve_calibration(self, economy: Economy, calibration: Calibration) -> VerifiedSolution:
        """Solves a calibration that includes the whole equilibrium, and again from any better choice."""
        return self._iterate(
            lambda start: solve_calibration(start, self._context_for(start, economy), calibration), economy
        )

    def _context_for(self, start: Economy, original: Economy) -> SolverContext:
        """Returns the solver's context, which says that a start other than the `original` holds best choices."""
        return self.context if start is original else replace(self.context, from_best_choices=True)

    def _iterate(
        self, solve: Callable[[Economy], Solution], economy: Economy, parent: Economy | None = None
    ) -> VerifiedSolution:
        """Runs best-response iteration around `solve`. A model with no written form to check is solved only once."""
        if (written := self.scenarios.written_model(economy.model)) is None:
            return VerifiedSolution(**vars(solve(economy)))
        return BestResponseIteration(self.scenarios, written, solve, self.verify, self.context.stopwatch).run(
            economy, parent
        )
