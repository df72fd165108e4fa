"""Solves an economy or a calibration with everyone at their best choice, entry included.

The ordinary rounds of entry judge a firm by a solution of its first-order conditions, which may be worth less than its
best choice. So where firms have kinks or several peaks, entry is settled again by trying each outsider at its best.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, SolveError, pluralize
from hfdsl.model.ir.statements import Calibration
from hfdsl.solve.dispatch import solve_calibration, solve_equilibrium
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.study.preparation.scenarios import Scenarios
from hfdsl.support.array_types import FloatArray
from .best_choices import BestResponseIteration, EconomySolver, VerifiedSolution, kink_switches_of

# Each trial solves and checks the whole economy, so with more outsiders than this none is tried.
_MAX_OUTSIDERS = 40


@dataclass(frozen=True)
class VerifiedSolver:
    """Combines the solver with the deviation check, which covers "all", a "sample" or "none" as `verify` says."""

    scenarios: Scenarios
    context: SolverContext
    verify: str

    def solve_equilibrium(self, economy: Economy, subject: str, parent: Economy | None = None) -> VerifiedSolution:
        """Solves the economy, and again from any better choice that the check finds.

        `subject` names the economy in messages, and `parent` is a solved economy nearby.
        """

        def solve(start: Economy) -> Solution:
            nearby = parent if start is economy else None
            return solve_equilibrium(start, self._context_for(start, economy), subject, nearby)

        written = self.scenarios.written_model(economy.model)
        if written is None or not any(market.entry for market in economy.model.markets):
            return self._iterate(solve, economy, parent)
        solve_without_entry = partial(_solve_with_fixed_sellers, context=self.context, subject=subject)
        entry = EntryAtBestChoices(economy, partial(self._iterate, solve_without_entry), subject)
        return entry.run(lambda: self._iterate(solve, economy, parent), has_kinks=bool(kink_switches_of(written)))

    def solve_calibration(self, economy: Economy, calibration: Calibration) -> VerifiedSolution:
        """Solves a calibration that includes the whole equilibrium, and again from any better choice."""
        return self._iterate(
            lambda start: solve_calibration(start, self._context_for(start, economy), calibration), economy
        )

    def _context_for(self, start: Economy, original: Economy) -> SolverContext:
        """Returns the solver's context for a solve from `start`.

        Any start but the `original` economy comes from the deviation check, so it gets `from_best_choices` set.
        """
        return self.context if start is original else replace(self.context, from_best_choices=True)

    def _iterate(self, solve: EconomySolver, economy: Economy, parent: Economy | None = None) -> VerifiedSolution:
        """Solves `economy` with `solve`, and again from any better choices that the deviation check finds.

        `parent` is a solved economy nearby, or None. The check needs the model as written. If `scenarios` does not have
        that, the economy is solved once and not checked.
        """
        if (written := self.scenarios.written_model(economy.model)) is None:
            return VerifiedSolution(**vars(solve(economy)))
        iteration = BestResponseIteration(self.scenarios, written, solve, self.verify, self.context.stopwatch)
        return iteration.run(economy, parent)


def _solve_with_fixed_sellers(economy: Economy, context: SolverContext, subject: str) -> Solution:
    """Solves for the equilibrium among those who are in the economy's markets, with no entry or exit."""
    model = economy.model
    without_entry = replace(model, markets=tuple(replace(market, entry=None) for market in model.markets))
    # Only a model that was derived has a monopolistic variant, so that of the original serves.
    fixed_context = replace(context, monopolistic=lambda _: context.monopolistic(model))
    solution = solve_equilibrium(economy.with_changes(model=without_entry), fixed_context, subject)
    return replace(solution, economy=solution.economy.with_changes(model=model))


