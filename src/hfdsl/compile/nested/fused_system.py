"""Binds the fused kernels of a nested graph to its data, and runs them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, ResidualBlock, Total, Unknown
from hfdsl.compile.kernels import jit
from hfdsl.compile.kernels.native_backend import MIN_ROWS, BoundSweep, Tiles
from hfdsl.compile.kernels.program import Program
from hfdsl.data.arrays.indexing import is_broadcast, is_identity_index, take
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray
from hfdsl.support.deadline import check_time
from hfdsl.support.stopwatch import timing
from .layout import Layout
from .levels import ROOT, NotNested, find_levels, list_blocks, path_to_root
from .newton_formulas import RIGHT_HAND_SIDE, BlockShape, GroupShape, Key, SystemShape, schedule_newton
from .schedule import Schedule

# Gives the mask of the cells of an unknown, or of the rows of a block, that are in; or None if it has no say.
MaskOf: TypeAlias = Callable[[Unknown | ExpressionBlock], BoolArray | None]
_Compiled: TypeAlias = tuple[Schedule, list[jit.SweepFunction]]
_log = logging.getLogger(__name__)


class NestedPlan:
    """What the fused kernels need to know of a graph's form. It holds no data. The constructor may raise NotNested.

    Attributes:
        sector_level: The coarsest level below the root, if only one such has unknowns within it; or else None. Its
            cells are called sectors, although they may as well be countries, years or firms.
        is_separable: Whether the sectors share no unknown and no total.
    """

    def __init__(self, graph: Graph) -> None:
        self.tree = tree = find_levels(graph)
        groups = {group: number for number, group in enumerate((*graph.unknowns, *graph.totals))}
        shapes = tuple(GroupShape(tree.members[x].level, x.in_levels, isinstance(x, Total)) for x in groups)
        row_of_case = {case: row for row, (_, cases) in enumerate(tree.equations) for case in cases}
        row_levels = (*(level for level, _ in tree.equations), *(x.level for x in shapes if x.is_total))
        blocks = tuple(
            BlockShape(
                tree.members[number].level,
                _value_program(block),
                tuple(groups[slot.source] if slot.source else None for slot in block.slots),
                tuple(not slot.source and is_broadcast(slot.data) for slot in block.slots),
                groups[owner] if isinstance(owner, Total) else row_of_case[number],
                isinstance(owner, ResidualBlock) and owner.in_levels,
            )
            for number, (block, owner) in enumerate(list_blocks(graph))
        )
        tops = {[*path_to_root(tree.parents, x.level)][-1] for x in shapes if x.level != ROOT}
        self.sector_level = tops.pop() if len(tops) == 1 else None
        self.shape = SystemShape(tree.parents, shapes, row_levels, blocks, self.sector_level)
        self.is_separable = self.sector_level is not None and ROOT not in row_levels
        self._kernels: dict[tuple[int, bool], _Compiled | None] = {}

    @cached_property
    def layout(self) -> Layout:
        """The layout with every row in."""
        return Layout(self.tree, {})

    def kernels(self, part_level: int, is_shifted: bool = False) -> _Compiled | None:
        """Returns what `schedule_newton` gives with its machine code, or None if that cannot be had."""
        if (key := (part_level, is_shifted)) not in self._kernels:
            try:
                with timing("compile"):
                    schedule = schedule_newton(self.shape, part_level, is_shifted)
                functions = jit.compile_sweeps(schedule.sweeps)
                self._kernels[key] = (schedule, functions) if functions else None
            except NotNested as error:
                _log.debug("no fused kernels, since %s", error)
                self._kernels[key] = None
        return self._kernels[key]


def _value_program(block: ExpressionBlock) -> Program:
    """Returns the program of a block's value, which all copies of the block share."""
    if "value" not in block.programs:
        with timing("compile"):
            block.programs["value"] = Program.from_casadi([slot.symbol for slot in block.slots], [block.value])
    return block.programs["value"]


def find_nested_plan(graph: Graph) -> NestedPlan | None:
    """Returns the plan of a graph, or None if it is not nested, or too small for machine code, or there can be none."""

    def make() -> NestedPlan | None:
        try:
            return NestedPlan(graph)
        except NotNested as error:
            _log.debug("no fused kernels, since %s", error)
            return None

    if not graph.unknowns or max((block.size for block, _ in list_blocks(graph)), default=0) < MIN_ROWS:
        return None
    # The plan comes first, so that a graph that is not nested does not load the compiler.
    plan = graph.plan(NestedPlan, make)
    return plan if plan and jit.is_available() else None


