"""The coordinates that unknowns are solved in: logs for one bound, logits for two, and levels for none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import is_text
from hfdsl.data.arrays.indexing import is_constant
from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Quantity
from hfdsl.model.ir.nodes import ZERO, Expr, Op, Ref
from hfdsl.support.array_types import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    cells: Cells
    lower: Array | None
    upper: Array | None

    @staticmethod
    def of(quantity: Quantity, economy: Economy, sign: int = 0) -> Coordinates:
        """`sign` is one that the equations imply for a variable that declares no bound."""
        bounds, evaluator = quantity.bounds, economy.evaluator(quantity.domain)
        with quantity.origin.error_location():
            lower = evaluator.compact(bounds.lower, numeric=True) if bounds.has_lower else 0.0 if sign > 0 else None
            upper = evaluator.compact(bounds.upper, numeric=True) if bounds.has_upper else 0.0 if sign < 0 else None
            if lower is not None and upper is not None and not np.all(lower < upper):
                raise ModelError(f"the bounds of `{quantity.name}` leave it no value")
        return Coordinates(economy.cells(quantity.domain), lower, upper)

    @property
    def in_levels(self) -> bool:
        return self.lower is None and self.upper is None

    def value(self, coordinate: Array, exp: Callable = np.exp, constant: Callable = np.asarray) -> Array:
        if self.lower is None:
            return coordinate if self.upper is None else constant(self.upper) - exp(coordinate)
        if self.upper is None:
            return constant(self.lower) + exp(coordinate)
        return constant(self.lower) + constant(self.upper - self.lower) / (1 + exp(-coordinate))

    def slope(self, coordinate: Array) -> Array:
        """The derivative of the value."""
        if self.in_levels:
            return np.ones_like(coordinate)
        if self.lower is None or self.upper is None:
            return np.exp(coordinate) * (-1 if self.lower is None else 1)
        return (self.upper - self.lower) / (2 + 2 * np.cosh(coordinate))

    def start(self, known: Table) -> Array:
        """Coordinates for the known values. Where none is known or allowed: the others' average, or else 1 in levels."""
        values = known.on(self.cells).values
        if is_text(values):
            raise ModelError("text cannot be solved for")
        if is_constant(values) and np.isnan(values[0]):
            return np.broadcast_to(float(self.in_levels), len(values))
        with np.errstate(all="ignore"):
            above = 0.0 if self.lower is None else np.log(values - self.lower)
            below = 0.0 if self.upper is None else np.log(self.upper - values)
            found: Array = values if self.in_levels else below if self.lower is None else above - below
        usable = np.isfinite(found)
        return np.where(usable, found, found[usable].mean() if usable.any() else float(self.in_levels))


def has_slack(quantity: Quantity) -> bool:
    return quantity.bounds.has_upper or (quantity.bounds.has_lower and quantity.bounds.lower != ZERO)


def through_slack(ref: Ref, quantity: Quantity) -> Expr:
    """The unknown in terms of its positive distance from its bound, so that `1 - tau` is seen to be positive."""
    bounds = quantity.bounds
    lower, upper = (quantity.domain.at(limit, ref.indices) for limit in (bounds.lower, bounds.upper))
    if not bounds.has_upper:
        return lower + Op("slack", ref - lower, ref)
    if not bounds.has_lower:
        return upper - Op("slack", upper - ref, ref)
    return lower + (upper - lower) * Op("slack", (ref - lower) / (upper - lower), ref)
