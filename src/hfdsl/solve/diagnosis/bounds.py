"""Finds a solution that cannot be shown: one beyond the declared bounds, or beyond the range of floating point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.statements import Bounds, Quantity
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual

_LOG_MAX_FLOAT = np.log(np.finfo(float).max)
# A log below this stands for a value that is exactly 0, and not for one that underflows.
_EXACT_ZERO_LOG = LOG_ZERO / 2
# A distance from a bound below this share of the largest value is within the error of Newton's solution.
_ROUNDING_TOLERANCE = 1e-11


def diagnose_overflow(system: System, problem: Problem, what: str) -> SolveError | None:
    """Returns the error for a solution that exists in logs, but has a value too large or too small for a float.

    `system` is the compiled `problem`, with no unknown substituted away.
    """
    outcome = Newton(system).solve(system.start)
    if not outcome.converged:
        return None
    logs = system.split_by_group(outcome.x)
    declared = [x for x in system.graph.unknowns if not x.in_levels and not problem.unknowns[x.name].is_internal]
    # An aggregate is named in preference to the many firms that follow it out of range.
    for unknown in sorted(declared, key=lambda unknown: unknown.size):
        rows = np.flatnonzero((np.abs(logs[unknown]) > _LOG_MAX_FLOAT) & (logs[unknown] > _EXACT_ZERO_LOG))
        if len(rows):
            exponent, cell = logs[unknown][rows[0]] / np.log(10), unknown.coordinates.cells.describe(int(rows[0]))
            message = (
                f"the solution for {what} is beyond what a computer holds: "
                f"`{unknown.name}` is about 1e{exponent:.0f}{cell}"
            )
            hint = "Change its units. Near an elasticity of 1, a CES index needs weights that add up to 1."
            return SolveError(message, problem.unknowns[unknown.name].origin.span, hint)
    return None


def diagnose_bounds(problem: Problem, start: Economy, what: str) -> SolveError | None:
    """Solves with no bounds on the variables, and returns the error for one that then lies beyond its bound or on it.

    Variables that someone chooses are looked at first, since the others mostly follow from them.
    """
    bounded = [x for x in problem.unknowns.values() if x.bounds != Bounds() and x.role == "var" and not x.is_internal]
    if not bounded or not (solved := _solve_without_bounds(problem, bounded, start)):
        return None
    chosen = {choice.ref.target for maximization in start.model.maximizations for choice in maximization.choices}
    preamble, at_bound_error = f"no solution found for {what} within the bounds: the equations hold where", None
    least_slack = _ROUNDING_TOLERANCE * max(np.abs(solved.table(x.name).values).max(initial=0) for x in bounded)
    for variable in sorted(bounded, key=lambda variable: variable.name not in chosen):
        transform = Coordinates.of(variable, solved)
        values = solved.table(variable.name).on(transform.cells).values
        lower = -np.inf if transform.lower is None else transform.lower
        upper = np.inf if transform.upper is None else transform.upper
        slack = np.minimum(values - lower, upper - values)
        outside = np.flatnonzero(slack < -_ROUNDING_TOLERANCE * np.abs(values).max(initial=0))
        if len(outside) == len(slack) > 2:
            # With every cell outside, this is no corner but a root on the other side, as an even power has.
            return None
        if len(outside):
            row = int(outside[0])
            message = f"{preamble} `{variable.name}` is {values[row]:.6g}{transform.cells.describe(row)}"
            corner = "close the bound, as in `>= 0`" if variable.name in chosen else "write its equation with `perp`"
            return SolveError(message, variable.origin.span, f"Widen the bounds. If it should stop at one, {corner}.")
        if slack.min(initial=np.inf) <= least_slack:
            least_slack, cell = slack.min(), transform.cells.describe(int(slack.argmin()))
            message = f"{preamble} `{variable.name}` is at its bound, to within rounding,{cell}"
            hint = "Declare it with no bound: the model solves without them."
            at_bound_error = SolveError(message.rstrip(","), variable.origin.span, hint)
    return at_bound_error


def _solve_without_bounds(problem: Problem, variables: list[Quantity], start: Economy) -> Economy | None:
    """Runs Newton's method once with these variables unbounded, and returns the verified solution or None."""
    relaxed = replace(problem, unknowns=problem.unknowns | {x.name: replace(x, bounds=Bounds()) for x in variables})
    system = build_system(ground_problem(relaxed, start), assume_signs=False, presolve=False)
    if not (outcome := Newton(system).solve(system.start)).converged:
        return None
    solved = with_unknown_values(start, system.tables(outcome.x))
    return None if find_max_residual(relaxed, solved).error > VERIFICATION_TOLERANCE else solved
