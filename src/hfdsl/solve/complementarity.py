"""Solves a problem with complementarities: finds which inequalities bind, and then has those hold exactly."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..compile.build import build, ground, with_values
from ..compile.problem import Problem, pose
from ..data.cells import Array, Need
from ..data.economy import Economy
from ..data.table import Table
from ..derive.block import always_sells
from ..derive.complementarity import SMOOTHING, binding_name, gap_name, variable_of
from ..errors import ModelError, SolveError
from ..model.checked import Calibration, Complementarity
from ..model.magnitude import magnitude
from ..model.rewrite import names
from ..model.terms import Op, Ref
from .equilibrium import Search, Solution, Tools, afresh
from .interior import End, Gaps, SmoothingNewton
from .verify import LIMIT, beside_zero, worst_miss

_MOST_SWAPS = 8
_log = logging.getLogger(__name__)

# For each complementarity, the rows in which its first inequality holds with equality.
_Binding = dict[Complementarity, Array]


def search_for(
    economy: Economy, tools: Tools, calibration: Calibration | None = None, part: Problem | None = None
) -> Search | InequalitySearch:
    """The kind of search that the problem calls for."""
    if economy.model.complementarities:
        with tools.watch.timing("compile"):
            problem = part or pose(economy, calibration)
        if any(gap_name(pair, 0) in problem.unknowns for pair in economy.model.complementarities):
            return InequalitySearch(economy, tools, calibration, problem)
    return Search(economy, tools, calibration, part)


class InequalitySearch:
    """The search for the solution of a problem with complementarities. It has the methods of `Search`."""

    def __init__(self, economy: Economy, tools: Tools, calibration: Calibration | None, problem: Problem) -> None:
        self._tools, self._calibration, self._problem = tools, calibration, problem
        self._pairs = [x for x in economy.model.complementarities if gap_name(x, 0) in problem.unknowns]
        self._gaps = frozenset(gap_name(pair, side) for pair in self._pairs for side in (0, 1))
        # Where a quantity can fall to zero, the factor of its demand that vanishes with it keeps no sign.
        quantities = {x.quantity.target for x in economy.model.markets if not always_sells(x, economy.model)}
        variables = (variable_of(pair, 0, economy.model) for pair in self._pairs)
        self._chokes = any(x is not None and x.target in quantities for x in variables)
        self._loose: Search | None = None
        self._economy = economy.changed(restored=[*self._gaps, *map(binding_name, self._pairs)])

    def rough(self, downhill: bool = False) -> Economy | None:
        """A near solution from one quick try, unverified, for a step of a longer search. It is never shown."""
        ends = (self._smoothed(self._economy, plain=plain) for plain in (self._chokes, not self._chokes))
        return next((near for near, _, end in ends if end.is_near), None)

    def quickly(self, plain: bool = False) -> Solution | None:
        near, binding, end = self._smoothed(self._economy, plain=plain)
        return self._finished(near, binding, end) if end.is_near else None

    briefly = quickly

    def run(self, what: str, parent: Economy | None = None) -> Solution:
        with self._tools.watch.timing("solve"):
            for near, binding, end in self._attempts(what, parent):
                if end.is_near and (solution := self._finished(near, binding, end)):
                    return solution
        if self._loose:
            raise self._loose.failure(what)
        message = f"no solution found for {what}: it stays unclear where {self._pairs[0].origin.label} binds"
        hint = (
            "Tried: Newton's method with the inequalities smoothed, from several starts, and with guesses at which of them bind.\n"
            "Check the direction of each inequality, and that they can all hold together."
        )
        raise SolveError(message, self._pairs[0].origin.span, hint)

    def _attempts(self, what: str, parent: Economy | None) -> Iterator[tuple[Economy, _Binding, End]]:
        economy = self._economy
        yield (first := self._smoothed(economy, plain=self._chokes))
        yield self._smoothed(economy, plain=not self._chokes)
        if cold := afresh(self._problem, economy):
            yield self._smoothed(cold, plain=self._chokes)
        yield self._smoothed(cold or economy, patient=True)
        yield self._smoothed(cold or economy, patient=True, plain=True)
        _log.info("trying a guess at which inequalities bind")
        yield economy, first[1], replace(first[2], is_near=True, is_exact=False)
        # With the product of the gaps fixed, the problem is one of equations alone, and all their methods apply.
        _log.info("trying the inequalities with a fixed smoothing")
        fixed = {SMOOTHING: np.array(1e-6)}
        search = self._search(economy.changed(fixed))
        yield self._smoothed(search.run(what, parent and parent.changed(fixed)).economy, patient=True)

    def _search(self, economy: Economy) -> Search:
        return Search(economy, self._tools, self._calibration, self._problem)

    def _smoothed(self, start: Economy, patient: bool = False, plain: bool = False) -> tuple[Economy, _Binding, End]:
        """The economy where the smoothing Newton method ends, with its inequalities set to bind as they do there."""
        name = (
            "Newton's method with the inequalities smoothed" + ", slowly" * patient + ", with no presumed signs" * plain
        )
        _log.info("trying %s", name)
        watch = self._tools.watch
        with watch.timing("read"):
            economy, closed = self._with_gaps(start.changed({SMOOTHING: np.array(1.0)}))
            economy = self._search(economy).with_responses()
            grounding = ground(self._problem, economy)
        with watch.timing("compile"):
            system = build(grounding, bold=not plain, gaps=self._gaps)
        unknowns = {x.name: x for x in system.graph.unknowns}
        pairs = [x for x in self._pairs if gap_name(x, 0) in unknowns]
        if not pairs:
            return self._bound(start, {}), {}, End(system.start, np.zeros(0, bool), True, False)
        gaps = [
            Gaps(
                (unknowns[gap_name(pair, 0)], unknowns[gap_name(pair, 1)]),
                (variable_of(pair, 0, economy.model) is not None, variable_of(pair, 1, economy.model) is not None),
                next(
                    x
                    for x in self._problem.equations
                    if x.right == Ref(SMOOTHING) and gap_name(pair, 0) in names(x.left)
                ),
            )
            for pair in pairs
        ]
        end = SmoothingNewton(system, gaps, patient).solve(np.hstack([closed[pair] for pair in pairs]))
        if not end.is_near:
            _log.info("%s gave way: %s", name, end.reason)
        splits = np.cumsum([x.unknowns[0].size for x in gaps])[:-1]
        binding = dict(zip(pairs, np.split(end.first_binds, splits), strict=True))
        tables = {name: x for name, x in system.tables(end.x).items() if name not in self._gaps}
        try:
            return self._bound(with_values(start, tables), binding), binding, end
        except ModelError:
            return start, binding, replace(end, is_near=False)

    def _with_gaps(self, economy: Economy) -> tuple[Economy, _Binding]:
        """Starts each gap that is a variable at that variable's value, and says where that is zero."""
        given, closed = {}, {}
        for pair in self._pairs:
            cells = economy.cells(economy.model.domain_of(gap_name(pair, 0)))
            closed[pair] = np.zeros((2, cells.size), bool)
            for side, (larger, smaller) in enumerate(pair.sides):
                if variable_of(pair, side, economy.model) is not None:
                    values = economy.evaluator(pair.domain, Need.NONE).numbers(larger - smaller)
                    given[gap_name(pair, side)], closed[pair][side] = Table(cells, values), values <= 0
        return economy.changed(given), closed

    def _bound(self, economy: Economy, binding: _Binding) -> Economy:
        given = {binding_name(pair): Table(economy.cells(pair.domain), 1.0 * binds) for pair, binds in binding.items()}
        return economy.changed({**given, SMOOTHING: np.array(0.0)})

    def _finished(self, near: Economy, binding: _Binding, end: End) -> Solution | None:
        """Solves with the binding inequalities as equations. Where the other one of a pair then fails, the two swap."""
        if end.is_exact and self._tools.solver != "ipopt":
            miss = worst_miss(self._problem, near)
            if miss.error <= LIMIT and not any(self._failing(pair, near).any() for pair in binding):
                _log.info("solved, with a residual of %.2g", miss.error)
                return Solution(near, miss.error)
        seen = set()
        for _ in range(_MOST_SWAPS):
            _log.info("solving with the inequalities that bind as equations")
            search = self._search(self._bound(near, binding))
            solution = search.quickly() or (None if end.reason else search.quickly(plain=True))
            if solution is None and not end.reason and search.is_loose:
                self._loose = search
            if solution is None:
                return None
            failing = {pair: self._failing(pair, solution.economy) for pair in binding}
            if not any(rows.any() for rows in failing.values()):
                return solution
            binding = {pair: binds ^ failing[pair] for pair, binds in binding.items()}
            if (signature := np.concatenate([*binding.values()]).tobytes()) in seen:
                break
            seen.add(signature)
        return None

    def _failing(self, pair: Complementarity, economy: Economy) -> Array:
        holds = _holding(pair, economy)
        if np.isnan(holds).any() and (near := beside_zero(self._problem, economy)):
            holds = np.where(np.isnan(holds), _holding(pair, near), holds)
        return (holds != 1).any(axis=0)


def _holding(pair: Complementarity, economy: Economy) -> Array:
    with pair.origin.blamed():
        evaluator = economy.evaluator(pair.domain)
        tests = (Op(">=", a - b, -LIMIT * (magnitude(a) + magnitude(b)) - 1e-14) for a, b in pair.sides)
        return np.array([evaluator.numbers(test) for test in tests])