class EntryAtBestChoices:
    """Finds sellers such that none makes a loss, and no outsider would profit by entering at its best choice.

    A market is known here by its *flag*: the name of the hidden parameter that is 1 for sellers and 0 for outsiders.

    Args:
        economy: The economy to solve.
        solve: Solves an economy with its sellers fixed, and with everyone at their best choice.
        subject: The economy's name in notes.
    """

    def __init__(self, economy: Economy, solve: Callable[[Economy], VerifiedSolution], subject: str) -> None:
        self._markets = {x.entry.active: (x, x.entry) for x in economy.model.markets if x.entry}
        self._economy, self._solve, self._subject = economy, solve, subject

    def run(self, solve_by_ordinary_rounds: Callable[[], VerifiedSolution], has_kinks: bool) -> VerifiedSolution:
        """Solves with the ordinary entry algorithm, and then tries each outsider again if it may have been misjudged.

        `solve_by_ordinary_rounds` runs that algorithm, which judges firms by their first-order conditions alone.
        Outsiders are tried again if the model `has_kinks`, if the deviation check moved someone to a better choice, or
        if a small model ends with no sellers.

        If the ordinary algorithm fails in a small model with kinks, entry is settled here from the declared start, with
        all firms in or all out. If that fails too, the first error is raised.
        """
        try:
            solution = solve_by_ordinary_rounds()
        except SolveError as error:
            with suppress(HfdslError):
                if has_kinks and self._has_few_firms:
                    start = {x: np.full(self._firm_count(x), 1.0 * self._markets[x][1].from_all) for x in self._markets}
                    first = self._solve(self._economy.with_changes(start))
                    return self._admit_outsiders(self._remove_loss_makers(first))
            raise error from None
        # Where nobody sells, nobody has been checked for another peak. A note means that the rounds did not settle.
        is_empty = not solution.notes and self._has_few_firms and not any(map(np.any, self._sellers(solution).values()))
        return self._admit_outsiders(solution) if has_kinks or solution.has_moved or is_empty else solution

    def _firm_count(self, flag: str) -> int:
        """Returns the number of potential sellers in a market."""
        return self._economy.cells(self._economy.model.domain_of(flag)).size

    @property
    def _has_few_firms(self) -> bool:
        """Whether all potential sellers could be tried, even if none of them were in."""
        return sum(map(self._firm_count, self._markets)) <= _MAX_OUTSIDERS

    def _admit_outsiders(self, solution: VerifiedSolution) -> VerifiedSolution:
        """Admits outsiders that would profit, one at a time, and lets those leave who then make a loss.

        It stops with a note if there are too many outsiders to try, or if a set of sellers comes back.
        """
        seen: set[bytes] = set()
        while True:
            sellers = self._sellers(solution)
            outsiders = [(flag, row) for flag, is_in in sellers.items() for row in np.flatnonzero(is_in == 0).tolist()]
            if len(outsiders) > _MAX_OUTSIDERS:
                judged = f"{pluralize(len(outsiders), 'outsider')} were judged by first-order conditions alone"
                return self._with_note(solution, f"{judged}, and might profit by entering at a kink or another peak")
            for flag, row in outsiders:
                if after_entry := self._try_entry(solution, flag, row):
                    break
            else:
                return solution
            if (signature := np.concatenate([*sellers.values()]).tobytes()) in seen:
                who = solution.economy.table(flag).cells.describe(row)
                text = f"entry did not settle. No seller makes a loss, but entering would pay{who}"
                return self._with_note(solution, text)
            seen.add(signature)
            solution = replace(self._remove_loss_makers(after_entry), has_moved=True)

    def _with_note(self, solution: VerifiedSolution, text: str) -> VerifiedSolution:
        return replace(solution, notes=(*solution.notes, f"in {self._subject}, {text}."))

    def _sellers(self, solution: VerifiedSolution) -> dict[str, FloatArray]:
        """Returns a copy of each market's flag: 1 for each firm that sells, and 0 for each outsider."""
        return {flag: np.array(solution.economy.table(flag).values, float) for flag in self._markets}

    def _surpluses(self, economy: Economy, flag: str) -> FloatArray:
        """Returns each potential seller's gain less its cost of entry in the market `flag`, or NaN for an outsider."""
        (market, entry), cells = self._markets[flag], economy.table(flag).cells
        rows, surpluses = economy.evaluator(market.rows, Need.NONE), np.full(cells.size, np.nan)
        surpluses[rows.find_cell_rows(flag, cells, market.rows.letters)] = rows.numbers(entry.gain - entry.cost)
        return surpluses

    def _solve_with_firm(self, solution: VerifiedSolution, flag: str, row: int, sells: bool) -> VerifiedSolution:
        """Solves again from `solution`, with firm `row` of the market `flag` put in if `sells`, and else taken out."""
        sellers = self._sellers(solution)
        sellers[flag][row] = sells
        return self._solve(solution.economy.with_changes(sellers))

    def _try_entry(self, solution: VerifiedSolution, flag: str, row: int) -> VerifiedSolution | None:
        """Returns the solution after firm `row` enters the market `flag`.

        Returns None if the solve fails, or if the firm does not profit by entering.
        """
        with suppress(HfdslError):
            after_entry = self._solve_with_firm(solution, flag, row, sells=True)
            return after_entry if self._surpluses(after_entry.economy, flag)[row] > 0 else None
        return None

    def _remove_loss_makers(self, solution: VerifiedSolution) -> VerifiedSolution:
        """Removes the seller with the largest loss and solves again, until no seller makes a loss."""
        while True:
            losses = {flag: np.nan_to_num(-self._surpluses(solution.economy, flag)) for flag in self._markets}
            flag = max(losses, key=lambda x: losses[x].max(initial=0))
            if losses[flag].max(initial=0) <= 0:
                return solution
            solution = self._solve_with_firm(solution, flag, int(losses[flag].argmax()), sells=False)
