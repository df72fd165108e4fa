"""Evaluates the boundary terms of Leibniz's rule, which arise where a choice moves the cutoffs of an integral.

A first-order condition marks one as `boundary(g)`, where the integrand `g` reads the choice `x` as `shifted(x)` in its
conditions alone. Its integral is `d/ds E[g(x + s)]` at `s = 0`. So the integral is first taken with a symbol for the
shift `s`, and its closed form or quadrature sum is then differentiated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.derive.symbolic.calculus import Differential, LinearForm, add_forms, scale_form
from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import absolute, magnitude
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Leaf, Op, Reduce, Ref, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, build_reduction, inline_references, map_leaves, names_in, open_reduction
from hfdsl.model.ir.statements import Equation

_SHIFT = Ref("#shift")
# Keeps a conditional standard deviation above zero at a correlation of 1 or -1. It is far below any real variance.
_MIN_VARIANCE = 1e-30


def has_boundary_term(expression: Expr) -> bool:
    """Returns whether the expression holds a boundary term that has not been integrated yet."""
    return any(is_op(leaf, "boundary") for leaf in all_leaves(expression))


def mean_with_boundary_terms(integrand: Expr, mean: Callable[[Expr], Expr]) -> Expr:
    """Returns the mean of `integrand`, which may contain boundary terms and must be linear in them.

    `mean` is the function that takes the mean of an expression without boundary terms.
    """
    if not has_boundary_term(integrand):
        return mean(integrand)
    derivative = _ShiftDifferential().derivative(mean(_replace_boundary_terms(integrand, ONE)))
    without_boundary = mean(_replace_boundary_terms(integrand, ZERO))
    return without_boundary + inline_references(derivative, [_SHIFT.target], lambda ref: ZERO)


def divide_by_magnitude(condition: Equation) -> Equation:
    """Returns an integrated first-order condition as `(left - right) / (the size of its terms) = 0`.

    As a cutoff moves out into a tail, all the terms tend to zero, and they are exactly zero beyond the range of the
    draws. Without the division, the solver would take such a point for a solution.
    """
    residual = condition.residual
    size = opaque(_map_operations(magnitude(residual), _abs_as_branches))
    return replace(condition, left=residual / size, right=ZERO)


def _abs_as_branches(operation: Leaf) -> Expr:
    """Rewrites `operation` as an `if` if it is an `abs`, since compiled kernels support `if`.

    The `abs` of an `invalid` error becomes just that error, because the compiler looks for errors as whole branches.
    """
    if not is_op(operation, "abs"):
        return operation
    (operand,) = operation.operands
    return operand if is_op(operand, "invalid") else absolute(operand)


def _replace_boundary_terms(integrand: Expr, factor: Expr) -> Expr:
    """Replaces each `boundary(g)` in `integrand` by `factor * g`, and each `shifted(x)` by `x + shift`."""

    def change(operation: Leaf) -> Expr:
        if is_op(operation, "boundary"):
            return factor * operation.operands[0]
        return operation.operands[0] + _SHIFT if is_op(operation, "shifted") else operation

    return _map_operations(integrand, change)


def _map_operations(expression: Expr, change: Callable[[Leaf], Expr]) -> Expr:
    """Applies `change` to each `Op` from the inside out, also in the operands of reductions."""

    def rewrite(template: Expr) -> Expr:
        return map_leaves(template, rewrite_leaf)

    @cache
    def rewrite_leaf(leaf: Leaf) -> Expr:
        if isinstance(leaf, Reduce):
            return Reduce(replace(leaf.body, operands=tuple(map(rewrite, leaf.body.operands))), leaf.indices)
        if not isinstance(leaf, Op):
            return leaf
        rewritten = leaf.map_operands(rewrite)
        return change(rewritten) if isinstance(rewritten, Leaf) else rewritten

    return rewrite(expression)


def _normal_density(x: Expr) -> Expr:
    return sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi)


class _ShiftDifferential(Differential):
    """Differentiates the formula for an integral by `_SHIFT`, the amount by which its cutoffs are moved.

    It adds rules for the operators that appear only in such formulas, such as the bivariate normal CDF.
    """

    def __init__(self) -> None:
        super().__init__(self._of_shift_or_sum, lambda expression: False)

    def derivative(self, expression: Expr) -> Expr:
        """Returns the derivative with respect to the shift."""
        return self.of(expression).get(_SHIFT, ZERO)

    def _of_shift_or_sum(self, leaf: Leaf) -> LinearForm:
        """Returns the differential of the shift itself, or of a sum that holds it, which is taken term by term."""
        if not isinstance(leaf, Reduce):
            return {_SHIFT: ONE}
        bound, conditions, summand = open_reduction(leaf)
        return {_SHIFT: build_reduction("sum", bound, conditions, self.derivative(summand))}

    def differentiate_leaf(self, leaf: Leaf) -> LinearForm:
        """Returns the differential of `leaf` in the shift. Raises a `ModelError` if a beta draw's cutoff moves.

        Let `phi` be the normal density. The inverse CDF `ndtri(u)` has the derivative `1 / phi(ndtri(u))`.

        The bivariate CDF `ndtr2(h, k, r)` has the derivative `phi(h) ndtr((k - r h) / s)` by `h`, where `s = sqrt(1 -
        r^2)`. The derivative by `k` is symmetric to that. The derivative by `r` is the bivariate density.
        """
        if _SHIFT.target not in names_in(leaf):
            return {}
        if is_op(leaf, "checked"):
            # The derivative may be zero, so the two rules must agree on it relative to the integral itself.
            return {_SHIFT: Op("checked", *(x + self.derivative(x) for x in leaf.operands)) - leaf}
        if is_op(leaf, "ndtri"):
            return scale_form(self.of(leaf.operands[0]), 1 / _normal_density(leaf))
        if is_op(leaf, "ndtr2"):
            h, k, r = leaf.operands
            s = sympy.sqrt(1 - r**2 + _MIN_VARIANCE)
            partials = (
                _normal_density(h) * Op("ndtr", (k - r * h) / s),
                _normal_density(k) * Op("ndtr", (h - r * k) / s),
                _normal_density(h) * _normal_density((k - r * h) / s) / s,
            )
            return add_forms(map(scale_form, map(self.of, leaf.operands), partials))
        if is_op(leaf, "betainc"):
            raise ModelError("a cutoff in a beta draw cannot move with a choice", hint="Use another distribution.")
        return super().differentiate_leaf(leaf)
