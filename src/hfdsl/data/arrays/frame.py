"""Frames: the rows that a template is evaluated on, as one flat array for each index letter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import IndexLetter
from hfdsl.support import limits
from hfdsl.support.array_types import Array
from .indexing import in_order, is_in_order, take
from .tables import DENSE_BELOW, encode


@dataclass(frozen=True, eq=False)
class Frame:
    """`origins` says which row of the frame that it grew from each row belongs to."""

    columns: dict[IndexLetter, Array]
    origins: Array

    @staticmethod
    def of(columns: dict[IndexLetter, Array], size: int) -> Frame:
        return Frame(columns, in_order(size))

    @property
    def size(self) -> int:
        return len(self.origins)

    def take(self, rows: Array) -> Frame:
        return Frame({letter: take(column, rows) for letter, column in self.columns.items()}, take(self.origins, rows))

    def paired(self, letter: IndexLetter, rows: Array, positions: Array) -> Frame:
        taken = self.take(rows)
        return Frame({**taken.columns, letter: positions}, taken.origins)

    def crossed(self, letter: IndexLetter, count: int) -> Frame:
        """Each row with each element of the letter's set."""
        check_rows(self.size * count, letter)
        if self.size == 1:
            return self.paired(letter, np.broadcast_to(0, count), in_order(count))
        return self.paired(letter, np.repeat(np.arange(self.size), count), np.tile(np.arange(count), self.size))

    def joined(self, letter: IndexLetter, row_codes: Array, element_codes: Array) -> Frame:
        """Each row with the elements that have its code; -1 matches nothing. Elements keep their input order."""
        span = max(row_codes.max(initial=0), element_codes.max(initial=0)) + 1
        if span > max(DENSE_BELOW, 4 * len(element_codes)):
            both = np.concatenate([row_codes, element_codes])
            both = np.where(both < 0, -1, np.unique(both, return_inverse=True)[1])
            row_codes, element_codes, span = both[: self.size], both[self.size :], len(both)
        if is_in_order(row_codes) and span == self.size and element_codes.min(initial=0) >= 0:
            return self.paired(letter, element_codes, in_order(len(element_codes)))
        order = np.argsort(row_codes, kind="stable")
        counts = np.bincount(row_codes + 1, minlength=span + 1)
        starts = (np.cumsum(counts) - counts)[element_codes + 1]
        repeats = np.where(element_codes < 0, 0, counts[element_codes + 1])
        check_rows(int(repeats.sum()), letter)
        elements = np.repeat(np.arange(len(element_codes)), repeats)
        within = np.arange(len(elements)) - (np.cumsum(repeats) - repeats)[elements]
        return self.paired(letter, order[starts[elements] + within], elements)


def check_rows(rows: int, letter: IndexLetter) -> None:
    if rows > limits.ROWS:
        hint = "Restrict it with `for g in s` or a condition such as `if owner[g] == owner[f]`."
        raise ModelError(
            f"running over `{letter.set}` here takes {rows:,} rows; the limit is {limits.ROWS:,}", hint=hint
        )


def as_codes(values: Array) -> tuple[Array, int]:
    """Equal integers for equal values, -1 for missing ones; and how many distinct ones there are."""
    codes, distinct = pd.factorize(values.astype(float) if values.dtype == np.longdouble else values)
    return codes, len(distinct)


def distinct_rows(columns: Sequence[Array], sizes: Sequence[int], count: int) -> tuple[Array, Array]:
    """A row for each distinct combination, in sorted order, and which combination each row has."""
    codes, span = encode(columns, sizes, count), math.prod(sizes)
    if not columns or is_in_order(codes):
        return (codes if columns else in_order(min(count, 1))), codes
    if span > max(DENSE_BELOW, 4 * count):
        return np.unique(codes, return_index=True, return_inverse=True)[1:]
    example = np.full(span, -1)
    example[codes] = in_order(count)
    used = example >= 0
    return example[used], codes if used.all() else (np.cumsum(used) - 1)[codes]
