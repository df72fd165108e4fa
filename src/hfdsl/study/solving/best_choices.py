"""Solves an economy, checks it for gainful deviations, and solves again from the better choices until none is left."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.check import check
from hfdsl.deviation.findings import LIMIT, Findings
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.model.analysis.kink_switches import Switch, switches_of
from hfdsl.model.ir.curvature import Curvature
from hfdsl.model.ir.model import Model
from hfdsl.solve.diagnosis.concavity import convex_rows
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.nonlinear.verify import LIMIT as RESIDUAL_LIMIT
from hfdsl.study.preparation.scenarios import Scenarios
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import Stopwatch
from .kink_switches import Switchboard

_ROUNDS = 30
# A firm leaves or joins a kink for a far smaller gain than earns a note, since a gain of 1e-6 is a move of 1e-3.
_AT_KINKS = 1e-11
_LOG = logging.getLogger("hfdsl.deviation")


@dataclass(frozen=True)
class Verified(Solution):
    """A solution with what the check found at it, and the rows that fail a second-order condition if those were sought.

    It has `moved` if it is not the first solution that was found.
    """

    findings: Findings = field(default_factory=Findings)
    convex: list[tuple[Curvature, Array]] | None = None
    moved: bool = False


class BestChoices:
    """`solve` starts from the values of the economy that it is given. `verify` is "all", "sample" or "none".

    Where a problem has kinks, everyone is checked whatever `verify` says, since that is how their choices are found.
    """

    def __init__(
        self, scenarios: Scenarios, solve: Callable[[Economy], Solution], verify: str, watch: Stopwatch
    ) -> None:
        self._scenarios, self._solve, self._verify, self._watch = scenarios, solve, verify, watch
        self._switches: list[Switch] = []

    def solution(self, economy: Economy, parent: Economy | None) -> Verified:
        """The first solution that passes the check, or else the best that was found. `parent` is a solved economy nearby."""
        written = self._scenarios.written(economy.model)
        self._switches = switches_of(written) if written else []
        if written is None or not written.maximizations or (self._verify == "none" and not self._switches):
            return Verified(**vars(self._solve(economy)))
        first, error = self._first(economy, written, parent)
        valid = [x for x in self._rounds(first, written) if self._is_truthful(x.economy)]
        if not valid:
            message = "no solution was found in which everyone is on the best side of each kink"
            raise error or SolveError(message, written.quantities[self._switches[0].problem].origin.span)
        if passing := [x for x in valid if not x.findings.worst]:
            return passing[-1]
        return min(valid, key=lambda x: x.deviation or 0) if self._switches else valid[0]

    def _rounds(self, first: Solution, written: Model) -> Iterator[Verified]:
        """The first solution, and one after each round in which those who gain take their better choices."""
        solution, limit = self._checked(first, written), 0
        seen: set[tuple] = set()
        before: tuple = ()
        for _ in range(_ROUNDS):
            yield solution
            findings, board = solution.findings, self._board(solution.economy)
            state = board.state if board else b"", len(findings.moves), f"{findings.largest or 0:.4g}"
            if self._is_settled(solution) or (state in seen and (limit == 1 or not findings.worst)):
                return
            # With no kinks to settle, nothing is to be had once an objective is unbounded, or the solver comes straight back.
            if not self._switches and (state == before or any(x.rising for x in findings.worst.values())):
                return
            before = state
            # When moving all at once leads round in a circle, fewer move each time, those with the most to gain.
            limit = max((limit or len(findings.moves)) // 2, 1) if state in seen else limit
            seen = {state} if state in seen else seen | {state}
            if (better := self._from_better_points(solution, limit)) is None:
                return
            solution = replace(self._checked(better, written), moved=True)

    def _is_truthful(self, economy: Economy) -> bool:
        board = self._board(economy)
        return board is None or board.is_truthful

    def _is_settled(self, solution: Verified) -> bool:
        """Whether the solution is one of the model as written, and nobody has a higher peak or another side of a kink."""
        findings = solution.findings
        if not self._is_truthful(solution.economy) or max(findings.moves, default=0) > LIMIT:
            return False
        if not findings.moves:
            return True
        board = Switchboard(self._switches, self._switched(solution.economy))
        board.follow_values()
        before = board.state
        board.follow_moves(findings.sides, np.ones(len(findings.moves), bool))
        return board.state == before

    def _first(self, economy: Economy, written: Model, parent: Economy | None) -> tuple[Solution, SolveError | None]:
        """A solution of the model as written, or else one with everyone held to one side of each kink, and why."""
        if parent is not None and (kept := self._settings(parent)):
            with suppress(SolveError):
                return self._solve(self._switched(economy).with_changes(kept)), None
        try:
            solution = self._solve(economy)
        except SolveError as error:
            if held := self._held_to_sides(economy, written):
                return held, error
            raise
        # A kink inside a sum passes for a cutoff in a sample, whose solution may be inexact.
        is_inexact = solution.residual > RESIDUAL_LIMIT
        return (is_inexact and self._held_to_sides(solution.economy, written)) or solution, None

    def _held_to_sides(self, economy: Economy, written: Model) -> Solution | None:
        # Where the kinks cannot be given switches, the first failure is the one to report.
        with suppress(ModelError):
            board = Switchboard(self._switches, self._switched(economy)) if self._switches else None
            for start in board.first_settings(partial(check, written)) if board else ():
                _LOG.info("solving with each decision maker held to one side of its kinks, or on them")
                with suppress(SolveError, ModelError):
                    if (solution := self._solve(start)).residual <= RESIDUAL_LIMIT:
                        return solution
        return None

    def _settings(self, economy: Economy) -> dict[str, Table]:
        names = {ref.target for x in self._switches for ref in (x.side, x.offset)}
        return {name: economy.table(name) for name in names} if names <= economy.given.keys() else {}

    def _switched(self, economy: Economy) -> Economy:
        with self._watch.timing("compile"):
            return economy.with_changes(model=self._scenarios.switched(economy.model))

    def _board(self, economy: Economy) -> Switchboard | None:
        has_switches = self._switches and self._switches[0].side.target in economy.model.quantities
        return Switchboard(self._switches, economy) if has_switches else None

    def _checked(self, solution: Solution, written: Model) -> Verified:
        with self._watch.timing("solve"):
            convex = list(convex_rows(solution.economy))
        with self._watch.timing("verify"):
            everyone, least = self._verify == "all", _AT_KINKS if self._switches else LIMIT
            findings = check(written, solution.economy, everyone, _suspects(convex, written, solution.economy), least)
        return Verified(solution.economy, solution.residual, solution.notes, findings.largest, findings, convex)

    def _from_better_points(self, solution: Verified, limit: int) -> Solution | None:
        """Solves again, with at most `limit` decision makers (0 for all) at their better points. Fewer move if that fails."""
        findings = solution.findings
        order = np.argsort(-np.array(findings.moves), kind="stable")[: limit or None]
        for count in dict.fromkeys([len(order), -(-len(order) // 4)]):
            moving = np.isin(np.arange(len(findings.moves)), order[:count])
            _LOG.info("solving again from the better choices of %s", counted(count, "decision maker"))
            with suppress(SolveError, ModelError):
                economy = solution.economy
                if self._switches:
                    board = Switchboard(self._switches, self._switched(economy))
                    board.follow_values()
                    board.follow_moves(findings.sides, moving)
                    economy = board.economy()
                return self._solve(_at_better_points(economy, findings, moving))
        return None


def _at_better_points(economy: Economy, findings: Findings, moving: Array) -> Economy:
    """The economy with the movers' better values to start from. A mover's own choices overrule what others expect of it."""
    tables: dict[str, Table] = {}
    for better in sorted(findings.values, key=lambda x: not x.followers):
        if better.name in economy.model.quantities and better.name not in economy.model.formulas:
            if better.name not in tables:
                table = economy.table(better.name)
                tables[better.name] = Table(table.cells, table.values.copy())
            own = moving[better.movers]
            tables[better.name].values[better.places[own]] = better.values[own]
    return economy.with_changes(tables)


def _suspects(convex: list[tuple[Curvature, Array]], written: Model, economy: Economy) -> dict[str, Array]:
    """For each problem, the decision makers that fail a second-order condition of the derivation."""
    suspects = {}
    for curvature, failing in convex:
        rows = economy.evaluator(curvature.domain, Need.NONE).only(failing)
        for problem in (x for x in written.maximizations if x.origin.span == curvature.origin.span):
            for chosen in (x for x in problem.choices if x.domain.letters == curvature.domain.letters):
                positions = [rows.positions(chosen.maker[x]) for x in problem.domain.letters]
                suspects[problem.name] = economy.cells(problem.domain).find(positions, len(failing))
    return suspects
