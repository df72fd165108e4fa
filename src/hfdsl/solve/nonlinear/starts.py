"""Random points around an economy's values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy

_PUSHES, _MOST_PUSHED = (40, -40), 8
# With more unknowns than this, solving from every push would take too long.
LARGEST_PUSHED = 3_000


def scattered(problem: Problem, economy: Economy, spread: float, random: np.random.Generator) -> Economy:
    """The economy with its unknowns moved at random within their bounds: each as a whole, and each cell by itself."""
    tables = {}
    for name, quantity in problem.unknowns.items():
        own = Coordinates.of(quantity, economy)
        start = own.start(economy.table(name))
        move = spread * (random.normal() + random.normal(size=len(start))) / np.sqrt(2)
        unit = np.abs(start) + (np.abs(start).mean() or 1) if own.in_levels and len(start) else 1
        tables[name] = Table(own.cells, own.value(start + unit * move))
    return with_values(economy, tables)


def pushed(problem: Problem, economy: Economy) -> Iterator[Economy]:
    """The economy with each variable in turn far above its start, and then far below."""
    for push in _PUSHES:
        for quantity in [x for x in problem.unknowns.values() if x.role == "var" and not x.internal][:_MOST_PUSHED]:
            own = Coordinates.of(quantity, economy)
            values = own.value(own.start(economy.table(quantity.name)) + push)
            yield with_values(economy, {quantity.name: Table(own.cells, values)})
