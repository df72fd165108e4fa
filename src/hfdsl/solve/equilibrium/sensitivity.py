"""Exact responses of results to parameters, by the implicit function theorem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.build import build, ground
from hfdsl.compile.formulation.problem import pose
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.model import Bounds, Calibration, Domain, Equation, Quantity, Selection
from hfdsl.model.ir.nodes import STORED, TRUE, ZERO, Expr, Op, Ref
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.array_types import Array

_RESULT, _SHIFT = "#result", "#shift"


def derivative(op: Op, evaluator: Evaluator) -> Array:
    """The value of `derivative(result, parameter)` or `elasticity(result, parameter)` on the evaluator's rows.

    The result and the parameter join the unknowns, so that one linear solve gives the response. Sellers stay as they are.
    """
    economy, (result, cause) = evaluator.economy, op.operands
    parameter, relative = (
        economy.model.quantities[cause.target if isinstance(cause, Ref) else cause.value],
        op.operator == "elasticity",
    )
    own = Domain(tuple(sorted(letters_in(result), key=str)), presence(result, economy.model.domain_of))
    extended, calibration, pinned = _extended(economy, result, own, parameter, relative)
    system = build(ground(pose(extended, calibration), extended), bold=False, reduced=False)
    newton = Newton(system)
    outcome = newton.solve(system.start)
    if not outcome.converged:
        raise ModelError(
            f"the result has no derivative in `{parameter.name}` here", hint="Use `after` for a finite change."
        )
    unknown = next(x for x in system.graph.unknowns if x.name == _RESULT)
    first = next(
        at for x, at in zip(system.graph.residuals, system.first_rows, strict=False) if x.equation.origin is pinned
    )
    place, solve = slice(system.offsets[unknown], system.offsets[unknown] + unknown.size), newton.factor(outcome.point)
    rows = evaluator.places(_RESULT, unknown.coordinates.cells, own.letters)
    cells = economy.cells(parameter.domain)
    moved = evaluator.places(parameter.name, cells, cause.indices) if isinstance(cause, Ref) else np.full(len(rows), -1)
    slopes, responses = unknown.coordinates.slope(outcome.point.x[place]), np.empty(len(rows))
    for cell in np.unique(moved):
        push = np.zeros(system.size)
        push[first + (cell if cell >= 0 else np.arange(cells.size))] = 1
        responses[moved == cell] = np.append(solve(push)[place] * slopes, np.nan)[rows[moved == cell]]
    return responses / evaluator.numbers(result) if relative else responses


def _extended(
    economy: Economy, result: Expr, own: Domain, parameter: Quantity, relative: bool
) -> tuple[Economy, Calibration, object]:
    """The economy with two more variables, the result and a shift of the parameter; and the origin of `shift = 0`."""
    model, origin, values = economy.model, replace(parameter.origin), economy.table(parameter.name)
    reported, shift = Quantity(_RESULT, "var", own, origin), Quantity(_SHIFT, "var", parameter.domain, origin, ZERO)
    coordinates = Coordinates.of(parameter, economy)
    if not np.allclose(coordinates.value(coordinates.start(values)), values.values, rtol=1e-9, atol=0):
        # It stands on a closed bound, which no coordinate reaches.
        parameter = replace(parameter, bounds=Bounds())
    stored = Ref(parameter.name, parameter.domain.letters, STORED)
    moved = stored * (1 + shift.ref) if relative else stored + shift.ref
    equations = (
        Equation(reported.ref, result, own, parameter.origin),
        Equation(parameter.ref, moved, parameter.domain, parameter.origin),
        Equation(shift.ref, ZERO, parameter.domain, origin),
    )
    quantities = {**model.quantities, **{quantity.name: quantity for quantity in (reported, shift, parameter)}}
    given = {_RESULT: Table(economy.cells(own), economy.evaluator(own).numbers(result))}
    calibration = Calibration((Selection(parameter.name, TRUE, origin),), equations, origin)
    return economy.with_changes(given, model=replace(model, quantities=quantities)), calibration, origin
