"""Finds the over- and under-determined parts of a system from which unknowns each equation holds (Dulmage-Mendelsohn)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import Graph, Group
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import counted
from hfdsl.support.array_types import Array
from .parts import Piece, equations_at, listed, unknowns_at


@dataclass(frozen=True)
class Part:
    """`excess` is how many more equations than unknowns it has, and is negative if it has fewer."""

    equations: list[Piece]
    unknowns: list[Piece]
    excess: int
    is_everything: bool

    def __str__(self) -> str:
        if self.excess > 0:
            held = f"only {listed(self.unknowns)}" if self.unknowns else "no unknown"
            return f"Over-determined, by {counted(self.excess, 'equation')}: {listed(self.equations)}, with {held} to solve for."
        where = f"only in {listed(self.equations)}" if self.equations else "in no equation"
        return f"Under-determined, by {counted(-self.excess, 'equation')}: {listed(self.unknowns)}, {where}."


def unbalanced_parts(graph: Graph, problem: Problem, economy: Economy) -> list[Part]:
    """The graph must keep every unknown."""
    holds = _incidence(graph)
    equations, unknowns = (size - sum(total.size for total in graph.totals) for size in holds.shape)
    column_of = maximum_bipartite_matching(holds, perm_type="column")
    row_of = np.full(holds.shape[1], -1)
    row_of[column_of[column_of >= 0]] = np.flatnonzero(column_of >= 0)
    over, under = _reached(holds, column_of, row_of), _reached(holds.T.tocsr(), row_of, column_of)[::-1]
    return [
        Part(
            equations_at(rows, graph, economy),
            unknowns_at(columns, graph, problem),
            excess,
            bool(rows[:equations].all() and columns[:unknowns].all()),
        )
        for rows, columns in (over, under)
        if (excess := int(rows.sum() - columns.sum()))
    ]


def _incidence(graph: Graph) -> sparse.csr_matrix:
    """Each sum is an unknown with an equation of its own, after the model's."""
    groups: list[Group] = [*graph.unknowns, *graph.totals]
    *firsts, width = np.cumsum([0, *(group.size for group in groups)])
    offsets, height = dict(zip(groups, firsts, strict=True)), 0
    entries = [(np.zeros(0, int),) * 2]
    for block in (residual.block for residual in graph.residuals):
        rows = height + np.arange(len(block.rows))
        entries += [(rows, offsets[slot.source] + slot.data) for slot in block.slots if slot.source]
        height += len(rows)
    for total in graph.totals:
        entries.append((height + np.arange(total.size), offsets[total] + np.arange(total.size)))
        for block in total.blocks:
            entries += [(height + block.rows, offsets[slot.source] + slot.data) for slot in block.slots if slot.source]
        height += total.size
    rows, columns = (np.concatenate(side) for side in zip(*entries, strict=True))
    return sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=(height, width))


def _reached(holds: sparse.csr_matrix, column_of: Array, row_of: Array) -> tuple[Array, Array]:
    """The rows that an unmatched row could take the place of, and the columns that they hold."""
    height, links, spare = holds.shape[0], holds.tocoo(), np.flatnonzero(column_of < 0)
    matched = row_of[links.col] >= 0
    starts, ends = (
        np.append(links.row[matched], np.full(len(spare), height)),
        np.append(row_of[links.col[matched]], spare),
    )
    steps = sparse.csr_matrix((np.ones(len(starts)), (starts, ends)), shape=(height + 1,) * 2)
    rows, columns = np.zeros(height, bool), np.zeros(holds.shape[1], bool)
    rows[breadth_first_order(steps, height, return_predecessors=False)[1:]] = True
    columns[links.col[rows[links.row]]] = True
    return rows, columns
