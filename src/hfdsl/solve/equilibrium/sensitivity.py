"""Computes exact responses of results to parameters, by the implicit function theorem."""

from dataclasses import replace

import numpy as np

from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import STORED_VERSION, TRUE, ZERO, Expr, Op, Ref, Text
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import Bounds, Calibration, Domain, Equation, Quantity, Selection
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.array_types import FloatArray

# The names of the two hidden variables that are added to the model.
_RESULT, _SHIFT = "#result", "#shift"


def evaluate_sensitivity(op: Op, evaluator: Evaluator[Economy]) -> FloatArray:
    """Returns `derivative(result, parameter)` or `elasticity(result, parameter)` for each of the evaluator's rows.

    The result and a shift of the parameter join the unknowns, with the equation `shift = 0`. A linear solve with that
    equation's right side set to 1 then gives the response. A parameter written with indices moves one cell at a time,
    and one written by its name alone moves in all cells at once. In a market with entry the sellers stay as they are.

    Raises:
        ModelError: The extended system does not determine the solution, so there is no derivative.
    """
    economy, (result, cause) = evaluator.economy, op.operands
    assert isinstance(cause, Ref | Text)
    parameter = economy.model.quantities[cause.target if isinstance(cause, Ref) else cause.value]
    is_elasticity = op.operator == "elasticity"
    letters = tuple(sorted(letters_in(result), key=str))
    result_domain = Domain(letters, existence_conditions(result, economy.model.domain_of))
    extended, calibration = _with_result_and_shift(economy, result, result_domain, parameter, is_elasticity)
    grounding = ground_problem(pose_problem(extended, calibration), extended)
    system = build_system(grounding, assume_signs=False, presolve=False)
    newton = Newton(system)
    outcome = newton.solve(system.start)
    if not outcome.converged:
        message = f"the result has no derivative in `{parameter.name}` here"
        raise ModelError(message, hint="Use `after` for a finite change.")
    solve = newton.factor(outcome.point)

    first_rows = zip(system.graph.residuals, system.first_rows, strict=False)
    first_shift_row = next(row for residual, row in first_rows if residual.equation.origin is calibration.origin)
    unknown = next(x for x in system.graph.unknowns if x.name == _RESULT)
    result_columns = slice(system.offsets[unknown], system.offsets[unknown] + unknown.size)
    value_per_coordinate = unknown.coordinates.derivative(outcome.point.x[result_columns])
    # For each row, the result's cell (-1 if there is none) and the parameter's cell that moves (-1 for all cells).
    result_cells = evaluator.find_cell_rows(_RESULT, unknown.coordinates.cells, letters)
    parameter_cells, shifted_cells = economy.cells(parameter.domain), np.full(len(result_cells), -1)
    if isinstance(cause, Ref):
        shifted_cells = evaluator.find_cell_rows(parameter.name, parameter_cells, cause.indices)

    responses = np.empty(len(result_cells))
    for cell in np.unique(shifted_cells):
        right_side = np.zeros(system.size)
        right_side[first_shift_row + (cell if cell >= 0 else np.arange(parameter_cells.size))] = 1
        # Position -1 reads the NaN at the end.
        by_result_cell = np.append(solve(right_side)[result_columns] * value_per_coordinate, np.nan)
        responses[shifted_cells == cell] = by_result_cell[result_cells[shifted_cells == cell]]
    return responses / evaluator.numbers(result) if is_elasticity else responses


def _with_result_and_shift(
    economy: Economy, result: Expr, result_domain: Domain, parameter: Quantity, is_relative: bool
) -> tuple[Economy, Calibration]:
    """Extends the economy with hidden variables for `result` and for a shift of `parameter`.

    Returns the extended economy, and a calibration that frees the parameter and has three equations:
    - the first hidden variable equals `result`, over `result_domain`;
    - `parameter = old + shift`, or `parameter = old * (1 + shift)` if `is_relative`;
    - `shift = 0`.

    Only the last equation shares its `origin` object with the calibration. The caller uses that to find the equation's
    rows in the compiled system.
    """
    # Origins are compared by identity, so a copy tells the added equations from the parameter's own.
    model, origin, values = economy.model, replace(parameter.origin), economy.table(parameter.name)
    reported = Quantity(_RESULT, "var", result_domain, origin)
    shift = Quantity(_SHIFT, "var", parameter.domain, origin, ZERO)
    transform = Coordinates.of(parameter, economy)
    if not np.allclose(transform.to_values(transform.starting_coordinates(values)), values.values, rtol=1e-9, atol=0):
        # The parameter stands on a closed bound, which no log or logit reaches.
        parameter = replace(parameter, bounds=Bounds())
    stored = Ref(parameter.name, parameter.domain.letters, STORED_VERSION)
    shifted = stored * (1 + shift.ref) if is_relative else stored + shift.ref
    equations = (
        Equation(reported.ref, result, result_domain, parameter.origin),
        Equation(parameter.ref, shifted, parameter.domain, parameter.origin),
        Equation(shift.ref, ZERO, parameter.domain, origin),
    )
    quantities = {**model.quantities, **{quantity.name: quantity for quantity in (reported, shift, parameter)}}
    start = {_RESULT: Table(economy.cells(result_domain), economy.evaluator(result_domain).numbers(result))}
    calibration = Calibration((Selection(parameter.name, TRUE, origin),), equations, origin)
    return economy.with_changes(start, model=replace(model, quantities=quantities)), calibration
