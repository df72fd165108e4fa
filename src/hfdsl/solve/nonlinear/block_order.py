"""Finds the order in which the parts of a recursive system can be solved, each given the earlier ones.

A block is a set of whole unknowns, such as all prices, with as many equations. A stage is a set of single cells, such
as one year of a chain with lags. Both depend on the graph's form alone, so they are found once and kept with it.

An unknown is *tested* by an equation if it stands in a condition there, or in `max`, `min`, `abs`, `floor` or `ceil`.
Derivatives do not show what a test will do after a step, so it is best for a tested unknown to be solved first.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph
from hfdsl.compile.system.jacobian import group_offsets
from hfdsl.model.ir.nodes import CACHE_SIZE, COMPARISONS, ORDERINGS, Expr, Leaf, Lookup, Ref, is_op, is_sum
from hfdsl.model.ir.rewrite import all_leaves, letters_in, letters_in_index, names_in, without_parents
from hfdsl.model.ir.statements import Equation
from hfdsl.model.operators.table import STEP_FUNCTIONS
from hfdsl.solve.linalg.sparsity import solve_transport
from hfdsl.solve.linalg.triangular import find_perfect_matching, order_components
from hfdsl.support.array_types import IntArray

# Sharing equations out among unknowns of other sizes takes cubic time, so it is tried for no more unknowns than this.
_MAX_TRANSPORT_SIZE = 300


@dataclass(frozen=True)
class Block:
    """One block of a triangular system. Its parts are given by their positions in the graph's lists.

    Attributes:
        unknowns: What the block determines.
        residuals: Its equations.
        totals: The totals that those read.
        given: The unknowns of earlier blocks that those read.
        has_own_cutoff: Whether a condition on the block's own unknowns selects the terms of a sum.
        plans: The plans of the block's own graph, which thus survive when the whole is bound to other values.
    """

    unknowns: list[int]
    residuals: list[int]
    totals: list[int]
    given: list[int]
    has_own_cutoff: bool
    plans: dict[Hashable, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Stages:
    """The stage, counted from 0, of each row of a system and of each cell of its unknowns."""

    count: int
    rows: IntArray
    columns: IntArray


class _EquationReads(NamedTuple):
    """The positions of an equation's residuals, and of the unknowns and totals that it reads, directly or not."""

    residuals: list[int]
    size: int
    unknowns: set[int]
    totals: set[int]
    tested: set[int]
    cutoffs: set[int]


@lru_cache(CACHE_SIZE)
def _tested_names(side: Expr) -> tuple[frozenset[str], frozenset[str]]:
    """Returns the names that an expression tests, and those of them that select the terms of a sum."""
    leaves = all_leaves(side)
    tests = (leaf for leaf in leaves if is_op(leaf, *COMPARISONS, *STEP_FUNCTIONS, "abs"))
    conditions = (condition for leaf in leaves if is_sum(leaf) for condition in leaf.body.conditions)
    cutoffs = frozenset().union(*map(names_in, conditions))
    return cutoffs.union(*map(names_in, tests)), cutoffs


def has_tests(graph: Graph) -> bool:
    """Returns whether some equation tests an unknown."""

    def find() -> bool:
        names = {unknown.name for unknown in (*graph.unknowns, *graph.explicit)}
        sides = (side for x in graph.residuals for side in (x.equation.left, x.equation.right))
        return any(not names.isdisjoint(_tested_names(side)[0]) for side in sides)

    return graph.plan(has_tests, find)


def has_lags(equations: Iterable[Equation]) -> bool:
    """Returns whether some equation reads a cell such as `k[t - 1]`, or compares two indices as in `u < t`."""

    def is_lag(leaf: Leaf) -> bool:
        if isinstance(leaf, Ref):
            return any(isinstance(without_parents(x), Lookup) and letters_in_index(x) for x in leaf.indices)
        return is_op(leaf, *ORDERINGS) and not names_in(leaf) and len(letters_in(leaf)) > 1

    return any(is_lag(leaf) for x in equations for side in (x.left, x.right) for leaf in all_leaves(side))


def is_chain(graph: Graph) -> bool:
    """Returns whether the equations have lags, and their cells fall into stages of which none is most of the whole.

    A model that looks both backward and forward is no chain: all but its initial conditions are one stage.
    """

    def find() -> bool:
        stages = find_stages(graph) if has_lags(x.equation for x in graph.residuals) else None
        return stages is not None and 0 < 2 * np.bincount(stages.columns, minlength=1).max() <= len(stages.columns)

    return graph.plan(is_chain, find)


def _describe_equations(graph: Graph) -> list[_EquationReads]:
    """Returns what each of the graph's equations reads and tests."""
    # For each group, the unknowns and the totals that reading it involves.
    involved: dict[CellGroup, tuple[set[int], set[int]]] = {x: ({i}, set()) for i, x in enumerate(graph.unknowns)}

    def read_by(blocks: Iterable[ExpressionBlock]) -> tuple[set[int], set[int]]:
        reads = [involved[source] for block in blocks for source, _ in block.variable_reads]
        return set().union(*(unknowns for unknowns, _ in reads)), set().union(*(totals for _, totals in reads))

    for position, total in enumerate(graph.totals):
        involved[total] = read_by(total.blocks)
        involved[total][1].add(position)
    by_name = {unknown.name: {position} for position, unknown in enumerate(graph.unknowns)}
    by_name |= {unknown.name: read_by([block])[0] for unknown, block in graph.explicit.items()}
    equations = []
    for equation, cases in groupby(range(len(graph.residuals)), lambda i: graph.residuals[i].equation):
        residuals = list(cases)
        blocks = [graph.residuals[i].block for i in residuals]
        unknowns, totals = read_by(blocks)
        tested, cutoffs = (
            set().union(*(by_name.get(name, ()) for name in left | right))
            for left, right in zip(_tested_names(equation.left), _tested_names(equation.right), strict=True)
        )
        equations.append(_EquationReads(residuals, sum(x.size for x in blocks), unknowns, totals, tested, cutoffs))
    return equations


