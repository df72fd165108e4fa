"""Finds an equilibrium with no starting values, by trying ever more patient methods."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from hfdsl.compile.build import at_start, build, ground, with_values
from hfdsl.compile.formulation.problem import Problem, pose
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.pairwise_response import is_response
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.ir.model import Calibration, Model
from hfdsl.solve.diagnosis.failure_messages import Loose, loose_at, miss_at, undetermined, unsolved
from hfdsl.solve.nonlinear.nested import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, Outcome, follow
from hfdsl.solve.nonlinear.starts import LARGEST_PUSHED, pushed
from hfdsl.solve.nonlinear.verify import LIMIT, Miss, worst_miss
from hfdsl.solve.nonlinear.work_limit import limited, renew, spend
from hfdsl.support.stopwatch import Stopwatch
from .parameter_paths import Path
from .restarts import from_other_cutoffs
from .strategies import (
    by_blocks,
    by_damping,
    by_descent,
    by_homotopy,
    by_ipopt,
    by_ipopt_homotopy,
    by_newton,
    everywhere_singular,
    from_far,
    from_scattered_starts,
)

SOLVERS = ("auto", "newton", "ipopt")
# Past this size IPOPT is too slow to be worth trying unasked.
_LARGEST_FOR_IPOPT = 3_000
# A larger system is compiled again for each strategy, so that its memory is free in between.
_LARGEST_KEPT = 100_000
# The work of compiling a small system, in evaluations of one equation.
_COMPILING = 30_000
_PLAIN = " with no presumed signs"

_log = logging.getLogger(__name__)

_Method = Callable[[System], Outcome]
_Strategy = Callable[[], "Solution | None"]


@dataclass(frozen=True)
class Solution:
    economy: Economy
    residual: float
    notes: tuple[str, ...] = ()
    # The largest relative gain that the deviation check found, or None if no decision maker was checked.
    deviation: float | None = None


@dataclass(frozen=True)
class SolverContext:
    """`monopolistic` gives a derived model's variant in which every firm is small. `progress` is told what is being solved, and how much of it is done."""

    solver: str
    watch: Stopwatch
    monopolistic: Callable[[Model], Model]
    progress: Callable[[str, float], None]
    # Whether the starting values are best choices, and so show which inequalities bind.
    from_best_choices: bool = False


