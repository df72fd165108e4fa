"""Finds the over- and under-determined parts of a system, and says what may have caused them.

The parts come from the Dulmage-Mendelsohn decomposition of the pattern of which equation reads which unknown.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.compile.graph.graph import CellGroup, Graph
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, pluralize, quote_names
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Equation, Maximization
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import BoolArray, IntArray
from .messages import LabelledRows, describe_rows, label_equations, label_unknowns

# Testing whether an equation is redundant compiles and solves the model, which delays the error that the user awaits.
_MAX_REDUNDANCY_TRIALS = 4


@dataclass(frozen=True)
class UnbalancedPart:
    """The over-determined or the under-determined part of a system. As text, it is a sentence for an error's hint.

    Attributes:
        equations: The part's equations.
        unknowns: The part's unknowns.
        excess: How many more equations than unknowns it has. This is negative if it is under-determined.
        is_whole_system: Whether it has every equation and unknown, so that naming them would not help.
    """

    equations: list[LabelledRows]
    unknowns: list[LabelledRows]
    excess: int
    is_whole_system: bool

    def __str__(self) -> str:
        equations, unknowns = describe_rows(self.equations), describe_rows(self.unknowns)
        amount = pluralize(abs(self.excess), "equation")
        if self.excess > 0:
            available = f"only {unknowns}" if self.unknowns else "no unknown"
            return f"Over-determined, by {amount}: {equations}, with {available} to solve for."
        where = f"only in {equations}" if self.equations else "in no equation"
        return f"Under-determined, by {amount}: {unknowns}, {where}."


def find_unbalanced_parts(graph: Graph, problem: Problem, economy: Economy) -> list[UnbalancedPart]:
    """Returns the over-determined part of a compiled problem and then its under-determined part, where they exist.

    The graph must have no unknown substituted away.
    """
    incidence = _incidence_matrix(graph)
    sum_count = sum(total.size for total in graph.totals)
    equation_count, unknown_count = (size - sum_count for size in incidence.shape)
    column_of_row = maximum_bipartite_matching(incidence, perm_type="column")
    row_of_column = np.full(incidence.shape[1], -1)
    row_of_column[column_of_row[column_of_row >= 0]] = np.flatnonzero(column_of_row >= 0)
    over_rows, over_columns = _overdetermined_part(incidence, column_of_row, row_of_column)
    # The under-determined part is the over-determined part of the transpose.
    under_columns, under_rows = _overdetermined_part(incidence.T.tocsr(), row_of_column, column_of_row)
    parts = []
    for rows, columns in ((over_rows, over_columns), (under_rows, under_columns)):
        if excess := int(rows.sum() - columns.sum()):
            equations, unknowns = label_equations(rows, graph, economy), label_unknowns(columns, graph, problem)
            is_whole_system = bool(rows[:equation_count].all() and columns[:unknown_count].all())
            parts.append(UnbalancedPart(equations, unknowns, excess, is_whole_system))
    return parts


def _incidence_matrix(graph: Graph) -> sparse.csr_matrix:
    """Returns the Boolean matrix that says which unknowns (columns) each equation (row) reads. It need not be square.

    Each sum counts as an unknown with an equation of its own, and these come after the model's.
    """
    groups: list[CellGroup] = [*graph.unknowns, *graph.totals]
    *firsts, width = np.cumsum([0, *(group.size for group in groups)])
    offsets, height = dict(zip(groups, firsts, strict=True)), 0
    # Each item holds the rows and the columns of some entries.
    entries = [(np.zeros(0, int), np.zeros(0, int))]
    for block in (residual.block for residual in graph.residuals):
        rows = height + np.arange(len(block.rows))
        entries += [(rows, offsets[slot.source] + slot.data) for slot in block.slots if slot.source]
        height += len(rows)
    for total in graph.totals:
        entries.append((height + np.arange(total.size), offsets[total] + np.arange(total.size)))
        for block in total.blocks:
            entries += [(height + block.rows, offsets[slot.source] + slot.data) for slot in block.slots if slot.source]
        height += total.size
    rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=(height, width))


def _overdetermined_part(
    incidence: sparse.csr_matrix, column_of_row: IntArray, row_of_column: IntArray
) -> tuple[BoolArray, BoolArray]:
    """Returns masks of the rows and of the columns in the over-determined part of the `incidence` matrix.

    The rows are those that an alternating path reaches from an unmatched row, and the columns are those that these rows
    read. `column_of_row` and `row_of_column` describe one maximum matching, with -1 for an unmatched row or column.
    """
    (height, width), entries = incidence.shape, incidence.tocoo()
    unmatched_rows, is_matched = np.flatnonzero(column_of_row < 0), row_of_column[entries.col] >= 0
    # A row leads to the rows matched with its columns. One more node, the root, leads to every unmatched row.
    root = height
    tails = np.append(entries.row[is_matched], np.full(len(unmatched_rows), root))
    heads = np.append(row_of_column[entries.col[is_matched]], unmatched_rows)
    edges = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(height + 1, height + 1))
    rows, columns = np.zeros(height, bool), np.zeros(width, bool)
    rows[breadth_first_order(edges, root, return_predecessors=False)[1:]] = True
    columns[entries.col[rows[entries.row]]] = True
    return rows, columns


def advise_on_maximizations(parts: Sequence[UnbalancedPart], model: CheckedModel) -> Iterator[str]:
    """Yields advice for each `maximize` that may explain the over- and under-determined parts of a system.

    It knows three mistakes: a choice that is missing after `over`, an objective that is linear in a choice, and a
    constraint that was written outside the braces.
    """
    overdetermined = [equation for part in parts if part.excess > 0 for equation in part.equations]
    underdetermined = {unknown.label.strip("`") for part in parts if part.excess < 0 for unknown in part.unknowns}
    market_variables = {name for market in model.markets for name in market.variables}
    for maximization in model.maximizations:
        name, chosen = maximization.name, {choice.ref.target for choice in maximization.choices}
        is_overdetermined = any(equation.span == maximization.origin.span for equation in overdetermined)
        not_chosen = underdetermined & (_variables_by_decision_maker(maximization, model) - chosen - market_variables)
        if not_chosen and not overdetermined and sum(-part.excess for part in parts) > 1:
            yield f"`{name}` takes {quote_names(sorted(not_chosen))} as given. If it is chosen, add it after `over`."
        elif is_overdetermined and underdetermined & chosen:
            yield (
                f"`{name}` is linear in {quote_names(sorted(underdetermined & chosen))}, at what it takes as given, "
                "so no condition sets the scale.\n"
                "Give it decreasing returns, or a `market` in which its price moves, or allow corners with `>= 0`."
            )
        elif is_overdetermined and not maximization.constraints and len(chosen) > 1:
            yield f"`{name}` has no constraint. An equation that ties its choices together goes in its braces."


def _variables_by_decision_maker(maximization: Maximization, model: CheckedModel) -> set[str]:
    """Returns the names of the variables that a `maximize` reads and that are indexed as its decision makers are.

    For a maximization by each firm `f`, these are variables such as `labor[f]`. Internal variables are left out.
    """
    read = (model.quantities[name] for name in names_in(maximization.lagrangian))
    return {x.name for x in read if x.role == "var" and x.domain.sets == maximization.domain.sets and not x.is_internal}


def locate_count_mismatch(error: ModelError, economy: Economy) -> None:
    """Modifies `error`, which reports unequal numbers of equations and unknowns, to say where the imbalance lies.

    The hint gains a description of the over- and under-determined parts, and names any equation that follows from the
    others. Its last line is replaced by more specific advice if there is any. The error's span moves to one of the
    unbalanced parts. A ModelError during this analysis is ignored.
    """
    with suppress(ModelError):
        problem = pose_problem(economy)
        grounding = ground_problem(problem, economy)
        graph = build_system(grounding, assume_signs=False, presolve=False).graph
        parts = find_unbalanced_parts(graph, problem, grounding.economy)
        lines = [str(part) for part in parts if not part.is_whole_system and (part.equations or len(parts) > 1)]
        spans = [x.span for part in parts for x in (part.equations if part.excess > 0 else part.unknowns)]
        if spans and error.span not in spans:
            error.span = spans[0]
        if len(parts) == 1 and (redundant := _find_redundant_equation(parts[0], problem, economy)):
            lines.append(f"Solved without it, {redundant.origin.label} still holds: it follows from the others.")
            error.span = redundant.origin.span
        *counts, general_advice = error.hint.split("\n")
        advice = list(advise_on_maximizations(parts, economy.model)) or [general_advice]
        error.hint = "\n".join([*counts, *lines, *advice])


def _find_redundant_equation(part: UnbalancedPart, problem: Problem, economy: Economy) -> Equation | None:
    """Returns an equation of the over-determined `part` that follows from the others, or None if none is found.

    A candidate is an equation whose number of rows equals the part's excess, so that dropping it leaves a square
    problem. Candidates are dropped one at a time, from the last backwards, until the rest solves. If the dropped
    equation holds at that solution it is returned. Otherwise the result is None, and no other candidate is tried.
    """
    spans = [equation.span for equation in part.equations if len(equation.rows) == equation.cells.size == part.excess]
    candidates = [equation for equation in reversed(problem.equations) if equation.origin.span in spans]
    for candidate in candidates[:_MAX_REDUNDANCY_TRIALS]:
        rest = Problem(tuple(x for x in problem.equations if x is not candidate), problem.unknowns)
        if solved := solve_if_square(rest, economy):
            return candidate if find_max_residual(problem, solved).error <= VERIFICATION_TOLERANCE else None
    return None


def solve_if_square(problem: Problem, start: Economy, no_reformulation: bool = False) -> Economy | None:
    """Runs Newton's method once on a problem that a diagnosis has altered, and returns the unverified solution.

    Returns None if that fails, or if the problem has more or fewer equations than unknowns. With `no_reformulation`,
    the compiler assumes no signs and substitutes no unknown away.
    """
    grounding = ground_problem(problem, start)
    system = build_system(grounding, assume_signs=not no_reformulation, presolve=not no_reformulation)
    equation_count = system.first_rows[-1]
    if equation_count != system.size or not (outcome := Newton(system).solve(system.start)).converged:
        return None
    with np.errstate(all="ignore"):
        return with_unknown_values(start, system.tables(outcome.x))
