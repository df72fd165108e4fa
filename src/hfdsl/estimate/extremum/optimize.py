"""Finds the best optimum of an estimate from one or many seeded starts, each a task of its own.

A smooth estimate is searched with IPOPT, in one of two formulations. An *MPEC* has the model's equations as
constraints, and a *nested* search solves them at each trial. *Coordinates* are the freed values, transformed to be
unbounded. A *point* also holds the model's variables, and is *solved* if the equations hold at it.
"""

from contextlib import suppress
from typing import NamedTuple, TypedDict

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import unit_diagonal_scales
from hfdsl.estimate.common.nonsmooth import has_kinks
from hfdsl.parallel import map_tasks
from hfdsl.solve.nonlinear.ipopt import minimize_with_ipopt
from hfdsl.support.array_types import FloatArray
from .derivative_free import confirm_or_search, find_derivative_free_optimum
from .finite_differences import ExtremumProblem, FiniteDifferenceProblem, build_extremum_problem
from .formulations import Mpec, NestedFixedPoint, Objective, SmoothObjective
from .refine import NO_OPTIMUM, Optimum, refine_optimum, solve_and_linearize

# Each rescaled search is a whole run of IPOPT from where the last one stopped, so a hopeless case gets only a few.
_MAX_RESCALINGS = 3
# A bounded value's coordinate is a log, so this many units from its start it is over 100 times as near its bound.
_FAR_FROM_START = 5
# Every second pair of starts is spread this many times wider. In a log, a typical one is then off by a factor of 20.
_WIDE_SPREAD = 3


class _SearchEnd(NamedTuple):
    """The optimum that a search reached, and IPOPT's multipliers of the estimate's own constraints."""

    optimum: Optimum
    multipliers: FloatArray


@np.errstate(all="ignore")
def _search_with_ipopt(objective: SmoothObjective, coordinates: FloatArray, near: FloatArray | None) -> _SearchEnd:
    """Searches from the freed `coordinates`: first as an MPEC with few iterations, and if that fails with more.

    `near` is a solved point from which to solve the equations, or None for the solution at the declared values. The
    longer search is usually nested, and is restarted if it fails. Raises SolveError if no search ends at an optimum.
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


def _restart_search(objective: SmoothObjective, stops: list[FloatArray]) -> _SearchEnd | None:
    """Resumes a failed search from `stops[-1]`, the point at which it stopped. Returns None if every attempt fails.

    The first attempt starts further from the bounds. Later ones rescale the coordinates by the objective's curvature.
    Each attempt appends its own last point to `stops`.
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


def _find_better_interior_point(objective: SmoothObjective, stop: FloatArray) -> FloatArray | None:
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


def _recheck_plateau(objective: SmoothObjective, start: FloatArray, mpec_end: _SearchEnd) -> _SearchEnd:
    """Returns `mpec_end`, unless it lies on a plateau and a nested search from the point `start` does better.

    An MPEC passes through points that violate the model's equations. So it can overshoot the optimum, and end where the
    objective is flat: at a bound or towards infinity.
    """
    optimum, problem = mpec_end.optimum, objective.problem
    if problem.needs_equilibrium and (optimum.at_bound.any() or optimum.inverse_hessian.unidentified.any()):
        with suppress(SolveError):
            nested_end = _run_ipopt(objective, NestedFixedPoint(objective, start), [])
            if nested_end.optimum.objective_value < optimum.objective_value - problem.resolution:
                return nested_end
    return mpec_end


def _run_ipopt(
    objective: SmoothObjective, formulation: Mpec | NestedFixedPoint, stops: list[FloatArray], patient: bool = False
) -> _SearchEnd:
    """Runs IPOPT on `formulation`, and refines the point at which it stops to a confirmed optimum.

    IPOPT's last point is appended to `stops` even if the run fails, so that the caller can restart from there. A
    `patient` run has more iterations, and its last point is refined even if IPOPT has given up. Raises SolveError if no
    optimum is reached.
    """
    x, multipliers, gave_up = minimize_with_ipopt(formulation, patient)
    stops.append(formulation.to_point(x))
    if gave_up and not patient:
        raise SolveError(NO_OPTIMUM)
    # The estimate's own constraints come last.
    multipliers = multipliers[len(multipliers) - len(objective.problem.outputs.is_equality) :] / objective.scale
    return _SearchEnd(refine_optimum(objective, stops[-1], multipliers), multipliers)


