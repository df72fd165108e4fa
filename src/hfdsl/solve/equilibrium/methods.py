"""The methods that a search runs on one compiled system. Each starts from the system's own start."""

from dataclasses import replace

import numpy as np

from hfdsl.compile.system.system import System
from hfdsl.solve.nonlinear.block_order import has_tests
from hfdsl.solve.nonlinear.decomposition import (
    solve_block_triangular,
    solve_by_stages,
    solve_given_cutoffs,
    solve_in_order,
)
from hfdsl.solve.nonlinear.ipopt import IpoptRootFinder
from hfdsl.solve.nonlinear.newton import Newton, SolverOutcome
from hfdsl.solve.nonlinear.work_limit import renew_work_allowance

# Random starts spread ever wider, from a nudge off the symmetric point to a factor of e^10.
_RANDOM_SPREADS = np.geomspace(0.3, 10, 4)
# A system with fewer unknowns solves fast enough to get three starts at each spread, each with a fresh work limit.
_SMALL_SYSTEM_SIZE = 5000
# A cutoff must land within its draw's range, which few starts achieve, so there are many and at moderate spreads.
_CUTOFF_SPREADS = np.geomspace(0.7, 3, 40)
# Each of those starts gets half of Newton's usual iterations, since most of them lead nowhere.
_MAX_CUTOFF_ITERATIONS = 30
# More iterations seldom help, and they lengthen the time that a model with no solution takes to fail.
_MAX_IPOPT_ITERATIONS = 150
# Below this many unknowns, an iteration takes about a millisecond.
_TINY_SYSTEM_SIZE = 100
# IPOPT can need over 200 iterations to cross a plateau, as where a logit market is saturated.
_MAX_TINY_IPOPT_ITERATIONS = 500
# Rounding decides whether a run finds the way across. About two in three do, so more start this far from the first.
_PLATEAU_SHIFTS = (1e-6, 1e-5, 1e-4)


def solve_by_newton(system: System, abort_on_short_steps: bool = False) -> SolverOutcome:
    """Runs Newton's method, on the parts of a recursive system in order and otherwise on the whole.

    If a part does not solve, the whole system is tried too. With `abort_on_short_steps`, the run on the whole system
    gives up once the line search has shortened several steps in a row.
    """
    if system.use_schur_kernels or has_tests(system.graph):
        return solve_in_order(system, allow_short_steps=not abort_on_short_steps)
    return Newton(system).solve(system.start, allow_short_steps=not abort_on_short_steps)


def solve_if_cutoffs_come_first(system: System) -> SolverOutcome:
    """Solves a recursive system in order, provided that each cutoff in a sum is known before the sum is needed."""
    by_blocks = solve_given_cutoffs(system)
    return by_blocks or SolverOutcome(system.evaluate(system.start), False, reason="a cutoff moves with its own sum")


def solve_chain(system: System) -> SolverOutcome:
    """Solves a chain, such as years with lags, one stage after another."""
    by_stages = solve_by_stages(system)
    return by_stages or SolverOutcome(system.evaluate(system.start), False, reason="a stage does not solve")


def solve_by_monotone_newton(system: System) -> SolverOutcome:
    """Runs Newton's method with steps that each lower the errors. Full steps can cycle where one firm dominates."""
    return Newton(system).solve(system.start, monotone=True)


def solve_roughly(system: System, monotone: bool) -> SolverOutcome:
    """Runs Newton's method to a loose tolerance. If `monotone`, every step has to lower the errors."""
    return Newton(system).solve_coarse(system.start, monotone)


def solve_from_near(system: System) -> SolverOutcome:
    """Runs at most five Newton steps, which is enough if the system's start is already close to a solution."""
    return Newton(system).solve(system.start, iterations=5)


def solve_by_blocks(system: System) -> SolverOutcome:
    """Solves the blocks of the finest block-triangular form in order, each by Newton's method.

    This keeps large errors in a later block from disturbing the steps in an earlier one. If there is only one block, or
    if a block does not solve, the single cells are put in order. The outcome has not converged if that fails too.
    """
    if by_blocks := solve_block_triangular(system, min_size=1) or solve_by_stages(system):
        return by_blocks
    return SolverOutcome(system.evaluate(system.start), False, reason="there is one block, or one did not solve")


def solve_from_far(system: System) -> SolverOutcome:
    """Solves a system whose start is far from any solution, by up to three attempts.

    The first solves the triangular blocks in order by Newton's method. If some block converges but a later one fails,
    the second solves the blocks by a homotopy. The last runs Newton's method on the whole system.
    """
    start = system.evaluate(system.start)
    if not np.isfinite(start.residuals).all():
        return SolverOutcome(start, False, reason="an equation has no value")
    blocks_converged = []

    def by_newton(block: System) -> SolverOutcome:
        outcome = Newton(block).solve(block.start)
        blocks_converged.append(outcome.converged)
        return outcome

    def by_homotopy(block: System) -> SolverOutcome:
        outcome = Newton(block).homotopy(block.start, largest_first=True)
        return outcome if outcome.converged else Newton(block).solve(block.start)

    by_blocks = solve_block_triangular(system, 1, by_newton)
    if not by_blocks and any(blocks_converged):
        # A later block may have failed because long steps crossed to another root of an earlier one.
        by_blocks = solve_block_triangular(system, 1, by_homotopy)
    return by_blocks or Newton(system).refine(start, 100)


