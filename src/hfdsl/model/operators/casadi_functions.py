"""Special functions that CasADi lacks, written in its elementary operations so that it can differentiate them."""

import math
from collections.abc import Callable
from functools import cache, wraps

import casadi
from casadi import SX

from .special_functions import exprel_derivative, sheppard_integral

# B(2k) / (2k (2k - 1)) for k = 1 to 5, where B are the Bernoulli numbers.
_STIRLING_COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# From this argument on, those five terms of Stirling's series are exact to rounding.
_STIRLING_SHIFT = 12
# Below this score, 1 + erf has lost more than three digits to cancellation.
_LOWER_TAIL = -3.5
# Enough for the continued fraction to reach rounding error at `_LOWER_TAIL`, where it converges most slowly.
_FRACTION_DEPTH = 50


def _built_once(build: Callable[..., SX]) -> Callable[..., SX]:
    """Makes `build` run once, on symbols. CasADi then copies its many operations for each call, far faster."""

    @cache
    def function(count: int) -> casadi.Function:
        symbols = [SX.sym(f"x{number}") for number in range(count)]
        return casadi.Function(build.__name__, symbols, [build(*symbols)])

    @wraps(build)
    def call(*arguments: SX) -> SX:
        return function(len(arguments)).call(list(map(SX, arguments)), True, False)[0]

    return call


@_built_once
def log_gamma(x: SX) -> SX:
    """Returns log Gamma(x) for any positive `x`.

    Stirling's series is evaluated at `x + _STIRLING_SHIFT`, where it is accurate. The recurrence Gamma(x + 1) = x
    Gamma(x) then leads back to `x`.
    """
    z = x + _STIRLING_SHIFT
    series = sum(coefficient / z ** (2 * k + 1) for k, coefficient in enumerate(_STIRLING_COEFFICIENTS))
    shifted = (z - 0.5) * casadi.log(z) - z + math.log(2 * math.pi) / 2 + series
    return shifted - sum(casadi.log(x + k) for k in range(_STIRLING_SHIFT))


@_built_once
def log_normal_cdf(x: SX) -> SX:
    """Returns the log of the standard normal CDF: from `erf`, or in the lower tail by Laplace's continued fraction."""
    # Each branch is clamped just past the switch, so that the one not taken has a finite value and derivative.
    distance = -casadi.fmin(x, _LOWER_TAIL + 0.5)
    fraction: SX | int = 0
    for n in range(_FRACTION_DEPTH, 0, -1):
        fraction = n / (distance + fraction)
    tail = -(distance**2) / 2 - math.log(2 * math.pi) / 2 - casadi.log(distance + fraction)
    body = casadi.log((1 + casadi.erf(casadi.fmax(x, _LOWER_TAIL - 0.5) / math.sqrt(2))) / 2)
    return casadi.if_else(x < _LOWER_TAIL, tail, body)


def normal_cdf(x: SX) -> SX:
    """Returns the standard normal CDF, with full relative precision in the lower tail."""
    return casadi.exp(log_normal_cdf(x))


@_built_once
def bivariate_normal_cdf(h: SX, k: SX, correlation: SX) -> SX:
    """Returns P(X < h, Y < k) for standard normal X and Y with that correlation."""
    return sheppard_integral(h, k, correlation, casadi, normal_cdf)


def exprel(z: SX, order: SX | int) -> SX:
    """Returns the `order`-th derivative of (e^z - 1) / z. `order` must be a constant, and 0 gives the function."""
    return exprel_derivative(z, int(order), casadi, casadi.if_else)
