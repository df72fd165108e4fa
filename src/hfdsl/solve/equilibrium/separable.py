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

# A batch has its own rows to find and to compile, where the whole problem shares those of the model's tables. So only
# memory is a reason for batches, and one of this size takes about a gigabyte.
UNKNOWNS_PER_BATCH = 5_000_000
_log = logging.getLogger(__name__)


class SeparableProblem:
    """Splits a problem into independent parts, one for each element of a set such as the years.

    The splitting set is the largest set for which no equation links the unknowns of two different elements.

    Attributes:
        sizes: The number of unknowns of each element of the splitting set. It is `[0]` if no set qualifies.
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
        """Groups the splitting set's elements into consecutive ranges of about `UNKNOWNS_PER_BATCH` unknowns each."""
        batch_of_element = (np.cumsum(self.sizes) - self.sizes) // UNKNOWNS_PER_BATCH
        firsts = np.flatnonzero(np.diff(batch_of_element, prepend=-1)).tolist()
        return [range(first, stop) for first, stop in pairwise([*firsts, len(self.sizes)])]

    def subproblem(self, elements: range) -> Problem:
        """Returns the problem cut down to the equations and unknowns of these `elements` of the splitting set."""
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
        """Returns the index that gives, for each row of `domain`, the row's element of the splitting set.

        It is one of the domain's index letters or an ancestor of one, such as the sector to which firm `i` belongs.
        """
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

    A batch of several elements gets one quick try, and is split in two if that fails. So the slow strategies run only
    on the single years or sectors that need them.

    Args:
        economy: The model with its data and starting values.
        problem: The equations and unknowns to solve.
        new_search: Makes the search for an economy and a subproblem. None as the subproblem means the whole problem.
        context: The stopwatch and progress callback to report to.
        subject: The phrase by which messages name this economy.
        parent: A solved economy from which continuation may start, or None.

    Raises:
        SolveError: Every strategy failed on a single element, or on a problem that cannot be split.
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
