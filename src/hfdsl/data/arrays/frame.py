"""Lists the rows that a template is evaluated on, and extends them by relational joins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import IndexLetter
from hfdsl.support import limits
from hfdsl.support.array_types import Array, IntArray
from .indexing import grid_positions, identity_index, is_identity_index, take, zero_index
from .tables import encode_combinations, is_too_sparse


@dataclass(frozen=True, eq=False)
class Frame:
    """The rows that a template is evaluated on. Each row binds every index letter to one element.

    A statement `for f in firm, t in year` has a row for each firm and year. A sum inside it has a longer frame, with
    one more letter and a row for each term.

    Attributes:
        columns: For each letter, an array of shape (size,) with each row's position in the letter's set. A letter of
            the stand-in set `ANY_VALUE_SET` holds plain values instead, such as owners.
        origins: For each row, the row that it came from in the frame that `Frame.of` made. Selecting and joining carry
            it along, so the terms of a sum know which total they belong to.
    """

    columns: dict[IndexLetter, Array]
    origins: IntArray

    @staticmethod
    def of(columns: dict[IndexLetter, Array], size: int) -> Frame:
        """Returns a frame of `size` rows, each of which is its own origin."""
        return Frame(columns, identity_index(size))

    @staticmethod
    def grid(letters: Sequence[IndexLetter], shape: tuple[int, ...]) -> Frame:
        """Returns the full product of the letters' sets, whose sizes are `shape`. Each row is its own origin."""
        return Frame.of(dict(zip(letters, grid_positions(shape), strict=True)), math.prod(shape))

    @property
    def size(self) -> int:
        """Returns the number of rows."""
        return len(self.origins)

    def take(self, rows: IntArray) -> Frame:
        """Returns the frame of these rows, which may repeat."""
        return Frame({letter: take(column, rows) for letter, column in self.columns.items()}, take(self.origins, rows))

    def with_letter(self, letter: IndexLetter, rows: IntArray, positions: IntArray) -> Frame:
        """Returns a frame that has the selected `rows` of this one, and a column for the new index `letter`.

        Row i of the result copies row `rows[i]`, and binds `letter` to the element at `positions[i]` of its set.
        """
        selected = self.take(rows)
        return Frame({**selected.columns, letter: positions}, selected.origins)

    def cross_join(self, letter: IndexLetter, count: int) -> Frame:
        """Returns the cross join: each row with each of the `count` elements of the new letter's set."""
        check_row_count(self.size * count, letter)
        if self.size == 1:
            return self.with_letter(letter, zero_index(count), identity_index(count))
        return self.with_letter(letter, np.repeat(np.arange(self.size), count), np.tile(np.arange(count), self.size))

    def inner_join(self, letter: IndexLetter, row_codes: IntArray, element_codes: IntArray) -> Frame:
        """Returns the inner join: each row with each element of the new letter's set that has the same code.

        `row_codes` has an integer for each row, and `element_codes` one for each element. The code -1 matches nothing.
        The result is ordered by element, and then by row.
        """
        code_count = max(row_codes.max(initial=0), element_codes.max(initial=0)) + 1
        if is_too_sparse(code_count, len(element_codes)):
            codes = np.concatenate([row_codes, element_codes])
            codes = np.where(codes < 0, -1, np.unique(codes, return_inverse=True)[1])
            row_codes, element_codes, code_count = codes[: self.size], codes[self.size :], len(codes)
        if is_identity_index(row_codes) and code_count == self.size and element_codes.min(initial=0) >= 0:
            # Each element's code is the number of its one row, as when firms join their sectors.
            return self.with_letter(letter, element_codes, identity_index(len(element_codes)))
        # Sorted by code, the rows that match an element are one run. Codes are shifted by 1 so that -1 can be counted.
        sorted_rows = np.argsort(row_codes, kind="stable")
        rows_per_code = np.bincount(row_codes + 1, minlength=code_count + 1)
        run_starts = (np.cumsum(rows_per_code) - rows_per_code)[element_codes + 1]
        run_lengths = np.where(element_codes < 0, 0, rows_per_code[element_codes + 1])
        check_row_count(int(run_lengths.sum()), letter)
        elements = np.repeat(np.arange(len(element_codes)), run_lengths)
        offsets = np.arange(len(elements)) - (np.cumsum(run_lengths) - run_lengths)[elements]
        return self.with_letter(letter, sorted_rows[run_starts[elements] + offsets], elements)


# The frame of a scalar.
ONE_ROW = Frame.of({}, 1)


def check_row_count(count: int, letter: IndexLetter) -> None:
    """Raises `ModelError` if `count`, the rows that a frame would have once `letter` is added, is over the limit."""
    if count > limits.ROWS:
        message = f"running over `{letter.set}` here takes {count:,} rows; the limit is {limits.ROWS:,}"
        hint = "Restrict it with `for g in s` or a condition such as `if owner[g] == owner[f]`."
        raise ModelError(message, hint=hint)


def factorize(values: Array) -> tuple[IntArray, int]:
    """Numbers the distinct values as they first appear. Returns each value's code (-1 if missing), and the count."""
    codes, distinct = pd.factorize(values)
    return codes, len(distinct)


def find_distinct_rows(columns: Sequence[IntArray], sizes: Sequence[int], count: int) -> tuple[IntArray, IntArray]:
    """Groups `count` rows by their combination of entries, as `np.unique` does with an index and an inverse.

    Args:
        columns: Arrays of shape (count,). The entries of `columns[k]` lie between 0 and `sizes[k] - 1`.

    Returns:
        One row (not always the first) of each group, with the groups sorted by combination; and each row's group.
    """
    codes, code_count = encode_combinations(columns, sizes, count), math.prod(sizes)
    if not columns:
        return identity_index(min(count, 1)), codes
    if is_identity_index(codes):
        return codes, codes
    if is_too_sparse(code_count, count):
        return np.unique(codes, return_index=True, return_inverse=True)[1:]
    row_of_code = np.full(code_count, -1)
    row_of_code[codes] = identity_index(count)
    is_used = row_of_code >= 0
    return row_of_code[is_used], codes if is_used.all() else (np.cumsum(is_used) - 1)[codes]
