"""Builds the columns of a complete polynomial in several arguments, and their derivatives."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from hfdsl.errors import ModelError
from hfdsl.support.array_types import FloatArray

# The basis is dense, and factoring it takes the rows times the square of its terms. So a mistyped degree is refused.
_MAX_TERMS = 2_000
# An argument is constant if its spread is below this share of its mean. Scaling it up would make data of its rounding.
_MIN_RELATIVE_SPREAD = 1e-12


@cache
def _monomial_columns(argument_count: int, degree: int) -> dict[tuple[int, ...], int]:
    """Maps each monomial of up to `degree` in `argument_count` arguments to its column, in order of rising degree.

    A key lists the monomial's factors: (0, 0, 1) is `x0^2 * x1`. Raises `ModelError` if there are too many monomials.
    """
    if (size := math.comb(argument_count + degree, degree)) > _MAX_TERMS:
        subject = f"a polynomial of degree {degree} in {argument_count} values"
        raise ModelError(f"{subject} has {size:,} terms; the limit is {_MAX_TERMS:,}", hint="Lower its degree.")
    monomials = (x for power in range(degree + 1) for x in combinations_with_replacement(range(argument_count), power))
    return {factors: column for column, factors in enumerate(monomials)}


@cache
def _differentiation_matrix(argument_count: int, degree: int, argument: int) -> FloatArray:
    """Returns the matrix that maps a polynomial's coefficients to those of its derivative in one argument."""
    columns = _monomial_columns(argument_count, degree)
    matrix = np.zeros((len(columns), len(columns)))
    for factors, column in columns.items():
        if argument in factors:
            first = factors.index(argument)
            matrix[columns[factors[:first] + factors[first + 1 :]], column] = factors.count(argument)
    return matrix


class PolynomialBasis:
    """All monomials of the arguments up to a degree, as the columns of `matrix`. The first is the constant.

    The arguments are standardised first, which keeps the span and improves the conditioning.
    """

    def __init__(self, arguments: Sequence[FloatArray], degree: int, row_count: int) -> None:
        self._argument_count, self._degree = len(arguments), degree
        self._scales, standardized = [], []
        for argument in arguments:
            mean = argument.sum() / row_count
            centred = argument - mean
            spread = math.sqrt(centred @ centred / row_count)
            self._scales.append(1 / spread if spread > _MIN_RELATIVE_SPREAD * abs(mean) else 0)
            standardized.append(centred * self._scales[-1])
        columns = _monomial_columns(len(arguments), degree)
        self.matrix = np.ones((row_count, len(columns)), order="F")
        for factors, column in columns.items():
            if factors:
                np.multiply(self.matrix[:, columns[factors[:-1]]], standardized[factors[-1]], self.matrix[:, column])

    def differentiation_matrix(self, argument: int) -> FloatArray:
        """Returns D such that `matrix @ D` holds the derivative of each column in `arguments[argument]`."""
        return _differentiation_matrix(self._argument_count, self._degree, argument) * self._scales[argument]
