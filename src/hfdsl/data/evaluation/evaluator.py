"""Evaluates templates, as written, on the rows of a frame."""

from collections.abc import Sequence
from functools import reduce
from typing import Generic, TypeVar

import numpy as np
import sympy

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import identity_index, is_all_found, take
from hfdsl.data.arrays.tables import Elements, describe_elements, encode_combinations
from hfdsl.data.arrays.values import Need, format_value, is_missing, is_text
from hfdsl.data.keys.matching import distinct_keys, match_keys
from hfdsl.data.keys.near_misses import find_near_miss
from hfdsl.data.readers.coded_columns import find_value_labels
from hfdsl.data.readers.sheet import empty_cell_hint
from hfdsl.errors import quote_keys
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Column, Expr, Key, Op, Reduce, Ref, Text, Uniform, children
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator, EconomyView, JoinedColumn, evaluate_constant
from .excluding_reductions import evaluate_any_reduction
from .key_comparisons import locate_keys
from .nonfinite import evaluate_power
from .operations import evaluate_operation
from .planned import find_totals

EconomyT = TypeVar("EconomyT", bound=EconomyView, covariant=True)


class Evaluator(BaseEvaluator, Generic[EconomyT]):
    """Evaluates templates on all rows of a frame at once. `BaseEvaluator` has the methods to call.

    `Economy.evaluator` makes one for a domain. Annotate it as `Evaluator[Economy]` to use `economy` as a full economy.
    """

    economy: EconomyT

    def __init__(self, economy: EconomyT, frame: Frame, need: Need = Need.ALL) -> None:
        super().__init__(economy, frame, need)

    def _compute(self, expression: Expr) -> Array:
        if isinstance(expression, Ref | Column):
            values = self._read_stored(expression)
            return values if is_text(values) else values.astype(float, copy=False)
        if isinstance(expression, Uniform):
            draws = self.economy.uniforms(expression)
            return draws.take(self.find_cell_rows(expression.stream, draws.cells, expression.indices))
        if isinstance(expression, Text):
            return np.array(expression.value, object)
        if isinstance(expression, Key):
            set_name, positions = expression.indices[0].set, self.positions(expression.indices[0])
            return positions if set_name == ANY_VALUE_SET else self.economy.elements(set_name).keys[positions]
        if isinstance(expression, Op):
            return evaluate_operation(expression, self)
        if isinstance(expression, Reduce):
            return self._read_totals(expression)
        if isinstance(expression, sympy.Pow):
            return evaluate_power(expression, self)
        if not expression.args:
            return evaluate_constant(expression)
        operands = [self.extended_numbers(operand) for operand in children(expression)]
        if expression.is_Add or expression.is_Mul:
            return reduce(extended.add if expression.is_Add else extended.multiply, operands)
        return {sympy.exp: extended.exp, sympy.log: extended.log}[expression.func](*operands)

    def locate(self, elements: Elements, key: Expr) -> IntArray:
        """Returns the position in `elements` of the value that `key` has in each row, or -1 where it matches none."""
        return locate_keys(self.economy, elements, key, self.values(key))

    def _read_totals(self, leaf: Reduce) -> Array:
        """Returns each row's value of a reduction, from the totals of all its groups if a plan can compute those."""
        if self.need is not Need.NONE:
            positions = [self.positions(index) for index in leaf.indices]
            totals = find_totals(self, leaf, self.frame.size)
            if totals is not None and all(map(is_all_found, positions)):
                sizes = [len(self.economy.elements(index.set)) for index in leaf.indices]
                return take(totals, encode_combinations(positions, sizes, self.frame.size)) if sizes else totals[0]
        return evaluate_any_reduction(leaf, self)

    def _read_stored(self, leaf: Ref | Column) -> Array:
        """Returns each row's value of a quantity or a data column, or just one value if the leaf has no letter."""
        if not leaf.indices and isinstance(leaf, Ref):
            table = self.economy.version(leaf.version).table(leaf.target)
            if table.cells.size == 1 and not table.cells.sets and not table.has_missing:
                return table.values.reshape(())
        if not letters_in(leaf) and self.frame.size > 1:
            return self.only(identity_index(1))._read_stored(leaf)
        values = self._read_column(leaf) if isinstance(leaf, Column) else self._read_quantity(leaf)
        return values if letters_in(leaf) else values.reshape(())

    def _read_quantity(self, leaf: Ref) -> Array:
        """Returns each row's value of the parameter or variable that `leaf` refers to.

        Under `Need.ALL`, a missing value raises a `ModelError` that explains why it is missing.
        """
        economy = self.economy.version(leaf.version)
        table = economy.table(leaf.target)
        cell_rows = self.find_cell_rows(leaf.target, table.cells, leaf.indices)
        values = table.take(cell_rows)
        if self.need is Need.ALL and table.has_missing and (is_blank := is_missing(values)).any():
            raise economy.explain_missing(leaf.target, int(cell_rows[is_blank.argmax()]))
        return values

    def _read_column(self, leaf: Column) -> Array:
        """Returns each row's value of the data column `leaf`.

        If the table has no row for the keys, or the cell is empty, the value is missing. Under `Need.ALL` that raises
        `EvaluationError` instead.
        """
        joined, key_rows = self.economy.joined_column(leaf), self.find_column_keys(leaf)
        values = joined.table().take(key_rows)
        if self.need is not Need.ALL or not (is_blank := is_missing(values)).any():
            return values
        row, name, sheet = is_blank.argmax(), f"{leaf.table}.{leaf.column}", joined.sheet
        if key_rows[row] < 0:
            positions = [self.positions(index)[row] for index in joined.key_indices(leaf, self.economy.model)]
            place = describe_elements(joined.sheet_rows.cells.sets, positions)
            hint = f"Add the row, or leave that key out of the set.{_describe_table_keys(joined, positions)}"
            raise EvaluationError(f"{sheet.source} has no row{place}", name, hint)
        place = sheet.describe_row(joined.sheet_rows.values[key_rows[row]])
        raise EvaluationError(f"`{leaf.column}` is empty in {place}", name, empty_cell_hint(leaf.column))


def _describe_table_keys(joined: JoinedColumn, positions: Sequence[int]) -> str:
    """Returns a sentence on the keys that a table has in place of those that it lacks, or "" if they look sound.

    `positions` are those of the elements that the table has no row for, one in each set that it is keyed by.
    """
    sheet, cells = joined.sheet, joined.sheet_rows.cells
    for column, elements, position in zip(joined.key_columns, cells.sets, positions, strict=True):
        if column in sheet and position >= 0:
            keys = distinct_keys(column, sheet.column(column), find_value_labels(sheet, column))[0]
            matches = match_keys(elements, keys)
            if np.all(matches < 0):
                return f" No key in its column `{column}` matches: it has {quote_keys(keys.as_labelled().keys)}."
            unmatched = keys.keys[matches < 0]
            if position not in matches and (pair := find_near_miss(unmatched, elements.keys[[position]])):
                return f" Its column `{column}` has {format_value(unmatched[pair[0]])}."
    return ""
