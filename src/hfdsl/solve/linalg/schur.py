"""Solves a sparse linear system, by Schur complements where it is a nested arrowhead.

An arrowhead matrix is block diagonal except for a border of rows and columns. It is nested if the Schur complement of
its blocks is an arrowhead again. So all firms' blocks are eliminated, then all sectors', and the rest goes to a dense
LU, a sparse LU or GMRES. A level whose blocks are tiny and alike is eliminated by a kernel, with no matrix assembled.
Any other level is eliminated in batches, with pivoting inside each block.

Nothing pivots between blocks, so a nearly singular block can spoil an answer. Each level's answers are therefore
checked, and if one is inaccurate the level gives way to the next more careful method: kernel, batches, whole matrix.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hfdsl.compile.graph.graph import CellGroup
from hfdsl.compile.system.jacobian import Band, JacobianStructure
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .block_diagonal import NotBlockDiagonal
from .gmres import gmres_solver, has_small_components, jacobi_preconditioner, would_fill
from .lu import MAX_SMALL_SIZE, Solve, factor_bordered, factor_dense, factor_sparse, find_border, splitting_ranks
from .norms import all_finite, max_abs
from .schur_batches import BatchLevel, SparsePattern, is_dense, scipy_sparse, to_dense
from .schur_kernels import KernelLevel, LevelSolve, find_kernel_level

if TYPE_CHECKING:
    from scipy.sparse import coo_matrix

_log = logging.getLogger(__name__)
# For fewer unknowns, building the elimination kernels takes longer than factoring the assembled matrix.
_MIN_SIZE_FOR_KERNELS = 2000
# Below this size even a dense LU takes no more than the work from which GMRES is preferred.
_MIN_GMRES_SIZE = 2500
# An answer is accurate if its residual is below this share of the right-hand side, which is ample for a Newton step.
_RESIDUAL_TOLERANCE = 1e-7
# It is also accurate if its backward error is below this, since with an ill-conditioned matrix no method does better.
_BACKWARD_TOLERANCE = 1e-9

_Structure: TypeAlias = JacobianStructure | SparsePattern


class EliminationPlan:
    """Says how to eliminate the finest level of all the matrices of one `structure`. It depends on no values.

    Args:
        structure: Where the entries stand, and how they are made from the arrays that are called the partials.
        kernel: The finest level, if a kernel is to eliminate it.

    Attributes:
        level: What eliminates the finest level, or None if the matrix is small or has no blocks.
    """

    def __init__(self, structure: _Structure, kernel: KernelLevel | None = None) -> None:
        self.structure = structure
        self._remainder: EliminationPlan | None = None
        self.level = kernel or self._find_batch_level()

    def _find_batch_level(self) -> BatchLevel | None:
        for rank in splitting_ranks(*self.structure.ranks()) if self.size > MAX_SMALL_SIZE else ():
            with suppress(NotBlockDiagonal):
                return BatchLevel(SparsePattern(self.structure.pattern, *self.structure.ranks()), rank)
        return None

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        if isinstance(self.structure, SparsePattern):
            return len(self.structure.row_ranks)
        return sum(group.size for group in self.structure.row_groups)

    @cached_property
    def border(self) -> tuple[BoolArray, BoolArray] | None:
        """The masks of the rows and columns that may serve as a dense border if there is no level."""
        return find_border(*self.structure.ranks()) if self.size > MAX_SMALL_SIZE else None

    def for_remainder(self, structure: _Structure) -> EliminationPlan:
        """Returns the plan for the level's Schur complement, which has this `structure`."""
        if self._remainder is None or self._remainder.structure is not structure:
            kernel = self.level.next_level() if isinstance(self.level, KernelLevel) else None
            self._remainder = EliminationPlan(structure, kernel)
        return self._remainder

    def kernel_levels(self) -> list[KernelLevel]:
        """Returns the levels that kernels eliminate, finest first."""
        level = self.level
        return [level, *self.for_remainder(level.remainder).kernel_levels()] if isinstance(level, KernelLevel) else []

    @cached_property
    def _empty_matrix(self) -> coo_matrix:
        """The pattern with zeros for values. Copying it is quicker than having SciPy check the indices again."""
        pattern = self.structure.pattern
        return scipy_sparse().coo_matrix((np.broadcast_to(0.0, len(pattern[0])), pattern), shape=(self.size, self.size))

    def assemble(self, values: FloatArray) -> coo_matrix:
        """Returns the matrix whose entries have these `values`."""
        matrix = copy.copy(self._empty_matrix)
        matrix.data = values
        return matrix


def _without_values(structure: JacobianStructure) -> JacobianStructure:
    """Returns the same structure with bare groups, since an unknown holds its start and a total its data."""
    bare = {x: CellGroup(x.size, x.rank, x.in_levels) for x in (*structure.row_groups, *structure.column_groups)}
    bands = (
        Band(bare[group], rows, tuple(x._replace(group=bare[x.group]) for x in stripes))
        for group, rows, stripes in structure.bands
    )
    rows, columns = (tuple(bare[x] for x in groups) for groups in (structure.row_groups, structure.column_groups))
    return JacobianStructure(rows, columns, tuple(bands))


