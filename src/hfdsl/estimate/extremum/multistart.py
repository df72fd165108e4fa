"""Seeded multistart."""

from __future__ import annotations

from typing import Any

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.check.criteria import Criterion
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import Array
from . import derivative_free as direct
from .finite_differences import Trials, program_for
from .formulations import Objective
from .optimize import Optimum, polished, search
from .problem import Program


def _search(objective: Objective[Any], coordinates: Array, near: Array | None) -> tuple[Optimum, Array]:
    if isinstance(objective.program, Trials):
        return direct.search(objective, coordinates), np.zeros(0)
    return search(objective, coordinates, near)


class _Start:
    """A search from one start. A worker builds its own program, once."""

    def __init__(self, objective: Objective[Any]) -> None:
        program, self._weights = objective.program, objective.weights
        self._recipe: tuple[Economy, Criterion, str] = program.economy, program.estimation, program.roughness
        self._program: Program | Trials | None = program

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_program": None}

    def __call__(self, start: tuple[Array, Array | None]) -> dict[str, Any]:
        self._program = self._program or program_for(*self._recipe)
        found, multipliers = _search(Objective(self._program, self._weights), *start)
        return {"value": found.value, "point": found.local.point, "multipliers": multipliers}


def scattered(program: Program | Trials, number: int) -> Array:
    """A start that the seed and its number decide. Starts come in opposite pairs, and every second pair lies far out."""
    pair, sign = (number + 1) // 2, 1 if number % 2 else -1
    spread = np.where(program.space.bounds, 1, np.maximum(np.abs(program.start), 1)) * (1 if pair % 2 else 3)
    return program.start + sign * spread * np.random.default_rng([program.economy.seed, pair]).normal(size=len(spread))


def best_of(objective: Objective[Any], first: Array, count: int, near: Array | None = None) -> tuple[Optimum, int]:
    """The best optimum of so many starts, and how many reached it. `near` is a solved point for the first."""
    if count == 1:
        return _search(objective, first, near)[0], 1
    program = objective.program
    starts = {number: (scattered(program, number), None) if number else (first, near) for number in range(count)}
    outcomes = map_tasks(_Start(objective), starts, f"the starts of {program.estimation.origin.label}")
    ends = [outcome.value for outcome in outcomes.values() if not outcome.error]
    if not ends and (error := outcomes[0].error):
        if isinstance(error, SolveError):
            error.message = f"none of its {count} starts reached an optimum; from the first, {error.message}"
        raise error
    least = min(end["value"] for end in ends)
    best = [end for end in ends if end["value"] <= least + program.resolution + 1e-12 * abs(least)]
    if isinstance(program, Trials):
        return direct.confirmed(objective, min(best, key=lambda end: end["value"])["point"]), len(best)
    return polished(objective, best[0]["point"], best[0]["multipliers"]), len(best)