class Search:
    """The search for one problem's solution."""

    def __init__(
        self,
        economy: Economy,
        tools: SolverContext,
        calibration: Calibration | None = None,
        part: Problem | None = None,
    ) -> None:
        self._economy, self._calibration, self._is_part = economy, calibration, part is not None
        self._tools, self._solver, self._watch = tools, tools.solver, tools.watch
        with self._watch.timing("compile"):
            self._problem = part or pose(economy, calibration)
        self._method = by_ipopt if tools.solver == "ipopt" else by_newton
        self._name = "IPOPT" if tools.solver == "ipopt" else "Newton's method"
        self.tried: list[str] = []
        self._reason = ""
        self._systems: dict[bool, tuple[Economy, System]] = {}
        self._closest: Miss | None = None
        self._loose: Loose | None = None
        self._size = 0

    @property
    def is_loose(self) -> bool:
        """Whether the equations were found to hold at a point that they do not determine."""
        return self._loose is not None

    def quickly(self, plain: bool = False) -> Solution | None:
        with self._watch.timing("solve"):
            name = self._name + _PLAIN * plain
            return self._logged(name, lambda: self._final(self.with_responses(), self._method, plain))

    def briefly(self) -> Solution | None:
        """A few full steps from a point that should be close."""
        return self._final(self._economy, lambda system: Newton(system).solve(system.start, iterations=5))

    def run(self, what: str, parent: Economy | None = None) -> Solution:
        """`parent` is a solved economy with other parameters, if there is one."""
        with self._watch.timing("solve"):
            for name, strategy in self._strategies(what, parent):
                if solution := self._logged(name, strategy):
                    return solution
        raise self.failure(what)

    def rough(self, downhill: bool = False) -> Economy | None:
        """A near solution from one quick try, unverified, for a step of a longer search. It is never shown."""
        system, outcome = self._try(
            self._problem, self._economy, lambda system: Newton(system).approach(system.start, downhill)
        )
        return with_values(self._economy, system.tables(outcome.x)) if outcome.converged else None

    def _logged(self, name: str, strategy: _Strategy) -> Solution | None:
        _log.info("trying %s", name)
        self.tried.append(name)
        self._reason = ""
        if solution := strategy():
            _log.info("solved, with a residual of %.2g", solution.residual)
        else:
            _log.info("%s gave way: %s", name, self._reason or "it reached no solution")
        return solution

    def _strategies(self, what: str, parent: Economy | None) -> Iterator[tuple[str, _Strategy]]:
        """The strategies with their names, from the quickest to the most patient."""
        economy, method = self.with_responses(), self._method
        by_default = method is by_newton

        def running(one: _Method, plain: bool = False) -> _Strategy:
            return lambda: self._final(economy, one, plain)

        yield self._name, running(partial(by_newton, patient=False) if by_default else method)
        if by_default:
            yield "steps in the aggregates alone", running(solve_nested)
        from hfdsl.solve.diagnosis.choke_prices import may_choke

        if may_choke(economy):
            yield "a corner at zero for the quantities", lambda: self._with_choking(what)
        if by_default:
            yield "steps that each lower the errors", running(by_descent)
            yield "Levenberg-Marquardt steps", self._within_limit(running(by_damping))
        yield self._name + _PLAIN, running(method, plain=True)
        if cold := afresh(self._problem, self._economy):
            yield "a start from all ones", lambda: self._final(cold, method)
        if by_default and economy.model.cutoff_movers and self._size <= LARGEST_PUSHED:
            yield "starts with other cutoffs", self._within_limit(running(from_other_cutoffs, plain=True))
        from hfdsl.solve.diagnosis.diagnose import Diagnosis

        _log.info("looking for a cause")
        if cause := Diagnosis(self._problem, economy, what).hopeless():
            raise cause
        homotopy = by_homotopy if by_default else by_ipopt_homotopy
        self._loose = self._loose or self._always_loose()

        def starting(start: Callable[[], Economy | None]) -> _Strategy:
            return lambda: (self._final(near, method) or self._final(near, homotopy)) if (near := start()) else None

        patient: list[tuple[str, _Strategy, bool]] = [
            ("one block of equations after another", running(by_blocks), by_default),
            ("a homotopy", running(homotopy), True),
            ("a homotopy" + _PLAIN, running(homotopy, plain=True), True),
            ("continuation from the parent scenario", starting(lambda: self._along(parent)), parent is not None),
            ("continuation from equal firms", starting(lambda: self._along(None)), True),
            ("a start from monopolistic conduct", starting(self._from_monopolistic), bool(economy.model.markets)),
            ("a homotopy from all ones", lambda: self._final(cold, homotopy) if cold else None, cold is not None),
            ("starts far off", lambda: self._from_far(economy), by_default and self._size <= LARGEST_PUSHED),
            ("scattered starts", running(from_scattered_starts, plain=True), by_default),
            ("IPOPT", running(by_ipopt, plain=True), self._solver == "auto" and self._size <= _LARGEST_FOR_IPOPT),
        ]
        for name, strategy, applies in patient:
            if applies and self._loose is None:
                yield name, self._within_limit(strategy)

    def _within_limit(self, strategy: _Strategy) -> _Strategy:
        def run() -> Solution | None:
            solution, is_spent = limited(self._size, strategy)
            self._reason = "it made no progress for too long" if is_spent else self._reason
            return solution

        return run

    def _try(self, problem: Problem, economy: Economy, method: _Method, plain: bool = False) -> tuple[System, Outcome]:
        """A `plain` system presumes no signs and keeps every unknown."""
        known, system = self._systems.get(plain, (None, None))
        if system is None or known is not economy or problem is not self._problem:
            spend(_COMPILING + 10 * self._size)
            with self._watch.timing("read"):
                grounding = ground(problem, economy)
            with self._watch.timing("compile"):
                system = build(grounding, bold=not plain, reduced=not plain)
            if problem is self._problem and system.size <= _LARGEST_KEPT:
                self._systems[plain] = economy, system
        self._size = system.size
        outcome = method(system)
        self._reason = outcome.reason
        return system, outcome

    def _final(self, economy: Economy, method: _Method, plain: bool = False) -> Solution | None:
        system, outcome = self._try(self._problem, economy, method, plain)
        if outcome.converged or not system.size:
            tables = system.tables(outcome.x)
            if any(np.isnan(table.values).any() for table in tables.values()):
                # What was substituted away is in no residual, so that it can have no value while all of them hold.
                self._closest = self._closest or Miss(np.inf, self._problem.equations[0])
                return None
            try:
                solved = with_values(economy, tables)
                for name in tables:
                    solved.table(name)
            except ModelError as error:
                raise SolveError(f"the fit leaves the model's domain: {error.message}", error.span) from None
            miss = worst_miss(self._problem, solved)
            if miss.error <= LIMIT:
                return Solution(solved, miss.error)
            self._reason = "its answer fails the equations as written"
        elif outcome.loose is not None:
            self._loose = self._loose or loose_at(system, outcome.loose, self._problem)
            self._reason = f"the equations hold, but do not determine {self._loose.label}"
            return None
        else:
            miss = miss_at(system, outcome.point.errors)
        if self._closest is None or miss.error < self._closest.error:
            self._closest = miss
        return None

    def with_responses(self) -> Economy:
        """Starts a market's price responses from their own linear equations. At zero, no firm would seem to have a best price."""
        economy = self._economy
        responses = {name: x for name, x in self._problem.unknowns.items() if is_response(x)}
        if not responses:
            return economy
        origins = {x.origin for x in responses.values()}
        part = Problem(tuple(x for x in self._problem.equations if x.origin in origins), responses)
        tables = self._step(part, at_start(self._problem, economy))
        return with_values(economy, tables) if tables else economy

    def _with_choking(self, what: str) -> Solution | None:
        """Raises the error if some firm would sell nothing, and no solution in which all sell is near."""
        from hfdsl.solve.diagnosis.choke_prices import with_choking

        found = with_choking(self._economy, self._tools, self._calibration, what)
        if not isinstance(found, SolveError):
            return self._final(found, self._method) if found else None
        if solution := self._final(self.with_responses(), by_descent):
            return solution
        raise found

    def _always_loose(self) -> Loose | None:
        """What the equations leave free at every point, if anything. No patience would then find a single solution."""
        system, outcome = self._try(self._problem, self._economy, everywhere_singular, plain=True)
        return None if outcome.loose is None else loose_at(system, outcome.loose, self._problem)

    def _step(self, problem: Problem, economy: Economy) -> dict | None:
        """The unknowns of an economy on the way, which need no verifying."""
        for plain in (False, True):
            try:
                system, outcome = self._try(problem, economy, self._method, plain)
            except ModelError:
                return None
            if outcome.converged:
                return system.tables(outcome.x)
        return None

    def _along(self, parent: Economy | None) -> Economy | None:
        """Continues from the parent's parameters, or from equal firms."""
        path = Path(self._problem, self._economy, parent)
        first = self._step(self._problem, path.at(0)) if path.moves else None
        if first is None:
            return None
        last = follow(
            first, lambda tables, at: self._step(self._problem, with_values(path.at(at), tables)), attempts=30
        )
        return with_values(self._economy, last) if last else None

    def _from_monopolistic(self) -> Economy | None:
        try:
            easier = self._economy.with_changes(model=self._tools.monopolistic(self._economy.model))
        except ModelError:
            return None
        if self._is_part or easier.model is self._economy.model:
            return None
        tables = self._step(pose(easier, self._calibration), easier)
        return (
            with_values(self._economy, {x: tables[x] for x in tables if x in self._problem.unknowns})
            if tables
            else None
        )

    def _from_far(self, economy: Economy) -> Solution | None:
        """Far off, a factor has one sign in every row. It is then taken in logs, and no step can cross to another root."""
        for start in pushed(self._problem, economy):
            renew()
            with suppress(ModelError):
                if found := self._final(start, from_far):
                    return found
            # What looks free from so far off need not be.
            self._loose = None
        return None

    def failure(self, what: str) -> SolveError:
        from hfdsl.solve.diagnosis.diagnose import Diagnosis

        diagnosis = Diagnosis(self._problem, self._economy, what)
        if cause := diagnosis.after_failure(self._loose is not None):
            return cause
        if self._loose is not None:
            return undetermined(self._loose, what)
        assert self._closest
        return unsolved(self._closest, self._economy, what, self.tried)


def afresh(problem: Problem, economy: Economy) -> Economy | None:
    """Forgets a parent's solution, which a large change can make a worse start than none, and any `start`."""
    known = [name for name, x in problem.unknowns.items() if x.role == "var" and name in economy.given]
    blank = dict.fromkeys(economy.model.started & problem.unknowns.keys(), np.array(np.nan))
    return economy.with_changes(blank, restored=known) if known or blank else None
