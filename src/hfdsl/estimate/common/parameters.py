"""The freed values as one vector, and the unbounded coordinates that keep them inside their bounds.

The *freed values* are the cells of parameters that a block's `free` lines select for estimation.
"""

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.nodes import Ref
from hfdsl.support.array_types import FloatArray, IntArray
from .estimates import FreedCells

# An error message names this many values at most, so that it stays on a line or two.
_MAX_DESCRIBED = 3


def find_freed_cells(economy: Economy, estimation: Estimation) -> FreedCells:
    """Returns the cells that the block's `free` lines select, with their bounds."""
    unknowns = pose_problem(economy, estimation).unknowns
    return {selection.name: Coordinates.of(unknowns[selection.name], economy) for selection in estimation.free}


def with_freed_values(economy: Economy, freed: FreedCells, values: FloatArray) -> Economy:
    """Returns the economy with a vector of values written into the freed cells."""
    by_name = np.split(values, np.cumsum([parameter.cells.size for parameter in freed.values()])[:-1])
    tables = {name: Table(freed[name].cells, chunk) for name, chunk in zip(freed, by_name, strict=True)}
    return with_unknown_values(economy, tables)


def freed_values(economy: Economy, freed: FreedCells) -> FloatArray:
    """Returns the economy's values in the freed cells, as one vector."""
    return np.concatenate([economy.table(name).on(parameter.cells).values for name, parameter in freed.items()])


def freed_positions(freed: FreedCells, name: str, cells: Cells) -> IntArray:
    """Returns the position of each of the `cells` of parameter `name` in the vector of freed values.

    The position is -1 for a cell that is not freed.
    """
    if name not in freed:
        return np.full(cells.size, -1)
    earlier_names, rows = list(freed)[: list(freed).index(name)], freed[name].cells.match(cells)
    return np.where(rows < 0, -1, rows + sum(freed[earlier].cells.size for earlier in earlier_names))


def positions_read(freed: FreedCells, ref: Ref, evaluator: Evaluator[Economy]) -> IntArray:
    """Returns, for each of the evaluator's rows, the position in the vector of freed values of the cell `ref` reads.

    The position is -1 where that cell is not freed.
    """
    sets = tuple(evaluator.economy.elements(index.set) for index in ref.indices)
    cells_read = Cells(sets, tuple(map(evaluator.positions, ref.indices)), evaluator.frame.size)
    return freed_positions(freed, ref.target, cells_read)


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
        """Converts coordinates to values. A finite value lies strictly inside its bounds, despite rounding."""
        values = np.concatenate([transform.to_values(chunk) for transform, chunk in self._by_parameter(coordinates)])
        inside = np.clip(values, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))
        return np.where(np.isfinite(values), inside, values)

    def to_coordinates(self, values: FloatArray) -> FloatArray:
        """Converts values to coordinates. A value that is missing or out of bounds gets a default coordinate."""
        chunks = self._by_parameter(values)
        return np.concatenate([x.starting_coordinates(Table(x.cells, chunk)) for x, chunk in chunks if len(chunk)])

    def derivatives(self, coordinates: FloatArray) -> FloatArray:
        """Returns the derivative of each value in its own coordinate."""
        return np.concatenate([transform.derivative(chunk) for transform, chunk in self._by_parameter(coordinates)])

    def describe_furthest(self, coordinates: FloatArray, start: FloatArray) -> str:
        """Describes, for an error message, the values whose coordinates have moved furthest from `start`."""
        values = self.to_values(coordinates)
        # A bounded value's coordinate is a log or a logit. An unbounded one is compared with the size of its start.
        distances = np.abs(coordinates - start) / np.where(self.bound_counts > 0, 1, 1 + np.abs(start))
        labels = [(name, x.cells, row) for name, x in self.freed.items() for row in range(x.cells.size)]
        texts = []
        for position in np.sort(np.argsort(-distances, kind="stable")[:_MAX_DESCRIBED]):
            name, cells, row = labels[position]
            texts.append(f"`{name}` = {values[position]:.4g}{cells.describe(row)}")
        return ", ".join(texts)

    def positions_of(self, wanted: FreedCells) -> IntArray:
        """Returns the position in this space of each of the `wanted` cells, or -1 for one that is not freed here."""
        return np.concatenate([freed_positions(self.freed, name, x.cells) for name, x in wanted.items()])

    def hessian_in_values(self, coordinates: FloatArray, gradient: FloatArray, hessian: FloatArray) -> FloatArray:
        """Converts a function's Hessian in the coordinates to its Hessian in the values, by the chain rule.

        `gradient` and `hessian` are the function's derivatives in the coordinates, taken at `coordinates`.
        """
        # A value's second derivative over its first is 0 in levels, 1 for a log, and -tanh(c / 2) for a logit.
        second_over_first = np.where(self.bound_counts == 2, -np.tanh(coordinates / 2), self.bound_counts)
        derivatives = self.derivatives(coordinates)
        return (hessian - np.diag(gradient * second_over_first)) / derivatives / derivatives[:, None]
