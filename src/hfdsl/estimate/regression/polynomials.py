"""Polynomial bases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from hfdsl.errors import ModelError
from hfdsl.support.array_types import Array

_MOST_TERMS = 2_000


@cache
def _monomials(count: int, degree: int) -> dict[tuple[int, ...], int]:
    """Each product, as the arguments that it multiplies, and its place."""
    if (size := math.comb(count + degree, degree)) > _MOST_TERMS:
        message = f"a polynomial of degree {degree} in {count} values has {size:,} terms; the limit is {_MOST_TERMS:,}"
        raise ModelError(message, hint="Lower its degree.")
    products = (x for power in range(degree + 1) for x in combinations_with_replacement(range(count), power))
    return {factors: place for place, factors in enumerate(products)}


@cache
def _derivative(count: int, degree: int, argument: int) -> Array:
    places = _monomials(count, degree)
    matrix = np.zeros((len(places), len(places)))
    for factors, place in places.items():
        if argument in factors:
            at = factors.index(argument)
            matrix[places[factors[:at] + factors[at + 1 :]], place] = factors.count(argument)
    return matrix


class Polynomial:
    """All products of the arguments up to a degree. Arguments are standardised first, which keeps the span."""

    def __init__(self, arguments: Sequence[Array], degree: int, size: int) -> None:
        self._shape = len(arguments), degree
        means = [x.sum() / size for x in arguments]
        centred = [x - mean for x, mean in zip(arguments, means, strict=True)]
        spreads = [math.sqrt(x @ x / size) for x in centred]
        self._scales = [1 / x if x > 1e-12 * abs(mean) else 0 for x, mean in zip(spreads, means, strict=True)]
        standard = [x * scale for x, scale in zip(centred, self._scales, strict=True)]
        places = _monomials(*self._shape)
        self.basis = np.ones((size, len(places)), order="F")
        for factors, place in places.items():
            if factors:
                np.multiply(self.basis[:, places[factors[:-1]]], standard[factors[-1]], self.basis[:, place])

    def derivative(self, argument: int) -> Array:
        """The basis times this matrix is its derivative in one argument."""
        return _derivative(*self._shape, argument) * self._scales[argument]
