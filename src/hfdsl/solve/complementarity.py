"""Solves complementarities: follows an interior path until it shows which inequalities bind, then solves exactly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.cells import Array
from ..data.economy import Economy
from ..data.table import Table
from ..derive.complementarity import SMOOTHING, binding_name, gap_name
from ..errors import SolveError
from ..model.checked import Complementarity
from ..model.magnitude import magnitude
from ..model.terms import Op
from .equilibrium import Search, Solution
from .verify import LIMIT

_FIRST_SMOOTHINGS = (1e-2, 1e-6, 1e-12)
_MOST_STEPS, _MOST_SWAPS = 40, 8


class InteriorPath:
    def __init__(self, economy: Economy, search: Callable[[Economy], Search], what: str) -> None:
        self._economy, self._search, self._what = economy, search, what
        self._pairs = economy.model.complementarities

    def _at(self, economy: Economy, smoothing: float) -> Search:
        return self._search(economy.changed({SMOOTHING: np.array(smoothing)}))

    def solve(self) -> Solution:
        smoothing, near = self._first()
        shrink = 0.05
        for step in range(_MOST_STEPS):
            nearer = self._at(near, smoothing * shrink).rough()
            if nearer is None:
                shrink = np.sqrt(shrink)
                continue
            # Of the two gaps, the one that is closing shrinks with the smoothing, whatever their units.
            binding = {}
            for pair in self._pairs:
                first, second = (
                    nearer.table(gap_name(pair, side)).values / near.table(gap_name(pair, side)).values
                    for side in (0, 1)
                )
                binding[pair] = first < second
            near, smoothing, shrink = nearer, smoothing * shrink, max(shrink**2, 0.01)
            if step and (solution := self._exact(near, binding)):
                return solution
        hint = "The model may have no equilibrium, or many side by side."
        message = f"no solution found for {self._what}: it stays unclear which of these inequalities bind"
        raise SolveError(message, self._pairs[0].origin.span, hint)

    def _first(self) -> tuple[float, Economy]:
        for smoothing in _FIRST_SMOOTHINGS:
            if near := self._at(self._economy, smoothing).rough():
                return smoothing, near
        widest, *_, narrowest = _FIRST_SMOOTHINGS
        try:
            return widest, self._at(self._economy, widest).run(self._what).economy
        except SolveError:
            return narrowest, self._at(self._economy, narrowest).run(self._what).economy

    def _exact(self, near: Economy, binding: dict[Complementarity, Array]) -> Solution | None:
        """Solves with those inequalities as equations. Where the other one then fails, the two swap."""
        for _ in range(_MOST_SWAPS):
            given = {binding_name(pair): Table(near.cells(pair.domain), 1.0 * binds) for pair, binds in binding.items()}
            search = self._at(near.changed(given), 0.0)
            solution = search.quickly() or search.quickly(plain=True)
            if solution is None:
                return None
            failing = {pair: _failing(pair, solution.economy) for pair in self._pairs}
            if not any(rows.any() for rows in failing.values()):
                return solution
            binding = {pair: binds ^ failing[pair] for pair, binds in binding.items()}
        return None


def _failing(pair: Complementarity, economy: Economy) -> Array:
    with pair.origin.blamed():
        evaluator = economy.evaluator(pair.domain)
        holds = [
            evaluator.numbers(Op(">=", a - b, -LIMIT * (magnitude(a) + magnitude(b)) - 1e-14)) for a, b in pair.sides
        ]
    return (holds[0] != 1) | (holds[1] != 1)
