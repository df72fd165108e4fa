"""Finds the over- and under-determined parts of a system, by the Dulmage-Mendelsohn decomposition of its pattern."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import CellGroup, Graph
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import pluralize
from hfdsl.support.array_types import BoolArray, IntArray
from .labels import LabelledRows, describe_rows, label_equations, label_unknowns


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
    """Returns masks of the rows that alternating paths reach from an unmatched row, and of the columns they read.

    The two arrays give a maximum matching of the incidence matrix from either side, with -1 for what is unmatched.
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
