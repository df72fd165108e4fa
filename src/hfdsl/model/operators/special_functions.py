"""Special functions on NumPy arrays, and Gauss quadrature rules. SciPy is imported only when a model needs it."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TypeVar

import casadi
import numpy as np

from hfdsl.support.array_types import Array, FloatArray

_Values = TypeVar("_Values", Array, casadi.SX)

# The standard normal tail beyond this underflows a double.
_LARGEST_SCORE = 38
# The rule is fixed, not adaptive, so that CasADi can differentiate it; it must serve correlations near 1 too.
_ANGLE_NODES = 64
# For |z| < 1 the next term of the Taylor series is below 1 / 20!, which is under rounding error.
_SERIES_TERMS = 20


@cache
def nodes_and_weights(kind: str, count: int) -> FloatArray:
    """Returns the Gauss quadrature rule with `count` nodes for the expectation over one random draw.

    `kind` is "legendre" for a uniform draw on (0, 1), "hermite" for a standard normal one, or "laguerre" for a standard
    exponential one. The result has the shape (2, count): the nodes, and then weights that add up to one.
    """
    rules = {
        "legendre": np.polynomial.legendre.leggauss,
        "hermite": np.polynomial.hermite_e.hermegauss,
        "laguerre": np.polynomial.laguerre.laggauss,
    }
    nodes, weights = rules[kind](count)
    return np.array([(nodes + 1) / 2 if kind == "legendre" else nodes, weights / weights.sum()])


def scipy_special(name: str) -> Callable[..., FloatArray]:
    """Returns a wrapper for the function `name` of `scipy.special`. The slow import waits until the first call."""

    def evaluate(*values: Array) -> FloatArray:
        import scipy.special

        return getattr(scipy.special, name)(*(np.asarray(value, float) for value in values))

    return evaluate


def binomial_quantile(level: Array, trials: Array, probability: Array) -> FloatArray:
    """Returns the inverse CDF of the binomial distribution."""
    from scipy.stats import binom

    return np.asarray(binom.ppf(level.astype(float), trials.astype(float), probability.astype(float)))


def boxcox(x: Array, rho: Array) -> Array:
    """Returns the Box-Cox transform (x^rho - 1) / rho, which is log x at rho = 0."""
    logs = np.log(x)
    return np.where(rho == 0, logs, np.expm1(rho * logs) / rho)


def bivariate_normal_cdf(h: Array, k: Array, correlation: Array) -> FloatArray:
    """Returns P(X < h, Y < k) for standard normal X and Y with that correlation."""
    h, k, correlation = (np.asarray(value, float) for value in (h, k, correlation))
    return np.maximum(sheppard_integral(h, k, correlation, np, scipy_special("ndtr")), 0)


def exprel(z: Array, order: Array | int) -> Array:
    """Returns the `order`-th derivative of (e^z - 1) / z. `order` is a scalar, and 0 gives the function itself."""
    return exprel_derivative(z, int(order), np, np.where)


def sheppard_integral(
    h: _Values, k: _Values, correlation: _Values, library: ModuleType, normal_cdf: Callable[[_Values], _Values]
) -> _Values:
    """Returns P(X < h, Y < k) for standard normal X and Y with this `correlation`, by Sheppard's formula.

    The formula is the product of the two marginal CDFs, plus an integral over the angles from 0 to asin(correlation).
    `library` is the module `numpy` or `casadi`, and `normal_cdf` is the standard normal CDF for that library's values.
    """
    largest_angle = library.asin(library.fmin(library.fmax(correlation, -1 + 1e-15), 1 - 1e-15))
    h, k = (library.fmin(library.fmax(x, -_LARGEST_SCORE), _LARGEST_SCORE) for x in (h, k))
    total = 0
    for node, weight in nodes_and_weights("legendre", _ANGLE_NODES).T:
        # The nodes crowd towards the end, where the integrand turns sharply if the correlation is near 1.
        angle = largest_angle * (1 - node**4)
        exponent = -(((h - k * library.sin(angle)) / library.cos(angle)) ** 2 + k**2) / 2
        total += 4 * node**3 * weight * library.exp(exponent)
    return normal_cdf(h) * normal_cdf(k) + largest_angle * total / (2 * math.pi)


def exprel_derivative(z: _Values, order: int, library: ModuleType, where: Callable[..., _Values]) -> _Values:
    """Returns the `order`-th derivative of (e^z - 1) / z, which is the integral of t^order e^(zt) from 0 to 1.

    It is computed by a Taylor series for |z| < 1, and by integration by parts elsewhere. `library` is the module
    `numpy` or `casadi`, and `where(test, a, b)` is that library's elementwise choice between two values.
    """
    is_small = library.fabs(z) < 1
    # Each branch gets a harmless argument where it is not taken, so that it yields no NaN or infinity.
    small, large = where(is_small, z, 0), where(is_small, 1, z)
    series: _Values | float = 0
    for k in reversed(range(_SERIES_TERMS)):
        series = series * small + 1 / (math.factorial(k) * (order + k + 1))
    closed_form = library.expm1(large) / large
    for n in range(1, order + 1):
        closed_form = (library.exp(large) - n * closed_form) / large
    return where(is_small, series, closed_form)
