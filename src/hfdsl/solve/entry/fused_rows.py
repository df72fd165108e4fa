"""Runs the fused kernels of a large nested graph on the rows that are switched on.

The levels, the order of elimination and the machine code belong to the whole graph, and serve every setting of its
switches. Only the rows' data are gathered anew.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hfdsl.compile.formulation.masks import SwitchSetting
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, Total, Unknown
from hfdsl.compile.nested.fused_system import FusedSystem, NestedPlan
from hfdsl.compile.nested.levels import ROOT, NotNested, list_blocks
from hfdsl.compile.nested.newton_formulas import Key
from hfdsl.data.arrays.indexing import is_same_index, take
from hfdsl.model.ir.nodes import is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_nonsmooth_leaf
from hfdsl.solve.nonlinear.fused_newton import NewtonOptions, solve_fused
from hfdsl.solve.nonlinear.newton_rules import COARSE_TOLERANCE
from hfdsl.support.array_types import FloatArray, IntArray

_Node = Unknown | ExpressionBlock
# Newton's method about squares the error of smooth equations. If neither the error nor the next step is above this,
# that step ends well within the coarse tolerance, and a pass to confirm it can be saved.
_LAST_STEP = 1e-3
_ROUGH = NewtonOptions(COARSE_TOLERANCE, monotone=True, test_regularity=False)
_BEFORE_LAST_STEP = NewtonOptions(_LAST_STEP, monotone=True, test_regularity=False)
_EXACT = NewtonOptions(monotone=True)


class FusedRows:
    """Solves some of the rows of `graph`, which is the compiled `problem` and has this `plan` of fused kernels."""

    def __init__(self, problem: Problem, graph: Graph, plan: NestedPlan) -> None:
        self._graph, self._plan, self._system = graph, plan, FusedSystem(graph, plan)
        # A step leaves the totals behind until they are evaluated again.
        reads_totals = any(isinstance(slot.source, Total) for x in graph.observed for slot in x.block.slots)
        self._trusts_last_step = not reads_totals and _is_smooth(replace(problem, switches=frozenset()))
        self._holds_aggregates = False
        self._starts_by_sector = self._sectors_read_no_aggregate()
        nodes: dict[CellGroup | int, _Node] = {unknown: unknown for unknown in graph.unknowns}
        nodes |= {number: block for number, (block, _) in enumerate(list_blocks(graph))}
        # The unknowns and blocks of a level mostly have the same conditions, so one mask can stand for all of them.
        self._distinct: dict[_Node, tuple[int, list[IntArray]]] = {}
        for key, node in nodes.items():
            level, positions = plan.tree.members[key]
            cells = [take(condition.positions, positions) for condition in node.row_conditions]
            if not any(
                level == other_level
                and [x.source for x in node.row_conditions] == [x.source for x in other.row_conditions]
                and all(map(is_same_index, cells, other_cells))
                for other, (other_level, other_cells) in self._distinct.items()
            ):
                self._distinct[node] = level, cells

    def select(self, setting: SwitchSetting, part: Problem | None, values: Mapping[CellGroup, FloatArray]) -> bool:
        """Chooses the rows that are on, in `part` or else in the whole problem, and starts them at `values`.

        Returns whether the kernels can solve those rows.
        """
        if part and not self._splits_by_sector(part):
            return False
        masks = {node: setting.row_mask(node.row_conditions, node.size) for node in self._distinct}
        try:
            self._system.select(masks.get)
        except NotNested:
            return False
        # The layout drops what lies within a cell that is off, even if it is on.
        sizes = [len(cells) for cells in self._system.layout.cells]
        if any(np.count_nonzero(masks[node]) != sizes[level] for node, (level, _) in self._distinct.items()):
            return False
        self._holds_aggregates = part is not None
        self._system.load(values)
        return any(sizes[1:])

    def solve(self, values: Mapping[CellGroup, FloatArray], exactly: bool) -> bool:
        """Solves the chosen rows from where they stand. Returns whether it has, and if so writes them into `values`."""
        if self._starts_by_sector and not self._holds_aggregates:
            # From a cold start, a few sectors would make all the others take short steps with them.
            self._starts_by_sector = False
            if not solve_fused(self._system, _BEFORE_LAST_STEP, hold_aggregates=True):
                self._system.load(values)
        is_solved = self._run(_EXACT) if exactly else self._solve_roughly()
        if is_solved:
            self._system.store(values)
        return is_solved

    def _solve_roughly(self) -> bool:
        if not self._trusts_last_step:
            return self._run(_ROUGH)
        if not self._run(_BEFORE_LAST_STEP):
            return False
        kernels = self._system.kernels(by_sector=self._holds_aggregates or self._plan.is_separable)
        if not kernels or not np.all(kernels[Key.RELATIVE_STEP] <= _LAST_STEP):
            return self._run(_ROUGH)
        kernels[Key.LENGTH][:] = 1
        kernels.advance()
        return True

    def _run(self, options: NewtonOptions) -> bool:
        return solve_fused(self._system, options, self._holds_aggregates)

    def _sectors_read_no_aggregate(self) -> bool:
        """Returns whether each sector can be solved before the aggregates of the whole economy are known."""
        shape = self._plan.shape
        sources = {x for block in shape.blocks if shape.row_levels[block.row] != ROOT for x in block.sources}
        return not self._plan.is_separable and all(x is None or shape.groups[x].level != ROOT for x in sources)

    def _splits_by_sector(self, part: Problem) -> bool:
        """Returns whether `part` is all that lies within sectors, and reads no sum over the whole economy.

        Solving each sector with the aggregates held then solves that part.
        """
        graph, members = self._graph, self._plan.tree.members
        equations = [(level, graph.residuals[cases[0]].equation) for level, cases in self._plan.tree.equations]
        blocks = [x.block for x in graph.residuals if x.equation in part.equations] + [x.block for x in graph.observed]
        blocks += [block for total in graph.totals if members[total].level != ROOT for block in total.blocks]
        sources = {source for block in blocks for source, _ in block.variable_reads}
        return (
            all((x.name in part.unknowns) == (members[x].level != ROOT) for x in graph.unknowns)
            and all((equation in part.equations) == (level != ROOT) for level, equation in equations)
            and not any(isinstance(x, Total) and members[x].level == ROOT for x in sources)
        )


def _is_smooth(problem: Problem) -> bool:
    """Returns whether no equation has a kink or a jump in the unknowns."""
    for leaf in (leaf for x in problem.equations for side in (x.left, x.right) for leaf in all_leaves(side)):
        tested = leaf.operands[0] if is_op(leaf, "if") else leaf if is_op(leaf, "abs") else None
        if is_nonsmooth_leaf(leaf, problem) or (tested is not None and problem.depends_on_unknowns(tested)):
            return False
    return True
