"""Special functions and quadrature nodes. SciPy is imported when one is first called."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from hfdsl.support.array_types import Array


@cache
def nodes_and_weights(kind: str, count: int) -> Array:
    """Gauss rules for a uniform, a standard normal or an exponential draw. The weights add up to one."""
    polynomials = np.polynomial
    rule = {
        "legendre": polynomials.legendre.leggauss,
        "hermite": polynomials.hermite_e.hermegauss,
        "laguerre": polynomials.laguerre.laggauss,
    }
    nodes, weights = rule[kind](count)
    return np.array([(nodes + 1) / 2 if kind == "legendre" else nodes, weights / weights.sum()])


def bivariate_normal(h: Any, k: Any, r: Any, library: Any, ndtr: Callable) -> Any:
    """P(X < h, Y < k) at correlation r, by Sheppard's integral over an angle. `library` is NumPy or CasADi."""
    angle, total = library.asin(library.fmin(library.fmax(r, -1 + 1e-15), 1 - 1e-15)), 0
    h, k = (library.fmin(library.fmax(x, -38), 38) for x in (h, k))
    for node, weight in nodes_and_weights("legendre", 64).T:
        # The nodes crowd towards the end, where the integrand turns sharply if the correlation is near 1.
        turn = angle * (1 - node**4)
        total += (
            4 * node**3 * weight * library.exp(-(((h - k * library.sin(turn)) / library.cos(turn)) ** 2 + k**2) / 2)
        )
    return ndtr(h) * ndtr(k) + angle * total / (2 * math.pi)


def exprel(z: Any, order: int, library: Any, where: Callable) -> Any:
    """That derivative of (e^z - 1) / z, which is the integral of t^order e^(zt) from 0 to 1. `library` is NumPy or CasADi."""
    is_small = library.fabs(z) < 1
    small, large, series = where(is_small, z, 0), where(is_small, 1, z), 0
    for k in range(19, -1, -1):
        series = series * small + 1 / (math.factorial(k) * (order + k + 1))
    closed = library.expm1(large) / large
    for n in range(1, order + 1):
        closed = (library.exp(large) - n * closed) / large
    return where(is_small, series, closed)


def special_function(name: str) -> Callable:
    if name == "binomial_quantile":
        return lambda *values: import_module("scipy.stats").binom.ppf(*values)
    if name == "ndtr2":
        return lambda *values: np.maximum(bivariate_normal(*values, np, special_function("ndtr")), 0)  # type: ignore[call-arg]
    return lambda *values: getattr(import_module("scipy.special"), name)(*values)
