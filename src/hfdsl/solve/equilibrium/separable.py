"""Finds years or sectors that no equation links, and solves them a batch at a time."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, with_rows_replaced
from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.separability import find_matching_index, is_separable_by
from hfdsl.model.ir.nodes import Index, IndexLetter, Key, Op
from hfdsl.model.ir.rewrite import letters_in_index
from hfdsl.model.ir.statements import Domain
from .search import EquationSearch, Solution, SolverContext

# Batches are this large where they can be: smaller ones spend their time compiling, and larger ones run out of cache.
UNKNOWNS_PER_BATCH = 150_000
_log = logging.getLogger(__name__)


class SeparableProblem:
    """Splits a problem by the elements of the largest set, such as years, whose elements no equation links.

    Attributes:
        sizes: The number of unknowns of each element of that set. If there is no such set, it is a single zero.
    """

    def __init__(self, problem: Problem, economy: Economy) -> None:
        self._problem, self._model = problem, economy.model
        self._letter: IndexLetter | None = None
        self.sizes, unknowns = np.zeros(1, int), problem.unknowns
        for set_name in sorted(self._model.sets, key=lambda name: -len(economy.elements(name))):
            letter = IndexLetter("#", set_name)
            indices = (find_matching_index(x.domain.letters, letter, self._model) for x in problem.statements)
            if all(indices) and unknowns and is_separable_by(letter, problem.equations, unknowns, self._model):
                self._letter, self.sizes = letter, np.zeros(len(economy.elements(set_name)), int)
                for unknown in unknowns.values():
                    elements = economy.evaluator(unknown.domain).positions(self._splitting_index(unknown.domain))
                    self.sizes += np.bincount(elements, minlength=len(self.sizes))
                break

    def batches(self) -> list[range]:
        """Returns the batches: ranges of neighbouring elements that together have a good number of unknowns."""
        batch_of_element = (np.cumsum(self.sizes) - self.sizes) // UNKNOWNS_PER_BATCH
        firsts = np.flatnonzero(np.diff(batch_of_element, prepend=-1)).tolist()
        return [range(first, stop) for first, stop in pairwise([*firsts, len(self.sizes)])]

    def subproblem(self, elements: range) -> Problem:
        """Returns the problem with only the equations' rows and unknowns' cells that belong to these elements."""
        if len(elements) == len(self.sizes):
            return self._problem
        equations = tuple(replace(x, domain=self._restrict(x.domain, elements)) for x in self._problem.equations)
        # An unknown keeps the order of its letters, since references to it give their indices in that order.
        unknowns = {
            name: replace(x, domain=replace(self._restrict(x.domain, elements), letters=x.domain.letters))
            for name, x in self._problem.unknowns.items()
        }
        return Problem(equations, unknowns)

    def _splitting_index(self, domain: Domain) -> Index:
        """Returns the index, one of the domain's letters or an ancestor of one, that runs over the splitting set."""
        index = find_matching_index(domain.letters, self._letter, self._model) if self._letter else None
        assert index
        return index

    def _restrict(self, domain: Domain, elements: range) -> Domain:
        """Returns the domain with only the rows that belong to these elements of the splitting set."""
        index = self._splitting_index(domain)
        position = Op("position", Key(index))
        # With the splitting letter first, the other elements' rows are never built.
        letters = sorted(domain.letters, key=lambda letter: letter not in letters_in_index(index))
        is_in_batch = Op(">=", position, elements.start), Op("<", position, elements.stop)
        return Domain(tuple(letters)).with_conditions(*is_in_batch, *domain.conditions)


def solve_in_parts(
    economy: Economy,
    problem: Problem,
    new_search: Callable[[Economy, Problem | None], EquationSearch],
    context: SolverContext,
    subject: str,
    parent: Economy | None,
) -> Solution:
    """Solves a problem in batches of years or sectors that no equation links, or as a whole if there are none.

    A batch of several elements gets one try and is halved if that fails, so that one hard year holds up no other.
    A single element gets every strategy, with `parent` as the origin for continuation, and if they all fail this
    raises a SolveError about `subject`. `new_search` makes the search for a subproblem, or given None for the whole.
    """
    with context.stopwatch.timing("compile"):
        split = SeparableProblem(problem, economy)
    batches, residual = split.batches(), 0.0
    solved: dict[str, Table] = {}
    while batches:
        elements = batches.pop(0)
        context.progress(subject, elements.start / len(split.sizes))
        is_whole, subproblem = len(elements) == len(split.sizes), split.subproblem(elements)
        if not is_whole:
            _log.info("solving parts %d to %d of %d apart", elements.start + 1, elements.stop, len(split.sizes))
        # Each batch has its own copy of the economy, so that what it memoizes is freed with it.
        search = new_search(economy, None) if is_whole else new_search(economy.with_changes(), subproblem)
        solution = search.solve(subject, parent) if len(elements) == 1 else search.solve_once()
        if solution is None:
            half = len(elements) // 2
            batches[:0] = elements[:half], elements[half:]
            continue
        if is_whole:
            return solution
        residual = max(residual, solution.residual)
        for name, unknown in subproblem.unknowns.items():
            table = solution.economy.table(name)
            rows = table.cells.match(solution.economy.cells(unknown.domain))
            solved[name] = with_rows_replaced(solved.get(name, table), rows, table.values[rows])
    solved = {name: table.on(economy.cells(problem.unknowns[name].domain)) for name, table in solved.items()}
    return Solution(with_unknown_values(economy, solved), residual)
