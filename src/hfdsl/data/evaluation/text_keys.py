"""Columns and keys that text names, so that a model can be pointed at a user's own table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import as_same_kind, as_text
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Domain, FromTable
from hfdsl.model.ir.nodes import Column, Expr, Key
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from hfdsl.data.economy.economy import Economy
    from .evaluator import Evaluator


def defining_column(economy: Economy, members: FromTable) -> str | None:
    """The name of a set's column, which a parameter may give. It is None for `rows(TABLE)`."""
    if members.column is None or isinstance(members.column, str):
        return members.column
    return as_text(economy.evaluator(Domain()).values(members.column))[0] or ""


def split(rows: Evaluator, text: Expr) -> Array:
    """The parts of a text between its commas."""
    parts = (part.strip() for part in (as_text(rows.values(text))[0] or "").split(","))
    return np.array([part for part in parts if part], object)


def _coded(rows: Evaluator, value: Expr) -> tuple[Array, Array]:
    """Each row's place among some texts, and those texts."""
    if isinstance(value, Key):
        return rows.positions(value.indices[0]), as_text(rows.economy.elements(value.indices[0].set).keys)
    values = np.atleast_1d(rows.compact(value))
    codes, distinct = pd.factorize(values)
    return np.broadcast_to(codes, rows.frame.size), as_text(distinct)


def _column(rows: Evaluator, name: Expr, leaf: Column) -> Array:
    codes, names = _coded(rows, name)
    result = np.full(rows.frame.size, np.nan)
    for code, column in enumerate(names):
        if len(own := np.flatnonzero(codes == code)):
            result, values = as_same_kind(result, rows.only(own).raw(Column(leaf.table, column, leaf.indices, leaf.by)))
            result[own] = values
    return result


def _joint(rows: Evaluator, *values: Expr) -> Array:
    codes, labels = _coded(rows, values[0])
    for value in values[1:]:
        more, texts = _coded(rows, value)
        blank = (codes < 0) | (more < 0)
        codes, pairs = pd.factorize(np.where(blank, 0, codes * len(texts) + more))
        labels = labels[pairs // len(texts)] + ", " + texts[pairs % len(texts)] if not blank.all() else labels
        codes[blank] = -1
    return np.append(labels, [None])[codes]


def _misplaced(rows: Evaluator, text: Expr) -> Array:
    raise ModelError("`split` can stand only in a set's list of keys", hint="Write `set NAME[x] = {split(TEXT)}`.")


OPERATIONS = {"column": _column, "joint": _joint, "split": _misplaced}
