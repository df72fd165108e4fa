"""The freed values as one vector, and the coordinates that keep them inside their bounds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.support.array_types import Array
from .estimates import Freed

_MOST_DESCRIBED = 3


class Space:
    def __init__(self, freed: Freed) -> None:
        self.freed, self._ends = freed, np.cumsum([own.cells.size for own in freed.values()])
        self.size = int(self._ends[-1])
        self.lower, self.upper = (
            np.concatenate(
                [
                    np.broadcast_to(far if (x := getattr(own, end)) is None else x, own.cells.size)
                    for own in freed.values()
                ]
            )
            for end, far in (("lower", -np.inf), ("upper", np.inf))
        )
        self.bounds = np.isfinite(self.lower).astype(int) + np.isfinite(self.upper)

    def _parts(self, vector: Array) -> Iterator[tuple[Coordinates, Array]]:
        return zip(self.freed.values(), np.split(vector, self._ends[:-1]), strict=True)

    def values(self, coordinates: Array) -> Array:
        found = np.concatenate([own.value(part) for own, part in self._parts(coordinates)])
        inside = np.clip(found, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))
        return np.where(np.isfinite(found), inside, found)

    def coordinates(self, values: Array) -> Array:
        return np.concatenate([own.start(Table(own.cells, part)) for own, part in self._parts(values) if len(part)])

    def slopes(self, coordinates: Array) -> Array:
        return np.concatenate([own.slope(part) for own, part in self._parts(coordinates)])

    def described(self, coordinates: Array, start: Array) -> str:
        """The values that have moved furthest from the start."""
        values, moves = (
            self.values(coordinates),
            np.abs(coordinates - start) / np.where(self.bounds, 1, 1 + np.abs(start)),
        )
        cells = [(name, own.cells, row) for name, own in self.freed.items() for row in range(own.cells.size)]
        furthest = np.sort(np.argsort(-moves, kind="stable")[:_MOST_DESCRIBED])
        return ", ".join(f"`{cells[at][0]}` = {values[at]:.4g}{cells[at][1].describe(cells[at][2])}" for at in furthest)

    def places_of(self, other: Freed) -> Array:
        """Where each of another block's values stands here, or -1."""
        ends, found = dict(zip(self.freed, self._ends, strict=True)), []
        for name, theirs in other.items():
            at = self.freed[name].cells.match(theirs.cells) if name in ends else np.full(theirs.cells.size, -1)
            found.append(np.where(at < 0, -1, at + ends[name] - self.freed[name].cells.size) if name in ends else at)
        return np.concatenate(found)

    def hessian_in_values(self, coordinates: Array, gradient: Array, hessian: Array) -> Array:
        """From the gradient and the Hessian in coordinates."""
        bends = np.where(self.bounds == 2, -np.tanh(coordinates / 2), self.bounds)
        slopes = self.slopes(coordinates)
        return (hessian - np.diag(gradient * bends)) / slopes / slopes[:, None]
