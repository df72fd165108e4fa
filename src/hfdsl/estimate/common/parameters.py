"""The freed values as one vector, and the unbounded coordinates that keep them inside their bounds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.support.array_types import FloatArray, IntArray
from .estimates import FreedCells

# An error message names this many values at most, so that it stays on a line or two.
_MAX_DESCRIBED = 3


class ParameterSpace:
    """Converts between the n freed values of a block and the coordinates in which a search moves.

    A coordinate is the value itself if that has no bound, the log of its distance from a single bound, or the logit of
    its position between two. All vectors have the shape (n,).

    Attributes:
        lower: The lower bounds, with -inf for none.
        upper: The upper bounds, with inf for none.
        bound_counts: How many finite bounds each value has: 0, 1 or 2.
    """

    def __init__(self, freed: FreedCells) -> None:
        self.freed, self._ends = freed, np.cumsum([parameter.cells.size for parameter in freed.values()])
        self.size = int(self._ends[-1])
        lower = [np.broadcast_to(-np.inf if x.lower is None else x.lower, x.cells.size) for x in freed.values()]
        upper = [np.broadcast_to(np.inf if x.upper is None else x.upper, x.cells.size) for x in freed.values()]
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        self.bound_counts = np.isfinite(self.lower).astype(int) + np.isfinite(self.upper)

    def _by_parameter(self, vector: FloatArray) -> Iterator[tuple[Coordinates, FloatArray]]:
        """Pairs each freed parameter's transform with its chunk of the vector."""
        return zip(self.freed.values(), np.split(vector, self._ends[:-1]), strict=True)

    def to_values(self, coordinates: FloatArray) -> FloatArray:
        """Returns the values at these coordinates. Finite ones lie strictly inside their bounds, despite rounding."""
        values = np.concatenate([transform.to_values(chunk) for transform, chunk in self._by_parameter(coordinates)])
        inside = np.clip(values, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))
        return np.where(np.isfinite(values), inside, values)

    def to_coordinates(self, values: FloatArray) -> FloatArray:
        """Returns the coordinates of these values. One that is missing or out of bounds gets a default start."""
        return np.concatenate(
            [x.starting_coordinates(Table(x.cells, chunk)) for x, chunk in self._by_parameter(values) if len(chunk)]
        )

    def derivatives(self, coordinates: FloatArray) -> FloatArray:
        """Returns the derivative of each value in its own coordinate."""
        return np.concatenate([transform.derivative(chunk) for transform, chunk in self._by_parameter(coordinates)])

    def describe_furthest(self, coordinates: FloatArray, start: FloatArray) -> str:
        """Describes, for an error message, the values whose coordinates have moved furthest from `start`."""
        values = self.to_values(coordinates)
        distances = np.abs(coordinates - start) / np.where(self.bound_counts, 1, 1 + np.abs(start))
        labels = [(name, x.cells, row) for name, x in self.freed.items() for row in range(x.cells.size)]
        texts = []
        for position in np.sort(np.argsort(-distances, kind="stable")[:_MAX_DESCRIBED]):
            name, cells, row = labels[position]
            texts.append(f"`{name}` = {values[position]:.4g}{cells.describe(row)}")
        return ", ".join(texts)

    def positions_of(self, wanted: FreedCells) -> IntArray:
        """Returns the position in this space of each of the `wanted` cells, or -1 for one that is not freed here."""
        ends, positions = dict(zip(self.freed, self._ends, strict=True)), []
        for name, parameter in wanted.items():
            if name in ends:
                rows = self.freed[name].cells.match(parameter.cells)
                positions.append(np.where(rows < 0, -1, rows + ends[name] - self.freed[name].cells.size))
            else:
                positions.append(np.full(parameter.cells.size, -1))
        return np.concatenate(positions)

    def hessian_in_values(self, coordinates: FloatArray, gradient: FloatArray, hessian: FloatArray) -> FloatArray:
        """Returns a function's Hessian in the values, by the chain rule from its derivatives in the coordinates."""
        # A value's second derivative over its first is 0 in levels, 1 for a log, and -tanh(c / 2) for a logit.
        second_over_first = np.where(self.bound_counts == 2, -np.tanh(coordinates / 2), self.bound_counts)
        derivatives = self.derivatives(coordinates)
        return (hessian - np.diag(gradient * second_over_first)) / derivatives / derivatives[:, None]
