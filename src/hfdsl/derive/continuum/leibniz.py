"""The value of a boundary term: the derivative of an integral in a shift of its cutoffs alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.derive.symbolic.calculus import Differential, Form, added, scaled
from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import absolute
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Equation
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Leaf, Op, Reduce, Ref, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, fold, inline, map_leaves, names_in, unfold

_SHIFT = Ref("#shift")


def has_boundary_term(e: Expr) -> bool:
    return any(is_op(leaf, "boundary") for leaf in all_leaves(e))


def with_boundary_terms(body: Expr, mean: Callable[[Expr], Expr]) -> Expr:
    """The mean of an integrand that is linear in its boundary terms, given how to take the mean of one that has none."""
    if not has_boundary_term(body):
        return mean(body)
    slope = _ClosedFormDifferential().of(mean(_opened(body, ONE))).get(_SHIFT, ZERO)
    return mean(_opened(body, ZERO)) + inline(slope, [_SHIFT.target], lambda ref: ZERO)


def relative(condition: Equation) -> Equation:
    """An integrated first-order condition over the size of its terms.

    They all fade as a cutoff moves out into a tail, and are zero beyond the draws' range. Undivided, that looks like a solution.
    """
    gap = condition.left - condition.right
    size = opaque(_rewritten(magnitude(gap), _as_choice))
    return replace(condition, left=gap / size, right=ZERO)


def _as_choice(leaf: Leaf) -> Expr:
    """An absolute value in a form that kernels hold. An error stays a plain branch, which the compiler looks for."""
    if not is_op(leaf, "abs"):
        return leaf
    return leaf.operands[0] if is_op(leaf.operands[0], "invalid") else absolute(leaf.operands[0])


def _opened(body: Expr, factor: Expr) -> Expr:
    """Puts the factor times the integrand, with its cutoffs shifted, in the place of each boundary term."""

    def opened(leaf: Leaf) -> Expr:
        if is_op(leaf, "boundary"):
            return factor * leaf.operands[0]
        return leaf.operands[0] + _SHIFT if is_op(leaf, "shifted") else leaf

    return _rewritten(body, opened)


def _rewritten(e: Expr, change: Callable[[Leaf], Expr]) -> Expr:
    """Changes each operation from the inside out, also in the terms of sums."""

    def inside(part: Expr) -> Expr:
        return map_leaves(part, changed)

    @cache
    def changed(leaf: Leaf) -> Expr:
        if isinstance(leaf, Reduce):
            return Reduce(replace(leaf.rule, operands=tuple(map(inside, leaf.rule.operands))), leaf.indices)
        return change(leaf.map_operands(inside)) if isinstance(leaf, Op) else leaf

    return inside(e)


def _density(x: Expr) -> Expr:
    return sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi)


class _ClosedFormDifferential(Differential):
    """Differentiates in the shift, also through the operations that only a taken integral holds."""

    def __init__(self) -> None:
        super().__init__(self._of_value, lambda e: False)

    def _slope(self, e: Expr) -> Expr:
        return self.of(e).get(_SHIFT, ZERO)

    def _of_value(self, leaf: Leaf) -> Form:
        if not isinstance(leaf, Reduce):
            return {_SHIFT: ONE}
        bound, conditions, body = unfold(leaf)
        return {_SHIFT: fold("sum", bound, conditions, self._slope(body))}

    def _of_leaf(self, leaf: Leaf) -> Form:
        if _SHIFT.target not in names_in(leaf):
            return {}
        if is_op(leaf, "checked"):
            # The slope may be zero, so the two rules must agree on it relative to the integral itself.
            return {_SHIFT: Op("checked", *(x + self._slope(x) for x in leaf.operands)) - leaf}
        if is_op(leaf, "ndtri"):
            return scaled(self.of(leaf.operands[0]), 1 / _density(leaf))
        if is_op(leaf, "ndtr2"):
            h, k, r = leaf.operands
            spread = sympy.sqrt(1 - r**2 + 1e-30)
            slopes = [_density(a) * Op("ndtr", (b - r * a) / spread) for a, b in ((h, k), (k, h))]
            slopes.append(_density(h) * _density((k - r * h) / spread) / spread)
            return added(scaled(self.of(x), slope) for x, slope in zip(leaf.operands, slopes, strict=True))
        if is_op(leaf, "betainc"):
            raise ModelError("a cutoff in a beta draw cannot move with a choice", hint="Use another distribution.")
        return super()._of_leaf(leaf)
