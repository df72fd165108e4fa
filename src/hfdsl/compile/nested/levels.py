"""Finds the tree of levels in a graph, such as firms within owners within sectors.

A level is a set of cells. Unknowns, totals and blocks whose cells match one to one share a level. Each cell lies within
one cell of the parent level, and reads and adds to only itself and the cells that it lies within. The root has a single
cell, which holds the economy's aggregates. A block that has rows for only some firms is a level below the firms'.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, ResidualBlock, Total
from hfdsl.data.arrays.indexing import (
    identity_index,
    invert_permutation,
    is_all_found,
    is_permutation,
    is_same_index,
    take,
    zero_index,
)
from hfdsl.support.array_types import BoolArray, IntArray

ROOT = 0


class NotNested(Exception):
    """Signals that a graph is no tree of levels, each with as many equations as unknowns. The text says why."""


class Member(NamedTuple):
    """Places a group or a block in a level. The level's cell i is the member's cell or row `positions[i]`."""

    level: int
    positions: IntArray


@dataclass(frozen=True, eq=False)
class LevelTree:
    """The levels of a graph, numbered so that each comes after its parent.

    Attributes:
        parents: The parent of each level. The root is its own.
        parent_cells: For each level, the cell of its parent in which each of its cells lies.
        members: The place of each unknown and total, and of each block by its position in `list_blocks`.
        equations: For each equation, its level and the positions of its cases among the graph's residuals. It has one
            row for each cell. Equations that each hold for only some cells count as the cases of one.
    """

    parents: tuple[int, ...]
    parent_cells: list[IntArray]
    members: dict[CellGroup | int, Member]
    equations: list[tuple[int, list[int]]]


def list_blocks(graph: Graph) -> list[tuple[ExpressionBlock, ResidualBlock | Total]]:
    """Returns the blocks of the residuals and then those of the totals, each with what it belongs to."""
    return [*((x.block, x) for x in graph.residuals), *((block, x) for x in graph.totals for block in x.blocks)]


def path_to_root(parents: tuple[int, ...], level: int) -> Iterator[int]:
    """Yields `level` and then each level that it lies within, except for the root."""
    while level != ROOT:
        yield level
        level = parents[level]


class _Link(NamedTuple):
    """Says that row i of a block reads, or adds to, the cell `cells[i]` of a group."""

    block: int
    group: CellGroup
    cells: IntArray


def find_levels(graph: Graph) -> LevelTree:
    """Returns the tree of the graph's levels, or raises NotNested."""
    blocks = list_blocks(graph)
    sizes: dict[CellGroup | int, int] = {group: group.size for group in (*graph.unknowns, *graph.totals)}
    sizes |= {number: block.size for number, (block, _) in enumerate(blocks)}
    if not all(sizes.values()):
        raise NotNested("a sum or an equation has no rows")
    links = [_Link(number, *read) for number, (block, _) in enumerate(blocks) for read in block.variable_reads]
    links += [_Link(number, x, block.rows) for number, (block, x) in enumerate(blocks) if isinstance(x, Total)]
    links = [link for link in links if link.group.size > 1]
    members, level_sizes = _match_members(sizes, links)

    # For each level, the cell that each of its cells touches in each other level.
    outward: list[dict[int, IntArray]] = [{} for _ in level_sizes]
    for block, group, cells in links:
        (level, rows), (other, positions) = members[block], members[group]
        by_cell = take(invert_permutation(positions), take(cells, rows))
        if other != level:
            _merge(outward[level], other, by_cell)
        elif not is_same_index(by_cell, identity_index(level_sizes[level])):
            raise NotNested("the cells of a level are linked to each other")
    nesting = _nest_levels(outward, level_sizes)

    number_of = {level: number for number, level in enumerate([ROOT, *reversed(nesting)])}
    parents = (ROOT, *(number_of[parent] for parent, _ in reversed(nesting.values())))
    parent_cells = [zero_index(1), *(cells for _, cells in reversed(nesting.values()))]
    members = {key: Member(number_of[level], positions) for key, (level, positions) in members.items()}
    tree = LevelTree(parents, parent_cells, members, [])
    tree.equations.extend(_place_equations(tree, graph))
    return tree


def _match_members(
    sizes: dict[CellGroup | int, int], links: list[_Link]
) -> tuple[dict[CellGroup | int, Member], list[int]]:
    """Puts the groups and blocks that `links` match one to one in the same level. Also returns each level's size."""
    matches: dict[Hashable, list[tuple[CellGroup | int, IntArray]]] = {key: [] for key in sizes}
    for block, group, cells in links:
        if is_permutation(cells, group.size):
            matches[block].append((group, cells))
            matches[group].append((block, invert_permutation(cells)))
    # A block of one row, such as a numeraire's, lies below the cell that it touches.
    touching = {link.block for link in links}
    members = {key: Member(ROOT, identity_index(1)) for key, size in sizes.items() if size == 1 and key not in touching}
    level_sizes = [1]
    for first, size in sizes.items():
        if first in members:
            continue
        members[first], waiting = Member(len(level_sizes), identity_index(size)), [first]
        level_sizes.append(size)
        while waiting:
            level, positions = members[key := waiting.pop()]
            for other, cells in matches[key]:
                if other not in members:
                    members[other] = Member(level, take(cells, positions))
                    waiting.append(other)
    return members, level_sizes


