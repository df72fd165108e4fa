"""From a problem and its data to a system that solvers can run."""

from __future__ import annotations

from collections.abc import Mapping

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import with_cells
from .formulation.grounding import Grounding
from .formulation.problem import Problem
from .formulation.signs import Signs
from .formulation.transforms import Coordinates
from .graph.lowering import Lowering
from .graph.presolve import presolve
from .system.system import System


def with_values(economy: Economy, tables: dict[str, Table]) -> Economy:
    """The economy with these values for its unknowns. A parameter that is freed in part keeps its other cells."""
    cells = {name: economy.cells(economy.model.domain_of(name)) for name in tables}
    partly = {name: table for name, table in tables.items() if table.cells.size != cells[name].size}
    economy = economy.with_changes({name: table for name, table in tables.items() if name not in partly})
    merged = {name: with_cells(economy, name, table) for name, table in partly.items()}
    return economy.with_changes(merged) if merged else economy


def at_start(problem: Problem, economy: Economy) -> Economy:
    """Unknowns start from the economy's values where it has any."""
    starts = {}
    for name, quantity in problem.unknowns.items():
        with quantity.origin.error_location():
            coordinates = Coordinates.of(quantity, economy)
            starts[name] = Table(coordinates.cells, coordinates.value(coordinates.start(economy.table(name))))
    return with_values(economy, starts)


def ground(problem: Problem, economy: Economy) -> Grounding:
    return Grounding(problem, at_start(problem, economy))


def build(grounding: Grounding, bold: bool = True, reduced: bool = True, gaps: Mapping[str, bool] = {}) -> System:
    """The `gaps` are unknowns that measure an inequality's slack, and are kept. Each says whether it is the log of a ratio."""
    graph = Lowering(grounding, Signs(grounding, bold), frozenset(filter(gaps.get, gaps))).graph()
    # The start of a variable that is substituted away would be lost.
    kept = frozenset(gaps) | grounding.economy.model.started
    return System(presolve(graph, kept) if reduced else graph, condensed=reduced)
