"""Runs the stages of compilation, from a problem and its data to a system that solvers can evaluate."""

from collections.abc import Mapping

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import merge_given_cells
from hfdsl.support.array_types import FloatArray
from hfdsl.support.garbage_collection import collection_paused
from .formulation.grounding import Grounding
from .formulation.problem import Problem
from .formulation.trace import FORMULA, Trace
from .formulation.transforms import Coordinates
from .graph.binding import FORMS, MAX_KEPT_ROWS, Form
from .graph.graph import Graph
from .graph.lowering import Lowering
from .graph.presolve import substitute_explicit_unknowns
from .system.expanded import ExpandedSystem, is_small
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
    return _find_starts(problem, economy)[0]


def _find_starts(problem: Problem, economy: Economy) -> tuple[Economy, dict[str, FloatArray]]:
    """Returns the economy that `with_starting_values` describes, and the starting coordinates of each unknown."""
    starts, tables = {}, {}
    for name, quantity in problem.unknowns.items():
        with quantity.origin.error_location():
            coordinates = Coordinates.of(quantity, economy)
            starts[name] = coordinates.starting_coordinates(economy.table(name))
            tables[name] = Table(coordinates.cells, coordinates.to_values(starts[name]))
    return with_unknown_values(economy, tables), starts


@collection_paused()
def ground_problem(problem: Problem, economy: Economy) -> Grounding:
    """Gives the unknowns starting values, and pairs each of the problem's templates with the rows that it holds for."""
    started, starts = _find_starts(problem, economy)
    return Grounding(problem, started, economy, starts)


@collection_paused()
def build_system(
    grounding: Grounding, assume_signs: bool = True, presolve: bool = True, slacks: Mapping[str, bool] = {}
) -> System:
    """Returns the system of a grounded problem. It is compiled only if no earlier form can be bound to its values.

    Args:
        grounding: The problem's templates and their rows.
        assume_signs: Whether a factor such as `1 - share` is assumed to keep its starting sign, so that more equations
            can be taken in logs.
        presolve: Whether unknowns that an equation gives explicitly are substituted away, and Newton steps may come
            from Schur complement kernels.
        slacks: The unknowns that measure the slack of an inequality, which are never substituted away. Each name maps
            to whether the slack is the log of the ratio of the two sides.
    """
    graph = build_graph(grounding, assume_signs, presolve, slacks)
    return (ExpandedSystem if is_small(graph) else System)(graph, use_schur_kernels=presolve)


def build_graph(grounding: Grounding, assume_signs: bool, presolve: bool, slacks: Mapping[str, bool] = {}) -> Graph:
    """Returns the graph of a grounded problem. `build_system` describes the arguments."""
    problem = grounding.problem
    log_slacks = frozenset(name for name, is_log_ratio in slacks.items() if is_log_ratio)
    # The declared start of a variable that is substituted away would be lost.
    protected = frozenset(slacks) | grounding.economy.model.variables_with_start if presolve else None
    key = problem.key, assume_signs, log_slacks, protected
    if (form := FORMS.find(key, grounding)) is None:
        trace = Trace(grounding)
        lowering = Lowering(trace, assume_signs, log_slacks)
        graph = lowering.build_graph()
        if protected is not None:
            graph = substitute_explicit_unknowns(graph, protected)
        form = Form(graph, trace, lowering.signs.implied)
        FORMS.add(key, form)
    graph, results = form.bind(grounding), form.result_keys
    if form.row_count <= MAX_KEPT_ROWS:
        # An economy that is made from this one then computes only the rows and slots that its changes reach.
        grounding.original.keep_results_of(
            grounding.economy, problem.unknowns, lambda key: key[0] != FORMULA or key in results
        )
    return graph
