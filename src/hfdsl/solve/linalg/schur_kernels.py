"""Solves a nested arrowhead system level by level, with each cell's block eliminated in a kernel.

A cell, such as a firm, has a few unknowns and as many equations. It reads coarser unknowns, and adds to coarser equations,
through a few ports. What it adds to those equations once its own are solved is summed by sector, which gives a smaller
Jacobian of the same form. No matrix is ever assembled.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial, reduce

import casadi
import numpy as np

from hfdsl.compile.graph.graph import Group
from hfdsl.compile.kernels.kernel import Routine
from hfdsl.compile.kernels.program import Program
from hfdsl.compile.system.jacobian import Band, Factor, Jacobian, Slope
from hfdsl.data.arrays.cells import segment_sum
from hfdsl.data.arrays.indexing import Read, Segments, equal, in_order, inverse, is_permutation, take
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import timing
from .block_diagonal import Tangled, by_cell, common_groups, finest_level
from .lu import DENSE_UP_TO
from .schur import Elimination

_log = logging.getLogger(__name__)
_FEWEST_CELLS = 100
_LARGEST_BLOCK, _MOST_PORTS = 6, 24

_Parts = dict[Group, Array]
# A row, a column, and the factors whose product stands there. A cell's own rows and columns come before its ports.
_Entry = tuple[int, int, tuple[int, ...]]


@lru_cache(256)
def _programs(side: int, outward: int, inward: int, entries: tuple[_Entry, ...]) -> tuple[list, Program, Program]:
    """Where the reduced block has entries; the program for its right-hand side and those; and that for the cell's answer."""
    factors = casadi.SX.sym("f", 1 + max(at for *_, own in entries for at in own))
    target, coarse = casadi.SX.sym("r", side), casadi.SX.sym("c", inward)
    matrix = casadi.SX(side + outward, side + inward)
    for row, column, own in entries:
        matrix[row, column] += reduce(casadi.times, (factors[at] for at in own))
    if casadi.sprank(block := matrix[:side, :side]) < side:
        raise Tangled
    right, below = matrix[:side, side:], matrix[side:, :side]
    # Most minors of a sparse block vanish, which leaves far fewer operations than a QR factorization has.
    inverted = casadi.inv_minor(block) if block.nnz() <= 3 * side else casadi.inv(block)
    passed = below @ inverted
    reduced = matrix[side:, side:] - passed @ right
    places = [x for x in zip(*reduced.sparsity().get_triplet(), strict=True) if not reduced[x].is_zero()]
    symbols = casadi.vertsplit(casadi.vertcat(factors, target, coarse))
    forward = Program.of(symbols, [casadi.densify(-passed @ target), *(reduced[x] for x in places)])
    return places, forward, Program.of(symbols, [casadi.densify(inverted @ (target - right @ coarse))])


def _position(known: list, key: object, places: Array) -> int:
    """Where the pair stands in the list, which it joins if it is new."""
    for at, (other, theirs) in enumerate(known):
        if other == key and equal(theirs, places):
            return at
    known.append((key, places))
    return len(known) - 1


