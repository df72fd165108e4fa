"""Solves a system that is block triangular one block at a time, with the earlier ones held."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import Block, Graph, Residual, Total, Unknown
from hfdsl.compile.graph.subsystem import Restriction
from hfdsl.compile.system.system import System
from hfdsl.solve.linalg.sparsity import assignment, strong_parts
from .newton import Newton, Outcome

# Smaller blocks are solved together with their neighbours, since setting one up takes longer than its arithmetic.
_SMALLEST_BLOCK = 2000
_log = logging.getLogger(__name__)


def _reads(block: Block, through: dict[Total, set[Unknown]]) -> set[Unknown]:
    sources = [slot.source for slot in block.slots if slot.source]
    return set().union(*(through[x] if isinstance(x, Total) else {x} for x in sources))


def triangular_blocks(graph: Graph, smallest: int = _SMALLEST_BLOCK) -> list[tuple[list[Unknown], list[Residual]]]:
    """Unknowns and their equations, each reading only its own and earlier ones. An indexed unknown is never split."""
    through: dict[Total, set[Unknown]] = {}
    for total in graph.totals:
        through[total] = set().union(*(_reads(block, through) for block in total.blocks))
    equations = [
        [x for x in graph.residuals if x.equation is e] for e in dict.fromkeys(x.equation for x in graph.residuals)
    ]
    unknowns, sizes = graph.unknowns, np.array([sum(len(x.block.rows) for x in own) for own in equations])
    read = [set().union(*(_reads(x.block, through) for x in own)) for own in equations]
    links = np.array([[unknown in own for unknown in unknowns] for own in read], bool)
    counts = np.array([x.size for x in unknowns])
    # An equation may determine part of an unknown of another size, as a numeraire does. Only the finest blocks allow for it.
    usable = links if smallest == 1 else links & np.equal.outer(sizes, counts)
    flows = assignment(usable, sizes, counts) if len(unknowns) > 1 else None
    if flows is None:
        return [(unknowns, graph.residuals)]
    needs = (flows.T > 0) @ links
    labels = strong_parts(needs)
    blocks: list[list[int]] = []
    done, last_size = np.zeros(len(unknowns), bool), smallest
    while not done.all():
        own = next(x for x in (labels == label for label in labels[~done]) if not needs[x][:, ~(done | x)].any())
        size = counts[own].sum()
        if max(size, last_size) >= smallest:
            blocks.append([])
        blocks[-1] += np.flatnonzero(own).tolist()
        done, last_size = done | own, size
    return [
        (
            [unknowns[at] for at in own],
            [x for row in dict.fromkeys(np.nonzero(flows.T[own])[1]) for x in equations[row]],
        )
        for own in blocks
    ]


def solve_in_order(
    system: System, smallest: int = _SMALLEST_BLOCK, method: Callable[[System], Outcome] | None = None
) -> Outcome | None:
    """None if the system has a single block or one of them does not solve."""
    graph = system.graph
    if system.size < smallest or len(blocks := triangular_blocks(graph, smallest)) < 2:
        return None
    x = system.start.copy()
    values = system.by_group(x)
    for unknowns, residuals in blocks:
        part = Restriction(replace(graph, residuals=residuals), values, held=set(graph.unknowns) - set(unknowns))
        own = System(part.graph, system.condensed)
        _log.debug("a block of %d unknowns, of %d blocks in order", own.size, len(blocks))
        outcome = method(own) if method else Newton(own).solve(own.start)
        if not outcome.converged:
            return None
        part.store(own.by_group(outcome.point.x))
    return replace(outcome, joined=x)
