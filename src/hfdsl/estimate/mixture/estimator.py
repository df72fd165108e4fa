"""Recognises a likelihood with kinks or a finite mixture, runs its global search, and builds the estimates."""

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.estimate.common.covariance import SymmetricInverse, invert_symmetric, sum_outer_products
from hfdsl.estimate.common.estimates import AT_BOUND, FAILED, NOT_IDENTIFIED, Estimates, GroupFit
from hfdsl.estimate.common.groups import check_some_group_fitted
from hfdsl.estimate.common.parameters import with_freed_values
from hfdsl.estimate.common.sample import cluster_codes
from hfdsl.model.ir.estimation import Criterion
from hfdsl.model.ir.nodes import ONE
from .finite_mixture import fit_mixture
from .likelihood import GlobalMaxima, SeparableLikelihood
from .log_density import LogDensity
from .profile import find_likelihood_kinks, fit_profile

_AT_KINK = "at a kink"


@np.errstate(all="ignore")
def try_global_search(economy: Economy, estimation: Criterion) -> Estimates | None:
    """Returns the maximum likelihood estimates of a finite mixture, or of a likelihood with kinks in one freed value.

    Returns None for any other likelihood, which is left to the general estimator. Raises `SolveError` if every group
    fails.
    """
    if (density := LogDensity.try_build(economy, estimation)) is None:
        return None
    comparisons, class_log_densities = density.comparisons(), density.class_log_densities()
    likelihood = SeparableLikelihood.try_build(density) if comparisons or class_log_densities else None
    if likelihood is None:
        return None
    if kinks := find_likelihood_kinks(likelihood, comparisons):
        return _build_estimates(likelihood, fit_profile(likelihood, kinks))
    return _build_estimates(likelihood, fit_mixture(likelihood, class_log_densities)) if class_log_densities else None


def _build_estimates(likelihood: SeparableLikelihood, maxima: GlobalMaxima) -> Estimates:
    """Converts the `maxima` of a global search to the block's estimates and standard errors.

    A group that failed gets NaN values. Raises `SolveError` if every group failed.
    """
    economy, block, freed, best = likelihood.economy, likelihood.estimation, likelihood.density.freed, maxima.best
    at_bound = best.pushes_on_bound & likelihood.is_at_bound(best.point)
    inverses = list(map(invert_symmetric, -best.hessian, at_bound | maxima.at_kink))
    # A freed value that no observation reads stays as declared.
    values, statuses = likelihood.declared.copy(), np.full(len(likelihood.declared), NOT_IDENTIFIED, object)
    masks = at_bound, maxima.at_kink, np.array([inverse.unidentified for inverse in inverses])
    values[likelihood.positions] = best.point
    statuses[likelihood.positions] = np.select(masks, (AT_BOUND, _AT_KINK, NOT_IDENTIFIED), "")
    builder = _GroupFitBuilder(likelihood, maxima, inverses)
    fits = [builder.build_fit(group) for group in range(economy.frame(block.groups).size)]
    check_some_group_fitted(economy, block, fits)
    for fit in fits:
        if fit.failure:
            values[fit.positions], statuses[fit.positions] = np.nan, FAILED
    return Estimates(block, with_freed_values(economy, freed, values), freed, values, list(statuses), fits)


class _GroupFitBuilder:
    """Builds the fit of each group of a block from the maxima of the group's problems.

    A *problem* is a part of the likelihood that shares no observation or freed value with the rest. `inverses` has each
    problem's inverse information matrix.
    """

    def __init__(self, likelihood: SeparableLikelihood, maxima: GlobalMaxima, inverses: list[SymmetricInverse]) -> None:
        self._likelihood, self._maxima, self._inverses = likelihood, maxima, inverses
        self._scores = likelihood.scores(maxima.best.point)
        self._clusters = cluster_codes(likelihood.economy, likelihood.estimation)

    def build_fit(self, group: int) -> GroupFit:
        """Returns the fit of the group numbered `group`. It is a failed fit if any of the group's problems failed.

        The covariance is block diagonal. Each problem's block is its inverse information matrix, or Huber and White's
        sandwich if the errors are robust.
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
