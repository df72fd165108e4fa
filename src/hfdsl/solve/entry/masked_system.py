"""Solves a problem that is compiled once, for all potential sellers, on the rows of any set of sellers."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from hfdsl.compile.build import build_graph, ground_problem
from hfdsl.compile.formulation.masks import NotMaskable, SwitchSetting
from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas
from hfdsl.compile.graph.graph import CellGroup, Graph, Total, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.nested.fused_system import find_nested_plan
from hfdsl.compile.system.compiled_blocks import CompiledBlock
from hfdsl.compile.system.system import System, SystemPoint, raise_mmap_threshold, table_of
from hfdsl.data.arrays.indexing import is_identity_index
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.nonlinear.decomposition import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, SolverOutcome
from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.stopwatch import timing
from .fused_rows import FusedRows

# A value that changes by more than this share on its way to a coordinate and back is one that has no coordinate.
_ROUND_TRIP_TOLERANCE = 1e-9
# An entry game has a dozen rounds or more, and half as many trials of entrants.
_TYPICAL_SOLVES = 20
_log = logging.getLogger(__name__)

# The residual of each observed equation in all its rows. It means nothing in a row that is off.
Observed = dict[Equation, FloatArray]


class MaskedSystem:
    """A compiled problem whose switches turn rows on and off. Each solve starts from the values of the one before.

    A solve takes the mask of each switch by its name, and returns the residuals of the problem's observed equations. It
    raises a SolveError if Newton's method fails, and NotMaskable if the rows that are on make no square system.
    """

    def __init__(self, problem: Problem, economy: Economy, use_nested_loops: bool = False) -> None:
        """Compiles `problem` for an `economy` with every switch on. Raises NotMaskable if a switch does more.

        If `use_nested_loops`, steps in the aggregates alone follow when Newton's method fails on the whole problem.
        """
        if find_dependent_formulas(economy, set(problem.switches)):
            # A parameter's formula depends on who sells, and would be stale in every later round.
            raise NotMaskable
        conditions = (x for switch in problem.switches for x in economy.model.domain_of(switch).conditions)
        if any(names_in(condition) & problem.switches for condition in conditions):
            # Who can sell in one market depends on who sells in another.
            raise NotMaskable
        raise_mmap_threshold()
        with timing("compile"):
            graph = build_graph(ground_problem(problem, economy), assume_signs=True, presolve=True)
        self._graph, self._use_nested_loops = graph, use_nested_loops
        # The graph leaves out an unknown that has no cells.
        compiled = {unknown.name for unknown in (*graph.unknowns, *graph.explicit)}
        self._empty_tables = {name: economy.table(name) for name in problem.unknowns if name not in compiled}
        self._observed: dict[Equation, list[CompiledBlock]] = {equation: [] for equation in problem.observed}
        for case in graph.observed:
            self._observed[case.equation].append(CompiledBlock(case.block, repeated=True))
        # The latest values of the unknowns and totals, in all potential rows.
        self._latest: dict[CellGroup, FloatArray] = {x: np.array(x.start) for x in graph.unknowns}
        self._latest |= {total: np.zeros(total.size) for total in graph.totals}
        plan = find_nested_plan(graph, _TYPICAL_SOLVES)
        self._fused = FusedRows(problem, graph, plan) if plan else None
        # What `refine` goes on from: the fused kernels' state, a subsystem's last point, or nothing.
        self._last_solve: FusedRows | tuple[Subsystem, Newton, SystemPoint] | None = None

    def solve(self, masks: Mapping[str, BoolArray], part: Problem | None = None, exactly: bool = False) -> Observed:
        """Solves the whole problem, or only its `part`, to a loose tolerance or else `exactly`.

        A part has some of the equations and unknowns, and the other unknowns stay as they are.
        """
        (graph, fixed), setting = self._select_part(part), SwitchSetting(masks)
        self._last_solve = None
        if len(fixed) == len(graph.unknowns) and not graph.residuals and not graph.observed:
            # Every unknown of the part has been substituted away, so nothing is left to solve.
            return self._observe()
        if (fused := self._fused) and fused.select(setting, part, self._latest) and fused.solve(self._latest, exactly):
            self._last_solve = fused
            return self._observe()
        subsystem = Subsystem(
            graph,
            self._latest,
            fixed,
            lambda x: setting.row_mask(x.row_conditions, x.size) if x.row_conditions else None,
        )
        system = System(subsystem.graph, use_schur_kernels=True)
        if system.size != system.first_rows[-1]:
            raise NotMaskable
        newton = Newton(system)
        outcome = (newton.solve if exactly else newton.solve_coarse)(system.start, monotone=True)
        if not outcome.converged and self._use_nested_loops and not part and not exactly:
            _log.info("Newton's method gave way: %s", outcome.reason)
            _log.info("trying steps in the aggregates alone")
            outcome = solve_nested(system)
        self._last_solve = subsystem, newton, outcome.point
        return self._store(subsystem, system, outcome)

    def refine(self, masks: Mapping[str, BoolArray]) -> Observed:
        """Solves the whole problem to full precision. The last solve, if there was one, must have had these `masks`."""
        if isinstance(self._last_solve, tuple):
            subsystem, newton, point = self._last_solve
            return self._store(subsystem, newton.system, newton.refine(point))
        if self._last_solve and self._last_solve.solve(self._latest, exactly=True):
            return self._observe()
        return self.solve(masks, exactly=True)

    def snapshot(self) -> Callable[[str], Table]:
        """Returns a function that gives an unknown's present values, in all potential rows, by its name."""
        graph, latest = self._graph, {group: values.copy() for group, values in self._latest.items()}
        unknowns = {unknown.name: unknown for unknown in (*graph.unknowns, *graph.explicit)}
        empty_tables = self._empty_tables

        @cache
        def table(name: str) -> Table:
            if name in empty_tables:
                return empty_tables[name]
            unknown = unknowns[name]
            with np.errstate(all="ignore"):
                block = graph.explicit.get(unknown)
                return table_of(unknown, CompiledBlock(block).values(latest) if block else latest[unknown])

        return table

    def assign(self, tables: Mapping[str, Table]) -> None:
        """Gives these values to the unknowns that they name. Raises NotMaskable if one is on or beyond its bound."""
        for unknown in self._graph.unknowns:
            if table := tables.get(unknown.name):
                coordinates = unknown.coordinates
                self._latest[unknown][:] = coordinates.starting_coordinates(table)
                values, wanted = coordinates.to_values(self._latest[unknown]), table.on(coordinates.cells).values
                if np.any(np.abs(values - wanted) > _ROUND_TRIP_TOLERANCE * np.abs(wanted)):
                    raise NotMaskable

    def _select_part(self, part: Problem | None) -> tuple[Graph, list[Unknown]]:
        """Returns the graph with only the equations of `part`, or all if it is None, and the unknowns that stay put.

        The graph has only those observed equations that read totals, so that a subsystem keeps these totals.
        """
        graph = self._graph
        observed = [x for x in graph.observed if any(isinstance(slot.source, Total) for slot in x.block.slots)]
        if part is None:
            return replace(graph, observed=observed), []
        fixed = [unknown for unknown in graph.unknowns if unknown.name not in part.unknowns]
        for unknown, definition in graph.explicit.items():
            sources = (slot.source for slot in definition.variable_slots)
            if unknown.name not in part.unknowns and any(source not in fixed for source in sources):
                # An aggregate was substituted away in terms of what is to adjust, so it cannot be held fixed.
                raise NotMaskable
        residuals = [residual for residual in graph.residuals if residual.equation in part.equations]
        return replace(graph, residuals=residuals, observed=observed), fixed

    def _store(self, subsystem: Subsystem, system: System, outcome: SolverOutcome) -> Observed:
        """Stores the `outcome` of solving `system`, which is the compiled `subsystem`, as the latest values."""
        if not outcome.converged:
            raise SolveError("no quick solution")
        subsystem.store(system.split_by_group(outcome.point.lifted), with_totals=True)
        return self._observe()

    def _observe(self) -> Observed:
        """Evaluates the observed equations. Doing so in all rows takes less time than gathering those that are on."""
        observed = {}
        with np.errstate(all="ignore"):
            for equation, cases in self._observed.items():
                if len(cases) == 1 and is_identity_index(cases[0].block.rows):
                    observed[equation] = cases[0].values(self._latest)
                    continue
                observed[equation] = np.empty(sum(case.size for case in cases))
                for case in cases:
                    observed[equation][case.block.rows] = case.values(self._latest)
        return observed
