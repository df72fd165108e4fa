"""Solves a system in parts, with the other unknowns fixed: block by block, or in nested loops.

A block triangular system is solved by forward substitution. Nested loops are nonlinear elimination: the outer one moves
a few aggregates, such as each country's wage, and the inner one solves for all other unknowns given the aggregates.
This helps in a model of many countries, where Newton's steps are poor until each country's own markets clear.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import ExpressionBlock, Graph, ResidualBlock, Total, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.linalg.lu import Solve
from hfdsl.solve.linalg.sparsity import solve_transport, strong_components
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .newton import Newton, SolverOutcome

# Smaller blocks are solved together with their neighbours, since setting one up takes longer than its arithmetic.
_MIN_BLOCK_SIZE = 2000

# Every outer step solves the inner system at least once, so the outer loop gets fewer steps than Newton's method does.
_MAX_OUTER_ITERATIONS = 40
# Errors of a percent are within easy reach of Newton's method on the whole system, which then finishes.
_HANDOVER_TOLERANCE = 1e-2
# No aggregate moves by more than this, in logs or relative to its size, so that the inner solve starts near its answer.
_MAX_OUTER_STEP = 2.0
# A Newton step that is this many times too long has a poor direction too, so a damped step is taken at once.
_MAX_OVERSHOOT = 4
# Each trial costs an inner solve. After this many along Newton's direction, a damped step is the better bet.
_MAX_TRIALS_BEFORE_DAMPING = 2
# After this many rejected trials of one kind, steps are too short to be worth their inner solves.
_MAX_TRIALS = 8
# A damped step takes a linear solve for each aggregate, which is too slow for more than this.
_MAX_DAMPED_AGGREGATES = 200
_log = logging.getLogger(__name__)


def _unknowns_read(blocks: Iterable[ExpressionBlock], read_by_total: Mapping[Total, set[Unknown]]) -> set[Unknown]:
    """Returns the unknowns that `blocks` read, either directly or through a total (a sum stored on its own).

    `read_by_total` gives the unknowns that each total reads.
    """
    sources = (source for block in blocks for source, _ in block.variable_reads)
    return set().union(*(read_by_total[source] if isinstance(source, Total) else {source} for source in sources))


def _build_incidence(graph: Graph, equations: list[list[ResidualBlock]]) -> BoolArray:
    """Returns a matrix whose entry (i, j) says whether equation i reads unknown j, directly or through a total.

    Each of the `equations` is given as the list of its cases, the residual blocks that together cover its rows.
    """
    read_by_total: dict[Total, set[Unknown]] = {}
    for total in graph.totals:
        read_by_total[total] = _unknowns_read(total.blocks, read_by_total)
    reads = [_unknowns_read((case.block for case in cases), read_by_total) for cases in equations]
    return np.array([[unknown in read for unknown in graph.unknowns] for read in reads], bool)


def _order_components(depends_on: BoolArray, sizes: IntArray, min_size: int) -> list[list[int]]:
    """Returns the strongly connected components of a directed graph, each after those that it depends on.

    `depends_on[i, j]` says that node i needs node j, and each component is returned as a list of nodes. The size of a
    component is the sum of its nodes' `sizes`. A run of components that are each smaller than `min_size` is merged into
    one list.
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


def find_triangular_blocks(graph: Graph, min_size: int) -> list[tuple[list[Unknown], list[ResidualBlock]]]:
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
    """Solves the system's triangular blocks in order, each by `method`, or by Newton's method if `method` is None.

    Consecutive blocks with fewer than `min_size` unknowns are solved together. Returns None if that leaves a single
    block, or if one of the blocks does not solve.
    """
    graph = system.graph
    if system.size < min_size or len(blocks := find_triangular_blocks(graph, min_size)) < 2:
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


