"""Solves an economy, checks it for gainful deviations, and solves again from the better choices until none is left.

A *kink* is a comparison in a decision maker's problem, such as a tax threshold, at which the objective is not smooth. A
*switch* is a pair of hidden parameters that holds each row to one side of a kink, or on it, during a solve. A *mover*
is a decision maker that takes its better choice in a round.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.check import check_deviations
from hfdsl.deviation.findings import GAIN_TOLERANCE, Findings
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.analysis.kink_switches import build_kink_switches
from hfdsl.model.ir.model import CheckedModel, Curvature
from hfdsl.solve.diagnosis.concavity import find_second_order_failures
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE
from hfdsl.study.preparation.scenarios import Scenarios
from hfdsl.support.array_types import BoolArray, IntArray
from hfdsl.support.stopwatch import Stopwatch
from .kink_switches import SwitchSettings, switch_parameters

# Each round solves and checks the whole economy. This bounds that cost, yet leaves room to halve the movers many times.
_MAX_ROUNDS = 30
# A firm leaves or joins a kink for a far smaller gain than earns a note, since a gain of 1e-6 is a move of 1e-3.
_MIN_GAIN_AT_KINKS = 1e-11

_log = logging.getLogger(__name__)
# Every solve asks for the switches of its model, and few studies have more scenarios than this.
kink_switches_of = lru_cache(64)(build_kink_switches)

# Solves an economy, starting from the values that it holds.
EconomySolver = Callable[[Economy], Solution]


@dataclass(frozen=True)
class VerifiedSolution(Solution):
    """A solution, with the results of the checks on it.

    Attributes:
        findings: What the deviation check found. It is empty if the check did not run.
        second_order_failures: Each second-order condition that fails, with its rows, or None if none was tested.
        has_moved: Whether better choices led here from the first solution that was found.
    """

    findings: Findings = field(default_factory=Findings)
    second_order_failures: list[tuple[Curvature, IntArray]] | None = None
    has_moved: bool = False


class BestResponseIteration:
    """Alternates between solving the first-order conditions and moving decision makers to their best responses.

    Args:
        scenarios: Derives the variant of a model that has switches at its kinks.
        written: The model as written, on which deviations are checked.
        solve: Solves an economy, starting from the values that it holds.
        verify: Whom the check covers: "all", "sample" or "none". A model with kinks is checked even with "none", since
            that is how its choices are found.
        watch: Times the phases.
    """

    def __init__(
        self, scenarios: Scenarios, written: CheckedModel, solve: EconomySolver, verify: str, watch: Stopwatch
    ) -> None:
        self._scenarios, self._written, self._solve = scenarios, written, solve
        self._verify, self._watch, self._switches = verify, watch, kink_switches_of(written)

    def run(self, economy: Economy, parent: Economy | None) -> VerifiedSolution:
        """Solves `economy` in rounds, and returns the last solution at which nobody gains by deviating.

        If someone gains in every round, a model with kinks returns the solution with the smallest gain, and any other
        model returns the first solution. `parent` is a solved economy nearby whose switches are tried first, or None.
        Raises SolveError if no round solves the model as written.
        """
        if not self._written.maximizations or (self._verify == "none" and not self._switches):
            return VerifiedSolution(**vars(self._solve(economy)))
        first, error = self._find_first_solution(economy, parent)
        valid = [solution for solution in self._rounds(first) if self._solves_written_model(solution.economy)]
        if not valid:
            message = "no solution was found in which everyone is on the best side of each kink"
            raise error or SolveError(message, self._written.quantities[self._switches[0].problem].origin.span)
        if passing := [solution for solution in valid if not solution.findings.top_gains]:
            return passing[-1]
        return min(valid, key=lambda solution: solution.deviation or 0) if self._switches else valid[0]

    def _rounds(self, first: Solution) -> Iterator[VerifiedSolution]:
        """Yields the first solution, and one after each round in which those who gain take their better choices.

        At first all of them move at once. Each time that leads round in a cycle, only half as many move from then on.
        """
        solution, max_movers, previous = self._check_solution(first), None, None
        seen: set[tuple[bytes, int, str]] = set()
        for _ in range(_MAX_ROUNDS):
            yield solution
            if self._is_settled(solution):
                return
            findings, signature = solution.findings, self._signature_of(solution)
            # With no kinks to settle, nothing is to be had once an objective is unbounded or the solver comes back.
            is_unbounded = any(gain.is_still_rising for gain in findings.top_gains.values())
            if not self._switches and (is_unbounded or signature == previous):
                return
            if signature in seen:
                # The cycle cannot be broken with fewer movers than one, and need not be if no gain earns a note.
                if max_movers == 1 or not findings.top_gains:
                    return
                max_movers = max((max_movers or len(findings.peak_gains)) // 2, 1)
                seen.clear()
            seen.add(signature)
            if (better := self._solve_from_better_choices(solution, max_movers)) is None:
                return
            solution, previous = replace(self._check_solution(better), has_moved=True), signature

    def _signature_of(self, solution: VerifiedSolution) -> tuple[bytes, int, str]:
        """Returns a fingerprint of `solution`, by which a round that repeats an earlier one is recognized.

        It holds the settings of the switches, the number of possible movers, and the rounded largest gain.
        """
        settings, findings = self._settings_of(solution.economy), solution.findings
        return settings.signature if settings else b"", len(findings.peak_gains), f"{findings.largest_gain or 0:.4g}"

    def _solves_written_model(self, economy: Economy) -> bool:
        """Returns whether each switch of `economy`, if it has any, names the side of the kink that its row is on."""
        settings = self._settings_of(economy)
        return settings is None or settings.is_consistent

    def _is_settled(self, solution: VerifiedSolution) -> bool:
        """Returns whether no further round is needed after `solution`.

        That is so if it solves the model as written, and nobody prefers another local maximum or side of a kink.
        """
        findings = solution.findings
        if not self._solves_written_model(solution.economy) or max(findings.peak_gains, default=0) > GAIN_TOLERANCE:
            return False
        if not findings.peak_gains:
            return True
        settings = self._settings_at_values(solution.economy)
        before = settings.signature
        settings.apply_moves(findings.better_sides, np.ones(len(findings.peak_gains), bool))
        return settings.signature == before

    def _find_first_solution(self, economy: Economy, parent: Economy | None) -> tuple[Solution, SolveError | None]:
        """Finds a solution of `economy` to start the rounds from, in the first of three ways that works.

        It tries the switch settings of `parent`, if there are any. Then it tries the model as written. Last it holds
        everyone to fixed sides of the kinks. If all fail, it raises the SolveError of the model as written.

        Returns:
            The solution, and the error with which the model as written failed, or None if it did not fail.
        """
        names = switch_parameters(self._switches)
        if parent is not None and names and names <= parent.given.keys():
            parent_settings = {name: parent.table(name) for name in names}
            with suppress(SolveError):
                return self._solve(self._with_switches(economy).with_changes(parent_settings)), None
        try:
            solution = self._solve(economy)
        except SolveError as error:
            if on_fixed_sides := self._solve_on_fixed_sides(economy):
                return on_fixed_sides, error
            raise
        # A kink inside a sum passes for a cutoff in a sample, whose solution may be inexact.
        if solution.residual > VERIFICATION_TOLERANCE:
            return self._solve_on_fixed_sides(solution.economy) or solution, None
        return solution, None

    def _solve_on_fixed_sides(self, economy: Economy) -> Solution | None:
        """Tries several ways of holding everyone to one side of each kink, and returns the first exact solution.

        Returns None if the model has no kinks, or if no way succeeds.
        """
        if not self._switches:
            return None
        # Where the kinks cannot be given switches, the first failure is the one to report.
        with suppress(ModelError):
            settings = SwitchSettings(self._switches, self._with_switches(economy))
            for start in settings.starting_economies(partial(check_deviations, self._written)):
                _log.info("solving with each decision maker held to one side of its kinks, or on them")
                with suppress(SolveError, ModelError):
                    if (solution := self._solve(start)).residual <= VERIFICATION_TOLERANCE:
                        return solution
        return None

    def _with_switches(self, economy: Economy) -> Economy:
        """Returns the economy under the variant of its model in which each kink has a switch."""
        with self._watch.timing("compile"):
            return economy.with_changes(model=self._scenarios.with_kink_switches(economy.model))

    def _settings_of(self, economy: Economy) -> SwitchSettings | None:
        """Returns the settings of the economy's switches, or None if its model has none."""
        has_switches = self._switches and self._switches[0].side.target in economy.model.quantities
        return SwitchSettings(self._switches, economy) if has_switches else None

    def _settings_at_values(self, economy: Economy) -> SwitchSettings:
        """Returns switch settings that agree with the values in `economy`, whose model need not have switches yet."""
        settings = SwitchSettings(self._switches, self._with_switches(economy))
        settings.match_values()
        return settings

    def _check_solution(self, solution: Solution) -> VerifiedSolution:
        """Returns `solution` with the results of the second-order test and of the deviation check.

        Decision makers that fail a second-order condition are suspects, so a sampled check includes some of them.
        """
        economy = solution.economy
        with self._watch.timing("solve"):
            failures = list(find_second_order_failures(economy))
        with self._watch.timing("verify"):
            suspects = _decision_makers_of(failures, self._written, economy)
            min_gain = _MIN_GAIN_AT_KINKS if self._switches else GAIN_TOLERANCE
            findings = check_deviations(self._written, economy, self._verify == "all", suspects, min_gain)
        return VerifiedSolution(economy, solution.residual, solution.notes, findings.largest_gain, findings, failures)

    def _solve_from_better_choices(self, solution: VerifiedSolution, max_movers: int | None) -> Solution | None:
        """Solves again, starting with the decision makers that gain most at their better choices.

        Up to `max_movers` of them move, or all if that is None. If the solve fails, it is tried once more with a
        quarter as many. Returns None if that fails too.
        """
        findings = solution.findings
        by_gain = np.argsort(-np.array(findings.peak_gains), kind="stable")[:max_movers]
        for count in dict.fromkeys([len(by_gain), math.ceil(len(by_gain) / 4)]):
            is_moving = np.isin(np.arange(len(findings.peak_gains)), by_gain[:count])
            _log.info("solving again from the better choices of %s", pluralize(count, "decision maker"))
            with suppress(SolveError, ModelError):
                economy = solution.economy
                if self._switches:
                    settings = self._settings_at_values(economy)
                    settings.apply_moves(findings.better_sides, is_moving)
                    economy = settings.to_economy()
                return self._solve(_with_better_choices(economy, findings, is_moving))
        return None


