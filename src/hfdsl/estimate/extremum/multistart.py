"""Searches from many seeded starting points, each as a task of its own, and keeps the best optimum."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import FloatArray
from .derivative_free import confirm_or_search, find_derivative_free_optimum
from .finite_differences import ExtremumProblem, FiniteDifferenceProblem, build_extremum_problem
from .formulations import Objective
from .optimize import SearchEnd, find_optimum
from .refine import Optimum, refine_optimum

# Every second pair of starts is spread this many times wider. In a log, a typical one is then off by a factor of 20.
_WIDE_SPREAD = 3


def _search_from(objective: Objective[ExtremumProblem], coordinates: FloatArray, near: FloatArray | None) -> SearchEnd:
    """Runs the local search that suits the problem. `near` is a solved point from which to solve the equations."""
    problem, weights = objective.problem, objective.weights
    if isinstance(problem, FiniteDifferenceProblem):
        return SearchEnd(find_derivative_free_optimum(Objective(problem, weights), coordinates), np.zeros(0))
    return find_optimum(Objective(problem, weights), coordinates, near)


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
    """Returns normal draws around the declared coordinates, which the seed and the start's `number`, from 1, decide.

    The starts come in antithetic pairs, and every second pair lies further out.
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
