"""Selects the rows of a data table that meet its `where`."""

from contextlib import nullcontext, suppress
from typing import Self

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import Need
from hfdsl.data.evaluation.base import EconomyView
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.readers.sheet import Sheet
from hfdsl.model.ir.nodes import Column, Expr, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array


def filter_sheet(sheet: Sheet, condition: Expr, economy: EconomyView) -> Sheet:
    """Returns `sheet` with only the rows that meet `condition`, which may read the parameters of `economy`.

    A row is dropped if an empty cell leaves the condition undecided. Raises `EvaluationError` if a column of the sheet
    stands inside a sum or other statistic.
    """
    # A sum is computed once for all rows of the sheet, so it cannot depend on the row.
    for reduction in (leaf for leaf in all_leaves(condition) if isinstance(leaf, Reduce)):
        for leaf in all_leaves(reduction):
            if isinstance(leaf, Column) and leaf.table == sheet.name and leaf.column in sheet:
                message = f"in a `where`, the column `{leaf.column}` cannot stand inside a sum or other statistic"
                hint = "Move it outside, as in `where sales > mean(minimum[s] for s in sector)`."
                raise EvaluationError(message, f"{leaf.table}.{leaf.column}", hint)
    evaluator = _SheetEvaluator(economy, Frame.of({}, len(sheet.row_numbers)), Need.SOME)
    evaluator.sheet = sheet
    return sheet.only(evaluator.rows_where(condition))


class _SheetEvaluator(Evaluator[EconomyView]):
    """Evaluates a condition on the rows of `sheet`. The frame has no letter, and its `origins` are the sheet's rows."""

    sheet: Sheet

    def on(self, frame: Frame, need: Need | None = None) -> Self:
        """Returns an evaluator on other rows of the same sheet."""
        evaluator = super().on(frame, need)
        evaluator.sheet = self.sheet
        return evaluator

    def describe(self, row: int | np.integer) -> str:
        """Returns a phrase such as " in row 3 of `firms.csv`"."""
        return f" in {self.sheet.describe_row(self.frame.origins[row])}"

    def _compute(self, expression: Expr) -> Array:
        """Evaluates `expression`, with three-valued logic for `and` and `or`.

        An operand that an empty cell leaves undecided does not matter if another operand settles the result. So
        `missing or true` is true, and `missing and false` is false.
        """
        values = super()._compute(expression)
        if not is_op(expression, "and", "or") or not np.isnan(values).any():
            return values
        values = np.array(np.broadcast_to(values, self.frame.size))
        undecided, is_or = np.flatnonzero(np.isnan(values)), expression.operator == "or"
        for operand in expression.operands[1:]:
            # A row that is to be left out may hold words where the others have numbers.
            with nullcontext() if is_or else suppress(EvaluationError):
                truth = self.only(undecided).numbers(operand)
                # A true operand makes an `or` true, and a false one makes an `and` false.
                is_settled = ~np.isnan(truth) & ((truth != 0) == is_or)
                values[undecided[is_settled]] = is_or
                undecided = undecided[~is_settled]
        return values

    def _read_stored(self, leaf: Ref | Column) -> Array:
        """Reads a bare name as a column of the sheet, or failing that as a parameter with a single value."""
        if isinstance(leaf, Column) and leaf.table == self.sheet.name:
            parameter = self.economy.model.quantities.get(leaf.column)
            if leaf.column in self.sheet or not parameter or parameter.role != "param" or parameter.domain.letters:
                return self.sheet.column(leaf.column)[self.frame.origins]
            leaf = parameter.ref
        return super()._read_stored(leaf)
