"""Extends a solved model with hidden variables, so that its responses are those of one system to its right side.

A *result* is a variable that equals an expression whose response is wanted. A *shift* is a variable with the equation
`shift = 0`, which is added to a parameter. The response of a result to that equation's right side is then its response
to the parameter.
"""

from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import find_dependent_formulas, pose_problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.system.system import SystemPoint
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import STORED_VERSION, TRUE, ZERO, Expr, Ref, assigned_condition, if_else
from hfdsl.model.ir.rewrite import letters_in, names_in
from hfdsl.model.ir.statements import Bounds, Calibration, Domain, Equation, Origin, Quantity, Role, Selection
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.array_types import FloatArray, IntArray


@dataclass(frozen=True)
class ShiftedSystem:
    """The compiled equations of a `ShiftedModel`, and the point that solves them."""

    newton: Newton
    point: SystemPoint

    def rows_of(self, shift: Quantity) -> IntArray:
        """Returns the row of the equation `shift = 0` for each cell of `shift`."""
        system = self.newton.system
        for residual, first_row in zip(system.graph.residuals, system.first_rows, strict=False):
            if residual.equation.left == shift.ref:
                return first_row + np.arange(residual.block.size)
        return np.zeros(0, int)

    def columns_of(self, result: Quantity) -> tuple[IntArray, FloatArray, FloatArray]:
        """Returns the column of each cell of `result`, and its first and second derivatives in its coordinate."""
        system = self.newton.system
        for unknown in system.graph.unknowns:
            if unknown.name == result.name:
                columns = system.offsets[unknown] + np.arange(unknown.size)
                slopes = unknown.coordinates.derivative(self.point.x[columns])
                # A result has no bounds, so its coordinate is either its value or the log of its size.
                return columns, slopes, np.zeros(unknown.size) if unknown.in_levels else slopes
        return np.zeros(0, int), np.zeros(0), np.zeros(0)


class ShiftedModel:
    """A solved economy, to which results and shifts are added one by one. `origin` is where their errors point.

    Attributes:
        economy: The economy with the hidden quantities so far, each of which has its values.
    """

    def __init__(self, economy: Economy, origin: Origin) -> None:
        self.economy, self._origin = economy, origin
        self._equations: list[Equation] = []
        # Maps a parameter's name, and whether the shift is relative, to that shift.
        self._shifts: dict[tuple[str, bool], Quantity] = {}

    def domain_of(self, *expressions: Expr) -> Domain:
        """Returns the combinations of the expressions' letters at which they all exist."""
        letters = sorted({letter for expression in expressions for letter in letters_in(expression)}, key=str)
        conditions = (x for value in expressions for x in existence_conditions(value, self.economy.model.domain_of))
        return Domain(tuple(letters)).with_conditions(*conditions)

    def add_constant(self, domain: Domain, values: FloatArray) -> Quantity:
        """Adds a parameter with these values in the cells of `domain`."""
        return self._add("param", domain, values)

    def add_result(self, expression: Expr) -> Quantity:
        """Adds a variable that equals `expression`, in the cells where that is a finite number."""
        domain = self.domain_of(expression)
        values = self.economy.evaluator(domain, Need.NONE).numbers(expression)
        if not (is_finite := np.isfinite(values)).all():
            domain, values = domain.with_conditions(self.add_constant(domain, 1.0 * is_finite).ref), values[is_finite]
        result = self._add("var", domain, values)
        self._equations.append(Equation(result.ref, expression, domain, self._origin))
        return result

    def add_free_shift(self, domain: Domain) -> Quantity:
        """Adds a shift that belongs to no parameter, and which the caller may put in a result."""
        shift = self._add("var", domain, np.zeros(self.economy.cells(domain).size))
        self._equations.append(Equation(shift.ref, ZERO, domain, self._origin))
        return shift

    def add_shift(self, parameter: Quantity, is_relative: bool) -> Quantity:
        """Adds a shift of each cell of `parameter`, unless it has one of that kind already.

        With both kinds, the parameter is `(old + absolute) * (1 + relative)`.
        """
        key = parameter.name, is_relative
        if key not in self._shifts:
            self._shifts[key] = self.add_free_shift(parameter.domain)
        return self._shifts[key]

    def compile(self) -> ShiftedSystem | None:
        """Returns the system of the model's equations and the added ones, or None if it has no regular solution."""
        names = dict.fromkeys(name for name, _ in self._shifts)
        equations = [self._shifted_equation(name, names.keys() - {name}) for name in names]
        freed = {name: self._with_reachable_bounds(name) for name in names}
        model = self.economy.model
        economy = self.economy.with_changes(model=replace(model, quantities={**model.quantities, **freed}))
        selections = tuple(Selection(name, TRUE, self._origin) for name in names)
        problem = pose_problem(economy, Calibration(selections, (*self._equations, *equations), self._origin))
        newton = Newton(build_system(ground_problem(problem, economy), assume_signs=False, presolve=False))
        outcome = newton.solve(newton.system.start)
        return ShiftedSystem(newton, outcome.point) if outcome.converged else None

    def _add(self, role: Role, domain: Domain, values: FloatArray) -> Quantity:
        """Adds a hidden parameter or variable, with these values in the cells of `domain`."""
        model = self.economy.model
        quantity = Quantity(f"#response{len(model.quantities)}", role, domain, self._origin)
        extended = replace(model, quantities={**model.quantities, quantity.name: quantity})
        self.economy = self.economy.with_changes(
            {quantity.name: Table(self.economy.cells(domain), values)}, model=extended
        )
        return quantity

    def _shifted_equation(self, name: str, others: set[str]) -> Equation:
        """Returns the equation that sets a parameter to its old value, moved by its shifts.

        If its formula reads one of the `others` that are shifted, the old value goes on following that formula.
        """
        parameter = self.economy.model.quantities[name]
        value: Expr = Ref(name, parameter.domain.letters, STORED_VERSION)
        if name in find_dependent_formulas(self.economy, others):
            if name in names_in(parameter.formula):
                hint = "A formula in its own lags cannot follow a change: make it a `var` with an equation."
                raise ModelError(f"`{name}` is defined in terms of itself", parameter.origin.span, hint)
            is_assigned = self.economy.evaluator(parameter.domain).numbers(assigned_condition(parameter.ref))
            value = if_else(self.add_constant(parameter.domain, is_assigned).ref, value, parameter.formula)
        if absolute := self._shifts.get((name, False)):
            value += absolute.ref
        if relative := self._shifts.get((name, True)):
            value *= 1 + relative.ref
        return Equation(parameter.ref, value, parameter.domain, parameter.origin)

    def _with_reachable_bounds(self, name: str) -> Quantity:
        """Returns the parameter, without its bounds if it stands on a closed one, which no log or logit reaches."""
        parameter, values = self.economy.model.quantities[name], self.economy.table(name)
        transform = Coordinates.of(parameter, self.economy)
        reached = transform.to_values(transform.starting_coordinates(values))
        is_inside = np.allclose(reached, values.values, rtol=1e-9, atol=0)
        return parameter if is_inside else replace(parameter, bounds=Bounds())
