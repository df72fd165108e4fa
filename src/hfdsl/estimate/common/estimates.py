"""What an engine returns for an `estimate` block, and what it may ask of the study that runs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.estimation import Estimation
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray

# The statuses of a value that has no standard error, as the table of estimates shows them.
AT_BOUND, NOT_IDENTIFIED, FAILED = "at its bound", "not identified", "failed"
FIXED_BY_CONSTRAINT = "fixed by a constraint"

# Maps each freed parameter to its freed cells and their bounds. A vector of freed values runs over them in this order.
FreedCells = dict[str, Coordinates]


def select_statuses(at_bound: BoolArray, fixed: BoolArray, unidentified: BoolArray) -> Array:
    """Returns the reason that each value has no standard error, or "" for a value that has one.

    The masks say which values lie at a bound, are fixed by a constraint, and are not identified. If several hold for a
    value, the earliest of the three decides.
    """
    return np.select([at_bound, fixed, unidentified], [AT_BOUND, FIXED_BY_CONSTRAINT, NOT_IDENTIFIED], "")


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The result for one group with k freed values, or for a whole block if it has no groups.

    Attributes:
        positions: Where the group's values stand among those of the block, of shape (k,).
        covariance: The covariance of those values, of shape (k, k).
        observations: How many observations were used.
        statistics: Named figures, such as the log-likelihood.
        left_out: How many observations were not used, by reason.
        failure: Why there is no result, or "".
        influence: Each observation's term in the first-order error of the values, of shape (observations, k).
        nonsampling_covariance: The part of `covariance` that comes from stated errors and simulation draws.
        notes: Warnings for the user. Each continues a sentence that begins with the block's name.
        is_nonsmooth: Whether the optimum was found without derivatives.
    """

    positions: IntArray
    covariance: FloatArray
    observations: int
    statistics: Mapping[str, float] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    failure: str = ""
    influence: FloatArray | None = None
    nonsampling_covariance: FloatArray | None = None
    notes: Sequence[str] = ()
    is_nonsmooth: bool = False

    @staticmethod
    def failed(positions: IntArray, observations: int, cause: str) -> GroupFit:
        """Returns the record of a group that could not be estimated. Its covariance is NaN."""
        return GroupFit(positions, np.full((len(positions), len(positions)), np.nan), observations, failure=cause)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The result of an `estimate` block.

    Attributes:
        estimation: The block.
        economy: The economy with the estimates in place.
        freed: The cells that were estimated.
        values: The estimate for each of those cells.
        statuses: For each value, why it has no standard error, or "".
        fits: The result for each cell of the block's groups. A block without groups has one.
        by_products: The parameters that the block has set without freeing them, such as a regression's residuals.
    """

    estimation: Estimation
    economy: Economy
    freed: FreedCells
    values: FloatArray
    statuses: Sequence[str]
    fits: Sequence[GroupFit]
    by_products: tuple[str, ...] = ()

    @property
    def is_bootstrapped(self) -> bool:
        """Whether a bootstrap has replaced the covariance of any group."""
        return any("bootstrap_draws" in fit.statistics for fit in self.fits)

    @cached_property
    def standard_errors(self) -> FloatArray:
        """The standard error of each value. It is NaN for a value with a status, or with a negative variance."""
        variances = np.full(len(self.values), np.nan)
        for fit in self.fits:
            variances[fit.positions] = np.diag(fit.covariance)
        return np.sqrt(np.where((np.array(self.statuses) == "") & (variances >= 0), variances, np.nan))


class EstimationContext(ABC):
    """What the estimators need from the study that runs them. They reach it through `context_of`.

    Attributes:
        estimates: The results of the `estimate` blocks that have run so far, in order.
        solver_context: The options and the stopwatch with which to solve the model.
        estimates_at_best_choices: Whether first-order conditions have missed the best choices at kinks, so that the
            model must be solved anew at each trial.
    """

    estimates: list[Estimates]
    solver_context: SolverContext
    estimates_at_best_choices: bool

    @property
    @abstractmethod
    def has_kinks(self) -> bool:
        """Whether any decision maker's problem in the baseline has a kink or a jump."""

    @abstractmethod
    def solve_at_best_choices(self, economy: Economy, subject: str, parent: Economy | None = None) -> Solution:
        """Solves the economy with every decision maker at their best choice, even if that lies at a kink.

        `subject` names the economy in messages, as in "the model". `parent` is a solved economy nearby, if one is
        known.
        """


def context_of(economy: Economy) -> EstimationContext:
    """Returns the study that the economy belongs to. Raises TypeError if that is no `EstimationContext`.

    The economy cannot track what is read through the study. So if it is computing a value to memoize during this call,
    that value counts as depending on everything.
    """
    context = economy.solver()
    if not isinstance(context, EstimationContext):
        raise TypeError("only the economy of a study can be estimated")
    return context


def earlier_estimates(economy: Economy) -> Sequence[Estimates]:
    """Returns the results of the `estimate` blocks that the economy's study has run so far."""
    return context_of(economy).estimates


def has_earlier_failure(economy: Economy) -> bool:
    """Returns whether some group of an earlier block has failed, and so has left its values missing."""
    return any(fit.failure for block in earlier_estimates(economy) for fit in block.fits)