class FusedSystem:
    """A nested graph with its data, and with the arrays in which the fused kernels keep their state.

    Making one compiles nothing that an earlier one of the same plan has compiled, whichever rows are in.

    Args:
        graph: The graph, and `plan` is its plan.
        mask_of: Says which cells and rows are in. Whatever lies within a cell that is out, or matches it one to one, is
            out too. If two masks disagree, NotNested is raised.
    """

    def __init__(self, graph: Graph, plan: NestedPlan, mask_of: MaskOf | None = None) -> None:
        self.plan, self._blocks, self._residuals = plan, list_blocks(graph), graph.residuals
        self._groups: list[CellGroup] = [*graph.unknowns, *graph.totals]
        self.layout = Layout(plan.tree, self._find_masks(graph, mask_of), plan.layout) if mask_of else plan.layout
        self._arrays: dict[Hashable, FloatArray] = {}

    def _find_masks(self, graph: Graph, mask_of: MaskOf) -> dict[int, BoolArray]:
        """Returns the mask of the cells of each level that `mask_of` has one for."""
        masks: dict[int, BoolArray] = {}
        nodes: dict[CellGroup | int, Unknown | ExpressionBlock] = {x: x for x in graph.unknowns}
        for key, node in (nodes | {number: block for number, (block, _) in enumerate(self._blocks)}).items():
            if (mask := mask_of(node)) is not None:
                level, positions = self.plan.tree.members[key]
                mask = take(mask, positions)
                if not np.array_equal(masks.setdefault(level, mask), mask) or (level == ROOT and not mask.all()):
                    raise NotNested("rows that match one to one are not all in or all out")
        return masks

    def kernels(self, by_sector: bool) -> FusedKernels | None:
        """Returns the kernels of the whole system, or None if there are none.

        With `by_sector`, they solve each sector on its own instead, and hold the aggregates where they are.
        """
        level = self.plan.sector_level if by_sector else ROOT
        compiled = None if level is None else self.plan.kernels(level)
        return FusedKernels(self, level, compiled) if level is not None and compiled else None

    def load(self, values: Mapping[CellGroup, FloatArray]) -> None:
        """Sets the point to the `values` of all the unknowns. Those of totals matter only where they are to be held."""
        for number, group in enumerate(self._groups):
            member = self.plan.tree.members[group]
            if len(values.get(group, ())):
                self.array((Key.BASE, number), member.level)[:] = take(values[group], self.layout.positions(member))

    def store(self, values: Mapping[CellGroup, FloatArray]) -> None:
        """Writes the point into the arrays of the unknowns and totals in `values`. Cells that are out stay."""
        for number, group in enumerate(self._groups):
            member = self.plan.tree.members[group]
            if group in values:
                positions = self.layout.positions(member)
                cells = slice(len(positions)) if is_identity_index(positions) else positions
                values[group][cells] = self.array((Key.BASE, number), member.level)

    def share_of_rows(self, is_chosen: BoolArray) -> float:
        """Returns the share of the unknowns within sectors that lie in those for which `is_chosen` is true."""
        shape, level = self.plan.shape, self.plan.sector_level
        assert level
        levels = [x.level for x in shape.groups if x.level != ROOT and not x.is_total]
        counts = sum((np.diff(self.layout.first_rows(x, level)) for x in levels), np.zeros(len(is_chosen), int))
        return counts[is_chosen].sum() / max(counts.sum(), 1)

    def array(self, key: Hashable, level: int) -> FloatArray:
        """Returns the array of an input or an output, which has a value for each row of `level`."""
        if (key, level) not in self._arrays:
            self._arrays[key, level] = self._make_array(key, level)
        return self._arrays[key, level]

    def _make_array(self, key: Hashable, level: int) -> FloatArray:
        """Returns an array with its data, or an empty one if it is to be computed or set."""
        layout, size = self.layout, len(self.layout.cells[level])
        match key:
            case (Key.DATA, int(block), int(slot)):
                data = self._blocks[block][0].slots[slot].data
                rows = layout.positions(self.plan.tree.members[block])
                return np.ascontiguousarray(data[:1] if level == ROOT else take(data, rows), float)
            case (Key.FLOOR, int(block)):
                return np.array([self._residuals[block].floor], float)
            case (Key.RANDOM, int(block)):
                return layout.random_numbers(level, block)
            case (Key.IS_EMPTY, group):
                counts = (np.diff(layout.first_rows(x.level, level)) for x in self.plan.shape.blocks if x.row == group)
                return (sum(counts, np.zeros(size, int)) == 0).astype(float)
        return np.empty(size)


