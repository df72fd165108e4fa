"""Says why a regression's template has no value in some rows, in the terms of the user's own tables.

A *template* is a symbolic expression. Its *leaves* are the parts that its arithmetic combines, such as references, data
columns, sums and `if`s. A *node* is a `Subexpression`: a piece of the template, with the rows on which it is being
examined.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import as_text
from hfdsl.data.evaluation.base import BaseEvaluator
from hfdsl.data.evaluation.nonfinite import Subexpression, walk_nonfinite
from hfdsl.model.ir.nodes import Column, Expr, IndexLetter, Key, Leaf, Reduce, Ref, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves, lookup_keys, outer_leaves
from hfdsl.model.ir.visits import once_per_leaf
from hfdsl.support.array_types import IntArray

# The kinds of cause, from the most basic: a table has no row, the row's cell is empty, or a formula gives no value.
_NO_ROW, _NO_CELL, _NO_VALUE = range(3)


@dataclass(frozen=True)
class MissingCause:
    """A reason why some rows have no value. It reads as "these rows have no {lacking}{period}".

    Attributes:
        lacking: What they lack, such as "`sales`" or "row in `firms`".
        period: A phrase such as " at t - 1", or "" for the row's own period.
        kind: Whether it is a table's row, a cell or a computed value that is lacking. Lower is more basic.
        rows: The `origins` of those rows in the frame that was searched. They may repeat.
    """

    lacking: str
    period: str
    kind: int
    rows: IntArray


def find_missing_causes(template: Expr, evaluator: BaseEvaluator) -> Iterator[MissingCause]:
    """Yields the reasons why `template` has no value in some of the evaluator's rows.

    Each reason is something that the template reads and those rows lack, traced to the user's table if possible. A row
    may have several causes. It has none if only arithmetic fails, as in the logarithm of zero.
    """
    for leaf in _split_into_leaves(Subexpression(template, evaluator, evaluator.frame.origins)):
        for node in walk_nonfinite(leaf, _leaves_read_by):
            yield from _causes_at(node)


def _split_into_leaves(node: Subexpression) -> list[Subexpression]:
    """Returns a node for each outermost leaf of `node`, on the same rows. For `a * log(b)` these are `a` and `b`."""
    return [replace(node, expression=leaf) for leaf in outer_leaves(node.expression)]


def _leaves_read_by(node: Subexpression) -> Iterator[Subexpression]:
    """Yields the leaves of a leaf's operands, or of a parameter's formula. A data column is not looked into."""
    if formula := _traceable_formula(node):
        yield from _split_into_leaves(formula)
    elif not _is_data_column(node.expression):
        for operand in node.operands():
            yield from _split_into_leaves(operand)


def _traceable_formula(node: Subexpression) -> Subexpression | None:
    """Returns the formula of the parameter that `node` refers to, as a node to search further.

    Returns None if `node` is no reference to a formula, if the parameter was set from outside, or if its formula
    contains a sum.
    """
    if not isinstance(node.expression, Ref) or node.expression.target in node.evaluator.economy.given:
        return None
    formula = node.formula()
    # A sum would be expanded once for each row.
    has_sum = formula is not None and any(isinstance(leaf, Reduce) for leaf in all_leaves(formula.expression))
    return None if has_sum else formula


def _causes_at(node: Subexpression) -> Iterator[MissingCause]:
    """Yields the causes that can be blamed on the leaf `node` itself, which has no value in its rows.

    Causes that lie deeper, in what the leaf reads, are yielded when the search gets there.
    """
    leaf = node.expression
    if isinstance(leaf, Ref):
        yield from _causes_at_parameter(leaf, node)
    elif _is_data_column(leaf):
        for column, reading in _columns_read(node):
            has_no_row, period = reading.evaluator.find_column_keys(column) < 0, _describe_period(column)
            yield MissingCause(f"row in `{column.table}`", period, _NO_ROW, reading.root_rows[has_no_row])
            yield MissingCause(f"`{column.column}`", period, _NO_CELL, reading.root_rows)
    elif is_op(leaf, "absent") and isinstance(name := leaf.operands[0], Text):
        # A `let` is `value if it_exists else absent`. It is named with the period that its value is read in.
        choice, periods = (node.parent or node).expression, set()
        if is_op(choice, "if") and choice.operands[2] == leaf:
            periods = {_describe_period(read) for read in outer_leaves(choice.operands[1])}
        yield MissingCause(f"`{name.value}`", "".join(sorted(periods)), _NO_VALUE, node.root_rows)


def _causes_at_parameter(ref: Ref, node: Subexpression) -> Iterator[MissingCause]:
    """Yields the causes for the rows of `node`, in which the parameter `ref` has no value.

    If the parameter's formula reads exactly one data column, that column is a cause. The parameter itself is a cause if
    the template reads it directly, rather than through another parameter's formula.
    """
    formula = _traceable_formula(node)
    if formula and len(columns := set(_data_columns_in(formula.expression))) == 1:
        failing = formula.only(formula.nonfinite_rows())
        for column, reading in _columns_read(failing.child(columns.pop())):
            yield MissingCause(f"usable `{column.column}`", _describe_period(column), _NO_VALUE, reading.root_rows)
    if not node.enclosing_names():
        yield MissingCause(f"`{ref.target}`", _describe_period(ref), _NO_VALUE, node.root_rows)


def _is_data_column(expression: Expr) -> bool:
    """Returns whether `expression` is a column of a table, with a name that is either written out or computed."""
    return isinstance(expression, Column) or is_op(expression, "column")


@once_per_leaf
def _data_columns_in(formula: Expr) -> Iterator[Leaf]:
    """Yields the leaves that read a column of a table, also inside operations."""
    for leaf in outer_leaves(formula):
        if _is_data_column(leaf):
            yield leaf
        else:
            for operand in leaf.operands:
                yield from _data_columns_in(operand)


def _columns_read(node: Subexpression) -> Iterator[tuple[Column, Subexpression]]:
    """Yields each table column that the leaf `node` reads, with `node` restricted to the rows that read that column.

    There can be several if the column's name is computed, since the name may then differ between rows.
    """
    leaf = node.expression
    if isinstance(leaf, Column):
        yield leaf, node
    elif is_op(leaf, "column") and isinstance(unnamed := leaf.operands[1], Column):
        codes, titles = pd.factorize(node.evaluator.values(leaf.operands[0]))
        for code, title in enumerate(as_text(titles)):
            yield Column(unnamed.table, title, unnamed.indices, unnamed.by), node.only(np.flatnonzero(codes == code))


def _describe_period(leaf: Leaf) -> str:
    """Returns a phrase such as " at t - 1" if an index of the leaf is shifted, and otherwise ""."""
    shifted = next((value for value in lookup_keys(leaf) if value.is_Add), None)
    if shifted is None:
        return ""
    shift, key = shifted.as_coeff_Add()
    letter = key.indices[0] if isinstance(key, Key) else None
    if isinstance(letter, IndexLetter) and not letter.name.startswith("#"):
        return f" at {letter.name} {'+' if shift > 0 else '-'} {abs(shift)}"
    return " at another period"
