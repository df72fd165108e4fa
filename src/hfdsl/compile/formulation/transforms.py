"""Maps bounded unknowns to unconstrained coordinates: logs for one bound, logits for two, and levels for none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import is_broadcast
from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.arrays.values import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ZERO, Expr, Op, Ref
from hfdsl.model.ir.statements import Quantity
from hfdsl.support.array_types import FloatArray

_Vector = TypeVar("_Vector", FloatArray, casadi.MX)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The change of variables between an unknown's values and the unconstrained coordinates that solvers move.

    The coordinate is `log(value - lower)` or `log(upper - value)` with one bound, the difference of the two with both,
    and the value itself with neither. Each bound has a value for each cell or one for all, or is None if it is absent.
    """

    cells: Cells
    lower: FloatArray | float | None
    upper: FloatArray | float | None

    @staticmethod
    def of(quantity: Quantity, economy: Economy, sign: int = 0) -> Coordinates:
        """Returns the change of variables for `quantity`, with its bounds evaluated in `economy`.

        `sign` is the sign that the equations force on the quantity, or 0. A positive sign adds a lower bound of zero
        and a negative sign an upper one, unless a bound is declared on that side.

        Raises:
            ModelError: In some cell the lower bound is not below the upper.
        """
        key = "coordinates", quantity.domain, quantity.bounds, sign
        return economy.memoize(key, lambda: Coordinates._evaluate(quantity, economy, sign))

    @staticmethod
    def _evaluate(quantity: Quantity, economy: Economy, sign: int) -> Coordinates:
        bounds, evaluator = quantity.bounds, economy.evaluator(quantity.domain)
        implied_lower, implied_upper = 0.0 if sign > 0 else None, 0.0 if sign < 0 else None
        with quantity.origin.error_location():
            lower = evaluator.compact_values(bounds.lower, numeric=True) if bounds.has_lower else implied_lower
            upper = evaluator.compact_values(bounds.upper, numeric=True) if bounds.has_upper else implied_upper
            if lower is not None and upper is not None and not np.all(lower < upper):
                raise ModelError(f"the bounds of `{quantity.name}` leave it no value")
        return Coordinates(economy.cells(quantity.domain), lower, upper)

    @property
    def in_levels(self) -> bool:
        """Whether the coordinate is the value itself."""
        return self.lower is None and self.upper is None

    def to_values(
        self, coordinate: _Vector, exp: Callable[..., Any] = np.exp, constant: Callable[..., Any] = np.asarray
    ) -> _Vector:
        """Returns the unknown's value in each cell, given each cell's unconstrained `coordinate`.

        `exp` is the exponential function, and `constant` converts a bound to a type that can be added to `coordinate`.
        The defaults suit NumPy arrays. For a CasADi expression, pass `casadi.exp` and `casadi.DM`.
        """
        if self.lower is None:
            return coordinate if self.upper is None else constant(self.upper) - exp(coordinate)
        if self.upper is None:
            return constant(self.lower) + exp(coordinate)
        return constant(self.lower) + constant(self.upper - self.lower) / (1 + exp(-coordinate))

    def derivative(self, coordinate: FloatArray) -> FloatArray:
        """Returns the derivative of each value with respect to its coordinate."""
        if self.in_levels:
            return np.ones_like(coordinate)
        if self.lower is None or self.upper is None:
            return np.exp(coordinate) * (-1 if self.lower is None else 1)
        return (self.upper - self.lower) / (2 + 2 * np.cosh(coordinate))

    def starting_coordinates(self, known: Table) -> FloatArray:
        """Returns a starting coordinate for each cell, from the `known` values.

        A cell whose value is missing, or not strictly within its bounds, gets the mean coordinate of the others. If no
        cell has a usable value, the coordinate is 1 in levels and 0 otherwise, so that a positive unknown starts at 1.
        """
        values, default = known.on(self.cells).values, float(self.in_levels)
        if is_text(values):
            raise ModelError("text cannot be solved for")
        if is_broadcast(values) and np.isnan(values[0]):
            return np.broadcast_to(default, len(values))
        with np.errstate(all="ignore"):
            if self.lower is None:
                coordinates = values if self.upper is None else np.log(self.upper - values)
            else:
                coordinates = np.log(values - self.lower) - (0.0 if self.upper is None else np.log(self.upper - values))
        usable = np.isfinite(coordinates)
        if usable.all():
            return coordinates
        return np.where(usable, coordinates, coordinates[usable].mean() if usable.any() else default)


def needs_slack_form(quantity: Quantity) -> bool:
    """Returns whether `quantity` has an upper bound, or a lower bound other than zero.

    References to such an unknown are rewritten in terms of its slack, which is its distance from the bound.
    """
    return quantity.bounds.has_upper or (quantity.bounds.has_lower and quantity.bounds.lower != ZERO)


def to_slack_form(ref: Ref, quantity: Quantity) -> Expr:
    """Rewrites a reference to a bounded unknown in terms of its slack, the positive distance from its bound.

    With `tau < 1`, `1 - tau` then simplifies to the slack, and is seen to be positive. Between two bounds, the slack is
    the share of the way from the lower to the upper.
    """
    bounds = quantity.bounds
    lower, upper = (quantity.domain.instantiate(limit, ref.indices) for limit in (bounds.lower, bounds.upper))
    if not bounds.has_upper:
        return lower + Op("slack", ref - lower, ref)
    if not bounds.has_lower:
        return upper - Op("slack", upper - ref, ref)
    return lower + (upper - lower) * Op("slack", (ref - lower) / (upper - lower), ref)
