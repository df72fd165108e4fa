"""From the peaks of separate problems to estimates, with their errors and statuses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import Curvature, invert, outer_products
from hfdsl.estimate.common.estimates import AT_BOUND, FAILED, NOT_IDENTIFIED, Estimates, Fit, with_freed
from hfdsl.estimate.common.sample import cluster_codes
from hfdsl.model.ir.nodes import ONE
from hfdsl.support.array_types import Array
from .batched_newton import Peaks
from .likelihood import Separable

AT_KINK = "at a kink"


@dataclass(frozen=True)
class Outcome:
    """`cause` says why a problem is not `solved`. `kinked` values have no regular error."""

    peaks: Peaks
    solved: Array
    cause: str
    statistics: dict[str, Array]
    kinked: Array | None = None


def concluded(likelihood: Separable, outcome: Outcome) -> Estimates:
    economy, block, peaks = likelihood.economy, likelihood.estimation, outcome.peaks
    kinked = np.zeros(peaks.point.shape, bool) if outcome.kinked is None else outcome.kinked
    at_bound = peaks.held & ((peaks.point <= likelihood.lower) | (peaks.point >= likelihood.upper))
    curvatures = [invert(-hessian, known) for hessian, known in zip(peaks.hessian, at_bound | kinked, strict=True)]
    # A freed value that no observation reads stays as declared.
    values, statuses = likelihood.declared.copy(), np.full(len(likelihood.declared), NOT_IDENTIFIED, object)
    tests = at_bound, kinked, np.array([x.loose for x in curvatures])
    values[likelihood.places] = peaks.point
    statuses[likelihood.places] = np.select(tests, (AT_BOUND, AT_KINK, NOT_IDENTIFIED), "")
    fits = _Fits(likelihood, outcome, curvatures).of_groups()
    if all(fit.failure for fit in fits):
        place = f", in any group;{economy.cells(block.groups).describe(0)}" if block.groups.letters else ""
        raise SolveError(f"no solution found for {block.origin.label}{place}: {fits[0].failure}", block.origin.span)
    for fit in (fit for fit in fits if fit.failure):
        values[fit.rows], statuses[fit.rows] = np.nan, FAILED
    return Estimates(block, with_freed(economy, likelihood.freed, values), likelihood.freed, values, [*statuses], fits)


class _Fits:
    """A group is one problem, or several that are independent."""

    def __init__(self, likelihood: Separable, outcome: Outcome, curvatures: list[Curvature]) -> None:
        self._likelihood, self._outcome, self._curvatures = likelihood, outcome, curvatures
        self._scores = likelihood.scores(outcome.peaks.point)
        self._clusters = cluster_codes(likelihood.economy, likelihood.estimation)

    def of_groups(self) -> list[Fit]:
        likelihood = self._likelihood
        groups = likelihood.row_groups[likelihood.firsts]
        return [
            self._fit(np.flatnonzero(likelihood.value_groups == group), np.flatnonzero(groups == group).tolist())
            for group in range(likelihood.economy.frame(likelihood.estimation.groups).size)
        ]

    def _fit(self, rows: Array, problems: list[int]) -> Fit:
        likelihood, outcome, block = self._likelihood, self._outcome, self._likelihood.estimation
        members = [likelihood.members[problem] for problem in problems]
        used = sum(int(np.count_nonzero(likelihood.weights[own])) for own in members)
        if not used or not all(outcome.solved[x] and self._curvatures[x].is_minimum for x in problems):
            return Fit.failed(rows, used, outcome.cause if used else "it has no observations")
        covariance, robust = np.zeros((len(rows), len(rows))), block.errors == "robust"
        for problem, own in zip(problems, members, strict=True):
            inverse, places = self._curvatures[problem].inverse, np.searchsorted(rows, likelihood.places[problem])
            influence, clusters = self._scores[own] @ inverse, [codes[own] for codes in self._clusters]
            covariance[np.ix_(places, places)] = outer_products(influence, clusters) if robust else inverse
        # A weight that counts observations is no part of any one observation's influence.
        has_influence = len(places) == len(rows) and (robust or block.weight == ONE)
        statistics = {name: float(x[problems].min()) for name, x in outcome.statistics.items()}
        unused = sum(map(len, members)) - used
        return Fit(
            rows,
            covariance,
            used,
            {"log_likelihood": float(outcome.peaks.value[problems].sum()), **statistics},
            {"have a weight of 0": unused} if unused else {},
            influence=influence[:, np.argsort(places)] if has_influence else None,
        )
