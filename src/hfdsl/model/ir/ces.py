"""The CES mean as a template that is smooth through its Cobb-Douglas limit.

With S the weighted mean of x^rho, the result is S^(1/rho), which loses its digits as rho nears 0. There it is instead
exp(B / exprel(log S)), where B is the mean of boxcox(x, rho) = (x^rho - 1) / rho and exprel(z) = (e^z - 1) / z. The two
are equal for every rho, so the switch between them has no slope, and no solver or estimator sees a kink.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy

from .arithmetic import power
from .nodes import ONE, ZERO, Expr, Leaf, Op, Reduce, is_op
from .rewrite import all_leaves, logarithm, map_leaves

# Beyond this, the plain formula's second derivative in rho still has ten digits.
NEAR_ZERO = 0.01
SWITCHES = ("near_zero", "is_nonzero")
ONLY_FINITE = "`ces` needs a finite `rho`", "For the limits, write `min(...)` or `max(...)`."

# Gives the weighted mean of a term. The term is a function of an input, and of whether that input's weight is other than 0.
Mean = Callable[[Callable[[Expr, Expr], Expr]], Expr]


def ces(rho: Expr, mean: Mean) -> Expr:
    near = Op("near_zero", rho) if not rho.is_Number else ONE if abs(rho) < NEAR_ZERO else ZERO
    # A power of 0 takes an input out. An input of 0 would otherwise leave a term that is not used without a value.
    powers = mean(lambda x, counts: power(x, rho * counts))
    far = power(powers, (1 - near) / (rho + near))
    if near == ZERO:
        return far
    if rho == ZERO:
        return sympy.exp(mean(lambda x, counts: logarithm(power(x, counts))))
    transforms = mean(lambda x, counts: _boxcox(power(x, near * counts), rho))
    return far * sympy.exp(transforms / Op("exprel", logarithm(power(powers, near)), 0))


def _boxcox(x: Expr, rho: Expr) -> Expr:
    return ZERO if x == ONE else Op("boxcox", x, rho)


def counts(weight: Expr, is_fixed: bool) -> Expr:
    """1, or 0 where a weight that is known before solving is 0."""
    if weight.is_Number:
        return ZERO if weight.is_zero else ONE
    return Op("is_nonzero", weight) if is_fixed else ONE


def listed_mean(weights: Sequence[Expr], inputs: Sequence[Expr], is_fixed: Callable[[Expr], bool]) -> Mean:
    def mean(term: Callable[[Expr, Expr], Expr]) -> Expr:
        terms = (w * term(x, counts(w, is_fixed(w))) for w, x in zip(weights, inputs, strict=True))
        return sympy.Add(*terms) / sympy.Add(*weights)

    return mean


def has_switch(e: Expr) -> bool:
    return any(is_op(leaf, *SWITCHES) for leaf in all_leaves(e))


def plain(e: Expr) -> Expr:
    """The expression as a reader knows it: where no `rho` is near 0, and no weight is 0."""

    def change(leaf: Leaf) -> Expr:
        if is_op(leaf, *SWITCHES):
            return ZERO if leaf.operator == "near_zero" else ONE
        if not has_switch(leaf):
            return leaf
        if isinstance(leaf, Reduce):
            conditions, operands = (tuple(map(plain, part)) for part in (leaf.rule.conditions, leaf.rule.operands))
            rule = replace(leaf.rule, conditions=conditions, operands=operands)
            return ZERO if rule.kind == "sum" and rule.operands[0] == ZERO else Reduce(rule, leaf.indices)
        parts = tuple(map(plain, leaf.operands))
        return _boxcox(*parts) if is_op(leaf, "boxcox") else leaf.rebuilt(leaf.indices, parts)

    return map_leaves(e, change)
