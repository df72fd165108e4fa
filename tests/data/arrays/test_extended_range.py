"""Arithmetic beyond the range of a double, against mpmath."""

import itertools
import operator

import mpmath
import numpy as np
import pytest
from extended_numbers import assert_near, draw, exact

from hfdsl.data.arrays import extended_range as extended

SPECIAL = np.array([0.0, -0.0, 1, -1, 0.5, 2, -2, 3, -3, -2.5, np.inf, -np.inf, np.nan])


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workprec(200):
        yield


# The exponents straddle the edge of the doubles, lie far outside, and approach the limit.
@pytest.mark.parametrize("reach", [1100, 5000, 10**8])
@pytest.mark.parametrize(
    ("function", "reference"),
    [(extended.add, operator.add), (extended.multiply, operator.mul), (extended.divide, operator.truediv)],
)
def test_arithmetic_is_correctly_rounded(function, reference, reach):
    random = np.random.default_rng(reach)
    x = draw(random, 300, reach)
    # Numbers of like size are needed for a sum to be more than its larger term.
    for y in draw(random, 300, reach), extended.multiply(x, random.normal(size=300)), np.array(-3.7):
        pairs = zip(exact(x), itertools.cycle(exact(y)))
        assert_near(function(x, y), list(itertools.starmap(reference, pairs)), roundings=1)


def test_doubles_whose_result_is_out_of_range():
    x, y = np.array([1e308, 1e-300, 5e-324, 2]), np.array([1.5e308, 1e-300, 0.3, 3])
    assert_near(extended.add(x, y), [a + b for a, b in zip(exact(x), exact(y), strict=True)], roundings=1)
    assert_near(extended.multiply(x, y), [a * b for a, b in zip(exact(x), exact(y), strict=True)], roundings=1)


@pytest.mark.parametrize("reach", [3, 1100, 100_000])
@pytest.mark.parametrize("spread", [0.01, 1, 50, 500])
def test_powers_lose_no_digits(reach, spread):
    random = np.random.default_rng(reach)
    x, y = extended.absolute(draw(random, 200, reach)), random.normal(size=200) * spread
    assert_near(extended.power(x, y), [a**b for a, b in zip(exact(x), exact(y), strict=True)], roundings=8)


def test_a_huge_power_of_a_number_near_one():
    random = np.random.default_rng(0)
    x, y = 1 + random.normal(size=200) * 1e-6, random.normal(size=200) * 2e9
    # The results have up to 10,000 digits, which is one rounding for each 300.
    assert_near(extended.power(x, y), [a**b for a, b in zip(exact(x), exact(y), strict=True)], roundings=64)


@pytest.mark.parametrize("y", [-3, -2, -1, 0, 1, 2, 7])
def test_whole_powers_keep_the_sign(y):
    x = draw(np.random.default_rng(1), 100, 5000)
    assert_near(extended.power(x, np.array(float(y))), [a**y for a in exact(x)], roundings=8)


@pytest.mark.parametrize("spread", [500, 1e4, 1e6])
def test_exponentials_and_logarithms(spread):
    x = np.random.default_rng(2).normal(size=300) * spread
    x[:3] = 1e-9, -1e-9, 0
    powers = extended.exp(x)
    assert_near(powers, [mpmath.exp(a) for a in exact(x)], roundings=4)
    assert_near(extended.log(powers), [mpmath.log(a) for a in exact(powers)], roundings=4)


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.eq])
def test_comparisons(compare):
    x = extended.replace_rows(draw(np.random.default_rng(3), 40, 3000), np.arange(4), SPECIAL[[0, 2, -3, -2]])
    x = np.concatenate([x, extended.multiply(x, np.array(1 + 2e-16))])
    expected = [[compare(a, b) for b in exact(x)] for a in exact(x)]
    assert compare(*extended.comparable(x[:, None], x)).tolist() == expected


@pytest.mark.parametrize("name", ["add", "multiply", "divide", "power", "exp", "log", "negative", "absolute"])
def test_zero_infinity_and_nan_behave_as_in_numpy(name):
    reference = getattr(np, name)
    operands = [x.ravel() for x in np.meshgrid(SPECIAL, SPECIAL)][: reference.nin]
    # One huge number makes each array extended.
    padded = [extended.combine(np.append(x, 1), np.append(np.zeros(len(x)), 5000)) for x in operands]
    with np.errstate(all="ignore"):
        expected = reference(*operands)
    np.testing.assert_allclose(extended.narrow(getattr(extended, name)(*padded))[:-1], expected, rtol=1e-15)


def test_the_edges_of_the_extended_range():
    huge, tiny = extended.exp(np.array(1e3)), extended.exp(np.array(-1e3))
    assert extended.exp(np.array([1e9, -1e9, 1e308, -1e308])).tolist() == [np.inf, 0, np.inf, 0]
    assert extended.power(np.array([2, 0.5, 1, -2]), huge).tolist() == [np.inf, 0, 1, np.inf]
    assert extended.power(np.array([2.0, 0]), tiny).tolist() == [1, 0]
    assert extended.power(huge, np.array([1e300, -1e300, np.inf, 0])).tolist() == [np.inf, 0, np.inf, 1]
    assert np.isnan(extended.power(extended.negative(huge), np.array(0.5)))
    assert extended.multiply(huge, np.array(0.0)) == 0 and extended.multiply(tiny, np.array(np.inf)) == np.inf
    assert (extended.narrow(huge), extended.narrow(tiny)) == (np.inf, 0)
