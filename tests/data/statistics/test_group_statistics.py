"""Statistics by group, where values or weights differ by more than a double can hold."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from extended_numbers import assert_near, draw, exact
from helpers import close

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.statistics.group_statistics import rank_in_groups, reduce_groups


@pytest.fixture(autouse=True)
def as_in_the_evaluator():
    with mpmath.workprec(200), np.errstate(all="ignore"):
        yield


def members(values, groups, size):
    return [[x for x, g in zip(values, groups, strict=True) if g == group] for group in range(size)]


def quantiles(values, level, weights, groups, size, is_relative=1):
    level, is_relative = (np.full(len(values), float(x)) for x in (level, is_relative))
    return reduce_groups("quantile", [values, level, weights, is_relative], groups, size)


def exact_quantile(values, level, weights):
    """Interpolates in the list in which each value is repeated by its weight, a multiple of the lightest."""
    pairs = sorted(zip(values, (Fraction(w) / Fraction(min(weights)) for w in weights), strict=True))
    position = Fraction(level) * (sum(w for _, w in pairs) - 1)

    def at(place):
        return next(x for k, (x, _) in enumerate(pairs) if sum(w for _, w in pairs[: k + 1]) > place)

    lower, upper = at(math.floor(position)), at(math.ceil(position))
    return lower + float(position % 1) * (upper - lower)


@pytest.mark.parametrize("size", [1, 7, 150])
@pytest.mark.parametrize(("kind", "reference"), [("sum", sum), ("prod", math.prod), ("min", min), ("max", max)])
def test_reductions_of_numbers_out_of_range(kind, reference, size):
    random = np.random.default_rng(size)
    groups = random.permutation(np.arange(2500) % size)
    # Each group has its own scale, and every other group is negative.
    scales = extended.combine(
        (-1.0) ** np.arange(size), random.integers(1100, 4000, size) * random.choice([-1, 1], size)
    )
    values = extended.multiply(scales[groups], random.lognormal(0, 3, 2500))
    expected = [reference(x) for x in members(exact(values), groups, size)]
    roundings = 2500 // size if kind in ("sum", "prod") else 0
    assert_near(reduce_groups(kind, [values], groups, size), expected, roundings)


def test_doubles_whose_sum_or_product_leaves_the_range():
    values, groups = np.array([1e308, 1e308, -1.5e308, 1e-200, 1e-200, 1e300]), np.repeat([0, 1], 3)
    close(reduce_groups("sum", [values], groups, 3), [0.5e308, 1e300, 0], 1e-15)
    close(extended.narrow(reduce_groups("prod", [values], groups, 3)), [-np.inf, 1e-100, 1], 1e-15)


@pytest.mark.parametrize("kind", ["sum", "prod", "min", "max"])
def test_zero_infinity_and_nan_among_numbers_out_of_range(kind):
    cases = [[0, -2], [0, 2], [np.inf, 2], [-np.inf, 2], [np.nan, 2], [np.inf, -np.inf], [0, 0]]
    values = extended.combine(np.append(cases, [1, 1]), np.append(np.zeros(14), [5000, 5000]))
    found = extended.narrow(reduce_groups(kind, [values], np.arange(16) // 2, 8))
    close(found[:-1], getattr(np, kind)(cases, axis=1))


def test_ranks_and_quantiles_of_numbers_out_of_range():
    values, groups = draw(np.random.default_rng(0), 60, 5000), np.arange(60) % 3
    by_group = [sorted(x) for x in members(exact(values), groups, 3)]
    ranks = [20 - by_group[g].index(x) for x, g in zip(exact(values), groups, strict=True)]
    assert rank_in_groups(values, groups).tolist() == ranks
    assert_near(quantiles(values, 0.25, np.ones(60), groups, 3), [(x[4] + 3 * x[5]) / 4 for x in by_group], 8)


@pytest.mark.parametrize("kind", ["top_share", "tail_index", "em_test"])
def test_statistics_without_units_ignore_the_scale(kind):
    x, groups, ones = np.random.default_rng(1).lognormal(size=80), np.arange(80) % 2, np.ones(80)

    def statistic(values):
        operands = [values, 0.1 * ones, ones, values] if kind == "top_share" else [values, ones]
        return reduce_groups(kind, operands, groups, 2)

    close(statistic(extended.combine(x, np.where(groups, 3000, -3000))), statistic(x), 1e-10)


@pytest.mark.parametrize("level", [0, 0.25, 0.5, 0.9, 1])
@pytest.mark.parametrize("ratio", [1, 2.0**30, 2.0**57, 2.0**80, 2.0**500])
def test_weighted_quantiles_whatever_the_ratio_of_weights(level, ratio):
    random = np.random.default_rng(2)
    groups = random.permutation(np.arange(200) % 40)
    # Even groups have both light and heavy values, and each group has its own unit.
    weights = random.choice([1, 2, 4], 200) * np.where((groups % 2 == 0) & (random.random(200) < 0.5), ratio, 1)
    values, weights = random.normal(size=200), weights * 2.0 ** random.integers(-400, 400, 40)[groups]
    pairs = zip(members(values, groups, 40), members(weights, groups, 40), strict=True)
    close(quantiles(values, level, weights, groups, 40), [exact_quantile(x, level, w) for x, w in pairs], 1e-12)


@pytest.mark.parametrize("is_relative", [0, 1])
def test_a_light_value_between_two_equally_heavy_ones_is_the_median(is_relative):
    weights, values = np.array([1e17, 1, 1e17, 1e308, 1e-300, 1e308, 1, 2, 1]), np.tile([1.0, 2, 5], 3)
    assert quantiles(values, 0.5, weights, np.arange(9) // 3, 3, is_relative).tolist() == [2, 2, 2]


def test_weights_that_are_decimals_count_as_the_whole_multiples_that_they_are():
    random = np.random.default_rng(3)
    values, repeats = random.normal(size=5000), random.integers(1, 8, 5000)
    for level in 0.1, 0.5, 0.75:
        found = quantiles(values, level, 0.1 * repeats, np.zeros(5000, int), 1)
        close(found, np.quantile(np.repeat(values, repeats), level))


def test_a_group_with_bad_weights_is_blank_and_leaves_the_others_alone():
    weights = np.array([np.inf, 1, np.nan, 1, -1, 2, 0, 0, 1, 1])
    close(quantiles(np.arange(10.0), 0.5, weights, np.arange(10) // 2, 6), [*[np.nan] * 4, 8.5, np.nan])


def test_a_huge_mass_does_not_swamp_the_top_share_of_the_next_group():
    values, masses = np.array([1.0, 3, 1, 2, 3, 4]), np.array([1e18, 1e18, 1, 1, 1, 1])
    close(
        reduce_groups("top_share", [values, np.full(6, 0.5), masses, values], np.repeat([0, 1], [2, 4]), 2), [0.75, 0.7]
    )
