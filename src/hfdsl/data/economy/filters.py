"""Applies a table's `where`."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import Need
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.readers.sheet import Sheet
from hfdsl.model.ir.model import UseError
from hfdsl.model.ir.nodes import Column, Expr, Ref, is_op
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from .economy import Economy


class _RowEvaluator(Evaluator):
    """Reads a bare name as a column of the sheet, or else as a parameter with a single value."""

    def __init__(self, economy: Economy, frame: Frame, need: Need, sheet: Sheet, precision: type = float) -> None:
        super().__init__(economy, frame, need, precision)
        self._sheet = sheet

    def on(self, frame: Frame, need: Need | None = None, precision: type | None = None) -> Evaluator:
        return _RowEvaluator(self.economy, frame, need or self.need, self._sheet, precision or self.precision)

    def describe(self, row: int) -> str:
        return f" in {self._sheet.row(self.frame.origins[row])}"

    def _compute(self, e: Expr) -> Array:
        values = super()._compute(e)
        if not is_op(e, "and", "or") or not np.isnan(values).any():
            return values
        # An empty cell leaves the answer open only if no other part settles it, whichever is written first.
        values = np.array(np.broadcast_to(values, self.frame.size))
        open_rows, settling = np.flatnonzero(np.isnan(values)), e.operator == "or"
        for part in e.operands[1:]:
            # A row that is to be left out may hold words where the others have numbers.
            with suppress(UseError) if not settling else nullcontext():
                found = self.only(open_rows).numbers(part)
                settled = ~np.isnan(found) & ((found != 0) == settling)
                values[open_rows[settled]], open_rows = settling, open_rows[~settled]
        return values

    def _stored(self, leaf: Ref | Column) -> Array:
        if isinstance(leaf, Column) and leaf.table == self._sheet.name:
            parameter = self.economy.model.quantities.get(leaf.column)
            if leaf.column in self._sheet or not parameter or parameter.role != "param" or parameter.domain.letters:
                return self._sheet.column(leaf.column)[self.frame.origins]
            leaf = parameter.ref
        return super()._stored(leaf)


def filtered(sheet: Sheet, condition: Expr, economy: Economy) -> Sheet:
    """The rows that meet the condition. A row that a missing cell leaves undecided does not."""
    keep = np.zeros(len(sheet.rows), bool)
    keep[_RowEvaluator(economy, Frame.of({}, len(keep)), Need.SOME, sheet).holds(condition)] = True
    return sheet.filtered(keep)
