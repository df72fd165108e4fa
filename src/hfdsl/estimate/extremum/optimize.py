"""Finds a local optimum of a smooth estimate with IPOPT, and tries other formulations and starts where that fails."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import unit_diagonal_scales
from hfdsl.estimate.common.nonsmooth import has_kinks
from hfdsl.solve.nonlinear.ipopt import minimize_with_ipopt
from hfdsl.support.array_types import FloatArray
from .formulations import Mpec, NestedFixedPoint, Objective
from .problem import EstimationProblem
from .refine import NO_OPTIMUM, Optimum, refine_optimum, solve_and_linearize

# Each rescaled search is a whole run of IPOPT from where the last one stopped, so a hopeless case gets only a few.
_MAX_RESCALINGS = 3
# A bounded value's coordinate is a log, so this many units from its start it is over 100 times as near its bound.
_FAR_FROM_START = 5


class SearchEnd(NamedTuple):
    """The optimum that a search reached, and IPOPT's multipliers of the estimate's own constraints."""

    optimum: Optimum
    multipliers: FloatArray


@np.errstate(all="ignore")
def find_optimum(
    objective: Objective[EstimationProblem], coordinates: FloatArray, near: FloatArray | None
) -> SearchEnd:
    """Searches from these freed coordinates, first as an MPEC with a short budget, and then more patiently.

    `near` is a solved point from which to solve the equations. Raises SolveError if no search ends at an optimum.
    """
    problem, allows_mpec = objective.problem, not objective.problem.estimation.is_nested
    solution = problem.solve_at(coordinates, near)
    start = problem.unsolved_point(coordinates) if solution is None else solution
    if solution is not None and allows_mpec:
        with suppress(SolveError):
            return _recheck_plateau(objective, start, _run_ipopt(objective, Mpec(objective, start), []))
    # An MPEC can stray where the equations cannot be met, which a nested search never does. But that needs a solution.
    formulation = Mpec if solution is None and allows_mpec else NestedFixedPoint
    stops: list[FloatArray] = []
    try:
        return _run_ipopt(objective, formulation(objective, start), stops, patient=True)
    except SolveError as error:
        reached = problem.space.describe_furthest(stops[-1][problem.freed_columns], problem.start)
        failure = SolveError(f"{error.message} ({reached})")
    if end := _restart_search(objective, stops):
        return end
    raise failure


def _restart_search(objective: Objective[EstimationProblem], stops: list[FloatArray]) -> SearchEnd | None:
    """Resumes a failed search from the last of its `stops`: away from the bounds, and then in better units.

    Each attempt appends the point at which it stops. Returns None if all fail.
    """
    problem = objective.problem
    with suppress(SolveError):
        if (inside := _find_better_interior_point(objective, stops[-1])) is not None:
            return _run_ipopt(objective, NestedFixedPoint(objective, inside), stops)
    if has_kinks(problem.posed):
        return None
    # IPOPT's steps and tolerances depend on the data's units, unless the curvature gives each value its own.
    for _ in range(_MAX_RESCALINGS):
        with suppress(SolveError):
            linearization = solve_and_linearize(problem, stops[-1][problem.freed_columns], stops[-1])
            hessian = objective.hessian(linearization, objective.scale, np.zeros(len(problem.outputs.is_equality)))
            if np.isfinite(hessian).all():
                rescaled = NestedFixedPoint(objective, linearization.point, unit_diagonal_scales(hessian))
                return _run_ipopt(objective, rescaled, stops)
    return None


def _find_better_interior_point(objective: Objective[EstimationProblem], stop: FloatArray) -> FloatArray | None:
    """Returns a better point than `stop` that is further from the bounds, or None if it finds none.

    Near a bound a coordinate has hardly any slope, so a search that overshoots stays there. Each bounded coordinate
    that has gone far is therefore tried, in turn, on a grid that leads from its start in the direction it took.
    """
    problem = objective.problem
    best, best_value = stop, objective.value_at(stop)
    travelled = stop[problem.freed_columns] - problem.start
    for position in np.flatnonzero((problem.space.bound_counts > 0) & (np.abs(travelled) > _FAR_FROM_START)):
        for distance in range(2 * _FAR_FROM_START):
            coordinates = best[problem.freed_columns].copy()
            coordinates[position] = problem.start[position] + np.sign(travelled[position]) * distance
            point = problem.solve_at(coordinates, best, retry=False)
            if point is not None and (value := objective.value_at(point)) < best_value:
                best, best_value = point, value
    return None if best is stop else best


def _recheck_plateau(objective: Objective[EstimationProblem], start: FloatArray, mpec_end: SearchEnd) -> SearchEnd:
    """Returns the MPEC's result, unless that lies on a plateau and a nested search from `start` does better.

    Off its equations, an MPEC can overshoot the optimum onto a plateau, at a bound or at infinity.
    """
    optimum, problem = mpec_end.optimum, objective.problem
    if problem.needs_equilibrium and (optimum.at_bound.any() or optimum.inverse_hessian.unidentified.any()):
        with suppress(SolveError):
            nested_end = _run_ipopt(objective, NestedFixedPoint(objective, start), [])
            if nested_end.optimum.objective_value < optimum.objective_value - problem.resolution:
                return nested_end
    return mpec_end


def _run_ipopt(
    objective: Objective[EstimationProblem],
    formulation: Mpec | NestedFixedPoint,
    stops: list[FloatArray],
    patient: bool = False,
) -> SearchEnd:
    """Runs IPOPT, appends the point at which it stops to `stops`, and refines that point. Raises SolveError on failure.

    A `patient` run has more iterations, and its last point is refined even if IPOPT has given up.
    """
    x, multipliers, gave_up = minimize_with_ipopt(formulation, patient)
    stops.append(formulation.to_point(x))
    if gave_up and not patient:
        raise SolveError(NO_OPTIMUM)
    # The estimate's own constraints come last.
    multipliers = multipliers[len(multipliers) - len(objective.problem.outputs.is_equality) :] / objective.scale
    return SearchEnd(refine_optimum(objective, stops[-1], multipliers), multipliers)
