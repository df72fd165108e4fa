"""Computes exact first and second responses of results to parameters, by the implicit function theorem.

In `derivative(result, cause)`, a cause that is written with indices moves one cell of its parameter at a time. One that
is written by its name alone moves all cells at once. In a market with entry the sellers stay as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.model.ir.derivatives import DERIVATIVE_OPERATORS, derivatives_in
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Expr, Leaf, Op, Reduce, Ref, Text, is_op
from hfdsl.model.ir.rewrite import letters_in, map_leaves, map_operand_leaves
from hfdsl.model.ir.statements import Quantity
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .shifted_model import ShiftedModel, ShiftedSystem

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

    from hfdsl.solve.nonlinear.implicit_function import ImplicitFunction

# Building and factoring the transposed system takes about as long as this many solves with the factors at hand.
_SOLVES_PER_FACTORING = 200
# The tangents and adjoints that are kept for reuse may hold this many numbers, which take 80 MB.
_MAX_KEPT_NUMBERS = 10_000_000

# Maps a cell on one side of a response, that of the result or that of the cause, to a value for each on the other side.
_ByCell = Callable[[int], FloatArray]


def evaluate_sensitivity(op: Op, evaluator: Evaluator[Economy]) -> FloatArray:
    """Returns `derivative(result, cause)` or `elasticity(result, cause)` for each of the evaluator's rows.

    The result may hold further derivatives and elasticities, which hold none themselves.

    Raises:
        ModelError: The equations do not determine the response, or it is not finite.
    """
    result, cause = op.operands
    parameter, is_elasticity = _parameter_of(cause, evaluator.economy), op.operator == "elasticity"
    try:
        if derivatives_in(result):
            responses, levels = _second_responses(result, cause, is_elasticity, evaluator)
        else:
            levels = evaluator.numbers(result)
            responses = _first_responses(result, cause, is_elasticity, evaluator)
    except np.linalg.LinAlgError:
        raise _no_derivative_error(parameter) from None
    if evaluator.need is Need.ALL and not letters_in(result) and not np.isfinite(levels).all():
        raise _no_derivative_error(parameter)
    return responses / levels if is_elasticity else responses


def _parameter_of(cause: Expr, economy: Economy) -> Quantity:
    assert isinstance(cause, Ref | Text)
    return economy.model.quantities[cause.target if isinstance(cause, Ref) else cause.value]


def _no_derivative_error(parameter: Quantity, order: str = "") -> ModelError:
    message = f"the result has no {order}derivative in `{parameter.name}` here"
    return ModelError(message, hint="Use `after` for a finite change.")


def _compile(model: ShiftedModel, parameter: Quantity) -> ShiftedSystem:
    if (system := model.compile()) is None:
        raise _no_derivative_error(parameter)
    return system


def _differentiate(system: ShiftedSystem) -> ImplicitFunction:
    """Prepares the adjoints and second derivatives. They need SciPy, which a plain first derivative can do without."""
    from hfdsl.solve.nonlinear.implicit_function import ImplicitFunction

    return ImplicitFunction(system.newton.system, system.point.lifted)


def _rows_by_cell(cells: IntArray, rows: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Yields each distinct one of `cells[rows]`, with those of the `rows` that have it."""
    rows = rows[np.argsort(cells[rows], kind="stable")]
    distinct, starts = np.unique(cells[rows], return_index=True)
    for cell, same_cell in zip(distinct.tolist(), np.split(rows, starts[1:]), strict=False):
        check_time()
        yield cell, same_cell


