"""Says why a template has no value in some rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import as_text, is_missing, is_text
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import expanded
from hfdsl.model.ir.nodes import Column, Expr, IndexLetter, Key, Leaf, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, index_values, outer_leaves, unfold
from hfdsl.support.array_types import Array

_NO_ROW, _NO_CELL, _NO_VALUE = range(3)


@dataclass(frozen=True)
class Cause:
    """Some rows have no `what`, in their own period or in the `period` named."""

    what: str
    period: str
    kind: int
    rows: Array

    @property
    def precedence(self) -> tuple[bool, int]:
        return bool(self.period), self.kind


def lacking(values: Array) -> Array:
    return is_missing(values) if is_text(values) else ~np.isfinite(values)


def causes(template: Expr, rows: Evaluator, inside: frozenset[str] = frozenset()) -> Iterator[Cause]:
    """Each thing that some rows lack, traced to the user's table where it can be. `inside` are the formulas entered."""
    for leaf in outer_leaves(template):
        own = rows.only(np.flatnonzero(lacking(rows.values(leaf))))
        if not own.frame.size:
            continue
        if isinstance(leaf, Ref):
            yield from _of_parameter(leaf, own, inside)
        elif _is_cell(leaf):
            for column, part in _columns(leaf, own):
                absent = rows.economy.column(column).places(part, column) < 0
                yield Cause(f"row in `{column.table}`", _shift(column), _NO_ROW, part.frame.origins[absent])
                yield Cause(f"`{column.column}`", _shift(column), _NO_CELL, part.frame.origins)
        elif is_op(leaf, "absent"):
            yield Cause(f"`{leaf.operands[0].value}`", "", _NO_VALUE, own.frame.origins)
        elif is_op(leaf, "if"):
            test, value, otherwise = leaf.operands
            yield from causes(test, own, inside)
            yield from causes(value, own.only(own.holds(test)), inside)
            # A `let` that does not exist in another period is named with that period.
            periods = "".join({_shift(x) for x in outer_leaves(value)} if is_op(otherwise, "absent") else ())
            for cause in causes(otherwise, own.only(np.flatnonzero(own.numbers(test) == 0)), inside):
                yield replace(cause, period=cause.period or periods)
        elif isinstance(leaf, Reduce):
            bound, conditions, body = unfold(leaf)
            terms = expanded(own, bound, conditions)
            yield from causes(body, own.on(Frame(terms.columns, own.frame.origins[terms.origins])), inside)
        else:
            yield from (cause for operand in leaf.operands for cause in causes(operand, own, inside))


def _of_parameter(leaf: Ref, rows: Evaluator, inside: frozenset[str]) -> Iterator[Cause]:
    quantity = rows.economy.version(leaf.version).model.quantities[leaf.target]
    is_own = not leaf.version and leaf.target not in inside and leaf.target not in rows.economy.given
    # A formula with a sum is not entered: it would be expanded for each row.
    if is_own and quantity.value is not None and not any(isinstance(x, Reduce) for x in all_leaves(quantity.value)):
        formula = quantity.domain.at(quantity.value, leaf.indices)
        yield from causes(formula, rows, inside | {leaf.target})
        if len(cells := set(_cells(formula))) == 1:
            for column, part in _columns(cells.pop(), rows.only(np.flatnonzero(lacking(rows.values(formula))))):
                yield Cause(f"usable `{column.column}`", _shift(column), _NO_VALUE, part.frame.origins)
    if not inside:
        yield Cause(f"`{leaf.target}`", _shift(leaf), _NO_VALUE, rows.frame.origins)


def _is_cell(leaf: Leaf) -> bool:
    return isinstance(leaf, Column) or is_op(leaf, "column")


def _cells(formula: Expr) -> Iterator[Leaf]:
    for leaf in outer_leaves(formula):
        yield from [leaf] if _is_cell(leaf) else (x for part in getattr(leaf, "operands", ()) for x in _cells(part))


def _columns(leaf: Leaf, rows: Evaluator) -> Iterator[tuple[Column, Evaluator]]:
    """Each column that the leaf reads, with the rows that read it."""
    if isinstance(leaf, Column):
        yield leaf, rows
        return
    title, unnamed = leaf.operands
    codes, titles = pd.factorize(rows.values(title))
    for code, name in enumerate(as_text(titles)):
        yield Column(unnamed.table, name, unnamed.indices, unnamed.by), rows.only(np.flatnonzero(codes == code))


def _shift(leaf: Leaf) -> str:
    """` at t - 1`, or nothing if the leaf is of the row's own period."""
    for value in (x for x in index_values(leaf) if x.is_Add):
        number, key = value.as_coeff_Add()
        if (
            isinstance(key, Key)
            and isinstance(letter := key.indices[0], IndexLetter)
            and not letter.name.startswith("#")
        ):
            return f" at {letter.name} {'+' if number > 0 else '-'} {abs(number)}"
        return " at another period"
    return ""
