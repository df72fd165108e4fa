"""What an engine gives for an `estimate` block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hfdsl.compile.build import with_values
from hfdsl.compile.formulation.problem import pose
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.support.array_types import Array

AT_BOUND, NOT_IDENTIFIED, FAILED = "at its bound", "not identified", "failed"
RESTRICTED = "fixed by a constraint"

Freed = dict[str, Coordinates]


@dataclass(frozen=True, eq=False)
class Fit:
    """One group's result, or a whole block's if it has no groups.

    `rows` are its places among the block's values, and `covariance` is theirs. `left_out` counts unused rows by reason.
    `influence` has a row for each observation, which sum to the estimates' error to first order. `apart` is the part of
    the covariance that owes nothing to any sample. Each of the `notes` reads on from the block's name.
    """

    rows: Array
    covariance: Array
    observations: int
    statistics: Mapping[str, float] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    failure: str = ""
    influence: Array | None = None
    apart: Array | None = None
    notes: Sequence[str] = ()
    # Whether it was found without derivatives.
    is_rough: bool = False

    @staticmethod
    def failed(rows: Array, observations: int, cause: str) -> Fit:
        return Fit(rows, np.full((len(rows), len(rows)), np.nan), observations, failure=cause)


@dataclass(frozen=True, eq=False)
class Estimates:
    """`values` runs over the freed cells, name by name, and `economy` holds them. `fits` has one for each cell of the groups.

    A value has a standard error only if its status is empty. `kept` names the other parameters that the block has set.
    """

    estimation: Estimation
    economy: Economy
    freed: Freed
    values: Array
    statuses: Sequence[str]
    fits: Sequence[Fit]
    kept: tuple[str, ...] = ()

    @property
    def statistics(self) -> list[str]:
        """The names of those that any group has."""
        return list(dict.fromkeys(name for fit in self.fits for name in fit.statistics))

    @cached_property
    def errors(self) -> Array:
        variances = np.full(len(self.values), np.nan)
        for fit in self.fits:
            variances[fit.rows] = np.diag(fit.covariance)
        return np.sqrt(np.where((np.array(self.statuses) == "") & (variances >= 0), variances, np.nan))


def earlier_blocks(economy: Economy) -> Sequence[Estimates]:
    return getattr(economy.solver(), "estimates", ())


def freed_cells(economy: Economy, estimation: Estimation) -> Freed:
    unknowns = pose(economy, estimation).unknowns
    return {x.name: Coordinates.of(unknowns[x.name], economy) for x in estimation.free}


def with_freed(economy: Economy, freed: Freed, values: Array) -> Economy:
    parts = np.split(values, np.cumsum([own.cells.size for own in freed.values()])[:-1])
    return with_values(
        economy, {name: Table(own.cells, part) for (name, own), part in zip(freed.items(), parts, strict=True)}
    )


def freed_values(economy: Economy, freed: Freed) -> Array:
    return np.concatenate([economy.table(name).on(own.cells).values for name, own in freed.items()])
