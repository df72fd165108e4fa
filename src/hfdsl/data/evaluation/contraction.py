"""Sums a product over some axes of a full product of sets, without listing its terms."""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from hfdsl.model.ir.nodes import IndexLetter
from hfdsl.support.array_types import Array
from .axes import Value
from .plan import IrregularError
from .planner import Planner

# A total above this has lost no digit to terms that underflowed, however many there are.
_SAFE_TOTAL = 1e-280


def plan_contraction(
    planner: Planner, factors: Sequence[Value], kept: tuple[IndexLetter, ...]
) -> tuple[list[Value], Callable[..., Array]]:
    """Plans the sum of the product of `factors` over all letters of the space but the first few, which are `kept`.

    Returns the values that the plan must compute, and the function that makes the totals of them. The totals broadcast
    to the axes of `kept`.
    """
    space = planner.space
    summed = space.letters[len(kept) :]
    inside: list[Value] = []
    outside: list[Value] = []
    for factor in factors:
        axes = space.letters_of(factor.axes)
        (outside if set(axes) <= set(kept) else inside).append(Value(space.align(factor, axes), axes))
    while len(inside) > 2:
        # `einsum` is quick only for two operands, so the pair with the smallest product is multiplied out.
        pairs = combinations(range(len(inside)), 2)
        i, j = min(pairs, key=lambda x: math.prod(space.shape(space.union(inside[x[0]].axes, inside[x[1]].axes))))
        inside[i] = planner.apply(operator.mul, inside[i], inside.pop(j))
    present = {axis for factor in inside for axis in factor.axes}
    if (count := math.prod(space.shape(tuple(letter for letter in summed if letter not in present)))) > 1:
        outside.append(Value(space.plan.constant(np.float64(count))))
    scale = planner.fold(operator.mul, outside) if outside else Value(space.plan.constant(np.float64(1)))
    subscripts = [[space.letters.index(axis) for axis in factor.axes] for factor in inside]
    result = [number for number, letter in enumerate(kept) if letter in present]
    shape = [size if letter in present else 1 for letter, size in zip(kept, space.shape(kept), strict=True)]

    def contract(scale: Array, *operands: Array) -> Array:
        if not operands:
            return scale
        totals = np.einsum(*[x for pair in zip(operands, subscripts, strict=True) for x in pair], result)
        # `einsum` reports no underflow.
        if np.abs(totals).min() < _SAFE_TOTAL and math.prod(map(_smallest_size, operands)) < _SAFE_TOTAL:
            raise IrregularError
        return scale * totals.reshape(shape)

    return [Value(space.align(scale, kept), kept), *inside], contract


def _smallest_size(values: Array) -> float:
    """Returns the smallest absolute value that is not zero, or infinity if there is none."""
    sizes = np.abs(values)
    return float(sizes.min(initial=np.inf, where=sizes > 0))