def solve_by_least_squares(system: System) -> SolverOutcome:
    """Runs the Levenberg-Marquardt method. Its module is imported here, so that SciPy loads only when needed."""
    from hfdsl.solve.nonlinear.levenberg_marquardt import solve_levenberg_marquardt

    return solve_levenberg_marquardt(system)


def solve_by_homotopy(system: System) -> SolverOutcome:
    """Shrinks the starting residuals to zero by degrees, with Newton's method at each stage."""
    return Newton(system).homotopy(system.start)


def solve_by_ipopt(system: System, is_last_resort: bool = False, has_plateau: bool = False) -> SolverOutcome:
    """Hands the equations to IPOPT, as the constraints of a problem with no objective.

    If `is_last_resort`, no other strategy is left, and a tiny system gets more iterations. It gets further runs too
    if it `has_plateau`, which means that other strategies have stopped where the equations nearly hold.
    """
    is_extended = is_last_resort and system.size < _TINY_SYSTEM_SIZE
    iterations = _MAX_TINY_IPOPT_ITERATIONS if is_extended else _MAX_IPOPT_ITERATIONS
    solver, random = IpoptRootFinder(system, iterations), np.random.default_rng(0)
    first = solver.solve(system.start)
    if is_extended and has_plateau and not first.converged:
        for shift in _PLATEAU_SHIFTS:
            renew_work_allowance()
            if (outcome := solver.solve(system.start + shift * random.normal(size=system.size))).converged:
                return outcome
    return first


def solve_by_ipopt_homotopy(system: System) -> SolverOutcome:
    """Shrinks the starting residuals to zero by degrees, with a few iterations of IPOPT at each stage."""
    return IpoptRootFinder(system, iterations=12).homotopy(system.start)


def solve_from_random_starts(system: System) -> SolverOutcome:
    """Runs Newton's method from ever wider random starts, until a run ends where the equations hold.

    At the default start all firms are alike, and there the Jacobian may be singular or an equation undefined. Each
    start adds one shock common to all cells of an unknown, and a small separate shock to each cell. If every run fails,
    the outcome of the last is returned.
    """
    newton, random = Newton(system), np.random.default_rng(0)
    sizes, is_small = [unknown.size for unknown in system.graph.unknowns], system.size < _SMALL_SYSTEM_SIZE
    for spread in _RANDOM_SPREADS.repeat(3 if is_small else 1):
        if is_small:
            renew_work_allowance()
        shift = spread * np.repeat(random.normal(size=len(sizes)), sizes) + 0.1 * random.normal(size=system.size)
        outcome = newton.solve(system.start + shift)
        if outcome.converged or outcome.unidentified_column is not None:
            break
    return outcome


def solve_from_other_cutoffs(system: System) -> SolverOutcome:
    """Runs Newton's method from random starts, for a model in which choices move cutoffs in a continuum.

    A cutoff is a threshold on a random draw, such as the lowest productivity at which a firm produces. A cutoff outside
    the range of the draw affects no equation, so a run can end at an undetermined point although a proper solution
    exists. The search therefore goes on until a run converges. If none does, this returns the outcome from the system's
    own start.
    """
    newton, random = Newton(system), np.random.default_rng(0)
    unshifted = newton.solve(system.start, iterations=_MAX_CUTOFF_ITERATIONS)
    for spread in _CUTOFF_SPREADS:
        renew_work_allowance()
        shift = spread * (random.normal() + random.normal(size=system.size)) / np.sqrt(2)
        if (outcome := newton.solve(system.start + shift, iterations=_MAX_CUTOFF_ITERATIONS)).converged:
            return outcome
    return unshifted


def probe_for_singularity(system: System) -> SolverOutcome:
    """Tests whether the Jacobian is singular everywhere, by trying a few random points around the start.

    This solves nothing, and the outcome never counts as converged. Its `unidentified_column` is set only if the
    Jacobian is singular at every point tried.
    """
    newton, random = Newton(system), np.random.default_rng(0)
    for spread in (0.1, 0.3, 1, 1):
        point = system.evaluate(system.start + spread * random.normal(size=system.size))
        # The test expects a solution, so the residuals are set to zero.
        outcome = newton.assess_regularity(replace(point, residuals=np.zeros(system.size)))
        # This far from a solution, the scales of equations in levels can differ too much for the test to mean anything.
        if outcome.converged or not np.isfinite(point.errors).all() or np.ptp(np.log10(point.scales)) > 3:
            return SolverOutcome(point, False)
    return outcome
