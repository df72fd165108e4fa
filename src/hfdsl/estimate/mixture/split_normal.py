"""Computes the profile likelihood of a split (two-piece) normal with a free share below its mode, in closed form.

Given the mode, each side is a half normal. So cumulative sums over the sorted data give the maximum for every mode.
"""

from itertools import permutations

import numpy as np

from hfdsl.model.ir.distributions import split_normal
from hfdsl.model.ir.nodes import is_op
from hfdsl.support.array_types import FloatArray, IntArray
from .likelihood import SeparableLikelihood

# A standard deviation below this share of the data's range is taken for 0. It belongs to a side that holds one value,
# whose likelihood has no upper limit.
_MIN_RELATIVE_SPREAD = 1e-9


def split_normal_profile(
    likelihood: SeparableLikelihood, column: int, endpoints: list[FloatArray]
) -> list[tuple[FloatArray, FloatArray]] | None:
    """Returns each problem's profile, or None unless the likelihood is a split normal with all four parameters freed.

    Args:
        column: The column of a point that determines the mode.
        endpoints: For each problem, the values of that column at which the profile is wanted.

    Returns:
        For each problem, the log-likelihood less a constant at each endpoint, and the points (endpoints, 4) there.
    """
    density = likelihood.density
    formula, refs = density.formula, density.refs
    if len(refs) != 4 or not is_op(formula, "if") or not is_op(formula.operands[0], "<"):
        return None
    variate, mode = formula.operands[0].operands
    # Finds the columns of the two standard deviations and of the share, by building the density in every order.
    orders = permutations(x for x in range(4) if x != column)
    matches = (x for x in orders if split_normal(mode, *(refs[n] for n in x)).logpdf(variate) == formula)
    shape_columns = list(next(matches, ()))
    if not shape_columns or density.depends_on_unknowns(variate) or likelihood.varies_by_row(mode):
        return None
    counts = list(map(len, endpoints))
    problems, cuts = np.repeat(np.arange(len(endpoints)), counts), np.cumsum(counts)[:-1]
    all_points = likelihood.start[problems]
    all_points[:, column] = np.concatenate(endpoints)
    all_modes = density.compile([mode], 0, likelihood.first_rows[problems])(all_points)[0]
    values, profiles = density.evaluator.numbers(variate), []
    for problem, (modes, points) in enumerate(zip(np.split(all_modes, cuts), np.split(all_points, cuts), strict=True)):
        rows = likelihood.problem_rows[problem]
        rows = rows[np.argsort(values[rows])]
        bounds = likelihood.lower[problem, shape_columns], likelihood.upper[problem, shape_columns]
        log_likelihoods, parameters = _fit_at_modes(values[rows], likelihood.weights[rows], modes, *bounds)
        points[:, shape_columns] = parameters
        profiles.append((log_likelihoods, points))
    return profiles


def _fit_at_modes(
    values: FloatArray, weights: FloatArray, modes: FloatArray, lower: FloatArray, upper: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Fits a split normal to the sorted `values` at each of the `modes`. Returns log-likelihoods and parameters.

    The parameters have a row for each mode. Their three columns are the standard deviation below the mode, that above
    it, and the share below it. `lower` and `upper` bound those three. The log-likelihood is -inf where a standard
    deviation is as good as 0.
    """
    rows_below, data_range = np.searchsorted(values, modes), values[-1] - values[0]
    # Each side is summed from its own end, which keeps the digits of a side with few values.
    below = _sum_squares_about_modes(values, weights, modes, rows_below)
    above = _sum_squares_about_modes(values[::-1], weights[::-1], modes, len(values) - rows_below)
    spreads = [np.where(count > 0, np.sqrt(squares / count), data_range) for count, squares in (below, above)]
    parameters = np.clip(np.column_stack([*spreads, below[0] / weights.sum()]), lower, upper)
    sd_below, sd_above, share_below = parameters.T
    log_likelihoods = sum(
        np.where(count > 0, count * np.log(share / sd) - squares / (2 * sd**2), 0)
        for (count, squares), sd, share in ((below, sd_below, share_below), (above, sd_above, 1 - share_below))
    )
    is_proper = np.isfinite(log_likelihoods) & (np.minimum(sd_below, sd_above) > _MIN_RELATIVE_SPREAD * data_range)
    return np.where(is_proper, log_likelihoods, -np.inf), parameters


def _sum_squares_about_modes(
    values: FloatArray, weights: FloatArray, modes: FloatArray, lengths: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Returns, for each mode, the total weight of the values on one side, and their weighted sum of squares about it.

    The values on that side of `modes[i]` are `values[: lengths[i]]`.
    """
    offsets, mode_offsets = values - values[0], modes - values[0]
    count, total, squares = (np.append(0, np.cumsum(weights * offsets**power))[lengths] for power in range(3))
    return count, np.maximum(squares - 2 * mode_offsets * total + mode_offsets**2 * count, 0)