def _search_from(objective: Objective[ExtremumProblem], coordinates: FloatArray, near: FloatArray | None) -> _SearchEnd:
    """Runs one local search from the freed `coordinates`, with IPOPT if the problem has derivatives.

    `near` is a solved point from which to solve the equations, or None for the solution at the declared values.
    """
    problem, weights = objective.problem, objective.weights
    if isinstance(problem, FiniteDifferenceProblem):
        return _SearchEnd(find_derivative_free_optimum(Objective(problem, weights), coordinates), np.zeros(0))
    return _search_with_ipopt(Objective(problem, weights), coordinates, near)


class _EndSummary(TypedDict):
    """The objective, the point and the multipliers where a search ended, in a form that a task can return."""

    value: float
    point: FloatArray
    multipliers: FloatArray


class _StartTask:
    """Searches from one start in each call. A compiled problem is not pickled, so each worker builds its own, once."""

    def __init__(self, objective: Objective[ExtremumProblem]) -> None:
        problem, self._weights = objective.problem, objective.weights
        self._problem_arguments = problem.economy, problem.estimation, problem.nonsmooth_reason
        self._problem: ExtremumProblem | None = problem

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_problem": None}

    def __call__(self, start: tuple[FloatArray, FloatArray | None]) -> _EndSummary:
        """Searches from a start, which is the freed coordinates and, if one is known, a solved point nearby."""
        self._problem = self._problem or build_extremum_problem(*self._problem_arguments)
        optimum, multipliers = _search_from(Objective(self._problem, self._weights), *start)
        return {"value": optimum.objective_value, "point": optimum.linearization.point, "multipliers": multipliers}


def _random_coordinates(problem: ExtremumProblem, number: int) -> FloatArray:
    """Returns the coordinates of random start `number`, counted from 1: normal draws around the declared values.

    The economy's seed and `number` decide the draws. Starts 1 and 2 mirror each other around the declared coordinates,
    as do 3 and 4, and so on. Every second pair is spread more widely.
    """
    pair, sign = (number + 1) // 2, 1 if number % 2 else -1
    sizes = np.where(problem.space.bound_counts, 1, np.maximum(np.abs(problem.start), 1))
    spread = sizes * (1 if pair % 2 else _WIDE_SPREAD)
    return problem.start + sign * spread * np.random.default_rng([problem.economy.seed, pair]).normal(size=len(spread))


def find_best_optimum(
    objective: Objective[ExtremumProblem], first_start: FloatArray, count: int, near: FloatArray | None = None
) -> tuple[Optimum, int]:
    """Returns the best optimum from `count` starts, and how many of them reached it.

    `first_start` holds freed coordinates, and `near` is a solved point close to them. The other starts are random. If
    all fail, the error of the first is raised.
    """
    if count == 1:
        return _search_from(objective, first_start, near).optimum, 1
    problem, weights = objective.problem, objective.weights
    starts = {n: (_random_coordinates(problem, n), None) if n else (first_start, near) for n in range(count)}
    outcomes = map_tasks(_StartTask(objective), starts, f"the starts of {problem.estimation.origin.label}")
    ends: list[_EndSummary] = [outcome.value for outcome in outcomes.values() if not outcome.error]
    if not ends and (error := outcomes[0].error):
        if isinstance(error, SolveError):
            error.message = f"none of its {count} starts reached an optimum; from the first, {error.message}"
        raise error
    lowest = min(ends, key=lambda end: end["value"])
    ties = [end for end in ends if end["value"] <= lowest["value"] + problem.resolution + 1e-12 * abs(lowest["value"])]
    if isinstance(problem, FiniteDifferenceProblem):
        return confirm_or_search(Objective(problem, weights), lowest["point"]), len(ties)
    return refine_optimum(Objective(problem, weights), ties[0]["point"], ties[0]["multipliers"]), len(ties)