def _with_better_choices(economy: Economy, findings: Findings, is_moving: BoolArray) -> Economy:
    """Returns `economy` with the better points in `findings` written into its variables, as starting values.

    `is_moving` has an entry for each of `findings.peak_gains`, and says whose points to use.
    """
    tables: dict[str, Table] = {}
    # A mover's own choices are written last, so that they overrule the responses that others expect of it.
    for better in sorted(findings.better_values, key=lambda x: not x.is_response):
        if better.name in economy.model.quantities and better.name not in economy.model.firm_formulas:
            if better.name not in tables:
                table = economy.table(better.name)
                tables[better.name] = Table(table.cells, table.values.copy())
            mask = is_moving[better.deviators]
            tables[better.name].values[better.table_rows[mask]] = better.values[mask]
    return economy.with_changes(tables)


def _decision_makers_of(
    failures: list[tuple[Curvature, IntArray]], written: CheckedModel, economy: Economy
) -> dict[str, IntArray]:
    """Returns the decision makers that fail a second-order condition, as rows of each problem's domain by its name.

    `failures` pairs each failing condition with the rows of the condition's own domain in which it fails.
    """
    decision_makers = {}
    for condition, failing_rows in failures:
        rows = economy.evaluator(condition.domain, Need.NONE).only(failing_rows)
        for problem in (x for x in written.maximizations if x.origin.span == condition.origin.span):
            for chosen in (x for x in problem.choices if x.domain.letters == condition.domain.letters):
                positions = [rows.positions(chosen.decision_maker[letter]) for letter in problem.domain.letters]
                decision_makers[problem.name] = economy.cells(problem.domain).find(positions, len(failing_rows))
    return decision_makers
