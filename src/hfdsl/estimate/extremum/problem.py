"""An estimate as a mathematical program with equilibrium constraints.

Each freed value gets an equation that pins it. Without those the system is the MPEC's constraints; with them it is square,
and gives exact derivatives along the constraints.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hfdsl.compile.build import ground, with_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.signs import Signs
from hfdsl.compile.graph.graph import Block, Graph, Residual
from hfdsl.compile.graph.lowering import Lowering
from hfdsl.compile.system.nlp import Nlp
from hfdsl.compile.system.sparse_functions import Functions, Layout, Piece
from hfdsl.compile.system.system import Point, System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.estimates import with_freed
from hfdsl.estimate.common.parameters import Space
from hfdsl.model.check.criteria import Criterion
from hfdsl.solve.linalg.schur import Elimination
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.array_types import Array
from .moments import Outputs


@dataclass(frozen=True)
class Local:
    """The outputs at a solved point, with their `slopes` and the point's `tangents` in the freed coordinates."""

    point: Array
    coordinates: Array
    outputs: Array
    slopes: Array
    tangents: Array
    entries: Array


class _Pinned(System):
    """Its last residuals are the freed coordinates, less the `target`."""

    target: Array = np.zeros(0)

    def evaluate(self, x: Array, less: Array | float = 0.0) -> Point:
        point = super().evaluate(x, less)
        point.residuals[self.size - len(self.target) :] -= self.target
        return point


class Program:
    """`functions` gives the system's rows, with each total as a variable, and then the outputs."""

    # Two values of the criterion that differ by less count as one.
    resolution = 1e-6
    roughness = ""

    def __init__(self, economy: Economy, estimation: Criterion, outputs: Outputs, problem: Problem) -> None:
        self.economy, self.estimation, self.outputs, self.problem = economy, estimation, outputs, problem
        statements = outputs.statements
        own = dict(zip(problem.equations[-len(statements) :], statements, strict=True))
        self.equilibrium = replace(problem, equations=problem.equations[: -len(statements)])
        self.is_solved = bool(self.equilibrium.equations)
        grounding = ground(problem, economy)
        lowering = Lowering(grounding, Signs(grounding, bold=False))
        graph, freed = lowering.graph(), [lowering.unknowns[x] for x in dict.fromkeys(x.name for x in estimation.free)]
        self.space = Space({x.name: x.coordinates for x in freed})
        if not self.space.size:
            raise ModelError(f"{estimation.origin.label} has no freed values")
        residuals = [x for x in graph.residuals if x.equation not in own]
        for unknown in (x for x in freed if x.size):
            pin = Block(np.arange(unknown.size))
            pin.finish(pin.slot(unknown, pin.rows))
            residuals.append(Residual(replace(statements[0].equation), pin, unknown.rank, False))
        self.system = system = _Pinned(Graph(graph.unknowns, graph.totals, residuals))
        if system.first_rows[-1] != system.size:
            raise ModelError("the equations that it depends on are not as many as their unknowns")
        self.size, self._newton = system.lifted_size, Newton(system)
        self.pins = np.arange(system.size - self.space.size, system.size)
        self.columns = np.concatenate([system.offsets[x] + np.arange(x.size) for x in freed if x.size])
        self._terms: list[tuple[Piece, Array]] = []
        pieces = [Piece(x.block, x.rows, system.offsets) for x in Nlp(system).pieces]
        for residual in (x for x in graph.residuals if x.equation in own):
            statement, rows = own[residual.equation], residual.block.rows
            weights = 1.0 if statement.weights is None else statement.weights[rows]
            pieces.append(Piece(residual.block, self.size + statement.outputs[rows], system.offsets, weights))
            self._terms += [] if statement.observations is None else [(pieces[-1], statement.observations[rows])]
        self.functions = Functions(pieces, self.size + self.outputs.size, self.size)

    @property
    def start(self) -> Array:
        """The freed coordinates as declared."""
        return self.system.start[self.columns]

    def guess(self, coordinates: Array, near: Array | None = None) -> Array:
        """A lifted point with these freed coordinates, at which the constraints need not hold."""
        x = (self.system.start if near is None else near[: self.system.size]).copy()
        x[self.columns] = self.system.target = coordinates
        return self.system.evaluate(x).lifted

    def solved(self, coordinates: Array, near: Array | None = None, patient: bool = True) -> Array | None:
        """The lifted point at which the constraints hold for these freed coordinates."""
        if near is None and np.array_equal(coordinates, self.start):
            return self._first
        return self._solved(coordinates, self._first if near is None else near, patient)

    @cached_property
    def _first(self) -> Array | None:
        return self._solved(self.start, None, True)

    def _solved(self, coordinates: Array, near: Array | None, patient: bool) -> Array | None:
        point, newton = self.guess(coordinates, near), self._newton
        if self.system.size == self.space.size:
            return point
        x = point[: self.system.size]
        outcome = newton.solve(x)
        if patient and not outcome.converged and not (outcome := newton.solve(x, downhill=True)).converged:
            outcome = newton.homotopy(x)
        return outcome.point.lifted if outcome.converged else None

    def outputs_at(self, point: Array) -> Array:
        return self.functions.values(point)[self.size :]

    def economy_at(self, point: Array) -> Economy:
        tables = self.system.tables(point[: self.system.size])
        economy = with_freed(self.economy, self.space.freed, self.space.values(point[self.columns]))
        return with_values(economy, {name: x for name, x in tables.items() if name not in self.space.freed})

    @cached_property
    def _eliminations(self) -> tuple[Array, Elimination, Elimination]:
        """Which entries are the system's own, and the plans for that matrix and for its transpose."""
        layout, ranks = self.functions.first, self.system.ranks()
        own = layout.rows < self.size
        rows, columns = layout.rows[own], layout.columns[own]
        return own, Elimination(rows, columns, *ranks), Elimination(columns, rows, *ranks[::-1])

    def local(self, point: Array) -> Local:
        """Raises LinAlgError where the constraints do not determine the variables."""
        entries, (own, forward, _) = self.functions.jacobian(point), self._eliminations
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError
        solve = forward.factor(entries[own])
        tangents = np.column_stack([solve(np.eye(1, self.size, pin)[0]) for pin in self.pins.tolist()])
        slopes = self.functions.first.matrix(entries)[self.size :] @ tangents
        return Local(point, point[self.columns], self.outputs_at(point), slopes, tangents, entries)

    def curvature(self, local: Local, weights: Array) -> Array:
        """The second derivatives of `weights @ outputs` in the freed coordinates, along the constraints."""
        functions, (own, _, backward) = self.functions, self._eliminations
        pull = functions.first.matrix(local.entries)[self.size :].T @ weights
        multipliers = np.concatenate([backward.factor(local.entries[own])(-pull), weights])
        upper = functions.second.matrix(functions.hessian(local.point, multipliers))
        return local.tangents.T @ ((upper + sparse.triu(upper, 1).T) @ local.tangents)

    def scores(self, point: Array) -> sparse.csr_matrix:
        """The slopes of each observation's log density in the lifted variables."""
        runs = [(rows, columns) for piece, rows in self._terms for columns in piece.columns]
        layout = Layout(runs, (self.outputs.observations, self.size))
        return layout.matrix(layout.filled([x.weights * slope for x, _ in self._terms for slope in x.slopes(point)]))
