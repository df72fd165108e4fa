"""Finds a solution that cannot be shown: one beyond the declared bounds, or beyond the range of floating point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.build import build, ground, with_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import Bounds
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.verify import LIMIT, worst_miss

_LARGEST_LOG = np.log(np.finfo(float).max)
# A log this far down stands for a value that is exactly 0.
_ZERO_LOG = LOG_ZERO / 2
_ROUNDING = 1e-11


def beyond_range(system: System, problem: Problem, what: str) -> SolveError | None:
    """The solver works in logs, where the value is no trouble."""
    outcome = Newton(system).solve(system.start)
    logs = system.by_group(outcome.x) if outcome.converged else {}
    shown = [x for x in system.graph.unknowns if x in logs and not (x.in_levels or problem.unknowns[x.name].internal)]
    for unknown in sorted(shown, key=lambda x: x.size):
        if len(rows := np.flatnonzero((np.abs(logs[unknown]) > _LARGEST_LOG) & (logs[unknown] > _ZERO_LOG))):
            size, place = logs[unknown][rows[0]] / np.log(10), unknown.coordinates.cells.describe(int(rows[0]))
            message = f"the solution for {what} is beyond what a computer holds: `{unknown.name}` is about 1e{size:.0f}{place}"
            hint = "Change its units. Near an elasticity of 1, a CES index needs weights that add up to 1."
            return SolveError(message, problem.unknowns[unknown.name].origin.span, hint)
    return None


def beyond_bounds(problem: Problem, start: Economy, what: str) -> SolveError | None:
    """Solves again with no bounds on the variables."""
    bounded = [x for x in problem.unknowns.values() if x.bounds != Bounds() and x.role == "var" and not x.internal]
    if not bounded:
        return None
    freed = problem.unknowns | {x.name: replace(x, bounds=Bounds()) for x in bounded}
    loose = replace(problem, unknowns=freed)
    system = build(ground(loose, start), bold=False, reduced=False)
    if not (outcome := Newton(system).solve(system.start)).converged:
        return None
    solved = with_values(start, system.tables(outcome.x))
    if worst_miss(loose, solved).error > LIMIT:
        return None
    chosen = {choice.ref.target for own in start.model.maximizations for choice in own.choices}
    touched, nearest = None, _ROUNDING * max(np.abs(solved.table(x.name).values).max(initial=0) for x in bounded)
    for variable in sorted(bounded, key=lambda x: x.name not in chosen):
        own = Coordinates.of(variable, solved)
        values = solved.table(variable.name).on(own.cells).values
        lower, upper = (-np.inf if own.lower is None else own.lower), (np.inf if own.upper is None else own.upper)
        room, rounding = np.minimum(values - lower, upper - values), _ROUNDING * np.abs(values).max(initial=0)
        if len(rows := np.flatnonzero(room < -rounding)) == len(room) > 2:
            # That is no corner, but a root on the other side of the bound, as an even power has.
            return None
        if len(rows):
            message = (
                f"no solution found for {what} within the bounds: the equations hold where `{variable.name}` is "
                f"{values[rows[0]]:.6g}{own.cells.describe(int(rows[0]))}"
            )
            corner = "close the bound, as in `>= 0`" if variable.name in chosen else "write its equation with `perp`"
            return SolveError(message, variable.origin.span, f"Widen the bounds. If it should stop at one, {corner}.")
        if room.min(initial=np.inf) <= nearest:
            nearest = room.min()
            message = (
                f"no solution found for {what} within the bounds: the equations hold where `{variable.name}` is "
                f"at its bound, to within rounding,{own.cells.describe(int(room.argmin()))}"
            )
            hint = "Declare it with no bound: the model solves without them."
            touched = SolveError(message.rstrip(","), variable.origin.span, hint)
    return touched