class _Level:
    """`rest` is the shape of what is left without the finest level. Its values follow the `count` that this one has."""

    def __init__(self, jacobian: Jacobian, count: int) -> None:
        self._cells, band_cells = finest_level(jacobian)
        self._rows, self._columns = (
            [x for x in groups if x in self._cells] for groups in (jacobian.row_groups, jacobian.column_groups)
        )
        self._size, self._count, side = self._rows[0].size, count, len(self._rows)
        self._factors: list[tuple[int, Array]] = []
        self._scattered: list[tuple[Slope, Array]] = []
        self._outward: list[tuple[Group, Array]] = []
        self._inward: list[tuple[Group, Array]] = []
        longest_first = sorted(band_cells, key=lambda at: -len(band_cells[at]))
        entries = [x for at in longest_first for x in self._entries(jacobian.bands[at], band_cells[at])]
        if side > _LARGEST_BLOCK or len(self._outward) * len(self._inward) > _MOST_PORTS**2:
            raise Tangled
        with timing("compile"):
            places, forward, back = _programs(side, len(self._outward), len(self._inward), tuple(entries))
        groups, group_count, ports = common_groups(self._outward + self._inward, self._size)
        self._outward_rows, columns = ports[: len(self._outward)], ports[len(self._outward) :]
        moving, segments = [None] * (len(self._factors) + side + len(self._inward)), Segments(groups, group_count)
        self._forward = Routine(forward, moving, self._size, (), range(len(forward.outputs)), segments, repeated=True)
        self._back = Routine(back, moving, self._size, range(side), repeated=True)
        self._orders = [inverse(self._cells[group]) for group in self._rows]
        bands, first = [x for at, x in enumerate(jacobian.bands) if at not in band_cells], count + len(self._scattered)
        for port, ((group, _), rows) in enumerate(zip(self._outward, self._outward_rows, strict=True)):
            slopes = tuple(
                Slope(self._inward[column][0], columns[column], (Factor(at, in_order(group_count)),))
                for at, (row, column) in enumerate(places, first)
                if row == port
            )
            bands.append(Band(group, rows, slopes))
        self.count = first + len(places)
        row_groups, column_groups = (
            tuple(x for x in own if x not in self._cells) for own in (jacobian.row_groups, jacobian.column_groups)
        )
        self.rest = Jacobian(row_groups, column_groups, tuple(bands))

    def _entries(self, band: Band, cells: Array) -> list[_Entry]:
        def place(group: Group, places: Array, own: list[Group], ports: list[tuple[Group, Array]]) -> int:
            if group in self._cells:
                return own.index(group)
            # A band that lacks some cells borrows their places from a port that agrees with it, and so splits no group.
            others = (
                x for other, x in self._outward + self._inward if other.size == group.size and len(cells) < self._size
            )
            found = next((x for x in others if equal(take(x, cells), places)), None)
            if (found := by_cell(places, cells, self._size) if found is None else found) is None:
                raise Tangled
            return len(own) + _position(ports, group, found)

        row, entries = place(band.group, band.rows, self._rows, self._outward), []
        order = inverse(cells) if is_permutation(cells, self._size) else None
        for slope in band.slopes:
            if order is None:
                # A band with no row for some cells, or several for one, is summed by cell before the kernels run.
                factors = [(self._count + len(self._scattered), in_order(self._size))]
                self._scattered.append((slope, cells))
            else:
                factors = [(array, take(places, order)) for array, places in slope.factors]
            column = place(slope.group, slope.columns, self._columns, self._inward)
            entries.append((row, column, tuple(_position(self._factors, *factor) for factor in factors)))
        return entries

    def places(self, coarser: _Parts) -> _Parts:
        """The place of each cell of this level's groups and the coarser ones. It is empty if the levels do not nest."""
        ports = (take(coarser[group], places) for group, places in self._outward + self._inward if group in coarser)
        own = next(ports, None if coarser else in_order(self._size))
        if own is None or not all(equal(own, other) for other in ports):
            return {}
        return coarser | {group: take(own, cells) for group, cells in self._cells.items()}

    def solve(self, values: list[Array], target: _Parts, solve_rest: Callable[[list[Array], _Parts], _Parts]) -> _Parts:
        values = values + [
            segment_sum(np.broadcast_to(slope.entries(values), len(cells)), cells, self._size)
            for slope, cells in self._scattered
        ]
        known: list[Read] = [(values[array], places) for array, places in self._factors]
        known += [(target[group], order) for group, order in zip(self._rows, self._orders, strict=True)]
        reduced, coarse = self._forward.run(known), dict(target)
        for (group, _), rows, added in zip(self._outward, self._outward_rows, reduced, strict=False):
            coarse[group] = coarse[group] + segment_sum(added, rows, group.size)
        answer = solve_rest(values + reduced[len(self._outward) :], coarse)
        own = self._back.run(known + [(answer[group], places) for group, places in self._inward])
        for group, found in zip(self._columns, own, strict=True):
            answer[group] = take(np.broadcast_to(found, self._size), self._cells[group])
        return answer


def _repays_a_level(jacobian: Jacobian) -> bool:
    sizes = [group.size for group in jacobian.column_groups]
    return max(sizes, default=0) >= _FEWEST_CELLS or (sum(sizes) > DENSE_UP_TO and max(sizes) > 1)


def _split(vector: Array, firsts: dict[Group, int]) -> _Parts:
    """Groups past the vector's end are zero."""
    return {x: vector[at : at + x.size] if at < len(vector) else np.zeros(x.size) for x, at in firsts.items()}


def _joined(parts: _Parts, groups: Sequence[Group]) -> Array:
    return np.concatenate([np.zeros(0), *(parts[group] for group in groups)])


class Condensation:
    """A plan for one shape of Jacobian, with `count` value arrays. What has no such structure goes to `Elimination`."""

    def __init__(self, jacobian: Jacobian, count: int) -> None:
        self._whole = jacobian
        self.levels: list[_Level] = []
        while _repays_a_level(jacobian):
            try:
                self.levels.append(level := _Level(jacobian, count))
            except Tangled:
                _log.debug("linear solver: the cells of the next level are linked, so no kernel eliminates them")
                break
            _log.debug("linear solver: a kernel eliminates %d cells of %d unknowns each", level._size, len(level._rows))
            jacobian, count = level.rest, level.count
        self._rest, self._elimination = jacobian, Elimination(*jacobian.pattern, *jacobian.ranks())

    @cached_property
    def places(self) -> _Parts:
        """For each group in a level, which cell of the coarsest level each of its own cells belongs to."""
        places: _Parts = {}
        for level in reversed(self.levels):
            if not (places := level.places(places)):
                break
        return places

    @property
    def is_separable(self) -> bool:
        return not self._rest.column_groups

    def _from_level(self, depth: int, values: list[Array], target: _Parts) -> _Parts:
        if depth < len(self.levels):
            return self.levels[depth].solve(values, target, partial(self._from_level, depth + 1))
        rest, solve = self._rest, self._elimination.factor(self._rest.entries(values))
        return _split(solve(_joined(target, rest.row_groups)), rest.first_columns)

    def solve(self, values: list[Array], target: Array) -> Array:
        """The first unknowns, as many as the target has rows; the other rows' target is zero.

        Raises LinAlgError if a cell's block or the whole is singular.
        """
        whole = self._whole
        with np.errstate(all="ignore"):
            parts = self._from_level(0, values, _split(target, whole.first_rows))
        answer = _joined(parts, [group for group, first in whole.first_columns.items() if first < len(target)])
        if not np.isfinite(answer).all():
            _log.info("elimination in kernels meets a singular block, and gives way to the assembled Jacobian")
            raise np.linalg.LinAlgError
        return answer
