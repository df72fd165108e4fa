"""The decision makers' problems in numbers: their variables, the equations between these, and their objectives.

A *point* is an array with one value for each variable, and a *trial* is one of many points that are evaluated together.
Moves are measured in *steps*. A step `s` multiplies a variable that is *in logs* by `exp(s)`, and adds `s` times the
variable's scale to one that is *in levels*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hfdsl.errors import ModelError
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .arrays import sum_by_group
from .autodiff import TapedEquations, TapedSums

# A sum in logs can still fall to zero, as profit does when nothing is sold. Its unit stays above this share of its
# scale, or its column of the Jacobian would vanish. The share is too small to matter anywhere else.
_MIN_SUM_UNIT = 1e-9
# Guards a division by zero. It is close to the smallest normal double, so it changes no other quotient.
TINY = 1e-300
# A scale below this is rounding error in a model whose values are near 1, and so says nothing about size.
MIN_SCALE = 1e-12
# From this much work for each decision maker on, one trial takes milliseconds, and a full search would be too slow.
_EXPENSIVE_WORK = 40_000
# A sum below this share of how far its terms can move it would change sign after a small step, so it cannot be in logs.
_MIN_SUM_IN_LOGS = 1e-3
# Sides that agree within this share have one sign for certain. It is loose enough for the error of a quadrature grid.
_SIDES_AGREE_TOLERANCE = 1e-3
# A side below this share of its row of the Jacobian is what is left of terms that cancel, and its log would be noise.
_CANCELLATION_TOLERANCE = 1e-6
# An equation in levels is divided by at least this share of its size at the equilibrium. With no floor, its relative
# error could never be small at a trial where all its terms are near zero.
_MIN_ROW_SCALE = 1e-4
# An equation is divided by at most this many times the size of its terms. With no cap, a derivative that is all but a
# jump would excuse a large error.
_MAX_ROW_SCALE = 1e3


class VariableRole(IntEnum):
    """What a variable stands for.

    The order matters. The search can move a variable whose role is greater than `RESPONSE`. A role of `CHOICE` or
    greater marks a choice of the decision maker.
    """

    SUM = 0  # The value of a sum, such as a price index or an objective.
    RESPONSE = 1  # A variable of a market that the decision maker does not choose.
    SLACK = 2  # The room left in an inequality.
    KINK_GAP = 3  # The difference between the two sides of a comparison.
    CHOICE = 4  # A chosen variable that is neither of the next two.
    NAMED_CHOICE = 5  # Of a market's price and quantity, the one that stands after `over`.
    IMPLIED_CHOICE = 6  # The other one.


@dataclass(frozen=True)
class ProblemVariables:
    """The properties of the variables. Every array has shape (variables,).

    Attributes:
        decision_maker: Whose problem the variable is in. No equation links two decision makers.
        values: The values at the equilibrium.
        roles: The `VariableRole`.
        scales: A typical size, which tolerances are relative to.
        in_logs: Whether a step multiplies the variable by `exp(step)`. Otherwise it adds `step * scale`.
        lower, upper: The bounds, which may be infinite.
        lower_closed, upper_closed: Whether the variable may equal that bound.
        is_equality: Whether it is the gap of `==` or `!=`, so that the kink itself differs from both of its sides.
        is_step: Whether it is the gap of `floor` or `ceil`, which has a kink at every whole number and not only at 0.
    """

    decision_maker: IntArray
    values: FloatArray
    roles: IntArray
    scales: FloatArray
    in_logs: BoolArray
    lower: FloatArray
    upper: FloatArray
    lower_closed: BoolArray
    upper_closed: BoolArray
    is_equality: BoolArray
    is_step: BoolArray

    @staticmethod
    def build(
        decision_maker: IntArray, values: FloatArray, roles: ArrayLike, scales: FloatArray, **properties: ArrayLike
    ) -> ProblemVariables:
        """Builds variables, with defaults for the fields that `properties` leaves out: no bounds, and every flag false.

        `roles` and each of the `properties` may be an array, or a scalar that all the variables share.
        """
        flags = dict.fromkeys(("in_logs", "lower_closed", "upper_closed", "is_equality", "is_step"), False)
        properties = {"roles": roles, "lower": -np.inf, "upper": np.inf, **flags, **properties}
        arrays = {name: np.broadcast_to(value, len(decision_maker)) for name, value in properties.items()}
        return ProblemVariables(decision_maker, values, scales=scales, **arrays)

    @staticmethod
    def concatenate(blocks: Sequence[ProblemVariables]) -> ProblemVariables:
        """Returns the variables of all the blocks, in order and in new arrays."""
        columns = ([getattr(block, column.name) for block in blocks] for column in fields(ProblemVariables))
        return ProblemVariables(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.values)

    def units(self, points: FloatArray) -> FloatArray:
        """Returns how much each variable changes per unit of step at the points, with their shape (..., variables)."""
        floors = _MIN_SUM_UNIT * self.scales * (self.roles == VariableRole.SUM)
        return np.where(self.in_logs, np.abs(points) + floors, self.scales)

    def apply_steps(self, points: FloatArray, steps: FloatArray) -> FloatArray:
        """Returns `points` moved by `steps`, ignoring the bounds. The two broadcast to (..., variables)."""
        return np.where(self.in_logs, points * np.exp(steps), points + steps * self.scales)


class CannotCheck(ModelError):
    """The deviation check cannot handle a problem. The message says why, and becomes a note on the result."""


class _SidesAndJacobian(NamedTuple):
    """The equations at some trials. `jacobian` has shape (trials, entries), and the others (trials, equations)."""

    left: FloatArray
    right: FloatArray
    in_logs: BoolArray
    jacobian: FloatArray


class DeviationSystem:
    """The equations and objectives of a batch of decision makers, each in its own copy of the economy.

    The Jacobian has a row for each equation and then one for each sum. A sum is always computed from its terms, but
    having a variable and a row for it keeps the Jacobian sparse. Building the system adjusts the `scales` and `in_logs`
    of the variables in place.

    Args:
        sums: The sums that the equations and objectives read, inner ones first.
        objective_variables: The sums that add up to the decision makers' objectives.
        size_sums: Further sums, which only `measure_objectives` computes.
        size_variables: Those of them that add up to the sizes of the objectives' terms.

    Attributes:
        entry_rows, entry_columns: The sparsity pattern of the Jacobian, with shape (entries,).
        row_decision_maker: Whose problem each row of the Jacobian is in.
        is_sum_with_row: Whether each variable is a sum that has a row in the Jacobian.
        work: The cost of one trial, as the number of derivatives and variables that it takes.
        is_expensive: Whether a trial costs so much that the search must take far fewer.
        objective_sizes: The size of each decision maker's objective at the equilibrium, which the search's tolerances
            are relative to. The line scan raises one that is all but zero.
    """

    def __init__(
        self,
        decision_maker_count: int,
        variables: ProblemVariables,
        equations: list[TapedEquations],
        sums: list[TapedSums],
        objective_variables: IntArray,
        size_sums: list[TapedSums],
        size_variables: IntArray,
    ) -> None:
        self.decision_maker_count, self.variables = decision_maker_count, variables
        self._equations, self._sums, self._size_sums = equations, sums, size_sums
        self.objective_variables, self._size_variables = objective_variables, size_variables
        of_sums = [variables.decision_maker[block.variables] for block in sums]
        self.row_decision_maker = np.concatenate([*(block.decision_maker for block in equations), *of_sums])
        self.row_count = len(self.row_decision_maker)
        self._equation_count = sum(block.tape.row_count for block in equations)
        term_sizes = np.concatenate([np.zeros(0), *(block.term_sizes for block in equations)])
        self._term_sizes = np.where(term_sizes > 0, term_sizes, np.inf)
        self.is_sum_with_row = np.zeros(len(variables), bool)
        for block in sums:
            self.is_sum_with_row[block.variables] = True
        codes, self._entry_of_derivative = np.unique(self._locate_derivatives(), return_inverse=True)
        self.entry_rows, self.entry_columns = np.divmod(codes, len(variables))
        self.work = len(self._entry_of_derivative) + len(variables)
        self.is_expensive = self.work > _EXPENSIVE_WORK * decision_maker_count
        # The scales are found with every equation in levels.
        self._equation_in_logs = np.zeros(self._equation_count, bool)
        self._min_row_scales = np.zeros(self.row_count)
        self._scale_sums()
        self._scale_zero_gaps()
        self._choose_log_equations()
        self.objective_sizes = self.measure_objectives(variables.values)

    def _locate_derivatives(self) -> IntArray:
        """Returns where in the Jacobian each derivative from the tapes belongs, as `row * len(variables) + column`.

        The order is that in which `_evaluate` computes the derivatives. Those that share an entry are added up.
        """
        rows, columns, first_row = [], [], 0
        for equations in self._equations:
            rows += [first_row + node.rows for node in equations.tape.inputs]
            columns += [node.variables for node in equations.tape.inputs]
            first_row += equations.tape.row_count
        for sums in self._sums:
            inputs, diagonal = sums.tape.inputs, np.arange(len(sums.constants))
            rows += [*(first_row + sums.groups[node.rows] for node in inputs), first_row + diagonal]
            columns += [*(node.variables for node in inputs), sums.variables.start + diagonal]
            first_row += len(diagonal)
        return np.concatenate(rows) * len(self.variables) + np.concatenate(columns)

    def _scale_sums(self) -> None:
        """Widens the scale of each sum to how far a unit step in its terms can move it.

        A sum that is near zero on that scale, as profit is under free entry, is taken out of logs.
        """
        variables, points = self.variables, self.variables.values[None].copy()
        for sums in self._sums:
            derivatives = sums.tape.backward(sums.fill(points), {sums.term_node: np.ones(())})
            units, reach = variables.units(variables.values), np.zeros(len(sums.constants))
            for node, derivative in zip(sums.tape.inputs, derivatives, strict=True):
                reach += np.bincount(sums.groups[node.rows], np.abs(derivative[0]) * units[node.variables], len(reach))
            variables.in_logs[sums.variables] &= np.abs(variables.values[sums.variables]) > _MIN_SUM_IN_LOGS * reach
            variables.scales[sums.variables] = np.fmax(variables.scales[sums.variables], reach)

    def _scale_zero_gaps(self) -> None:
        """Gives a scale to each gap or slack whose scale is NaN, because the two sides that it compares are both zero.

        The scale is how far a unit step in the other variables can move the sides, or 1 if that is negligible.
        """
        scales = self.variables.scales
        is_unscaled = np.isnan(scales)
        if not is_unscaled.any():
            return
        scales[is_unscaled] = 0
        jacobian = self._evaluate(self.variables.values[None].copy()).jacobian
        row_norms = sum_by_group(np.abs(jacobian), self.entry_rows, self.row_count)[0]
        gap_entries = is_unscaled[self.entry_columns]
        scales[self.entry_columns[gap_entries]] = row_norms[self.entry_rows[gap_entries]]
        scales[is_unscaled & ~(scales > MIN_SCALE)] = 1

    def _choose_log_equations(self) -> None:
        """Decides which equations are solved as `log(left / right) = 0`, in which a product of powers is linear.

        An equation qualifies if it reads a variable in logs, and its two sides nearly agree at the equilibrium. It does
        not if its sides are near zero because their terms cancel.
        """
        left, right, _, jacobian = self._evaluate(self.variables.values[None].copy())
        equations, entry_in_logs = slice(self._equation_count), self.variables.in_logs[self.entry_columns]
        row_norms = sum_by_group(np.abs(jacobian), self.entry_rows, self.row_count)[0, equations]
        has_log_variable = np.bincount(self.entry_rows, entry_in_logs, self.row_count)[equations] > 0
        has_level_variable = np.bincount(self.entry_rows, ~entry_in_logs, self.row_count)[equations] > 0
        sides_agree = np.abs(left - right) < _SIDES_AGREE_TOLERANCE * np.abs(left)
        terms_cancel = np.abs(left) < _CANCELLATION_TOLERANCE * row_norms
        self._equation_in_logs = (sides_agree & ~terms_cancel)[0] & has_log_variable
        self._has_only_log_variables = self._equation_in_logs & ~has_level_variable
        self._min_row_scales[equations] = _MIN_ROW_SCALE * row_norms * ~self._equation_in_logs

    def _evaluate(self, points: FloatArray) -> _SidesAndJacobian:
        """Writes the sums into points of shape (trials, variables), and evaluates and differentiates the equations.

        The Jacobian's columns are per unit of step. An equation is in levels at a trial where its sides differ in sign.
        """
        values_of_sums, trial_count = [sums.fill(points) for sums in self._sums], len(points)
        left, right = np.empty((2, trial_count, self._equation_count))
        in_logs, rows = np.empty(left.shape, bool), slice(0, 0)
        derivatives: list[FloatArray] = []
        for equations in self._equations:
            rows, node_values = slice(rows.stop, rows.stop + equations.tape.row_count), equations.tape.forward(points)
            left[:, rows], right[:, rows] = node_values[equations.left_node], node_values[equations.right_node]
            in_logs[:, rows] = self._equation_in_logs[rows] & (left[:, rows] / right[:, rows] > 0)
            seeds = {
                equations.left_node: 1 / np.where(in_logs[:, rows], left[:, rows], 1),
                equations.right_node: -1 / np.where(in_logs[:, rows], right[:, rows], 1),
            }
            derivatives += equations.tape.backward(node_values, seeds)
        for sums, node_values in zip(self._sums, values_of_sums, strict=True):
            derivatives += sums.tape.backward(node_values, {sums.term_node: np.ones(())})
            derivatives.append(np.full((trial_count, len(sums.constants)), -1.0))
        jacobian = sum_by_group(np.concatenate(derivatives, axis=1), self._entry_of_derivative, len(self.entry_rows))
        units = self.variables.units(points).take(self.entry_columns, axis=1)
        return _SidesAndJacobian(left, right, in_logs, jacobian * units)

    def linearize(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Writes the sums into points of shape (trials, variables), and linearizes the equations there.

        Returns:
            The residuals, with shape (trials, rows), and the Jacobian per unit of step, with shape (trials, entries).
            Each row is divided by the size of its terms, so that a residual is a relative error.
        """
        left, right, in_logs, jacobian = self._evaluate(points)
        variables, equations = self.variables, slice(self._equation_count)
        residuals, side_sizes = np.zeros((len(points), self.row_count)), np.abs(left) + np.abs(right)
        residuals[:, equations] = np.where(in_logs, np.log(left / right), left - right)
        # Sides that have both underflowed to zero are not equal.
        residuals[:, equations][self._has_only_log_variables & (side_sizes < TINY)] = np.nan
        # A derivative counts by the value that it multiplies, so that a steep root near zero excuses no error.
        weights = np.where(variables.in_logs, 1, np.abs(points) / variables.scales).take(self.entry_columns, axis=1)
        row_scales = sum_by_group(np.abs(jacobian) * weights, self.entry_rows, self.row_count) + self._min_row_scales
        caps = _MAX_ROW_SCALE * np.where(in_logs, 1, side_sizes + self._term_sizes)
        row_scales[:, equations] = np.minimum(row_scales[:, equations] + np.where(in_logs, 1, side_sizes), caps)
        row_scales[row_scales == 0] = 1
        return residuals / row_scales, jacobian / row_scales.take(self.entry_rows, axis=1)

    def with_exact_gaps(self, point: FloatArray) -> FloatArray:
        """Returns the point, of shape (variables,), with the gap of each kink computed again from its two sides.

        Beside a jump, the error that Newton's method leaves can put the gap on one side and the choices on the other.
        """
        gap_entries = self.variables.roles[self.entry_columns] == VariableRole.KINK_GAP
        if not gap_entries.any():
            return point
        gap_variables, without_gaps, exact = self.entry_columns[gap_entries], point[None].copy(), point.copy()
        without_gaps[0, gap_variables] = 0
        sides = self._evaluate(without_gaps)
        gaps = (sides.left - sides.right)[0, self.entry_rows[gap_entries]]
        exact[gap_variables] = np.where(np.isfinite(gaps), gaps, point[gap_variables])
        return exact

    def objectives(self, points: FloatArray) -> FloatArray:
        """Returns the objectives, with shape (trials, decision makers), at points whose sums are up to date."""
        groups = self.variables.decision_maker[self.objective_variables]
        return sum_by_group(points.take(self.objective_variables, axis=1), groups, self.decision_maker_count)

    def measure_objectives(self, point: FloatArray) -> FloatArray:
        """Returns the size of each decision maker's objective at `point`, counting every term as positive.

        For a profit of revenue minus cost, the size is revenue plus cost.
        """
        points, groups = point[None].copy(), self.variables.decision_maker[self._size_variables]
        for sums in self._size_sums:
            sums.fill(points)
        return sum_by_group(points.take(self._size_variables, axis=1), groups, self.decision_maker_count)[0]

    def affordable_count(self, budget: float, min_count: int, max_count: int) -> int:
        """Returns how many trials of one decision maker fit in `budget`, clipped to `min_count` and `max_count`.

        `budget` is in the units of the attribute `work`.
        """
        return int(np.clip(budget / (self.work / self.decision_maker_count), min_count, max_count))

    def sum_by_decision_maker(self, values: FloatArray | BoolArray) -> FloatArray:
        """Sums values of shape (trials, variables) to the shape (trials, decision makers)."""
        return sum_by_group(values, self.variables.decision_maker, self.decision_maker_count)

    def count_by_decision_maker(self, mask: BoolArray) -> IntArray:
        """Returns how many of each decision maker's variables are in a mask of shape (variables,)."""
        return np.bincount(self.variables.decision_maker[mask], minlength=self.decision_maker_count)
