"""The functions that kernels can hold, as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import casadi

from hfdsl.compile.graph.graph import LOG_ZERO, Scalar
from hfdsl.data.evaluation.operations import COMPARISONS
from hfdsl.model.ir.ces import NEAR_ZERO
from .special_functions import bivariate_normal, exprel


def log_sum_exp(logs: list[Scalar]) -> Scalar:
    if len(logs) <= 1:
        return logs[0] if logs else casadi.SX(LOG_ZERO)
    largest = reduce(casadi.fmax, logs)
    return largest + casadi.log(sum(casadi.exp(log - largest) for log in logs))


def _log_gamma(x: Scalar) -> Scalar:
    """Stirling's series, after a shift that makes it exact to rounding for any positive argument."""
    shift, z = 12, x + 12
    series = sum(c / z ** (2 * k + 1) for k, c in enumerate((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)))
    return (
        (z - 0.5) * casadi.log(z)
        - z
        + math.log(2 * math.pi) / 2
        + series
        - sum(casadi.log(x + k) for k in range(shift))
    )


def _log_ndtr(x: Scalar) -> Scalar:
    """Far in the lower tail `erf` has no digits left, and Laplace's continued fraction takes over."""
    depth, fraction = -casadi.fmin(x, -3), 0
    for n in range(50, 0, -1):
        fraction = n / (depth + fraction)
    far = -(depth**2) / 2 - math.log(2 * math.pi) / 2 - casadi.log(depth + fraction)
    return casadi.if_else(x < -3.5, far, casadi.log(_ndtr(casadi.fmax(x, -4))))


def _ndtr(x: Scalar) -> Scalar:
    return (1 + casadi.erf(x / math.sqrt(2))) / 2


def _exprel(z: Scalar, order: Scalar | int) -> Scalar:
    return exprel(z, int(order), casadi, casadi.if_else)


FUNCTIONS: dict[str, Callable] = {
    **COMPARISONS,
    **{name: getattr(casadi, name) for name in ("erf", "sin", "cos", "tanh", "floor", "ceil")},
    "and": lambda *parts: reduce(casadi.logic_and, parts),
    "or": lambda *parts: reduce(casadi.logic_or, parts),
    "not": casadi.logic_not,
    "if": casadi.if_else,
    "kept": lambda x: x,
    "ndtr": lambda x: casadi.exp(_log_ndtr(x)),
    "log_ndtr": _log_ndtr,
    "ndtr2": lambda h, k, r: bivariate_normal(h, k, r, casadi, lambda x: casadi.exp(_log_ndtr(x))),
    "ndtri": lambda u: math.sqrt(2) * casadi.erfinv(2 * u - 1),
    "near_zero": lambda rho: casadi.fabs(rho) < NEAR_ZERO,
    "is_nonzero": lambda x: x != 0,
    "boxcox": lambda x, rho: casadi.log(x) * _exprel(rho * casadi.log(x), 0),
    "exprel": _exprel,
    "gammaln": _log_gamma,
    "gamma": lambda x: casadi.exp(_log_gamma(x)),
}
