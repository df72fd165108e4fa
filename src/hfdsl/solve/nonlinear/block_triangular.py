"""Solves a block triangular system by forward substitution: one block at a time, with the earlier ones fixed."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import ExpressionBlock, Graph, ResidualBlock, Total, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.system import System
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.linalg.sparsity import solve_transport, strong_components
from hfdsl.support.array_types import BoolArray, IntArray
from .newton import Newton, SolverOutcome

# Smaller blocks are solved together with their neighbours, since setting one up takes longer than its arithmetic.
_MIN_BLOCK_SIZE = 2000
_log = logging.getLogger(__name__)


def _unknowns_read(blocks: Iterable[ExpressionBlock], read_by_total: Mapping[Total, set[Unknown]]) -> set[Unknown]:
    """Returns the unknowns that the blocks read, directly or through the totals, whose own reads are given."""
    sources = (source for block in blocks for source, _ in block.variable_reads)
    return set().union(*(read_by_total[source] if isinstance(source, Total) else {source} for source in sources))


def _build_incidence(graph: Graph, equations: list[list[ResidualBlock]]) -> BoolArray:
    """Returns whether each equation, given as its cases, reads each of the graph's unknowns."""
    read_by_total: dict[Total, set[Unknown]] = {}
    for total in graph.totals:
        read_by_total[total] = _unknowns_read(total.blocks, read_by_total)
    reads = [_unknowns_read((case.block for case in cases), read_by_total) for cases in equations]
    return np.array([[unknown in read for unknown in graph.unknowns] for read in reads], bool)


def _order_components(depends_on: BoolArray, sizes: IntArray, min_size: int) -> list[list[int]]:
    """Returns the strongly connected components of a directed graph, each after those that it depends on.

    `depends_on[i, j]` says that node i needs node j. Consecutive components are merged if the `sizes` of each add up to
    less than `min_size`.
    """
    labels = strong_components(depends_on)
    blocks: list[list[int]] = []
    is_placed, previous_size = np.zeros(len(sizes), bool), min_size
    while not is_placed.all():
        candidates = (labels == label for label in labels[~is_placed])
        component = next(x for x in candidates if not depends_on[x][:, ~(is_placed | x)].any())
        size = sizes[component].sum()
        if max(size, previous_size) >= min_size:
            blocks.append([])
        blocks[-1] += np.flatnonzero(component).tolist()
        is_placed, previous_size = is_placed | component, size
    return blocks


def triangular_blocks(graph: Graph, min_size: int = _MIN_BLOCK_SIZE) -> list[tuple[list[Unknown], list[ResidualBlock]]]:
    """Returns a block triangular decomposition, as the unknowns and the residuals of each block.

    A block's residuals read only its own unknowns and those of earlier blocks. An indexed unknown is never split, and
    consecutive blocks with fewer than `min_size` unknowns are merged.
    """
    cases_by_equation: dict[Equation, list[ResidualBlock]] = {}
    for residual in graph.residuals:
        cases_by_equation.setdefault(residual.equation, []).append(residual)
    equations, unknowns = list(cases_by_equation.values()), graph.unknowns
    equation_sizes = np.array([sum(case.block.size for case in cases) for cases in equations])
    unknown_sizes = np.array([unknown.size for unknown in unknowns])
    incidence = _build_incidence(graph, equations)
    # An equation may determine part of an unknown of another size, as a numeraire does. Only the finest decomposition
    # allows for that.
    may_determine = incidence if min_size == 1 else incidence & np.equal.outer(equation_sizes, unknown_sizes)
    flows = solve_transport(may_determine, equation_sizes, unknown_sizes) if len(unknowns) > 1 else None
    if flows is None:
        return [(unknowns, graph.residuals)]
    is_determined_by = flows.T > 0
    blocks = []
    for columns in _order_components(is_determined_by @ incidence, unknown_sizes, min_size):
        rows = dict.fromkeys(np.nonzero(is_determined_by[columns])[1])
        blocks.append(([unknowns[column] for column in columns], [case for row in rows for case in equations[row]]))
    return blocks


def solve_block_triangular(
    system: System, min_size: int = _MIN_BLOCK_SIZE, method: Callable[[System], SolverOutcome] | None = None
) -> SolverOutcome | None:
    """Solves the system's triangular blocks in order, each by `method` or else by Newton's method.

    Consecutive blocks with fewer than `min_size` unknowns are solved together. Returns None if that leaves a single
    block, or if one of the blocks does not solve.
    """
    graph = system.graph
    if system.size < min_size or len(blocks := triangular_blocks(graph, min_size)) < 2:
        return None
    x = system.start.copy()
    values = system.split_by_group(x)
    for unknowns, residuals in blocks:
        subsystem = Subsystem(replace(graph, residuals=residuals), values, fixed=set(graph.unknowns) - set(unknowns))
        block = System(subsystem.graph, system.use_schur_kernels)
        _log.debug("a block of %d unknowns, of %d blocks in order", block.size, len(blocks))
        outcome = method(block) if method else Newton(block).solve(block.start)
        if not outcome.converged:
            return None
        subsystem.store(block.split_by_group(outcome.point.x))
    return replace(outcome, all_unknowns=x)
