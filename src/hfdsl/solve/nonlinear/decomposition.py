"""Solves a system in parts, with the other unknowns fixed: block by block, stage by stage, or in nested loops.

A recursive system is solved by forward substitution, in the order that `block_order` finds. Nested loops are nonlinear
elimination: the outer one moves a few aggregates, such as each country's wage, and the inner one solves for all other
unknowns given the aggregates. This helps in a model of many countries, where Newton's steps are poor until each
country's own markets clear.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.lu import Solve
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .block_order import find_stages, find_triangular_blocks, has_tests, is_chain
from .newton import Newton, SolverOutcome
from .work_limit import renew_work_allowance

# Smaller blocks are solved together with their neighbours, since setting one up takes longer than its arithmetic.
_MIN_BLOCK_SIZE = 2000
# If a chain tests its unknowns, a step on the whole may settle just one more stage. So smaller stages are worth it.
_MIN_TESTED_STAGE_SIZE = 100
# An error below this is a few units in the last place, which another step would not remove.
_ROUNDING_ERROR = 1e-14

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


def solve_in_order(system: System, allow_short_steps: bool = True) -> SolverOutcome:
    """Runs Newton's method on the system's triangular blocks in order, or on the whole if that is no use or fails.

    Unless `allow_short_steps`, the run on the whole gives up once several steps in a row have been cut short.
    """
    return solve_block_triangular(system) or solve_block(system, allow_short_steps)


def solve_given_cutoffs(system: System) -> SolverOutcome | None:
    """Solves a system in order, if what selects the terms of each sum is then known before the sum is needed.

    Returns None if a sum's cutoff must be solved together with the sum, or if the system does not solve.
    """
    graph = system.graph
    if not any(block.has_own_cutoff for block in find_triangular_blocks(graph, _MIN_BLOCK_SIZE)):
        return solve_block_triangular(system)
    return solve_by_stages(system) if is_chain(graph) else None


def solve_block(system: System, allow_short_steps: bool = True) -> SolverOutcome:
    """Runs Newton's method on one block, all at once or, if it is a chain such as years with lags, stage by stage.

    Large stages are always solved in order, and small ones only if the run on the whole block fails. Unless
    `allow_short_steps`, that run gives up once several steps in a row have been cut short.
    """
    graph = system.graph
    stages = find_stages(graph) if system.size >= _MIN_BLOCK_SIZE and is_chain(graph) else None
    if stages and system.size / stages.count >= (_MIN_TESTED_STAGE_SIZE if has_tests(graph) else _MIN_BLOCK_SIZE):
        failure = "a stage of the chain does not solve"
        return solve_by_stages(system) or SolverOutcome(system.evaluate(system.start), False, reason=failure)
    outcome = Newton(system).solve(system.start, allow_short_steps=allow_short_steps)
    return solve_by_stages(system) or outcome if not outcome.converged and is_chain(graph) else outcome


def solve_block_triangular(
    system: System, min_size: int = _MIN_BLOCK_SIZE, method: Callable[[System], SolverOutcome] = solve_block
) -> SolverOutcome | None:
    """Solves the system's triangular blocks in order, each by `method`.

    Consecutive blocks with fewer than `min_size` unknowns are solved together, unless one has another's unknowns in a
    condition. Returns None if that leaves a single block, or if one of the blocks does not solve.
    """
    graph = system.graph
    if (system.size < min_size and not has_tests(graph)) or len(blocks := find_triangular_blocks(graph, min_size)) < 2:
        return None
    x = system.start.copy()
    values = system.split_by_group(x)
    for block in blocks:
        unknowns, totals = [graph.unknowns[i] for i in block.unknowns], [graph.totals[i] for i in block.totals]
        part = Graph(unknowns, totals, [graph.residuals[i] for i in block.residuals])
        subsystem = Subsystem(part, values, {graph.unknowns[i] for i in block.given}, plans=block.plans)
        smaller = System(subsystem.graph, system.use_schur_kernels)
        _log.debug("a block of %d unknowns, of %d blocks in order", smaller.size, len(blocks))
        outcome = method(smaller)
        if not outcome.converged:
            return None
        subsystem.store(smaller.split_by_group(outcome.x))
    return replace(outcome, all_unknowns=x)


def solve_by_stages(system: System) -> SolverOutcome | None:
    """Solves a chain, such as years with lags, by Newton's method on one stage of its cells after another.

    Returns None if there is a single stage, or if one of the stages does not solve.
    """
    graph, stages = replace(system.graph, observed=[]), find_stages(system.graph)
    if stages is None or stages.count < 2:
        return None
    _log.debug("a chain of %d unknowns, in %d stages in order", system.size, stages.count)
    x, previous = system.start.copy(), np.zeros(0)
    values, stage_of = system.split_by_group(x), dict[CellGroup | ExpressionBlock, IntArray]()
    stage_of.update(zip(graph.unknowns, np.split(stages.columns, list(system.offsets.values())[1:]), strict=False))
    stage_of.update(zip((x.block for x in graph.residuals), np.split(stages.rows, system.first_rows[1:]), strict=False))
    for stage in range(stages.count):

        def mask_of(node: Unknown | ExpressionBlock, stage: int = stage) -> BoolArray | None:
            return stage_of[node] == stage if node in stage_of else None

        subsystem = Subsystem(graph, values, mask_of=mask_of)
        newton = Newton(smaller := System(subsystem.graph, system.use_schur_kernels))
        outcome = newton.solve(smaller.start)
        if not outcome.converged and len(previous) == smaller.size:
            # Where the chain has drifted far from its start, the stage before is the better guess.
            outcome = newton.solve(previous)
        if not outcome.converged:
            return None
        renew_work_allowance()
        previous = _polish(newton, outcome.point)
        subsystem.store(smaller.split_by_group(previous))
    return replace(outcome, all_unknowns=x)


def _polish(newton: Newton, point: SystemPoint) -> FloatArray:
    """Returns a solution after one more Newton step, if that lowers its errors. Errors add up along a chain."""
    error = point.errors.max()
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if error > _ROUNDING_ERROR:
            moved = newton.system.evaluate(point.x, newton.factor(point)(point.residuals))
            return moved.x if moved.errors.max() < error else point.x
    return point.x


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
