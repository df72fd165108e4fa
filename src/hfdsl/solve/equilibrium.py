"""Finds an equilibrium with no starting values, by trying ever more patient methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..compile.build import at_start, build, ground, with_values
from ..compile.problem import Problem, pose
from ..compile.system import System
from ..data.economy import Economy
from ..derive.tangents import is_response
from ..errors import ModelError, SolveError
from ..model.checked import Calibration, Model
from ..stopwatch import Stopwatch
from .ipopt import Ipopt
from .nested import solve_nested
from .newton import Newton, Outcome, follow
from .ordering import solve_in_order
from .paths import Path
from .scattering import pushed
from .verify import LIMIT, Miss, worst_miss

SOLVERS = ("auto", "newton", "ipopt")
# Past this size IPOPT is too slow to be worth trying unasked.
_LARGEST_FOR_IPOPT = 3_000
_SCATTERED_STARTS = 4
_LARGEST_PUSHED = 3_000

_Method = Callable[[System], Outcome]


@dataclass(frozen=True)
class Solution:
    economy: Economy
    residual: float
    notes: tuple[str, ...] = ()
    # The largest relative gain that the deviation check found, or None if no decision maker was checked.
    deviation: float | None = None


def _newton(system: System, patient: bool = True) -> Outcome:
    in_order = solve_in_order(system) if system.condensed else None
    return in_order or Newton(system).solve(system.start, patient=patient)


def _damped(system: System) -> Outcome:
    from .damping import solve_damped

    return solve_damped(system)


def _downhill(system: System) -> Outcome:
    """Full steps can go round in a circle in a sector with one dominant firm."""
    return Newton(system).solve(system.start, downhill=True)


def _homotopy(system: System) -> Outcome:
    return Newton(system).homotopy(system.start)


def _ipopt(system: System) -> Outcome:
    return Ipopt(system, iterations=150).solve(system.start)


def _ipopt_homotopy(system: System) -> Outcome:
    return Ipopt(system, iterations=12).homotopy(system.start)


def _scattered(system: System) -> Outcome:
    """Starts off the symmetric point, where the Jacobian may be singular or an equation undefined."""
    newton, random = Newton(system), np.random.default_rng(0)
    sizes = [unknown.size for unknown in system.graph.unknowns]
    for spread in np.geomspace(0.3, 10, _SCATTERED_STARTS).repeat(3 if system.size < 5000 else 1):
        shift = spread * np.repeat(random.normal(size=len(sizes)), sizes) + 0.1 * random.normal(size=system.size)
        if (outcome := newton.solve(system.start + shift)).converged or outcome.loose is not None:
            break
    return outcome


def _everywhere_singular(system: System) -> Outcome:
    newton, random = Newton(system), np.random.default_rng(0)
    for spread in (0.1, 0.3, 1, 1):
        point = system.evaluate(system.start + spread * random.normal(size=system.size))
        outcome = newton.judged(replace(point, residuals=np.zeros(system.size)))
        # Equations in levels can be too badly scaled, this far from a solution, for the test to mean anything.
        if outcome.converged or not np.isfinite(point.errors).all() or np.ptp(np.log10(point.scales)) > 3:
            return Outcome(point, False)
    return outcome


@dataclass(frozen=True)
class Tools:
    """`monopolistic` gives a derived model's variant in which every firm is small. `progress` is told what is being solved, and how much of it is done."""

    solver: str
    watch: Stopwatch
    monopolistic: Callable[[Model], Model]
    progress: Callable[[str, float], None]


