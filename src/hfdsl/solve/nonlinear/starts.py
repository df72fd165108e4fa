"""Makes other starting points from an economy's values: random ones nearby, and extreme ones."""

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.build import with_unknown_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy

# In logs this is a factor of 2e17, which is beyond any likely solution and yet leaves moderate powers finite.
_EXTREME_SHIFT = 40
# Each variable costs two solves, so only the first few are shifted.
_MAX_SHIFTED_VARIABLES = 8
# With more unknowns than this, solving from every extreme start would take too long.
MAX_SIZE_FOR_EXTREME_STARTS = 3_000


def random_start(problem: Problem, economy: Economy, spread: float, random: np.random.Generator) -> Economy:
    """Returns the economy with its unknowns moved at random within their bounds.

    Each coordinate gets a normal shock with standard deviation `spread`, half of whose variance is common to all the
    cells of the unknown. In levels, the shock is relative to the size of the values.
    """
    tables = {}
    for name, unknown in problem.unknowns.items():
        coordinates = Coordinates.of(unknown, economy)
        start = coordinates.starting_coordinates(economy.table(name))
        shock = spread * (random.normal() + random.normal(size=len(start))) / np.sqrt(2)
        unit = np.abs(start) + (np.abs(start).mean() or 1) if coordinates.in_levels and len(start) else 1
        tables[name] = Table(coordinates.cells, coordinates.to_values(start + unit * shock))
    return with_unknown_values(economy, tables)


def extreme_starts(problem: Problem, economy: Economy) -> Iterator[Economy]:
    """Yields copies of the economy in which one variable starts extremely high, then copies with one extremely low.

    All cells of the variable move together. Only the first `_MAX_SHIFTED_VARIABLES` variables get a turn.
    """
    variables = [unknown for unknown in problem.unknowns.values() if unknown.role == "var" and not unknown.is_internal]
    for shift in (_EXTREME_SHIFT, -_EXTREME_SHIFT):
        for variable in variables[:_MAX_SHIFTED_VARIABLES]:
            coordinates = Coordinates.of(variable, economy)
            values = coordinates.to_values(coordinates.starting_coordinates(economy.table(variable.name)) + shift)
            yield with_unknown_values(economy, {variable.name: Table(coordinates.cells, values)})
