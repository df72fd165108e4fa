"""Turns the maxima of a separable likelihood's problems into estimates, with their covariances and statuses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import SymmetricInverse, invert_symmetric, sum_outer_products
from hfdsl.estimate.common.estimates import AT_BOUND, FAILED, NOT_IDENTIFIED, Estimates, GroupFit, with_freed_values
from hfdsl.estimate.common.sample import cluster_codes
from hfdsl.model.ir.nodes import ONE
from hfdsl.support.array_types import Array, BoolArray
from .batched_newton import LocalMaxima
from .likelihood import SeparableLikelihood

AT_KINK = "at a kink"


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


def build_estimates(likelihood: SeparableLikelihood, maxima: GlobalMaxima) -> Estimates:
    """Returns the block's estimates, with NaN in the groups that failed. Raises `SolveError` if all did."""
    economy, block, freed, best = likelihood.economy, likelihood.estimation, likelihood.density.freed, maxima.best
    at_bound = best.pushes_on_bound & likelihood.is_at_bound(best.point)
    inverses = [
        invert_symmetric(-hessian, fixed)
        for hessian, fixed in zip(best.hessian, at_bound | maxima.at_kink, strict=True)
    ]
    # A freed value that no observation reads stays as declared.
    values, statuses = likelihood.declared.copy(), np.full(len(likelihood.declared), NOT_IDENTIFIED, object)
    masks = at_bound, maxima.at_kink, np.array([inverse.unidentified for inverse in inverses])
    values[likelihood.positions] = best.point
    statuses[likelihood.positions] = np.select(masks, (AT_BOUND, AT_KINK, NOT_IDENTIFIED), "")
    builder = _GroupFitBuilder(likelihood, maxima, inverses)
    fits = [builder.build_fit(group) for group in range(economy.frame(block.groups).size)]
    if all(fit.failure for fit in fits):
        place = f", in any group;{economy.cells(block.groups).describe(0)}" if block.groups.letters else ""
        raise SolveError(f"no solution found for {block.origin.label}{place}: {fits[0].failure}", block.origin.span)
    for fit in fits:
        if fit.failure:
            values[fit.positions], statuses[fit.positions] = np.nan, FAILED
    return Estimates(block, with_freed_values(economy, freed, values), freed, values, list(statuses), fits)


class _GroupFitBuilder:
    """Gathers the problems of a group into one fit. `inverses` has each problem's inverse information matrix."""

    def __init__(self, likelihood: SeparableLikelihood, maxima: GlobalMaxima, inverses: list[SymmetricInverse]) -> None:
        self._likelihood, self._maxima, self._inverses = likelihood, maxima, inverses
        self._scores = likelihood.scores(maxima.best.point)
        self._clusters = cluster_codes(likelihood.economy, likelihood.estimation)

    def build_fit(self, group: int) -> GroupFit:
        """Returns the group's fit, which fails if any of its problems did.

        The covariance has a block for each problem: its inverse information, or Huber and White's sandwich.
        """
        likelihood, maxima, block = self._likelihood, self._maxima, self._likelihood.estimation
        positions = np.flatnonzero(likelihood.density.value_groups == group)
        problems = np.flatnonzero(likelihood.problem_groups == group).tolist()
        problem_rows = [likelihood.problem_rows[problem] for problem in problems]
        used_count = sum(int(np.count_nonzero(likelihood.weights[rows])) for rows in problem_rows)
        if not used_count or not all(maxima.is_solved[x] and self._inverses[x].is_minimum for x in problems):
            return GroupFit.failed(positions, used_count, maxima.failure if used_count else "it has no observations")
        covariance, is_robust = np.zeros((len(positions), len(positions))), block.error_kind == "robust"
        for problem, rows in zip(problems, problem_rows, strict=True):
            inverse, slots = self._inverses[problem].inverse, np.searchsorted(positions, likelihood.positions[problem])
            influence, clusters = self._scores[rows] @ inverse, [codes[rows] for codes in self._clusters]
            covariance[np.ix_(slots, slots)] = sum_outer_products(influence, clusters) if is_robust else inverse
        # The influence is given only if one problem has all the group's values. Without robust errors a weight counts
        # observations, and is no part of any one observation's influence.
        has_influence = len(slots) == len(positions) and (is_robust or block.weight == ONE)
        statistics = {name: float(by_problem[problems].min()) for name, by_problem in maxima.statistics.items()}
        unused_count = sum(map(len, problem_rows)) - used_count
        return GroupFit(
            positions,
            covariance,
            used_count,
            {"log_likelihood": float(maxima.best.value[problems].sum()), **statistics},
            {"have a weight of 0": unused_count} if unused_count else {},
            influence=influence[:, np.argsort(slots)] if has_influence else None,
        )