class Search:
    """The search for one problem's solution."""

    def __init__(
        self, economy: Economy, tools: Tools, calibration: Calibration | None = None, part: Problem | None = None
    ) -> None:
        self._economy, self._calibration, self._is_part = economy, calibration, part is not None
        self._solver, self._watch, self._monopolistic = tools.solver, tools.watch, tools.monopolistic
        with self._watch.timing("compile"):
            self._problem = part or pose(economy, calibration)
        self._method = _ipopt if tools.solver == "ipopt" else _newton
        self._closest: Miss | None = None
        self._loose: str | None = None
        self._size = 0

    def quickly(self, plain: bool = False) -> Solution | None:
        with self._watch.timing("solve"):
            return self._final(self._with_responses(self._economy), self._method, plain)

    def briefly(self) -> Solution | None:
        """A few full steps from a point that should be close."""
        return self._final(self._economy, lambda system: Newton(system).solve(system.start, iterations=5))

    def run(self, what: str, parent: Economy | None = None) -> Solution:
        """`parent` is a solved economy with other parameters, if there is one."""
        with self._watch.timing("solve"):
            for solution in self._attempts(what, parent):
                if solution:
                    return solution
        raise self._failure(what)

    def rough(self, downhill: bool = False) -> Economy | None:
        """A near solution from one quick try, unverified, for a step of a longer search. It is never shown."""
        system, outcome = self._try(
            self._problem, self._economy, lambda system: Newton(system).approach(system.start, downhill)
        )
        return with_values(self._economy, system.tables(outcome.x)) if outcome.converged else None

    def _attempts(self, what: str, parent: Economy | None) -> Iterator[Solution | None]:
        economy, method = self._with_responses(self._economy), self._method
        quick = (partial(_newton, patient=False), solve_nested, _downhill, _damped) if method is _newton else (method,)
        yield from (self._final(economy, one) for one in quick)
        yield self._final(economy, method, plain=True)
        if afresh := self._afresh():
            yield self._final(afresh, method)
        from .diagnosis.verdicts import Diagnosis

        if cause := Diagnosis(self._problem, economy, what).hopeless():
            raise cause
        homotopy = _homotopy if method is _newton else _ipopt_homotopy
        self._loose = self._loose or self._always_loose()
        if self._loose is None:
            yield self._final(economy, homotopy)
        if self._loose is None:
            yield self._final(economy, homotopy, plain=True)
        starts = [lambda: self._along(None), self._from_monopolistic, self._afresh]
        for start in [lambda: self._along(parent), *starts] if parent else starts:
            if self._loose is None and (near := start()):
                yield self._final(near, method)
                yield self._final(near, homotopy)
        if method is _newton and self._loose is None and self._size <= _LARGEST_PUSHED:
            yield from self._from_far(economy)
        if method is _newton and self._loose is None:
            yield self._final(economy, _scattered, plain=True)
        if self._solver == "auto" and self._loose is None and self._size <= _LARGEST_FOR_IPOPT:
            yield self._final(economy, _ipopt, plain=True)

    def _try(self, problem: Problem, economy: Economy, method: _Method, plain: bool = False) -> tuple[System, Outcome]:
        """A `plain` system presumes no signs and keeps every unknown."""
        with self._watch.timing("read"):
            grounding = ground(problem, economy)
        with self._watch.timing("compile"):
            system = build(grounding, bold=not plain, reduced=not plain)
        self._size = system.size
        return system, method(system)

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
        elif outcome.loose is not None:
            self._loose = self._loose or _column_name(system, outcome.loose)
            return None
        else:
            errors = outcome.point.errors
            residual, row = system.residual_at(int(errors.argmax()))
            miss = Miss(float(errors.max()), residual.equation, row)
        if self._closest is None or miss.error < self._closest.error:
            self._closest = miss
        return None

    def _with_responses(self, economy: Economy) -> Economy:
        """Starts a market's price responses from their own linear equations. At zero, no firm would seem to have a best price."""
        responses = {name: x for name, x in self._problem.unknowns.items() if is_response(x)}
        if not responses:
            return economy
        origins = {x.origin for x in responses.values()}
        part = Problem(tuple(x for x in self._problem.equations if x.origin in origins), responses)
        tables = self._step(part, at_start(self._problem, economy))
        return with_values(economy, tables) if tables else economy

    def _always_loose(self) -> str | None:
        """What the equations leave free at every point, if anything. No patience would then find a single solution."""
        system, outcome = self._try(self._problem, self._economy, _everywhere_singular, plain=True)
        return None if outcome.loose is None else _column_name(system, outcome.loose)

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
            easier = self._economy.changed(model=self._monopolistic(self._economy.model))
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

    def _from_far(self, economy: Economy) -> Iterator[Solution | None]:
        """Far off, a factor has one sign in every row. It is then taken in logs, and no step can cross to another root."""
        for start in pushed(self._problem, economy):
            with suppress(ModelError):
                yield self._final(start, lambda system: Newton(system).refine(system.evaluate(system.start), 100))
            # What looks free from so far off need not be.
            self._loose = None

    def _afresh(self) -> Economy | None:
        """Forgets a parent's solution, which a large change can make a worse start than none."""
        known = [name for name, x in self._problem.unknowns.items() if x.role == "var" and name in self._economy.given]
        return self._economy.changed(restored=known) if known else None

    def _failure(self, what: str) -> SolveError:
        from .diagnosis.verdicts import Diagnosis

        if cause := Diagnosis(self._problem, self._economy, what).after_failure(self._loose is not None):
            return cause
        if self._loose is not None:
            hint = (
                "It may be at its bound to within rounding, or run off to infinity. If not, a numeraire may be missing,\n"
                "or one equation may follow from the others (Walras' law)."
            )
            name = self._loose.split(" ")[0].strip("`")
            span = self._problem.unknowns[name].origin.span if name in self._problem.unknowns else None
            return SolveError(
                f"no single solution for {what}: the equations do not determine {self._loose}", span, hint
            )
        assert self._closest and self._closest.equation
        miss, origin = self._closest, self._closest.equation.origin
        place = self._economy.evaluator(self._closest.equation.domain).describe(miss.row)
        state = (
            f"is furthest from holding{place} (relative error {miss.error:.2g})"
            if np.isfinite(miss.error)
            else f"has no value{place}"
        )
        hint = "The model may have no equilibrium at these parameters. Check this equation, and the bounds of its variables."
        return SolveError(f"no solution found for {what}: {origin.label} {state}", origin.span, hint)


def _column_name(system: System, column: int) -> str:
    for unknown in system.graph.unknowns:
        if 0 <= (row := column - system.offsets[unknown]) < unknown.size:
            return f"`{unknown.name}`{unknown.coordinates.cells.describe(row)}"
    return "every unknown"
