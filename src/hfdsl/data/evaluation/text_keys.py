"""Evaluates the columns and keys that are named by text, so that a model can be pointed at a user's own table."""

import numpy as np
import pandas as pd

from hfdsl.data.arrays.joint_keys import join_keys
from hfdsl.data.arrays.values import as_same_kind, as_text
from hfdsl.model.ir.nodes import Column, Expr, Key, is_op
from hfdsl.model.ir.sets import FromTable, joint_title
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator, EconomyView


def find_defining_column(economy: EconomyView, members: FromTable) -> str | None:
    """Returns the name of the column that lists the elements of the set that `members` declares.

    Returns None if the elements are the table's rows. The name may come from a parameter, and the result is "" if that
    parameter is empty or missing. For a set from several columns it is their `joint_title`, which a sheet reads as a
    column. A part whose name is empty is left out.
    """
    if members.column is None or isinstance(members.column, str):
        return members.column
    names = members.column.operands if members.is_joint and is_op(members.column, "joint") else [members.column]
    titles = (as_text(economy.evaluator(Domain()).values(name))[0] for name in names)
    return joint_title([title for title in titles if title])


def split_keys(evaluator: BaseEvaluator, text: Expr) -> Array:
    """Splits the one value of `text` at its commas: "a, b," gives the keys "a" and "b". Empty keys are dropped."""
    keys = (key.strip() for key in (as_text(evaluator.values(text))[0] or "").split(","))
    return np.array([key for key in keys if key], object)


def _factorize_as_text(evaluator: BaseEvaluator, value: Expr) -> tuple[IntArray, Array]:
    """Returns a code for each row's value (-1 if it is missing), and the text that each code stands for."""
    if isinstance(value, Key):
        index = value.indices[0]
        return evaluator.positions(index), as_text(evaluator.economy.elements(index.set).keys)
    codes, distinct = pd.factorize(np.atleast_1d(evaluator.compact_values(value)))
    return np.broadcast_to(codes, evaluator.frame.size), as_text(distinct)


def evaluate_named_column(evaluator: BaseEvaluator, title: Expr, leaf: Column) -> Array:
    """Reads a data column whose name is computed, and may differ from row to row.

    `title` evaluates to the column's name in each row, and `leaf` gives the table and the indices. A row with no title
    gets a missing value.
    """
    codes, titles = _factorize_as_text(evaluator, title)
    result = np.full(evaluator.frame.size, np.nan)
    for code, name in enumerate(titles):
        if len(rows := np.flatnonzero(codes == code)):
            values = evaluator.only(rows).operand_values(Column(leaf.table, name, leaf.indices, leaf.by))
            result, values = as_same_kind(result, values)
            result[rows] = values
    return result


def evaluate_joint_key(evaluator: BaseEvaluator, first: Expr, *rest: Expr) -> Array:
    """Joins the values of `first` and `rest` into one text for each row, such as "FRA, 1990".

    A row in which any of the values is missing gets None.
    """
    return join_keys([_factorize_as_text(evaluator, value) for value in (first, *rest)])
