"""Applies the functions in the table of operators to numbers that may be out of the range of a double."""

from collections.abc import Callable

import numpy as np

from hfdsl.data.arrays import extended_range as extended
from hfdsl.model.ir.nodes import OPAQUE
from hfdsl.model.operators.table import numpy_function
from hfdsl.support.array_types import Array


def apply_function(name: str, *operands: Array) -> Array:
    """Returns the named operator's values. Extended operands are rounded to doubles, unless it has a rule for them."""
    if name in _EXTENDED_RULES and any(map(extended.is_extended, operands)):
        return _EXTENDED_RULES[name](*operands)
    return numpy_function(name)(*map(extended.narrow, operands))


def _boxcox(x: Array, rho: Array) -> Array:
    """Returns the Box-Cox transform (x^rho - 1) / rho, which is log x at rho = 0."""
    logs, rho = extended.log(x), extended.narrow(rho)
    return np.where(rho == 0, logs, np.expm1(rho * logs) / rho)


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    """Returns `x`, limited to the interval from `lower` to `upper`."""
    x = extended.where(np.less(*extended.comparable(x, lower)), lower, x)
    return extended.where(np.greater(*extended.comparable(x, upper)), upper, x)


def _identity_if_tiny(function: np.ufunc) -> Callable[[Array], Array]:
    """Returns the rule for a function that passes through zero with a slope of 1."""
    return lambda x: extended.where(np.abs(extended.narrow(x)) < np.finfo(float).tiny, x, function(extended.narrow(x)))


def _identity_if_huge(rounding: np.ufunc) -> Callable[[Array], Array]:
    """Returns the rule for a function that rounds to a whole number, which any huge number is."""
    return lambda x: extended.where(np.isinf(extended.narrow(x)), x, rounding(extended.clamp(x)))


_EXTENDED_RULES: dict[str, Callable[..., Array]] = {
    OPAQUE: lambda x: x,
    "abs": extended.absolute,
    "boxcox": _boxcox,
    "clip": _clip,
    "is_nonzero": lambda x: 1.0 * (extended.unscaled(x) != 0),
    "isfinite": lambda x: np.isfinite(extended.unscaled(x)),
    "sin": _identity_if_tiny(np.sin),
    "tanh": _identity_if_tiny(np.tanh),
    "floor": _identity_if_huge(np.floor),
    "ceil": _identity_if_huge(np.ceil),
}
