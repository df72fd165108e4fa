"""Binds the fused kernels of a nested graph to its data, and runs them."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, ResidualBlock, Total, Unknown
from hfdsl.compile.kernels import jit
from hfdsl.compile.kernels.native_backend import MIN_ROWS, BoundSweep
from hfdsl.compile.kernels.program import Program
from hfdsl.data.arrays.indexing import is_broadcast, is_identity_index, take
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray
from hfdsl.support.deadline import check_time
from hfdsl.support.stopwatch import timing
from .layout import Layout, MaskedLayout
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
        return Layout(self.tree)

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


def find_nested_plan(graph: Graph, solves: int = 1) -> NestedPlan | None:
    """Returns the plan of a graph, or None if it is not nested, or too small for machine code, or there can be none.

    `solves` is about how many times the graph will be solved. Machine code then pays on a smaller one.
    """

    def make() -> NestedPlan | None:
        try:
            return NestedPlan(graph)
        except NotNested as error:
            _log.debug("no fused kernels, since %s", error)
            return None

    if not graph.unknowns or max((block.size for block, _ in list_blocks(graph)), default=0) * solves < MIN_ROWS:
        return None
    # The plan comes first, so that a graph that is not nested does not load the compiler.
    plan = graph.plan(NestedPlan, make)
    return plan if plan and jit.is_available() else None


class FusedSystem:
    """A nested graph with its data, and with the arrays in which the fused kernels keep their state.

    Making one compiles nothing that an earlier one of the same `plan` has compiled. All rows are in at first.

    Attributes:
        layout: The rows that are in.
    """

    def __init__(self, graph: Graph, plan: NestedPlan) -> None:
        self.plan, self.layout, self._blocks = plan, plan.layout, list_blocks(graph)
        self._unknowns, self._residuals = graph.unknowns, graph.residuals
        self._groups: list[CellGroup] = [*graph.unknowns, *graph.totals]
        # The state has room for all rows, so that it stays where the kernels look for it whichever rows are in.
        self._state: dict[Hashable, FloatArray] = {}
        self._columns: dict[tuple[int, int], FloatArray] = {}
        self._gathered: dict[tuple[int, int], FloatArray] = {}
        self._kernels: dict[int, FusedKernels | None] = {}

    def select(self, mask_of: MaskOf) -> None:
        """Changes which cells and rows are in, after which a point has to be loaded again.

        Whatever lies within a cell that is out, or matches it one to one, is out too. If two masks disagree, NotNested
        is raised.
        """
        self.layout, self._gathered = MaskedLayout(self.plan.tree, self.plan.layout, self._find_masks(mask_of)), {}

    def _find_masks(self, mask_of: MaskOf) -> dict[int, BoolArray]:
        """Returns the mask of the cells of each level that `mask_of` has one for."""
        masks: dict[int, BoolArray] = {}
        nodes: dict[CellGroup | int, Unknown | ExpressionBlock] = {x: x for x in self._unknowns}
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
        if level is not None and level not in self._kernels:
            compiled = self.plan.kernels(level)
            # A cycle of references would keep all the arrays until the next collection of garbage.
            self._kernels[level] = FusedKernels(weakref.proxy(self), level, compiled) if compiled else None
        if kernels := None if level is None else self._kernels[level]:
            kernels.follow_layout()
        return kernels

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
        """Returns the array of an input or an output that is not data. It has a value for each row of `level`."""
        if (key, level) not in self._state:
            match key:
                case (Key.FLOOR, int(block)):
                    array: FloatArray = np.array([self._residuals[block].floor], np.float64)
                case (Key.RANDOM, int(block)):
                    array = self.plan.layout.random_numbers(level, block)
                case _:
                    array = np.empty(len(self.plan.layout.cells[level]))
            self._state[key, level] = array
        return self._state[key, level][: len(self.layout.cells[level])]

    def data(self, key: Hashable, level: int) -> FloatArray | None:
        """Returns the values of an input in the rows of `level` that are in, or None if that input is not data."""
        layout = self.layout
        match key:
            case (Key.DATA, int(block), int(slot)):
                if (block, slot) not in self._columns:
                    self._columns[block, slot] = self._find_column(block, slot, level)
                column = self._columns[block, slot]
                if level != ROOT and (id(column), level) not in self._gathered:
                    self._gathered[id(column), level] = np.ascontiguousarray(take(column, layout.cells[level]))
                return column if level == ROOT else self._gathered[id(column), level]
            case (Key.IS_EMPTY, group):
                counts = (np.diff(layout.first_rows(x.level, level)) for x in self.plan.shape.blocks if x.row == group)
                return (sum(counts, np.zeros(len(layout.cells[level]), int)) == 0).astype(float)
        return None

    def _find_column(self, block: int, slot: int, level: int) -> FloatArray:
        """Returns a slot's data for each cell of `level`. Slots with equal data get one array, to be gathered once."""
        data = self._blocks[block][0].slots[slot].data
        if level == ROOT:
            return np.array(data[:1], float)
        column = np.asarray(take(data, self.plan.tree.members[block].positions), float)
        alike = (x for x in self._columns.values() if len(x) == len(column) and x[-1] == column[-1])
        return next((x for x in alike if np.array_equal(x, column)), column)