@dataclass
class _SolverHistory:
    """The state that a `SchurSolver` shares with the solvers of its Schur complements.

    Attributes:
        gmres_failures: The sizes of the systems on which GMRES has failed.
        logged: The methods that have been logged, each with the size of its system.
    """

    gmres_failures: set[int] = field(default_factory=set)
    logged: set[tuple[str, int]] = field(default_factory=set)

    def log_once(self, method: str, size: int) -> None:
        """Logs that a system of this size is solved by this method, unless that has been said before."""
        if (method, size) not in self.logged:
            self.logged.add((method, size))
            _log.debug("linear solver for %d unknowns: %s", size, method)


class SchurSolver:
    """Factors the matrices of one `plan`, and remembers what their values have shown.

    `history` is that of the parent solver if this one solves a Schur complement.
    """

    def __init__(self, plan: EliminationPlan, history: _SolverHistory | None = None) -> None:
        self.plan, self._history = plan, history or _SolverHistory()
        self._remainder: SchurSolver | None = None
        self._has_been_nonzero: BoolArray | None = None
        self._has_small_components = self._would_fill = False

    @property
    def uses_kernels(self) -> bool:
        """Whether the finest level is eliminated with no matrix assembled."""
        return isinstance(self.plan.level, KernelLevel)

    @classmethod
    def for_pattern(
        cls, rows: IntArray, columns: IntArray, row_ranks: FloatArray, column_ranks: FloatArray
    ) -> SchurSolver:
        """Returns a solver for the matrices with entries at `(rows[k], columns[k])`, and these elimination ranks."""
        return cls(EliminationPlan(SparsePattern((rows, columns), row_ranks, column_ranks)))

    @classmethod
    def for_jacobian(cls, system: System, point: SystemPoint) -> SchurSolver:
        """Returns a solver for a system's lifted Jacobian, given any `point` of it. The plan is kept with its graph."""
        structure, may_use_kernels = point.structure, system.use_schur_kernels and system.size >= _MIN_SIZE_FOR_KERNELS

        def make_plan() -> EliminationPlan:
            if may_use_kernels and (
                level := find_kernel_level(bare := _without_values(structure), len(point.partials))
            ):
                return EliminationPlan(bare, level)
            return EliminationPlan(SparsePattern(structure.pattern, *structure.ranks()))

        # How a dense sum is laid out can depend on the data, so its plan is not kept.
        key = EliminationPlan, may_use_kernels, *map(len, point.partials)
        return cls(make_plan() if structure.products else system.graph.plan(key, make_plan))

    def factor(self, *partials: FloatArray) -> Solve:
        """Returns a function that solves `A x = b`, given the arrays that A's entries are made from.

        Those are a Jacobian's partials if the solver `uses_kernels`, and otherwise one array with the value of each
        entry. If `b` is too short, it is padded with zeros, and `x` is cut to its length. If A is singular, a
        LinAlgError is raised either here or by the function.
        """
        solve, size = self._factor(list(partials)), self.plan.size
        return lambda rhs: solve(np.concatenate([rhs, np.zeros(size - len(rhs))]) if len(rhs) < size else rhs)[
            : len(rhs)
        ]

    def _factor(self, partials: list[FloatArray]) -> Solve:
        """Eliminates the finest level by the plan's method, or factors the matrix whole if there is no level."""
        plan, level, log_once = self.plan, self.plan.level, self._history.log_once
        if isinstance(level, KernelLevel):
            log_once(f"a kernel eliminates {level.cell_count} cells of {level.block_size} unknowns each", plan.size)
            return self._checked(
                partial(level.factor, partials, self._factor_remainder),
                lambda: plan.structure.entries(partials),
                lambda: self._without_kernels._factor(partials),
            )
        values = plan.structure.entries(partials)
        if level:
            log_once(f"{level.size} of them eliminated in small blocks", plan.size)
            is_network = self._remainder and not self._remainder.plan.level and self._remainder._would_fill
            failures = self._history.gmres_failures if is_network else None
            factor = partial(level.factor, values, self._factor_remainder, failures)
        else:
            self._update_fill_estimate(values)
            is_easy = self._has_small_components or is_dense(len(values), (plan.size, plan.size))
            if is_easy or self._would_fill or plan.border is None:
                return self._factor_whole(values)
            log_once("sparse LU inside a dense border", plan.size)
            factor = partial(factor_bordered, plan.assemble(values), *plan.border)
        return self._checked(lambda: _unvouched(factor()), lambda: values, lambda: self._factor_whole(values))

    @cached_property
    def _without_kernels(self) -> SchurSolver:
        return SchurSolver(EliminationPlan(self.plan.structure), self._history)

    def _factor_remainder(self, structure: _Structure, partials: list[FloatArray]) -> Solve:
        """Factors the level's Schur complement, which has this `structure`."""
        if self._remainder is None or self._remainder.plan.structure is not structure:
            self._remainder = SchurSolver(self.plan.for_remainder(structure), self._history)
        return self._remainder._factor(partials)

    def _checked(
        self, factor: Callable[[], LevelSolve], entries: Callable[[], FloatArray], fall_back: Callable[[], Solve]
    ) -> Solve:
        """Returns the solver from `factor`, which gives way to that from `fall_back` if it is singular or inaccurate.

        `entries` gives the values of the matrix, which are needed unless the level vouches for its answer.
        """
        gives_way = partial(_log.info, "elimination %s, so %d unknowns are solved more carefully")
        try:
            with np.errstate(all="ignore"):
                solve_by_level = factor()
        except np.linalg.LinAlgError:
            gives_way("meets a singular block", self.plan.size)
            return fall_back()
        solve_carefully: Solve | None = None

        def solve(rhs: FloatArray) -> FloatArray:
            nonlocal solve_carefully
            if solve_carefully is None:
                with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                    solution, is_stable = solve_by_level(rhs)
                    if all_finite(solution) and (is_stable or self._is_accurate(entries(), solution, rhs)):
                        return solution
                gives_way("is inaccurate", self.plan.size)
                solve_carefully = fall_back()
            return solve_carefully(rhs)

        return solve

    def _is_accurate(self, values: FloatArray, solution: FloatArray, rhs: FloatArray) -> bool:
        """Returns whether the residual of `solution` is small next to `rhs`, or each row's backward error is small."""
        matrix = self.plan.assemble(values)
        residuals = np.abs(matrix @ solution - rhs)
        if residuals.max() <= _RESIDUAL_TOLERANCE * max_abs(rhs):
            return True
        row_sizes = np.bincount(matrix.row, np.abs(values), len(rhs)) * max_abs(solution)
        return bool(np.all(residuals <= _BACKWARD_TOLERANCE * row_sizes))

    def _update_fill_estimate(self, values: FloatArray) -> None:
        """Predicts anew whether LU factors would fill in, if some entry in `values` is nonzero for the first time.

        The prediction uses only the entries that have ever been nonzero. Entries that are always zero are mere padding,
        and would seem to link blocks that are separate. Once fill-in has been predicted, the prediction stands.
        """
        size, seen = self.plan.size, self._has_been_nonzero
        if self._would_fill or size < _MIN_GMRES_SIZE or (seen is not None and not values[~seen].any()):
            return
        seen = self._has_been_nonzero = values != 0 if seen is None else seen | (values != 0)
        rows, columns = (positions[seen] for positions in self.plan.structure.pattern)
        self._has_small_components = has_small_components(rows, columns, size)
        if not self._has_small_components:
            pattern = scipy_sparse().csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
            self._would_fill = would_fill(pattern)

    def _factor_whole(self, values: FloatArray) -> Solve:
        """Returns a solver that eliminates no blocks. It uses GMRES if LU factors would fill in, and else an LU."""
        self._update_fill_estimate(values)
        if not self._would_fill:
            return self._factor_lu(values)
        self._history.log_once("GMRES, since LU factors would fill", self.plan.size)
        matrix, factor = self.plan.assemble(values).tocsr(), partial(self._factor_lu, values)
        return gmres_solver(matrix.dot, jacobi_preconditioner(matrix), factor, self._history.gmres_failures)

    def _factor_lu(self, values: FloatArray) -> Solve:
        """Factors the whole matrix, as a dense one if it is small or nearly full."""
        size, (rows, columns) = self.plan.size, self.plan.structure.pattern
        if size <= MAX_SMALL_SIZE or is_dense(len(values), (size, size)):
            self._history.log_once("dense LU", size)
            return factor_dense(to_dense(values, rows.astype(int) * size + columns, (size, size)))
        self._history.log_once("sparse LU", size)
        matrix = self.plan.assemble(values).tocsc()
        matrix.eliminate_zeros()
        return factor_sparse(matrix)

    @property
    def is_separable(self) -> bool:
        """Whether kernels eliminate every unknown, so that the cells of the coarsest level are independent systems."""
        levels = self.plan.kernel_levels()
        return bool(levels) and not levels[-1].remainder.column_groups

    def coarsest_cells(self, structure: JacobianStructure) -> dict[CellGroup, IntArray]:
        """Maps each group that a kernel eliminates to the cell of the coarsest level in which each position lies.

        With firms in sectors, for example, a group indexed by firm maps to each firm's sector. The dict is empty if the
        levels do not nest. Its keys are the groups of `structure`, which is that of the Jacobian being solved.
        """
        cells: dict[CellGroup, IntArray] = {}
        for level in reversed(self.plan.kernel_levels()):
            if not (cells := level.extend_coarsest_cells(cells)):
                break
        if not isinstance(bare := self.plan.structure, JacobianStructure):
            return {}
        pairs = zip(bare.row_groups + bare.column_groups, structure.row_groups + structure.column_groups, strict=True)
        return {own: cells[group] for group, own in pairs if group in cells}


def _unvouched(solve: Solve) -> LevelSolve:
    return lambda rhs: (solve(rhs), False)
