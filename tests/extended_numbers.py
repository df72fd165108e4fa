"""Draws numbers beyond the range of a double, and compares them with mpmath's."""

import mpmath
import numpy as np

from hfdsl.data.arrays import extended_range as extended


def draw(random, count, reach):
    """Numbers of both signs, whose binary exponents go up to `reach` in size."""
    return extended.combine(random.normal(size=count), random.integers(-reach, reach, count))


def exact(values):
    return [mpmath.ldexp(float(m), int(e)) for m, e in zip(*extended.split(np.atleast_1d(values)), strict=True)]


def assert_near(values, expected, roundings):
    for actual, wanted in zip(exact(values), expected, strict=True):
        assert actual == wanted or abs(actual - wanted) <= roundings * abs(wanted) / 2**53, (actual, wanted)