class FusedKernels:
    """Runs the iteration of `newton_formulas` on a fused system, with the cells of `part_level` as its parts.

    Indexing it by a `Key` gives that key's array.
    """

    def __init__(self, system: FusedSystem, part_level: int, compiled: _Compiled) -> None:
        self._system, self._part_level, self._layout = system, part_level, system.layout
        self._tiles = self._layout.tiles
        self._bind(*compiled)

    def _bind(self, schedule: Schedule, functions: Sequence[jit.SweepFunction]) -> None:
        """Gives each sweep its arrays. Those of the inputs and outputs are the system's, and keep their values."""
        system, whole = self._system, self._system.plan.layout
        self._schedule, self._early_count = schedule, schedule.early_count
        self._levels = {key: schedule.arrays[number] for key, number in schedule.numbers.items()}
        data = {key: system.data(key, level) for key, level in self._levels.items()}
        self._data_keys = [key for key, values in data.items() if values is not None]
        arrays = self._row_arrays()
        arrays |= {schedule.numbers[key]: self[key] for key, values in data.items() if values is None}
        arrays |= {x: np.empty(len(whole.cells[level])) for x, level in schedule.arrays.items() if x not in arrays}
        arrays |= {number: np.full(1, value) for number, value in schedule.constants.items()}
        self._sweeps = []
        for function, sweep in zip(functions, schedule.sweeps, strict=True):
            is_root = sweep.stages[0].level == ROOT
            tiles = whole.root_tile if is_root else whole.tiles
            self._sweeps.append((BoundSweep(function, sweep, arrays, tiles), is_root))
        shape = system.plan.shape
        self._root_steps = [self[key] for key in self._keys_of(Key.ROOT_STEP)]
        self._cleared_keys = [Key.LENGTH, *self._keys_of(Key.STEP), *self._keys_of(Key.SCALE)]
        rows = [row for row, level in enumerate(shape.row_levels) if level == ROOT]
        columns = [*(column for column, x in enumerate(shape.groups) if x.level == ROOT), RIGHT_HAND_SIDE]
        self._root_entries = [
            (i, j, self[key])
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
            if (key := (Key.ROOT_ENTRY, row, column)) in self._levels
        ]

    def __getitem__(self, key: Hashable) -> FloatArray:
        return self._system.array(key, self._levels[key])

    def _keys_of(self, kind: Key) -> list[Hashable]:
        return [key for key in self._levels if isinstance(key, tuple) and key[0] == kind]

    def _row_arrays(self) -> dict[int, Array]:
        """Returns, by number, the arrays of data and of indices, which depend on the rows that are in."""
        schedule, system = self._schedule, self._system
        data = ((key, system.data(key, self._levels[key])) for key in self._data_keys)
        arrays: dict[int, Array] = {schedule.numbers[key]: values for key, values in data if values is not None}
        return arrays | {number: system.layout.ancestor_rows(*levels) for number, levels in schedule.indices.items()}

    def follow_layout(self) -> None:
        """Makes the kernels run on the rows that their system has in now."""
        if self._layout is not self._system.layout:
            self._layout, arrays = self._system.layout, self._row_arrays()
            for sweep, _ in self._sweeps:
                sweep.replace_arrays(arrays)
            self.select(None)

    def restart(self) -> None:
        """Makes the base the trial point, in every part."""
        self.select(None)
        for key in self._cleared_keys:
            self[key][:] = 0

    def select(self, parts: IntArray | None) -> None:
        """Makes later runs pass over only these `parts`, or over all if None. The others stay as they are."""
        self._tiles = self._layout.tiles if parts is None else self._layout.tiles_of(self._part_level, parts)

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