class _NestedSolver:
    """Solves a system by an outer loop over its aggregates, and an inner solve for all its other unknowns.

    Every unknown and equation has an elimination rank, which is lower the coarser its index is. The aggregates are the
    unknowns whose rank is below `rank`, and the outer equations are chosen in the same way.
    """

    def __init__(self, system: System, rank: float) -> None:
        graph = system.graph
        self._system, self._newton = system, Newton(system)
        self._aggregates = {unknown for unknown in graph.unknowns if unknown.rank < rank}
        self._inner_graph = replace(graph, residuals=[x for x in graph.residuals if x.rank >= rank], observed=[])
        self._outer_rows, self._outer_columns = (np.flatnonzero(x[: system.size] < rank) for x in system.ranks())
        self._damping = 1.0

    def _solve_inner(self, x: FloatArray) -> SystemPoint | None:
        """Solves coarsely for the finer unknowns, with the aggregates fixed as in `x`. Returns None if that fails."""
        x = x.copy()
        subsystem = Subsystem(self._inner_graph, self._system.split_by_group(x), self._aggregates)
        inner = System(subsystem.graph, self._system.use_schur_kernels)
        outcome = Newton(inner).solve_coarse(inner.start, monotone=True)
        subsystem.store(inner.split_by_group(outcome.x))
        return self._system.evaluate(x) if outcome.converged else None

    def _aggregate_units(self, point: SystemPoint) -> FloatArray:
        """Returns the unit in which a step in each aggregate is measured: 1 if it is in logs, `|x| + 1` in levels."""
        columns = self._outer_columns
        return np.where(self._system.columns_in_levels[columns], np.abs(point.x[columns]) + 1, 1)

    def _try_step(self, point: SystemPoint, step: FloatArray) -> SystemPoint | None:
        """Moves by `-step` and solves the inner system. Returns the new point if its errors are smaller, else None."""
        moved = self._solve_inner(point.x - step)
        is_better = moved and np.linalg.norm(moved.residuals / point.scales) < np.linalg.norm(point.errors)
        return moved if is_better else None

    def _take_damped_step(self, point: SystemPoint, solve: Solve) -> SystemPoint | None:
        """Takes a Levenberg-Marquardt step in the aggregates, raising the damping until the errors fall.

        `solve` solves a linear system with the whole Jacobian at `point`. Returns the new point, or None if no trial
        lowers the errors.
        """
        size, rows = len(point.x), self._outer_rows
        # Column j says how all the unknowns respond to a unit of error in aggregate equation j.
        responses = np.column_stack([solve(np.eye(1, size, int(row))[0] * point.scales) for row in rows])
        inverse_jacobian = responses[self._outer_columns] / self._aggregate_units(point)[:, None]
        errors = (point.residuals / point.scales)[rows]
        for _ in range(_MAX_TRIALS):
            # The step is chosen through the errors r that it removes: minimise |errors - r|^2 + ridge |J^-1 r|^2.
            ridge = self._damping * np.mean(errors**2)
            removed = np.linalg.solve(np.eye(len(errors)) + ridge * inverse_jacobian.T @ inverse_jacobian, errors)
            moved = self._try_step(point, responses @ removed)
            self._damping *= 0.2 if moved else 5
            if moved:
                return moved
        return None

    def _take_outer_step(self, point: SystemPoint) -> SystemPoint | None:
        """Tries a capped Newton step with backtracking, and then a damped one. Returns None if neither helps."""
        solve = self._newton.factor(point)
        step = solve(point.residuals)
        overshoot = np.abs(step[self._outer_columns] / self._aggregate_units(point)).max() / _MAX_OUTER_STEP
        can_damp = len(self._outer_rows) <= _MAX_DAMPED_AGGREGATES
        trials_before_damping = _MAX_TRIALS_BEFORE_DAMPING if overshoot < _MAX_OVERSHOOT else 0
        for halvings in range(trials_before_damping if can_damp else _MAX_TRIALS):
            if moved := self._try_step(point, step / max(overshoot, 1) / 2**halvings):
                return moved
        return self._take_damped_step(point, solve) if can_damp else None

    def solve(self, x: FloatArray) -> SolverOutcome | None:
        """Runs the outer loop from `x`, and finishes with Newton's method. Returns None if a loop finds no step."""
        point = self._solve_inner(x)
        for iteration in range(_MAX_OUTER_ITERATIONS):
            if point is None or point.errors.max() <= _HANDOVER_TOLERANCE:
                break
            _log.debug("iteration %d in the aggregates: largest error %.3g", iteration, point.errors.max())
            point = self._take_outer_step(point)
        return self._newton.refine(point, allow_short_steps=False) if point else None


def solve_nested(system: System) -> SolverOutcome:
    """Solves a system from its start by nested loops: an outer one over aggregates, and an inner one over the rest.

    The aggregates are the smallest group of coarsest unknowns that is matched by equally many coarse equations, so that
    the inner system is square. The outcome has not converged if there is no such group.
    """
    row_ranks, column_ranks = (ranks[: system.size] for ranks in system.ranks())
    rank = next((x for x in np.unique(column_ranks)[1:] if np.sum(row_ranks < x) == np.sum(column_ranks < x)), None)
    with np.errstate(all="ignore"):
        start = Newton(system).initial_point(system.start)
        with suppress(np.linalg.LinAlgError):
            if rank and (outcome := _NestedSolver(system, rank).solve(start.x)):
                return outcome
    return SolverOutcome(start, False)