class _Response:
    """Says where a result and its cause stand in a system, and which of their cells each row of `evaluator` asks for.

    `result` and `shift` are hidden variables of the system. A cause that moves all cells together counts as one cell.

    Attributes:
        columns: The column of each cell of the result.
        slopes: The derivative of each cell of the result in its coordinate. `curvatures` has the second derivative.
        result_cells: For each row, the cell of the result, or -1 if there is none.
        cause_cells: For each row, the cell of the cause, or -1 if there is none.
        rows: The rows that have both.
    """

    def __init__(
        self, system: ShiftedSystem, result: Quantity, cause: Expr, shift: Quantity, evaluator: Evaluator[Economy]
    ) -> None:
        economy, self._moves_all = evaluator.economy, isinstance(cause, Text)
        self.columns, self.slopes, self.curvatures = system.columns_of(result)
        self._shift_rows = system.rows_of(shift)
        cells = economy.cells(result.domain)
        self.result_cells = evaluator.lenient().find_cell_rows(result.name, cells, result.domain.letters)
        self.cause_cells = np.zeros(len(self.result_cells), int)
        if isinstance(cause, Ref):
            self.cause_cells = evaluator.find_cell_rows(cause.target, economy.cells(shift.domain), cause.indices)
        self.rows = np.flatnonzero((self.result_cells >= 0) & (self.cause_cells >= 0))

    def push(self, cause_cell: int, size: int, amounts: FloatArray | None = None) -> FloatArray:
        """Returns the right side, of length `size`, that moves a cell of the cause by 1 or by its one of `amounts`."""
        moved, right_side = slice(None) if self._moves_all else cause_cell, np.zeros(size)
        right_side[self._shift_rows[moved]] = 1 if amounts is None else amounts[moved]
        return right_side

    def pick(self, result_cell: int, size: int) -> FloatArray:
        """Returns the right side, of length `size`, whose adjoint has the responses of a cell of the result."""
        return np.eye(1, size, self.columns[result_cell])[0]

    def read_adjoint(self, adjoint: FloatArray) -> FloatArray:
        """Returns the response to each cell of the cause that an adjoint holds."""
        return adjoint[self._shift_rows].sum(keepdims=True) if self._moves_all else adjoint[self._shift_rows]

    def tabulate(self, rows: IntArray, by_cause: _ByCell, by_result: _ByCell, handicap: int = 0) -> FloatArray:
        """Returns a value for every row, which is NaN outside the chosen `rows`.

        `by_cause` gives the values of all cells of the result, and `by_result` those of all cells of the cause. The one
        that needs fewer calls is used, with `handicap` added to the calls of `by_result`.
        """
        sides = [(self.cause_cells, self.result_cells, by_cause), (self.result_cells, self.cause_cells, by_result)]
        is_by_result = len(np.unique(self.result_cells[rows])) + handicap < len(np.unique(self.cause_cells[rows]))
        (cells, other_cells, compute), values = sides[is_by_result], np.full(len(self.result_cells), np.nan)
        for cell, same_cell in _rows_by_cell(cells, rows):
            values[same_cell] = compute(cell)[other_cells[same_cell]]
        return values


def _first_responses(result: Expr, cause: Expr, is_relative: bool, evaluator: Evaluator[Economy]) -> FloatArray:
    """Returns in each row the derivative of `result` in the cause, or in its log if `is_relative`."""
    parameter = _parameter_of(cause, evaluator.economy)
    model = ShiftedModel(evaluator.economy, parameter.origin)
    variable, shift = model.add_result(result), model.add_shift(parameter, is_relative)
    system = _compile(model, parameter)
    response = _Response(system, variable, cause, shift, Evaluator(model.economy, evaluator.frame, evaluator.need))
    factor, differentiate = cache(lambda: system.newton.factor(system.point)), cache(lambda: _differentiate(system))

    def by_cause(cell: int) -> FloatArray:
        return response.slopes * factor()(response.push(cell, len(system.point.x)))[response.columns]

    def by_result(cell: int) -> FloatArray:
        solution = differentiate()
        return response.slopes[cell] * response.read_adjoint(solution.adjoint(response.pick(cell, solution.size)))

    return response.tabulate(response.rows, by_cause, by_result, _SOLVES_PER_FACTORING)


@dataclass
class _InnerDerivative:
    """A derivative that stands inside another. The outer one sees it as its present value plus the variable `change`.

    Attributes:
        result: The hidden variable for what it differentiates. `shift` is that for its cause.
        is_summed: Whether it stands in a sum, so that one row of the outer derivative may read any of its cells.
    """

    result: Quantity
    cause: Expr
    shift: Quantity
    change: Quantity
    is_summed: bool


def _replace_inner_derivatives(expression: Expr, model: ShiftedModel) -> tuple[Expr, list[_InnerDerivative]]:
    """Rewrites `expression` without derivatives, in hidden quantities that it adds to `model`.

    Returns the new expression, and the derivatives that it had.
    """
    solved, inner = model.economy, []

    @cache
    def replace(leaf: Leaf, is_summed: bool) -> Expr:
        if not derivatives_in(leaf):
            return leaf
        if isinstance(leaf, Reduce):
            return leaf.map_body(lambda part: map_leaves(part, lambda x: replace(x, True)))
        if is_op(leaf, *DERIVATIVE_OPERATORS):
            return add(*leaf.operands, is_relative=leaf.operator == "elasticity", is_summed=is_summed)
        return leaf if is_op(leaf, *RESPONSE_OPERATORS) else map_operand_leaves(leaf, lambda x: replace(x, is_summed))

    def add(result: Expr, cause: Expr, *, is_relative: bool, is_summed: bool) -> Expr:
        domain = model.domain_of(result, cause)
        present = _first_responses(result, cause, is_relative, solved.evaluator(domain, Need.NONE))
        variable, shift = model.add_result(result), model.add_shift(_parameter_of(cause, solved), is_relative)
        inner.append(_InnerDerivative(variable, cause, shift, model.add_free_shift(domain), is_summed))
        value = model.add_constant(domain, present).ref + inner[-1].change.ref
        return value / result if is_relative else value

    return map_leaves(expression, lambda leaf: replace(leaf, False)), inner