def _assign_equations(
    rows: IntArray, columns: IntArray, row_sizes: IntArray, column_sizes: IntArray
) -> tuple[IntArray, IntArray] | None:
    """Returns pairs of an equation and an unknown that it helps to determine, or None if they cannot all be paired.

    Equation `rows[k]` reads unknown `columns[k]`.
    """
    count, is_same_size = len(column_sizes), row_sizes[rows] == column_sizes[columns]
    if len(row_sizes) == count:
        matching = find_perfect_matching(rows[is_same_size], columns[is_same_size], count)
        if matching is not None:
            return np.arange(count), matching
    if max(count, len(row_sizes)) > _MAX_TRANSPORT_SIZE:
        return None
    # An equation may determine part of an unknown of another size, as a numeraire or an initial condition does.
    incidence = np.zeros((len(row_sizes), count), bool)
    incidence[rows, columns] = True
    flows = solve_transport(incidence, row_sizes, column_sizes)
    return None if flows is None else (flows.nonzero()[0], flows.nonzero()[1])


def _finest_blocks(equations: list[_EquationReads], sizes: IntArray) -> list[tuple[list[int], list[_EquationReads]]]:
    """Returns the unknowns and the equations of each irreducible block, after those of the blocks that it reads."""
    count = len(sizes)
    rows = np.repeat(np.arange(len(equations)), [len(x.unknowns) for x in equations])
    columns = np.array([column for x in equations for column in sorted(x.unknowns)], int)
    pairs = _assign_equations(rows, columns, np.array([x.size for x in equations]), sizes) if count > 1 else None
    if pairs is None:
        return [(list(range(count)), equations)]
    # The nodes are the unknowns and then the equations. Each unknown depends on the equations that determine it.
    tails, heads = np.append(pairs[1], rows + count), np.append(pairs[0] + count, columns)
    labels, depths = order_components(tails, heads, count + len(equations))
    components = (list(nodes) for _, nodes in groupby(np.lexsort((labels, depths)).tolist(), labels.__getitem__))
    return [([i for i in x if i < count], [equations[i - count] for i in x if i >= count]) for x in components]


def find_triangular_blocks(graph: Graph, min_size: int) -> list[Block]:
    """Returns a block triangular decomposition: a block's equations read only its own unknowns and earlier ones.

    Consecutive blocks with fewer than `min_size` unknowns are merged, unless the later one tests the earlier.
    """

    def find() -> list[Block]:
        sizes = np.array([unknown.size for unknown in graph.unknowns], int)
        merged: list[tuple[set[int], list[_EquationReads]]] = []
        previous_size = min_size
        for unknowns, equations in _finest_blocks(_describe_equations(graph), sizes):
            size = int(sizes[unknowns].sum())
            if max(size, previous_size) >= min_size or any(x.tested & merged[-1][0] for x in equations):
                merged.append((set(), []))
            merged[-1][0].update(unknowns)
            merged[-1][1].extend(equations)
            previous_size = size
        return [
            Block(
                sorted(unknowns),
                sorted(position for x in equations for position in x.residuals),
                sorted(set().union(*(x.totals for x in equations))),
                sorted(set().union(*(x.unknowns for x in equations)) - unknowns),
                any(x.cutoffs & unknowns for x in equations),
            )
            for unknowns, equations in merged
        ]

    return graph.plan((find_triangular_blocks, min_size), find)


def find_stages(graph: Graph) -> Stages | None:
    """Orders the single cells of a graph, or returns None if its equations cannot be matched with its unknowns.

    A stage has all the cells that can be solved for once the earlier stages are known.
    """
    return graph.plan(find_stages, lambda: _find_stages(graph))


def _find_stages(graph: Graph) -> Stages | None:
    first_columns = group_offsets([*graph.unknowns, *graph.totals])
    size, lifted_size = sum(x.size for x in graph.unknowns), sum(x.size for x in first_columns)
    first_rows = np.cumsum([0, *(residual.block.size for residual in graph.residuals)])
    # Each total has a row, at the position of its column, that reads both the total and its terms.
    own = np.arange(size, lifted_size)
    bands = [(np.arange(x.block.size) + first, x.block) for x, first in zip(graph.residuals, first_rows, strict=False)]
    bands += [(block.rows + first_columns[total], block) for total in graph.totals for block in total.blocks]
    rows = np.concatenate([own, *(x for x, block in bands for _ in block.variable_reads)])
    columns = np.concatenate([own, *(x + first_columns[y] for _, block in bands for y, x in block.variable_reads)])
    if first_rows[-1] != size or (matching := find_perfect_matching(rows, columns, lifted_size)) is None:
        return None
    # A total is always computed from its terms, so it depends on them even if the matching has it determine one.
    is_term = rows >= size
    tails, heads = np.append(matching[rows], rows[is_term]), np.append(columns, columns[is_term])
    depths = order_components(tails, heads, lifted_size).depths
    distinct, stages = np.unique(depths[:size], return_inverse=True)
    return Stages(len(distinct), np.searchsorted(distinct, depths[matching[:size]]), stages)
