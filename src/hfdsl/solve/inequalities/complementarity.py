"""Solves a problem with complementarities: finds which inequalities bind, and then has those hold exactly."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.build import build, ground, with_values
from hfdsl.compile.formulation.problem import Problem, pose
from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.optimality.complementarity import SMOOTHING, binding_name
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Calibration, Complementarity
from hfdsl.solve.diagnosis.failure_messages import what_was_tried
from hfdsl.solve.equilibrium.search import Search, Solution, SolverContext, afresh
from hfdsl.solve.nonlinear.starts import LARGEST_PUSHED, pushed
from hfdsl.solve.nonlinear.verify import LIMIT, worst_miss
from hfdsl.support.array_types import Array
from .bounds import Limits
from .gaps import Inequalities
from .smoothing_newton import SmoothingNewton

_MOST_SWAPS = 8
_FIXED_SMOOTHING = 1e-6
_log = logging.getLogger(__name__)

# For each complementarity, the rows in which its first inequality holds with equality.
_Binding = dict[Complementarity, Array]


@dataclass(frozen=True)
class _Candidate:
    """A point and the inequalities that bind there. Its equations hold roughly if `is_near`, and in full if `is_exact`."""

    economy: Economy
    binding: _Binding
    is_near: bool
    is_exact: bool = False


def search_for(
    economy: Economy, tools: SolverContext, calibration: Calibration | None = None, part: Problem | None = None
) -> AnySearch:
    """The kind of search that the problem calls for."""
    if economy.model.complementarities:
        with tools.watch.timing("compile"):
            problem = part or pose(economy, calibration)
        if Inequalities(problem, economy.model).pairs:
            return InequalitySearch(economy, tools, calibration, problem)
    return Search(economy, tools, calibration, part)


class InequalitySearch:
    """The search for the solution of a problem with complementarities. It has the methods of `Search`."""

    def __init__(
        self, economy: Economy, tools: SolverContext, calibration: Calibration | None, problem: Problem
    ) -> None:
        self._tools, self._calibration, self._problem = tools, calibration, problem
        own = self._inequalities = Inequalities(problem, economy.model)
        self._economy = economy.with_changes(restored=[*own.in_ratios, *map(binding_name, own.pairs)])
        self._limits = Limits(problem, economy.model, own.pairs)
        # A solution with a variable on an open bound. It serves only if no other is found, as where data force a zero.
        self._last_resort: Solution | None = None
        self._tried: list[str] = []
        self._loose: Search | None = None
        self._size = 0
        self._quick: dict[bool, _Candidate] = {}

    def rough(self, downhill: bool = False) -> Economy | None:
        """A solution from a quick try, perhaps unverified, for a step of a longer search. It is never shown.

        A point that is only near will not do, since callers read which inequalities bind, and a tiny gap can pass for a closed one.
        """
        for found in self._quick_candidates():
            if found.is_exact:
                return found.economy
            if solution := self._finished(found):
                return solution.economy
        return self._last_resort.economy if self._last_resort else None

    def quickly(self) -> Solution | None:
        return next((x for candidate in self._quick_candidates() if (x := self._finished(candidate))), None)

    briefly = quickly

    def run(self, what: str, parent: Economy | None = None) -> Solution:
        with self._tools.watch.timing("solve"):
            try:
                solution = next(filter(None, self._attempts(what, parent)), None) or self._last_resort
            except SolveError:
                if not (solution := self._last_resort):
                    raise
        if solution:
            return solution
        if self._loose:
            raise self._loose.failure(what)
        origin = self._inequalities.pairs[0].origin
        message = f"no solution found for {what}: it stays unclear where {origin.label} binds"
        advice = "Check the direction of each inequality, and that they can all hold together."
        raise SolveError(message, origin.span, f"{advice}\n{what_was_tried(self._tried)}")

    def _quick_candidates(self) -> Iterator[_Candidate]:
        for plain in (self._inequalities.chokes, not self._inequalities.chokes):
            if plain not in self._quick:
                self._quick[plain] = self._smoothed(self._economy, plain=plain)
            yield self._quick[plain]

    def _attempts(self, what: str, parent: Economy | None) -> Iterator[Solution | None]:
        economy, chokes = self._economy, self._inequalities.chokes
        if self._tools.from_best_choices:
            self._trying("the inequalities that bind at the start")
            yield self._with_equations(
                _Candidate(economy, {x: _is_tight(x, economy) for x in self._inequalities.pairs}, True)
            )
        yield self.quickly()
        if cold := afresh(self._problem, economy):
            yield self._finished(self._smoothed(cold, plain=chokes))
        for plain in (chokes, not chokes):
            yield self._finished(self._smoothed(cold or economy, patient=True, plain=plain))
        self._trying("a guess at which inequalities bind")
        yield self._with_equations(replace(self._quick[chokes], economy=economy, is_near=False))
        # An objective such as `x * y` is flat at zero, which draws the smoothing there and leaves its budget slack.
        guess = self._quick[chokes].binding
        tight = {pair: np.full(len(rows), not self._limits.is_bound(pair)) for pair, rows in guess.items()}
        if any((tight[pair] != rows).any() for pair, rows in guess.items()):
            self._trying("every constraint binding, and no bound")
            yield self._with_equations(_Candidate(cold or economy, tight, is_near=False))
        if self._size <= LARGEST_PUSHED:
            # At the usual start, a demand may be choked off altogether, and then shows no way to go.
            self._trying("starts far off")
            yield self._from_far()
        # With the product of the gaps fixed, the problem is one of equations alone, and all their strategies apply.
        self._trying("a fixed smoothing")
        fixed = {SMOOTHING: np.array(_FIXED_SMOOTHING)}
        search = self._search(economy.with_changes(fixed))
        search.tried = self._tried
        near = search.run(what, parent and parent.with_changes(fixed)).economy
        yield self._finished(self._smoothed(near, patient=True, plain=chokes))

    def _from_far(self) -> Solution | None:
        for start in pushed(self._problem, self._economy):
            # So far off, the model need not make sense.
            with suppress(ModelError):
                if solution := self._finished(self._smoothed(start, plain=self._inequalities.chokes)):
                    return solution
        return None

    def _trying(self, name: str) -> None:
        _log.info("trying %s", name)
        self._tried.append(name)

    def _search(self, economy: Economy) -> Search:
        return Search(economy, self._tools, self._calibration, self._problem)

    def _smoothed(self, start: Economy, patient: bool = False, plain: bool = False) -> _Candidate:
        """Where the smoothing Newton method ends."""
        name = "slow " * patient + "smoothing of the inequalities" + " with no presumed signs" * plain
        self._trying(name)
        own, watch = self._inequalities, self._tools.watch
        with watch.timing("read"):
            economy, closed = own.started(start.with_changes({SMOOTHING: np.array(1.0)}))
            grounding = ground(self._problem, self._search(economy).with_responses())
        with watch.timing("compile"):
            system = build(grounding, bold=not plain, gaps=own.in_ratios)
        self._size = system.size
        if not (gaps := own.gaps_in(system)):
            return _Candidate(_bound(start, {}), {}, is_near=True)
        end = SmoothingNewton(system, [*gaps.values()], patient).solve(closed)
        if not end.is_near:
            _log.info("%s gave way: %s", name, end.reason)
        splits = np.cumsum([x.unknowns[0].size for x in gaps.values()])[:-1]
        binding = dict(zip(gaps, np.split(end.first_binds, splits), strict=True))
        tables = {name: x for name, x in system.tables(end.x).items() if name not in own.in_ratios}
        try:
            return _Candidate(_bound(with_values(start, tables), binding), binding, end.is_near, end.is_exact)
        except ModelError:
            return _Candidate(start, binding, False)

    def _finished(self, found: _Candidate) -> Solution | None:
        if found.is_exact and self._tools.solver != "ipopt" and not self._limits.is_infinite(found.economy):
            snapped = self._limits.snapped(found.economy, found.binding)
            if solution := self._verified(snapped, found.binding):
                _log.info("solved, with a residual of %.2g", solution.residual)
                # The smoothing keeps off open bounds, unless the data or a binding inequality put a variable there.
                return solution
            if snapped is not found.economy:
                return self._with_equations(found) or self._verified(found.economy, found.binding)
        return self._with_equations(found) if found.is_near else None

    def _verified(self, economy: Economy, binding: _Binding) -> Solution | None:
        miss = worst_miss(self._problem, economy)
        holds = miss.error <= LIMIT and not any(self._inequalities.failing(x, economy).any() for x in binding)
        return Solution(economy, miss.error) if holds else None

    def _accepted(self, solution: Solution, binding: _Binding, start: _Candidate) -> Solution | None:
        """The solution with its variables exactly on their binding bounds, unless one is infinite or on an open bound."""
        if self._limits.is_infinite(solution.economy):
            _log.info("that solution gave way: a variable is infinite")
            return None
        if (snapped := self._limits.snapped(solution.economy, binding)) is not solution.economy:
            solution = self._verified(snapped, binding) or solution
        stranded = self._limits.on_open_bounds(solution.economy)
        if stranded.any() and start.is_near:
            # What was there while the inequalities were still smoothed is forced by the data.
            forced = self._limits.on_open_bounds(start.economy)
            stranded = stranded & ~forced if forced.shape == stranded.shape else stranded
        if stranded.any():
            _log.info("that solution gave way: a variable is on an open bound")
            self._last_resort = self._last_resort or solution
            return None
        return solution

    def _with_equations(self, found: _Candidate) -> Solution | None:
        """Solves with the binding inequalities as equations. Where the other one of a pair then fails, the two swap."""
        binding, seen = found.binding, set()
        for _ in range(_MOST_SWAPS):
            _log.info("solving with the inequalities that bind as equations")
            search = self._search(_bound(found.economy, binding))
            solution = search.quickly() or (search.quickly(plain=True) if found.is_near else None)
            if solution is None:
                self._loose = search if found.is_near and search.is_loose else self._loose
                return None
            failing = {pair: self._inequalities.failing(pair, solution.economy) for pair in binding}
            if not any(rows.any() for rows in failing.values()):
                return self._accepted(solution, binding, found)
            binding = {pair: binds ^ failing[pair] for pair, binds in binding.items()}
            if (signature := np.concatenate([*binding.values()]).tobytes()) in seen:
                break
            seen.add(signature)
        return None


def _is_tight(pair: Complementarity, economy: Economy) -> Array:
    """The rows in which the pair's first inequality holds with equality."""
    rows, (larger, smaller) = economy.evaluator(pair.domain, Need.NONE), pair.sides[0]
    return np.abs(rows.numbers(larger - smaller)) <= 1e-7 * rows.numbers(magnitude(larger) + magnitude(smaller)) + 1e-12


AnySearch = Search | InequalitySearch


def _bound(economy: Economy, binding: _Binding) -> Economy:
    """The economy in which those inequalities are equations."""
    given = {binding_name(pair): Table(economy.cells(pair.domain), 1.0 * binds) for pair, binds in binding.items()}
    return economy.with_changes({**given, SMOOTHING: np.array(0.0)})
