"""Makes other starting points from an economy's values: random ones nearby, and extreme ones."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy

# In logs this is a factor of 2e17, which is beyond any likely solution and yet leaves moderate powers finite.
_EXTREME_SHIFT = 40
# Each variable costs two solves, so only the first few are shifted.
_MAX_SHIFTED_VARIABLES = 8
# With more unknowns than this, solving from every extreme start would take too long.
LARGEST_PUSHED = 3_000


def scattered(problem: Problem, economy: Economy, spread: float, random: np.random.Generator) -> Economy:
    """Returns the economy with its unknowns moved at random within their bounds.

    Each coordinate gets a normal shock with standard deviation `spread`, half of whose variance is common to all the
    cells of the unknown. In levels, the shock is relative to the size of the values.
    """
    tables = {}
    for name, quantity in problem.unknowns.items():
        coordinates = Coordinates.of(quantity, economy)
        start = coordinates.start(economy.table(name))
        shock = spread * (random.normal() + random.normal(size=len(start))) / np.sqrt(2)
        unit = np.abs(start) + (np.abs(start).mean() or 1) if coordinates.in_levels and len(start) else 1
        tables[name] = Table(coordinates.cells, coordinates.value(start + unit * shock))
    return with_values(economy, tables)


def pushed(problem: Problem, economy: Economy) -> Iterator[Economy]:
    """Yields the economy with each of the first variables in turn far above its start, and then each far below."""
    variables = [unknown for unknown in problem.unknowns.values() if unknown.role == "var" and not unknown.internal]
    for shift in (_EXTREME_SHIFT, -_EXTREME_SHIFT):
        for variable in variables[:_MAX_SHIFTED_VARIABLES]:
            coordinates = Coordinates.of(variable, economy)
            values = coordinates.value(coordinates.start(economy.table(variable.name)) + shift)
            yield with_values(economy, {variable.name: Table(coordinates.cells, values)})
