"""Evaluates the columns and keys that are named by text, so that a model can be pointed at a user's own table."""

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import as_same_kind, as_text
from hfdsl.model.ir.nodes import Column, Expr, Key
from hfdsl.model.ir.sets import FromTable
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator, EconomyView


def find_defining_column(economy: EconomyView, members: FromTable) -> str | None:
    """Returns the name of the column that lists the elements of the set that `members` declares.

    Returns None if the elements are the table's rows. The name may come from a parameter, and the result is "" if that
    parameter is empty or missing.
    """
    if members.column is None or isinstance(members.column, str):
        return members.column
    return as_text(economy.evaluator(Domain()).values(members.column))[0] or ""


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
    codes, labels = _factorize_as_text(evaluator, first)
    for value in rest:
        next_codes, texts = _factorize_as_text(evaluator, value)
        is_blank = (codes < 0) | (next_codes < 0)
        # Texts are joined once for each distinct pair, not once for each row.
        codes, pairs = pd.factorize(np.where(is_blank, 0, codes * len(texts) + next_codes))
        if not is_blank.all():
            labels = labels[pairs // len(texts)] + ", " + texts[pairs % len(texts)]
        codes[is_blank] = -1
    return np.append(labels, np.array([None]))[codes]