class FusedKernels:
    """Runs the iteration of `newton_formulas` on a fused system, with the cells of `part_level` as its parts.

    Indexing it by a `Key` gives that key's array.
    """

    def __init__(self, system: FusedSystem, part_level: int, compiled: _Compiled) -> None:
        self._system, self._part_level = system, part_level
        self._tiles: Tiles | None = None
        self._bind(*compiled)

    def _bind(self, schedule: Schedule, functions: Sequence[jit.SweepFunction]) -> None:
        """Gives each sweep its arrays. Those of the inputs and outputs are the system's, and keep their values."""
        system, layout, self._early_count = self._system, self._system.layout, schedule.early_count
        self._named = {key: system.array(key, schedule.arrays[number]) for key, number in schedule.numbers.items()}
        arrays: dict[int, Array] = {number: self._named[key] for key, number in schedule.numbers.items()}
        arrays |= {x: np.empty(len(layout.cells[level])) for x, level in schedule.arrays.items() if x not in arrays}
        arrays |= {number: np.full(1, value) for number, value in schedule.constants.items()}
        arrays |= {number: layout.ancestor_rows(*levels) for number, levels in schedule.indices.items()}
        self._sweeps = []
        for function, sweep in zip(functions, schedule.sweeps, strict=True):
            is_root = sweep.stages[0].level == ROOT
            tiles = layout.root_tile if is_root else layout.tiles
            self._sweeps.append((BoundSweep(function, sweep, arrays, tiles), is_root))
        shape = system.plan.shape
        self._root_steps = [x for key, x in self._named.items() if isinstance(key, tuple) and key[0] == Key.ROOT_STEP]
        rows = [row for row, level in enumerate(shape.row_levels) if level == ROOT]
        columns = [*(column for column, x in enumerate(shape.groups) if x.level == ROOT), RIGHT_HAND_SIDE]
        self._root_entries = [
            (i, j, self._named[key])
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
            if (key := (Key.ROOT_ENTRY, row, column)) in self._named
        ]

    def __getitem__(self, key: Key) -> FloatArray:
        return self._named[key]

    def restart(self) -> None:
        """Makes the base the trial point, in every part."""
        self.select(None)
        for key, array in self._named.items():
            if key == Key.LENGTH or (isinstance(key, tuple) and key[0] in (Key.STEP, Key.SCALE)):
                array[:] = 0

    def select(self, parts: IntArray | None) -> None:
        """Makes later runs pass over only these `parts`, or over all if None. The others stay as they are."""
        self._tiles = None if parts is None else self._system.layout.tiles_of(self._part_level, parts)

    def evaluate(self, residual_weight: float = 1.0, probe_weight: float = 0.0) -> None:
        """Evaluates the trial point, and eliminates all levels but the root. `Key` describes the two weights."""
        check_time()
        self[Key.RESIDUAL_WEIGHT][0], self[Key.PROBE_WEIGHT][0] = residual_weight, probe_weight
        self._run(self._sweeps[: self._early_count])
        if (needs_shift := self[Key.NEEDS_SHIFT] > 0).any():
            if compiled := self._system.plan.kernels(self._part_level, is_shifted=True):
                self._bind(*compiled)
                self._run(self._sweeps[: self._early_count])
            else:
                self[Key.ERROR][needs_shift] = self[Key.MERIT][needs_shift] = np.nan

    def advance(self) -> None:
        """Moves the accepted parts to the last trial point, and finds their next step. A singular one is not finite."""
        if size := len(self._root_steps):
            matrix = np.zeros((size, size + 1))
            for row, column, entry in self._root_entries:
                matrix[row, column] = entry[0]
            try:
                solution = np.linalg.solve(matrix[:, :size], matrix[:, size])
            except np.linalg.LinAlgError:
                solution = np.full(size, np.nan)
            for step, value in zip(self._root_steps, solution, strict=True):
                step[0] = value
        self._run(self._sweeps[self._early_count :])

    def _run(self, sweeps: Sequence[tuple[BoundSweep, bool]]) -> None:
        for sweep, is_root in sweeps:
            sweep.run(None if is_root else self._tiles)
