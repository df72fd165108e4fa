"""Keeps values that overflow a double, such as a large price to the power of -50, on a tape.

Such a value is the product of a node, which stays near 1, and a constant scale, which is stored as its log.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from hfdsl.support.array_types import FloatArray
from .autodiff import Tape

# A value gets a scale beyond e to this power, about 1e65, which leaves room for trials and for products of such values.
_MAX_UNSCALED_LOG = 150


class ScaledNode(NamedTuple):
    """The value of a tape's `node` times `exp(log_scale)`, which broadcasts to (rows,). Most values need no scale."""

    node: int
    log_scale: FloatArray | None = None


def has_extreme_value(values: FloatArray) -> bool:
    """Returns whether any value is so large or small that it needs a scale. Zero counts, as it may be an underflow."""
    return bool((np.abs(np.log(np.abs(values))) > _MAX_UNSCALED_LOG).any())


def record_rescaled(tape: Tape, value: ScaledNode, log_scale: FloatArray | None = None) -> int:
    """Returns a node of `tape` that holds `value / exp(log_scale)`, or the plain value if `log_scale` is None."""
    if value.log_scale is None and log_scale is None:
        return value.node
    shift = (0 if value.log_scale is None else value.log_scale) - (0 if log_scale is None else log_scale)
    return tape.apply("multiply", value.node, tape.append(np.exp(shift)))


def common_log_scale(values: Sequence[ScaledNode]) -> FloatArray | None:
    """Returns the largest of the values' log scales in each row, or None if none of them has a scale."""
    if all(value.log_scale is None for value in values):
        return None
    return reduce(np.maximum, (np.zeros(()) if value.log_scale is None else value.log_scale for value in values))


def record_sum(tape: Tape, terms: Sequence[ScaledNode]) -> ScaledNode:
    """Appends the sum of the terms to the tape. As in log-sum-exp, it takes the largest of their scales."""
    log_scale = common_log_scale(terms)
    nodes = [record_rescaled(tape, term, log_scale) for term in terms]
    return ScaledNode(_record_pairwise(tape, "add", nodes), log_scale)


def record_product(tape: Tape, factors: Sequence[ScaledNode]) -> ScaledNode:
    """Appends the product of the factors to the tape. Its scale is the product of theirs."""
    log_scales = [factor.log_scale for factor in factors if factor.log_scale is not None]
    node = _record_pairwise(tape, "multiply", [factor.node for factor in factors])
    return ScaledNode(node, reduce(np.add, log_scales) if log_scales else None)


def record_power(tape: Tape, base: ScaledNode, equilibrium_base: FloatArray, exponent: FloatArray) -> ScaledNode:
    """Appends `base ** exponent` to the tape, for a constant `exponent`.

    If `base` has a scale, or the power would need one, the base is first divided by `equilibrium_base`, its value at
    the equilibrium. That divisor goes into the scale of the result.
    """
    log_base = np.log(np.abs(equilibrium_base))
    log_base = np.where(np.isfinite(log_base), log_base, 0 if base.log_scale is None else base.log_scale)
    if base.log_scale is not None or (np.abs(exponent * log_base) > _MAX_UNSCALED_LOG).any():
        base = ScaledNode(record_rescaled(tape, base, log_base), log_base)
    node = tape.apply("power", base.node, tape.append(exponent))
    return ScaledNode(node, None if base.log_scale is None else base.log_scale * exponent)


def _record_pairwise(tape: Tape, operator: str, nodes: list[int]) -> int:
    """Combines the nodes by a commutative binary operator. The constants come first, so that they fold into one."""
    return reduce(lambda left, right: tape.apply(operator, left, right), sorted(nodes, key=tape.depends_on_inputs))
