"""Runs the stages of compilation, from a problem and its data to a system that solvers can evaluate."""

from collections.abc import Mapping

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import merge_given_cells
from .formulation.grounding import Grounding
from .formulation.problem import Problem
from .formulation.signs import Signs
from .formulation.transforms import Coordinates
from .graph.lowering import Lowering
from .graph.presolve import substitute_explicit_unknowns
from .system.system import System


def with_unknown_values(economy: Economy, tables: dict[str, Table]) -> Economy:
    """Returns a copy of `economy` in which each unknown named in `tables` has the values of its table.

    A table may cover only the cells of a parameter that a calibration frees. The other cells are left as they were.
    """
    cells = {name: economy.cells(economy.model.domain_of(name)) for name in tables}
    partial = {name: table for name, table in tables.items() if table.cells.size != cells[name].size}
    economy = economy.with_changes({name: table for name, table in tables.items() if name not in partial})
    merged = {name: merge_given_cells(economy, name, table) for name, table in partial.items()}
    return economy.with_changes(merged) if merged else economy


def with_starting_values(problem: Problem, economy: Economy) -> Economy:
    """Returns a copy of `economy` in which every unknown of `problem` has a value strictly within its bounds.

    A cell keeps its present value if that is within the bounds. `Coordinates.starting_coordinates` fills in the rest.
    """
    starts = {}
    for name, quantity in problem.unknowns.items():
        with quantity.origin.error_location():
            coordinates = Coordinates.of(quantity, economy)
            start = coordinates.starting_coordinates(economy.table(name))
            starts[name] = Table(coordinates.cells, coordinates.to_values(start))
    return with_unknown_values(economy, starts)


def ground_problem(problem: Problem, economy: Economy) -> Grounding:
    """Gives the unknowns starting values, and pairs each of the problem's templates with the rows that it holds for."""
    return Grounding(problem, with_starting_values(problem, economy))


def build_system(
    grounding: Grounding, assume_signs: bool = True, presolve: bool = True, slacks: Mapping[str, bool] = {}
) -> System:
    """Compiles a grounded problem to a system.

    Args:
        grounding: The problem's templates and their rows.
        assume_signs: Whether a factor such as `1 - share` is assumed to keep its starting sign, so that more equations
            can be taken in logs.
        presolve: Whether unknowns that an equation gives explicitly are substituted away, and Newton steps may come
            from Schur complement kernels.
        slacks: The unknowns that measure the slack of an inequality, which are never substituted away. Each name maps
            to whether the slack is the log of the ratio of the two sides.
    """
    log_slacks = frozenset(name for name, is_log_ratio in slacks.items() if is_log_ratio)
    graph = Lowering(grounding, Signs(grounding, assume_signs), log_slacks).build_graph()
    if presolve:
        # The declared start of a variable that is substituted away would be lost.
        protected = frozenset(slacks) | grounding.economy.model.variables_with_start
        graph = substitute_explicit_unknowns(graph, protected)
    return System(graph, use_schur_kernels=presolve)
