"""The methods that a search runs on one compiled system."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.system.system import System
from hfdsl.solve.nonlinear.block_triangular import solve_in_order
from hfdsl.solve.nonlinear.ipopt_system import Ipopt
from hfdsl.solve.nonlinear.newton import Newton, Outcome
from hfdsl.solve.nonlinear.work_limit import renew

_SCATTERED_STARTS = 4


def by_newton(system: System, patient: bool = True) -> Outcome:
    in_order = solve_in_order(system) if system.condensed else None
    return in_order or Newton(system).solve(system.start, patient=patient)


def by_blocks(system: System) -> Outcome:
    """Equations that are far from holding then cannot mislead the search in those that do not depend on them."""
    in_order = solve_in_order(system, smallest=1)
    return in_order or Outcome(system.evaluate(system.start), False, reason="there is one block, or one did not solve")


def from_far(system: System) -> Outcome:
    """For a start far from the solution, at which factors have the signs that they should keep."""
    start, solved = system.evaluate(system.start), []
    if not np.isfinite(start.residuals).all():
        return Outcome(start, False, reason="an equation has no value")

    def in_long_steps(block: System) -> Outcome:
        outcome = Newton(block).solve(block.start)
        solved.append(outcome.converged)
        return outcome

    def by_degrees(block: System) -> Outcome:
        outcome = Newton(block).homotopy(block.start, largest_first=True)
        return outcome if outcome.converged else Newton(block).solve(block.start)

    # If a later block fails, long steps may have crossed to another root of an earlier one.
    in_order = solve_in_order(system, 1, in_long_steps) or (any(solved) and solve_in_order(system, 1, by_degrees))
    return in_order or Newton(system).refine(start, 100)


def by_damping(system: System) -> Outcome:
    from hfdsl.solve.nonlinear.levenberg_marquardt import solve_damped

    return solve_damped(system)


def by_descent(system: System) -> Outcome:
    """Full steps can go round in a circle in a sector with one dominant firm."""
    return Newton(system).solve(system.start, downhill=True)


def by_homotopy(system: System) -> Outcome:
    return Newton(system).homotopy(system.start)


def by_ipopt(system: System) -> Outcome:
    return Ipopt(system, iterations=150).solve(system.start)


def by_ipopt_homotopy(system: System) -> Outcome:
    return Ipopt(system, iterations=12).homotopy(system.start)


def from_scattered_starts(system: System) -> Outcome:
    """Starts off the symmetric point, where the Jacobian may be singular or an equation undefined."""
    newton, random = Newton(system), np.random.default_rng(0)
    sizes, is_small = [unknown.size for unknown in system.graph.unknowns], system.size < 5000
    for spread in np.geomspace(0.3, 10, _SCATTERED_STARTS).repeat(3 if is_small else 1):
        if is_small:
            renew()
        shift = spread * np.repeat(random.normal(size=len(sizes)), sizes) + 0.1 * random.normal(size=system.size)
        if (outcome := newton.solve(system.start + shift)).converged or outcome.loose is not None:
            break
    return outcome


def everywhere_singular(system: System) -> Outcome:
    newton, random = Newton(system), np.random.default_rng(0)
    for spread in (0.1, 0.3, 1, 1):
        point = system.evaluate(system.start + spread * random.normal(size=system.size))
        outcome = newton.judged(replace(point, residuals=np.zeros(system.size)))
        # Equations in levels can be too badly scaled, this far from a solution, for the test to mean anything.
        if outcome.converged or not np.isfinite(point.errors).all() or np.ptp(np.log10(point.scales)) > 3:
            return Outcome(point, False)
    return outcome