class _InnerChanges:
    """Computes how the cells of an inner derivative change as the solution moves along a tangent.

    `outer` is the evaluator of the outer derivative, on the economy that has the hidden quantities.
    """

    def __init__(
        self, inner: _InnerDerivative, system: ShiftedSystem, solution: ImplicitFunction, outer: Evaluator[Economy]
    ) -> None:
        economy, domain, size = outer.economy, inner.change.domain, solution.size
        response = _Response(system, inner.result, inner.cause, inner.shift, economy.evaluator(domain, Need.NONE))
        self._response, self._solution, self._change_rows = response, solution, system.rows_of(inner.change)
        self._cell_of_row = None
        if not inner.is_summed:
            self._cell_of_row = outer.lenient().find_cell_rows(inner.change.name, economy.cells(domain), domain.letters)
        keep = lru_cache(max(1, _MAX_KEPT_NUMBERS // size))
        self._tangent = keep(lambda cell: solution.tangent(response.push(cell, size)))
        self._adjoint = keep(lambda cell: solution.adjoint(response.pick(cell, size)))

    def add_to(self, right_side: FloatArray, tangent: FloatArray, jacobian_change: csr_matrix, rows: IntArray) -> None:
        """Writes into `right_side` the change of each cell that these `rows` of the outer derivative may read."""
        response, solution, cells = self._response, self._solution, self._response.rows
        if self._cell_of_row is not None:
            cells = np.intersect1d(cells, self._cell_of_row[rows])
        slope_changes = response.curvatures * tangent[response.columns]

        def by_cause(cell: int) -> FloatArray:
            first = self._tangent(cell)
            second = solution.tangent(-(jacobian_change @ first))
            return slope_changes * first[response.columns] + response.slopes * second[response.columns]

        def by_result(cell: int) -> FloatArray:
            first = self._adjoint(cell)
            second = solution.adjoint(-(jacobian_change.T @ first))
            return response.read_adjoint(slope_changes[cell] * first + response.slopes[cell] * second)

        right_side[self._change_rows[cells]] = response.tabulate(cells, by_cause, by_result)[cells]


def _second_responses(
    result: Expr, cause: Expr, is_relative: bool, evaluator: Evaluator[Economy]
) -> tuple[FloatArray, FloatArray]:
    """Does what `_first_responses` does for a `result` that holds derivatives, and also returns the result's values.

    For each cell of the cause, one linear solve gives the tangent, and the second derivatives of the equations give the
    changes of the inner derivatives along it. A further solve adds what those changes do to the result.
    """
    parameter = _parameter_of(cause, evaluator.economy)
    model = ShiftedModel(evaluator.economy, parameter.origin)
    result, inner = _replace_inner_derivatives(result, model)
    # A relative shift of the same parameter would scale an inner derivative, so an absolute one is weighted instead.
    variable, shift = model.add_result(result), model.add_shift(parameter, is_relative=False)
    amounts = evaluator.economy.evaluator(parameter.domain).numbers(parameter.ref) if is_relative else None
    system, outer = _compile(model, parameter), Evaluator(model.economy, evaluator.frame, evaluator.need)
    response, solution = _Response(system, variable, cause, shift, outer), _differentiate(system)
    changes = [_InnerChanges(derivative, system, solution, outer) for derivative in inner]

    responses = np.full(evaluator.frame.size, np.nan)
    for cell, rows in _rows_by_cell(response.cause_cells, response.rows):
        tangent, right_side = solution.tangent(response.push(cell, solution.size, amounts)), np.zeros(solution.size)
        if (jacobian_change := solution.jacobian_change(tangent)) is None:
            raise _no_derivative_error(parameter, "second ")
        for change in changes:
            change.add_to(right_side, tangent, jacobian_change, rows)
        by_result_cell = response.slopes * (tangent + solution.tangent(right_side))[response.columns]
        responses[rows] = by_result_cell[response.result_cells[rows]]
    return responses, outer.lenient().numbers(result)