def _merge(touched: dict[int, IntArray], level: int, cells: IntArray) -> None:
    """Records in `touched` the `cells` of `level` that some level's cells touch, where -1 stands for none.

    Raises NotNested if one cell would touch two.
    """
    known = touched.setdefault(level, cells)
    if not is_same_index(known, cells):
        if np.any((known != cells) & (known >= 0) & (cells >= 0)):
            raise NotNested("a cell touches several cells of another level")
        touched[level] = np.maximum(known, cells)


def _nest_levels(outward: list[dict[int, IntArray]], sizes: list[int]) -> dict[int, tuple[int, IntArray]]:
    """Maps each level but the root, finest first, to its parent and to the parent's cell for each of its cells.

    A level's parent is the finest that it touches. What else it touches is passed on to that parent, in `outward`.
    """
    nesting: dict[int, tuple[int, IntArray]] = {}
    remaining = list(range(1, len(sizes)))
    while remaining:
        level = next((x for x in remaining if not any(x in outward[other] for other in remaining)), None)
        if level is None:
            raise NotNested("two levels each touch the other")
        remaining.remove(level)
        touched = outward[level]
        if not touched:
            nesting[level] = ROOT, zero_index(sizes[level])
            continue
        parent = max(touched, key=lambda x: (not any(x in outward[other] for other in touched), sizes[x]))
        own = touched.pop(parent)
        for other, cells in touched.items():
            _merge(outward[parent], other, _by_parent(cells, own, sizes[parent]))
        # A cell that touches none of its parent's cells may as well lie in the first.
        nesting[level] = parent, own if is_all_found(own) else np.maximum(own, 0)
    return nesting


def _by_parent(cells: IntArray, parent_cells: IntArray, parent_size: int) -> IntArray:
    """Returns the cell that each parent's children touch, or -1, given the one that each child touches, or -1."""
    if not is_all_found(cells):
        cells, parent_cells = cells[cells >= 0], parent_cells[cells >= 0]
    by_parent = np.full(parent_size, -1)
    by_parent[parent_cells] = cells
    if not is_all_found(parent_cells) or not np.array_equal(by_parent[parent_cells], cells):
        raise NotNested("two levels cut across each other")
    return by_parent


def _place_equations(tree: LevelTree, graph: Graph) -> list[tuple[int, list[int]]]:
    """Returns the `equations` of a tree whose other fields are filled in. Raises NotNested unless they are square."""
    unknown_levels = sorted(tree.members[unknown].level for unknown in graph.unknowns)
    complete: list[tuple[int, list[int]]] = []
    # The level, the cases and the mask of the cells of each equation that lacks some cells.
    partial: list[tuple[int, list[int], BoolArray]] = []
    for _, same_equation in groupby(enumerate(graph.residuals), lambda pair: pair[1].equation):
        cases = [position for position, _ in same_equation]
        paths = [[*path_to_root(tree.parents, tree.members[case].level), ROOT] for case in cases]
        level = next((x for x in paths[0] if x in unknown_levels and all(x in path for path in paths)), ROOT)
        size = len(tree.parent_cells[level])
        if len(cases) == 1 and paths[0][0] == level:
            complete.append((level, cases))
            continue
        cells = np.concatenate([_cells_within(tree, path[: path.index(level)], size) for path in paths])
        counts = np.bincount(cells, minlength=size)
        if counts.max() > 1:
            raise NotNested("an equation has several rows for one cell")
        mask = counts > 0
        for position, (other_level, other_cases, other_mask) in enumerate(partial):
            if other_level == level and not np.any(mask & other_mask):
                cases, mask = other_cases + cases, mask | other_mask
                del partial[position]
                break
        if mask.all():
            complete.append((level, cases))
        else:
            partial.append((level, cases, mask))
    # An equation with one row that completes no other, such as a numeraire, determines an aggregate.
    complete += [(ROOT, cases) for _, cases, mask in partial if np.count_nonzero(mask) == 1]
    if sorted(level for level, _ in complete) != unknown_levels or any(mask.sum() > 1 for *_, mask in partial):
        raise NotNested("some level has more equations than unknowns")
    return complete


def _cells_within(tree: LevelTree, path: list[int], size: int) -> IntArray:
    """Returns, for each cell of the first level of `path`, its cell in the last one's parent, which has `size`."""
    cells = identity_index(size)
    for level in reversed(path):
        cells = take(cells, tree.parent_cells[level])
    return cells
