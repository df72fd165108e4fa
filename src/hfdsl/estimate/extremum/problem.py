"""Compiles an estimate as a mathematical program with equilibrium constraints (MPEC).

Each freed value gets a *pin*: an equation that sets its coordinate to a target. Without the pins, the system is the
MPEC's constraints. With the pins it is square, so Newton's method solves it, and the implicit function theorem gives
exact derivatives along the constraints.

A *coordinate* is a value transformed to be unbounded, such as the log of a positive one. The *lifted* variables are the
coordinates of all unknowns, freed values included, and then the value of each sum. A *point* is a vector of all lifted
variables. An argument named `coordinates` holds only those of the n freed values.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hfdsl.compile.build import build_graph, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.binding import FORMS
from hfdsl.compile.graph.graph import ExpressionBlock, Graph, ResidualBlock
from hfdsl.compile.system.sparse_functions import BlockTerm, SparseFunction, SparseLayout, lifted_constraint_terms
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.parameters import ParameterSpace, with_freed_values
from hfdsl.model.ir.estimation import Criterion
from hfdsl.solve.linalg.schur import SchurSolver
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .moments import EstimationOutputs


@dataclass(frozen=True)
class OutputLinearization:
    """An estimate's outputs and their first derivatives, at a point that solves the model's equations.

    Attributes:
        point: All lifted variables.
        coordinates: The coordinates of the n freed values.
        outputs: The criterion's outputs, and then the residuals of the estimate's own constraints.
        jacobian: The total derivatives of the outputs in the coordinates, of shape (outputs, n).
        tangents: The derivatives of the point in the coordinates, of shape (lifted variables, n).
        jacobian_entries: The stored entries of the sparse Jacobian of all functions in the lifted variables.
    """

    point: FloatArray
    coordinates: FloatArray
    outputs: FloatArray
    jacobian: FloatArray
    tangents: FloatArray
    jacobian_entries: FloatArray


class _PinnedSystem(System):
    """A system whose last residuals are the freed coordinates less the `target`, which the caller sets."""

    target: FloatArray = np.zeros(0)

    def evaluate(self, x: FloatArray, less: FloatArray | float = 0.0) -> SystemPoint:
        """Evaluates the system, and subtracts the target from the residuals of the pins."""
        point = super().evaluate(x, less)
        point.residuals[self.size - len(self.target) :] -= self.target
        return point


class EstimationProblem:
    """An estimate whose outputs have exact first and second derivatives in the freed coordinates.

    Attributes:
        posed: The templates of the equations that the estimate depends on, and then those of its statements.
        equilibrium: The same without the statements.
        needs_equilibrium: Whether there are any such equations.
        space: The freed values and their coordinates.
        system: The square system of the equations and the pins.
        size: The number of lifted variables, which is also the number of the system's lifted rows.
        pin_rows: The positions of the pins among those rows.
        freed_columns: The positions of the freed coordinates in a point.
        functions: The system's lifted rows, and then the outputs, as functions of a point.
    """

    # Two values of the objective that differ by less count as equal. That is far too little to matter in any test.
    resolution = 1e-6
    nonsmooth_reason = ""

    def __init__(self, economy: Economy, estimation: Criterion, outputs: EstimationOutputs, posed: Problem) -> None:
        self.economy, self.estimation, self.outputs, self.posed = economy, estimation, outputs, posed
        statement_count = len(outputs.statements)
        statement_of = dict(zip(posed.equations[-statement_count:], outputs.statements, strict=True))
        self.equilibrium = replace(posed, equations=posed.equations[:-statement_count])
        self.needs_equilibrium = bool(self.equilibrium.equations)
        grounding = ground_problem(posed, economy)
        graph = build_graph(grounding, assume_signs=False, presolve=False)
        names, unknowns = dict.fromkeys(x.name for x in estimation.free), {x.name: x for x in graph.unknowns}
        freed = [unknowns[name] for name in names if name in unknowns]
        # A parameter that has no freed cell is not among the graph's unknowns.
        self.space = ParameterSpace(
            {x: unknowns[x].coordinates if x in unknowns else grounding.start_of(x, 0)[0] for x in names}
        )
        if not self.space.size:
            raise ModelError(f"{estimation.origin.label} has no freed values")

        residuals = [residual for residual in graph.residuals if residual.equation not in statement_of]
        for unknown in freed:
            pin = ExpressionBlock(np.arange(unknown.size))
            pin.set_value(pin.symbol_for(unknown, pin.rows))
            pin.programs = FORMS.shared_programs(pin)
            residuals.append(ResidualBlock(replace(outputs.statements[0].equation), pin, unknown.rank, False))
        self.system = system = _PinnedSystem(Graph(graph.unknowns, graph.totals, residuals))
        if system.first_rows[-1] != system.size:
            raise ModelError("the equations that it depends on are not as many as their unknowns")
        self.size, self._newton = system.lifted_size, Newton(system)
        self.pin_rows = np.arange(system.size - self.space.size, system.size)
        self.freed_columns = np.concatenate([system.offsets[x] + np.arange(x.size) for x in freed])

        # Each piece of a log density or a moment, with the observation that each of its rows belongs to.
        self._observed_pieces: list[tuple[BlockTerm, IntArray]] = []
        pieces = lifted_constraint_terms(system)
        for residual in (x for x in graph.residuals if x.equation in statement_of):
            statement, rows = statement_of[residual.equation], residual.block.rows
            weights = 1.0 if statement.weights is None else statement.weights[rows]
            pieces.append(BlockTerm(residual.block, self.size + statement.outputs[rows], system.offsets, weights))
            if statement.observations is not None:
                self._observed_pieces.append((pieces[-1], statement.observations[rows]))
        self.functions = SparseFunction(pieces, self.size + outputs.size, self.size)

    @property
    def start(self) -> FloatArray:
        """The coordinates of the freed values as declared."""
        return self.system.start[self.freed_columns]

    def unsolved_point(self, coordinates: FloatArray, near: FloatArray | None = None) -> FloatArray:
        """Returns a point with the freed `coordinates`, whose other unknowns are copied from the point `near`.

        If `near` is None, the other unknowns take their starting values. The equations need not hold at the point. As a
        side effect, `coordinates` become the target of the pins.
        """
        unknowns = (self.system.start if near is None else near[: self.system.size]).copy()
        unknowns[self.freed_columns] = self.system.target = coordinates
        return self.system.evaluate(unknowns).lifted

    def solve_at(
        self, coordinates: FloatArray, near: FloatArray | None = None, retry: bool = True
    ) -> FloatArray | None:
        """Returns the point at which the equations hold for these freed coordinates, or None if none is found.

        Newton's method starts from the point `near`, or else from the solution at the declared values. If it fails,
        `retry` allows a monotone line search and then a homotopy.
        """
        if near is None and np.array_equal(coordinates, self.start):
            return self._point_at_start
        return self._run_newton(coordinates, self._point_at_start if near is None else near, retry)

    @cached_property
    def _point_at_start(self) -> FloatArray | None:
        """The solution at the declared values, or None if none is found."""
        return self._run_newton(self.start, None, retry=True)

    def _run_newton(self, coordinates: FloatArray, near: FloatArray | None, retry: bool) -> FloatArray | None:
        """Solves the equations at the freed `coordinates` by Newton's method. Returns the point, or None on failure.

        It starts from the point `near`, or from the unknowns' starting values if that is None. With `retry`, a failure
        is followed by a monotone line search and then a homotopy.
        """
        point = self.unsolved_point(coordinates, near)
        if self.system.size == self.space.size:
            return point
        start = point[: self.system.size]
        result = self._newton.solve(start)
        if retry and not result.converged:
            result = self._newton.solve(start, monotone=True)
        if retry and not result.converged:
            result = self._newton.homotopy(start)
        return result.point.lifted if result.converged else None

    def outputs_at(self, point: FloatArray) -> FloatArray:
        """Returns the criterion's outputs, and then the residuals of the estimate's own constraints."""
        return self.functions.values(point)[self.size :]

    def economy_at(self, point: FloatArray) -> Economy:
        """Returns the economy with the point's freed values and variables in place."""
        tables = self.system.tables(point[: self.system.size])
        economy = with_freed_values(self.economy, self.space.freed, self.space.to_values(point[self.freed_columns]))
        return with_unknown_values(economy, {name: x for name, x in tables.items() if name not in self.space.freed})

    @cached_property
    def _linear_solvers(self) -> tuple[BoolArray, SchurSolver, SchurSolver]:
        """A mask of the Jacobian entries in the square system, a solver for that matrix, and one for its transpose."""
        layout, ranks = self.functions.jacobian_layout, self.system.ranks()
        in_system = layout.rows < self.size
        rows, columns = layout.rows[in_system], layout.columns[in_system]
        solver = SchurSolver.for_pattern(rows, columns, *ranks)
        return in_system, solver, SchurSolver.for_pattern(columns, rows, *ranks[::-1])

    def linearize(self, point: FloatArray) -> OutputLinearization:
        """Differentiates the outputs at a solved point, by the implicit function theorem.

        Raises LinAlgError where a derivative is not finite, or the equations do not determine the variables.
        """
        entries = self.functions.jacobian(point)
        in_system, solver, _ = self._linear_solvers
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError
        solve = solver.factor(entries[in_system])
        tangents = np.column_stack([solve(np.eye(1, self.size, pin)[0]) for pin in self.pin_rows.tolist()])
        jacobian = self.functions.jacobian_layout.matrix(entries)[self.size :] @ tangents
        coordinates = point[self.freed_columns]
        return OutputLinearization(point, coordinates, self.outputs_at(point), jacobian, tangents, entries)

    def reduced_hessian(self, linearization: OutputLinearization, weights: FloatArray) -> FloatArray:
        """Returns the (n, n) Hessian of `weights @ outputs` in the freed coordinates, with the equations kept solved.

        The adjoint system gives the equations' multipliers, and the Lagrangian's Hessian is projected on the tangents.
        """
        functions, entries, tangents = self.functions, linearization.jacobian_entries, linearization.tangents
        in_system, _, adjoint_solver = self._linear_solvers
        gradient = functions.jacobian_layout.matrix(entries)[self.size :].T @ weights
        multipliers = np.concatenate([adjoint_solver.factor(entries[in_system])(-gradient), weights])
        upper_triangle = functions.hessian_layout.matrix(functions.hessian(linearization.point, multipliers))
        return tangents.T @ ((upper_triangle + sparse.triu(upper_triangle, 1).T) @ tangents)

    def scores(self, point: FloatArray) -> sparse.csr_matrix:
        """Returns the gradients of the weighted log densities, of shape (observations, lifted variables)."""
        pattern = [(observations, columns) for x, observations in self._observed_pieces for columns in x.columns]
        layout = SparseLayout(pattern, (self.outputs.observation_count, self.size))
        derivatives = [x.weights * derivative for x, _ in self._observed_pieces for derivative in x.partials(point)]
        return layout.matrix(layout.sum_runs(derivatives))
