"""Differentiates templates by the chain rule, and represents the results as linear forms.

A *linear form* is a dictionary from keys to symbolic coefficients. It stands for the sum of `coefficient * d(key)`, so
the differential of `x^2 * y` is `{x: 2 * x * y, y: x^2}`. A key that is left out has a coefficient of zero.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import cache
from itertools import zip_longest
from typing import Generic, TypeAlias, TypeVar

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.algebra import add, divide, logarithm, multiply, raise_to, shared, subtract
from hfdsl.model.ir.nodes import (
    ONE,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    children,
    if_else,
    is_op,
    is_sum,
    opaque,
)
from hfdsl.model.ir.rewrite import build_reduction, open_reduction
from hfdsl.model.operators.table import OPERATORS

FormKey = TypeVar("FormKey", bound=Hashable)
LinearForm: TypeAlias = dict[FormKey, Expr]


def scale_form(form: LinearForm[FormKey], factor: Expr) -> LinearForm[FormKey]:
    """Returns the linear form with each coefficient multiplied by `factor`."""
    return {key: multiply(factor, coefficient) for key, coefficient in form.items()} if factor != ZERO else {}


def add_forms(forms: Iterable[LinearForm[FormKey]]) -> LinearForm[FormKey]:
    """Returns the sum of the linear forms, without the keys whose coefficients cancel."""
    total: LinearForm[FormKey] = {}
    for form in forms:
        for key, coefficient in form.items():
            total[key] = add(total[key], coefficient) if key in total else coefficient
    return {key: coefficient for key, coefficient in total.items() if coefficient != ZERO}


def if_else_form(condition: Expr, form: LinearForm[FormKey], otherwise: LinearForm[FormKey]) -> LinearForm[FormKey]:
    """Returns the linear form that is `form` where the condition holds, and `otherwise` elsewhere."""
    return {key: if_else(condition, form.get(key, ZERO), otherwise.get(key, ZERO)) for key in {**form, **otherwise}}


def is_summation_letter(letter: IndexLetter) -> bool:
    """Returns whether `letter` was generated to run over the terms of a sum, and not written by the user."""
    return letter.name.startswith("#")


def product_as_exp_of_sum(product: Reduce) -> Expr:
    """Rewrites a product over a set as `exp(sum(log(factor)))`."""
    bound, conditions, factor = open_reduction(product)
    return sympy.exp(build_reduction("sum", bound, conditions, sympy.log(factor)))


class Differential(Generic[FormKey]):
    """Takes total differentials of templates, in forward mode. The caller says which leaves vary, and how.

    Args:
        of_input: Returns the differential of a reference, a sum or another leaf with no operands. It is `{}` for one
            that is constant.
        is_positive: Returns whether an expression may be taken to be positive, and so be differentiated in logs.

    Attributes:
        of: Returns the differential `dx` of an expression `x`. Results are cached, so they must not be mutated.
        of_log: Returns `d log x = dx / x`, likewise.
    """

    def __init__(self, of_input: Callable[[Leaf], LinearForm[FormKey]], is_positive: Callable[[Expr], bool]) -> None:
        self._of_input, self._is_positive = of_input, is_positive
        self.of: Callable[[Expr], LinearForm[FormKey]] = cache(self._differentiate)
        self.of_log: Callable[[Expr], LinearForm[FormKey]] = cache(self._differentiate_log)

    def _differentiate(self, expr: Expr) -> LinearForm[FormKey]:
        """Returns the expression's differential, by the rules for sums, products, powers, `log` and `exp`."""
        if isinstance(expr, Leaf):
            return {key: shared(coefficient) for key, coefficient in self.differentiate_leaf(expr).items()}
        args = children(expr)
        if expr.is_Add:
            return add_forms(map(self.of, args))
        if expr.is_Mul:
            varying = {i: form for i, form in enumerate(map(self.of, args)) if form}
            return add_forms(scale_form(form, multiply(*args[:i], *args[i + 1 :])) for i, form in varying.items())
        if expr.is_Pow:
            base, exponent = args
            if self._is_positive(base):
                return scale_form(self.of_log(expr), expr)
            through_exponent = (
                scale_form(self.of(exponent), multiply(expr, logarithm(base))) if self.of(exponent) else {}
            )
            return add_forms(
                [
                    scale_form(self.of(base), multiply(exponent, raise_to(base, subtract(exponent, ONE)))),
                    through_exponent,
                ]
            )
        if isinstance(expr, sympy.log):
            return self.of_log(args[0])
        return scale_form(self.of(args[0]), expr) if isinstance(expr, sympy.exp) else {}

    def differentiate_leaf(self, leaf: Leaf) -> LinearForm[FormKey]:
        """Returns the differential of a leaf. An `if` is differentiated in each branch, with its condition constant.

        Raises:
            ModelError: If something varies inside an operation or a statistic that has no derivative.
        """
        if isinstance(leaf, Reduce) and leaf.body.kind == "prod":
            return self.of(product_as_exp_of_sum(leaf))
        if isinstance(leaf, Reduce) and not is_sum(leaf):
            _, _, operand = open_reduction(leaf)
            if self.of(operand):
                raise ModelError(f"`{leaf.body.kind}` has no derivative, so it cannot hold what a firm moves")
            return {}
        if not isinstance(leaf, Op):
            return self._of_input(leaf)
        if leaf.operator == "if":
            return if_else_form(leaf.operands[0], *map(self.of, leaf.operands[1:]))
        if OPERATORS[leaf.operator].is_step:
            return {}
        terms = []
        for operand, partial in zip_longest(leaf.operands, OPERATORS[leaf.operator].partials):
            if form := self.of(operand):
                if partial is None:
                    raise ModelError(f"`{leaf.operator}(...)` cannot hold what a firm moves")
                terms.append(scale_form(form, partial(*leaf.operands)))
        return add_forms(terms)

    def _differentiate_log(self, expr: Expr) -> LinearForm[FormKey]:
        """Returns `d log expr`. A product of powers weights its factors by exponents, and a positive sum by shares."""
        args = children(expr)
        if expr.is_Mul:
            return add_forms(map(self.of_log, args))
        if expr.is_Pow:
            base, exponent = args
            through_exponent = scale_form(self.of(exponent), logarithm(base)) if self.of(exponent) else {}
            return add_forms([scale_form(self.of_log(base), exponent), through_exponent])
        if isinstance(expr, sympy.exp):
            return self.of(args[0])
        if is_op(expr, "if"):
            return if_else_form(expr.operands[0], *map(self.of_log, expr.operands[1:]))
        if expr.is_Add and self._is_positive(expr):
            return add_forms(
                scale_form(form, opaque(divide(term, expr))) for term in args if (form := self.of_log(term))
            )
        return scale_form(self.of(expr), divide(ONE, expr)) if self.of(expr) else {}
