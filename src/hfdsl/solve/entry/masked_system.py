"""Solves a problem that is compiled once, for all potential sellers, on the rows of any set of sellers."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.masks import NotMaskable, SwitchSetting
from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas
from hfdsl.compile.graph.graph import CellGroup, Graph, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.compiled_blocks import CompiledBlock
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.nonlinear.decomposition import solve_nested
from hfdsl.solve.nonlinear.newton import Newton, SolverOutcome
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from hfdsl.support.stopwatch import timing

# A value that changes by more than this share on its way to a coordinate and back is one that has no coordinate.
_ROUND_TRIP_TOLERANCE = 1e-9
_log = logging.getLogger(__name__)


class Observed(NamedTuple):
    """The rows of an observed equation that are on, in ascending order, and its residual in each."""

    rows: IntArray
    values: FloatArray


class MaskedSystem:
    """A compiled problem whose switches turn rows on and off. Each solve starts from the values of the one before.

    A solve takes the mask of each switch by its name, and returns the residuals of the problem's observed equations. It
    raises a SolveError if Newton's method fails, and NotMaskable if the rows that are on make no square system.
    """

    def __init__(self, problem: Problem, economy: Economy) -> None:
        """Compiles `problem` for an `economy` with every switch on. Raises NotMaskable if a switch does more."""
        if find_dependent_formulas(economy, set(problem.switches)):
            # A parameter's formula depends on who sells, and would be stale in every later round.
            raise NotMaskable
        with timing("compile"):
            self._whole = build_system(ground_problem(problem, economy))
        self._observed = problem.observed
        self._latest: dict[CellGroup, FloatArray] = {x: np.array(x.start) for x in self._whole.graph.unknowns}
        self._last_solve: tuple[Subsystem, Newton, SystemPoint]

    def solve_roughly(
        self, masks: Mapping[str, BoolArray], part: Problem | None = None, use_fallback: bool = False
    ) -> dict[Equation, Observed]:
        """Solves the whole problem, or only its `part`, to a loose tolerance.

        If `use_fallback`, a failure of Newton's method is followed by nested loops, with steps in the aggregates alone.
        """
        subsystem, newton = self._restrict(masks, part)
        outcome = newton.solve_coarse(newton.system.start, monotone=True)
        if not outcome.converged and use_fallback:
            _log.info("Newton's method gave way: %s", outcome.reason)
            _log.info("trying steps in the aggregates alone")
            outcome = solve_nested(newton.system)
        return self._store_and_observe(subsystem, newton, outcome)

    def refine(self) -> dict[Equation, Observed]:
        """Takes the last solution to full precision."""
        subsystem, newton, point = self._last_solve
        return self._store_and_observe(subsystem, newton, newton.refine(point))

    def solve_part(self, masks: Mapping[str, BoolArray], part: Problem) -> dict[Equation, Observed]:
        """Solves some of the problem's equations for some of its unknowns, to full precision. The others stay put."""
        subsystem, newton = self._restrict(masks, part)
        return self._store_and_observe(subsystem, newton, newton.solve(newton.system.start, monotone=True))

    def snapshot(self) -> Callable[[], dict[str, Table]]:
        """Returns a function that gives the present values of the unknowns, by name, in all potential rows."""
        x, whole = np.concatenate([np.zeros(0), *self._latest.values()]), self._whole
        return cache(lambda: whole.tables(x))

    def assign(self, tables: Mapping[str, Table]) -> None:
        """Gives these values to the unknowns that they name. Raises NotMaskable if one is on or beyond its bound."""
        for unknown in self._whole.graph.unknowns:
            if table := tables.get(unknown.name):
                coordinates = unknown.coordinates
                self._latest[unknown][:] = coordinates.starting_coordinates(table)
                values, wanted = coordinates.to_values(self._latest[unknown]), table.on(coordinates.cells).values
                if np.any(np.abs(values - wanted) > _ROUND_TRIP_TOLERANCE * np.abs(wanted)):
                    raise NotMaskable

    def _restrict(self, masks: Mapping[str, BoolArray], part: Problem | None) -> tuple[Subsystem, Newton]:
        """Returns the subsystem of the rows that are on, in `part` or else the whole, with a Newton solver for it."""
        graph, fixed = self._select_part(part) if part else (self._whole.graph, [])
        setting = SwitchSetting(masks)
        subsystem = Subsystem(
            graph,
            self._latest,
            fixed,
            lambda x: setting.row_mask(x.row_conditions, x.size) if x.row_conditions else None,
        )
        system = System(subsystem.graph, use_schur_kernels=True)
        if system.size != system.first_rows[-1]:
            raise NotMaskable
        return subsystem, Newton(system)

    def _select_part(self, part: Problem) -> tuple[Graph, list[Unknown]]:
        """Returns the graph with only the equations of `part`, and the unknowns that are not among its own."""
        graph = self._whole.graph
        fixed = [unknown for unknown in graph.unknowns if unknown.name not in part.unknowns]
        for unknown, definition in graph.explicit.items():
            sources = (slot.source for slot in definition.variable_slots)
            if unknown.name not in part.unknowns and any(source not in fixed for source in sources):
                # An aggregate was substituted away in terms of what is to adjust, so it cannot be held fixed.
                raise NotMaskable
        return replace(graph, residuals=[x for x in graph.residuals if x.equation in part.equations]), fixed

    def _store_and_observe(
        self, subsystem: Subsystem, newton: Newton, outcome: SolverOutcome
    ) -> dict[Equation, Observed]:
        """Stores the `outcome` of solving `subsystem` as the latest values, and evaluates the observed equations."""
        if not outcome.converged:
            raise SolveError("no quick solution")
        self._last_solve = subsystem, newton, outcome.point
        values = newton.system.split_by_group(outcome.point.lifted)
        subsystem.store(values)
        cases: dict[Equation, list[Observed]] = {equation: [] for equation in self._observed}
        with np.errstate(all="ignore"):
            for case in subsystem.graph.observed:
                residuals = CompiledBlock(case.block, repeated=True).values(values)
                cases[case.equation].append(Observed(case.block.rows, residuals))
        return {equation: _merge_cases(parts) for equation, parts in cases.items()}


def _merge_cases(cases: list[Observed]) -> Observed:
    """Puts the rows of the cases of one equation together, in ascending order."""
    if len(cases) == 1:
        return cases[0]
    rows = np.concatenate([np.zeros(0, int), *(case.rows for case in cases)])
    order = np.argsort(rows, kind="stable")
    return Observed(rows[order], np.concatenate([np.zeros(0), *(case.values for case in cases)])[order])
