"""The shape of a Jacobian, as the equations' indices give it. Its values are a separate list of arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hfdsl.compile.graph.graph import Group
from hfdsl.data.arrays.indexing import gather
from hfdsl.support.array_types import Array


class Factor(NamedTuple):
    """One of the value arrays, and where each row of a band reads it."""

    array: int
    places: Array


class Slope(NamedTuple):
    """For each row of a band, an entry in a column of that group: the product of the factors."""

    group: Group
    columns: Array
    factors: tuple[Factor, ...]

    def entries(self, values: Sequence[Array]) -> Array:
        return reduce(np.multiply, (gather(values[array], places) for array, places in self.factors))


class Band(NamedTuple):
    """Entries that stand in these rows of a group of equations."""

    group: Group
    rows: Array
    slopes: tuple[Slope, ...]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Groups follow each other in the order listed. A total is both a group of rows and one of columns."""

    row_groups: tuple[Group, ...]
    column_groups: tuple[Group, ...]
    bands: tuple[Band, ...]

    @cached_property
    def first_rows(self) -> dict[Group, int]:
        return offsets(self.row_groups)

    @cached_property
    def first_columns(self) -> dict[Group, int]:
        return offsets(self.column_groups)

    @cached_property
    def _runs(self) -> list[tuple[Band, Slope, slice]]:
        pairs = [(band, slope) for band in self.bands for slope in band.slopes]
        ends = np.cumsum([len(band.rows) for band, _ in pairs], dtype=int).tolist()
        return [(band, slope, slice(end - len(band.rows), end)) for (band, slope), end in zip(pairs, ends, strict=True)]

    @property
    def _count(self) -> int:
        return self._runs[-1][2].stop if self._runs else 0

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The row and the column of each entry. Entries at one place add up."""
        rows, columns = np.empty((2, self._count), np.int32)
        for band, slope, run in self._runs:
            rows[run], columns[run] = (
                self.first_rows[band.group] + band.rows,
                self.first_columns[slope.group] + slope.columns,
            )
        return rows, columns

    def entries(self, values: Sequence[Array]) -> Array:
        entries = np.empty(self._count)
        with np.errstate(all="ignore"):
            for _, slope, run in self._runs:
                entries[run] = slope.entries(values)
        return entries

    def ranks(self) -> tuple[Array, Array]:
        """How fine the level of each row is, and that of each column."""
        rows, columns = (
            np.repeat([x.rank for x in groups], [x.size for x in groups])
            for groups in (self.row_groups, self.column_groups)
        )
        return rows, columns


def offsets(groups: Sequence[Group]) -> dict[Group, int]:
    return dict(zip(groups, np.cumsum([0, *(group.size for group in groups)]).tolist(), strict=False))
