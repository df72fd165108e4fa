"""Finds years or sectors that no equation links, so that they can be solved apart."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, overwritten
from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.separability import coordinate, separates
from hfdsl.model.ir.model import Calibration, Domain
from hfdsl.model.ir.nodes import Index, IndexLetter, Key, Op
from hfdsl.model.ir.rewrite import index_letters
from .search import Search, Solution, SolverContext

# Parts are this large, where they can be: smaller ones spend their time compiling, and larger ones run out of cache.
UNKNOWNS_IN_A_PART = 150_000
_log = logging.getLogger(__name__)


class Split:
    """`sizes` counts the unknowns of each element of the set that the problem splits by."""

    def __init__(self, problem: Problem, economy: Economy) -> None:
        self._problem, self._model = problem, economy.model
        self._by: IndexLetter | None = None
        self.sizes = np.zeros(1, int)
        for name in sorted(self._model.sets, key=lambda name: -len(economy.elements(name))):
            term = IndexLetter("#", name)
            placed = all(coordinate(x.domain.letters, term, self._model) for x in problem.statements)
            if placed and problem.unknowns and separates(term, problem.equations, problem.unknowns, self._model):
                self._by, count = term, len(economy.elements(name))
                places = (
                    economy.evaluator(x.domain).positions(self._place(x.domain)) for x in problem.unknowns.values()
                )
                self.sizes = sum((np.bincount(own, minlength=count) for own in places), np.zeros(count, int))
                break

    def _place(self, domain: Domain) -> Index:
        place = coordinate(domain.letters, self._by, self._model) if self._by else None
        assert place
        return place

    def runs(self) -> list[range]:
        """Neighbouring elements that make a part of a good size together."""
        parts = (np.cumsum(self.sizes) - self.sizes) // UNKNOWNS_IN_A_PART
        firsts = [*np.flatnonzero(np.diff(parts, prepend=-1)).tolist(), len(parts)]
        return [range(first, last) for first, last in zip(firsts, firsts[1:], strict=False)]

    def part(self, elements: range) -> Problem:
        if len(elements) == len(self.sizes):
            return self._problem

        def limited(domain: Domain) -> Domain:
            place = self._place(domain)
            position = Op("position", Key(place))
            # With its letter first, the other elements' rows are never built.
            letters = sorted(domain.letters, key=lambda letter: letter not in index_letters(place))
            return Domain(tuple(letters)).where(
                Op(">=", position, elements.start), Op("<", position, elements.stop), *domain.conditions
            )

        equations = tuple(replace(x, domain=limited(x.domain)) for x in self._problem.equations)
        unknowns = {
            name: replace(x, domain=replace(limited(x.domain), letters=x.domain.letters))
            for name, x in self._problem.unknowns.items()
        }
        return Problem(equations, unknowns)


def solve_in_parts(
    economy: Economy,
    problem: Problem,
    tools: SolverContext,
    calibration: Calibration | None,
    what: str,
    parent: Economy | None,
) -> Solution:
    """Parts that fail together are halved, so that one hard year holds up no other."""
    with tools.watch.timing("compile"):
        split = Split(problem, economy)
    waiting, residual = split.runs(), 0.0
    solved: dict[str, Table] = {}
    while waiting:
        elements = waiting.pop(0)
        tools.progress(what, elements.start / len(split.sizes))
        whole = len(elements) == len(split.sizes)
        # Each part has an economy of its own, so that what it remembers is freed with it.
        part = split.part(elements)
        if not whole:
            _log.info("solving parts %d to %d of %d apart", elements.start + 1, elements.stop, len(split.sizes))
        search = Search(economy if whole else economy.with_changes(), tools, calibration, None if whole else part)
        solution = search.run(what, parent) if len(elements) == 1 else search.quickly()
        if solution is None:
            half = len(elements) // 2
            waiting[:0] = elements[:half], elements[half:]
            continue
        if whole:
            return solution
        residual = max(residual, solution.residual)
        for name, unknown in part.unknowns.items():
            table = solution.economy.table(name)
            rows = table.cells.match(solution.economy.cells(unknown.domain))
            solved[name] = overwritten(solved.get(name, table), rows, table.values[rows])
    solved = {name: table.on(economy.cells(problem.unknowns[name].domain)) for name, table in solved.items()}
    return Solution(with_values(economy, solved), residual)
