"""Maximises the likelihood of a finite mixture from many starts: by EM for normal classes, and else by Newton's method.

A *class* is one component of the mixture. A *problem* is an independent part of the likelihood, such as that of one
industry. An array `by_start` holds the log-likelihood that each start reached, and has the shape (problems, starts).
"""

import numpy as np

from hfdsl.data.statistics.normal_em import EM_TOLERANCE, VARIANCE
from hfdsl.estimate.common.sample import start_count
from hfdsl.model.ir.nodes import Expr
from hfdsl.support.array_types import FloatArray
from .batched_newton import LocalMaxima
from .likelihood import GlobalMaxima, SeparableLikelihood
from .normals import MIN_VARIANCE, NormalMixture, match_normal_mixture

# Time grows in proportion. Twenty starts miss a maximum that attracts a fifth of them about once in a hundred times.
_DEFAULT_STARTS = 20
_NO_MAXIMUM = (
    "no start reached a peak; try more, and if a class can shrink onto one value, give its spread a floor above 0"
)


def fit_mixture(likelihood: SeparableLikelihood, class_log_densities: list[Expr]) -> GlobalMaxima:
    """Returns each problem's highest maximum. `class_log_densities` has the log of each class's weighted density."""
    count, centre = start_count(likelihood.economy, likelihood.estimation, _DEFAULT_STARTS), likelihood.start
    form = match_normal_mixture(likelihood, class_log_densities)
    if form and (mixture := NormalMixture(likelihood, form)).suits_em:
        best, by_start, is_cut_off = _search_by_em(likelihood, mixture, count)
        if not is_cut_off:
            return _summarize_starts(likelihood, best, by_start)
        centre = best.point
    return _summarize_starts(likelihood, *_search_by_newton(likelihood, centre, count))


def _tie_tolerance(likelihood: SeparableLikelihood) -> FloatArray:
    """Returns, for each problem, the difference in log-likelihood below which two starts reached the same maximum."""
    # EM stops short of its maximum, by many times its last gain.
    return 1e-4 + 100 * EM_TOLERANCE * likelihood.sample_sizes


def _summarize_starts(likelihood: SeparableLikelihood, best: LocalMaxima, by_start: FloatArray) -> GlobalMaxima:
    """Wraps the `best` maxima as the search's result, with a count of the starts that tied for each highest value."""
    highest = by_start.max(axis=1)
    starts_at_best = (by_start >= (highest - _tie_tolerance(likelihood))[:, None]).sum(axis=1)
    statistics = {"starts": np.full(len(highest), by_start.shape[1]), "starts_at_best": starts_at_best}
    is_solved = np.isfinite(highest + likelihood.log_likelihoods(best))
    return GlobalMaxima(best, is_solved, _NO_MAXIMUM, statistics, np.zeros(best.point.shape, bool))


def _search_by_em(
    likelihood: SeparableLikelihood, mixture: NormalMixture, count: int
) -> tuple[LocalMaxima, FloatArray, bool]:
    """Runs EM from `count` starts, and refines the best result of each problem by Newton's method.

    Returns the refined maxima, the array `by_start`, and a flag. The flag is true if, in some problem, no allowed freed
    values reproduce EM's best classes. That happens under a bound that ties several classes together, which EM does not
    know of.
    """
    ends, by_start = mixture.run_em(count)
    best = likelihood.maximize(mixture.best_point(ends, by_start))
    # Newton's method tells a class that is only narrow from one that shrinks without end.
    is_narrow = np.any(ends[:, :, VARIANCE] <= MIN_VARIANCE, axis=-1)
    is_degenerate = is_narrow & np.isinf(likelihood.log_likelihoods(best))[:, None]
    if is_degenerate.any():
        by_start = np.where(is_degenerate, -np.inf, by_start)
        best = likelihood.maximize(mixture.best_point(ends, by_start))
    falls_short = mixture.em_log_likelihoods(best.point) < by_start.max(axis=1) - _tie_tolerance(likelihood)
    is_best_narrow = is_narrow[np.arange(len(by_start)), by_start.argmax(axis=1)]
    return best, by_start, bool(np.any(falls_short & ~is_best_narrow))


def _search_by_newton(
    likelihood: SeparableLikelihood, centre: FloatArray, count: int
) -> tuple[LocalMaxima, FloatArray]:
    """Runs Newton's method from `centre` and from `count - 1` random points. Returns the best maxima and `by_start`.

    Most random points are drawn around the best point so far. Their spread is the standard error that each value would
    have in a sample of one observation.
    """
    draws = np.random.default_rng(likelihood.economy.seed).normal(size=(count - 1, centre.shape[1]))
    best = likelihood.maximize(centre)
    reached = [likelihood.log_likelihoods(best)]
    # The draws go to the values in the order in which they are freed, not in that of the formula's terms.
    for number, draw in enumerate(draws[:, np.argsort(np.argsort(likelihood.positions[0]))]):
        # Every third start is about the declared values, in case the best so far has lost a class.
        if number % 3 == 2:
            origin, spread = likelihood.start, 1 + np.abs(likelihood.start)
        else:
            single_errors = np.sqrt(likelihood.sample_sizes[:, None] / np.abs(np.einsum("pii->pi", best.hessian)))
            origin, spread = best.point, np.fmin(single_errors, 1 + np.abs(best.point))
        move = draw * spread
        distance_to_bound = np.where(move > 0, likelihood.upper - origin, origin - likelihood.lower)
        # The division shrinks the move so that it always stops short of the bound.
        maxima = likelihood.maximize(origin + move / (1 + np.abs(move) / distance_to_bound))
        reached.append(likelihood.log_likelihoods(maxima))
        best = best.with_replaced(reached[-1] > np.max(reached[:-1], axis=0), maxima)
    return best, np.column_stack(reached)
