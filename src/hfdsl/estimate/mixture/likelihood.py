"""Splits a likelihood into independent problems, such as one for each industry, and maximises them together.

A *problem* is a set of observations, together with the freed values that only those observations read. Each group of a
block consists of one or more problems. A *point* holds the freed values of all problems. It has the shape (problems,
refs), with a column for each reference to a freed value in the log density, such as `mu[s, 1]`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hfdsl.estimate.common.estimates import has_earlier_failure
from hfdsl.estimate.common.groups import observation_groups, split_by_group
from hfdsl.estimate.common.parameters import ParameterSpace, freed_values
from hfdsl.estimate.common.sample import observation_weights
from hfdsl.model.ir.nodes import Expr, Leaf, children
from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray
from .batched_newton import LocalMaxima, maximize_batch
from .log_density import LogDensity

# Declared bounds are open, so the search keeps this far inside them, relative to the bound, or to the start if the
# bound is 0. That is well above rounding, and too small to show in an estimate.
_BOUND_MARGIN = 1e-12
# Stands in for an infinite bound where a formula must be evaluated there. Its square and its cube are still finite.
FAR_BOUND = 1e100
# Next to a bound of 0, the log-likelihood's derivative in the log of a value is about the margin if it has a limit
# there, and about the number of observations involved if it diverges. This lies far from both.
_MIN_DIVERGENT_ELASTICITY = 1e-3


@dataclass(frozen=True)
class GlobalMaxima:
    """The result of a global search of every problem.

    Attributes:
        best: The highest local maximum that was found in each problem.
        is_solved: For each problem, whether that is a proper maximum.
        failure: The reason to report for a problem that is not solved.
        statistics: Figures on the search, by name, each with a value for each problem.
        at_kink: A mask of the point's entries in which the likelihood is not smooth. They get no standard error.
    """

    best: LocalMaxima
    is_solved: BoolArray
    failure: str
    statistics: dict[str, Array]
    at_kink: BoolArray


class SeparableLikelihood:
    """The weighted log-likelihood of each problem, as a function of a point.

    Attributes:
        problems: The problem of each observation.
        problem_rows: The observations of each problem.
        first_rows: The first observation of each problem.
        problem_groups: The group of each problem.
        positions: The position among the freed values of each entry of a point.
        weights: The weight of each observation.
        sample_sizes: The sum of the weights in each problem.
        declared: The vector of all freed values before estimation.
        start: The point of the declared values.
        lower: The point of the lower bounds, moved slightly inwards so that they may be reached.
        upper: The point of the upper bounds, also moved slightly inwards.
    """

    @staticmethod
    def try_build(density: LogDensity) -> SeparableLikelihood | None:
        """Splits the likelihood of `density` into problems, or returns None if it cannot be split.

        Any two observations must read either exactly the same freed values or none in common, and every reference must
        read a freed cell of its own. A block with clusters must also have just one problem in each group.
        """
        economy, block = density.economy, density.estimation
        row_positions = np.column_stack(list(density.positions.values()))
        _, first_rows, problems = np.unique(row_positions[:, 0], return_index=True, return_inverse=True)
        positions = row_positions[first_rows]
        is_consistent = row_positions.min() >= 0 and np.array_equal(row_positions, positions[problems])
        if not is_consistent or len(np.unique(positions)) < positions.size:
            return None
        row_groups = observation_groups(economy, block) if block.groups.letters else np.zeros(len(problems), int)
        # A cluster may span the problems of one group, and tie their errors together.
        if block.clusters and len(np.unique(row_groups)) < len(first_rows):
            return None
        # This evaluation is only a check, which raises an error for any missing cell. It is skipped after an earlier
        # block's group has failed, since the values missing from that should fail only the groups that read them.
        if not has_earlier_failure(economy):
            economy.evaluator(block.observations).numbers(block.terms[0])
        return SeparableLikelihood(density, problems, first_rows, row_groups[first_rows], positions)

    def __init__(
        self, density: LogDensity, problems: IntArray, first_rows: IntArray, groups: IntArray, positions: IntArray
    ) -> None:
        self.density, self.economy, self.estimation = density, density.economy, density.estimation
        self.problems, self.first_rows, self.problem_groups, self.positions = problems, first_rows, groups, positions
        self.problem_rows = split_by_group(problems, len(first_rows))
        self.weights = observation_weights(self.economy, self.estimation)
        self.sample_sizes = self.sum_by_problem(np.ones(len(problems)))
        space = ParameterSpace(density.freed)
        self.declared = space.to_values(space.to_coordinates(freed_values(self.economy, density.freed)))
        self.start = self.declared[positions]
        self.lower, self.upper = (
            np.where(np.isfinite(bound), bound + inwards * np.abs(np.where(bound == 0, self.start, bound)), bound)
            for inwards, bound in ((_BOUND_MARGIN, space.lower[positions]), (-_BOUND_MARGIN, space.upper[positions]))
        )

    @cached_property
    def evaluate_rows(self) -> Callable[[FloatArray], FloatArray]:
        """A function from each observation's point, of shape (observations, refs), to its log density and derivatives.

        The result has a column for each observation. Its rows are the log density, then the gradient, and then the
        lower triangle of the Hessian.
        """
        return self.density.compile([self.density.formula], 2, np.arange(len(self.problems)))

    @once_per_traversal
    def varies_by_row(self, expression: Expr) -> bool:
        """Returns whether the expression reads data that differ between the observations of some problem."""
        if self.density.depends_on_unknowns(expression):
            operands = expression.operands if isinstance(expression, Leaf) else children(expression)
            return any(map(self.varies_by_row, operands))
        values = self.density.evaluator.numbers(expression)
        return not np.array_equal(values, values[self.first_rows][self.problems], equal_nan=True)

    def sum_by_problem(self, values: FloatArray | BoolArray) -> FloatArray:
        """Returns the weighted sum of `values`, which has an entry for each observation, within each problem.

        An observation with a weight of 0 adds nothing, even if its value is NaN.
        """
        return np.asarray(np.bincount(self.problems, np.where(self.weights > 0, self.weights * values, 0)), float)

    def point_by_row(self, point: FloatArray) -> FloatArray:
        """Repeats each problem's row of `point` for its observations, in a new array of shape (observations, refs).

        The array's columns are contiguous in memory.
        """
        return point.T[:, self.problems].T

    def scores(self, point: FloatArray) -> FloatArray:
        """Returns each observation's weighted gradient of the log density, of shape (observations, refs)."""
        gradients = self.evaluate_rows(self.point_by_row(point))[1 : point.shape[1] + 1]
        return np.where(self.weights > 0, self.weights * gradients, 0).T

    def _evaluate(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Returns each problem's log-likelihood, gradient and Hessian."""
        outputs, ref_count = self.evaluate_rows(self.point_by_row(point)), point.shape[1]
        totals = np.column_stack([self.sum_by_problem(output) for output in outputs])
        hessian, (rows, columns) = np.empty((len(point), ref_count, ref_count)), np.tril_indices(ref_count)
        hessian[:, rows, columns] = hessian[:, columns, rows] = totals[:, ref_count + 1 :]
        return totals[:, 0], totals[:, 1 : ref_count + 1], hessian

    def maximize(self, start: FloatArray, bounds: tuple[FloatArray, FloatArray] | None = None) -> LocalMaxima:
        """Runs Newton's method in every problem from the point `start`.

        `bounds` is a pair of points, the lower and the upper bounds. If it is None, the declared bounds apply.
        """
        lower, upper = bounds or (self.lower, self.upper)
        return maximize_batch(self._evaluate, start, lower, upper, self.sample_sizes)

    def is_at_bound(self, point: FloatArray) -> BoolArray:
        """Returns a mask of the point's entries that are at a declared bound."""
        return (point <= self.lower) | (point >= self.upper)

    def log_likelihoods(self, maxima: LocalMaxima) -> FloatArray:
        """Returns the log-likelihood at each local maximum, or -inf if it did not converge or is degenerate.

        It is degenerate if the likelihood grows without limit as a value, such as a variance, tends to a bound of 0.
        """
        bound_ahead = np.abs(np.where(maxima.gradient < 0, self.lower, self.upper))
        is_at_zero = self.is_at_bound(maxima.point) & (bound_ahead <= 2 * _BOUND_MARGIN * np.abs(self.start))
        diverges = is_at_zero & (np.abs(maxima.gradient) * bound_ahead > _MIN_DIVERGENT_ELASTICITY)
        return np.where(maxima.converged & ~diverges.any(axis=1), maxima.value, -np.inf)
